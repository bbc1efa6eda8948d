# Writes trial.csv, and the influence of each cluster on each estimate: Rscript scores.R
library(survival)
library(geepack)
library(sandwich)

set.seed(1)
g <- rep(1:40, times = rep(2:5, 10))
n <- length(g)
u <- rnorm(40)[g] + rnorm(n)
d <- data.frame(g, s = g %% 3, treat = rbinom(n, 1, 0.5), x = round(rnorm(n), 2))
index <- 0.4 * d$treat + 0.3 * d$x + 0.6 * u
d$y <- round(index + rnorm(n), 2)
d$binary <- rbinom(n, 1, plogis(index))
d$visits <- rpois(n, exp(0.7 * index))
d$w <- (1 + g %% 4) / 2
d$time <- pmin(ceiling(4 * rexp(n, exp(index))), 12)  # with many ties
d$status <- rbinom(n, 1, 0.8)
d$entry <- ifelse(runif(n) < 0.3, floor(d$time / 2) + 0.5, 0)
d$shift <- round(runif(n), 1)
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)

tested <- c("treat", "x")
cox <- function(formula, ties) {
  fit <- coxph(formula, d, ties = ties, model = TRUE)
  residuals(fit, "dfbeta", collapse = d$g)
}
gee <- function(formula, family, ...) {
  fixed <- rep(0.3, sum(choose(table(d$g), 2)))
  fit <- do.call(geeglm, list(formula, family, d, id = d$g, corstr = "fixed",
    zcor = fixed, control = geese.control(epsilon = 1e-10), ...))
  t(fit$geese$infls[2:3, ])
}
likelihood <- function(formula, family) glm(formula, family, d, epsilon = 1e-14)
influence <- function(fit) rowsum(estfun(fit) %*% bread(fit) / n, d$g)
# The average of f(x'b) b_j, where `bend` is the derivative of the slope f.
margins <- function(fit, bend) {
  X <- model.matrix(fit)
  eta <- fit$linear.predictors
  gradient <- mean(fit$family$mu.eta(eta)) * diag(3) + coef(fit) %o% colMeans(bend(eta) * X)
  (influence(fit) %*% t(gradient))[, 2:3]
}
plain <- Surv(time, status) ~ treat + x
full <- Surv(entry, time, status) ~ treat + x + strata(s) + offset(shift)
logit <- likelihood(binary ~ treat + x, binomial)
poisson_fit <- likelihood(visits ~ treat + x, poisson)
all <- list(
  ols = influence(lm(y ~ treat + x, d))[, tested],
  breslow = cox(plain, "breslow"),
  efron = cox(plain, "efron"),
  breslow_full = cox(full, "breslow"),
  efron_full = cox(full, "efron"),
  gee_normal = gee(y ~ treat + x, gaussian, weights = d$w),
  gee_logit = gee(binary ~ treat + x, binomial),
  gee_poisson = gee(visits ~ treat + x + offset(shift), poisson),
  margins_logit = margins(logit, function(e) dlogis(e) * (1 - 2 * plogis(e))),
  margins_poisson = margins(poisson_fit, exp),
  feglm_logit = influence(likelihood(binary ~ treat + x + factor(s), binomial))[, tested],
  feglm_probit = influence(likelihood(binary ~ treat + x + factor(s), binomial("probit")))[, tested],
  feglm_gaussian = influence(lm(y ~ treat + x + factor(s), d))[, tested]
)
table <- signif(do.call(cbind, all), 7)
colnames(table) <- paste(rep(names(all), each = 2), tested)
write.csv(table, "influence.csv", row.names = FALSE, quote = FALSE)
