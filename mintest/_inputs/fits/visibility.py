"""How much of an estimate's variance a sandwich can see in the residuals.

Residuals are orthogonal to the regressors. With weights a, an orthonormal basis Q and
independent errors of variance 1, a sandwich over units g therefore has the mean

    a'a - sum_g |Q_g' a_g|^2,

where the true variance is a'a. HC2 and CR2 restore all of it, but for any part that
lies along a regressor which is zero outside one unit. No sandwich sees that part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mintest._core.algebra import correlation, divide, spectrum, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.design import Design
from mintest._core.labels import Label, describe
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import CANCELLED, ITERATED
from mintest._covariance.leverage import unbiased_weights
from mintest._inputs.fits.absorption import affordable_design
from mintest._inputs.fits.blocks import Tested
from mintest._inputs.fits.interface import Sandwich

# The shares assume independent rows. Errors shared within a cluster can make its share
# far larger, so even a small one counts.
_MOST_INESTIMABLE = 0.01
# With less of the variance than this, a 5% test rejects 9% of the time or more.
_LEAST_SEEN = 0.75


def missed_variance(item: Tested, block: LinearBlock | None) -> Iterator[str]:
    """Warnings about one fit. `block` is the fit's own, if it is least squares.

    The diagnostics judge a block's small samples, and are left to do so.
    """
    sandwich, labels = item.fit.sandwich, item.restrictions.labels
    if sandwich is None:
        inestimable = _inestimable_by_covariance(item)
        if inestimable.any():
            yield _cannot_be_estimated(labels, inestimable, "row or cluster")
        return
    seen, inestimable = np.ones(len(labels)), np.zeros(len(labels), dtype=bool)
    for clusters in sandwich.clusters or (None,):
        for involved, design in _designs(item, sandwich, block, clusters):
            units = None if clusters is None else pd.factorize(clusters)[0]
            share_seen, has_inestimable_part = _shares(design, units)
            seen[involved] = np.minimum(seen[involved], share_seen)
            inestimable[involved] |= has_inestimable_part
    unit = "cluster" if sandwich.clusters else "row"
    if inestimable.any():
        yield _cannot_be_estimated(labels, inestimable, unit)
    elif block is None and seen.min() < _LEAST_SEEN / sandwich.correction:
        remedy = "Merge any sparse arm or category with another"
        if sandwich.clusters:
            remedy += ", and with effects for pairs of clusters, cluster on the pairs"
        yield (
            f"The variance of {describe(labels[seen.argmin()])} rests on few {unit}s, "
            f"or on {unit}s that the model fits closely: this covariance finds about "
            f"{seen.min() * sandwich.correction:.0%} of it, so the p-values may be too "
            f"small. {remedy}."
        )


def _cannot_be_estimated(labels: Sequence[Label], inestimable: Bools, unit: str) -> str:
    first = labels[int(inestimable.argmax())]
    n_others = np.count_nonzero(inestimable) - 1
    others = f" The same holds for {n_others} more." if n_others else ""
    return (
        f"{describe(first)} rests on a single {unit} that the model "
        "fits exactly, so its variance cannot be estimated: its standard error, and "
        f"any p-value that relies on it, may be far too small.{others} Merge the "
        "sparse arm or category with another, or leave out the hypotheses concerned."
    )


def _designs(
    item: Tested, sandwich: Sandwich, block: LinearBlock | None, clusters: Any | None
) -> Iterator[tuple[Bools, Design]]:
    """Each equation's design, and which hypotheses it has contrasts for."""
    matrix = item.contrasts
    if block is not None:
        yield np.ones(len(matrix), dtype=bool), block.design
        return
    for equation in sandwich.equations:
        contrasts = np.zeros((len(matrix), len(equation.regressors)))
        contrasts[:, : len(equation.positions)] = matrix[:, equation.positions]
        involved = np.count_nonzero(contrasts, axis=1) > 0
        if involved.any() and np.isfinite(equation.regressors).all():
            yield involved, affordable_design(equation, contrasts[involved], clusters)


def _shares(design: Design, clusters: Ints | None) -> tuple[Floats, Bools]:
    """The share of each variance that is seen, and whether a unit hides any."""
    units = np.arange(design.n_rows) if clusters is None else clusters
    n_units, squares = int(units.max()) + 1, design.weights**2
    total = squares.sum(axis=1)
    # A unit's summed leverage bounds its loss, which clears most samples cheaply.
    bound = squares @ sum_by(design.leverage, units, n_units)[units]
    doubtful = bound > _MOST_INESTIMABLE * total
    seen, inestimable = np.ones(len(total)), np.zeros(len(total), dtype=bool)
    if not doubtful.any():
        return seen, inestimable
    design, total = (
        replace(design, contrasts=design.contrasts[doubtful]),
        total[doubtful],
    )
    seen[doubtful] = _mean_sandwich(design, design.weights, units) / total
    if seen.min() < 1 - _MOST_INESTIMABLE:
        corrected = _corrected_weights(design, clusters)
        restored = _mean_sandwich(design, corrected, units) / total
        # With next to no residual, the correction is so large that no digit is left.
        no_digits_left = (corrected**2).sum(axis=1) * ITERATED > total
        inestimable[doubtful] = (restored < 1 - _MOST_INESTIMABLE) | no_digits_left
    return seen, inestimable


def _corrected_weights(design: Design, clusters: Ints | None) -> Floats:
    no_outcomes = np.empty((0, len(design.contrasts)))
    return unbiased_weights(
        LinearBlock(
            rows=np.arange(design.n_rows),
            clusters=clusters,
            positions=no_outcomes.astype(np.intp),
            estimates=no_outcomes,
            null_values=no_outcomes,
            cov_type="HC2" if clusters is None else "CR2",
            design=design,
            residuals=np.empty((0, design.n_rows)),
        )
    )


def _mean_sandwich(design: Design, weights: Floats, units: Ints) -> Floats:
    n_units = int(units.max()) + 1
    if n_units == design.n_rows:
        return weights**2 @ (1 - design.leverage)
    bias = [
        sum(
            np.sum((part.data if sparse.issparse(part) else part) ** 2)
            for part in design.projections(row[None], units, n_units)
        )
        for row in weights
    ]
    return (weights**2).sum(axis=1) - bias


def _inestimable_by_covariance(item: Tested) -> Bools:
    """Without the rows: along a unit's own regressor, every unit's score is zero."""
    fit, matrix = item.fit, item.restrictions.matrix
    if fit.bread is None or not (np.diag(fit.bread) > 0).all():
        return np.zeros(len(matrix), dtype=bool)
    scale = np.sqrt(np.diag(fit.bread))
    values, vectors = spectrum(correlation(fit.bread))
    root = vectors[:, values > 0] * np.sqrt(values[values > 0])
    whitener = root.T / values[values > 0, None] / scale
    ratios, axes = np.linalg.eigh(whitener @ fit.cov @ whitener.T)
    null_space = np.abs(ratios) < CANCELLED * ratios[-1]
    # G clusters give a rank of G - 1 at most, whatever their regressors.
    if (
        fit.n_clusters is not None
        and np.count_nonzero(~null_space) >= fit.n_clusters - 1
    ):
        return np.zeros(len(matrix), dtype=bool)
    parts = (matrix * scale @ root @ axes) ** 2
    return divide(parts @ null_space, parts.sum(axis=1)) > _MOST_INESTIMABLE
