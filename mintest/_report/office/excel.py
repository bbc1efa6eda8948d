"""A sheet as an Excel workbook: numbers in full, displayed as the table prints them."""

import io
import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mintest._report import widths
from mintest._report.model import Cell, Grid, Heading, Number, Row, Sheet
from mintest._report.office.shared import BOLD, ITALIC, library, runs
from mintest._report.phrases import Phrase, join
from mintest._report.rounding import with_symbols

_DIGITS_AN_EM = 2.0  # Excel measures a column in digits
_STUB = (12.0, 26.0)  # ems, at least and at most
_LEAST_COLUMN = 5.0
_UPRIGHT = 48.0  # ems that print on an upright page
_LINE_HEIGHT = 15.0  # points
_MOST_LINES = 24  # a row is at most 409 points high
_MOST_CHARACTERS = 32_767  # in a cell


def render_excel(sheet: Sheet) -> bytes:
    openpyxl = library("openpyxl", "openpyxl", "to_excel")
    grid = _one_number_a_cell(sheet.grid)
    grid = replace(grid, rows=tuple(_with_cells(grid)))
    book = openpyxl.Workbook()
    book.properties.creator = None
    page = _Page(openpyxl, book.active, grid)
    whole = range(-1, len(grid.headings))
    if sheet.title:
        page.put(sheet.title, whole, "left", "panel")
        page.row += 1
    _head(page, grid)
    _body(page, grid)
    for note in sheet.notes:
        for part in _in_rows(note, sum(page.ems)):
            page.put(part, whole, "left")
            page.row += 1
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


class _Page:
    """A worksheet, filled a row at a time. Column -1 holds the stubs."""

    def __init__(self, openpyxl: Any, cells: Any, grid: Grid) -> None:
        self.styles, self.cells, self.row = openpyxl.styles, cells, 1
        stub = min(max(widths.widest_stub(grid) + widths.GAP, _STUB[0]), _STUB[1])
        columns = widths.column_widths(grid, False)
        self.ems = [stub, *(max(ems + 0.8, _LEAST_COLUMN) for ems in columns)]
        for j, ems in enumerate(self.ems, start=1):
            letter = openpyxl.utils.get_column_letter(j)
            cells.column_dimensions[letter].width = round(_DIGITS_AN_EM * ems, 1)
        cells.title, cells.sheet_view.showGridLines = "Table", False
        cells.sheet_properties.pageSetUpPr.fitToPage = True
        cells.page_setup.fitToHeight = 0  # one page wide, and as many long as it takes
        if sum(self.ems) > _UPRIGHT:
            cells.page_setup.orientation = "landscape"

    def put(
        self,
        content: Cell,
        columns: range,
        align: str,
        style: str = "plain",
        *,
        tail: tuple[int, str] = (0, ""),
        indent: int = 0,
        below: int = 0,
    ) -> None:
        first, last = columns[0] + 2, columns[-1] + 2
        if last > first or below:
            self.cells.merge_cells(None, self.row, first, self.row + below, last)
        if not content:
            return
        cell = self.cells.cell(self.row, first)
        if isinstance(content, Number):
            _store_number(cell, content, tail)
        else:
            _store_text(cell, content)
            # Excel does not heighten a row for merged cells.
            room = sum(self.ems[first - 1 : last]) - indent
            if (length := widths.width(content)) > room:
                row = self.cells.row_dimensions[self.row]
                needed = _LINE_HEIGHT * max(math.ceil(length / room + 0.3) - below, 1)
                row.height = min(max(row.height or 0, needed), 409)
        cell.font = self.styles.Font(
            name="Calibri", size=11, bold=style in BOLD, italic=style in ITALIC
        )
        cell.alignment = self.styles.Alignment(
            align,
            "bottom" if self.cells.freeze_panes is None else "top",
            wrap_text=not isinstance(content, Number),
            indent=indent,
        )

    def rule(self, weight: str, columns: range | None = None) -> None:
        """Draw it above the present row."""
        border = self.styles.Border(top=self.styles.Side(weight))
        for j in columns or range(-1, len(self.ems) - 1):
            self.cells.cell(self.row, j + 2).border = border


