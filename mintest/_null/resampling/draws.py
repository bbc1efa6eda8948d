"""Random draws of units. Each function fills one row for each draw."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations, product
from math import exp, lgamma
from typing import Any

import numpy as np

from mintest._common import Floats, Ints
from mintest._null.resampling.units import Units

WEBB = np.sqrt([1.0, 1.0, 0.5, 0.5, 1.5, 1.5]) * [1, -1, 1, -1, 1, -1]
RADEMACHER = np.array([1.0, -1.0])


def bootstrap_counts(units: Units, rng: np.random.Generator, n_draws: int) -> Floats:
    starts, sizes = units.stratum_starts, units.stratum_sizes
    if units.copies.max() > 1:
        groups = zip(sizes, np.split(units.copies, starts[1:]), strict=True)
        return np.hstack([rng.multinomial(n, c / n, n_draws) for n, c in groups]) * 1.0
    if len(starts) == 1:
        picks = rng.integers(len(units), size=(n_draws, len(units)))
    else:
        picks = (rng.random((n_draws, len(units))) * sizes[units.strata]).astype(
            np.intp
        )
        picks += starts[units.strata]
    picks += len(units) * np.arange(n_draws)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape) * 1.0


def subsample_counts(
    units: Units, taken: Ints, rng: np.random.Generator, n_draws: int
) -> Floats:
    """`taken` is the number of units to take from each stratum."""
    starts = units.stratum_starts
    if units.copies.max() > 1:
        groups = zip(taken, np.split(units.copies, starts[1:]), strict=True)
        return (
            np.hstack(
                [rng.multivariate_hypergeometric(c, n, n_draws) for n, c in groups]
            )
            * 1.0
        )
    chosen = np.arange(len(units)) - starts[units.strata] < taken[units.strata]
    return shuffled(chosen * 1, units.strata, rng, n_draws) * 1.0


def wild_weights(
    points: Floats, n_units: int, rng: np.random.Generator, n_draws: int
) -> Floats:
    return points.take(
        rng.integers(len(points), size=(n_draws, n_units), dtype=np.uint8)
    )


def all_wild_weights(points: Floats, n_units: int) -> Floats:
    """Every pattern, that of the sample itself first."""
    digits = np.arange(len(points) ** n_units)[:, None] // len(points) ** np.arange(
        n_units
    )
    return points[digits % len(points)]


def shuffled(
    labels: Ints, groups: Ints, rng: np.random.Generator, n_draws: int
) -> Ints:
    """Permute labels within groups; a group of -1 stays as it is.

    Sorting integers that hold the group, random bits and the label, in that order, is
    several times quicker than shuffling.
    """
    movable = np.flatnonzero(groups >= 0)
    order = movable[np.argsort(groups[movable], kind="stable")]
    label_bits, group_bits = (
        int(labels.max()).bit_length(),
        int(groups.max()).bit_length(),
    )
    width = 32 if len(order).bit_length() + label_bits + group_bits <= 14 else 64
    kind = np.dtype(f"u{width // 8}")
    fixed = labels[order].astype(kind)
    if group_bits:
        fixed |= groups[order].astype(kind) << kind.type(width - group_bits)
    random_bits = (1 << (width - group_bits)) - (1 << label_bits)
    raw = rng.integers(
        2**64, size=(n_draws * len(order) * width + 63) // 64, dtype=np.uint64
    )
    keys = raw.view(kind)[: n_draws * len(order)].reshape(n_draws, -1)
    keys &= kind.type(random_bits)
    keys |= fixed
    keys.sort(axis=1)
    keys &= kind.type((1 << label_bits) - 1)
    moved = keys.astype(np.min_scalar_type(labels.max()))
    if np.array_equal(order, np.arange(len(labels))):
        return moved
    result = np.tile(labels.astype(moved.dtype), (n_draws, 1))
    result[:, order] = moved
    return result


def count_assignments(labels: Ints, groups: Ints) -> float:
    """How many distinct results `shuffled` has; infinite if astronomically many."""
    labels, groups = labels[groups >= 0], groups[groups >= 0]
    cells = np.unique(
        groups.astype(np.int64) * (labels.max() + 1) + labels, return_counts=True
    )[1]
    logarithm = sum(lgamma(n + 1) for n in np.bincount(groups).tolist())
    logarithm -= sum(lgamma(n + 1) for n in cells.tolist())
    return round(exp(logarithm)) if logarithm < 25 else np.inf


def all_assignments(labels: Ints, groups: Ints) -> Ints:
    """Every distinct result of `shuffled`, the labels themselves first."""
    members = [
        np.flatnonzero(groups == group) for group in np.unique(groups[groups >= 0])
    ]
    members = [units for units in members if np.ptp(labels[units])] or members[:1]
    options = [list(_arrangements(labels[units])) for units in members]
    places = np.concatenate(members)
    rows = [np.concatenate(choice) for choice in product(*options)]
    result = np.tile(labels, (len(rows), 1))
    result[:, places] = rows
    own = np.argmax((result == labels).all(axis=1))
    result[[0, own]] = result[[own, 0]]
    return result


def _arrangements(labels: Ints) -> Iterator[Ints]:
    smallest, rest = labels.min(), labels[labels != labels.min()]
    if not len(rest):
        yield labels
        return
    inner = list(_arrangements(rest))
    for places in combinations(range(len(labels)), len(rest)):
        for arrangement in inner:
            row = np.full(len(labels), smallest)
            row[list(places)] = arrangement
            yield row


def checked_positions(resamples: Any, size: int, unit: str) -> Iterator[Ints]:
    """The user's draws, one by one, each a vector of `size` valid positions."""
    if not isinstance(resamples, Iterable) or isinstance(resamples, str):
        raise TypeError(
            "resamples must be an iterable of arrays of positions; for a number of "
            f"draws, use n_resamples. Got {resamples!r}."
        )
    number = -1
    for number, draw in enumerate(getattr(resamples, "values", resamples)):
        positions = np.asarray(draw)
        if positions.shape != (size,):
            raise ValueError(
                f"Draw {number} of resamples has shape {positions.shape}, but must hold "
                f"{size} positions, one for each {unit} of the data."
            )
        whole = positions.dtype.kind in "iu" or (
            positions.dtype.kind == "f" and (positions == np.floor(positions)).all()
        )
        if not (whole and positions.min() >= 0 and positions.max() < size):
            raise ValueError(
                f"Draw {number} of resamples must hold whole numbers from 0 to "
                f"{size - 1}: positions of {unit}s, not labels, and counted from 0."
            )
        yield positions.astype(np.intp)
    if number < 0:
        raise ValueError("resamples is empty; a generator can be used only once.")
