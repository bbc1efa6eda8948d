"""Degrees of freedom for HC2 and CR2, by matching moments.

Under independent errors of equal variance, the estimated covariance of contrasts s
and t is a quadratic form in the errors. With b_sg = Q_g' a_sg, where a holds the
corrected weights and Q is the design's basis, its matrix between units g and h is

    P_gh[s, t] = (g == h) a_sg' a_tg - b_sg' b_th.

Bell and McCaffrey's t and Tipton and Pustejovsky's HTZ test both need only the sums
over g and h of P_gh[s, t] P_gh[u, v]. A diagonal less a product of thin matrices
gives these in time linear in the number of units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import sparse

from mintest._common import Bools, Floats, Ints
from mintest._family.algebra import correlation, diagonal, divide, spectrum, sum_by
from mintest._family.algebra import transposed as flip
from mintest._family.sample import LinearBlock, Sample


@dataclass(frozen=True)
class _Kernel:
    """The matrices P of one design."""

    size: int  # the number m of contrasts
    parts: list[Any]  # the vectors b, as `Design.projections` gives them
    low_rank: Floats  # m * m by units: b_sg' b_tg
    own: Floats  # m * m by units: P_gg


@dataclass(frozen=True)
class Hotelling:
    """What gives the HTZ degrees of freedom of any subset of a family."""

    positions: tuple[Ints, ...]  # for each design, regressions by m
    means: tuple[Floats, ...]  # for each design, the sum of P_gg
    moments: Floats  # the sums of products, all designs' pairs (s, t) in a row

    def degrees_of_freedom(self, subsets: Bools, shares: Floats) -> Floats:
        """eta for each subset; `shares` is each hypothesis's part of its rank."""
        variance = np.zeros(len(subsets))
        traces, start = [], 0
        for positions, mean in zip(self.positions, self.means, strict=True):
            m = len(mean)
            inverse, ranks = _masked_inverse(mean, subsets[:, positions])
            # An outcome that others determine counts for its share of the rank.
            weight = divide(shares[:, positions].sum(axis=-1), ranks)
            own = self.moments[start : start + m * m, start : start + m * m]
            twisted = own.reshape(m, m, m, m).transpose(1, 2, 3, 0).reshape(own.shape)
            flat = inverse.reshape(*weight.shape, m * m)
            paired = (flat.reshape(-1, m * m) @ twisted).reshape(flat.shape)
            variance += np.einsum("so,sop,sop->s", weight, paired, flat)
            traces.append(np.einsum("so,sop->sp", weight, flat))
            start += m * m
        trace = np.hstack(traces)
        variance += np.einsum("sp,sp->s", trace @ self.moments, trace)
        rank = shares.sum(axis=1)
        return rank * (rank + 1) / variance


def satterthwaite(block: LinearBlock) -> tuple[Floats, Floats]:
    """Each contrast's degrees of freedom, and the share of its variance in view.

    The share is below 1 if the contrast rests on a unit that is fitted exactly.
    """
    units = np.unique(block.units, return_inverse=True)[1]
    df, shares = [], []
    for plain, weights in zip(
        block.design.weights, block.unbiased_weights, strict=True
    ):
        kernel = _kernel(block, weights[None], units, int(units.max()) + 1)
        df.append(divide(kernel.own.sum() ** 2, _moments([kernel])[0, 0]))
        shares.append(kernel.own.sum() / (plain @ plain))
    return np.array(df), np.array(shares)


def match_moments(sample: Sample) -> Hotelling | None:
    """The exact moments, or None where they would cost far more than the fits."""
    blocks = sample.linear_blocks
    sizes = np.array([len(block.design.contrasts) for block in blocks])
    width = float(sizes @ [len(block.design.basis) + 1 for block in blocks])
    pairs = float(sizes @ sizes)
    widest = max(width, pairs)
    if (
        len(blocks) > 40
        or pairs > 2500
        or width > 5000
        or sample.n_units * widest > 3e7
        or sample.n_units * widest**2 > 2e10
    ):
        return None
    kernels = [
        _kernel(block, block.unbiased_weights, block.units, sample.n_units)
        for block in blocks
    ]
    return Hotelling(
        tuple(block.positions for block in blocks),
        tuple(k.own.sum(axis=1).reshape(k.size, k.size) for k in kernels),
        _moments(kernels),
    )


