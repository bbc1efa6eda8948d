"""Draws whose dependence is that of the outcomes less their effects.

A real effect that is permuted along with the outcomes makes them look correlated, and
an adjustment too mild. The estimates' own correlations come from the residuals.
"""

import numpy as np

from mintest._core.algebra import correlation, divide, spectrum
from mintest._core.arrays import Bools, Floats, Ints
from mintest._null.plan import Plan

# In each statistic's sum of squared correlations. With ten outcomes, this much raises
# a familywise error of 5% to 5.2%.
_HARMLESS_EXCESS = 0.2


def decorrelated(
    draws: Floats, negative: Bools, plan: Plan, corr: Floats
) -> Floats | None:
    """Oriented draws, (B, k), mixed so as to have these correlations; None unless their
    own are larger. Only their order is of use."""
    exists = np.isfinite(draws)
    centred = np.where(exists, np.abs(draws), 0) * (1 - 2.0 * negative)
    centred -= (means := centred.mean(axis=0))
    cov = centred.T @ centred
    if not np.diag(cov).all():
        return None
    drawn, errors = correlation(cov), np.sqrt(np.diag(cov) / len(draws))
    by_chance = ((1 - drawn**2) ** 2).sum() / len(draws)
    if (drawn**2).sum() - (corr**2).sum() - by_chance <= _HARMLESS_EXCESS * len(corr):
        return None
    (found, axes), (wanted, new_axes) = spectrum(drawn), spectrum(corr)
    whitening = axes * divide(1.0, np.sqrt(found)) @ axes.T
    mixed = centred / errors @ (whitening @ (new_axes * np.sqrt(wanted) @ new_axes.T))
    return np.where(exists, plan.oriented(mixed * errors + means), draws)


def matching(values: Floats, pattern: Floats) -> Ints:
    """Where to take each column's values from, so that they rank as the pattern."""
    # Rounding first, so that rounding error does not decide the order of ties.
    order = np.argsort(pattern.astype(np.float32), axis=0, kind="stable")
    sources = np.empty_like(order)
    np.put_along_axis(sources, order, np.argsort(values, axis=0), axis=0)
    return sources
