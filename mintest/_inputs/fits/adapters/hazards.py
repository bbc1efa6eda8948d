"""The adapter for statsmodels' Cox model, PHReg.

Its own score residuals follow Breslow's rule for ties whatever the fit's, go wrong
in rows at risk at no event, and take quadratic time. So they are worked out here, as
in R's survival (Therneau and Grambsch 2000).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import sum_by
from mintest._core.arrays import Floats
from mintest._core.messages import listing
from mintest._core.tolerances import AS_PRINTED
from mintest._inputs.fits.adapters.statsmodels import read_statsmodels
from mintest._inputs.fits.adapters.statsmodels_draws import sandwich_influence
from mintest._inputs.fits.adapters.statsmodels_rows import (
    MISSING_GROUPS,
    PENALISED,
    REMOVED,
    clusters_of,
    scored_rows,
)
from mintest._inputs.fits.interface import MOST_MISSED, Fit


def read_hazards(result: Any) -> Fit:
    fit, model = read_statsmodels(result), result.model
    fit = replace(fit, warnings=(*fit.warnings, *_odd_status(model, fit.outcome)))
    clusters = clusters_of(result)
    if model.exog is None:
        return replace(fit, observations=REMOVED)
    if hasattr(result, "regularized"):
        return replace(fit, observations=PENALISED)
    if any(pd.isna(groups).any() for groups in clusters):
        return replace(fit, observations=MISSING_GROUPS)
    scores = np.zeros(model.exog.shape)
    for stratum, rows in enumerate(model.surv.stratum_rows):
        scores[rows] = _score_residuals(model, stratum, fit.params).T
    influence = sandwich_influence(-model.hessian(fit.params), scores)
    sandwich = "CR0" if clusters else "classical"
    observations = scored_rows(
        model, influence, sandwich, clusters, "it is a Cox model"
    )
    fit = replace(fit, observations=observations)
    if not (clusters and np.isfinite(influence).all()):
        return fit
    codes, groups = pd.factorize(clusters[0])
    totals = sum_by(influence, codes, len(groups))
    return _beside(fit, totals @ totals.T, model.ties == "efron")


def _odd_status(model: Any, outcome: str) -> Iterator[str]:
    """Which code is the event is the user's to say: R has 2 for it, and others 1."""
    codes = [] if model.status is None else np.unique(model.status).tolist()
    if others := [code for code in codes if code not in (0, 1)]:
        yield (
            f"The status of {outcome!r} holds {listing(others)}, and statsmodels takes "
            "every value but 1 as censored. If the event has another code, as 2 in R, "
            "these are not its hazard ratios. Pass a status that is 1 for the event "
            "and 0 otherwise, and fit again."
        )


def _beside(fit: Fit, robust: Floats, efron: bool) -> Fit:
    """The fit with its own robust covariance, unless that is plainly wrong."""
    shares = np.sqrt(np.diag(fit.cov) / np.diag(robust))
    if np.isnan(shares).all() or (not efron and np.abs(shares - 1).max() > AS_PRINTED):
        warning = (
            f"statsmodels' robust errors for {fit.outcome!r} are NaN or wrong, as they "
            "are when a row is at risk at no event. Those of the influence function "
            "were used instead."
        )
        return replace(fit, cov=robust, warnings=(*fit.warnings, warning))
    caveats = {
        i: f"statsmodels' robust error of {fit.coefficients.names[i]!r} for "
        f"{fit.outcome!r} is {shares[i]:.0%} of the influence function's: it ignores "
        "Efron's rule for ties, and miscounts rows that are at risk at no event. Fit "
        "it with ties='breslow', or use method='wild'."
        for i in np.flatnonzero(np.abs(shares - 1) > MOST_MISSED).tolist()
    }
    return replace(fit, caveats=caveats)


def _score_residuals(model: Any, stratum: int, params: Floats) -> Floats:
    """(p, n): the integral of x less its mean among those at risk, against
    the row's events less its hazard."""
    surv, times = model.surv, model.surv.ufailt[stratum]
    exog = np.asarray(surv.exog_s[stratum], dtype=float).T
    exog = exog - exog.mean(axis=1, keepdims=True)
    linear = params @ exog + (0 if surv.offset_s is None else surv.offset_s[stratum])
    risk, failed = np.exp(linear - linear.max()), surv.status_s[stratum] == 1
    # A row is at risk at times[first:stop]; unlike in R, at its time of entry too.
    first = np.searchsorted(times, surv.entry_s[stratum])
    stop = np.searchsorted(times, surv.time_s[stratum], side="right")
    moments, size = np.vstack([risk, exog * risk]), len(times) + 1
    changes = sum_by(moments, stop, size) - sum_by(moments, first, size)
    at_risk = np.cumsum(changes[:, :0:-1], axis=1)[:, ::-1]

    # Under Efron's rule, the j-th of d tied events finds j/d of each of them gone.
    when = stop[failed] - 1  # in order, as the rows are
    counts = np.bincount(when)[when]
    gone = (np.arange(len(when)) - np.searchsorted(when, when)) / counts
    gone *= model.ties == "efron"
    sums = at_risk[:, when] - gone * sum_by(moments[:, failed], when, size)[:, when]
    hazards = sums / sums[0] ** 2  # of each event, and its products with the means
    so_far = np.cumsum(sum_by(hazards, when + 1, size), axis=1)
    exposure = so_far[:, stop] - so_far[:, first]
    exposure[:, failed] -= sum_by(hazards * gone, when, size)[:, when]
    scores = risk * (exposure[1:] - exog * exposure[0])
    means = sum_by(sums[1:] / sums[0] / counts, when, size)[:, when]
    scores[:, failed] += exog[:, failed] - means
    return scores
