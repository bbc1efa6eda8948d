"""The score statistic for a difference between two shares.

Miettinen and Nurminen (1985) take the variance at the two shares that are most likely
under the hypothesised difference. With very unequal arms that errs in one tail, so the
statistic is no larger than Gart and Nam's (1990), which is corrected for skewness.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.tolerances import ITERATED, TINY
from mintest._pivots.pivot import Pivot

_HALVINGS = 48


@dataclass(frozen=True)
class Score(Pivot):
    stored_as = "score"
    estimates: Floats
    shares: Floats  # (k, 2): of the arm compared, and of its reference
    sizes: Floats  # (k, 2): how many independent rows each arm is worth

    def statistic(self, values: Floats) -> Floats:
        moments = cumulants(self._most_likely(values), self.sizes)
        return guarded_score(self.estimates - values, *moments)

    def value(self, statistics: Floats) -> Floats:
        ends = np.minimum(self.estimates, -1), np.maximum(self.estimates, 1)
        return bisect(self, statistics, *ends)

    def _most_likely(self, values: Floats) -> Floats:
        """The two shares, by Farrington and Manning's (1990) root of the cubic."""
        delta = np.clip(values, ITERATED - 1, 1 - ITERATED)
        (first, second), ratio = self.shares.T, self.sizes[:, 1] / self.sizes[:, 0]
        a = 1 + ratio
        b = -(a + first + ratio * second + delta * (ratio + 2)) / (3 * a)
        c = (delta**2 + delta * (2 * first + a) + first + ratio * second) / a
        v = b**3 - b * c / 2 - first * delta * (1 + delta) / (2 * a)
        u = np.copysign(np.sqrt(np.maximum(b**2 - c / 3, TINY**0.5)), v)
        angle = (np.pi + np.arccos(np.clip(v / u**3, -1, 1))) / 3
        root = 2 * u * np.cos(angle) - b
        root = np.clip(root, np.maximum(delta, 0), np.minimum(1 + delta, 1))
        return np.column_stack([root, root - delta])


def cumulants(
    shares: Floats, sizes: Floats, slopes: Floats | float = 1
) -> tuple[Floats, Floats]:
    """The second and third, of one share less the other, each times its slope."""
    variances = np.maximum(shares * (1 - shares), 0) / sizes * slopes**2
    thirds = variances * (1 - 2 * shares) / sizes * slopes
    return variances.sum(axis=-1), thirds[..., 0] - thirds[..., 1]


def guarded_score(excess: Floats, variance: Floats, third: Floats) -> Floats:
    """The plain score or the one corrected for skewness, whichever is smaller."""
    size, sign = divide(np.abs(excess), np.sqrt(variance)), np.sign(excess)
    # The root of z + skew (z^2 - 1) = size, which is the smaller only past 1 and on
    # the long side. Elsewhere it need not even fall as the value rises.
    skew = np.maximum(sign * divide(third, 6 * variance**1.5), 0)
    corrected = 2 * (size + skew) / (1 + np.sqrt(1 + 4 * skew * (size + skew)))
    return sign * np.minimum(size, corrected)


def bisect(pivot: Pivot, statistics: Floats, low: Floats, high: Floats) -> Floats:
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        beyond = pivot.statistic(middle) > statistics
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return np.where(np.isinf(statistics), -statistics, (low + high) / 2)
