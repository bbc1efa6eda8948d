"""Whether the arms that a hypothesis compares differ in their spreads."""

import numpy as np
from scipy import stats

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats, Ints

# Of the typical weight. Through the controls, rows of other arms have a little too.
_LEAST_WEIGHT = 0.3
_SHORT_SIDE = 0.1  # a quantile near the end of a skewed outcome's short side
# An error in an arm's quantile moves all its ranks one way, which their z leaves out.
_RANKS_DISCOUNT = 0.75


def arms_compared(weights: Floats) -> Bools:
    """(2, m, n): the rows that carry real weight, upward and downward."""
    positive = np.maximum([weights, -weights], 0)
    typical = divide((positive**2).sum(axis=-1), positive.sum(axis=-1))
    return positive > _LEAST_WEIGHT * typical[..., None]


def spread_score(residuals: Floats, arm_masks: Bools, clusters: Ints | None) -> Floats:
    """For each outcome's residuals, a z score that is positive if the first arm varies
    more.

    It is Brown and Forsythe's (1974), unless Wilcoxon's test of the same distances is
    clearer, as it is for fewer but larger payments. A median that jumps between tied
    values misleads the ranks, so distances from a low quantile must agree.
    """
    if not arm_masks.any(axis=1).all():
        return np.zeros(len(residuals))
    lean = np.einsum("on,on->o", residuals**2, residuals)
    scale = np.copysign(np.abs(residuals).max(axis=1), lean)[:, None]
    arms = [residuals.compress(mask, axis=1) / scale for mask in arm_masks]
    units = None if clusters is None else clusters[np.nonzero(arm_masks)[1]]
    distances = [
        np.hstack(
            [np.abs(arm - np.quantile(arm, q, axis=1)[:, None]) for arm in arms]
        ).round(9)
        for q in (0.5, _SHORT_SIDE)
    ]
    plain, *ranked = (
        _z_scores(scores, arms[0].shape[1], units)
        for scores in (distances[0], *(stats.rankdata(d, axis=1) for d in distances))
    )
    by_ranks = _RANKS_DISCOUNT * agreed(*ranked)
    clearer = np.where(np.abs(by_ranks) > np.abs(plain), by_ranks, plain)
    # An outcome with two values has one spread for each mean.
    return np.where(_has_third_value(arms[0]) | _has_third_value(arms[1]), clearer, 0)


def agreed(first: Floats, second: Floats) -> Floats:
    """The one nearer zero, or zero if their signs differ."""
    nearer = np.where(np.abs(second) < np.abs(first), second, first)
    return np.where(first * second > 0, nearer, 0)


def _has_third_value(series: Floats) -> Bools:
    series = series.round(9)
    low, high = series.min(axis=1)[:, None], series.max(axis=1)[:, None]
    return ((series > low) & (series < high)).any(axis=1)


def _z_scores(scores: Floats, n_first: int, units: Ints | None) -> Floats:
    """Of the first arm's sum of scores, were the rows dealt at random."""
    scores = scores - scores.mean(axis=1, keepdims=True)
    share, variances = n_first / scores.shape[1], (scores**2).sum(axis=1)
    if units is not None:
        totals = sum_by(scores, units, units.max() + 1)
        variances = np.maximum(variances, (totals**2).sum(axis=1))
    variances *= share * (1 - share)
    return divide(scores[:, :n_first].sum(axis=1), np.sqrt(variances))
