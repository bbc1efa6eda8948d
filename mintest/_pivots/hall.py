"""Hall's (1992) transformation, which takes the skewness out of a t statistic."""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._pivots.pivot import Pivot

# A sample understates a long tail's skewness, most of all when it misses the tail and
# so gives a large t. The factor was set on the tuning designs of the benchmarks.
_UNDERSTATED = 1.5


@dataclass(frozen=True)
class Hall(Pivot):
    """Another pivot, corrected for the skewness that the sample shows."""

    stored_as = "hall"
    inner: Pivot
    skews: Floats

    def statistic(self, values: Floats) -> Floats:
        return corrected(self.inner.statistic(values), self.skews)

    def value(self, statistics: Floats) -> Floats:
        return self.inner.value(uncorrected(statistics, self.skews))


def skewness(cubes: Floats, variances: Floats) -> Floats:
    """The g to correct for, from the sums of an estimate's cubed and squared scores."""
    return _UNDERSTATED * cubes / variances**1.5


def corrected(t: Floats, g: Floats) -> Floats:
    """t + g t^2 / 3 + g^2 t^3 / 27 + g / 6, which rises with t whatever g is."""
    third = g * t / 3
    return t * (1 + third + third**2 / 3) + g / 6


def uncorrected(value: Floats, g: Floats) -> Floats:
    """The t whose corrected value this is: g (value - g / 6) = (1 + g t / 3)^3 - 1."""
    finite = np.where(np.isinf(value), 0, value) - g / 6
    root = np.cbrt(1 + g * finite)
    return np.where(np.isinf(value), value, 3 * finite / (root**2 + root + 1))
