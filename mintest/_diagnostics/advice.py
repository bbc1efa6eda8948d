"""The words of the rules' warnings, each with a remedy that is left to try."""

from mintest._core.labels import describe
from mintest._core.options import Options
from mintest._diagnostics.findings import Findings

_DOUBT = "the p-values may be too small"
_PERMUTATION, _WILD = "method='permutation'", "method='wild'"
_LESS_SKEWED = "a less skewed measure, such as a logarithm"


def skewed_means(found: Findings, options: Options) -> str:
    nearest = "" if options.method.automatic else "; method='auto' comes nearest"
    return (
        f"The data are skewed for a sample of this size {_gamma(found)}, so {_DOUBT} "
        f"under every method{nearest}. Test {_LESS_SKEWED}."
    )


def skewed_and_unequal(found: Findings, options: Options) -> str:
    assert found.skewed_and_unequal is not None
    remedy = f"Check them against {_LESS_SKEWED}."
    if not options.method.automatic:
        remedy = f"method='auto' comes nearest; {_LESS_SKEWED}, also helps."
    return (
        "The outcome is skewed and its spread differs between the arms (most "
        f"clearly in {describe(found.skewed_and_unequal)}). As tests of average "
        f"effects, {_DOUBT} under every method. {remedy}"
    )


def few_events(found: Findings, options: Options) -> str | None:
    if "score" in options.corrections:
        return None
    return (
        f"Events are few, so against a margin {_DOUBT}. Add corrections=['score'], or "
        "use method='auto'."
    )


def skewed(found: Findings, options: Options) -> str | None:
    if (
        "score" in options.corrections
        and found.few_events
        and not found.skewed_not_binary
    ):
        return None
    remedy = _remedy(options, _PERMUTATION)
    if not remedy and found.skewed_not_binary:
        remedy = f" Check them against {_LESS_SKEWED}."
    trouble = f"The outcome is skewed and the arms are unequal {_gamma(found)}"
    return f"{trouble}, so {_DOUBT}.{remedy}"


def weak_first_stage(found: Findings, options: Options) -> str | None:
    assert found.weak_first_stage is not None
    if "score" in options.corrections:
        return None
    remedy = _remedy(options, _PERMUTATION)
    return (
        f"The first stage of {describe(found.weak_first_stage)} is too imprecise "
        f"for a t test, so {_DOUBT}.{remedy}"
    )


def noisy_scores(found: Findings, options: Options) -> str | None:
    if not options.method.automatic or found.sample.clusters is not None:
        return None
    return (
        "The variances rest on few rows, which the score bootstrap only partly "
        f"allows for, so {_DOUBT}. Test one treatment's terms alone, so that it "
        "can be permuted."
    )


def outlying_controls(found: Findings, options: Options) -> str | None:
    if not found.errors_grow:
        return None
    return (
        "A few rows have outlying controls and larger errors, which their arm's own "
        f"slopes absorb, so {_DOUBT}. Take a logarithm of the control, or leave out "
        f"interact.{_remedy(options, _PERMUTATION)}"
    )


def small(found: Findings, options: Options) -> str | None:
    if "spread" in options.corrections:
        return None
    sample, others = found.sample, _WILD
    if not sample.is_one_way:
        remedy = "Test fewer hypotheses, or cluster one way and use method='auto'."
        return f"{_few(found)}, so {_DOUBT}. {remedy}"
    if len(sample.linear_blocks) == len(sample.blocks):
        if not options.small_sample:
            others = "small_sample=True, method='wild'"
        elif sample.clusters is not None and not found.unequal_spreads:
            others = "method='permutation' if clusters were randomised, method='wild'"
    elif sample.clusters is not None and not options.small_sample:
        others = f"small_sample=True for a GLM, logit, probit or count model, {_WILD}"
    return f"{_few(found)}, so {_DOUBT}.{_remedy(options, others)}"


def small_arm_varies_more(found: Findings, options: Options) -> str:
    assert found.small_arm_varies_more is not None
    return (
        f"The smaller arm varies far more in {describe(found.small_arm_varies_more)}. "
        "A permutation test stays exact for 'no effect on anyone', but as tests of "
        f"average effects {_DOUBT}.{_remedy(options, _WILD)}"
    )


def few_vary_more(found: Findings, options: Options) -> str | None:
    assert found.small_arm_varies_more is not None
    if "spread" in options.corrections:
        return None
    remedy = _remedy(options, "method='asymptotic' with corrections=['spread']")
    remedy = remedy or " A permutation test stays exact for 'no effect on anyone'."
    return (
        f"The smaller arm varies far more in {describe(found.small_arm_varies_more)}, "
        f"and has few {found.sample.unit}s. As tests of average effects, {_DOUBT}."
        + remedy
    )


def crowded(found: Findings, options: Options) -> str:
    return (
        "The model has a parameter for every three rows or fewer, as with matched "
        f"pairs, so {_DOUBT}. Pass any pairs as strata."
        + _remedy(options, "small_sample=True without resampling")
    )


def tiny(found: Findings, options: Options) -> str | None:
    if options.method.automatic:
        return None
    return (
        f"{_few(found)}, so method={options.method.name!r} is unreliable, and often "
        "far too cautious. Compare method='auto' and method='permutation'."
    )


def without_rows(found: Findings) -> str:
    """What follows any other advice."""
    return (
        " Resampling, which holds its level better, needs the rows: collect the table "
        "and use method='auto'."
    ) * bool(found.summed)


def _remedy(options: Options, others: str) -> str:
    """Nothing where the method was chosen automatically, and the rest were tried."""
    return "" if options.method.automatic else f" Use {others}, or method='auto'."


def _gamma(found: Findings) -> str:
    assert found.skewed is not None
    return f"(gamma = {found.gamma:.2f} in {describe(found.skewed)})"


def _few(found: Findings) -> str:
    units = f"{len(found.sample.used_units):,} {found.sample.unit}s"
    if found.summed:
        units = f"{found.summed.n_units:,} {found.summed.unit}s"
    return (
        f"The sample is small for this covariance: its {units} give a variance as few "
        f"as {found.fewest_df:.1f} degrees of freedom"
    )
