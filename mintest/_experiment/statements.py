"""The estimands' descriptions of themselves, gathered over all the regressions."""

from collections.abc import Sequence
from dataclasses import replace

from mintest._core.arrays import Ints
from mintest._core.experiment import Statement
from mintest._estimands.estimand import Piece


def gather_statements(
    pieces: Sequence[Piece], places: Sequence[Ints], k: int
) -> tuple[Statement, ...]:
    """Each once, with its rows unless it is true of all k."""
    rows: dict[Statement, list[int]] = {}
    if left_out := max(piece.regression.left_out for piece in pieces):
        count = "one" if left_out == 1 else f"up to {left_out:,}"
        remark = (
            "A comparison uses only the strata that hold both its arms, which leaves "
            f"out {count}."
        )
        rows[Statement("remark", remark)] = list(range(k))
    for (estimand, regression), place in zip(pieces, places, strict=True):
        for statement in estimand.statements(regression):
            rows.setdefault(statement, []).extend(place.ravel().tolist())
    return tuple(
        statement if len(own) == k else replace(statement, rows=tuple(sorted(own)))
        for statement, own in rows.items()
    )
