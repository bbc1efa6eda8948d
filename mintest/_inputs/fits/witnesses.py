"""What the data say about rows that have been put side by side.

A reset index aligns without complaint; only the values can give it away.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import listing
from mintest._core.tolerances import ITERATED
from mintest._inputs.fits.interface import CannotJoin, Rows

SAME_FRAME = (
    "Fit every model on one data frame with a unique index, and let the model drop "
    "the missing rows"
)
_MOST_COLUMNS, _N_PROBES = 30, 200  # enough to judge by
_DISTINCTIVE = 10  # values, which two different variables would not have in common


def check_alignment(
    fits: Mapping[str, Rows],
    places: list[Ints],
    size: int,
    clustered: bool,
    guessed: Collection[str] = (),
) -> list[str]:
    """Refuse, or return warnings. The places of `guessed` fits need evidence."""
    if len(fits) == 1:
        return []
    agreeing = _check_regressors_agree(fits, places, size)
    columns = [_Columns(name, rows, name in guessed) for name, rows in fits.items()]
    warnings: list[str] = []
    # Each fit is compared with the one that first held most of its rows.
    holder, row_in_holder = np.full((2, size), -1)
    for number, (current, place) in enumerate(zip(columns, places, strict=True)):
        held = holder[place]
        if (held >= 0).any():
            rival = int(np.bincount(held[held >= 0]).argmax())
            here = np.flatnonzero(held == rival)
            there = row_in_holder[place[here]]
            warnings += _moved(current, here, columns[rival], there, agreeing[number])
        elif number and not clustered and _repeat_each_other(current, columns[0]):
            warnings.append(
                f"The fits of {columns[0].fit!r} and {current.fit!r} share no row "
                "label, so they were taken as independent samples, but their rows hold "
                "the same values. If these are the same observations, the joint "
                "p-values are wrong: give both fits the same index."
            )
        new = np.flatnonzero(held < 0)
        holder[place[new]], row_in_holder[place[new]] = number, new
    return warnings[:1]


def _moved(
    one: _Columns, here: Ints, other: _Columns, there: Ints, agreeing: list[str]
) -> Iterator[str]:
    """Dummies and periods can agree in rows that were sorted differently."""
    if one.is_same_data(here, other, there) or any(
        one.is_continuous(name, here) for name in agreeing
    ):
        return
    agree, moved = _vote(one, here, other, there)
    if not (agree or agreeing) and (one.guessed or other.guessed):
        raise CannotJoin(f"Nothing vouches for the rows of {one.fit!r}.")
    if len(moved) <= agree:
        return
    fault = (
        f"the values of {listing(moved, 3)} are those in the data of {other.fit!r}, "
        "but in other rows, as happens when data are sorted and their labels are reset "
        f"or forgotten. {SAME_FRAME}."
    )
    if not agreeing:
        raise CannotJoin(f"The rows of {one.fit!r} cannot be aligned: {fault}")
    yield f"The rows of {one.fit!r} may be misaligned: {fault}"


def as_numbers(values: pd.Series) -> Floats:
    """Text and dates become numbers that are equal where they are."""
    if pd.api.types.is_numeric_dtype(np.asarray(values.dropna().iloc[:1])):
        return values.to_numpy(float, na_value=np.nan)
    text = values.astype(str).to_numpy(object)
    return pd.util.hash_array(text, categorize=False).astype(float)


class _Columns:
    """All that is known of a fit's rows, by name."""

    def __init__(self, fit: str, rows: Rows, guessed: bool) -> None:
        self.fit, self.guessed = fit, guessed
        self.named, self.n_rows = rows.named, len(rows.positions)
        self._fitted = {**rows.regressors, **rows.outcomes}
        self._source = rows.source

    @cached_property
    def names(self) -> list[Any]:
        if self._source is None or not self._source[0].columns.is_unique:
            return list(self._fitted)
        frame, probes = self._source[0], _probes(np.arange(self.n_rows))
        used = [name for name in self._fitted if name in frame][:_MOST_COLUMNS]
        # The user's frame can have changed since the fit.
        if any(not _same(self._in_frame(n, probes), self.at(n, probes)) for n in used):
            return list(self._fitted)
        return list(dict.fromkeys([*self._fitted, *frame.columns]))

    def at(self, name: Any, rows: Ints | slice = slice(None)) -> Floats:
        if name in self._fitted:
            return np.nan_to_num(np.asarray(self._fitted[name][rows], dtype=float))
        return self._in_frame(name, rows)

    def is_same_data(self, here: Ints, other: _Columns, there: Ints) -> bool:
        if self._source is None or other._source is None:
            return False
        return self._source[0] is other._source[0] and np.array_equal(
            self._source[1][here], other._source[1][there]
        )

    def is_continuous(self, name: Any, rows: Ints) -> bool:
        values = self.at(name, _probes(rows))
        return len(np.unique(values)) > max(_DISTINCTIVE, 0.9 * len(values))

    def _in_frame(self, name: Any, rows: Ints | slice) -> Floats:
        assert self._source is not None
        frame, positions = self._source
        return np.nan_to_num(as_numbers(frame[name].iloc[positions[rows]]))


