"""Whole calls of mintest, timed beside a peer in the same run.

    python benchmarks/speed.py [name ...]

Needs the `bench` extra, R with multcomp, multtest and coin, and MINTEST_DATA. Run it
on an otherwise idle machine.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from harness import experiment, print_header, print_row, reference_data, run_r, seconds

import mintest

N_DRAWS = 9999


def report(work, peer, ours, theirs, target):
    ratio = theirs / ours
    verdict = "met" if ratio >= target else "MISSED"
    times = (f"{ours:.3g} s", f"{theirs:.3g} s", f"{ratio:,.1f}")
    print_row(work, peer, *times, f"{target}, {verdict}")


def autoregressive(k):
    return np.linspace(0.5, 3.5, k), 0.5 ** np.abs(
        np.subtract.outer(*[np.arange(k)] * 2)
    )


def multcomp(k):
    """multcomp's time, and its step-down p-values."""
    seconds_taken, *pvalues = run_r(f"""
        suppressMessages(library(multcomp)); set.seed(1)
        z <- setNames(seq(0.5, 3.5, length.out = {k}), paste0("x", 1:{k}))
        time <- system.time(test <- summary(
          glht(parm(z, 0.5^abs(outer(1:{k}, 1:{k}, "-")))), test = adjusted("free")))
        cat(time[["elapsed"]], test$test$pvalues, "\\n")""")
    return seconds_taken, pvalues


def asymptotic():
    for k, target in ((20, 100), (50, 300)):
        call = partial(mintest.from_estimates, *autoregressive(k))
        theirs, pvalues = multcomp(k)
        gap = np.abs(call().summary_frame().minp - pvalues).max()
        work = f"asymptotic, {k} estimates (largest gap {gap:.4f})"
        report(work, "multcomp", seconds(call, 5), theirs, target)


def thousand():
    ours = seconds(partial(mintest.from_estimates, *autoregressive(1000)), 1)
    report("asymptotic, 1,000 estimates", "multcomp on 30", ours, multcomp(30)[0], 1)


def plain_fits(data, outcomes, controls, **covariance):
    arms = [(data.arm == arm) * 1.0 for arm in range(1, data.arm.max() + 1)]
    exog = sm.add_constant(np.column_stack([*arms, data[controls]]))
    return [sm.OLS(data[y].to_numpy(), exog).fit(**covariance).bse for y in outcomes]


def large():
    data, formula, outcomes, controls = experiment(100_000, 50, 10, n_arms=3)
    ours = seconds(lambda: mintest.treatment_effects(formula, data, "arm"))
    theirs = seconds(lambda: plain_fits(data, outcomes[:10], controls, cov_type="HC1"))
    work = "default, 100,000 rows, 50 outcomes, 3 arms, 10 controls"
    report(work, "10 statsmodels HC1 fits", ours, theirs, 1)


def million():
    data, formula, outcomes, controls = experiment(10**6, 20, 3, n_clusters=1000)
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "arm", cluster="cluster")
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster.to_numpy()}}
    theirs = seconds(lambda: plain_fits(data, outcomes, controls, **clustered))
    work = "default, 1,000,000 rows, 20 outcomes, 1,000 clusters, 3 controls"
    report(work, "20 clustered statsmodels fits", ours, theirs, 1)


def wild():
    import pyfixest

    data, formula, _, controls = experiment(20_000, 10, 3, n_clusters=100)

    def peer():
        right = " + ".join(["arm", *controls])
        fits = pyfixest.feols(
            f"{formula.split('~')[0]} ~ {right}", data, {"CRV1": "cluster"}
        )
        pyfixest.rwolf(fits.to_list(), param="arm", reps=N_DRAWS, seed=1)

    options = {"cluster": "cluster", "method": "wild", "rng": 1}
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "arm", **options), 5
    )
    work = "wild, 20,000 rows, 100 clusters, 10 outcomes, 3 controls"
    report(work, "pyfixest `rwolf`", ours, seconds(peer), 15)


