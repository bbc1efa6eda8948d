"""Which outcomes, rows and comparisons make one regression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._inputs.experiment.comparisons import Comparison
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
    def compared(self) -> list[Comparison]:
        return [self.layout.comparisons[number] for number in self.comparisons]

    @property
    def contrasts(self) -> Floats:
        """(comparisons, arms)"""
        return self.layout.contrasts[self.comparisons]

    @property
    def are_pairs(self) -> Bools:
        return np.array([comparison.is_pair for comparison in self.compared])

    @property
    def pairs(self) -> Ints:
        """(pairs, 2): each arm that counts upward in a comparison, with each that
        counts downward. For comparisons of two arms, that is one row each."""
        signs = np.sign(self.contrasts)
        return np.argwhere(signs[:, :, None] - signs[:, None] == 2)[:, 1:]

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

    def without_controls(self) -> Regression:
        none = replace(
            self.controls,
            columns=self.controls.columns[:0],
            names=(),
            widths=(),
            groupings={},
        )
        outcomes = {
            n: replace(outcome, controls=none) for n, outcome in self.outcomes.items()
        }
        return replace(self, outcomes=outcomes)

    def by_pair(self) -> list[Regression]:
        """Each comparison on the rows of its own arms."""
        if len(self.comparisons) == 1 and self.contrasts[0, np.unique(self.arms)].all():
            return [self]
        return [
            replace(self, comparisons=[number], rows=self.rows[weights[self.arms] != 0])
            for number, weights in zip(self.comparisons, self.contrasts, strict=True)
        ]

    def by_sides(self) -> Iterator[tuple[slice, Bools | slice, Regression]]:
        """Comparisons, their rows, and a regression in which they are pairs of arms.

        The arms that count upward in a contrast are pooled, and so are the others.
        """
        if self.are_pairs.all():
            yield slice(None), slice(None), self
            return
        for number, signs in enumerate(np.sign(self.contrasts)):
            layout = replace(
                self.layout,
                arms=(signs[self.layout.arms] > 0) * 1,
                arm_names=["", ""],
                comparisons=[Comparison("", (-1, 1))],
            )
            held = signs[self.arms] != 0
            pooled = replace(self, layout=layout, comparisons=[0], rows=self.rows[held])
            yield slice(number, number + 1), held, pooled

    def where(self, subgroup: int | None = None, outcome: str | None = None) -> str:
        """The outcome and the subgroup (among its own), for an error message."""
        text = f"outcome {outcome or self.first.name!r}"
        if (
            self.layout.by is None
            or self.layout.slope is not None
            or (subgroup is None and len(self.subgroups) > 1)
        ):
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
