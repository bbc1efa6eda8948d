"""The small-sample corrections that set HC0 to HC3, CR1 and CR2 apart."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from mintest._core.algebra import (
    crossed,
    divide,
    groups_by_size,
    inverse_root,
    transposed,
)
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import CONVERGED, EXACT

# Past this many rows and columns in a cluster, a series beats a decomposition.
_WIDE = 200


def scale_factor(
    kind: str, n_rows: Floats, n_units: Floats, rank: Floats, n_columns: int
) -> Floats:
    """The constant by which statsmodels and Stata multiply a sandwich."""
    if kind == "HC1":
        return divide(n_rows, n_rows - rank)
    if kind == "CR1":
        return divide(n_units, n_units - 1) * divide(n_rows - 1, n_rows - n_columns)
    return np.ones_like(n_rows, dtype=float)


def row_correction(kind: str, leverage: Floats) -> Floats:
    """What multiplies a row's residual under HC2 (CR2 on single rows) or HC3."""
    root = inverse_root(leverage)
    return root**2 if kind == "HC3" else root


def score_weights(block: LinearBlock) -> Floats:
    """Weights whose products with the residuals are the scores, up to a constant."""
    return _corrected(block, block.kind)


def unbiased_weights(block: LinearBlock) -> Floats:
    """The weights under HC2 or CR2, on which the degrees of freedom rest."""
    return _corrected(block, "HC2" if block.clusters is None else "CR2")


def _corrected(block: LinearBlock, kind: str) -> Floats:
    design, known = block.design, block.corrected
    if kind not in known:
        if kind == "CR2" and block.clusters is not None:
            known[kind] = _cluster_corrected(design, block.clusters)
        elif kind in ("HC2", "HC3"):
            known[kind] = design.weights * row_correction(kind, design.leverage)
    return known.get(kind, design.weights)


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


def _cluster_corrected(design: Design, clusters: Ints) -> Floats:
    """(I - H_gg)^(-1/2) a_g for each cluster g, without any n_g by n_g matrix."""
    slots, level = _strata_columns(design, clusters)
    widths = np.zeros(clusters.max() + 1, dtype=np.intp)
    np.maximum.at(widths, clusters, slots + 1)
    corrected = design.weights.copy()
    for rows in groups_by_size(clusters, widths):
        width = widths[clusters[rows[0, 0]]]
        if min(rows.shape[1], width) > _WIDE:
            rows = _correct_by_series(design, rows, slots, level, corrected)
        dummies = level[rows][..., None] * (slots[rows][..., None] == np.arange(width))
        columns = np.concatenate([design.basis.T[rows], dummies], axis=-1)
        corrected.T[rows] = _correct(columns, design.weights.T[rows])
    return corrected


def _strata_columns(design: Design, clusters: Ints) -> tuple[Ints, Floats]:
    """Number the strata that each cluster touches: each row's number, and entry.

    A stratum inside one cluster gets -1: the weights are orthogonal to it.
    """
    slots = np.full(design.n_rows, -1)
    if design.strata is None:
        return slots, np.zeros(design.n_rows)
    codes = design.strata.codes
    cells = crossed(clusters, codes)
    first = np.unique(cells, return_index=True)[1]
    shared = np.bincount(codes[first])[codes[first]] > 1
    order = np.flatnonzero(shared)[np.argsort(clusters[first][shared], kind="stable")]
    owners = clusters[first][order]
    cell_slots = np.full(len(first), -1)
    cell_slots[order] = np.arange(len(order)) - np.searchsorted(owners, owners)
    return cell_slots[cells], design.strata.level


def _correct(columns: Floats, weights: Floats) -> Floats:
    """The correction for a stack of clusters with H_gg = columns @ columns'."""
    if columns.shape[1] <= columns.shape[2]:
        values, vectors = np.linalg.eigh(columns @ transposed(columns))
        change = inverse_root(values) - 1
    else:
        values, vectors = np.linalg.eigh(transposed(columns) @ columns)
        vectors = columns @ vectors
        root = np.sqrt(np.maximum(1 - values, EXACT))
        # ((1 - h)^(-1/2) - 1) / h, in a form that holds at h = 0.
        change = np.where(1 - values > EXACT, 1 / (root * (1 + root)), -1.0)
    return weights + vectors @ (change[..., None] * (transposed(vectors) @ weights))


def _project(columns: sparse.csr_matrix, values: Floats) -> Floats:
    return columns @ (columns.T @ values)


def _correct_by_series(
    design: Design, clusters: Ints, slots: Ints, level: Floats, corrected: Floats
) -> Ints:
    """Correct clusters that cross many strata; return those left to do."""
    failed = np.zeros(len(clusters), dtype=bool)
    for number, rows in enumerate(clusters):
        kept = np.flatnonzero(slots[rows] >= 0)
        dummies = sparse.csr_matrix(
            (level[rows][kept], (kept, slots[rows][kept])),
            shape=(len(rows), slots[rows].max() + 1),
        )
        columns = sparse.hstack([design.basis.T[rows], dummies], format="csr")
        result = binomial_series(partial(_project, columns), design.weights.T[rows])
        if result is None:
            failed[number] = True
        else:
            corrected.T[rows] = result
    return clusters[failed]
