"""A sheet as HTML. Styles are inline, since notebooks may strip a style sheet."""

import html
import re
from itertools import zip_longest

from mintest._report.model import Cell, Grid, Number, Sheet
from mintest._report.phrases import Markup, Phrase, plain
from mintest._report.rounding import with_symbols

_TABLE = "border-collapse:collapse;width:100%;margin:0;table-layout:auto"
_LONGEST_LINE = 32  # characters of a stub; a longer one may wrap
_BASELINE = "vertical-align:baseline"
_HEADING = "vertical-align:bottom;max-width:8em;overflow-wrap:break-word"
_HEAVY, _LIGHT = "2px solid", "1px solid"
_FONTS = {
    "plain": "font-weight:normal",
    "group": "font-weight:normal;font-style:italic",
    "tier": "font-weight:bold;font-style:italic",
    "panel": "font-weight:bold",
}
_ABOVE = {"nothing": "", "space": "padding-top:0.7em", "rule": f"border-top:{_LIGHT}"}


def render_html(sheet: Sheet) -> str:
    # The two classes tell MathJax that dollar signs here are not mathematics.
    lines = [
        '<div class="mintest tex2jax_ignore mathjax_ignore" '
        'style="display:table;min-width:28em;font-variant-numeric:tabular-nums">'
    ]
    caption = []
    if sheet.title:
        style = "caption-side:top;text-align:center;color:inherit;padding:0.4em"
        caption = [f'<caption style="{style}">{_text(sheet.title)}</caption>']
    if sheet.facts:
        style = f"{_TABLE};border-top:{_HEAVY}"
        lines += [f'<table style="{style}">', *caption, *_facts(sheet), "</table>"]
        caption = []
    style = f"{_TABLE};border-top:{_HEAVY};border-bottom:{_HEAVY}"
    lines += [f'<table style="{style}">', *caption, *_grid(sheet.grid), "</table>"]
    # No width of their own: the notes wrap to the table's.
    style = "width:0;min-width:100%;margin:0.5em 0 0;font-size:90%;text-align:left"
    lines += [f'<p style="{style}">{_text(note)}</p>' for note in sheet.notes]
    return "\n".join([*lines, "</div>"])


def _facts(sheet: Sheet) -> list[str]:
    facts = [
        _tag("th", _text(name), "left", "white-space:nowrap")
        + _tag("td", _text(value), "right", "max-width:16em")
        for name, value in sheet.facts
    ]
    n = (len(facts) + 1) // 2
    pairs = zip_longest(facts[:n], facts[n:], fillvalue='<td colspan="2"></td>')
    return [f"<tr>{left}{right}</tr>" for left, right in pairs]


def _grid(grid: Grid) -> list[str]:
    lines = [f'<thead style="border-bottom:{_LIGHT}">']
    for line in grid.spanners():
        cells = (
            _tag("th", _ruled(over), "center", colspan=len(columns))
            for over, columns in line
        )
        lines.append(f"<tr><td></td>{''.join(cells)}</tr>")
    sides = [
        "center" if grid.is_centred(j) else "right" for j in range(len(grid.headings))
    ]
    for titles in ([heading.text for heading in grid.headings], grid.numbers()):
        cells = (
            _tag("th", _text(t), sides[j], _HEADING, scope="col")
            for j, t in enumerate(titles)
        )
        lines += [f"<tr><td></td>{''.join(cells)}</tr>"] * bool(titles)
    lines += ["</thead>", "<tbody>"]
    tails = [grid.tail(j) for j in range(len(grid.headings))]
    lines += [f"<tr>{_row(grid, i, tails)}</tr>" for i in range(len(grid.rows))]
    return [*lines, "</tbody>"]


def _ruled(over: Phrase) -> str:
    return f'<div style="border-bottom:{_LIGHT}">{_text(over)}</div>' if over else ""


def _row(grid: Grid, i: int, tails: list[tuple[int, str]]) -> str:
    row, depth = grid.rows[i], 1 + grid.spare_rows(i)
    above = _ABOVE[row.above]
    styles = [_FONTS[row.style], above, "padding-left:1.6em" if row.indented else ""]
    styles.append(
        "white-space:nowrap"
        if len(plain(row.stub)) <= _LONGEST_LINE
        else "min-width:14em"
    )
    styles.append(_BASELINE)
    if not row.cells:
        return _tag("th", _text(row.stub), "left", *styles, colspan=len(tails) + 1)
    stub = _tag("th", _text(row.stub), "left", *styles, scope="row", rowspan=depth)
    cells = [stub * (not row.beneath)]
    styles = ["white-space:nowrap", _BASELINE, above]
    for cell, columns in grid.cells(row):
        text = _cell(cell, (0, "") if row.merged else tails[columns[0]])
        align = "center" if row.merged else "right"
        cells.append(_tag("td", text, align, *styles, colspan=len(columns)))
    return "".join(cells)


def _cell(cell: Cell, tail: tuple[int, str]) -> str:
    if not isinstance(cell, Number):
        return _text(cell)
    whole, rest = _figures(cell.whole), cell.fraction + _figures(cell.suffix)
    # All that follows the units takes one width, so that the points line up.
    room = _digits_wide(tail[0])
    if tail[1]:
        room += len(tail[1]) + 3 * tail[1].count("e") - 0.5 * tail[1].count(" ")
        style = f"display:inline-block;width:{room:g}ch;text-align:left"
        return f'{whole}<span style="{style}">{rest}</span>'
    if (lacking := room - _digits_wide(len(cell.fraction))) > 0:
        return f'<span style="padding-right:{lacking:g}ch">{whole}{rest}</span>'
    return whole + rest


def _figures(text: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r"&times;10<sup>\1\2</sup>", html.escape(text))
    return with_symbols(text).replace(" ", "&nbsp;")


def _digits_wide(fraction_length: int) -> float:
    return max(fraction_length - 0.5, 0)  # the point is half a digit wide


def _tag(
    name: str, content: str, align: str, *styles: str, **attributes: object
) -> str:
    styles = ("padding:0.15em 0.6em", f"text-align:{align}", *filter(None, styles))
    given = "".join(f' {k}="{value}"' for k, value in attributes.items() if value != 1)
    return f'<{name}{given} style="{";".join(styles)}">{content}</{name}>'


def _text(text: Phrase) -> str:
    return "".join(p.html if isinstance(p, Markup) else _escape(p) for p in text)


def _escape(piece: str) -> str:
    # An element of its own keeps a dollar sign from pairing with another.
    return html.escape(plain((piece,))).replace("$", "<span>$</span>")
