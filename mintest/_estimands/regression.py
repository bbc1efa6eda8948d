"""Which outcomes, rows and comparisons make one regression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Floats, Ints
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.controls import Controls
from mintest._inputs.formula.outcomes import Outcome


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Outcomes that share their controls and rows.

    Its hypotheses go by outcome, then by test, then by comparison.
    """

    layout: Layout
    outcomes: dict[int, Outcome]  # by their places in the formula
    subgroups: list[int]  # one, or all of them if they are to be compared
    tests: list[int]  # rows of `layout.subgroup_contrasts`
    comparisons: list[int]
    rows: Ints
    left_out: int = 0  # the strata that lack an arm which it compares

    @property
    def first(self) -> Outcome:
        return next(iter(self.outcomes.values()))

    @property
    def controls(self) -> Controls:
        return self.first.controls

    @property
    def pairs(self) -> Ints:
        """(comparisons, 2): each arm, and the one that it is compared against."""
        return np.array(self.layout.comparisons)[self.comparisons]

    @property
    def subgroup_contrasts(self) -> Floats:
        """(tests, subgroups)"""
        return self.layout.subgroup_contrasts[np.ix_(self.tests, self.subgroups)]

    @cached_property
    def arms(self) -> Ints:
        return self.layout.arms[self.rows]

    @cached_property
    def subgroup_codes(self) -> Ints:
        """Each row's subgroup, counted among this regression's."""
        return self.layout.subgroups[self.rows] - self.subgroups[0]

    @cached_property
    def strata(self) -> Ints:
        """Each row's stratum within its subgroup, numbered without gaps."""
        if self.layout.strata is None:
            return self.subgroup_codes
        return crossed(self.subgroup_codes, self.layout.strata[self.rows])

    def values(self) -> Floats:
        """(outcomes, rows), as a new array."""
        values = np.empty((len(self.outcomes), len(self.rows)))
        for row, outcome in zip(values, self.outcomes.values(), strict=True):
            outcome.values.take(self.rows, out=row, mode="clip")
        return values

    def control_columns(self) -> Floats:
        return self.controls.columns.take(self.rows, axis=1)

    def by_pair(self) -> list[Regression]:
        """Each comparison on the rows of its own two arms."""
        if len(self.layout.arm_names) == 2:
            return [self]
        return [
            replace(self, comparisons=[c], rows=self.rows[np.isin(self.arms, pair)])
            for c, pair in zip(self.comparisons, self.pairs, strict=True)
        ]

    def where(self, subgroup: int | None = None, outcome: str | None = None) -> str:
        """The outcome and the subgroup (among its own), for an error message."""
        text = f"outcome {outcome or self.first.name!r}"
        if self.layout.by is None or (subgroup is None and len(self.subgroups) > 1):
            return text
        name = self.layout.subgroup_names[self.subgroups[subgroup or 0]]
        return f"{text} in subgroup {name!r}"


def count_units(layout: Layout, rows: Ints, groups: Ints | None = None) -> Ints:
    """(groups, arms): how many rows or clusters with some weight are among these."""
    n_arms = len(layout.arm_names)
    groups = np.zeros_like(rows) if groups is None else groups
    size, cells = (groups.max(initial=0) + 1) * n_arms, groups * n_arms
    cells += layout.arms[rows]
    if layout.weights is not None:
        rows, cells = (values[layout.weights[rows] > 0] for values in (rows, cells))
    if layout.clusters is not None and len(rows):
        units = crossed(layout.clusters[rows], cells)
        cells = cells[np.unique(units, return_index=True)[1]]
    return np.bincount(cells, minlength=size).reshape(-1, n_arms)
