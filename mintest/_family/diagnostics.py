"""Warnings that a method's error rate will not hold in this sample.

The thresholds were set from the tables of benchmarks/error_rates.py.
"""

from __future__ import annotations

import numpy as np

from mintest._family.family import Family, describe
from mintest._family.precision import Precision, measure_precision, predicted_size
from mintest._family.sample import Sample
from mintest._family.skewness import Skewness, measure_skewness
from mintest._options import RESAMPLING, Options

_MOST_GAMMA, _MOST_GAMMA_RESAMPLED = 0.24, 0.2
# Spreads are compared where an estimate's skewness passes the first of these, and
# matter if it passes the second anywhere.
_SOME_UNEQUAL_GAMMA, _MOST_UNEQUAL_GAMMA = 0.12, 0.18
_MOST_SPREAD_SCORE = 3.3
# For CR2 the prediction overshoots: where it says 7%, the test rejects under 6%.
_MOST_SIZE, _MOST_CR2_SIZE = 0.065, 0.08
_FEWEST_DF = 4
_DOUBT = "the p-values may be too small"


def diagnose(family: Family, sample: Sample, options: Options, wald: bool) -> list[str]:
    """Skewness comes first, because the remedies for small samples fail under it."""
    skewness = measure_skewness(sample)
    resampled = options.method in RESAMPLING
    if warning := _skewed_with_unequal_spreads(family, skewness):
        return [warning]
    if skewness.gamma.max() > (_MOST_GAMMA_RESAMPLED if resampled else _MOST_GAMMA):
        if options.method == "permutation" and not sample.symmetric:
            return []
        return [_skewed(family, sample, skewness)]
    precision = measure_precision(family, sample)
    if not resampled:
        warning = _too_small_for_reference(family, sample, precision, options, wald)
    elif options.method == "permutation":
        warning = _small_arm_varies_more(family, precision)
    else:
        warning = _too_small_to_resample(sample, precision, options)
    return [warning] if warning else []


def _skewed(family: Family, sample: Sample, skewness: Skewness) -> str:
    worst = describe(family.labels[skewness.gamma.argmax()])
    measure = f"(gamma = {skewness.gamma.max():.2f} in {worst})"
    if sample.symmetric:
        return (
            f"The data are skewed for a sample of this size {measure}, so {_DOUBT} "
            "under every method. Test a less skewed measure, such as a logarithm."
        )
    return (
        f"The outcome is skewed and the arms are unequal {measure}, so {_DOUBT}. Use "
        "method='permutation'."
    )


def _skewed_with_unequal_spreads(family: Family, skewness: Skewness) -> str | None:
    gamma = skewness.unequal_gamma
    scores = skewness.spread_score * (gamma > _SOME_UNEQUAL_GAMMA)
    pooled = abs(scores.sum()) / np.sqrt(np.count_nonzero(scores) or 1)
    clearest = np.abs(scores).argmax()
    differ = max(abs(scores[clearest]), pooled) > _MOST_SPREAD_SCORE
    if not differ or gamma.max() <= _MOST_UNEQUAL_GAMMA:
        return None
    return (
        "The outcome is skewed and its spread differs between the arms (most clearly "
        f"in {describe(family.labels[clearest])}). As tests of average "
        f"effects, {_DOUBT} under every method. method='permutation' stays exact for "
        "'no effect on anyone'; a less skewed outcome, such as a logarithm, also helps."
    )


def _few(sample: Sample, precision: Precision) -> str:
    return (
        f"The sample is small for this covariance: its {len(sample.used_units):,} "
        f"{sample.unit}s give a variance as few as {precision.fewest_df:.1f} degrees "
        "of freedom"
    )


def _too_small_for_reference(
    family: Family, sample: Sample, precision: Precision, options: Options, wald: bool
) -> str | None:
    clustered = sample.clusters is not None
    most = _MOST_CR2_SIZE if options.small_sample and clustered else _MOST_SIZE
    # Student's t for a mean is exact, however few its degrees of freedom.
    enough_df = sample.symmetric or precision.fewest_df >= _FEWEST_DF
    if enough_df and predicted_size(family, sample, precision, wald) <= most:
        return None
    if not sample.is_one_way:
        remedy = "Test fewer hypotheses, or cluster one way and use method='wild'."
    elif len(sample.linear_blocks) < len(sample.blocks):
        remedy = "Use method='wild'."
    elif not options.small_sample:
        remedy = "Use small_sample=True or method='wild'."
    elif clustered and not precision.unequal.any():
        remedy = "Use method='permutation' if clusters were randomised, or 'wild'."
    else:
        remedy = "Use method='wild'."
    return f"{_few(sample, precision)}, so {_DOUBT}. {remedy}"


def _small_arm_varies_more(family: Family, precision: Precision) -> str | None:
    """Permuting pools the arms, which credits the small one with too many units."""
    lost = (1 / precision.share - 1) / precision.df * precision.unequal
    if lost.mean() <= 0.01:
        return None
    return (
        f"The smaller arm varies far more in {describe(family.labels[lost.argmax()])}. "
        "A permutation test stays exact for 'no effect on anyone', but as tests of "
        f"average effects {_DOUBT}. For those, use method='wild'."
    )


def _too_small_to_resample(
    sample: Sample, precision: Precision, options: Options
) -> str | None:
    crowded = any(
        block.clusters is None and 3 * block.design.rank > block.design.n_rows >= 20
        for block in sample.linear_blocks
    )
    if options.method == "wild" and crowded and sample.strata is None:
        return (
            "The model has a parameter for every three rows or fewer, as with matched "
            f"pairs, so {_DOUBT}. Use small_sample=True without resampling, or pass "
            "the pairs to treatment_effects as strata."
        )
    if precision.fewest_df >= _FEWEST_DF:
        return None
    return (
        f"{_few(sample, precision)}, so method={options.method!r} is unreliable, and "
        "often far too cautious. Compare method='permutation' and small_sample=True."
    )
