"""Degrees of freedom for HC2 and CR2, by matching moments.

Under independent errors of equal variance, the estimated covariance of contrasts s
and t is a quadratic form in the errors. With b_sg = Q_g' a_sg, where a holds the
corrected weights and Q is the design's basis, its matrix between units g and h is

    P_gh[s, t] = (g == h) a_sg' a_tg - b_sg' b_th.

Bell and McCaffrey's t and Tipton and Pustejovsky's HTZ test both need only the sums
over g and h of P_gh[s, t] P_gh[u, v]. A diagonal less a product of thin matrices
gives these in time linear in the number of units. Under sampling weights, it is the
unwhitened errors that have equal variances, and there are two such products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import sparse

from mintest._core.algebra import correlation, diagonal, divide, spectrum, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.moments import Hotelling
from mintest._core.sample import LinearBlock, Sample
from mintest._covariance.leverage import signed_designs, unbiased_weights, unwhitened


@dataclass(frozen=True)
class _Kernel:
    """The matrices P of one design."""

    size: int  # the number m of contrasts
    parts: list[tuple[int, Any]]  # signs, and vectors b from `Design.projections`
    low_rank: Floats  # m * m by units: b_sg' b_tg
    own: Floats  # m * m by units: P_gg


def satterthwaite(block: LinearBlock) -> tuple[Floats, Floats]:
    """Each contrast's degrees of freedom, and the mean of its estimated variance."""
    units = block.units
    units = np.cumsum(np.bincount(units) > 0)[units] - 1
    df, means = [], []
    for weights in _weights(block):
        kernel = _kernel(block, weights[None], units, int(units.max()) + 1)
        means.append(kernel.own.sum())
        df.append(divide(means[-1] ** 2, _moments([kernel])[0, 0]))
    return np.array(df), np.array(means)


def match_moments(sample: Sample) -> Hotelling | None:
    """The exact moments, or None where they would cost far more than the fits."""
    blocks = sample.linear_blocks
    if not _affordable(sample, [len(block.design.contrasts) for block in blocks]):
        return None
    kernels = [
        _kernel(block, _weights(block), block.units, sample.n_units) for block in blocks
    ]
    return Hotelling(
        tuple(block.positions for block in blocks),
        tuple(k.own.sum(axis=1).reshape(k.size, k.size) for k in kernels),
        _moments(kernels),
    )


def bounding_moments(sample: Sample) -> Hotelling:
    """Moments without the terms in b: they give every subset a lower bound on eta."""
    blocks = sample.linear_blocks
    direct = np.vstack([_direct(_weights(b), b.units, sample.n_units) for b in blocks])
    return Hotelling(
        tuple(block.positions for block in blocks),
        tuple(map(true_covariance, blocks)),
        direct @ direct.T,
    )


def degrees_of_freedom(sample: Sample, shares: Floats) -> float:
    """eta for the whole family alone, which needs no pass over pairs of designs."""
    blocks = sample.linear_blocks
    roots = [_whitener(block) for block in blocks]
    if not _affordable(sample, [len(root) for root in roots]):
        return lower_bound(sample, shares)
    variance, parts = 0.0, []
    own, low_rank = np.zeros((2, sample.n_units))
    for block, root in zip(blocks, roots, strict=True):
        m = len(root)
        weight = shares[block.positions].sum() / m
        whitened = root @ _weights(block)
        kernel = _kernel(block, whitened, block.units, sample.n_units)
        variance += weight * np.einsum("stts", _moments([kernel]).reshape(m, m, m, m))
        own += weight * kernel.own[:: m + 1].sum(axis=0)
        low_rank += weight * kernel.low_rank[:: m + 1].sum(axis=0)
        parts += [(sign, part * np.sqrt(weight)) for sign, part in kernel.parts]
    # The sum of the traces of all the P is itself a kernel, with one contrast.
    parts = [
        (sign, merged)
        for sign in {sign for sign, _ in parts}
        for merged in _merged([part for own, part in parts if own == sign])
    ]
    variance += _moments([_Kernel(1, parts, low_rank[None], own[None])])[0, 0]
    return float(shares.sum() * (shares.sum() + 1) / variance)


def _merged(parts: list[Any]) -> list[Any]:
    """The vectors b of one contrast, in one dense matrix and at most one sparse."""
    dense = np.hstack([part for part in parts if not sparse.issparse(part)])
    if dense.shape[1] > len(dense):
        dense = _square_root(dense @ dense.T)
    wide = [part for part in parts if sparse.issparse(part)]
    return [dense, _thinned(sparse.hstack(wide, "csr"), 1)] if wide else [dense]


def _weights(block: LinearBlock) -> Floats:
    return unwhitened(block.design, unbiased_weights(block))


