"""What a hypothesis is called."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class Label:
    """The names of one hypothesis."""

    name: str  # as in the index: "C(coins)[T.25]", "x1 = x2" or "25 vs 0"
    outcome: Hashable = None  # None for `from_estimates` and `mean_test`
    subgroup: Hashable = None  # a value of the `by` column
    factor: str | None = None  # the variable whose levels are compared: "coins"
    arms: tuple[str, str] | None = None  # those levels, where known: ("25", "0")
