"""The covariance of regressions whose errors have equal variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import diagonal, divide, sum_by, transposed
from mintest._core.arrays import Floats
from mintest._core.messages import check_room
from mintest._core.sample import Sample


@dataclass(frozen=True)
class Homoskedastic:
    """What the classical covariance needs of a block. The first axis is the draw."""

    weights: Floats  # draws by m by units
    residuals: Floats  # draws by regressions by units
    present: Floats  # 1 for the units that the block uses
    df_resid: Floats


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
    order = sample.family_order
    return classical_cov(parts, None)[0][np.ix_(order, order)]
