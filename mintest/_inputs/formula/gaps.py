"""Values inside an expression, each with the rows in which it is unknown.

NumPy answers False to NaN > 0, which would invent a row. Dropping every row in which
some column is missing would lose those that a summary, a lag or a filled gap keeps.
"""

import ast
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools
from mintest._inputs.formula.comparisons import Comparisons

# The truth value with which one operand settles an operation alone.
_SETTLED_BY = {
    **dict.fromkeys([ast.BitAnd, ast.Mult, "logical_and"], False),
    **dict.fromkeys([ast.BitOr, ast.Add, "logical_or"], True),
}


def as_condition(value: Any) -> Any:
    """Columns of True and False were read as 1 and 0."""
    if isinstance(value, pd.Series) and value.dropna().isin([0, 1]).all():
        return value == 1
    return value


@dataclass(frozen=True)
class Traced:
    """The value of a part of an expression."""

    value: Any
    unknown: Bools  # rows where it is missing, or was made from a missing value
    tested: Bools  # rows where it answers the user's own test for a missing value
    items: tuple["Traced", ...] = ()  # of a list written in the expression


class Gaps:
    """How unknown rows pass from inputs to results, in one expression."""

    def __init__(self, index: pd.Index, comparisons: Comparisons) -> None:
        self._index, self.comparisons = index, comparisons
        self.no_rows = np.zeros(len(index), dtype=bool)
        self.undefined = self.no_rows  # rows where arithmetic failed, as 0 / 0 does

    def has_rows(self, value: Any) -> bool:
        """Whether a value has an entry for each row of the data."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return bool(value.index.equals(self._index))
        shape = getattr(value, "shape", None)
        return isinstance(shape, tuple) and shape[:1] == (len(self._index),)

    def is_column(self, value: Any) -> bool:
        return self.has_rows(value) and len(value.shape) == 1

    def is_summary(self, value: Any) -> bool:
        """Whether a result has left the rows behind, as a mean or a grouping has."""
        return not (self.has_rows(value) or isinstance(value, list))

    def missing(self, value: Any) -> Bools:
        if self.is_column(value):
            return np.asarray(pd.isna(value), dtype=bool) | self.no_rows
        return self.no_rows

    def hidden(self, traced: Traced) -> Bools:
        """Rows that are unknown, and yet hold a value."""
        return traced.unknown & ~self.missing(traced.value)

    def union(self, masks: Iterable[Bools]) -> Bools:
        return np.logical_or.reduce([self.no_rows, *masks])

    def made(self, value: Any, inputs: Sequence[Traced] = ()) -> Traced:
        """A value that is computed row by row from these inputs."""
        unknown = self.union([self.missing(value), *(i.unknown for i in inputs)])
        return Traced(value, unknown, self.union(i.tested for i in inputs))

    def computed(
        self, compute: Callable[[], Any], inputs: Sequence[Traced], risky: bool = False
    ) -> Traced:
        """As `made`, noting the rows in which the arithmetic is undefined."""
        faults = [risky]
        with np.errstate(invalid="call", call=lambda *_: faults.append(True)):
            value = compute()
        if any(faults):
            given = self.union(i.unknown for i in inputs)
            self.undefined = self.undefined | (self.missing(value) & ~given)
        return self.made(value, inputs)

    def with_nan(self, traced: Traced) -> Any:
        """The value with NaN wherever it is unknown."""
        value = traced.value
        if traced.items:
            return type(value)(map(self.with_nan, traced.items))
        if not (self.is_column(value) and self.hidden(traced).any()):
            return value
        column = pd.Series(value)
        column = column.astype(float) if column.dtype == bool else column
        column = column.mask(traced.unknown)
        return column if isinstance(value, pd.Series) else column.to_numpy()

    def compared(
        self, side: Traced, node: ast.expr, other: Any = (), equality: bool = False
    ) -> Traced:
        """One side of a comparison, in which blank labels are unknown."""
        if not self.is_column(side.value):
            return side
        name, column = ast.unparse(node), pd.Series(side.value)
        sought = () if self.has_rows(other) else other
        blank = self.comparisons.check(name, column, sought, equality)
        return replace(side, unknown=side.unknown | blank)

    def settled(self, result: Traced, sides: Sequence[Traced], operator: Any) -> Traced:
        """In x.notna() & (x > 0), the user has said what a missing x gives."""
        if operator not in _SETTLED_BY or not result.tested.any():
            return result
        settled = self.union(
            side.tested
            & ~side.unknown
            & (np.asarray(side.value, dtype=bool) == _SETTLED_BY[operator])
            for side in sides
            if self.is_column(side.value)
        )
        unknown = (result.unknown & ~settled) | self.missing(result.value)
        return replace(result, unknown=unknown)
