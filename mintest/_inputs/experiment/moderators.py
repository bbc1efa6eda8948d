"""Moderators, each of which parts the rows into subgroups of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.messages import check_choice
from mintest._inputs.experiment.layout import Layout, with_subgroups
from mintest._inputs.frames import Frame, as_numbers, holds_numbers

_MOST_VALUES = 20  # a number with more gives a slope, not subgroups


def read_moderators(
    frame: Frame, layout: Layout, by: Any, given: Any, tests: str
) -> list[Layout]:
    """A layout for each, whose tests follow those of the one before.

    Without moderators there is one, with the subgroups of `by`.
    """
    if given is None:
        return [with_subgroups(layout, frame, by, tests)]
    if by is not None:
        raise ValueError(
            "by crosses its columns and moderators takes them one at a time. Give only "
            "one of the two."
        )
    check_choice("subgroups", tests, ("each", "differences", "both"))
    listed = list(given) if isinstance(given, list | tuple) else [given]
    columns = [frame.column(name, "moderators") for name in listed]
    names = [str(column.name) for column in columns]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"moderators must name columns, each once; got {given!r:.60}.")
    layouts, first_test = [], 0
    for name, column in zip(names, columns, strict=True):
        if name in layout.factors.columns:
            raise ValueError(
                f"The moderator {name!r} is also the treatment, so each subgroup would "
                "have one arm. Leave it out of moderators."
            )
        if column.nunique() < 2:
            raise ValueError(
                f"The moderator {name!r} has fewer than two values, so it parts no "
                "subgroups. Leave it out."
            )
        if holds_numbers(column) and column.nunique() > _MOST_VALUES:
            values = as_numbers(column, "moderator")
            moderated = replace(
                layout,
                by=name,
                subgroups=np.where(np.isnan(values), -1, 0),
                subgroup_names=[f"{name}, for one unit"],
                slope=values,
            )
        else:
            moderated = with_subgroups(layout, frame, column.name, tests, "moderators")
            moderated = replace(
                moderated,
                subgroup_names=[f"{name} = {v}" for v in moderated.subgroup_names],
            )
        layouts.append(replace(moderated, first_test=first_test, moderated=True))
        first_test += len(moderated.subgroup_contrasts)
    return layouts


def design_of(layouts: Sequence[Layout]) -> Floats:
    """(tests, tests): their correlations, were they plain contrasts of the same rows.

    Overlapping subgroups make it singular where the estimates are only nearly so.
    """
    shared = np.all([own.complete for own in layouts], axis=0)
    vectors: list[Floats] = []
    for own in layouts:
        if own.slope is not None:
            vectors.append(own.slope[None, shared] - own.slope[shared].mean())
            continue
        members = own.subgroups[shared] == np.arange(len(own.subgroup_names))[:, None]
        vectors.append(
            own.subgroup_contrasts @ divide(members, members.sum(axis=1)[:, None])
        )
    stacked = np.vstack(vectors)
    stacked = divide(stacked, np.linalg.norm(stacked, axis=1)[:, None])
    gram = stacked @ stacked.T
    np.fill_diagonal(gram, 1)
    return gram
