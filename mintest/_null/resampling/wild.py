"""The wild bootstrap under the null, and the score bootstrap for other models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mintest._common import Floats, Ints
from mintest._family.algebra import correlation, diagonal, sum_by, transposed
from mintest._family.covariance import (
    Estimates,
    Homoskedastic,
    Joint,
    block_factor,
    family_order,
    join,
)
from mintest._family.family import Family
from mintest._family.sample import LinearBlock, Sample, ScoreBlock
from mintest._null.resampling import draws
from mintest._null.resampling.cell_means import CellMeans
from mintest._null.resampling.models import batches
from mintest._null.resampling.runner import Arrays, Job
from mintest._null.resampling.scheme import Scheme
from mintest._null.resampling.summaries import Summariser
from mintest._null.resampling.units import Units, units_of, value_by_unit
from mintest._options import Options

_FEWEST_FOR_RADEMACHER = 10

_Model = Callable[[Floats, bool], tuple[Joint, Joint]]


def wild(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    """Also the permutation test of means, whose permutations flip signs."""
    units = units_of(sample, within_strata=False)
    owners = _small_strata(sample, units)
    n_weights = len(units) if owners is None else int(owners.max()) + 1
    flips = options.method == "permutation"
    webb = n_weights < _FEWEST_FOR_RADEMACHER and not flips
    model, size = _model(sample, units, signs_only=not webb)
    job = Job(partial(_evaluate, model, summarise, size, owners), size, len(units))
    points = draws.WEBB if webb else draws.RADEMACHER
    enumerated = n_weights < 40 and len(points) ** n_weights <= options.n_resamples
    if enumerated:
        patterns = draws.all_wild_weights(points, n_weights)[1:]
        job = replace(job, given=patterns, n_draws=len(patterns))
    else:
        draw = partial(draws.wild_weights, points, n_weights)
        job = replace(job, draw=draw, n_draws=options.n_resamples)

    scored = len(sample.linear_blocks) < len(sample.blocks)
    name = "score bootstrap" if scored else "wild bootstrap"
    name += " (Webb)" if webb else " (Rademacher)"
    name += "" if owners is None else " by stratum"
    return Scheme(
        "sign flips" if flips else name,
        [job],
        job.evaluate(np.ones((1, n_weights))),
        model(np.ones((1, len(units))), False)[0].variances[0],
        random=not enumerated,
        enumerated=enumerated,
    )


def _small_strata(sample: Sample, units: Units) -> Ints | None:
    """Each unit's stratum, if strata are so small that each must have one weight.

    The two residuals of a matched pair mirror each other. Separate weights would
    cancel half of the pairs in each draw, and the test would reject too often.
    """
    by_unit = None if sample.strata is None else value_by_unit(sample, sample.strata)
    if by_unit is None:
        return None
    present, owners = np.unique(by_unit[units.first], return_inverse=True)
    return owners if len(units) / 4 <= len(present) >= 4 else None


def _model(sample: Sample, units: Units, signs_only: bool) -> tuple[_Model, int]:
    """What `_under_nulls` does, by the quickest route, and the numbers a draw takes."""
    first, k = sample.blocks[0], sample.n_hypotheses
    if signs_only and isinstance(first, LinearBlock) and first.positions.shape[1] == 1:
        restricted = first.residuals + _null_shifts(first)[0] @ first.design.weights
        if cells := CellMeans.of(sample, units, residuals=restricted):
            return partial(_flipped_means, cells, family_order(sample)), cells.size
    blocks: list[_Block] = []
    for block in sample.blocks:
        entries = units.of_sample_unit[block.units]
        if isinstance(block, ScoreBlock):
            blocks.append(_Scores(block, entries, len(units)))
        elif block.clusters is None:
            blocks.append(_Rows(block, entries, len(units)))
        else:
            blocks.append(_Clusters(block, entries, len(units)))
    return partial(_under_nulls, blocks, family_order(sample)), (len(units) + k) * k


def _evaluate(
    model: _Model,
    summarise: Summariser,
    size: int,
    owners: Ints | None,
    weights: Floats,
) -> Arrays:
    if owners is not None:
        weights = weights[:, owners]
    parts = [model(batch, summarise.needs_cov) for batch in batches(weights, size)]
    joint, own = (Joint.of_batches(part) for part in zip(*parts, strict=True))
    return summarise(joint, own)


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
    joint = join(parts, None, with_cov).reordered(order)
    if not any(own_parts):
        return joint, Joint(joint.effects, joint.variances, None)
    own = [own or part for own, part in zip(own_parts, parts, strict=True)]
    return joint, join(own, None, False).reordered(order)


def _null_shifts(block: LinearBlock) -> tuple[Floats, Floats]:
    """What the joint null adds to each regression's residuals, as multiples of the
    weights a, and what each hypothesis's own null adds."""
    gram = block.design.contrasts @ block.design.contrasts.T
    distance = block.estimates - block.null_values
    scale = np.sqrt(diagonal(gram))
    inverse = np.linalg.pinv(correlation(gram), rcond=1e-11, hermitian=True)
    return distance / scale @ inverse / scale, distance / scale**2


class _Rows:
    """Least squares with one weight for each row."""

    def __init__(self, block: LinearBlock, entries: Ints, n_units: int) -> None:
        self.block, self.n_units = block, n_units
        self.entries = None if np.array_equal(entries, np.arange(n_units)) else entries
        self.joint, self.own = _null_shifts(block)
        self.corrected = block.score_weights * np.sqrt(block_factor(block, entries))
        # Restricted residuals are the residuals plus multiples of the weights a, and
        # refitting is linear: one pass over both serves every null.
        self.series = np.vstack([block.residuals, block.design.weights])
        if len(self.corrected) == 1:
            self.series = block.residuals + self.joint @ block.design.weights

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
        scores = (residuals[:, :, None] * self.corrected).reshape(
            n_draws, -1, design.n_rows
        )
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
        corrected = block.score_weights * np.sqrt(block_factor(block, entries))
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
        self.restricted = influence + np.outer(
            distance - influence.sum(axis=1), self.shares
        )
        self.root = np.sqrt(block_factor(block, entries))

    def __call__(self, weights: Floats) -> tuple[Estimates, None]:
        effects = weights @ self.restricted.T
        scores = weights[:, None] * self.restricted - effects[:, :, None] * self.shares
        return Estimates(effects, scores * self.root), None


_Block = _Rows | _Clusters | _Scores
