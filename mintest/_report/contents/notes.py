"""The note under a journal table: what a reader needs to trust the numbers."""

from collections.abc import Mapping, Sequence

from mintest._report import rounding
from mintest._report.contents import specification, wording
from mintest._report.contents.arrangements import Panel, beneath
from mintest._report.contents.columns import Column
from mintest._report.contents.names import Namer
from mintest._report.phrases import Markup, Phrase, join, phrase, prose
from mintest._report.view import ResultView

_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces"}
_ADJUSTED = {"step_down": "Step-down", "first_step": "First-step", "minp": "MinP"}
_PLURALS = {"std_err": "standard errors", "statistic": "test statistics"}


def default_notes(
    panels: Sequence[Panel], columns: Mapping[str, Column], namer: Namer, wide: bool
) -> list[Phrase]:
    """A paragraph that is true of every panel, then one for each that differs."""
    own = [
        [
            _subject(panel, namer, wide),
            wording.alternatives(panel.result, panel.outline),
            *specification.sentences(panel.result, namer, columns),
            phrase("Covariance: ", panel.result.covariance, "."),
            _method(panel.result),
            wording.about_method(panel.result),
            *(phrase("Caution: ", text) for text in panel.result.warnings),
            _split(panel.result),
        ]
        for panel in panels
    ]
    shared = [s for s in own[0] if all(s in sentences for sentences in own)]
    parts = [_brackets(columns) if wide else (), _adjustment(panels, columns), *shared]
    parts += [prose(column.meaning) for column in columns.values()]
    paragraphs = [join(" ", parts)]
    for panel, sentences in zip(panels, own, strict=True):
        if rest := join(" ", (s for s in sentences if s not in shared)):
            paragraphs.append(join(". ", [panel.heading, rest]))
    return paragraphs


def stars_note(cutoffs: Sequence[float]) -> Phrase:
    """What the stars mean; nothing without them."""
    if not cutoffs:
        return ()
    levels = (
        Markup.of(
            rf"$^{{{'*' * n}}}\,p \le {cut:g}$",
            f"{'*' * n} p <= {cut:g}",
            f"{'*' * n}&nbsp;<i>p</i>&nbsp;&le;&nbsp;{cut:g}",
        )
        for n, cut in enumerate(cutoffs, start=1)
    )
    return phrase(prose("Stars mark step-down p-values: "), join(", ", levels), ".")


def _brackets(columns: Mapping[str, Column]) -> Phrase:
    parts = []
    for key, brackets in beneath(columns).items():
        column = columns[key]
        name = phrase(column.title, prose(f" {column.kind}-values"))
        if key in ("pvalue", "first_step", "step_down"):
            kind = "raw" if key == "pvalue" else key.replace("_", "-")
            name = prose(f"{kind} p-values")
        parts.append(phrase(_PLURALS.get(key, name), " in ", _BRACKETS[brackets]))
    listed = join(" and ", [join(", ", parts[:-1]), *parts[-1:]])
    return phrase("Beneath the estimates are ", listed, ".") if parts else ()


def _adjustment(panels: Sequence[Panel], columns: Mapping[str, Column]) -> Phrase:
    k = len(panels[0].result.labels)
    family = f"over {rounding.counted(k, 'hypothesis', 'hypotheses')}"
    family = "within each panel" if len(panels) > 1 else family
    shown = [key for key in _ADJUSTED if key in columns]
    text = ""
    if shown:
        text = f"{_ADJUSTED[shown[0]]} p-values control the familywise error rate "
        text += f"{family}."
    elif "pvalue" in columns:
        text = "Raw p-values are not adjusted for multiple testing."
    if any(panel.result.global_test for panel in panels):
        text += (
            " The combined test of the global null allows for looking at both the "
            "joint test and the single effects."
        )
    return prose(text.strip())


def _subject(panel: Panel, namer: Namer, wide: bool) -> Phrase:
    """What all rows share, and the table therefore does not show."""
    result, outline = panel.result, panel.outline
    factors = {label.factor for label in result.labels if label.arms}
    arms = namer.variable(factors.pop()) if len(factors) == 1 else ()
    facts = {
        "Outcome": () if wide else outline.outcome,
        "Treatment" if result.treatment else "Levels compared": arms,
        "Comparison" if arms else "Coefficient": () if wide else outline.effect,
    }
    return join(" ", (phrase(k, ": ", v, ".") for k, v in facts.items() if v))


def _method(result: ResultView) -> Phrase:
    draws = result.resampling
    if draws is None:
        return phrase(f"Method: {result.method_title}; reference: {result.reference}.")
    details = [
        draws.scheme,
        rounding.counted(draws.n_units, draws.unit),
        f"all {draws.n_draws:,} possible draws"
        if draws.enumerated
        else rounding.counted(draws.n_draws, "draw"),
    ]
    if draws.n_degenerate:
        details[-1] += f" ({draws.n_degenerate:,} degenerate)"
    if draws.seed is not None:
        details.append(f"seed {draws.seed}")
    return phrase("Method: ", join(", ", details), ".")


def _split(result: ResultView) -> Phrase:
    if result.global_test is None or result.split != "tests":
        return ()
    return phrase("The joint test and the MinP test weigh the same.")
