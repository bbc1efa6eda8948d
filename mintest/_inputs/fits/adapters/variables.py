"""A column of a statsmodels fit's data, and its regressors under new values."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionModel

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import suggest
from mintest._core.tolerances import EXACT
from mintest._inputs.fits.adapters.formula_data import Formula, given_frame
from mintest._inputs.fits.adapters.terms import specification
from mintest._inputs.fits.interface import Rows, Variable


def variable_of(model: Any, rows: Rows, regressor_of: Ints, name: str) -> Variable:
    """A column of the model's data, and the regressors as a function of it."""
    if specification(model) is None:
        variable = _regressor(model, regressor_of, name)
    else:
        variable = _formula_variable(model, rows, regressor_of, name)
    inflation = pd.DataFrame(getattr(model, "exog_infl", None))
    if len(inflation):
        by_arm = inflation.groupby(pd.factorize(variable.used)[0]).nunique()
        if ((by_arm == 1).all() & (inflation.nunique() > 1)).any():
            raise ValueError(
                f"The inflation part of the model depends on {name!r}, and cannot be "
                "rebuilt for a permutation. Use method='bootstrap' or 'wild', without "
                "permute."
            )
    return variable


def _regressor(model: Any, regressor_of: Ints, name: str) -> Variable:
    names = [str(name) for name in model.exog_names]
    names = names[getattr(model, "k_inflate", 0) :][: model.exog.shape[1]]
    if name not in names:
        raise ValueError(f"permute={name!r} is no regressor. {suggest(name, names)}")
    # With weights the fit has its own whitened copy, and only this one can change.
    if isinstance(model, RegressionModel) and not np.allclose(
        model.whiten(model.exog), model.wexog, rtol=EXACT, atol=0
    ):
        raise ValueError(
            "The regressors or weights have changed since the model was fitted, so "
            "they cannot be permuted. Fit it again, on a copy of them."
        )
    column = names.index(name)
    rebuild = partial(_with_column, np.asarray(model.exog.T, dtype=float), column)
    return Variable(None, pd.Series(model.exog[:, column]), rebuild, regressor_of)


def _formula_variable(
    model: Any, rows: Rows, regressor_of: Ints, name: str
) -> Variable:
    frame = given_frame(model, rows.n_given)
    if name not in frame.columns:
        raise ValueError(
            f"permute={name!r} is no column of the data. {suggest(name, frame.columns)}"
        )
    formula = Formula.of(model, frame, rows.positions)
    rebuild = partial(_rebuilt, formula, name)
    return Variable(frame[name], formula.rows[name], rebuild, regressor_of)


def _with_column(regressors: Floats, column: int, values: pd.Series) -> Floats:
    regressors = regressors.copy()
    regressors[column] = values
    return regressors


def _rebuilt(formula: Formula, name: str, values: pd.Series) -> Floats:
    return formula.regressors({name: values})
