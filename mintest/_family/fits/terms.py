"""What a statsmodels formula knows: terms, factors' levels, and how to rebuild."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mintest._common import Floats, Ints, suggest
from mintest._family.fits.fit import Variable
from mintest._labels import Label


def specification(model: Any) -> Any:
    """patsy's DesignInfo or formulaic's ModelSpec; None without a formula."""
    data = getattr(model, "data", None)
    spec = getattr(data, "model_spec", None)
    return getattr(data, "design_info", None) if spec is None else spec


def terms_of(spec: Any, names: Sequence[str]) -> dict[str, list[int]]:
    if spec is None:
        return {}
    position = {name: i for i, name in enumerate(names)}
    columns = list(spec.column_names)
    return {
        term.name() if isinstance(term, patsy.Term) else str(term): [
            position[name] for name in columns[span] if name in position
        ]
        for term, span in spec.term_slices.items()
    }


def terms_in_names(names: Sequence[str]) -> dict[str, list[int]]:
    """Where only the names are left of a formula: "C(arm)[T.b]" is in "C(arm)"."""
    terms: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        term = re.sub(r"\[[^\]]*\](?=:|$)", "", name)
        terms.setdefault(term, []).append(position)
    return terms


def arm_labels(spec: Any) -> dict[str, Label]:
    """For each treatment-coded dummy, the two levels that it compares."""
    if spec is None:
        return {}
    if isinstance(spec, patsy.DesignInfo):
        factors = {f.name(): info.categories for f, info in spec.factor_infos.items()}
    else:
        factors = {f: s.get("categories") for f, (_, s) in spec.encoder_state.items()}
    labels = {}
    for factor, categories in factors.items():
        levels = [] if categories is None else [str(level) for level in categories]
        dummies = {level: f"{factor}[T.{level}]" for level in levels}
        omitted = [level for level in levels if dummies[level] not in spec.column_names]
        if len(omitted) != 1:
            continue
        inner = re.match(r"""C\(\s*(?:Q\(['"](.*?)['"]\)|([^,()]+)(?=[,)]))""", factor)
        variable = (inner[1] or inner[2]) if inner else factor
        for level in set(levels) - set(omitted):
            name = dummies[level]
            labels[name] = Label(name, factor=variable, arms=(level, omitted[0]))
    return labels


def variable_of(model: Any, positions: Ints, regressor_of: Ints, name: str) -> Variable:
    """A column of the model's data, and the regressors as a function of it."""
    spec = specification(model)
    if spec is None:
        variable = _regressor(model, regressor_of, name)
    else:
        variable = _formula_variable(model, spec, positions, regressor_of, name)
    inflation = pd.DataFrame(getattr(model, "exog_infl", None))
    if len(inflation):
        by_arm = inflation.groupby(pd.factorize(variable.used)[0]).nunique()
        if ((by_arm == 1).all() & (inflation.nunique() > 1)).any():
            raise ValueError(
                f"The inflation part of the model depends on {name!r}, and cannot be "
                "rebuilt for a permutation. Use method='bootstrap' or 'wild'."
            )
    return variable


def _regressor(model: Any, regressor_of: Ints, name: str) -> Variable:
    names = [str(name) for name in model.exog_names]
    names = names[getattr(model, "k_inflate", 0) :][: model.exog.shape[1]]
    if name not in names:
        raise ValueError(f"permute={name!r} is no regressor. {suggest(name, names)}")
    column = names.index(name)
    rebuild = partial(_with_column, np.asarray(model.exog.T, dtype=float), column)
    return Variable(None, pd.Series(model.exog[:, column]), rebuild, regressor_of)


def _formula_variable(
    model: Any, spec: Any, positions: Ints, regressor_of: Ints, name: str
) -> Variable:
    frame = pd.DataFrame(model.data.frame).reset_index(drop=True)
    if name not in frame.columns:
        raise ValueError(
            f"permute={name!r} is no column of the data. {suggest(name, frame.columns)}"
        )
    try:
        rows = frame.iloc[positions].reset_index(drop=True)
        rebuild = partial(_rebuilt, spec, rows, name)
        if np.allclose(rebuild(rows[name]), model.exog.T, rtol=1e-10, atol=0):
            return Variable(frame[name], rows[name], rebuild, regressor_of)
        reason = "which has changed since"
    except Exception as error:  # a formula can run any code
        reason = f"where the formula now fails ({str(error).splitlines()[0]})"
    raise ValueError(
        f"The regressors cannot be rebuilt from the fit's data frame, {reason}. Fit "
        "the model again, from columns of the frame."
    )


def _with_column(regressors: Floats, column: int, values: pd.Series) -> Floats:
    regressors = regressors.copy()
    regressors[column] = values
    return regressors


def _rebuilt(spec: Any, rows: pd.DataFrame, name: str, values: pd.Series) -> Floats:
    frame = rows.copy(deep=False)
    frame[name] = values.array
    if isinstance(spec, patsy.DesignInfo):
        (matrix,) = patsy.build_design_matrices([spec], frame, NA_action="raise")
    else:
        matrix = spec.get_model_matrix(frame, na_action="raise")
    return np.asarray(matrix, dtype=float).T
