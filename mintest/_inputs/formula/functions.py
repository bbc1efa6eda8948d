"""ratio(a, b) and quantile(y, q), which describe an arm and not a row."""

import ast
import re
from numbers import Real

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.tolerances import CANCELLED
from mintest._inputs.formula.expressions import Expression, Variables
from mintest._inputs.frames import as_outcome

_USAGE = {"ratio": "ratio(revenue, orders)", "quantile": "quantile(wait, 0.9)"}


def parse_call(code: str, variables: Variables) -> tuple[str, str, str] | None:
    """The function, and the code of its two arguments.

    None for any other term, and where the user has a function of that name.
    """
    start = re.match(r"(ratio|quantile)\s*\(", code)
    if start is None or callable(variables.look_up([start[1]]).get(start[1])):
        return None
    call, function = Expression(code, variables).tree.body, start[1]
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    arguments = [*call.args, *(k.value for k in call.keywords if k.arg == "q")]
    if len(arguments) != 2 or len(call.args) + len(call.keywords) != 2:
        raise ValueError(
            f"{variables.spell(code)!r} in the formula needs two arguments, as in "
            f"{_USAGE[function]}."
        )
    return function, ast.unparse(arguments[0]), ast.unparse(arguments[1])


def read_call(
    code: str, variables: Variables
) -> tuple[str, str, Floats | float] | None:
    """The same, with the value of the second argument."""
    if (call := parse_call(code, variables)) is None:
        return None
    function, first, second = call
    if function == "ratio":
        return function, first, _numbers(second, variables)
    return function, first, _level(second, code, variables)


def as_control(code: str, variables: Variables) -> Floats | None:
    """A ratio, linearised over all the rows."""
    if (call := read_call(code, variables)) is None:
        return None
    name = variables.spell(code)
    if call[0] != "ratio":
        raise ValueError(f"{name!r} describes an arm, so it cannot be a control.")
    top, bottom = _numbers(call[1], variables), np.asarray(call[2])
    known = ~np.isnan(top + bottom)
    check_denominator(name, bottom[known].sum(), np.abs(bottom[known]).sum())
    ratio = top[known].sum() / bottom[known].sum()
    return (top - ratio * bottom) / bottom[known].mean()


def check_denominator(control: str, total: float, total_size: float) -> None:
    if not abs(total) > CANCELLED * total_size:
        raise ValueError(
            f"The control {control!r} has a denominator whose mean is zero."
        )


def _numbers(code: str, variables: Variables) -> Floats:
    return as_outcome(variables.evaluate(code)[0], "column")[1]


def _level(code: str, whole: str, variables: Variables) -> float:
    """A number, a fraction, or one of the caller's names."""
    parts = []
    for part in code.split(" / "):
        literal = re.fullmatch(r"-?[\d.]+(e-?\d+)?", part)
        parts.append(float(part) if literal else variables.look_up([part]).get(part))
    numbers = [float(p) if isinstance(p, Real) and p else np.nan for p in parts]
    q = numbers[0] / np.prod(numbers[1:])
    if not 0 < q < 1:
        raise ValueError(
            f"In {variables.spell(whole)!r}, q must be a number strictly between 0 and "
            "1, such as 0.5 for the median."
        )
    return float(q)
