"""A sheet as LaTeX that needs booktabs alone, and longtable for a long table."""

import re
import textwrap
from dataclasses import replace
from itertools import zip_longest

from mintest._core.messages import listing
from mintest._report import widths
from mintest._report.latex import page
from mintest._report.latex.escape import latex, unsupported
from mintest._report.model import Cell, Grid, Number, Sheet
from mintest._report.phrases import Phrase

_FULL_WIDTH = r"@{\extracolsep{\fill}}"
_ROWS_A_PIECE = 30
_MOST_FLOATS = 16  # that may wait for their pages
_FONTS = {
    "plain": "{}",
    "group": r"\textit{{{}}}",
    "tier": r"\textbf{{\textit{{{}}}}}",
    "panel": r"\textbf{{{}}}",
}
_ABOVE = {"nothing": [], "space": [r"\addlinespace"], "rule": [r"\midrule"]}


def render_latex(sheet: Sheet, environment: str, label: str | None) -> str:
    if environment == "tabular":
        lines = _bare(sheet.grid)
    elif environment == "inline":
        lines = _inline(sheet)
    else:
        caption = rf"\caption{{{latex(sheet.title)}}}" if sheet.title else ""
        caption += rf"\label{{{label}}}" if label else ""
        lines = (_float if environment == "table" else _long)(sheet, caption)
    comments = [
        f"% {line}"
        for text in sheet.remarks
        for line in textwrap.wrap(_comment(text), 78)
    ]
    return "\n".join(line for line in [*comments, *lines] if line) + "\n"


def _comment(remark: Phrase) -> str:
    return latex(remark).replace(r"\textquotesingle{}", "'")


def latex_problems(source: str) -> list[str]:
    """What will go wrong when the source is compiled."""
    if not (characters := unsupported(source)):
        return []
    return [
        f"pdflatex cannot set {listing(characters)} without further packages, and "
        "they are left as they are. Compile with lualatex or xelatex and a font "
        "that has them, or rename them with labels=."
    ]


def _bare(grid: Grid) -> list[str]:
    setting = page.set_bare(grid)
    across = f"{page.natural_width(grid, setting):.1f}em"
    return [
        rf"\begin{{tabular}}{{@{{}}{_columns(grid)}@{{}}}}",
        *_head(grid, setting),
        *_body(grid, setting, across),
        r"\bottomrule",
        r"\end{tabular}",
    ]


def _float(sheet: Sheet, caption: str) -> list[str]:
    """A float for each page, since a long table would need a further package."""
    setting, pages = page.set_floats(sheet)
    name = r"\tablename~\thetable{} (continued)" if caption else r"\textit{Continued}"
    lines = []
    for i, grids in enumerate(pages, start=1):
        title = caption if i == 1 else name + r"\par"
        lines += [r"\begin{table}[htbp]", r"\centering", title]
        lines += [r"\smallskip" if title else "", _settings(setting)]
        for grid in grids:
            lines += _stretched(grid, setting)
        if i < len(pages):
            lines.append(r"\raggedleft\textit{Continued on the next page}\par")
        else:
            lines += _notes(sheet, _font("footnotesize", setting))
        lines += [r"\end{table}", r"\clearpage" * (i % _MOST_FLOATS == 0)]
    return lines


def _long(sheet: Sheet, caption: str) -> list[str]:
    setting = page.set_page(sheet.grid)
    lines = [r"\begingroup", _settings(setting)]
    lines.append(r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}")
    lines.append(r"\setlength{\LTcapwidth}{\linewidth}\setlength{\LTpost}{0pt}")
    for i, grid in enumerate(setting.blocks):
        captioned = bool(caption) and i == 0
        across = rf"\multicolumn{{{len(grid.headings) + 1}}}"
        lines += [
            rf"\begin{{longtable}}{{{_FULL_WIDTH}{_columns(grid)}@{{}}}}",
            caption + r"\\" if captioned else "",
            *_head(grid, setting),
            r"\endfirsthead",
            across + r"{@{}l}{\textit{Continued}} \\",
            *_head(grid, setting),
            r"\endhead",
            r"\midrule",
            across + r"{r@{}}{\textit{Continued on the next page}} \\",
            r"\endfoot",
            r"\bottomrule",
            r"\endlastfoot",
            *_body(grid, setting, r"\linewidth", breaks=True),
            r"\end{longtable}",
            # Every longtable takes a number, even one that shows none.
            "" if captioned else r"\addtocounter{table}{-1}",
        ]
    return [*lines, *_notes(sheet, r"\footnotesize"), r"\endgroup"]


