"""A sheet as HTML. Styles are inline, since notebooks may strip a style sheet."""

from __future__ import annotations

import html
import re
from itertools import zip_longest

from mintest._report.model import Cell, Grid, Number, Row, Sheet
from mintest._report.phrases import Phrase, plain

_MINUS = "\N{MINUS SIGN}"
_TABLE = "border-collapse:collapse;width:100%;margin:0;table-layout:auto"
_HEAVY, _LIGHT = "2px solid", "1px solid"
_FONTS = {
    "plain": "font-weight:normal",
    "group": "font-weight:normal;font-style:italic",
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
    if grid.has_spanners():
        cells = (
            _tag("th", _ruled(over), "center", span=len(columns))
            for over, columns in grid.spanners()
        )
        lines.append(f"<tr><td></td>{''.join(cells)}</tr>")
    cells = (
        _tag("th", _text(heading.text), "right", "vertical-align:bottom", scope="col")
        for heading in grid.headings
    )
    lines += [f"<tr><td></td>{''.join(cells)}</tr>", "</thead>", "<tbody>"]
    tails = [grid.tail(j) for j in range(len(grid.headings))]
    lines += [f"<tr>{_row(row, tails)}</tr>" for row in grid.rows]
    return [*lines, "</tbody>"]


def _ruled(over: Phrase) -> str:
    return f'<div style="border-bottom:{_LIGHT}">{_text(over)}</div>' if over else ""


def _row(row: Row, tails: list[tuple[int, str]]) -> str:
    above = _ABOVE[row.above]
    styles = [_FONTS[row.style], above, "padding-left:1.6em" if row.indented else ""]
    if not row.cells:
        return _tag("th", _text(row.stub), "left", *styles, span=len(tails) + 1)
    return _tag("th", _text(row.stub), "left", *styles, scope="row") + "".join(
        _tag("td", _cell(cell, tail), "right", "white-space:nowrap", above)
        for cell, tail in zip(row.cells, tails, strict=True)
    )


def _cell(cell: Cell, tail: tuple[int, str]) -> str:
    if not isinstance(cell, Number):
        return _text(cell)
    whole = html.escape(cell.whole).replace("-", _MINUS).replace("inf", "\N{INFINITY}")
    suffix = re.sub(r"e\+?(-?)0*(\d+)", r"&times;10<sup>\1\2</sup>", cell.suffix)
    rest = cell.fraction + suffix.replace("-", _MINUS)
    if len(cell.fraction) == tail[0] and not tail[1]:
        return whole + rest
    # A box of one width for all that follows the units lines the points up.
    room = tail[0] - 0.5 * bool(tail[0]) + len(tail[1]) + 2 * ("e" in tail[1])
    style = f"display:inline-block;width:{room:g}ch;text-align:left"
    return (
        f'{whole}<span style="{style}">{rest}</span>'
        if tail[1]
        else (
            f'<span style="padding-right:{_missing(cell, tail[0]):g}ch">{whole}{rest}</span>'
        )
    )


def _missing(cell: Number, longest: int) -> float:
    """The width of the decimals that a number lacks; a point is half a digit."""
    return longest - len(cell.fraction) - 0.5 * (not cell.fraction)


def _tag(
    name: str, content: str, align: str, *styles: str, span: int = 1, scope: str = ""
) -> str:
    style = ";".join(
        filter(None, ["padding:0.15em 0.6em", f"text-align:{align}", *styles])
    )
    attributes = f' colspan="{span}"' * (span > 1) + f' scope="{scope}"' * bool(scope)
    return f'<{name}{attributes} style="{style}">{content}</{name}>'


def _text(text: Phrase) -> str:
    # An element of its own keeps a dollar sign from pairing with another.
    return html.escape(plain(text)).replace("$", "<span>$</span>")
