"""Two one-sided tests that each effect is smaller than a margin."""

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.family import Family
from mintest._null.law import NullLaw


def equivalence_pvalues(law: NullLaw, family: Family, margins: Floats) -> Floats:
    above_lower = law.tails((family.effects + margins) / family.std_err, 1)
    below_upper = law.tails((family.effects - margins) / family.std_err, -1)
    return np.maximum(above_lower, below_upper)


def holm(pvalues: Floats) -> Floats:
    # statsmodels' own collects garbage at each call, which takes longer than a test.
    order = np.argsort(pvalues, kind="stable")
    steps = pvalues[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(steps), 1)[np.argsort(order)]
