"""Random draws of units. Each function fills one row for each draw."""

from collections.abc import Iterable, Iterator
from itertools import combinations, product
from math import exp, lgamma
from typing import Any

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Floats, Ints
from mintest._resampling.units import Units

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
        uniform = rng.random((n_draws, len(units)))
        picks = (uniform * sizes[units.strata]).astype(np.intp)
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
        counts = [rng.multivariate_hypergeometric(c, n, n_draws) for n, c in groups]
        return np.hstack(counts) * 1.0
    chosen = np.arange(len(units)) - starts[units.strata] < taken[units.strata]
    return shuffled(chosen * 1, units.strata, rng, n_draws) * 1.0


def wild_weights(
    points: Floats, n_units: int, rng: np.random.Generator, n_draws: int
) -> Floats:
    picks = rng.integers(len(points), size=(n_draws, n_units), dtype=np.uint8)
    return points.take(picks)


def all_wild_weights(points: Floats, n_units: int) -> Floats:
    """Every pattern, that of the sample itself first."""
    base = len(points)
    digits = np.arange(base**n_units)[:, None] // base ** np.arange(n_units)
    return points[digits % len(points)]


def shuffled(
    labels: Ints, groups: Ints, rng: np.random.Generator, n_draws: int
) -> Ints:
    """Permute labels within groups; a group of -1 stays as it is."""
    movable = np.flatnonzero(groups >= 0)
    order = movable[np.argsort(groups[movable], kind="stable")]
    codes = np.unique(groups[order], return_inverse=True)[1]
    large = labels.max() < 8 and len(order) > 256 * (codes[-1] + 1) and n_draws >= 64
    shuffle = _by_mending if large else _by_sorting
    moved = shuffle(labels[order], codes, rng, n_draws)
    if np.array_equal(order, np.arange(len(labels))):
        return moved
    staying = np.flatnonzero(groups < 0)
    fixed = np.broadcast_to(
        labels[staying].astype(moved.dtype), (n_draws, len(staying))
    )
    return np.hstack([moved, fixed]).take(np.argsort(np.append(order, staying)), axis=1)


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


def _by_mending(
    labels: Ints, groups: Ints, rng: np.random.Generator, n_draws: int
) -> Ints:
    """Give each unit a label by itself, then move units until the counts are right.

    No step tells one unit of a group from another, so all arrangements are equally
    likely. With few labels and large groups, it is several times quicker than sorting.
    """
    n_units, n_labels, sizes = len(labels), int(labels.max()) + 1, np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    wanted = np.bincount(groups * n_labels + labels, minlength=len(sizes) * n_labels)
    wanted = wanted.reshape(-1, n_labels)
    cuts = (np.cumsum(wanted, axis=1) / sizes[:, None] * 65535).astype(np.uint16)
    raw = rng.integers(2**64, size=n_draws * n_units // 4 + 1, dtype=np.uint64)
    uniform = raw.view(np.uint16)[: n_draws * n_units].reshape(n_draws, n_units)
    result = np.zeros((n_draws, n_units), dtype=np.uint8)
    at_least = [np.tile(sizes, (n_draws, 1))]
    for cut in cuts.T[:-1]:
        above = (uniform >= cut[groups]).view(np.uint8)
        result += above
        at_least.append(np.add.reduceat(above, starts, axis=1, dtype=np.int32))
    counts = -np.diff(np.stack(at_least, axis=-1), append=0)
    surplus = (counts - wanted).reshape(-1, n_labels)

    flat, left = result.reshape(-1), np.maximum(surplus, 0).sum(axis=1)
    firsts = (n_units * np.arange(n_draws)[:, None] + starts).ravel()
    lengths, cells = np.tile(sizes, n_draws), np.flatnonzero(left)
    while len(cells):
        offsets = rng.random(len(cells)) * lengths[cells]
        units = firsts[cells] + offsets.astype(np.intp)
        spare = surplus[cells, flat[units]] > 0
        moving, units = cells[spare], units[spare]
        surplus[moving, flat[units]] -= 1
        flat[units] = short = surplus[moving].argmin(axis=1)
        surplus[moving, short] += 1
        left[moving] -= 1
        cells = cells[left[cells] > 0]
    return result


def count_assignments(labels: Ints, groups: Ints) -> float:
    """How many distinct results `shuffled` has; infinite if astronomically many."""
    labels, groups = labels[groups >= 0], groups[groups >= 0]
    cells = np.bincount(crossed(groups, labels))
    logarithm = sum(lgamma(n + 1) for n in np.bincount(groups).tolist())
    logarithm -= sum(lgamma(n + 1) for n in cells.tolist())
    return round(exp(logarithm)) if logarithm < 25 else np.inf


def all_assignments(labels: Ints, groups: Ints) -> Ints:
    """Every distinct result of `shuffled`, the labels themselves first."""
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