def _in_rows(note: Phrase, ems: float) -> list[Phrase]:
    """A note in parts that each show in full."""
    text, most = _shown(note), min(int(2 * ems * _MOST_LINES), _MOST_CHARACTERS // 2)
    return [(part,) for part in textwrap.wrap(text, most)] if text[most:] else [note]


def _one_number_a_cell(grid: Grid) -> Grid:
    """A column of cells such as "54.2 (9.1)" becomes several, under its heading."""

    def parts(cell: Cell) -> tuple[Cell, ...]:
        return cell.parts if isinstance(cell, Number) and cell.parts else (cell,)

    def spread(cell: Cell, n: int) -> tuple[Cell, ...]:
        return (*parts(cell), *[()] * n)[:n]

    counts = [
        max((len(parts(cell)) for cell in grid.column(j)), default=1)
        for j in range(len(grid.headings))
    ]
    headings: list[Heading] = []
    for heading, n in zip(grid.headings, counts, strict=True):
        if n > 1:
            heading = replace(
                heading, text=(), over=join(": ", [heading.over, heading.text])
            )
        headings += [heading, *[replace(heading, number=())] * (n - 1)]
    rows = (
        replace(row, cells=sum(map(spread, row.cells, counts), ())) for row in grid.rows
    )
    return Grid(tuple(headings), tuple(rows))


def _with_cells(grid: Grid) -> Iterator[Row]:
    """The rows, with each number that a line quotes in a cell of its own."""
    blanks = ((),) * (len(grid.headings) - 1)
    for row in grid.rows:
        if not row.quoted:
            yield row
        for name, number in row.quoted:
            yield Row(name, (number, *blanks))


def _head(page: _Page, grid: Grid) -> None:
    first = page.row
    page.rule("medium")
    for line in grid.spanners():
        for text, columns in line:
            page.put(text, columns, "center")
        page.row += 1
        for columns in (columns for text, columns in line if text):
            page.rule("thin", columns)
    for j, heading in enumerate(grid.headings):
        page.put(
            heading.text, range(j, j + 1), "center" if grid.is_centred(j) else "right"
        )
    if grid.numbers():
        page.row += 1
        for j, heading in enumerate(grid.headings):
            page.put(heading.number, range(j, j + 1), "center")
    page.cells.print_title_rows = f"{first}:{page.row}"
    page.row += 1
    page.cells.freeze_panes = f"B{page.row}"
    page.rule("thin")


def _body(page: _Page, grid: Grid) -> None:
    tails = [grid.tail(j) for j in range(len(grid.headings))]
    for i, row in enumerate(grid.rows):
        if row.above == "rule":
            page.rule("thin")
        # A long stub runs down beside the numbers under its estimate.
        below = grid.spare_rows(i) * (widths.stub_width(row) > page.ems[0])
        stub = range(-1, 0 if row.cells else len(tails))
        page.put(
            row.stub, stub, "left", row.style, indent=int(row.indented), below=below
        )
        for cell, columns in grid.cells(row):
            if row.merged:
                page.put(cell, columns, "center")
            else:
                page.put(cell, columns, "right", tail=tails[columns[0]])
        page.row += 1
    page.rule("medium")


def _shown(text: Phrase) -> str:
    return "".join(piece for piece, _ in runs(text))


def _store_text(cell: Any, text: Phrase) -> None:
    if len(shown := _shown(text)) > _MOST_CHARACTERS:
        raise ValueError(
            f"A cell of Excel holds {_MOST_CHARACTERS:,} characters, and the text that "
            f"starts {shown[:30]!r} has {len(shown):,}. Shorten it, or put it in notes."
        )
    # Excel would read _x0041_ as the letter A.
    cell.value = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", shown)
    cell.data_type = "s"  # never a formula or an error value
    cell.quotePrefix = shown.lstrip().startswith(tuple("=+-@"))  # nor once it is edited


def _store_number(cell: Any, number: Number, tail: tuple[int, str]) -> None:
    value = number.value
    if value is None:  # a table pickled when numbers kept only their digits
        value = float(re.sub(r"[][(){}<,*]", "", str(number)))
    if not math.isfinite(value):
        _store_text(cell, (with_symbols(str(number)),))
        return
    # Given a float, openpyxl would write 16 digits, and some need 17.
    cell.value = repr(float(value)).removesuffix(".0")
    cell.data_type = "n"
    cell.number_format = _display(number, tail)


def _display(number: Number, tail: tuple[int, str]) -> str:
    """The number's format, with blanks on the right that line the points up."""
    opening = number.whole[0] if number.whole[0] in "([{" else ""
    digits = "#,##0" + re.sub(r"\d", "0", number.fraction)
    if number.suffix.startswith("e"):
        digits = "0.00E+00"
    digits += "%" * ("%" in number.suffix)
    closing = re.sub(r"e[-+]\d+|%", "", number.suffix)
    lacking = ("." + "0" * tail[0])[len(number.fraction) : tail[0]]
    lacking += tail[1][len(number.suffix) :]
    # A blank as wide as a digit stands in for signs that have a meaning here.
    blanks = "".join(f"_{sign}" for sign in re.sub(r"[^.)]", "0", lacking))
    end = _literal(closing) + blanks
    usual = _literal(opening) + digits + end
    if "<" in number.whole:
        bound = "0" + number.fraction
        return f'[<{bound}]"{opening}<{bound}{closing}"{blanks};{usual}'
    # Left to itself, Excel would put a minus sign outside the bracket.
    return f"{usual};{_literal(opening + '-')}{digits}{end}" if opening else usual


def _literal(text: str) -> str:
    return f'"{text}"' if text else ""
