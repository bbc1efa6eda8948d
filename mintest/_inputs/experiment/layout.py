"""The arms, subgroups, clusters, strata and weights of an experiment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.messages import check_choice, listing
from mintest._inputs.frames import Frame, as_levels, as_number, as_numbers

# A numeric treatment with more values than this is a dose, unless declared otherwise.
_MOST_NUMERIC_ARMS = 20
_MOST_ARMS = 1000


@dataclass(frozen=True)
class Layout:
    """How the rows are organised. Codes are -1 where a value is missing."""

    treatment: str
    arms: Ints  # 0 is the control
    arm_names: list[str]
    comparisons: list[tuple[int, int]]  # (arm, the arm it is compared against)
    by: str | None
    subgroups: Ints
    subgroup_names: list[Any]
    cluster: str | None
    clusters: Ints | None
    strata: Ints | None
    weights: Floats | None

    @property
    def complete(self) -> Bools:
        complete = (self.arms >= 0) & (self.subgroups >= 0)
        if self.strata is not None:
            complete &= self.strata >= 0
        if self.weights is not None:
            complete &= ~np.isnan(self.weights)
        return complete

    @cached_property
    def members(self) -> Sequence[Ints]:
        """The rows of each subgroup."""
        order = np.argsort(self.subgroups, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.subgroups + 1))[:-1])[1:]

    @cached_property
    def restrictions(self) -> Floats:
        """The comparisons, in terms of the dummies of all arms but the control."""
        arm, base = np.array(self.comparisons).T
        dummies = np.eye(len(self.arm_names))[:, 1:]
        return dummies[arm] - dummies[base]


def read_layout(
    frame: Frame,
    treatment: Any,
    *,
    control: Any,
    comparisons: str,
    by: Any,
    cluster: Any,
    strata: Any,
    weights: Any,
) -> Layout:
    check_choice("comparisons", comparisons, ("control", "pairs"))
    column = frame.column(treatment, "treatment")
    arms, arm_names = _arms(column, control)
    pairs = [(arm, 0) for arm in range(1, len(arm_names))]
    if comparisons == "pairs":
        pairs += [(b, a) for a, b in combinations(range(1, len(arm_names)), 2)]

    by_name, subgroups, subgroup_names = (
        (None, np.zeros(frame.n_rows, np.intp), [None])
        if by is None
        else _groups(frame, by, "by")
    )
    cluster_name, clusters = None, None
    if cluster is not None:
        labels = frame.column(cluster, "cluster")
        cluster_name = str(labels.name)
        clusters = _by_first_appearance(as_levels(labels, "cluster column")[0])
    return Layout(
        treatment=str(column.name),
        arms=arms,
        arm_names=arm_names,
        comparisons=pairs,
        by=by_name,
        subgroups=subgroups,
        subgroup_names=subgroup_names,
        cluster=cluster_name,
        clusters=clusters,
        strata=None if strata is None else _groups(frame, strata, "strata")[1],
        weights=None if weights is None else _weights(frame.column(weights, "weights")),
    )


def _arms(column: pd.Series, control: Any) -> tuple[Ints, list[str]]:
    codes, levels = as_levels(column, "treatment")
    if len(levels) < 2:
        raise ValueError(
            f"The treatment {column.name!r} needs at least two arms, but has "
            f"{listing(levels) or 'none'}. Check the column and any filter on the rows."
        )
    levels = [_trimmed(level) for level in levels]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    numbers: list[Any] = [as_number(level) for level in levels]
    numeric = None not in numbers and not declared
    if len(levels) > (_MOST_NUMERIC_ARMS if numeric else _MOST_ARMS):
        raise ValueError(
            f"The treatment {column.name!r} looks continuous: it has {len(levels):,} "
            "values. Group them into arms, make it a categorical if they are arms, or "
            "fit a dose model in statsmodels and call combined_test on it."
        )
    order = list(range(len(levels)))
    if not declared:
        # As plain text, "10" would come before "5".
        order.sort(key=lambda arm: numbers[arm] if numeric else str(levels[arm]))
    if control is not None:
        if np.ndim(control) or control is pd.NA or _trimmed(control) not in levels:
            raise ValueError(
                f"control={control!r} is not an arm of {column.name!r}. The arms are "
                f"{listing(levels, 20)}."
            )
        first = levels.index(_trimmed(control))
        order.sort(key=lambda arm: arm != first)
    renumbered = np.append(np.argsort(order), -1)
    return renumbered[codes], [str(levels[arm]) for arm in order]


def _trimmed(level: Any) -> Any:
    return level.strip() if isinstance(level, str) else level


def _groups(frame: Frame, names: Any, option: str) -> tuple[str, Ints, list[Any]]:
    """The groups of one column, or the combinations of several that occur."""
    listed = names if isinstance(names, list | tuple) and names else [names]
    columns = [frame.column(name, option) for name in listed]
    coded = [as_levels(column, f"{option} column") for column in columns]
    title = ", ".join(str(column.name) for column in columns)
    complete = np.all([codes >= 0 for codes, _ in coded], axis=0)
    if not complete.any():
        raise ValueError(f"{option}={title!r} is missing in every row. Leave it out.")
    if len(coded) == 1:
        return title, *coded[0]
    cells = np.zeros(np.count_nonzero(complete), dtype=np.intp)
    for codes, values in coded:
        cells = pd.factorize(cells * len(values) + codes[complete], sort=True)[0]
    examples = np.flatnonzero(complete)[np.unique(cells, return_index=True)[1]]
    levels = [
        ", ".join(str(values[codes[row]]) for codes, values in coded)
        for row in examples
    ]
    codes = np.full(frame.n_rows, -1)
    codes[complete] = cells
    return title, codes, levels


def _by_first_appearance(codes: Ints) -> Ints:
    renumbered = np.full(len(codes), -1)
    renumbered[codes >= 0] = pd.factorize(codes[codes >= 0])[0]
    return renumbered


def _weights(column: pd.Series) -> Floats:
    weights = as_numbers(column, "weights column")
    if (weights < 0).any():
        raise ValueError(
            f"The weights {column.name!r} are negative in the rows at positions "
            f"{listing(np.flatnonzero(weights < 0), 4)}. Correct them, or set them to "
            "NaN to drop those rows."
        )
    if not (weights > 0).any():
        raise ValueError(
            f"The weights {column.name!r} are zero or missing in every row. Correct "
            "them, or leave out weights=."
        )
    # Their scale changes no result.
    return weights / np.nanmax(weights)


def count_units(layout: Layout, rows: Ints) -> Ints:
    """How many rows or clusters with some weight each arm has among these rows."""
    if layout.weights is not None:
        rows = rows[layout.weights[rows] > 0]
    arms = layout.arms[rows]
    if layout.clusters is not None and len(rows):
        cells = crossed(layout.clusters[rows], arms)
        arms = arms[np.unique(cells, return_index=True)[1]]
    return np.bincount(arms, minlength=len(layout.arm_names))
