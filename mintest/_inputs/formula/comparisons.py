"""What a formula looks for in a column, set against what the column holds."""

import ast
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools
from mintest._core.messages import listing
from mintest._core.tolerances import SAME_INPUT
from mintest._inputs.frames import VALUE_LABELS
from mintest._inputs.spelling import are_identifiers, as_number, bare, looks_missing


class Refusal(Exception):
    """Why an expression is refused, worded to follow its name."""


class Comparisons:
    """The comparisons of one expression, and the warnings that they raise."""

    def __init__(self, tree: ast.AST, expression: str) -> None:
        self._start = f"{expression!r} in the formula"
        # The user knows of a label that the expression spells out anywhere.
        self._named = _constants(tree)
        self.warnings: list[str] = []
        self.never_true: list[str] = []  # faults only if the result is constant

    def check(self, name: str, column: pd.Series, other: Any, equality: bool) -> Bools:
        """Check a comparison with one value or several, and find the blank labels."""
        several = isinstance(other, Collection) and not isinstance(other, str)
        if isinstance(other, float) and np.isnan(other):
            raise Refusal(
                f"compares {name} with NaN, to which nothing is equal. To find the "
                f"missing values, write {name}.isna()."
            )
        sought = [v for v in (other if several else [other]) if _is_plain(v)]
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if column.dtype.kind in "mM" or (column.dtype.kind in "biuf" and not equality):
            return np.zeros(len(column), dtype=bool)
        held = _held(column)
        if equality or declared:
            self._check_held(name, column, held, sought, warn_if_absent=True)
        return self._blanks(name, column, held, sought)

    def check_keys(self, name: str, column: pd.Series, mapping: dict[Any, Any]) -> None:
        """A key that misses its label would turn those rows to NaN."""
        keys = [key for key in mapping if _is_plain(key)]
        self._check_held(name, column, _held(column), keys, warn_if_absent=False)

    def _check_held(
        self,
        name: str,
        column: pd.Series,
        held: list[Any],
        sought: list[Any],
        warn_if_absent: bool,
    ) -> None:
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        possible = set(column.cat.categories if declared else held)
        texts = [label for label in held if isinstance(label, str)]
        holds = f"It holds {listing(held)}."
        keep_case = declared and are_identifiers(held)
        spellings: dict[str, list[Any]] = {}
        for text in texts:
            spellings.setdefault(bare(text, keep_case), []).append(text)
        known = self._named | set(sought)
        matched = any(value in possible for value in sought)
        for value in sought:
            if isinstance(value, str):
                alike = spellings.get(bare(value, keep_case), [])
            else:
                alike = [] if value in possible else _nearly(value, column)
            if missed := [label for label in alike if label not in known]:
                raise Refusal(
                    f"looks for {value!r} in {name}, and would miss {listing(missed)}. "
                    "Tidy the column, or name every form, as in "
                    f"{name}.isin({[v for v in held if v in alike]})."
                )
            if value in possible or alike or not held:
                continue
            fault = f"looks for {value!r} in {name}, which never holds it. {holds}"
            is_text = isinstance(value, str)
            wrong_type = not texts if is_text else bool(texts)
            if wrong_type and (declared or not matched):
                codes = VALUE_LABELS * (declared and not is_text)
                raise Refusal(f"{fault} Name one of those.{codes}")
            if warn_if_absent:
                message = f"{self._start} {fault} Name one of those, or leave it out."
                if not matched:
                    self.never_true.append(message)
                if is_text and not looks_missing(bare(value), True):
                    self.warnings.append(message)

    def _blanks(
        self, name: str, column: pd.Series, held: list[Any], sought: list[Any]
    ) -> Bools:
        known = {bare(v) for v in self._named | set(sought) if isinstance(v, str)}
        keys = {label: bare(label) for label in held if isinstance(label, str)}
        doubtful = [
            label
            for label, key in keys.items()
            if looks_missing(key, True) and key not in known and label != "Nan"
        ]
        blank = [label for label in doubtful if looks_missing(keys[label], False)]
        if len(held) - len(blank) < 2:
            blank = []  # a box that is ticked or left empty: no other reading varies
        remedy = "Replace it with NaN if it is missing, or else give it another name."
        for labels, reading in [
            (blank, "as missing"),
            ([label for label in doubtful if label not in blank], "as an answer"),
        ]:
            if labels:
                self.warnings.append(
                    f"{self._start} counts {listing(labels)} in {name} {reading} "
                    f"({column.isin(labels).sum():,} rows). {remedy}"
                )
        return column.isin(blank).to_numpy(dtype=bool)


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | Real) and not pd.isna(value)


def _held(column: pd.Series) -> list[Any]:
    try:
        values = column.dropna().unique().tolist()
    except TypeError:  # lists and the like
        return []
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]


def _nearly(value: Any, column: pd.Series) -> list[Any]:
    """The fractions that differ from a value by rounding, as single precision does."""
    if column.dtype.kind != "f" or float(as_number(value) or 0).is_integer():
        return []
    return _held(column[np.isclose(column, value, rtol=SAME_INPUT, atol=0)])


def _constants(node: ast.AST) -> set[Any]:
    """The values written in an expression, but for the patterns of .str methods."""
    if isinstance(node, ast.Constant):
        return {node.value}
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Attribute(attr="str"))):
            children = [node.func]
    return set().union(*map(_constants, children))
