"""A family from bare estimates and their covariance."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import correlation
from mintest._core.arrays import Floats
from mintest._core.facts import AS_GIVEN
from mintest._core.family import Family, WaldReference
from mintest._core.keys import name_of
from mintest._core.labels import Label, unique_names
from mintest._core.messages import listing
from mintest._core.tolerances import CANCELLED, SAME_INPUT
from mintest._covariance.references import check_estimates, check_size


def family_of_estimates(params: Any, cov: Any, df: float | None) -> Family:
    labels, estimates, matrix = read_estimates(params, cov)
    if df is not None and not (isinstance(df, Real) and df >= 1):
        raise ValueError(
            f"df must be one number, at least 1, or None for a normal law; got {df!r}."
        )
    df = np.inf if df is None else float(df)
    return Family(
        labels=labels,
        index_names=("hypothesis",),
        estimates=estimates,
        null_values=np.zeros(len(labels)),
        cov=matrix,
        wald_variances=np.diag(matrix).copy(),
        nobs=np.full(len(labels), np.nan),
        df=np.full(len(labels), df),
        joint_df=df,
        wald=WaldReference(df),
        cov_types=(AS_GIVEN,),
    )


def read_estimates(
    params: Any, cov: Any, argument: str = "params"
) -> tuple[tuple[Label, ...], Floats, Floats]:
    """Labels, estimates and a valid covariance, matched by label if both have any."""
    if isinstance(params, Mapping):
        params = pd.Series(dict(params))
    index = params.index if isinstance(params, pd.Series) else None
    if index is not None and not isinstance(cov, pd.DataFrame):
        cov = _with_row_labels(cov, index)
    if isinstance(cov, pd.DataFrame):
        index = cov.index if index is None else index
        cov = _in_order(cov, index, argument)
    estimates = np.atleast_1d(_numbers(params, argument))
    size = len(estimates)
    if estimates.ndim != 1 or not size:
        raise ValueError(
            f"{argument} must be a non-empty vector: the family is empty, or has the "
            f"wrong shape {estimates.shape}."
        )
    check_size(size)
    matrix = np.atleast_2d(_numbers(cov, "cov"))
    if matrix.shape != (size, size):
        raise ValueError(
            f"cov has shape {np.shape(cov)}, but the {size} {argument} need a "
            f"{size} by {size} matrix."
        )
    names = [f"x{i + 1}" for i in range(size)] if index is None else map(name_of, index)
    labels = tuple(map(Label, unique_names(list(names))))
    check_estimates(labels, estimates, matrix)
    _check_is_covariance(matrix, labels)
    return labels, estimates, (matrix + matrix.T) / 2


def _with_row_labels(cov: Any, index: pd.Index) -> Any:
    """A polars or Arrow table names only its columns, and its rows go as those do."""
    known = {name_of(label): label for label in index}
    names = getattr(cov, "column_names", getattr(cov, "columns", ()))
    if known.keys().isdisjoint(names) or len(cov) != len(names):
        return cov
    labels = pd.Index([known.get(name, name) for name in names])
    matrix = np.transpose([_numbers(cov[name], "cov") for name in names])
    return pd.DataFrame(matrix, labels, labels)


def _numbers(values: Any, argument: str) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers only: {error}") from None


def _in_order(cov: pd.DataFrame, index: pd.Index, argument: str) -> pd.DataFrame:
    labels = index.tolist()
    for number, axis in enumerate(cov.axes):
        if axis.equals(index) or axis.tolist() == labels:
            continue
        places, wanted = {label: i for i, label in enumerate(axis)}, set(labels)
        strays = [x for x in [*labels, *places] if (x in places) != (x in wanted)]
        if strays or not (index.is_unique and axis.is_unique):
            raise ValueError(
                f"The labels of cov differ from those of {argument}: "
                f"{listing(strays) or 'repeated ones'} cannot be matched. Give both "
                "the same labels."
            )
        cov = cov.take([places[label] for label in labels], axis=number)
    return cov


def _check_is_covariance(matrix: Floats, labels: tuple[Label, ...]) -> None:
    corr = correlation(matrix)
    gaps = np.abs(corr - corr.T)
    if gaps.max() > SAME_INPUT:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(
            f"cov is not symmetric: for {labels[i].name!r} and {labels[j].name!r} it "
            f"holds both {matrix[i, j]:g} and {matrix[j, i]:g}. Check its entries."
        )
    values = np.linalg.eigvalsh(corr)
    if values[0] < -CANCELLED * values[-1]:
        raise ValueError(
            "cov is not positive semi-definite: its correlation matrix has the "
            f"eigenvalue {values[0]:.3g}. Check its entries, and give them unrounded."
        )
