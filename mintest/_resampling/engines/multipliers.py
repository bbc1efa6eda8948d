"""A block when each unit's residuals or scores are multiplied by a weight."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from mintest._core.algebra import correlation, diagonal, sum_by
from mintest._core.arrays import Floats
from mintest._core.design import FEW_STRATA, Strata
from mintest._core.sample import LinearBlock, ScoreBlock
from mintest._core.tolerances import RANK
from mintest._covariance.leverage import score_weights
from mintest._covariance.sandwich import block_factor
from mintest._resampling.engines.batch import BlockKernel, Estimates, Request
from mintest._resampling.engines.least_squares import (
    from_residuals,
    inner_products,
    times,
)
from mintest._resampling.engines.packing import Packing
from mintest._resampling.units import UnitIndex


def restricted(block: LinearBlock, contrasts: slice = slice(None)) -> Floats:
    """The residuals when these contrasts are held at their null values.

    They are the plain residuals plus multiples of the contrasts' weights.
    """
    chosen = block.design.contrasts[contrasts]
    gram = chosen @ chosen.T
    distance = (block.estimates - block.null_values)[:, contrasts]
    scale = np.sqrt(diagonal(gram))
    inverse = np.linalg.pinv(correlation(gram), rcond=RANK, hermitian=True)
    residuals = distance / scale @ inverse / scale @ block.design.weights[contrasts]
    residuals += block.residuals
    return residuals


def own_contrast(block: LinearBlock | ScoreBlock, contrast: int) -> slice | None:
    """That contrast, if the block has it and its own null is not the joint one."""
    differs = isinstance(block, LinearBlock) and block.positions.shape[1] > max(
        contrast, 1
    )
    return slice(contrast, contrast + 1) if differs else None


def multiplied(block: LinearBlock | ScoreBlock, index: UnitIndex) -> BlockKernel:
    if isinstance(block, LinearBlock) and block.clusters is None:
        return _Residuals(block, index)
    return _Totals(block, index)


class _Linear(BlockKernel):
    """What a least-squares block shares under any null that is imposed on it."""

    block: Any

    def own_null(self, contrast: int) -> BlockKernel | None:
        if (chosen := own_contrast(self.block, contrast)) is None:
            return None
        part = copy(self)
        part._impose(chosen)
        return part

    def _impose(self, contrasts: slice) -> None:
        raise NotImplementedError


class _Residuals(_Linear):
    """Least squares with one weight for each row."""

    def __init__(self, block: LinearBlock, index: UnitIndex) -> None:
        design, self.block, self._pack = block.design, block, Packing(index)
        root = np.sqrt(block_factor(block, index.entries))
        self._corrected = self._pack(score_weights(block) * root)
        self._basis, self._strata = self._pack(design.basis), design.strata
        if design.strata and design.strata.count <= FEW_STRATA:
            self._basis = np.vstack([self._basis, self._pack(design.strata.dummies.T)])
            self._strata = None
        elif design.strata:
            codes, level = self._pack(
                np.array([design.strata.codes, design.strata.level])
            )
            self._strata = Strata(codes.astype(np.intp), level, design.strata.count)
        # An estimate that takes in many strata's effects needs its own weights.
        averaged = design.contrasts.shape[1] > len(self._basis)
        self._weights = self._pack(design.weights) if averaged else None
        if self._strata is None and block.kind != "classical":
            self.cuts = None
        self._impose(slice(None))

    def _impose(self, contrasts: slice) -> None:
        self._chosen, self.positions = contrasts, self.block.positions[:, contrasts]
        self._residuals = self._pack(restricted(self.block, contrasts))
        self.width = len(self._residuals) + self.positions.size

    def __call__(self, weights: Floats, request: Request) -> Iterator[Estimates]:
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
            yield from_residuals(
                self.block.kind,
                effects,
                corrected,
                residuals,
                self._pack.sizes[chunk],
                df_resid,
                request,
            )


class _Totals(_Linear):
    """Any block, through its sums by unit alone: least squares with one weight v for
    each cluster, and the score bootstrap of other models.

    With restricted residuals e, a draw's estimate is the sum of v_g a_g'e_g, and its
    score in cluster g is v_g a_g'e_g - (Q_g'a_g)' (sum over h of v_h Q_h'e_h). Other
    models have their influence, moved to the null to first order, for a_g'e_g, and a
    draw takes its own mean off that.
    """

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

    def __call__(self, weights: Floats, request: Request) -> Iterator[Estimates]:
        weights = weights.astype(float)
        scores = weights[:, None] * self._direct
        columns = iter(scores.swapaxes(0, 1))
        for projections in self._projections:
            refitted = [weights @ part for part in projections]
            for spills, column in zip(self._spills, columns, strict=False):
                for coordinates, spill in zip(refitted, spills, strict=True):
                    column -= coordinates @ spill.T
        yield Estimates(weights @ self._plain.T, scores)
