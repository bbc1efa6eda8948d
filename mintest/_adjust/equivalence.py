"""Two one-sided tests that each effect is smaller than a margin."""

from collections.abc import Sequence

import numpy as np

from mintest._adjust.stepdown import Tier
from mintest._core.arrays import Floats
from mintest._null.margins import upper_tail
from mintest._pivots.pivot import Pivot, own_references


def equivalence_pvalues(
    pivot: Pivot, tiers: Sequence[Tier], null_values: Floats, margins: Floats
) -> Floats:
    """NaN for a row that has neither a null law nor a reference of its own."""
    df, tails = own_references(pivot, len(margins))[0], []
    for sign in (1, -1):
        statistics = pivot.statistic(null_values - sign * margins)
        by_law = np.full(len(margins), np.nan)
        for tier in tiers:
            law = tier.law.inversion or tier.law
            by_law[tier.members] = law.tails(statistics[tier.members], sign)
        tails.append(np.where(np.isnan(df), by_law, upper_tail(sign * statistics, df)))
    return np.maximum(*tails)


def holm(pvalues: Floats) -> Floats:
    # statsmodels' own collects garbage at each call, which takes longer than a test.
    order = np.argsort(pvalues, kind="stable")  # NaN goes last, and stays
    steps = pvalues[order] * (np.count_nonzero(pvalues >= 0) - np.arange(len(order)))
    return np.minimum(np.maximum.accumulate(steps), 1)[np.argsort(order)]
