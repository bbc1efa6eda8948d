"""The options of a journal table, and their checks."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from mintest._core.facts import DIFFERENCE
from mintest._core.labels import Label
from mintest._core.messages import check_choice, suggest
from mintest._report.contents.columns import COLUMNS, Column
from mintest._report.contents.display_names import column_and_level, key_of
from mintest._report.model import Cell, Number
from mintest._report.phrases import Phrase, phrase
from mintest._report.view import ResultView

_USUAL_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 12
_BRIEF = ("estimate", "conf_int", "step_down")
_USUAL_COLUMNS = {
    ("list", "down"): ("estimate", "std_err", "pvalue", "first_step", "step_down"),
    ("list", "across"): ("estimate", "std_err", "step_down"),
    ("wide", "down"): ("control_mean", "estimate", "std_err", "step_down", "nobs"),
    ("wide", "across"): ("estimate", "std_err", "step_down"),
    ("balance", "down"): ("estimate", "pvalue", "step_down"),
    ("balance", "across"): ("estimate", "step_down"),
}


@dataclass(frozen=True)
class TableOptions:
    """The options of a table in any format, with the defaults filled in."""

    caption: str | None = None
    label: str | None = None
    labels: Mapping[Any, str] | None = None
    columns: Sequence[str] | Mapping[str, str | None] | None = None
    digits: int | Mapping[Any, int] | None = None
    p_digits: int = 3
    stars: bool | Sequence[float] = False
    notes: str | Sequence[str] | None = None
    default_note: bool | str = True
    foot: Mapping[str, Sequence[Any]] | None = None
    numbered: bool = False
    layout: str = "list"
    total: bool = False
    median: Sequence[str] | None = None
    arrange: str = "down"  # only `summary_table` has results to arrange
    environment: str = "table"

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> TableOptions:
        """Pick them out of a call's arguments; None asks for the default."""
        given = {field.name: arguments.get(field.name) for field in fields(cls)}
        return cls(**{name: v for name, v in given.items() if v is not None})

    def __post_init__(self) -> None:
        """Refuse the mistakes that show without a look at the families."""
        check_choice("layout", self.layout, ["list", "wide", "balance"])
        check_choice("arrange", self.arrange, ["down", "across"])
        check_choice("environment", self.environment, ["table", "longtable", "tabular"])
        _check_digits("p_digits", self.p_digits, least=1)
        if not isinstance(self.default_note, bool) and self.default_note != "full":
            raise TypeError(
                "default_note must be True or False, or 'full'; text goes in notes."
            )
        for name in ("numbered", "total"):
            if not isinstance(value := getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
        if self.layout != "balance" and (self.total or self.median is not None):
            name = "total" if self.total else "median"
            raise ValueError(
                f"{name} describes the arms of a balance table. Add layout='balance', "
                "or leave it out."
            )
        for name in ("caption", "label"):
            if not isinstance(value := getattr(self, name), str | None):
                raise TypeError(f"{name} must be a string, not {value!r}.")
        if self.label and re.search(r"[\\{}%#~$^&\x00-\x1f]", self.label):
            raise ValueError(
                f"label={self.label!r} cannot be a LaTeX key. Use letters, digits and "
                "':-_.', as in 'tab:main'; the title goes in caption."
            )
        for name in ("caption", "label", "notes"):
            if self.environment == "tabular" and getattr(self, name):
                raise ValueError(
                    f"A bare tabular has no place for {name}. Drop it, or use "
                    "environment='table'."
                )


def paragraphs(notes: object) -> list[str]:
    """The `notes` option as a list."""
    if notes is None or isinstance(notes, str):
        return [notes] if notes else []
    if isinstance(notes, Sequence) and all(isinstance(note, str) for note in notes):
        return [note for note in notes if note]
    raise TypeError(
        f"notes must be a string or a list of strings, not {notes!r}. To leave out "
        "the default note, use default_note=False."
    )


def cutoffs(stars: object) -> list[float]:
    """The `stars` option as cut-offs, from one star upward."""
    if stars is None or isinstance(stars, bool):
        return list(_USUAL_STARS) if stars else []
    levels: list[Any] = list(stars) if isinstance(stars, Iterable) else [stars]
    valid = all(isinstance(x, Real) and 0 < float(x) < 1 for x in levels)
    if not valid or len(set(levels)) < len(levels):
        raise ValueError(
            "stars must be True, False or different cut-offs between 0 and 1, such "
            f"as (0.05, 0.01), not {stars!r}."
        )
    return sorted(map(float, levels), reverse=True)


def choose_columns(
    options: TableOptions, families: list[ResultView]
) -> dict[str, Column]:
    """The `columns` option, or the layout's default."""

    def available(key: str) -> bool:
        # Those that always exist can be slow to compute.
        column = COLUMNS[key]
        return not column.needs or any(
            column.values(result) is not None for result in families
        )

    asked = options.columns
    if isinstance(asked, str) and asked == "brief":
        asked = _BRIEF
    if asked is None:
        keys = _USUAL_COLUMNS[options.layout, options.arrange]
        if all(result.single for result in families):
            keys = tuple(key for key in keys if key not in ("pvalue", "first_step"))
        elif any(result.graph for result in families):
            keys = tuple(key for key in keys if key != "first_step")
        return {key: COLUMNS[key] for key in keys if available(key)}
    if isinstance(asked, str) or not isinstance(asked, Iterable):
        raise TypeError(
            f"columns must be a list of names, such as [{asked!r}], or 'brief'."
        )
    chosen = {}
    for key in asked:
        if not isinstance(key, str) or key not in COLUMNS:
            raise ValueError(f"{key!r} is not a column. {suggest(key, COLUMNS)}")
        if not available(key):
            raise ValueError(_why_missing(key, families))
        title = asked[key] if isinstance(asked, Mapping) else None
        if not isinstance(title, str | None):
            raise TypeError(f"The heading of {key!r} must be a string, not {title!r}.")
        chosen[key] = COLUMNS[key] if title is None else COLUMNS[key].titled(title)
    if not chosen and options.layout != "balance":
        raise ValueError("columns is empty. Name at least one, such as 'estimate'.")
    return chosen


def _why_missing(key: str, families: list[ResultView]) -> str:
    column, start = COLUMNS[key], f"This result has no {key!r}"
    scales = [scale for result in families for scale in result.row_scales]
    if column.differences_only and DIFFERENCE not in scales:
        return (
            f"{start}, which needs a plain difference, and its estimate is the "
            f"{scales[0].name}. Drop it from columns."
            + " With scale='percent', the estimate itself is the relative effect."
            * (key == "relative")
        )
    of_arms = column.differences_only or column.kind in ("mean", "events")
    if of_arms and all(label.subgroups for r in families for label in r.labels):
        return (
            f"{start}, since differences between subgroups describe no arm. Use "
            "subgroups='both', or drop it from columns."
        )
    return f"{start}, which needs {column.needs}. Drop it from columns."


def choose_medians(median: object, families: list[ResultView]) -> list[list[bool]]:
    """The `median` option, for each row of each family."""
    if median is None or isinstance(median, str):
        median = [median] if median else []
    if not isinstance(median, Iterable):
        raise TypeError(f"median must be a list of outcomes, not {median!r}.")
    known = dict.fromkeys(label.outcome for f in families for label in f.labels)
    for name in (names := list(median)):
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"median holds {name!r}, which is no outcome here. "
                f"{suggest(name, known)}"
            )
    return [[label.outcome in names for label in f.labels] for f in families]


