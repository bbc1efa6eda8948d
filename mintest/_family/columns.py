"""Columns as people have them, read as numbers or labels, or refused by name."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mintest._common import Floats, Ints, listing, suggest

_NUMBER_LIKE = re.compile(
    r"[-+\u2212(]?[$\u20ac\u00a3]?\s*[\d.,' \u00a0]*\d[.,]?(e[-+]?\d+)?\s*[%)]?"
)
_MISSING_LIKE = {"", ".", "-", "na", "n/a", "#n/a", "nan", "null", "<na>"}


def tidy_name(name: Hashable) -> str:
    return str(name).replace("\ufeff", "").strip()


class Table(Mapping[str, pd.Series]):
    """The user's data by tidied column name. Rows go by position, not by label."""

    def __init__(self, data: Any) -> None:
        if types.is_dict_like(data) and not isinstance(data, pd.DataFrame | pd.Series):
            data = _frame_of_arrays(data)
        if not hasattr(data, "columns"):
            raise TypeError(
                "data must be a pandas or polars DataFrame, or a dict of arrays; got "
                f"a {type(data).__name__}."
            )
        self._data = data
        self._names: dict[str, list[int]] = {}
        for position, name in enumerate(getattr(data, "column_names", data.columns)):
            self._names.setdefault(tidy_name(name), []).append(position)
        self.n_rows = len(data)
        if not self.n_rows:
            raise ValueError("data has no rows.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> pd.Series:
        positions = self._names[name]
        if len(positions) > 1:
            raise ValueError(
                f"{len(positions)} columns are called {name!r} (a duplicate name, "
                "spaces around it aside). Rename or drop all but one."
            )
        if isinstance(self._data, pd.DataFrame):
            column = self._data.iloc[:, positions[0]]
            return column.reset_index(drop=True).rename(name)
        if hasattr(self._data, "column_names"):
            return self._data.column(positions[0]).to_pandas().rename(name)
        return _from_polars(self._data.to_series(positions[0])).rename(name)

    def column(self, name: Any, option: str) -> pd.Series:
        """The column that an option names."""
        if not isinstance(name, str | int):
            raise TypeError(
                f"{option} must be the name of a column of data; got a "
                f"{type(name).__name__}. Add it to data, and pass its name."
            )
        for candidate in (tidy_name(name), tidy_name(name).strip("`")):
            if candidate in self:
                return self[candidate]
        raise ValueError(
            f"{option}: data has no column {name!r}. {suggest(name, self)}"
        )


def _frame_of_arrays(data: Any) -> pd.DataFrame:
    lengths = {name: len(v) for name, v in dict(data).items() if np.ndim(v) == 1}
    if len(lengths) < len(data) or len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns of data must be vectors of one length; got {lengths}."
        )
    return pd.DataFrame(dict(data))


def _from_polars(column: Any) -> pd.Series:
    values = pd.Series(column.to_numpy())
    if type(column.dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return values


def holds_numbers(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        kinds = set(map(type, column.dropna()))
        return all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)
    numeric = types.is_numeric_dtype(column) or types.is_bool_dtype(column)
    return numeric and not types.is_complex_dtype(column)


def as_numbers(column: pd.Series, role: str) -> Floats:
    """A column as float64, with NaN where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not holds_numbers(column):
        refuse_numbers_as_text(column)
        raise ValueError(
            f"The {role} {column.name!r} holds values that are not numbers, such as "
            f"{listing(column.dropna().unique()[:3])}. Recode it as numbers."
        )
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    refuse_infinite(values, f"The {role} {column.name!r}")
    return values


def refuse_infinite(values: Floats, what: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{what} is infinite in the rows at positions "
            f"{listing(np.flatnonzero(infinite), 4)}. Set those to NaN to drop them, "
            "or use a transformation that stays finite, such as np.log1p."
        )


def refuse_numbers_as_text(column: pd.Series, advice: str = "") -> None:
    """Refuse text in which most values are numbers, rather than guess their format."""
    values = column.dropna().unique()
    texts = [str(value).strip().lower() for value in values[:2000]]
    numbers = sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in texts)
    if 2 * numbers <= sum(text not in _MISSING_LIKE for text in texts):
        return
    values = pd.Series(values[:2000], dtype=object)
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    raise ValueError(
        f"The column {column.name!r} holds numbers as text, such as "
        f"{listing((unreadable if len(unreadable) else values)[:4])}. Convert it with "
        "pd.to_numeric, or read the file with the right decimal=, thousands= and "
        f"na_values=.{advice}"
    )


def as_levels(column: pd.Series, role: str) -> tuple[Ints, list[Any]]:
    """Codes (-1 where missing) and the levels that occur, in their natural order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        codes, levels = column.cat.codes.to_numpy(np.intp), column.cat.categories
    else:
        try:
            codes, levels = pd.factorize(column, sort=True)
        except TypeError as error:
            raise ValueError(
                f"The {role} {column.name!r} holds values that cannot be labels: {error}."
            ) from None
    plain = [_plain(level) for level in levels]
    if not types.is_numeric_dtype(levels):
        _check_spelling(plain, f"The {role} {column.name!r}", role == "treatment")
    elif np.isinf(np.asarray(plain, dtype=float)).any():
        as_numbers(column, role)
    return codes, plain


def _plain(level: Any) -> Any:
    """A level as a Python value; missing values should not turn arm 1 into 1.0."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _check_spelling(levels: list[Any], what: str, is_treatment: bool) -> None:
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        spellings.setdefault(" ".join(str(level).split()).casefold(), []).append(level)
    for key, variants in spellings.items():
        if len(variants) > 1:
            raise ValueError(
                f"{what} spells one value in several ways: {listing(variants)}. Unify "
                "them, as with .str.strip().str.lower(), or rename those that differ."
            )
        if key in ("", ".") or (is_treatment and key in ("n/a", "#n/a", "nan", "<na>")):
            raise ValueError(
                f"{what} holds {variants[0]!r}, which looks like a missing value. "
                "Replace it with NaN, or give it a name."
            )
