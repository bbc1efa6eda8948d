"""The MinP step-down, in many draws at once.

Between them the draws leave thousands of different subsets standing, too many to put
to the null law one by one. One importance sample gives all their critical levels.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats
from mintest._null import margins
from mintest._planning.study import BATCH, PlannedStudy, uniforms

_GRID = 255  # levels, so that a p-value's place among them fits in a byte


class StepDown:
    """It keeps the subsets' critical levels from one sample size to the next."""

    def __init__(self, study: PlannedStudy) -> None:
        self._study, self._subsets = study, _CriticalLevels(study)

    def __call__(self, pvalues: Floats, first_level: float) -> Bools:
        """Which of k hypotheses each of B draws rejects, (k, B)."""
        study, subsets, alpha = self._study, self._subsets, self._study.options.alpha
        weights, method = study.plan.weights, study.options.method
        rejected = pvalues <= first_level * weights[:, None]
        active = np.flatnonzero(rejected.any(axis=0))
        while len(active):
            # No critical level exceeds alpha, so some draws are known to have stopped.
            active = active[
                ((pvalues[:, active] <= alpha) & ~rejected[:, active]).any(axis=0)
            ]
            remaining = ~rejected[:, active]
            levels = alpha / (weights @ remaining)  # Holm's
            if method.bound != "bonferroni":
                levels = np.maximum(levels, subsets.levels(remaining.T))
            new = remaining & (pvalues[:, active] <= levels * weights[:, None])
            rejected[:, active] |= new
            active = active[new.any(axis=0)]
        return rejected


class _CriticalLevels:
    """The level at which MinP on a subset of the hypotheses has size alpha."""

    def __init__(self, study: PlannedStudy) -> None:
        self.study, self.alpha = study, study.options.alpha
        self.weights = study.plan.weights
        ends = self.alpha / len(study.family), self.alpha / self.weights.min()
        self.grid = np.geomspace(*ends, _GRID)
        self.known: dict[bytes, float] = {}

    def levels(self, subsets: Bools) -> Floats:
        levels = np.empty(len(subsets))
        for number, members in enumerate(subsets):
            key = members.tobytes()
            if key not in self.known:
                self.known[key] = self._level(members)
            levels[number] = self.known[key]
        return levels

    def _level(self, members: Bools) -> float:
        if self.study.options.method.bound == "sidak":
            chances = np.minimum(np.outer(self.grid, self.weights[members]), 1)
            return float(
                np.interp(self.alpha, 1 - (1 - chances).prod(axis=1), self.grid)
            )
        places, weights = self._sample
        union = _distribution(places[members].min(axis=0), weights)
        # Bonferroni's sum is known, so only the union's share of it is estimated.
        share = divide(union, members @ self._singles)
        sizes = np.maximum.accumulate(share * self.grid * (members @ self.weights))
        return float(np.interp(self.alpha, sizes, self.grid))

    @cached_property
    def _singles(self) -> Floats:
        places, weights = self._sample
        return np.array([_distribution(row, weights) for row in places])

    @cached_property
    def _sample(self) -> tuple[NDArray[np.uint8], Floats]:
        """Weighted null draws, as the places of their p-values in the grid.

        In each, one hypothesis is given a p-value below alpha, with a density that is
        flat below the grid and falls as 1 / p along it. The others follow from it.
        """
        study, floor, k = self.study, self.grid[0], len(self.study.family)
        points = next(uniforms(study.family.rank + 3, BATCH))
        picked, draws = (points[0] * k).astype(np.intp), np.arange(BATCH)
        depth = points[1] * (1 + np.log(k))
        chosen = floor * np.where(depth < 1, depth, np.exp(depth - 1))
        two_sided = study.plan.two_sided[picked]
        signs = np.where(two_sided & (points[2] < 0.5), -1, study.plan.signs[picked])
        target = signs * margins.critical_values_at(chosen, two_sided, np.inf)

        statistics = study.loadings @ special.ndtri(points[3:])
        statistics += study.family.corr[:, picked] * (
            target - statistics[picked, draws]
        )
        pvalues = study.pvalues(statistics)
        density = ((pvalues <= self.alpha) / np.maximum(pvalues, floor)).sum(axis=0)
        places = np.searchsorted(self.grid, pvalues / self.weights[:, None]).astype(
            np.uint8
        )
        return np.ascontiguousarray(places), divide(1.0, density)


def _distribution(places: NDArray[np.uint8], weights: Floats) -> Floats:
    """The weight at or below each level of the grid."""
    return np.bincount(places, weights, _GRID + 1)[:_GRID].cumsum()
