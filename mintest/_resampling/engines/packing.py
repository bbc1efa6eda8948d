"""A block's rows, laid out unit by unit so that a draw can act on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from mintest._core.algebra import divide, groups_by_size, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.tolerances import RANK
from mintest._resampling.units import UnitIndex


class Packing:
    """A block's rows as r slots for each unit, with zeros where it has fewer.

    A cluster's rows matter only through their cross-products with the regressors, so
    they are rotated into as few rows as those regressors span. Arrays come out with
    r times the number of units along their last axis, slot after slot.
    """

    def __init__(self, index: UnitIndex, regressors: Floats | None = None) -> None:
        """`regressors` are those of a clustered block."""
        entries, self.n_units = index.entries, len(index)
        self.sizes = np.bincount(entries, minlength=self.n_units) / index.copies
        self._entries, self._rotations, self.n_slots = entries, [], 1
        self._in_place = np.array_equal(entries, np.arange(self.n_units))
        if regressors is None:
            return
        regressors = regressors * divide(1.0, np.abs(regressors).max(axis=1))[:, None]
        for rows in groups_by_size(entries):
            left, singular, _ = np.linalg.svd(regressors.T[rows], full_matrices=False)
            rank = max(1, int((singular > RANK * singular[:, :1]).sum(axis=1).max()))
            self._rotations.append((rows, transposed(left[..., :rank])))
            self.n_slots = max(self.n_slots, rank)

    def __call__(self, values: Floats) -> Floats:
        if self._in_place and not self._rotations:
            return values
        packed = np.zeros((len(values), self.n_slots, self.n_units))
        if not self._rotations:
            packed[:, 0, self._entries] = values
        for rows, rotation in self._rotations:
            rotated = rotation @ values.T[rows]
            packed[:, : rotation.shape[1], self._entries[rows[:, 0]]] = rotated.T
        return packed.reshape(len(values), self.n_slots * self.n_units)


@dataclass(frozen=True)
class SortedStrata:
    """Sums within strata, on packed units that are sorted by stratum."""

    starts: Ints
    n_units: int

    @classmethod
    def of(cls, strata: Ints) -> SortedStrata:
        return cls(np.flatnonzero(np.append(True, np.diff(strata) != 0)), len(strata))

    def within(self, chunk: slice) -> SortedStrata:
        """The same for a chunk that begins and ends with a stratum."""
        start, stop, _ = chunk.indices(self.n_units)
        first, last = np.searchsorted(self.starts, [start, stop])
        return SortedStrata(self.starts[first:last] - start, stop - start)

    def sums(self, values: Floats) -> Floats:
        """Over each stratum's slots and units."""
        if (n_slots := values.shape[-1] // self.n_units) > 1:
            by_slot = (*values.shape[:-1], n_slots, self.n_units)
            values = values.reshape(by_slot).sum(axis=-2)
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, by_stratum: Floats, n_rows: int) -> Floats:
        """Hand each stratum's value to each of its slots and units."""
        lengths = np.diff(self.starts, append=self.n_units)
        return for_slots(by_stratum.repeat(lengths, axis=-1), n_rows // self.n_units)

    def totals(self, values: Floats) -> Floats:
        return self.spread(self.sums(values), values.shape[-1])

    def fitted(self, values: Floats, dummy_values: Floats, averaging: Floats) -> Floats:
        """The part of some columns along each stratum's dummies, which share no row.

        Columns and dummies are the last axis but one.
        """
        parts = (
            self.totals(values * averaging[..., j, None, :])
            * dummy_values[..., j, None, :]
            for j in range(dummy_values.shape[-2])
        )
        return reduce(add, parts)


def for_slots(by_unit: Any, n_slots: int) -> Any:
    return by_unit if n_slots == 1 else np.tile(by_unit, n_slots)
