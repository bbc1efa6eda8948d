"""Error rates that the method's special rules exist to hold.

python benchmarks/size_checks.py
"""

import warnings

import joblib
import numpy as np
import pandas as pd
from designs import normal
from error_rates import ALPHA
from harness import print_header, print_row
from scipy import stats

import mintest

PERMUTED = {"method": "permutation", "n_resamples": 999}


def permuted(y, arm, seed):
    data = pd.DataFrame(y).add_prefix("y")
    formula = " + ".join(data) + " ~ 1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mintest.MintestWarning)
        return mintest.treatment_effects(
            formula, data.assign(arm=arm), "arm", rng=seed, **PERMUTED
        )


def one_arm_works():
    """Another arm's real effect must not spoil the small arm's tests."""
    rng, arm = np.random.default_rng(0), np.repeat([0, 1, 2], [200, 50, 200])
    chance = np.where(arm == 2, 0.3, 0.05)[:, None]
    results = (
        permuted((rng.random((450, 5)) < chance) * 1.0, arm, s) for s in range(2000)
    )
    errors = [r.summary_frame().reject.xs("1 vs 0", level=1).any() for r in results]
    return (
        "permutation: arms of 200, 50 and 200, binary, the last raised to 30%",
        errors,
    )


def many_outcomes():
    """With few draws for each hypothesis, ties in rank must be broken fairly."""
    rng, arm = np.random.default_rng(0), np.arange(80) % 2
    results = (permuted(normal(rng, 80, 100, rho=0), arm, s) for s in range(2000))
    return "permutation: 40 of 80, k=100, 999 draws", [
        r.pvalue <= ALPHA for r in results
    ]


def one_large_effect():
    rng, arm = np.random.default_rng(1), np.arange(80) % 2
    effect = np.outer(arm, 1.3 * (np.arange(100) == 0))
    results = (
        permuted(normal(rng, 80, 100, rho=0) + effect, arm, s) for s in range(200)
    )
    found = [result.summary_frame().reject.iloc[0] for result in results]
    return "the same, with one effect of 1.3: how often it is named", found


def normal_scores_under_t():
    """The sum and the squares of normal scores, when the statistics share a scale."""
    rng, rows = np.random.default_rng(0), []
    for test, k, rho, df in (
        ("sum", 4, -0.3, 4),
        ("sum", 4, -0.3, 30),
        ("squares", 12, 0, 7),
    ):
        corr = np.full((k, k), rho) + (1 - rho) * np.eye(k)
        t = stats.multivariate_t(shape=corr, df=df).rvs(100_000, random_state=rng)
        scores = stats.norm.isf(stats.t.sf(t, df))
        if test == "squares":
            case = f"squares alone, were it referred to chi-square: k={k}, {df} df"
            rows.append((case, stats.chi2.sf((scores**2).sum(axis=1), k) <= ALPHA))
            continue
        result = mintest.from_estimates(np.zeros(k), corr, df, alternative="greater")
        level = stats.t.sf(-result.conf_int(ALPHA).lower.iloc[0], df)
        overall = stats.norm.sf(scores.sum(axis=1) / np.sqrt(corr.sum()))
        smallest = np.minimum(stats.t.sf(t.max(axis=1), df), overall)
        case = f"combined with the sum: k={k}, correlation {rho}, t on {df} df"
        rows.append((case, smallest <= level))
    return rows


if __name__ == "__main__":
    tasks = [
        joblib.delayed(f)() for f in (many_outcomes, one_arm_works, one_large_effect)
    ]
    print_header("Case", "Replications", "Rejected")
    for case, rejected in joblib.Parallel(2)(tasks) + normal_scores_under_t():
        print_row(case, f"{len(rejected):,}", f"{np.mean(rejected):.1%}")
