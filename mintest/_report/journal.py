"""A table for a paper, of one family or of several in panels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

from mintest._report.documents import Table
from mintest._report.findings import Findings
from mintest._report.layouts import Panel, list_layout, wide_layout
from mintest._report.model import Sheet
from mintest._report.names import Namer
from mintest._report.notes import default_notes, stars_note
from mintest._report.options import (
    TableOptions,
    check_options,
    choose_columns,
    choose_decimals,
    cutoffs,
    paragraphs,
)
from mintest._report.phrases import Markup, join, phrase


def journal_table(panels: Mapping[Any, Findings], /, **keywords: Any) -> Table:
    """Build the table. A panel's key is its heading, or None for no heading."""
    options = cast(TableOptions, keywords)
    check_options(options)
    families = _check_panels(panels)
    namer = Namer(families, options.get("labels"))
    columns = choose_columns(options, families)
    decimals = choose_decimals(options.get("digits"), families)
    cuts = cutoffs(options.get("stars"))
    starred = "estimate" if "estimate" in columns else "step_down"
    if cuts and starred not in columns:
        raise ValueError("stars need 'estimate' or 'step_down' among the columns.")
    intervals = any(column.kind == "interval" for column in columns.values())
    if intervals and len({findings.alpha for findings in families}) > 1:
        raise ValueError(
            "The panels differ in alpha, so their intervals cannot share a heading. "
            "Test them at one level, or drop the intervals from columns."
        )

    parts = [
        Panel(
            heading=phrase(key) if isinstance(key, str) else namer.variable(key),
            findings=findings,
            names=namer.names(findings),
            outline=namer.outline(findings),
            decimals=digits,
            p_digits=options.get("p_digits", 3),
            stars=[
                "*" * sum(p <= c for c in cuts) for p in findings.frame["step_down"]
            ],
        )
        for (key, findings), digits in zip(panels.items(), decimals, strict=True)
    ]
    wide = options.get("layout") == "wide"
    grid = wide_layout(parts, columns) if wide else list_layout(parts, columns, starred)

    wanted = options.get("default_note", True)
    ours = default_notes(parts, columns, namer, wide) if wanted else []
    ours[:1] = [join(" ", [*ours[:1], stars_note(cuts)])]
    theirs = map(phrase, paragraphs(options.get("notes")))
    notes = [note for note in (*ours, *theirs) if note]
    if notes:
        lead = Markup.of(r"\textit{Notes:}", "Notes:", "<i>Notes:</i>")
        notes[0] = phrase(lead, " ", notes[0])

    # LaTeX numbers a table by its caption, so a label cannot do without one.
    label = options.get("label")
    caption = options.get("caption") or ("Combined MinP test" if label else "")
    warnings = dict.fromkeys(text for family in families for text in family.warnings)
    remarks = tuple(phrase("Warning: ", text) for text in warnings)
    sheet = Sheet(phrase(caption), (), grid, tuple(notes), remarks)
    return Table(sheet, options.get("environment", "table"), label)


def _check_panels(panels: Mapping[Any, Findings]) -> list[Findings]:
    if not panels:
        raise ValueError("The table is empty. Give a dict such as {'Panel A': result}.")
    for heading, findings in panels.items():
        if not findings.labels:
            raise ValueError(f"The panel {heading!r} is empty. Leave it out.")
    return list(panels.values())
