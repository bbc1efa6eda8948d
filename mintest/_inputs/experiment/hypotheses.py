"""What the hypotheses of an experiment are called, and their values under the null."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.keys import Names
from mintest._core.labels import Label, unique_names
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
    value: Any,
    labels: Sequence[Label],
    outcomes: Sequence[Outcome],
    layout: Layout,
    additive: bool,
    defaults: Floats | float = 0,
) -> Floats:
    """`additive` if the effects add up from one pair of arms to another.

    `defaults` are the rows' values of no effect.
    """
    values = read_null_values(value, _names(labels, outcomes, layout), defaults)
    effects = values - defaults
    arms = layout.restrictions if additive else np.eye(len(layout.comparisons))
    matrix = arms
    if layout.subgroup_tests != "each":
        matrix = np.kron(layout.subgroup_contrasts, arms)
    size = len(matrix)
    if effects.any() and size > np.linalg.matrix_rank(matrix):
        for start in range(0, len(labels), size):
            names = [
                f"{label.subgroup}: " * (matrix is not arms) + label.name
                for label in labels[start : start + size]
            ]
            check_consistent(matrix, effects[start : start + size], names)
    return values


def _names(
    labels: Sequence[Label], outcomes: Sequence[Outcome], layout: Layout
) -> Names:
    rows = [
        (label.outcome, *([label.subgroup] if layout.by else []), label.name)
        for label in labels
    ]
    each = len(labels) // len(outcomes)
    written = [outcome.written for outcome in outcomes for _ in range(each)]
    # Where "1 vs 0" is both, it is the comparison and not the subgroups' difference.
    taken = {label.name for label in labels}
    labels = [replace(x, subgroup=None) if x.subgroup in taken else x for x in labels]
    return Names(rows, labels, written)
