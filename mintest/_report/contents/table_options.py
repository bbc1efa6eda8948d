"""The options of a journal table, and their checks."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from mintest._core.labels import Label
from mintest._core.messages import check_choice, suggest
from mintest._report.contents.columns import COLUMNS, Column
from mintest._report.contents.display_names import column_and_level, key_of
from mintest._report.rounding import row_decimals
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
    default_note: bool = True
    layout: str = "list"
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
        if not isinstance(self.default_note, bool):
            raise TypeError("default_note must be True or False; text goes in notes.")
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
        # Intervals and p-values always exist, and can be slow to compute.
        column = COLUMNS[key]
        return column.kind in ("interval", "p", "q") or any(
            column.values(result) is not None for result in families
        )

    asked = options.columns
    if isinstance(asked, str) and asked == "brief":
        asked = _BRIEF
    if asked is None:
        keys = _USUAL_COLUMNS[options.layout, options.arrange]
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
            raise ValueError(
                f"This result has no {key!r}, which needs {COLUMNS[key].needs}. Drop "
                "it from columns."
            )
        title = asked[key] if isinstance(asked, Mapping) else None
        if not isinstance(title, str | None):
            raise TypeError(f"The heading of {key!r} must be a string, not {title!r}.")
        chosen[key] = COLUMNS[key] if title is None else COLUMNS[key].titled(title)
    if not chosen:
        raise ValueError("columns is empty. Name at least one, such as 'estimate'.")
    return chosen


def choose_decimals(
    options: TableOptions, families: list[ResultView]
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
    return [
        [
            next((chosen[key] for key in _keys(label) if key in chosen), default)
            for label, default in zip(f.labels, row_decimals(f, balance), strict=True)
        ]
        for f in families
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
