"""The units that are drawn: rows or clusters, in their strata."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mintest._core.algebra import crossed, divide
from mintest._core.arrays import Floats, Ints
from mintest._core.options import Obstacle
from mintest._core.sample import Sample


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


@dataclass(frozen=True)
class UnitIndex:
    """Where a block's rows sit among the units of its part of the sample."""

    entries: Ints  # each row's unit
    copies: Ints  # how many equal rows each unit stands for
    strata: Ints  # of the units, ascending

    def __len__(self) -> int:
        return len(self.copies)


def across_strata(sample: Sample) -> Obstacle | None:
    if sample.strata is None or value_by_unit(sample, sample.strata) is not None:
        return None
    return Obstacle(
        "clusters that span strata cannot be permuted or drawn within them",
        "Some clusters span several strata, so they cannot be drawn within "
        "strata. If their labels restart in each stratum, make them unique. "
        "Otherwise use method='wild', or make the strata a control, with C().",
    )


def units_of(sample: Sample, within_strata: bool, collapse: bool = False) -> Units:
    used = sample.used_units
    strata = np.zeros(len(used), dtype=np.intp)
    if within_strata and sample.strata is not None:
        by_unit = value_by_unit(sample, sample.strata)
        assert by_unit is not None
        # By first appearance, so that a seed's draws do not depend on the labels.
        strata = pd.factorize(by_unit[used])[0]
    kinds: Ints = np.arange(len(used))
    linear = len(sample.linear_blocks) == len(sample.blocks)
    if collapse and linear and sample.clusters is None and strata.max() < 200:
        # Equal rows become counts, if enough of them repeat to pay.
        repeated = distinct(_columns_by_row(sample), strata, len(used) // 4 + 1)
        kinds = kinds if repeated is None else repeated
    copies = np.bincount(kinds)
    first = np.empty(len(copies), dtype=np.intp)
    first[kinds[::-1]] = np.arange(len(kinds))[::-1]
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


def distinct(columns: Iterable[Floats], kinds: Ints, most: int) -> Ints | None:
    """Split `kinds` by the columns' values; None once there are more than `most`."""
    for column in columns:
        rounded = np.round(column * divide(2.0**40, np.abs(column).max()))
        if len(np.unique(rounded[: 2 * most + 1])) > most:  # soon, if continuous
            return None
        kinds = crossed(kinds, pd.factorize(rounded)[0])
        if kinds.max() >= most:
            return None
    return kinds


def _columns_by_row(sample: Sample) -> Iterator[Floats]:
    """All that tells one row in use from another."""
    for block in sample.linear_blocks:
        design = block.design
        level = [] if design.strata is None else [design.strata.dummy_values]
        for values in (*block.residuals, *design.basis, *level, np.ones(design.n_rows)):
            column = np.zeros(sample.n_rows)
            column[block.rows] = values
            yield column[sample.used_rows]
