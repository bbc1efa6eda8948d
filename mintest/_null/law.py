"""The one interface through which every method meets the adjustment."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import TIED


class NullLaw(Protocol):
    """The joint law of k p-values and a global one, when every hypothesis is true.

    A *level* is a p-value on the scale on which hypotheses are compared. It is the
    p-value itself, except that resampling adds a term to break ties in rank.
    """

    @property
    def pvalues(self) -> Floats: ...

    @property
    def levels(self) -> Floats: ...

    @property
    def order(self) -> Ints:
        """The hypotheses from the most significant to the least."""

    @property
    def global_pvalue(self) -> float | None: ...

    @property
    def global_level(self) -> float | None: ...

    @property
    def skews(self) -> Floats | None:
        """The g of each statistic, if they are corrected for it by `hall`."""

    def rejection(self, levels: Floats, starts: Ints, global_levels: Floats) -> Floats:
        """For each a, i and b: the chance that some hypothesis of `order[i:]` has a
        level of at most a, or the global test one of at most b."""

    def largest_level(self, adjusted: Callable[[float], float], target: float) -> float:
        """The largest level that `adjusted`, built on `rejection`, keeps to target."""

    def critical_values(self, level: float) -> Floats:
        """For each hypothesis, the oriented statistic that would have this level."""

    def restricted(self, members: Bools) -> NullLaw:
        """The law of a subset of the hypotheses, with its own global test."""

    def local_wald_pvalues(self, subsets: Bools) -> Floats:
        """The Wald p-value of each of some equally large subsets."""


def tie_starts(sorted_levels: Floats) -> Ints:
    """For each of some ascending levels, the place of the first that ties with it."""
    new = np.append(True, sorted_levels[1:] > sorted_levels[:-1] * (1 + TIED))
    return np.flatnonzero(new)[np.cumsum(new) - 1]
