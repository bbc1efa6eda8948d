"""Time and peak memory at a usual size and at ten times it.

    python benchmarks/scale.py

Memory is the peak that the call allocates beyond the data, traced in a first run.
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from harness import experiment, print_header, print_row, seconds

import mintest

CLUSTERED, STRATIFIED = {"cluster": "cluster"}, {"strata": "stratum"}
USUAL = {"n_rows": 100_000, "n_outcomes": 10, "n_controls": 3}
IN_GROUPS = USUAL | {"n_outcomes": 2, "n_strata": 10}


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
    *(
        ("n_rows", name, USUAL | {"left": left}, options)
        for name, left, options in (
            ('`scale="ratio"`', "price + spend", {"scale": "ratio"}),
            ('`model="logit"`', "cured + relapsed", {"model": "logit"}),
            ("`ratio()`", "ratio(price, orders) + ratio(spend, orders)", {}),
            ("`quantile()`", "quantile(y0, 0.5) + quantile(y1, 0.9)", {}),
            ('`attrition="bounds"`', "pay + hours", {"attrition": "bounds"}),
            ("3 moderators of 3 levels", "y0 + y1", {"moderators": ["m0", "m1", "m2"]}),
        )
    ),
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
    ("n_strata", "as subgroups, 2 outcomes", IN_GROUPS, {"by": "stratum"}),
    (
        "n_strata",
        "their differences",
        IN_GROUPS,
        {"by": "stratum", "subgroups": "differences"},
    ),
    (
        "n_resamples",
        "permutation, 2,000 rows",
        USUAL | {"n_rows": 2000},
        draws("permutation", 9999),
    ),
]


def study(left=None, **design):
    """With `left`, the outcomes are those, of the kinds that other estimands need."""
    data, formula, *_ = experiment(**design)
    if left is None:
        return data, formula
    rng, n = np.random.default_rng(1), len(data)
    lost = rng.random(n) < 0.1 + 0.05 * data.arm
    data = data.assign(
        price=data.y0 + 10,
        spend=data.y1 + 10,
        orders=rng.poisson(2, n),
        cured=(data.y0 > 0) * 1,
        relapsed=(data.y1 > 1) * 1,
        pay=data.y0.mask(lost),
        hours=data.y1.mask(lost),
        **{f"m{i}": rng.integers(3, size=n) for i in range(3)},
    )
    return data, f"{left} ~{formula.split('~')[1]}"


def measure(design, options):
    data, formula = study(**design)

    def call():
        mintest.treatment_effects(formula, data, "arm", **options)

    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds(call, 1), peak / 1e6


def tenfold(settings, name):
    return {
        key: value * 10 if key == name else value for key, value in settings.items()
    }


def skewed(n_rows, n_outcomes):
    """Very skewed outcomes, with few rows treated."""
    data, formula, outcomes, _ = experiment(n_rows, n_outcomes)
    data[outcomes] = np.exp(1.5 * data[outcomes])
    data["arm"] = np.arange(n_rows) < max(n_rows // 100, 30)
    return f"{n_rows:,} rows, {n_outcomes:,} outcomes", data, formula


def holdout(n_users=10**6):
    rng = np.random.default_rng(0)
    bought = rng.random(n_users) < 0.002
    columns = {
        "arm": rng.random(n_users) > 0.05,
        "bought": bought,
        "revenue": bought * rng.lognormal(3, 1.5, n_users),
        "visits": rng.poisson(2, n_users),
    }
    work = f"{n_users:,} users, a 5% holdout, 3 outcomes with rare revenue"
    return work, pd.DataFrame(columns), "bought + revenue + visits ~ 1"


def by_default(work, data, formula, then=None):
    start = time.perf_counter()
    result = mintest.treatment_effects(formula, data, "arm")
    if then:
        getattr(result, then)()
    taken = time.perf_counter() - start
    work += f", then `{then}()`" if then else ""
    n_draws = f"{result.method_options.get('n_resamples', 0):,}"
    print_row(work, result.method, n_draws, result.global_test, f"{taken:.1f}")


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
    print_header(
        "Skewed outcomes, by default", "Method", "Draws", "Global test", "Seconds"
    )
    by_default(*skewed(500, 15), "closed")
    by_default(*skewed(500, 2000))
    by_default(*skewed(500, 5000))
    by_default(*holdout())
