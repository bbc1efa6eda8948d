"""How skewed the estimates are, for which no t reference allows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.sample import Interacted, LinearBlock, Sample
from mintest._covariance.leverage import unwhitened
from mintest._diagnostics.spreads import agreed, arms_compared, spread_score
from mintest._null import margins
from mintest._null.plan import Plan
from mintest._pivots import hall

# Below this, an estimate's skewness is harmless, and is not looked into.
_NEGLIGIBLE = 0.03
# Normal outcomes pass either test of skewness in this share of families.
_FALSE_ALARMS = 0.006
# Hall's approximation overstates the harm, since long tails also make t cautious.
_FELT = 0.9


@dataclass(frozen=True)
class Skewness:
    """For each hypothesis; all zero where the outcome may well be symmetric."""

    gamma: Floats  # the estimate's skewness if the arms had equal spreads
    unequal_gamma: Floats  # and with the spreads that they have
    spread_score: Floats  # a z score for unequal spreads, signed
    smaller_arm: Floats  # the sign that it has if the smaller arm varies more


def measure_skewness(family: Family, sample: Sample, binary: Bools) -> Skewness:
    # The three are for rows, and then for whole clusters if those are compared.
    measures = np.zeros((2, 3, len(family)))
    for block in sample.linear_blocks:
        for found, view in zip(measures, _views(block), strict=False):
            found[:, block.positions] = _measure(*view)
    gammas = np.hstack(
        [found[1:] * _beyond_chance(found[0], family) for found in measures]
    )
    gammas = gammas.reshape(2, 2, -1)
    gamma, unequal = np.take_along_axis(gammas, np.abs(gammas).argmax(1)[:, None], 1)[
        :, 0
    ]

    scores, smaller = np.zeros((2, len(family)))
    if np.abs(unequal).max() > _NEGLIGIBLE:
        for block in sample.linear_blocks:
            if (chosen := unequal[block.positions] != 0).any():
                weights = unwhitened(block.design, block.design.weights)
                sides = arms_compared(weights)
                smaller[block.positions] = np.sign((weights**3).sum(axis=1))
                for row, contrast in np.argwhere(chosen):
                    scores[block.positions[row, contrast]] = _spread_score(
                        block, row, sides[:, contrast]
                    )
    # A 0/1 outcome has one spread for each mean, which controls hide from that test.
    scores[binary] = 0
    return Skewness(gamma, unequal, scores, smaller)


def size_under_skewness(gamma: Floats, plan: Plan) -> float:
    """Roughly how often a 5% test rejects if it takes these estimates for symmetric."""
    level, g = 0.05 / len(gamma), _FELT * gamma * plan.signs
    cuts = margins.critical_values_at(np.array(level), plan.two_sided, np.inf)
    upper, lower = (special.ndtr(-hall.corrected(cuts, side * g)) for side in (1, -1))
    return float((upper + lower * plan.two_sided).sum())


def pooled(scores: Floats, family: Family) -> float:
    """The z score of a sum of z scores, allowing amply for their correlations."""
    counted = scores != 0
    variance = counted @ family.corr**2 @ counted
    return float(divide(abs(scores.sum()), np.sqrt(variance)))


def _beyond_chance(scores: Floats, family: Family) -> Bools:
    """Outcomes that lean one way together vouch for each other."""
    alone = np.abs(scores) > -special.ndtri(_FALSE_ALARMS / 2 / len(family))
    together = pooled(scores, family) > -special.ndtri(_FALSE_ALARMS / 2)
    return alone | together * (scores * scores.sum() > 0)


def by_row(block: LinearBlock) -> tuple[Floats, Floats]:
    """Weights and residuals, on the scale on which the errors are alike."""
    weights = unwhitened(block.design, block.design.weights)
    return weights, _unweighted(block, block.residuals)


def _unweighted(block: LinearBlock, residuals: Floats) -> Floats:
    root = block.design.sampling
    return residuals if root is None else residuals * divide(1.0, root)


def _spread_score(block: LinearBlock, row: int, sides: Bools) -> float:
    treated, residuals = block.treated, block.residuals[row]

    def score(values: Floats, adjusted: bool) -> float:
        return spread_score(_unweighted(block, values), sides, block.clusters, adjusted)

    if not isinstance(treated, Interacted):
        tested = treated.restrictions.shape[1] if treated else block.positions.shape[1]
        return score(residuals, block.design.rank > 2 * tested)
    # A small arm's own noisy slopes blur its short side, which then looks wider, by
    # about the root of their number. Common slopes show whether that is all there is.
    own, common = (score(residuals + v, True) for v in (0, treated.variation[row]))
    fewer, more = sorted(sides.sum(axis=1))
    blur = 2 * np.sqrt(block.design.rank / treated.n_arms * (1 - fewer / max(more, 1)))
    return float(np.clip(agreed([own, common]), own - blur, own + blur))


def _views(block: LinearBlock) -> list[tuple[Floats, Floats]]:
    """Weights and residuals by row, and by cluster if whole clusters are compared."""
    weights, residuals = by_row(block)
    views = [(weights, residuals)]
    if block.clusters is not None:
        codes = np.unique(block.clusters, return_inverse=True)[1]
        sizes = np.bincount(codes)
        totals = sum_by(weights, codes, len(sizes))
        if np.abs(totals).sum() > 0.5 * np.abs(weights).sum():
            views.append((totals, sum_by(residuals, codes, len(sizes)) / sizes))
    return views


def _measure(weights: Floats, residuals: Floats) -> Floats:
    """The skewness's z score and the two gammas, each regressions by contrasts."""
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
    own = divide(third, second**1.5) * np.sqrt(counts)
    within = (own * counts).sum(axis=0) / n_rows
    score = (_normal_score(own, counts) * np.sqrt(counts)).sum(axis=0) / np.sqrt(n_rows)

    # An estimate a'y has the third cumulant sum(a^3) E(e^3), over its variance^1.5.
    gamma = overall * (squares * weights).sum(axis=1) / squares.sum(axis=1) ** 1.5
    # The same again, with each row's error scaled by its own arm's spread.
    variances = divide(second, counts * 1.0)
    cubed = (sides * squares * weights).sum(axis=-1)
    cubes = (cubed[:, None] * variances**1.5).sum(axis=0)
    spread = ((sides * squares).sum(axis=-1)[:, None] * variances).sum(axis=0)
    return np.array([score, gamma, within * divide(cubes, spread**1.5)])


def _normal_score(skewness: Floats, counts: Ints) -> Floats:
    """D'Agostino's (1970), as in SciPy's skewtest, which would need the rows again."""
    n = np.maximum(counts, 8.0)  # the fewest for which it holds
    standard = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3)
    kurtosis /= (n - 2) * (n + 5) * (n + 7) * (n + 9)
    square = np.sqrt(2 * (kurtosis - 1)) - 1
    return np.arcsinh(standard * np.sqrt((square - 1) / 2)) / np.sqrt(
        np.log(square) / 2
    )
