"""Ways to set a family out: a row a hypothesis, or outcomes by arms."""

from collections.abc import Iterable, Mapping, Sequence

from mintest._core.messages import listing
from mintest._report import rounding
from mintest._report.contents import global_tests, wording
from mintest._report.contents.columns import ESTIMATES, Column
from mintest._report.contents.panel import LaidOutPanel, Lines, Panel, Place, marked
from mintest._report.model import Cell, Heading, Number
from mintest._report.phrases import Phrase, phrase, plain, prose

# In the wide layout, one an outcome.
BESIDE = (
    "control_mean",
    "control_sd",
    "control_events",
    "n_control",
    "nobs",
    "joint_pvalue",
)
_HELD = ("std_err", "statistic")
_USUAL_P = ("pvalue", "first_step", "step_down")
_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces"}


def list_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column]
) -> list[LaidOutPanel]:
    """One row a hypothesis."""
    blocks = []
    for panel in panels:
        keys, headings = zip(*in_a_row(columns, panel), strict=True)
        places = map(Place, panel.tiers, panel.outline.groups, panel.outline.stubs)
        lines = ([line] for line in rows_of(panel, columns))
        entries = list(zip(places, lines, strict=True))
        blocks.append(
            LaidOutPanel(headings, entries, global_tests.in_columns(panel, keys))
        )
    return blocks


def column_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column]
) -> list[LaidOutPanel]:
    """The list in a single column, to stand beside others; if its numbers stack."""
    retitled = any(column.renamed for column in columns.values())
    if retitled or _misfits(columns, "estimate") or "estimate" not in columns:
        return list_layout(panels, columns)
    blocks = []
    for panel in panels:
        places = map(Place, panel.tiers, panel.outline.groups, panel.outline.stubs)
        lines = (side_by_side([stack]) for stack in stacks_of(panel, columns))
        entries = list(zip(places, lines, strict=True))
        headings = (Heading(columns["estimate"].title),)
        blocks.append(LaidOutPanel(headings, entries, [], legend(columns)))
    return blocks


def in_a_row(columns: Mapping[str, Column], panel: Panel) -> list[tuple[str, Heading]]:
    """The headings of columns that stand side by side, each with its column's key."""
    headings = []
    for key, column in columns.items():
        if column.kind == "interval":
            over = phrase(rounding.percent(1 - panel.result.alpha), " ", column.title)
            ends = (Heading(phrase(e), over, held=True) for e in ("Lower", "Upper"))
            headings += [(key, heading) for heading in ends]
        else:
            # A spanner over one column would only take up a line.
            alone = [own.over for own in columns.values()].count(column.over) == 1
            texts = (
                (column.name, ())
                if alone and not column.renamed
                else (column.title, column.over)
            )
            headings.append((key, Heading(*texts, held=key in _HELD)))
    return headings


def rows_of(panel: Panel, columns: Mapping[str, Column]) -> Lines:
    """The cells under those headings, a line for each hypothesis."""
    cells = [panel.cells(key, column) for key, column in columns.items()]
    return [tuple(c for part in row for c in part) for row in zip(*cells, strict=True)]


def wide_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column]
) -> list[LaidOutPanel]:
    """Outcomes down and arms across, with a stack of numbers for each estimate."""
    stack = {key: column for key, column in columns.items() if key not in BESIDE}
    lead = next((key for key in ESTIMATES if key in stack), "estimate")
    check_stack(stack, "wide", lead)
    effects = effects_in(panels)
    order = list(columns)
    middle = order.index(lead)
    left = {key: columns[key] for key in order[:middle] if key in BESIDE}
    right = {key: columns[key] for key in order[middle:] if key in BESIDE}
    over = columns[lead].title if panels[0].scale or lead != "estimate" else ()
    blocks = []
    for panel in panels:
        before, after = for_each_outcome(panel, left), for_each_outcome(panel, right)
        stacks = stacks_of(panel, stack, lead)
        entries = []
        for i, (place, found) in enumerate(by_outcome(panel, "wide").items()):
            parts = [[cell] for cell in before.entries[i][1][0]]
            parts += [stacks[found[e]] if e in found else [] for e in effects]
            parts += [[cell] for cell in after.entries[i][1][0]]
            entries.append((place, side_by_side(parts)))
        headings = (
            *before.headings,
            *(Heading(e, over) for e in effects),
            *after.headings,
        )
        tests = global_tests.on_a_line(panel)
        blocks.append(LaidOutPanel(headings, entries, tests, legend(stack, lead=lead)))
    return blocks


def for_each_outcome(panel: Panel, columns: Mapping[str, Column]) -> LaidOutPanel:
    """The columns that stand beside the estimates of the wide layout."""
    cells = {key: panel.cells(key, column) for key, column in columns.items()}
    entries = [
        (place, [tuple(_beside(k, c, found.values(), panel) for k, c in cells.items())])
        for place, found in by_outcome(panel, "wide").items()
    ]
    return LaidOutPanel(tuple(Heading(c.name) for c in columns.values()), entries, [])


