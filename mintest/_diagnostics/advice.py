"""Warnings, worded from the findings, that a method's error rate will not hold.

Skewness comes first, because the remedies for small samples fail under it.
"""

from mintest._core.labels import describe
from mintest._core.options import Options
from mintest._diagnostics.findings import Findings

_DOUBT = "the p-values may be too small"
_WILD = "method='wild'"
_LESS_SKEWED = "a less skewed measure, such as a logarithm"


def about_references(found: Findings, options: Options) -> str | None:
    if (warning := _skewed(found, options)) or not found.small:
        return warning
    sample, others = found.sample, _WILD
    if not sample.is_one_way:
        remedy = "Test fewer hypotheses, or cluster one way and use method='auto'."
        return f"{_few(found)}, so {_DOUBT}. {remedy}"
    if len(sample.linear_blocks) == len(sample.blocks):
        if not options.small_sample:
            others = "small_sample=True, method='wild'"
        elif sample.clusters is not None and not found.unequal_spreads:
            others = "method='permutation' if clusters were randomised, method='wild'"
    return f"{_few(found)}, so {_DOUBT}.{_remedy(options, others)}"


def about_bootstraps(found: Findings, options: Options) -> str | None:
    warning = _skewed(found, options)
    if warning or not found.tiny or options.method.automatic:
        return warning
    return (
        f"{_few(found)}, so method={options.method.name!r} is unreliable, and often "
        "far too cautious. Compare method='auto' and method='permutation'."
    )


def about_wild(found: Findings, options: Options) -> str | None:
    if (
        found.noisy_scores
        and options.method.automatic
        and found.sample.clusters is None
    ):
        return (
            "The variances rest on few rows, which the score bootstrap only partly "
            f"allows for, so {_DOUBT}. Test one treatment's terms alone, so that it "
            "can be permuted."
        )
    if not found.crowded or found.sample.strata is not None:
        return about_bootstraps(found, options)
    return _skewed(found, options) or (
        "The model has a parameter for every three rows or fewer, as with matched "
        f"pairs, so {_DOUBT}. Pass any pairs as strata."
        + _remedy(options, "small_sample=True without resampling")
    )


def about_permutation(found: Findings, options: Options) -> str | None:
    # It is the remedy for skewness alone, unless it only flips signs.
    if found.skewed_and_unequal or found.sample.symmetric:
        return _skewed(found, options)
    if found.skewed or found.small_arm_varies_more is None:
        return None
    return (
        f"The smaller arm varies far more in {describe(found.small_arm_varies_more)}. "
        "A permutation test stays exact for 'no effect on anyone', but as tests of "
        f"average effects {_DOUBT}.{_remedy(options, _WILD)}"
    )


def _skewed(found: Findings, options: Options) -> str | None:
    if found.weak_first_stage and not options.method.permutes:
        remedy = _remedy(options, "method='permutation'")
        return (
            f"The first stage of {describe(found.weak_first_stage)} is too imprecise "
            f"for a t test, so {_DOUBT}.{remedy}"
        )
    if found.skewed_and_unequal:
        remedy = f"Check them against {_LESS_SKEWED}."
        if not options.method.automatic:
            remedy = f"method='auto' comes nearest; {_LESS_SKEWED}, also helps."
        return (
            "The outcome is skewed and its spread differs between the arms (most "
            f"clearly in {describe(found.skewed_and_unequal)}). As tests of average "
            f"effects, {_DOUBT} under every method. {remedy}"
        )
    if found.skewed is None:
        return None
    measure = f"(gamma = {found.gamma:.2f} in {describe(found.skewed)})"
    if found.sample.symmetric:
        nearest = "" if options.method.automatic else "; method='auto' comes nearest"
        return (
            f"The data are skewed for a sample of this size {measure}, so {_DOUBT} "
            f"under every method{nearest}. Test {_LESS_SKEWED}."
        )
    remedy = (
        _remedy(options, "method='permutation'")
        or f" Check them against {_LESS_SKEWED}."
    )
    trouble = f"The outcome is skewed and the arms are unequal {measure}"
    return f"{trouble}, so {_DOUBT}.{remedy}"


def _remedy(options: Options, others: str) -> str:
    """Nothing where the method was chosen automatically, and the rest were tried."""
    return "" if options.method.automatic else f" Use {others}, or method='auto'."


def _few(found: Findings) -> str:
    units = f"{len(found.sample.used_units):,} {found.sample.unit}s"
    return (
        f"The sample is small for this covariance: its {units} give a variance as few "
        f"as {found.fewest_df:.1f} degrees of freedom"
    )
