"""Each unit's vectors b_sg = Q_g' a_sg, and their products, in bounded memory.

A matrix of them has shape (G, m * p): a row for each of G units, and for each of m
contrasts a block of p columns of Q. Where p grows with m, as it does across subgroups,
neither the matrix nor its cross-product can be held, so both are formed in pieces.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse

from mintest._core.algebra import sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design

_PIECE_NUMBERS = 2**20
_HELD_COPIES = 4  # a matrix up to this many times the design's size is simply held


@dataclass(frozen=True)
class Deferred:
    """Such a matrix, whose rows are worked out when it is sliced by units."""

    basis: Floats  # (p, n), for n rows of the data
    weights: Floats  # (m, n)
    units: Ints  # (n,)
    n_units: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_units, len(self.weights) * len(self.basis)

    def __getitem__(self, chunk: slice) -> Floats:
        start, stop, _ = chunk.indices(self.n_units)
        basis, weights, units = self.basis, self.weights, self.units
        if stop - start < self.n_units:
            rows = np.flatnonzero((units >= start) & (units < stop))
            basis, weights = basis.take(rows, axis=1), weights.take(rows, axis=1)
            units = units[rows] - start
        if np.array_equal(units, np.arange(stop - start)):
            return (weights[:, None] * basis).reshape(-1, len(units)).T
        if not len(units):
            return np.zeros((stop - start, self.shape[1]))
        return np.vstack([sum_by(basis * a, units, stop - start) for a in weights]).T


def projections(
    design: Design, weights: Floats, units: Ints, n_units: int
) -> list[Any]:
    """As `Design.projections`, but each matrix may be thinned or `Deferred`."""
    m, (p, n_rows) = len(weights), design.basis.shape
    small = m * n_units <= _HELD_COPIES * max(n_rows, n_units)
    if small or m * p * n_units <= _PIECE_NUMBERS:
        parts = design.projections(weights, units, n_units)
    else:
        strata_only = replace(design, basis=design.basis[:0])
        parts = strata_only.projections(weights, units, n_units)
        parts[0] = Deferred(design.basis, weights, units, n_units)
    return [_thinned(part, m) for part in parts]


def chunks(n_items: int, width: int) -> list[slice]:
    """Slices of some items, such as the units, if each takes `width` numbers."""
    step = max(_PIECE_NUMBERS // width, 1)
    return [slice(start, start + step) for start in range(0, n_items, step)]


def unit_products(part: Any, m: int) -> Floats:
    """b_sg' b_tg, of shape (m * m, G)."""
    width = part.shape[1] // m
    if not sparse.issparse(part):
        blocks = part.T.reshape(m, width, -1)
        return np.einsum("spg,tpg->stg", blocks, blocks).reshape(m * m, -1)
    blocks = [part[:, s * width : (s + 1) * width] for s in range(m)]
    products = np.empty((m, m, part.shape[0]))
    for s, t in zip(*np.triu_indices(m), strict=True):
        products[s, t] = products[t, s] = np.ravel(blocks[s].multiply(blocks[t]).sum(1))
    return products.reshape(m * m, -1)


def cross_products(left: Any, right: Any, m: int, n: int) -> Iterator[Any]:
    """left' right, in pieces that each have all the m by n blocks, but part of each."""
    size = left.shape[1] * right.shape[1]
    if sparse.issparse(left) and sparse.issparse(right):
        size = min(size, np.diff(left.indptr).astype(float) @ np.diff(right.indptr))
    # No piece need be smaller than a design, or than one number for each block.
    if size <= max(
        2 * _PIECE_NUMBERS, m * n, left.shape[0] * _widest(left, right, m, n)
    ):
        yield _cross_product(left, right)
    elif left.shape[1] // m >= right.shape[1] // n:
        for half in _halves(left, m):
            yield from cross_products(half, right, m, n)
    else:
        for half in _halves(right, n):
            yield from cross_products(left, half, m, n)


