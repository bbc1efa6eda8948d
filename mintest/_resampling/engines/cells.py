"""Designs with few distinct rows, for which sums by cell give every statistic.

A cell is a set of rows with the same regressors, such as an arm in a stratum. A batch
of draws is one product with the outcomes' powers, and a regression of the cells' means.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import divide, sum_by, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Strata
from mintest._core.sample import Interacted, LinearBlock
from mintest._core.tolerances import FEW_DIGITS_LOST, RANK
from mintest._resampling.engines.averages import Averages
from mintest._resampling.engines.batch import (
    DrawBatch,
    Request,
    pair_numbers,
    pair_products,
)
from mintest._resampling.engines.least_squares import Solver, residuals_of
from mintest._resampling.engines.linear_blocks import Regression
from mintest._resampling.engines.multipliers import own_contrast, restricted
from mintest._resampling.engines.packing import SortedStrata
from mintest._resampling.engines.treatment import contrasts_of, sharp_null
from mintest._resampling.units import UnitIndex, distinct

# Where the cells' sizes change from draw to draw, each draw has its own maps.
_MOST_CELLS, _MOST_COUNTED_CELLS = 256, 48
_FEWEST_ROWS_A_CELL = 12  # on average; the handful of cells of plain means always pay
_HANDFUL = 8
_MOST_POWERS = 2e7  # of the outcomes, over all the rows
_LONGEST_RUN = 2048  # of units in one product, so that its draws stay in the cache


@dataclass(frozen=True)
class _Powers:
    values: Floats  # 1, the outcomes, any cubes, and the squares or all products
    odd: slice
    totals: Floats  # by class, in the draw that holds every unit once


@dataclass(frozen=True)
class _Maps:
    """From the cells' means, in each draw or in all of them at once."""

    loadings: Floats  # to the estimates; NaN for those that are lost
    weights: Floats  # not from means, but from a row's residual to its scores
    misfits: Floats | None  # to the means' residuals; None if each cell has a parameter
    df_resid: Floats

    def fitted(self, means: Floats) -> Floats:
        return (
            means if self.misfits is None else means - _over_cells(self.misfits, means)
        )


