"""The adapter for statsmodels' GEE."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import NominalGEE, OrdinalGEE

from mintest._core.algebra import sum_by
from mintest._core.arrays import Floats
from mintest._core.tolerances import AS_PRINTED
from mintest._inputs.fits.adapters.statsmodels import read_statsmodels
from mintest._inputs.fits.adapters.statsmodels_draws import sandwich_influence
from mintest._inputs.fits.adapters.statsmodels_rows import (
    MISSING_GROUPS,
    PENALISED,
    REMOVED,
    scored_rows,
)
from mintest._inputs.fits.interface import Fit, Observations


def read_gee(result: Any) -> Fit:
    return replace(read_statsmodels(result), observations=_observations(result))


def _observations(result: Any) -> Observations | str:
    model = result.model
    if isinstance(model, OrdinalGEE | NominalGEE):
        return (
            "an ordinal or nominal GEE rebuilds its rows and forgets their labels; use "
            "OrderedModel or MNLogit with clustered errors"
        )
    if model.exog is None:
        return REMOVED
    if model.constraint is not None or not hasattr(result, "cov_naive"):
        return PENALISED
    groups = np.asarray(model.groups)
    if pd.isna(groups).any():
        return MISSING_GROUPS
    influence = _influence(result)
    totals = sum_by(influence, pd.factorize(groups)[0], model.num_group)
    variances = (totals**2).sum(axis=1) * model.scaling_factor
    if not np.allclose(variances, np.diag(result.cov_robust), AS_PRINTED, 0):
        return (
            "its working correlation or its data have changed since it was fitted; "
            "fit it again, with a model and a cov_struct of its own"
        )
    kind = "classical" if result.cov_type == "naive" else "CR0"
    return scored_rows(model, influence, kind, (groups,), "it is a GEE")


def _influence(result: Any) -> Floats:
    """Each row's term in B^-1 D' V^-1 (y - mean). Only a group's sum has a meaning."""
    model = result.model
    # Fits often share one cov_struct, which then holds the last one's correlation.
    structure = copy(result.cov_struct)
    structure.model, structure.cov_adjust = model, []
    if result.converged:
        structure.dep_params = result.fit_history["dep_params"][-1]
    scores, information = np.empty(model.exog.shape), 0.0
    for number, label in enumerate(model.group_labels):
        exog = model.exog_li[number]
        linear = exog @ result.params
        if model.offset_li is not None:
            linear += model.offset_li[number]
        mean = model.family.link.inverse(linear)
        slopes = model.mean_deriv(exog, linear)
        weights = np.ones(1) if model.weights is None else model.weights_li[number]
        sides = slopes * weights[:, None], (model.endog_li[number] - mean) * weights
        try:
            solved, residuals = structure.covariance_matrix_solve(
                mean, number, np.sqrt(model.family.variance(mean)), sides
            )
        except (ValueError, LookupError):  # it is laid out for another fit's groups
            return np.full(scores.T.shape, np.nan)
        information += slopes.T @ solved
        scores[model.group_indices[label]] = slopes * residuals[:, None]
    return sandwich_influence(np.asarray(information), scores)
