"""A table for a paper, of one family or of several in panels."""

from collections.abc import Mapping
from typing import Any

from mintest._report.contents.arrangements import Panel, list_layout, wide_layout
from mintest._report.contents.names import Namer, Outline
from mintest._report.contents.notes import default_notes, stars_note
from mintest._report.contents.table_options import (
    TableOptions,
    choose_columns,
    choose_decimals,
    cutoffs,
    paragraphs,
)
from mintest._report.documents import Table
from mintest._report.model import Sheet
from mintest._report.phrases import Markup, join, phrase
from mintest._report.view import ResultView


def journal_table(panels: Mapping[Any, ResultView], options: TableOptions) -> Table:
    """Build the table. A panel's key is its heading, or None for no heading."""
    families = list(panels.values())
    namer = Namer(families, options.labels)
    columns = choose_columns(options, families)
    decimals = choose_decimals(options.digits, families)
    cuts = cutoffs(options.stars)
    starred = "estimate" if "estimate" in columns else "step_down"
    if cuts and starred not in columns:
        raise ValueError("stars need 'estimate' or 'step_down' among the columns.")
    intervals = any(column.kind == "interval" for column in columns.values())
    if intervals and len({result.alpha for result in families}) > 1:
        raise ValueError(
            "The panels differ in alpha, so their intervals cannot share a heading. "
            "Test them at one level, or drop the intervals from columns."
        )

    outcomes = {label.outcome for result in families for label in result.labels}

    def outline(key: Any, result: ResultView) -> Outline:
        # Beside other outcomes, a panel's only one is named too, if its heading is not.
        only = result.labels[0].outcome
        headed = key == only or phrase(str(key)) == namer.outcome(only)
        return namer.outline(result, show_outcome=len(outcomes) > 1 and not headed)

    parts = [
        Panel(
            heading=phrase(key) if isinstance(key, str) else namer.variable(key),
            result=result,
            names=namer.names(result),
            outline=outline(key, result),
            decimals=digits,
            p_digits=options.p_digits,
            stars=["*" * sum(p <= c for c in cuts) for p in result.frame["step_down"]],
        )
        for (key, result), digits in zip(panels.items(), decimals, strict=True)
    ]
    wide = options.layout == "wide"
    grid = wide_layout(parts, columns) if wide else list_layout(parts, columns, starred)

    ours = default_notes(parts, columns, namer, wide) if options.default_note else []
    ours[:1] = [join(" ", [*ours[:1], stars_note(cuts)])]
    theirs = map(phrase, paragraphs(options.notes))
    notes = [note for note in (*ours, *theirs) if note]
    if notes:
        lead = Markup.of(r"\textit{Notes:}", "Notes:", "<i>Notes:</i>")
        notes[0] = phrase(lead, " ", notes[0])

    # LaTeX numbers a table by its caption, so a label cannot do without one.
    label = options.label
    caption = options.caption or ("Combined MinP test" if label else "")
    warnings = dict.fromkeys(text for family in families for text in family.warnings)
    remarks = tuple(phrase("Warning: ", text) for text in warnings)
    sheet = Sheet(phrase(caption), (), grid, tuple(notes), remarks)
    return Table(sheet, options.environment, label)
