"""A family of column means."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats
from mintest._core.design import Design
from mintest._core.facts import OF_MEANS
from mintest._core.family import Family, WaldReference
from mintest._core.keys import Names
from mintest._core.labels import Label
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import ROUNDING
from mintest._covariance.references import attach_references, check_size
from mintest._inputs.frames import Frame, as_outcome
from mintest._inputs.linear import linear_family
from mintest._inputs.null_values import read_null_values


def family_of_means(data: Any, value: Any, small_sample: bool) -> tuple[Family, Sample]:
    frame = _read(data)
    read = [as_outcome(frame[name], "column") for name in frame]
    names, columns = [name for name, _ in read], np.array([v for _, v in read])
    _check_variation(names, columns)
    labels = tuple(map(Label, names))
    null_values = read_null_values(value, Names(names, labels, list(frame)))
    patterns: dict[bytes, list[int]] = {}
    for number, missing in enumerate(np.isnan(columns)):
        patterns.setdefault(missing.tobytes(), []).append(number)
    blocks = [_block(columns, members, null_values) for members in patterns.values()]
    sample = Sample(tuple(blocks), columns.shape[1], one_sample=True)
    family = replace(
        linear_family(sample, labels, ("hypothesis",)),
        df=np.full(len(names), np.inf),
        joint_df=np.inf,
        wald=WaldReference(np.inf),
        cov_types=(OF_MEANS,),
        n_dropped=int(np.isnan(columns).any(axis=0).sum()),
    )
    return attach_references(family, sample, small_sample), sample


def _read(data: Any) -> Frame:
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif hasattr(data, "to_frame") and len(data.shape) == 1:
        data = data.to_frame("y1" if data.name in (None, "") else data.name)
    elif isinstance(data, np.ndarray | list | tuple):
        data = _frame_of_rows(data)
    frame = Frame(data)
    if not len(frame):
        raise ValueError("data has no columns: the family is empty.")
    frame.check_read()
    check_size(len(frame))
    return frame


def _frame_of_rows(data: Any) -> pd.DataFrame:
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.ndim not in (1, 2):
        raise ValueError(f"data must be rows by columns; its shape is {array.shape}.")
    if isinstance(data, list | tuple) and any(isinstance(v, pd.Series) for v in data):
        raise ValueError(
            "data is a list of Series, which would be read as rows. Pass a dict of "
            "them, or pd.concat(data, axis=1)."
        )
    width = array.shape[1] if array.ndim == 2 else 1
    return pd.DataFrame(array, columns=[f"y{number + 1}" for number in range(width)])


def _check_variation(names: list[str], columns: Floats) -> None:
    low, high = np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)
    varies = high - low > 2 * ROUNDING * np.abs(high)
    if not varies.all():
        raise ValueError(
            f"The column {names[varies.argmin()]!r} is constant or all missing, so its "
            "mean has no variance. Leave it out."
        )


def _block(columns: Floats, members: list[int], null_values: Floats) -> LinearBlock:
    """Columns with the same missing rows, each regressed on a constant."""
    rows = np.flatnonzero(~np.isnan(columns[members[0]]))
    values = columns[members].take(rows, axis=1)
    means = values.mean(axis=1, keepdims=True)
    entry = len(rows) ** -0.5
    return LinearBlock(
        rows=rows,
        clusters=None,
        positions=np.array(members)[:, None],
        estimates=means,
        null_values=null_values[members, None],
        cov_type="HC2",  # for a mean, the usual s^2 / n
        design=Design(np.full((1, len(rows)), entry), np.array([[entry]]), None, 1),
        residuals=values - means,
    )