def _probes(rows: Ints) -> Ints:
    return rows[:: -(-len(rows) // _N_PROBES)]


def _same(old: Floats, new: Floats) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol=ITERATED, atol=0)


def _namesakes(one: _Columns, other: _Columns) -> list[Any]:
    known = set(other.names)
    return [name for name in one.names if name in known][:_MOST_COLUMNS]


def _vote(
    one: _Columns, here: Ints, other: _Columns, there: Ints
) -> tuple[int, list[Any]]:
    """How many columns agree in the shared rows, and which have been moved."""
    pairs = [(name, name) for name in _namesakes(one, other)]
    if not (one.named and other.named):
        pairs = list(dict.fromkeys([*pairs, *_lookalikes(one, here, other, there)]))
    agree, moved = 0, []
    for name, rival in pairs:
        if 2 * agree > len(pairs):
            break
        new, old = one.at(name, _probes(here)), other.at(rival, _probes(there))
        if not (_same(old, new) and np.ptp(new)):
            new, old = one.at(name, here), other.at(rival, there)
        verdict = _compare(old, new, named=False)
        agree += verdict == "agrees"
        # Two dummies have the same values whenever they have as many ones.
        if verdict in ("moved", "differs") and len(np.unique(new)) > 2:
            moved.append(name)
    return agree, moved


def _lookalikes(
    one: _Columns, here: Ints, other: _Columns, there: Ints
) -> Iterator[tuple[Any, Any]]:
    """An array's names are made up, so its columns are known by their values."""

    def marks(columns: _Columns, name: Any, rows: Ints) -> Iterator[Any]:
        probes = columns.at(name, _probes(rows))
        if np.ptp(probes):
            yield probes.tobytes()
        if len(np.unique(probes)) > _DISTINCTIVE:
            yield hash(np.sort(columns.at(name)).tobytes())

    known = {
        mark: name
        for name in other.names[:_MOST_COLUMNS]
        for mark in marks(other, name, there)
    }
    for name in one.names[:_MOST_COLUMNS]:
        found = [known[mark] for mark in marks(one, name, here) if mark in known]
        yield from ((name, rival) for rival in found[:1])


def _repeat_each_other(one: _Columns, other: _Columns) -> bool:
    """Whether the smaller fit's rows recur in the larger, in every column of both."""
    small, large = sorted((one, other), key=lambda columns: columns.n_rows)
    names, rows = _namesakes(small, large), np.arange(small.n_rows)
    return any(small.is_continuous(name, rows) for name in names) and all(
        np.isin(small.at(name, _probes(rows)), large.at(name)).mean() > 0.8
        for name in names
    )


def _check_regressors_agree(
    fits: Mapping[str, Rows], places: list[Ints], size: int
) -> list[list[str]]:
    """Each fit's regressors that agree with those of the earlier fits."""
    seen: dict[str, tuple[Floats, bool]] = {}
    agreeing = []
    lengths: set[int] = set()  # of the data that are numbered from 0
    for (name, rows), place in zip(fits.items(), places, strict=True):
        verdicts = _verdicts(rows, place, seen, size)
        found = set(verdicts.values())
        agreeing.append([c for c, v in verdicts.items() if v == "agrees"])
        if "moved" in found or ("differs" in found and "agrees" not in found):
            columns = [c for c, v in verdicts.items() if v in ("moved", "differs")]
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned with the earlier fits: "
                f"{listing(columns)} differs in rows with the same label, as happens "
                f"when the index is reset after dropping rows. {SAME_FRAME}; or, if "
                "these are different variables, name them differently."
            )
        if rows.labels is None or not rows.labels.equals(pd.Index(rows.positions)):
            continue
        if lengths and rows.n_given not in lengths and "agrees" not in found:
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned with the earlier fits: their "
                "data are numbered from 0 but differ in length, as when the index is "
                "reset after dropping rows, and no shared regressor vouches for them. "
                f"{SAME_FRAME}."
            )
        lengths.add(rows.n_given)
    return agreeing


def _verdicts(
    rows: Rows, place: Ints, seen: dict[str, tuple[Floats, bool]], size: int
) -> dict[str, str | None]:
    """Compare each regressor with its namesake in `seen`, and add it there."""
    verdicts = {}
    for column, values in rows.regressors.items():
        known, named = seen.setdefault(column, (np.full(size, np.nan), rows.named))
        earlier, new = known[place], np.asarray(values, dtype=float)
        shared = ~np.isnan(earlier)
        verdicts[column] = _compare(earlier[shared], new[shared], named and rows.named)
        known[place] = np.where(shared, earlier, new)
    return verdicts


def _compare(old: Floats, new: Floats, named: bool) -> str | None:
    """What two fits' columns of one name say about the rows that they seem to share."""
    if not len(old) or np.ptp(old) == np.ptp(new) == 0 == old[0] - new[0]:
        return None
    same = np.isclose(old, new, rtol=ITERATED, atol=0)
    if same.all():
        return "agrees"
    # The same distinctive values in other rows outweigh a sorted dummy that agrees.
    moved = np.intersect1d(old[~same], new[~same])
    if len(moved) > max(_DISTINCTIVE, 0.8 * np.count_nonzero(~same)):
        return "moved"
    return "differs" if named or np.array_equal(np.sort(old), np.sort(new)) else None
