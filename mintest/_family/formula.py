"""Formulas with several outcomes on the left, evaluated on the user's table."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mintest._common import Bools, Floats, suggest
from mintest._family.columns import (
    Table,
    as_levels,
    as_numbers,
    holds_numbers,
    refuse_infinite,
    refuse_numbers_as_text,
    tidy_name,
)

# Dummies for a control take rows times levels; past this many cells, use strata.
_MOST_DUMMY_CELLS = 2.5e8
_QUOTED = re.compile(
    r"""Q\(\s*(?:"([^"]*)"|'([^']*)')\s*\)|`([^`]*)`|("[^"]*"|'[^']*')"""
)


@dataclass(frozen=True)
class Controls:
    columns: Floats  # p by n, without the constant
    complete: Bools


@dataclass(frozen=True)
class Outcome:
    name: str
    values: Floats
    controls: Controls


def read_formulas(
    formulas: Any, table: Table, treatment: str, scope: Mapping[str, Any]
) -> list[Outcome]:
    """Each outcome with its controls; equal controls are evaluated once."""
    texts = [formulas] if isinstance(formulas, str) else formulas
    if not (isinstance(texts, list | tuple) and all(isinstance(t, str) for t in texts)):
        raise TypeError(
            "formula must be a string such as 'y1 + y2 ~ age', or a list of such "
            f"strings; got {formulas!r:.60}."
        )
    if not texts:
        raise ValueError("The list of formulas is empty: there is no outcome to test.")
    variables = _Variables(table, scope)
    seen: dict[frozenset[Any], Controls] = {}
    outcomes = []
    for text in texts:
        left, right = _parse(text, variables)
        terms = _without_treatment(right, treatment, variables)
        key = frozenset(terms)
        if key not in seen:
            seen[key] = _controls(terms, variables)
        for code in left:
            name = variables.spell(code)
            if treatment in variables.columns_in(code) and name == treatment:
                raise ValueError(f"The treatment {name!r} cannot also be an outcome.")
            outcomes.append(Outcome(name, _outcome(code, variables), seen[key]))
    return outcomes


