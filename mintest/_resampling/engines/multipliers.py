"""The family when each unit's residuals or scores are multiplied by a weight."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mintest._core.algebra import correlation, diagonal, sum_by, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import LinearBlock, Sample, ScoreBlock
from mintest._core.tolerances import RANK
from mintest._covariance.classical import Homoskedastic
from mintest._covariance.leverage import score_weights
from mintest._covariance.sandwich import block_factor
from mintest._resampling.engines.batch import Estimates, Joint, stack_blocks
from mintest._resampling.engines.cell_means import CellMeans
from mintest._resampling.units import Units

MultipliedEngine = Callable[[Floats, bool], tuple[Joint, Joint]]


def multiplied_engine(
    sample: Sample, units: Units, signs_only: bool
) -> tuple[MultipliedEngine, int]:
    """What `_under_nulls` does, by the quickest route, and the numbers a draw takes."""
    k, one_contrast = sample.n_hypotheses, sample.blocks[0].positions.shape[1] == 1
    if (
        signs_only
        and one_contrast
        and (cells := CellMeans.of(sample, units, outcomes=_restricted))
    ):
        return partial(_flipped_means, cells, sample.family_order), cells.size
    blocks: list[_Block] = []
    for block in sample.blocks:
        entries = units.of_sample_unit[block.units]
        if isinstance(block, ScoreBlock):
            blocks.append(_Scores(block, entries, len(units)))
        elif block.clusters is None:
            blocks.append(_Rows(block, entries, len(units)))
        else:
            blocks.append(_Clusters(block, entries, len(units)))
    return partial(_under_nulls, blocks, sample.family_order), (len(units) + k) * k


def _flipped_means(
    cells: CellMeans, order: Ints, weights: Floats, with_cov: bool
) -> tuple[Joint, Joint]:
    joint = cells.flipped(weights, with_cov).reordered(order)
    return joint, replace(joint, cov=None)


def _under_nulls(
    blocks: Sequence[_Block], order: Ints, weights: Floats, with_cov: bool
) -> tuple[Joint, Joint]:
    """The family under the joint null, and each hypothesis under its own.

    A block gives None for the latter if it has one hypothesis for each regression.
    """
    parts, own_parts = zip(*(block(weights) for block in blocks), strict=True)
    joint = stack_blocks(parts, None, with_cov).reordered(order)
    if not any(own_parts):
        return joint, Joint(joint.effects, joint.variances, None)
    own = [own or part for own, part in zip(own_parts, parts, strict=True)]
    return joint, stack_blocks(own, None, False).reordered(order)


def _null_shifts(block: LinearBlock) -> tuple[Floats, Floats]:
    """What the joint null adds to each regression's residuals, as multiples of the
    weights a, and what each hypothesis's own null adds."""
    gram = block.design.contrasts @ block.design.contrasts.T
    distance = block.estimates - block.null_values
    scale = np.sqrt(diagonal(gram))
    inverse = np.linalg.pinv(correlation(gram), rcond=RANK, hermitian=True)
    return distance / scale @ inverse / scale, distance / scale**2


def _restricted(block: LinearBlock) -> Floats:
    """The residuals under the joint null."""
    return block.residuals + _null_shifts(block)[0] @ block.design.weights


