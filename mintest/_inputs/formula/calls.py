"""What each kind of function in a formula does with unknown rows."""

import ast
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools
from mintest._core.messages import listing
from mintest._inputs.formula.comparisons import Refusal
from mintest._inputs.formula.gaps import Gaps, Traced, as_condition

_TESTS_MISSING = re.compile(r"(is|not)(na|nan|null|finite)")
_FILLS = re.compile(r"nan\w+|fillna|[bf]fill|combine_first|interpolate|fmax|fmin")
# These move rows or skip gaps, and their own result shows what is missing.
_SPANS_ROWS = re.compile(
    r"shift|roll|diff|pct_change|mean|median|max|min|std|var|count"
)
_FILLING_OPTIONS = {"fill_value", "na", "na_value", "na_option", "min_count"}
# These take a missing value for zero, or for a condition that fails.
_HIDES_MISSING = ("sum", "prod", "piecewise", "apply", "map")
_EQUALITIES = ("eq", "ne", "isin", "equal", "not_equal")
# The parameters of the functions that choose: condition, if it holds, and otherwise.
_CHOICES = {
    "where": ("condition", "x", "y"),
    "select": ("condlist", "choicelist", "default"),
}


@dataclass(frozen=True)
class Call:
    """A call with its arguments evaluated. A column's method has the column first."""

    node: ast.Call
    function: Any  # None for a column's method
    args: list[Traced]
    options: dict[str, Traced]
    subject: ast.expr  # the first argument as written
    columns: list[str]  # of the data, that it names anywhere
    user_defined: bool  # it calls or applies a function of the user's

    @property
    def name(self) -> str:
        return _function_name(self.node)

    @property
    def inputs(self) -> list[Traced]:
        return [*self.args, *self.options.values()]

    def with_argument(self, place: int, traced: Traced) -> "Call":
        return replace(self, args=[*self.args[:place], traced, *self.args[place + 1 :]])

    def run(self) -> Any:
        values = [argument.value for argument in self.args]
        function = self.function
        if function is None:
            function = getattr(values.pop(0), self.name)
        return function(*values, **{k: v.value for k, v in self.options.items()})


def trace_call(call: Call, gaps: Gaps) -> Traced:
    if getattr(call.function, "__module__", None) == "mintest.api":
        return _index(call, gaps)
    if not call.args:
        return gaps.computed(call.run, call.inputs)
    if call.name in ("where", "mask", "select") and len(call.inputs) > 1:
        return _choice(call, gaps)
    call = call.with_argument(0, _with_labels_checked(call, gaps))
    first = call.args[0]
    if _TESTS_MISSING.fullmatch(call.name):
        return replace(_on_known_values(call, gaps), tested=first.unknown)
    if _FILLS.fullmatch(call.name) or _SPANS_ROWS.fullmatch(call.name):
        result = _on_known_values(call, gaps)
        # What fills a gap may itself be unknown.
        filler = gaps.union(map(gaps.hidden, call.inputs[1:])) & first.unknown
        return replace(result, unknown=result.unknown | filler)
    result = gaps.computed(call.run, call.inputs)
    if gaps.is_summary(result.value):
        return _on_known_values(call, gaps)
    if _recodes_missing(call):
        hidden = gaps.union(map(gaps.hidden, call.inputs))
        return replace(result, unknown=hidden | gaps.missing(result.value))
    name = call.name
    if name == "reduce":  # np.logical_and.reduce
        name = getattr(getattr(call.function, "__self__", None), "__name__", name)
    # With a list, as in np.all([a, b], axis=0), the operands are its items.
    operands = first.items or call.args
    return gaps.short_circuited(_unless_filled(call, result, gaps), operands, name)


def minds_missing(node: ast.AST) -> bool:
    """Whether code that is taken whole tests for missing values, or fills them."""
    names = [_function_name(n) for n in ast.walk(node) if isinstance(n, ast.Call)]
    return any(_TESTS_MISSING.fullmatch(n) or _FILLS.fullmatch(n) for n in names)


def _function_name(call: ast.Call) -> str:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


def _on_known_values(call: Call, gaps: Gaps) -> Traced:
    """The result where the function is shown each unknown row as a NaN."""
    first = call.args[0]
    value = call.with_argument(0, replace(first, value=gaps.with_nan(first))).run()
    if isinstance(value, float) and np.isnan(value) and first.unknown.any():
        raise Refusal(
            f"takes {ast.unparse(call.node)}, which is NaN because some values are "
            f"missing. Take it of {ast.unparse(call.subject)}.dropna()."
        )
    result = gaps.made(value)
    if gaps.has_rows(value) and gaps.has_rows(first.value) and first.value.ndim == 2:
        return replace(result, unknown=result.unknown | _hidden_in_matrix(first))
    return result


