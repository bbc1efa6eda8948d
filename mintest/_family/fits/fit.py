"""A fitted model as every adapter presents it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mintest._common import Floats, Ints
from mintest._family.hypotheses import Coefficients
from mintest._family.sample import Refit


@dataclass(frozen=True)
class Rows:
    """Which rows of the user's data a fit used."""

    positions: Ints  # in the data that the model was given
    n_given: int | None  # the length of that data, if known
    labels: pd.Index | None  # None where rows are known only by position
    regressors: Mapping[str, Any]  # by name, as a check on any alignment
    named: bool = True  # False if the names are made up, as "x1" is for an array


@dataclass(frozen=True)
class Variable:
    """A column of the data that a permutation may reassign."""

    given: pd.Series | None  # in every row that the model was given, if known
    used: pd.Series  # in the rows that it used
    regressors: Callable[[pd.Series], Floats]  # new values -> p by n, not whitened


@dataclass(frozen=True, kw_only=True)
class Observations:
    """A fit, row by row: either `regressors` and `residuals`, or `influence`."""

    rows: Rows
    kind: str  # as in `Block`
    clusters: tuple[Any, ...] = ()  # labels, for each dimension of clustering
    lag_weights: Floats | None = None
    # Least squares, whitened by `root_weights`:
    regressors: Floats | None = None  # p by n
    residuals: Floats | None = None
    root_weights: Floats | float = 1.0
    absorbed: bool = False  # fixed effects were swept out of the regressors
    # Any other model:
    influence: Floats | None = None  # p by n
    # (rows, new regressors or None) -> all parameters again, or None on failure
    refit: Callable[[Ints, Floats | None], Refit | None] | None = None
    variable: Callable[[str], Variable] | None = None
    why_not_refit: str | None = None


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Estimates and covariance, as the model's own tests would use them."""

    outcome: str
    coefficients: Coefficients
    params: Floats
    cov: Floats
    df: float  # infinite where the model's tests use the normal
    nobs: float
    covariance: str  # in words
    observations: Observations | str  # or the reason why there are none
    n_clusters: int | None = None
    n_dropped: int = 0
    # Rows that span the estimable combinations of the parameters, if some may not be.
    span: Floats | None = None
    # For permutations: the regressor that each parameter belongs to, or -1.
    regressor_of: Ints | None = None
    warnings: tuple[str, ...] = ()
