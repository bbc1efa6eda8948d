"""Ways to set a family out: a row a hypothesis, or outcomes by arms."""

from collections.abc import Iterable, Mapping, Sequence

from mintest._core.messages import listing
from mintest._report import rounding
from mintest._report.contents import global_tests, wording
from mintest._report.contents.columns import COLUMNS, Column
from mintest._report.contents.panel import Block, Lines, Panel, Place, marked
from mintest._report.model import Cell, Heading, Number
from mintest._report.phrases import Phrase, phrase, plain, prose

_BESIDE = ("control_mean", "control_sd", "nobs")  # in the wide layout, one an outcome
_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces"}


def list_layout(panels: Sequence[Panel], columns: Mapping[str, Column]) -> list[Block]:
    """One row a hypothesis."""
    blocks = []
    for panel in panels:
        keys, headings = zip(*in_a_row(columns, panel), strict=True)
        places = map(Place, panel.tiers, panel.outline.groups, panel.outline.stubs)
        lines = ([line] for line in rows_of(panel, columns))
        entries = list(zip(places, lines, strict=True))
        blocks.append(Block(headings, entries, global_tests.in_columns(panel, keys)))
    return blocks


def column_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column]
) -> list[Block]:
    """The list in a single column, to stand beside others; if its numbers stack."""
    retitled = any(column is not COLUMNS[key] for key, column in columns.items())
    if retitled or _misfits(columns) or "estimate" not in columns:
        return list_layout(panels, columns)
    blocks = []
    for panel in panels:
        places = map(Place, panel.tiers, panel.outline.groups, panel.outline.stubs)
        lines = (side_by_side([stack]) for stack in stacks_of(panel, columns))
        entries = list(zip(places, lines, strict=True))
        headings = (Heading(columns["estimate"].title),)
        blocks.append(Block(headings, entries, [], legend(columns)))
    return blocks


def in_a_row(columns: Mapping[str, Column], panel: Panel) -> list[tuple[str, Heading]]:
    """The headings of columns that stand side by side, each with its column's key."""
    headings = []
    for key, column in columns.items():
        if column.kind == "interval":
            over = phrase(rounding.percent(1 - panel.result.alpha), " ", column.title)
            headings += [(key, Heading(phrase(e), over)) for e in ("Lower", "Upper")]
        else:
            over = prose(f"{column.kind}-value") if column.kind in ("p", "q") else ()
            headings.append((key, Heading(column.title, over)))
    return headings


def rows_of(panel: Panel, columns: Mapping[str, Column]) -> Lines:
    """The cells under those headings, a line for each hypothesis."""
    cells = [panel.cells(key, column) for key, column in columns.items()]
    return [tuple(c for part in row for c in part) for row in zip(*cells, strict=True)]


def wide_layout(panels: Sequence[Panel], columns: Mapping[str, Column]) -> list[Block]:
    """Outcomes down and arms across, with a stack of numbers for each estimate."""
    stack = {key: column for key, column in columns.items() if key not in _BESIDE}
    check_stack(stack, "wide")
    effects = effects_in(panels)
    order = list(columns)
    middle = order.index("estimate")
    left = [key for key in order[:middle] if key in _BESIDE]
    right = [key for key in order[middle:] if key in _BESIDE]
    titles = [columns[k].title for k in left] + effects
    titles += [columns[k].title for k in right]
    blocks = []
    for panel in panels:
        cells = {key: panel.cells(key, columns[key]) for key in left + right}
        stacks = stacks_of(panel, stack)
        entries = []
        for place, found in by_outcome(panel, "wide").items():
            beside = {k: _beside(k, c, found.values(), panel) for k, c in cells.items()}
            parts = [[beside[key]] for key in left]
            parts += [stacks[found[e]] if e in found else [] for e in effects]
            parts += [[beside[key]] for key in right]
            entries.append((place, side_by_side(parts)))
        headings = tuple(map(Heading, titles))
        tests = global_tests.on_a_line(panel)
        blocks.append(Block(headings, entries, tests, legend(stack)))
    return blocks


def effects_in(panels: Sequence[Panel]) -> list[Phrase]:
    return list(dict.fromkeys(name.effect for panel in panels for name in panel.names))


def _beneath(columns: Mapping[str, Column]) -> dict[str, str]:
    """What is printed under an estimate, and in which brackets."""
    errors = [key for key in columns if key in ("std_err", "statistic")]
    pvalues = [key for key, column in columns.items() if column.kind in ("p", "q")]
    chosen = dict(zip(errors, ["()"], strict=False))
    chosen.update(zip(pvalues, ["[]", "{}"], strict=False))
    free = [pair for pair in ("()", "[]", "{}") if pair not in chosen.values()]
    others = [key for key, column in columns.items() if column.plural]
    chosen.update(zip((k for k in others if k not in chosen), free, strict=False))
    return dict(sorted(chosen.items(), key=lambda item: item[1]))


def _misfits(columns: Mapping[str, Column]) -> list[str]:
    return [key for key in columns if key not in (*_beneath(columns), "estimate")]


def check_stack(columns: Mapping[str, Column], layout: str) -> None:
    if (extra := _misfits(columns)) or "estimate" not in columns:
        raise ValueError(
            f"layout={layout!r} shows 'estimate', with room beneath it for three "
            "numbers, such as 'std_err' and two kinds of p- or q-value, but for no "
            "interval or count. "
            + (f"Drop {listing(extra)}" if extra else "Add 'estimate'")
            + ", or use layout='list'."
        )


def legend(columns: Mapping[str, Column], estimates: str = "estimates") -> Phrase:
    """How to read a stack."""
    parts = []
    for key, brackets in _beneath(columns).items():
        column = columns[key]
        name = phrase(column.title, prose(f" {column.kind}-values"))
        if key in ("pvalue", "first_step", "step_down"):
            kind = "raw" if key == "pvalue" else key.replace("_", "-")
            name = prose(f"{kind} p-values")
        parts.append(phrase(column.plural or name, " in ", _BRACKETS[brackets]))
    listed = wording.listed(parts)
    return phrase(f"Beneath the {estimates} are ", listed, ".") if parts else ()


def stacks_of(panel: Panel, columns: Mapping[str, Column]) -> list[list[Cell]]:
    """For each hypothesis, its estimate and the numbers beneath that."""
    lines = (
        [marked(row[0], pair[:1], pair[1:]) for row in panel.cells(key, columns[key])]
        for key, pair in {"estimate": "", **_beneath(columns)}.items()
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
        if rows.setdefault(Place(tier, *path), {}).setdefault(name.effect, i) != i:
            raise ValueError(
                f"Two hypotheses would share the cell of {plain(path[1])!r} and "
                f"{plain(name.effect)!r}. Give them different labels."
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
    if key != "nobs":
        # Among all pairs of arms, only some rows compare against the control.
        labels, control = panel.result.labels, panel.result.control
        rows = [i for i in rows if control in (labels[i].arms or ())[1:]] or rows
    # Under Lin's adjustment, each comparison has its own strata of the control arm.
    return as_range(cells[i][0] for i in rows)
