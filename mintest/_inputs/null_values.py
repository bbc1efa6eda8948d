"""The values that the hypotheses give their estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from mintest._core.arrays import Floats
from mintest._core.keys import Names
from mintest._core.messages import listing
from mintest._core.tolerances import CANCELLED


def read_null_values(value: Any, names: Names, defaults: Floats | float = 0) -> Floats:
    """`defaults` stand for None, and for the rows that a dict leaves out."""
    value = defaults if value is None else names.for_each("value", value, defaults)
    size = len(names)
    try:
        values = np.array(np.broadcast_to(np.asarray(value, dtype=float), size))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(
            f"value must be a finite number, or one for each of the {size} "
            f"hypotheses; got {value!r:.60}."
        )
    return values


def check_consistent(
    matrix: Floats, values: Floats, names: Sequence[str], sides: Floats | None = None
) -> None:
    """Refuse restrictions that no coefficients can meet at once.

    `sides` is 1 where a null is "at most", -1 for "at least", and 0 for "equal to".
    """
    if not values.any():
        return
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, values = matrix / lengths[:, None], values / lengths
    values = values / np.abs(values).max()

    def unmet(targets: Floats) -> Floats:
        return targets - matrix @ np.linalg.lstsq(matrix, targets, rcond=None)[0]

    misfit = unmet(values)
    if sides is not None and sides.any() and np.abs(misfit).max() > CANCELLED:
        # A one-sided null may hold with room to spare.
        room = unmet(np.diag(sides))
        room[np.abs(room) < CANCELLED] = 0
        misfit -= room @ optimize.nnls(room, misfit)[0]
    wrong = np.flatnonzero(np.abs(misfit) > CANCELLED)
    if len(wrong):
        raise ValueError(
            f"The hypotheses {listing(names[int(i)] for i in wrong)} contradict each "
            "other: their null values cannot all hold at once. Change or drop one."
            + " Nested hypotheses must be one-sided, the same way."
            * (sides is not None)
        )
