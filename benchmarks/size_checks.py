"""Error rates that the method's special rules exist to hold.

python benchmarks/size_checks.py
"""

import warnings

import joblib
import numpy as np
import pandas as pd
from designs import normal
from error_rates import ALPHA, simulate
from harness import print_header, print_row

import mintest

PERMUTED = {"method": "permutation", "n_resamples": 999}


def default_size(design):
    return f"default: {design}", simulate(design, "default", False, 4000)[:, 0]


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


if __name__ == "__main__":
    small = ["normal, 50 of 100, k=20", "normal, 10 of 20, k=5", "normal, 8 of 30, k=5"]
    tasks = [
        joblib.delayed(f)() for f in (many_outcomes, one_arm_works, one_large_effect)
    ]
    tasks += [joblib.delayed(default_size)(design) for design in small]
    print_header("Case", "Replications", "Rejected")
    for case, rejected in joblib.Parallel(2)(tasks):
        print_row(case, f"{len(rejected):,}", f"{np.mean(rejected):.1%}")
