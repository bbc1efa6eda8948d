"""Influence functions and refits of statsmodels' GLM, discrete and IV models."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import DiscreteModel, MultinomialModel
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from mintest._common import Floats, Ints
from mintest._family.algebra import divide
from mintest._family.sample import Refit

# How a fit to an unlucky draw can fail.
REFIT_ERRORS = (
    ValueError,
    IndexError,
    ArithmeticError,
    np.linalg.LinAlgError,
    PerfectSeparationError,
)


def converged(result: Any) -> bool:
    reported = (getattr(result, "mle_retvals", None) or {}).get("converged", True)
    return bool(reported and getattr(result, "converged", True))


def influence_of(model: Any, result: Any, params: Floats) -> Floats:
    """p by n. Its outer product is the HC0 covariance."""
    if isinstance(model, IV2SLS):
        projected = np.asarray(result.exog_hat)
        scores = projected * np.asarray(result.resid)[:, None]
        information = projected.T @ projected
    else:
        scores, information = model.score_obs(params), -model.hessian(params)
    if not np.isfinite(information).all():
        return np.full((len(params), len(scores)), np.nan)
    scale = divide(1.0, np.sqrt(np.abs(np.diag(information))))
    outer = np.outer(scale, scale)
    return (np.linalg.pinv(information * outer, rcond=1e-14) * outer) @ scores.T


@dataclass(frozen=True)
class Refitter:
    """A model's arrays and settings, apart from its formula, which cannot be pickled."""

    model_class: Any
    endog: Floats
    exog: Floats
    by_row: dict[str, Floats]
    settings: dict[str, Any]
    start: Floats
    with_own_cov: bool

    @classmethod
    def of(cls, model: Any, params: Floats, with_own_cov: bool) -> Refitter:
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
        settings = {k: v for k, v in arguments.items() if k not in by_row}
        # A binomial GLM turns successes and failures into shares; the data keep both.
        endog = model.endog if isinstance(model, MultinomialModel) else model.data.endog
        start = params.ravel(order="F")
        return cls(
            type(model), endog, model.exog, by_row, settings, start, with_own_cov
        )

    def fit(self, rows: Ints, endog: Floats, exog: Floats) -> Any:
        by_row = {name: values[rows] for name, values in self.by_row.items()}
        model = self.model_class(endog[rows], exog[rows], **by_row, **self.settings)
        if isinstance(model, IV2SLS):
            return model.fit()
        if isinstance(model, DiscreteModel):
            return model.fit(start_params=self.start, disp=False, maxiter=100)
        return model.fit(start_params=self.start)

    def __call__(self, rows: Ints, regressors: Floats | None) -> Refit | None:
        exog = self.exog if regressors is None else regressors.T
        # A failure is counted and reported once, not warned about in each draw.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                result = self.fit(rows, self.endog, exog)
                params = np.ravel(result.params, order="F")
                if not converged(result) or params.shape != self.start.shape:
                    return None
                influence = influence_of(result.model, result, params)
                own_cov = result.cov_params() if self.with_own_cov else None
            except REFIT_ERRORS:
                return None
        return Refit(params, influence, own_cov)
