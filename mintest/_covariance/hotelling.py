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
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.inverse import Inverse
from mintest._core.moments import Hotelling
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import SUMMED
from mintest._covariance.leverage import signed_designs, unbiased_weights, unwhitened
from mintest._covariance.projections import (
    Deferred,
    block_inner_products,
    chunks,
    cross_products,
    mirrored_inner_product,
    projections,
    squared_gram_norm,
    unit_products,
)


@dataclass(frozen=True)
class _Kernel:
    """The matrices P of one design, with m contrasts and G units."""

    size: int  # m
    direct: Deferred  # (G, m * m): a_sg' a_tg
    parts: list[tuple[int, Any]]  # signs, and the vectors b

    @property
    def width(self) -> int:
        """About how many numbers `diagonal_blocks` holds for each unit."""
        deferred = [b.shape[1] for _, b in self.parts if isinstance(b, Deferred)]
        return max([self.size**2, *deferred])

    def diagonal_blocks(self, units: slice) -> tuple[Floats, Floats]:
        """P_gg and b_sg' b_tg for some units, each of shape (m * m, units)."""
        whole = units.start == 0 and units.stop >= self.direct.n_units
        low_rank = np.zeros(1)
        for sign, b in self.parts:
            held = b if whole and not isinstance(b, Deferred) else b[units]
            low_rank = low_rank + sign * unit_products(held, self.size)
        return self.direct[units].T - low_rank, low_rank


def satterthwaite(block: LinearBlock, sign: int = 0) -> tuple[Floats, Floats]:
    """Each contrast's degrees of freedom, and the mean of its estimated variance.

    With a sign, only the arm whose weights have that sign counts.
    """
    designs, df, means = signed_designs(block.design), [], []
    for weights in _weights(block):
        counted = weights * (sign * weights >= 0)
        # A contrast of two subgroups among many has only rounding error in most rows.
        nothing = np.abs(counted) < SUMMED * np.abs(counted).max()
        rows = np.flatnonzero(~nothing) if nothing.mean() > 0.5 else slice(None)
        units = block.units[rows]
        units = np.cumsum(np.bincount(units) > 0)[units] - 1
        on_rows = [(side, _on_rows(design, rows)) for side, design in designs]
        kernel = _kernel(on_rows, counted[None, rows], units, int(units.max()) + 1)
        mean, moments = _moments([kernel])
        means.append(mean[0])
        df.append(divide(mean[0] ** 2, moments[0, 0]))
    return np.array(df), np.array(means)


def match_moments(sample: Sample) -> Hotelling | None:
    """The exact moments, or None where they would cost far more than the fits."""
    blocks = sample.linear_blocks
    if not _affordable(sample, [len(block.design.contrasts) for block in blocks]):
        return None
    kernels = [
        _kernel(
            signed_designs(block.design), _weights(block), block.units, sample.n_units
        )
        for block in blocks
    ]
    means, moments = _moments(kernels)
    by_block = np.split(means, np.cumsum([kernel.size**2 for kernel in kernels]))
    return Hotelling(
        tuple(block.positions for block in blocks),
        tuple(v.reshape(k.size, -1) for k, v in zip(kernels, by_block, strict=False)),
        moments,
    )


def bounding_moments(sample: Sample) -> Hotelling:
    """Moments without the terms in b: they give every subset a lower bound on eta."""
    blocks = sample.linear_blocks
    direct = [_direct(_weights(b), b.units, sample.n_units) for b in blocks]
    width = sum(part.shape[1] for part in direct)
    moments = np.zeros((width, width))
    for units in chunks(sample.n_units, width):
        products = np.vstack([part[units].T for part in direct])
        moments += products @ products.T
    return Hotelling(
        tuple(block.positions for block in blocks),
        tuple(map(true_covariance, blocks)),
        moments,
    )


