"""A function of the coefficients as a hypothesis, by its tangent at the estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import suggest
from mintest._core.tolerances import AS_PRINTED, ITERATED
from mintest._inputs.fits.derivatives import changes, in_coefficients, steps_for

_FLAT = "its gradient is zero at the estimates"


@dataclass(frozen=True)
class Tangent:
    """One of the numbers that a function returns."""

    name: str
    value: float
    gradient: Floats
    elsewhere: Callable[[Floats], tuple[float, Floats]]  # both, at other coefficients


def linearise(
    names: Sequence[str],
    params: Floats,
    cov: Floats,
    function: Callable[[pd.Series], Any],
    label: str | None = None,
) -> list[Tangent]:
    title, index = _title(function, label), pd.Index(names)
    try:
        keys, values = _call(function, index, params)
    except Exception as error:  # it can run any code
        raise _failure(title, error, names) from error

    def probe(point: Floats) -> Floats:
        try:
            found = _call(function, index, point)
        except Exception:  # as math.log fails where np.log gives NaN
            return values * np.nan
        return found[1] if found[0] == keys else values * np.nan

    alone = _steps_alone(params, cov)
    with np.errstate(all="ignore"):
        moves = (changes(probe, params, alone) != 0) | (
            changes(probe, params, -alone) != 0
        )
        if not params.all():  # a numerator of exactly zero would hide its denominator
            nudged = np.where(params == 0, np.diag(alone), params)
            moves |= np.abs(changes(probe, nudged, alone)) > 0
    tangents = []
    for row, (key, value) in enumerate(zip(keys, values, strict=True)):
        subject = title if key is None else f"The entry {key!r} of t{title[1:]}"
        if not np.isfinite(value):
            raise ValueError(
                f"{subject} is {'NaN' if np.isnan(value) else 'infinite'} at the "
                "estimates. Check for a division by zero, or the logarithm or root of "
                "a negative coefficient."
            )
        involved = np.flatnonzero(moves[row])
        output = partial(_in_part, probe, row, involved)
        gradient, fault = np.zeros(len(params)), _FLAT
        if len(involved):
            steps = steps_for(params[involved], cov[np.ix_(involved, involved)])
            gradient[involved], fault = _differentiate(
                partial(output, params),
                params[involved],
                steps,
                np.diag(alone)[involved],
            )
        if fault:
            raise ValueError(
                f"{subject} has no gradient that the delta method can use: "
                f"{fault}. Write the hypothesis as a smooth function of its "
                "argument, without rounding, comparisons, abs or max."
            )
        name = _name(label or _own_name(function), key, index[involved])
        elsewhere = partial(_elsewhere, output, involved, steps)
        tangents.append(Tangent(name, float(value), gradient, elsewhere))
    return tangents


def _call(function: Any, index: pd.Index, point: Floats) -> tuple[list[Any], Floats]:
    with np.errstate(all="ignore"):
        returned = function(pd.Series(point, index, copy=True))
    if isinstance(returned, pd.Series):
        keys, values = list(returned.index), returned.to_numpy()
    elif isinstance(returned, Mapping):
        keys, values = list(returned), np.asarray(list(returned.values()))
    else:
        values = np.atleast_1d(returned)
        keys = list(range(len(values))) if np.ndim(returned) else [None]
    values = np.asarray(values.tolist())  # a Series may hold its numbers as objects
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "biuf":
        raise TypeError(
            "it must return a number, or a Series or dict of numbers, but returned "
            f"{returned!r:.60}"
        )
    return keys, values.astype(float)


def _failure(title: str, error: Exception, names: Sequence[str]) -> ValueError:
    if isinstance(error, KeyError) and error.args:
        return ValueError(
            f"{title} asks for {error.args[0]!r}, which is no coefficient of the "
            f"model. {suggest(error.args[0], names)}"
        )
    return ValueError(
        f"{title} failed on the Series of coefficients, with {type(error).__name__}: "
        f"{error}."
    )


def _steps_alone(params: Floats, cov: Floats) -> Floats:
    """One for each coefficient, which show which of them a function involves."""
    pairs = zip(params[:, None], np.diag(cov)[:, None, None], strict=True)
    return np.diag([steps_for(*pair).item() for pair in pairs])


def _in_part(
    probe: Callable[[Floats], Floats],
    row: int,
    involved: Ints,
    point: Floats,
    values: Floats,
) -> Floats:
    """One output, with new values for the coefficients that it involves."""
    moved = point.copy()
    moved[involved] = values
    return probe(moved)[[row]]


def _differentiate(
    function: Callable[[Floats], Floats], params: Floats, steps: Floats, alone: Floats
) -> tuple[Floats, str]:
    """The gradient, and what is wrong with it, if anything."""
    with np.errstate(all="ignore"):
        up, down, half_up, half_down = (
            changes(function, params, steps * share)[0] / share
            for share in (1, -1, 0.5, -0.5)
        )
        coarse, fine = (up + down) / 2, (half_up + half_down) / 2
        along = (4 * fine - coarse) / 3  # Richardson's extrapolation
        # Halving the step halves the gap between the two sides, except at a kink.
        kink = 2 * (half_up - half_down) - (up - down)
        size, bend, rough = (
            np.linalg.norm(part)
            for part in (along, up - down, np.abs(kink) + np.abs(fine - coarse))
        )
        if not np.isfinite(size):
            return along, "it is NaN or infinite right beside the estimates"
        if rough > 10 * AS_PRINTED * size:
            return along, "it has a kink, a step or a flat spot at the estimates"
        if size <= AS_PRINTED * bend:
            return along, _FLAT
        # Where the function is linear, a long step leaves less rounding error, so that
        # hypotheses which repeat each other are seen to.
        reach = np.maximum(alone * 2**20, np.abs(params))
        long = np.copysign(2.0 ** np.ceil(np.log2(reach)), params)
        chords = changes(function, params, np.diag(long))[0] / long
        straight = np.linalg.norm(chords @ steps - along) < ITERATED * size
    return chords if straight else in_coefficients(along, steps), ""


def _elsewhere(
    output: Callable[[Floats, Floats], Floats],
    involved: Ints,
    steps: Floats,
    point: Floats,
) -> tuple[float, Floats]:
    along = changes(partial(output, point), point[involved], steps)[0]
    gradient = np.zeros(len(point))
    gradient[involved] = in_coefficients(along, steps)
    return output(point, point[involved])[0], gradient


def _own_name(function: Any) -> str | None:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else None


def _title(function: Any, label: str | None) -> str:
    """As an error message names it."""
    if name := label or _own_name(function):
        return f"The function {name!r}"
    if hasattr(function, "__code__"):
        return f"The function <lambda> on line {function.__code__.co_firstlineno}"
    return f"The function {function!r:.60}"


def _name(name: str | None, key: Any, involved: pd.Index) -> str:
    """As the table names it: by its key, its own name, or else as "f(x1, x2)"."""
    if isinstance(key, str):
        return key
    name = name or f"f({', '.join([*involved[:3], *['...'] * (len(involved) > 3)])})"
    return name if key is None else f"{name}[{key}]"
