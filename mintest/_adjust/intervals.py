"""Confidence intervals that agree with the tests."""

import numpy as np

from mintest._adjust.stepdown import Adjusted, first_step, single_step
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.tolerances import ROUNDING, TIED
from mintest._null import hall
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
    skews = np.zeros(len(family)) if law.skews is None else law.skews
    reach = plan.oriented(hall.corrected(family.statistics, skews))
    critical = _agreeing(law.critical_values(level), reach, family, rejected)
    # The null values whose statistic, once corrected, stays within the critical value.
    below = np.where(plan.two_sided | (plan.signs > 0), critical, np.inf)
    above = np.where(plan.two_sided | (plan.signs < 0), -critical, -np.inf)
    lower, upper = (
        family.estimates - hall.uncorrected(end, skews) * family.std_err
        for end in (below, above)
    )
    return lower, upper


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
