"""The adapter for statsmodels results that have parameters and a covariance."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.conditional_models import ConditionalMNLogit
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.sandbox.regression.gmm import IV2SLS, IVGMM, NonlinearIVGMM

from mintest._core.arrays import Floats
from mintest._core.facts import CovType
from mintest._covariance.leverage import scale_factor
from mintest._inputs.fits.adapters import statsmodels_checks as checks
from mintest._inputs.fits.adapters import statsmodels_rows as by_row
from mintest._inputs.fits.adapters.links import ratio_of
from mintest._inputs.fits.adapters.statsmodels_parameters import (
    Predictor,
    coefficients_of,
    predictors_of,
)
from mintest._inputs.fits.estimability import projected, span_of
from mintest._inputs.fits.interface import (
    Equation,
    Fit,
    Instrumented,
    Sandwich,
    count_clusters,
)

_MODEL_BASED = {
    *("nonrobust", "model-based", "naive", "fixed scale", "fixed_scale"),
    *("eim", "oim", "opg", "approx"),
}
_CORRECTED_FOR_LEVERAGE = {"bias_reduced", "cluster-crv3", "cluster-jk"}


def read_statsmodels(result: Any) -> Fit:
    model = result.model
    outcome = by_row.outcome_of(model)
    changed = checks.data_have_changed(result, outcome)
    warnings = list(checks.changed_variance(result, outcome)) if changed else []
    cov = _covariance(result, outcome)
    observations = checks.CHANGED if changed else by_row.observations_of(result)
    if observations is checks.ROUNDED:
        warnings.append(f"The fit of {outcome!r} may be wrong: {checks.ROUNDED}.")
    df = np.inf
    if getattr(result, "use_t", False):
        df = float(getattr(result, "df_resid_inference", result.df_resid))
    clusters = by_row.clusters_of(result)
    n_clusters = count_clusters(clusters)
    predictors = [] if changed else _whitened(model, predictors_of(result))
    sandwich = _sandwich(result, predictors, clusters)
    return Fit(
        outcome=outcome,
        coefficients=coefficients_of(result),
        params=np.asarray(result.params, dtype=float).ravel(order="F"),
        cov=cov,
        df=df,
        nobs=by_row.count_rows(result),
        covariance=CovType(_in_words(result), n_clusters, len(clusters) == 2),
        observations=observations,
        sound=observations is not checks.ROUNDED,
        n_clusters=n_clusters,
        n_dropped=len(by_row.missing_rows(model)),
        span=_span(result, predictors),
        sandwich=sandwich,
        bread=None if sandwich else _bread(result, cov),
        instrumented=_instrumented(result, clusters),
        warnings=(*warnings, *checks.pitfalls(result, outcome)),
        ratio=ratio_of(model),
        cluster_names=_cluster_names(result) if clusters else (),
    )


def _cluster_names(result: Any) -> tuple[str, ...]:
    """Only a pandas object remembers them."""
    groups = (getattr(result, "cov_kwds", None) or {}).get("groups")
    names = getattr(groups, "columns", [getattr(groups, "name", None)])
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


def read_mice(result: Any) -> Fit:
    """Rubin's estimates and covariance, laid out as those of any one imputation."""
    last = read_statsmodels(result.model.results_list[-1]._results)
    return replace(
        last,
        params=np.ravel(result.params, order="F").astype(float),
        cov=_covariance(result, last.outcome),
        df=np.inf,
        covariance=replace(last.covariance, via="pooled over imputations"),
        observations=by_row.POOLED,
        bread=None,
    )


def read_each_outcome(result: Any) -> list[tuple[str, Fit]]:
    """statsmodels solves for several outcome columns, but gives them no covariance."""
    model = result.model
    if model.endog is None or result.cov_type != "nonrobust":
        raise ValueError(
            "statsmodels has no covariance for a regression on several outcome "
            "columns. Fit each by itself, and pass the fits in a list."
        )
    outcomes = pd.DataFrame(model.data.orig_endog)
    given = {
        key: getattr(model, key)
        for key in ("weights", "sigma")
        if key in model._init_keys
    }
    fits = []
    for column, name in enumerate(map(str, model.endog_names)):
        endog = outcomes.iloc[:, column].rename(name)
        alone = type(model)(endog, model.data.orig_exog, **given).fit(
            use_t=result.use_t
        )
        if not np.allclose(alone.params, result.params[:, column], atol=0):
            raise ValueError(f"The fit of {name!r} cannot be tested: {checks.CHANGED}.")
        fit = read_statsmodels(alone._results)
        fits.append((name, replace(fit, n_dropped=len(by_row.missing_rows(model)))))
    return fits


