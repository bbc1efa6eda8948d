"""The right side of a formula, as columns that span what patsy's would."""

import ast
import re
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.messages import listing
from mintest._inputs.formula.expressions import Expression, Variables
from mintest._inputs.formula.functions import as_control
from mintest._inputs.frames import (
    VALUE_LABELS,
    as_levels,
    as_numbers,
    check_range,
    holds_numbers,
    refuse_numbers_as_text,
)

# The codes of the factors that a term multiplies.
Term = frozenset[str]

# Dummies take rows times levels; past this many cells, use strata.
_MOST_DUMMY_CELLS = 2.5e8
# More levels than this that start with a digit are amounts or dates, read as text.
_MOST_LEVELS_WITH_DIGITS = 20
_AS_NUMBER = {
    "date": ", as with pd.to_datetime({}).dt.year",
    "datetime": ", as with pd.to_datetime({}).dt.year",
    "timedelta": ", as with {}.dt.days",
}
_CODING = re.compile(r"(Treatment|Sum|Helmert|Diff|Poly)\b")


@dataclass(frozen=True)
class Controls:
    columns: Floats  # (p, n), without the constant
    complete: Bools
    names: tuple[str, ...]  # the terms, as written
    widths: tuple[int, ...]  # their numbers of columns
    groupings: dict[str, Ints]  # the terms that are fixed effects, as strata are


@dataclass(frozen=True)
class _Numbers:
    values: Floats  # (width, n)

    @property
    def width(self) -> int:
        return len(self.values)

    @property
    def complete(self) -> Bools:
        return ~np.isnan(self.values.sum(axis=0))


@dataclass(frozen=True)
class _Categories:
    codes: Ints
    width: int

    @property
    def values(self) -> Bools:
        return self.codes == np.arange(self.width)[:, None]

    @property
    def complete(self) -> Bools:
        return self.codes >= 0


def read_controls(terms: list[Term], variables: Variables) -> Controls:
    codes = dict.fromkeys(code for term in terms for code in sorted(term))
    factors = {code: _factor(code, variables) for code in codes}
    complete = np.ones(variables.frame.n_rows, dtype=bool)
    for code, factor in factors.items():
        complete &= factor.complete
        if not complete.any():
            raise ValueError(
                f"The control {variables.spell(code)!r} is missing in every row that "
                "has the controls before it. Leave it out, or fill it in."
            )
    parts = [_columns(term, terms, factors, variables) for term in terms]
    return Controls(
        columns=np.concatenate([np.empty((0, len(complete))), *parts]),
        complete=complete,
        names=tuple(":".join(sorted(map(variables.spell, term))) for term in terms),
        widths=tuple(map(len, parts)),
        groupings={
            variables.spell(inside_c(code, variables) or code): factor.codes
            for code, factor in factors.items()
            if isinstance(factor, _Categories) and {code} in terms
        },
    )


def _columns(
    term: Term,
    terms: list[Term],
    factors: dict[str, _Numbers | _Categories],
    variables: Variables,
) -> Any:
    """A term's columns: every product of one column from each of its factors."""
    name, n_rows = variables.spell(":".join(sorted(term))), variables.frame.n_rows
    width = prod(factors[code].width for code in term)
    if width * n_rows > _MOST_DUMMY_CELLS:
        raise ValueError(
            f"The control {name!r} has {width:,} levels, too many for dummies. Pass "
            "it as strata=, which absorbs them."
        )
    columns = None
    for code in sorted(term):
        values = factors[code].values
        # A first level is redundant beside the term without this factor.
        spanned = len(term) == 1 or term - {code} in terms
        if isinstance(factors[code], _Categories) and spanned:
            values = values[1:]
        if columns is not None:
            values = (columns[:, None] * values).reshape(-1, n_rows)
            check_range(np.append(values, 0.0), f"The control {name!r}")
        columns = values
    return columns


def _factor(code: str, variables: Variables) -> _Numbers | _Categories:
    if (ratio := as_control(code, variables)) is not None:
        return _Numbers(ratio[None])
    declared = inside_c(code, variables)
    columns = variables.evaluate(declared or code)
    if len(columns) > 1 or (not declared and holds_numbers(columns[0])):
        return _Numbers(np.array([as_numbers(c, "control") for c in columns]))
    if not declared:
        _check_meant_as_categories(columns[0])
    codes, levels = as_levels(columns[0], "control")
    return _Categories(codes, len(levels))


def inside_c(code: str, variables: Variables) -> str | None:
    """The x of C(x, ...). The coding of a control does not change the effects."""
    if not re.match(r"C\s*\(", code):
        return None
    call = Expression(code, variables).tree.body
    if not (isinstance(call, ast.Call) and call.args):
        return None
    codings = [*call.args[1:2], *(k.value for k in call.keywords if k.arg != "levels")]
    if not all(_CODING.search(ast.unparse(coding)) for coding in codings):
        raise ValueError(
            f"The control {variables.spell(code)!r} has contrasts of its own. Write "
            "C(x) for all its dummies, or add the contrasts to data as columns."
        )
    return ast.unparse(call.args[0])


def _check_meant_as_categories(column: pd.Series) -> None:
    name = str(column.name)
    written = name if name.isidentifier() or "(" in name else f"`{name}`"
    advice = f" If they are categories, write C({written})."
    if isinstance(column.dtype, pd.CategoricalDtype):
        # read_stata makes a categorical of an amount that has one labelled value.
        values = column.cat.categories
        if values.dtype.kind != "O" or isinstance(values, pd.IntervalIndex):
            return
        advice = VALUE_LABELS + advice
    else:
        refuse_numbers_as_text(column, advice)
        values = pd.Index(column.dropna()[:5000].astype(str).unique())
        kind = pd.api.types.infer_dtype(column.dropna()[:1].tolist())
        if kind.startswith(("date", "time", "period", "complex")):
            example = _AS_NUMBER.get(kind, "").format(written)
            raise ValueError(
                f"The control {column.name!r} holds dates, times or the like, such as "
                f"{values[0]!r}. Make it a number{example}.{advice}"
            )
    digits = [str(value) for value in values if re.match(r"\W*\d", str(value))]
    if len(digits) > _MOST_LEVELS_WITH_DIGITS:
        raise ValueError(
            f"The control {column.name!r} looks like numbers or dates read as text, "
            f"such as {listing(digits[:3])}. Convert it to numbers.{advice}"
        )
