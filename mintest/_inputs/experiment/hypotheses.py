"""What the hypotheses of an experiment are called, and their values under the null."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.facts import Scale
from mintest._core.keys import Names
from mintest._core.labels import Label, describe, unique_names
from mintest._core.scales import to_working
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.null_values import check_consistent, read_null_values


def labels_of(
    outcomes: Sequence[Outcome], layouts: Sequence[Layout]
) -> tuple[Label, ...]:
    subgroups = [
        _subgroup(row, own) for own in layouts for row in own.subgroup_contrasts
    ]
    return tuple(
        Label(
            comparison.name,
            outcome,
            subgroup,
            layouts[0].treatment,
            comparison.arms,
            compared,
        )
        for outcome in unique_names([outcome.name for outcome in outcomes])
        for subgroup, compared in subgroups
        for comparison in layouts[0].comparisons
    )


def _subgroup(contrast: Floats, layout: Layout) -> tuple[Hashable, Any]:
    subgroup, first = layout.subgroup_names[contrast.argmax()], layout.subgroup_names[0]
    if contrast.sum():
        return subgroup, None
    base = first.removeprefix(f"{layout.by} = ") if layout.moderated else first
    return f"{subgroup} vs {base}", (subgroup, first)


def null_values_of(
    value: Any,
    labels: Sequence[Label],
    outcomes: Sequence[Outcome],
    scales: Sequence[Scale],
) -> Floats:
    """On the scales on which the estimates are shown."""
    no_effect = np.array([scale.no_effect for scale in scales], dtype=float)
    values = read_null_values(value, _names(labels, outcomes), no_effect)
    for row in np.flatnonzero(~np.isfinite(to_working(values, scales))).tolist():
        raise ValueError(
            f"value={values[row]:g} is no {scales[row].name} that "
            f"{describe(labels[row])} could have. No effect is {no_effect[row]:g}, "
            "which is the default."
        )
    return values


def check_null_values(
    values: Floats,
    labels: Sequence[Label],
    positions: Ints,
    layout: Layout,
    additive: bool,
) -> None:
    """`additive` if the effects add up from one pair of arms to another."""
    arms = layout.restrictions if additive else np.eye(len(layout.comparisons))
    matrix = arms
    if layout.subgroup_tests != "each":
        matrix = np.kron(layout.subgroup_contrasts, arms)
    if values.any() and len(matrix) > np.linalg.matrix_rank(matrix):
        for rows in positions.reshape(-1, len(matrix)):
            names = [
                f"{labels[row].subgroup}: " * (matrix is not arms) + labels[row].name
                for row in rows
            ]
            check_consistent(matrix, values[rows], names)


def _names(labels: Sequence[Label], outcomes: Sequence[Outcome]) -> Names:
    rows = [
        (
            label.outcome,
            *([label.subgroup] if label.subgroup is not None else []),
            label.name,
        )
        for label in labels
    ]
    each = len(labels) // len(outcomes)
    written = [outcome.written for outcome in outcomes for _ in range(each)]
    # Where "1 vs 0" is both, it is the comparison and not the subgroups' difference.
    taken = {label.name for label in labels}
    labels = [replace(x, subgroup=None) if x.subgroup in taken else x for x in labels]
    return Names(rows, labels, written)
