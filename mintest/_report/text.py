"""A sheet as plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import zip_longest

from mintest._report.model import Cell, Grid, Number, Row, Sheet, cell_text
from mintest._report.phrases import Phrase, plain

_SCREEN = 80
_LEAST_STUB = 16
_LEAST_NOTE = 60


def render_text(sheet: Sheet, least_width: int) -> str:
    lines = _grid(sheet.grid, least_width)
    width = len(lines[0])
    measure = min(max(width, _LEAST_NOTE), _SCREEN)
    top = [line.center(width) for line in _wrap(plain(sheet.title), measure)]
    if sheet.facts:
        top += ["=" * width, *_facts(sheet, measure)]
    for i, note in enumerate(sheet.notes):
        lines += [""] * bool(i or sheet.facts) + _wrap(plain(note), measure)
    return "\n".join(line.rstrip() for line in top + lines)


def _facts(sheet: Sheet, width: int) -> list[str]:
    """Two facts a line, down the left and then the right; long ones after them."""
    half = (width - 3) // 2
    short, long = [], []
    for name, value in ((plain(name), plain(value)) for name, value in sheet.facts):
        if _width(name) + 1 + _width(value) <= half:
            short.append(name + _right(value, half - _width(name)))
        else:
            long += textwrap.wrap(f"{name} {value}", width, subsequent_indent="  ")
    n = (len(short) + 1) // 2
    pairs = zip_longest(short[:n], short[n:], fillvalue="")
    return [left + _right(right, width - half) for left, right in pairs] + long


def _grid(grid: Grid, least_width: int) -> list[str]:
    n = len(grid.headings)
    tails = [grid.tail(j) for j in range(n)]
    titles = [plain(heading.text) for heading in grid.headings]
    numbers = [
        max((_width(_cell(cell, tail)) for cell in grid.column(j)), default=0)
        for j, tail in enumerate(tails)
    ]
    stub = max(_width(_stub(row)) for row in grid.rows if row.cells)

    # To fit the screen: fold the headings, close up, then give long names a line.
    heads = [[title] for title in titles]
    if stub + sum(map(max, numbers, map(_width, titles))) + 2 * n > _SCREEN:
        heads = [
            textwrap.wrap(title, max(w, 7), break_long_words=False) or [""]
            for title, w in zip(titles, numbers, strict=True)
        ]
    if grid.numbers():
        marks = zip(heads, grid.numbers(), numbers, strict=True)
        heads = [[*head, plain(mark).center(w)] for head, mark, w in marks]
    widths = [max(w, *map(_width, h)) + 2 for w, h in zip(numbers, heads, strict=True)]
    for cell, columns in grid.merged_cells():
        room = sum(widths[j] for j in columns) - 2
        widths[columns[0]] += max(_width(cell_text(cell)) - room, 0)
    room = _SCREEN - sum(widths)
    # Closing up gains n columns. It pays if the names then fit, or the numbers do.
    names_would_fit = 0 < stub - room <= n
    numbers_would_fit = room + n >= 0 and room < min(stub, _LEAST_STUB)
    if names_would_fit or numbers_would_fit:
        widths = [w - 1 for w in widths]
    if sum(widths) < _SCREEN:
        stub = min(stub, _SCREEN - sum(widths))
    spare = max(least_width - stub - sum(widths), 0)
    widths = [w + spare // (n + 1) for w in widths]
    width = max(least_width, stub + sum(widths))
    stub = width - sum(widths)

    def line(left: str, cells: Iterable[str]) -> str:
        return left + " " * (stub - _width(left)) + "".join(cells)

    def placed(row: Row) -> Iterator[str]:
        for cell, columns in grid.cells(row):
            room = sum(widths[j] for j in columns)
            if not row.merged:
                yield _right(_cell(cell, tails[columns[0]]), room)
            elif len(columns) == 1:  # the column may be much wider than its numbers
                yield _right(cell_text(cell).center(numbers[columns[0]]), room)
            else:
                yield _right(cell_text(cell).center(room - 2), room)

    lines = ["=" * width]
    lines += [" " * stub + _spanners(spanners, widths) for spanners in grid.spanners()]
    depth = max(map(len, heads))
    padded = [[""] * (depth - len(head)) + head for head in heads]
    lines += [
        line("", map(_right, cells, widths)) for cells in zip(*padded, strict=True)
    ]
    lines.append("-" * width)
    for row in grid.rows:
        cells = list(placed(row))
        lines += {"nothing": [], "space": [""], "rule": ["-" * width]}[row.above]
        if cells and _width(_stub(row)) <= stub:
            lines.append(line(_stub(row), cells))
        else:
            lines += _wrap(_stub(row), max(width, _LEAST_NOTE))
            lines += [line("", cells)] if cells else []
    return [*lines, "=" * width]


def _spanners(spanners: list[tuple[Phrase, range]], widths: list[int]) -> str:
    text = ""
    for over, columns in spanners:
        room, title = sum(widths[j] for j in columns), plain(over)
        ruled = title and room >= len(title) + 6
        text += _right(f" {title} ".center(room - 2, "-") if ruled else title, room)
    return text


def _stub(row: Row) -> str:
    return "  " * row.indented + plain(row.stub)


def _cell(cell: Cell, tail: tuple[int, str]) -> str:
    if isinstance(cell, Number) and cell.whole.endswith("inf"):  # it has no point
        return str(cell) + " " * len(tail[1])
    if isinstance(cell, Number):
        return cell.whole + (cell.fraction + cell.suffix).ljust(tail[0] + len(tail[1]))
    return plain(cell)


def _wrap(text: str, width: int) -> list[str]:
    """Fold a paragraph, but not within "** p <= 0.05" or "25 vs 0"."""
    tied = re.sub(r"(\*+ |\b)p [<=]+ | vs ", lambda m: m[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(tied, width, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _right(text: str, width: int) -> str:
    return " " * (width - _width(text)) + text


def _width(text: str) -> int:
    """Columns on a terminal: two for a wide character, none for an accent."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(bool(unicodedata.combining(char)) for char in text)
