"""What each arm's rows look like."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import ROUNDING, SAME_INPUT
from mintest._estimands.regression import Regression
from mintest._experiment.profiles import count_clusters, quartiles


class ArmCells(NamedTuple):
    """Each is (subgroups, arms), after any outcomes."""

    sizes: Floats
    weights: Floats
    squared_weights: Floats
    means: Floats
    squares: Floats  # about those means
    sds: Floats
    varies: Bools  # at all


class Arms:
    """For each of k hypotheses: the arm compared, and its reference arm."""

    def __init__(self, k: int) -> None:
        # NaN for a difference between subgroups.
        self.means, self.sds = np.empty((2, k, 2))
        self.sizes, self.nobs = np.empty((k, 2)), np.empty(k)
        # In each subgroup that it involves: the outcome varies within either arm.
        self.vary = np.empty(k, dtype=bool)
        self.differ = np.empty(k, dtype=bool)  # in any: between them
        self._clusters, self._quartiles = np.empty((k, 2)), np.empty((k, 2, 3))
        self._totals = np.empty((k, 7))  # mean, SD, rows, clusters and quartiles
        # Regressions of some of the arms, by their outcomes and subgroups.
        self._partial: dict[object, list[tuple[Regression, Ints]]] = {}

    def describe(self, regression: Regression, values: Floats, place: Ints) -> None:
        codes, cells = _by_cell(values, regression)
        clusters = count_clusters(regression, codes, cells.sizes.size)
        spread = quartiles(regression, values, codes, cells.sizes.size)
        self.record(regression, place, cells, clusters, spread)
        if len(regression.comparisons) == len(regression.layout.comparisons):
            self.record_totals(regression, place, _together(regression, values, cells))
        else:
            key = (
                *regression.outcomes,
                None,
                regression.layout.by,
                *regression.subgroups,
            )
            self._partial.setdefault(key, []).append((regression, place))

    def record(
        self,
        regression: Regression,
        place: Ints,
        cells: ArmCells,
        clusters: Floats,
        spread: Floats,
    ) -> None:
        """With the cells' counts of clusters, and their quartiles."""
        tests, pairs = regression.subgroup_contrasts, regression.pairs
        means, sizes, varies = cells.means, cells.sizes, cells.varies
        for own, by_cell in (
            (self.means, means),
            (self.sds, cells.sds),
            (self._clusters, clusters.reshape(1, *sizes.shape)),
            (self._quartiles, spread.reshape(*means.shape, 3)),
        ):
            own[place] = _by_test(by_cell, regression)[:, :, pairs]
        self.sizes[place] = (np.abs(tests) @ sizes)[:, pairs]
        self.nobs[place] = (np.abs(tests) @ sizes).sum(axis=1, keepdims=True)
        self.vary[place] = ~((tests != 0) @ ~varies[..., pairs].any(axis=-1))
        gaps = np.ptp(means[..., pairs], axis=-1)
        self.differ[place] = (tests != 0) @ (gaps > SAME_INPUT * np.abs(means).max())

    def record_totals(
        self, regression: Regression, place: Ints, totals: Floats
    ) -> None:
        """(outcomes, subgroups, 7), over all the arms."""
        self._totals[place] = _by_test(totals, regression)[:, :, None]

    def profiles(self) -> dict[str, Any]:
        """The fields of `Experiment` that only a baseline table reads."""
        for parts in self._partial.values():
            used = np.zeros(len(parts[0][0].layout.arms), dtype=bool)
            for regression, _ in parts:
                used[regression.rows] = True
            whole = replace(parts[0][0], rows=np.flatnonzero(used))
            values = whole.values()
            totals = _together(whole, values, _by_cell(values, whole)[1])
            for regression, place in parts:
                self.record_totals(regression, place, totals)
        return {
            "arm_clusters": self._clusters,
            "arm_quartiles": self._quartiles,
            "totals": self._totals[:, :4],
            "total_quartiles": self._totals[:, 4:],
        }


def _by_test(by_subgroup: Floats, regression: Regression) -> Floats:
    """With tests for subgroups on the second axis; NaN for a difference."""
    tests = regression.subgroup_contrasts
    found = by_subgroup[:, tests.argmax(axis=1)]
    found[:, tests.sum(axis=1) == 0] = np.nan
    return found


def _together(regression: Regression, values: Floats, cells: ArmCells) -> Floats:
    """(outcomes, subgroups, 7), over all the arms."""
    weight, codes = cells.weights.sum(axis=1), regression.subgroup_codes
    means = divide((cells.means * cells.weights).sum(axis=2), weight)
    squares = cells.squares + cells.weights * (cells.means - means[..., None]) ** 2
    df = weight - divide(cells.squared_weights.sum(axis=1), weight)
    columns = np.broadcast_arrays(
        means,
        np.sqrt(divide(squares.sum(axis=2), df)),
        cells.sizes.sum(axis=1),
        count_clusters(regression, codes, len(weight)),
    )
    return np.dstack([*columns, quartiles(regression, values, codes, len(weight))])


def _by_cell(values: Floats, regression: Regression) -> tuple[Ints, ArmCells]:
    """Also each row's cell."""
    layout = regression.layout
    shape = len(regression.subgroups), len(layout.arm_names)
    cells = regression.subgroup_codes * shape[1] + regression.arms
    members = 1.0 * (cells == np.arange(shape[0] * shape[1])[:, None])
    sizes = members.sum(axis=1)
    totals = squared = sizes
    if layout.weights is not None:
        members *= layout.weights[regression.rows]
        totals, squared = members.sum(axis=1), (members**2).sum(axis=1)
    df = totals - divide(squared, totals)
    means = divide(values @ members.T, totals)
    squares = np.empty_like(means)
    for row, row_means, total in zip(values, means, squares, strict=True):
        deviations = row_means.take(cells)
        deviations -= row
        total[:] = members @ np.square(deviations, out=deviations)
    sds = np.sqrt(divide(squares, df))
    varies = sds > 0
    for outcome, cell in np.argwhere(varies & (sds <= SAME_INPUT * np.abs(means))):
        spread = np.ptp(values[outcome, members[cell] > 0])
        varies[outcome, cell] = spread > 2 * ROUNDING * abs(means[outcome, cell])
    found = sizes, totals, squared, means, squares, sds, varies
    shaped: list[Any] = [
        row_means.reshape(*row_means.shape[:-1], *shape) for row_means in found
    ]
    return cells, ArmCells(*shaped)
