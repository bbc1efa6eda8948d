# Reference values for interact= and takeup=, from R's estimatr 1.0.0.
#
# Run in this folder: Rscript estimatr.R > estimatr.csv
# It needs Debian's r-cran-estimatr.

library(estimatr)
cat("data,call,weights,se_type,arm,estimate,std_err,df\n")
for (name in c("individuals", "treated_clusters", "mixed_clusters")) {
  d <- read.csv(file.path("../../covariance/reference", paste0(name, ".csv")))
  d$d <- as.numeric(d$x + 1.2 * (d$arm > 0) > 0.9)
  d$v <- round(cos(seq_len(nrow(d))), 3)
  d$half <- factor(d$stratum > 1)
  clustered <- !is.null(d$cluster)
  for (weighted in c(FALSE, TRUE)) {
    for (se_type in if (clustered) c("CR2", "stata") else c("HC2", "HC1", "classical")) {
      fit <- function(f, ..., data) {
        options <- list(..., data = data, se_type = se_type)
        if (weighted) options$weights <- data$w
        if (clustered) options$clusters <- data$cluster
        do.call(f, options)
      }
      say <- function(call, arm, model, term) {
        numbers <- c(model$coefficients[term], model$std.error[term], model$df[term])
        cat(name, call, weighted, se_type, arm, sprintf("%.12g", numbers), sep = ",")
        cat("\n")
      }
      slopes <- fit(lm_lin, y ~ factor(arm), ~ x + v, data = d)
      for (arm in 1:2) say("interact", arm, slopes, arm + 1)
      if (name != "treated_clusters") {
        strata <- fit(lm_lin, y ~ factor(arm), ~ x + half, data = d)
        for (arm in 1:2) say("interact strata", arm, strata, arm + 1)
      }
      for (arm in 1:2) {
        two <- d[d$arm %in% c(0, arm), ]
        model <- fit(iv_robust, y ~ d + v + half | I(arm > 0) + v + half, data = two)
        say("takeup", arm, model, "d")
      }
    }
  }
}
