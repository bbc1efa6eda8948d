"""Designs with few distinct rows, for which sums by cell give every statistic.

A cell is a set of rows with the same regressors, such as an arm in a stratum. A batch
of draws is one product with the outcomes' powers, and a regression of the cells' means.
Shapes count B draws (or 1), C cells, G units, k outcomes and m contrasts.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mintest._core.algebra import divide, sum_by, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Strata
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import RANK
from mintest._resampling.engines.averages import Averages
from mintest._resampling.engines.batch import DrawBatch, KernelRequest
from mintest._resampling.engines.least_squares import Solver, residuals_of
from mintest._resampling.engines.linear_blocks import PackedRegression
from mintest._resampling.engines.moments import Moments, over_groups, pair_products
from mintest._resampling.engines.multipliers import own_contrast, restricted
from mintest._resampling.engines.packing import SortedStrata
from mintest._resampling.engines.treatment import UnitArms, contrasts_of, sharp_null
from mintest._resampling.units import UnitIndex, distinct

# Where the cells' sizes change from draw to draw, each draw has its own maps.
_MOST_CELLS, _MOST_COUNTED_CELLS = 256, 48
_FEWEST_ROWS_A_CELL = 12  # on average; the handful of cells of plain means always pay
_HANDFUL = 8
_MOST_POWERS = 2e7  # of the outcomes, over all the rows
# With so few powers, a product is quickest on draws of this many numbers.
_FEW_POWERS, _THIN_DRAWS = 16, 2**16
_LONGEST_RUN = 2048  # of units in one product, so that its draws stay in the cache


@dataclass(frozen=True)
class _Powers:
    values: Floats  # 1, the outcomes, any cubes, and the squares or all products
    odd: slice
    totals: Floats  # by class, in the draw that holds every unit once


@dataclass(frozen=True)
class _Maps:
    """From the cells' means, in each draw or in all of them at once."""

    loadings: Floats  # (B, m, C): to the estimates; NaN for the inestimable
    weights: Floats  # (B, m, C): from a row's residual to its scores
    misfits: Floats | None  # (B, C, C): to their residuals; None if there are none
    df_resid: Floats

    def fitted(self, means: Floats) -> Floats:
        return (
            means if self.misfits is None else means - over_groups(self.misfits, means)
        )


