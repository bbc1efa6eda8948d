"""Formulas with several outcomes on the left, evaluated on the user's frame."""

import re
from collections.abc import Collection, Iterator, Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy

from mintest._core.arrays import Floats
from mintest._inputs.formula.controls import Controls, Term, inside_c, read_controls
from mintest._inputs.formula.expressions import STRING, Expression, Variables
from mintest._inputs.formula.functions import read_call
from mintest._inputs.frames import Frame, as_levels, as_outcome

_MOST_LEVELS = 100
_OPERATOR = re.compile(r"[-*/:]")
_OTHER_ROWS = re.compile(r"\.(shift|diff|roll|rolling|expanding|ewm|cum\w+|groupby)\(")


@dataclass(frozen=True)
class Outcome:
    name: str  # of its rows: "event = Yes"
    written: str  # in the formula: "event"
    values: Floats
    controls: Controls
    function: str | None = None  # "ratio" or "quantile", of these values
    argument: Floats | float = np.nan  # its second: the denominators, or q

    @cached_property
    def is_binary(self) -> bool:
        # The first few rows settle it for most outcomes.
        parts = (self.values[:64], self.values)
        return not self.function and all(
            ((v == 0) | (v == 1) | np.isnan(v)).all() for v in parts
        )


def parse_formulas(
    formulas: Any, variables: Variables, treatment: Collection[str]
) -> Iterator[tuple[list[str], list[Term]]]:
    """For each formula, the code of its outcomes and the terms of its controls."""
    texts = [formulas] if isinstance(formulas, str) else formulas
    if not (isinstance(texts, list | tuple) and all(isinstance(t, str) for t in texts)):
        raise TypeError(
            "formula must be a string such as 'y1 + y2 ~ age', or a list of such "
            f"strings; got {formulas!r:.60}."
        )
    if not texts:
        raise ValueError("The list of formulas is empty: there is no outcome to test.")
    for text in texts:
        left, right = _sides(text, variables)
        terms = [t for t in _terms(right, variables) if _keep(t, treatment, variables)]
        yield _split_sum(left), terms


def read_formulas(
    formulas: Any, frame: Frame, treatment: Collection[str], scope: Mapping[str, Any]
) -> tuple[list[Outcome], list[str]]:
    """Each outcome with its controls, which are evaluated once; and any warnings."""
    variables = Variables(frame, scope)
    seen: dict[frozenset[Term], Controls] = {}
    outcomes = []
    for codes, terms in parse_formulas(formulas, variables, treatment):
        key = frozenset(terms)
        if key not in seen:
            seen[key] = read_controls(terms, variables)
        for code in codes:
            if call := read_call(code, variables):
                function, inner, argument = call
                values = _one_outcome(inner, code, treatment, variables)
                values = np.where(np.isnan(argument), np.nan, values)
                name = variables.spell(code)
                outcomes.append(
                    Outcome(name, name, values, seen[key], function, argument)
                )
                continue
            outcomes += [
                Outcome(name, variables.spell(code), values, seen[key])
                for name, values in _outcomes(code, treatment, variables)
            ]
    return outcomes, list(dict.fromkeys(variables.warnings))


def _sides(text: str, variables: Variables) -> list[str]:
    sides = _split(re.sub(r"\s*\n\s*", " ", variables.encode(text)), "~")
    if len(sides) != 2 or not all(all(_split(side, "+")) for side in sides):
        raise ValueError(
            f"The formula {text!r} needs outcomes on the left of a ~ and controls on "
            "the right, joined by +, with its brackets closed, as in 'y1 + y2 ~ age'; "
            "write '~ 1' for no controls."
        )
    return sides


def _outside_brackets(code: str) -> str:
    """The code with all that stands in brackets or quotes blanked out."""
    if not re.search(r"""[([{"']""", code):
        return code
    depth, kept = 0, []
    for character in re.sub(STRING, lambda found: "_" * len(found[0]), code):
        depth += character in "([{"
        kept.append(" " if depth else character)
        depth -= character in ")]}"
    return "".join(kept)


def _split(code: str, sign: str) -> list[str]:
    pieces, start = [], 0
    for blanked in _outside_brackets(code).split(sign):
        pieces.append(code[start : start + len(blanked)].strip())
        start += len(blanked) + 1
    return pieces


def _split_sum(code: str) -> list[str]:
    """As in any formula, plain brackets group terms: (y1 + y2) is two of them."""
    pieces = []
    for piece in _split(code, "+"):
        if piece[:1] + piece[-1:] == "()" and not _outside_brackets(piece).strip():
            pieces += _split_sum(piece[1:-1])
        else:
            pieces.append(piece)
    return pieces


