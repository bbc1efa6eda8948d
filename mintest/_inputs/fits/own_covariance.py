"""The covariance across fits, with each fit's own on the diagonal."""

from collections.abc import Sequence

import numpy as np

from mintest._core.algebra import correlation, divide, spectrum
from mintest._core.arrays import Floats
from mintest._core.sample import Sample
from mintest._core.tolerances import CANCELLED
from mintest._covariance import sandwich as sandwiches
from mintest._covariance.references import check_estimates, without_corrections
from mintest._inputs.fits.blocks import Tested
from mintest._inputs.fits.interface import LeastSquares, Observations, Scores


def own_covariance(
    items: Sequence[Tested], observed: Sequence[Observations], sample: Sample | None
) -> tuple[Floats, Floats, Floats]:
    """The joint covariance with each fit's errors, the Wald test's variances, and the
    covariance without the fits' corrections."""
    reported = [_restricted(item) for item in items]
    variances = np.concatenate([np.diag(cov) for cov in reported])
    if len(items) == 1 or sample is None:
        return reported[0], variances, reported[0]
    added = any(data.overlap_twice for data in observed)
    sandwich = _both_ways(sample) if added else sandwiches.joint_covariance(sample)
    labels = [label for item in items for label in item.restrictions.labels]
    check_estimates(labels, variances, sandwich)
    common = without_corrections(sandwich, sample)
    for item, data in zip(items, observed, strict=True):
        if isinstance(data.model, Scores):
            common[item.positions] /= data.model.enlarged
            common[:, item.positions] /= data.model.enlarged
    if sample.lag_weights is not None or added:
        sandwich = _with_own_blocks(sandwich, items, reported)

    wald_variances = variances.copy()
    classical = [data.cov_type == "classical" for data in observed]
    if not all(classical) or len(sample.linear_blocks) < len(sample.blocks):
        for item, data in zip(items, observed, strict=True):
            if data.cov_type == "classical":
                robust = np.diag(sandwich)[item.positions]
                wald_variances[item.positions] = robust / _share_left(data)
    errors = np.sqrt(variances)
    return correlation(sandwich) * np.outer(errors, errors), wald_variances, common


def _both_ways(sample: Sample) -> Floats:
    return sandwiches.sandwich(sample, sample.clusters) + sandwiches.sandwich(
        sample, sample.second_clusters
    )


def _restricted(item: Tested) -> Floats:
    matrix = item.restrictions.matrix
    cov = matrix @ item.fit.cov @ matrix.T
    check_estimates(item.restrictions.labels, item.estimates, cov)
    return (cov + cov.T) / 2


def _share_left(data: Observations) -> float:
    """What swept fixed effects leave of the errors' variance: half, for pairs."""
    if not (isinstance(data.model, LeastSquares) and data.model.fixed_effects):
        return 1.0
    n_rows = len(data.model.residuals)
    n_effects = 1 + sum(int(codes.max()) for codes in data.model.fixed_effects)
    return max(n_rows - n_effects, 1) / n_rows


def _with_own_blocks(
    sandwich: Floats, items: Sequence[Tested], reported: Sequence[Floats]
) -> Floats:
    """Under HAC each fit closes its own gaps, and the stack only those of all fits;
    and libraries differ on the overlap of two-way clusters.

    Mixing each fit's scores makes up the difference and keeps the whole definite.
    """
    mixing = np.eye(len(sandwich))
    for item, cov in zip(items, reported, strict=True):
        block, errors = np.ix_(item.positions, item.positions), np.sqrt(np.diag(cov))
        pair = np.array([cov, sandwich[block]]) / np.outer(errors, errors)
        if np.linalg.eigvalsh(pair).min() < -CANCELLED:  # as the uniform kernel allows
            continue
        values, vectors = spectrum(pair)
        root = vectors[0] * np.sqrt(values[0]) @ vectors[0].T
        inverse_root = vectors[1] * divide(1.0, np.sqrt(values[1])) @ vectors[1].T
        mixing[block] = root @ inverse_root * errors[:, None] / errors
    return mixing @ sandwich @ mixing.T
