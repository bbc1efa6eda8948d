"""The adapter for statsmodels' marginal effects, which are functions of a fit."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from statsmodels.discrete import discrete_margins

from mintest._core.arrays import Floats
from mintest._core.tolerances import AS_PRINTED, TIED
from mintest._inputs.fits.adapters.statsmodels_parameters import in_each
from mintest._inputs.fits.adapters.terms import labels_of, specification, terms_of
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.derivatives import gradient_of
from mintest._inputs.fits.interface import Fit, Scores


def read_margins(margins: Any, fit: Fit) -> Fit:
    """`fit` is the model's own."""
    model, options = margins.results.model, margins.margeff_options
    if options["at"] == "all" or model.exog is None:
        raise ValueError(
            f"The marginal effects of {fit.outcome!r} cannot be tested with at='all', "
            "or after remove_data(). Use get_margeff(at='overall') on a whole fit."
        )
    varies = model.exog.var(axis=0) != 0
    params = np.ravel(margins.margeff, order="F").astype(float)
    effects = replace(
        fit,
        coefficients=_coefficients(model, np.flatnonzero(varies).tolist()),
        params=params,
        cov=np.asarray(margins.margeff_cov, dtype=float),
        df=np.inf,
        covariance=f"{fit.covariance}, delta method",
        bread=None,
        caveats={},
    )
    gradient = _gradient(margins, fit)
    if gradient is None:
        # Failing the gradient, an effect rests on its own regressor's coefficients.
        columns = np.arange(len(fit.params)) % len(varies)
        columns[len(fit.params) - getattr(model, "k_extra", 0) :] = -1
        own = np.equal.outer(np.resize(np.flatnonzero(varies), len(params)), columns)
        reason = (
            "its marginal effects cannot be computed again, as when statsmodels has "
            "forgotten their atexog or the data have changed. Write the effects as a "
            "function of the coefficients, and test that on the fit"
        )
        return replace(effects, observations=reason, gradient=own * 1.0)
    data = fit.observations
    if not isinstance(data, str):
        assert isinstance(data.model, Scores)
        data = replace(
            data,
            model=Scores(gradient @ data.model.influence, repeats=data.model.repeats),
            variable=None,
            why_not_refit="it holds marginal effects",
        )
    return replace(effects, observations=data, gradient=gradient)


def _coefficients(model: Any, columns: list[int]) -> Coefficients:
    names, spec = [str(model.exog_names[i]) for i in columns], specification(model)
    if getattr(model, "J", 1) == 1:
        terms, labels = terms_of(spec, names), labels_of(spec, names)
        return Coefficients(names, range(len(names)), terms, labels)
    every = [f"{n} ({choice})" for choice in model._ynames_map.values() for n in names]
    return Coefficients(every, range(len(every)), in_each(spec, names, len(every)))


def _gradient(margins: Any, fit: Fit) -> Floats | None:
    """The effects forget some of their options, so each choice of those is tried.

    None if no choice gives back the effects and their standard errors.
    """
    model, options = margins.results.model, margins.margeff_options
    varies, own = model.exog.var(axis=0) != 0, np.ravel(margins.margeff, order="F")
    exog = discrete_margins._get_margeff_exog(model.exog, options["at"], None, varies)

    def effects(dummies: Any, counts: Any, point: Floats) -> Floats:
        by_row = model._derivative_exog(point, exog, options["method"], dummies, counts)
        return by_row.mean(axis=0)[np.resize(varies, by_row.shape[1])]

    dummies = discrete_margins._get_dummy_index(model.exog, None)[0]
    counts = discrete_margins._get_count_index(model.exog, None)[0]
    choices = list(product((None, dummies), (None, counts)))
    if hasattr(margins, "dummy_idx"):
        choices = [(margins.dummy_idx, margins.count_idx)]
    for function in (partial(effects, *choice) for choice in choices):
        if np.allclose(function(fit.params), own, rtol=TIED, atol=0):
            gradient = gradient_of(function, fit.params, fit.cov)
            variances = np.diag(gradient @ fit.cov @ gradient.T)
            if np.allclose(variances, np.diag(margins.margeff_cov), AS_PRINTED, 0):
                return gradient
    return None
