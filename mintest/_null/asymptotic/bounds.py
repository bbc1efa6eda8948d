"""Bounds on the chance that some hypothesis is rejected, without any correlations."""

import numpy as np
from scipy import special

from mintest._core.arrays import Floats
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import Sample
from mintest._core.tolerances import ROUNDING
from mintest._covariance.sandwich import summed_powers
from mintest._null.plan import Plan

# A correlation is clearly negative beyond chance, but within these two sizes.
_FALSE_ALARMS, _CLEARLY_NEGATIVE = 0.01, (0.1, 0.4)


def terms(bound: str, chances: Floats) -> Floats:
    """What each hypothesis adds to a bound. Šidák's adds up on the log scale."""
    if bound != "sidak":
        return chances
    return -np.log1p(-np.minimum(chances, 1 - ROUNDING))


def union(bound: str, chances: Floats) -> float:
    """Simes' test has no single step, so there it is Bonferroni's."""
    total = terms(bound, chances).sum()
    return float(-np.expm1(-total) if bound == "sidak" else total)


def against_bound(
    bound: str, family: Family, plan: Plan, sample: Sample | None
) -> list[str]:
    """Šidák's and Simes' inequalities fail for one-sided tests that pull apart."""
    one_sided = np.flatnonzero(~plan.two_sided)
    if len(one_sided) < 2:
        return []
    signed = family.corr * np.outer(plan.signs, plan.signs)
    corr = np.nan_to_num(signed[np.ix_(one_sided, one_sided)])
    units = np.fmin(family.df, family.nobs)
    if sample is not None:  # a few large influences can decide a correlation
        units = np.fmin(units, family.std_err**4 / summed_powers(sample, 4))
    z = -special.ndtri(_FALSE_ALARMS / special.comb(len(one_sided), 2))
    if corr.min() > -np.clip(z / np.sqrt(units[one_sided].min()), *_CLEARLY_NEGATIVE):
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
