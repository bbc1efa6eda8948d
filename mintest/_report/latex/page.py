"""How to make a grid fit the page, judged without running TeX."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mintest._report.model import Grid, Row, Sheet
from mintest._report.phrases import phrase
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
# In points: each size in the 10-point class, with the distance between its lines,
POINTS = {"normalsize": 10, "small": 9, "footnotesize": 8, "scriptsize": 7}
LEADING = {"normalsize": 12.0, "small": 11.0, "footnotesize": 9.5, "scriptsize": 8.0}
# that distance in the 12-point class, and the least height of a page.
_LARGEST = {"normalsize": 14.5, "small": 13.6, "footnotesize": 12.0, "scriptsize": 9.5}
_PAGE_HEIGHT = 535.0
_SPACE = 6.0  # around a rule, or above a row
NARROW_SPACE = 3  # above a row of a tall table
_CONTINUED = 40.0  # the lines that say so
# From best to worst: a font size, the narrowest that stubs may be wrapped to, and
# whether headings are folded to a word a line.
_ATTEMPTS = (
    ("normalsize", math.inf, False),
    ("small", 12.0, False),
    ("small", 12.0, True),
    ("footnotesize", 12.0, False),
    ("footnotesize", 7.5, True),
    ("scriptsize", 7.5, True),
    ("scriptsize", 6.0, True),
)


@dataclass(frozen=True)
class Setting:
    """A font size, and the grid in blocks of columns that each fit a line."""

    size: str
    blocks: list[Grid]
    stub: float  # stubs wider than this wrap
    tight: bool  # headings are folded to a word a line
    fixed: bool = False  # the size is that of the 10-point class, whatever the paper's


def set_page(grid: Grid, largest: str = "normalsize") -> Setting:
    """Shrink the font, wrap the names, and at last put some columns underneath."""
    stub, word = widest_stub(grid), narrowest_stub(grid)
    widths = {tight: column_widths(grid, tight) for tight in (False, True)}
    for size, least, tight in _ATTEMPTS:
        room = LINE[size] - sum(widths[tight])
        if POINTS[size] <= POINTS[largest] and room >= min(stub, max(least, word)):
            return Setting(size, [grid], room, tight)
    settings = []
    for size, least in (("footnotesize", 10.0), ("scriptsize", 7.5)):
        room = min(stub, max(least, word))
        settings.append(Setting(size, in_blocks(grid, LINE[size] - room), room, False))
    return min(settings, key=lambda setting: len(setting.blocks))


def set_bare(grid: Grid) -> Setting:
    """A bare tabular keeps its font, its columns and LaTeX's gap between them."""
    line = LINE["normalsize"] - (1.2 - GAP) * len(grid.headings)
    tight = sum(column_widths(grid, False)) + widest_stub(grid) > line
    room = line - sum(column_widths(grid, tight))
    return Setting("normalsize", [grid], max(room, 7.5, narrowest_stub(grid)), tight)


def set_floats(sheet: Sheet) -> tuple[Setting, list[list[Grid]]]:
    """A setting, and the grids on each page. Smaller type may save a page break."""

    def fits(setting: Setting) -> bool:
        grids = sum(_height(grid, setting) for grid in setting.blocks)
        return grids + sum(_around(sheet, setting)) <= _PAGE_HEIGHT

    usual = set_page(sheet.grid)
    if fits(usual):
        return usual, [usual.blocks]
    sizes = ("normalsize", "small", "footnotesize")
    settings = [replace(set_page(sheet.grid, size), fixed=True) for size in sizes]
    for setting in filter(fits, settings):
        return setting, [setting.blocks]
    return settings[1], _pages(sheet, settings[1])


def _pages(sheet: Sheet, setting: Setting) -> list[list[Grid]]:
    caption, notes = _around(sheet, setting)
    pages: list[list[Grid]] = [[]]
    room = _PAGE_HEIGHT - _CONTINUED - caption
    for grid in setting.blocks:
        head = _height(replace(grid, rows=()), setting)
        runs, opened = _unbroken(grid), False
        panel: tuple[Row, ...] = ()  # its heading, to repeat after a break
        for rows in runs:
            height = _height(replace(grid, rows=rows), setting) - head
            panel = rows[:1] if rows[0].style == "panel" else panel
            last = grid is setting.blocks[-1] and rows is runs[-1]
            if pages[-1] and height + head * (not opened) + notes * last > room:
                pages.append([])
                room, opened = _PAGE_HEIGHT - _CONTINUED, False
                if panel and rows[0].style != "panel":
                    stub = phrase(panel[0].stub, " (continued)")
                    rows = (replace(panel[0], stub=stub), *rows)
                    height = _height(replace(grid, rows=rows), setting) - head
            if opened:
                rows = (*pages[-1].pop().rows, *rows)
            else:
                rows = (replace(rows[0], above="nothing"), *rows[1:])
            pages[-1].append(replace(grid, rows=rows))
            room, opened = room - height - head * (not opened), True
    return pages


def _unbroken(grid: Grid) -> list[tuple[Row, ...]]:
    """The rows in runs, each a whole group unless that is long."""
    runs: list[tuple[Row, ...]] = []
    for rows in pieces(grid, 1):
        joins = runs and rows[0].indented and len(runs[-1]) + len(rows) <= 20
        runs.append(runs.pop() + rows if joins else rows)
    return runs


def _around(sheet: Sheet, setting: Setting) -> tuple[float, float]:
    """The heights of the caption and of the notes, in points."""
    lines = math.ceil(width(sheet.title) / LINE["normalsize"])
    leading = (LEADING if setting.fixed else _LARGEST)["footnotesize"]
    notes = (math.ceil(width(note) / LINE["footnotesize"]) for note in sheet.notes)
    caption = lines * _LARGEST["normalsize"] + 14 * bool(lines)
    return caption, sum(n * leading + 3 for n in notes)


def _height(grid: Grid, setting: Setting) -> float:
    """In points."""
    lines = len(grid.spanners()) + bool(grid.numbers())
    lines += max(
        _lines(width(heading.text), heading_width(grid, j, setting.tight))
        for j, heading in enumerate(grid.headings)
    )
    for i, row in enumerate(grid.rows):
        room = setting.stub if row.cells else LINE[setting.size]
        lines += max(stub_lines(row, room) - grid.spare_rows(i), 1)
    rules = 3 + len(grid.spanners()) + sum(row.above == "rule" for row in grid.rows)
    spaces = sum(row.above == "space" for row in grid.rows)
    leading = (LEADING if setting.fixed else _LARGEST)[setting.size]
    return (
        lines * leading
        + rules * _SPACE
        + spaces * (NARROW_SPACE if setting.fixed else _SPACE)
    )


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
