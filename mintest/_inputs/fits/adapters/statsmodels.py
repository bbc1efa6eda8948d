"""The adapter for statsmodels results that have parameters and a covariance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from mintest._core.arrays import Floats
from mintest._inputs.fits.adapters import statsmodels_rows as by_row
from mintest._inputs.fits.adapters.levels import arm_labels
from mintest._inputs.fits.adapters.statsmodels_draws import converged, regressor_of
from mintest._inputs.fits.adapters.terms import specification, terms_of
from mintest._inputs.fits.estimability import span_of
from mintest._inputs.fits.hypotheses import Coefficients
from mintest._inputs.fits.interface import (
    INTERCEPTS,
    Fit,
    count_clusters,
    not_converged,
    with_clusters,
)

# Zero-inflated and hurdle models have a second intercept.
_NOT_EFFECTS = {"sigma2"} | {
    prefix + name for name in INTERCEPTS for prefix in ("", "inflate_", "zm_")
}


def read_statsmodels(result: Any) -> Fit:
    model = result.model
    params = np.asarray(result.params, dtype=float)
    outcome = by_row.outcome_of(model)
    df = np.inf
    if getattr(result, "use_t", False):
        df = float(getattr(result, "df_resid_inference", result.df_resid))
    clusters = by_row.clusters_of(result)
    n_clusters = count_clusters(clusters)
    if isinstance(model, GEE) and by_row.cov_type_of(result) != "naive":
        n_clusters = int(model.num_group)
    return Fit(
        outcome=outcome,
        coefficients=_coefficients(model, params),
        params=params.ravel(order="F"),
        cov=_covariance(result, outcome),
        df=df,
        nobs=float(getattr(result, "nobs", None) or getattr(model, "nobs", np.nan)),
        covariance=with_clusters(_in_words(result), n_clusters, len(clusters)),
        observations=by_row.observations_of(result),
        n_clusters=n_clusters,
        n_dropped=len(by_row.missing_rows(model)),
        span=_span(result),
        warnings=tuple(_pitfalls(result, outcome)),
    )


def _covariance(result: Any, outcome: str) -> Floats:
    try:
        return np.atleast_2d(np.asarray(result.cov_params(), dtype=float))
    except (ValueError, TypeError, np.linalg.LinAlgError) as error:
        cause = (
            "remove_data() came before it was computed"
            if getattr(result.model, "endog", None) is None
            else f"{error}. Check for collinear regressors or perfect separation"
        )
        raise ValueError(
            f"The fit of {outcome!r} has no covariance: {cause}. Fit it again."
        ) from None


def _pitfalls(result: Any, outcome: str) -> Iterator[str]:
    """Signs that the fit itself is not what its user meant."""
    if not converged(result):
        yield not_converged(outcome)
    if isinstance(result.model, GLM) and outcome.endswith("[False]"):
        yield (
            f"The outcome is boolean, so statsmodels has modelled {outcome!r} and "
            "every sign is reversed. Convert it to 0 and 1, and fit again."
        )
    groups = (getattr(result, "cov_kwds", None) or {}).get("groups")
    labels = getattr(result.model.data, "row_labels", None)
    if (
        isinstance(groups, pd.Series | pd.DataFrame)
        and labels is not None
        and not groups.index.equals(labels)
        and set(groups.index) == set(labels)
    ):
        yield (
            f"The groups of the fit of {outcome!r} have its row labels in another "
            "order, and statsmodels matches them by position. Unless that is meant, "
            "take them from the frame that was fitted."
        )


def _in_words(result: Any) -> str:
    words = by_row.cov_type_of(result).replace("hc", "HC").replace("hac", "HAC")
    lag_weights = by_row.lag_weights_of(result)
    return words if lag_weights is None else f"{words}, {len(lag_weights)} lags"


def _coefficients(model: Any, params: Floats) -> Coefficients:
    names = [str(name) for name in model.data.param_names]
    names += [f"extra{i + 1}" for i in range(len(params) - len(names))]
    spec = specification(model)
    terms = terms_of(spec, names)
    n_inflate = getattr(model, "k_inflate", 0)
    if n_inflate or hasattr(model, "model2"):  # k_extra counts their first part too
        n_effects = len(params) - (names[-1] == "alpha")
    else:
        n_effects = getattr(model, "k_fe", len(params) - getattr(model, "k_extra", 0))
    constant = getattr(model.data, "const_idx", None)
    constant = None if constant is None else int(constant) + n_inflate
    default = [
        i for i in range(n_effects) if i != constant and names[i] not in _NOT_EFFECTS
    ]
    if params.ndim == 1:
        return Coefficients(names, default, terms, arm_labels(spec), n_effects)
    return _for_each_choice(model, params, Coefficients(names, default, terms))


def _for_each_choice(model: Any, params: Floats, one: Coefficients) -> Coefficients:
    """A multinomial model has coefficients for each choice but the first."""
    starts = range(0, params.size, len(params))
    choices = getattr(model, "_ynames_map", {})
    terms = {name: [i] for i, name in enumerate(one.names)} | dict(one.terms)
    return Coefficients(
        [
            f"{name} ({choices.get(number, number)})"
            for number in range(1, len(starts) + 1)
            for name in one.names
        ],
        [start + i for start in starts for i in one.default],
        {term: [s + i for s in starts for i in terms[term]] for term in terms},
    )


def _span(result: Any) -> Floats | None:
    """The regressors; or, once the data are gone, a matrix with their row space."""
    model, columns = result.model, regressor_of(result)
    if columns is not None:
        exog = model.wexog if by_row.is_least_squares(model) else model.exog
        return span_of(np.asarray(exog, dtype=float), columns)
    rank = model.df_model + 1 if isinstance(model, GLM) else getattr(model, "rank", 0)
    deficient = rank and rank < np.size(result.params)
    return np.asarray(result.normalized_cov_params) if deficient else None
