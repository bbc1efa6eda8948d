"""Prepared series on some units, and their products with draws, stratum by stratum."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mintest._core.algebra import groups_by_size
from mintest._core.arrays import Floats, Ints
from mintest._resampling.engines.batch import pair_products


class UnitChunk:
    """Some units' controls x, level l and outcomes y; equal strata stand together."""

    def __init__(
        self, series: Floats, p: int, strata: Ints, units: slice, keep: bool
    ) -> None:
        """`series` is by slots by units. With `keep`, products are formed only once."""
        self._units, strata = units, strata[units]
        stacks = list(groups_by_size(strata - strata[0]))
        self.order = np.concatenate([stack.ravel() for stack in stacks])
        self.strata = np.concatenate([strata[stack[:, 0]] for stack in stacks])
        self.in_order = bool((np.diff(self.order) == 1).all())
        self.of_units = strata[self.order]
        self._shapes = [stack.shape for stack in stacks]
        self.slots = np.ascontiguousarray(self.select(series).swapaxes(0, 1))
        self._p, self._keep = p, keep
        self._kept: dict[str, Floats] = {}

    def products(self, name: str) -> Floats:
        """Each unit's sums of them."""
        if (known := self._kept.get(name)) is not None:
            return known
        made = reduce(add, (self._products(name, slot) for slot in self.slots))
        if self._keep:
            self._kept[name] = made
        return made

    def _products(self, name: str, series: Floats) -> Floats:
        x, level, y = np.split(series, [self._p, self._p + 1])
        if name == "xy":
            return (x[:, None] * y).reshape(-1, len(self.order))
        if name == "level":
            return series * level
        return y**2 if name == "squares" else pair_products({"xx": x, "yy": y}[name])

    def select(self, values: NDArray[Any]) -> NDArray[Any]:
        """Of values for all the units, the chunk's own, in its order."""
        own = values[..., self._units]
        return own if self.in_order else own.take(self.order, axis=-1)

    def in_given_order(self, values: Floats) -> Floats:
        return values if self.in_order else values.take(np.argsort(self.order), axis=-1)

    def by_stratum(self, rows: Floats) -> Floats:
        """Draws by strata by series: the sums of l times each series times `rows`."""
        series = self.products("level")
        sums = np.empty((len(rows), len(self.strata), len(series)))
        for strata, units, shape in self._stacks():
            own = series[:, units].reshape(-1, *shape).transpose(1, 2, 0)
            drawn = rows[:, units].reshape(-1, *shape).swapaxes(0, 1)
            np.matmul(drawn, own, out=sums[:, strata].swapaxes(0, 1))
        return sums

    def spread(self, coefficients: Floats, series: Floats) -> Floats:
        """Each stratum's combination of the series: the reverse of `by_stratum`."""
        rows = np.empty((len(coefficients), len(self.order)))
        # With one series the two agree, and matmul is slow.
        combine = np.matmul if len(series) > 1 else np.multiply
        for strata, units, shape in self._stacks():
            own = series[:, units].reshape(-1, *shape).swapaxes(0, 1)
            place = rows[:, units].reshape(-1, *shape).swapaxes(0, 1)
            combine(coefficients[:, strata].swapaxes(0, 1), own, out=place)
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
