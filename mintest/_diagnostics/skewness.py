"""How skewed the estimates are, for which no t reference allows."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats
from mintest._core.sample import LinearBlock, Sample

# Below this, an estimate's skewness is harmless, and is not looked into.
_NEGLIGIBLE = 0.08
_MOST_RANKED = 4000


@dataclass(frozen=True)
class Skewness:
    """For each hypothesis; all zero where the outcome may well be symmetric."""

    gamma: Floats  # the estimate's skewness if the arms had equal spreads
    unequal_gamma: Floats  # and with the spreads that they have
    spread_score: Floats  # a z score for unequal spreads, signed


def measure_skewness(sample: Sample) -> Skewness:
    measures = np.zeros((3, sample.n_hypotheses))
    # Normal outcomes pass this many standard errors in about 1% of families.
    noise = 0.2 - special.ndtri(0.005 / sample.n_hypotheses)
    for block in sample.linear_blocks:
        for weights, residuals in _views(block):
            found = _measure(weights, residuals, noise)
            known = measures[:, block.positions]
            larger = np.abs(found) > np.abs(known)
            measures[:, block.positions] = np.where(larger, found, known)
    return Skewness(*measures)


def _views(block: LinearBlock) -> list[tuple[Floats, Floats]]:
    """Weights and residuals by row, and by cluster if whole clusters are compared."""
    weights = block.design.weights
    views = [(weights, block.residuals)]
    if block.clusters is not None:
        codes = np.unique(block.clusters, return_inverse=True)[1]
        sizes = np.bincount(codes)
        totals = sum_by(weights, codes, len(sizes))
        if np.abs(totals).sum() > 0.5 * np.abs(weights).sum():
            views.append((totals, sum_by(block.residuals, codes, len(sizes)) / sizes))
    return views


def _measure(weights: Floats, residuals: Floats, noise: float) -> Floats:
    """The three measures, each regressions by contrasts."""
    squares = weights**2
    sides = arms_compared(weights)
    counts = sides.sum(axis=-1)[:, None]
    second, third = np.empty((2, 2, len(residuals), len(weights)))
    masks = sides.reshape(-1, sides.shape[-1]) * 1.0
    for row, values in enumerate(residuals):
        power = values * values
        second[:, row] = (masks @ power).reshape(2, -1)
        third[:, row] = (masks @ (power * values)).reshape(2, -1)
    n_rows = counts.sum(axis=0)
    overall = divide(third.sum(axis=0), second.sum(axis=0) ** 1.5) * np.sqrt(n_rows)
    # Within arms, so that unequal spreads alone do not pass for skewness.
    within = (divide(third, second**1.5) * counts**1.5).sum(axis=0) / n_rows
    skewed = np.abs(within) > noise * np.sqrt(6 / n_rows)

    # An estimate a'y has the third cumulant sum(a^3) E(e^3), over its variance^1.5.
    gamma = overall * (squares * weights).sum(axis=1) / squares.sum(axis=1) ** 1.5
    # The same again, with each row's error scaled by its own arm's spread.
    variances = divide(second, counts * 1.0)
    cubed = (sides * squares * weights).sum(axis=-1)
    cubes = (cubed[:, None] * variances**1.5).sum(axis=0)
    spread = ((sides * squares).sum(axis=-1)[:, None] * variances).sum(axis=0)
    unequal = within * divide(cubes, spread**1.5)
    scores = np.zeros_like(gamma)
    for row, contrast in np.argwhere(skewed & (np.abs(unequal) > _NEGLIGIBLE)):
        scores[row, contrast] = _spread_score(residuals[row], sides[:, contrast])
    return np.array([np.abs(gamma), np.abs(unequal), scores]) * skewed


def arms_compared(weights: Floats) -> Bools:
    """2 by m by n: the rows that carry real weight, upward and downward."""
    positive = np.maximum([weights, -weights], 0)
    typical = divide((positive**2).sum(axis=-1), positive.sum(axis=-1))
    return positive > 0.3 * typical[..., None]


def _spread_score(residuals: Floats, sides: Bools) -> float:
    """A rank test on distances from each arm's median: variances are too noisy here."""
    if sides.sum(axis=1).min() < 5:
        return 0.0
    arms = [residuals[side][:: side.sum() // _MOST_RANKED + 1] for side in sides]
    distances = np.concatenate([np.abs(arm - np.median(arm)) for arm in arms])
    ranks = stats.rankdata(np.round(distances / np.abs(residuals).max(), 9))
    ranks -= ranks.mean()
    share = len(arms[0]) / len(ranks)
    variance = ranks @ ranks * share * (1 - share)
    return float(divide(ranks[: len(arms[0])].sum(), np.sqrt(variance)))
