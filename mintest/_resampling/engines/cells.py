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

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import FEW_DIGITS_LOST
from mintest._resampling.engines.batch import (
    Joint,
    Request,
    pair_numbers,
    pair_products,
)
from mintest._resampling.engines.least_squares import (
    Columns,
    Solution,
    Solver,
    residuals_of,
)
from mintest._resampling.engines.linear_blocks import Regression
from mintest._resampling.engines.multipliers import own_contrast, restricted
from mintest._resampling.engines.packing import Seating, SortedStrata
from mintest._resampling.engines.treatment import sharp_null
from mintest._resampling.units import distinct

_MOST_CELLS = 512
_FEWEST_ROWS_A_CELL = 12  # on average; the handful of cells of plain means always pay
_HANDFUL = 8
_MOST_POWERS = 2e7  # of the outcomes, over all the rows
_LONGEST_RUN = 2048  # of units in one product, so that its draws stay in the cache


@dataclass(frozen=True)
class Cells:
    """A block under draws that count each unit. Each class of units is one cell."""

    regression: Regression  # with a row for each cell
    classes: Ints  # of the units
    outcomes: Floats  # by units
    positions: Ints

    @staticmethod
    def of(block: LinearBlock, seating: Seating) -> Cells | None:
        design = block.design
        found = _classes(block, seating, design.basis, 1)
        if found is None:
            return None
        classes, rows, examples = found
        regression = _regression(
            block, design.basis[:, examples], design.contrasts, examples
        )
        return Cells(regression, classes, block.residuals[:, rows], block.positions)

    def size(self, request: Request) -> int:
        """About how many numbers it holds at once for each draw."""
        n_outcomes, run = (
            len(self.outcomes),
            max(s.stop - s.start for _, s in self._runs),
        )
        powers = n_outcomes * (n_outcomes + 3) // 2 if request.cov else 2 * n_outcomes
        cells = self.regression.strata.n_units * (powers + 4 * n_outcomes)
        return run + cells + 2 * request.cov * self.positions.size**2

    def __call__(self, draws: Any, request: Request) -> Joint | None:
        """None if the sums would be too many, or would cancel and lose their digits."""
        if (
            self.outcomes.size * (len(self.outcomes) / 2 if request.cov else 2)
            > _MOST_POWERS
        ):
            return None
        if request.cov not in self._powers:
            outcomes = self.outcomes[:, self._order]
            products = pair_products(outcomes) if request.cov else outcomes**2
            self._powers[request.cov] = np.vstack(
                [np.ones_like(outcomes[:1]), outcomes, products]
            )
        if not isinstance(self._order, slice):
            draws = draws.take(self._order, axis=1)
        return self._from_sums(self._sums(self._powers[request.cov], draws), request)

    @cached_property
    def _powers(self) -> dict[bool, Floats]:
        """1, the outcomes, and their squares or the products of every two."""
        return {}

    @cached_property
    def _order(self) -> Ints | slice:
        if (np.diff(self.classes) >= 0).all():
            return slice(None)
        return np.argsort(self.classes, kind="stable")

    @cached_property
    def _runs(self) -> list[tuple[int, slice]]:
        ends = np.cumsum(np.bincount(self.classes)).tolist()
        return [
            (number, slice(start, min(start + _LONGEST_RUN, last)))
            for number, (first, last) in enumerate(pairwise([0, *ends]))
            for start in range(first, last, _LONGEST_RUN)
        ]

    def _sums(self, powers: Floats, draws: Any) -> Floats:
        """Cells by powers by draws."""
        return self._by_class(powers, draws, self.regression.strata.n_units)

    def _totals(self, powers: Floats) -> Floats:
        """The sums of the draw that holds every unit once."""
        known = self._known_totals
        if len(powers) not in known:
            known[len(powers)] = Cells._sums(
                self, powers, np.ones((1, len(self.classes)))
            )
        return known[len(powers)]

    @cached_property
    def _known_totals(self) -> dict[int, Floats]:
        return {}

    def _by_class(self, powers: Floats, draws: Any, n_classes: int) -> Floats:
        sums = np.zeros((n_classes, len(powers), len(draws)))
        for number, run in self._runs:
            sums[number] += powers[:, run] @ draws[:, run].astype(float).T
        return sums

    def _solved(
        self, sizes: Floats, totals: Floats
    ) -> tuple[Columns, Solution, Floats]:
        """The regression of the cells' means, and its fitted values."""
        means = totals * divide(1.0, sizes)[:, None]
        regression = replace(self.regression, outcomes=np.ascontiguousarray(means.T))
        columns = regression.columns(sizes.T, slice(None))
        solution = regression.solver.solve([columns], [slice(None)])
        return columns, solution, means - residuals_of(columns, solution).T

    def _from_sums(self, sums: Floats, request: Request) -> Joint | None:
        (n, m), solver = self.positions.shape, self.regression.solver
        sizes, totals, products = sums[:, 0], sums[:, 1 : n + 1], sums[:, n + 1 :]
        if (sizes == sizes[:, :1]).all():  # one design serves every draw
            sizes = sizes[:, :1]
        columns, solution, fitted = self._solved(sizes, totals)
        effects, weights = solver.weights(columns, solution)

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
            row -= excess[:, o, None] * fitted[:, o:]

        pairs = pair_products(weights) if request.cov else weights**2
        own = pair_numbers(m).diagonal() if request.cov else np.arange(m)
        if solver.kind == "classical":  # every cell gets the pooled variance
            pooled = (pairs * sizes.T[:, None]).sum(axis=-1) / solution.df_resid[
                :, None
            ]
            pairs = np.broadcast_to(pooled[..., None], pairs.shape)
        scatter = _over_cells(pairs, products)
        variances = scatter[own[:, None], squares]
        if (variances < FEW_DIGITS_LOST * _over_cells(pairs[:, own], plain)).any():
            return None
        cov = None
        if request.cov:
            entries = pair_numbers(m)[None, :, None], pair_numbers(n)[:, None, :, None]
            cov = np.moveaxis(scatter[entries].reshape(n * m, n * m, -1), -1, 0)
        return Joint(effects, variances.T.reshape(effects.shape), cov)


