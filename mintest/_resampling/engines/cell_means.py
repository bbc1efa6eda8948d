"""Comparisons of plain means, for which a batch of draws is one matrix product."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mintest._core.algebra import crossed, divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import EXACT, SUMMED, TIED
from mintest._resampling.engines.batch import Joint
from mintest._resampling.engines.linear_blocks import sharp_null
from mintest._resampling.units import Units

_MOST_PRODUCTS = 2e7


@dataclass(frozen=True)
class CellMeans:
    """A design with one parameter for each cell of rows, such as each arm."""

    features: Floats  # 1, the outcomes and their products, by units
    cells: Ints  # of the units
    loadings: Floats  # m by cells: the contrasts of the cells' means
    n_outcomes: int
    kind: str

    @classmethod
    def of(
        cls,
        sample: Sample,
        units: Units,
        arms: Ints | None = None,
        outcomes: Callable[[LinearBlock], Floats] = lambda block: block.residuals,
    ) -> CellMeans | None:
        """None unless the family is of this form.

        `arms` are for permutations, and other `outcomes` for the wild bootstrap.
        """
        block = sample.blocks[0]
        if len(sample.blocks) > 1 or not isinstance(block, LinearBlock):
            return None
        design, n_outcomes = block.design, len(block.residuals)
        if block.clusters is not None or design.strata is not None:
            return None
        if len(units) * (n_outcomes + 2) ** 2 > 2 * _MOST_PRODUCTS:
            return None
        cells = _cells(design.basis)
        if cells is None:
            return None
        entries = units.of_sample_unit[block.rows]
        if arms is not None:
            if not _arms_are_cells(block, arms[entries], cells):
                return None
            cells = arms[entries]
        values = outcomes(block) if arms is None else sharp_null(block, cells)[0]
        loadings = sum_by(design.weights, cells, len(design.basis))
        sizes = np.abs(loadings)
        loadings[sizes < EXACT * sizes.max(axis=1, keepdims=True)] = 0
        order = np.argsort(block.rows)
        rows = order[np.searchsorted(block.rows, units.first, sorter=order)]
        return cls(
            _features(values[:, rows]), cells[rows], loadings, n_outcomes, block.kind
        )

    @cached_property
    def totals(self) -> Floats:
        return self.features.sum(axis=1)

    @property
    def size(self) -> int:
        """Numbers held for each draw."""
        return len(self.cells) // 8 + (self.n_outcomes * len(self.loadings)) ** 2

    def reweighted(self, counts: Floats, with_cov: bool) -> Joint:
        n_cells = self.loadings.shape[1]
        sums = np.empty((n_cells, len(self.features), len(counts)))
        for cell in range(n_cells):
            units = np.flatnonzero(self.cells == cell)
            span = slice(units[0], units[-1] + 1)
            # Zeroing the other cells' features is cheaper than gathering the counts.
            features = self.features[:, span] * (self.cells[span] == cell)
            np.matmul(features, counts[:, span].T, out=sums[cell])
        return self._from_sums(sums, with_cov)

    def reassigned(self, arms: Ints, with_cov: bool) -> Joint:
        n_arms = self.loadings.shape[1]
        sums = np.empty((n_arms, len(self.features), len(arms)))
        for arm in range(1, n_arms):
            np.matmul(self.features, (arms == arm).astype(float).T, out=sums[arm])
        np.subtract(self.totals[:, None], sums[1:].sum(axis=0), out=sums[0])
        return self._from_sums(sums, with_cov)

    def flipped(self, weights: Floats, with_cov: bool) -> Joint:
        """Under wild weights of 1 or -1, which leave the outcomes' products alone."""
        outcomes = slice(1, 1 + self.n_outcomes)
        members = self.cells == np.arange(self.loadings.shape[1])[:, None]
        sums = np.repeat((members @ self.features.T)[..., None], len(weights), axis=-1)
        sums[:, outcomes] = (members[:, None] * self.features[outcomes]) @ weights.T
        return self._from_sums(sums, with_cov)

    def under(self, arms: Ints) -> CellMeans:
        """One assignment, ready to be bootstrapped, with its units sorted by arm."""
        order = np.argsort(arms, kind="stable")
        outcomes, arms = self.features[1 : 1 + self.n_outcomes, order], arms[order]
        totals = np.array([np.bincount(arms, row) for row in outcomes])
        means = totals / np.bincount(arms)
        return replace(self, features=_features(outcomes - means[:, arms]), cells=arms)

    def _from_sums(self, sums: Floats, with_cov: bool) -> Joint:
        """`sums` is cells by features by draws."""
        n, m = self.n_outcomes, len(self.loadings)
        first, second = np.triu_indices(n)
        sizes = np.rint(sums[:, 0])
        totals, products = sums[:, 1 : n + 1], sums[:, n + 1 :]
        means = totals * divide(1.0, sizes)[:, None]
        squares = np.flatnonzero(first == second)
        floor = SUMMED * products[:, squares]
        scatter = products
        for outcome, start in enumerate(squares):
            scatter[:, start : start + n - outcome] -= (
                totals[:, outcome:] * means[:, outcome, None]
            )
        scatter[:, squares] *= scatter[:, squares] > floor

        df_resid = sizes.sum(axis=0) - np.count_nonzero(sizes, axis=0)
        fewest = 2 if self.kind in ("HC2", "HC3") else 1
        if self.kind == "classical":
            scatter = scatter.sum(axis=0)[None] * divide(1.0, sizes * df_resid)[:, None]
        else:
            divisor = (sizes - (self.kind == "HC3")) * (sizes - (fewest == 2))
            if self.kind == "HC1":
                divisor = divisor * df_resid / sizes.sum(axis=0)
            scatter *= divide(1.0, divisor)[:, None]

        effects = np.einsum("mc,cob->omb", self.loadings, means)
        effects[:, (self.loadings != 0) @ (sizes < fewest)] = np.nan
        variances = np.einsum("mc,cob->omb", self.loadings**2, scatter[:, squares])
        cov = None
        if with_cov:
            pairs = (self.loadings[:, None] * self.loadings).reshape(m * m, -1)
            packed = pairs @ scatter.reshape(len(scatter), -1)
            packed = packed.reshape(m * m * len(first), -1)
            place = np.empty((n, n), dtype=np.intp)
            place[first, second] = place[second, first] = np.arange(len(first))
            contrast = np.arange(m * m).reshape(m, m) * len(first)
            index = place[:, None, :, None] + contrast[None, :, None, :]
            cov = np.moveaxis(packed[index.reshape(n * m, n * m)], -1, 0)
        return Joint(effects.reshape(n * m, -1).T, variances.reshape(n * m, -1).T, cov)


def _features(outcomes: Floats) -> Floats:
    first, second = np.triu_indices(len(outcomes))
    ones = np.ones((1, outcomes.shape[1]))
    return np.vstack([ones, outcomes, outcomes[first] * outcomes[second]])


def _cells(basis: Floats) -> Ints | None:
    """Number the distinct rows of a design, if they are as few as its columns."""
    cells: Ints = np.zeros(basis.shape[1], dtype=np.intp)
    for column in basis:
        rounded = np.round(column / np.abs(column).max() * 2.0**30)
        cells = crossed(cells, pd.factorize(rounded)[0])
        if cells.max() >= len(basis):
            return None
    return cells


def _arms_are_cells(block: LinearBlock, arms: Ints, cells: Ints) -> bool:
    """Whether the design stays one of arm means, whatever the assignment."""
    treated = block.treated
    if treated is None or not treated.rowwise:
        return False
    if not crossed(cells, arms).max() == cells.max() == arms.max():
        return False
    tables = [treated.columns(np.full(len(arms), arm)) for arm in range(arms.max() + 1)]
    return all(
        np.allclose(table, table[:, :1], rtol=TIED, atol=0)
        for table in [*tables, treated.controls]
    )
