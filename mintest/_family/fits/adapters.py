"""Choose the adapter for each fit that the user passes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from statsmodels.base.model import LikelihoodModelResults
from statsmodels.treatment.treatment_effects import TreatmentEffectResults

from mintest._family.fits.fit import Fit
from mintest._family.fits.statsmodels_fit import read_statsmodels
from mintest._family.fits.treatment_effect import read_treatment_effect
from mintest._family.hypotheses import unique_names


def attach(name: str, method: Callable[..., Any]) -> None:
    """Give every statsmodels result a method."""
    for base in (LikelihoodModelResults, TreatmentEffectResults):
        setattr(base, name, method)


def read_fits(given: Any) -> tuple[dict[Any, Fit], bool]:
    """The fits by label, and whether the user passed a collection of them."""
    if isinstance(given, Mapping):
        fits = {label: read_fit(result) for label, result in given.items()}
    elif isinstance(given, list | tuple):
        listed = [read_fit(result) for result in given]
        fits = dict(zip(unique_names([f.outcome for f in listed]), listed, strict=True))
    else:
        fit = read_fit(given)
        return {fit.outcome: fit}, False
    if not fits:
        raise ValueError("The family is empty: pass at least one fit.")
    return fits, True


def read_fit(result: Any) -> Fit:
    if isinstance(result, TreatmentEffectResults):
        return read_treatment_effect(result)
    unwrapped = getattr(result, "_results", result)
    if isinstance(unwrapped, LikelihoodModelResults):
        return read_statsmodels(unwrapped)
    advice = (
        "Call .fit() on it first."
        if hasattr(result, "fit")
        else (
            "Pass a fit that has a covariance, a list or dict of them, or use "
            "mintest.from_estimates(params, cov)."
        )
    )
    raise TypeError(
        f"A {type(result).__name__} is not a fit that can be tested. {advice}"
    )
