"""One arm on one outcome, as the cells of a balance table."""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.experiment import MOST_TO_SORT
from mintest._report.contents.panel import Panel, marked, with_range
from mintest._report.model import Cell, Number
from mintest._report.phrases import Markup, Phrase
from mintest._report.view import ResultView

# The empty piece keeps it apart from an arm of that name.
TOTAL: Phrase = ("Total", Markup.of("", "", ""))


@dataclass(frozen=True)
class Profile:
    line: Cell  # "54.2 (9.1)"
    stack: tuple[Cell, Cell]  # the same on two lines
    size: Cell
    clusters: Cell


def describe(panel: Panel, total: bool) -> list[dict[Phrase, Profile]]:
    """The two arms of each hypothesis; none for a difference between subgroups."""
    result, k = panel.result, len(panel.names)
    assert result.arm_means is not None and result.arm_sds is not None
    assert result.arm_sizes is not None
    _check_recorded(result, total, panel.medians)
    clusters = _or_nan(result.arm_clusters, k, 2)
    numbers = np.dstack([result.arm_means, result.arm_sds, result.arm_sizes, clusters])
    numbers = np.hstack([numbers, _or_nan(result.totals, k, 4)[:, None]])
    quartiles = np.hstack(
        [
            _or_nan(result.arm_quartiles, k, 2, 3),
            _or_nan(result.total_quartiles, k, 3)[:, None],
        ]
    )
    return [
        {
            arm: _profile(panel, i, numbers[i, j], quartiles[i, j])
            for j, arm in [*enumerate(name.arms), *[(2, TOTAL)] * total]
            if not np.isnan(numbers[i, j, 0])
        }
        for i, name in enumerate(panel.names)
    ]


def _profile(panel: Panel, i: int, numbers: Floats, quartiles: Floats) -> Profile:
    mean, sd, size, clusters = numbers
    counts = panel.number(size, "count"), panel.number(clusters, "count")
    if panel.medians[i]:
        low, median, high = (panel.in_row(i, value, "mean") for value in quartiles)
        return Profile(line := with_range(median, low, high), (line, ()), *counts)
    centre, spread = panel.in_row(i, mean, "mean"), panel.in_row(i, sd, "mean")
    if not panel.percentages[i]:
        return Profile(
            _pair(centre, spread), (centre, marked(spread, "(", ")")), *counts
        )
    if panel.result.weights:  # such a share counts no one
        return Profile(_pair(centre, ()), (centre, ()), *counts)
    count = panel.number(round(mean * size), "count")
    return Profile(
        _pair(count, centre), (centre, beneath(marked(count, "(", ")"))), *counts
    )


def beneath(count: Cell) -> Cell:
    """A count among decimals. Lined up by its units, it would stick out on the left."""
    if not isinstance(count, Number):
        return count
    return Number.of_several(count.whole[:-1], count.whole[-1] + count.suffix, [count])


def _pair(first: Cell, second: Cell) -> Cell:
    second = marked(second, "(", ")")
    return Number.of_several(
        str(first), f" {second}" if second else "", [first, second]
    )


def _or_nan(values: Floats | None, *shape: int) -> Floats:
    return np.full(shape, np.nan) if values is None else values


def _check_recorded(result: ResultView, total: bool, medians: list[bool]) -> None:
    for option, asked in (("total=True", total), ("median", any(medians))):
        if asked and result.totals is None:
            raise ValueError(
                f"{option} needs numbers that this result did not record. Run "
                "treatment_effects again, with this version of mintest."
            )
    if any(medians) and np.isnan(_or_nan(result.arm_quartiles, 1)).all():
        raise ValueError(
            f"median needs quartiles, which a result keeps for data of up to "
            f"{MOST_TO_SORT:,} rows. Leave it out, or describe a sample of the rows."
        )
