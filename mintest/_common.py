"""The few names that every layer shares."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


class MintestWarning(UserWarning):
    """A result was computed, but something about it needs your attention.

    The summary of the result repeats the message.

    Examples
    --------
    >>> import warnings
    >>> import mintest
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mintest.MintestWarning)
    ...     result = mintest.from_estimates([2.0, 0.5], [[1, 0], [0, 1]])
    """

    __module__ = "mintest"


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values, for an error message."""
    items = [
        value.item() if isinstance(value, np.generic) else value for value in values
    ]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known names nearest to a wrong one."""
    names = [str(item) for item in known]
    near = get_close_matches(str(name), names, n=3)
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"Choose from {listing(names, 12)}."


def check_room(n_series: int, n_rows: int, what: str) -> None:
    """Refuse, before allocating it, an array that would exhaust most machines."""
    if n_series * n_rows > 3e8:
        raise ValueError(
            f"{what} would take {n_series:,} series of {n_rows:,} rows at once, and "
            "the limit is 300 million numbers. Test fewer subgroups or comparisons, or "
            "use method='asymptotic' with a robust covariance."
        )


def check_choice(option: str, value: object, choices: Iterable[str | None]) -> None:
    """Refuse a value that is not among an option's choices."""
    allowed = list(choices)
    if not (isinstance(value, str | None) and value in allowed):
        raise ValueError(
            f"{option}={value!r} is not known. Choose from {listing(allowed, 12)}."
        )
