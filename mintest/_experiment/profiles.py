"""What a baseline table says of groups of rows, beyond their means."""

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.experiment import MOST_TO_SORT
from mintest._core.tolerances import SUMMED
from mintest._estimands.regression import Regression

_QUARTILES = np.array([0.25, 0.5, 0.75])
_AT_ONCE = 2**16  # values, which fit the cache


def count_clusters(regression: Regression, groups: Ints, n_groups: int) -> Floats:
    """The user's clusters in each group of the regression's rows; NaN without any."""
    layout = regression.layout
    codes = layout.assigned_clusters if layout.clustered_by_strata else layout.clusters
    if layout.cluster is None or codes is None:
        return np.full(n_groups, np.nan)
    codes = codes[regression.rows]
    seen = np.zeros((n_groups, codes.max() + 1), dtype=bool)
    seen[groups, codes] = True
    return 1.0 * np.count_nonzero(seen, axis=1)


def quartiles(
    regression: Regression, values: Floats, groups: Ints, n_groups: int
) -> Floats:
    """(outcomes, groups, 3): where the weighted distribution function reaches each.

    Where it is flat at that height, the middle of the flat part, as for a median.
    """
    found = np.full((len(values), n_groups, 3), np.nan)
    if len(regression.layout.arms) > MOST_TO_SORT:
        return found
    weights = regression.layout.weights
    for group in range(n_groups):
        if not len(rows := np.flatnonzero(groups == group)):
            continue
        if weights is None:
            step = max(_AT_ONCE // len(rows), 1)
            for some in (slice(i, i + step) for i in range(0, len(values), step)):
                found[some, group] = _plain_quartiles(values[some].take(rows, axis=1))
        elif (mass := weights[regression.rows[rows]]).any():
            found[:, group] = [_weighted_quartiles(row[rows], mass) for row in values]
    return found


def _plain_quartiles(values: Floats) -> Floats:
    """It reorders the values, but only as far as it must."""
    found, start = np.empty((len(values), 3)), 0
    for quartile, reach in zip(found.T, _QUARTILES * values.shape[1], strict=True):
        above = int(reach)
        values[:, start:].partition(above - start, axis=1)
        quartile[:] = values[:, above]
        if above == reach:
            quartile[:] = (quartile + values[:, start:above].max(axis=1)) / 2
        start = above
    return found


def _weighted_quartiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    so_far = np.cumsum(weights[order])
    heights = so_far[-1] * (_QUARTILES + np.array([[-SUMMED], [SUMMED]]))
    return values[order[np.searchsorted(so_far, heights)]].mean(axis=0)
