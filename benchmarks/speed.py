"""Whole calls of mintest, timed beside a peer in the same run.

    python benchmarks/speed.py [name ...]

Needs the `bench` extra, R with multcomp, multtest and coin, and MINTEST_DATA. Run it
on an otherwise idle machine.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import workloads
from harness import experiment, print_header, print_row, reference_data, run_r, seconds

import mintest

N_DRAWS = 9999


def report(work, peer, ours, theirs):
    ratio = theirs / ours
    times = (
        f"{value:,.{3 if value < 1 else 1 if value < 100 else 0}f}"
        for value in (ours, theirs)
    )
    print_row(work, peer, *times, f"{ratio:,.{1 if ratio < 10 else 0}f}")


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
    call = partial(mintest.from_estimates, *autoregressive(20))
    theirs, pvalues = multcomp(20)
    gap = np.abs(call().summary_frame().minp - pvalues).max()
    work = f"asymptotic, 20 estimates (largest gap {gap:.4f})"
    report(work, "multcomp", seconds(call, 5), theirs)


def thousand():
    ours = seconds(partial(mintest.from_estimates, *autoregressive(1000)), 1)
    report("asymptotic, 1,000 estimates", "multcomp on 30", ours, multcomp(30)[0])


def plain_fits(data, outcomes, controls, **covariance):
    arms = [(data.arm == arm) * 1.0 for arm in range(1, data.arm.max() + 1)]
    exog = sm.add_constant(np.column_stack([*arms, data[controls]]))
    return [sm.OLS(data[y].to_numpy(), exog).fit(**covariance).bse for y in outcomes]


def large():
    data, formula, outcomes, controls = experiment(100_000, 50, 10, n_arms=3)
    ours = seconds(lambda: mintest.treatment_effects(formula, data, "arm"))
    theirs = seconds(lambda: plain_fits(data, outcomes[:10], controls, cov_type="HC1"))
    work = "default, 100,000 rows, 50 outcomes, 3 arms, 10 controls"
    report(work, "10 statsmodels HC1 fits", ours, theirs)


def million():
    data, formula, outcomes, controls = experiment(10**6, 20, 3, n_clusters=1000)
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "arm", cluster="cluster")
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster.to_numpy()}}
    theirs = seconds(lambda: plain_fits(data, outcomes, controls, **clustered))
    work = "default, 1,000,000 rows, 20 outcomes, 1,000 clusters, 3 controls"
    report(work, "20 clustered statsmodels fits", ours, theirs)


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
    report(work, "pyfixest `rwolf`", ours, seconds(peer))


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
    report(work, "statsmodels loop (500 draws, scaled)", ours, theirs)

    data = reference_data("karlan_list").eval("amountmat = amount * (1 + ratio)")
    outcomes = ["gave", "amount", "amountmat", "amountchange"]
    formula = " + ".join(outcomes) + " ~ 1"
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "treatment", **options)
    )
    theirs = refit_loop(data, outcomes, ["treatment"], 200)
    work = "bootstrap, Karlan-List, 4 outcomes"
    report(work, "statsmodels loop (200 draws, scaled)", ours, theirs)


def permutation():
    data, formula, outcomes, _ = experiment(2000, 20)
    options = {"method": "permutation", "rng": 1}
    ours = seconds(
        lambda: mintest.treatment_effects(formula, data, "arm", **options), 5
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        (multtest,) = run_r(f"""
            suppressMessages(library(multtest))
            d <- read.csv("{path}")
            y <- t(d[grep("^y", names(d))])
            a <- system.time(capture.output(mt.minP(y, d$arm, B = {N_DRAWS})))[[3]]
            cat("\\n", a, "\\n")""")
    work = "permutation, 2,000 rows, 20 outcomes"
    report(work, "multtest `mt.minP`", ours, multtest)
    theirs = coin(data, f"{' + '.join(outcomes)} ~ f", "d$f <- factor(d$arm)")
    report(work, "coin", ours, theirs)


def coin(data, formula, statement):
    """coin's time for step-down p-values; `statement` makes the formula's factors."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        return run_r(f"""
            suppressMessages(library(coin)); d <- read.csv("{path}"); {statement}
            cat(median(replicate(5, system.time(pvalue(method = "step-down",
              independence_test({formula}, d, distribution = approximate({N_DRAWS}))
            ))[["elapsed"]])), "\\n")""")[0]


def beside_coin():
    case = workloads.readme()
    factors = "d$arm <- factor(d$coinsurance); d$site <- factor(d$site)"
    formula = "spending + doctor_visits + admissions ~ arm | site"
    theirs = coin(case.data, formula, factors)
    report(f"permutation, {case.name}", "coin", case.seconds(), theirs)


def beside_nilearn():
    from nilearn.mass_univariate import permuted_ols

    for case in (workloads.controlled(), workloads.wide()):
        data = case.data
        outcomes, controls = (data.filter(regex=rf"^{c}\d").to_numpy() for c in "yx")
        peer = partial(
            permuted_ols,
            data[["arm"]].to_numpy(float),
            outcomes,
            controls if controls.size else None,
            n_perm=case.n_draws,
            random_state=1,
            verbose=0,
        )
        work = f"permutation, {case.name}"
        report(work, "nilearn `permuted_ols`", case.seconds(), seconds(peer, 5))


def refits():
    data, _, outcomes, controls = experiment(2000, 4, 3)
    exog, rng = sm.add_constant(data[["arm", *controls]]), np.random.default_rng(1)
    events = (data[outcomes] > 0.5) * 1
    counts = pd.DataFrame(rng.poisson(np.exp(data[outcomes] / 3)), columns=outcomes)
    options = {"disp": False, "cov_type": "HC1"}

    def loop(model, endog):
        x = exog.to_numpy(copy=True)
        for _ in range(200):
            x[:, 1] = rng.permutation(x[:, 1])
            [model(y, x).fit(**options).tvalues for y in endog.to_numpy().T]

    for name, model, endog in (
        ("logit", sm.Logit, events),
        ("probit", sm.Probit, events),
        ("Poisson", sm.Poisson, counts),
    ):
        fits = [model(endog[y], exog).fit(**options) for y in outcomes]
        test = partial(mintest.combined_test, fits, "arm", permute="arm", rng=1)
        ours = seconds(partial(test, method="permutation"))
        theirs = seconds(partial(loop, model, endog), 1) * N_DRAWS / 200
        work = f"permutation, 4 {name} fits, 2,000 rows, 3 controls"
        report(work, "statsmodels loop (200 draws, scaled)", ours, theirs)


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
    report(work, "NumPy double loop (10 permutations, scaled)", ours, theirs)


def by_method():
    print()
    print_header(
        "Seconds",
        "permutation",
        "with `takeup`",
        "with `interact`",
        "wild",
        "bootstrap",
    )
    for name in ("readme", "rand", "controlled", "baselines", "tall", "clustered"):
        case = getattr(workloads, name)()
        arms = case.data[case.treatment]
        took = (arms > 0) & (np.random.default_rng(0).random(len(arms)) < 0.6)
        case = replace(case, data=case.data.assign(took=took))
        times = [
            replace(case, options=case.options | option).seconds(repeats=1)
            for option in ({}, {"takeup": "took"}, {"interact": True})
        ]
        times += [case.seconds(method, 1) for method in ("wild", "bootstrap")]
        print_row(case.name, *(f"{taken:.2f}" for taken in times))


def logical():
    data, formula, *_ = experiment(300, 1, n_arms=6)
    data["y0"] += 0.25 * data["arm"]
    classical = {"comparisons": "pairs", "cov_type": "nonrobust", "small_sample": False}
    call = partial(
        mintest.treatment_effects, formula, data, "arm", logical=True, **classical
    )
    (theirs,) = run_r(f"""
        suppressMessages(library(multcomp)); set.seed(1)
        y <- c({", ".join(map(str, data.y0))})
        arm <- factor(c({", ".join(map(str, data.arm))}))
        cat(system.time(summary(glht(lm(y ~ arm), mcp(arm = "Tukey")),
          test = adjusted("Westfall")))[["elapsed"]], "\\n")""")
    work = "`logical`, all pairs of 6 arms"
    report(work, "multcomp's Westfall", seconds(call), theirs)


BENCHMARKS = [
    large,
    million,
    asymptotic,
    thousand,
    logical,
    beside_coin,
    beside_nilearn,
    permutation,
    refits,
    prepivot,
    wild,
    bootstrap,
    by_method,  # a table of its own
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("Work", "Peer", "mintest, s", "Peer, s", "Ratio")
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
