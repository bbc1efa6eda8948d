"""The note under a journal table: what a reader needs to trust the numbers."""

import re
from collections.abc import Collection, Mapping, Sequence

from mintest._core.facts import AS_GIVEN, NONROBUST, OF_MEANS, CovType
from mintest._report import rounding
from mintest._report.contents import inference, specification, structure, wording
from mintest._report.contents.cautions import caution
from mintest._report.contents.columns import Column
from mintest._report.contents.names import Namer
from mintest._report.contents.panel import LaidOutPanel, Panel
from mintest._report.contents.table_options import TableOptions, cutoffs
from mintest._report.phrases import Markup, Phrase, join, phrase, plain, prose
from mintest._report.view import Reference, ResultView

_ADJUSTED = {"step_down": "Step-down", "first_step": "First-step", "minp": "MinP"}
_SIMULTANEOUS = ("conf_int", "estimate_ci")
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
    blocks: Sequence[LaidOutPanel],
    columns: Mapping[str, Column],
    namer: Namer,
    options: TableOptions,
) -> list[Phrase]:
    """A paragraph that is true of every panel, then one for each that differs."""
    references = [panel.result.reference for panel in panels]
    reading = _reading(panels, columns, options)
    of_panels, full = [], options.default_note == "full"
    for panel, block in zip(panels, blocks, strict=True):
        sentences = _estimates(panel, columns, namer, options)
        if panel.tested:
            sentences.append(_standard_errors(panel.result, namer, columns, full))
        sentences += [block.legend, *reading]
        if panel.tested:
            sentences += _testing(panel, columns, namer, options, references)
        of_panels.append(sentences)
    shared = [s for s in of_panels[0] if all(s in sentences for sentences in of_panels)]
    # Panels that differ from the rest in the same way share a paragraph.
    headings: dict[Phrase, list[Phrase]] = {}
    for panel, sentences in zip(panels, of_panels, strict=True):
        if rest := join(" ", (s for s in sentences if s not in shared)):
            headings.setdefault(rest, []).append(panel.heading)
    paragraphs = [join(" ", shared)]
    for rest, names in headings.items():
        start = join("; ", names)
        paragraphs.append(
            join(" " if plain(start).endswith((")", ".")) else ". ", [start, rest])
        )
    return paragraphs


def _estimates(
    panel: Panel, columns: Collection[str], namer: Namer, options: TableOptions
) -> list[Phrase]:
    result, full = panel.result, options.default_note == "full"
    shown = [*columns, *["treated_mean", "nobs"] * (options.layout == "balance")]
    if not columns:  # the arms alone, to which only the weights matter
        return [specification.sentences(result, namer, shown)[2]]
    if options.arrange == "across":
        design = specification.beyond_the_foot(result, namer, shown, full)
    else:
        describe = specification.sentences if full else specification.briefly
        design = describe(result, namer, shown)
    remarks = specification.stated(result, "remark", namer) if full else []
    if {"control_mean", "treated_mean"} & set(shown):
        remarks += specification.stated(result, "means", namer)
    return [*_subject(panel, namer, options), *design, *remarks]


def _reading(
    panels: Sequence[Panel], columns: Mapping[str, Column], options: TableOptions
) -> list[Phrase]:
    """What the columns and the stars mean."""
    unadjusted = all(panel.result.unadjusted for panel in panels)
    meanings = {key: column.meaning for key, column in columns.items()}
    frames = ((panel.result.frame, panel.result.alpha) for panel in panels)
    # Only then can an interval hold a value that the step-down rejects.
    later = any((f["reject"] & (f["first_step"] > alpha)).any() for f, alpha in frames)
    later = later or any(panel.result.graph for panel in panels)
    for key, column in columns.items():
        if unadjusted and column.kind in ("interval", "estimate_ci"):
            meanings[key] = "CI is the confidence interval."
        elif key in _SIMULTANEOUS and not later and options.default_note != "full":
            meanings[key] = "Confidence intervals (CI) are simultaneous."
    return [
        _adjustment(panels, columns, options) if panels[0].tested else (),
        stars_note(cutoffs(options.stars), unadjusted),
        *map(prose, dict.fromkeys(meanings.values())),
    ]


def _testing(
    panel: Panel,
    columns: Collection[str],
    namer: Namer,
    options: TableOptions,
    references: Sequence[Reference],
) -> list[Phrase]:
    result = panel.result
    intervals = bool({*_SIMULTANEOUS, "conf_int_minp"} & {*columns})
    method = [_method_in_brief(result)]
    if options.default_note == "full":
        method = [
            _split(result),
            _method(result, references),
            wording.about_method(result),
        ]
    return [
        *structure.sentences(panel, intervals),
        wording.alternatives(result, panel.outline),
        *method,
        *(caution(text, result, namer) for text in result.warnings),
    ]


def stars_note(cuts: Sequence[float], unadjusted: bool) -> Phrase:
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
    return phrase(
        prose(f"Stars mark {'step-down ' * (not unadjusted)}p-values: "),
        join(", ", levels),
        ".",
    )


