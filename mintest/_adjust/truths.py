"""Which hypotheses can be true together, where some are combinations of others.

Each hypothesis is a vector v, and says that v'x is zero, or at most zero if one-sided.
A set of hypotheses is held as the bits of a number.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import ITERATED

_MOST_LINKED = 62
# All pairs of 9 arms give 21,147 sets; of 7 arms, one-sided, 47,293 on the way.
_MOST_SETS = 50_000
_CHUNK = 2**19  # numbers in one array of work


def linked(vectors: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Each group of hypotheses that constrain each other, with unit vectors for it."""
    if len(vectors) < 2 or (basis := _row_coordinates(vectors)).shape[1] == len(
        vectors
    ):
        return
    labels = connected_components(np.abs(basis @ basis.T) > ITERATED**1.5)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        rows = np.flatnonzero(labels == label)
        coordinates = _row_coordinates(basis[rows])
        if coordinates.shape[1] < len(coordinates):
            yield rows, coordinates / np.linalg.norm(coordinates, axis=1, keepdims=True)


def _row_coordinates(vectors: Floats) -> Floats:
    """The same relations among the rows, in as few orthonormal columns as can be."""
    scaled = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, singular > ITERATED / 10 * singular[0]]


def true_sets(vectors: Floats, two_sided: Bools) -> Ints | None:
    """Every set that is exactly the true ones for some x; None if they are too many."""
    # Each subset of a basis gives a set of its own.
    if len(vectors) > _MOST_LINKED or 2 ** vectors.shape[1] > _MOST_SETS:
        return None
    bits = 1 << np.arange(len(vectors), dtype=np.int64)
    if (found := _flats(vectors, bits)) is None:
        return None
    flats, lines = found
    if two_sided.all():
        return flats
    # Any x has the signs of a step along one line, a far smaller one along the next,
    # and so on. Only the zeros, and the signs of the one-sided hypotheses, matter.
    values = np.vstack([lines, -lines]) @ vectors.T
    zero, above = (
        (np.abs(values) <= ITERATED) @ bits,
        (values > ITERATED) @ (bits * ~two_sided),
    )

    @lru_cache(1024)
    def steps(at_zero: int) -> set[tuple[int, int]]:
        return set(
            zip((at_zero & zero).tolist(), (at_zero & above).tolist(), strict=True)
        )

    seen = {(int(bits.sum()), 0)}
    waiting = list(seen)
    while waiting:
        at_zero, false = waiting.pop()
        new = {(still, false | risen) for still, risen in steps(at_zero)} - seen
        waiting += new
        seen |= new
        if len(seen) > _MOST_SETS:
            return None
    zero, above = np.array(list(seen)).T
    return np.unique(zero | (bits @ ~two_sided) & ~above)


def _flats(vectors: Floats, bits: Ints) -> tuple[Ints, Floats] | None:
    """The sets that hold all that they imply, and the lines that the largest leave."""
    found, (m, rank) = [np.zeros(1, dtype=np.int64)], vectors.shape
    spaces = np.eye(rank)[None]  # of the x that each set of the last round allows
    step = _CHUNK // m**2
    for _ in range(rank - 1):
        sets, smaller = np.zeros(0, dtype=np.int64), []
        for start in range(0, len(spaces), step):
            chunk = spaces[start : start + step]
            left = vectors @ chunk
            lengths = np.linalg.norm(left, axis=-1, keepdims=True)
            left = left / np.where(lengths > ITERATED, lengths, np.inf)
            # With one more hypothesis come all those that are now parallel to it.
            parallel = np.abs(left @ left.swapaxes(1, 2)) > 1 - ITERATED**2
            parents, added = np.nonzero(lengths[..., 0] > ITERATED)
            larger = found[-1][start + parents] | parallel[parents, added] @ bits
            first = np.unique(larger, return_index=True)[1]
            first = first[~np.isin(larger[first], sets, assume_unique=True)]
            sets = np.append(sets, larger[first])
            if sum(map(len, found)) + len(sets) > _MOST_SETS:
                return None
            parents, added = parents[first], added[first]
            rest = np.linalg.svd(left[parents, added][:, None])[2][:, 1:]
            smaller.append(chunk[parents] @ rest.swapaxes(1, 2))
        found.append(sets)
        spaces = np.concatenate(smaller)
    return np.concatenate([*found, [bits.sum()]]), spaces[..., 0]
