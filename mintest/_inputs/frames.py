"""Columns as people have them, read as numbers or labels, or refused by name."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import listing, suggest

_NUMBER_LIKE = re.compile(
    r"[-+\u2212(<>]?\s*[$\u20ac\u00a3]?-?[\d.,'\u2019\s]*\d[.,]?(e[-+]?\d+)?"
    r"\s*[-%)$\u20ac\u00a3]?"
)
# Never a label: blanks, and the marks that Stata, pandas and spreadsheets leave.
_MISSING_MARK = re.compile(
    r"|\.[a-z]?|[-?\u2013\u2014]+|#?n/a|n\.a\.|nan|<na>|#[a-z/0]+[!?]"
)
# These may also be a region or a plan, but hardly an arm.
_MISSING_WORDS = ("na", "null", "missing")
# What exports leave in a label: colour codes, HTML tags and invisible characters.
_DEBRIS = re.compile(
    r"\x1b\[[\d;]*m|</?[bipu]>|<br ?/?>|&nbsp;|[\s\x00-\x1f\ufeff\u200b]"
)
# Squares and cubes of numbers beyond this, or below its inverse, leave the doubles.
_LARGEST = 1e60


def tidy_name(name: Hashable) -> str:
    return unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").strip()


class Frame(Mapping[str, pd.Series]):
    """The user's data by tidied column name. Rows go by position, not by label."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = _frame_of_arrays(data)
        if not (hasattr(data, "__len__") and hasattr(data, "columns")):
            raise TypeError(
                "data must be a pandas or polars DataFrame, or a dict of arrays; got "
                f"a {type(data).__name__}."
            )
        self._data = data
        self.n_rows = len(data)
        if not self.n_rows:
            raise ValueError("data has no rows. Check any filter on the rows.")
        if isinstance(data, pd.DataFrame):
            self.index, labels = data.index, data.columns.tolist()
        else:
            self.index = pd.RangeIndex(self.n_rows)
            labels = getattr(data, "column_names", data.columns)
        self._names: dict[str, list[Any]] = {}
        for label in labels:
            self._names.setdefault(tidy_name(label), []).append(label)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> pd.Series:
        """The column itself, not a copy: it must not be changed."""
        label, *others = self._names[name]
        if others:
            raise ValueError(
                f"{len(others) + 1} columns are called {name!r} (a duplicate name, "
                "spaces around it aside). Rename or drop all but one."
            )
        column = self._data[label]
        if not isinstance(column, pd.Series):
            convert = _from_arrow if hasattr(column, "chunks") else _from_polars
            column = convert(column)
        dtype = column.dtype
        if isinstance(dtype, pd.ArrowDtype) and "dictionary" in str(dtype):
            column = _from_arrow(column.array.__arrow_array__()).set_axis(self.index)
        return column if column.name == name else column.rename(name)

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
        raise ValueError(f"{option}: data has no column {name!r}. {self.hint(name)}")

    def hint(self, name: Any) -> str:
        """What to do about a name that is not a column."""
        if name in self.index.names:
            return "It is in the index: use data.reset_index()."
        return suggest(name, self)


def _frame_of_arrays(data: Mapping[Any, Any]) -> pd.DataFrame:
    lengths = {name: len(v) for name, v in data.items() if np.ndim(v) == 1}
    if len(lengths) < len(data) or len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns of data must be vectors of one length; got {lengths}."
        )
    labelled = {name: v.index for name, v in data.items() if isinstance(v, pd.Series)}
    first = next(iter(labelled), None)
    for name, index in labelled.items():
        if not index.equals(labelled[first]):
            raise ValueError(
                f"The Series {first!r} and {name!r} have different indexes. Match them "
                "by label with pd.DataFrame(data), or by position with .to_numpy()."
            )
    return pd.DataFrame(dict(data))


def _from_arrow(column: Any) -> pd.Series:
    return column.to_pandas(integer_object_nulls=True)


def _from_polars(column: Any) -> pd.Series:
    if column.dtype.is_integer() and column.null_count():
        # As floats, long identifiers would merge.
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    if type(column.dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return values


def holds_numbers(column: pd.Series) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return False
    if dtype.kind in "biuf":
        return True
    if dtype.kind in "cmM":
        return False
    kinds = set(map(type, column.dropna().to_numpy(dtype=object)))
    return all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)


