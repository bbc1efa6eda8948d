"""What each rule and each threshold of the default is needed for.

    python benchmarks/ablation.py [--replications 300] [--only NAME]

Each is taken away in turn, on a design that needs it. Both versions see the same
samples and draws, so a difference between them is more precise than either rate.
"""

import argparse
import re
import warnings
import zlib
from collections import defaultdict
from contextlib import nullcontext
from unittest import mock

import numpy as np
from designs import TUNING
from error_rates import ABOUT_ERROR_RATE, ALPHA, N_DRAWS, tester
from harness import print_header, print_row

from mintest._diagnostics import (
    findings,
    instruments,
    precision,
    rules,
    skewness,
    spreads,
)

# Its module and name, a value that undoes it, and the design.
THRESHOLDS = [
    (findings, "_MOST_GAMMA", np.inf, "lognormal, one-sided, raised, 25 of 120, k=2"),
    (findings, "_MOST_SIZE", np.inf, "exponential, one-sided, 40 of 120, k=3"),
    (findings, "_MOST_PLAIN_SIZE", np.inf, "Poisson fits: counts, 20 of 80, k=2"),
    (findings, "_MOST_CR2_SIZE", 0.06, "16 of 32 clusters, k=4"),
    (findings, "_MOST_UNEQUAL_GAMMA", np.inf, "fewer, larger payments, 80 of 240, k=3"),
    (findings, "_SPREADS_LEVEL", 0, "fewer, larger payments, 80 of 240, k=3"),
    (
        findings,
        "_MISSED_TAIL_Z",
        np.inf,
        "lognormal, treated spread x1.5, 25 of 120, k=3",
    ),
    (findings, "_FEWEST_DF", 0, "4 of 36 clusters, k=3"),
    (findings, "_FEWEST_WILD_DF", 0, "treated spread x3, 8 of 32 clusters, k=3"),
    (findings, "_LEAST_EFFECTIVE_SHARE", 0, "unequal weights, 40 of 100, k=3"),
    (findings, "_ROWS_PER_PARAMETER", 0, "9 controls, 3 of 20, k=2"),
    (
        findings,
        "_MOST_CONTROL_KURTOSIS",
        np.inf,
        "interact, errors grow with a lognormal control, 40 of 150, k=2",
    ),
    (precision, "CLEAR_Z", np.inf, "treated spread x3, 12 of 48 clusters, k=3"),
    (spreads, "_LEAST_WEIGHT", 0, "lognormal, 2 controls, arms of 90, 30 and 30, k=2"),
    (spreads, "_SHORT_SIDE", 0.5, "half zeros, 50 of 200, k=3"),
    (spreads, "_RANKS_DISCOUNT", 1, "lognormal, one-sided, raised, 25 of 120, k=2"),
    (skewness, "_SKEWNESS_LEVEL", 1, "means: normal, 20 rows, k=3"),
    (instruments, "_LARGEST_NULL_Z", 0, "take-up 30% and 50%, 150 of 300, k=2"),
]


def removals():
    """For each design's name, what it needs, each with a patch to undo that."""
    found = defaultdict(list)
    for rule in rules.RULES:
        if rule.attempts or rule.adds:
            rest = tuple(other for other in rules.RULES if other is not rule)
            patch = mock.patch.object(rules, "RULES", rest)
            found[rule.needed_by].append((f"Rule: {rule.when}", patch))
    for module, name, value, design in THRESHOLDS:
        title = f"`{name}`, {getattr(module, name)} to {value}"
        found[design].append((title, mock.patch.object(module, name, value)))
    return found


def outcomes(design, patches, with_effects, replication):
    """Whether it rejects and whether it warns: as it is, and then under each patch."""
    seed = [zlib.crc32(design.name.encode()), replication, with_effects]
    data, names, controls, _ = design.make(np.random.default_rng(seed), with_effects)
    test, found = tester(design, data, names, controls), []
    for patch in (nullcontext(), *patches):
        with patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = test(method="auto", n_resamples=N_DRAWS, rng=replication)
            except ValueError:  # a constant outcome
                return np.full((1 + len(patches), 2), np.nan)
        warned = any(ABOUT_ERROR_RATE in str(warning.message) for warning in caught)
        found.append([result.pvalue <= ALPHA, warned])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    arguments, designs = parser.parse_args(), {d.name: d for d in TUNING}
    print_header("Taken away", "Design", "Size", "Power", "Warned")
    for name, removed in removals().items():
        if not re.search(arguments.only, name):
            continue
        titles, patches = zip(*removed, strict=True)
        null, effects = (
            100
            * np.nanmean(
                [
                    outcomes(designs[name], patches, real, r)
                    for r in range(arguments.replications // (1 + 2 * real))
                ],
                axis=0,
            )
            for real in (False, True)
        )
        for row, title in enumerate(titles, 1):
            print_row(
                title,
                name,
                f"{null[0, 0]:.1f} / {null[row, 0]:.1f}",
                f"{effects[0, 0]:.0f} / {effects[row, 0]:.0f}",
                f"{null[0, 1]:.0f} / {null[row, 1]:.0f}",
            )


if __name__ == "__main__":
    main()
