"""A table for a paper, of one family or of several."""

from collections.abc import Mapping, Sequence
from typing import Any

from mintest._report import rounding
from mintest._report.contents import arrangements, layouts, wording
from mintest._report.contents.balance import balance_layout, check_balance
from mintest._report.contents.columns import ESTIMATES, Column
from mintest._report.contents.foot import foot_rows
from mintest._report.contents.headings import headed
from mintest._report.contents.names import Name, Namer, Outline, whole_labels
from mintest._report.contents.notes import default_notes, stars_note
from mintest._report.contents.panel import LaidOutPanel, Panel
from mintest._report.contents.table_options import (
    TableOptions,
    choose_columns,
    choose_decimals,
    choose_medians,
    cutoffs,
    paragraphs,
    read_foot,
)
from mintest._report.documents import Table
from mintest._report.model import Cell, Grid, Sheet
from mintest._report.phrases import Markup, phrase
from mintest._report.view import ResultView

_Columns = Mapping[str, Column]
# What describes the sample, and so may be the same for results side by side.
_OF_THE_SAMPLE = ("mean", "events", "count")


def journal_table(results: Mapping[Any, ResultView], options: TableOptions) -> Table:
    """Build the table. A result's key is its heading, or None for no heading."""
    families = list(results.values())
    if options.layout == "balance":
        for result in families:
            check_balance(result)
    namer = Namer(families, options.labels, beside=options.arrange == "across")
    columns = choose_columns(options, families)
    panels = _panels(results, namer, columns, options)
    arrange = _down if options.arrange == "down" else _across
    grid, blocks = arrange(panels, columns, namer, options)
    if options.numbered:
        grid = arrangements.numbered(grid)

    ours = [stars_note(cutoffs(options.stars), _unadjusted(panels))]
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
    balance = options.layout == "balance"
    decimals = choose_decimals(options, families, rounding.row_decimals)
    of_means = choose_decimals(options, families, rounding.mean_decimals)
    medians = choose_medians(options.median, families)
    inferential = ("p", "q", "interval", "estimate_ci")
    tested = not balance or any(
        column.kind in inferential or key in ("std_err", "statistic")
        for key, column in columns.items()
    )
    cuts = cutoffs(options.stars)
    starred = next((key for key in ESTIMATES if key in columns), "step_down")
    if cuts and starred not in columns:
        raise ValueError("stars need 'estimate' or 'step_down' among the columns.")
    outcomes = {label.outcome for result in families for label in result.labels}
    effects = any(len({label.name for label in whole_labels(f)}) > 1 for f in families)
    tiered = not beside or _tiers_agree(families, namer)

    def outline(key: Any, result: ResultView) -> Outline:
        if beside:  # rows are matched by these names, so all must be cut alike
            return namer.outline(result, show_outcome=True, show_effect=effects)
        # Beside other outcomes, a panel's only one is named too, if its heading is not.
        only = result.labels[0].outcome
        named = key == only or phrase(str(key)) == namer.outcome(only)
        lone = result.single and result.treatment is not None
        show = (len(outcomes) > 1 or lone) and not named
        return namer.outline(result, show_outcome=show)

    return [
        Panel(
            heading=phrase(key) if isinstance(key, str) else namer.variable(key),
            result=result,
            names=namer.names(result),
            outline=outline(key, result),
            decimals=decimals[i],
            mean_decimals=of_means[i],
            p_digits=options.p_digits,
            stars=["*" * sum(p <= c for c in cuts) for p in result.frame["step_down"]],
            starred=starred,
            percentages=rounding.percentages(result, balance),
            medians=medians[i],
            scale=namer.headed_scale(result),
            tested=tested or bool(cuts),
            tiers=[tier * tiered for tier in wording.tiers(result)],
        )
        for i, (key, result) in enumerate(results.items())
    ]


def _tiers_agree(families: Sequence[ResultView], namer: Namer) -> bool:
    """Whether rows that share a line can stand under one tier's heading."""
    tiers: list[dict[Name, int]] = [
        dict(zip(namer.names(result), wording.tiers(result), strict=True))
        for result in families
    ]
    return all(of_panel == tiers[0] for of_panel in tiers)


def _unadjusted(panels: Sequence[Panel]) -> bool:
    return all(panel.result.unadjusted for panel in panels)


def _set_out(
    panels: Sequence[Panel], columns: _Columns, options: TableOptions
) -> list[LaidOutPanel]:
    if options.layout == "balance":
        return balance_layout(panels, columns, options.total)
    if options.layout == "wide":
        return layouts.wide_layout(panels, columns)
    beside = options.arrange == "across"
    return (layouts.column_layout if beside else layouts.list_layout)(panels, columns)


def _down(
    panels: Sequence[Panel], columns: _Columns, namer: Namer, options: TableOptions
) -> tuple[Grid, list[LaidOutPanel]]:
    intervals = any(c.kind in ("interval", "estimate_ci") for c in columns.values())
    if intervals and len({panel.result.alpha for panel in panels}) > 1:
        raise ValueError(
            "The panels differ in alpha, so their intervals cannot share a heading. "
            "Test them at one level, or drop the intervals from columns."
        )
    blocks = _set_out(panels, headed(columns, panels, _unadjusted(panels)), options)
    grid = arrangements.down(panels, blocks)
    foot = read_foot(options.foot, len(grid.headings), "column of numbers")
    return arrangements.with_foot(grid, foot), blocks


def _across(
    panels: Sequence[Panel], columns: _Columns, namer: Namer, options: TableOptions
) -> tuple[Grid, list[LaidOutPanel]]:
    of_panels = [headed(columns, [panel], _unadjusted(panels)) for panel in panels]
    shared = _shared(panels, of_panels, options)
    blocks = [
        _set_out([panel], {k: c for k, c in found.items() if k not in shared}, options)[
            0
        ]
        for panel, found in zip(panels, of_panels, strict=True)
    ]
    tops = [()] * len(shared) + [panel.heading for panel in panels]
    grid = arrangements.across(tops, [*shared.values(), *blocks])

    def in_columns(cells: Sequence[Cell]) -> list[Cell]:
        line: list[Cell] = [()] * len(shared)
        for cell, block in zip(cells, blocks, strict=True):
            line += [cell, *[()] * (len(block.headings) - 1)]
        return line

    counted = "nobs" in columns or options.layout == "balance"
    theirs = read_foot(options.foot, len(panels), "result")
    foot = foot_rows(panels, namer, theirs, counted)
    rows = {stub: in_columns(cells) for stub, cells in foot.items()}
    return arrangements.with_foot(grid, rows), blocks


def _shared(
    panels: Sequence[Panel], of_panels: Sequence[_Columns], options: TableOptions
) -> dict[str, LaidOutPanel]:
    """The columns that are the same for all the results, and so stand once."""
    keys = [
        key for key, column in of_panels[0].items() if column.kind in _OF_THE_SAMPLE
    ]
    if (
        options.layout == "balance"
        or len(panels) == 1
        or len(keys) == len(of_panels[0])
    ):
        return {}
    shared = {}
    for key in keys:
        pairs = [
            (p, {key: found[key]}) for p, found in zip(panels, of_panels, strict=True)
        ]
        if options.layout == "list":
            blocks = [layouts.list_layout([p], column)[0] for p, column in pairs]
        elif key in layouts.BESIDE:
            blocks = [layouts.for_each_outcome(*pair) for pair in pairs]
        else:
            continue
        if block := arrangements.in_common(blocks):
            shared[key] = block
    return shared
