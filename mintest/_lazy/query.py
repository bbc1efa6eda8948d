"""Queries on the rows of the cells, in which each cell has constants of its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._lazy.table import Table

# In one pass. An engine holds a batch of rows for each, and plans them all at once.
MOST_SUMS = 5000


@dataclass(frozen=True)
class Source:
    table: Table
    rows: Any  # a narwhals frame, whose numbers are doubles
    keys: Any  # the same in memory, with each cell's labels
    sizes: Floats  # each cell's rows

    def check_unchanged(self, n_rows: float) -> None:
        if n_rows != self.sizes.sum():
            raise ValueError(
                f"The table's cells had {self.sizes.sum():,.0f} rows in the first "
                f"pass, and {n_rows:,.0f} in {self.table.step}. If it is sampled at "
                "random or is still being written, save it to Parquet and read "
                "that."
            )


class Query:
    """Columns are defined in layers, each of which may use those below it.

    `aggregate` gives a ticket: the place of its answer among those of `answers`.
    """

    def __init__(self, source: Source) -> None:
        self.source, self._n_columns = source, 0
        self._constants: dict[bytes, tuple[str, Floats]] = {}
        self._layers: dict[int, dict[str, Any]] = defaultdict(dict)
        self._aggregates: list[tuple[str, Any]] = []

    def by_cell(self, values: Any) -> Any:
        if values.min() == values.max():
            return nw.lit(float(values[0]), nw.Float64)
        return nw.col(self.key(values))

    def key(self, values: Any) -> str:
        """The name of a column with these constants, by which rows can be grouped."""
        values = np.asarray(values, dtype=float)
        entry = f"k{len(self._constants)}", values
        return self._constants.setdefault(values.tobytes(), entry)[0]

    def define(self, layer: int, expression: Any) -> str:
        self._n_columns += 1
        self._layers[layer][name := f"v{self._n_columns}"] = expression
        return name

    def let(self, layer: int, expression: Any) -> Any:
        return nw.col(self.define(layer, expression))

    def aggregate(self, expression: Any, function: str = "sum") -> int:
        if len(self._aggregates) == MOST_SUMS:
            raise ValueError(
                f"This family needs more than {MOST_SUMS:,} sums in one pass over a "
                "lazy table. Test fewer outcomes, arms or subgroups at once, or use "
                "fewer controls."
            )
        self._aggregates.append((function, expression))
        return len(self._aggregates) - 1

    def rows(self) -> Any:
        """Those that belong to a cell, with its constants."""
        source, constants = self.source, dict(self._constants.values())
        cells = source.table.beside(source.rows, source.keys, constants)
        return source.rows.join(cells, on=source.keys.columns)

    def layered(self, frame: Any, layers: range) -> Any:
        for layer in filter(self._layers.get, layers):
            frame = frame.with_columns(**self._layers[layer])
        return frame

    def answers(self, frame: Any, key: str | None, size: int) -> Floats:
        """(tickets, size), by the values of the key; zero where it has no rows."""
        columns = {f"a{n}": pair for n, pair in enumerate(self._aggregates)}
        frame = frame.select(
            *[key] * bool(key), **{n: e for n, (_, e) in columns.items()}
        )
        sums = [getattr(nw.col(n), function)() for n, (function, _) in columns.items()]
        frame = frame.group_by(key).agg(sums) if key else frame.select(sums)
        found = self.source.table.collect(frame)
        places: Ints | int = numbers(found, [key])[0].astype(int) if key else 0
        answers = np.zeros((len(columns), size))
        answers[:, places] = numbers(found, list(columns))[:, slice(None) if key else 0]
        return answers


def numbers(collected: Any, names: Sequence[str]) -> Floats:
    """(columns, rows), with NaN for null."""
    return np.array(
        [collected[name].cast(nw.Float64).to_numpy() for name in names], float
    )


def indicator(condition: Any) -> Any:
    return condition.cast(nw.Float64)