class _Rows:
    """Least squares with one weight for each row."""

    def __init__(self, block: LinearBlock, entries: Ints, n_units: int) -> None:
        self.block, self.n_units = block, n_units
        self.entries = None if np.array_equal(entries, np.arange(n_units)) else entries
        self.joint, self.own = _null_shifts(block)
        self.corrected = score_weights(block) * np.sqrt(block_factor(block, entries))
        # Restricted residuals are the residuals plus multiples of the weights a, and
        # refitting is linear: one pass over both serves every null.
        if len(self.corrected) == 1:
            self.series = _restricted(block)
        else:
            self.series = np.vstack([block.residuals, block.design.weights])

    def __call__(self, weights: Floats) -> tuple[Estimates, Estimates | None]:
        design, n_outcomes = self.block.design, len(self.joint)
        if self.entries is not None:
            weights = weights[:, self.entries]
        outcomes = weights[:, None] * self.series
        effects, residuals = outcomes @ design.weights.T, design.residualise(outcomes)
        if len(self.corrected) == 1:
            return self._estimates(effects, residuals), None
        effects, gains = effects[:, :n_outcomes], effects[:, n_outcomes:]
        residuals, shifts = residuals[:, :n_outcomes], residuals[:, n_outcomes:]
        own = Estimates(
            (effects + self.own * diagonal(gains)[:, None]).reshape(len(weights), -1),
            None,
            variances=self._own_variances(residuals, shifts).reshape(len(weights), -1),
        )
        joint = self._estimates(
            effects + self.joint @ gains, residuals + self.joint @ shifts
        )
        return joint, own

    def _estimates(self, effects: Floats, residuals: Floats) -> Estimates:
        design, n_draws = self.block.design, len(effects)
        scores = residuals[:, :, None] * self.corrected
        scores = scores.reshape(n_draws, -1, design.n_rows)
        classical = None
        if self.block.kind == "classical":
            classical = Homoskedastic(
                self._spread(np.tile(design.weights, (n_draws, 1, 1))),
                self._spread(residuals),
                self._spread(np.ones(design.n_rows)),
                np.full(n_draws, float(design.n_rows - design.rank)),
            )
        return Estimates(effects.reshape(n_draws, -1), self._spread(scores), classical)

    def _own_variances(self, residuals: Floats, shifts: Floats) -> Floats:
        """Weighted sums of (residual + c shift)^2, the square multiplied out."""
        design, squares = self.block.design, self.corrected**2
        if self.block.kind == "classical":
            each = squares.sum(axis=1, keepdims=True) / (design.n_rows - design.rank)
            squares = np.broadcast_to(each, squares.shape)
        weighted = shifts * squares
        return (
            residuals**2 @ squares.T
            + 2 * self.own * (residuals @ transposed(weighted))
            + self.own**2 * np.einsum("bmn,bmn->bm", weighted, shifts)[:, None]
        )

    def _spread(self, values: Floats) -> Floats:
        if self.entries is None:
            return values
        spread = np.zeros((*values.shape[:-1], self.n_units))
        spread[..., self.entries] = values
        return spread


class _Clusters:
    """Least squares with one weight v for each cluster, from sums by cluster alone.

    With restricted residuals e, a draw's estimate is the sum of v_g a_g'e_g, and its
    score in cluster g is v_g a_g'e_g - (Q_g'a_g)' (sum over h of v_h Q_h'e_h).
    """

    def __init__(self, block: LinearBlock, entries: Ints, n_units: int) -> None:
        design = block.design
        corrected = score_weights(block) * np.sqrt(block_factor(block, entries))
        self.spill = [
            design.projections(row[None], entries, n_units) for row in corrected
        ]

        def sums(residuals: Floats, contrasts: list[int]) -> tuple[Any, ...]:
            return (
                contrasts,
                sum_by(design.weights[contrasts] * residuals, entries, n_units),
                sum_by(corrected[contrasts] * residuals, entries, n_units),
                design.projections(residuals[None], entries, n_units),
            )

        joint, own = _null_shifts(block)
        every = list(range(len(corrected)))
        self.joint = [
            sums(residuals + shift @ design.weights, every)
            for residuals, shift in zip(block.residuals, joint, strict=True)
        ]
        self.own = [
            sums(residuals + shift[s] * design.weights[s], [s])
            for residuals, shift in zip(block.residuals, own, strict=True)
            for s in every
            if len(every) > 1
        ]

    def __call__(self, weights: Floats) -> tuple[Estimates, Estimates | None]:
        own = self._estimates(weights, self.own) if self.own else None
        return self._estimates(weights, self.joint), own

    def _estimates(self, weights: Floats, series: list[tuple[Any, ...]]) -> Estimates:
        effects = weights @ np.vstack([plain for _, plain, _, _ in series]).T
        scores = weights[:, None] * np.vstack([direct for _, _, direct, _ in series])
        column = 0
        for contrasts, _, _, projections in series:
            refitted = [weights @ part for part in projections]
            for contrast in contrasts:
                for coordinates, spill in zip(
                    refitted, self.spill[contrast], strict=True
                ):
                    scores[:, column] -= coordinates @ spill.T
                column += 1
        return Estimates(effects, scores)


class _Scores:
    """Any model, through its influence function, moved to the null to first order."""

    def __init__(self, block: ScoreBlock, entries: Ints, n_units: int) -> None:
        self.shares = np.bincount(entries, minlength=n_units) / len(entries)
        distance = (block.estimates - block.null_values)[0]
        influence = sum_by(block.influence, entries, n_units)
        shift = distance - influence.sum(axis=1)
        self.restricted = influence + np.outer(shift, self.shares)
        self.root = np.sqrt(block_factor(block, entries))

    def __call__(self, weights: Floats) -> tuple[Estimates, None]:
        effects = weights @ self.restricted.T
        scores = weights[:, None] * self.restricted - effects[:, :, None] * self.shares
        return Estimates(effects, scores * self.root), None


_Block = _Rows | _Clusters | _Scores
