"""Random draws of units. Each function fills one row for each draw."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations, pairwise, product
from math import exp, lgamma
from typing import Any

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Ints
from mintest._resampling.units import Units

WEBB = np.sqrt([1.0, 1.0, 0.5, 0.5, 1.5, 1.5]) * [1, -1, 1, -1, 1, -1]
RADEMACHER = np.array([1, -1], dtype=np.int8)
# Draws are made this many numbers at a time, so that their making fits the cache.
_AT_ONCE = 2**17
_FEW_LABELS, _LARGE_GROUP = 8, 256


def bootstrap_counts(units: Units, rng: np.random.Generator, n_draws: int) -> Ints:
    starts, sizes = units.stratum_starts, units.stratum_sizes
    if units.copies.max() > 1:
        groups = zip(sizes, np.split(units.copies, starts[1:]), strict=True)
        return np.hstack([rng.multinomial(n, c / n, n_draws) for n, c in groups])
    # A count is about Poisson with a mean of 1, so it never reaches 256.
    counts = np.empty((n_draws, len(units)), dtype=np.uint8)
    for piece in _pieces(counts):
        if len(starts) == 1:
            picks = rng.integers(len(units), size=piece.shape)
        else:
            picks = (rng.random(piece.shape) * sizes[units.strata]).astype(np.intp)
            picks += starts[units.strata]
        picks += len(units) * np.arange(len(piece))[:, None]
        piece[:] = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
    return counts


def _pieces(draws: Ints) -> list[Ints]:
    step = max(_AT_ONCE // draws.shape[1], 1)
    return [draws[start : start + step] for start in range(0, len(draws), step)]


def subsample_counts(
    units: Units, taken: Ints, rng: np.random.Generator, n_draws: int
) -> Ints:
    """`taken` is the number of units to take from each stratum."""
    starts = units.stratum_starts
    if units.copies.max() > 1:
        groups = zip(taken, np.split(units.copies, starts[1:]), strict=True)
        counts = [rng.multivariate_hypergeometric(c, n, n_draws) for n, c in groups]
        return np.hstack(counts)
    chosen = np.arange(len(units)) - starts[units.strata] < taken[units.strata]
    return shuffler(chosen * 1, units.strata)(rng, n_draws)


def wild_weights(
    points: Any, n_units: int, rng: np.random.Generator, n_draws: int
) -> Any:
    picks = rng.integers(len(points), size=(n_draws, n_units), dtype=np.uint8)
    return points.take(picks) if len(points) > 2 else 1 - 2 * picks.view(np.int8)


def all_wild_weights(points: Any, n_units: int) -> Any:
    """Every pattern, that of the sample itself first."""
    base = len(points)
    digits = np.arange(base**n_units)[:, None] // base ** np.arange(n_units)
    return points[digits % len(points)]


def shuffler(labels: Ints, groups: Ints) -> Callable[[np.random.Generator, int], Ints]:
    """What permutes labels within groups; a group of -1 stays as it is."""
    labels = labels.astype(np.min_scalar_type(labels.max()))
    movable = np.flatnonzero(groups >= 0)
    order = movable[np.argsort(groups[movable], kind="stable")]
    starts = np.diff(groups[order], prepend=groups[order[0]]) > 0
    codes = np.cumsum(starts.astype(np.intp))
    few_labels = np.count_nonzero(np.bincount(labels[order])) <= _FEW_LABELS
    if not (few_labels and len(order) > _LARGE_GROUP * (codes[-1] + 1)):
        return partial(_small_groups_shuffled, labels, _as_run(order), codes)
    members = np.split(order, np.flatnonzero(starts))
    counted = [(_as_run(units), np.bincount(labels[units])) for units in members]
    return partial(_large_groups_shuffled, labels, counted)


def _small_groups_shuffled(
    labels: Ints,
    units: Ints | slice,
    codes: Ints,
    rng: np.random.Generator,
    n_draws: int,
) -> Ints:
    result = np.tile(labels, (n_draws, 1))
    for piece in _pieces(result):
        piece[:, units] = _by_sorting(labels[units], codes, rng, len(piece))
    return result


def _large_groups_shuffled(
    labels: Ints,
    groups: Sequence[tuple[Ints | slice, Ints]],
    rng: np.random.Generator,
    n_draws: int,
) -> Ints:
    """`groups` has each one's units, and its count of each label."""
    result = np.tile(labels, (n_draws, 1))
    for units, counts in groups:
        own = labels[units]
        drawn = result[:, units]  # a view, if they are consecutive
        for piece in _pieces(drawn):
            _by_thresholds(own, counts, rng, piece)
        if not isinstance(units, slice):
            result[:, units] = drawn
    return result


