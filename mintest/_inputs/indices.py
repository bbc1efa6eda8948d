"""One index from many items: their standardised mean, or Anderson's (2008)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mintest._core.algebra import rank
from mintest._core.arrays import Bools, Floats
from mintest._core.keys import tidy_name
from mintest._core.messages import check_choice, check_count, listing, warn
from mintest._core.tolerances import CANCELLED, ROUNDING
from mintest._inputs.frames import Frame, as_numbers

# Weights of one sign never make a row noisier than its noisiest item. Past this many
# times that item's standard deviation, a few rows would set the index's scale.
_MOST_NOISE = 1.5
# An item runs against the rest below this correlation, if that is so far beyond chance.
_OPPOSED, _FALSE_ALARMS = -0.1, 1e-4


def summarise_items(
    items: Any, weights: str, flip: Any, reference: Any, min_items: int
) -> pd.Series:
    check_choice("weights", weights, ("equal", "gls"))
    check_count("min_items", min_items)
    frame = Frame(items)
    names = list(frame)
    if not names:
        raise ValueError("items has no columns. Pass one for each item of the index.")
    frame.check_read()
    flipped, among = _flipped(flip, frame), _reference(reference, frame)
    scores = np.array(  # (k, n)
        [
            _standardised(as_numbers(frame[name], "item"), among, f"The item {name!r}")
            for name in names
        ]
    )
    scores[flipped] *= -1
    present = ~np.isnan(scores)
    kept = present.sum(axis=0) >= min_items
    if not kept.any():
        raise ValueError(
            f"min_items is {min_items}, but no row has more than "
            f"{present.sum(axis=0).max()} of the items. Lower it."
        )
    shares: Floats = np.ones(len(names))
    if weights == "gls":
        shares, kept = _gls(scores, names, kept)
    index = shares @ np.nan_to_num(scores) / np.where(kept, shares @ present, np.nan)
    # Items that cancel leave rounding error, which must not pass for variation.
    index[np.abs(index) < len(names) * 10 * ROUNDING] = 0
    index = _standardised(index, among, "The index")
    _warn_of_opposed(scores, np.array(names), flipped)
    return pd.Series(index, frame.index, name="index")


def _flipped(flip: Any, frame: Frame) -> Bools:
    """From a name, a list of names, or a dict or Series of True and False by name."""
    if isinstance(flip, Mapping) or (
        isinstance(flip, pd.Series) and pd.api.types.infer_dtype(flip) == "boolean"
    ):
        marks = list(flip.items())
    else:
        listed = flip if np.iterable(flip) and not isinstance(flip, str) else [flip]
        marks = [(name, True) for name in listed if name is not None]
    for name, mark in marks:
        if tidy_name(name) not in frame:
            raise ValueError(f"flip: items has no column {name!r}. {frame.hint(name)}")
        if not isinstance(mark, bool | np.bool_):
            raise ValueError(
                f"flip gives {name!r} the value {listing([mark])}. Give each item True "
                "or False, or list those on which less is better."
            )
    chosen = {tidy_name(name) for name, mark in marks if mark}
    return np.array([name in chosen for name in frame])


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


def _gls(scores: Floats, names: list[str], kept: Bools) -> tuple[Floats, Bools]:
    """The row sums of the inverse covariance, and the rows that they can weight."""
    complete = scores[:, ~np.isnan(scores).any(axis=0)]
    varies = complete.shape[1] > len(names) and np.ptp(complete, axis=1).all()
    if not varies or rank(cov := np.atleast_2d(np.cov(complete))) < len(names):
        raise ValueError(
            f"weights='gls' inverts the covariance of {listing(names)}, which is "
            f"singular on the {complete.shape[1]:,} rows that have them all. Leave out "
            "an item that repeats others or is often missing, or use weights='equal'."
        )
    shares = np.linalg.solve(cov, np.ones(len(names)))
    if (negative := shares < -CANCELLED * shares.max()).any():
        warn(
            f"weights='gls' gives {listing(np.array(names)[negative])} a negative "
            "weight, so a gain there lowers the index. Leave out an item that repeats "
            "the others, or use weights='equal'."
        )
    present = ~np.isnan(scores)
    in_row = shares[:, None] * present  # (k, n)
    variances = np.sum(in_row * (cov @ in_row), axis=0)
    noisiest = np.max(np.diag(cov)[:, None] * present, axis=0)
    totals = in_row.sum(axis=0)
    sound = (totals > CANCELLED * shares.max()) & (
        variances <= noisiest * (_MOST_NOISE * totals) ** 2
    )
    if (dropped := kept & ~sound).any():
        warn(
            f"The items present in {dropped.sum():,} rows, at positions "
            f"{listing(np.flatnonzero(dropped), 4)}, have little or no positive weight "
            "between them, so the index is missing there. Use weights='equal' to keep "
            "them."
        )
    return shares, kept & sound


def _warn_of_opposed(scores: Floats, names: Any, flipped: Bools) -> None:
    # A reversed item makes sound ones look opposed too, so turn the worst and go on.
    opposed = np.zeros(len(names), dtype=bool)
    while not opposed.all():
        turned = np.where(opposed[:, None], -scores, scores)
        correlations = np.where(opposed, 0, _sure_correlations_with_rest(turned))
        if correlations.min() > _OPPOSED:
            break
        opposed[correlations.argmin()] = True
    # The smaller side is at fault; of equal ones, that which the user has looked at.
    opposed = min(opposed, ~opposed, key=lambda s: (s.sum(), (s & ~flipped).sum()))
    if (opposed & ~flipped).any():
        warn(
            f"In the index, {listing(names[opposed & ~flipped])} and "
            f"{listing(names[~opposed])} run against each other, and so partly cancel. "
            "Name in flip the items on which less is better, or leave out those that "
            "measure something else."
        )


def _sure_correlations_with_rest(scores: Floats) -> Floats:
    """Each item's with the mean of the others; 0 unless negative beyond chance."""
    present = ~np.isnan(scores)
    total, count = np.nansum(scores, axis=0), present.sum(axis=0)
    correlations = np.zeros(len(scores))
    for number, rows in enumerate(present & (count > 1)):
        if not rows.any():
            continue
        item = scores[number, rows]
        rest = (total[rows] - item) / (count[rows] - 1)
        item, rest = item - item.mean(), rest - rest.mean()
        products, scale = item * rest, np.linalg.norm(item) * np.linalg.norm(rest)
        # The robust error is too small for rare items, and the usual one for outliers.
        error = max(np.linalg.norm(products), scale / np.sqrt(len(item)))
        if products.sum() < ndtri(_FALSE_ALARMS / len(scores)) * error:
            correlations[number] = products.sum() / scale
    return correlations
