"""A block when each unit's residuals or scores are multiplied by a weight."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from mintest._core.algebra import sum_by
from mintest._core.arrays import Floats
from mintest._core.design import FEW_STRATA, Strata
from mintest._core.inverse import Inverse
from mintest._core.sample import Block, LinearBlock, ScoreBlock
from mintest._covariance.leverage import score_weights
from mintest._covariance.sandwich import block_factor
from mintest._resampling.engines.batch import BlockKernel, Estimates, KernelRequest
from mintest._resampling.engines.least_squares import (
    from_residuals,
    inner_products,
    times,
)
from mintest._resampling.engines.packing import Packing
from mintest._resampling.units import UnitIndex

# Sums by cluster may be this many times the size of the scores by row.
_MOST_TOTALS = 16


def restricted(block: LinearBlock, contrasts: slice = slice(None)) -> Floats:
    """The residuals when these contrasts are held at their null values.

    They are the plain residuals plus multiples of the contrasts' weights.
    """
    chosen = block.design.contrasts[contrasts]
    inverse = Inverse.of_covariance(chosen @ chosen.T).matrix
    distance = (block.estimates - block.null_values)[:, contrasts]
    residuals = distance @ inverse @ block.design.weights[contrasts]
    residuals += block.residuals
    return residuals


def own_contrast(block: LinearBlock | ScoreBlock, contrast: int) -> slice | None:
    """That contrast, if the block has it and its own null is not the joint one."""
    differs = isinstance(block, LinearBlock) and block.positions.shape[1] > max(
        contrast, 1
    )
    return slice(contrast, contrast + 1) if differs else None


class _Wild(BlockKernel):
    """What a least-squares block shares under any null that is imposed on it."""

    block: Any

    def own_null(self, contrast: int) -> BlockKernel | None:
        if (chosen := own_contrast(self.block, contrast)) is None:
            return None
        kernel = copy(self)
        kernel._impose(chosen)
        return kernel

    def _impose(self, contrasts: slice) -> None:
        raise NotImplementedError


class WildOLS(_Wild):
    """Least squares with one weight for each row."""

    @classmethod
    def can_take(cls, block: Block, _: UnitIndex) -> bool:
        return isinstance(block, LinearBlock) and block.clusters is None

    def __init__(self, block: LinearBlock, index: UnitIndex) -> None:
        design, self.block, self._pack = block.design, block, Packing(index)
        root = np.sqrt(block_factor(block, index.entries))
        self._corrected = self._pack(score_weights(block) * root)
        self._basis, self._strata = self._pack(design.basis), design.strata
        if design.strata and design.strata.count <= FEW_STRATA:
            self._basis = np.vstack([self._basis, self._pack(design.strata.dummies.T)])
            self._strata = None
        elif design.strata:
            codes, values = self._pack(
                np.array([design.strata.codes, design.strata.dummy_values])
            )
            self._strata = Strata(codes.astype(np.intp), values, design.strata.count)
        # An estimate that takes in many strata's effects needs its own weights.
        averaged = design.contrasts.shape[1] > len(self._basis)
        self._weights = self._pack(design.weights) if averaged else None
        if self._strata is None and block.cov_type != "classical":
            self.cuts = None
        self._impose(slice(None))

    def _impose(self, contrasts: slice) -> None:
        self._chosen, self.positions = contrasts, self.block.positions[:, contrasts]
        self._residuals = self._pack(restricted(self.block, contrasts))
        self.width = len(self._residuals) + self.positions.size

    def __call__(self, weights: Floats, request: KernelRequest) -> Iterator[Estimates]:
        design, basis, coordinates = self.block.design, self._basis[None], np.zeros(1)
        for chunk in request.chunks:
            outcomes = weights[:, None, chunk].astype(float) * self._residuals[:, chunk]
            coordinates = coordinates + inner_products(outcomes, basis[..., chunk])
        contrasts = design.contrasts[self._chosen]
        if self._weights is None:
            effects = times(coordinates[..., : contrasts.shape[1]], contrasts.T[None])
        else:
            effects = inner_products(outcomes, self._weights[None, self._chosen])
        effects = effects.reshape(len(weights), -1)
        for chunk in request.chunks:
            if len(request.chunks) > 1:
                outcomes = (
                    weights[:, None, chunk].astype(float) * self._residuals[:, chunk]
                )
            residuals = self._strata.absorb(outcomes) if self._strata else outcomes
            residuals -= times(coordinates, basis[..., chunk])
            corrected = self._corrected[None, self._chosen, chunk]
            df_resid = np.array([float(design.n_rows - design.rank)])
            cov_type, sizes = self.block.cov_type, self._pack.sizes[chunk]
            yield from_residuals(
                cov_type, effects, corrected, residuals, sizes, df_resid, request
            )


class WildClusters(_Wild):
    """Least squares with one weight for each cluster, worked row by row.

    It is for small clusters with many contrasts and regressors, as across subgroups,
    where `WildScores` would hold a number for every cluster, contrast and regressor.
    """

    @classmethod
    def can_take(cls, block: Block, index: UnitIndex) -> bool:
        if (
            not isinstance(block, LinearBlock)
            or block.positions.shape[1] < _MOST_TOTALS
        ):
            return False
        return len(index) * len(block.design.basis) > _MOST_TOTALS * len(block.rows)

    def __init__(self, block: LinearBlock, index: UnitIndex) -> None:
        self.block, self._index = block, index
        self._root = np.sqrt(block_factor(block, index.entries))
        self._impose(slice(None))

    def _impose(self, contrasts: slice) -> None:
        self._chosen, self.positions = contrasts, self.block.positions[:, contrasts]
        self._residuals = restricted(self.block, contrasts)
        rows_each = len(self.block.rows) // len(self._index) + 1
        self.width = self.positions.size * (1 + rows_each)

    def __call__(self, weights: Floats, request: KernelRequest) -> Iterator[Estimates]:
        design, entries = self.block.design, self._index.entries
        outcomes = weights.take(entries, axis=1)[:, None] * self._residuals
        effects = inner_products(outcomes, design.weights[None, self._chosen])
        residuals = design.residualise(outcomes)[:, :, None] * self._root
        by_row = residuals * score_weights(self.block)[self._chosen]
        scores = sum_by(by_row, entries, len(self._index))
        shape = (len(weights), self.positions.size)
        yield Estimates(effects.reshape(shape), scores.reshape(*shape, -1))


class WildScores(_Wild):
    """Any block, through its sums by unit alone: least squares with one weight v for
    each cluster, and the score bootstrap of other models.

    With restricted residuals e, a draw's estimate is the sum of v_g a_g'e_g, and its
    score in cluster g is v_g a_g'e_g - (Q_g'a_g)' (sum over h of v_h Q_h'e_h). Other
    models have their influence, moved to the null to first order, for a_g'e_g, and a
    draw takes its own mean off that.
    """

    @classmethod
    def can_take(cls, *_: Any) -> bool:
        return True

    def __init__(self, block: LinearBlock | ScoreBlock, index: UnitIndex) -> None:
        self.block, self._units = block, (index.entries, len(index))
        self._root = np.sqrt(block_factor(block, index.entries))
        self._impose(slice(None))

    def _impose(self, contrasts: slice) -> None:
        block, units = self.block, self._units
        self.positions = block.positions[:, contrasts]
        self.width = self.positions.size
        if isinstance(block, ScoreBlock):
            shares = np.bincount(units[0], minlength=units[1]) / len(block.rows)
            influence = sum_by(block.influence, *units)
            shift = (block.estimates - block.null_values)[0] - influence.sum(axis=1)
            self._plain = influence + np.outer(shift, shares)
            self._direct = self._plain * self._root
            self._spills = [[shares[:, None] * self._root]]
            self._projections = [[row[:, None]] for row in self._plain]
            return
        design, residuals = block.design, restricted(block, contrasts)
        corrected = score_weights(block)[contrasts] * self._root
        self._plain = np.vstack(
            [sum_by(design.weights[contrasts] * e, *units) for e in residuals]
        )
        self._direct = np.vstack([sum_by(corrected * e, *units) for e in residuals])
        self._spills = [design.projections(row[None], *units) for row in corrected]
        self._projections = [design.projections(e[None], *units) for e in residuals]

    def __call__(self, weights: Floats, request: KernelRequest) -> Iterator[Estimates]:
        weights = weights.astype(float)
        scores = weights[:, None] * self._direct
        columns = iter(scores.swapaxes(0, 1))
        for projections in self._projections:
            refitted = [weights @ part for part in projections]
            for spills, column in zip(self._spills, columns, strict=False):
                for coordinates, spill in zip(refitted, spills, strict=True):
                    column -= coordinates @ spill.T
        yield Estimates(weights @ self._plain.T, scores)
