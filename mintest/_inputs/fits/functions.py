"""A function of the coefficients as a hypothesis, by its tangent at the estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import suggest
from mintest._core.tolerances import AS_PRINTED, CANCELLED, ITERATED

# Derivatives step by this share of a standard error.
_STEP = 1e-4


@dataclass(frozen=True)
class Tangent:
    """One of the numbers that a function returns."""

    name: str
    value: float
    gradient: Floats
    elsewhere: Callable[[Floats], tuple[float, Floats]]  # both, at other coefficients


def steps_for(params: Floats, cov: Floats) -> Floats:
    """In each coefficient's own units; powers of two, which add without rounding."""
    errors = np.sqrt(np.abs(np.nan_to_num(np.diag(cov), posinf=0)))
    steps = np.maximum(_STEP * errors, ITERATED * np.abs(np.nan_to_num(params)))
    return 2.0 ** np.floor(np.log2(np.where(steps > 0, steps, ITERATED)))


def slopes(
    function: Callable[[Floats], Floats], params: Floats, steps: Floats, **options: bool
) -> Floats:
    """Outputs by parameters."""
    return approx_fprime(params, function, steps, **options).reshape(-1, len(params))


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

    steps = steps_for(params, cov)
    gradients, faults = _differentiate(probe, params, steps)
    tangents = []
    for row, (key, value, gradient) in enumerate(
        zip(keys, values, gradients, strict=True)
    ):
        subject = title if key is None else f"The entry {key!r} of t{title[1:]}"
        if not np.isfinite(value):
            raise ValueError(
                f"{subject} is {'NaN' if np.isnan(value) else 'infinite'} at the "
                "estimates. Check for a division by zero, or the logarithm or root of "
                "a negative coefficient."
            )
        if faults[row]:
            raise ValueError(
                f"{subject} has no gradient that the delta method can use: "
                f"{faults[row]}. Write the hypothesis as a smooth function of its "
                "argument, without rounding, comparisons, abs or max."
            )
        involved = np.flatnonzero(gradient)
        name = _name(label or _own_name(function), key, index[involved])
        elsewhere = partial(_elsewhere, probe, row, involved, steps)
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


def _differentiate(
    probe: Callable[[Floats], Floats], params: Floats, steps: Floats
) -> tuple[Floats, list[str]]:
    """The gradients, and what is wrong with each, if anything."""
    with np.errstate(all="ignore"):
        up, down, half_up, half_down = (
            slopes(probe, params, steps * share) for share in (1, -1, 0.5, -0.5)
        )
        coarse, fine = (up + down) / 2, (half_up + half_down) / 2
        gradients = (4 * fine - coarse) / 3  # Richardson's extrapolation
        # Halving the step halves the gap between the two sides, except at a kink.
        kink = 2 * (half_up - half_down) - (up - down)
        size, bend, rough = (
            np.linalg.norm(part * steps, axis=1)
            for part in (gradients, up - down, np.abs(kink) + np.abs(fine - coarse))
        )
        # Where the function is linear, a long step leaves less rounding error, so that
        # hypotheses which repeat each other are seen to.
        chords = slopes(probe, params, np.copysign(steps * 2**20, params))
        straight = np.abs(chords - gradients) < CANCELLED * np.abs(gradients)
    faults = np.select(
        [~np.isfinite(size), rough > 10 * AS_PRINTED * size, size <= AS_PRINTED * bend],
        [
            "it is NaN or infinite right beside the estimates",
            "it has a kink, a step or a flat spot at the estimates",
            "its gradient is zero at the estimates",
        ],
        "",
    )
    return np.where(straight, chords, gradients), faults.tolist()


def _elsewhere(
    probe: Callable[[Floats], Floats],
    row: int,
    involved: Ints,
    steps: Floats,
    point: Floats,
) -> tuple[float, Floats]:
    def own(values: Floats) -> Floats:
        moved = point.copy()
        moved[involved] = values
        return probe(moved)[row]

    gradient = np.zeros(len(point))
    gradient[involved] = slopes(own, point[involved], steps[involved])[0]
    return probe(point)[row], gradient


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
