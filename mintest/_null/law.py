"""The one interface through which every method meets the adjustment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import TIED
from mintest._null.inversion import Inversion
from mintest._null.plan import Plan


@dataclass(frozen=True)
class Events:
    """Points of a null law: the mass of those that a set hits ranks its chance."""

    hits: Bools  # hypotheses by points
    masses: Floats
    error: float = 0.0  # of such a mass, as a share


class NullLaw(Protocol):
    """The joint law of k p-values and a global one, when every hypothesis is true.

    Hypotheses are compared by their *weighted p-values*: the p-value over its weight,
    except that resampling adds a term to break ties in rank. A *level* is a threshold
    on that scale.
    """

    @property
    def plan(self) -> Plan: ...

    @property
    def bound(self) -> str | None:
        """The inequality that stands in for the joint law, if one does."""

    @property
    def pvalues(self) -> Floats: ...

    @property
    def weighted_p(self) -> Floats: ...

    @property
    def order(self) -> Ints:
        """The hypotheses from the most significant to the least."""

    @property
    def global_pvalue(self) -> float | None: ...

    @property
    def global_level(self) -> float | None: ...

    @property
    def global_statistic(self) -> float | None: ...

    @property
    def inversion(self) -> Inversion | None:
        """The same draws at every other null value, if they were kept."""

    def decorrelated(self, corr: Floats) -> NullLaw:
        """Itself, unless real effects have shaped its draws, as by correlating them."""

    def rejection(
        self, weighted_p: Floats, starts: Ints, global_weighted_p: Floats
    ) -> Floats:
        """For each a, i and b: the chance that some hypothesis of `order[i:]` has a
        weighted p-value of at most a, or the global test one of at most b."""

    def largest_level(self, adjusted: Callable[[float], float], target: float) -> float:
        """The largest level that `adjusted`, built on `rejection`, keeps to target."""

    def events(self, level: float, start: int) -> Events:
        """Which hypotheses of `order[start:]` have at most this level together."""

    def critical_values(self, pvalues: Floats) -> Floats:
        """For each hypothesis, the oriented statistic that would have its p-value."""

    def tails(self, statistics: Floats, sign: int) -> Floats:
        """The p-values of these statistics, one-sided upward (1) or downward (-1)."""

    def restricted(self, members: Bools, plan: Plan | None = None) -> NullLaw:
        """The law of a subset of the hypotheses, with any global test of its own.

        By default they keep their plan.
        """

    def local_wald_pvalues(self, subsets: Bools) -> Floats:
        """The Wald p-value of each of some equally large subsets."""


def tie_starts(ascending: Floats) -> Ints:
    """For each of some ascending values, the place of the first that ties with it."""
    new = np.append(True, ascending[1:] > ascending[:-1] * (1 + TIED))
    return np.flatnonzero(new)[np.cumsum(new) - 1]
