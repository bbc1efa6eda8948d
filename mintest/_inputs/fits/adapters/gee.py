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
from mintest._inputs.fits.interface import MOST_MISSED, Fit

_CHANGED = (
    "its working correlation or its data have changed since it was fitted; fit it "
    "again, with a model and a cov_struct of its own"
)


def read_gee(result: Any) -> Fit:
    fit, model = read_statsmodels(result), result.model
    if reason := _why_no_rows(result):
        return replace(fit, observations=reason)
    groups = np.asarray(model.groups)
    information, scores = _estimating_equations(result)
    influence = sandwich_influence(information, scores)
    totals = sum_by(influence, pd.factorize(groups)[0], model.num_group)
    robust = totals @ totals.T * model.scaling_factor
    # Weights that vary within groups make B asymmetric, and statsmodels leaves out the
    # transpose in B^-1 C B^-T.
    theirs = sandwich_influence(information.T, robust @ information.T).T
    reported = np.diag(result.cov_robust)
    if not any(
        np.allclose(np.diag(c), reported, AS_PRINTED, 0) for c in (robust, theirs)
    ):
        return replace(fit, observations=_CHANGED)
    sandwich = "classical" if result.cov_type == "naive" else "CR0"
    rows = scored_rows(model, influence, sandwich, (groups,), "it is a GEE")
    fit = replace(fit, observations=rows, n_dropped=rows.rows.n_given - len(groups))
    missed = np.abs(np.sqrt(np.abs(reported) / np.diag(robust)) * np.sign(reported) - 1)
    if result.cov_type != "robust" or missed.max() <= MOST_MISSED:
        return fit
    warning = (
        f"statsmodels' robust errors for {fit.outcome!r} are off by up to "
        f"{missed.max():.0%}, as they can be when weights vary within groups. Those of "
        "the influence function were used instead."
    )
    return replace(fit, cov=robust, warnings=(*fit.warnings, warning))


def _why_no_rows(result: Any) -> str | None:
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
    return MISSING_GROUPS if pd.isna(np.asarray(model.groups)).any() else None


def _estimating_equations(result: Any) -> tuple[Floats, Floats]:
    """B, and each row's term in D' V^-1 (y - mean). Only a group's sum has meaning."""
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
        right_hand_sides = (
            slopes * weights[:, None],
            (model.endog_li[number] - mean) * weights,
        )
        try:
            solved, residuals = structure.covariance_matrix_solve(
                mean, number, np.sqrt(model.family.variance(mean)), right_hand_sides
            )
        except (ValueError, LookupError):  # it is laid out for another fit's groups
            return np.eye(len(result.params)), np.full(scores.shape, np.nan)
        information += slopes.T @ solved
        scores[model.group_indices[label]] = slopes * residuals[:, None]
    return np.asarray(information), scores
