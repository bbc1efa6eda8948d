"""Prepared series on some units, and their products with draws, stratum by stratum."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mintest._core.algebra import groups_by_size
from mintest._core.arrays import Floats, Ints
from mintest._resampling.engines.moments import Products


class UnitChunk:
    """Some units' controls x, dummy values l and outcomes y.

    Equally large strata stand together. Shapes count B draws, G units with r slots
    each, S strata and q series.
    """

    def __init__(
        self, series: Floats, p: int, strata: Ints, units: slice, keep: bool
    ) -> None:
        """`series` is (q, r, G). With `keep`, products are formed only once."""
        self._units, strata = units, strata[units]
        stacks = list(groups_by_size(strata - strata[0]))
        self.order = np.concatenate([stack.ravel() for stack in stacks])
        self.strata = np.concatenate([strata[stack[:, 0]] for stack in stacks])
        self.in_order = bool((np.diff(self.order) == 1).all())
        self.of_units = strata[self.order]
        self._shapes = [stack.shape for stack in stacks]
        self.slots = np.ascontiguousarray(self.select(series).swapaxes(0, 1))
        x, dummy_values, y = np.split(self.slots, [p, p + 1], axis=1)
        self.times_dummy = (self.slots * dummy_values).sum(axis=0)  # (q, G)
        self.xx, self.xy = Products(x, True, keep), Products(x, y, keep)
        self.yy = {crossed: Products(y, crossed, keep) for crossed in (False, True)}

    def select(self, values: NDArray[Any]) -> NDArray[Any]:
        """Of values for all the units, the chunk's own, in its order."""
        inside = values[..., self._units]
        return inside if self.in_order else inside.take(self.order, axis=-1)

    def in_given_order(self, values: Floats) -> Floats:
        return values if self.in_order else values.take(np.argsort(self.order), axis=-1)

    def by_stratum(self, rows: Floats) -> Floats:
        """(B, S, q): the sums of l times each series times `rows`."""
        series = self.times_dummy
        sums = np.empty((len(rows), len(self.strata), len(series)))
        for strata, units, shape in self._stacks():
            stack = series[:, units].reshape(-1, *shape).transpose(1, 2, 0)
            drawn = rows[:, units].reshape(-1, *shape).swapaxes(0, 1)
            np.matmul(drawn, stack, out=sums[:, strata].swapaxes(0, 1))
        return sums

    def spread(self, coefficients: Floats, series: Floats) -> Floats:
        """Each stratum's combination of the series: the reverse of `by_stratum`."""
        rows = np.empty((len(coefficients), len(self.order)))
        # With one series the two agree, and matmul is slow.
        combine = np.matmul if len(series) > 1 else np.multiply
        for strata, units, shape in self._stacks():
            stack = series[:, units].reshape(-1, *shape).swapaxes(0, 1)
            place = rows[:, units].reshape(-1, *shape).swapaxes(0, 1)
            combine(coefficients[:, strata].swapaxes(0, 1), stack, out=place)
        return rows

    def _stacks(self) -> Iterator[tuple[slice, slice, tuple[int, ...]]]:
        stratum = unit = 0
        for count, size in self._shapes:
            strata, units = (
                slice(stratum, stratum + count),
                slice(unit, unit + count * size),
            )
            yield strata, units, (count, size)
            stratum, unit = strata.stop, units.stop
