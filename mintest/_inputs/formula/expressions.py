"""The Python expressions in a formula, evaluated so that missing stays missing."""

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mintest._core.arrays import Bools
from mintest._core.keys import tidy_name
from mintest._core.messages import listing
from mintest._inputs.formula.comparisons import Comparisons, Refusal
from mintest._inputs.formula.gaps import Gaps, Traced, as_condition
from mintest._inputs.formula.tracer import Tracer
from mintest._inputs.frames import (
    Frame,
    as_numbers,
    holds_numbers,
    refuse_numbers_as_text,
)

STRING = r"""(?:"[^"]*"|'[^']*')"""
_NAME = re.compile(
    rf"\bQ\(\s*(?P<q>{STRING})\s*\)|(?P<ticks>`[^`]*`)|{STRING}|(?P<bare>[\w.]+)"
)
# Names by which an expression makes missing values on purpose.
_MAKES_MISSING = re.compile(
    r"\b((?i:nan)|NA|None|(?<!np\.)(where|select)|mask|replace|map|shift|diff)\b"
)


def _on_present_rows(transform: Callable[..., Any]) -> Callable[..., Any]:
    """patsy's splines and scalings give nothing but NaN if one value is missing."""

    def apply(*args: Any, **options: Any) -> Any:
        shape = np.shape(args[0])[:1]
        data = [np.asarray(a, dtype=float) for a in args if np.shape(a)[:1] == shape]
        present = ~np.isnan(np.column_stack(data)).any(axis=1)
        part = transform(*(a[present] for a in data), *args[len(data) :], **options)
        whole = np.full(shape + part.shape[1:], np.nan)
        whole[present] = part
        return whole

    return apply


def _count(value: Any) -> Any:
    """To NumPy, True + True is True."""
    return value * 1.0 if pd.api.types.is_bool_dtype(value) else value


_OPERANDS = {
    ast.Add: _count,
    ast.Sub: _count,
    ast.BitAnd: as_condition,
    ast.BitOr: as_condition,
}
_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BUILTINS |= {
    name: _on_present_rows(function)
    for name, function in _BUILTINS.items()
    if hasattr(function, "__patsy_stateful_transform__")
}
_BUILTINS["np"] = np
# A caller's variable called C or I is never what a formula means.
_RESERVED = {
    "C": _BUILTINS["C"],
    "I": _BUILTINS["I"],
    "_count": _count,
    "as_condition": as_condition,
}


class Variables:
    """Names in a formula: the frame's columns, and then the caller's names."""

    def __init__(self, frame: Frame, caller: Mapping[str, Any]) -> None:
        self.frame = frame
        self._scopes = (_RESERVED, caller, _BUILTINS)
        self._aliases: dict[str, str] = {}
        self.warnings: list[str] = []  # on the expressions evaluated so far

    @cached_property
    def _codes(self) -> dict[str, str]:
        return {name: f"_column{number}_" for number, name in enumerate(self.frame)}

    def alias(self, name: str) -> str:
        """An identifier that stands for a column of any name."""
        name = tidy_name(name)
        if name not in self.frame:
            raise self.unknown(name)
        self._aliases[self._codes[name]] = name
        return self._codes[name]

    def encode(self, text: str) -> str:
        """A formula with aliases for the names that Python would misread."""

        def replace(found: re.Match[str]) -> str:
            if quoted := found["q"] or found["ticks"]:
                return self.alias(quoted[1:-1])
            name = word = found["bare"] or ""
            while name and name not in self.frame:
                name = name.rpartition(".")[0]  # income.2020.fillna(0)
            plain = name.isascii() and name.isidentifier()
            if not name or plain or name[0].isdigit():
                return found[0]
            return self.alias(name) + word[len(name) :]

        return _NAME.sub(replace, tidy_name(text))

    def spell(self, code: str) -> str:
        """Code as the user would know it."""
        return re.sub(r"_column\d+_", lambda m: self._aliases.get(m[0], m[0]), code)

    def column_name(self, code: str) -> str | None:
        name = self._aliases.get(code, code if code.isidentifier() else None)
        return name if name in self.frame else None

    def look_up(self, names: Iterable[str]) -> dict[str, Any]:
        """What those names that are not columns stand for, where it is known."""
        return {
            name: scope[name]
            for name in names
            for scope in reversed(self._scopes)
            if name in scope
        }

    def unknown(self, name: str) -> ValueError:
        return ValueError(
            f"The formula names {name!r}, but data has no such column. "
            f"{self.frame.hint(name)} Put a name with spaces or signs in backticks."
        )

    def evaluate(self, code: str, must_vary: bool = False) -> list[pd.Series]:
        """A column or an expression, as one or more columns."""
        if name := self.column_name(code):
            return [self.frame[name]]
        return Expression(code, self).evaluate(must_vary)


