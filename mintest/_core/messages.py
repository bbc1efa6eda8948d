"""The warning class, and what error messages share."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real

import numpy as np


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


class Unsuited(ValueError):
    """An option that these data cannot take, though they could do without it."""


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values, for an error message."""
    items = [v.item() if isinstance(v, np.generic) else v for v in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known names nearest to a wrong one."""
    names = [str(item) for item in known]
    near = get_close_matches(str(name), names, n=3)
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"Choose from {listing(names, 12)}."


def why_no_room(n_series: int, n_rows: int, what: str) -> str | None:
    """The refusal of an array that would exhaust most machines."""
    if n_series * n_rows <= 3e8:
        return None
    return (
        f"{what} would take {n_series:,} series of {n_rows:,} rows at once, and "
        "the limit is 300 million numbers. Test fewer subgroups or comparisons, or "
        "use method='asymptotic' with a robust covariance."
    )


def check_room(n_series: int, n_rows: int, what: str) -> None:
    if why := why_no_room(n_series, n_rows, what):
        raise ValueError(why)


def check_choice(option: str, value: object, choices: Iterable[str | None]) -> None:
    """Refuse a value that is not among an option's choices."""
    allowed = list(choices)
    if not (isinstance(value, str | None) and value in allowed):
        raise ValueError(
            f"{option}={value!r} is not known. Choose from {listing(allowed, 12)}."
        )


def check_alpha(alpha: object) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1, such as 0.05; got {alpha!r}."
        )


def check_count(option: str, value: object, least: int = 1) -> None:
    if not is_whole(value) or int(value) < least:  # type: ignore[call-overload]
        raise ValueError(
            f"{option} must be a whole number, at least {least}; got {value!r}."
        )


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def warn(message: str) -> None:
    """Warn at the user's own line, however many of our calls lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mintest."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MintestWarning, stacklevel=level)
