"""Which rows each regression of an experiment uses, and whether they are enough."""

from collections.abc import Sequence

import numpy as np

from mintest._core.arrays import Bools
from mintest._core.messages import listing
from mintest._estimands.estimand import Estimand, Piece
from mintest._estimands.regression import Regression, count_units
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome

# Each distinct set of rows keeps its own design; past this many numbers, refuse.
_MOST_DESIGN_CELLS = 1e9


def pieces_of(
    outcomes: Sequence[Outcome], estimands: Sequence[Estimand], layout: Layout
) -> list[Piece]:
    """Outcomes share a regression if they share their estimand, controls and rows."""
    shared: dict[tuple[Estimand, int, bytes], tuple[dict[int, Outcome], Bools]] = {}
    complete = {each: layout.complete & each.has_columns() for each in set(estimands)}
    for number, (outcome, estimand) in enumerate(zip(outcomes, estimands, strict=True)):
        used = complete[estimand] & outcome.controls.complete
        if not estimand.keeps_missing:
            used &= ~np.isnan(outcome.values)
        key = (estimand, id(outcome.controls), np.packbits(used).tobytes())
        if key not in shared:
            _check_rows(used, outcome, layout)
            shared[key] = ({}, used)
        shared[key][0][number] = outcome

    parts = [([number], [number], rows) for number, rows in enumerate(layout.members)]
    if layout.compares_subgroups:
        every, tests = (list(range(n)) for n in layout.subgroup_contrasts.T.shape)
        parts = [(every, tests, np.flatnonzero(layout.subgroups >= 0))]
    # Outcomes that differ in one subgroup may still share their rows in another.
    pieces: dict[tuple[Estimand, int, int, bytes], Piece] = {}
    for (estimand, controls, _), (each, used) in shared.items():
        for subgroups, tests, members in parts:
            inside = used[members]
            regression = Regression(
                layout=layout,
                outcomes={},
                subgroups=subgroups,
                tests=tests,
                comparisons=list(range(len(layout.comparisons))),
                rows=members[inside],
            )
            piece = pieces.setdefault(
                (estimand, controls, subgroups[0], np.packbits(inside).tobytes()),
                Piece(estimand, regression),
            )
            piece.regression.outcomes.update(each)
    _check_memory(list(pieces.values()), len(layout.arm_names))
    for piece in pieces.values():
        check_arms(piece.regression)
    return [part for estimand, each in pieces.values() for part in estimand.split(each)]


def count_dropped(
    regressions: Sequence[Regression], n_outcomes: int, n_rows: int
) -> int:
    """The rows that some outcome lost; or, if that is most of them, that all did."""
    by_outcome: dict[int, list[int]] = {number: [] for number in range(n_outcomes)}
    for number, regression in enumerate(regressions):
        for outcome in regression.outcomes:
            by_outcome[outcome].append(number)
    kinds = set(map(tuple, by_outcome.values()))
    unused = np.ones((len(kinds), n_rows), dtype=bool)
    for left_out, numbers in zip(unused, kinds, strict=True):
        for number in numbers:
            left_out[regressions[number].rows] = False
    by_some, by_all = int(unused.any(axis=0).sum()), int(unused.all(axis=0).sum())
    return dropped(by_some, by_all, n_rows)


def dropped(by_some: int, by_all: int, n_rows: int) -> int:
    return by_some if 2 * (by_some - by_all) < n_rows - by_all else by_all


def no_rows(outcome: Outcome) -> ValueError:
    return ValueError(
        f"The outcome {outcome.name!r} is missing in every row that has its "
        "controls and a treatment. Leave it out of the formula."
    )


def _check_rows(used: Bools, outcome: Outcome, layout: Layout) -> None:
    if not used.any():
        raise no_rows(outcome)
    if layout.clusters is not None and (unknown := used & (layout.clusters < 0)).any():
        raise ValueError(
            f"The cluster column {layout.cluster!r} is missing in the rows at "
            f"positions {listing(np.flatnonzero(unknown), 4)}. Fill in the labels, "
            "or drop those rows."
        )


def _check_memory(pieces: Sequence[Piece], n_arms: int) -> None:
    cells = sum(
        len(regression.rows)
        * len(regression.subgroups)
        * (
            len(regression.controls.columns) * own.copies_of_controls(n_arms)
            + 4 * n_arms
        )
        for own, regression in pieces
    )
    if cells > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"The {len(pieces)} designs would take {cells * 8 / 10**9:.0f} GB, and the "
            "limit is 8 GB. Give all outcomes the same rows, or use fewer controls."
        )


def check_arms(regression: Regression) -> None:
    layout = regression.layout
    counts = np.zeros((len(regression.subgroups), len(layout.arm_names)))
    present = count_units(layout, regression.rows, regression.subgroup_codes)
    counts[: len(present)] = present
    if counts.min() >= 2:
        return
    code, arm = divmod(int(counts.argmin()), counts.shape[1])
    subgroup = regression.subgroups[code]
    in_all = np.flatnonzero(layout.complete & (layout.arms == arm))
    if layout.weights is not None:
        in_all = in_all[layout.weights[in_all] > 0]
    if layout.clusters is not None:
        in_all = in_all[layout.clusters[in_all] >= 0]
    unit = "row" if layout.clusters is None else "cluster"
    if len(in_all) < 2:
        remedy = "Drop or merge that arm; a dose needs a statsmodels fit instead."
    elif count_units(layout, in_all)[0, arm] < 2:
        remedy = (
            f"All its rows share one value of cluster={layout.cluster!r}. Name the "
            "units that were assigned, or drop that arm."
        )
    elif count_units(layout, in_all[layout.subgroups[in_all] == subgroup])[0, arm] < 2:
        remedy = f"Merge or drop that subgroup of by={layout.by!r}."
    else:
        remedy = (
            "Its other rows lack that outcome or a control. Leave out the outcome, "
            "the control or the arm."
        )
    raise ValueError(
        f"Arm {layout.arm_names[arm]!r} of {layout.treatment!r} has "
        f"{'only one' if counts.min() else 'no'} {unit}"
        f"{'' if layout.weights is None else ' with weight'} for "
        f"{regression.where(code)}, and needs at least two. {remedy}"
    )
