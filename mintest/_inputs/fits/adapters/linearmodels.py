"""The adapters for linearmodels' instrumental-variable and panel results."""

from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import orthonormalise
from mintest._core.arrays import Bools, Floats, Ints
from mintest._inputs.fits.adapters.statsmodels_draws import sandwich_influence
from mintest._inputs.fits.adapters.terms import terms_in_names
from mintest._inputs.fits.hypotheses import Coefficients
from mintest._inputs.fits.interface import (
    INTERCEPTS,
    Fit,
    LeastSquares,
    Observations,
    Rows,
    Scores,
    check_not_exact,
    count_clusters,
    with_clusters,
)

_KINDS = {
    "unadjusted": "classical",
    "homoskedastic": "classical",
    "robust": "HC0",
    "heteroskedastic": "HC0",
    "clustered": "CR0",
}


def read_iv(result: Any) -> Fit:
    model = result.model
    clusters = _columns(result.cov_config.get("clusters"))
    observations = _why_no_rows(model, ("IV2SLS",), result.cov_type) or Observations(
        model=_iv_model(result),
        rows=_rows(result, model.notnull, pd.concat(_iv_regressors(model), axis=1)),
        kind=_kind(result.cov_type, result.debiased, result.debiased),
        clusters=clusters,
        why_not_refit="it is a linearmodels fit with instruments"
        if model.endog.shape[1]
        else None,
    )
    return _fit(
        result,
        outcome=model.dependent.cols[0],
        regressors=np.hstack([frame.to_numpy() for frame in _iv_regressors(model)]),
        cov_type=result.cov_type,
        uses_t=result.debiased,
        clusters=clusters,
        observations=observations,
        n_given=len(model.notnull),
    )


def read_panel(result: Any) -> Fit:
    # Only the covariance estimator keeps the swept regressors and the clusters.
    model, estimator = result.model, result._deferred_cov.__self__
    cov_type = estimator.name.lower()
    clusters = _columns(getattr(estimator, "_clusters", None))
    observations: Observations | str | None
    observations = _why_no_rows(model, ("PanelOLS", "PooledOLS"), cov_type)
    return _fit(
        result,
        outcome=model.dependent.vars[0],
        regressors=model.exog.values2d,
        cov_type=cov_type,
        uses_t=result._debiased,
        clusters=clusters,
        observations=observations or _panel_observations(result, estimator, clusters),
        n_given=len(model.not_null),
    )


def _fit(
    result: Any,
    *,
    outcome: Any,
    regressors: Floats,
    cov_type: str,
    uses_t: bool,
    clusters: tuple[Any, ...],
    observations: Observations | str,
    n_given: int,
) -> Fit:
    names = [str(name) for name in result.params.index]
    constant = np.ptp(regressors, axis=0) == 0
    default = [
        i for i, n in enumerate(names) if n not in INTERCEPTS and not constant[i]
    ]
    n_clusters = count_clusters(clusters)
    return Fit(
        outcome=str(outcome),
        coefficients=Coefficients(names, default, terms_in_names(names)),
        params=result.params.to_numpy(float),
        cov=result.cov.to_numpy(float),
        df=float(result.df_resid) if uses_t else np.inf,
        nobs=float(result.nobs),
        covariance=with_clusters(cov_type, n_clusters, len(clusters)),
        observations=observations,
        n_clusters=n_clusters,
        n_dropped=n_given - len(regressors),
        span=regressors,
    )


def _why_no_rows(model: Any, supported: tuple[str, ...], cov_type: str) -> str | None:
    if type(model).__name__ not in supported:
        return (
            f"it is a {type(model).__name__} model, and of linearmodels' only IV2SLS, "
            "PanelOLS and PooledOLS give their influence row by row"
        )
    if cov_type not in _KINDS:
        return (
            f"the covariance {cov_type!r} is not supported; use unadjusted, robust or "
            "clustered"
        )
    return None


def _kind(cov_type: str, debiased: bool, counts_clusters: bool) -> str:
    if _KINDS[cov_type] == "HC0" and debiased:
        return "HC1"
    return "CR1" if cov_type == "clustered" and counts_clusters else _KINDS[cov_type]


def _columns(labels: Any) -> tuple[Any, ...]:
    if labels is None:
        return ()
    return tuple(np.asarray(labels).reshape(len(labels), -1).T)


def _rows(result: Any, kept: Bools, regressors: pd.DataFrame) -> Rows:
    positions: Ints = np.flatnonzero(kept)
    n_given = len(kept)
    if len(positions) > len(regressors):  # singletons went too; the labels remain right
        positions, n_given = np.arange(len(regressors)), len(regressors)
    columns = {str(name): v.to_numpy(float) for name, v in regressors.items()}
    return Rows(positions, n_given, result.resids.index, columns)


def _iv_regressors(model: Any) -> list[pd.DataFrame]:
    return [part.pandas for part in (model.exog, model.endog) if part.shape[1]]


def _iv_model(result: Any) -> LeastSquares | Scores:
    model, residuals = result.model, result.wresids.to_numpy(float)
    root_weights = np.sqrt(model.weights.ndarray.ravel())
    values = model.dependent.ndarray.ravel() * root_weights
    check_not_exact(model.dependent.cols[0], residuals, values)
    regressors = np.hstack([model.exog.ndarray, model.endog.ndarray]).T * root_weights
    if not model.endog.shape[1]:
        return LeastSquares(regressors, residuals, root_weights)
    instruments = np.hstack([model.exog.ndarray, model.instruments.ndarray])
    basis = orthonormalise(instruments.T * root_weights)[0]
    projected = regressors @ basis.T @ basis
    scores = (projected * residuals).T
    return Scores(sandwich_influence(projected @ projected.T, scores))


def _panel_observations(
    result: Any, estimator: Any, clusters: tuple[Any, ...]
) -> Observations:
    model, residuals = result.model, estimator.eps.ravel()
    root_weights = np.sqrt(model.weights.values2d.ravel())
    values = model.dependent.values2d.ravel() * root_weights
    check_not_exact(model.dependent.vars[0], residuals, values)
    effects = model._collect_effects().T if hasattr(model, "entity_effects") else []
    fixed_effects = tuple(pd.factorize(codes)[0] for codes in effects)
    labels = [_index_level_like(codes, result.resids.index) for codes in clusters]
    named = all(level is not None for level in labels)
    return Observations(
        model=LeastSquares(estimator._x.T, residuals, root_weights, fixed_effects),
        rows=_rows(result, model.not_null, model.exog.dataframe),
        kind=_kind(
            estimator.name.lower(),
            result._debiased,
            getattr(estimator, "_group_debias", False),
        ),
        clusters=tuple(labels) if named else clusters,
        clusters_named=named,
        why_not_refit="linearmodels has swept out its effects"
        if fixed_effects
        else None,
    )


def _index_level_like(codes: Ints, index: pd.MultiIndex) -> Any:
    """The entities or periods, if they are what linearmodels has renumbered."""
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        if np.array_equal(pd.factorize(labels)[0], pd.factorize(codes)[0]):
            return labels.to_numpy()
    return None
