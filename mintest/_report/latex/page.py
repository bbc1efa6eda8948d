"""How to make a grid fit the page, judged without running TeX.

Widths are in ems of Computer Modern, and err on the wide side.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mintest._report.latex.escape import fragments
from mintest._report.model import Grid, Number, Row, Sheet, cell_text
from mintest._report.phrases import Latex, Phrase, plain

GAP = 0.8  # the least between columns
INDENT = 1.0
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
class Setting:
    """A font size, and the grid in blocks of columns that each fit a line."""

    size: str
    blocks: list[Grid]
    stub: float  # stubs wider than this wrap
    tight: bool  # headings are folded to a word a line


def set_page(grid: Grid) -> Setting:
    """Shrink the font, wrap the names, and at last put some columns underneath."""
    stub, word = _widest_stub(grid), _narrowest_stub(grid)
    widths = {tight: column_widths(grid, tight) for tight in (False, True)}
    for size, least, tight in _ATTEMPTS:
        room = LINE[size] - sum(widths[tight])
        if room >= min(stub, max(least, word)):
            return Setting(size, [grid], room, tight)
    stub = min(stub, max(10.0, word))
    blocks = _blocks(grid, widths[False], LINE["footnotesize"] - stub)
    return Setting(
        "footnotesize", [grid.select(block) for block in blocks], stub, False
    )


def set_bare(grid: Grid) -> Setting:
    """A bare tabular keeps its font, its columns and LaTeX's gap between them."""
    line = LINE["normalsize"] - (1.2 - GAP) * len(grid.headings)
    tight = sum(column_widths(grid, False)) + _widest_stub(grid) > line
    room = line - sum(column_widths(grid, tight))
    return Setting("normalsize", [grid], max(room, 7.5, _narrowest_stub(grid)), tight)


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
    lines = 2 + 1.5 * grid.has_spanners()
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
    return _lines(stub_width(row), room)


def heading_width(grid: Grid, j: int, tight: bool) -> float:
    """A long heading is folded, to about two lines unless space is tight."""
    text = grid.headings[j].text
    whole = width(text)
    if whole <= _WIDEST_HEADING and not tight:
        return whole
    half = 0.0 if tight else min(0.55 * whole, 7.0)
    folded = max(longest_word(text), half, _numbers_width(grid, j))
    return min(whole, math.ceil(10 * folded) / 10)


def longest_word(text: Phrase) -> float:
    """The widest stretch within which a line cannot break."""
    widths = [0.0]
    for piece in text:
        if isinstance(piece, Latex):
            widths += [width((Latex(word),)) for word in piece.split(" ")]
        else:
            parts = (part for word in piece.split(" ") for part in fragments(word))
            ends = (end for part in parts for end in re.split(r"(?<=\w-)", part))
            widths += [width((end,)) for end in ends]
    return max(widths)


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


def column_widths(grid: Grid, tight: bool) -> list[float]:
    """Each column's width, with the gap before it."""
    widths = [
        GAP + max(heading_width(grid, j, tight), _numbers_width(grid, j))
        for j in range(len(grid.headings))
    ]
    for over, columns in grid.spanners():
        lacking = GAP + width(over) - sum(widths[j] for j in columns)
        widths[columns[-1]] += max(lacking, 0)
    return widths


def natural_width(grid: Grid, setting: Setting) -> float:
    columns = sum(column_widths(grid, setting.tight))
    return min(_widest_stub(grid), setting.stub) + columns


def _widest_stub(grid: Grid) -> float:
    return max(stub_width(row) for row in grid.rows if row.cells)


def _narrowest_stub(grid: Grid) -> float:
    """What the stubs need however they are wrapped, their hanging indent included."""
    rows = (row for row in grid.rows if row.cells)
    return max(longest_word(row.stub) + INDENT * row.indented + 0.6 for row in rows)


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
    target = sum(widths) / math.ceil(sum(widths) / max(room, 1.0))
    blocks = [units[0]]
    for unit in units[1:]:
        used = sum(widths[j] for j in blocks[-1])
        if used >= target or used + sum(widths[j] for j in unit) > room:
            blocks.append([])
        blocks[-1] += unit
    return blocks
