"""The one table model, which every format draws.

Tables are pickled as they are, so a new field needs a default.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

from mintest._report.phrases import Phrase, plain


@dataclass(frozen=True)
class Number:
    """A formatted number, cut where a column aligns it: "(-12", ".30", ")"."""

    whole: str
    fraction: str
    suffix: str  # an exponent such as "e-08", a percent sign, a bracket, stars
    value: float | None = None  # before rounding; a percentage is held as a share
    parts: tuple[Number, ...] = ()  # where one cell holds several, as "54.2 (9.1)" does

    @classmethod
    def parse(cls, text: str, value: float | None = None) -> Number:
        whole, fraction, suffix = re.split(r"(\.\d+|(?=[e%)\]}*])|$)", text, maxsplit=1)
        return cls(whole, fraction, suffix, value)

    @classmethod
    def of_several(cls, first: str, rest: str, parts: Sequence[Cell]) -> Number:
        """A column aligns such cells where `first` ends."""
        numbers = tuple(part for part in parts if isinstance(part, Number))
        return cls(first, "", rest, numbers[0].value, numbers)

    def __str__(self) -> str:
        return self.whole + self.fraction + self.suffix


Cell = Number | Phrase  # the empty phrase is a blank cell
MergedCell = tuple[Cell, range]  # a cell, and the columns that it covers


@dataclass(frozen=True)
class Row:
    """A stub and one cell a column, or without cells a line across the table."""

    stub: Phrase
    cells: tuple[Cell, ...] = ()
    style: Literal["plain", "group", "tier", "panel"] = "plain"
    above: Literal["nothing", "space", "rule"] = "nothing"
    indented: bool = False
    continues: bool = False  # belongs to the row above: no page break between
    merged: bool = False  # each cell is centred under its `top` heading
    quoted: tuple[tuple[Phrase, Number], ...] = ()  # the numbers in a line of words

    @property
    def beneath(self) -> bool:
        """Whether it is a further line of numbers for the stub above."""
        return self.continues and not self.stub


@dataclass(frozen=True)
class Heading:
    """A column's heading. Neighbours with the same `over` share that spanner."""

    text: Phrase
    over: Phrase = ()
    top: Phrase = ()  # a spanner above that one
    number: Phrase = ()  # "(1)", on a line of its own under the headings
    held: bool = False  # to the column on its left, if the table must be split


@dataclass(frozen=True)
class Grid:
    """A column of stubs on the left, and columns of numbers."""

    headings: tuple[Heading, ...]
    rows: tuple[Row, ...]

    def column(self, j: int) -> list[Cell]:
        return [row.cells[j] for row in self.rows if row.cells and not row.merged]

    def cells(self, row: Row) -> list[MergedCell]:
        if row.merged:
            return [(row.cells[columns[0]], columns) for _, columns in self._runs(1)]
        return [(cell, range(j, j + 1)) for j, cell in enumerate(row.cells)]

    def tail(self, j: int) -> tuple[int, str]:
        """The longest fraction's length in a column, and its longest suffix."""
        numbers = [cell for cell in self.column(j) if isinstance(cell, Number)]
        return (
            max((len(n.fraction) for n in numbers), default=0),
            max((n.suffix for n in numbers), key=lambda s: (len(s), s), default=""),
        )

    def spanners(self) -> list[list[tuple[Phrase, range]]]:
        """The lines above the headings, from the top."""
        lines = (list(self._runs(depth)) for depth in (1, 2))
        return [line for line in lines if any(text for text, _ in line)]

    def merged_cells(self) -> list[MergedCell]:
        """The spanners and merged cells, for which their columns must find room."""
        above = [spanner for line in self.spanners()[::-1] for spanner in line]
        below = [cell for row in self.rows if row.merged for cell in self.cells(row)]
        return [*above, *below]

    def _runs(self, depth: int) -> Iterator[tuple[Phrase, range]]:
        """Each spanner with its columns; a column without one comes alone."""
        paths = [(heading.top, heading.over)[:depth] for heading in self.headings]
        for path, run in groupby(range(len(paths)), paths.__getitem__):
            columns = list(run)
            if path[-1]:
                yield path[-1], range(columns[0], columns[-1] + 1)
            else:
                yield from (((), range(j, j + 1)) for j in columns)

    def select(self, columns: Sequence[int]) -> Grid:
        """Some of the columns, without the rows that have nothing in them."""
        rows = []
        for row in self.rows:
            if row.cells:
                row = replace(row, cells=tuple(row.cells[j] for j in columns))
                wanted = any(row.cells)
            else:  # a heading is repeated, but a closing line is said once
                wanted = not row.continues or len(self.headings) - 1 in columns
            rows += [row] if wanted else []
        return Grid(tuple(self.headings[j] for j in columns), tuple(rows))

    def numbers(self) -> list[Phrase]:
        """The line under the headings; empty if the columns are not numbered."""
        return [heading.number for heading in self.headings if heading.number]

    def is_centred(self, j: int) -> bool:
        """Whether a column has centred or compound cells, which its heading matches."""
        alone = (j, j + 1) in ((run.start, run.stop) for _, run in self._runs(1))
        merged = alone and any(row.merged for row in self.rows)
        compound = any(isinstance(c, Number) and c.parts for c in self.column(j))
        return merged or compound or bool(self.headings[j].number)

    def held_to_next(self, i: int) -> bool:
        """Whether a page must not break after row i."""
        rows = self.rows
        return i + 1 < len(rows) and (rows[i].style != "plain" or rows[i + 1].continues)

    def spare_rows(self, i: int) -> int:
        """How many rows below row i have no stub, and so leave room for its own."""
        n = 0
        while i + n + 1 < len(self.rows) and self.rows[i + n + 1].beneath:
            n += 1
        return n


@dataclass(frozen=True)
class Sheet:
    """A grid with all that is printed around it."""

    title: Phrase
    facts: tuple[tuple[Phrase, Phrase], ...]  # a block of names and values on top
    grid: Grid
    notes: tuple[Phrase, ...]  # one a paragraph
    remarks: tuple[Phrase, ...] = ()  # for the author: comments in the LaTeX source


def cell_text(cell: Cell) -> str:
    return str(cell) if isinstance(cell, Number) else plain(cell)
