"""The wild bootstrap under the null, and the score bootstrap for other models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mintest._common import Floats, Ints
from mintest._family.algebra import correlation, diagonal, sum_by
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
from mintest._null.resampling.runner import Arrays, Job
from mintest._null.resampling.scheme import Scheme
from mintest._null.resampling.summaries import Summariser
from mintest._null.resampling.units import units_of
from mintest._options import Options

_FEWEST_FOR_RADEMACHER = 10


def wild(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    """Also the permutation test of means, whose permutations flip signs."""
    units = units_of(sample, within_strata=False)
    blocks: list[_Block] = []
    for block in sample.blocks:
        entries = units.of_sample_unit[block.units]
        if isinstance(block, ScoreBlock):
            blocks.append(_Scores(block, entries, len(units)))
        elif block.clusters is None:
            blocks.append(_Rows(block, entries, len(units)))
        else:
            blocks.append(_Clusters(block, entries, len(units)))
    order, k = family_order(sample), len(family)
    job = Job(
        partial(_evaluate, blocks, order, summarise), (len(units) + k) * k, len(units)
    )

    flips = options.method == "permutation"
    webb = len(units) < _FEWEST_FOR_RADEMACHER and not flips
    points = draws.WEBB if webb else draws.RADEMACHER
    enumerated = len(units) < 40 and len(points) ** len(units) <= options.n_resamples
    if enumerated:
        patterns = draws.all_wild_weights(points, len(units))[1:]
        job = replace(job, given=patterns, n_draws=len(patterns))
    else:
        draw = partial(draws.wild_weights, points, len(units))
        job = replace(job, draw=draw, n_draws=options.n_resamples)

    ones = np.ones((1, len(units)))
    scored = len(sample.linear_blocks) < len(sample.blocks)
    name = f"{'score' if scored else 'wild'} bootstrap ({'Webb' if webb else 'Rademacher'})"
    return Scheme(
        "sign flips" if flips else name,
        [job],
        job.evaluate(ones),
        _joint(blocks, order, ones, own=False, with_cov=False).variances[0],
        random=not enumerated,
        enumerated=enumerated,
    )


def _evaluate(
    blocks: Sequence[_Block], order: Ints, summarise: Summariser, weights: Floats
) -> Arrays:
    joint = _joint(blocks, order, weights, own=False, with_cov=summarise.needs_cov)
    if not any(block.nulls_differ for block in blocks):
        return summarise(joint)
    return summarise(joint, _joint(blocks, order, weights, own=True, with_cov=False))


def _joint(
    blocks: Sequence[_Block], order: Ints, weights: Floats, own: bool, with_cov: bool
) -> Joint:
    parts = [block(weights, own and block.nulls_differ) for block in blocks]
    return join(parts, None, with_cov).reordered(order)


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
        self.nulls_differ = len(block.design.contrasts) > 1
        self.joint, self.own = _null_shifts(block)
        self.restricted = block.residuals + self.joint @ block.design.weights
        self.corrected = block.score_weights * np.sqrt(block_factor(block, entries))

    def __call__(self, weights: Floats, own: bool) -> Estimates:
        design, n_draws = self.block.design, len(weights)
        if self.entries is not None:
            weights = weights[:, self.entries]
        if own:
            shifts = self.own[:, :, None] * design.weights
            outcomes = weights[:, None, None] * (self.block.residuals[:, None] + shifts)
            effects = np.einsum("bomn,mn->bom", outcomes, design.weights)
        else:
            outcomes = (weights[:, None] * self.restricted)[:, :, None]
            effects = outcomes.reshape(-1, design.n_rows) @ design.weights.T
        residuals = design.residualise(outcomes)
        scores = self._spread(
            (residuals * self.corrected).reshape(n_draws, -1, design.n_rows)
        )
        estimates = Estimates(effects.reshape(n_draws, -1), scores)
        if self.block.kind != "classical":
            return estimates
        df_resid = design.n_rows - design.rank
        if own:
            variances = (residuals**2).sum(-1) / df_resid * (design.contrasts**2).sum(1)
            variances = variances.reshape(n_draws, -1)
            return replace(
                estimates, own_cov=variances[:, None] * np.eye(len(scores[0]))
            )
        shared = np.broadcast_to(design.weights, (n_draws, *design.weights.shape))
        classical = Homoskedastic(
            self._spread(shared),
            self._spread(residuals[:, :, 0]),
            self._spread(np.ones(design.n_rows)),
            np.full(n_draws, float(df_resid)),
        )
        return replace(estimates, homoskedastic=classical)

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
        self.nulls_differ = len(design.contrasts) > 1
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
            if self.nulls_differ
        ]

    def __call__(self, weights: Floats, own: bool) -> Estimates:
        series = self.own if own else self.joint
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

    nulls_differ = False

    def __init__(self, block: ScoreBlock, entries: Ints, n_units: int) -> None:
        self.shares = np.bincount(entries, minlength=n_units) / len(entries)
        distance = (block.estimates - block.null_values)[0]
        influence = sum_by(block.influence, entries, n_units)
        self.restricted = influence + np.outer(
            distance - influence.sum(axis=1), self.shares
        )
        self.root = np.sqrt(block_factor(block, entries))

    def __call__(self, weights: Floats, own: bool) -> Estimates:
        effects = weights @ self.restricted.T
        scores = weights[:, None] * self.restricted - effects[:, :, None] * self.shares
        return Estimates(effects, scores * self.root)


_Block = _Rows | _Clusters | _Scores
