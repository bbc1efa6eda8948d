"""Two one-sided tests that each effect is smaller than a margin."""

from collections.abc import Sequence

import numpy as np

from mintest._adjust.stepdown import Tier
from mintest._core.arrays import Floats
from mintest._null.margins import upper_tail
from mintest._pivots.pivot import Pivot, as_referred, judged_alone, own_references


def equivalence_pvalues(
    pivot: Pivot, tiers: Sequence[Tier], null_values: Floats, margins: Floats
) -> Floats:
    """NaN for a row that has neither a null law nor a reference of its own."""
    k, tails = len(margins), []
    df, referred = own_references(pivot, k)[0], as_referred(pivot, k)
    for sign in (1, -1):
        values = null_values - sign * margins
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
