"""Whole calls of mintest, timed beside a peer in the same run.

    python benchmarks/speed.py [name ...]

Needs the `bench` extra, R with multcomp, multtest and coin, and MINTEST_DATA. Run it
on an otherwise idle machine.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import workloads
from harness import experiment, print_header, print_row, reference_data, run_r, seconds

import mintest

N_DRAWS = 9999
FIRST_RELEASE = "e178bb2"


def report(work, peer, ours, theirs, target):
    ratio = theirs / ours
    verdict = (
        ""
        if target is None
        else f"{target:.3g}, {'met' if ratio >= target else 'MISSED'}"
    )
    times = (f"{ours:.3g} s", f"{theirs:.3g} s", f"{ratio:,.{1 + (ratio < 3)}f}")
    print_row(work, peer, *times, verdict)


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
        (multtest,) = run_r(f"""
            suppressMessages(library(multtest))
            d <- read.csv("{path}")
            y <- t(d[grep("^y", names(d))])
            clock <- function(f) median(replicate(3, system.time(f())[["elapsed"]]))
            a <- clock(function() capture.output(mt.minP(y, d$arm, B = {N_DRAWS})))
            cat("\\n", a, "\\n")""")
    work = "permutation, 2,000 rows, 20 outcomes"
    report(work, "multtest `mt.minP`", ours, multtest, 10)
    theirs = coin(data, f"{' + '.join(outcomes)} ~ f", "d$f <- factor(d$arm)")
    report(work, "coin", ours, theirs, 1)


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
    report(f"permutation, {case.name}", "coin", case.seconds(), theirs, 1 / 1.5)


def beside_nilearn():
    from nilearn.mass_univariate import permuted_ols

    for case, target in ((workloads.controlled(), 1), (workloads.wide(), 1 / 1.5)):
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
        report(work, "nilearn `permuted_ols`", case.seconds(), seconds(peer, 5), target)


def released_time(method, name):
    """The time of the first release, from this repository's own history."""
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", FIRST_RELEASE, "mintest"], cwd=here.parent
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        printed = subprocess.check_output(
            [sys.executable, here / "workloads.py", folder, method, name],
            env=os.environ | {"PYTHONPATH": folder},
        )
    return float(printed)


def beside_first_release():
    bootstraps = {make.__name__: 1 for make in workloads.RESAMPLED}
    for method, targets in {
        "permutation": {"rand": 4, "baselines": 4, "tall": 5},
        "wild": bootstraps,
        "bootstrap": bootstraps,
        "default": dict.fromkeys(["small", "controlled", "clustered"], 1 / 1.2),
    }.items():
        for name, target in targets.items():
            theirs = released_time(method, name)
            case = getattr(workloads, name)()
            ours = case.seconds(method, 3 if method == "permutation" else 1)
            report(f"{method}, {case.name}", "mintest 0.1.0", ours, theirs, target)


def beside_the_limit():
    """Drawing the assignments, and one product of them with the outcomes."""
    for make in workloads.RESAMPLED:
        case = make()
        report(
            f"permutation, {case.name}",
            "the limit",
            case.seconds(repeats=3),
            seconds(case.limit),
            None,
        )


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


def estimands():
    for name in ("readme", "rand", "controlled", "baselines", "tall", "clustered"):
        case = getattr(workloads, name)()
        arms = case.data[case.treatment]
        took = (arms > 0) & (np.random.default_rng(0).random(len(arms)) < 0.6)
        case = replace(case, data=case.data.assign(took=took))
        plain = case.seconds(repeats=3)
        for option in ({"interact": True}, {"takeup": "took"}):
            ours = replace(case, options=case.options | option).seconds(repeats=3)
            work = f"permutation with `{next(iter(option))}`, {case.name}"
            report(work, "the same without", ours, plain, 1 / 3)


def logical():
    data, _, outcomes, _ = experiment(300, 5, n_arms=6)
    data[outcomes] += 0.25 * data[["arm"]].to_numpy()
    options = {"comparisons": "pairs", "cov_type": "nonrobust", "small_sample": False}

    def call(names, logical=True):
        formula = f"{' + '.join(names)} ~ 1"
        return mintest.treatment_effects(
            formula, data, "arm", logical=logical, **options
        )

    (theirs,) = run_r(f"""
        suppressMessages(library(multcomp)); set.seed(1)
        y <- c({", ".join(map(str, data.y0))})
        arm <- factor(c({", ".join(map(str, data.arm))}))
        cat(system.time(summary(glht(lm(y ~ arm), mcp(arm = "Tukey")),
          test = adjusted("Westfall")))[["elapsed"]], "\\n")""")
    work = "`logical`, all pairs of 6 arms"
    report(work, "multcomp's Westfall", seconds(lambda: call(["y0"])), theirs, 1)
    ours, free = (seconds(partial(call, outcomes, on)) for on in (True, False))
    report(f"{work} on 5 outcomes", "the same without", ours, free, None)


BENCHMARKS = [
    beside_coin,
    beside_nilearn,
    beside_first_release,
    beside_the_limit,
    asymptotic,
    thousand,
    large,
    million,
    wild,
    bootstrap,
    permutation,
    prepivot,
    estimands,
    logical,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("Work", "Peer", "mintest", "Peer's time", "Ratio", "Target")
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
