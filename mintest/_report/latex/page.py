"""How to make a grid fit the page, judged without running TeX."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mintest._report.model import Grid, Row, Sheet
from mintest._report.widths import (
    GAP,
    column_widths,
    heading_width,
    in_blocks,
    narrowest_stub,
    stub_width,
    widest_stub,
    width,
)

# The narrowest line of the article class at 10, 11 and 12 points, by font size.
LINE = {"normalsize": 32.6, "small": 35.3, "footnotesize": 38.7, "scriptsize": 42.1}
# At 10 points, the distance between lines and the height of the page, in points.
_LEADING = {"normalsize": 12.0, "small": 11.0, "footnotesize": 9.5, "scriptsize": 8.0}
_PAGE_HEIGHT = 550.0
# From best to worst: a font size, the narrowest that stubs may be wrapped to, and
# whether headings are folded to a word a line.
_ATTEMPTS = (
    ("normalsize", math.inf, False),
    ("small", 12.0, False),
    ("small", 12.0, True),
    ("footnotesize", 12.0, False),
    ("footnotesize", 7.5, True),
    ("scriptsize", 7.5, True),
)


@dataclass(frozen=True)
class Setting:
    """A font size, and the grid in blocks of columns that each fit a line."""

    size: str
    blocks: list[Grid]
    stub: float  # stubs wider than this wrap
    tight: bool  # headings are folded to a word a line


def set_page(grid: Grid) -> Setting:
    """Shrink the font, wrap the names, and at last put some columns underneath."""
    stub, word = widest_stub(grid), narrowest_stub(grid)
    widths = {tight: column_widths(grid, tight) for tight in (False, True)}
    for size, least, tight in _ATTEMPTS:
        room = LINE[size] - sum(widths[tight])
        if room >= min(stub, max(least, word)):
            return Setting(size, [grid], room, tight)
    stub = min(stub, max(10.0, word))
    blocks = in_blocks(grid, LINE["footnotesize"] - stub)
    return Setting("footnotesize", blocks, stub, False)


def set_bare(grid: Grid) -> Setting:
    """A bare tabular keeps its font, its columns and LaTeX's gap between them."""
    line = LINE["normalsize"] - (1.2 - GAP) * len(grid.headings)
    tight = sum(column_widths(grid, False)) + widest_stub(grid) > line
    room = line - sum(column_widths(grid, tight))
    return Setting("normalsize", [grid], max(room, 7.5, narrowest_stub(grid)), tight)


def too_tall(sheet: Sheet) -> bool:
    """Whether a float would run off the foot of the page, at 10 points."""
    setting = set_page(sheet.grid)
    lines = sum(_height(grid, setting) for grid in setting.blocks)
    height = lines * _LEADING[setting.size] + 14 * bool(sheet.title)
    texts = [(sheet.title, "normalsize"), *((n, "footnotesize") for n in sheet.notes)]
    for text, size in texts:
        height += math.ceil(width(text) / LINE[size]) * _LEADING[size] + 3
    return height > _PAGE_HEIGHT


def _height(grid: Grid, setting: Setting) -> float:
    """In lines; rules and the space around them count as parts of one."""
    lines = 2 + 1.5 * len(grid.spanners())
    lines += max(
        _lines(width(heading.text), heading_width(grid, j, setting.tight))
        for j, heading in enumerate(grid.headings)
    )
    for i, row in enumerate(grid.rows):
        room = setting.stub if row.cells else LINE[setting.size]
        lines += max(stub_lines(row, room) - grid.spare_rows(i), 1)
        lines += 0.5 * (row.above != "nothing")
    return lines


def _lines(length: float, room: float) -> int:
    return 1 if length <= room else math.ceil(1.25 * length / room)  # ragged lines


def stub_lines(row: Row, room: float) -> int:
    return _lines(stub_width(row), room)


def pieces(grid: Grid, most: int) -> Iterator[tuple[Row, ...]]:
    """The rows in runs of about `most`, cut only where a page may break."""
    rows, start = grid.rows, 0
    for i in range(len(rows)):
        if i + 1 == len(rows) or (i + 1 - start >= most and not grid.held_to_next(i)):
            yield rows[start : i + 1]
            start = i + 1


def natural_width(grid: Grid, setting: Setting) -> float:
    columns = sum(column_widths(grid, setting.tight))
    return min(widest_stub(grid), setting.stub) + columns
