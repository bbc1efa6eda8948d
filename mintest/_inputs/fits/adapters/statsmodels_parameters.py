"""What each parameter of a statsmodels model is: its name, and what it multiplies."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import NominalGEE, OrdinalGEE
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from mintest._core.arrays import Floats, Ints
from mintest._inputs.fits.adapters.terms import labels_of, specification, terms_of
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.interface import INTERCEPTS

# Zero-inflated and hurdle models have a second intercept.
_INTERCEPTS = {part + name for name in INTERCEPTS for part in ("", "inflate_", "zm_")}
# A time-series model's parameters are told apart only by their names.
_NOT_EFFECTS_IN_TIME = re.compile(
    r"""(intercept|sigma2?|var|sqrt\.(var|cov)|measurement_variance)([.\[].*)?
    | .*cov\.chol.* | initial_(level|trend|seasonal).*
    | (frequency|damping)\.cycle | damping_trend  # bounded away from zero
    | p\[\d+->\d+\]  # the chances of changing regime
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Predictor:
    """A linear predictor: some parameters, and the columns that they multiply."""

    positions: Ints
    exog: Floats | None  # (n, p); None if it is gone, or unknown


def names_of(result: Any) -> list[str]:
    model = result.model
    # An ETS model keeps its own names, and remove_data() can leave none.
    names = model.data.param_names or getattr(model, "param_names", [])
    names = [str(name) for name in names]
    return names + [f"extra{i + 1}" for i in range(len(result.params) - len(names))]


def predictors_of(result: Any) -> list[Predictor]:
    """The parameters outside them all are thresholds, or describe the spread."""
    model, size = result.model, np.size(result.params)
    if isinstance(model, TimeSeriesModel):
        return _predictors_in_time(model, names_of(result))
    exog = getattr(model, "exog", None)
    if np.ndim(result.params) == 2:
        width = len(result.params)
        parts = [(start, width, exog) for start in range(0, size, width)]
    elif hasattr(model, "k_inflate"):
        width = size - model.k_inflate - getattr(model.model_main, "k_extra", 0)
        parts = [(0, model.k_inflate, model.exog_infl), (model.k_inflate, width, exog)]
    elif hasattr(model, "model2"):  # a hurdle
        width = (size - model.k_extra1 - model.k_extra2) // 2
        parts = [(0, width, exog), (width + model.k_extra1, width, exog)]
    else:
        parts = [(0, size - _count_extras(model, names_of(result)), exog)]
    return [
        Predictor(np.arange(start, start + width), _if_as_wide(columns, width))
        for start, width, columns in parts
    ]


def _count_extras(model: Any, names: list[str]) -> int:
    if hasattr(model, "k_fe"):
        return len(names) - model.k_fe
    if hasattr(model, "exog_scale"):  # a Gaussian process
        return len(names) - model.k_exog
    if hasattr(model, "link_precision"):  # a beta model's k_extra is always 1
        return model.exog_precision.shape[1]
    return getattr(model, "k_extra", 0)


def _if_as_wide(exog: Any, width: int) -> Floats | None:
    return np.asarray(exog, dtype=float) if np.shape(exog)[1:] == (width,) else None


def _predictors_in_time(model: Any, names: list[str]) -> list[Predictor]:
    if hasattr(model, "_x"):  # an autoregression by least squares
        return [Predictor(np.arange(len(names)), _if_as_wide(model._x, len(names)))]
    columns = _exog_names(model)
    exog = _if_as_wide(model.exog, len(columns))
    if exog is None:
        return []
    # How each sort of model names a regressor's coefficient, and its own intercept.
    patterns = [("", "", "intercept"), ("beta.", "", "intercept")]
    patterns += [
        ("beta.", f".{y}", f"intercept.{y}") for y in np.ravel(model.endog_names)
    ]
    patterns += [("", f"[{i}]", "") for i in range(getattr(model, "k_regimes", 0))]
    predictors = []
    for prefix, suffix, intercept in patterns:
        wanted = [prefix + column + suffix for column in columns]
        if set(wanted) <= set(names):
            intercepts = [intercept] if intercept in set(names) - set(wanted) else []
            positions = np.array([names.index(name) for name in wanted + intercepts])
            ones = np.ones((len(exog), len(intercepts)))
            predictors.append(Predictor(positions, np.hstack([exog, ones])))
    return predictors


def _exog_names(model: Any) -> list[str]:
    given: Any = getattr(model.data, "orig_exog", None)
    if isinstance(given, pd.DataFrame | pd.Series):
        return [str(name) for name in pd.DataFrame(given).columns]
    return [str(name) for name in model.data.xnames or []] if np.ndim(given) else []


def coefficients_of(result: Any) -> Coefficients:
    model, names = result.model, names_of(result)
    predictors = predictors_of(result)
    if isinstance(model, TimeSeriesModel):
        effects = _effects_in_time(result, names)
    else:
        effects = [int(i) for predictor in predictors for i in predictor.positions]
    intercepts = _intercepts(model, predictors, names)
    default = [i for i in effects if i not in intercepts]
    spec = specification(model)
    if np.ndim(result.params) == 2:
        labelled = [f"{n} ({choice})" for choice in _choices(result) for n in names]
        return Coefficients(labelled, default, in_each(spec, names, len(labelled)))
    if isinstance(model, NominalGEE):
        columns = [
            name.rpartition("[")[0] for name in names[: len(names) // model.ncut]
        ]
        return Coefficients(names, default, in_each(spec, columns, len(names)))
    if hasattr(model, "model2"):
        return _with_given_names(model, Coefficients(names, default), predictors)
    n_leading = None
    if not isinstance(model, TimeSeriesModel):
        n_leading = int(predictors[-1].positions.max(initial=-1)) + 1
    terms, labels = terms_of(spec, names), labels_of(spec, names)
    return Coefficients(names, default, terms, labels, n_leading)


def _effects_in_time(result: Any, names: list[str]) -> list[int]:
    model = result.model
    left_out = set(getattr(result, "fixed_params", ()))
    left_out |= set(filter(_NOT_EFFECTS_IN_TIME.fullmatch, names)) - set(
        _exog_names(model)
    )
    # Coefficients of the constant, also where no predictor shows them.
    constants = [*INTERCEPTS]
    if np.ndim(model.exog) == 2:
        pairs = zip(_exog_names(model), model.exog.T, strict=False)
        constants += [name for name, column in pairs if _is_constant(column)]
    either = "|".join(map(re.escape, constants))
    patterns = [rf"(beta\.)?({either})(\[\d+\]|\.L0)?", rf"beta\.({either})\..*"]
    if getattr(model, "exog_tvtp", None) is not None:
        constant = np.flatnonzero(_is_constant(np.asarray(model.exog_tvtp)))
        patterns += [rf"p\[.*\]\.tvtp{column}" for column in constant]
    left_out |= set(filter(re.compile("|".join(patterns)).fullmatch, names))
    return [i for i, name in enumerate(names) if name not in left_out]


def _is_constant(columns: Floats) -> Any:
    return (columns == columns[0]).all(axis=0) & (columns[0] != 0)


def _intercepts(model: Any, predictors: list[Predictor], names: list[str]) -> set[int]:
    """With the thresholds of an ordinal GEE, which stand where its intercept would."""
    if isinstance(model, OrdinalGEE):
        return set(range(len(model.endog_values) - 1))
    if isinstance(model, NominalGEE):
        blocks = np.arange(len(names)).reshape(model.ncut, -1)
        predictors = [Predictor(b, np.asarray(model.exog_orig, float)) for b in blocks]
    found, inflated = set(), hasattr(model, "k_inflate")
    for predictor in predictors:
        positions = predictor.positions.tolist()
        named = [i for i in positions if names[i % len(names)] in _INTERCEPTS]
        if predictor.exog is not None:
            constant = np.flatnonzero(_is_constant(predictor.exog)).tolist()
        elif isinstance(model, TimeSeriesModel) or (inflated and 0 in positions):
            constant = []  # const_idx counts the columns of exog, and these are others
        else:
            constant = [i for i in [model.data.const_idx] if i is not None]
        # A second constant is no intercept but a mistake, which must not go unnoticed.
        found.update(named or [positions[int(i)] for i in constant[:1]])
    return found


def _choices(result: Any) -> list[Any]:
    """A multinomial model's choices but the first, or a multivariate one's outcomes."""
    model, count = result.model, np.shape(result.params)[1]
    if hasattr(model, "k_endog"):
        return list(model.endog_names)
    choices = getattr(model, "_ynames_map", {})
    return [choices.get(number, number) for number in range(1, count + 1)]


def in_each(spec: Any, columns: list[str], size: int) -> dict[str, list[int]]:
    """Where the same regressors recur, a name stands for all its coefficients."""
    terms = {name: [i] for i, name in enumerate(columns)} | terms_of(spec, columns)
    starts = range(0, size, len(columns))
    return {term: [s + i for s in starts for i in terms[term]] for term in terms}


def _with_given_names(
    model: Any, made_up: Coefficients, predictors: list[Predictor]
) -> Coefficients:
    """A hurdle model forgets its columns' names, and calls them x1, x2 and so on."""
    given = model.data.orig_exog
    if not isinstance(given, pd.DataFrame):
        return made_up
    names = list(made_up.names)
    for prefix, predictor in zip(("zm_", ""), predictors, strict=True):
        for position, name in zip(predictor.positions, given.columns, strict=True):
            names[position] = f"{prefix}{name}"
    terms = {name: [i] for i, name in enumerate(names)}
    terms |= terms_of(specification(model), names)
    pairs = zip(names, made_up.names, strict=True)
    misleading = any(name != other and other in names for name, other in pairs)
    return Coefficients(names if misleading else made_up.names, made_up.default, terms)