def read_foot(foot: object, n: int, each: str) -> dict[Phrase, list[Cell]]:
    """The `foot` option as cells, `n` in a row: one for each result, or column."""
    if not isinstance(foot, Mapping | None):
        raise TypeError(
            "foot must be a dict from a row's name to its cells, such as "
            f"{{'District effects': ['No', 'Yes']}}, not {type(foot).__name__}."
        )
    rows = {}
    for name, given in (foot or {}).items():
        listed = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        if not listed or len(values := list(given)) != n:
            raise ValueError(
                f"foot[{name!r}] must be a list of {n}, one for each {each}, not "
                f"{given!r}. None leaves a cell blank."
            )
        stub = phrase(name if isinstance(name, str) else str(name))
        rows[stub] = [_foot_cell(name, value) for value in values]
    return rows


def _foot_cell(name: object, value: object) -> Cell:
    if isinstance(value, bool | np.bool_):
        return phrase("Yes" if value else "No")
    if value is None or isinstance(value, str):
        return phrase(value or "")
    if not isinstance(value, Real):
        raise TypeError(f"foot[{name!r}] must hold text or numbers, not {value!r}.")
    number = float(value)
    whole = number.is_integer() or abs(number) >= 1000
    text = f"{number:,.0f}" if whole else f"{number:.4g}"
    return () if math.isnan(number) else Number.parse(text, number)


def choose_decimals(
    options: TableOptions,
    families: list[ResultView],
    usual: Callable[[ResultView, bool], list[int | None]],
) -> list[list[int | None]]:
    """The `digits` option as decimals for each row of each family."""
    digits, balance = options.digits, options.layout == "balance"
    if digits is not None and not isinstance(digits, Mapping):
        _check_digits("digits", digits, least=0)
        return [[digits] * len(result.labels) for result in families]
    chosen = {key_of(name): value for name, value in (digits or {}).items()}
    labels = [label for result in families for label in result.labels]
    known = dict.fromkeys(key for label in labels for key in _keys(label))
    for key, value in chosen.items():
        if key not in known:
            raise ValueError(
                f"digits has the key {key!r}, which is no outcome or coefficient "
                f"here. {suggest(key, known)}"
            )
        _check_digits(f"digits[{key!r}]", value, least=0)
    defaults = [usual(result, balance) for result in families]
    if options.arrange == "across":
        defaults = _levelled(defaults, families)
    return [
        [
            next((chosen[key] for key in _keys(label) if key in chosen), default)
            for label, default in zip(f.labels, own, strict=True)
        ]
        for f, own in zip(families, defaults, strict=True)
    ]


def _levelled(
    decimals: list[list[int | None]], families: list[ResultView]
) -> list[list[int | None]]:
    """An outcome's decimals agree along its row, unless they are far apart."""
    rows = [
        [
            ((label.outcome, scale), d)
            for label, scale, d in zip(f.labels, f.row_scales, own, strict=True)
        ]
        for f, own in zip(families, decimals, strict=True)
    ]
    # A fit's coefficients each have units of their own.
    found = {
        row for f, own in zip(families, rows, strict=True) if f.treatment for row in own
    }
    return [
        [d + 1 if d is not None and (unit, d + 1) in found else d for unit, d in own]
        for own in rows
    ]


def _keys(label: Label) -> list[Hashable]:
    """The keys of `digits` that apply to a row, from the narrowest."""
    names: list[object] = [label.name]
    if label.outcome is not None:
        names += [label.outcome, column_and_level(label.outcome)[0]]
    return [key_of(name) for name in names]


def _check_digits(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= _MOST_DIGITS:
        raise ValueError(f"{name} must be from {least} to {_MOST_DIGITS}, not {value}.")
