"""Confidence intervals that agree with the tests."""

from collections.abc import Sequence

import numpy as np

from mintest._adjust.stepdown import Tier, first_step, single_step
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.tolerances import ROUNDING, TIED
from mintest._null import margins
from mintest._null.law import NullLaw
from mintest._null.plan import Plan
from mintest._pivots.pivot import Pivot, as_referred, judged_alone, own_references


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
    plan: Plan,
    tiers: Sequence[Tier],
    split: str,
    alpha: float,
    adjust: str | None,
) -> tuple[Floats, Floats]:
    """By the null law, by a pivot's own reference, or as wide as both."""
    k, tested = len(family), (plan, tiers, split, alpha, adjust)
    lower, upper = _ends(family, pivot, np.full(k, np.nan), *tested)
    df = own_references(pivot, k)[0]
    if np.isnan(df).all():
        return lower, upper
    low, high = _ends(family, as_referred(pivot, k), df, *tested)
    alone = judged_alone(pivot, k)
    return np.where(alone, low, np.fmin(lower, low)), np.where(
        alone, high, np.fmax(upper, high)
    )


def _ends(
    family: Family,
    pivot: Pivot,
    df: Floats,
    plan: Plan,
    tiers: Sequence[Tier],
    split: str,
    alpha: float,
    adjust: str | None,
) -> tuple[Floats, Floats]:
    """The values whose statistic lies between its critical ones: those of a t law with
    `df`, or of the null law where that is NaN."""
    at_null = pivot.statistic(family.null_values)
    # A row that is not tested has an interval if its pivot needs no null law.
    level = alpha if adjust is None else alpha / len(family)
    above = margins.critical_values_at(np.array(level), plan.two_sided, df)
    below = -above
    for tier in tiers:
        rows = tier.members
        arguments = family.only(rows), tier, at_null[rows], df[rows]
        high, low = _critical(*arguments, split, alpha, adjust)
        # A simultaneous interval is never the narrower. Inverted tests are nested.
        if adjust is not None and tier.law.inversion is None:
            pointwise = _critical(*arguments, split, alpha, None)
            high, low = np.fmax(high, pointwise[0]), np.fmin(low, pointwise[1])
        above[rows], below[rows] = high, low
    ends = (
        pivot.value(np.where(plan.two_sided | (plan.signs > 0), above, np.inf)),
        pivot.value(np.where(plan.two_sided | (plan.signs < 0), below, -np.inf)),
    )
    lower, upper = np.where(np.isnan(above), np.nan, ends)
    return lower, upper


def _critical(
    family: Family,
    tier: Tier,
    at_null: Floats,
    df: Floats,
    split: str,
    alpha: float,
    adjust: str | None,
) -> tuple[Floats, Floats]:
    """The largest and the smallest statistic that each hypothesis's test accepts."""
    law, plan = tier.law, tier.law.plan
    levels, rejected = np.full(len(family), alpha), law.pvalues <= alpha
    if adjust is not None:
        split_of = split if adjust == "first_step" else None
        level = critical_level(law, split_of, alpha)
        rejected = law.weighted_p <= level
        # Simes' test has no single step, so its intervals are Bonferroni's.
        if adjust == "minp" and law.bound != "simes":
            rejected[law.order[0]] = tier.adjusted.minp_pvalue <= alpha
        elif law.bound != "simes":
            rejected = tier.adjusted.first_step <= alpha
        if (residual := law.decorrelated(family.corr)) is not law:
            level = min(level, critical_level(residual, split_of, alpha))
            rejected = rejected & (law.weighted_p <= level)
        levels = np.minimum(level * plan.weights, 1)
    if law.inversion is not None:
        return law.inversion.accepted(np.minimum(levels, alpha), plan)
    reach = plan.oriented(at_null)
    above = below = _agreeing(law.critical_values(levels), reach, family, rejected)
    if (referred := ~np.isnan(df)).any():
        # Such an interval may be wider than the test implies, but never narrower.
        marginal = margins.critical_values_at(levels, plan.two_sided, df)
        agreeing = _agreeing(marginal, reach, family, rejected)
        close = np.isclose(marginal, above, 0.01)
        near = np.where(close, agreeing, np.maximum(marginal, agreeing))
        # Only the end that faces the null value has to reach it.
        far = np.where(plan.two_sided, marginal, near)
        above = np.where(referred, np.where(at_null > 0, near, far), above)
        below = np.where(referred, np.where(at_null > 0, far, near), below)
    return above, -below


def _agreeing(
    critical: Floats, reach: Floats, family: Family, rejected: Bools
) -> Floats:
    """Within integration error of the cut-off, let the p-value decide."""
    rounding = ROUNDING * (np.abs(family.estimates) + np.abs(family.null_values))
    nudge = TIED * (1 + np.abs(reach)) + np.nan_to_num(4 * rounding / family.std_err)
    inside, outside = reach - nudge, reach + nudge
    return np.where(
        rejected, np.minimum(critical, inside), np.maximum(critical, outside)
    )
