"""Influence functions and refits of statsmodels' GLM, discrete and IV models."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import MultinomialModel
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from mintest._core.algebra import divide
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import Refit
from mintest._core.tolerances import CONVERGED
from mintest._inputs.fits.estimability import outside_span, span_of, unsettled

# How a fit to an unlucky draw can fail.
_ERRORS = (
    ValueError,
    IndexError,
    ArithmeticError,
    np.linalg.LinAlgError,
    PerfectSeparationError,
)
# Threads that change the warning filters at the same time leave them changed for good.
_FILTERS = threading.Lock()


def attempt(refit: Callable[[], Refit | None]) -> Refit | None:
    """None for a failure, which is counted and reported once, not in each draw."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return refit()
        except _ERRORS:
            return None


def converged(result: Any) -> bool:
    # A constrained GLM is a shell, fitted with no iterations, around the real fit.
    result = getattr(result, "results_constrained", result)
    reported = (getattr(result, "mle_retvals", None) or {}).get("converged", True)
    return bool(reported and getattr(result, "converged", True))


def regressor_of(result: Any) -> Ints | None:
    """The column of exog that each parameter multiplies, or -1; None if unknown."""
    model, size = result.model, np.size(result.params)
    if getattr(model, "exog", None) is None or np.ndim(model.exog) != 2:
        return None
    width = model.exog.shape[1]
    if size == width or np.ndim(result.params) == 2:
        return np.arange(size) % width
    if not (hasattr(model, "k_fe") or hasattr(model, "k_extra")):
        return None
    columns = np.arange(size) - getattr(model, "k_inflate", 0)
    return np.where((columns >= 0) & (columns < width), columns, -1)


def influence_of(result: Any) -> Floats:
    """p by n. Its outer product is the HC0 covariance."""
    model, params = result.model, np.ravel(result.params, order="F")
    if isinstance(model, IV2SLS):
        projected = np.asarray(result.exog_hat)
        scores = projected * np.asarray(result.resid)[:, None]
        return sandwich_influence(projected.T @ projected, scores)
    return sandwich_influence(-model.hessian(params), model.score_obs(params))


def sandwich_influence(information: Floats, scores: Floats) -> Floats:
    """The inverse information times each row's score, in any units."""
    if not np.isfinite(information).all():
        return np.full(scores.T.shape, np.nan)
    scale = divide(1.0, np.sqrt(np.abs(np.diag(information))))
    outer = np.outer(scale, scale)
    return (np.linalg.pinv(information * outer, rcond=CONVERGED) * outer) @ scores.T


@dataclass(frozen=True)
class Refitter:
    """A model's arrays and settings, without its formula, which cannot be pickled."""

    model_class: Any
    endog: Floats
    exog: Floats
    by_row: dict[str, Floats]
    settings: dict[str, Any]
    fit_options: dict[str, Any]
    regressor_of: Ints | None
    with_own_cov: bool

    @classmethod
    def of(cls, result: Any, with_own_cov: bool) -> Refitter:
        model = result.model
        if isinstance(model, IV2SLS):
            arguments = {"instrument": np.asarray(model.instrument)}
        else:
            arguments = model._get_init_kwds()
        unwanted = ("formula", "design_info", "model_spec", "missing_idx", "n_trials")
        arguments = {k: v for k, v in arguments.items() if k not in unwanted}
        by_row = {
            name: np.asarray(value)
            for name, value in arguments.items()
            if np.shape(value)[:1] == (len(model.endog),)
        }
        # A binomial GLM turns successes and failures into shares; the data keep both.
        endog = model.endog if isinstance(model, MultinomialModel) else model.data.endog
        return cls(
            type(model),
            endog,
            model.exog,
            by_row,
            {k: v for k, v in arguments.items() if k not in by_row},
            _fit_options(result),
            regressor_of(result),
            with_own_cov,
        )

    def fit(self, rows: Ints, endog: Floats, exog: Floats) -> Any:
        by_row = {name: values[rows] for name, values in self.by_row.items()}
        # A GLM writes its numbers of trials into the family, which is the user's.
        settings = deepcopy(self.settings)
        model = self.model_class(endog[rows], exog[rows], **by_row, **settings)
        return model.fit(**deepcopy(self.fit_options))

    def __call__(
        self, rows: Ints, regressors: Floats | None, matrix: Floats
    ) -> Refit | None:
        exog = self.exog if regressors is None else regressors.T
        return attempt(lambda: self._refit(rows, exog, matrix))

    def _refit(self, rows: Ints, exog: Floats, matrix: Floats) -> Refit | None:
        # A draw without the reference arm would still give ordinary-looking numbers.
        if self.regressor_of is not None and len(
            outside_span(matrix, span_of(exog[rows], self.regressor_of))
        ):
            return None
        result = self.fit(rows, self.endog, exog)
        params = np.ravel(result.params, order="F")
        if not converged(result) or len(params) != matrix.shape[1]:
            return None
        influence = matrix @ influence_of(result)
        if unsettled(influence).any():
            return None
        own_cov = None
        if self.with_own_cov:
            own_cov = matrix @ np.asarray(result.cov_params()) @ matrix.T
        return Refit(matrix @ params, influence, own_cov)


def _fit_options(result: Any) -> dict[str, Any]:
    if isinstance(result.model, IV2SLS):
        return {}
    start = np.ravel(result.params, order="F")
    if not isinstance(result.model, GLM):
        return {"start_params": start, "disp": False, "maxiter": 100}
    # A quasi-likelihood fit must estimate its dispersion again in each draw.
    scale = 1.0 if result.scale == 1 else result.model.scaletype or "X2"
    return {"start_params": start, "scale": scale}
