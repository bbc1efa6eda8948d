"""The error rates, coverage and power of the default and of fixed methods.

    python benchmarks/error_rates.py [--replications 1000] [--fixed 100] [--only NAME]

Needs MINTEST_DATA. Half as many samples again have real effects. The fixed methods
see the first of the default's samples. `--lists designs:TUNING other:DESIGNS` runs
other lists of `designs.Design`, or of subclasses with their own `formula` and `truth`.
"""

import argparse
import importlib
import re
import warnings
import zlib
from functools import partial

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from harness import print_header, print_row

import mintest

ALPHA = 0.05
N_DRAWS = 199
FIXED = ["asymptotic", "permutation", "wild"]
# What every warning about the error rate says, and no other.
ABOUT_ERROR_RATE = "may be too small"
FAMILIES = {"logit": sm.families.Binomial, "poisson": sm.families.Poisson}


def plain_fits(design, data, names):
    """statsmodels fits as they come: HC1 or clustered, with normal references."""
    exog = sm.add_constant(data[["arm"]] * 1.0)
    covariance = {"cov_type": "HC1"}
    if "cluster" in design.options:
        covariance = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    if design.model == "ols":
        return [sm.OLS(data[y], exog).fit(**covariance) for y in names]
    family = FAMILIES[design.model]
    return [sm.GLM(data[y], exog, family()).fit(**covariance) for y in names]


def tester(design, data, names, controls):
    """A function from options to a result."""
    if design.model == "means":
        return partial(mintest.mean_test, data[names])
    if design.model == "ratio":
        fits = [smf.ols(f"{y} ~ C(arm)", data).fit(cov_type="HC1") for y in names]
        ratio = {"arms' ratio": lambda b: b["C(arm)[T.2]"] / b["C(arm)[T.1]"] - 1}
        return partial(mintest.combined_test, fits, dict.fromkeys(names, ratio))
    if design.model:
        fits = plain_fits(design, data, names)
        return lambda **options: mintest.combined_test(
            fits,
            "arm",
            permute="arm" if options["method"] == "permutation" else None,
            **options,
        )
    formula = design.formula(names, controls)
    return lambda **options: mintest.treatment_effects(
        formula, data, "arm", **design.options, **options
    )


def outcome(test, method, draws, design, truth_of):
    """One sample's row of the results; empty where the sample is refused."""
    draws = {} if method == "asymptotic" else draws
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = test(method=method, **draws)
        except ValueError:
            return {}
    row = {
        "rejected": result.pvalue <= ALPHA,
        "warned": any(ABOUT_ERROR_RATE in str(warning.message) for warning in caught),
        "asymptotic": result.method == "asymptotic",
        "permutation": result.method == "permutation",
        "corrected": "skew" in result.method_options.get("corrections", ()),
    }
    if method != "auto" or truth_of is None:
        return row
    frame = result.summary_frame()
    truth = truth_of(frame.index)
    single, joint = (
        result.conf_int(adjust=None).to_numpy(),
        result.conf_int().to_numpy(),
    )
    missed = [(ends[:, 0] > truth) | (ends[:, 1] < truth) for ends in (single, joint)]
    return row | {
        "false": frame.reject[truth == design.no_effect].any(),
        "pointwise": missed[0][~np.isnan(truth)].mean(),
        "simultaneous": missed[1].any(),
        # Of the last row, which never has an effect unless it is the only one.
        "error": frame.estimate.iloc[-1] - truth[-1],
        "width": single[-1, 1] - single[-1, 0],
        "joint width": joint[-1, 1] - joint[-1, 0],
    }


def simulate(design, with_effects, replications, n_fixed):
    """For each method, a row for each sample."""
    warnings.simplefilter("ignore")
    rows = {method: [] for method in ["auto", *FIXED]}
    for replication in range(replications):
        seed = [zlib.crc32(design.name.encode()), replication, with_effects]
        data, names, controls, shifts = design.make(
            np.random.default_rng(seed), with_effects
        )
        draws = {"n_resamples": N_DRAWS, "rng": replication}
        with_intervals = with_effects or 2 * replication < replications  # they are slow
        run = partial(
            outcome,
            tester(design, data, names, controls),
            draws=draws,
            design=design,
            truth_of=partial(design.truth, shifts=shifts, data=data)
            if with_intervals
            else None,
        )
        rows["auto"].append(own := run("auto"))
        for method in FIXED if replication < n_fixed else ():
            # The default's own result is the asymptotic method's, but for a fit.
            same = method == "asymptotic" and own.get(method) and not design.model
            rows[method].append(own if same else run(method))
    return {method: pd.DataFrame(found, dtype=float) for method, found in rows.items()}


def percent(cell, column, digits=1):
    if cell is None or column not in cell:
        return ""
    return f"{100 * cell[column].mean():.{digits}f}"


def widths(cell):
    """The median widths, over that of the middle 95% of the estimates."""
    spread = np.ptp(np.nanquantile(cell.error, [ALPHA / 2, 1 - ALPHA / 2]))
    ratios = cell[["width", "joint width"]].median() / spread
    return " / ".join(f"{ratio:.2f}" if ratio < np.inf else "-" for ratio in ratios)


def print_design(design, null, effects, n_fixed):
    auto, every = null["auto"], pd.concat([null["auto"], effects["auto"]])
    shares = (percent(auto, c, 0) for c in ("asymptotic", "permutation", "corrected"))
    sizes = (percent(null.get(method), "rejected") for method in FIXED)
    # Powers on the same samples, so that they can be compared.
    powers = [percent(effects["auto"][:n_fixed], "rejected", 0)]
    powers += [percent(effects.get(method), "rejected", 0) for method in FIXED]
    print_row(
        design.name,
        percent(auto, "rejected"),
        percent(effects["auto"], "false"),
        f"{percent(every, 'pointwise')} / {percent(every, 'simultaneous')}",
        widths(every),
        percent(auto, "warned", 0),
        " / ".join(shares),
        " / ".join(size or "-" for size in sizes),
        " / ".join(power or "-" for power in powers),
    )


def listed(name):
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--fixed", type=int, default=100)
    parser.add_argument("--lists", nargs="+", default=["designs:REPORTED"])
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    designs = [design for name in arguments.lists for design in listed(name)]
    designs = [design for design in designs if re.search(arguments.only, design.name)]
    cells = joblib.Parallel(arguments.jobs, return_as="generator", batch_size=1)(
        joblib.delayed(simulate)(
            design,
            with_effects,
            arguments.replications // (2 if with_effects else 1),
            arguments.fixed,
        )
        for design in designs
        for with_effects in (False, True)
    )
    print_header(
        "Design",
        "Size",
        "FWER",
        "Misses",
        "Width",
        "Warned",
        "Ran A / P / corrected",
        "Size of A / P / W",
        "Power of default / A / P / W",
    )
    for design in designs:
        print_design(design, next(cells), next(cells), arguments.fixed)


if __name__ == "__main__":
    main()
