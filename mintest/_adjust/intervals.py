"""Confidence intervals that agree with the tests."""

import numpy as np

from mintest._adjust.stepdown import Adjusted, first_step, single_step
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.tolerances import ROUNDING, TIED
from mintest._null.law import NullLaw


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
    law: NullLaw,
    adjusted: Adjusted,
    split: str,
    alpha: float,
    adjust: str | None,
) -> tuple[Floats, Floats]:
    """Of one tier's hypotheses."""
    plan = law.plan
    if adjust is None:
        pvalues, rejected = np.full(len(family), alpha), law.pvalues <= alpha
    else:
        level = critical_level(law, split if adjust == "first_step" else None, alpha)
        pvalues, rejected = np.minimum(level * plan.weights, 1), law.levels <= level
    # Simes' test has no single step, so its intervals are Bonferroni's.
    if adjust == "minp" and law.bound != "simes":
        rejected[law.order[0]] = adjusted.minp_pvalue <= alpha
    elif adjust == "first_step" and law.bound != "simes":
        rejected = adjusted.first_step <= alpha
    reach = plan.oriented(law.corrected(family.statistics))
    critical = _agreeing(law.critical_values(pvalues), reach, family, rejected)
    # The null values whose statistic, once corrected, stays within the critical value.
    below = np.where(plan.two_sided | (plan.signs > 0), critical, np.inf)
    above = np.where(plan.two_sided | (plan.signs < 0), -critical, -np.inf)
    lower, upper = (
        family.estimates - law.uncorrected(end) * family.std_err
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
