"""A pivot for a contrast of quantiles that needs no density.

Each arm has Woodruff's (1952) interval, from the error of its distribution function at
the quantile. The half-widths that face a hypothesised value are joined by the root of
their squares.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.tolerances import TIED
from mintest._pivots.pivot import Pivot

# The critical values at which the half-widths are kept. Pickles depend on them.
CRITICAL = np.append(np.arange(200) / 50, np.arange(40, 91) / 10)


@dataclass(frozen=True)
class Woodruff(Pivot):
    stored_as = "woodruff"
    estimates: Floats
    # (k, 2, CRITICAL): how far the interval reaches below the estimate, and above it.
    half_widths: Floats

    def statistic(self, values: Floats) -> Floats:
        gaps = self.estimates - values
        found = map(_critical_value, self._facing(gaps), np.abs(gaps) * (1 - TIED))
        return np.sign(gaps) * np.fromiter(found, float)

    def value(self, statistics: Floats) -> Floats:
        found = map(_half_width, self._facing(statistics), np.abs(statistics))
        return self.estimates - np.sign(statistics) * np.fromiter(found, float)

    def _facing(self, signs: Floats) -> Floats:
        return self.half_widths[np.arange(len(signs)), (signs < 0) * 1]


def joined(half_widths: Floats, weights: Floats) -> Floats:
    """Those of a contrast, from its parts' on the first axis."""
    parts = [
        (weight * (of_arm if weight > 0 else of_arm[..., ::-1, :])) ** 2
        for of_arm, weight in zip(half_widths, weights, strict=True)
        if weight
    ]
    return np.sqrt(np.sum(parts, axis=0))


def _critical_value(widths: Floats, gap: float) -> float:
    """The least at which the interval reaches so far."""
    if not gap > widths[0]:
        return 0.0
    if gap > widths[-1]:
        return CRITICAL[-1] * (gap / widths[-1] if widths[-1] else 1)
    after = widths.searchsorted(gap)
    step = slice(after - 1, after + 1)
    return (
        CRITICAL[after - 1]
        if np.isinf(widths[after])
        else float(np.interp(gap, widths[step], CRITICAL[step]))
    )


def _half_width(widths: Floats, critical: float) -> float:
    if not critical < CRITICAL[-1]:
        return np.inf if np.isinf(critical) else widths[-1] * critical / CRITICAL[-1]
    if np.isinf(widths[CRITICAL.searchsorted(critical)]):
        return np.inf
    return float(np.interp(critical, CRITICAL, widths))
