"""One family on its way into a table: its numbers as cells, and its rows."""

from dataclasses import dataclass, replace

import numpy as np

from mintest._report import rounding
from mintest._report.contents.columns import Column, Kind
from mintest._report.contents.names import Name, Outline
from mintest._report.model import Cell, Heading, Number, Row
from mintest._report.phrases import Phrase
from mintest._report.view import ResultView

_DECIMALS = {"statistic": 2, "ratio": 3, "percent": 1}


@dataclass(frozen=True)
class Panel:
    """One family, with the choices made on how to print it."""

    heading: Phrase
    result: ResultView
    names: list[Name]
    outline: Outline
    decimals: list[int | None]
    p_digits: int
    stars: list[str]
    starred: str  # the column that carries them
    tiers: list[int]  # 0 where the rows are not grouped by tier
    percentages: list[bool]  # rows whose means and effects are shares, to print so

    def number(self, value: float, kind: Kind, decimals: int | None = 0) -> Cell:
        if np.isnan(value):
            return ()
        if kind in ("p", "q"):
            text = rounding.pvalue(value, self.p_digits, self.result.resampling)
        elif kind == "percent":
            text = rounding.number(100 * value, decimals) + "%"
        else:
            text = rounding.number(value, decimals)
        return Number.parse(text, float(value))

    def in_row(self, i: int, value: float, kind: Kind) -> Cell:
        """The row decides how numbers in its outcome's units are printed."""
        if kind not in ("effect", "interval"):
            return self.number(value, kind, _DECIMALS.get(kind, 0))
        share = self.percentages[i] and np.isfinite(value)
        return self.number(value, "percent" if share else kind, self.decimals[i])

    def cells(self, key: str, column: Column) -> list[list[Cell]]:
        """A column's numbers: for each row one, or an interval's two."""
        values = column.values(self.result)
        if values is None:
            return [[()] for _ in self.names]
        rows = []
        for i, row in enumerate(values):
            stars = self.stars[i] * (key == self.starred)
            cells = (self.in_row(i, value, column.kind) for value in row)
            rows.append([marked(cell, "", stars) for cell in cells])
        return rows


@dataclass(frozen=True)
class Place:
    """Where an entry stands: under which headings, and beside which stub."""

    tier: int
    group: Phrase
    stub: Phrase


Lines = list[tuple[Cell, ...]]  # an entry's numbers: the first line, and those beneath


@dataclass(frozen=True)
class Block:
    """A panel as a layout sets it out."""

    headings: tuple[Heading, ...]
    entries: list[tuple[Place, Lines]]
    tests: list[Row]  # of the global null
    legend: Phrase = ()  # for the note: how to read an entry
    sizes: tuple[Cell, ...] = ()  # a line of counts under the entries


def marked(cell: Cell, before: str, after: str) -> Cell:
    """A number in brackets or with stars; a blank stays blank."""
    if not isinstance(cell, Number):
        return cell
    return replace(cell, whole=before + cell.whole, suffix=cell.suffix + after)
