"""One joint covariance for all of a sample's blocks."""

from dataclasses import replace

import numpy as np

from mintest._core.algebra import crossed, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import LinearBlock, Sample, ScoreBlock
from mintest._covariance.classical import homoskedastic_covariance
from mintest._covariance.leverage import scale_factor, score_weights

_SLICE_NUMBERS = 2**22


def joint_covariance(sample: Sample) -> Floats:
    """The covariance of all the estimates, in the family's order."""
    blocks = sample.linear_blocks
    if len(blocks) == len(sample.blocks) and all(
        b.cov_type == "classical" for b in blocks
    ):
        return homoskedastic_covariance(sample)
    if sample.clusters is None:
        return sandwich(sample, None)
    cov = sandwich(sample, sample.clusters)
    if sample.second_clusters is not None:
        both = crossed(sample.clusters + 1, sample.second_clusters + 1)
        cov += sandwich(sample, sample.second_clusters) - sandwich(sample, both)
    return cov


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


def third_cumulants(sample: Sample) -> Floats:
    return summed_powers(sample, 3)


def summed_powers(sample: Sample, power: int) -> Floats:
    """For each hypothesis, of the influences that `sandwich` squares."""
    sums = np.empty(sample.n_hypotheses)
    for block in sample.blocks:
        places = np.arange(block.positions.size).reshape(block.positions.shape)
        scores = np.zeros((places.size, sample.n_units))
        _Scorer(replace(block, positions=places), sample.clusters).fill(scores, 0)
        terms = ",".join(["ku"] * power)
        sums[block.positions.ravel()] = np.einsum(f"{terms}->k", *[scores] * power)
    return sums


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
            weights = score_weights(block)[:, rows] * self.root
            influences = (weights * residuals[rows] for residuals in block.residuals)
        else:
            influences = (block.influence[:, rows] * self.root for _ in block.positions)
        for positions, influence in zip(block.positions, influences, strict=True):
            summed = influence if one_each else sum_by(influence, units, size)
            scores[positions] = summed


def block_factor(block: LinearBlock | ScoreBlock, units: Ints) -> Floats:
    """The block's small-sample constant when its rows fall in these units."""
    if isinstance(block, LinearBlock):
        rank, n_columns = block.design.rank, block.design.n_columns
    else:
        rank = n_columns = block.n_columns
    sizes = np.array([len(units), np.count_nonzero(np.bincount(units)), rank], float)
    return scale_factor(block.cov_type, sizes[0], sizes[1], sizes[2], n_columns)
