"""Warnings, worded from the findings, that a method's error rate will not hold.

Skewness comes first, because the remedies for small samples fail under it.
"""

from mintest._core.labels import describe
from mintest._core.options import Options
from mintest._diagnostics.findings import Findings

_MOST_GAMMA, _MOST_GAMMA_RESAMPLED = 0.24, 0.2
# For CR2 the prediction overshoots: where it says 7%, the test rejects under 6%.
_MOST_SIZE, _MOST_CR2_SIZE = 0.065, 0.08
_FEWEST_DF = 4
_DOUBT = "the p-values may be too small"


def about_references(found: Findings, options: Options) -> str | None:
    sample = found.sample
    if warning := _skewed(found, _MOST_GAMMA):
        return warning
    clustered = sample.clusters is not None
    most = _MOST_CR2_SIZE if options.small_sample and clustered else _MOST_SIZE
    # Student's t for a mean is exact, however few its degrees of freedom.
    enough_df = sample.symmetric or found.fewest_df >= _FEWEST_DF
    if enough_df and found.predicted_size <= most:
        return None
    if not sample.is_one_way:
        remedy = "Test fewer hypotheses, or cluster one way and use method='wild'."
    elif len(sample.linear_blocks) < len(sample.blocks):
        remedy = "Use method='wild'."
    elif not options.small_sample:
        remedy = "Use small_sample=True or method='wild'."
    elif clustered and not found.unequal_spreads:
        remedy = "Use method='permutation' if clusters were randomised, or 'wild'."
    else:
        remedy = "Use method='wild'."
    return f"{_few(found)}, so {_DOUBT}. {remedy}"


def about_bootstraps(found: Findings, options: Options) -> str | None:
    warning = _skewed(found, _MOST_GAMMA_RESAMPLED)
    if warning or found.fewest_df >= _FEWEST_DF:
        return warning
    return (
        f"{_few(found)}, so method={options.method.name!r} is unreliable, and often "
        "far too cautious. Compare method='permutation' and small_sample=True."
    )


def about_wild(found: Findings, options: Options) -> str | None:
    if not found.crowded or found.sample.strata is not None:
        return about_bootstraps(found, options)
    return _skewed(found, _MOST_GAMMA_RESAMPLED) or (
        "The model has a parameter for every three rows or fewer, as with matched "
        f"pairs, so {_DOUBT}. Use small_sample=True without resampling, or pass "
        "the pairs to treatment_effects as strata."
    )


def about_permutation(found: Findings, options: Options) -> str | None:
    if warning := _skewed(found, _MOST_GAMMA_RESAMPLED):
        # It is the remedy for skewness alone, unless it only flips signs.
        return warning if found.skewed_and_unequal or found.sample.symmetric else None
    if found.small_arm_varies_more is None:
        return None
    return (
        f"The smaller arm varies far more in {describe(found.small_arm_varies_more)}. "
        "A permutation test stays exact for 'no effect on anyone', but as tests of "
        f"average effects {_DOUBT}. For those, use method='wild'."
    )


def _skewed(found: Findings, most_gamma: float) -> str | None:
    if found.skewed_and_unequal:
        return (
            "The outcome is skewed and its spread differs between the arms (most "
            f"clearly in {describe(found.skewed_and_unequal)}). As tests of average "
            f"effects, {_DOUBT} under every method. method='permutation' stays exact "
            "for 'no effect on anyone'; a less skewed outcome, such as a logarithm, "
            "also helps."
        )
    if found.gamma <= most_gamma:
        return None
    measure = f"(gamma = {found.gamma:.2f} in {describe(found.most_skewed)})"
    if found.sample.symmetric:
        return (
            f"The data are skewed for a sample of this size {measure}, so {_DOUBT} "
            "under every method. Test a less skewed measure, such as a logarithm."
        )
    return (
        f"The outcome is skewed and the arms are unequal {measure}, so {_DOUBT}. Use "
        "method='permutation'."
    )


def _few(found: Findings) -> str:
    units = f"{len(found.sample.used_units):,} {found.sample.unit}s"
    return (
        f"The sample is small for this covariance: its {units} give a variance as few "
        f"as {found.fewest_df:.1f} degrees of freedom"
    )
