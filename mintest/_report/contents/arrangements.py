"""Two ways to lay families out: a row a hypothesis, or outcomes by arms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mintest._core.messages import listing
from mintest._report import rounding
from mintest._report.contents import wording
from mintest._report.contents.columns import Column
from mintest._report.contents.names import Name, Outline
from mintest._report.model import Cell, Grid, Heading, Number, Row
from mintest._report.phrases import Phrase, join, phrase, prose
from mintest._report.view import ResultView

_BESIDE = ("control_mean", "nobs")  # in the wide layout, one value an outcome


@dataclass(frozen=True)
class Panel:
    """One family, with the choices made on how to print it."""

    heading: Phrase
    result: ResultView
    names: list[Name]
    outline: Outline
    decimals: list[int | None]
    p_digits: int
    stars: list[str]

    def pvalue(self, p: float) -> str:
        return rounding.pvalue(p, self.p_digits, self.result.resampling)

    def texts(self, column: Column) -> list[list[str]]:
        """A column's numbers as printed: for each row one, or an interval's two."""
        values = column.values(self.result)
        if values is None:
            return [[""] for _ in self.names]
        return [
            [self._format(value, column, decimals) for value in row]
            for row, decimals in zip(values, self.decimals, strict=True)
        ]

    def _format(self, value: float, column: Column, decimals: int | None) -> str:
        if np.isnan(value):
            return ""
        if column.kind in ("p", "q"):
            return self.pvalue(value)
        fixed = {"count": 0, "statistic": 2}
        return rounding.number(value, fixed.get(column.kind, decimals))


def list_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column], starred: str
) -> Grid:
    """One row a hypothesis, then the tests of the global null."""
    alpha = panels[0].result.alpha
    headings = [(key, h) for key, c in columns.items() for h in _headings(c, alpha)]
    keys = [key for key, _ in headings]
    blocks = []
    for panel in panels:
        texts = {key: panel.texts(column) for key, column in columns.items()}
        outline, rows = panel.outline, []
        for i, stub in enumerate(outline.stubs):
            if outline.opens_group(i):
                rows.append(Row(outline.groups[i], style="group"))
            cells = (
                _cell(text + panel.stars[i] * (key == starred))
                for key in columns
                for text in texts[key][i]
            )
            rows.append(Row(stub, tuple(cells), indented=bool(outline.groups[i])))
        blocks.append(rows + _global_rows(panel, keys))
    return Grid(tuple(h for _, h in headings), _stack(panels, blocks))


def _headings(column: Column, alpha: float) -> list[Heading]:
    if column.kind == "interval":
        over = phrase(rounding.percent(1 - alpha), " ", column.title)
        return [Heading(phrase(end), over) for end in ("Lower", "Upper")]
    if column.kind in ("p", "q"):
        return [Heading(column.title, prose(f"{column.kind}-value"))]
    return [Heading(column.title)]


def _global_rows(panel: Panel, keys: Sequence[str]) -> list[Row]:
    """The global tests, in the columns of their kind where the table has those."""
    result = panel.result
    if not {"pvalue", "first_step"} <= set(keys):
        return [_global_line(panel)]
    tests: dict[str, Mapping[str, float | None]]
    if result.global_test is None:
        tests = {"MinP test": {"first_step": result.pvalue}}
    else:
        tests = {
            f"Joint {wording.GLOBAL_TESTS[result.global_test]} test": {
                "pvalue": result.global_pvalue,
                "first_step": result.global_first_step,
            },
            "MinP test": {"minp": result.minp_pvalue},
            "Combined test": {"first_step": result.pvalue},
        }
    rows = []
    for name, pvalues in tests.items():
        found = (pvalues.get(key) for key in keys)
        cells = tuple(() if p is None else _cell(panel.pvalue(p)) for p in found)
        if any(cells):
            rows.append(Row(phrase(name), cells, continues=True))
    return [replace(rows[0], above="space"), *rows[1:]]


def _global_line(panel: Panel) -> Row:
    result = panel.result
    tests = {"MinP test": result.pvalue}
    if result.global_test is not None and result.global_pvalue is not None:
        joint = f"Joint {wording.GLOBAL_TESTS[result.global_test]} test"
        tests = {joint: result.global_pvalue, "combined test": result.pvalue}
    parts = (
        phrase(name, ": ", wording.p_equals(p, panel.p_digits, result))
        for name, p in tests.items()
    )
    return Row(join("; ", parts), above="space", continues=True)


def beneath(columns: Mapping[str, Column]) -> dict[str, str]:
    """What the wide layout prints under an estimate, and in which brackets."""
    errors = [key for key in columns if key in ("std_err", "statistic")]
    pvalues = [key for key, column in columns.items() if column.kind in ("p", "q")]
    chosen = dict(zip(errors, ["()"], strict=False))
    chosen.update(zip(pvalues, ["[]", "{}"], strict=False))
    extra = [key for key in columns if key not in (*chosen, *_BESIDE, "estimate")]
    if extra or "estimate" not in columns:
        raise ValueError(
            "layout='wide' shows 'estimate', with room for 'std_err' or 'statistic', "
            "two kinds of p- or q-value, 'control_mean' and 'nobs'. "
            + (f"Drop {listing(extra)}" if extra else "Add 'estimate'")
            + ", or use layout='list'."
        )
    return chosen


def wide_layout(panels: Sequence[Panel], columns: Mapping[str, Column]) -> Grid:
    """Outcomes down and arms across, with a stack of numbers for each estimate."""
    lines = {"estimate": "", **beneath(columns)}
    effects = list(dict.fromkeys(n.effect for panel in panels for n in panel.names))
    order = list(columns)
    middle = order.index("estimate")
    left = [key for key in order[:middle] if key in _BESIDE]
    right = [key for key in order[middle:] if key in _BESIDE]
    blocks = []
    for panel in panels:
        texts = {k: [row[0] for row in panel.texts(c)] for k, c in columns.items()}
        rows: list[Row] = []
        last_group: Phrase = ()
        for (group, stub), found in _wide_rows(panel).items():
            opens = bool(group) and group != last_group
            last_group = group
            if opens:
                rows.append(Row(group, style="group", above="space"))
            beside = {k: _beside(k, texts[k], found, panel) for k in left + right}
            for key, brackets in lines.items():
                first = key == "estimate"
                stack = {
                    effect: brackets[:1] + texts[key][i] + brackets[1:]
                    + panel.stars[i] * first
                    for effect, i in found.items()
                }  # fmt: skip
                cells = [beside[k] if first else () for k in left]
                cells += [_cell(stack.get(effect, "")) for effect in effects]
                cells += [beside[k] if first else () for k in right]
                row = Row(
                    stub if first else (),
                    tuple(cells),
                    above="space" if first and not opens else "nothing",
                    indented=bool(group),
                    continues=not first,
                )
                rows.append(row)
        blocks.append([*rows, _global_line(panel)])
    titles = [columns[k].title for k in left] + effects
    titles += [columns[k].title for k in right]
    return Grid(tuple(map(Heading, titles)), _stack(panels, blocks))


def _wide_rows(panel: Panel) -> dict[tuple[Phrase, Phrase], dict[Phrase, int]]:
    """For each group and stub, the hypothesis that goes in each column."""
    rows: dict[tuple[Phrase, Phrase], dict[Phrase, int]] = {}
    for i, name in enumerate(panel.names):
        if not name.outcome:
            raise ValueError(
                "layout='wide' needs outcomes to put down the side, and these "
                "estimates have none. Use layout='list'."
            )
        place = (name.outcome, name.subgroup) if name.subgroup else ((), name.outcome)
        if rows.setdefault(place, {}).setdefault(name.effect, i) != i:
            raise ValueError(
                f"Two hypotheses would share the cell of {''.join(place[1])!r} and "
                f"{''.join(name.effect)!r}. Give them different labels."
            )
    return rows


def _beside(
    key: str, texts: Sequence[str], found: Mapping[Phrase, int], panel: Panel
) -> Cell:
    rows = list(found.values())
    if key == "control_mean":
        # Among all pairs of arms, only some rows compare against the control.
        labels, control = panel.result.labels, panel.result.control
        rows = [i for i in rows if control in (labels[i].arms or ())[1:]] or rows
        return _cell(texts[rows[0]])
    sizes = sorted({texts[i] for i in rows}, key=lambda text: (len(text), text))
    return _cell(sizes[0]) if len(sizes) == 1 else phrase(sizes[0], " to ", sizes[-1])


def _cell(text: str) -> Cell:
    return Number.parse(text) if text else ()


def _stack(panels: Sequence[Panel], blocks: Sequence[list[Row]]) -> tuple[Row, ...]:
    """The panels one under another, each with its heading, parted by rules."""
    rows: list[Row] = []
    for panel, (first, *rest) in zip(panels, blocks, strict=True):
        block = [replace(first, above="nothing"), *rest]
        if panel.heading:
            block.insert(0, Row(panel.heading, style="panel"))
        rows += [replace(block[0], above="rule" if rows else "nothing"), *block[1:]]
    return tuple(rows)