def refit_loop(data, outcomes, regressors, n_draws):
    """The time for `N_DRAWS` bootstrap refits, scaled up from `n_draws` of them."""
    y, x = (
        data[outcomes].to_numpy(float),
        sm.add_constant(data[regressors].to_numpy(float)),
    )
    rng = np.random.default_rng(1)

    def loop():
        for _ in range(n_draws):
            rows = rng.integers(len(y), size=len(y))
            exog = x[rows]
            # HC1, because statsmodels' HC2 would slow the loop further.
            [sm.OLS(column, exog).fit(cov_type="HC1").tvalues for column in y[rows].T]

    return seconds(loop, 1) * N_DRAWS / n_draws


def bootstrap():
    options = {"method": "bootstrap", "rng": 1}
    data, formula, outcomes, controls = experiment(2000, 10, 3)
    ours = seconds(lambda: mintest.treatment_effects(formula, data, "arm", **options))
    theirs = refit_loop(data, outcomes, ["arm", *controls], 500)
    work = "bootstrap, 2,000 rows, 10 outcomes, 3 controls"
    report(work, "statsmodels loop (500 draws, scaled)", ours, theirs, 30)

    data = reference_data("karlan_list").eval("amountmat = amount * (1 + ratio)")
    outcomes = ["gave", "amount", "amountmat", "amountchange"]
    formula = " + ".join(outcomes) + " ~ 1"
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "treatment", **options)
    )
    theirs = refit_loop(data, outcomes, ["treatment"], 200)
    work = "bootstrap, Karlan-List, 4 outcomes"
    report(work, "statsmodels loop (200 draws, scaled)", ours, theirs, 100)


def permutation():
    data, formula, outcomes, _ = experiment(2000, 20)
    options = {"method": "permutation", "rng": 1}
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "arm", **options), 5
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        multtest, coin = run_r(f"""
            suppressMessages({{library(multtest); library(coin)}})
            d <- read.csv("{path}"); d$f <- factor(d$arm)
            y <- t(d[grep("^y", names(d))])
            clock <- function(f) median(replicate(3, system.time(f())[["elapsed"]]))
            a <- clock(function() capture.output(mt.minP(y, d$arm, B = {N_DRAWS})))
            b <- clock(function() pvalue(method = "step-down", independence_test(
              {" + ".join(outcomes)} ~ f, d, distribution = approximate({N_DRAWS}))))
            cat("\\n", a, b, "\\n")""")
    work = "permutation, 2,000 rows, 20 outcomes"
    report(work, "multtest `mt.minP`", ours, multtest, 10)
    report(work, "coin", ours, coin, 1)


def prepivot():
    data, formula, outcomes, _ = experiment(95, 7)
    data["arm"] = np.repeat([0, 1], [39, 56])
    y, rng = data[outcomes].to_numpy(), np.random.default_rng(1)

    def welch(first, second, centre):
        difference = second.mean(axis=0) - first.mean(axis=0) - centre
        cov = np.cov(first.T) / len(first) + np.cov(second.T) / len(second)
        wald = difference @ np.linalg.solve(cov, difference)
        return np.append(np.abs(difference) / np.sqrt(np.diag(cov)), wald)

    def double_loop():
        for _ in range(10):
            first, second = np.split(y[rng.permutation(95)], [39])
            centre = second.mean(axis=0) - first.mean(axis=0)
            inner = [
                welch(
                    first[rng.integers(39, size=39)],
                    second[rng.integers(56, size=56)],
                    centre,
                )
                for _ in range(3000)
            ]
            np.mean(np.array(inner) >= welch(first, second, 0), axis=0)

    options = {"method": "permutation", "prepivot": 3000, "rng": 1}
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "arm", **options), 1
    )
    work = "prepivoted, groups of 39 and 56, 7 outcomes, 3,000 inner samples"
    theirs = seconds(double_loop, 1) * N_DRAWS / 10
    report(work, "NumPy double loop (10 permutations, scaled)", ours, theirs, 50)


BENCHMARKS = [
    asymptotic,
    thousand,
    large,
    million,
    wild,
    bootstrap,
    permutation,
    prepivot,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("Work", "Peer", "mintest", "Peer's time", "Ratio", "Target")
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