def as_numbers(column: pd.Series, role: str) -> Floats:
    """A column as float64, with NaN where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not holds_numbers(column):
        refuse_numbers_as_text(column)
        raise ValueError(
            f"The {role} {column.name!r} holds values that are not numbers, such as "
            f"{listing(_texts(column)[:3])}. Recode it as numbers."
        )
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        values = np.asarray(column.to_numpy(), dtype=float)
    elif column.dtype.kind in "biuf":
        values = column.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    else:
        cells = column.to_numpy(dtype=object)
        try:
            values = np.where(pd.isna(cells), np.nan, cells).astype(float)
        except OverflowError:
            raise ValueError(
                f"The {role} {column.name!r} has integers too large to compute with. "
                "Rescale it."
            ) from None
    check_range(values, f"The {role} {column.name!r}")
    return values


def check_range(values: Floats, what: str) -> None:
    """Refuse infinities, and scales on which a variance would overflow or vanish."""
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    if np.isinf(largest):
        raise ValueError(
            f"{what} is infinite in the rows at positions "
            f"{listing(np.flatnonzero(np.isinf(values)), 4)}. Set those to NaN to drop "
            "them, or use a transformation that stays finite, such as np.log1p."
        )
    if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
        raise ValueError(
            f"{what} has values of size {largest:.1e}, too extreme to compute with. "
            "Rescale it; if that is a code for a missing value, replace it with NaN."
        )


def _texts(column: pd.Series) -> list[str]:
    """The first distinct values, as text."""
    present = column.dropna()
    try:
        values = present.unique()
    except (TypeError, NotImplementedError):  # lists and the like
        values = present.to_numpy()
    return [str(value) for value in values[:2000]]


def refuse_numbers_as_text(column: pd.Series, advice: str = "") -> None:
    """Refuse text in which most values are numbers, rather than guess their format."""
    texts = _texts(column)
    keys = [text.strip().lower() for text in texts]
    numbers = sum(bool(_NUMBER_LIKE.fullmatch(key)) for key in keys)
    if 2 * numbers <= sum(not _looks_missing(key, True) for key in keys):
        return
    values = pd.Series(texts, dtype=object)
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    raise ValueError(
        f"The column {column.name!r} holds numbers as text, such as "
        f"{listing((unreadable if len(unreadable) else values)[:4])}. Convert it with "
        "pd.to_numeric, or read the file with the right decimal=, thousands= and "
        f"na_values=.{advice}"
    )


def as_levels(column: pd.Series, role: str) -> tuple[Ints, list[Any]]:
    """Codes (-1 where missing) and the levels that occur, in their natural order."""
    what = f"The {role} {column.name!r}"
    try:
        codes, found = _factorise(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{what} holds values that cannot be labels, such as "
            f"{listing(_texts(column)[:3])}. Recode it as text or numbers."
        ) from None
    if found.dtype.kind in "biu":
        return codes, found.tolist()
    if found.dtype.kind == "f" and np.isinf(found).any():
        check_range(np.append(found, np.nan)[codes], what)
    levels = [_plain(level) for level in found]
    if found.dtype.kind != "f" or role == "treatment":
        _check_spelling(levels, what, role == "treatment")
    return codes, levels


def _factorise(column: pd.Series) -> tuple[Ints, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        return column.cat.codes.to_numpy(np.intp), column.cat.categories
    if dtype.kind == "f" and not isinstance(dtype, np.dtype):
        # These dtypes can hold a NaN that they do not count as missing.
        plain = getattr(dtype, "numpy_dtype", float)
        return pd.factorize(column.to_numpy(plain, na_value=np.nan), sort=True)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return pd.factorize(column.to_numpy(), sort=True)
    return pd.factorize(column, sort=True)


def _plain(level: Any) -> Any:
    """A level as a Python value; missing values should not turn arm 1 into 1.0."""
    if isinstance(level, float | np.floating):
        # By way of its text, a float32 0.1 stays 0.1.
        return int(level) if float(level).is_integer() else float(str(level))
    return level.item() if isinstance(level, np.number | np.bool_) else level


def _looks_missing(key: str, words_too: bool) -> bool:
    return bool(_MISSING_MARK.fullmatch(key)) or (words_too and key in _MISSING_WORDS)


def as_number(level: Any) -> float | None:
    """The number that a level is or spells, if any."""
    try:
        return float(level)
    except (TypeError, ValueError, OverflowError):
        return None


def _bare(label: str) -> str:
    """A label without case, spaces and wrapping, which seldom tell two values apart."""
    if not (label.isascii() and label.isalnum()):
        label = _DEBRIS.sub("", unicodedata.normalize("NFKC", label))
        label = re.sub(r"""^([*_`"']+)(.+)\1$""", r"\2", label)
        label = re.sub(r"(?<=\w\w)\.$", "", label)
    return label.casefold()


def _check_spelling(levels: list[Any], what: str, is_treatment: bool) -> None:
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        key = _bare(str(level))
        if not is_treatment and re.search(r"\d\s+\d", str(level)):
            key = str(level).strip()  # "1 12" is not "11 2"
        if is_treatment and (number := as_number(key)) is not None:
            key = f"{number:.13g}"  # "1" and "1.0"; 0.3 and 0.1 + 0.2
        spellings.setdefault(key, []).append(level)
    for key, variants in spellings.items():
        if _looks_missing(key, is_treatment):
            raise ValueError(
                f"{what} holds {variants[0]!r}, which looks like a missing value. "
                "Replace it with NaN, or give it another name."
            )
        if len(variants) > 1:
            raise ValueError(
                f"{what} spells one value in several ways: {listing(variants)}. Unify "
                "them, as with .str.strip().str.lower() or .round(), or rename those "
                "that differ."
            )
