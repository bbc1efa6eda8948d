"""The adapter for statsmodels' TreatmentEffect results."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial, partialmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.regression.linear_model import RegressionModel
from statsmodels.treatment.treatment_effects import TreatmentEffect

from mintest._core.algebra import divide, orthonormalise
from mintest._core.arrays import Floats, Ints
from mintest._core.facts import CovType
from mintest._core.sample import Refit
from mintest._core.tolerances import AS_PRINTED, EXACT, ITERATED
from mintest._inputs.fits.adapters.statsmodels_draws import Refitter, attempt, converged
from mintest._inputs.fits.adapters.statsmodels_rows import outcome_of, rows_of
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.interface import (
    Equation,
    Fit,
    Observations,
    Sandwich,
    Scores,
    Variable,
)

# ATE, POM0 and POM1, from the first two parameters of the moment conditions.
_EFFECTS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
_METHODS = {
    "_IPWGMM": "IPW",
    "_RAGMM": "RA",
    "_AIPWGMM": "AIPW",
    "_AIPWWLSGMM": "AIPW-WLS",
    "_IPWRAGMM": "IPW-RA",
}
# Numerical derivatives step by this share of each parameter's natural scale.
_STEP = 1e-5


def read_treatment_effect(result: Any) -> Fit:
    gmm, pooled = result.results_gmm, result.teff.model_pool
    outcome = outcome_of(pooled)
    try:
        influence = _influence(gmm.model, np.asarray(gmm.params))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"The effect on {outcome!r} is not estimable: a covariate is collinear "
            "with others, or constant, among the treated or the controls. Drop it, or "
            "merge its sparse categories."
        ) from None
    influence = _EFFECTS @ influence[:2]
    cov, notes = _covariance(result, influence, outcome)
    rows = rows_of(pooled)
    return Fit(
        outcome=outcome,
        coefficients=Coefficients(["ATE", "POM0", "POM1"], [0]),
        params=np.ravel(result.effect).astype(float),
        cov=cov,
        df=np.inf,
        nobs=float(influence.shape[1]),
        covariance=CovType(f"HC0 ({_method(gmm.model)})"),
        observations=Observations(
            model=Scores(influence, _Reestimator.of(result)),
            rows=rows,
            cov_type="HC0",
            variable=partial(_treatment, result.teff),
        ),
        n_dropped=rows.n_given - len(rows.positions),
        sandwich=_sandwich(np.asarray(result.teff.treatment, dtype=float)),
        warnings=notes,
    )


def _sandwich(treated: Floats) -> Sandwich:
    """The arms alone: ATE and POM0 are one regression's, and POM1 is another's."""
    ones = np.ones(len(treated))
    equations = (
        Equation(np.array([0, 1]), np.array([treated, ones]), ones),
        Equation(np.array([2]), treated[None], ones),
    )
    return Sandwich(equations, (), 1.0, in_use=True)


def _method(conditions: Any) -> str:
    """In statsmodels 0.14.0, the result's own `method` is "IPW" for all five."""
    return _METHODS[type(conditions).__name__]


def _covariance(
    result: Any, influence: Floats, outcome: str
) -> tuple[Floats, tuple[str, ...]]:
    """statsmodels' own, unless the influence function contradicts it."""
    cov = influence @ influence.T
    reported, errors = np.ravel(result.sd), np.sqrt(np.diag(cov))
    wrong = ~np.isclose(reported, errors, rtol=AS_PRINTED, atol=0)
    if not wrong.any():
        leading = np.asarray(result.results_gmm.cov_params())[:2, :2]
        return _EFFECTS @ leading @ _EFFECTS.T, ()
    first = int(wrong.argmax())
    return cov, (
        f"statsmodels' own standard error of {result.c_names[first]} for {outcome!r} "
        f"({reported[first]:.4g}) is unreliable, as happens with a single covariate "
        "or one in very large units. The errors from the influence function were used "
        f"instead ({errors[first]:.4g}).",
    )


