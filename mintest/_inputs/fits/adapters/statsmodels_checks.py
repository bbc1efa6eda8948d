"""Signs that a statsmodels fit is not what it seems."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.conditional_models import ConditionalMNLogit
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLSResults, RegressionResults
from statsmodels.sandbox.regression.gmm import IV2SLS

from mintest._core.arrays import Floats
from mintest._core.tolerances import AS_PRINTED
from mintest._inputs.fits.adapters.statsmodels_draws import converged, free_parameters
from mintest._inputs.fits.estimability import LONGEST_STEP
from mintest._inputs.fits.interface import check_not_exact, not_converged

CHANGED = "its data have changed since it was fitted; fit it again, on a copy of them"
ROUNDED = (
    "rounding has kept it from solving least squares; centre or rescale the regressors "
    "that are in very large units, and fit it again"
)


def pitfalls(result: Any, outcome: str) -> Iterator[str]:
    model = result.model
    if not converged(result):
        yield not_converged(outcome)
    if isinstance(model, GLM) and outcome.endswith("[False]"):
        yield (
            f"The outcome is boolean, so statsmodels has modelled {outcome!r} and "
            "every sign is reversed. Convert it to 0 and 1, and fit again."
        )
    groups = (getattr(result, "cov_kwds", None) or {}).get("groups")
    labels = getattr(model.data, "row_labels", None)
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
    if isinstance(model, IV2SLS) and result.cov_type not in (
        "nonrobust",
        "fixed scale",
    ):
        yield (
            f"statsmodels builds the robust covariance of IV2SLS ({outcome!r}) "
            "from the regressors, where it needs their first-stage predictions, so its "
            "standard errors can be far off. Fit it with linearmodels or pyfixest."
        )
    if isinstance(model, ConditionalMNLogit) and min(np.shape(result.params)) > 1:
        yield (
            "statsmodels prints the standard errors of a ConditionalMNLogit beside the "
            f"wrong coefficients. Those of {outcome!r} were put in their places, so "
            "they differ from the fit's summary."
        )


def residuals_of(result: Any) -> Floats:
    """Whitened, and from the data as they are now; the fit would remember its own."""
    model = result.model
    return np.asarray(model.wendog - model.wexog @ result.params, dtype=float)


def solves_normal_equations(result: Any, outcome: str) -> bool:
    model, residuals = result.model, residuals_of(result)
    check_not_exact(outcome, residuals, model.wendog)
    errors = np.linalg.norm(model.wexog, axis=0) * np.sqrt(np.mean(residuals**2))
    off = np.abs(residuals @ model.wexog) > LONGEST_STEP * errors
    return not off[free_parameters(result)].any()


def is_plain_least_squares(result: Any) -> bool:
    """With its rows, and nothing done to it but a choice of covariance."""
    model = result.model
    return (
        type(result) in (OLSResults, RegressionResults)
        and getattr(model, "pinv_wexog", None) is not None
        and model.wexog is not None
        and np.ndim(getattr(model, "sigma", 1.0)) < 2
        and not hasattr(model, "rho")  # GLSAR whitens anew in each round
        and not any(hasattr(result, mark) for mark in ("regularized", "keep_index"))
    )


def data_have_changed(result: Any, outcome: str) -> bool:
    """A least-squares model holds views of the user's arrays, but its own inverse."""
    if not is_plain_least_squares(result):
        return False
    model, residuals = result.model, residuals_of(result)
    check_not_exact(outcome, residuals, model.wendog)
    spread = np.sqrt(np.mean(residuals**2))
    remembered = result._cache.get("wresid")
    if remembered is not None:
        return bool(np.abs(remembered - residuals).max() > AS_PRINTED * spread)
    inverse = model.pinv_wexog
    steps = np.abs([inverse @ model.wendog - result.params, inverse @ residuals])
    errors = np.sqrt(np.einsum("pn,pn->p", inverse, inverse)) * spread
    # The product of the inverse and the regressors projects, so its trace is a rank.
    trace = np.einsum("pn,np->", inverse, model.wexog)
    moved = (steps > LONGEST_STEP * errors)[:, errors > 0].any()
    moved |= abs(trace - min(np.round(trace), len(inverse))) > LONGEST_STEP
    if moved and hasattr(model, "effects"):  # method="qr" needs no inverse
        basis, triangle = np.linalg.qr(model.wexog)
        again = np.array([basis.T @ model.wendog, triangle @ result.params])
        moved = np.abs(again - model.effects).max() > LONGEST_STEP * spread
    return bool(moved)


def changed_variance(result: Any, outcome: str) -> Iterator[str]:
    """A classical covariance is worked out on first use, from the data of that time."""
    if result.cov_type != "nonrobust":
        return
    if result._cache.get("scale") is None:
        raise ValueError(f"The fit of {outcome!r} has no valid covariance: {CHANGED}.")
    yield (
        f"The standard errors of {outcome!r} are wrong unless they were first computed "
        f"before the change: {CHANGED}."
    )
