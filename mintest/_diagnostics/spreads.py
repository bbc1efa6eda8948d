"""Whether the arms that a hypothesis compares differ in their spreads."""

import numpy as np
from scipy import stats

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints

# Of the typical weight. Through the controls, rows of other arms have a little too.
_LEAST_WEIGHT = 0.3
_SHORT_SIDE = 0.1  # a quantile near the end of a skewed outcome's short side


def arms_compared(weights: Floats) -> Bools:
    """(2, m, n): the rows that carry real weight, upward and downward."""
    positive = np.maximum([weights, -weights], 0)
    typical = divide((positive**2).sum(axis=-1), positive.sum(axis=-1))
    return positive > _LEAST_WEIGHT * typical[..., None]


def spread_score(residuals: Floats, arm_masks: Bools, clusters: Ints | None) -> float:
    """A z score that is positive if the first arm varies more.

    It is Brown and Forsythe's (1974), unless Wilcoxon's test of the same distances is
    clearer, as it is for fewer but larger payments. A median that jumps between tied
    values misleads the ranks, so distances from a low quantile must agree.
    """
    scale = np.copysign(np.abs(residuals).max(), residuals**2 @ residuals)
    arms = [residuals[mask] / scale for mask in arm_masks]
    if all(len(np.unique(arm.round(9))) <= 2 for arm in arms) or not all(
        map(len, arms)
    ):
        return 0.0  # an outcome with two values has one spread for each mean
    units = None if clusters is None else clusters[np.nonzero(arm_masks)[1]]
    distances = [
        np.concatenate([np.abs(arm - np.quantile(arm, q)) for arm in arms]).round(9)
        for q in (0.5, _SHORT_SIDE)
    ]
    plain, *ranked = (
        _z_score(scores, len(arms[0]), units)
        for scores in (distances[0], *map(stats.rankdata, distances))
    )
    return max(plain, agreed(*ranked), key=abs)


def agreed(first: float, second: float) -> float:
    """The one nearer zero, or zero if their signs differ."""
    return min(first, second, key=abs) if first * second > 0 else 0.0


def _z_score(scores: Floats, n_first: int, units: Ints | None) -> float:
    """Of the first arm's sum of scores, were the rows dealt at random."""
    scores = scores - scores.mean()
    share, variance = n_first / len(scores), float(scores @ scores)
    if units is not None:
        totals = np.bincount(units, scores)
        variance = max(variance, float(totals @ totals))
    variance *= share * (1 - share)
    return float(divide(scores[:n_first].sum(), np.sqrt(variance)))
