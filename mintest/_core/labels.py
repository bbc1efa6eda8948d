"""What a hypothesis is called."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

# One factor of a coefficient's name, as patsy, formulaic and pyfixest write it.
_FACTOR = re.compile(
    r"(?P<factor>[^\W\d][\w.]*(?:\((?:[^()]|\([^()]*\))*\))?)"
    r"(?:\[(?![SHD]\.)(?:T\.)?(?P<level>[^\]]*)\]|::(?P<value>[^:=]+))?(?::(?=.)|$)"
)


@dataclass(frozen=True)
class Label:
    """The names of one hypothesis."""

    name: str  # as in the index: "C(coins)[T.25]", "x1 = x2" or "25 vs 0"
    outcome: Hashable = None  # None for `from_estimates` and `mean_test`
    subgroup: Hashable = None  # a value of the `by` column
    factor: str | None = None  # the variable whose levels are compared: "coins"
    arms: tuple[str, str] | None = None  # those levels, where known: ("25", "0")
    # For a difference, which `subgroup` then names: the two values of `by`.
    subgroups: tuple[Hashable, Hashable] | None = None


def describe(label: Label) -> str:
    """A hypothesis as error messages name it."""
    text = repr(label.name)
    if label.outcome is not None:
        text += f" for outcome {label.outcome!r}"
    if label.subgroup is not None:
        text += f" in subgroup {label.subgroup!r}"
    return text


def unique_names(names: Sequence[str]) -> list[str]:
    """Number the repeats: "y", "y (2)"."""
    taken: dict[str, None] = {}
    for name in names:
        candidate, count = name, 1
        while candidate in taken:
            count += 1
            candidate = f"{name} ({count})"
        taken[candidate] = None
    return list(taken)


def variable_in(factor: str) -> str:
    """The variable that a formula's factor declares: "arm" in "C(arm, Sum)"."""
    inner = re.match(r"""C\(\s*(?:Q\(['"](.*?)['"]\)|([^,()]+)(?=[,)]))""", factor)
    return (inner[1] or inner[2]) if inner else factor


def factors_in(name: str) -> list[tuple[str, str | None]]:
    """The variables that a coefficient multiplies, each with its level if it has one.

    Empty for any other kind of name, such as a constraint.
    """
    found = list(_FACTOR.finditer(name))
    if "".join(part[0] for part in found) != name:
        return []
    factors = []
    for part in found:
        factor, level = variable_in(part["factor"]), part["level"] or part["value"]
        if level and "(" in factor:  # a column of a spline, not a level
            factor, level = part[0].rstrip(":"), None
        elif level and not re.search(r"^C\(|\[T\.|::", part[0]) and level.isdigit():
            factor, level = part[0].rstrip(":"), None  # a column of a matrix
        factors.append((factor, level))
    return factors
