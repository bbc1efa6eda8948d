"""Influence, working regressions and refits of GLM, discrete and IV models."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import (
    Logit,
    MultinomialModel,
    NegativeBinomialP,
    Poisson,
    Probit,
)
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import Refit
from mintest._core.tolerances import CONVERGED, ITERATED
from mintest._inputs.fits.estimability import (
    independent_columns,
    outside_span,
    projected,
    span_of,
    unsettled,
)
from mintest._inputs.fits.interface import LeastSquares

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


def influence_of(result: Any, expected: bool = False) -> Floats:
    """(p, n). Its outer product is the HC0 covariance.

    A GLM's can rest on the `expected` information instead of the observed.
    """
    model, params = result.model, np.ravel(result.params, order="F")
    if isinstance(model, IV2SLS):
        instruments = np.asarray(model.instrument, dtype=float)
        predicted = projected(np.asarray(model.exog, dtype=float).T, instruments.T)
        scores = predicted * np.asarray(result.resid)
        return sandwich_influence(predicted @ predicted.T, scores.T)
    hessian = (
        model.hessian(params, observed=False) if expected else model.hessian(params)
    )
    free = free_parameters(result)
    return sandwich_influence(-hessian * np.outer(free, free), model.score_obs(params))


def working_regression(result: Any) -> LeastSquares | None:
    """Fisher scoring's, for a model whose scores are those of a GLM."""
    model, params = result.model, np.asarray(result.params, dtype=float)
    if hasattr(result, "regularized"):
        return None
    negative_binomial = getattr(model, "loglike_method", None) in ("nb2", "geometric")
    negative_binomial |= (
        isinstance(model, NegativeBinomialP) and model.parameterization == 2
    )
    if isinstance(model, GLM):
        mean = model.predict(params)
        slope = model.family.link.inverse_deriv(model.predict(params, which="linear"))
        variance = model.family.variance(mean)
        precision = divide(model.iweights * model.n_trials, variance)
    elif isinstance(model, Logit | Probit):
        linear = model.predict(params, which="linear")
        mean, slope = model.cdf(linear), model.pdf(linear)
        precision = divide(1.0, mean * model.cdf(-linear))
    elif isinstance(model, Poisson) or negative_binomial:
        mean = slope = model.predict(params)
        alpha = params[-1] if len(params) > model.exog.shape[1] else negative_binomial
        precision = divide(1.0, mean + alpha * mean**2)
    else:
        return None
    root_weights = np.abs(slope) * np.sqrt(precision)
    regressors = np.zeros((len(params), len(mean)))
    regressors[: model.exog.shape[1]] = model.exog.T * root_weights
    residuals = (model.endog - mean) * np.sign(slope) * np.sqrt(precision)
    return LeastSquares(regressors, residuals, root_weights)


def free_parameters(result: Any) -> Bools:
    """A lasso with refit=True is the plain fit on the regressors that it kept."""
    params = np.ravel(result.params, order="F")
    return (params != 0) | (getattr(result, "regularized", False) is not True)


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
    attempts: list[dict[str, Any]]  # options for `fit`, tried in turn
    regressor_of: Ints | None
    with_own_cov: bool
    expected: bool  # as in `influence_of`

    @classmethod
    def of(cls, result: Any, with_own_cov: bool, expected: bool = False) -> Refitter:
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
            _attempts(result),
            regressor_of(result),
            with_own_cov,
            expected,
        )

    def fits(
        self, rows: Ints, endog: Floats, exog: Floats, free: Bools | slice = slice(None)
    ) -> Iterator[Any]:
        """Fits to these rows, by one optimiser after another."""
        by_row = {name: values[rows] for name, values in self.by_row.items()}
        for options in deepcopy(self.attempts):
            if "start_params" in options:
                options["start_params"] = options["start_params"][free]
            # A GLM writes its numbers of trials into the family, which is the user's.
            settings = deepcopy(self.settings)
            model = self.model_class(endog[rows], exog[rows], **by_row, **settings)
            try:
                result = model.fit(**options)
            except _ERRORS:
                continue
            yield result

    def __call__(
        self, rows: Ints, regressors: Floats | None, matrix: Floats
    ) -> Refit | None:
        exog = self.exog if regressors is None else regressors.T
        return attempt(lambda: self._refit(rows, exog, matrix))

    def _refit(self, rows: Ints, exog: Floats, matrix: Floats) -> Refit | None:
        free = np.ones(matrix.shape[1], dtype=bool)
        if self.regressor_of is not None:
            drawn = np.asarray(exog[rows], dtype=float)
            kept = independent_columns(drawn)
            if not kept.all():
                # A draw without the reference arm would give ordinary-looking numbers.
                blocks = np.flatnonzero(self.regressor_of >= 0).reshape(-1, len(kept))
                span = span_of([(block, drawn) for block in blocks], len(free))
                if len(outside_span(matrix, span)):
                    return None
                # Newton's method fails on a control that the draw has left empty.
                free = np.append(kept, True)[self.regressor_of]
                exog, matrix = exog[:, kept], matrix[:, free]
        for result in filter(converged, self.fits(rows, self.endog, exog, free)):
            params = np.ravel(result.params, order="F")
            if len(params) != matrix.shape[1]:
                return None
            influence = matrix @ influence_of(result, self.expected)
            if unsettled(influence).any():
                continue
            own_cov = None
            if self.with_own_cov:
                own_cov = matrix @ np.asarray(result.cov_params()) @ matrix.T
            return Refit(matrix @ params, influence, own_cov)
        return None


def _attempts(result: Any) -> list[dict[str, Any]]:
    """The model's default optimiser and the fit's own; Newton's is the more exact."""
    if isinstance(result.model, IV2SLS):
        return [{}]
    default: dict[str, Any] = {"start_params": np.ravel(result.params, order="F")}
    settings = getattr(result, "mle_settings", None) or {}
    if isinstance(result.model, GLM):
        default["scale"] = _scale_option(result)
        method = getattr(result, "method", "IRLS")
    else:
        default |= {"disp": False, "maxiter": 100}
        method = settings.get("optimizer")
    usual = signature(type(result.model).fit).parameters.get("method")
    if method is None or (usual and method.lower() == usual.default.lower()):
        return [default]
    as_fitted = default | {
        "method": method,
        "maxiter": max(settings.get("maxiter", 0), 100),
    }
    return [as_fitted, default] if method == "newton" else [default, as_fitted]


def _scale_option(result: Any) -> float | str:
    """A quasi-likelihood fit must estimate its dispersion again in each draw.

    The model remembers only the option of its latest fit, which may be another.
    """
    if result.scale != 1:
        for option, total in (("X2", result.pearson_chi2), ("dev", result.deviance)):
            if np.isclose(total / result.df_resid, result.scale, rtol=ITERATED, atol=0):
                return option
    return float(result.scale)
