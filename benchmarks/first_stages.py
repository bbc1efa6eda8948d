"""The power that a valid test can have under a weak first stage.

    python benchmarks/first_stages.py [--replications 900]

Each design is run three times: with no effect; with an effect of take-up; and with no
effect, but with the outcomes of keen people raised by as much. The last is a true null
in which outcomes and take-up go together as they do under the effect.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from designs import assign
from harness import print_header, print_row
from scipy import special

import mintest

ALPHA = 0.05
# Take-up in the control and treated arms, rows, treated rows, effect, alternative.
DESIGNS = [
    ((0, 0.06), 200, 100, 6, "greater"),
    ((0.35, 0.5), 300, 150, 3, "two-sided"),
    ((0.35, 0.4), 300, 150, 6, "greater"),
    # An arm often has no take-up by chance, and its sign is then wrongly trusted.
    ((0.02, 0.02), 200, 100, 6, "greater"),
]


def sample(rng, shares, n, treated, effect, truth):
    arm, keen = assign(rng, n, treated), rng.normal(size=n)
    took = special.ndtr(-keen) < np.take(shares, arm)
    y = 0.8 * keen + 0.6 * rng.normal(size=n)
    raised = {"null": 0, "effect": took, "confounded": special.ndtr(-keen) < shares[1]}
    y += effect * raised[truth]
    return pd.DataFrame({"y": y, "arm": arm, "took": 1.0 * took})


def rejects(data, **options):
    try:
        result = mintest.treatment_effects("y ~ 1", data, "arm", **options)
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
    parser.add_argument("--replications", type=int, default=900)
    n = parser.parse_args().replications
    warnings.simplefilter("ignore")
    print_header(
        "Take-up",
        "Size of default / t",
        "The same, confounded",
        "Power of default / t / assignment",
    )
    for design in DESIGNS:
        (control, treated), n_rows, n_treated, _, alternative = design
        name = f"{control:.0%} and {treated:.0%}, {n_treated} of {n_rows}"
        works = treated > control
        print_row(
            name + ", one-sided" * (alternative == "greater"),
            rates(design, "null", n) if works else "",
            rates(design, "confounded", n),
            rates(design, "effect", n // 3) if works else "",
        )


if __name__ == "__main__":
    main()
