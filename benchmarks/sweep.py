"""Look for wrong numbers in random experiments whose truth is known.

    python benchmarks/sweep.py large [--designs 1000]
    python benchmarks/sweep.py small [--designs 20000] [--with interact=True ...]

On large samples one run of a design is enough. It is flagged for an estimate more than
4.5 standard errors from the truth, a refusal, or a warning whose claim is false.
On small samples, the error rates of many designs are pooled by feature and by pair of
features. `placebos.py` generates the designs.
"""

import argparse
import ast
import re
import sys
import warnings
from contextlib import suppress
from itertools import combinations

import joblib
import numpy as np
import pandas as pd
from harness import print_header, print_row
from placebos import FEATURES, draw_features, generate
from scipy import stats

import mintest

ALPHA = 0.05
LARGEST_T = 4.5
# Of the smallest arm in each subgroup.
LARGE_UNITS, SMALL_UNITS = 400, (20, 100)
# Large samples are judged by their estimates, so few draws will do.
LARGE_DRAWS, SMALL_DRAWS = 39, 199
RATES = ["Size", "FWER", "Pointwise", "Simultaneous"]
# What every warning about the error rate says, and no other.
ABOUT_ERROR_RATE = "may be too small"


def _skewed(f):
    """Sizes, weights and take-up that predict an outcome can skew it too."""
    return f["outcome"] != "normal" or any(
        [f["takeup"], f["estimand"], f["weights"], f["clusters"] == "unequal"]
    )


def _unequal_spreads(f):
    uneven = f["estimand"] in ("ratio", "bounds")
    uneven |= f["spread"] != "equal" and _skewed(f)
    return uneven or (
        f["effects"] and (f["outcome"] == "count" or f["scale"] != "difference")
    )


# What a warning claims, and the designs of which that is true. Any other is false.
CLAIMS = {
    "shares differ": lambda f: f["shares"] == "unequal" and f["weights"] != "inverse",
    "meet weights that depend on the arm": lambda f: (
        f["weights"] == "inverse" and f["clusters"] and f["strata"] != "large"
    ),
    "Events are few": lambda f: f["outcome"] in ("binary", "rare"),
    "cannot be tested": lambda f: (
        f["estimand"] == "quantile" and f["outcome"] == "count"
    ),
    # Stata's one factor does not undo the leverage of fixed effects for a few units.
    "small for this covariance": lambda f: (
        f["cov_type"] == "stata" and f["strata"] in ("pairs", "small")
    ),
    "some statistic did not exist": lambda f: f["method"] == "subsample",
    "first stage is weak": lambda f: f["takeup"] == "weak",
    "first stage .* too imprecise": lambda f: f["takeup"],
    "spread differs": _unequal_spreads,
    "skewed and the arms are unequal": _skewed,
    "smaller arm varies far more": lambda f: (
        f["spread"] != "equal" or (f["outcome"] != "normal" and f["effects"])
    ),
    "negative correlation": lambda f: (
        f["comparisons"] in ("pairs", "contrasts", "factorial")
        or f["by"] == "both"
        or f["estimand"] == "bounds"
    ),
    # The outcome follows the control's logarithm, so a line misses its largest values.
    "outlying controls": lambda f: f["controls"] == "skewed" and f["interact"],
    "importance changes nothing": lambda f: False,
}


def placebo_for(mode, seed, **fixed):
    rng = np.random.default_rng([seed, mode == "large"])
    features = draw_features(rng, **fixed)
    units = int(np.exp(rng.uniform(*np.log(SMALL_UNITS))))
    if mode == "large":  # rare and skewed outcomes need more for a normal t
        units = LARGE_UNITS * (4 if features["outcome"] in ("rare", "skewed") else 1)
    return generate(features, rng, units)


def analyse(placebo, n_draws):
    """The result, or the error; and the warnings."""
    options = placebo.options
    if "rng" in options:
        options = options | {"n_resamples": n_draws}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = mintest.treatment_effects(
                placebo.formula, placebo.data, placebo.treatment, **options
            )
        except ValueError as error:
            result = error
    return result, [str(warning.message) for warning in caught]


def flags(seed, **fixed):
    """What is wrong with one large design, and its largest t."""
    placebo = placebo_for("large", seed, **fixed)
    result, said = analyse(placebo, LARGE_DRAWS)
    if isinstance(result, ValueError):
        return [f"refused: {result}"], 0.0
    found = [
        f"false warning: {text}"
        for text in said
        if not any(re.search(c, text) and CLAIMS[c](placebo.features) for c in CLAIMS)
    ]
    frame = result.summary_frame()
    t = (frame.estimate - placebo.truth) / frame.std_err
    if placebo.features["scale"] != "difference":  # on the log scale
        origin = -100 * (placebo.features["scale"] == "percent")
        ratios = frame.estimate - origin
        t = np.log(ratios / (placebo.truth - origin)) * ratios / frame.std_err
    if placebo.features["estimand"] == "bounds":  # which may lie beyond the truth
        t = np.maximum(t * placebo.signs, 0)
    if placebo.features["estimand"] == "quantile":  # among ties, t is not the pivot
        ends = result.conf_int(2 * stats.norm.sf(LARGEST_T), adjust=None)
        t = t[(ends.lower > placebo.truth) | (ends.upper < placebo.truth)]
    if "first_stage_f" in frame:  # under a weak first stage, t is not normal
        t = t[frame.first_stage_f > 100]
    largest = np.abs(t.to_numpy()).max(initial=0)
    if not largest <= LARGEST_T:
        found.append(f"t = {largest:.1f}")
    return found, largest