def _covariance(result: Any, outcome: str) -> Floats:
    try:
        try:
            cov = result.cov_params()
        except KeyError:  # it looks for an optimiser, and an EM fit has none
            cov = result.cov_params_default
        cov = np.atleast_2d(np.asarray(cov, dtype=float))
    except (ValueError, TypeError, np.linalg.LinAlgError):
        cause = (
            "remove_data() came before it was computed. Fit it again"
            if getattr(result.model, "endog", None) is None
            else "statsmodels could not compute one. Check for collinear regressors or "
            "perfect separation, and fit again; or pass a covariance of your own to "
            "mintest.from_estimates(params, cov)"
        )
        raise ValueError(
            f"The fit of {outcome!r} has no covariance: {cause}."
        ) from None
    if isinstance(result.model, ConditionalMNLogit):  # by regressor, not by choice
        order = np.arange(len(cov)).reshape(result.params.shape).ravel(order="F")
        return cov[np.ix_(order, order)]
    return cov


def _in_words(result: Any) -> str:
    words = by_row.cov_type_of(result).replace("hc", "HC").replace("hac", "HAC")
    lag_weights = by_row.lag_weights_of(result)
    return words if lag_weights is None else f"{words}, {len(lag_weights)} lags"


def _whitened(model: Any, predictors: list[Predictor]) -> list[Predictor]:
    """Those whose regressors are at hand, weighted as the model weights them."""
    known = [(p.positions, p.exog) for p in predictors if p.exog is not None]
    if by_row.is_least_squares(model):
        return [
            Predictor(positions, np.asarray(model.wexog, float))
            for positions, _ in known
        ]
    weights = np.asarray(getattr(model, "iweights", 1.0), dtype=float)
    if (weights != 1).any():
        known = [
            (positions, exog * np.sqrt(weights)[:, None]) for positions, exog in known
        ]
    return [Predictor(*pair) for pair in known]


def _span(result: Any, predictors: list[Predictor]) -> Floats | None:
    """The regressors; or, once the data are gone, a matrix with their row space."""
    model, size = result.model, np.size(result.params)
    if predictors:
        return span_of([(p.positions, p.exog) for p in predictors], size)
    rank = model.df_model + 1 if isinstance(model, GLM) else getattr(model, "rank", 0)
    return np.asarray(result.normalized_cov_params) if rank and rank < size else None


def _sandwich(
    result: Any, predictors: list[Predictor], clusters: tuple[Any, ...]
) -> Sandwich | None:
    model, cov_type = result.model, by_row.cov_type_of(result)
    # An autoregression forgets its type of covariance, and any groups.
    if not predictors or hasattr(model, "_x"):
        return None
    if cov_type == "hac-groupsum":
        clusters = (np.asarray(result.cov_kwds["time"]),)
    equations = tuple(_equation(model, predictor) for predictor in predictors)
    width, n_rows = equations[0].regressors.shape
    if any(len(labels) != n_rows for labels in clusters):
        return None
    kind = by_row.kind_of(result) or "HC0"
    sizes = np.array([n_rows, count_clusters(clusters) or n_rows, width], dtype=float)
    correction = float(scale_factor(kind, sizes[0], sizes[1], sizes[2], width))
    copies = not clusters and np.max(getattr(model, "freq_weights", 1)) > 1
    if copies or kind in ("HC2", "HC3") or cov_type in _CORRECTED_FOR_LEVERAGE:
        correction = np.inf
    return Sandwich(equations, clusters, correction, cov_type not in _MODEL_BASED)


def _equation(model: Any, predictor: Predictor) -> Equation:
    regressors = np.asarray(predictor.exog).T
    ones = np.ones(regressors.shape[1])
    instruments = getattr(model, "instrument", None)
    if instruments is not None:
        instruments = np.asarray(instruments, dtype=float).reshape(len(ones), -1)
        regressors = projected(regressors, instruments.T)
    # Thresholds, and a baseline hazard, take the place of a constant.
    if hasattr(model, "k_levels") or hasattr(model, "surv"):
        regressors = np.vstack([regressors, ones])
    return Equation(predictor.positions, regressors, ones)


def _instrumented(result: Any, clusters: tuple[Any, ...]) -> tuple[Instrumented, ...]:
    model = result.model
    linear = isinstance(model, IV2SLS | IVGMM) and not isinstance(model, NonlinearIVGMM)
    if not linear or np.shape(model.exog)[1:] != np.shape(result.params):
        return ()
    exog = np.asarray(model.exog, dtype=float)
    robust = by_row.cov_type_of(result) not in _MODEL_BASED
    stage = Instrumented(
        positions=np.arange(exog.shape[1]),
        regressors=exog.T,
        instruments=np.asarray(model.instrument, dtype=float).reshape(len(exog), -1).T,
        residuals=model.endog - exog @ result.params,
        robust=robust,
        clusters=clusters,
        lag_weights=by_row.lag_weights_of(result),
        reported_cov="similar"
        if isinstance(model, IVGMM)
        else "wrong"
        if robust
        else "same",
    )
    return (stage,)


def _bread(result: Any, cov: Floats) -> Floats | None:
    bread: Any = getattr(result, "normalized_cov_params", None)
    if np.shape(bread) != cov.shape or not np.isfinite([bread, cov]).all():
        return None
    return np.asarray(bread, dtype=float)
