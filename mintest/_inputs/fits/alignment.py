"""Put the rows of several fits side by side, or refuse to guess."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice, permutations
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import listing
from mintest._inputs.fits.interface import CannotJoin, Observations, Rows, Scores
from mintest._inputs.fits.witnesses import SAME_FRAME, check_alignment

_MOST_ORDERS = 24  # of an index's levels


def align_rows(
    fits: Mapping[str, Rows], ordered: bool, clustered: bool
) -> tuple[list[Ints], int, list[str]]:
    """Each fit's rows as positions in a common sample, its size, and any warnings.

    Where the fits were given the same data, the positions are that data's. `ordered`
    asks that they keep the order of every fit, as time series need.
    """
    for name, rows in fits.items():
        if rows.why_not_align and len(fits) > 1:
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned: {rows.why_not_align}."
            )
    try:
        places, size = _place(fits, ordered)
        return places, size, check_alignment(fits, places, size, clustered)
    except CannotJoin:
        guessed = {name for name, rows in fits.items() if rows.otherwise}
        if guessed:
            with suppress(CannotJoin):
                fits = {name: rows.otherwise or rows for name, rows in fits.items()}
                places, size = _place(fits, ordered)
                warnings = check_alignment(fits, places, size, clustered, guessed)
                return places, size, warnings
        raise


def _place(fits: Mapping[str, Rows], ordered: bool) -> tuple[list[Ints], int]:
    first = next((r.labels for r in fits.values() if r.labels is not None), None)
    fits = {
        name: replace(rows, labels=_levels_like(first, rows.labels))
        for name, rows in fits.items()
    }
    labelled = [rows for rows in fits.values() if rows.labels is not None]
    if not labelled or _share_positions(labelled):
        places, size = _by_position(fits)
    elif len(labelled) == len(fits):
        places, size = _by_label(fits)
    else:
        raise CannotJoin(
            "The rows of the fits cannot be aligned: some have no labels, and the "
            f"others were given different rows. {SAME_FRAME}."
        )
    if ordered and any((np.diff(place) < 0).any() for place in places):
        raise CannotJoin(
            "The fits hold their rows in different orders, so no HAC covariance can "
            f"join them. {SAME_FRAME}."
        )
    return places, size


def _levels_like(first: Any, labels: Any) -> Any:
    """(year, firm) labels the same rows as (firm, year)."""
    if not (
        isinstance(first, pd.MultiIndex)
        and isinstance(labels, pd.MultiIndex)
        and first.nlevels == labels.nlevels
    ):
        return labels
    names = set(first.names)
    if names == set(labels.names) and len(names) == first.nlevels:
        return labels.reorder_levels(first.names)
    if first.equals(labels):
        return labels
    # Failing names: the first order in which one fit holds all the other's rows.
    for order in islice(permutations(range(first.nlevels)), _MOST_ORDERS):
        moved = labels.reorder_levels(order)
        if _type_of_labels(moved) == _type_of_labels(first) and (
            moved.isin(first).all() or first.isin(moved).all()
        ):
            return moved
    return labels


def _share_positions(rows: list[Rows]) -> bool:
    """Whether the labels show that all the fits were given the same rows."""
    first: Any = rows[0].labels
    if len({r.n_given for r in rows}) > 1:
        return False
    if all(
        first.equals(r.labels) and np.array_equal(r.positions, rows[0].positions)
        for r in rows
    ):
        return True
    codes = pd.factorize(first.append([r.labels for r in rows[1:]]))[0]
    positions = np.concatenate([r.positions for r in rows])
    pairs = np.unique(codes.astype(np.int64) * (positions.max() + 1) + positions)
    return len(pairs) == codes.max() + 1 == len(np.unique(positions))


def _by_position(fits: Mapping[str, Rows]) -> tuple[list[Ints], int]:
    lengths = {name: rows.n_given for name, rows in fits.items()}
    if len(set(lengths.values())) > 1:
        raise CannotJoin(
            "The rows of the fits cannot be aligned: some have no labels, and their "
            f"data differ in length ({lengths}). {SAME_FRAME}."
        )
    return [rows.positions for rows in fits.values()], max(lengths.values())


def _by_label(fits: Mapping[str, Rows]) -> tuple[list[Ints], int]:
    indexes: list[Any] = [rows.labels for rows in fits.values()]
    # Equal labels that repeat can hide that each fit dropped a different row.
    dropped = {
        tuple(r.positions) for r in fits.values() if len(r.positions) < r.n_given
    }
    if len(dropped) < 2 and all(indexes[0].equals(index) for index in indexes):
        return [np.arange(len(indexes[0]))] * len(indexes), len(indexes[0])
    for name, index in zip(fits, indexes, strict=True):
        if not index.is_unique:
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned with the other fits: the "
                "index has duplicate labels, such as "
                f"{listing(index[index.duplicated()][:3])}. "
                "Call reset_index(drop=True) on the full data before fitting."
            )
    if len({_type_of_labels(index) for index in indexes}) > 1:
        raise CannotJoin(
            f"The rows of the fits {listing(fits)} cannot be aligned: their labels "
            f"differ in type, as in {listing(i[0] for i in indexes)}. {SAME_FRAME}."
        )
    union = max(indexes, key=len).append(indexes).unique()
    if all(index.is_monotonic_increasing for index in indexes):
        union = union.sort_values()
    return [union.get_indexer(index) for index in indexes], len(union)


def _type_of_labels(index: pd.Index) -> tuple[str, ...]:
    levels = [np.asarray(index.get_level_values(i)) for i in range(index.nlevels)]
    return tuple(
        pd.api.types.infer_dtype(level).replace("floating", "integer")
        for level in levels
    )


def check_repeats_agree(
    fits: Mapping[str, Observations], places: list[Ints], size: int
) -> None:
    """A row cannot stand for five observations in one fit and for one in another."""
    known = np.full(size, np.nan)
    for (name, fit), place in zip(fits.items(), places, strict=True):
        repeats = fit.model.repeats if isinstance(fit.model, Scores) else None
        repeats = np.ones(len(place)) if repeats is None else repeats
        if (np.abs(known[place] - repeats) > 0).any():
            raise CannotJoin(
                f"The fit of {name!r} differs from the earlier fits in its frequency "
                "weights. Give all fits the same ones, or repeat the rows instead."
            )
        known[place] = repeats


def common_lag_weights(fits: Mapping[str, Observations]) -> Floats | None:
    (first, fit), *others = fits.items()
    for name, other in others:
        if not np.array_equal(
            np.asarray(fit.lag_weights), np.asarray(other.lag_weights)
        ):
            raise CannotJoin(
                f"The fits of {first!r} and {name!r} allow for different serial "
                "correlation. Give all fits the same HAC lags and kernel, or none."
            )
    return fit.lag_weights
