"""Choose the adapter for each fit that the user passes."""

from collections.abc import Callable, Mapping, ValuesView
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete.discrete_margins import DiscreteMargins
from statsmodels.genmod.generalized_estimating_equations import GEEMargins
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.treatment.treatment_effects import TreatmentEffectResults

from mintest._core.labels import unique_names
from mintest._inputs.fits.adapters.doubleml import read_doubleml
from mintest._inputs.fits.adapters.gee import read_gee
from mintest._inputs.fits.adapters.hazards import read_hazards
from mintest._inputs.fits.adapters.linearmodels import (
    read_absorbing,
    read_iv,
    read_panel,
)
from mintest._inputs.fits.adapters.margins import read_margins
from mintest._inputs.fits.adapters.pyfixest import read_fixest, read_fixest_multi
from mintest._inputs.fits.adapters.statsmodels import (
    read_each_outcome,
    read_mice,
    read_statsmodels,
)
from mintest._inputs.fits.adapters.treatment_effect import read_treatment_effect
from mintest._inputs.fits.interface import Fit

_MARGINS = (DiscreteMargins, GEEMargins)
# The first row whose library and class a result belongs to reads it.
_ADAPTERS: tuple[tuple[str, str, Callable[[Any], Fit]], ...] = (
    ("statsmodels", "TreatmentEffectResults", read_treatment_effect),
    ("statsmodels", "MICEResults", read_mice),
    ("statsmodels", "GEEResults", read_gee),
    ("statsmodels", "PHRegResults", read_hazards),
    ("pyfixest", "Feols", read_fixest),
    ("linearmodels", "PanelResults", read_panel),
    ("linearmodels", "OLSResults", read_iv),
    ("linearmodels", "AbsorbingLSResults", read_absorbing),
    ("doubleml", "DoubleML", read_doubleml),
    ("doubleml", "DoubleMLAPOS", read_doubleml),
    ("doubleml", "DoubleMLQTE", read_doubleml),
)


def attach(name: str, method: Callable[..., Any]) -> None:
    """Give every statsmodels result a method."""
    for base in (LikelihoodModelResults, TreatmentEffectResults, *_MARGINS):
        setattr(base, name, method)


def read_fits(given: Any) -> tuple[dict[Any, Fit], bool]:
    """The fits by label, and whether the user passed a collection of them."""
    if isinstance(given, Mapping):
        fits = {label: _read_fit(result) for label, result in given.items()}
    elif isinstance(given, list | tuple | ValuesView):
        fits = _by_name([pair for result in given for pair in _named_fits(result)])
    else:
        return _by_name(_named_fits(given)), _is_multi(given)
    if not fits:
        raise ValueError("The family is empty: pass at least one fit.")
    return fits, True


def _by_name(named: list[tuple[str, Fit]]) -> dict[Any, Fit]:
    names = unique_names([name for name, _ in named])
    return {name: fit for name, (_, fit) in zip(names, named, strict=True)}


def _named_fits(result: Any) -> list[tuple[str, Fit]]:
    if _is(result, "pyfixest", "FixestMulti"):
        return read_fixest_multi(result)
    if _is_multi(result):
        return read_each_outcome(getattr(result, "_results", result))
    fit = _read_fit(result)
    return [(fit.outcome, fit)]


def _is(result: Any, library: str, name: str) -> bool:
    """`isinstance`, without importing a library that may be absent or slow to load."""
    return any(
        base.__name__ == name and base.__module__.partition(".")[0] == library
        for base in type(result).__mro__
    )


def _is_multi(result: Any) -> bool:
    unwrapped = getattr(result, "_results", result)
    if isinstance(unwrapped, RegressionResults):
        return np.ndim(unwrapped.params) == 2
    return _is(result, "pyfixest", "FixestMulti")


def _read_fit(result: Any) -> Fit:
    if _is_multi(result):
        raise _not_a_fit(result, "It holds several: pass it alone, or in a list.")
    if isinstance(result, _MARGINS):
        return read_margins(result, _read_fit(result.results))
    unwrapped = getattr(result, "_results", result)
    for library, name, read in _ADAPTERS:
        if _is(unwrapped, library, name):
            return read(unwrapped)
    if isinstance(unwrapped, LikelihoodModelResults) and hasattr(unwrapped, "model"):
        return read_statsmodels(unwrapped)
    if hasattr(result, "fit") and not type(result).__module__.startswith("doubleml"):
        raise _not_a_fit(result, "Call .fit() on it first.")
    raise _not_a_fit(
        result,
        "Pass a fit that has a covariance, a list or dict of them, or use "
        "mintest.from_estimates(params, cov).",
    )


def _not_a_fit(result: Any, advice: str) -> TypeError:
    name = type(result).__name__
    return TypeError(f"A {name} is not a fit that can be tested. {advice}")
