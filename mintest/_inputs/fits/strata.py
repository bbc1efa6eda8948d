"""The strata within which the rows of fits are drawn."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import crossed
from mintest._core.arrays import Ints
from mintest._inputs.fits.interface import Observations
from mintest._inputs.frames import as_levels


def read_strata(
    fits: Mapping[str, Observations], places: list[Ints], size: int, given: Any
) -> Ints:
    """Each row's stratum, from columns of the fits' data or from a label a row."""
    names = [given] if isinstance(given, str) else given
    named = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
    if not (named and 0 < len(names) < min(map(len, places))):
        return _codes([_labels(o, fit, given) for o, fit in fits.items()], places, size)
    columns = (
        _codes([_column(o, fit, name) for o, fit in fits.items()], places, size)
        for name in names
    )
    return reduce(lambda first, second: crossed(first + 1, second + 1), columns)


def _column(outcome: str, fit: Observations, name: str) -> pd.Series:
    try:
        if fit.variable is None:
            raise ValueError("Its data are not at hand.")
        return fit.variable(name).used
    except ValueError as error:
        reason = str(error).replace("permute=", "")
        raise ValueError(
            f"strata={name!r} cannot be read from the fit of {outcome!r}. {reason} You "
            "can also pass the labels themselves, one for each row of the data."
        ) from None


def _labels(outcome: str, fit: Observations, given: Any) -> pd.Series:
    rows = fit.rows
    if (
        isinstance(given, pd.Series)
        and rows.labels is not None
        and given.index.is_unique
    ):
        return given.reindex(rows.labels)
    if np.shape(given) != (rows.n_given,):
        raise ValueError(
            "strata must name columns, or hold a label for each of the "
            f"{rows.n_given:,} rows that the fit of {outcome!r} was given; its shape "
            f"is {np.shape(given)}."
        )
    return pd.Series(np.asarray(given, dtype=object)[rows.positions])


def _codes(by_fit: list[pd.Series], places: list[Ints], size: int) -> Ints:
    labels = pd.concat(by_fit, ignore_index=True).rename("strata")
    codes, rows = as_levels(labels, "column")[0], np.concatenate(places)
    if codes.min() < 0:
        raise ValueError(
            "strata is missing in rows that a fit uses, or lacks their index labels. "
            "Give those rows a stratum, or drop them before fitting."
        )
    strata = np.full(size, -1)
    strata[rows] = codes
    if (strata[rows] != codes).any():
        raise ValueError(
            "The fits disagree about strata in rows with the same label. Fit every "
            "model on one data frame."
        )
    return strata
