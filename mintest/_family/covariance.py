"""One joint covariance for all blocks, in the sample and in each draw from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mintest._common import Floats, Ints, check_room
from mintest._family.algebra import crossed, diagonal, divide, sum_by, transposed
from mintest._family.leverage import scale_factor
from mintest._family.sample import LinearBlock, Sample, ScoreBlock

_SLICE_NUMBERS = 2**22


@dataclass(frozen=True)
class Homoskedastic:
    """What the classical covariance needs of a block. The first axis is the draw."""

    weights: Floats  # draws by m by units
    residuals: Floats  # draws by regressions by units
    present: Floats  # 1 for the units that the block uses
    df_resid: Floats


@dataclass(frozen=True)
class Estimates:
    """One block's results in a batch of draws."""

    effects: Floats  # draws by hypotheses, less their values under the null
    scores: Floats | None  # draws by hypotheses by units; None if `variances` will do
    homoskedastic: Homoskedastic | None = None
    own_cov: Floats | None = None
    variances: Floats | None = None


@dataclass(frozen=True)
class Joint:
    """The whole family's results in a batch of draws."""

    effects: Floats
    variances: Floats  # what each hypothesis is studentised by
    cov: Floats | None  # what the global statistic uses; None if not asked for

    @classmethod
    def of_batches(cls, batches: Sequence[Joint]) -> Joint:
        if len(batches) == 1:
            return batches[0]
        covs = [batch.cov for batch in batches if batch.cov is not None]
        return cls(
            np.concatenate([batch.effects for batch in batches]),
            np.concatenate([batch.variances for batch in batches]),
            np.concatenate(covs) if covs else None,
        )

    def reordered(self, order: Ints) -> Joint:
        if np.array_equal(order, np.arange(len(order))):
            return self
        cov = None if self.cov is None else self.cov[:, order[:, None], order]
        return Joint(self.effects[:, order], self.variances[:, order], cov)


def family_order(sample: Sample) -> Ints:
    """The order that takes hypotheses from block after block to the family's."""
    return np.argsort(np.concatenate([b.positions.ravel() for b in sample.blocks]))


def join(parts: Sequence[Estimates], counts: Floats | None, with_cov: bool) -> Joint:
    """Stack blocks; `counts` says how often each draw holds each unit."""
    effects = np.concatenate([part.effects for part in parts], axis=1)
    classical = [part.homoskedastic for part in parts if part.homoskedastic]
    if len(classical) == len(parts):
        cov = classical_cov(classical, counts)
        return Joint(effects, diagonal(cov), cov)
    if len(parts) == 1 and parts[0].own_cov is not None:
        return Joint(effects, diagonal(parts[0].own_cov), parts[0].own_cov)
    if not with_cov:
        return Joint(effects, np.hstack([variances_of(p, counts) for p in parts]), None)

    stacked = [part.scores for part in parts if part.scores is not None]
    scores = np.concatenate(stacked, axis=1) if len(parts) > 1 else stacked[0]
    cov = _outer_products(scores, counts)
    variances = diagonal(cov).copy()
    ends = np.cumsum([part.effects.shape[1] for part in parts])
    for end, part in zip(ends, parts, strict=True):
        if part.homoskedastic or part.own_cov is not None:
            variances[:, end - part.effects.shape[1] : end] = variances_of(part, counts)
    return Joint(effects, variances, cov)


def _outer_products(scores: Floats, counts: Floats | None) -> Floats:
    # On small matrices, the symmetric product that NumPy picks for x @ x.T is slow.
    if scores.shape[1] ** 2 * scores.shape[2] < 1e6:
        weighted = scores.copy() if counts is None else scores * counts[:, None]
        return weighted @ transposed(scores)
    if counts is not None:
        scores *= np.sqrt(counts)[:, None]
    return scores @ transposed(scores)


def variances_of(part: Estimates, counts: Floats | None) -> Floats:
    """The variances that the block's own type of covariance gives."""
    if part.homoskedastic:
        return diagonal(classical_cov([part.homoskedastic], counts))
    if part.own_cov is not None:
        return diagonal(part.own_cov)
    if part.variances is not None:
        return part.variances
    assert part.scores is not None
    weighted = part.scores if counts is None else part.scores * counts[:, None]
    return np.einsum("bku,bku->bk", weighted, part.scores)