def _index(call: Call, gaps: Gaps) -> Traced:
    """`summary_index` keeps the rows that lack some items, if it is shown which."""
    items = call.options.get("items") or call.args[0]
    shown = replace(items, value=gaps.with_nan(items))
    if gaps.has_rows(items.value) and _hidden_in_matrix(items).any():
        raise Refusal(
            "hides the missing values of a comparison in a frame. Pass the items as a "
            "dict, as in summary_index({'high': x > 0, 'y': y})."
        )
    if call.args:
        return gaps.made(call.with_argument(0, shown).run())
    return gaps.made(replace(call, options=call.options | {"items": shown}).run())


def _hidden_in_matrix(matrix: Traced) -> Bools:
    """A matrix of conditions has no NaN to show in its unknown rows."""
    missing = np.asarray(pd.isna(matrix.value)).reshape(len(matrix.unknown), -1)
    return matrix.unknown & ~missing.any(axis=1)


def _with_labels_checked(call: Call, gaps: Gaps) -> Traced:
    """The first argument, checked as in a comparison if the call makes one."""
    first, other = call.args[0], call.inputs[1].value if call.inputs[1:] else ()
    if call.name in _EQUALITIES:
        return gaps.compared(first, call.subject, other, equality=True)
    if call.name in ("map", "apply") and callable(other):
        return gaps.compared(first, call.subject)
    if call.name == "map" and isinstance(other, dict) and gaps.is_column(first.value):
        gaps.comparisons.check_keys(ast.unparse(call.subject), first.value, other)
    return first


def _choice(call: Call, gaps: Gaps) -> Traced:
    """In np.where(works == 1, wage, 0), wages matter only for those who work."""
    if call.function is None:
        given = dict(zip(("self", "cond", "other"), call.args, strict=False))
        order = ("cond", "self", "other")
        if call.name == "mask":
            order = ("cond", "other", "self")
        if len(call.args) > 1:
            condition = as_condition(call.args[1].value)
            call = call.with_argument(1, replace(call.args[1], value=condition))
    else:
        order = _CHOICES.get(call.name, _CHOICES["where"])
        given = dict(zip(order, call.args, strict=False))
    test, then, otherwise = ((given | call.options).get(k, gaps.made(0)) for k in order)
    cases = list(zip(test.items, then.items, strict=False)) or [(test, then)]
    if not all(gaps.is_column(condition.value) for condition, _ in cases):
        return gaps.computed(call.run, call.inputs)
    result, undecided = gaps.made(call.run()), ~gaps.no_rows
    unknown = result.unknown
    for condition, branch in cases:
        holds = pd.Series(condition.value).to_numpy(bool, na_value=False)
        unknown = unknown | undecided & (condition.unknown | holds & branch.unknown)
        undecided = undecided & ~holds
    return replace(result, unknown=unknown | undecided & otherwise.unknown)


def _recodes_missing(call: Call) -> bool:
    """Whether a call gives a missing value another only where it is told to."""
    other = call.args[-1].value
    if call.name == "isin" and isinstance(other, list | tuple | set):
        return any(pd.isna(value) is True for value in other)
    lambdas = [part for part in call.node.args if isinstance(part, ast.Lambda)]
    return (
        call.name == "replace"
        or (call.name == "map" and not callable(other))
        or not _FILLING_OPTIONS.isdisjoint(call.options)
        or any(map(minds_missing, lambdas))
    )


def _unless_filled(call: Call, result: Traced, gaps: Gaps) -> Traced:
    """An unfamiliar function may impute on purpose, or compare by mistake."""
    if not gaps.has_rows(result.value):
        return result
    could_hold_nan = np.asarray(result.value).dtype.kind == "f"
    if not (call.user_defined or (could_hold_nan and call.name not in _HIDES_MISSING)):
        return result
    if not call.columns:
        return gaps.made(result.value)  # the user's own arrays, as they gave them
    absent = (
        i.absent if call.user_defined else gaps.missing(i.value) for i in call.inputs
    )
    present = ~np.asarray(pd.isna(result.value)).reshape(len(gaps.no_rows), -1)
    if (filled := gaps.union(absent) & present.all(axis=1)).any():
        raise Refusal(
            f"gives a value where {listing(call.columns)} is missing, in the rows at "
            f"positions {listing(np.flatnonzero(filled), 4)}. Have the function return "
            "NaN there or, to keep those values, add it to data as a column."
        )
    return result
