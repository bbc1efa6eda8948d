"""The closed Wald test, in many draws at once."""

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats
from mintest._core.tolerances import EXACT

# Each hypothesis doubles the work; this many take a few seconds.
MOST_TO_PLAN_CLOSED = 16


def closed_wald_rejections(statistics: Floats, corr: Floats, alpha: float) -> Bools:
    """Which of k hypotheses each of B draws rejects, (k, B).

    The subsets form a tree, each adding a later hypothesis to its parent. Sweeping that
    hypothesis out of the rest gives every Wald statistic from its parent's in one step.
    """
    k = len(corr)
    critical = special.chdtri(np.arange(1, k + 1), alpha)
    kept = np.zeros(statistics.shape, dtype=bool)

    def descend(residuals: Floats, cov: Floats, parent: Floats, rank: int) -> Bools:
        """Whether any descendant is accepted; `residuals` are of the later rows."""
        below = np.zeros(len(parent), dtype=bool)
        for i, row in enumerate(residuals):
            new = bool(cov[i, i] > EXACT)
            precision = 1 / cov[i, i] if new else 0.0
            wald = parent + precision * row * row
            accepted = wald < critical[rank + new - 1]
            if i + 1 < len(residuals):
                slopes = precision * cov[i + 1 :, i, None]
                accepted |= descend(
                    residuals[i + 1 :] - slopes * row,
                    cov[i + 1 :, i + 1 :] - slopes * cov[i, i + 1 :],
                    wald,
                    rank + new,
                )
            kept[k - len(residuals) + i] |= accepted
            below |= accepted
        return below

    descend(statistics, corr, np.zeros(statistics.shape[1]), 0)
    return ~kept