def true_covariance(block: LinearBlock) -> Floats:
    """Of the contrasts, under independent errors of unit variance."""
    design = block.design
    if design.sampling is None:
        return design.contrasts @ design.contrasts.T
    weights = unwhitened(design, design.weights)
    return weights @ weights.T


def _affordable(sample: Sample, sizes: Sequence[int]) -> bool:
    """Whether exact moments are cheap, given the number of each design's contrasts."""
    width = sum(
        m * max(m, len(block.design.basis) + 1)
        for m, block in zip(sizes, sample.linear_blocks, strict=True)
    )
    cells = sample.n_units * width
    work = cells * min(width, sample.n_units)
    return max(sizes) <= 50 and cells <= 3e7 and work <= 2e10


def _whitener(block: LinearBlock) -> Floats:
    """Combinations of the contrasts that are uncorrelated, with unit variance."""
    cov = true_covariance(block)
    values, vectors = spectrum(correlation(cov))
    kept = values > 0
    return (vectors[:, kept] / np.sqrt(values[kept])).T / np.sqrt(diagonal(cov))


def lower_bound(sample: Sample, shares: Floats) -> float:
    """A lower bound on eta that leaves out the terms in b.

    It falls short by about the leverage of a unit, and by up to half if one outcome's
    arms vary inside clusters. That is harmless in the large samples where it is used.
    """
    variance, traces = 0.0, np.zeros(sample.n_units)
    for block in sample.linear_blocks:
        root = _whitener(block)
        weights = root @ _weights(block)
        by_row = np.einsum("mn,mn->n", weights, weights)
        trace = sum_by(by_row, block.units, sample.n_units)
        weight = shares[block.positions].sum() / len(root)
        variance += weight * trace @ trace
        traces += weight * trace
    return float(shares.sum() * (shares.sum() + 1) / (variance + traces @ traces))


def _kernel(block: LinearBlock, weights: Floats, units: Ints, n_units: int) -> _Kernel:
    m = len(weights)
    parts = [
        (sign, _thinned(part, m))
        for sign, design in signed_designs(block.design)
        for part in design.projections(weights, units, n_units)
    ]
    low_rank = np.sum([sign * _unit_products(part, m) for sign, part in parts], axis=0)
    return _Kernel(m, parts, low_rank, _direct(weights, units, n_units) - low_rank)


def _direct(weights: Floats, units: Ints, n_units: int) -> Floats:
    return np.vstack([sum_by(weights * row, units, n_units) for row in weights])


def _thinned(part: Any, m: int) -> Any:
    """Vectors b with the same inner products, shorter if few units span many strata."""
    if not sparse.issparse(part):
        return part
    n_units, width = part.shape[0], part.shape[1] // m
    products = (np.diff(part.indptr).astype(float) ** 2).sum()
    if width <= m * n_units or products <= 10 * (m * m * n_units) ** 2:
        return part
    stacked = sparse.vstack([part[:, s * width : (s + 1) * width] for s in range(m)])
    return np.hstack(np.split(_square_root((stacked @ stacked.T).toarray()), m))


def _square_root(gram: Floats) -> Floats:
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(values, 0))


def _unit_products(part: Any, m: int) -> Floats:
    width = part.shape[1] // m
    if not sparse.issparse(part):
        blocks = part.T.reshape(m, width, -1)
        return np.einsum("spg,tpg->stg", blocks, blocks).reshape(m * m, -1)
    blocks = [part[:, s * width : (s + 1) * width] for s in range(m)]
    return np.array([np.ravel(s.multiply(t).sum(1)) for s in blocks for t in blocks])


def _moments(kernels: Sequence[_Kernel]) -> Floats:
    own = np.vstack([kernel.own for kernel in kernels])
    low_rank = np.vstack([kernel.low_rank for kernel in kernels])
    moments = own @ own.T - low_rank @ low_rank.T
    ends = np.cumsum([kernel.size**2 for kernel in kernels])
    for i, j in combinations_with_replacement(range(len(kernels)), 2):
        m, n = kernels[i].size, kernels[j].size
        total = np.zeros((m * n, m * n))
        for (sign, left), (other, right) in product(kernels[i].parts, kernels[j].parts):
            total += sign * other * _block_inner_products(left.T @ right, m, n)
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
        blocks = matrix.reshape(m, height, n, width).transpose(0, 2, 1, 3)
        flat = blocks.reshape(m * n, -1)
        return flat @ flat.T
    entries = matrix.tocoo()
    block = entries.row // height * n + entries.col // width
    place = (entries.row % height).astype(np.int64) * width + entries.col % width
    places, place = np.unique(place, return_inverse=True)
    flat = sparse.csr_matrix((entries.data, (block, place)), shape=(m * n, len(places)))
    return (flat @ flat.T).toarray()
