"""Columns as people have them, read as numbers or labels, or refused by name."""

import re
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.keys import tidy_name
from mintest._core.messages import listing, suggest
from mintest._inputs.spelling import check_spelling, looks_missing

_NUMBER_LIKE = re.compile(
    r"[-+\u2212(<>]?\s*[$\u20ac\u00a3]?-?[\d.,'\u2019\s]*\d[.,]?(e[-+]?\d+)?"
    r"\s*[-%)$\u20ac\u00a3]?"
)
# What pandas, polars and Arrow call a column that the header does not name.
_UNNAMED = re.compile(r"(Unnamed: |_duplicated_|__UNNAMED__|column_)?\d*")
# Squares and cubes of numbers beyond this, or below its inverse, leave the doubles.
_LARGEST = 1e60
# Stata's missing values, "." to ".z", as a float and a long hold them. The codes of
# its shorter integers are too small to be told from data.
_STATA_MISSING = ((1.7e38, 1.72e38), (2_147_483_621, 2_147_483_621))
VALUE_LABELS = (
    " If these are value labels, read the file with convert_categoricals=False."
)


class Frame(Mapping[str, pd.Series]):
    """The user's data by tidied column name. Rows go by position, not by label."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = _frame_of_arrays(data)
        if not (hasattr(data, "__len__") and hasattr(data, "columns")):
            raise TypeError(
                "data must be a pandas or polars DataFrame, or a dict of arrays; got "
                f"a {type(data).__name__}."
                + " Call its .collect() first."
                * hasattr(type(data), "collect")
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
            convert = _from_arrow if hasattr(column, "type") else _from_polars
            column = convert(column)
        dtype = column.dtype
        if isinstance(dtype, pd.ArrowDtype) and "dictionary" in str(dtype):
            column = _from_arrow(column.array.__arrow_array__()).set_axis(self.index)
        if isinstance(dtype, np.dtype) and not dtype.isnative:
            column = column.astype(dtype.newbyteorder("="))  # as from FITS or netCDF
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
        return self._misreading() or suggest(name, self)

    def check_read(self) -> None:
        """For callers that take every column, and so miss none by name."""
        if hint := self._misreading():
            raise ValueError(f"The data seem to have been misread. {hint}")

    def _misreading(self) -> str:
        """The remedy, if a file was read with the wrong separator or header row."""
        names = list(self)
        if len(names) == 1:
            # pandas moves the fields that outnumber the header's into the index.
            top = self[names[0]].iloc[:5]
            keys = top.index.to_frame().to_numpy(dtype=object)
            cells = np.column_stack([keys, top.to_numpy(dtype=object)])
            lines = [" ".join(map(str, row)) for row in cells]
            for separator in ";\t|,":
                if all(separator in line for line in [names[0], *lines]):
                    return (
                        f"Its only column is {names[0]!r}: read the file with "
                        f"sep={separator!r}."
                    )
            titled = keys.shape[1] > 1 and _starts_with_header(top)
        else:
            unnamed = [name for name in names if _UNNAMED.fullmatch(name)]
            # Arrow gives them all the same empty name.
            titled = len(self._names.get("", ())) > 1 or (
                2 * len(unnamed) >= len(names)
                and any(_starts_with_header(self[name]) for name in unnamed)
            )
        return titled * (
            f"Its columns are called {listing(names, 3)}, and their names seem to "
            "stand in a later row: read the file with skiprows= or header=."
        )


def _starts_with_header(column: pd.Series) -> bool:
    """Whether a column of numbers was read as text, for a word at its top."""
    if holds_numbers(column):
        return False
    texts = column.dropna().iloc[:20].astype(str)
    numeric = [bool(_NUMBER_LIKE.fullmatch(text.strip())) for text in texts]
    return not numeric[0] and 2 * sum(numeric) >= len(numeric)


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
    wide = str(column.dtype).endswith("Int128")  # NumPy has no such type
    if wide or (column.dtype.is_integer() and column.null_count()):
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
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if declared:
        column = column.astype(object)
    if not holds_numbers(column):
        if not declared:
            refuse_numbers_as_text(column)
        texts = [value for value in column.dropna()[:2000] if isinstance(value, str)]
        remedy = "Recode it as numbers"
        if texts and role == "outcome" and str(column.name).isidentifier():
            remedy += (
                f", or test each label with C({column.name}), or one as in "
                f"I({column.name} == {texts[0]!r})"
            )
        raise ValueError(
            f"The {role} {column.name!r} holds values that are not numbers, such as "
            f"{listing([*dict.fromkeys(texts or _texts(column))][:3])}. {remedy}."
            + VALUE_LABELS
            * declared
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


def as_outcome(column: pd.Series, role: str) -> tuple[str, Floats]:
    """A column to test, and its name. Of two labels the last is 1, and is named."""
    if column.dtype.kind in "OU" and len(texts := _texts(column)) == 2:
        worded = not any(_NUMBER_LIKE.fullmatch(text.strip()) for text in texts)
        if worded and all(isinstance(v, str) for v in column.dropna()[:2000]):
            codes, levels = as_levels(column, role)
            return f"{column.name} = {levels[1]}", np.where(codes < 0, np.nan, codes)
    return str(column.name), as_numbers(column, role)


def _at_positions(rows: Bools) -> str:
    return f"in the rows at positions {listing(np.flatnonzero(rows), 4)}"


def _refuse_stata_codes(
    values: Floats, largest: float, what: str, where: Callable[[Bools], str]
) -> None:
    for low, high in _STATA_MISSING:
        if largest >= low and (coded := (values >= low) & (values <= high)).any():
            raise ValueError(
                f"{what} holds {values[coded][0]:.10g}, Stata's code for a missing "
                f"value, {where(coded)}. Replace it with NaN."
            )


def check_range(
    values: Floats, what: str, where: Callable[[Bools], str] = _at_positions
) -> None:
    """Refuse infinities, missing codes, and scales on which no variance exists."""
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    if np.isinf(largest):
        raise ValueError(
            f"{what} is infinite {where(np.isinf(values))}. Set those to NaN to drop "
            "them, or use a transformation that stays finite, such as np.log1p."
            + " For a ratio of two means, write ratio(a, b)."
            * ("/" in what)
        )
    if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
        raise ValueError(
            f"{what} has values of size {largest:.1e}, too extreme to compute with. "
            "Rescale it; if that is a code for a missing value, replace it with NaN."
        )
    _refuse_stata_codes(values, largest, what, where)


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
    if 2 * numbers <= sum(not looks_missing(key, True) for key in keys):
        return
    values = pd.Series(texts, dtype=object)
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    if all(looks_missing(text.strip().lower(), True) for text in unreadable):
        remedy = "Convert it with pd.to_numeric(column, errors='coerce')"
    else:
        remedy = (
            "Read the file with the right decimal=, thousands= and na_values=, or "
            "remove all but the numbers and convert it with pd.to_numeric"
        )
    raise ValueError(
        f"The column {column.name!r} holds numbers as text, such as "
        f"{listing((unreadable if len(unreadable) else values)[:4])}. {remedy}.{advice}"
    )


def as_levels(column: pd.Series, role: str) -> tuple[Ints, list[Any]]:
    """Codes (-1 where missing) and the levels that occur, in their natural order."""
    what = f"The {role} {column.name!r}"
    try:
        codes, found = _factorise(column)
    except (TypeError, NotImplementedError, OverflowError):
        raise ValueError(
            f"{what} holds values that cannot be labels, such as "
            f"{listing(_texts(column)[:3])}. Recode it as text or numbers."
        ) from None
    if found.dtype.kind in "biu":
        return codes, found.tolist()
    sizes = np.abs(np.asarray(found, float)) if found.dtype.kind == "f" else np.zeros(1)
    if (sizes >= _STATA_MISSING[0][0]).any():
        check_range(np.append(found, np.nan)[codes], what)
    levels = [_plain(level) for level in found]
    if found.dtype.kind != "f" or role == "treatment":
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        check_spelling(
            levels, what, is_treatment=role == "treatment", declared=declared
        )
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
