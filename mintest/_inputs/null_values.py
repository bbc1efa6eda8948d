"""The values that the hypotheses give their estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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


def check_consistent(matrix: Floats, values: Floats, names: Sequence[str]) -> None:
    """Refuse restrictions that no coefficients can meet at once."""
    if not values.any():
        return
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, values = matrix / lengths[:, None], values / lengths
    misfit = np.abs(matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0] - values)
    wrong = np.flatnonzero(misfit > CANCELLED * np.abs(values).max())
    if len(wrong):
        raise ValueError(
            f"The hypotheses {listing(names[int(i)] for i in wrong)} contradict each "
            "other: their null values cannot all hold at once. Change or drop one."
        )
