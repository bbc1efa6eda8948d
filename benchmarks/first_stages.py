"""The power that a valid test can have under a weak first stage.

    python benchmarks/first_stages.py [--replications 1000]

Each design is run three times: with no effect; with an effect of take-up; and with no
effect, but with the outcomes of keen people raised by as much. The last is a true null
in which outcomes and take-up go together as they do under the effect.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from designs import assign, normal
from harness import print_header, print_row
from scipy import special

import mintest

ALPHA = 0.05
# Take-up in the control and treated arms, rows, treated rows, k, effect, alternative.
DESIGNS = [
    ((0, 0.06), 200, 100, 3, 6, "greater"),
    ((0.35, 0.5), 300, 150, 3, 3, "two-sided"),
    ((0.35, 0.4), 300, 150, 2, 6, "greater"),
    # An arm often has no take-up by chance, and its sign is then wrongly trusted.
    ((0.02, 0.02), 200, 100, 2, 6, "greater"),
    ((0.04, 0.03), 200, 160, 2, 6, "greater"),
]


def sample(rng, shares, n, treated, k, effect, truth):
    arm, keen = assign(rng, n, treated), rng.normal(size=n)
    took = special.ndtr(-keen) < np.take(shares, arm)
    y = 0.8 * keen[:, None] + 0.6 * normal(rng, n, k)
    raised = {"null": 0, "effect": took, "confounded": special.ndtr(-keen) < shares[1]}
    y[:, 0] += effect * raised[truth]
    return pd.DataFrame(y).add_prefix("y").assign(arm=arm, took=1.0 * took)


def rejects(data, **options):
    formula = " + ".join(data.filter(like="y")) + " ~ 1"
    try:
        result = mintest.treatment_effects(formula, data, "arm", **options)
    except ValueError:  # take-up is the same in both arms
        return np.nan
    return result.pvalue <= ALPHA


def rates(design, truth, replications):
    """Of the default, of the t test, and of the one-sided test of assignment."""
    rng, found = np.random.default_rng([design[1], design[2], len(truth)]), []
    takeup = {"takeup": "took", "alternative": design[-1]}
    for seed in range(replications):
        data = sample(rng, *design[:-1], truth)
        draws = {"n_resamples": 199, "rng": seed}
        tests = [takeup | draws, takeup | {"method": "asymptotic"}]
        if truth == "effect":
            tests.append(draws | {"method": "permutation", "alternative": "greater"})
        found.append([rejects(data, **options) for options in tests])
    return " / ".join(f"{100 * rate:.1f}" for rate in np.nanmean(found, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    n = parser.parse_args().replications
    warnings.simplefilter("ignore")
    print_header(
        "Take-up",
        "Size of default / t",
        "The same, confounded",
        "Power of default / t / assignment",
    )
    for design in DESIGNS:
        (control, treated), n_rows, n_treated, k, _, alternative = design
        name = f"{control:.0%} and {treated:.0%}, {n_treated} of {n_rows}, k={k}"
        works = treated > control
        print_row(
            name + ", one-sided" * (alternative == "greater"),
            rates(design, "null", n) if works else "",
            rates(design, "confounded", n),
            rates(design, "effect", n // 2) if works else "",
        )


if __name__ == "__main__":
    main()
