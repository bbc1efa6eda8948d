"""Confidence intervals that agree with the tests."""

import numpy as np

from mintest._adjust.stepdown import Adjusted, first_step, single_step
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.tolerances import ROUNDING, TIED
from mintest._null.law import NullLaw
from mintest._null.plan import Plan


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
    plan: Plan,
    law: NullLaw,
    adjusted: Adjusted,
    split: str,
    alpha: float,
    adjust: str | None,
) -> tuple[Floats, Floats]:
    if adjust is None:
        level, rejected = alpha, law.pvalues <= alpha
    elif adjust == "minp":
        level = critical_level(law, None, alpha)
        rejected = law.levels <= level
        rejected[law.order[0]] = adjusted.minp.min() <= alpha
    else:
        level = critical_level(law, split, alpha)
        rejected = adjusted.first_step <= alpha
    margin: Floats = law.critical_values(level) * family.std_err
    margin = _agreeing(margin, family, plan, rejected)
    lower = np.where(plan.two_sided | (plan.signs > 0), -margin, -np.inf)
    upper = np.where(plan.two_sided | (plan.signs < 0), margin, np.inf)
    return family.estimates + lower, family.estimates + upper


def _agreeing(margin: Floats, family: Family, plan: Plan, rejected: Bools) -> Floats:
    """Within integration error of the cut-off, let the p-value decide."""
    distance = plan.oriented(family.effects)
    rounding = ROUNDING * (np.abs(family.estimates) + np.abs(family.null_values))
    nudge = TIED * family.std_err + 4 * rounding
    inside, outside = distance - nudge, distance + nudge
    return np.where(rejected, np.minimum(margin, inside), np.maximum(margin, outside))
