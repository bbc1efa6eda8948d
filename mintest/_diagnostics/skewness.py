"""How skewed the estimates are, for which no t reference allows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.sample import LinearBlock, Sample
from mintest._covariance.leverage import unwhitened
from mintest._diagnostics.spreads import agreed, arms_compared, spread_score
from mintest._null import margins
from mintest._null.plan import Plan
from mintest._pivots import hall

# Normal outcomes pass for skewed in about this share of families.
_SKEWNESS_LEVEL = 0.006
_AT_ONCE = 2**16  # residuals, which fit the cache


@dataclass(frozen=True)
class Skewness:
    """For each hypothesis; zero where the outcome may well be symmetric."""

    gamma: Floats  # the estimate's skewness if the arms had equal spreads
    unequal_gamma: Floats  # and with the spreads that they have


def measure_skewness(family: Family, sample: Sample) -> Skewness:
    # For rows, and then for whole clusters if those are compared.
    measures = np.zeros((2, 3, len(family)))
    for block in sample.linear_blocks:
        for found, view in zip(measures, _views(block), strict=False):
            found[:, block.positions] = _measure(*view)
    return judge_skewness(family, measures)


def judge_skewness(family: Family, measures: Floats) -> Skewness:
    """`measures` is (2, 3, k): a z score and the two gammas, by row and by cluster."""
    rows, clusters = (
        found[1:] * beyond_chance(found[0], family, _SKEWNESS_LEVEL)
        for found in measures
    )
    return Skewness(*np.where(np.abs(clusters) > np.abs(rows), clusters, rows))


def spread_scores(sample: Sample, chosen: Bools) -> tuple[Floats, Floats]:
    """Z scores for unequal spreads, and their signs if the smaller arm varies more."""
    scores, smaller_arm = np.zeros((2, len(chosen)))
    for block in sample.linear_blocks:
        weights = unwhitened(block.design, block.design.weights)
        arm_masks = arms_compared(weights)
        smaller_arm[block.positions] = np.sign((weights**3).sum(axis=1))
        step = max(_AT_ONCE // len(block.rows), 1)
        for contrast, positions in enumerate(block.positions.T):
            wanted = np.flatnonzero(chosen[positions])
            for start in range(0, len(wanted), step):
                rows = wanted[start : start + step]
                found = _spread_score(block, rows, arm_masks[:, contrast])
                scores[positions[rows]] = found
    return scores, smaller_arm


def size_under_skewness(gamma: Floats, plan: Plan) -> float:
    """Roughly how often a 5% test rejects if it takes these estimates for symmetric."""
    level, g = 0.05 / len(gamma), gamma * plan.signs
    cuts = margins.critical_values_at(np.array(level), plan.two_sided, np.inf)
    upper, lower = (special.ndtr(-hall.corrected(cuts, side * g)) for side in (1, -1))
    return float((upper + lower * plan.two_sided).sum())


def beyond_chance(scores: Floats, family: Family, level: float) -> Bools:
    """Each z score alone, or with the rest: outcomes that lean one way together vouch
    for each other. The sum's variance allows amply for their correlations."""
    counted = scores != 0
    alone = np.abs(scores) > -special.ndtri(level / 2 / max(counted.sum(), 1))
    error = np.sqrt(counted @ family.corr**2 @ counted)
    together = abs(scores.sum()) > -special.ndtri(level / 2) * error
    return alone | together * (scores * scores.sum() > 0)


def by_row(block: LinearBlock) -> tuple[Floats, Floats]:
    """Weights and residuals, on the scale on which the errors are alike."""
    weights = unwhitened(block.design, block.design.weights)
    return weights, _unweighted(block, block.residuals)


def _unweighted(block: LinearBlock, residuals: Floats) -> Floats:
    root = block.design.sampling
    return residuals if root is None else residuals * divide(1.0, root)


def _spread_score(block: LinearBlock, rows: Ints, arm_masks: Bools) -> Floats:
    def score(residuals: Floats) -> Floats:
        return spread_score(_unweighted(block, residuals), arm_masks, block.clusters)

    residuals = block.residuals[rows]
    if block.by_arm is None:
        return score(residuals)
    # A small arm's noisy slopes widen its residuals, so common slopes must agree.
    return agreed(score(residuals), score(residuals + block.by_arm.variation[rows]))


def _views(block: LinearBlock) -> list[tuple[Floats, Floats]]:
    """Weights and residuals by row, and by cluster if whole clusters are compared."""
    weights, residuals = by_row(block)
    views = [(weights, residuals)]
    if block.clusters is not None:
        codes = np.unique(block.clusters, return_inverse=True)[1]
        sizes = np.bincount(codes)
        totals = sum_by(weights, codes, len(sizes))
        if 2 * np.abs(totals).sum() > np.abs(weights).sum():  # most does not cancel
            views.append((totals, sum_by(residuals, codes, len(sizes)) / sizes))
    return views


def _measure(weights: Floats, residuals: Floats) -> Floats:
    """The skewness's z score and the two gammas: (3, regressions, contrasts)."""
    squares = weights**2
    arm_masks = arms_compared(weights)
    counts = arm_masks.sum(axis=-1)[:, None]
    second, third = np.empty((2, 2, len(residuals), len(weights)))
    masks = arm_masks.reshape(-1, arm_masks.shape[-1]) * 1.0
    for row, values in enumerate(residuals):
        power = values * values
        second[:, row] = (masks @ power).reshape(2, -1)
        third[:, row] = (masks @ (power * values)).reshape(2, -1)
    n_rows = counts.sum(axis=0)
    overall = divide(third.sum(axis=0), second.sum(axis=0) ** 1.5) * np.sqrt(n_rows)
    # Within arms, so that unequal spreads alone do not pass for skewness.
    within = (divide(third, second**1.5) * counts**1.5).sum(axis=0) / n_rows

    # An estimate a'y has the third cumulant sum(a^3) E(e^3), over its variance^1.5.
    gamma = overall * (squares * weights).sum(axis=1) / squares.sum(axis=1) ** 1.5
    # The same again, with each row's error scaled by its arm's spread.
    variances = divide(second, counts * 1.0)
    cubed = (arm_masks * squares * weights).sum(axis=-1)
    cubes = (cubed[:, None] * variances**1.5).sum(axis=0)
    spread = ((arm_masks * squares).sum(axis=-1)[:, None] * variances).sum(axis=0)
    score = within * np.sqrt(n_rows / 6)
    return np.array([score, gamma, within * divide(cubes, spread**1.5)])