@dataclass(frozen=True)
class Cells:
    """A block under draws that count each unit. Each class of units is one cell."""

    regression: PackedRegression  # with a row for each cell
    classes: Ints  # (G,)
    outcomes: Floats  # (k, G)
    positions: Ints

    most_cells: ClassVar[int] = _MOST_COUNTED_CELLS

    @classmethod
    def of(cls, block: LinearBlock, index: UnitIndex, *_: Any) -> Cells | None:
        design = block.design
        if block.by_arm:
            return None
        found = _classes(block, index, design.basis, _most(index, cls.most_cells))
        if found is None:
            return None
        classes, rows, examples = found
        regression = _regression(block, design.basis, design.contrasts, examples)
        return Cells(regression, classes, block.residuals[:, rows], block.positions)

    def size(self, request: KernelRequest) -> int:
        """About how many numbers it holds at once for each draw."""
        k, run = len(self.outcomes), max(r.stop - r.start for _, r in self._runs)
        sums = self._n_cells * (5 * k + (k * (k + 1) // 2 if request.cov else k))
        designs = 3 * self._n_cells**2 * request.counted
        return run + sums + designs + 2 * request.cov * self.positions.size**2

    def affords(self, request: KernelRequest) -> bool:
        n_powers = len(self.outcomes) / 2 if request.cov else 2
        return self.outcomes.size * n_powers <= _MOST_POWERS

    def __call__(self, draws: Any, request: KernelRequest) -> DrawBatch | None:
        """`draws` has the units in `order`. None if the sums would lose digits."""
        key = request.cov, request.cubes
        if key not in self._powers:
            outcomes = self.outcomes[:, self.order]
            odd = [outcomes, outcomes**3] if request.cubes else [outcomes]
            even = pair_products(outcomes, request.cov)
            values = np.vstack([np.ones_like(outcomes[:1]), *odd, even])
            totals = self._by_class(values, values[:1], self._n_cells)
            self._powers[key] = _Powers(
                values, slice(1, 1 + len(odd) * len(outcomes)), totals
            )
        return self._from_sums(self._sums(self._powers[key], draws), request)

    @property
    def _n_cells(self) -> int:
        return self.regression.strata.n_units

    @cached_property
    def _powers(self) -> dict[tuple[bool, bool], _Powers]:
        return {}

    @cached_property
    def order(self) -> Ints:
        return np.argsort(self.classes, kind="stable")

    @cached_property
    def _runs(self) -> list[tuple[int, slice]]:
        ends = np.cumsum(np.bincount(self.classes)).tolist()
        return [
            (number, slice(start, min(start + _LONGEST_RUN, last)))
            for number, (first, last) in enumerate(pairwise([0, *ends]))
            for start in range(first, last, _LONGEST_RUN)
        ]

    def _sums(self, powers: _Powers, draws: Any) -> Floats:
        """(C, powers, B)."""
        return self._by_class(powers.values, draws, self._n_cells)

    def _by_class(self, powers: Floats, draws: Any, n_classes: int) -> Floats:
        sums = np.zeros((n_classes, len(powers), len(draws)))
        for number, run in self._runs:
            if not (draws[0, run].any() or draws[:, run].any()):
                continue  # as when other arms are being permuted
            thin = len(powers) <= _FEW_POWERS
            step = _THIN_DRAWS // (run.stop - run.start) if thin else len(draws)
            for start in range(0, len(draws), step):
                part = draws[start : start + step, run].astype(float, copy=False)
                sums[number, :, start : start + step] += powers[:, run] @ part.T
        return sums

    def _solved(self, sizes: Floats) -> _Maps:
        """`sizes` is (C, B). Regressing each cell's indicator gives the
        maps from any means, since least squares is linear."""
        regression = replace(self.regression, outcomes=np.eye(len(sizes))[None])
        solver = regression.solver
        columns = regression.columns(sizes.T, slice(None))
        solution = solver.solve([columns], [slice(None)])
        effects, weights = solver.weights(columns, solution)
        loadings = transposed(effects.reshape(len(effects), len(sizes), -1))
        misfits = transposed(residuals_of(columns, solution))
        saturated = np.abs(misfits * (sizes.T > 0)[:, :, None]).max() < RANK
        return _Maps(
            loadings, weights, None if saturated else misfits, solution.df_resid
        )

    def _solved_once(self, sizes: Floats) -> _Maps:
        last = vars(self).get("_last")
        if last is None or not np.array_equal(last[0], sizes):
            last = vars(self)["_last"] = sizes.copy(), self._solved(sizes)
        return last[1]

    def _from_sums(self, sums: Floats, request: KernelRequest) -> DrawBatch | None:
        (k, m), solver = self.positions.shape, self.regression.solver
        totals, thirds, products = np.split(sums[:, 1:], [k, k + k * request.cubes], 1)
        sizes = sums[:, 0]
        if (sizes == sizes[:, :1]).all():  # one design serves every draw
            sizes = sizes[:, :1]
        elif len(sizes) > _MOST_COUNTED_CELLS:  # as the user's own draws can make them
            return None
        maps = self._solved(sizes) if sizes.shape[1] > 1 else self._solved_once(sizes)
        means = totals * divide(1.0, sizes)[:, None]
        effects = over_groups(maps.loadings, means).T.reshape(-1, k * m)
        weights, fitted = maps.weights, maps.fitted(means)

        excess = totals - sizes[:, None] * fitted
        moments = Moments(products, k, request.cov)
        unfitted = None if maps.misfits is None else excess[:, None]
        moments.subtract_fit(fitted[:, None], totals[:, None], unfitted)

        pairs = pair_products(weights, request.cov)
        if solver.cov_type == "classical":  # every cell gets the pooled variance
            pooled = (pairs * sizes.T[:, None]).sum(axis=-1) / maps.df_resid[:, None]
            pairs = np.broadcast_to(pooled[..., None], pairs.shape)
        if not (found := moments.sandwich(pairs, m)):
            return None
        cubes = None
        if request.cubes:
            thirds -= fitted * (
                3 * moments.raw_squares - fitted * (2 * totals + excess)
            )
            cubes = over_groups(weights**3, thirds).T.reshape(effects.shape)
        return DrawBatch(effects, *found, cubes)


@dataclass(frozen=True)
class WildCells(Cells):
    """Under wild weights of 1 or -1, which leave the even powers alone."""

    block: LinearBlock
    rows: Ints  # the block's row of each unit

    most_cells = _MOST_CELLS

    @classmethod
    def of(cls, block: LinearBlock, index: UnitIndex, *_: Any) -> Cells | None:
        if (cells := super().of(block, index)) is None:
            return None
        rows = np.argsort(index.entries)
        outcomes = restricted(block)[:, rows]
        return WildCells(
            cells.regression, cells.classes, outcomes, block.positions, block, rows
        )

    def own_null(self, contrast: int) -> Cells | None:
        if (chosen := own_contrast(self.block, contrast)) is None:
            return None
        solver = self.regression.solver
        solver = replace(solver, contrasts=solver.contrasts[chosen])
        return replace(
            self,
            regression=replace(self.regression, solver=solver),
            outcomes=restricted(self.block, chosen)[:, self.rows],
            positions=self.positions[:, chosen],
        )

    def _sums(self, powers: _Powers, draws: Any) -> Floats:
        sums = np.repeat(powers.totals, len(draws), axis=-1)
        sums[:, powers.odd] = self._by_class(
            powers.values[powers.odd], draws, len(sums)
        )
        return sums


@dataclass(frozen=True)
class PermutedCells(Cells):
    """Under permutations. Each class of units has one cell for each arm."""

    n_arms: int

    @classmethod
    def of(cls, block: LinearBlock, index: UnitIndex, *rest: Any) -> Cells | None:
        assignment: UnitArms = rest[0]
        treated, n_rows, n_arms = block.treated, len(block.rows), assignment.n_arms
        if treated is None or not treated.rowwise or assignment.ratios is not None:
            return None
        tables = (treated.columns(np.full(n_rows, arm)) for arm in range(n_arms))
        found = _classes(
            block,
            index,
            chain(treated.controls, chain.from_iterable(tables)),
            _most(index, _MOST_CELLS) // n_arms,
        )
        if found is None:
            return None
        classes, rows, examples = found
        outcomes, mixing = sharp_null(block, assignment.arms[index.entries])
        by_arm = [
            treated.columns(np.full(n_rows, arm))[:, examples] for arm in range(n_arms)
        ]
        moving = mixing @ np.stack(by_arm, axis=-1).reshape(len(mixing), -1)
        examples, contrasts = np.repeat(examples, n_arms), contrasts_of(treated, mixing)
        regression = _regression(block, treated.controls, contrasts, examples)
        regression = regression.with_moving(moving[None, None])
        return cls(regression, classes, outcomes[:, rows], block.positions, n_arms)

    def under(self, arms: Ints) -> Cells:
        cells = self.classes * self.n_arms + arms
        sizes = np.bincount(cells, minlength=self._n_cells)[:, None] * 1.0
        means = sum_by(self.outcomes, cells, self._n_cells).T * divide(1.0, sizes)
        fitted = self._solved(sizes).fitted(means[..., None])[cells, :, 0].T
        return Cells(self.regression, cells, self.outcomes - fitted, self.positions)

    def _sums(self, powers: _Powers, draws: Any) -> Floats:
        n_classes = self._n_cells // self.n_arms
        sums = np.empty((n_classes, self.n_arms, len(powers.values), len(draws)))
        sums[:, 0] = powers.totals[:n_classes]
        for arm in range(1, self.n_arms):
            # Bytes convert faster than bools, and two arms' labels are such already.
            members = draws if self.n_arms == 2 else (draws == arm).view(np.uint8)
            sums[:, arm] = self._by_class(powers.values, members, n_classes)
            sums[:, 0] -= sums[:, arm]
        return sums.reshape(-1, *sums.shape[2:])


def _most(index: UnitIndex, limit: int) -> int:
    return min(max(len(index) // _FEWEST_ROWS_A_CELL, _HANDFUL), limit)


def _classes(
    block: LinearBlock, index: UnitIndex, columns: Iterable[Floats], most: int
) -> tuple[Ints, Ints, Ints] | None:
    """The units' classes, by stratum; one row of each unit, and one of each class."""
    strata = _staying_strata(block)
    if block.clusters is not None or (strata.count if strata else 1) > most:
        return None
    codes = strata.codes if strata else np.zeros(len(block.rows), dtype=np.intp)
    kinds = distinct(
        chain(columns, [strata.dummy_values] if strata else []), codes, most
    )
    if kinds is None:
        return None
    examples, rows = np.empty(kinds.max() + 1, np.intp), np.empty(len(index), np.intp)
    examples[kinds] = rows[index.entries] = np.arange(len(kinds))
    # Strata and classes go as the units do, which spares sorting each batch of draws.
    firsts = np.unique(kinds[rows], return_index=True)[1]
    order = np.lexsort((firsts, pd.factorize(codes[rows])[0][firsts]))
    return np.argsort(order)[kinds[rows]], rows, examples[order]


def _regression(
    block: LinearBlock, regressors: Floats, contrasts: Floats, examples: Ints
) -> PackedRegression:
    strata, sizes = _staying_strata(block), np.ones(len(examples))
    return PackedRegression(
        Solver(contrasts, block.cov_type, 1, sizes, block.design.n_columns),
        regressors[None, None, :, examples],
        np.empty((1, 0, len(examples))),
        strata.dummy_values[examples][None, None, None] if strata else None,
        SortedStrata.of(strata.codes[examples] if strata else 0 * examples),
        Averages.of(block),
    )


def _staying_strata(block: LinearBlock) -> Strata | None:
    """The fixed effects, before any are crossed with the arms."""
    by_arm = block.by_arm
    return by_arm.strata if by_arm else block.design.strata