def _influence(conditions: Any, params: Floats) -> Floats:
    """Each row's influence on every parameter, the nuisance models' included."""
    method = _method(conditions)
    steps = _STEP * _directions(conditions.teff, method)
    # statsmodels' own derivative has one step for all, too long for income in dollars.
    changes = np.column_stack(
        [
            conditions.momcond_mean(params + step)
            - conditions.momcond_mean(params - step)
            for step in steps.T
        ]
    )
    sizes = divide(1.0, np.abs(changes).max(axis=1))
    changes *= sizes[:, None]
    if not np.linalg.cond(changes) < 1 / EXACT:
        raise np.linalg.LinAlgError("The moment conditions have no single solution.")
    moments = conditions.momcond(params) * sizes
    influence = steps @ np.linalg.solve(changes, moments.T) * (-2 / len(moments))
    if method == "IPW":
        return influence
    # The other estimators put the control rows first.
    order = np.argsort(np.asarray(conditions.teff.treat_mask), kind="stable")
    return influence[:, np.argsort(order)]


def _directions(effect: Any, method: str) -> Floats:
    """Changes in the parameters that move their model's predictions appreciably, and
    at right angles, however the covariates are coded."""

    def whitener(exog: Floats) -> Floats:
        basis, mixing = orthonormalise(np.asarray(exog, dtype=float).T)
        if len(basis) < exog.shape[1]:
            raise np.linalg.LinAlgError("The covariates are collinear.")
        return mixing.T * np.sqrt(len(exog))

    pooled = effect.model_pool
    size = np.sqrt(np.mean(np.square(pooled.endog, dtype=float)))
    blocks = [np.eye(2) * size]
    if method != "IPW":
        unit = size if isinstance(pooled, RegressionModel) else 1.0
        blocks += [unit * whitener(pooled.exog)] * 2
    if method != "RA":
        blocks.append(whitener(effect.results_select.model.exog))
    return linalg.block_diag(*blocks)


def _treatment(effect: Any, name: str) -> Variable:
    selection = effect.results_select.model
    if selection.endog_names not in (name, "y"):
        raise ValueError(
            f"permute={name!r} is not the treatment, {selection.endog_names!r}."
        )
    return Variable(
        None, pd.Series(effect.treatment), _as_regressor, np.array([0, -1, -1])
    )


def _as_regressor(values: pd.Series) -> Floats:
    return values.to_numpy(float)[None]


@cache
def _quiet(model_class: Any) -> Any:
    """TreatmentEffect fits the outcome models itself, and passes them no `disp`."""
    if not issubclass(model_class, DiscreteModel):
        return model_class
    fit = partialmethod(model_class.fit, disp=False)
    return type(model_class.__name__, (model_class,), {"fit": fit})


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
    uses_selection: bool

    @classmethod
    def of(cls, result: Any) -> _Reestimator:
        effect = result.teff
        return cls(
            type(result.results_gmm.model),
            type(effect.model_pool),
            effect.model_pool.endog,
            effect.model_pool.exog,
            np.asarray(effect.treatment).astype(int),
            Refitter.of(effect.results_select, with_own_cov=False),
            result.effect_group,
            np.asarray(result.results_gmm.params),
            _method(result.results_gmm.model) != "RA",
        )

    def __call__(
        self, rows: Ints, reassigned: Floats | None, matrix: Floats
    ) -> Refit | None:
        treatment = self.treatment if reassigned is None else reassigned[0].astype(int)
        return attempt(lambda: self._solve(rows, treatment, matrix @ _EFFECTS))

    def _solve(self, rows: Ints, treatment: Ints, matrix: Floats) -> Refit | None:
        fits = self.selection.fits(rows, treatment * 1.0, self.selection.exog)
        selection = next(filter(converged, fits) if self.uses_selection else fits, None)
        if selection is None:
            return None
        params = self.start.copy()
        if self.uses_selection:
            params[-len(selection.params) :] = selection.params
        conditions = self._conditions(rows, treatment[rows], selection)
        # Newton's method. With linear outcome models its first step is exact.
        for _ in range(20):
            influence = _influence(conditions, params)
            step = influence.sum(axis=1)
            params += step
            if (np.abs(step) <= ITERATED * np.linalg.norm(influence, axis=1)).all():
                return Refit(matrix @ params[:2], matrix @ influence[:2], None)
        return None

    def _conditions(self, rows: Ints, treatment: Ints, selection: Any) -> Any:
        pooled = _quiet(self.outcome_class)(self.endog[rows], self.exog[rows])
        target = None
        if self.effect_group != "all":
            target = 1.0 * (np.sort(treatment) == self.effect_group)
        return self.conditions_class(
            pooled.endog,
            selection,
            None,
            teff=TreatmentEffect(pooled, treatment, results_select=selection),
            effect_group=self.effect_group,
            probt=target,
        )