class Expression:
    """One outcome, or one factor of a control."""

    def __init__(self, code: str, variables: Variables) -> None:
        self.variables, self.frame = variables, variables.frame
        self.name = variables.spell(code)
        try:
            self.tree = ast.parse(code, mode="eval")
        except SyntaxError:
            raise ValueError(
                f"{self.name!r} in the formula cannot be read. Join terms with +, and "
                "put a column name with spaces or signs, or a Python keyword, in "
                "backticks: `my column`."
            ) from None
        called = [n.func for n in ast.walk(self.tree) if isinstance(n, ast.Call)]
        self.columns: dict[str, str] = {}  # by alias
        others = []
        for node in _free_names(self.tree):
            if node not in called and (name := variables.column_name(node.id)):
                node.id = variables.alias(name)
                self.columns[node.id] = name
            else:
                others.append(node.id)
        self.others = variables.look_up(others)

    def evaluate(self, must_vary: bool) -> list[pd.Series]:
        data = {code: self._read(name) for code, name in self.columns.items()}
        user_functions = {
            name
            for name, value in self.others.items()
            if isinstance(value, FunctionType) and value is not _BUILTINS.get(name)
        }
        comparisons = Comparisons(self.tree, self.name)
        gaps = Gaps(self.frame.index, comparisons)
        names = self.others | _RESERVED | data
        traced = self._run(Tracer(names, set(data), user_functions, gaps))
        unknown = traced.unknown
        # A comparison with a missing value is False, but the answer is unknown.
        columns = [
            c.astype(float).mask(unknown) if c.dtype == bool else c.mask(unknown)
            for c in self._as_columns(traced.value)
        ]
        names_nan = any(isinstance(v, float) and np.isnan(v) for v in names.values())
        if not (names_nan or _MAKES_MISSING.search(ast.unparse(self.tree))):
            for column in columns:
                self._check_defined(traced.undefined & column.isna().to_numpy())
        warnings = comparisons.warnings
        if comparisons.never_true and all(c.nunique() < 2 for c in columns):
            if must_vary:
                raise ValueError(self.variables.spell(comparisons.never_true[0]))
            warnings = [*warnings, comparisons.never_true[0]]
        self.variables.warnings += map(self.variables.spell, warnings)
        return columns

    def _read(self, name: str) -> pd.Series:
        """A copy of a column, in float64 if it is numeric, so nothing overflows."""
        column = self.frame[name]
        if holds_numbers(column):
            values = as_numbers(column, "column")
            return pd.Series(values, column.index, name=name, copy=True)
        if column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
            return column.copy()
        if not re.search(rf"{STRING}|\b(str|astype|to_numeric|map)\b", self.name):
            refuse_numbers_as_text(column)
        # With NaN for pd.NA, comparisons give plain True and False.
        return column.astype(object).where(column.notna(), np.nan)

    def _run(self, tracer: Tracer) -> Traced:
        try:
            with np.errstate(all="ignore"):
                return tracer.trace(_Booleans().visit(self.tree).body)
        except NameError as error:
            raise self.variables.unknown(error.name or self.name) from None
        except Refusal as error:
            raise ValueError(
                self.variables.spell(f"{self.name!r} in the formula {error}")
            ) from None
        except Exception as error:
            advice = " Write a power as I(x ** 2)." if "^" in self.name else ""
            if "truth value" in str(error):
                advice = " Join conditions with & and |, as in I((x > 1) & (x < 3))."
            raise ValueError(
                f"{self.name!r} in the formula cannot be evaluated: "
                f"{self.variables.spell(str(error)).rstrip('.')}.{advice}"
            ) from None

    def _as_columns(self, result: Any) -> list[pd.Series]:
        shape = getattr(result, "shape", None) or np.asarray(result, dtype=object).shape
        if shape[:1] != (self.frame.n_rows,) or len(shape) > 2 or 0 in shape:
            if isinstance(self.tree.body, ast.Name):
                raise self.variables.unknown(self.name)
            raise ValueError(
                f"{self.name!r} in the formula must give one value for each of the "
                f"{self.frame.n_rows:,} rows. Join terms with +, or add it to data."
            )
        labelled = isinstance(result, pd.Series | pd.DataFrame)
        if labelled and not result.index.equals(self.frame.index):
            raise ValueError(
                f"{self.name!r} in the formula has another index than data, so their "
                "rows cannot be matched for certain. Add it to data as a column."
            )
        if len(shape) == 1:
            return [pd.Series(result, name=self.name)]
        return [c.rename(self.name) for _, c in pd.DataFrame(result).items()]

    def _check_defined(self, undefined: Bools) -> None:
        if undefined.any():
            raise ValueError(
                f"{self.name!r} in the formula is undefined in the rows at positions "
                f"{listing(np.flatnonzero(undefined), 4)}, as the log of a negative "
                "number or 0 / 0 is. Say what those rows get, as in np.where(k > 0, "
                "v / k, 0), or drop them, as in np.log(x.where(x > 0))."
                + " For a ratio of two means, write ratio(v, k)."
                * ("/" in self.name)
            )


class _Booleans(ast.NodeTransformer):
    """Let conditions add up as numbers, and 0/1 columns combine as conditions."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if convert := _OPERANDS.get(type(node.op)):
            node.left = _call(convert, node.left)
            node.right = _call(convert, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.UnaryOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = _call(as_condition, node.operand)
        return node


def _call(function: Callable[[Any], Any], argument: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function.__name__, ast.Load()), [argument], [])


def _free_names(node: ast.AST, bound: tuple[str, ...] = ()) -> Iterator[ast.Name]:
    """Names, but for a lambda's own arguments, which may be called as a column is."""
    if isinstance(node, ast.Name) and node.id not in bound:
        yield node
    if isinstance(node, ast.Lambda):
        bound += tuple(argument.arg for argument in node.args.args)
    for child in ast.iter_child_nodes(node):
        yield from _free_names(child, bound)
