"""Two one-sided tests that each effect is smaller than a margin."""

import numpy as np

from mintest._core.arrays import Floats
from mintest._null.law import NullLaw
from mintest._pivots.pivot import Pivot


def equivalence_pvalues(
    law: NullLaw, pivot: Pivot, null_values: Floats, margins: Floats
) -> Floats:
    above_lower = law.tails(pivot.statistic(null_values - margins), 1)
    below_upper = law.tails(pivot.statistic(null_values + margins), -1)
    return np.maximum(above_lower, below_upper)


def holm(pvalues: Floats) -> Floats:
    # statsmodels' own collects garbage at each call, which takes longer than a test.
    order = np.argsort(pvalues, kind="stable")
    steps = pvalues[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(steps), 1)[np.argsort(order)]
