"""Whether the arms that a hypothesis compares differ in their spreads."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints

_MOST_RANKED = 4000
_FEWEST_ROWS = 5
_ORIGIN, _STEP = 0.1, 0.08  # a quantile, and the step in the derivative below
_HEAP = 3  # rows for each distinct value
_SECOND_LOOK = 0.9  # so that two tests raise few more false alarms than one


def arms_compared(weights: Floats) -> Bools:
    """2 by m by n: the rows that carry real weight, upward and downward."""
    positive = np.maximum([weights, -weights], 0)
    typical = divide((positive**2).sum(axis=-1), positive.sum(axis=-1))
    return positive > 0.3 * typical[..., None]


def spread_score(
    residuals: Floats, sides: Bools, clusters: Ints | None, adjusted: bool
) -> float:
    """A z score, by ranks of the distances from a quantile on each arm's short side.

    Variances are too noisy in skewed data, and the median of counts jumps. But errors
    in the controls' slopes blur that side, so `adjusted` residuals get a second test.
    """
    if sides.sum(axis=1).min() < _FEWEST_ROWS:
        return 0.0
    rows = [np.flatnonzero(side)[:: side.sum() // _MOST_RANKED + 1] for side in sides]
    scale = np.copysign(np.abs(residuals).max(), residuals**2 @ residuals)
    arms = [residuals[arm] / scale for arm in rows]
    if all(len(np.unique(arm.round(9))) <= 2 for arm in arms):
        return 0.0  # an outcome with two values has one spread for each mean
    units = None if clusters is None else clusters[np.concatenate(rows)]
    choices = product(*map(_origins, arms))
    first = agreed(_rank_test(arms, origins, units) for origins in choices)
    second = _SECOND_LOOK * _brown_forsythe(arms, units) if adjusted else 0.0
    return max(first, second, key=abs)


def agreed(scores: Iterable[float]) -> float:
    """The one nearest zero, or zero if their signs differ."""
    ordered = sorted(scores)
    return min(max(0.0, ordered[0]), ordered[-1])


def _brown_forsythe(arms: list[Floats], units: Ints | None) -> float:
    scores = np.concatenate([np.abs(arm - np.median(arm)) for arm in arms])
    scores -= scores.mean()
    return _z_score(scores, scores, len(arms[0]), units)


def _origins(arm: Floats) -> set[float]:
    """Its quantile; or where values lie in heaps, the ends of that quantile's range.

    Among heaps a quantile jumps, and moves all the ranks further than its error says.
    """
    reach = 1.5 * np.sqrt(_ORIGIN * (1 - _ORIGIN) / len(arm))
    ends = np.quantile(
        arm, [max(_ORIGIN - reach, 0), _ORIGIN + reach], method="nearest"
    )
    near = arm[(arm >= ends[0]) & (arm <= ends[1])]
    if len(near) > _HEAP * len(np.unique(near.round(9))):
        return set(ends.tolist())
    return {float(np.quantile(arm, _ORIGIN, method="median_unbiased"))}


def _rank_test(
    arms: list[Floats], origins: Sequence[float], units: Ints | None
) -> float:
    centred = np.concatenate(
        [arm - origin for arm, origin in zip(arms, origins, strict=True)]
    ).round(9)
    distances = np.sort(np.abs(centred))

    def ranks(centre: float) -> Floats:
        moved = np.abs(centred - centre)
        return (
            distances.searchsorted(moved) + distances.searchsorted(moved, "right")
        ) / 2

    scores = ranks(0.0)
    scores -= scores.mean()
    # An error in an arm's quantile moves all its ranks one way.
    low, high = (
        ranks(q).mean()
        for q in np.quantile(centred, [_ORIGIN - _STEP, _ORIGIN + _STEP])
    )
    influence = scores + (high - low) / (2 * _STEP) * np.sign(centred) / 2
    influence -= influence.mean()
    return _z_score(scores, influence, len(arms[0]), units)


def _z_score(
    scores: Floats, influence: Floats, first: int, units: Ints | None
) -> float:
    """Of the first arm's sum of centred scores, were the rows dealt at random."""
    share, variance = first / len(scores), float(influence @ influence)
    if units is not None:
        totals = np.bincount(units, influence)
        variance = max(variance, float(totals @ totals))
    return float(divide(scores[:first].sum(), np.sqrt(variance * share * (1 - share))))
