"""Time and peak memory at a usual size and at ten times it.

    python benchmarks/scale.py

Memory is the peak that the call allocates beyond the data, traced in a second run.
"""

import time
import tracemalloc
import warnings

import numpy as np
from harness import experiment, print_header, print_row, seconds

import mintest

CLUSTERED, STRATIFIED = {"cluster": "cluster"}, {"strata": "stratum"}
USUAL = {"n_rows": 100_000, "n_outcomes": 10, "n_controls": 3}


def draws(method, n_resamples=29):
    return {"method": method, "n_resamples": n_resamples, "rng": 0}


# What grows, the design at the usual size, and the options.
CASES = [
    ("n_rows", "default", USUAL, {}),
    ("n_rows", "CR2, 20 clusters", USUAL | {"n_clusters": 20}, CLUSTERED),
    ("n_rows", "bootstrap, 29 draws", USUAL, draws("bootstrap")),
    ("n_rows", "wild, 29 draws", USUAL, draws("wild")),
    ("n_rows", "permutation, 29 draws", USUAL, draws("permutation")),
    ("n_rows", "subsample, 29 draws", USUAL, draws("subsample")),
    ("n_outcomes", "default", USUAL | {"n_outcomes": 20}, {}),
    ("n_clusters", "CR2", USUAL | {"n_clusters": 1000}, CLUSTERED),
    (
        "n_clusters",
        "wild, 999 draws",
        USUAL | {"n_clusters": 1000},
        CLUSTERED | draws("wild", 999),
    ),
    ("n_strata", "default", USUAL | {"n_strata": 500}, STRATIFIED),
    (
        "n_strata",
        "permutation, 29 draws",
        USUAL | {"n_strata": 500},
        STRATIFIED | draws("permutation"),
    ),
    (
        "n_resamples",
        "permutation, 2,000 rows",
        USUAL | {"n_rows": 2000},
        draws("permutation", 9999),
    ),
]


def measure(design, options):
    data, formula, *_ = experiment(**design)

    def call():
        mintest.treatment_effects(formula, data, "arm", **options)

    taken = seconds(call, 1)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak / 1e6


def tenfold(settings, name):
    return {
        key: value * 10 if key == name else value for key, value in settings.items()
    }


def skewed_default(n_rows, n_outcomes, then=None):
    """The default call on very skewed outcomes, with few rows treated."""
    data, formula, outcomes, _ = experiment(n_rows, n_outcomes)
    data[outcomes] = np.exp(1.5 * data[outcomes])
    data["arm"] = np.arange(n_rows) < max(n_rows // 100, 30)
    start = time.perf_counter()
    result = mintest.treatment_effects(formula, data, "arm")
    if then:
        getattr(result, then)()
    taken = time.perf_counter() - start
    work = f"{n_rows:,} rows, {n_outcomes:,} outcomes"
    work += f", then `{then}()`" if then else ""
    print_row(work, result.method, result.global_test, f"{taken:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_header("Grows tenfold", "From", "Method", "Seconds", "Factor", "MB", "Factor")
    for name, method, design, options in CASES:
        small = measure(design, options)
        large = measure(tenfold(design, name), tenfold(options, name))
        print_row(
            name.removeprefix("n_"),
            f"{(design | options)[name]:,}",
            method,
            f"{small[0]:.2f} to {large[0]:.2f}",
            f"{large[0] / small[0]:.1f}",
            f"{small[1]:.0f} to {large[1]:.0f}",
            f"{large[1] / small[1]:.1f}",
        )

    print()
    print_header("Skewed outcomes, by default", "Method", "Global test", "Seconds")
    skewed_default(500, 15, "closed")
    skewed_default(500, 5000)
    skewed_default(10**6, 3)