def _as_run(positions: Ints) -> Ints | slice:
    """A slice, which is far quicker to fill, if the positions are consecutive."""
    if (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


def _by_sorting(
    labels: Ints, groups: Ints, rng: np.random.Generator, n_draws: int
) -> Ints:
    """Sort integers whose bits are the group, then random ones, then the label."""
    label_bits = int(labels.max()).bit_length()
    group_bits = int(groups[-1]).bit_length()
    keys = rng.integers(2**64, size=(n_draws, len(labels)), dtype=np.uint64)
    keys &= np.uint64((1 << (64 - group_bits)) - (1 << label_bits))
    keys |= labels.astype(np.uint64)
    if group_bits:
        keys |= groups.astype(np.uint64) << np.uint64(64 - group_bits)
    keys.sort(axis=1)
    keys &= np.uint64((1 << label_bits) - 1)
    return keys.astype(np.min_scalar_type(labels.max()))


def _by_thresholds(
    labels: Ints, counts: Ints, rng: np.random.Generator, result: Ints
) -> None:
    """Fill each row with one group's labels, handed out by the rank of random keys.

    Only the ranks at which the label changes are needed. With few labels and a large
    group, finding those is several times quicker than sorting.
    """
    present = np.flatnonzero(counts).tolist()
    raw = np.random.SFC64(rng.integers(2**63)).random_raw(result.size // 2 + 1)
    keys = raw.view(np.uint32)[: result.size].reshape(result.shape)
    rest, tied = keys.copy(), np.zeros(len(keys), dtype=bool)
    result[:] = present[0]
    for label, following in pairwise(present):
        rest.partition(counts[label], axis=1)
        below, rest = rest[:, : counts[label]], rest[:, counts[label] :]
        above = (keys >= rest[:, :1]).view(np.uint8)
        gap = following - label
        result += above if gap == 1 else above * result.dtype.type(gap)
        tied |= below.max(axis=1) == rest[:, 0]
    # Equal keys at a threshold would miscount, so those draws are redone.
    if tied.any():
        result[tied] = _by_sorting(labels, 0 * labels, rng, int(tied.sum()))


def count_assignments(labels: Ints, groups: Ints) -> float:
    """How many distinct results a `shuffler` has; infinite if astronomically many."""
    labels, groups = labels[groups >= 0], groups[groups >= 0]
    cells = np.bincount(crossed(groups, labels))
    logarithm = sum(lgamma(n + 1) for n in np.bincount(groups).tolist())
    logarithm -= sum(lgamma(n + 1) for n in cells.tolist())
    return round(exp(logarithm)) if logarithm < 25 else np.inf


def all_assignments(labels: Ints, groups: Ints) -> Ints:
    """Every distinct result of a `shuffler`, the labels themselves first."""
    members = [np.flatnonzero(groups == g) for g in np.unique(groups[groups >= 0])]
    members = [units for units in members if np.ptp(labels[units])] or members[:1]
    options = [list(_arrangements(labels[units])) for units in members]
    places = np.concatenate(members)
    rows = [np.concatenate(choice) for choice in product(*options)]
    result = np.tile(labels, (len(rows), 1))
    result[:, places] = rows
    return np.vstack([labels, result[(result != labels).any(axis=1)]])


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
                f"Draw {number} of resamples has shape {positions.shape}, but must "
                f"hold {size} positions, one for each {unit} of the data."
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
