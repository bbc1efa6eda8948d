"""How the units of assignment fall into strata and arms, and what they weigh."""

from functools import cached_property

import numpy as np

from mintest._core.algebra import crossed, divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.tolerances import ITERATED
from mintest._inputs.experiment.layout import Layout

# In standard errors. A bias of this size makes a 5% test reject 5.7% of the time.
HARMLESS_BIAS = 0.25
# Sampling weights are unrelated to the arms. These z scores show that some are not.
_FOLLOWS_SHARES, _FOLLOWS_ARMS = 2, 4


class Assignment:
    """Of some rows. A unit that spans strata or subgroups counts in each."""

    def __init__(self, layout: Layout, rows: Ints, strata: Ints | None = None) -> None:
        """`strata` (for all the layout's rows) take the place of the layout's own."""
        strata = layout.strata if strata is None else strata
        self.layout, self.rows, subgroups = layout, rows, layout.subgroups[rows]
        codes = crossed(subgroups, 0 * rows if strata is None else strata[rows])
        self.units: Ints = np.arange(len(rows))  # of each row
        first = self.units
        if layout.assigned_clusters is not None:
            self.units = crossed(layout.assigned_clusters[rows], codes)
            first = np.unique(self.units, return_index=True)[1]
        # For each unit: one of its rows, its stratum and its arm.
        self.first, self.strata = rows[first], codes[first]
        self.arms = layout.arms[self.first]
        self._shape = (codes.max() + 1, len(layout.arm_names))
        self.subgroups = np.zeros(self._shape[0], dtype=np.intp)  # of each stratum
        self.subgroups[codes] = subgroups

    def by_cell(self, values: Floats | None = None) -> Floats:
        """(strata, arms): sums of the units' values, or their counts."""
        cells = self.strata * self._shape[1] + self.arms
        sums = np.bincount(cells, values, self._shape[0] * self._shape[1])
        return sums.reshape(self._shape)

    @cached_property
    def counts(self) -> Floats:
        return self.by_cell()

    @cached_property
    def shares(self) -> Floats:
        """For each unit, its arm's share of the units of its stratum."""
        return self.counts[self.strata, self.arms] / self.counts.sum(1)[self.strata]

    def has_equal_shares(self, arms: Ints) -> bool:
        """Among these arms, in all the strata of each subgroup."""
        counts = self.counts[:, arms]
        totals = sum_by(counts.T * 1.0, self.subgroups, self.subgroups.max() + 1)
        totals = totals.T[self.subgroups]
        return bool((counts * totals[:, :1] == totals * counts[:, :1]).all())

    @cached_property
    def weight_of_arm(self) -> Floats:
        """For each unit, the factor in the user's weights that its arm has put there,
        as an inverse probability does. What is left describes the unit."""
        factors = np.ones(len(self.arms))
        if self.layout.weights is None:
            return factors
        given = np.nan_to_num(self.layout.weights[self.rows])
        means = divide(
            np.bincount(self.units, given), np.bincount(self.units, given > 0)
        )
        logs, known = np.log(np.where(means > 0, means, 1)), means > 0
        dummies = self.arms == np.arange(self._shape[1])[:, None]
        columns = np.vstack([logs, -np.log(self.shares), dummies])[:, known]
        strata = self.strata[known]
        totals = sum_by(columns, strata, self._shape[0])
        columns -= totals[:, strata] / np.bincount(strata)[strata]
        logs, inverse, dummies = columns[0], columns[1], columns[2:]
        fit = np.linalg.pinv(dummies @ dummies.T, ITERATED, hermitian=True) @ dummies
        df = max(len(logs) - self._shape[0] - self._shape[1], 1)
        free, rest = (v - fit @ v @ dummies for v in (inverse, logs))
        slope = float(divide(free @ rest, free @ free * (free @ free > ITERATED)))
        noise = np.linalg.norm(rest - slope * free) / np.sqrt(df) + ITERATED
        if slope > 0.5 and slope * np.linalg.norm(free) > _FOLLOWS_SHARES * noise:
            factors, logs = 1 / self.shares, logs - inverse
        by_arm = fit @ logs
        if np.linalg.norm(by_arm @ dummies) > _FOLLOWS_ARMS * noise * len(fit) ** 0.5:
            factors = factors * np.exp(by_arm)[self.arms]
        return factors

    @cached_property
    def weights(self) -> Floats:
        """Each unit's total, without that factor."""
        given = self.layout.weights
        totals = np.bincount(self.units, None if given is None else given[self.rows])
        return totals / self.weight_of_arm

    def bias_bound(self, pairs: Ints) -> float:
        """The most, in standard errors, by which a comparison of the cells' own means
        can be biased. Each is a ratio of two small sums if the units weigh unequally.

        For a stratum with the share pi of the weight, n units of which n1 and n0 are in
        the arms compared, and a coefficient of variation cv of their weights, it is
        sum(pi cv (1/n1 + 1/n0 - 2/n)) / sqrt(sum(pi^2 (1/n1 + 1/n0))).
        """
        weights, sizes = self.weights, self.counts.sum(axis=1)
        totals = self.by_cell(weights)
        within = weights - divide(totals, self.counts)[self.strata, self.arms]
        replicated = 2 * len(weights) >= 3 * np.count_nonzero(self.counts)
        if replicated and (np.abs(within) <= ITERATED * weights).all():
            return 0.0
        totals = totals.sum(axis=1)
        relative = divide(weights, (totals / sizes)[self.strata])
        cv = np.sqrt(np.bincount(self.strata, (relative - 1) ** 2) / sizes)
        bound = 0.0
        for pair in pairs:
            pi = totals * self.counts[:, pair].all(axis=1)
            inverse = divide(1.0, self.counts[:, pair] * 1.0).sum(axis=1)
            bias = np.bincount(self.subgroups, pi * cv * (inverse - 2 / sizes))
            error = np.sqrt(np.bincount(self.subgroups, pi**2 * inverse))
            several = np.bincount(self.subgroups, pi > 0) > 1
            bound = max(bound, float((divide(bias, error) * several).max()))
        return bound


def with_weight(layout: Layout, rows: Ints) -> Ints:
    return rows if layout.weights is None else rows[layout.weights[rows] > 0]
