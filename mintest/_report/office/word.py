"""A sheet as a Word document.

The table is written as XML, since python-docx has no interface to rules or repeated
headings, and takes quadratic time to reach the cells.
"""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.sax.saxutils import escape

from mintest._report import widths
from mintest._report.model import Cell, Grid, Number, Sheet
from mintest._report.office.shared import BOLD, ITALIC, library, runs
from mintest._report.phrases import Phrase
from mintest._report.rounding import with_symbols

_FONT = "Times New Roman"
_EMS = {".": 0.25, ")": 0.333, "]": 0.333, "}": 0.48, "%": 0.833}  # a digit is 0.5
_EMS |= {",": 0.25, " ": 0.25, "(": 0.333, "t": 0.278, "-": 0.564}
# A reader who lacks the font may get DejaVu, whose digits are this much wider.
_WIDER = 1.3
# Points in a line that fits both A4 and Letter paper.
_UPRIGHT, _SIDEWAYS = 451, 648
# From best to worst: the line, the font size, and the ems that stubs may wrap to.
_ATTEMPTS = (
    (_UPRIGHT, 10, 14),
    (_UPRIGHT, 9, 10),
    (_SIDEWAYS, 10, 14),
    (_SIDEWAYS, 9, 10),
    (_SIDEWAYS, 8, 10),
)
_HEAVY, _LIGHT = 8, 4  # eighths of a point
_MARGIN = 0.2  # ems on each side of a cell
_CENTRED = '<w:jc w:val="center"/>'
_W = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'


def render_word(sheet: Sheet) -> bytes:
    docx = library("docx", "python-docx", "to_docx")
    line, size, blocks = _fit(sheet.grid)
    document = _blank_document(docx, line, size)
    if sheet.title:
        _add_paragraph(document, sheet.title, "Caption")
    for i, grid in enumerate(blocks):
        if i:
            document.add_paragraph()  # or Word would join the two tables
        table = _Setter(grid, _columns(grid, line / size), size).table()
        document.element.body.sectPr.addprevious(docx.oxml.parse_xml(table))
    for note in sheet.notes or [()]:  # a document cannot end with a table
        _add_paragraph(document, note, "Table Note")
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _fit(grid: Grid) -> tuple[int, int, list[Grid]]:
    """Shrink the font, turn the page, and at last put some columns underneath."""
    columns, longest = sum(_least_widths(grid)), widths.widest_stub(grid)
    for line, size, least in _ATTEMPTS:
        stub = min(longest, least) + widths.GAP
        if stub + columns <= line / size:
            return line, size, [grid]
    return line, size, widths.in_blocks(grid, (line / size - stub) / _WIDER)


def _least_widths(grid: Grid) -> list[float]:
    """Those at which no number wraps, in any font."""
    columns = widths.column_widths(grid, False)
    return [_WIDER * (ems - widths.GAP) + 2 * _MARGIN for ems in columns]


def _columns(grid: Grid, line: float) -> list[float]:
    """The widths in ems, the stub's first, that fill the line."""
    columns = _least_widths(grid)
    stub = min(widths.widest_stub(grid) + widths.GAP, max(line - sum(columns), 8))
    stub += (line - stub - sum(columns)) / (len(columns) + 1)
    # The narrowest columns take what is left, so that most end up equally wide.
    room, rest = line - stub, sorted(columns)
    while len(rest) > 1 and rest[-1] > room / len(rest):
        room -= rest.pop()
    return [stub, *(max(width, room / len(rest)) for width in columns)]