def errors(seed, **fixed):
    """One small design's features, and the errors that its analysis made."""
    placebo = placebo_for("small", seed, **fixed)
    result, said = analyse(placebo, SMALL_DRAWS)
    row = {name: str(value) for name, value in placebo.features.items()}
    row |= {"seed": seed, "refused": isinstance(result, ValueError)}
    if row["refused"]:
        return row | {"said": str(result)}
    frame, true = result.summary_frame(), placebo.true_nulls
    missed = [
        (ends.lower > placebo.truth) | (ends.upper < placebo.truth)
        for ends in (result.conf_int(adjust=None), result.conf_int())
    ]
    # Intervals are simultaneous within a tier.
    first = frame.get("tier", 1 + 0 * frame.nobs) == 1
    return row | {
        "said": " ".join(said),
        "ran": result.method,
        "Warned": any(ABOUT_ERROR_RATE in text for text in said),
        "Size": result.pvalue <= ALPHA if true.all() else np.nan,
        "FWER": frame.reject[true].any() if 0 < true.mean() < 1 else np.nan,
        "Pointwise": missed[0].mean(),
        "Simultaneous": missed[1][first].any(),
    }


def _run(function, arguments):
    seeds = range(arguments.first, arguments.first + arguments.designs)
    return joblib.Parallel(arguments.jobs)(
        joblib.delayed(function)(seed, **dict(arguments.fixed)) for seed in seeds
    )


def large(arguments):
    outcomes = _run(flags, arguments)
    for seed, (found, _) in enumerate(outcomes, arguments.first):
        if found:
            f = placebo_for("large", seed, **dict(arguments.fixed)).features
            unusual = {name: v for name, v in f.items() if v != FEATURES[name][0]}
            print(f"design {seed}: {unusual}", *found, sep="\n    ")
    flagged = sum(bool(found) for found, _ in outcomes)
    largest = max(t for _, t in outcomes)
    print(f"{flagged} of {len(outcomes):,} designs flagged; largest t {largest:.2f}")
    return flagged


def small(arguments):
    rows = pd.DataFrame(_run(errors, arguments))
    if arguments.save:
        rows.to_pickle(arguments.save)
    report(rows)


def report(rows):
    """Named methods stand apart, since they are not meant to suit every sample."""
    print(f"{rows.refused.sum():,} of {len(rows):,} designs were refused.\n")
    rows = rows[~rows.refused].astype(dict.fromkeys([*RATES, "Warned"], float))
    default = rows[(rows.method == "auto") & (rows.small_sample == "True")]
    names = [name for name in FEATURES if default[name].nunique() > 1]
    print_header("Feature", "Designs", "Warned", *RATES)
    _print_rates("the default, in all", default)
    for name in names:
        for value, own in default.groupby(name):
            _print_rates(f"{name}: {value}", own)
    for (method, draws), own in rows.groupby(["method", "draws"]):
        if method != "auto":
            _print_rates(f"method: {method}" + f", {draws}" * (draws != "None"), own)
    pairs = [
        (", ".join(map(": ".join, zip(pair, values, strict=True))), own)
        for pair in combinations(names, 2)
        for values, own in default.groupby(list(pair))
    ]
    # So high that chance would show one of all these rates in one run of twenty.
    level = ALPHA / (len(pairs) * len(RATES))
    high = [(name, own) for name, own in pairs if _is_too_high(own, level)]
    print(f"\nOf {len(pairs):,} pairs of features, {len(high)} err beyond chance.\n")
    if high:
        print_header("Pair", "Designs", "Warned", *RATES)
    for name, own in high:
        _print_rates(name, own)


def _is_too_high(rows, level):
    counts, totals = rows[RATES].count(), rows[RATES].sum()
    return (stats.binom.sf(np.ceil(totals) - 1, counts, ALPHA) < level).any()


def _print_rates(name, rows):
    rates = (f"{100 * rows[c].mean():.1f}".replace("nan", "") for c in RATES)
    print_row(name, f"{len(rows):,}", f"{100 * rows.Warned.mean():.0f}", *rates)


def _feature(text):
    name, _, value = text.partition("=")
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(value)
    if value not in FEATURES.get(name, ()):
        raise argparse.ArgumentTypeError(f"{text} is not in placebos.FEATURES")
    return name, value


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mode", choices=["large", "small"])
    parser.add_argument("--designs", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--with", dest="fixed", type=_feature, nargs="*", default=[])
    parser.add_argument("--save", help="a pickle for the small designs' rows")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    arguments.designs = arguments.designs or {"large": 1000}.get(arguments.mode, 20000)
    sys.exit(bool({"large": large, "small": small}[arguments.mode](arguments)))


if __name__ == "__main__":
    main()