def _widest(left: Any, right: Any, m: int, n: int) -> int:
    """The most columns of Q that either side has in a dense design."""
    sides = (left, m), (right, n)
    return max(0 if sparse.issparse(part) else part.shape[1] // k for part, k in sides)


def _cross_product(left: Any, right: Any) -> Any:
    widths = [part.shape[1] for part in (left, right) if isinstance(part, Deferred)]
    if not widths:
        return left.T @ right

    def on(chunk: slice) -> Any:
        rows = left[chunk]
        return rows.T @ (rows if right is left else right[chunk])

    return reduce(iadd, map(on, chunks(left.shape[0], max(widths))))


def _halves(part: Any, m: int) -> Iterator[Any]:
    if isinstance(part, Deferred):
        yield from (replace(part, basis=half) for half in np.array_split(part.basis, 2))
    else:
        columns = np.arange(part.shape[1]).reshape(m, -1)
        yield from (part[:, half.ravel()] for half in np.array_split(columns, 2, 1))


def block_inner_products(matrix: Any, m: int, n: int) -> Floats:
    """Cut a matrix into m by n blocks and take the inner product of every two."""
    flat = _by_block(matrix, m, n)
    products = flat @ flat.T
    return products.toarray() if sparse.issparse(products) else products


def mirrored_inner_product(matrix: Any, m: int) -> float:
    """The sum over s and t of the inner product of blocks (s, t) and (t, s)."""
    if not sparse.issparse(matrix):
        blocks = matrix.reshape(m, len(matrix) // m, m, -1)
        return float(np.einsum("sitj,tisj->", blocks, blocks))
    flat = _by_block(matrix, m, m)
    return float(flat.multiply(flat[np.arange(m * m).reshape(m, m).T.ravel()]).sum())


def _by_block(matrix: Any, m: int, n: int) -> Any:
    """A row for each block."""
    height, width = matrix.shape[0] // m, matrix.shape[1] // n
    if not sparse.issparse(matrix):
        blocks = matrix.reshape(m, height, n, width).transpose(0, 2, 1, 3)
        return blocks.reshape(m * n, -1)
    entries = matrix.tocoo()
    block = entries.row // height * n + entries.col // width
    place = (entries.row % height).astype(np.int64) * width + entries.col % width
    places, place = np.unique(place, return_inverse=True)
    return sparse.csr_matrix((entries.data, (block, place)), shape=(m * n, len(places)))


def squared_gram_norm(parts: list[tuple[int, Any]]) -> float:
    """The sum of the squares in the sum of sign * B B', over each (sign, B)."""
    n_units = parts[0][1].shape[0]
    if sum(b.shape[1] for _, b in parts if not sparse.issparse(b)) > n_units:
        return sum(
            _gram_strip(parts, rows) for rows in chunks(n_units, n_units // 2 + 1)
        )
    # Many small designs go in one product.
    merged = [part for part in parts if isinstance(part[1], Deferred)]
    for sign in (1, -1):
        held = [b for s, b in parts if s == sign]
        if dense := [b for b in held if isinstance(b, np.ndarray)]:
            merged.append((sign, np.hstack(dense)))
        if wide := [b for b in held if sparse.issparse(b)]:
            merged.append((sign, _thinned(sparse.hstack(wide, "csr"), 1)))
    total = 0.0
    for number, (sign, left) in enumerate(merged):
        for other, right in merged[: number + 1]:
            m, n = (
                len(b.weights) if isinstance(b, Deferred) else 1 for b in (left, right)
            )
            for piece in cross_products(left, right, m, n):
                squares = np.square(piece.data if sparse.issparse(piece) else piece)
                total += sign * other * (1 if left is right else 2) * squares.sum()
    return total


def _gram_strip(parts: list[tuple[int, Any]], rows: slice) -> float:
    """That sum of squares, in some rows of the G by G matrix."""
    n_units = parts[0][1].shape[0]
    strip = np.zeros((len(range(n_units)[rows]), n_units))
    for sign, part in parts:
        for piece in _held_pieces(part):
            product = piece[rows] @ piece.T
            product *= sign
            strip += product.toarray() if sparse.issparse(product) else product
    return float(np.vdot(strip, strip))


def _held_pieces(part: Any) -> Iterator[Any]:
    """Some of the columns at a time."""
    if not isinstance(part, Deferred):
        yield part
        return
    for columns in chunks(len(part.basis), len(part.weights) * part.n_units):
        yield replace(part, basis=part.basis[columns])[:]


def _thinned(part: Any, m: int) -> Any:
    """Vectors b with the same inner products, shorter if few units span many strata."""
    if not sparse.issparse(part):
        return part
    n_units, width = part.shape[0], part.shape[1] // m
    products = (np.diff(part.indptr).astype(float) ** 2).sum()
    if width <= m * n_units or products <= 10 * (m * m * n_units) ** 2:
        return part
    stacked = sparse.vstack([part[:, s * width : (s + 1) * width] for s in range(m)])
    values, vectors = np.linalg.eigh((stacked @ stacked.T).toarray())
    return np.hstack(np.split(vectors * np.sqrt(np.maximum(values, 0)), m))
