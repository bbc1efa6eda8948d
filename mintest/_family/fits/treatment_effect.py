"""The adapter for statsmodels' TreatmentEffect results."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.treatment.treatment_effects import TreatmentEffect

from mintest._common import Floats, Ints
from mintest._family.algebra import divide
from mintest._family.fits.fit import Fit, Observations, Variable
from mintest._family.fits.refits import REFIT_ERRORS, Refitter, converged
from mintest._family.fits.statsmodels_fit import rows_of
from mintest._family.hypotheses import Coefficients
from mintest._family.sample import Refit

# ATE, POM0 and POM1, from the first two parameters of the moment conditions.
_EFFECTS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])


def read_treatment_effect(result: Any) -> Fit:
    gmm, pooled = result.results_gmm, result.teff.model_pool
    outcome = str(pooled.endog_names)
    grouped = result.method != "IPW"
    influence = _influence(gmm.model, np.asarray(gmm.params), grouped)
    cov = influence @ influence.T
    notes: tuple[str, ...] = ()
    if not np.allclose(np.ravel(result.sd), np.sqrt(np.diag(cov)), rtol=1e-3, atol=0):
        notes = (
            f"statsmodels' own standard error of the ATE on {outcome!r} "
            f"({np.ravel(result.sd)[0]:.4g}) is unreliable, as happens when the moment "
            "conditions are collinear. The one from the influence function "
            f"({np.sqrt(cov[0, 0]):.4g}) was used instead.",
        )
    custom = result.effect_group == "user"
    rows = rows_of(pooled)
    return Fit(
        outcome=outcome,
        coefficients=Coefficients(["ATE", "POM0", "POM1"], [0]),
        params=np.ravel(result.effect).astype(float),
        cov=cov,
        df=np.inf,
        nobs=float(influence.shape[1]),
        covariance=f"HC0 ({result.method})",
        observations=Observations(
            rows=rows,
            kind="HC0",
            influence=influence,
            refit=None if custom else _Reestimator.of(result),
            variable=partial(_treatment, result.teff),
            why_not_refit="its effect_group is an array of weights" if custom else None,
        ),
        n_dropped=(rows.n_given or 0) - len(rows.positions),
        regressor_of=np.array([0, -1, -1]),
        warnings=notes,
    )


def _influence(conditions: Any, params: Floats, grouped: bool) -> Floats:
    """The influence of each row, the estimation of every nuisance model included."""
    moments = conditions.momcond(params)
    jacobian = conditions.gradient_momcond(params, centered=True)
    scale = divide(1.0, np.abs(jacobian).max(axis=1))
    rows = np.linalg.inv(jacobian * scale[:, None])[:2] * scale
    influence = -_EFFECTS @ rows @ moments.T / len(moments)
    if grouped:  # all estimators but IPW put the control rows first
        order = np.argsort(np.asarray(conditions.teff.treat_mask), kind="stable")
        influence = influence[:, np.argsort(order)]
    return influence


def _treatment(effect: Any, name: str) -> Variable:
    selection = effect.results_select.model
    if selection.endog_names not in (name, "y"):
        raise ValueError(
            f"permute={name!r} is not the treatment, which is {selection.endog_names!r}."
        )
    return Variable(None, pd.Series(effect.treatment), _as_regressor)


def _as_regressor(values: pd.Series) -> Floats:
    return values.to_numpy(float)[None]


@dataclass(frozen=True)
class _Reestimator:
    """Solves the same moment conditions on the rows of a draw."""

    conditions_class: Any
    outcome_class: Any
    endog: Floats
    exog: Floats
    treatment: Ints
    selection: Refitter
    effect_group: Any
    start: Floats
    grouped: bool

    @classmethod
    def of(cls, result: Any) -> _Reestimator:
        effect, selection = result.teff, result.teff.results_select
        return cls(
            type(result.results_gmm.model),
            type(effect.model_pool),
            effect.model_pool.endog,
            effect.model_pool.exog,
            np.asarray(effect.treatment).astype(int),
            Refitter.of(selection.model, np.asarray(selection.params), False),
            result.effect_group,
            np.asarray(result.results_gmm.params),
            result.method != "IPW",
        )

    def __call__(self, rows: Ints, reassigned: Floats | None) -> Refit | None:
        treatment = self.treatment if reassigned is None else reassigned[0].astype(int)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                return self._solve(rows, treatment)
            except REFIT_ERRORS:
                return None

    def _solve(self, rows: Ints, treatment: Ints) -> Refit | None:
        selection = self.selection.fit(rows, treatment * 1.0, self.selection.exog)
        pooled = self.outcome_class(self.endog[rows], self.exog[rows])
        effect = TreatmentEffect(pooled, treatment[rows], results_select=selection)
        target = None
        if self.effect_group != "all":
            target = 1.0 * (np.sort(treatment[rows]) == self.effect_group)
        conditions = self.conditions_class(
            pooled.endog,
            selection,
            None,
            teff=effect,
            effect_group=self.effect_group,
            probt=target,
        )
        root = optimize.root(conditions.momcond_mean, self.start, tol=1e-9)
        if not (root.success and converged(selection)):
            return None
        return Refit(
            _EFFECTS @ root.x[:2], _influence(conditions, root.x, self.grouped), None
        )
