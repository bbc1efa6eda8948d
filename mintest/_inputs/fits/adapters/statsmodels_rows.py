"""The rows, clusters and influence behind a statsmodels result."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFGeneric
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.regression.linear_model import GLS, GLSAR, WLS
from statsmodels.sandbox.regression.gmm import IV2SLS

from mintest._core.arrays import Floats
from mintest._inputs.fits.adapters.statsmodels_draws import (
    Refitter,
    influence_of,
    regressor_of,
)
from mintest._inputs.fits.adapters.variables import variable_of
from mintest._inputs.fits.estimability import LONGEST_STEP
from mintest._inputs.fits.interface import (
    LeastSquares,
    Observations,
    Rows,
    Scores,
    check_not_exact,
)

_WITH_ROWS = (WLS, GLS, GLM, DiscreteModel, OrderedModel, IV2SLS)
_BUT_NOT = (GLSAR, GEE, HurdleCountModel, TruncatedLFGeneric)


def observations_of(result: Any) -> Observations | str:
    """The fit row by row, or the reason why it cannot be had."""
    model, kind = result.model, _kind(result)
    if reason := _why_no_rows(result):
        return reason
    if kind is None:
        return f"cov_type={result.cov_type!r} is not supported; use HC, HAC or cluster"
    clusters = clusters_of(result)
    if any(pd.isna(groups).any() for groups in clusters):
        raise ValueError(
            f"The fit of {outcome_of(model)!r} has missing cluster labels, which "
            "statsmodels has pooled into one cluster. Drop those rows, and fit again."
        )
    fitted: LeastSquares | Scores
    if is_least_squares(model):
        fitted, why_not_refit = _least_squares(result), None
    else:
        fitted, why_not_refit = _scores(result, kind, clustered=bool(clusters))
    rows, columns = rows_of(model), regressor_of(result)
    variable = None
    if columns is not None and not isinstance(model, IV2SLS):
        variable = partial(variable_of, model, rows.positions, columns)
    return Observations(
        model=fitted,
        rows=rows,
        kind=kind,
        clusters=clusters,
        lag_weights=lag_weights_of(result),
        variable=variable,
        why_not_refit=why_not_refit,
    )


def outcome_of(model: Any) -> str:
    names = model.endog_names
    return str(names[0] if isinstance(names, list | tuple) else names)


def missing_rows(model: Any) -> list[int]:
    missing = getattr(model.data, "missing_row_idx", None)
    return [] if missing is None else list(missing)


def rows_of(model: Any) -> Rows:
    missing, n_rows = missing_rows(model), len(model.endog)
    labels = getattr(model.data, "row_labels", None)
    # The names go on past the regressors, and a zero-inflated model's start before.
    names = model.exog_names[getattr(model, "k_inflate", 0) :]
    return Rows(
        positions=np.delete(np.arange(n_rows + len(missing)), missing),
        n_given=n_rows + len(missing),
        labels=labels,
        regressors=dict(zip(map(str, names), model.exog.T, strict=False)),
        named=isinstance(model.data.orig_exog, pd.DataFrame | pd.Series),
    )


def is_least_squares(model: Any) -> bool:
    return isinstance(model, WLS | GLS) and not isinstance(model, GLSAR)


def cov_type_of(result: Any) -> str:
    return str(getattr(result, "cov_type", "model-based")).lower()


def clusters_of(result: Any) -> tuple[Any, ...]:
    if cov_type_of(result) != "cluster":
        return ()
    groups = np.asarray(result.cov_kwds["groups"])
    return tuple(groups.reshape(len(groups), -1).T)


def lag_weights_of(result: Any) -> Floats | None:
    if cov_type_of(result) != "hac":
        return None
    lags = result.cov_kwds["maxlags"]
    if lags is None:  # statsmodels' own rule
        lags = int(4 * (result.nobs / 100) ** (2 / 9))
    return np.asarray(result.cov_kwds["weights_func"](lags))[1:]


def _kind(result: Any) -> str | None:
    cov_type = cov_type_of(result)
    if cov_type in ("nonrobust", "eim", "oim"):
        return "classical"
    if cov_type in ("hc0", "hc1", "hc2", "hc3"):
        # Outside least squares, statsmodels gives HC0 under all four names.
        return cov_type.upper() if is_least_squares(result.model) else "HC0"
    corrected = getattr(result, "cov_kwds", {}).get("use_correction")
    if cov_type == "cluster":
        return "CR1" if corrected else "CR0"
    if cov_type == "hac":
        return "HC1" if corrected else "HC0"
    return None


def _why_no_rows(result: Any) -> str | None:
    model = result.model
    if isinstance(model, _BUT_NOT) or not isinstance(model, _WITH_ROWS):
        return (
            f"it is a {type(model).__name__} model, which does not give its influence "
            "row by row; OLS, WLS, GLM, IV2SLS and most discrete models do"
        )
    if getattr(model, "exog", None) is None or getattr(model, "endog", None) is None:
        return "remove_data() has deleted its rows; fit it again"
    linear = is_least_squares(model)
    if linear and np.ndim(getattr(model, "sigma", 1.0)) == 2:
        return "GLS with a full covariance mixes the rows; use WLS, or clusters"
    if (
        hasattr(result, "constraints")
        or hasattr(model, "penal")
        or hasattr(result, "trimmed")
        or (linear and not _solves_normal_equations(result))
    ):
        return "it is constrained or penalised; fit it plainly"
    return None


def _solves_normal_equations(result: Any) -> bool:
    model, residuals = result.model, np.asarray(result.wresid, dtype=float)
    check_not_exact(outcome_of(model), residuals, model.wendog)
    errors = np.linalg.norm(model.wexog, axis=0) * np.sqrt(np.mean(residuals**2))
    return not (np.abs(residuals @ model.wexog) > LONGEST_STEP * errors).any()


def _least_squares(result: Any) -> LeastSquares:
    model, residuals = result.model, np.asarray(result.wresid, dtype=float)
    regressors = np.asarray(model.wexog, dtype=float).T
    return LeastSquares(regressors, residuals, model.whiten(np.ones(len(residuals))))


def _scores(result: Any, kind: str, clustered: bool) -> tuple[Scores, str | None]:
    """With the reason, if any, why the model cannot be fitted to a draw."""
    influence = influence_of(result)
    repeats = np.asarray(getattr(result.model, "freq_weights", 1.0), dtype=float)
    if (repeats != 1).any() and not clustered:
        reason = "its rows have frequency weights; repeat the rows instead"
        return Scores(influence, repeats=repeats), reason
    if isinstance(result.model, OrderedModel):
        return Scores(influence), "it is an ordered model"
    return Scores(influence, Refitter.of(result, kind == "classical")), None
