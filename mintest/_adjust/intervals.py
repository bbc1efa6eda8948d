"""Confidence intervals that agree with the tests."""

import numpy as np

from mintest._adjust.stepdown import Adjusted, first_step, single_step
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.tolerances import ROUNDING, TIED
from mintest._null.law import NullLaw
from mintest._pivots.pivot import Pivot


def critical_level(law: NullLaw, split: str | None, alpha: float) -> float:
    """The level that the first step, or plain MinP if no split, takes to alpha."""

    def adjusted(level: float) -> float:
        levels = np.array([level])
        if split is None:
            return float(single_step(law, levels)[0])
        return float(first_step(law, split, levels)[0])

    return law.largest_level(adjusted, alpha)


def intervals(
    family: Family,
    pivot: Pivot,
    law: NullLaw,
    adjusted: Adjusted,
    split: str,
    alpha: float,
    adjust: str | None,
) -> tuple[Floats, Floats]:
    """For one tier: the values whose statistic is within the critical one."""
    plan, reach = law.plan, law.plan.oriented(pivot.statistic(family.null_values))
    pointwise = law.critical_values(np.full(len(family), alpha))
    critical = pointwise = _agreeing(pointwise, reach, family, law.pvalues <= alpha)
    if adjust is not None:
        split_of = split if adjust == "first_step" else None
        level = critical_level(law, split_of, alpha)
        rejected = law.levels <= level
        # Simes' test has no single step, so its intervals are Bonferroni's.
        if adjust == "minp" and law.bound != "simes":
            rejected[law.order[0]] = adjusted.minp_pvalue <= alpha
        elif law.bound != "simes":
            rejected = adjusted.first_step <= alpha
        critical = law.critical_values(np.minimum(level * plan.weights, 1))
        critical = _agreeing(critical, reach, family, rejected)
        if (residual := law.decorrelated(family.corr)) is not law:
            levels = critical_level(residual, split_of, alpha) * plan.weights
            critical = np.maximum(critical, law.critical_values(np.minimum(levels, 1)))
        critical = np.maximum(critical, pointwise)
    below = np.where(plan.two_sided | (plan.signs > 0), critical, np.inf)
    above = np.where(plan.two_sided | (plan.signs < 0), -critical, -np.inf)
    return pivot.value(below), pivot.value(above)


def _agreeing(
    critical: Floats, reach: Floats, family: Family, rejected: Bools
) -> Floats:
    """Within integration error of the cut-off, let the p-value decide."""
    rounding = ROUNDING * (np.abs(family.estimates) + np.abs(family.null_values))
    nudge = TIED * (1 + np.abs(reach)) + 4 * rounding / family.std_err
    inside, outside = reach - nudge, reach + nudge
    return np.where(
        rejected, np.minimum(critical, inside), np.maximum(critical, outside)
    )
