"""The data behind a statsmodels formula, and its regressors under other values."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import EXACT
from mintest._inputs.fits.adapters.terms import specification


def given_frame(model: Any, n_given: int) -> pd.DataFrame:
    """The columns that the formula was given, numbered from 0."""
    given = model.data.frame
    given = given.to_pandas() if hasattr(given, "to_pandas") else given
    if isinstance(given, Mapping):
        given = {
            name: pd.Series(values).array
            for name, values in given.items()
            if _shape(values) == (n_given,)
        }
    return pd.DataFrame(given).reset_index(drop=True)


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return np.shape(values)
    except ValueError:  # a ragged list
        return ()


@dataclass(frozen=True)
class Formula:
    spec: Any
    rows: pd.DataFrame  # that the model used
    others: dict[str, Any]  # a dict of data can also hold knots, or matrices
    kept: Bools  # drop_cols leaves the formula with more columns than the model has

    @classmethod
    def of(cls, model: Any, frame: pd.DataFrame, positions: Ints) -> Formula:
        """Refuses a `given_frame` that no longer gives the model's regressors."""
        spec, given = specification(model), model.data.frame
        try:
            others = {
                name: np.take(v, positions, 0) if _shape(v)[:1] == (len(frame),) else v
                for name, v in (given.items() if isinstance(given, Mapping) else ())
                if name not in frame
            }
            kept = np.isin(list(spec.column_names), list(model.data.orig_exog.columns))
            rows = frame.iloc[positions].reset_index(drop=True)
            formula = cls(spec, rows, others, kept)
            if np.allclose(formula.regressors({}), model.exog.T, rtol=EXACT, atol=0):
                return formula
            reason = "which has changed since"
        except Exception as error:  # a formula can run any code
            reason = f"where the formula now fails ({str(error).splitlines()[0]})"
        raise ValueError(
            f"The regressors cannot be rebuilt from the fit's data frame, {reason}. "
            "Fit the model again, from columns of the frame."
        )

    def regressors(self, changed: Mapping[str, pd.Series]) -> Floats:
        """(p, n), with new values in some columns."""
        frame = self.rows.copy(deep=False)
        for name, values in changed.items():
            frame[name] = values.array
        if isinstance(self.spec, patsy.DesignInfo):
            data = ChainMap(self.others, frame) if self.others else frame
            (matrix,) = patsy.build_design_matrices(
                [self.spec], data, NA_action="raise"
            )
        else:
            matrix = self.spec.get_model_matrix(frame, self.others, na_action="raise")
        return np.asarray(matrix, dtype=float).T[self.kept]
