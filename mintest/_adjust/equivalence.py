"""Two one-sided tests that each effect is smaller than a margin."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from mintest._adjust.stepdown import Tier
from mintest._core.arrays import Floats
from mintest._core.family import Family
from mintest._core.keys import for_each, positive_numbers
from mintest._core.messages import warn
from mintest._core.scales import to_working
from mintest._null.margins import upper_tail
from mintest._pivots.pivot import Pivot, as_referred, judged_alone, own_references


def read_range(margin: Any, limits: Any, family: Family) -> tuple[Floats, Floats]:
    """The two ends between which each effect counts as none."""
    if (margin is None) == (limits is None):
        raise TypeError("equivalence takes either a margin or limits=(lower, upper).")
    if limits is not None:
        return _read_limits(limits, family)
    margins = positive_numbers("margin", margin, family)
    lower, upper = family.null_values - margins, family.null_values + margins
    if family.scales and np.isinf(to_working(lower, family.scales)).any():
        warn(
            "A margin is added to and taken from the null value, which leaves a ratio "
            "no lower limit. For a range such as 0.8 to 1.25, pass limits=(0.8, 1.25)."
        )
    return lower, upper


def _read_limits(limits: Any, family: Family) -> tuple[Floats, Floats]:
    pairs = [limits] * len(family)
    if isinstance(limits, Mapping):
        pairs = for_each("limits", limits, family)
    for key, pair in zip(family.keys, pairs, strict=True):
        ends = list(pair) if isinstance(pair, list | tuple | np.ndarray) else []
        numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
        if not (numbers and -np.inf < ends[0] < ends[1] < np.inf):
            raise ValueError(
                "limits must be two finite numbers, the lower first, but is "
                f"{pair!r:.60} for {key!r}. Correct it."
            )
    lower, upper = np.array(pairs, dtype=float).T
    return lower, upper


def equivalence_pvalues(
    pivot: Pivot, tiers: Sequence[Tier], lower: Floats, upper: Floats
) -> Floats:
    """NaN for a row that has neither a null law nor a reference of its own."""
    k, tails = len(lower), []
    df, referred = own_references(pivot, k)[0], as_referred(pivot, k)
    for sign, values in ((1, lower), (-1, upper)):
        statistics, by_law = pivot.statistic(values), np.full(k, np.nan)
        for tier in tiers:
            law = tier.law.inversion or tier.law
            by_law[tier.members] = law.tails(statistics[tier.members], sign)
        one_sided = np.where(
            np.isnan(df), np.nan, upper_tail(sign * referred.statistic(values), df)
        )
        tails.append(
            np.where(judged_alone(pivot, k), one_sided, np.fmax(one_sided, by_law))
        )
    return np.maximum(*tails)


def holm(pvalues: Floats) -> Floats:
    # statsmodels' own collects garbage at each call, which takes longer than a test.
    order = np.argsort(pvalues, kind="stable")  # NaN goes last, and stays
    steps = pvalues[order] * (np.count_nonzero(pvalues >= 0) - np.arange(len(order)))
    return np.minimum(np.maximum.accumulate(steps), 1)[np.argsort(order)]
