"""Anderson and Rubin's statistic z for an effect of take-up, from its t and back.

z tests y - value * takeup on assignment, and is normal however weak the first stage is.
With the first stage's statistic F, and the correlation r of the estimate's error with
the first stage's, z is t over the root of 1 + 2 r t / sqrt(F) + t^2 / F.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats


@dataclass(frozen=True)
class FirstStages:
    """For each hypothesis."""

    noise: Floats  # 1 / sqrt(F), which is 0 under full compliance
    endogeneity: Floats  # r
    observed: Floats  # t, at the null value

    def only(self, members: Bools) -> FirstStages:
        return FirstStages(*(values[members] for values in vars(self).values()))

    def z(self, t: Floats) -> Floats:
        return divide(t, self._spread(t))

    def t(self, z: Floats) -> Floats:
        """Infinite where the first stage is too weak for any t to reach this z."""
        with np.errstate(divide="ignore"):
            reached = np.abs(z) < 1 / self.noise
        own = np.where(reached, z, 0)
        lean, room = self.endogeneity * self.noise * own, 1 - (self.noise * own) ** 2
        t = own * (lean + np.sqrt(lean**2 + room)) / room
        return np.where(reached, t, np.copysign(np.inf, z))

    @property
    def null_endogeneity(self) -> Floats:
        """The correlation of z with the first stage's error, under the null."""
        lean = self.endogeneity + self.noise * self.observed
        return divide(lean, self._spread(self.observed))

    def _spread(self, t: Floats) -> Floats:
        shift = self.noise * t
        return np.sqrt(np.abs(1 + 2 * self.endogeneity * shift + shift**2))
