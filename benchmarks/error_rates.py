"""The size, familywise error rate and power of the default and of fixed methods.

    python benchmarks/error_rates.py [--replications 2000] [--fixed 300] [--tuning]

Needs MINTEST_DATA. Half as many samples again have real effects. The fixed methods
see the first of the default's samples.
"""

import argparse
import re
import warnings
import zlib
from functools import partial

import joblib
import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import REPORTED, TUNING
from harness import print_header, print_row

import mintest

ALPHA = 0.05
N_DRAWS, N_REFITS = 499, 39  # a model that is fitted again in each draw gets few
FIXED = ["asymptotic", "permutation", "wild"]
# What every warning about the error rate says, and no other.
ABOUT_ERROR_RATE = "may be too small"
FAMILIES = {"logit": sm.families.Binomial, "poisson": sm.families.Poisson}
COLUMNS = ["rejected", "false", "warned", "asymptotic", "permutation", "corrected"]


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
    formula = f"{' + '.join(names)} ~ {' + '.join(controls) or 1}"
    return lambda **options: mintest.treatment_effects(
        formula, data, "arm", **design.options, **options
    )


def outcome(test, method, draws, true):
    """The row of `COLUMNS`; NaN where the sample is refused."""
    draws = {} if method == "asymptotic" else draws
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = test(method=method, **draws)
        except ValueError:
            return np.full(len(COLUMNS), np.nan)
    rejected = result.pvalue <= ALPHA
    frame = result.summary_frame() if rejected and true else None
    return [
        rejected,
        frame is not None and frame.reject[[true(key) for key in frame.index]].any(),
        any(ABOUT_ERROR_RATE in str(warning.message) for warning in caught),
        result.method == "asymptotic",
        result.method == "permutation",
        "skew-corrected" in (result.reason or ""),
    ]


def simulate(design, with_effects, replications, n_fixed):
    """For each method, a row for each sample."""
    warnings.simplefilter("ignore")
    # Where the default permutes these slow models, its own rates stand for that.
    fixed = [m for m in FIXED if m != "permutation" or design.model not in FAMILIES]
    rows = {method: [] for method in ["auto", *fixed]}
    for replication in range(replications):
        seed = [zlib.crc32(design.name.encode()), replication, with_effects]
        data, names, controls, affected = design.make(
            np.random.default_rng(seed), with_effects
        )
        test, last = tester(design, data, names, controls), str(data.arm.max())

        draws = {
            "n_resamples": N_REFITS if design.model in FAMILIES else N_DRAWS,
            "rng": replication,
        }

        def true(key, affected=affected, last=last):
            return not (affected[int(key[0][1:])] and key[-1].startswith((last, "arm")))

        rows["auto"].append(own := outcome(test, "auto", draws, with_effects and true))
        for method in fixed if replication < n_fixed else ():
            # The default's own result is the asymptotic method's, but for a fit.
            same = method == "asymptotic" and own[3] == 1 and not design.model
            rows[method].append(
                own if same else outcome(test, method, draws, with_effects and true)
            )
    return {method: np.array(found, dtype=float) for method, found in rows.items()}


def percent(cell, column, digits=1):
    if cell is None or np.isnan(cell).all():
        return ""
    return f"{100 * np.nanmean(cell[:, COLUMNS.index(column)]):.{digits}f}"


def print_design(design, null, effects, n_fixed):
    auto = null["auto"]
    shares = (percent(auto, column, 0) for column in COLUMNS[3:])
    sizes = (percent(null.get(method), "rejected") for method in FIXED)
    # Powers on the same samples, so that they can be compared.
    powers = [percent(effects["auto"][:n_fixed], "rejected", 0)]
    powers += [percent(effects.get(method), "rejected", 0) for method in FIXED]
    print_row(
        design.name,
        percent(auto, "rejected"),
        percent(effects["auto"], "false"),
        percent(auto, "warned", 0),
        " / ".join(shares),
        " / ".join(size or "-" for size in sizes),
        " / ".join(power or "-" for power in powers),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--fixed", type=int, default=300)
    parser.add_argument("--tuning", action="store_true", help="the other designs")
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    designs = TUNING if arguments.tuning else REPORTED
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
        "Warned",
        "Ran A / P / corrected",
        "Size of A / P / W",
        "Power of default / A / P / W",
    )
    for design in designs:
        print_design(design, next(cells), next(cells), arguments.fixed)


if __name__ == "__main__":
    main()
