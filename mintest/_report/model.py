"""The one table model, which the text, HTML and LaTeX renderers all draw."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from mintest._report.phrases import Phrase, plain


@dataclass(frozen=True)
class Number:
    """A formatted number, cut where a column aligns it: "(-12", ".30", ")"."""

    whole: str
    fraction: str
    suffix: str  # an exponent such as "e-08", a closing bracket, stars

    @classmethod
    def parse(cls, text: str) -> Number:
        whole, fraction, suffix = re.split(r"(\.\d+|(?=[e)\]}*])|$)", text, maxsplit=1)
        return cls(whole, fraction, suffix)

    def __str__(self) -> str:
        return self.whole + self.fraction + self.suffix


Cell = Number | Phrase  # the empty phrase is a blank cell


@dataclass(frozen=True)
class Row:
    """A stub and one cell a column, or without cells a line across the table."""

    stub: Phrase
    cells: tuple[Cell, ...] = ()
    style: Literal["plain", "group", "panel"] = "plain"
    above: Literal["nothing", "space", "rule"] = "nothing"
    indented: bool = False
    continues: bool = False  # belongs to the row above: no page break between

    @property
    def beneath(self) -> bool:
        """Whether it is a further line of numbers for the stub above."""
        return self.continues and not self.stub


@dataclass(frozen=True)
class Heading:
    """A column's heading. Neighbours with the same `over` share that spanner."""

    text: Phrase
    over: Phrase = ()


@dataclass(frozen=True)
class Grid:
    """A column of stubs on the left, and columns of numbers."""

    headings: tuple[Heading, ...]
    rows: tuple[Row, ...]

    def column(self, j: int) -> list[Cell]:
        return [row.cells[j] for row in self.rows if row.cells]

    def tail(self, j: int) -> tuple[int, str]:
        """The longest fraction's length in a column, and its longest suffix."""
        numbers = [cell for cell in self.column(j) if isinstance(cell, Number)]
        return (
            max((len(n.fraction) for n in numbers), default=0),
            max((n.suffix for n in numbers), key=lambda s: (len(s), s), default=""),
        )

    def spanners(self) -> Iterator[tuple[Phrase, range]]:
        """Each spanner with its columns; a column without one comes alone."""
        start = 0
        for j, heading in enumerate(self.headings):
            following = self.headings[j + 1].over if j + 1 < len(self.headings) else ()
            if not heading.over or following != heading.over:
                yield heading.over, range(start, j + 1)
                start = j + 1

    def has_spanners(self) -> bool:
        return any(heading.over for heading in self.headings)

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
