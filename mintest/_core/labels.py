"""What a hypothesis is called."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Label:
    """The names of one hypothesis."""

    name: str  # as in the index: "C(coins)[T.25]", "x1 = x2" or "25 vs 0"
    outcome: Hashable = None  # None for `from_estimates` and `mean_test`
    subgroup: Hashable = None  # a value of the `by` column
    factor: str | None = None  # the variable whose levels are compared: "coins"
    arms: tuple[str, str] | None = None  # those levels, where known: ("25", "0")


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
