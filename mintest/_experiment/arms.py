"""What each arm's rows look like."""

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import ROUNDING, SAME_INPUT
from mintest._estimands.regression import Regression


class Arms:
    """For each of k hypotheses: the arm compared, and its reference arm."""

    def __init__(self, k: int) -> None:
        # NaN for a difference between subgroups.
        self.means, self.sds = np.empty((2, k, 2))
        self.sizes, self.nobs = np.empty((k, 2)), np.empty(k)
        # In each subgroup that it involves: the outcome varies within either arm.
        self.vary = np.empty(k, dtype=bool)
        self.differ = np.empty(k, dtype=bool)  # in any: between them

    def describe(self, regression: Regression, values: Floats, place: Ints) -> None:
        tests, pairs = regression.subgroup_contrasts, regression.pairs
        means, sds, sizes, varies = _by_cell(values, regression)
        single = tests.sum(axis=1, keepdims=True) != 0
        for own, by_cell in ((self.means, means), (self.sds, sds)):
            by_test = np.where(single, by_cell[:, tests.argmax(axis=1)], np.nan)
            own[place] = by_test[..., pairs]
        self.sizes[place] = (np.abs(tests) @ sizes)[:, pairs]
        self.nobs[place] = (np.abs(tests) @ sizes).sum(axis=1, keepdims=True)
        self.vary[place] = ~((tests != 0) @ ~varies[..., pairs].any(axis=-1))
        gaps = np.ptp(means[..., pairs], axis=-1)
        self.differ[place] = (tests != 0) @ (gaps > SAME_INPUT * np.abs(means).max())


def _by_cell(
    values: Floats, regression: Regression
) -> tuple[Floats, Floats, Floats, Bools]:
    """Means, standard deviations, rows, and whether the values vary at all: each
    (outcomes, subgroups, arms), but for the rows."""
    layout = regression.layout
    shape = len(regression.subgroups), len(layout.arm_names)
    cells = regression.subgroup_codes * shape[1] + regression.arms
    members = 1.0 * (cells == np.arange(shape[0] * shape[1])[:, None])
    sizes = members.sum(axis=1)
    totals, df = sizes, sizes - 1
    if layout.weights is not None:
        members *= layout.weights[regression.rows]
        totals = members.sum(axis=1)
        df = totals - divide((members**2).sum(axis=1), totals)
    means = divide(values @ members.T, totals)
    squares = np.empty_like(means)
    for row, own, total in zip(values, means, squares, strict=True):
        deviations = own.take(cells)
        deviations -= row
        total[:] = members @ np.square(deviations, out=deviations)
    sds = np.sqrt(divide(squares, df))
    varies = sds > 0
    for outcome, cell in np.argwhere(varies & (sds <= SAME_INPUT * np.abs(means))):
        spread = np.ptp(values[outcome, members[cell] > 0])
        varies[outcome, cell] = spread > 2 * ROUNDING * abs(means[outcome, cell])
    by_outcome = (-1, *shape)
    return (
        means.reshape(by_outcome),
        sds.reshape(by_outcome),
        sizes.reshape(shape),
        varies.reshape(by_outcome),
    )
