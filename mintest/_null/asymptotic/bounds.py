"""Bounds on the chance that some hypothesis is rejected, without any correlations."""

import numpy as np
from scipy import special

from mintest._core.arrays import Floats
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.tolerances import ROUNDING
from mintest._null.plan import Plan

# A correlation is clearly negative beyond chance, but within these two sizes. Chance is
# given much room: at the 5% level no correlation takes Šidák's test past 5.13%.
_FALSE_ALARMS, _CLEARLY_NEGATIVE = 1e-4, (0.1, 0.4)


def terms(bound: str, chances: Floats) -> Floats:
    """What each hypothesis adds to a bound. Šidák's adds up on the log scale."""
    if bound != "sidak":
        return chances
    return -np.log1p(-np.minimum(chances, 1 - ROUNDING))


def union(bound: str, chances: Floats) -> float:
    """Simes' test has no single step, so there it is Bonferroni's."""
    total = terms(bound, chances).sum()
    return float(-np.expm1(-total) if bound == "sidak" else total)


def against_bound(bound: str | None, family: Family, plan: Plan) -> list[str]:
    """Šidák's and Simes' inequalities fail for one-sided tests that pull apart."""
    one_sided = np.flatnonzero(~plan.two_sided)
    if bound not in ("sidak", "simes") or len(one_sided) < 2:
        return []
    signed = family.corr * np.outer(plan.signs, plan.signs)
    corr = np.nan_to_num(signed[np.ix_(one_sided, one_sided)])
    units = np.fmin(family.df, family.nobs)[one_sided].min()
    chance = -special.ndtri(_FALSE_ALARMS / special.comb(len(one_sided), 2)) / np.sqrt(
        units
    )
    if corr.min() > -np.clip(chance, *_CLEARLY_NEGATIVE):
        return []
    first, second = (
        family.labels[one_sided[i]] for i in divmod(corr.argmin(), len(corr))
    )
    return [
        f"The one-sided tests of {describe(first)} and {describe(second)} have a "
        f"negative correlation, {corr.min():.2f}, under which method={bound!r} is "
        "not valid, so the p-values may be too small. Use method='asymptotic' or "
        "'bonferroni'."
    ]
