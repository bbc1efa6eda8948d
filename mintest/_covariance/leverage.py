"""The small-sample corrections that set HC0 to HC3, CR1 and CR2 apart."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mintest._core.algebra import crossed, divide, groups_by_size, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import CONVERGED, EXACT

# Past this many rows and columns in a cluster, a series beats a decomposition.
_WIDE = 200

WITH_LEVERAGE = ("HC2", "HC3", "CR2")


def scale_factor(
    cov_type: str,
    n_rows: Floats,
    n_units: Floats,
    rank: Floats,
    n_columns: Floats | int,
) -> Floats:
    """The constant by which statsmodels and Stata multiply a sandwich."""
    if cov_type == "HC1":
        return divide(n_rows, n_rows - rank)
    if cov_type == "CR1":
        return divide(n_units, n_units - 1) * divide(n_rows - 1, n_rows - n_columns)
    return np.ones_like(n_rows, dtype=float)


def leverage_divisors(
    left: Floats, cov_type: str, weights: Floats | None = None, squared: bool = False
) -> tuple[Floats, Floats | float]:
    """Overwrite 1 - h with what divides each row's score, or its square.

    That is infinite where no residual is left, as in a pseudo-inverse. Also returns the
    squared `weights` on such rows, whose variance cannot be estimated.
    """
    inestimable_part: Floats | float = 0.0
    if not left.min(initial=1) > EXACT:
        exact = ~(left > EXACT)
        left[exact] = np.inf
        if weights is not None:
            inestimable_part = (weights**2 * exact).sum(axis=-1)
    if cov_type == "HC3" and squared:
        np.square(left, out=left)
    elif cov_type != "HC3" and not squared:
        np.sqrt(left, out=left)
    return left, inestimable_part


def _inverse_root(leverage: Floats) -> Floats:
    return 1 / leverage_divisors(1 - leverage, "CR2")[0]


def score_weights(block: LinearBlock) -> Floats:
    """Weights whose products with the residuals are the scores, up to a constant."""
    return _corrected(block, block.cov_type)


def unbiased_weights(block: LinearBlock) -> Floats:
    """The weights under CR2, on which the degrees of freedom rest.

    On single rows that is HC2, unless they have sampling weights.
    """
    plain = block.clusters is None and block.design.sampling is None
    return _corrected(block, "HC2" if plain else "CR2")


def unwhitened(design: Design, weights: Floats) -> Floats:
    """Weights on the errors that are taken to have equal variances."""
    return weights if design.sampling is None else weights * design.sampling


def signed_designs(design: Design) -> list[tuple[int, Design]]:
    """Signs s and columns Q, such that the residuals' covariance is I - sum of s Q Q'.

    Without sampling weights, Q is the design. With them, let L be its unwhitened basis
    and R that times the weights. The hat matrix is L R', so the covariance is
    I - L D' - D L' with D = R - L (R'R) / 2, and those two are a difference of squares.
    The part of R'R between strata and regressors goes wholly to the regressors, which
    keeps the strata's columns apart from each other.
    """
    root, strata = design.sampling, design.strata
    if root is None:
        return [(1, design)]
    left: Floats = design.basis * divide(1.0, root)
    right = design.basis * root
    other: Floats = right - right @ right.T @ left / 2
    if strata:
        dummy_values, weighted = (
            strata.dummy_values * divide(1.0, root),
            strata.dummy_values * root,
        )
        other -= dummy_values * strata.totals(right * weighted)
        other_values = weighted - dummy_values * strata.totals(weighted**2) / 2
        # Two terms of equal length lose the fewest digits in the difference.
        balance = (
            strata.totals(other_values**2) / strata.totals(dummy_values**2)
        ) ** 0.25
        dummy_values *= balance
        other_values /= balance
    ratio = divide((other**2).sum(axis=1), (left**2).sum(axis=1))[:, None] ** 0.25
    left *= ratio
    other = divide(other, ratio)

    def half(sign: int) -> Design:
        mixed = strata and replace(
            strata, dummy_values=(dummy_values + sign * other_values) / 2**0.5
        )
        return replace(design, basis=(left + sign * other) / 2**0.5, strata=mixed)

    return [(1, half(1)), (-1, half(-1))]


def _corrected(block: LinearBlock, cov_type: str) -> Floats:
    design, known = block.design, block.corrected
    if cov_type not in known:
        if cov_type == "CR2":
            weights = _cluster_corrected(design, block.clusters)
            root = design.sampling
            known[cov_type] = weights if root is None else weights * divide(1.0, root)
        elif cov_type in ("HC2", "HC3"):
            divisors = leverage_divisors(1 - design.leverage, cov_type)[0]
            known[cov_type] = design.weights / divisors
    return known.get(cov_type, design.weights)


def binomial_series(hat: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    """(I - H)^(-1/2) applied to `start`; None if H is too near 1 to converge."""
    total, term = start.copy(), start
    negligible = CONVERGED * np.abs(start).max()
    for power in range(1, 400):
        term = hat(term) * (1 - 0.5 / power)
        total += term
        if not np.abs(term).max() > negligible:
            return total
    return None


def correct_clusters(weights: Floats, hat: Floats) -> tuple[Floats, Floats]:
    """CR2 for B draws of G clusters: `weights` (B, m, r G) and `hat` (B, r, r, G).

    A series serves where leverage is low, and a decomposition where it is not. Also
    returns each cluster's squared weight on directions in which it has no residual.
    """
    n_draws, n_slots, _, n_units = hat.shape
    shaped = weights.reshape(n_draws, -1, n_slots, n_units)
    high = np.einsum("biju,biju->bu", hat, hat) > 0.3**2
    low_hat = hat * ~high[:, None, None]
    corrected = binomial_series(
        lambda v: np.einsum("biju,bmju->bmiu", low_hat, v), shaped
    )
    assert corrected is not None
    draws, units = np.nonzero(high)
    values, vectors = np.linalg.eigh(hat[draws, :, :, units])
    root, rotated = _inverse_root(values)[:, None], shaped[draws, :, :, units] @ vectors
    corrected[draws, :, :, units] = rotated * root @ transposed(vectors)
    inestimable_part = np.zeros((*shaped.shape[:2], n_units))
    inestimable_part[draws, :, units] = (rotated**2 * (root == 0)).sum(axis=-1)
    return corrected.reshape(weights.shape), inestimable_part


def _cluster_corrected(design: Design, clusters: Ints | None) -> Floats:
    """(I - H_gg)^(-1/2) a_g for each cluster g, without any n_g by n_g matrix."""
    signed, weights = signed_designs(design), unwhitened(design, design.weights)
    if clusters is None:
        leverage = np.sum([sign * part.leverage for sign, part in signed], axis=0)
        return weights * _inverse_root(leverage)
    slots = _strata_slots(design, clusters)
    widths = np.zeros(clusters.max() + 1, dtype=np.intp)
    np.maximum.at(widths, clusters, slots + 1)
    corrected = weights.copy()
    for rows in groups_by_size(clusters, widths):
        width = widths[clusters[rows[0, 0]]]
        if min(rows.shape[1], width) > _WIDE:
            rows = _correct_by_series(signed, rows, slots, corrected)
        members, columns = slots[rows][..., None] == np.arange(width), []
        for _, part in signed:
            columns.append(part.basis.T[rows])
            columns += (
                [part.strata.dummy_values[rows][..., None] * members]
                if part.strata
                else []
            )
        signs = np.repeat([sign for sign, _ in signed], len(design.basis) + width)
        corrected.T[rows] = _correct(
            np.concatenate(columns, axis=-1), signs, weights.T[rows]
        )
    return corrected


def _strata_slots(design: Design, clusters: Ints) -> Ints:
    """Number the strata that each cluster touches, and give each row its number.

    A stratum inside one cluster gets -1: whitened weights are orthogonal to it.
    """
    if design.strata is None:
        return np.full(design.n_rows, -1)
    codes = design.strata.codes
    cells = crossed(clusters, codes)
    first = np.unique(cells, return_index=True)[1]
    shared = np.bincount(codes[first])[codes[first]] > (design.sampling is None)
    order = np.flatnonzero(shared)[np.argsort(clusters[first][shared], kind="stable")]
    owners = clusters[first][order]
    cell_slots = np.full(len(first), -1)
    cell_slots[order] = np.arange(len(order)) - np.searchsorted(owners, owners)
    return cell_slots[cells]


def _correct(columns: Floats, signs: Ints, weights: Floats) -> Floats:
    """The correction for a stack of clusters with H_gg = (columns * signs) columns'."""
    if columns.shape[1] <= columns.shape[2]:
        values, vectors = np.linalg.eigh(columns * signs @ transposed(columns))
        change = _inverse_root(values) - 1
    elif signs.min() < 0:
        basis, triangle = np.linalg.qr(columns)
        values, vectors = np.linalg.eigh(triangle * signs @ transposed(triangle))
        vectors, change = basis @ vectors, _inverse_root(values) - 1
    else:
        values, vectors = np.linalg.eigh(transposed(columns) @ columns)
        vectors = columns @ vectors
        root = np.sqrt(np.maximum(1 - values, EXACT))
        # ((1 - h)^(-1/2) - 1) / h, in a form that holds at h = 0.
        change = np.where(1 - values > EXACT, 1 / (root * (1 + root)), -1.0)
    return weights + vectors @ (change[..., None] * (transposed(vectors) @ weights))


def _correct_by_series(
    signed: list[tuple[int, Design]], clusters: Ints, slots: Ints, corrected: Floats
) -> Ints:
    """Correct, in place, clusters that cross many strata; return those left to do."""
    failed = np.zeros(len(clusters), dtype=bool)
    for number, rows in enumerate(clusters):
        kept, terms = np.flatnonzero(slots[rows] >= 0), []
        for sign, part in signed:
            assert part.strata is not None
            dummies = sparse.csr_matrix(
                (part.strata.dummy_values[rows][kept], (kept, slots[rows][kept])),
                shape=(len(rows), slots[rows].max() + 1),
            )
            terms.append((sign, sparse.hstack([part.basis.T[rows], dummies], "csr")))
        result = binomial_series(partial(_project, terms), corrected.T[rows])
        if result is None:
            failed[number] = True
        else:
            corrected.T[rows] = result
    return clusters[failed]


def _project(terms: list[tuple[int, Any]], values: Floats) -> Any:
    return sum(sign * (columns @ (columns.T @ values)) for sign, columns in terms)