def _terms(code: str, variables: Variables) -> list[Term]:
    """The terms of a right side. There is always a constant, whatever it says."""
    pieces = [piece for piece in _split_sum(code) if piece not in ("0", "1")]
    for piece in pieces:
        _check_meaning(piece, variables)
    # patsy is slow, and recurses on a long sum.
    if not any(_OPERATOR.search(_outside_brackets(piece)) for piece in pieces):
        return [frozenset([piece]) for piece in dict.fromkeys(pieces)]
    try:
        terms = patsy.ModelDesc.from_formula(code).rhs_termlist
    except Exception as error:  # patsy lets the tokenizer's errors through
        reason = variables.spell(str(getattr(error, "message", error)))
        raise ValueError(
            f"The controls {variables.spell(code)!r} cannot be read: {reason}. Wrap "
            "arithmetic in I(), as in I(x / 100)."
        ) from None
    return [frozenset(f.code for f in term.factors) for term in terms if term.factors]


def _check_meaning(piece: str, variables: Variables) -> None:
    """Refuse controls that would not mean what they seem to."""
    outside = _outside_brackets(piece)
    if "|" in outside:
        raise ValueError(
            f"{variables.spell(piece)!r} in the formula has a |. Pass fixed effects as "
            "strata=, or write them as C(site)."
        )
    power = outside.find("**")
    if power > 0 and (piece[0] != "(" or "+" not in piece[:power]):
        raise ValueError(
            f"{variables.spell(piece)!r} in a formula crosses a term with itself, "
            f"which changes nothing. Write I({variables.spell(piece)}) for the power."
        )


def _keep(term: Term, treatment: Collection[str], variables: Variables) -> bool:
    """Whether a term is a control, and not the treatment named again."""
    used: set[str] = set()
    for code in term:
        if name := variables.column_name(code):
            used.add(name)
            continue
        expression = Expression(code, variables)
        used.update(expression.columns.values())
        used.update(
            name
            for name, value in expression.others.items()
            if isinstance(value, Sized) and len(value) == variables.frame.n_rows
        )
    treated = used.intersection(treatment)
    if treated and any(map(_OTHER_ROWS.search, term)):
        raise ValueError(
            f"The term {variables.spell(':'.join(sorted(term)))!r} uses the treatment "
            "of other rows, which a permutation would not move. To hold it fixed as a "
            "control, add it to data as a column."
        )
    if treated and used > treated:
        raise ValueError(
            f"The term {variables.spell(':'.join(sorted(term)))!r} interacts the "
            "treatment with a control. Write the control alone and pass interact=True "
            "for the average effect, or use by= for subgroups."
        )
    return not treated


def check_not_treatment(name: str, treatment: Collection[str]) -> None:
    if name in treatment:
        raise ValueError(
            f"The treatment {name!r} cannot also be an outcome. Leave it out."
        )


def _one_outcome(
    inner: str, code: str, treatment: Collection[str], variables: Variables
) -> Floats:
    inner = (
        inner if inner.isidentifier() or inside_c(inner, variables) else f"I({inner})"
    )
    (_, values), *others = _outcomes(inner, treatment, variables)
    if others:
        raise ValueError(f"{variables.spell(code)!r} needs a number, not categories.")
    return values


def _outcomes(
    code: str, treatment: Collection[str], variables: Variables
) -> list[tuple[str, Floats]]:
    """One, or for C(x) an indicator of each level."""
    name, declared = variables.spell(code), inside_c(code, variables)
    # patsy would silently drop y2 from "y1 - y2".
    if _OPERATOR.search(_outside_brackets(code)):
        raise ValueError(
            f"{name!r} on the left of the formula is ambiguous. Join outcomes with +, "
            "wrap arithmetic in I(), as in I(y1 - y2), and put a column name with "
            "signs in backticks."
        )
    check_not_treatment(variables.spell(declared or code), treatment)
    column, *others = variables.evaluate(declared or code, must_vary=True)
    if others:
        raise ValueError(
            f"The outcome {name!r} gives {len(others) + 1} columns. Join them with +."
        )
    if not declared:
        return [as_outcome(column, "outcome")]
    codes, levels = as_levels(column, "outcome")
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The outcome {name!r} has {len(levels):,} levels, and the limit is "
            f"{_MOST_LEVELS}. Group them, or leave out the C()."
        )
    return [
        (f"{column.name} = {level}", np.where(codes < 0, np.nan, codes == number))
        for number, level in enumerate(levels)
    ]