def _blank_document(docx: Any, line: int, size: int) -> Any:
    document, points = docx.Document(), docx.shared.Pt
    document.core_properties.author = document.core_properties.comments = ""
    page = document.sections[0]
    if line == _SIDEWAYS:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    page.left_margin = page.right_margin = (page.page_width - points(line)) // 2
    styles = {  # the size, and the space before and after
        "Caption": (11, 0, 6),
        "Table Text": (size, 1, 1),
        "Table Note": (min(size, 9), 4, 0),
    }
    for name, (height, before, after) in styles.items():
        if name not in document.styles:
            document.styles.add_style(name, docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
        style = document.styles[name]
        font, spacing = style.font, style.paragraph_format
        font.name, font.size = _FONT, points(height)
        font.color.rgb = docx.shared.RGBColor(0, 0, 0)
        spacing.space_before, spacing.space_after = points(before), points(after)
        spacing.line_spacing, spacing.keep_with_next = 1, name == "Caption"
    return document


def _add_paragraph(document: Any, text: Phrase, style: str) -> None:
    paragraph = document.add_paragraph(style=style)
    for piece, italic in runs(text):
        paragraph.add_run(piece).italic = italic or None


@dataclass(frozen=True)
class _Setter:
    """Sets one grid. Lengths are in ems, and column -1 holds the stubs."""

    grid: Grid
    columns: Sequence[float]
    size: int

    def table(self) -> str:
        rules = _rule("top", _HEAVY) + _rule("bottom", _HEAVY)
        margins = "".join(self._length(side, _MARGIN) for side in ("left", "right"))
        columns = (f'<w:gridCol w:w="{self._twips(ems)}"/>' for ems in self.columns)
        return (
            f"<w:tbl {_W}><w:tblPr>{self._length('tblW', sum(self.columns))}"
            f'<w:tblBorders>{rules}</w:tblBorders><w:tblLayout w:type="autofit"/>'
            f"<w:tblCellMar>{margins}</w:tblCellMar></w:tblPr>"
            f"<w:tblGrid>{''.join(columns)}</w:tblGrid>"
            f"{self._head()}{self._body()}</w:tbl>"
        )

    def _head(self) -> str:
        headings = [(h.text, range(j, j + 1)) for j, h in enumerate(self.grid.headings)]
        numbers = [(n, range(j, j + 1)) for j, n in enumerate(self.grid.numbers())]
        rows, spanners = "", self.grid.spanners()
        for i, line in enumerate(filter(None, [*spanners, headings, numbers])):
            last, cells = line is (numbers or headings), ""
            for text, columns in [((), range(-1, 0)), *line]:
                # A spanner's rule is its paragraph's, so that neighbours' do not touch.
                ruled = f"<w:pBdr>{_rule('bottom', _LIGHT)}</w:pBdr>"
                style = (
                    "<w:keepNext/>"
                    + ruled * bool(text and i < len(spanners))
                    + _CENTRED
                )
                box = _borders("bottom") * last + '<w:vAlign w:val="bottom"/>'
                cells += self._cell(_runs(text), columns, style, box)
            rows += _row(cells, "<w:tblHeader/>")
        return rows

    def _body(self) -> str:
        grid, rows = self.grid, []
        n = len(grid.headings)
        indents = [self._point(j) for j in range(n)]
        for i, row in enumerate(grid.rows):
            # The last row stays with the notes.
            style = "<w:keepNext/>" * (grid.held_to_next(i) or i + 1 == len(grid.rows))
            style += '<w:spacing w:before="100"/>' * (row.above != "nothing")
            box = _borders("top") * (row.above == "rule")
            # A long stub runs down beside the numbers under its estimate.
            merge = '<w:vMerge w:val="restart"/>' * bool(grid.spare_rows(i))
            hang = self._twips(0.5)
            left = self._twips(widths.INDENT * row.indented) + hang
            cells = self._cell(
                _runs(row.stub, row.style),
                range(-1, 0 if row.cells else n),
                f'{style}<w:ind w:left="{left}" w:hanging="{hang}"/>',
                ("<w:vMerge/>" if row.beneath else merge) + box,
            )
            for cell, columns in grid.cells(row):
                place = _CENTRED
                if isinstance(cell, Number) and not row.merged:
                    right = self._twips(indents[columns[0]] - _after_units(cell))
                    place = f'<w:ind w:right="{right}"/><w:jc w:val="right"/>'
                whole = "<w:noWrap/>" * isinstance(cell, Number)
                cells += self._cell(_content(cell), columns, style + place, box + whole)
            rows.append(_row(cells))
        return "".join(rows)

    def _point(self, j: int) -> float:
        """How far from the right a column's points stand, to centre its numbers.

        Word's decimal tab would look for a comma on much of the world's machines.
        """
        numbers = [cell for cell in self.grid.column(j) if isinstance(cell, Number)]
        after = max(map(_after_units, numbers), default=0)
        wholes = (n.whole.replace("-", "+") for n in numbers)
        filled = after + max((widths.width((whole,)) for whole in wholes), default=0)
        room = self.columns[j + 1] - 2 * _MARGIN
        return after + max(min((room - filled) / 2, room - _WIDER * filled), 0)

    def _cell(self, content: str, columns: range, style: str, box: str) -> str:
        width = self._length("tcW", sum(self.columns[j + 1] for j in columns))
        span = f'<w:gridSpan w:val="{len(columns)}"/>' * (len(columns) > 1)
        return (
            f"<w:tc><w:tcPr>{width}{span}{box}</w:tcPr><w:p><w:pPr>"
            f'<w:pStyle w:val="TableText"/>{style}</w:pPr>{content}</w:p></w:tc>'
        )

    def _length(self, name: str, ems: float) -> str:
        return f'<w:{name} w:w="{self._twips(ems)}" w:type="dxa"/>'

    def _twips(self, ems: float) -> int:
        return round(20 * self.size * ems)


def _row(cells: str, properties: str = "") -> str:
    return f"<w:tr><w:trPr><w:cantSplit/>{properties}</w:trPr>{cells}</w:tr>"


def _rule(side: str, weight: int) -> str:
    return f'<w:{side} w:val="single" w:sz="{weight}" w:space="0" w:color="auto"/>'


def _borders(side: str) -> str:
    return f"<w:tcBorders>{_rule(side, _LIGHT)}</w:tcBorders>"


def _pieces(number: Number) -> tuple[str, str, str]:
    """What follows the units: up to a power of ten, the power, and the rest."""
    power = re.match(r"e([-+]\d+)(.*)", number.suffix)
    if power is None:
        return number.fraction + number.suffix, "", ""
    return number.fraction + "\N{MULTIPLICATION SIGN}10", str(int(power[1])), power[2]


def _after_units(number: Number) -> float:
    start, power, end = _pieces(number)
    return sum(_EMS.get(char, 0.5) for char in start + end) + 0.33 * len(power)


def _content(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return _runs(cell)
    start, power, end = _pieces(cell)
    raised = _run(with_symbols(power), '<w:vertAlign w:val="superscript"/>')
    unbroken = with_symbols(cell.whole + start).replace(" ", "\N{NO-BREAK SPACE}")
    return _run(unbroken) + raised + _run(end)


def _runs(text: Phrase, style: str = "plain") -> str:
    return "".join(
        _run(piece, "<w:b/>" * (style in BOLD) + "<w:i/>" * (italic or style in ITALIC))
        for piece, italic in runs(text)
    )


def _run(text: str, font: str = "") -> str:
    tied = text.startswith("-value")  # to its p, which is a run of its own
    content = f'<w:t xml:space="preserve">{escape(text[tied:])}</w:t>'
    content = "<w:noBreakHyphen/>" * tied + content
    return f"<w:r><w:rPr>{font}</w:rPr>{content}</w:r>" if text else ""
