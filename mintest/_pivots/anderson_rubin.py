"""Anderson and Rubin's statistic z for an instrumented effect, from its t and back.

z tests y - value * regressor on the instrument, and is normal however weak the first
stage is. With the first stage's statistic F, and the correlation r of the estimate's
error with the first stage's, z is t over the root of 1 + 2 r t / sqrt(F) + t^2 / F.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats
from mintest._pivots.pivot import Pivot, Student

WEAK_FIRST_STAGE = 10  # the F statistic below which it is


@dataclass(frozen=True)
class AndersonRubin(Pivot):
    stored_as = "anderson_rubin"
    t: Student
    noise: Floats  # 1 / sqrt(F), which is 0 under full compliance
    endogeneity: Floats  # r
    sign_known: Bools | bool = False  # the first stage's, whatever its noise

    def statistic(self, values: Floats) -> Floats:
        t = self.t.statistic(values)
        return divide(t, self._spread(t))

    def value(self, statistics: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            reached = np.abs(statistics) < 1 / self.noise
        z = np.where(reached, statistics, 0)
        tilt, room = self.endogeneity * self.noise * z, 1 - (self.noise * z) ** 2
        t = z * (tilt + np.sqrt(tilt**2 + room)) / room
        return self.t.value(np.where(reached, t, np.copysign(np.inf, statistics)))

    def endogeneity_at(self, values: Floats) -> Floats:
        """The correlation of z with the first stage's error, at these values."""
        t = self.t.statistic(values)
        return divide(self.endogeneity + self.noise * t, self._spread(t))

    def _spread(self, t: Floats) -> Floats:
        shift = self.noise * t
        return np.sqrt(np.abs(1 + 2 * self.endogeneity * shift + shift**2))


def first_stages(pivot: Pivot, values: Floats) -> tuple[Floats, Floats]:
    """Each hypothesis's `noise`, and its endogeneity at these values; zeros for those
    that have no first stage."""
    noise, endogeneity = np.zeros((2, len(values)))
    for rows, part in pivot.parts(AndersonRubin, len(values)):
        noise[rows], endogeneity[rows] = part.noise, part.endogeneity_at(values[rows])
    return noise, endogeneity
