"""The adapters for linearmodels' instrumental-variable and panel results."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.facts import CovType
from mintest._core.tolerances import SUMMED
from mintest._inputs.fits.adapters.statsmodels_draws import sandwich_influence
from mintest._inputs.fits.adapters.terms import terms_in_names
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.estimability import projected
from mintest._inputs.fits.interface import (
    INTERCEPTS,
    Equation,
    Fit,
    Instrumented,
    LeastSquares,
    Observations,
    Rows,
    Sandwich,
    Scores,
    changed_by_dropping,
    check_not_exact,
    count_clusters,
)

_KINDS = {
    "unadjusted": "classical",
    "homoskedastic": "classical",
    "robust": "HC0",
    "heteroskedastic": "HC0",
    "clustered": "CR0",
}
_WITH_ROWS = ("IV2SLS", "AbsorbingLS", "PanelOLS", "PooledOLS")
_MADE_UP = re.compile(r"([eE]xog|endog)(\.\d+)?|\d+")  # the names of an array's columns
_SWEPT = "linearmodels has swept out its effects"


def read_iv(result: Any) -> Fit:
    model, clusters = result.model, _columns(result.cov_config.get("clusters"))
    # The model's whitened arrays are its own, where the rest may be the user's.
    regressors = np.asarray(model._wx, dtype=float).T
    instrumented = bool(model.endog.shape[1])
    predicted = regressors
    if instrumented:
        predicted = projected(regressors, np.asarray(model._wz, dtype=float).T)
    equation = Equation(np.arange(len(predicted)), predicted, _root_weights(model))
    columns = pd.concat(
        [p.pandas for p in (model.exog, model.endog) if p.shape[1]], axis=1
    )
    observations = _why_no_rows(model, result.cov_type) or Observations(
        model=_fitted(result, equation, instrumented),
        rows=_rows(result, model.notnull, columns),
        cov_type=_kind(result.cov_type, result.debiased, result.debiased),
        clusters=clusters,
        why_not_refit="it is a linearmodels fit with instruments"
        if instrumented
        else None,
    )
    fit = _fit(
        result,
        outcome=model.dependent.cols[0],
        regressors=regressors.T / equation.root_weights[:, None],
        cov_type=result.cov_type,
        uses_t=result.debiased,
        sandwich=_iv_sandwich(result, equation, clusters),
        clusters=clusters,
        observations=observations,
        n_given=len(model.notnull),
    )
    if not instrumented:
        return fit
    stage = Instrumented(
        positions=equation.positions,
        regressors=regressors,
        instruments=np.asarray(model._wz, dtype=float).T,
        residuals=result.wresids.to_numpy(float),
        robust=_KINDS.get(result.cov_type) != "classical",
        clusters=clusters,
        lag_weights=_lag_weights(result),
        liml=getattr(result, "kappa", 1) not in (None, 1),
    )
    return replace(fit, instrumented=(stage,))


def _lag_weights(result: Any) -> Floats | None:
    if result.cov_type != "kernel":
        return None
    from linearmodels.iv.covariance import KERNEL_LOOKUP

    config, most = result.cov_config, result.nobs - 1
    return np.asarray(KERNEL_LOOKUP[config["kernel"]](config["bandwidth"], most))[1:]


def read_absorbing(result: Any) -> Fit:
    model, clusters = result.model, _columns(result.cov_config.get("clusters"))
    absorbed, names = model._absorb_inter, list(result.params.index)
    effects = tuple(pd.factorize(codes)[0] for _, codes in absorbed.cat.items())
    regressors = model.absorbed_exog.to_numpy(float).T
    equation = Equation(
        np.arange(len(names)), regressors, _root_weights(model), effects
    )
    columns = model.exog.pandas
    reason = _why_no_rows(model, result.cov_type)
    if absorbed.cont.shape[1] or model._interaction_list:
        reason = "it absorbs continuous variables; give those as regressors"
    fit = _fit(
        result,
        outcome=model.dependent.cols[0],
        regressors=columns[names].to_numpy(float),
        cov_type=result.cov_type,
        uses_t=result.debiased,
        sandwich=_iv_sandwich(result, equation, clusters),
        clusters=clusters,
        observations=reason
        or Observations(
            model=_fitted(result, equation, instrumented=False),
            rows=_rows(result, ~np.asarray(model._drop_locs), columns),
            cov_type=_kind(result.cov_type, result.debiased, result.debiased),
            clusters=clusters,
            why_not_refit=_SWEPT if effects else None,
        ),
        n_given=len(model._drop_locs),
    )
    return _after_dropping(fit, [str(name) for name in columns])


def read_panel(result: Any) -> Fit:
    # Only the covariance estimator keeps the swept regressors and the clusters.
    model, estimator = result.model, result._deferred_cov.__self__
    cov_type = estimator.name.lower()
    clusters = _columns(getattr(estimator, "_clusters", None))
    equation = _panel_equation(model, estimator._x.T)
    observations: Observations | str | None = _why_no_rows(model, cov_type)
    sandwich = None
    # Fama and MacBeth's covariance rests on the spread of the periods' fits.
    if not cov_type.startswith("fama"):
        units = _columns(estimator._time_ids) if "kraay" in cov_type else clusters
        robust = _KINDS.get(cov_type) != "classical"
        sandwich = Sandwich((equation,), units, estimator._scale, robust)
    return _fit(
        result,
        outcome=model.dependent.vars[0],
        regressors=np.asarray(model.exog.values2d, dtype=float),
        cov_type=cov_type,
        uses_t=result._debiased,
        sandwich=sandwich,
        clusters=clusters,
        observations=observations or _panel_observations(result, equation, clusters),
        n_given=len(model.not_null),
    )


def _fit(
    result: Any,
    *,
    outcome: Any,
    regressors: Floats,
    cov_type: str,
    uses_t: bool,
    sandwich: Sandwich | None,
    clusters: tuple[Any, ...],
    observations: Observations | str,
    n_given: int,
) -> Fit:
    names = [str(name) for name in result.params.index]
    constant = np.ptp(regressors, axis=0) <= SUMMED * np.abs(regressors[0])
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
        covariance=CovType(cov_type, n_clusters, len(clusters) == 2),
        observations=observations,
        n_clusters=n_clusters,
        n_dropped=n_given - len(regressors),
        span=regressors,
        sandwich=sandwich,
        absorbed=_absorbed(result.model),
    )


def _absorbed(model: Any) -> tuple[str, ...]:
    if hasattr(model, "_absorb"):
        given = model._absorb
        return tuple(
            map(str, getattr(given, "columns", ["absorbed"] * (given is not None)))
        )
    kinds = ("entity", "time", "other")
    return tuple(kind for kind in kinds if getattr(model, f"{kind}_effects", False))


def _after_dropping(fit: Fit, given: list[str]) -> Fit:
    """With drop_absorbed, the rest of a term may be compared with what it lost."""
    names, caveats = list(fit.coefficients.names), {}
    for columns in terms_in_names(given).values():
        term = [given[column] for column in columns]
        if dropped := [name for name in term if name not in names]:
            for name in set(term) - set(dropped):
                caveats[names.index(name)] = changed_by_dropping(
                    fit.outcome, name, dropped
                )
    return replace(fit, caveats=caveats)


def _why_no_rows(model: Any, cov_type: str) -> str | None:
    if type(model).__name__ not in _WITH_ROWS:
        return (
            f"it is a {type(model).__name__} model, and of linearmodels' only IV2SLS, "
            "AbsorbingLS, PanelOLS and PooledOLS give their influence row by row"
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
    model, positions = result.model, np.flatnonzero(kept)
    if getattr(model, "_singleton_index", None) is not None:
        positions = positions[~model._singleton_index]
    labels, dependent = result.resids.index, model.dependent
    if hasattr(dependent, "values2d"):
        outcomes = {str(dependent.vars[0]): dependent.values2d.ravel()}
        labelled = not str(labels[0][0]).startswith("entity.")
    else:
        outcomes = {str(dependent.cols[0]): dependent.ndarray.ravel()}
        parts = [
            getattr(model, p, dependent)
            for p in ("dependent", "exog", "endog", "instruments")
        ]
        given = [
            p.original
            for p in parts
            if isinstance(p.original, pd.Series | pd.DataFrame)
        ]
        labelled = bool(given)
        if given and given[0] is not dependent.original:  # which was numbered from 0
            labels = given[0].index[positions]
    rows = Rows(
        positions,
        len(kept),
        labels,
        {str(name): v.to_numpy(float) for name, v in regressors.items()},
        named=not any(_MADE_UP.fullmatch(str(name)) for name in regressors),
        outcomes=outcomes,
    )
    return rows if labelled else rows.unlabelled()


def _root_weights(model: Any) -> Floats:
    return np.sqrt(np.asarray(model.weights.ndarray, dtype=float).ravel())


def _iv_sandwich(
    result: Any, equation: Equation, clusters: tuple[Any, ...]
) -> Sandwich:
    correction = 1.0
    if result.debiased:
        correction = result.nobs / (result.nobs - len(equation.regressors))
        n_units = count_clusters(clusters)
        if n_units is None:
            correction = result.nobs / result.df_resid
        else:
            correction *= n_units / max(n_units - 1, 1)
    robust = _KINDS.get(result.cov_type) != "classical"
    return Sandwich((equation,), clusters, correction, robust)


def _fitted(
    result: Any, equation: Equation, instrumented: bool
) -> LeastSquares | Scores:
    dependent, residuals = result.model.dependent, result.wresids.to_numpy(float)
    regressors, root_weights = equation.regressors, equation.root_weights
    values = np.asarray(dependent.ndarray, dtype=float).ravel() * root_weights
    check_not_exact(dependent.cols[0], residuals, values)
    if not instrumented:
        return LeastSquares(regressors, residuals, root_weights, equation.fixed_effects)
    scores = (regressors * residuals).T
    return Scores(sandwich_influence(regressors @ regressors.T, scores))


def _panel_equation(model: Any, regressors: Floats) -> Equation:
    positions = np.arange(len(regressors))
    if not hasattr(model, "entity_effects") and type(model).__name__ != "PooledOLS":
        return Equation(positions, regressors, np.ones(regressors.shape[1]))
    effects = model._collect_effects().T if hasattr(model, "entity_effects") else []
    root_weights = np.sqrt(model.weights.values2d.ravel())
    fixed_effects = tuple(pd.factorize(codes)[0] for codes in effects)
    return Equation(positions, regressors, root_weights, fixed_effects)


def _panel_observations(
    result: Any, equation: Equation, clusters: tuple[Any, ...]
) -> Observations:
    model, estimator = result.model, result._deferred_cov.__self__
    residuals, root_weights = estimator.eps.ravel(), equation.root_weights
    values = model.dependent.values2d.ravel() * root_weights
    check_not_exact(model.dependent.vars[0], residuals, values)
    labels = [_index_level_like(codes, result.resids.index) for codes in clusters]
    named = all(level is not None for level in labels)
    effects = equation.fixed_effects
    return Observations(
        model=LeastSquares(equation.regressors, residuals, root_weights, effects),
        rows=_rows(result, model.not_null, model.exog.dataframe),
        cov_type=_kind(
            estimator.name.lower(),
            result._debiased,
            getattr(estimator, "_group_debias", False),
        ),
        clusters=tuple(labels) if named else clusters,
        clusters_named=named,
        # The user's own clusters become 64-bit codes; cluster_entity and cluster_time
        # keep the index's, which are narrower.
        clusters_guessed=any(codes.dtype == np.int64 for codes in clusters),
        why_not_refit=_SWEPT if effects else None,
    )


def _index_level_like(codes: Ints, index: pd.MultiIndex) -> Any:
    """The entities or periods, if they are what linearmodels has renumbered."""
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        if np.array_equal(pd.factorize(labels)[0], pd.factorize(codes)[0]):
            return labels.to_numpy()
    return None