def lower_bound(sample: Sample, shares: Floats, corrected: bool = True) -> float:
    """A lower bound on eta that leaves out the terms in b.

    It falls short by about the leverage of a unit, which is slight in the large
    samples where it replaces the exact value.
    """
    variance, traces = 0.0, np.zeros(sample.n_units)
    for block in sample.linear_blocks:
        plain = block.design.weights
        weights = block.unbiased_weights if corrected else plain
        inverse, rank = _masked_inverse(plain @ plain.T, np.ones(len(plain), bool))
        by_row = np.einsum("mn,mn->n", inverse @ weights, weights)
        trace = sum_by(by_row, block.units, sample.n_units)
        weight = shares[block.positions].sum() / rank
        variance += weight * trace @ trace
        traces += weight * trace
    return float(shares.sum() * (shares.sum() + 1) / (variance + traces @ traces))


def _masked_inverse(matrix: Floats, masks: Bools) -> tuple[Floats, Floats]:
    """Generalised inverses and ranks of the submatrices that the masks pick."""
    picked = correlation(matrix) * masks[..., :, None] * masks[..., None, :]
    values, vectors = spectrum(picked)
    vectors = vectors / np.sqrt(diagonal(matrix))[:, None]
    inverse = vectors * divide(1.0, values)[..., None, :] @ flip(vectors)
    return inverse, np.count_nonzero(values, axis=-1) * 1.0


def _kernel(block: LinearBlock, weights: Floats, units: Ints, n_units: int) -> _Kernel:
    m = len(weights)
    parts = block.design.projections(weights, units, n_units)
    low_rank = sum(_unit_products(part, m) for part in parts)
    direct = np.vstack([sum_by(weights * row, units, n_units) for row in weights])
    return _Kernel(m, parts, low_rank, direct - low_rank)  # type: ignore[arg-type]


def _unit_products(part: Any, m: int) -> Floats:
    width = part.shape[1] // m
    if not sparse.issparse(part):
        blocks = part.T.reshape(m, width, -1)
        return np.einsum("spg,tpg->stg", blocks, blocks).reshape(m * m, -1)
    blocks = [part[:, s * width : (s + 1) * width] for s in range(m)]
    return np.array(
        [np.ravel(s.multiply(t).sum(axis=1)) for s in blocks for t in blocks]
    )


def _moments(kernels: Sequence[_Kernel]) -> Floats:
    own = np.vstack([kernel.own for kernel in kernels])
    low_rank = np.vstack([kernel.low_rank for kernel in kernels])
    moments = own @ own.T - low_rank @ low_rank.T
    ends = np.cumsum([kernel.size**2 for kernel in kernels])
    for i, j in combinations_with_replacement(range(len(kernels)), 2):
        m, n = kernels[i].size, kernels[j].size
        total = np.zeros((m * n, m * n))
        for left, right in product(kernels[i].parts, kernels[j].parts):
            total += _block_inner_products(left.T @ right, m, n)
        total = total.reshape(m, n, m, n).transpose(0, 2, 1, 3).reshape(m * m, n * n)
        rows, columns = slice(ends[i] - m * m, ends[i]), slice(ends[j] - n * n, ends[j])
        moments[rows, columns] += total
        if i != j:
            moments[columns, rows] += total.T
    return moments


def _block_inner_products(matrix: Any, m: int, n: int) -> Floats:
    """Cut a matrix into m by n blocks and take the inner product of every two."""
    height, width = matrix.shape[0] // m, matrix.shape[1] // n
    if not sparse.issparse(matrix):
        flat = (
            matrix.reshape(m, height, n, width).transpose(0, 2, 1, 3).reshape(m * n, -1)
        )
        return flat @ flat.T
    entries = matrix.tocoo()
    block = entries.row // height * n + entries.col // width
    place = (entries.row % height).astype(np.int64) * width + entries.col % width
    places, place = np.unique(place, return_inverse=True)
    flat = sparse.csr_matrix((entries.data, (block, place)), shape=(m * n, len(places)))
    return (flat @ flat.T).toarray()
