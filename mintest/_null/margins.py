"""Tails of t laws; infinite degrees of freedom give the normal."""

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats

_LEAST_DOUBLE = 1e-308


def upper_tail(statistics: Floats | float, df: Floats | float) -> Floats:
    if np.isinf(df).all():
        return special.ndtr(-statistics)
    finite = np.isfinite(df)
    student = special.stdtr(np.where(finite, df, 1), -statistics)
    return np.where(finite, student, special.ndtr(-statistics))


def upper_quantile(mass: Floats | float, df: Floats | float) -> Floats:
    if np.isinf(df).all():
        return -special.ndtri(mass)
    # The beta's inverse holds its accuracy far further into the tail than stdtrit.
    nu, small = np.minimum(df, 1e8), np.minimum(mass, 1 - mass)
    inner = special.betaincinv(nu / 2, 0.5, 2 * small)
    with np.errstate(divide="ignore", over="ignore"):
        size = np.sqrt(nu * (1 - inner) / inner)
    student = np.copysign(size, 0.5 - mass)
    return np.where(np.greater(df, 1e8), -special.ndtri(mass), student)


def pvalues_of(
    oriented: Floats | float, two_sided: Bools | bool, df: Floats | float
) -> Floats:
    return np.minimum(upper_tail(oriented, df) * (1 + two_sided), 1)


def critical_values_at(
    levels: Floats | float, two_sided: Bools, df: Floats | float
) -> Floats:
    return upper_quantile(levels / (1 + two_sided), df)


def normal_scores(statistics: Floats, df: Floats | float) -> Floats:
    """The normal deviates with the same tail areas."""
    tails = upper_tail(np.abs(statistics), df)
    scores = np.copysign(-special.ndtri(np.maximum(tails, _LEAST_DOUBLE)), statistics)
    return np.where(np.isinf(df), statistics, scores)


def change_margin(values: Floats, source: float, target: float) -> Floats:
    """Many draws from one t law, as draws from another, by a fine table."""
    if source == target:
        return values
    masses = special.ndtr(-np.linspace(-6.5, 6.5, 1301))
    known, wanted = upper_quantile(masses, source), upper_quantile(masses, target)
    return np.interp(values, known, wanted)
