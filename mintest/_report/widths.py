"""How wide text and columns are, judged without setting them.

Widths are in ems of Computer Modern, and err on the wide side.
"""

import math
import re
from collections.abc import Sequence
from itertools import groupby
from unicodedata import east_asian_width

from mintest._report.model import Grid, Number, Row, cell_text
from mintest._report.phrases import Latex, Markup, Phrase, plain

GAP = 0.8  # the least between columns
INDENT = 1.0
LETTER = re.compile(r".[\u0300-\u036f]*", re.DOTALL)  # with its accents
_SHORT_NAME = 12  # characters; never broken
_LONGEST_WORD = 20  # a longer run of letters is no word, and may break anywhere
_WIDEST_HEADING = 5.5
_WIDTHS = {
    char: width
    for width, chars in {
        0.28: "il.,:;!'[]|",
        0.34: " \N{NO-BREAK SPACE}fj-",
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


def width(text: Phrase) -> float:
    shown = (
        re.sub(r"\\[a-zA-Z]+", "M", p).translate(dict.fromkeys(b"${}^_\\"))
        if isinstance(p, Latex) and p.text is None
        else plain((p,))
        for p in text
    )
    return sum(
        _WIDTHS.get(char, 1.0 if east_asian_width(char) in "WF" else 0.78)
        for piece in shown
        for char in piece
    )


def stub_width(row: Row) -> float:
    return width(row.stub) + INDENT * row.indented


def heading_width(grid: Grid, j: int, tight: bool) -> float:
    """A long heading is folded, to about two lines unless space is tight."""
    text = grid.headings[j].text
    whole = width(text)
    if whole <= _WIDEST_HEADING and not tight:
        return whole
    words = plain(text).split(" ")
    splits = ((" ".join(words[:i]), " ".join(words[i:])) for i in range(len(words)))
    two_lines = min(max(width((line,)) for line in lines) for lines in splits)
    half = 0.0 if tight else min(two_lines, 7.5)
    folded = max(longest_word(text), half, _numbers_width(grid, j))
    return min(whole, math.ceil(10 * folded) / 10)


def longest_word(text: Phrase) -> float:
    """The widest stretch within which a line cannot break."""
    widths = [0.0]
    for piece in text:
        if isinstance(piece, Latex):
            shown = plain((piece,)) if isinstance(piece, Markup) else piece
            widths += [width((Latex(word),)) for word in shown.split(" ")]
        else:
            parts = (part for word in piece.split(" ") for part in fragments(word))
            ends = (end for part in parts for end in re.split(r"(?<=\w-)", part))
            widths += [width((end,)) for end in ends]
    return max(widths)


def fragments(word: str) -> list[str]:
    """A long name, cut where a line may break: after punctuation if it has any."""
    if len(word) <= _SHORT_NAME:
        return [word]
    cut = []
    for part in re.split(r"(?<=[_:/(\[])(?=\w)|(?<=\.)(?=[^\W\d])", word):
        letters = LETTER.findall(part)
        step = len(letters) if len(letters) <= _LONGEST_WORD else _SHORT_NAME // 2
        cut += ["".join(letters[i : i + step]) for i in range(0, len(letters), step)]
    return cut


def column_widths(grid: Grid, tight: bool) -> list[float]:
    """Each column's width, with the gap before it."""
    widths = [
        GAP + max(heading_width(grid, j, tight), _numbers_width(grid, j))
        for j in range(len(grid.headings))
    ]
    for cell, columns in grid.merged_cells():
        text = (str(cell),) if isinstance(cell, Number) else cell
        lacking = GAP + width(text) - sum(widths[j] for j in columns)
        for j in columns:
            widths[j] += max(lacking, 0) / len(columns)
    return widths


def widest_stub(grid: Grid) -> float:
    return max(stub_width(row) for row in grid.rows if row.cells)


def narrowest_stub(grid: Grid) -> float:
    """What the stubs need however they are wrapped, their hanging indent included."""
    rows = (row for row in grid.rows if row.cells)
    return max(longest_word(row.stub) + INDENT * row.indented + 0.6 for row in rows)


def _numbers_width(grid: Grid, j: int) -> float:
    fraction, suffix = grid.tail(j)
    tail = "." * bool(fraction) + "0" * (fraction - 1) + suffix
    # A minus sign is as wide as a plus, and much wider than a hyphen.
    return max(
        width(((c.whole + tail).replace("-", "+").replace("e", "+10"),))
        if isinstance(c, Number)
        else width((cell_text(c),))
        for c in [grid.headings[j].number, *grid.column(j)]
    )


def in_blocks(grid: Grid, room: float) -> list[Grid]:
    """Runs of columns of about equal width; those under a spanner stay together."""
    widths = column_widths(grid, tight=False)

    def held_together(columns: Sequence[int]) -> list[list[int]]:
        units: list[list[int]] = []
        for j in columns:
            held = units and grid.headings[j].held
            if not held or sum(widths[i] for i in (*units[-1], j)) > room:
                units.append([])
            units[-1].append(j)
        return units

    blocks: list[list[int]] = []
    waiting: list[list[int]] = []
    parted = False  # whether a spanner among them is too wide for one block
    # The columns that have no spanner count as one run.
    outermost = grid.spanners()[:1] or [[((), range(len(widths)))]]
    for text, spanned in groupby(outermost[0], lambda spanner: spanner[0]):
        columns = [j for _, own in spanned for j in own]
        if text and parted:
            # The last columns of one spanner must not seem to belong to the next.
            blocks += _shared_out(waiting, widths, room)
            waiting, parted = [], False
        if not text or sum(widths[j] for j in columns) > room:
            waiting += held_together(columns)
            parted = parted or bool(text)
        else:
            before = waiting.pop() if waiting and grid.headings[columns[0]].held else []
            fits = sum(widths[j] for j in before + columns) <= room
            waiting += [before + columns] if fits else [before, columns]
    return [grid.select(block) for block in blocks + _shared_out(waiting, widths, room)]


def _shared_out(
    units: list[list[int]], widths: list[float], room: float
) -> list[list[int]]:
    total = sum(widths[j] for unit in units for j in unit)
    target = total / max(math.ceil(total / max(room, 1.0)), 1)
    blocks: list[list[int]] = []
    for unit in units:
        used = sum(widths[j] for j in blocks[-1]) if blocks else math.inf
        if used >= target or used + sum(widths[j] for j in unit) > room:
            blocks.append([])
        blocks[-1] += unit
    return blocks
