"""The adapter for statsmodels' marginal effects, which are functions of a fit.

Each is a change in the mean prediction between two sets of regressors, over the change
in the effect's own column. `counterfactuals` says which sets a label stands for.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from statsmodels.discrete import discrete_margins
from statsmodels.discrete.discrete_model import BinaryModel, MultinomialModel
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFGeneric

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.tolerances import AS_PRINTED, ITERATED
from mintest._inputs.fits.adapters.counterfactuals import (
    BY_HAND,
    Counterfactuals,
    NoEffect,
    Pair,
)
from mintest._inputs.fits.adapters.statsmodels_parameters import in_each
from mintest._inputs.fits.adapters.terms import labels_of, specification, terms_of
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.interface import Fit, Scores

_STEP = 1e-4  # of a derivative, in standard deviations
_UNKNOWN_POINT = "statsmodels has forgotten their atexog, or the data have changed"


def read_margins(margins: Any, fit: Fit) -> Fit:
    """`fit` is the model's own."""
    model, options = margins.results.model, margins.margeff_options
    if options["at"] == "all" or model.exog is None:
        raise ValueError(
            f"The marginal effects of {fit.outcome!r} cannot be tested with at='all', "
            "or after remove_data(). Use get_margeff(at='overall') on a whole fit."
        )
    _check_not_miscomputed(model, options["method"], fit.outcome)
    effects = _Effects(margins, fit.params)
    coefficients = _coefficients(model, effects.columns)
    faults, recomputed = effects.follow_labels()
    caveats = {
        i: f"The marginal effect {name!r} for {fit.outcome!r} is not that of a "
        f"variable, since statsmodels moves its column alone: {faults[row]}."
        for i, name in enumerate(coefficients.names)
        if (row := i % len(effects.columns)) in faults
    }
    reported = np.asarray(margins.margeff_cov, dtype=float)
    fit = replace(
        fit,
        coefficients=coefficients,
        params=effects.values.ravel(),
        df=np.inf,
        covariance=replace(fit.covariance, via="delta method"),
        bread=None,
        ratio=None,
        caveats=caveats,
        warnings=(*fit.warnings, *_ignored(model, fit.outcome)),
    )
    if effects.gradient is None:
        # Failing the gradient, an effect rests on its own regressor's coefficients.
        columns = np.arange(len(fit.cov)) % model.exog.shape[1]
        columns[len(fit.cov) - getattr(model, "k_extra", 0) :] = -1
        involved = np.equal.outer(np.resize(effects.columns, len(reported)), columns)
        reason = (
            f"its marginal effects cannot be computed again, as when {_UNKNOWN_POINT}. "
            f"{BY_HAND}"
        )
        return replace(fit, cov=reported, observations=reason, gradient=involved * 1.0)
    gradient = effects.gradient.reshape(len(reported), -1)
    cov = gradient @ fit.cov @ gradient.T
    if not recomputed and np.allclose(np.diag(cov), np.diag(reported), AS_PRINTED, 0):
        cov = reported
    data = fit.observations
    if not isinstance(data, str):
        assert isinstance(data.model, Scores)
        data = replace(
            data,
            model=replace(
                data.model, influence=gradient @ data.model.influence, refit=None
            ),
            variable=None,
            why_not_refit="it holds marginal effects",
        )
    return replace(fit, cov=cov, observations=data, gradient=gradient)


def _check_not_miscomputed(model: Any, method: str, outcome: str) -> None:
    if isinstance(model, TruncatedLFGeneric | HurdleCountModel):
        fault = "take the mean to be the exponential of the linear predictor"
    elif isinstance(model, MultinomialModel) and "ex" in method:
        fault = f"multiply by the wrong regressors under method={method!r}"
    else:
        return
    raise ValueError(
        f"statsmodels' marginal effects for {outcome!r} are wrong: for a "
        f"{type(model).__name__} model they {fault}. {BY_HAND}."
    )


def _ignored(model: Any, outcome: str) -> Iterator[str]:
    copies = np.ptp(getattr(model, "freq_weights", 1)) > 0
    if copies or np.any(getattr(model, "offset", None)):
        yield (
            f"statsmodels' marginal effects for {outcome!r} ignore its "
            f"{'frequency weights' if copies else 'offset'}, so they are not those of "
            f"the sample. {BY_HAND}."
        )


def _coefficients(model: Any, columns: list[int]) -> Coefficients:
    names, spec = [str(model.exog_names[i]) for i in columns], specification(model)
    if getattr(model, "J", 1) == 1:
        terms, labels = terms_of(spec, names), labels_of(spec, names)
        return Coefficients(names, range(len(names)), terms, labels)
    every = [f"{n} ({choice})" for choice in model._ynames_map.values() for n in names]
    return Coefficients(every, range(len(every)), in_each(spec, names, len(every)))


