"""The units that are drawn, and each block's rows packed unit by unit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mintest._core.algebra import crossed, groups_by_size, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import Block, Sample
from mintest._core.tolerances import RANK


@dataclass(frozen=True)
class Units:
    """Rows or clusters in use, sorted by stratum. Equal rows may share an entry."""

    of_sample_unit: Ints  # the entry of each of the sample's units; -1 if unused
    first: Ints  # one of the sample's units for each entry
    copies: Ints  # how many units each entry stands for
    strata: Ints  # ascending, numbered without gaps

    def __len__(self) -> int:
        return len(self.first)

    @property
    def stratum_starts(self) -> Ints:
        return np.flatnonzero(np.append(True, np.diff(self.strata) > 0))

    @property
    def stratum_sizes(self) -> Ints:
        return np.add.reduceat(self.copies, self.stratum_starts)


def units_of(sample: Sample, within_strata: bool, collapse: bool = False) -> Units:
    used = sample.used_units
    strata = np.zeros(len(used), dtype=np.intp)
    if within_strata and sample.strata is not None:
        by_unit = value_by_unit(sample, sample.strata)
        if by_unit is None:
            raise ValueError(
                "Some clusters span several strata, so they cannot be drawn within "
                "strata. Use method='wild', or make the strata a control, with C()."
            )
        strata = np.unique(by_unit[used], return_inverse=True)[1]
    kinds: Ints = np.arange(len(used))
    if collapse and sample.clusters is None and strata.max() < 200:
        distinct = _distinct_rows(sample, strata)
        if distinct is not None:
            kinds = distinct
    first, copies = np.unique(kinds, return_index=True, return_counts=True)[1:]
    order = np.argsort(strata[first], kind="stable")
    entries = np.full(sample.n_units, -1)
    entries[used] = np.argsort(order)[kinds]
    return Units(entries, used[first[order]], copies[order], strata[first[order]])


def value_by_unit(sample: Sample, codes: Ints) -> Ints | None:
    """Codes by row as codes by unit; None if they vary inside some cluster in use."""
    if sample.clusters is None:
        return codes
    by_unit = np.full(sample.n_units, -1)
    known = (sample.clusters >= 0) & (codes >= 0)
    by_unit[sample.clusters[known]] = codes[known]
    rows = sample.used_rows
    by_unit[sample.clusters[rows]] = codes[rows]
    return by_unit if (by_unit[sample.clusters[rows]] == codes[rows]).all() else None


def _distinct_rows(sample: Sample, strata: Ints) -> Ints | None:
    """Number the rows that agree in every block; None if too few repeat to pay."""
    if len(sample.linear_blocks) < len(sample.blocks):
        return None
    kinds, used = strata, sample.used_rows
    for block in sample.linear_blocks:
        design = block.design
        level = [] if design.strata is None else [design.strata.level]
        for values in (*block.residuals, *design.basis, *level):
            column = np.full(sample.n_rows, np.inf)
            column[block.rows] = np.round(values / np.abs(values).max() * 2.0**40)
            kinds = crossed(kinds, pd.factorize(column[used])[0])
            if 4 * kinds.max() > len(used):
                return None
    return kinds


class Packing:
    """A block's rows as r slots for each unit, with zeros where it has fewer.

    A cluster's rows matter only through their cross-products with the regressors, so
    they are rotated into as few rows as those regressors span. Arrays come out with
    r times the number of units along their last axis, slot after slot.
    """

    def __init__(self, block: Block, units: Units, regressors: Floats) -> None:
        entries = units.of_sample_unit[block.units]
        self.n_units = len(units)
        self.sizes = np.bincount(entries, minlength=len(units)) / units.copies
        self._entries, self._rotations = entries, []
        self.n_slots = 1
        if block.clusters is None:
            return
        for rows in groups_by_size(entries):
            left, singular, _ = np.linalg.svd(regressors.T[rows], full_matrices=False)
            rank = max(1, int((singular > RANK * singular[:, :1]).sum(axis=1).max()))
            self._rotations.append((rows, transposed(left[..., :rank])))
            self.n_slots = max(self.n_slots, rank)

    def __call__(self, values: Floats) -> Floats:
        packed = np.zeros((len(values), self.n_slots, self.n_units))
        if not self._rotations:
            packed[:, 0, self._entries] = values
        for rows, rotation in self._rotations:
            rotated = rotation @ values.T[rows]
            packed[:, : rotation.shape[1], self._entries[rows[:, 0]]] = rotated.T
        return packed.reshape(len(values), self.n_slots * self.n_units)