def _inline(sheet: Sheet) -> list[str]:
    """A summary stays where it is put, in pieces between which a page can break."""
    setting = page.set_page(sheet.grid)
    lines = [
        r"\begin{center}",
        rf"\textbf{{{latex(sheet.title)}}}\par\nobreak\smallskip",
    ]
    lines += [_settings(setting), *_facts(sheet, page.LINE[setting.size])]
    for grid in setting.blocks:
        for rows in page.pieces(grid, _ROWS_A_PIECE):
            lines += _stretched(replace(grid, rows=rows), setting)
    size = "footnotesize" if setting.size == "scriptsize" else setting.size
    return [*lines, *_notes(sheet, _font(size, setting)), r"\end{center}"]


def _facts(sheet: Sheet, line: float) -> list[str]:
    """Two facts a line, down the left and then the right; long ones after them."""
    short, long = [], []
    for name, value in sheet.facts:
        if widths.width(name + value) + 2 * widths.GAP <= line / 2:
            short.append(rf"{latex(name)}\hfill {latex(value)}")
        else:
            long.append(rf"{latex(name)} {latex(value, breakable=True)}")
    n = (len(short) + 1) // 2
    half = r"\makebox[0.48\linewidth]{{{}}}".format
    pairs = zip_longest(short[:n], short[n:], fillvalue="")
    lines = [rf"{half(left)}\hfill{half(right)} \\" for left, right in pairs]
    lines += [rf"\raggedright {fact}\tabularnewline" for fact in long]
    begin = r"\begin{tabular}{@{}p{\linewidth}@{}}"
    return [begin, r"\toprule", *lines, r"\end{tabular}\par\smallskip"]


def _font(size: str, setting: page.Setting) -> str:
    if setting.fixed:
        return rf"\fontsize{{{page.POINTS[size]}}}{{{page.LEADING[size]:g}}}\selectfont"
    return f"\\{size}"


def _settings(setting: page.Setting) -> str:
    size = _font(setting.size, setting).removesuffix(r"\normalsize")
    if setting.fixed:
        size += rf"\setlength{{\defaultaddspace}}{{{page.NARROW_SPACE}pt}}"
    return size + rf"\setlength{{\tabcolsep}}{{{widths.GAP / 2:g}em}}"


def _stretched(grid: Grid, setting: page.Setting) -> list[str]:
    return [
        rf"\begin{{tabular*}}{{\linewidth}}{{{_FULL_WIDTH}{_columns(grid)}@{{}}}}",
        *_head(grid, setting),
        *_body(grid, setting, r"\linewidth"),
        r"\bottomrule",
        r"\end{tabular*}\par\medskip",
    ]


def _notes(sheet: Sheet, font: str) -> list[str]:
    if not sheet.notes:
        return []
    notes = (_guard(latex(note)) + r"\par\smallskip" for note in sheet.notes)
    return [font + r"\raggedright", *notes]


def _columns(grid: Grid) -> str:
    return "l" + "r" * len(grid.headings)


def _head(grid: Grid, setting: page.Setting) -> list[str]:
    lines = [r"\toprule"]
    for line in grid.spanners():
        cells, rules = [""], ""
        for over, columns in line:
            last = columns.stop == len(grid.headings)
            align = "c" if len(columns) > 1 or grid.is_centred(columns[0]) else "r"
            cells.append(_spanning(latex(over), columns, grid, align))
            if over:
                trim = "l" if last else "lr"
                rules += rf"\cmidrule({trim}){{{columns[0] + 2}-{columns[-1] + 2}}}"
        lines += [" & ".join(cells) + r" \\", rules]
    titles = [""]
    for j, heading in enumerate(grid.headings):
        room = widths.heading_width(grid, j, setting.tight)
        folded = room < widths.width(heading.text)
        text = latex(heading.text, breakable=folded)
        centred = grid.is_centred(j)
        if folded:
            flush = r"\centering" if centred else r"\raggedleft"
            text = rf"\parbox[b]{{{room:.1f}em}}{{{flush}\strut {text}\strut}}"
        titles.append(_spanning(text, range(j, j + 1), grid, "c") if centred else text)
    lines.append(" & ".join(titles) + r" \\")
    if numbers := grid.numbers():
        cells = [
            _spanning(latex(n), range(j, j + 1), grid, "c")
            for j, n in enumerate(numbers)
        ]
        lines.append(" & ".join(["", *cells]) + r" \\")
    return [*lines, r"\midrule"]


