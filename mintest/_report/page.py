"""How to make a grid fit the page, judged without running TeX.

Widths are in ems of Computer Modern, and err on the wide side.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mintest._report.model import Grid, Number, Row, Sheet, cell_text
from mintest._report.phrases import Latex, Phrase, plain

GAP = 0.8  # the least between columns
INDENT = 1.0
# The narrowest line of the article class at 10, 11 and 12 points, by font size.
_LINE = {"normalsize": 32.8, "small": 35.6, "footnotesize": 38.9}
# At 10 points, the distance between lines and the height of the page, in points.
_LEADING = {"normalsize": 12.0, "small": 11.0, "footnotesize": 9.5}
_PAGE_HEIGHT = 550.0
# Each font size in turn, with the width to which it may wrap the stubs.
_ATTEMPTS = (("normalsize", math.inf), ("small", 14.0), ("footnotesize", 9.0))
_WIDEST_HEADING = 5.5
_WIDTHS = {
    char: width
    for width, chars in {
        0.28: "il.,:;!'[]|",
        0.34: " fj-",
        0.40: "rstI()_",
        0.45: "cez",
        0.50: 'ago0123456789$/*{}\\^~"`?',
        0.56: "bdhknpquvxyJS",
        0.73: "wBCEFLPRTZ",
        0.84: "m%#",
        1.03: "MW",
    }.items()
    for char in chars
}


@dataclass(frozen=True)
class Fit:
    """A font size, and the grid in blocks of columns that each fit a line."""

    size: str
    blocks: list[Grid]
    stub: float  # stubs wider than this wrap


def fit_page(grid: Grid) -> Fit:
    """Shrink the font, wrap the stubs, and at last put some columns underneath."""
    widths, stub = column_widths(grid), _widest_stub(grid)
    for size, least in _ATTEMPTS:
        room = _LINE[size] - sum(widths)
        if room >= min(stub, least):
            return Fit(size, [grid], room)
    stub = min(stub, 12.0)
    blocks = _blocks(grid, widths, _LINE["footnotesize"] - stub)
    return Fit("footnotesize", [grid.select(block) for block in blocks], stub)


def fit_bare(grid: Grid) -> Fit:
    """A bare tabular keeps its font, its columns and LaTeX's gap between them."""
    taken = sum(column_widths(grid)) + (1.2 - GAP) * len(grid.headings)
    return Fit("normalsize", [grid], max(_LINE["normalsize"] - taken, 7.0))


def too_tall(sheet: Sheet) -> bool:
    """Whether a float would run off the foot of the page."""
    fit = fit_page(sheet.grid)
    height = 22.0 * bool(sheet.title)
    for grid in fit.blocks:
        lines = 3 + sum(
            max(stub_lines(row, fit.stub) - spare_lines(grid, i), 1)
            + 0.45 * (row.above != "nothing")
            for i, row in enumerate(grid.rows)
        )
        height += lines * _LEADING[fit.size]
    for note in sheet.notes:
        height += math.ceil(width(note) / _LINE["footnotesize"]) * 9.5
    return height > _PAGE_HEIGHT


def width(text: Phrase) -> float:
    shown = (
        re.sub(r"\\[a-zA-Z]+", "M", p).translate(dict.fromkeys(b"${}^_\\"))
        if isinstance(p, Latex) and p.text is None
        else plain((p,))
        for p in text
    )
    return sum(_WIDTHS.get(char, 0.78) for piece in shown for char in piece)


def stub_width(row: Row) -> float:
    return width(row.stub) + INDENT * row.indented


def stub_lines(row: Row, room: float) -> int:
    if not row.cells or stub_width(row) <= room:
        return 1
    return math.ceil(1.25 * stub_width(row) / room)  # ragged lines waste some room


def spare_lines(grid: Grid, i: int) -> int:
    """How many rows below row i have no stub, and so leave room for its own."""
    n = 0
    while i + n + 1 < len(grid.rows) and not grid.rows[i + n + 1].stub:
        n += 1
    return n


def heading_width(grid: Grid, j: int) -> float:
    """A long heading is folded, to about two lines."""
    text = grid.headings[j].text
    whole = width(text)
    if whole <= _WIDEST_HEADING:
        return whole
    word = min(longest_word(text), 10.0)
    return min(whole, max(word, min(0.55 * whole, 7.0), _numbers_width(grid, j)))


def longest_word(text: Phrase) -> float:
    return max(width((word,)) for word in plain(text).split(" "))


def held_to_next(rows: Sequence[Row], i: int) -> bool:
    """Whether a page must not break after row i."""
    return i + 1 < len(rows) and (rows[i].style != "plain" or rows[i + 1].continues)


def pieces(rows: Sequence[Row], most: int) -> Iterator[tuple[Row, ...]]:
    """The rows in runs of about `most`, cut only where a page may break."""
    start = 0
    for i in range(len(rows)):
        if i + 1 == len(rows) or (i + 1 - start >= most and not held_to_next(rows, i)):
            yield tuple(rows[start : i + 1])
            start = i + 1


def column_widths(grid: Grid) -> list[float]:
    """Each column's width, with the gap before it."""
    widths = [
        GAP + max(heading_width(grid, j), _numbers_width(grid, j))
        for j in range(len(grid.headings))
    ]
    for over, columns in grid.spanners():
        widths[columns[-1]] += max(
            GAP + width(over) - sum(widths[j] for j in columns), 0
        )
    return widths


def natural_width(grid: Grid, stub: float) -> float:
    return min(_widest_stub(grid), stub) + sum(column_widths(grid))


def _widest_stub(grid: Grid) -> float:
    return max(stub_width(row) for row in grid.rows if row.cells)


def _numbers_width(grid: Grid, j: int) -> float:
    fraction, suffix = grid.tail(j)
    tail = "." * bool(fraction) + "0" * (fraction - 1) + suffix.replace("e", "+10")
    # A minus sign is as wide as a plus, and much wider than a hyphen.
    return max(
        width(((c.whole + tail).replace("-", "+"),))
        if isinstance(c, Number)
        else width((cell_text(c),))
        for c in grid.column(j)
    )


def _blocks(grid: Grid, widths: list[float], room: float) -> list[list[int]]:
    """Runs of columns of about equal width; those under a spanner stay together."""
    units: list[list[int]] = []
    for _, columns in grid.spanners():
        fits = sum(widths[j] for j in columns) <= room
        units += [list(columns)] if fits else [[j] for j in columns]
    target = sum(widths) / math.ceil(sum(widths) / room)
    blocks = [units[0]]
    for unit in units[1:]:
        used = sum(widths[j] for j in blocks[-1])
        if used >= target or used + sum(widths[j] for j in unit) > room:
            blocks.append([])
        blocks[-1] += unit
    return blocks
