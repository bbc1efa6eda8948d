"""The size, familywise error rate and power of every method on hard designs.

    python benchmarks/error_rates.py [--replications 2000] [--jobs 2] [--cache DIR]

Needs MINTEST_DATA. With --cache, finished cells are kept and not run again.
"""

import argparse
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import DESIGNS
from harness import print_header, print_row

import mintest

ALPHA = 0.05
METHODS = ["default", "bootstrap", "wild", "permutation", "subsample", "fits"]
# What every warning about the error rate says, and no other.
ABOUT_ERROR_RATE = "may be too small"


def sample(design, replication, with_effects):
    """Every method sees the same samples."""
    seed = [zlib.crc32(design.name.encode()), replication, with_effects]
    return design.make(np.random.default_rng(seed), with_effects)


def plain_fits(design, data, names):
    """statsmodels fits as they come: HC1 or clustered, with normal references."""
    exog = sm.add_constant(data[["arm"]] * 1.0)
    if "strata" in design.options:
        exog = exog.join(
            pd.get_dummies(data.pair, "pair", drop_first=True, dtype=float)
        )
    covariance = {"cov_type": "HC1"}
    if "cluster" in design.options:
        covariance = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    return [sm.OLS(data[y], exog, missing="drop").fit(**covariance) for y in names]


def test(design, method, data, names, seed, with_effects):
    if method == "fits":
        fits = plain_fits(design, data, names)

        def run(**options):
            return mintest.combined_test(fits, "arm", **options)
    else:

        def run(**options):
            formula = " + ".join(names) + " ~ 1"
            return mintest.treatment_effects(
                formula, data, "arm", **design.options, **options
            )

    if method not in ("default", "fits"):
        return run(method=method, n_resamples=999, rng=seed)
    if not with_effects:
        # The combined p-value lies between the smallest raw one and Bonferroni's,
        # which is quicker and mostly settles the decision.
        bound = run(method="bonferroni")
        if bound.pvalue <= ALPHA or bound.pvalue > ALPHA * (len(names) + 1):
            return bound
    return run()


def simulate(design_name, method, with_effects, replications):
    """For each sample: the global null rejected, a true hypothesis rejected, and a
    warning about the error rate given. NaN where the sample was refused."""
    design = next(design for design in DESIGNS if design.name == design_name)
    outcomes = np.full((replications, 3), np.nan)
    for replication, row in enumerate(outcomes):
        data, names, affected = sample(design, replication, with_effects)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = test(design, method, data, names, replication, with_effects)
            except ValueError:
                continue
        rejected = result.pvalue <= ALPHA
        false = (
            with_effects and rejected and result.summary_frame().reject[~affected].any()
        )
        warned = any(ABOUT_ERROR_RATE in str(warning.message) for warning in caught)
        row[:] = rejected, false, warned
    return outcomes


def percent(values, digits=1):
    if np.isnan(values).mean() > 0.5:
        return "refused"
    return f"{100 * np.nanmean(values):.{digits}f}"


def print_tables(cells):
    print("\nSize, in percent (in brackets: the share of samples with a warning)\n")
    print_header("Design", *METHODS)
    for design in DESIGNS:
        row = [cells[design.name, method, False] for method in METHODS]
        sizes = [f"{percent(c[:, 0])} ({percent(c[:, 2], 0)})" for c in row]
        print_row(design.name, *(size.replace(" (refused)", "") for size in sizes))
    print("\nWith effects on half the outcomes: familywise error rate / power\n")
    print_header("Design", *METHODS[:-1])
    for design in DESIGNS:
        row = [cells[design.name, method, True] for method in METHODS[:-1]]
        rates = [f"{percent(c[:, 1])} / {percent(c[:, 0], 0)}" for c in row]
        print_row(design.name, *(rate.replace(" / refused", "") for rate in rates))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cache")
    arguments = parser.parse_args()
    cached = joblib.Memory(arguments.cache, verbose=0).cache(simulate)
    keys = [
        (design.name, method, with_effects)
        for with_effects in (False, True)
        for method in METHODS[: len(METHODS) - with_effects]
        for design in DESIGNS
    ]
    tasks = (joblib.delayed(cached)(*key, arguments.replications) for key in keys)
    print_tables(dict(zip(keys, joblib.Parallel(arguments.jobs)(tasks), strict=True)))


if __name__ == "__main__":
    main()
