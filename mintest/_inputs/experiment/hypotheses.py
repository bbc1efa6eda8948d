"""What the hypotheses of an experiment are called, and their values under the null."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats
from mintest._core.labels import Label, unique_names
from mintest._core.messages import listing
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.null_values import check_consistent, read_null_values


def labels_of(outcomes: Sequence[Outcome], layout: Layout) -> tuple[Label, ...]:
    names = layout.arm_names
    pairs = [(names[arm], names[base]) for arm, base in layout.comparisons]
    subgroups = [_subgroup(row, layout) for row in layout.subgroup_contrasts]
    return tuple(
        Label(" vs ".join(pair), outcome, subgroup, layout.treatment, pair, compared)
        for outcome in unique_names([outcome.name for outcome in outcomes])
        for subgroup, compared in subgroups
        for pair in pairs
    )


def _subgroup(contrast: Floats, layout: Layout) -> tuple[Hashable, Any]:
    own, first = layout.subgroup_names[contrast.argmax()], layout.subgroup_names[0]
    return (own, None) if contrast.sum() else (f"{own} vs {first}", (own, first))


def null_values_of(
    value: Any, labels: Sequence[Label], outcomes: Sequence[Outcome], layout: Layout
) -> Floats:
    named = isinstance(value, pd.Series) and value.index.dtype.kind == "O"
    if named or isinstance(value, Mapping):
        value = _by_name(value, labels, outcomes, layout)
    values = read_null_values(value, len(labels))
    # Effects of take-up do not add up from one pair of arms to another.
    arms = layout.restrictions
    arms = arms if layout.takeup is None else np.eye(len(arms))
    matrix = arms
    if layout.subgroup_tests != "each":
        matrix = np.kron(layout.subgroup_contrasts, arms)
    size = len(matrix)
    if values.any() and size > np.linalg.matrix_rank(matrix):
        for start in range(0, len(labels), size):
            names = [
                f"{label.subgroup}: " * (matrix is not arms) + label.name
                for label in labels[start : start + size]
            ]
            check_consistent(matrix, values[start : start + size], names)
    return values


def _by_name(
    value: Any, labels: Sequence[Label], outcomes: Sequence[Outcome], layout: Layout
) -> list[Any]:
    """Values keyed by the result's own index, by outcome, or by comparison."""
    rows = [
        (label.outcome, *([label.subgroup] if layout.by else []), label.name)
        for label in labels
    ]
    each = len(labels) // len(outcomes)
    written = [outcome.written for outcome in outcomes for _ in range(each)]
    given = list(value.keys())
    if given == written:  # a Series may repeat an outcome, once for each of its rows
        return [number for _, number in value.items()]
    for keys in (rows, [row[0] for row in rows], written, [row[-1] for row in rows]):
        if set(keys) == set(given) and len(set(given)) == len(given):
            return [value[key] for key in keys]
    raise ValueError(
        f"The keys of value, {listing(given)}, must be all the outcomes, all the "
        f"comparisons or all the hypotheses: {listing(rows)}."
    )
