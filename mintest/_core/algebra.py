"""Small pieces of linear algebra, on stacks of matrices where that is natural."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from mintest._core.arrays import Floats, Ints
from mintest._core.tolerances import FEW_DIGITS_LOST, RANK, RECOMPUTED, SAME_INPUT

_FEWEST_TO_FACTOR = 100  # variables; the eigenvectors of fewer take a millisecond


def transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def divide(top: Floats | Ints | float, bottom: Floats | Ints) -> Floats:
    """`top / bottom`, and zero where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def correlation(cov: Floats) -> Floats:
    scale = np.sqrt(diagonal(cov))
    return cov / scale[..., :, None] / scale[..., None, :]


def spectrum(corr: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors, the values that are rounding error set to zero."""
    values, vectors = np.linalg.eigh(corr)
    return np.where(values > RANK * values[..., -1:], values, 0), vectors


def rank(cov: Floats) -> int:
    """The rank of a covariance, judged on its correlations so units do not matter."""
    corr = correlation(cov)
    if (shares := factored_rank_shares(corr)) is not None:
        return round(shares.sum())
    return int(np.count_nonzero(spectrum(corr)[0]))


def factored_rank_shares(corr: Floats) -> Floats | None:
    """Each variable's share of the rank that `spectrum` would find, in a small part of
    its time. None unless Cholesky's factors prove that rank, and that no eigenvalue is
    negative beyond rounding."""
    k = len(corr)
    if k < _FEWEST_TO_FACTOR or not np.isfinite(corr).all():
        return None
    # No eigenvalue is above k, so none counts as zero if this one stays definite.
    shifted = corr.copy()
    shifted.flat[:: k + 1] -= 2 * RANK * k
    if not linalg.lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]:
        return np.ones(k)
    factor, pivots, width, _ = linalg.lapack.dpstrf(corr.T, tol=RECOMPUTED, lower=True)
    if 4 * width > 3 * k:  # too near full rank to gain
        return None
    root = np.tril(factor[:, :width])[np.argsort(pivots)]
    # By Weyl's inequality, no eigenvalue of `corr` is further than this from theirs.
    doubt = np.linalg.norm(corr - root @ root.T)
    values, vectors = np.linalg.eigh(root.T @ root)
    zero = RANK * values[-1]
    if not doubt < min(zero, np.abs(values - zero).min()) / 2:
        return None
    kept = values > zero
    return (root @ vectors[:, kept]) ** 2 @ (1 / values[kept])


def orthonormalise(
    columns: Floats, lengths: Floats | None = None
) -> tuple[Floats, Floats]:
    """An orthonormal basis for the span of `columns` (p by n).

    Returns the basis and the matrix `mixing` with `basis = mixing @ columns`.
    Collinearity is judged against `lengths`, by default the columns' own norms.
    """
    if not len(columns):
        return columns, np.empty((0, 0))
    if lengths is None:
        lengths = np.linalg.norm(columns, axis=1)
    scale = divide(1.0, lengths)
    scaled = columns * scale[:, None]
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    if values[0] > FEW_DIGITS_LOST:
        mixing = (vectors / np.sqrt(values)).T
        return mixing @ scaled, mixing * scale
    # The Gram matrix squares the condition number: a year and its square need more.
    left, singular, right = linalg.svd(
        scaled.T, full_matrices=False, check_finite=False
    )
    kept = singular > RANK
    basis = np.ascontiguousarray(left[:, kept].T)
    return basis, right[kept] / singular[kept, None] * scale


def not_estimable(restrictions: Floats, mixing: Floats, lengths: Floats) -> Ints:
    """The restrictions that lie outside the row space of an orthonormalised design."""
    lengths = np.where(lengths > 0, lengths, 1)
    directions = mixing * lengths
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    scaled = restrictions / lengths
    outside = scaled - scaled @ directions.T @ directions
    size = np.linalg.norm(scaled, axis=1)
    return np.flatnonzero(np.linalg.norm(outside, axis=1) > SAME_INPUT * size)


def sum_by(values: Floats, codes: Ints, size: int) -> Floats:
    """Sum the last axis within groups numbered 0 to `size - 1`."""
    flat = values.reshape(-1, values.shape[-1])
    if len(codes) == size and len(flat) > 1 and (codes == np.arange(size)).all():
        return values.astype(float, order="C")
    sums = np.empty((len(flat), size))
    for total, row in zip(sums, flat, strict=True):
        total[:] = np.bincount(codes, row, size)
    return sums.reshape(*values.shape[:-1], size)


def crossed(first: Ints, second: Ints) -> Ints:
    """Codes for the pairs that occur, in order of first appearance."""
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]


def is_constant_within(values: Ints, groups: Ints) -> bool:
    one_of_each = np.zeros(groups.max(initial=0) + 1, dtype=values.dtype)
    one_of_each[groups] = values
    return bool((one_of_each[groups] == values).all())


def groups_by_size(codes: Ints, shapes: Ints | None = None) -> Iterator[Ints]:
    """Positions of the members of equally large groups, one group a row.

    Groups stack together only if they also agree in `shapes`.
    """
    sizes = np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    kinds = sizes if shapes is None else crossed(sizes, shapes)
    for kind in np.unique(kinds[sizes > 0]):
        groups = np.flatnonzero(kinds == kind)
        yield order[starts[groups, None] + np.arange(sizes[groups[0]])]
