"""Every way to state hypotheses, turned into one restriction R b = q."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mintest._core.arrays import Floats
from mintest._core.labels import Label, unique_names
from mintest._core.messages import listing
from mintest._core.tolerances import RECOMPUTED
from mintest._inputs.fits.coefficients import (
    Coefficients,
    look_up,
    mask_names,
    respell,
    unknown,
)
from mintest._inputs.fits.curvature import Curvature, measure_curvature
from mintest._inputs.fits.functions import Tangent, linearise


@dataclass(frozen=True)
class Restrictions:
    matrix: Floats  # (m, p): R, for m hypotheses and p coefficients
    values: Floats  # (m,): q
    labels: tuple[Label, ...]
    # A function is shown as R b - q against zero, so this is its q; otherwise zero.
    origins: Floats
    curvature: Curvature
    functions: tuple[
        int, ...
    ] = ()  # the rows that are tangents to the user's functions


_Row = tuple[Floats, float, str | None]  # r, q, and the user's own words for it
_Linearise = Callable[..., list[Tangent]]


def read_hypotheses(
    hypotheses: Any, coefficients: Coefficients, params: Floats, cov: Floats
) -> Restrictions:
    if not coefficients.names:
        raise ValueError("The family is empty: the model has no coefficients.")
    at_estimates = partial(linearise, coefficients.names, params, cov)
    read: Sequence[_Row | Tangent]
    if hypotheses is None:
        read = _unit_rows(coefficients.default, coefficients)
    else:
        read = _rows(hypotheses, coefficients, at_estimates)
    tangents = {i: row for i, row in enumerate(read) if isinstance(row, Tangent)}
    rows = [_from_tangent(r, params) if isinstance(r, Tangent) else r for r in read]
    if not rows:
        raise ValueError(
            "The family is empty: there is no hypothesis to test. Name at least one "
            f"of {listing(coefficients.names)}."
        )
    matrix = np.array([row[0] for row in rows])
    values = np.array([row[1] for row in rows], dtype=float)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError(
            "The restrictions hold a NaN or an infinity; R and q must not."
        )
    if not matrix.any(axis=1).all():
        raise ValueError(
            f"Hypothesis {matrix.any(axis=1).argmin()} (counting from 0) is a row of "
            "zeros: it involves no coefficient. Leave it out."
        )
    names = unique_names(
        [row[2] or _spell(row[0], row[1], coefficients) for row in rows]
    )
    plain = ~np.isin(np.arange(len(rows)), list(tangents))
    return Restrictions(
        matrix,
        values,
        tuple(coefficients.labels.get(name, Label(name)) for name in names),
        np.where(plain, 0, values),
        measure_curvature(tangents, matrix, values, params, cov),
        tuple(tangents),
    )


def _from_tangent(tangent: Tangent, params: Floats) -> _Row:
    terms = tangent.gradient * np.nan_to_num(params)
    value = terms.sum() - tangent.value
    # A linear function without a constant must test exactly zero, as its text would.
    vanishes = abs(value) < RECOMPUTED * np.abs(terms).sum()
    return tangent.gradient, 0.0 if vanishes else value, tangent.name


def _rows(
    hypotheses: Any, coefficients: Coefficients, tangents_of: _Linearise
) -> Sequence[_Row | Tangent]:
    if callable(hypotheses):
        return tangents_of(hypotheses)
    if isinstance(hypotheses, str):
        return _from_text(hypotheses, coefficients)
    if isinstance(hypotheses, Mapping):
        return [
            row
            for name, given in hypotheses.items()
            for row in (
                tangents_of(given, str(name))
                if callable(given)
                else _from_null_value(str(name), given, coefficients)
            )
        ]
    if hasattr(hypotheses, "coefs"):  # the LinearConstraint that patsy makes
        frame = pd.DataFrame(hypotheses.coefs, columns=hypotheses.variable_names)
        return _from_matrix(frame, hypotheses.constants, coefficients)
    if isinstance(hypotheses, np.ndarray) and hypotheses.dtype.kind in "biuf":
        return _from_matrix(hypotheses, 0.0, coefficients)
    if isinstance(hypotheses, pd.DataFrame):
        return _from_frame(hypotheses, coefficients)
    if isinstance(hypotheses, pd.Series) and pd.api.types.is_numeric_dtype(hypotheses):
        return _from_frame(hypotheses.to_frame().T, coefficients)
    if isinstance(hypotheses, set | frozenset) or not np.iterable(hypotheses):
        raise TypeError(
            "hypotheses must be a name, a term, a constraint such as 'x1 = x2', a "
            "function of the coefficients, a list of these, a matrix R or a pair "
            f"(R, q); got {hypotheses!r}."
        )
    items = list(hypotheses)
    if all(isinstance(item, Real) for item in items) and items:
        return _from_matrix([items], 0.0, coefficients)
    if isinstance(hypotheses, tuple) and len(items) == 2 and _are_numbers(items):
        return _from_matrix(items[0], items[1], coefficients)
    return [row for item in items for row in _rows(item, coefficients, tangents_of)]


def _from_null_value(name: str, value: Any, coefficients: Coefficients) -> list[_Row]:
    """t_test reads {name: value} as name = value."""
    if not isinstance(value, Real) or "=" in mask_names(name, coefficients.names):
        raise TypeError(
            "A dict of hypotheses needs a dict of fits with the same keys; for one "
            "fit, a dict must map coefficient names to null values, or labels to "
            "functions."
        )
    return [
        (row, offset + float(value), None)
        for row, offset, _ in _from_text(name, coefficients)
    ]


def _are_numbers(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return all(map(_are_numbers, item))
    return not (isinstance(item, str | Mapping) or callable(item))


def _unit_rows(columns: Sequence[int], coefficients: Coefficients) -> list[_Row]:
    size = len(coefficients.names)
    return [(np.eye(1, size, column)[0], 0.0, None) for column in columns]


def _from_frame(frame: pd.DataFrame, coefficients: Coefficients) -> list[_Row]:
    if isinstance(frame.columns, pd.RangeIndex):
        return _from_matrix(frame.to_numpy(), 0.0, coefficients)
    for name in frame.columns:
        if name not in coefficients.names:
            raise unknown(name, coefficients)
        look_up(name, coefficients)  # which refuses a name that several share
    matrix = frame.reindex(columns=coefficients.names, fill_value=0).to_numpy(float)
    return [
        (row, 0.0, name if isinstance(name, str) else None)
        for name, row in zip(frame.index, matrix, strict=True)
    ]


def _from_matrix(matrix: Any, values: Any, coefficients: Coefficients) -> list[_Row]:
    if isinstance(matrix, pd.DataFrame):
        matrix = [row[0] for row in _from_frame(matrix, coefficients)]
    size = len(coefficients.names)
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.ravel(np.asarray(0.0 if values is None else values, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"R and q must be arrays of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[1] not in (size, coefficients.n_leading):
        raise ValueError(
            f"The matrix R has shape {matrix.shape}, but needs {size} columns, one "
            f"for each of {listing(coefficients.names)}."
        )
    if len(values) not in (1, len(matrix)):
        raise ValueError(
            f"q has {len(values)} values, but R has {len(matrix)} rows. Give one "
            "value, or one for each row."
        )
    matrix = np.pad(matrix, [(0, 0), (0, size - matrix.shape[1])])
    values = np.broadcast_to(values, len(matrix))
    return [(row, float(q), None) for row, q in zip(matrix, values, strict=True)]


def _from_text(text: str, coefficients: Coefficients) -> list[_Row]:
    columns = look_up(text, coefficients)
    if columns is not None and not len(columns):
        raise ValueError(
            f"{text.strip()!r} is not estimable: the fit has dropped all its columns, "
            "as it does when they are collinear with others. Leave it out."
        )
    if columns is not None:
        return _unit_rows(columns, coefficients)
    pieces = _split_at_commas(text, coefficients.names)
    if len(pieces) > 1:
        return [row for piece in pieces for row in _from_text(piece, coefficients)]
    return _from_constraint(text.strip(), coefficients) if text.strip() else []


def _split_at_commas(text: str, names: Sequence[str]) -> list[str]:
    depth, cuts = 0, [-1]
    masked = mask_names(text, names) if "," in text else ""
    for position, character in enumerate(masked):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            cuts.append(position)
    return [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _check_names_can_be_parsed(text: str, names: list[str]) -> None:
    """patsy takes a column called "1" for that column, wherever it finds the digit."""
    numeric = [name for name in names if re.fullmatch(r"[\d.]+", name)]
    rest = mask_names(text, [name for name in names if name not in numeric])
    for name in numeric:
        if name in rest:
            raise ValueError(
                f"In {text!r}, {name} could be a number or the coefficient of that "
                "name. Rename the column, or pass a pair (R, q)."
            )
    if len(set(names)) < len(names):
        raise ValueError(
            "Some coefficients share a name, so a constraint cannot name them. "
            "Rename the columns, or pass a pair (R, q)."
        )


def _from_constraint(text: str, coefficients: Coefficients) -> list[_Row]:
    names = list(coefficients.names)
    _check_names_can_be_parsed(text, names)
    spelled = respell(text, names)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(spelled)
    except (patsy.PatsyError, ValueError, ZeroDivisionError) as error:
        words = re.findall(r"(?<![\w.])[^\W\d][^\s=+*/-]*", mask_names(spelled, names))
        if words:
            whole = not re.search(r"[=+*/-]", text)
            raise unknown(text if whole else words[0], coefficients) from None
        reason = getattr(error, "message", str(error))
        raise ValueError(f"The constraint {text!r} cannot be read: {reason}.") from None
    as_written = text if len(constraint.coefs) == 1 and "=" in text else None
    return [
        (row, float(value), as_written if value or np.count_nonzero(row) > 1 else None)
        for row, value in zip(constraint.coefs, constraint.constants[:, 0], strict=True)
    ]


def _spell(row: Floats, value: float, coefficients: Coefficients) -> str:
    """A restriction in words: "x1", "x1 - x2" or "2 * x1 = 0.5"."""
    text = ""
    for column in sorted(np.flatnonzero(row).tolist(), key=lambda i: row[i] < 0):
        size = "" if abs(row[column]) == 1 else f"{abs(row[column]):g} * "
        text += f" {'-' if row[column] < 0 else '+'} {size}{coefficients.names[column]}"
    text = text[3:] if text[1] == "+" else "-" + text[3:]
    return f"{text} = {value:g}" if value else text