def classical_cov(parts: Sequence[Homoskedastic], counts: Floats | None) -> Floats:
    """sigma_oo' a_s'a_t, with the errors' correlations taken on the shared rows."""
    root = 1.0 if counts is None else np.sqrt(counts)[:, None]
    weights = np.concatenate([part.weights for part in parts], axis=1) * root
    residuals = np.concatenate([part.residuals for part in parts], axis=1) * root
    n_outcomes = [part.residuals.shape[1] for part in parts]
    n_contrasts = [part.weights.shape[1] for part in parts]
    owner = np.repeat(np.arange(len(parts)), n_outcomes)

    products = residuals @ transposed(residuals)
    shared = (residuals**2 @ np.stack([part.present for part in parts], -1))[..., owner]
    corr = divide(products, np.sqrt(shared) * np.sqrt(transposed(shared)))
    df_resid = np.stack([part.df_resid for part in parts], axis=-1)[:, owner]
    sigma = np.sqrt(divide(diagonal(products), df_resid))
    errors = corr * sigma[:, :, None] * sigma[:, None, :]

    first = np.cumsum(n_contrasts) - n_contrasts
    outcome = np.repeat(np.arange(len(owner)), np.take(n_contrasts, owner))
    contrast = np.concatenate([first[b] + np.arange(n_contrasts[b]) for b in owner])
    gram = weights @ transposed(weights)
    return errors[:, outcome[:, None], outcome] * gram[:, contrast[:, None], contrast]


def joint_covariance(sample: Sample) -> Floats:
    """The covariance of all the estimates, in the family's order."""
    blocks = sample.linear_blocks
    if len(blocks) == len(sample.blocks) and all(b.kind == "classical" for b in blocks):
        return homoskedastic_covariance(sample)
    if sample.clusters is None:
        return sandwich(sample, None)
    cov = sandwich(sample, sample.clusters)
    if sample.second_clusters is not None:
        both = crossed(sample.clusters + 1, sample.second_clusters + 1)
        cov += sandwich(sample, sample.second_clusters) - sandwich(sample, both)
    return cov


def homoskedastic_covariance(sample: Sample) -> Floats:
    """The classical covariance of a family of least-squares regressions."""
    series = sum(
        len(b.residuals) + len(b.design.contrasts) + 1 for b in sample.linear_blocks
    )
    check_room(series, sample.n_rows, "The covariance across outcomes")
    parts = [
        Homoskedastic(
            sum_by(block.design.weights, block.rows, sample.n_rows)[None],
            sum_by(block.residuals, block.rows, sample.n_rows)[None],
            sum_by(np.ones(len(block.rows)), block.rows, sample.n_rows),
            np.array([float(len(block.rows) - block.design.rank)]),
        )
        for block in sample.linear_blocks
    ]
    order = family_order(sample)
    return classical_cov(parts, None)[0][np.ix_(order, order)]


def sandwich(sample: Sample, clusters: Ints | None) -> Floats:
    """The outer products of the influence functions, summed by cluster or row."""
    k = sample.n_hypotheses
    n_units = sample.n_rows if clusters is None else int(clusters.max()) + 1
    scorers = [_Scorer(block, clusters) for block in sample.blocks]
    # A slice of the units at a time bounds the memory; lags need them all at once.
    step = n_units if sample.lag_weights is not None else max(_SLICE_NUMBERS // k, 1)
    cov = np.zeros((k, k))
    for start in range(0, n_units, step):
        scores = np.zeros((k, min(step, n_units - start)))
        for scorer in scorers:
            scorer.fill(scores, start)
        cov += scores @ scores.T
    if sample.lag_weights is not None:
        # statsmodels closes the gaps that dropped rows leave.
        scores = scores[:, sample.used_rows]
        for lag, weight in enumerate(sample.lag_weights, start=1):
            lagged = scores[:, lag:] @ scores[:, :-lag].T
            cov += weight * (lagged + lagged.T)
    return cov


class _Scorer:
    """One block's scaled influence functions, for any slice of the units."""

    def __init__(self, block: LinearBlock | ScoreBlock, clusters: Ints | None) -> None:
        self.block = block
        self.units = block.rows if clusters is None else clusters[block.rows]
        self.root = np.sqrt(block_factor(block, self.units))

    def fill(self, scores: Floats, start: int) -> None:
        block, size = self.block, scores.shape[1]
        inside = np.flatnonzero((self.units >= start) & (self.units < start + size))
        if not len(inside):
            return
        unbroken = inside[-1] - inside[0] + 1 == len(inside)
        rows = slice(inside[0], inside[-1] + 1) if unbroken else inside
        units = self.units[rows] - start
        one_each = np.array_equal(units, np.arange(size))
        if isinstance(block, LinearBlock):
            weights = block.score_weights[:, rows] * self.root
            influences = (weights * residuals[rows] for residuals in block.residuals)
        else:
            influences = (block.influence[:, rows] * self.root for _ in block.positions)
        for positions, influence in zip(block.positions, influences, strict=True):
            scores[positions] = (
                influence if one_each else sum_by(influence, units, size)
            )


def block_factor(block: LinearBlock | ScoreBlock, units: Ints) -> Floats:
    """The block's small-sample constant when its rows fall in these units."""
    if isinstance(block, LinearBlock):
        rank, n_columns = block.design.rank, block.design.n_columns
    else:
        rank = n_columns = block.n_columns
    sizes = np.array([len(units), np.count_nonzero(np.bincount(units)), rank], float)
    return scale_factor(block.kind, sizes[0], sizes[1], sizes[2], n_columns)
