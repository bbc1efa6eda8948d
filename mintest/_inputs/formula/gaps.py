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
_SHORT_CIRCUITS: dict[Any, bool] = {
    **dict.fromkeys([ast.BitAnd, "logical_and", "bitwise_and", "all"], False),
    **dict.fromkeys([ast.BitOr, "logical_or", "bitwise_or", "any"], True),
    **dict.fromkeys([ast.Mult, "multiply", "mul", "prod"], False),
    ast.Add: True,
}


def as_condition(value: Any) -> Any:
    """Columns of True and False were read as 1 and 0."""
    if isinstance(value, pd.Series) and _is_condition(value):
        return value == 1
    return value


def _is_condition(column: Any) -> bool:
    return bool(pd.Series(column).dropna().isin([0, 1]).all())


@dataclass(frozen=True)
class Traced:
    """The value of a part of an expression."""

    value: Any
    unknown: Bools  # rows where it is missing, or was made from a missing value
    tested: Bools  # rows where it answers the user's own test for a missing value
    # Two causes of unknown rows. The rest are gaps that the expression makes itself.
    in_data: Bools  # a column is missing
    undefined: Bools  # nothing is missing, but arithmetic such as 0 / 0 fails
    items: tuple["Traced", ...] = ()  # of a list or dict written in the expression

    @property
    def absent(self) -> Bools:
        """Rows that are unknown for want of a value, whoever left it out."""
        return self.unknown & ~self.undefined


class Gaps:
    """How unknown rows pass from inputs to results, in one expression."""

    def __init__(self, index: pd.Index, comparisons: Comparisons) -> None:
        self._index, self.comparisons = index, comparisons
        self.no_rows = np.zeros(len(index), dtype=bool)
        self._blank = self.no_rows  # rows with a label that stands for a missing value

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
        tested = self.union(i.tested for i in inputs)
        return Traced(value, unknown, tested, self.no_rows, self.no_rows)

    def computed(
        self, compute: Callable[[], Any], inputs: Sequence[Traced], risky: bool = False
    ) -> Traced:
        """As `made`, noting the rows in which the arithmetic is undefined."""
        faults = [risky]
        with np.errstate(invalid="call", call=lambda *_: faults.append(True)):
            value = compute()
        result = self.made(value, inputs)
        return replace(result, undefined=self.missing(value)) if any(faults) else result

    def with_causes(self, result: Traced, parts: Sequence[Traced]) -> Traced:
        """The causes in a value's parts count only in the rows that stay unknown."""
        in_data = self.union(p.in_data for p in parts) if parts else result.unknown
        failed = self.union(traced.undefined for traced in [result, *parts])
        failed &= ~self.union(part.absent for part in parts)
        if self.has_rows(result.value):
            in_data, failed = in_data & result.unknown, failed & result.unknown
        return replace(result, in_data=in_data, undefined=failed)

    def with_nan(self, traced: Traced) -> Any:
        """The value with NaN wherever it is unknown."""
        value = traced.value
        if traced.items:
            items = map(self.with_nan, traced.items)
            keyed = isinstance(value, dict)
            return dict(zip(value, items, strict=True)) if keyed else type(value)(items)
        if not (self.is_column(value) and self.hidden(traced).any()):
            return value
        column = pd.Series(value)
        column = column.astype(float) if column.dtype == bool else column
        column = column.mask(traced.unknown)
        return column if isinstance(value, pd.Series) else column.to_numpy()

    def compared(
        self, operand: Traced, node: ast.expr, other: Any = (), equality: bool = False
    ) -> Traced:
        """One side of a comparison, in which blank labels are unknown."""
        if not self.is_column(operand.value):
            return operand
        name, column = ast.unparse(node), pd.Series(operand.value)
        sought = () if self.has_rows(other) else other
        blank = self.comparisons.check(name, column, sought, equality)
        self._blank = self._blank | blank
        return replace(operand, unknown=operand.unknown | blank)

    def short_circuited(
        self, result: Traced, operands: Sequence[Traced], operator: Any
    ) -> Traced:
        """In x.notna() & (x > 0) and (k > 0) & (v / k > 1), a guard gives the answer.

        Only a test for missing values can answer for a value missing in the data.
        """
        if str(getattr(result.value, "dtype", "")) == "bool":
            operator = {"minimum": "all", "maximum": "any"}.get(operator, operator)
        applies = operator in _SHORT_CIRCUITS and self.is_column(result.value)
        if not (applies and self.hidden(result).any()):
            return result
        operands = [operand for operand in operands if self.is_column(operand.value)]
        truths = [pd.Series(s.value).to_numpy(bool, na_value=False) for s in operands]
        decides = [
            ~operand.unknown & (truth == _SHORT_CIRCUITS[operator])
            for operand, truth in zip(operands, truths, strict=True)
        ]
        in_data = self.union([self._blank, *(operand.in_data for operand in operands)])
        guarded = result.unknown & ~in_data
        # A gap made on purpose, as by k.replace(0, np.nan), may stand for missing data,
        # unless the guard answers for every one.
        if (guarded & ~self.union(decides)).any():
            guarded &= ~self.union(operand.absent for operand in operands)
        if operator is ast.Add:  # it means "or" for conditions that never both hold
            guarded &= all(_is_condition(t.value) for t in [result, *operands])
        answered = self.union(
            rows & (operand.tested | guarded)
            for operand, rows in zip(operands, decides, strict=True)
        )
        unknown = (result.unknown & ~answered) | self.missing(result.value)
        return replace(result, unknown=unknown)