class _Effects:
    """Of k columns on the means of J choices, with p parameters; J is mostly 1."""

    values: Floats  # (J, k)
    gradient: Floats | None  # (J, k, p); None if they cannot be computed again

    def __init__(self, margins: Any, params: Floats) -> None:
        self._model = model = margins.results.model
        self._at, self._method = map(margins.margeff_options.get, ("at", "method"))
        self._exog = np.asarray(model.exog, dtype=float)
        varies, width = self._exog.var(axis=0) != 0, self._exog.shape[1]
        self.columns: list[int] = np.flatnonzero(varies).tolist()
        self._point = discrete_margins._get_margeff_exog(
            self._exog, self._at, None, varies
        )
        self._size = len(params)
        slopes = params[: len(params) - getattr(model, "k_extra", 0)]
        self._slopes = slopes.reshape(width, -1, order="F")
        self.values = np.array(margins.margeff, float).reshape(len(self.columns), -1).T
        self._spread = np.std(self._exog @ self._slopes)
        self.gradient = None
        self._dummies, self._counts = self._find_options(margins)

    def _find_options(self, margins: Any) -> tuple[Any, Any]:
        """The dummies and counts that give back statsmodels' effects, if any do.

        A GEE's effects forget those options, so each choice is tried.
        """
        if hasattr(margins, "dummy_idx"):
            choices = [(margins.dummy_idx, margins.count_idx)]
        else:
            dummies = discrete_margins._get_dummy_index(self._exog, None)[0]
            counts = discrete_margins._get_count_index(self._exog, None)[0]
            choices = list(product((None, dummies), (None, counts)))
        choices = [(_listed(first), _listed(second)) for first, second in choices]
        errors = np.reshape(margins.margeff_se, self.values.T.shape).T
        slack = ITERATED * np.abs(self.values) + _STEP * np.nan_to_num(errors)
        for choice in choices:
            found = [self._between(c, self._alone(c, *choice)) for c in self.columns]
            values, gradient = (np.stack(part, 1) for part in zip(*found, strict=True))
            if (np.abs(values - self.values) <= slack).all():
                self.gradient = gradient
                return choice
        return choices[0]

    def follow_labels(self) -> tuple[dict[int, str], bool]:
        """Replace the effects that are not what their labels say. Returns what is
        wrong with any that could not be, by row, and whether any were."""
        design = Counterfactuals(self._model, self._point, self._at, self._counts)
        faults, recomputed = {}, False
        for row, column in enumerate(self.columns):
            try:
                design.check_not_hand_made(column, self._dummies)
                if not design.has_company(column):
                    continue
                if self.gradient is None:
                    raise NoEffect(f"it cannot be worked out, as {_UNKNOWN_POINT}")
                pair = design.pair(column, elasticity="ex" in self._method)
            except NoEffect as reason:
                faults[row] = str(reason)
                continue
            self.values[:, row], self.gradient[:, row] = self._between(column, pair)
            recomputed = True
        return faults, recomputed

    def _alone(self, column: int, dummies: list[int], counts: list[int]) -> Pair:
        """As statsmodels does it: every other column stays where it is."""
        low, high = self._point.copy(), self._point.copy()
        if column in dummies:
            low[:, column], high[:, column] = 0, 1
            return low, high
        # Beside its square, a year's coefficient is huge, and the step must be short.
        reach = divide(self._spread, np.abs(self._slopes[column]).max())
        step = _STEP * min(self._exog[:, column].std(), float(reach) or np.inf)
        low[:, column] -= 1 if column in counts else step
        high[:, column] += 1 if column in counts else step
        return low, high

    def _between(self, column: int, pair: Pair) -> tuple[Floats, Floats]:
        """The effect (J,) and its gradient (J, p), from regressors (n, width)."""
        low, high = pair
        weights = 1 / (high[:, column] - low[:, column]) / len(low)
        if "ex" in self._method:
            weights *= (high[:, column] + low[:, column]) / 2
        (before, slope_before), (after, slope_after) = map(self._response, pair)
        gradient = np.zeros((after.shape[1], self._size))
        # In two terms, neither of which is a small difference of large sums.
        for slopes, rows in (
            (slope_after - slope_before, low),
            (slope_after, high - low),
        ):
            term = np.tensordot(slopes * weights[:, None, None], rows, (0, 0))
            gradient[:, : self._slopes.size] += term.reshape(len(term), -1)
        return weights @ (after - before), gradient

    def _response(self, exog: Floats) -> tuple[Floats, Floats]:
        """The means (n, J) or their logarithms, and their derivatives (n, J, m) in the
        m linear predictors."""
        model, linear = self._model, exog @ self._slopes
        if isinstance(model, MultinomialModel):
            means = model.cdf(linear)
            slopes = np.eye(means.shape[1])[:, 1:] - means[:, None, 1:]
            slopes *= means[..., None]
        elif isinstance(model, BinaryModel):
            means, slopes = model.cdf(linear), model.pdf(linear)[..., None]
        elif hasattr(model, "family"):
            link = model.family.link
            means, slopes = link.inverse(linear), link.inverse_deriv(linear)[..., None]
        else:
            means, slopes = np.exp(linear), np.exp(linear)[..., None]
        if "ey" in self._method:
            return np.log(np.abs(means)), slopes / means[..., None]
        return means, slopes


def _listed(indices: Any) -> list[int]:
    return [] if indices is None else np.ravel(indices).tolist()