class _Variables(Mapping[str, Any]):
    """Names in a formula: the table's columns, tidied, and then the caller's names."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self.table = table
        self.scope = {"np": np, **scope, **vars(patsy.builtins)}
        self._aliases: dict[str, str] = {}
        self._read: dict[str, pd.Series] = {}

    def alias(self, name: str) -> str:
        """An identifier that stands for a column of any name."""
        name = tidy_name(name)
        if name not in self.table:
            raise self.unknown(name)
        code = f"_column{list(self.table).index(name)}_"
        self._aliases[code] = name
        return code

    def spell(self, code: str) -> str:
        return re.sub(r"_column\d+_", lambda found: self._aliases[found[0]], code)

    def unknown(self, name: str) -> ValueError:
        return ValueError(
            f"The formula names {name!r}, but data has no such column. "
            f"{suggest(name, self.table)} Put a name with spaces or signs in backticks."
        )

    def columns_in(self, code: str) -> list[str]:
        try:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
        except SyntaxError:
            raise ValueError(
                f"{self.spell(code)!r} in the formula cannot be read. Put a column name "
                "with spaces or signs, or a Python keyword, in backticks: `my column`."
            ) from None
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [
            self._aliases.get(node.id, node.id)
            for node in nodes
            if isinstance(node, ast.Name) and id(node) not in called
        ]
        return [name for name in dict.fromkeys(names) if name in self.table]

    def __iter__(self) -> Iterator[str]:
        return iter(self.table)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, code: str) -> pd.Series:
        name = self._aliases.get(code, code)
        if name not in self._read:
            column = self.table[name]
            if holds_numbers(column):
                column = pd.Series(as_numbers(column, "column"), name=name, copy=False)
            self._read[name] = column
        return self._read[name]


def _parse(text: str, variables: _Variables) -> tuple[list[str], list[patsy.Term]]:
    def unquote(found: re.Match[str]) -> str:
        return found[4] or variables.alias(found[1] or found[2] or found[3] or "")

    def undot(found: re.Match[str]) -> str:
        return variables.alias(found[0]) if found[0] in variables.table else found[0]

    code = _QUOTED.sub(unquote, text.replace("\ufeff", ""))
    # Python would misread a dotted name, and normalise some accented ones.
    code = re.sub(
        r"(?<![\w.'\"])(?:[^\W\d]\w*(?:\.\w+)+|\w*[^\W\x00-\x7f]\w*)", undot, code
    )
    left, tilde, right = code.partition("~")
    if not (left.strip() and tilde and right.strip()):
        raise ValueError(
            f"The formula {text!r} needs outcomes on the left of a ~ and controls on "
            "the right, as in 'y1 + y2 ~ age'; write '~ 1' for no controls."
        )
    outcomes = []
    # patsy would silently drop y2 from "y1 - y2", and recurses on a long sum.
    for piece in _split_sum(left):
        if re.search(r"[-*/:]", _outside_brackets(piece)):
            raise ValueError(
                f"{variables.spell(piece)!r} on the left of the formula is ambiguous. "
                "Join outcomes with +, and wrap arithmetic in I(), as in I(y1 - y2)."
            )
        outcomes.append(piece)
    try:
        return outcomes, patsy.ModelDesc.from_formula(right).rhs_termlist
    except (patsy.PatsyError, SyntaxError) as error:
        reason = getattr(error, "message", error)
        raise ValueError(f"The formula {text!r} cannot be read: {reason}.") from None


def _outside_brackets(code: str) -> str:
    """The code with all that stands in brackets blanked out."""
    depth, kept = 0, []
    for character in code:
        depth += character in "([{"
        kept.append(" " if depth else character)
        depth -= character in ")]}"
    return "".join(kept)


def _split_sum(code: str) -> list[str]:
    cuts = [-1, *(m.start() for m in re.finditer(r"\+", _outside_brackets(code)))]
    ends = [*cuts[1:], len(code)]
    pieces = [
        " ".join(code[a + 1 : b].split()) for a, b in zip(cuts, ends, strict=True)
    ]
    # As in any formula, plain brackets group terms: (y1 + y2) is two outcomes.
    return [
        inner
        for piece in pieces
        for inner in (
            _split_sum(piece[1:-1])
            if piece.startswith("(") and not _outside_brackets(piece).strip()
            else [piece]
        )
    ]


def _without_treatment(
    terms: list[patsy.Term], treatment: str, variables: _Variables
) -> list[patsy.Term]:
    kept = []
    for term in terms:
        used = {n for factor in term.factors for n in variables.columns_in(factor.code)}
        if treatment in used and len(used) > 1:
            raise ValueError(
                f"The term {variables.spell(term.name())!r} interacts the treatment "
                "with a control. Use by= for subgroups, or fit that model in "
                "statsmodels and pass the fits to combined_test."
            )
        if term.factors and treatment not in used:
            kept.append(term)
    return kept


def _outcome(code: str, variables: _Variables) -> Floats:
    name = variables.spell(code)
    used = variables.columns_in(code)
    if code.isidentifier():
        if not used:
            raise variables.unknown(code)
        return as_numbers(variables[code], "outcome")
    missing = np.zeros(variables.table.n_rows, dtype=bool)
    for column in used:
        missing |= variables[column].isna().to_numpy()
        if not holds_numbers(variables[column]) and not re.search(r"['\"]", code):
            refuse_numbers_as_text(variables[column])
    try:
        with np.errstate(all="ignore"):
            result = patsy.EvalEnvironment([variables, variables.scope]).eval(code)
    except Exception as error:
        raise _failure(name, error, variables) from None
    if np.shape(result) != missing.shape:
        raise ValueError(f"The outcome {name!r} must give one value for each row.")
    values = as_numbers(pd.Series(np.asarray(result), name=name), "outcome")
    # A comparison with a missing value is False, but the outcome is still missing.
    if not re.search(r"\b(is|not)n(a|ull|an)\b|fillna|nan_to_num|nan(sum|mean)", code):
        values = np.where(missing, np.nan, values)
    return values


def _failure(name: str, error: BaseException, variables: _Variables) -> ValueError:
    cause = error.__cause__ or error
    if isinstance(cause, NameError) and cause.name:
        return variables.unknown(cause.name)
    reason = variables.spell(str(getattr(error, "message", error)))
    return ValueError(f"{name!r} in the formula cannot be evaluated: {reason}")


def _controls(terms: list[patsy.Term], variables: _Variables) -> Controls:
    n_rows = variables.table.n_rows
    complete = np.ones(n_rows, dtype=bool)
    data: dict[str, pd.Series] = {}
    for code in dict.fromkeys(f.code for term in terms for f in term.factors):
        for name in variables.columns_in(code):
            data[name] = _control_column(variables[name], code)
            complete &= data[name].notna().to_numpy()
    if not complete.any():
        raise ValueError(
            f"No row has all of the controls {', '.join(map(repr, data))}. Drop the "
            "control that is all missing."
        )

    plain = [variables.spell(term.name()) for term in terms]
    if all(name in data and data[name].dtype == float for name in plain):
        columns = np.array([data[name] for name in plain]).reshape(len(plain), n_rows)
        return Controls(columns, complete)

    frame = {name: column[complete] for name, column in data.items()}
    for code in re.findall(r"_column\d+_", " ".join(term.name() for term in terms)):
        frame[code] = frame[variables.spell(code)]
    description = patsy.ModelDesc([], [patsy.INTERCEPT, *terms])
    try:
        with np.errstate(all="ignore"):
            matrix = patsy.dmatrix(
                description,
                frame,
                eval_env=patsy.EvalEnvironment([variables.scope]),
                NA_action=patsy.NAAction(NA_types=[]),
            )
    except Exception as error:
        raise _failure(" + ".join(plain), error, variables) from None
    if len(matrix) != complete.sum():
        raise ValueError(f"The controls {' + '.join(plain)!r} must be columns of data.")
    columns = np.full((matrix.shape[1] - 1, n_rows), np.nan)
    columns[:, complete] = np.asarray(matrix)[:, 1:].T
    for name, column in zip(matrix.design_info.column_names[1:], columns, strict=True):
        refuse_infinite(column, f"The control {variables.spell(name)!r}")
    return Controls(columns, ~np.isnan(columns).any(axis=0) & complete)


def _control_column(column: pd.Series, code: str) -> pd.Series:
    """A column for patsy: float64, or a categorical of the levels that occur."""
    declared = code.startswith("C(")
    if column.dtype == float:
        if not declared:
            return column
    elif not (declared or isinstance(column.dtype, pd.CategoricalDtype)):
        refuse_numbers_as_text(
            column, f" If they are categories, write C({column.name})."
        )
    codes, levels = as_levels(column, "control")
    if len(levels) * len(codes) > _MOST_DUMMY_CELLS:
        raise ValueError(
            f"The control {column.name!r} has {len(levels):,} levels, too many for "
            f"dummies. Pass strata={column.name!r}, which absorbs them."
        )
    if column.dtype == float:
        return column
    return pd.Series(
        pd.Categorical.from_codes(codes, pd.Index(levels)), name=column.name
    )
