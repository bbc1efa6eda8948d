"""Pivots for ratios: any other on the log scale, and the score for two shares."""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.facts import Scale
from mintest._core.scales import to_shown, to_working
from mintest._pivots.pivot import Pivot
from mintest._pivots.score import bisect, cumulants, guarded_score

_FARTHEST = 25.0  # a logarithm beyond this stands for a ratio of 0 or infinity


@dataclass(frozen=True)
class Logarithm(Pivot):
    """A pivot of the log ratio, as one of the ratio or of the percent change."""

    stored_as = "logarithm"
    inner: Pivot
    scale: Scale

    def statistic(self, values: Floats) -> Floats:
        return self.inner.statistic(to_working(values, [self.scale]))

    def value(self, statistics: Floats) -> Floats:
        return to_shown(self.inner.value(statistics), [self.scale])


def on_scale(pivot: Pivot, scale: Scale) -> Pivot:
    return pivot if scale.unit == "outcome" else Logarithm(pivot, scale)


@dataclass(frozen=True)
class RatioScore(Pivot):
    """Miettinen and Nurminen's score for the log of a risk ratio or an odds ratio."""

    stored_as = "ratio_score"
    shares: Floats  # (k, 2), as in `Score`
    sizes: Floats
    odds: bool

    def statistic(self, values: Floats) -> Floats:
        likely = self._most_likely(np.exp(np.clip(values, -_FARTHEST, _FARTHEST)))
        slopes = divide(1.0, likely * (1 - likely * self.odds))
        slopes = divide(slopes, slopes.max(axis=1, keepdims=True))
        excess = (slopes * (self.shares - likely)) @ [1, -1]
        return guarded_score(excess, *cumulants(likely, self.sizes, slopes))

    def value(self, statistics: Floats) -> Floats:
        far = np.full(len(statistics), _FARTHEST)
        logs = bisect(self, statistics, -far, far)
        return np.where(np.abs(logs) > far - 1, np.copysign(np.inf, logs), logs)

    def _most_likely(self, ratio: Floats) -> Floats:
        (n1, n0), (x1, x0) = self.sizes.T, (self.shares * self.sizes).T
        events = x1 + x0
        if self.odds:
            a, b = n0 * (1 - ratio), n1 * ratio + n0 + events * (1 - ratio)
        else:
            a, b = (n1 + n0) * ratio, (n1 + x0) * ratio + x1 + n0
        root = np.sqrt(np.maximum(b**2 - 4 * a * events, 0))
        base = np.where(b > 0, divide(2 * events, b + root), divide(root - b, -2 * a))
        treated = ratio * base / (1 + self.odds * (ratio - 1) * base)
        return np.clip(np.column_stack([treated, base]), 0, 1)
