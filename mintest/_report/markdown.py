"""A sheet as a pipe table that GitHub, Pandoc and Quarto all read."""

import re
from collections.abc import Iterable

from mintest._report.model import Cell, Grid, Heading, Number, Row, Sheet
from mintest._report.phrases import Phrase, join, phrase, plain
from mintest._report.rounding import with_symbols

_MARKS = {"plain": "", "group": "*", "tier": "***", "panel": "**"}
# Markup in any of the three, and what would become a link, an emoji or a dash.
_SPECIAL = re.compile(
    r"""[\\`*_\[\]<>|#~^$&@{}"]|(?<!\w)'|:(?=\S)|(?<=www)\.|(?<=-)-|(?<=\.)\."""
)
# At the start of a paragraph these would open a list, a rule or a caption.
_OPENING = re.compile(
    r"^(\(?(?:\d+|[a-zA-Z]|[ivxIVX]+)(?=[.)])|[Tt]able(?=:)|(?=[-+:=%]))"
)


def render_markdown(sheet: Sheet) -> str:
    grid, rows = sheet.grid, list(sheet.grid.rows)
    # A pipe table cannot merge cells, so a closing line of words goes under it.
    closing = [] if rows[-1].cells else [rows.pop().stub]
    lines = [["", *(_text(_heading(heading)) for heading in grid.headings)]]
    lines += [_row(row, grid) for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    first, *rest = ("-" * (width - 1) for width in widths)
    lines.insert(1, [f":{first}", *(f"{dashes}:" for dashes in rest)])
    table = "\n".join(_line(cells, widths) for cells in lines)
    notes = (_OPENING.sub(r"\1\\", _text(note)) for note in (*closing, *sheet.notes))
    parts = [_marked(sheet.title, "**"), table, *notes]
    return "\n\n".join(filter(None, parts)) + "\n"


def _heading(heading: Heading) -> Phrase:
    """There is one line of headings, so each repeats its spanners."""
    return join(
        " ", [heading.number, join(": ", [heading.top, heading.over, heading.text])]
    )


def _row(row: Row, grid: Grid) -> list[str]:
    stub = _marked(row.stub, _MARKS[row.style])
    cells = [_cell(cell) for cell in row.cells] or [""] * len(grid.headings)
    return ["&emsp;" * bool(row.indented and stub) + stub, *cells]


def _line(cells: Iterable[str], widths: list[int]) -> str:
    stub, *rest = zip(cells, widths, strict=True)
    padded = [stub[0].ljust(stub[1]), *(cell.rjust(width) for cell, width in rest)]
    return f"| {' | '.join(padded)} |"


def _cell(cell: Cell) -> str:
    if isinstance(cell, Number):
        return re.sub(r"[*{}]", r"\\\g<0>", with_symbols(str(cell)))
    return _text(cell)


def _marked(text: Phrase, mark: str) -> str:
    source = _text(text)
    return mark + source + mark if source else ""


def _text(text: Phrase) -> str:
    # A `Latex` string has kept its line breaks until now.
    line = plain(phrase(str(plain(text)))).strip()
    return _SPECIAL.sub(r"\\\g<0>", line)