@dataclass(frozen=True)
class SignedCells(Cells):
    """Under wild weights of 1 or -1, which leave the outcomes' products alone."""

    block: LinearBlock
    rows: Ints  # the block's row of each unit

    @staticmethod
    def of(block: LinearBlock, seating: Seating) -> Cells | None:
        if (cells := Cells.of(block, seating)) is None:
            return None
        rows = np.argsort(seating.entries)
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

    def _sums(self, powers: Floats, draws: Any) -> Floats:
        linear = slice(1, len(self.outcomes) + 1)
        sums = np.repeat(self._totals(powers), len(draws), axis=-1)
        sums[:, linear] = super()._sums(powers[linear], draws)
        return sums


@dataclass(frozen=True)
class AssignedCells(Cells):
    """Under permutations. Each class of units has one cell for each arm."""

    n_arms: int

    @classmethod
    def of_arms(
        cls, block: LinearBlock, seating: Seating, arms: Ints, n_arms: int
    ) -> AssignedCells | None:
        treated, n_rows = block.treated, len(block.rows)
        if treated is None or not treated.rowwise:
            return None
        tables = (treated.columns(np.full(n_rows, arm)) for arm in range(n_arms))
        found = _classes(
            block, seating, chain(treated.controls, chain.from_iterable(tables)), n_arms
        )
        if found is None:
            return None
        classes, rows, examples = found
        outcomes, mixing = sharp_null(block, arms[seating.entries])
        by_arm = [
            treated.columns(np.full(n_rows, arm))[:, examples] for arm in range(n_arms)
        ]
        moving = mixing @ np.stack(by_arm, axis=-1).reshape(len(mixing), -1)
        examples = np.repeat(examples, n_arms)
        regressors = np.vstack([moving, treated.controls[:, examples]])
        contrasts = np.pad(
            treated.restrictions @ mixing.T, [(0, 0), (0, len(treated.controls))]
        )
        regression = _regression(block, regressors, contrasts, examples)
        return cls(regression, classes, outcomes[:, rows], block.positions, n_arms)

    def under(self, arms: Ints) -> Cells:
        cells, n_cells = (
            self.classes * self.n_arms + arms,
            self.regression.strata.n_units,
        )
        sizes = np.bincount(cells, minlength=n_cells)[:, None] * 1.0
        fitted = self._solved(
            sizes, sum_by(self.outcomes, cells, n_cells).T[..., None]
        )[2]
        return Cells(
            self.regression,
            cells,
            self.outcomes - fitted[cells, :, 0].T,
            self.positions,
        )

    def _sums(self, powers: Floats, draws: Any) -> Floats:
        n_classes = self.regression.strata.n_units // self.n_arms
        sums = np.empty((n_classes, self.n_arms, len(powers), len(draws)))
        sums[:, 0] = self._totals(powers)[:n_classes]
        for arm in range(1, self.n_arms):
            sums[:, arm] = self._by_class(powers, draws == arm, n_classes)
            sums[:, 0] -= sums[:, arm]
        return sums.reshape(-1, *sums.shape[2:])


def _classes(
    block: LinearBlock, seating: Seating, columns: Iterable[Floats], n_arms: int
) -> tuple[Ints, Ints, Ints] | None:
    """The units' classes, by stratum; one row of each unit, and one of each class."""
    most = (
        min(max(len(seating) // _FEWEST_ROWS_A_CELL, _HANDFUL), _MOST_CELLS) // n_arms
    )
    strata = block.design.strata
    if block.clusters is not None or (strata.count if strata else 1) > most:
        return None
    codes = strata.codes if strata else np.zeros(len(block.rows), dtype=np.intp)
    kinds = distinct(chain(columns, [strata.level] if strata else []), codes, most)
    if kinds is None:
        return None
    examples, rows = np.empty(kinds.max() + 1, np.intp), np.empty(len(seating), np.intp)
    examples[kinds] = rows[seating.entries] = np.arange(len(kinds))
    # Strata go as the units do, which spares sorting each batch of draws.
    order = np.argsort(
        pd.factorize(codes[rows])[0][seating.entries[examples]], kind="stable"
    )
    return np.argsort(order)[kinds[rows]], rows, examples[order]


def _regression(
    block: LinearBlock, regressors: Floats, contrasts: Floats, examples: Ints
) -> Regression:
    strata, sizes = block.design.strata, np.ones(len(examples))
    return Regression(
        Solver(contrasts, block.kind, 1, sizes, block.design.n_columns),
        regressors[None, None],
        np.empty((1, 0, len(examples))),
        strata.level[examples][None, None, None] if strata else None,
        SortedStrata.of(strata.codes[examples] if strata else 0 * examples),
    )


def _over_cells(pairs: Floats, products: Floats) -> Floats:
    """Draws (or 1) by pairs by cells, times cells by products by draws."""
    if len(pairs) > 1:
        return np.einsum("bpc,cqb->pqb", pairs, products)
    summed = pairs[0] @ products.reshape(len(products), -1)
    return summed.reshape(len(summed), *products.shape[1:])
