"""Whether unequal shares of the arms pull an estimate from the average effect.

With fixed effects, a stratum counts by the variance of its assignment and not by its
size, and with three arms or more each coefficient takes in the others' effects. Both
vanish if every stratum has the same shares, or the same effects.

The yardstick is the within-stratum difference, averaged by the strata's sizes. It is
the estimate plus the same average of the residuals, so no regression is run again.
Where the cells' own means would be biased, a cell's total is set against the weight
that its share of the units would give it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mintest._core.algebra import crossed, divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import LinearBlock
from mintest._estimands.assignment import HARMLESS_BIAS, Assignment, with_weight
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._inputs.experiment.layout import Layout

# In standard errors. A bias of the first makes a 5% test reject 8% of the time, and
# one of the second 32%, which is worth a warning even if noise could explain it.
_GAP_THAT_MATTERS, _LARGE_GAP = 0.5, 1.5
# How often chance alone may pass for unequal shares, or for a gap; and for a gap once
# the shares are known to differ.
_CHANCE, _CHANCE_IF_UNEQUAL = 0.001, 0.01


@dataclass(frozen=True)
class _Finding:
    distance: float  # in standard errors; infinite if no stratum holds both arms
    position: int
    average: float
    cells: "StrataByArm"


def unequal_shares(
    family: Family, fits: Sequence[tuple[Fitted, LinearBlock]]
) -> list[str]:
    tables = (
        _FromRows(name, codes, block, fitted.regression)
        for fitted, block in fits
        for name, codes in fitted.pooled.items()
    )
    return worst_gap(family, tables)


def worst_gap(family: Family, tables: Iterable["StrataByArm"]) -> list[str]:
    """A warning on the worst estimate."""
    findings = [finding for cells in tables for finding in _findings(family, cells)]
    if not findings:
        return []
    worst = max(findings, key=lambda finding: finding.distance)
    cells, hypothesis = worst.cells, describe(family.labels[worst.position])
    start = f"The arms' shares differ between the strata of {cells.name!r}"
    if np.isinf(worst.distance):
        return [
            f"{start}. None holds both arms of {hypothesis}, so that estimate is right "
            "only if the effects are the same in all strata. Test together only arms "
            "that share their strata."
        ]
    others = len({finding.position for finding in findings}) - 1
    layout, remedy = cells.layout, "pass interact=True"
    if cells.are_biased and cells.name not in layout.named_strata:
        remedy = f"pass {cells.name!r} as strata= with interact=True"
    if cells.totals.all() and not cells.are_biased:
        remedy += (
            ", or weight each row by one over its arm's share of its stratum"
            if layout.weights is None
            else ", or divide each weight by its arm's share of the weight in its "
            "stratum"
        )
    if cells.counts.min() > 1 and layout.by is None:
        remedy += "; for each stratum's own, pass the strata as by="
    return [
        f"{start}, so fixed effects do not count the strata by their size"
        + ", and one arm's effect can leak into another's" * (len(layout.arm_names) > 2)
        + f". The estimate of {hypothesis} is {family.estimates[worst.position]:.3g}, "
        f"but its effects within strata average {worst.average:.3g}, which is "
        f"{worst.distance:.1f} standard errors away"
        + f" (the worst of {others + 1:,} such estimates)" * bool(others)
        + f". For the average effect, {remedy}."
    ]


def _findings(family: Family, cells: "StrataByArm") -> Iterator[_Finding]:
    std_err = family.std_err
    layout, regression = cells.layout, cells.regression
    contrasts = layout.subgroup_contrasts[regression.tests]
    tests = [(contrast, own) for own in contrasts for contrast in regression.contrasts]
    sizes = [cells.sizes(*test) for test in tests]
    for outcome, positions in enumerate(cells.positions):
        means = cells.means(outcome)
        for (contrast, _), size, at in zip(tests, sizes, positions, strict=True):
            differences = means @ contrast
            gap = size @ differences
            distance = abs(gap) / std_err[at] if size.any() else np.inf
            if not distance >= _GAP_THAT_MATTERS or cells.assigned_equally:
                continue
            # Small strata cannot show that their shares differ, but the gap can.
            level = _CHANCE_IF_UNEQUAL if cells.shares_differ else _CHANCE
            bound = -special.stdtrit(family.df[at], level / 2 / len(family))
            if (
                np.isinf(distance)
                or (cells.shares_differ and distance >= _LARGE_GAP)
                or abs(gap) > bound * cells.gap_error(outcome, means, contrast, size)
            ):
                yield _Finding(distance, at, family.estimates[at] + gap, cells)


class StrataByArm:
    """One regression, by stratum and arm."""

    name: str
    regression: Regression
    layout: Layout
    positions: Ints  # as a block's
    totals: Floats  # (strata, arms): the weight
    are_biased = False  # the cells' own means
    _subgroups: Ints  # of each stratum

    @property
    def counts(self) -> Floats:
        """(strata, arms): the units."""
        raise NotImplementedError

    @property
    def assigned_equally(self) -> bool:
        """In units of assignment, and neither attrition nor the weights undid that."""
        raise NotImplementedError

    def means(self, outcome: int) -> Floats:
        """(strata, arms): of its residuals."""
        raise NotImplementedError

    def gap_error(
        self, outcome: int, means: Floats, contrast: Floats, sizes: Floats
    ) -> float:
        """The gap's standard error, from the noise in outcomes and in the shares."""
        raise NotImplementedError

    def _squares(self, arm: int, share: float) -> tuple[Floats, Floats]:
        """Each stratum's sums over its units: of their squared excess of this arm, and
        of their squared weights."""
        raise NotImplementedError

    def sizes(self, contrast: Floats, subgroups: Floats) -> Floats:
        """Each stratum's part of its subgroup's weight, among those that hold both
        arms, with the subgroup's sign in the hypothesis."""
        sizes = self.totals.sum(axis=1) * self.totals[:, contrast != 0].all(axis=1)
        totals = np.bincount(self._subgroups, sizes)[self._subgroups]
        return divide(sizes, 1.0 * totals) * subgroups[self._subgroups]

    @cached_property
    def shares_differ(self) -> bool:
        """Whether some arm's weighted shares differ by more than chance explains.

        Each stratum's excess of an arm is a sum over independent units. Divided by the
        root of their squares, it is no more spread out than a normal.
        """
        (n_strata, n_arms), largest = self.totals.shape, 0.0
        for arm, share in enumerate(self.totals.sum(axis=0) / self.totals.sum()):
            seen, squared_weights = self._squares(arm, share)
            # Where a rare arm is absent, its few squares would understate the chance.
            variance = np.maximum(seen, squared_weights * share * (1 - share))
            excess = self.totals[:, arm] - share * self.totals.sum(axis=1)
            largest = max(largest, divide(excess**2, variance).sum())
        return special.chdtrc(max(n_strata - 1, 1), largest) * (n_arms - 1) < _CHANCE

    def _spread(self, means: Floats, contrast: Floats, sizes: Floats) -> Floats:
        """What each unit of a stratum's weight adds to the average effect."""
        differences = means @ contrast
        average = np.bincount(self._subgroups, np.abs(sizes) * differences)
        per_weight = divide(sizes, self.totals.sum(axis=1))
        return per_weight * (differences - average[self._subgroups])


