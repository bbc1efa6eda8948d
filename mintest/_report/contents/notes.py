"""The note under a journal table: what a reader needs to trust the numbers."""

from collections.abc import Collection, Mapping, Sequence

from mintest._core.facts import AS_GIVEN, NONROBUST, OF_MEANS, CovType
from mintest._report import rounding
from mintest._report.contents import inference, specification, structure, wording
from mintest._report.contents.columns import Column
from mintest._report.contents.names import Namer
from mintest._report.contents.panel import Block, Panel
from mintest._report.contents.table_options import TableOptions, cutoffs
from mintest._report.phrases import Markup, Phrase, join, phrase, plain, prose
from mintest._report.view import Reference, ResultView

_ADJUSTED = {"step_down": "Step-down", "first_step": "First-step", "minp": "MinP"}
_ERRORS = {
    AS_GIVEN: " are taken as given.",
    OF_MEANS: " come from the sample covariance.",
    NONROBUST: " are conventional (nonrobust).",
    **{
        CovType(f"HC{n}"): f" are robust to heteroskedasticity (HC{n})."
        for n in range(4)
    },
}


def default_notes(
    panels: Sequence[Panel],
    blocks: Sequence[Block],
    columns: Mapping[str, Column],
    namer: Namer,
    options: TableOptions,
) -> list[Phrase]:
    """A paragraph that is true of every panel, then one for each that differs."""
    beside = options.arrange == "across"
    design = specification.beyond_the_foot if beside else specification.sentences
    reading = [_adjustment(panels, columns, beside), stars_note(cutoffs(options.stars))]
    reading += [prose(column.meaning) for column in columns.values()]
    shown = [*columns, *["treated_mean", "nobs"] * (options.layout == "balance")]
    references = [panel.result.reference for panel in panels]
    own = [
        [
            _subject(panel, namer, options),
            *design(panel.result, namer, shown),
            *specification.stated(panel.result, "remark", namer),
            _standard_errors(panel.result, namer, columns),
            block.legend,
            *reading,
            *structure.sentences(
                panel, bool({"conf_int", "conf_int_minp"} & {*columns})
            ),
            wording.alternatives(panel.result, panel.outline),
            _split(panel.result),
            _method(panel.result, references),
            wording.about_method(panel.result),
            *(phrase("Caution: ", text) for text in panel.result.warnings),
        ]
        for panel, block in zip(panels, blocks, strict=True)
    ]
    shared = [s for s in own[0] if all(s in sentences for sentences in own)]
    # Panels that differ from the rest in the same way share a paragraph.
    headings: dict[Phrase, list[Phrase]] = {}
    for panel, sentences in zip(panels, own, strict=True):
        if rest := join(" ", (s for s in sentences if s not in shared)):
            headings.setdefault(rest, []).append(panel.heading)
    paragraphs = [join(" ", shared)]
    for rest, names in headings.items():
        start = join("; ", names)
        paragraphs.append(
            join(" " if plain(start).endswith((")", ".")) else ". ", [start, rest])
        )
    return paragraphs


def stars_note(cuts: Sequence[float]) -> Phrase:
    """What the stars mean; nothing without them."""
    if not cuts:
        return ()
    levels = (
        Markup.of(
            rf"$^{{{'*' * n}}}\,p \le {cut:g}$",
            f"{'*' * n} p <= {cut:g}",
            f"{'*' * n}&nbsp;<i>p</i>&nbsp;&le;&nbsp;{cut:g}",
        )
        for n, cut in enumerate(cuts, start=1)
    )
    return phrase(prose("Stars mark step-down p-values: "), join(", ", levels), ".")


def _adjustment(
    panels: Sequence[Panel], columns: Mapping[str, Column], beside: bool
) -> Phrase:
    k = len(panels[0].result.labels)
    family = f"over {rounding.counted(k, 'hypothesis', 'hypotheses')}"
    if len(panels) > 1:
        family = "within each set of estimates" if beside else "within each panel"
    shown = [key for key in _ADJUSTED if key in columns]
    text = ""
    if shown:
        text = f"{_ADJUSTED[shown[0]]} p-values control the familywise error rate "
        text += f"{family}."
    elif "pvalue" in columns:
        text = "Raw p-values are not adjusted for multiple testing."
    if any(panel.result.global_test for panel in panels):
        scope = " in tier 1" * any(any(wording.tiers(p.result)) for p in panels)
        text += (
            f" The combined test asks whether any null hypothesis{scope} is false, and "
            "allows for looking at both the joint test and the single effects."
        )
    return prose(text.strip())


def _subject(panel: Panel, namer: Namer, options: TableOptions) -> Phrase:
    """What is estimated, with whatever all rows share and the table does not show."""
    result, outline = panel.result, panel.outline
    outcome = outline.outcome if options.layout == "list" else ()
    effect = outline.effect
    if options.layout != "list" and options.arrange == "down":
        effect = ()
    factors = {label.factor for label in result.labels if label.arms}
    arms = namer.variable(factors.pop()) if len(factors) == 1 else ()
    compared = phrase(arms, " (", effect, ")") if effect else arms
    parts = [phrase("The outcome is ", outcome, ".")] * bool(outcome)
    if arms and not result.stated("subject"):
        start = (
            "The treatment is "
            if result.treatment
            else "Comparisons are between levels of "
        )
        parts.append(phrase(start, compared, "."))
    elif effect and not arms:
        parts.append(phrase("Estimates are those of ", effect, "."))
    return join(" ", [*parts, specification.estimand(result, namer, compared)])


def _standard_errors(
    result: ResultView, namer: Namer, shown: Collection[str]
) -> Phrase:
    kind, *others = result.cov_types
    start = (
        "Standard errors" if "std_err" in shown else "Tests use standard errors that"
    )
    if kind in _ERRORS and not others:
        return phrase(start, _ERRORS[kind])
    if kind.n_clusters and not (others or kind.via):
        names = specification.variables(result.cluster or (), namer)
        by = phrase(" by ", names) if names else ()
        return phrase(start, " are clustered", by, f" ({inference.clustering(kind)}).")
    kinds = inference.cov_types(result.cov_types)
    return phrase(start, f" come from the covariance of type {kinds}.")


def _method(result: ResultView, references: Sequence[Reference]) -> Phrase:
    draws = result.resampling
    if draws is None:
        # Panels that differ only in their degrees of freedom share one range of them.
        alike = [other for other in references if other.law == result.reference.law]
        law = f"the {result.reference.law} distribution"
        law += inference.degrees_of_freedom(alike)
        law += " and Hall's correction for skewness" * ("skew" in result.corrections)
        if result.reason:  # which names the method
            return phrase(f"Tests refer to {law}.")
        how = f"by the {result.method_title} method"
        if result.method_title == "asymptotic":
            how = "asymptotic"
        return phrase(f"Inference is {how}, with {law}.")
    details = [
        rounding.counted(draws.n_units, draws.unit),
        f"all {draws.n_draws:,} possible draws"
        if draws.enumerated
        else rounding.counted(draws.n_draws, "draw"),
    ]
    if draws.n_degenerate:
        details[-1] += f" ({draws.n_degenerate:,} degenerate)"
    if draws.seed is not None:
        details.append(f"seed {draws.seed}")
    listed = wording.listed([*map(phrase, details)])
    return phrase(f"Inference is by {draws.scheme}, with ", listed, ".")


def _split(result: ResultView) -> Phrase:
    if result.global_test is None or result.split != "tests":
        return ()
    return phrase("The joint test and the MinP test weigh the same.")