@dataclass(frozen=True)
class Cells:
    """A block under draws that count each unit. Each class of units is one cell."""

    regression: Regression  # with a row for each cell
    classes: Ints  # of the units
    outcomes: Floats  # by units
    positions: Ints

    @staticmethod
    def of(
        block: LinearBlock, index: UnitIndex, most_cells: int = _MOST_COUNTED_CELLS
    ) -> Cells | None:
        design = block.design
        if isinstance(block.treated, Interacted):
            return None
        found = _classes(block, index, design.basis, _most(index, most_cells))
        if found is None:
            return None
        classes, rows, examples = found
        regression = _regression(block, design.basis, design.contrasts, examples)
        return Cells(regression, classes, block.residuals[:, rows], block.positions)

    def size(self, request: Request) -> int:
        """About how many numbers it holds at once for each draw."""
        n, run = (
            len(self.outcomes),
            max(chunk.stop - chunk.start for _, chunk in self._runs),
        )
        sums = self._n_cells * (5 * n + (n * (n + 1) // 2 if request.cov else n))
        designs = 3 * self._n_cells**2 * request.counted
        return run + sums + designs + 2 * request.cov * self.positions.size**2

    def affords(self, request: Request) -> bool:
        n_powers = len(self.outcomes) / 2 if request.cov else 2
        return self.outcomes.size * n_powers <= _MOST_POWERS

    def __call__(self, draws: Any, request: Request) -> DrawBatch | None:
        """`draws` has the units in `order`. None if the sums would lose digits."""
        key = request.cov, request.cubes
        if key not in self._powers:
            outcomes = self.outcomes[:, self.order]
            odd = [outcomes, outcomes**3] if request.cubes else [outcomes]
            even = pair_products(outcomes) if request.cov else outcomes**2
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
        """Cells by powers by draws."""
        return self._by_class(powers.values, draws, self._n_cells)

    def _by_class(self, powers: Floats, draws: Any, n_classes: int) -> Floats:
        sums, filled = np.empty((n_classes, len(powers), len(draws))), set()
        for number, run in self._runs:
            part = draws[:, run].astype(float, copy=False).T
            if number in filled:
                sums[number] += powers[:, run] @ part
            else:
                np.matmul(powers[:, run], part, out=sums[number])
            filled.add(number)
        sums[[number for number in range(n_classes) if number not in filled]] = 0
        return sums

    def _solved(self, sizes: Floats) -> _Maps:
        """`sizes` is cells by draws (or 1). Regressing each cell's indicator gives the
        maps from any means, since least squares is linear."""
        regression, solver = (
            replace(self.regression, outcomes=np.eye(len(sizes))[None]),
            self.regression.solver,
        )
        columns = regression.columns(sizes.T, slice(None))
        solution = solver.solve([columns], [slice(None)])
        effects, weights = solver.weights(columns, solution)
        loadings = transposed(effects.reshape(len(effects), len(sizes), -1))
        misfits = transposed(residuals_of(columns, solution))
        saturated = np.abs(misfits * (sizes.T > 0)[:, :, None]).max() < RANK
        return _Maps(
            loadings, weights, None if saturated else misfits, solution.df_resid
        )

    def _from_sums(self, sums: Floats, request: Request) -> DrawBatch | None:
        (n, m), solver = self.positions.shape, self.regression.solver
        totals, thirds, products = np.split(sums[:, 1:], [n, n + n * request.cubes], 1)
        sizes = sums[:, 0]
        if (sizes == sizes[:, :1]).all():  # one design serves every draw
            sizes = sizes[:, :1]
        elif len(sizes) > _MOST_COUNTED_CELLS:  # as the user's own draws can make them
            return None
        maps, means = self._solved(sizes), totals * divide(1.0, sizes)[:, None]
        effects = _over_cells(maps.loadings, means).T.reshape(-1, n * m)
        weights, fitted = maps.weights, maps.fitted(means)

        # Around fitted values f, with totals t, the sum of y y' falls by
        # f t' + (t - size f) f'.
        excess = totals - sizes[:, None] * fitted
        squares = pair_numbers(n).diagonal() if request.cov else np.arange(n)
        plain = products[:, squares]
        if not request.cov:
            products -= fitted * (totals + excess)
        for o, start in enumerate(squares if request.cov else ()):
            row = products[:, start : start + n - o]
            row -= fitted[:, o, None] * totals[:, o:]
            if maps.misfits is not None:
                row -= excess[:, o, None] * fitted[:, o:]

        pairs = pair_products(weights) if request.cov else weights**2
        own = pair_numbers(m).diagonal() if request.cov else np.arange(m)
        if solver.kind == "classical":  # every cell gets the pooled variance
            pooled = (pairs * sizes.T[:, None]).sum(axis=-1) / maps.df_resid[:, None]
            pairs = np.broadcast_to(pooled[..., None], pairs.shape)
        scatter = _over_cells(pairs, products)
        variances = scatter[own[:, None], squares]
        if (variances < FEW_DIGITS_LOST * _over_cells(pairs[:, own], plain)).any():
            return None
        cov = cubes = None
        if request.cubes:
            thirds -= fitted * (3 * plain - fitted * (2 * totals + excess))
            cubes = _over_cells(weights**3, thirds).T.reshape(effects.shape)
        if request.cov:
            entries = pair_numbers(m)[None, :, None], pair_numbers(n)[:, None, :, None]
            cov = np.moveaxis(scatter[entries].reshape(n * m, n * m, -1), -1, 0)
        return DrawBatch(effects, variances.T.reshape(effects.shape), cov, cubes)


@dataclass(frozen=True)
class SignedCells(Cells):
    """Under wild weights of 1 or -1, which leave the even powers alone."""

    block: LinearBlock
    rows: Ints  # the block's row of each unit

    @staticmethod
    def of_signs(block: LinearBlock, index: UnitIndex) -> Cells | None:
        if (cells := Cells.of(block, index, _MOST_CELLS)) is None:
            return None
        rows = np.argsort(index.entries)
        outcomes = restricted(block)[:, rows]
        return SignedCells(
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
class AssignedCells(Cells):
    """Under permutations. Each class of units has one cell for each arm."""

    n_arms: int

    @classmethod
    def of_arms(
        cls, block: LinearBlock, index: UnitIndex, arms: Ints, n_arms: int
    ) -> AssignedCells | None:
        treated, n_rows = block.treated, len(block.rows)
        if treated is None or not treated.rowwise:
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
        outcomes, mixing = sharp_null(block, arms[index.entries])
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
            sums[:, arm] = self._by_class(powers.values, draws == arm, n_classes)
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
    kinds = distinct(chain(columns, [strata.level] if strata else []), codes, most)
    if kinds is None:
        return None
    examples, rows = np.empty(kinds.max() + 1, np.intp), np.empty(len(index), np.intp)
    examples[kinds] = rows[index.entries] = np.arange(len(kinds))
    # Strata go as the units do, which spares sorting each batch of draws.
    order = np.argsort(
        pd.factorize(codes[rows])[0][index.entries[examples]], kind="stable"
    )
    return np.argsort(order)[kinds[rows]], rows, examples[order]


def _regression(
    block: LinearBlock, regressors: Floats, contrasts: Floats, examples: Ints
) -> Regression:
    strata, sizes = _staying_strata(block), np.ones(len(examples))
    return Regression(
        Solver(contrasts, block.kind, 1, sizes, block.design.n_columns),
        regressors[None, None, :, examples],
        np.empty((1, 0, len(examples))),
        strata.level[examples][None, None, None] if strata else None,
        SortedStrata.of(strata.codes[examples] if strata else 0 * examples),
        Averages.of(block),
    )


def _staying_strata(block: LinearBlock) -> Strata | None:
    """The fixed effects, before any are crossed with the arms."""
    treated = block.treated
    return treated.strata if isinstance(treated, Interacted) else block.design.strata


def _over_cells(pairs: Floats, products: Floats) -> Floats:
    """Draws (or 1) by pairs by cells, times cells by products by draws."""
    if len(pairs) > 1:
        return np.einsum("bpc,cqb->pqb", pairs, products)
    summed = pairs[0] @ products.reshape(len(products), -1)
    return summed.reshape(len(summed), *products.shape[1:])
