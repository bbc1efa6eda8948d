"""The rows, clusters and influence behind a statsmodels result."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFGeneric
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.genmod.qif import QIF
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.regression.linear_model import GLS, GLSAR, WLS
from statsmodels.sandbox.regression.gmm import GMM, IV2SLS
from statsmodels.sandbox.regression.penalized import TheilGLS

from mintest._core.algebra import correlation, divide
from mintest._core.arrays import Floats
from mintest._core.sample import Sample, ScoreBlock
from mintest._core.tolerances import AS_PRINTED, ITERATED
from mintest._covariance.sandwich import joint_covariance
from mintest._inputs.fits.adapters.statsmodels_checks import (
    CHANGED,
    ROUNDED,
    is_plain_least_squares,
    residuals_of,
    solves_normal_equations,
)
from mintest._inputs.fits.adapters.statsmodels_draws import (
    Refitter,
    free_parameters,
    influence_of,
    regressor_of,
    working_regression,
)
from mintest._inputs.fits.adapters.variables import variable_of
from mintest._inputs.fits.estimability import unsettled
from mintest._inputs.fits.interface import LeastSquares, Observations, Rows, Scores

_WITH_ROWS = (WLS, GLS, GLM, DiscreteModel, OrderedModel, IV2SLS)
_BUT_NOT = (GLSAR, GEE, HurdleCountModel, TruncatedLFGeneric)


POOLED = "it pools several imputed data sets"
REMOVED = "remove_data() has deleted its rows; fit it again"
PENALISED = "it is constrained or penalised; fit it plainly"
MISSING_GROUPS = "some of its groups are missing; drop those rows, and fit again"


def observations_of(result: Any) -> Observations | str:
    """The fit row by row, or the reason why it cannot be had."""
    model, sandwich = result.model, kind_of(result)
    if reason := _why_no_rows(result):
        return reason
    if sandwich is None:
        return f"cov_type={result.cov_type!r} is not supported; use HC, HAC or cluster"
    clusters = clusters_of(result)
    if any(pd.isna(groups).any() for groups in clusters):
        raise ValueError(
            f"The fit of {outcome_of(model)!r} has missing cluster labels, which "
            "statsmodels has pooled into one cluster. Drop those rows, and fit again."
        )
    fitted: LeastSquares | Scores | None
    why_not_refit = None
    if is_least_squares(model):
        fitted = _least_squares(result, sandwich)
    else:
        fitted, why_not_refit = _scores(result, sandwich)
    if fitted is None:
        return CHANGED
    if hasattr(result, "regularized"):
        why_not_refit = "it is penalised, and a draw would choose other regressors"
    rows, columns = rows_of(model), regressor_of(result)
    variable = None
    if columns is not None and not isinstance(model, IV2SLS):
        variable = partial(variable_of, model, rows, columns)
    return Observations(
        model=fitted,
        rows=rows,
        cov_type=sandwich,
        clusters=clusters,
        lag_weights=lag_weights_of(result),
        variable=variable,
        why_not_refit=why_not_refit,
    )


def scored_rows(
    model: Any, influence: Floats, sandwich: str, clusters: tuple[Any, ...], what: str
) -> Observations:
    """For a model that draws do not fit again."""
    rows = rows_of(model)
    return Observations(
        model=Scores(influence),
        rows=rows,
        cov_type=sandwich,
        clusters=clusters,
        variable=partial(variable_of, model, rows, np.arange(len(influence))),
        why_not_refit=what,
    )


def outcome_of(model: Any) -> str:
    try:
        names = model.endog_names
    except AttributeError:  # remove_data() came before anything asked for it
        return "y"
    if not isinstance(names, list | tuple):
        return str(names)
    # A binomial GLM has a column of successes and one of failures.
    return str(names[0]) if isinstance(model, GLM) else ", ".join(map(str, names))


def count_rows(result: Any) -> float:
    model = result.model
    if hasattr(model, "endog_orig"):  # a GEE that has a row for each row and level
        return float(len(model.endog_orig))
    return float(getattr(result, "nobs", None) or getattr(model, "nobs", np.nan))


def missing_rows(model: Any) -> list[int]:
    missing = getattr(model.data, "missing_row_idx", None)
    return [] if missing is None else list(missing)


def rows_of(model: Any) -> Rows:
    missing, n_rows = missing_rows(model), len(model.endog)
    given, frame = model.data.orig_exog, getattr(model.data, "frame", None)
    # The names go on past the regressors, and a zero-inflated model's start before.
    names = model.exog_names[getattr(model, "k_inflate", 0) :]
    rows = Rows(
        positions=np.delete(np.arange(n_rows + len(missing)), missing),
        n_given=n_rows + len(missing),
        labels=getattr(model.data, "row_labels", None),
        regressors=dict(zip(map(str, names), model.exog.T, strict=False)),
        named=isinstance(given, pd.DataFrame | pd.Series)
        and all(isinstance(name, str) for name in pd.DataFrame(given).columns),
        outcomes={outcome_of(model): model.endog} if model.endog.ndim == 1 else {},
    )
    if isinstance(frame, pd.DataFrame):
        return _in_frame(rows, frame)
    parts = frame.values() if isinstance(frame, Mapping) else ()
    if frame is None or any(isinstance(part, pd.Series) for part in parts):
        return rows
    return rows.unlabelled()  # the formula has numbered them


def _in_frame(rows: Rows, frame: pd.DataFrame) -> Rows:
    """A GEE forgets the rows that its formula dropped, but their labels tell."""
    if len(frame) == rows.n_given:
        return replace(rows, source=(frame, rows.positions))
    if len(frame) < rows.n_given or not frame.index.is_unique:
        return rows
    positions = frame.index.get_indexer(rows.labels)
    if (np.diff(positions, prepend=-1) <= 0).any():  # the frame has changed since
        return rows
    rows = replace(rows, source=(frame, positions))
    return replace(rows, positions=positions, n_given=len(frame), otherwise=rows)


def is_least_squares(model: Any) -> bool:
    return isinstance(model, WLS | GLS) and not isinstance(model, GLSAR)


def cov_type_of(result: Any) -> str:
    model = result.model
    if hasattr(result, "cov_type"):
        return str(result.cov_type).lower()
    if isinstance(model, GMM):
        weights = getattr(result, "options_other", {}).get("weights_method")
        return "model-based" if weights == "iid" else "robust"
    hazards = hasattr(model, "surv")
    grouped = isinstance(model, QIF) or (hazards and _groups_of(result) is not None)
    return "robust" if grouped else "model-based"


def _groups_of(result: Any) -> Any:
    return getattr(result, "groups", getattr(result.model, "groups", None))


def clusters_of(result: Any) -> tuple[Any, ...]:
    cov_type = cov_type_of(result)
    if cov_type.startswith("cluster"):
        groups = result.cov_kwds["groups"]
    elif cov_type in ("robust", "bias_reduced"):
        groups = _groups_of(result)
    else:
        groups = None
    if groups is None:
        return ()
    return tuple(np.asarray(groups).reshape(len(groups), -1).T)


def lag_weights_of(result: Any) -> Floats | None:
    if cov_type_of(result) != "hac":
        return None
    lags = result.cov_kwds["maxlags"]
    if lags is None:  # statsmodels' own rule
        lags = int(4 * (count_rows(result) / 100) ** (2 / 9))
    return np.asarray(result.cov_kwds["weights_func"](lags))[1:]


def kind_of(result: Any) -> str | None:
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
    if hasattr(result, "fmi"):
        return POOLED
    if isinstance(model, _BUT_NOT) or not isinstance(model, _WITH_ROWS):
        return (
            f"it is a {type(model).__name__} model, which does not give its influence "
            "row by row; OLS, WLS, GLM, GEE, PHReg, IV2SLS and most discrete models do"
        )
    if getattr(model, "exog", None) is None or getattr(model, "endog", None) is None:
        return REMOVED
    linear = is_least_squares(model)
    if linear and np.ndim(getattr(model, "sigma", 1.0)) == 2:
        return "GLS with a full covariance mixes the rows; use WLS, or clusters"
    unsolved = linear and not solves_normal_equations(result, outcome_of(model))
    if unsolved and is_plain_least_squares(result):
        return ROUNDED
    if (
        any(hasattr(result, mark) for mark in ("constraints", "trimmed", "keep_index"))
        or hasattr(model, "penal")
        or isinstance(model, TheilGLS)
        or unsolved
    ):
        return PENALISED
    return None


def _least_squares(result: Any, sandwich: str) -> LeastSquares | None:
    """None if the groups are no longer those that gave the fit its covariance."""
    model, residuals = result.model, residuals_of(result)
    regressors = np.asarray(model.wexog, dtype=float).T
    if hasattr(result, "regularized"):
        regressors = regressors * free_parameters(result)[:, None]
    if clusters_of(result):
        influence = result.normalized_cov_params @ regressors * residuals
        if _misfit(result, influence, sandwich).min() > AS_PRINTED:
            return None
    return LeastSquares(regressors, residuals, model.whiten(np.ones(len(residuals))))


def _scores(result: Any, sandwich: str) -> tuple[Scores | None, str | None]:
    """With the reason, if any, why the model cannot be fitted to a draw.

    None if the rows no longer give the fit's own covariance.
    """
    model, influence, expected = result.model, influence_of(result), False
    repeats = np.asarray(getattr(model, "freq_weights", 1.0), dtype=float)
    copies = (repeats != 1).any() and not clusters_of(result)
    if sandwich != "classical" and not isinstance(model, IV2SLS):
        root = np.sqrt(repeats) if copies else np.ones(1)
        misfit = _misfit(result, divide(influence, root), sandwich)
        # A GLM forgets optim_hessian once it is fitted; its covariance remembers.
        if isinstance(model, GLM) and misfit.max() > ITERATED:
            other = influence_of(result, expected=True)
            other_misfit = _misfit(result, divide(other, root), sandwich)
            if np.median(other_misfit) < np.median(misfit) / 2:
                influence, misfit, expected = other, other_misfit, True
        # Separation spoils some variances, and has its own warning. New data spoil all.
        if misfit.min() > AS_PRINTED and not unsettled(influence).all():
            return None, None
    if copies:
        reason = "its rows have frequency weights; repeat the rows instead"
        return Scores(influence, repeats=repeats), reason
    if isinstance(model, OrderedModel):
        return Scores(influence), "it is an ordered model"
    refit = Refitter.of(result, sandwich == "classical", expected)
    working = working_regression(result) if clusters_of(result) else None
    return Scores(influence, refit, working=working), None


def _is_well_conditioned(bread: Floats | None) -> bool:
    if bread is None or not (np.isfinite(bread).all() and np.diag(bread).min() > 0):
        return False
    return bool(np.linalg.eigvalsh(correlation(np.asarray(bread)))[0] > ITERATED)


def _misfit(result: Any, influence: Floats, sandwich: str) -> Floats:
    """By what share each variance from this influence misses the fit's own."""
    size, n_rows = influence.shape
    if not _is_well_conditioned(result.normalized_cov_params):
        return np.zeros(size)  # the fit's own sandwich has lost too many digits to tell
    first, second, *_ = [*(pd.factorize(c)[0] for c in clusters_of(result)), None, None]
    block = ScoreBlock(
        rows=np.arange(n_rows),
        clusters=first,
        positions=np.arange(size)[None],
        estimates=np.zeros((1, size)),
        null_values=np.zeros((1, size)),
        cov_type=sandwich,
        influence=influence,
        n_columns=size,
    )
    sample = Sample(
        (block,),
        n_rows,
        clusters=first,
        second_clusters=second,
        lag_weights=lag_weights_of(result),
    )
    reported = np.diag(result.cov_params())
    return divide(
        np.abs(np.diag(joint_covariance(sample)) - reported), np.abs(reported)
    )