def _adjustment(
    panels: Sequence[Panel], columns: Mapping[str, Column], options: TableOptions
) -> Phrase:
    if all(panel.result.unadjusted for panel in panels):
        return prose(
            "The p-values are not adjusted for multiple testing." * (len(panels) > 1)
        )
    k = max(panels[0].result.frame["pvalue"].count(), 1)
    family = f"over {rounding.counted(k, 'hypothesis', 'hypotheses')}"
    if len(panels) > 1:
        beside = options.arrange == "across"
        family = "within each set of estimates" if beside else "within each panel"
    shown = [key for key in _ADJUSTED if key in columns]
    combined, full = (
        any(p.result.global_test for p in panels),
        options.default_note == "full",
    )
    text = ""
    if shown:
        text = f"{_ADJUSTED[shown[0]]} p-values control the familywise error rate "
        text += family + " (combined MinP test)" * (combined and not full) + "."
    elif "pvalue" in columns:
        text = "Raw p-values are not adjusted for multiple testing."
    if combined and full:
        scope = " in tier 1" * any(any(wording.tiers(p.result)) for p in panels)
        text += (
            f" The combined test asks whether any null hypothesis{scope} is false, and "
            "allows for looking at both the joint test and the single effects."
        )
    return prose(text.strip())


def _subject(panel: Panel, namer: Namer, options: TableOptions) -> list[Phrase]:
    """What is estimated, with whatever all rows share and the table does not show."""
    result, outline = panel.result, panel.outline
    outcome = outline.outcome if options.layout == "list" else ()
    effect = outline.effect
    if options.layout != "list" and options.arrange == "down":
        effect = ()
    factors = {label.factor for label in result.labels if label.arms}
    factor = factors.pop() if len(factors) == 1 else None
    arms = namer.variable(factor)
    compared = phrase(arms, " (", effect, ")") if effect else arms
    scales = {wording.plural(scale.name) for scale in result.row_scales}
    what = scales.pop() if len(scales) == 1 else ""
    whole = [s.text for s in result.stated("subject") if not s.rows]
    ours: Phrase = ()
    stated = specification.estimand(result, namer, compared)
    if said := whole or all(name.part for name in panel.names):
        named = any("{assignment}" in text for text in whole)
        ours = phrase("The comparison is ", effect, ".") if effect and not named else ()
    elif result.treatment and options.layout != "balance":
        start = f"Estimates are {what} between" if what else "Estimates compare"
        # Arms that are numbers mean nothing without their variable.
        levels = (
            namer.level(factor, a) for label in result.labels for a in label.arms or ()
        )
        bare = any(
            re.fullmatch(r"[-\d.%]+|True|False", plain(level)) for level in levels
        )
        which = join(": ", [arms, effect]) if bare else effect
        ours = phrase(start, " arms", phrase(" (", which, ")") if which else (), ".")
    elif not result.treatment:
        what = what if result.scales else ""
        if what and not all(label.arms for label in result.labels):
            ours = phrase(
                f"Estimates are {what}", phrase(" for ", effect) if effect else (), "."
            )
        elif arms:
            start = f"Estimates are {what}" if what else "Comparisons are"
            ours = phrase(start, " between levels of ", compared, ".")
        elif effect:
            ours = phrase("Estimates are those of ", effect, ".")
    return [
        phrase("The outcome is ", outcome, ".") if outcome else (),
        *([stated, ours] if said else [ours, stated]),
    ]


def _standard_errors(
    result: ResultView, namer: Namer, shown: Collection[str], full: bool
) -> Phrase:
    kind, *others = result.cov_types
    unseen = full and "std_err" not in shown
    start = "Tests use standard errors that" if unseen else "Standard errors"
    if kind in _ERRORS and not others:
        return phrase(start, _ERRORS[kind])
    if kind.n_clusters and not (others or kind.via):
        names = specification.variables(result.cluster or (), namer)
        by = phrase(" by ", names) if names else ()
        return phrase(start, " are clustered", by, f" ({inference.clustering(kind)}).")
    kinds = inference.cov_types(result.cov_types)
    return phrase(start, f" come from the covariance of type {kinds}.")


def _method_in_brief(result: ResultView) -> Phrase:
    if draws := result.resampling:
        count = "all " * draws.enumerated + rounding.counted(draws.n_draws, "draw")
        return phrase(f"Inference is by {draws.scheme}, with {count}.")
    if result.method_title == "asymptotic":
        return phrase("Inference is asymptotic.")
    return phrase(f"Inference is by the {result.method_title} method.")


def _method(result: ResultView, references: Sequence[Reference]) -> Phrase:
    draws = result.resampling
    if draws is None:
        # Panels that differ only in their degrees of freedom share one range of them.
        alike = [other for other in references if other.law == result.reference.law]
        law = f"the {result.reference.law} distribution"
        law += inference.degrees_of_freedom(alike)
        law += " from the smaller arm" * ("spread" in result.corrections)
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