def effects_in(panels: Sequence[Panel]) -> list[Phrase]:
    return list(
        dict.fromkeys(name.comparison for panel in panels for name in panel.names)
    )


def _beneath(columns: Mapping[str, Column], lead: str) -> dict[str, str]:
    """What is printed under the leading number, and in which brackets."""
    keys = [key for key in columns if key != lead and columns[key].plural]
    errors = [key for key in keys if key in ("std_err", "statistic")]
    pvalues = [key for key in keys if columns[key].kind in ("p", "q")]
    chosen = dict(zip(errors, ["()"], strict=False))
    chosen.update(zip(pvalues, ["[]", "{}"], strict=False))
    free = [pair for pair in ("()", "[]", "{}") if pair not in chosen.values()]
    others = (key for key in keys if key not in chosen and key not in pvalues)
    chosen.update(zip(others, free, strict=False))
    return dict(sorted(chosen.items(), key=lambda item: item[1]))


def _misfits(columns: Mapping[str, Column], lead: str) -> list[str]:
    leads = lead in columns and columns[lead].kind != "interval"
    return [
        key for key in columns if key not in (*_beneath(columns, lead), lead * leads)
    ]


def check_stack(columns: Mapping[str, Column], layout: str, lead: str) -> None:
    if (extra := _misfits(columns, lead)) or lead not in columns:
        raise ValueError(
            f"layout={layout!r} shows 'estimate', with room beneath it for three "
            "numbers, such as 'std_err' and two kinds of p- or q-value, but for no "
            "interval or count. "
            + (f"Drop {listing(extra)}" if extra else "Add 'estimate'")
            + ", or use layout='list'."
        )


def legend(
    columns: Mapping[str, Column], estimates: str = "estimates", lead: str = "estimate"
) -> Phrase:
    """How to read a stack."""
    parts = []
    for key, brackets in _beneath(columns, lead).items():
        column = columns[key]
        name = prose(column.plural)
        if column.renamed and column.kind in ("p", "q") and key not in _USUAL_P:
            name = phrase(column.title, prose(f" {column.kind}-values"))
        parts.append(phrase(name, " in ", _BRACKETS[brackets]))
    listed = wording.listed(parts)
    above = estimates if lead in ESTIMATES else columns[lead].plural
    return phrase(prose(f"Beneath the {above} are "), listed, ".") if parts else ()


def stacks_of(
    panel: Panel, columns: Mapping[str, Column], lead: str = "estimate"
) -> list[list[Cell]]:
    """For each hypothesis, its estimate and the numbers beneath that."""
    lines = (
        [marked(row[0], pair[:1], pair[1:]) for row in panel.cells(key, columns[key])]
        for key, pair in {lead: "", **_beneath(columns, lead)}.items()
    )
    return [list(stack) for stack in zip(*lines, strict=True)]


def side_by_side(stacks: Sequence[Sequence[Cell]]) -> Lines:
    """Stacks of any heights as lines, level at the top."""
    return [
        tuple(stack[i] if i < len(stack) else () for stack in stacks)
        for i in range(max(map(len, stacks)))
    ]


def by_outcome(panel: Panel, layout: str) -> dict[Place, dict[Phrase, int]]:
    """For each outcome and subgroup, the hypothesis of each comparison."""
    rows: dict[Place, dict[Phrase, int]] = {}
    for i, (name, tier) in enumerate(zip(panel.names, panel.tiers, strict=True)):
        if not name.outcome:
            raise ValueError(
                f"layout={layout!r} needs outcomes to put down the side, and these "
                "estimates have none. Use layout='list'."
            )
        path = (name.outcome, name.subgroup) if name.subgroup else ((), name.outcome)
        if rows.setdefault(Place(tier, *path), {}).setdefault(name.comparison, i) != i:
            raise ValueError(
                f"Two hypotheses would share the cell of {plain(path[1])!r} and "
                f"{plain(name.comparison)!r}. Give them different labels."
            )
    return rows


def as_range(cells: Iterable[Cell]) -> Cell:
    """One number, or "90 to 100" if they print differently."""
    printed: dict[str, Number] = {}
    for cell in cells:
        if isinstance(cell, Number):
            printed.setdefault(str(cell), cell)
    numbers = sorted(printed.values(), key=lambda number: number.value or 0)
    if len(numbers) < 2:
        return numbers[0] if numbers else ()
    return phrase(f"{numbers[0]} to {numbers[-1]}")


def _beside(
    key: str, cells: Sequence[list[Cell]], found: Iterable[int], panel: Panel
) -> Cell:
    rows = list(found)
    if key not in ("nobs", "joint_pvalue"):
        # Among all pairs of arms, only some rows compare against the control.
        labels, control = panel.result.labels, panel.result.control
        rows = [i for i in rows if control in (labels[i].arms or ())[1:]] or rows
    # Under Lin's adjustment, each comparison has its own strata of the control arm.
    return as_range(cells[i][0] for i in rows)
