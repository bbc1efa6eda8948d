"""One family on its way into a table: its numbers as cells, and its rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.facts import Scale
from mintest._report import rounding
from mintest._report.contents import wording
from mintest._report.contents.columns import Column, Kind
from mintest._report.contents.names import Name, Namer, Outline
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
    mean_decimals: list[int | None]
    p_digits: int
    stars: list[str]
    starred: str  # the column that carries them
    tiers: list[int]  # 0 where the rows are not grouped by tier
    percentages: list[bool]  # rows whose means and effects are shares, to print so
    medians: list[bool]  # rows whose arms a balance table describes by their quartiles
    scale: Scale | None = None  # of every row, if the heading is to name it
    tested: bool = True  # False for a table that only describes the arms

    @classmethod
    def plain(cls, result: ResultView, namer: Namer, outline: Outline) -> Panel:
        """Without a table's options, and with a star for each rejection."""
        never = [False] * len(result.labels)
        return cls(
            heading=(),
            result=result,
            names=namer.names(result),
            outline=outline,
            decimals=rounding.row_decimals(result),
            mean_decimals=rounding.mean_decimals(result),
            p_digits=4,
            stars=["*" * bool(reject) for reject in result.frame["reject"]],
            starred="step_down",
            tiers=wording.tiers(result),
            percentages=never,
            medians=never,
        )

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
        """The row decides how its estimates and its arms' means are printed."""
        if kind == "mean":
            share = self.percentages[i]
            return self.number(
                value, "percent" if share else kind, self.mean_decimals[i]
            )
        if kind not in ("effect", "interval"):
            return self.number(value, kind, _DECIMALS.get(kind, 0))
        if (
            self.result.scales
            and self.result.scales[i].unit == "percent"
            and np.isfinite(value)
        ):
            return self.number(value / 100, "percent", self.decimals[i])
        points = 100 if self.percentages[i] else 1
        return self.number(points * value, kind, self.decimals[i])

    def cells(self, key: str, column: Column) -> list[list[Cell]]:
        """A column's cells: for each row one, or an interval's two."""
        values = column.values(self.result)
        if values is None:
            return [[()] * (1 + (column.kind == "interval")) for _ in self.names]
        if column.kind == "events":
            digits = rounding.share_decimals(self.result)
            return [[self._events(*own)] for own in zip(values, digits, strict=True)]
        rows = []
        for i, row in enumerate(values):
            stars = self.stars[i] * (key == self.starred)
            if column.kind == "estimate_ci":
                estimate, *ends = (self.in_row(i, value, "effect") for value in row)
                rows.append([with_range(marked(estimate, "", stars), *ends)])
            else:
                cells = (self.in_row(i, value, column.kind) for value in row)
                rows.append([marked(cell, "", stars) for cell in cells])
        return rows

    def _events(self, numbers: Floats, decimals: int) -> Cell:
        share, size = numbers
        if np.isnan(share):
            return ()
        count, of = (self.number(n, "count") for n in (round(share * size), size))
        percent = marked(self.number(share, "percent", decimals), "(", ")")
        return Number.of_several(f"{count}/{of}", f" {percent}", [count, of, percent])


@dataclass(frozen=True)
class Place:
    """Where an entry stands: under which headings, and beside which stub."""

    tier: int
    group: Phrase
    stub: Phrase


Lines = list[tuple[Cell, ...]]  # an entry's numbers: the first line, and those beneath


@dataclass(frozen=True)
class LaidOutPanel:
    """A panel as a layout sets it out."""

    headings: tuple[Heading, ...]
    entries: list[tuple[Place, Lines]]
    tests: list[Row]  # of the global null
    legend: Phrase = ()  # for the note: how to read an entry
    # Lines of counts under the entries, by their stubs.
    counts: dict[Phrase, tuple[Cell, ...]] = field(default_factory=dict)
    shared: bool = False  # it stands for all the panels


def marked(cell: Cell, before: str, after: str) -> Cell:
    """A number in brackets or with stars; a blank stays blank."""
    if not isinstance(cell, Number):
        return cell
    return replace(cell, whole=before + cell.whole, suffix=cell.suffix + after)


def with_range(centre: Cell, low: Cell, high: Cell) -> Cell:
    """As in "0.57 (0.46 to 0.70)"."""
    if not (centre or low or high):
        return ()
    first = str(centre).rstrip("*") if centre else ""
    rest = "*" * str(centre).count("*") + f" ({low} to {high})" * bool(low and high)
    undefined = Number("", "", "", np.nan)  # as a ratio of no events to none is
    parts = [centre or undefined, marked(low, "(", ""), marked(high, "", ")")]
    return Number.of_several(first, rest, parts)
