"""One index from many items: their standardised mean, or Anderson's (2008)."""

from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import rank
from mintest._core.arrays import Bools, Floats
from mintest._core.keys import tidy_name
from mintest._core.messages import check_choice, listing, suggest, warn
from mintest._core.tolerances import CANCELLED, ROUNDING
from mintest._inputs.frames import Frame, as_numbers


def summarise_items(items: Any, weights: str, flip: Any, reference: Any) -> pd.Series:
    check_choice("weights", weights, ("equal", "gls"))
    frame = Frame(items)
    names = list(frame)
    if not names:
        raise ValueError("items has no columns. Pass one for each item of the index.")
    signs, among = _signs(flip, names), _reference(reference, frame)
    scores = np.array(
        [
            sign
            * _standardised(
                as_numbers(frame[name], "item"), among, f"The item {name!r}"
            )
            for name, sign in zip(names, signs, strict=True)
        ]
    )
    present = ~np.isnan(scores)
    shares = np.ones(len(names)) if weights == "equal" else _gls(scores, names)
    totals = shares @ present
    if (unsound := present.any(axis=0) & (totals < CANCELLED * shares.max())).any():
        warn(
            f"The items present in {unsound.sum():,} rows, at positions "
            f"{listing(np.flatnonzero(unsound), 4)}, have no positive weight between "
            "them, so the index is missing there. Use weights='equal' to keep them."
        )
    totals[unsound | ~present.any(axis=0)] = np.nan
    index = shares @ np.nan_to_num(scores) / totals
    # Items that cancel leave rounding error, which must not pass for variation.
    index[np.abs(index) < len(names) * 10 * ROUNDING] = 0
    return pd.Series(
        _standardised(index, among, "The index"), frame.index, name="index"
    )


def _signs(flip: Any, names: list[str]) -> Floats:
    listed = list(flip) if np.iterable(flip) and not isinstance(flip, str) else [flip]
    flipped = [tidy_name(name) for name in listed if name is not None]
    for name in flipped:
        if name not in names:
            raise ValueError(
                f"flip: items has no column {name!r}. {suggest(name, names)}"
            )
    return np.where(np.isin(names, flipped), -1.0, 1.0)


def _reference(reference: Any, frame: Frame) -> Bools:
    if reference is None:
        return np.ones(frame.n_rows, dtype=bool)
    if isinstance(reference, pd.Series) and not reference.index.equals(frame.index):
        raise ValueError(
            "reference and items have different indexes. Take both from one frame, or "
            "match them by position with reference.to_numpy()."
        )
    example = "such as data.treat == 0"
    if np.shape(reference) != (frame.n_rows,):
        raise ValueError(
            f"reference must be a mask with one entry for each of the {frame.n_rows:,} "
            f"rows, {example}; got {reference!r:.60}."
        )
    values = np.asarray(reference, dtype=object)
    known = ~pd.isna(values)
    if pd.api.types.infer_dtype(values[known]) != "boolean":
        raise ValueError(
            f"reference must be True in the rows to standardise by, {example}; it "
            f"holds {listing(pd.unique(values), 3)}."
        )
    mask = np.where(known, values, False).astype(bool)
    if mask.sum() < 2:
        raise ValueError(
            f"reference is True in {mask.sum()} of the rows, and a standard deviation "
            "needs two. Check the comparison that made it."
        )
    return mask


def _standardised(values: Floats, among: Bools, what: str) -> Floats:
    known = values[among & ~np.isnan(values)]
    if len(known) < 2 or np.ptp(known) <= 10 * ROUNDING * np.abs(known).max():
        raise ValueError(
            f"{what} is {'constant' if len(known) else 'missing'} in "
            f"{'every row' if among.all() else 'the reference rows'}, so it cannot be "
            "standardised. Leave out items that are constant or cancel each other."
        )
    return (values - known.mean()) / known.std(ddof=1)


def _gls(scores: Floats, names: list[str]) -> Floats:
    """The row sums of the inverse covariance, on the rows that have every item."""
    complete = scores[:, ~np.isnan(scores).any(axis=0)]
    varies = complete.shape[1] > len(names) and np.ptp(complete, axis=1).all()
    if not varies or rank(cov := np.atleast_2d(np.cov(complete))) < len(names):
        raise ValueError(
            f"weights='gls' inverts the covariance of {listing(names)}, which is "
            f"singular on the {complete.shape[1]:,} rows that have them all. Leave out "
            "an item that repeats others or is often missing, or use weights='equal'."
        )
    return np.linalg.solve(cov, np.ones(len(names)))