class _FromRows(StrataByArm):
    """From the rows."""

    def __init__(
        self, name: str, codes: Ints, block: LinearBlock, regression: Regression
    ) -> None:
        self.name, self.block, self.regression = name, block, regression
        self.layout = layout = regression.layout
        self._codes, self.positions = codes, block.positions
        rows, n_arms = block.rows, len(layout.arm_names)
        self._weights: Floats = np.ones(len(rows))
        if layout.weights is not None:
            self._weights = layout.weights[rows]
        self._root = np.sqrt(self._weights)
        self._strata = crossed(layout.subgroups[rows], codes[rows])
        self._arms = layout.arms[rows]
        self._subgroups = np.zeros(self._strata.max() + 1, dtype=np.intp)
        self._subgroups[self._strata] = layout.subgroups[rows]
        self._cells = self._strata * n_arms + self._arms
        self._shape = (self._strata.max() + 1, n_arms)
        self.totals = self._divisors = self._sum(self._weights)
        unequal = layout.weights is not None or layout.assigned_clusters is not None
        self.are_biased = (
            unequal and self.units.bias_bound(regression.pairs) > HARMLESS_BIAS
        )
        if self.are_biased:
            units = self.units
            expected = np.zeros(len(layout.arms))
            typical = divide(
                np.bincount(units.strata, units.weights), units.counts.sum(axis=1)
            )
            expected[units.first] = typical[units.strata] * units.weight_of_arm
            self._divisors = self._sum(expected[rows])

    def _sum(self, values: Floats) -> Floats:
        size = self._shape[0] * self._shape[1]
        return np.bincount(self._cells, values, size).reshape(self._shape)

    def means(self, outcome: int) -> Floats:
        whitened = self.block.residuals[outcome]
        return divide(self._sum(whitened * self._root), self._divisors)

    @cached_property
    def units(self) -> Assignment:
        return Assignment(
            self.layout, with_weight(self.layout, self.block.rows), self._codes
        )

    @property
    def counts(self) -> Floats:
        return self.units.counts

    @cached_property
    def assigned_equally(self) -> bool:
        layout = self.layout
        in_use = np.isin(self._codes, self._codes[self.block.rows])
        assigned = Assignment(
            layout, np.flatnonzero(layout.assigned & in_use), self._codes
        )
        equal = assigned.has_equal_shares(np.unique(self._arms))
        return equal and not self.shares_differ

    def _squares(self, arm: int, share: float) -> tuple[Floats, Floats]:
        units = crossed(self.block.units, self._strata)
        stratum_of = np.zeros(units.max() + 1, dtype=np.intp)
        stratum_of[units] = self._strata
        by_row = np.array([(self._arms == arm) - share, np.ones(len(units))])
        by_unit = sum_by(by_row * self._weights, units, len(stratum_of))
        seen, squared_weights = sum_by(by_unit**2, stratum_of, self._shape[0])
        return seen, squared_weights

    def gap_error(
        self, outcome: int, means: Floats, contrast: Floats, sizes: Floats
    ) -> float:
        strata = self._strata
        signs = contrast[self._arms]
        per_weight = divide(sizes[:, None], self._divisors)[strata, self._arms]
        weights = signs * per_weight * self._root
        influence = (
            self.block.design.residualise(weights) * self.block.residuals[outcome]
            - weights * self._root * means[strata, self._arms]
            + self._weights * self._spread(means, contrast, sizes)[strata]
        )
        return float(np.linalg.norm(np.bincount(self.block.units, influence)))