def degrees_of_freedom(sample: Sample, shares: Floats) -> float:
    """eta for the whole family alone, which needs no pass over pairs of designs."""
    blocks = sample.linear_blocks
    roots = [_whitener(block) for block in blocks]
    if not _affordable(sample, [len(root) for root in roots]):
        return lower_bound(sample, shares)
    variance, parts = 0.0, []
    traces = np.zeros((2, sample.n_units))  # of P_gg, and of its low-rank term
    for block, root in zip(blocks, roots, strict=True):
        m = len(root)
        weight = shares[block.positions].sum() / m
        whitened = np.sqrt(weight) * root @ _weights(block)
        kernel = _kernel(
            signed_designs(block.design), whitened, block.units, sample.n_units
        )
        total = 0.0  # of P_gh[s, t] P_gh[t, s]
        for units in chunks(sample.n_units, kernel.width):
            whole, low_rank = kernel.diagonal_blocks(units)
            total += np.einsum("pg,pg->", whole - low_rank, whole + low_rank)
            traces[:, units] += [x[:: m + 1].sum(axis=0) for x in (whole, low_rank)]
        for (sign, left), (other, right) in product(kernel.parts, repeat=2):
            for piece in cross_products(left, right, m, m):
                total += sign * other * mirrored_inner_product(piece, m)
        variance += total / weight
        parts += kernel.parts
    # The sum of the traces of all the P is itself a kernel, with one contrast.
    variance += traces[0] @ traces[0] - traces[1] @ traces[1] + squared_gram_norm(parts)
    return float(shares.sum() * (shares.sum() + 1) / variance)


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
    inverse = Inverse.of_covariance(true_covariance(block))
    return inverse.root[inverse.values > 0]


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


def _on_rows(design: Design, rows: Ints | slice) -> Design:
    """Those rows of its columns, which are then no longer orthonormal."""
    strata = design.strata
    if strata:
        strata = Strata(strata.codes[rows], strata.dummy_values[rows], strata.count)
    return replace(design, basis=design.basis[:, rows], strata=strata, sampling=None)


def _kernel(
    designs: Sequence[tuple[int, Design]], weights: Floats, units: Ints, n_units: int
) -> _Kernel:
    parts = [
        (sign, part)
        for sign, design in designs
        for part in projections(design, weights, units, n_units)
    ]
    return _Kernel(len(weights), _direct(weights, units, n_units), parts)


def _direct(weights: Floats, units: Ints, n_units: int) -> Deferred:
    return Deferred(weights, weights, units, n_units)


def _moments(kernels: Sequence[_Kernel]) -> tuple[Floats, Floats]:
    """The sums of P_gg and of products, with all designs' pairs (s, t) in a row."""
    ends = np.cumsum([kernel.size**2 for kernel in kernels])
    means, moments = np.zeros(ends[-1]), np.zeros((ends[-1], ends[-1]))
    for units in chunks(kernels[0].direct.n_units, sum(k.width for k in kernels)):
        by_kernel = [kernel.diagonal_blocks(units) for kernel in kernels]
        whole, low_rank = map(np.vstack, zip(*by_kernel, strict=True))
        means += whole.sum(axis=1)
        moments += whole @ whole.T - low_rank @ low_rank.T
    for i, j in combinations_with_replacement(range(len(kernels)), 2):
        m, n = kernels[i].size, kernels[j].size
        total = np.zeros((m * n, m * n))
        for (sign, left), (other, right) in product(kernels[i].parts, kernels[j].parts):
            for piece in cross_products(left, right, m, n):
                total += sign * other * block_inner_products(piece, m, n)
        total = total.reshape(m, n, m, n).transpose(0, 2, 1, 3).reshape(m * m, n * n)
        rows, columns = slice(ends[i] - m * m, ends[i]), slice(ends[j] - n * n, ends[j])
        moments[rows, columns] += total
        if i != j:
            moments[columns, rows] += total.T
    return means, moments
