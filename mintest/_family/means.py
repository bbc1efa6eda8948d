"""A family of column means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._common import Floats, listing
from mintest._family.columns import Table, as_numbers, tidy_name
from mintest._family.design import Design
from mintest._family.family import Family, WaldReference
from mintest._family.references import check_size, settle
from mintest._family.regressions import linear_family, read_null_values
from mintest._family.sample import LinearBlock, Sample
from mintest._labels import Label


def family_of_means(data: Any, value: Any, small_sample: bool) -> tuple[Family, Sample]:
    names, columns = _read(data)
    if isinstance(value, dict | pd.Series):
        value = {tidy_name(name): number for name, number in value.items()}
        if set(value) != set(names):
            raise ValueError(
                f"value and data differ in {listing(sorted(set(value) ^ set(names)))}. "
                "Give one value for each column."
            )
        value = [value[name] for name in names]
    null_values = read_null_values(value, len(names))

    patterns: dict[bytes, list[int]] = {}
    for number, (name, column) in enumerate(zip(names, columns, strict=True)):
        present = ~np.isnan(column)
        if present.sum() < 2 or np.ptp(column[present]) == 0:
            raise ValueError(
                f"The column {name!r} is constant or all missing, so its mean has no "
                "variance. Leave it out."
            )
        patterns.setdefault(present.tobytes(), []).append(number)

    blocks = []
    for members in patterns.values():
        rows = np.flatnonzero(~np.isnan(columns[members[0]]))
        values = columns[np.ix_(members, rows)]
        means = values.mean(axis=1, keepdims=True)
        entry = len(rows) ** -0.5
        block = LinearBlock(
            rows=rows,
            clusters=None,
            positions=np.array(members)[:, None],
            estimates=means,
            null_values=null_values[members, None],
            kind="HC2",  # for a mean, the usual s^2 / n
            design=Design(np.full((1, len(rows)), entry), np.array([[entry]]), None, 1),
            residuals=values - means,
        )
        blocks.append(block)
    sample = Sample(tuple(blocks), columns.shape[1], symmetric=True)
    family = replace(
        linear_family(sample, tuple(map(Label, names)), ("hypothesis",)),
        df=np.full(len(names), np.inf),
        joint_df=np.inf,
        wald=WaldReference(np.inf),
        covariance="sample covariance",
    )
    return settle(family, sample, small_sample), sample


def _read(data: Any) -> tuple[list[str], Floats]:
    if isinstance(data, pd.Series):
        data = data.to_frame(name=data.name or "y1")
    if isinstance(data, np.ndarray | list | tuple):
        array = np.asarray(data)
        if array.ndim not in (1, 2):
            raise ValueError(
                f"data must be rows by columns; its shape is {array.shape}."
            )
        data = pd.DataFrame(array).rename(columns=lambda number: f"y{number + 1}")
    table = Table(data)
    if not len(table):
        raise ValueError("data has no columns: the family is empty.")
    check_size(len(table))
    return list(table), np.array([as_numbers(table[name], "column") for name in table])
