"""Whether unequal shares of the arms pull an estimate from the average effect.

With fixed effects, a stratum counts by the variance of its assignment and not by its
size, and with three arms or more each coefficient takes in the others' effects. Both
vanish if every stratum has the same shares, or the same effects.

The yardstick is the within-stratum difference, averaged by the strata's sizes. It is
the estimate plus the same average of the residuals, so no regression is run again.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mintest._core.algebra import crossed, divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import LinearBlock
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
    cells: "_Cells"


def unequal_shares(
    family: Family,
    layout: Layout,
    blocks: Sequence[tuple[LinearBlock, Mapping[str, Ints]]],
) -> list[str]:
    """A warning on the worst estimate. Each block comes with its fixed effects."""
    findings = [
        finding
        for block, groupings in blocks
        for name, codes in groupings.items()
        for finding in _findings(family, _Cells(name, codes, block, layout))
    ]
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
    remedy = "weight each row by one over its arm's share of its stratum"
    if layout.weights is not None:
        remedy = "divide each weight by its arm's share of the weight in its stratum"
    if not cells.totals.all():
        remedy = f"keep the strata that hold every arm, and {remedy}"
    if cells.units[cells.units > 0].min() > 1:
        remedy = f"pass interact=True, or {remedy}"
    else:
        remedy += " (interact=True needs two units of each arm in each stratum)"
    if cells.units.min() > 1 and layout.by is None:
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


def _findings(family: Family, cells: "_Cells") -> Iterator[_Finding]:
    block, std_err = cells.block, family.std_err
    tests = [cells.layout.contrast_at(at) for at in block.positions[0]]
    sizes = [cells.sizes(*test) for test in tests]
    for residuals, positions in zip(block.residuals, block.positions, strict=True):
        means = cells.means(residuals)
        for (pair, _), size, at in zip(tests, sizes, positions, strict=True):
            differences = means[:, pair[0]] - means[:, pair[1]]
            gap = size @ differences
            distance = abs(gap) / std_err[at] if size.any() else np.inf
            if distance < _GAP_THAT_MATTERS:
                continue
            # Small strata cannot show that their shares differ, but the gap can.
            level = _CHANCE_IF_UNEQUAL if cells.shares_differ else _CHANCE
            bound = -special.stdtrit(family.df[at], level / 2 / len(family))
            if (
                np.isinf(distance)
                or (cells.shares_differ and distance >= _LARGE_GAP)
                or abs(gap) > bound * cells.gap_error(residuals, means, pair, size)
            ):
                yield _Finding(distance, at, family.estimates[at] + gap, cells)


class _Cells:
    """One regression's rows, by stratum and arm."""

    def __init__(
        self, name: str, codes: Ints, block: LinearBlock, layout: Layout
    ) -> None:
        self.name, self.block, self.layout = name, block, layout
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
        self.totals = self._sum(self._weights)

    def _sum(self, values: Floats) -> Floats:
        size = self._shape[0] * self._shape[1]
        return np.bincount(self._cells, values, size).reshape(self._shape)

    def means(self, whitened: Floats) -> Floats:
        return divide(self._sum(whitened * self._root), self.totals)

    def sizes(self, pair: tuple[int, int], subgroups: Floats) -> Floats:
        """Each stratum's part of its subgroup's weight, among those that hold both
        arms, with the subgroup's sign in the hypothesis."""
        sizes = self.totals.sum(axis=1) * self.totals[:, list(pair)].all(axis=1)
        totals = np.bincount(self._subgroups, sizes)[self._subgroups]
        return divide(sizes, 1.0 * totals) * subgroups[self._subgroups]

    @cached_property
    def units(self) -> Floats:
        """The rows or clusters in each cell."""
        counted = np.zeros(len(self._cells))
        present = np.flatnonzero(self._weights)
        units = crossed(self.block.units[present], self._cells[present])
        counted[present[np.unique(units, return_index=True)[1]]] = 1
        return self._sum(counted)

    @cached_property
    def shares_differ(self) -> bool:
        """Whether some arm's weighted shares differ by more than chance explains.

        Each stratum's excess of an arm is a sum over independent units. Divided by the
        root of their squares, it is no more spread out than a normal.
        """
        n_strata, n_arms = self._shape
        units = crossed(self.block.units, self._strata)
        stratum_of = np.zeros(units.max() + 1, dtype=np.intp)
        stratum_of[units] = self._strata
        largest = 0.0
        for arm, share in enumerate(self.totals.sum(axis=0) / self.totals.sum()):
            excess = sum_by(
                self._weights * ((self._arms == arm) - share), units, len(stratum_of)
            )
            # Where a rare arm is absent, its few squares would understate the chance.
            expected = np.bincount(units, self._weights) ** 2 * share * (1 - share)
            variance = np.maximum(
                np.bincount(stratum_of, excess**2), np.bincount(stratum_of, expected)
            )
            sums = sum_by(excess, stratum_of, n_strata)
            largest = max(largest, divide(sums**2, variance).sum())
        return special.chdtrc(max(n_strata - 1, 1), largest) * (n_arms - 1) < _CHANCE

    def gap_error(
        self, residuals: Floats, means: Floats, pair: tuple[int, int], sizes: Floats
    ) -> float:
        """The gap's standard error, from the noise in outcomes and in the shares."""
        strata = self._strata
        signs = 1.0 * (self._arms == pair[0]) - (self._arms == pair[1])
        per_weight = divide(sizes[:, None], self.totals)[strata, self._arms]
        contrast = signs * per_weight * self._root
        differences = means[:, pair[0]] - means[:, pair[1]]
        average = np.bincount(self._subgroups, np.abs(sizes) * differences)
        spread = divide(sizes, self.totals.sum(axis=1)) * (
            differences - average[self._subgroups]
        )
        influence = (
            self.block.design.residualise(contrast) * residuals
            - contrast * self._root * means[strata, self._arms]
            + self._weights * spread[strata]
        )
        return float(np.linalg.norm(np.bincount(self.block.units, influence)))
