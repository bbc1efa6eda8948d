"""A query that adds the rows up by unit, and then sums functions of the units."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._lazy.fits import Cells
from mintest._lazy.query import Query, Source, indicator, numbers

# Layers below the first are for single rows. Then come the totals of a cluster's rows
# in one arm and subgroup, functions of those, and their totals in the whole cluster.
_TOTALS, OF_TOTALS, _WHOLE, _PARTS = 5, 6, 7, 8

# A unit's total in each subgroup; or, for rows, in its only one.
Part = list[Any]


class Units(Query):
    """Its tickets are arrays, which index what `run` returns."""

    def __init__(self, source: Source, cells: Cells, cluster: str | None) -> None:
        super().__init__(source)
        self._cells, self.cluster, self.n_subgroups = cells, cluster, cells.shape[0]
        self._arm = self.key(cells.arms)
        self._subgroup = self.key(cells.subgroups) if self.n_subgroups > 1 else None
        self._keys = [
            *dict.fromkeys(filter(None, [cluster, self._arm, self._subgroup]))
        ]
        self._collected: dict[str, Any] | None = None
        self._n_rows = self.sum(
            self.part(nw.col(self.total(nw.col(self._arm) * 0 + 1)))
        )

    def total(self, expression: Any) -> str:
        return self.define(_TOTALS, expression)

    def in_arms(self, arms: Any) -> Any:
        """1 for the totals of these arms, and 0 for the rest."""
        chosen = np.flatnonzero(arms).astype(float).tolist()
        return 1.0 if np.all(arms) else indicator(nw.col(self._arm).is_in(chosen))

    def whole(self, expression: Any) -> Any:
        """A unit's total over all the subgroups."""
        return self.let(_PARTS, expression)

    def part(self, expression: Any) -> Part:
        if self.cluster is None or self._subgroup is None:
            return [self.whole(expression)]
        value, subgroup = self.let(_WHOLE, expression), nw.col(self._subgroup)
        return [
            self.whole(value * indicator(subgroup == float(g)))
            for g in range(self.n_subgroups)
        ]

    def sum(self, *parts: Part, of: Callable[..., Any] = lambda value: value) -> Ints:
        """(subgroups,)"""
        tickets = np.array(
            [self.aggregate(of(*each)) for each in zip(*parts, strict=True)]
        )
        if self.cluster is None:
            return tickets * self.n_subgroups + np.arange(self.n_subgroups)
        return tickets

    def gram(self, parts: Sequence[Part]) -> Ints:
        """(subgroups, parts, subgroups, parts): the sums of their products."""
        size, n = self.n_subgroups, len(parts)
        tickets = np.full((size, n, size, n), -1)
        if self.cluster is None:
            each = np.arange(size)
            for a, b in combinations_with_replacement(range(n), 2):
                found = self.sum(parts[a], parts[b], of=lambda x, y: x * y)
                tickets[each, a, each, b] = tickets[each, b, each, a] = found
            return tickets
        for (g, a), (h, b) in combinations_with_replacement(np.ndindex(size, n), 2):
            ticket = self.aggregate(parts[a][g] * parts[b][h])
            tickets[g, a, h, b] = tickets[h, b, g, a] = ticket
        return tickets

    def collect_totals(self) -> tuple[Any, Ints, dict[str, Floats]]:
        """For few clusters: the label, cell and totals of each in each of its cells.

        That is the pass. The rest of the query then runs in memory.
        """
        cell = self.key(np.arange(self._cells.count))
        keys = [*dict.fromkeys([*self._keys, cell])]
        found = self.source.table.collect(self._totals(keys))
        found = found.filter(~nw.col(keys[0]).is_null())
        names = [*keys[1:], *self._layers[_TOTALS]]
        self._collected = dict(zip(names, numbers(found, names), strict=True))
        return (
            found.select(keys[0]),
            self._collected[cell].astype(np.intp),
            self._collected,
        )

    def given(self, values: Floats | Ints, name: str | None = None) -> Any:
        """A further column of the totals that were collected."""
        assert self._collected is not None
        self._collected[name := name or f"given{len(self._collected)}"] = values
        return nw.col(name)

    def run(self, unclustered: float) -> Floats:
        """Its last entry is zero. `unclustered` rows have no cluster, and no use."""
        if self._collected is None:
            frame = self._totals(self._keys)
        else:
            frame = nw.from_native(pd.DataFrame(self._collected)).lazy()
        frame = self.layered(frame, range(OF_TOTALS, _PARTS + 1))
        if self.cluster is None:
            found = self.answers(frame, self._subgroup, self.n_subgroups).ravel()
        else:
            names = list(self._layers[_PARTS])
            if self._collected is None:
                frame = frame.filter(~nw.col(self.cluster).is_null())
            frame = frame.group_by(self.cluster).agg(nw.col(*names).sum())
            found = self.answers(frame, None, 1).ravel()
        self.source.check_unchanged(found[self._n_rows].sum() + unclustered)
        return np.append(found, 0.0)

    def _totals(self, keys: list[str]) -> Any:
        frame = self.layered(self.rows(), range(_TOTALS + 1))
        if self.cluster is None:
            return frame
        return frame.group_by(keys).agg(nw.col(*self._layers[_TOTALS]).sum())
