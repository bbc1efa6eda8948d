"""A table for a paper, of one family or of several."""

from collections.abc import Mapping, Sequence
from typing import Any

from mintest._report.contents import wording
from mintest._report.contents.arrangements import across, down
from mintest._report.contents.balance import balance_layout, check_balance
from mintest._report.contents.columns import Column
from mintest._report.contents.foot import foot_rows
from mintest._report.contents.layouts import column_layout, list_layout, wide_layout
from mintest._report.contents.names import Name, Namer, Outline
from mintest._report.contents.notes import default_notes, stars_note
from mintest._report.contents.panel import Block, Panel
from mintest._report.contents.table_options import (
    TableOptions,
    choose_columns,
    choose_decimals,
    cutoffs,
    paragraphs,
)
from mintest._report.documents import Table
from mintest._report.model import Sheet
from mintest._report.phrases import Markup, phrase
from mintest._report.rounding import percentages
from mintest._report.view import ResultView

_LAYOUTS = {"list": list_layout, "wide": wide_layout, "balance": balance_layout}


def journal_table(results: Mapping[Any, ResultView], options: TableOptions) -> Table:
    """Build the table. A result's key is its heading, or None for no heading."""
    families = list(results.values())
    if options.layout == "balance":
        for result in families:
            check_balance(result)
    namer = Namer(families, options.labels)
    columns = choose_columns(options, families)
    panels = _panels(results, namer, columns, options)
    blocks = _blocks(panels, columns, options)
    if options.arrange == "down":
        grid = down(panels, blocks)
    else:
        counted = "nobs" in columns or options.layout == "balance"
        grid = across(panels, blocks, foot_rows(panels, namer, counted))

    ours = [stars_note(cutoffs(options.stars))]
    if options.default_note:
        ours = default_notes(panels, blocks, columns, namer, options)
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


def _panels(
    results: Mapping[Any, ResultView],
    namer: Namer,
    columns: Mapping[str, Column],
    options: TableOptions,
) -> list[Panel]:
    families, beside = list(results.values()), options.arrange == "across"
    decimals = choose_decimals(options, families)
    cuts = cutoffs(options.stars)
    starred = "estimate" if "estimate" in columns else "step_down"
    if cuts and starred not in columns:
        raise ValueError("stars need 'estimate' or 'step_down' among the columns.")
    outcomes = {label.outcome for result in families for label in result.labels}
    effects = any(len({label.name for label in f.labels}) > 1 for f in families)
    tiered = not beside or _tiers_agree(families, namer)

    def outline(key: Any, result: ResultView) -> Outline:
        if beside:  # rows are matched by these names, so all must be cut alike
            return namer.outline(result, show_outcome=True, show_effect=effects)
        # Beside other outcomes, a panel's only one is named too, if its heading is not.
        only = result.labels[0].outcome
        headed = key == only or phrase(str(key)) == namer.outcome(only)
        return namer.outline(result, show_outcome=len(outcomes) > 1 and not headed)

    return [
        Panel(
            heading=phrase(key) if isinstance(key, str) else namer.variable(key),
            result=result,
            names=namer.names(result),
            outline=outline(key, result),
            decimals=digits,
            p_digits=options.p_digits,
            stars=["*" * sum(p <= c for c in cuts) for p in result.frame["step_down"]],
            starred=starred,
            percentages=percentages(result, options.layout == "balance"),
            tiers=[tier * tiered for tier in wording.tiers(result)],
        )
        for (key, result), digits in zip(results.items(), decimals, strict=True)
    ]


def _tiers_agree(families: Sequence[ResultView], namer: Namer) -> bool:
    """Whether rows that share a line can stand under one tier's heading."""
    tiers: list[dict[Name, int]] = [
        dict(zip(namer.names(result), wording.tiers(result), strict=True))
        for result in families
    ]
    return all(own == tiers[0] for own in tiers)


def _blocks(
    panels: Sequence[Panel], columns: Mapping[str, Column], options: TableOptions
) -> list[Block]:
    layout = _LAYOUTS[options.layout]
    if options.arrange == "across":  # each has headings of its own
        layout = column_layout if layout is list_layout else layout
        return [block for panel in panels for block in layout([panel], columns)]
    intervals = any(column.kind == "interval" for column in columns.values())
    if intervals and len({panel.result.alpha for panel in panels}) > 1:
        raise ValueError(
            "The panels differ in alpha, so their intervals cannot share a heading. "
            "Test them at one level, or drop the intervals from columns."
        )
    return layout(panels, columns)
