"""The adapter for statsmodels results that have parameters and a covariance."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import GLS, GLSAR, WLS
from statsmodels.sandbox.regression.gmm import IV2SLS

from mintest._common import Floats, Ints
from mintest._family.fits.fit import Fit, Observations, Rows
from mintest._family.fits.refits import Refitter, converged, influence_of
from mintest._family.fits.terms import arm_labels, specification, terms_of, variable_of
from mintest._family.hypotheses import Coefficients

_NOT_EFFECTS = {"Intercept", "const", "inflate_const", "inflate_Intercept", "sigma2"}


def read_statsmodels(result: Any) -> Fit:
    model = result.model
    params = np.asarray(result.params, dtype=float)
    try:
        cov = np.atleast_2d(np.asarray(result.cov_params(), dtype=float))
    except (ValueError, np.linalg.LinAlgError) as error:
        raise ValueError(
            f"The fit has no covariance ({error}). Check it for collinear regressors "
            "or perfect separation, and fit it again."
        ) from None
    coefficients = _coefficients(model, params)
    outcome = model.endog_names
    outcome = outcome if isinstance(outcome, str) else str(next(iter(outcome)))
    params = params.ravel(order="F")
    df = np.inf
    if getattr(result, "use_t", False):
        df = float(getattr(result, "df_resid_inference", result.df_resid))
    n_clusters, regressor_of = _count_clusters(result), _regressor_of(result)
    covariance = _cov_type(result).replace("hc", "HC").replace("hac", "HAC")
    if _cov_type(result) == "hac":
        covariance += f", {len(_lag_weights(result))} lags"
    if n_clusters is not None:
        two_way = "two-way " if len(_clusters(result)) == 2 else ""
        covariance = f"{two_way}{covariance}, {n_clusters:,} clusters"
    unconverged = f"The fit of {outcome!r} did not converge; its p-values may be wrong."
    return Fit(
        outcome=outcome,
        coefficients=coefficients,
        params=params,
        cov=cov,
        df=df,
        nobs=float(getattr(result, "nobs", None) or getattr(model, "nobs", np.nan)),
        covariance=covariance,
        observations=_observations(result, params, cov),
        n_clusters=n_clusters,
        n_dropped=len(_missing(model)),
        span=_span(result, regressor_of),
        regressor_of=regressor_of,
        warnings=() if converged(result) else (unconverged,),
    )


def rows_of(model: Any) -> Rows:
    missing, n_rows = _missing(model), len(model.endog)
    labels = getattr(model.data, "row_labels", None)
    return Rows(
        positions=np.delete(np.arange(n_rows + len(missing)), missing),
        n_given=n_rows + len(missing),
        labels=None if labels is None else pd.Index(labels, tupleize_cols=True),
        regressors=dict(zip(map(str, model.exog_names), model.exog.T, strict=False)),
        named=isinstance(model.data.orig_exog, pd.DataFrame | pd.Series),
    )


def _missing(model: Any) -> list[int]:
    missing = getattr(model.data, "missing_row_idx", None)
    return [] if missing is None else list(missing)


def _coefficients(model: Any, params: Floats) -> Coefficients:
    names = [str(name) for name in model.data.param_names]
    spec = specification(model)
    terms = terms_of(spec, names)
    n_effects = getattr(model, "k_fe", len(params) - getattr(model, "k_extra", 0))
    n_inflate = getattr(model, "k_inflate", 0)
    if n_inflate:  # these count as extra, but come first
        n_effects = len(params) - (names[-1] == "alpha")
    names += [f"extra{i + 1}" for i in range(len(params) - len(names))]
    constant = getattr(model.data, "const_idx", None)
    constant = None if constant is None else int(constant) + n_inflate
    default = [
        i for i in range(n_effects) if i != constant and names[i] not in _NOT_EFFECTS
    ]
    if params.ndim == 1:
        return Coefficients(names, default, terms, arm_labels(spec), n_effects)
    # A multinomial model has one column of coefficients for each choice but the first.
    starts = range(0, params.size, len(params))
    choices = list(getattr(model, "_ynames_map", {}).values())[1:]
    choices = choices or range(1, len(starts) + 1)  # type: ignore[assignment]
    every = {name: [i] for i, name in enumerate(names)} | terms
    return Coefficients(
        [f"{name} ({choice})" for choice in choices for name in names],
        [start + i for start in starts for i in default],
        {
            term: [s + i for s in starts for i in columns]
            for term, columns in every.items()
        },
    )


def _cov_type(result: Any) -> str:
    return str(getattr(result, "cov_type", "model-based")).lower()


def _clusters(result: Any) -> tuple[Any, ...]:
    if _cov_type(result) != "cluster":
        return ()
    groups = np.asarray(result.cov_kwds["groups"])
    return tuple(groups.reshape(len(groups), -1).T)


def _count_clusters(result: Any) -> int | None:
    if isinstance(result.model, GEE) and _cov_type(result) != "naive":
        return int(result.model.num_group)
    return min((len(pd.unique(groups)) for groups in _clusters(result)), default=None)


def _lag_weights(result: Any) -> Floats:
    lags = result.cov_kwds["maxlags"]
    if lags is None:  # statsmodels' own rule
        lags = int(4 * (result.nobs / 100) ** (2 / 9))
    return np.asarray(result.cov_kwds["weights_func"](lags))[1:]


def _is_least_squares(model: Any) -> bool:
    return isinstance(model, WLS | GLS) and not isinstance(model, GLSAR)


def _regressor_of(result: Any) -> Ints | None:
    """The column of exog that each parameter multiplies, or -1; None if unknown."""
    model, size = result.model, np.size(result.params)
    if np.ndim(getattr(model, "exog", None)) != 2:
        return None
    width = model.exog.shape[1]
    if size == width or np.ndim(result.params) == 2:
        return np.arange(size) % width
    if not (hasattr(model, "k_fe") or hasattr(model, "k_extra")):
        return None
    columns = np.arange(size) - getattr(model, "k_inflate", 0)
    return np.where((columns >= 0) & (columns < width), columns, -1)


def _span(result: Any, regressor_of: Ints | None) -> Floats | None:
    """The regressors; or, once the data are gone, a matrix with their row space."""
    model, size = result.model, np.size(result.params)
    if regressor_of is None:
        deficient = (getattr(model, "rank", None) or size) < size
        return np.asarray(result.normalized_cov_params) if deficient else None
    exog = np.asarray(model.wexog if _is_least_squares(model) else model.exog, float)
    if exog.shape[1] == size:
        return exog
    triangle = np.linalg.qr(exog, mode="r")
    if np.ndim(result.params) == 2:
        return np.kron(np.eye(size // exog.shape[1]), triangle)
    unit = np.eye(size)
    return np.vstack([triangle @ unit[regressor_of >= 0], unit[regressor_of < 0]])


def _kind(result: Any) -> str | None:
    cov_type = _cov_type(result)
    if cov_type in ("nonrobust", "eim", "oim"):
        return "classical"
    if cov_type in ("hc0", "hc1", "hc2", "hc3"):
        # Outside least squares, statsmodels gives HC0 under all four names.
        return cov_type.upper() if _is_least_squares(result.model) else "HC0"
    corrected = getattr(result, "cov_kwds", {}).get("use_correction")
    if cov_type == "cluster":
        return "CR1" if corrected else "CR0"
    if cov_type == "hac":
        return "HC1" if corrected else "HC0"
    return None


def _observations(result: Any, params: Floats, cov: Floats) -> Observations | str:
    model = result.model
    linear = _is_least_squares(model)
    if isinstance(model, GEE) or not (
        linear or isinstance(model, GLM | DiscreteModel | IV2SLS)
    ):
        return (
            f"it is a {type(model).__name__} model, and only OLS, WLS, GLM, discrete "
            "and IV2SLS models give their influence row by row"
        )
    if getattr(model, "exog", None) is None or getattr(model, "endog", None) is None:
        return "remove_data() has deleted its rows; fit it again"
    if linear and np.ndim(getattr(model, "sigma", None)) == 2:
        return "GLS with a full covariance mixes the rows; use WLS, or clusters"
    kind = _kind(result)
    if kind is None:
        return f"cov_type={result.cov_type!r} is not supported; use HC, HAC or cluster"
    clusters = _clusters(result)
    if any(pd.isna(groups).any() for groups in clusters):
        raise ValueError(
            f"The fit of {model.endog_names!r} has missing cluster labels, which "
            "statsmodels has pooled into one cluster. Drop those rows, and fit again."
        )
    rows = rows_of(model)
    common = partial(
        Observations,
        rows=rows,
        kind=kind,
        clusters=clusters,
        lag_weights=_lag_weights(result) if _cov_type(result) == "hac" else None,
        variable=partial(variable_of, model, rows.positions),
    )
    if linear:
        residuals = np.asarray(result.wresid, dtype=float)
        if np.linalg.norm(residuals) <= 1e-13 * np.linalg.norm(model.wendog):
            raise ValueError(
                f"The outcome {model.endog_names!r} is constant or fitted exactly, so "
                "its variance is zero but for rounding. Leave this fit out."
            )
        return common(
            regressors=np.asarray(model.wexog, dtype=float).T,
            residuals=residuals,
            root_weights=model.whiten(np.ones(len(residuals))),
        )

    influence = influence_of(model, result, params)
    if hasattr(result, "constraints") or not np.all(
        np.abs(influence.sum(axis=1)) <= 0.1 * np.sqrt(np.abs(np.diag(cov)))
    ):
        return "it is constrained, penalised or has not converged; fit it plainly"
    repeats = np.asarray(getattr(model, "freq_weights", 1.0))
    if (repeats != 1).any() and not clusters:
        return common(
            influence=influence / np.sqrt(np.where(repeats > 0, repeats, 1)),
            why_not_refit="its rows have frequency weights; repeat the rows instead",
        )
    refit = Refitter.of(model, np.asarray(result.params), kind == "classical")
    if isinstance(model, IV2SLS):
        return common(influence=influence, refit=refit, variable=None)
    return common(influence=influence, refit=refit)
