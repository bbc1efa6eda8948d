"""The power of the global null's tests, which the first step alone decides.

Each accepts a convex region, which a line parallel to the effects meets in an interval.
So that direction is integrated exactly and only the others are drawn: the power is
precise and smooth in the sample size, and one set of intervals serves every size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from mintest._adjust.intervals import critical_level
from mintest._adjust.stepdown import global_share, single_step
from mintest._core.arrays import Floats
from mintest._core.tolerances import RECOMPUTED
from mintest._null import margins
from mintest._null.asymptotic.integrated import AsymptoticLaw
from mintest._null.asymptotic.quadratic import weighted_chi2_sf
from mintest._null.law import NullLaw
from mintest._null.statistics import call_safely
from mintest._planning.graphical import local_level
from mintest._planning.study import BATCH, PlannedStudy

_LINES = 2**16

PowerCurve = Callable[[float], float]
Intervals = tuple[Floats, Floats]


@dataclass(frozen=True)
class Levels:
    """The p-values, over their weights, at or below which the first step rejects."""

    minp: float  # a hypothesis, under plain MinP
    combined: float  # a hypothesis, under the combined test
    overall: float  # the global test, under the combined test


def first_levels(study: PlannedStudy, nobs: float) -> Levels:
    """Only a user's global function can make these depend on `nobs`."""
    if study.plan.graph:
        level = local_level(study, study.weights)
        return Levels(level, level, 0.0)
    law, options = _null_law(study, nobs), study.options
    minp = critical_level(law, None, options.alpha)
    if study.plan.global_test is None:
        return Levels(minp, minp, 0.0)
    level = min(critical_level(law, options.split, options.alpha), minp)
    if law.bound:
        share = global_share(len(study.family), options.split)
        return Levels(minp, level, options.alpha * share)
    if options.split == "hypotheses":
        return Levels(minp, level, level)
    return Levels(minp, level, float(single_step(law, np.array([level]))[0]))


def wald_power(study: PlannedStudy, nobs: float) -> float:
    rank, alpha = study.family.rank, study.options.alpha
    # SciPy's series fails for huge noncentralities, long after the power is 1.
    noncentrality = min(nobs * float(study.shift @ study.shift), 1e6)
    if noncentrality < RECOMPUTED:
        return float(alpha)
    return float(stats.ncx2.sf(special.chdtri(rank, alpha), rank, noncentrality))


def power_curve(
    study: PlannedStudy, level: float, global_level: float = 0
) -> PowerCurve:
    """The chance that a hypothesis or the global test reaches its level, by `nobs`."""
    if global_level and study.plan.global_test == "custom":
        alone = power_curve(study, level)
        return lambda nobs: min(
            alone(nobs) + _gain_from_function(study, level, global_level, nobs), 1
        )
    distance = float(np.linalg.norm(study.shift))
    direction = study.shift / distance if distance else study.loadings[0]
    regions: list[_Slabs | _Ellipsoid] = [_box(study, level)]
    if global_level:
        regions.append(_global_region(study, global_level))
    lowers, uppers = [], []
    for noise in study.noise(_LINES):
        feet = noise - np.outer(direction, direction @ noise)
        ends = np.array([region(feet, direction) for region in regions])
        lowers.append(ends[:, 0].max(axis=0))
        uppers.append(ends[:, 1].min(axis=0))
    lower, upper = np.concatenate(lowers), np.concatenate(uppers)
    lower, upper = lower[lower < upper], upper[lower < upper]

    def curve(nobs: float) -> float:
        centre = distance * np.sqrt(float(nobs))
        accepted = special.ndtr(upper - centre) - special.ndtr(lower - centre)
        return float(1 - accepted.sum() / _LINES)

    return curve


def _null_law(study: PlannedStudy, nobs: float) -> NullLaw:
    family = replace(study.family, estimates=np.zeros(len(study.family)))
    if study.options.global_function is not None:
        # The law tries the function on the estimates, and zeros might give it 0 / 0.
        family = replace(family, cov=family.cov / nobs)
        draw = study.loadings @ next(study.noise(BATCH))[:, 0]
        family = replace(family, estimates=draw * family.std_err)
    law = AsymptoticLaw(
        family, study.plan, study.plan.by_tier[0], study.options.method.bound
    )
    return law.with_global_test(study.options.global_function)


@dataclass(frozen=True)
class _Slabs:
    """The normals x with `low <= rows @ x <= high`."""

    rows: Floats
    low: Floats
    high: Floats

    def __call__(self, feet: Floats, direction: Floats) -> Intervals:
        """For each line `foot + s * direction`, the ends of the s that lie inside."""
        start, slope = self.rows @ feet, (self.rows @ direction)[:, None]
        with np.errstate(divide="ignore"):  # a parallel line is all in or all out
            first = (self.low[:, None] - start) / slope
            second = (self.high[:, None] - start) / slope
        entries, exits = np.minimum(first, second), np.maximum(first, second)
        return entries.max(axis=0), exits.min(axis=0)


@dataclass(frozen=True)
class _Ellipsoid:
    """The normals x with `|rows @ x|^2 <= bound`."""

    rows: Floats
    bound: float

    def __call__(self, feet: Floats, direction: Floats) -> Intervals:
        start, slope = self.rows @ feet, self.rows @ direction
        speed = slope @ slope
        middle = -(slope @ start) / speed
        room = middle**2 + (self.bound - (start**2).sum(axis=0)) / speed
        half = np.sqrt(np.maximum(room, 0))
        return middle - half, middle + half


def _box(study: PlannedStudy, level: float) -> _Slabs:
    plan = study.plan
    critical = margins.critical_values_at(level * study.weights, plan.two_sided, np.inf)
    rows = study.loadings * plan.signs[:, None]
    return _Slabs(rows, np.where(plan.two_sided, -critical, -np.inf), critical)


def _global_region(study: PlannedStudy, level: float) -> _Slabs | _Ellipsoid:
    rank, weights = study.family.rank, study.family.spectrum[0]
    if study.plan.global_test == "sum":
        box = _box(replace(study, plan=replace(study.plan, importance=None)), level)
        total = box.rows.sum(axis=0, keepdims=True)
        return _Slabs(total / np.linalg.norm(total), box.low[:1], box.high[:1])
    bound = special.chdtri(rank, level)
    if study.plan.global_test == "wald":
        return _Ellipsoid(np.eye(rank), bound)
    bound = optimize.brentq(
        lambda x: weighted_chi2_sf(x, weights) - level, 0, 2 * bound * weights.max()
    )
    return _Ellipsoid(study.loadings, bound)


def _gain_from_function(
    study: PlannedStudy, level: float, global_level: float, nobs: float
) -> float:
    """The chance that a user's global test rejects and no hypothesis does.

    Its region can have any shape, so this is a plain count.
    """
    function, cov = study.options.global_test, study.family.cov / nobs
    assert callable(function)

    def values(statistics: Floats) -> Floats:
        estimates = statistics.T * np.sqrt(np.diag(cov))
        return np.array([call_safely(function, draw, cov) for draw in estimates])

    null = [values(study.loadings @ noise) for noise in study.noise(_LINES)]
    cut = np.quantile(null, 1 - global_level, method="higher")
    count = 0
    for noise in study.noise(_LINES):
        statistics = study.statistics(noise, nobs)
        accepted = (level * study.plan.weights < study.pvalues(statistics).T).all(
            axis=1
        )
        count += int(np.count_nonzero(values(statistics[:, accepted]) > cut))
    return count / _LINES
