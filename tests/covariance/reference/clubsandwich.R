# Reference values for small-sample inference, from R's clubSandwich.
#
# Run in this folder: Rscript clubsandwich.R
# It needs clubSandwich and jsonlite (Debian: r-cran-clubsandwich, r-cran-jsonlite), and
# writes the synthetic data as CSV and the answers as clubsandwich.json.

suppressPackageStartupMessages(library(clubSandwich))
set.seed(1)

# Add a control, weights and an outcome with unequal spreads to a design, and save it.
simulate <- function(csv, design) {
  n <- nrow(design)
  shock <- 0
  if (!is.null(design$cluster)) shock <- rnorm(max(design$cluster))[design$cluster]
  design$x <- round(rnorm(n) + 0.3 * design$arm, 3)
  design$w <- round(exp(rnorm(n, sd = 0.6)), 3)
  noise <- shock + rnorm(n, sd = 1 + design$arm / 2)
  design$y <- round(0.6 * design$arm + 0.5 * design$x + 0.4 * design$stratum + noise, 3)
  write.csv(design[sample(n), ], csv, row.names = FALSE, quote = FALSE)
}

subgroups <- function(n) sample(c("a", "b"), n, replace = TRUE)

simulate("individuals.csv", data.frame(
  arm = rep(0:2, c(30, 18, 12)), stratum = rep_len(1:4, 60), group = subgroups(60)
))

# Whole clusters are treated, and each lies in one stratum.
cluster <- rep(1:18, c(2, 9, 4, 15, 3, 6, 1, 7, 5, 11, 4, 3, 8, 2, 6, 20, 5, 4))
arm <- c(0, 0, 0, 1, 1, 2, 0, 0, 1, 2, 2, 0, 0, 1, 1, 2, 2, 0)
simulate("treated_clusters.csv", data.frame(
  arm = arm[cluster], cluster = cluster, stratum = (cluster - 1) %/% 6 + 1,
  group = subgroups(length(cluster))
))

# Arms, strata and subgroups all vary inside clusters.
cluster <- rep(1:12, c(4, 12, 6, 18, 5, 7, 3, 9, 14, 6, 8, 4))
n <- length(cluster)
simulate("mixed_clusters.csv", data.frame(
  arm = sample(0:2, n, replace = TRUE, prob = c(0.45, 0.3, 0.25)), cluster = cluster,
  stratum = sample(1:4, n, replace = TRUE), group = subgroups(n)
))

# The regressors; with subgroups, each has its own copy of every column.
regressors <- function(data, strata, by) {
  X <- cbind(const = 1, arm1 = data$arm == 1, arm2 = data$arm == 2, x = data$x)
  if (!is.null(strata)) X <- cbind(X, model.matrix(~ factor(data[[strata]]))[, -1])
  if (is.null(by)) return(X)
  do.call(cbind, lapply(sort(unique(data[[by]])), function(level) {
    structure(X * (data[[by]] == level), dimnames = list(NULL, paste(level, colnames(X))))
  }))
}

case <- function(name, csv, cluster = NULL, strata = NULL, weights = NULL, by = NULL) {
  data <- read.csv(csv)
  X <- regressors(data, strata, by)
  effects <- grep("arm[12]$", colnames(X))

  # By default clubSandwich takes these for sampling weights, not inverse variances.
  y <- data$y
  w <- if (is.null(weights)) NULL else data[[weights]]
  fit <- lm(y ~ 0 + X, weights = w)
  stopifnot(!anyNA(coef(fit)))

  # CR2 with one row a cluster is HC2.
  units <- if (is.null(cluster)) seq_along(y) else data[[cluster]]
  V <- vcovCR(fit, cluster = units, type = "CR2")
  single <- coef_test(fit, vcov = V, test = "Satterthwaite")[effects, ]
  joint <- Wald_test(fit, constrain_zero(effects), vcov = V, test = "HTZ")

  # With weights it is not: HC2 keeps the errors of statsmodels, sandwich and estimatr,
  # and takes only the degrees of freedom from clubSandwich.
  if (is.null(cluster) && !is.null(weights)) {
    V <- sandwich::vcovHC(fit, "HC2")
    single$SE <- unname(sqrt(diag(V))[effects])
    single$p_Satt <- 2 * pt(-abs(single$beta / single$SE), single$df_Satt)
    wald <- drop(single$beta %*% solve(V[effects, effects], single$beta))
    joint$Fstat <- joint$delta * wald / joint$df_num
    joint$p_val <- pf(joint$Fstat, joint$df_num, joint$df_denom, lower.tail = FALSE)
  }

  list(
    name = name, csv = csv, outcome = "y", treatment = "arm", controls = I("x"),
    cluster = cluster, strata = strata, weights = weights, by = by,
    effects = colnames(X)[effects], estimate = single$beta, std_err = single$SE,
    df = single$df_Satt, pvalue = single$p_Satt,
    cov = unname(as.matrix(V)[effects, effects]),
    htz = list(
      F = joint$Fstat, df_num = joint$df_num, df_denom = joint$df_denom,
      pvalue = joint$p_val
    )
  )
}

cases <- list(
  case("unclustered", "individuals.csv"),
  case("treated_clusters", "treated_clusters.csv", cluster = "cluster"),
  case("treatment_inside_clusters", "mixed_clusters.csv", cluster = "cluster"),
  case("weighted", "individuals.csv", weights = "w"),
  case("weighted_clustered", "treated_clusters.csv", cluster = "cluster", weights = "w"),
  case("strata", "individuals.csv", strata = "stratum"),
  case("clusters_nested_in_strata", "treated_clusters.csv",
    cluster = "cluster", strata = "stratum"
  ),
  case("strata_crossing_clusters", "mixed_clusters.csv",
    cluster = "cluster", strata = "stratum"
  ),
  case("strata_equal_to_clusters", "mixed_clusters.csv",
    cluster = "cluster", strata = "cluster"
  ),
  case("weighted_strata_crossing_clusters", "mixed_clusters.csv",
    cluster = "cluster", strata = "stratum", weights = "w"
  ),
  case("weighted_strata", "individuals.csv", strata = "stratum", weights = "w"),
  case("weighted_clusters_nested_in_strata", "treated_clusters.csv",
    cluster = "cluster", strata = "stratum", weights = "w"
  ),
  case("weighted_strata_equal_to_clusters", "mixed_clusters.csv",
    cluster = "cluster", strata = "cluster", weights = "w"
  ),
  case("subgroups", "individuals.csv", by = "group"),
  case("subgroups_crossing_clusters", "mixed_clusters.csv",
    cluster = "cluster", by = "group"
  )
)

jsonlite::write_json(
  list(
    R = as.character(getRversion()),
    clubSandwich = as.character(packageVersion("clubSandwich")),
    cases = cases
  ),
  "clubsandwich.json",
  auto_unbox = TRUE, digits = NA, null = "null", pretty = TRUE
)