def _spanning(source: str, columns: range, grid: Grid, align: str) -> str:
    if not source:
        return " & " * (len(columns) - 1)
    align += "@{}" * (columns.stop == len(grid.headings))
    return rf"\multicolumn{{{len(columns)}}}{{{align}}}{{{source}}}"


def _body(
    grid: Grid, setting: page.Setting, across: str, breaks: bool = False
) -> list[str]:
    tails = [grid.tail(j) for j in range(len(grid.headings))]
    natural = page.natural_width(grid, setting)
    lines = []
    for i, row in enumerate(grid.rows):
        if row.cells:
            cells = [_stub(grid, i, setting.stub)]
            cells += [
                _spanning(_cell(cell, None), columns, grid, "c")
                if row.merged
                else _cell(cell, tails[columns[0]])
                for cell, columns in grid.cells(row)
            ]
        else:
            long = 1.2 * widths.width(row.stub) > natural  # bold type is wider
            text = _FONTS[row.style].format(latex(row.stub, breakable=long))
            if long:
                # With no width of its own, it cannot push the last column out.
                text = rf"\rlap{{\parbox[t]{{{across}}}{{\raggedright {text}\strut}}}}"
            cells = [rf"\multicolumn{{{len(tails) + 1}}}{{@{{}}l}}{{{text}}}"]
        held = breaks and grid.held_to_next(i)
        above = _ABOVE[row.above]
        if breaks and row.continues and row.above == "space":
            above = [r"\noalign{\nobreak\vskip\defaultaddspace}"]
        lines += [*above, " & ".join(cells) + r" \\" + "*" * held]
    return lines


def _stub(grid: Grid, i: int, room: float) -> str:
    """A long one runs down beside the standard error, so as not to push that away."""
    top = next(j for j in range(i, -1, -1) if not (j and grid.rows[j].beneath))
    row, spare = grid.rows[top], grid.spare_rows(top)
    indent = r"\quad " * row.indented
    n_lines = page.stub_lines(row, room)
    if n_lines == 1:
        return indent + _guard(latex(grid.rows[i].stub))
    text = latex(row.stub, breakable=True)
    room -= widths.INDENT * row.indented
    box = rf"\parbox[t]{{{room:.1f}em}}{{\raggedright\hangindent=0.5em {text}\strut}}"
    if i == top:
        return indent + (rf"\smash{{{box}}}" if spare else box)
    if i - top == spare and n_lines > 1 + spare:  # the last row makes room for the rest
        return rf"\raisebox{{{spare}\normalbaselineskip}}[0pt]{{\vphantom{{{box}}}}}"
    return ""


def _guard(source: str) -> str:
    """Keep the command before a line from taking its [ or * as an argument."""
    return "{}" + source if source.lstrip().startswith(("[", "*")) else source


def _cell(cell: Cell, tail: tuple[int, str] | None) -> str:
    """A number, padded on the right so that the column's points line up."""
    if not isinstance(cell, Number):
        return latex(cell)
    longest, widest = tail or (0, cell.suffix)
    padding = ("." + "0" * longest)[len(cell.fraction) : longest]
    suffix = _symbols(cell.suffix)
    if re.sub(r"\d", "0", cell.suffix) != re.sub(r"\d", "0", widest):
        suffix = rf"\rlap{{{suffix}}}" if suffix else ""
        padding += _symbols(widest)
    phantom = rf"\phantom{{{padding}}}" if padding else ""
    return _symbols(cell.whole) + cell.fraction + suffix + phantom


def _symbols(text: str) -> str:
    def typeset(match: re.Match[str]) -> str:
        found = match[0]
        if found.startswith("e"):
            return rf"${{\times}}10^{{{int(found[1:])}}}$"
        if found.startswith("*"):
            return f"$^{{{found}}}$"
        return (
            "\\" + found
            if found in "{}%"
            else "$" + found.replace("inf", r"\infty") + "$"
        )

    return re.sub(r"e[-+]\d+|\*+|-?inf|[-<{}%]", typeset, text)
