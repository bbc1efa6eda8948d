"""The first pass: which cells there are, and each column's range and mean in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats
from mintest._inputs.formula.functions import check_denominator
from mintest._inputs.frames import check_range
from mintest._lazy.query import numbers
from mintest._lazy.request import Needs, Term
from mintest._lazy.table import Table

# Combinations of an arm, a stratum and a subgroup.
MOST_CELLS = 10_000


@dataclass(frozen=True)
class Census:
    """Arrays go by combination of the keys, including those with a missing label."""

    rows: Any  # as in `Source`
    keys: Any
    labels: pd.DataFrame  # the keys, under the user's names
    found: Mapping[tuple[str, Any], Floats]  # by statistic, and by column or term

    @property
    def sizes(self) -> Floats:
        return self.found["len", None]

    @property
    def placed(self) -> Bools:
        """The combinations that are cells."""
        return self.labels.notna().all(axis=1).to_numpy()

    def has_gaps(self, code: str) -> bool:
        return bool((self.found["count", code] < self.sizes)[self.placed].any())

    def range_of(self, code: str) -> Floats:
        low, high = self.found["min", code], self.found["max", code]
        return np.array([np.fmin.reduce(low), np.fmax.reduce(high)])

    def examples(self, code: str) -> Floats:
        """Values with the column's range, which are all 0 or 1 only if it is."""
        ends = self.range_of(code)
        between = np.nansum(self.found.get(("between", code), 0.0)) > 0
        return np.append(ends, [ends.mean()] * bool(between))

    def means(self, code: str) -> Floats:
        """In each cell; exact where the column is constant."""
        low, high = self.found["min", code], self.found["max", code]
        means = divide(
            np.nan_to_num(self.found["sum", code]), self.found["count", code]
        )
        return np.where(low == high, low, means)[self.placed]

    def linearised(self, control: Term) -> tuple[float, float]:
        """The multiples of its two columns that make a ratio a control."""
        n, top, bottom, size = (
            float(np.nansum(self.found[name, control]))
            for name in ("n", "a", "b", "|b|")
        )
        check_denominator(control.name, bottom, size)
        return n / bottom, -top * n / bottom**2


def take_census(table: Table, needs: Needs) -> Census | None:
    """None if there are too many cells."""
    rows = table.select(needs.columns)
    schema = rows.collect_schema()
    floats = {code for code in schema if schema[code].is_float()}
    # A column may be a label as well as a number, so labels are copies.
    given = rows.with_columns(
        (nw.col(code).fill_nan(None) if code in floats else nw.col(code)).alias(
            f"label_{code}"
        )
        for code in dict.fromkeys(filter(None, [*needs.keys, needs.cluster]))
    )
    rows = table.as_numbers(given, needs.numbers, floats)
    keys = [f"label_{code}" for code in needs.keys]

    wanted: dict[tuple[str, Any], tuple[str, Any]] = {}
    for code in needs.numbers:
        column = nw.col(code)
        wanted |= {(f, code): (f, column) for f in ("min", "max", "sum", "count")}
        whole = schema[code].is_integer() or schema[code] == nw.Boolean
        if not whole and any(t.columns == (code,) for t, _ in needs.outcomes):
            wanted["between", code] = "max", (column * (1 - column)).abs()
    for control in {term for _, terms in needs.outcomes for term in terms}:
        if len(control.columns) == 2:
            top, bottom = map(nw.col, control.columns)
            wanted["n", control] = "count", top + bottom
            wanted["a", control] = "sum", top + 0 * bottom
            wanted["b", control] = "sum", bottom + 0 * top
            wanted["|b|", control] = "sum", bottom.abs() + 0 * top
    if needs.cluster:
        label = f"label_{needs.cluster}"
        wanted["count", label] = "count", nw.col(label)
    named = {f"a{n}": pair for n, pair in enumerate(wanted.values())}
    query = rows.select(*keys, **{name: column for name, (_, column) in named.items()})
    query = query.group_by(keys).agg(
        *(getattr(nw.col(name), function)() for name, (function, _) in named.items()),
        nw.len().alias("n"),
    )
    cells = table.collect(query.head(MOST_CELLS + 1))
    if len(cells) > MOST_CELLS:
        return None
    found = dict(
        zip([*wanted, ("len", None)], numbers(cells, [*named, "n"]), strict=True)
    )
    cells = cells.select(keys)
    plain = cells.rename(dict(zip(keys, needs.keys, strict=True)))
    labelled = table.in_memory(plain, needs.keys) if len(cells) else pd.DataFrame()
    gaps = {
        c
        for c in floats & {*needs.numbers}
        if (found["count", c] < found["len", None]).any()
    }
    return Census(table.as_numbers(given, needs.numbers, gaps), cells, labelled, found)


def check_values(census: Census, table: Table, needs: Needs) -> None:
    for code, role in needs.numbers.items():
        what = f"The {role} {table.name(code)!r}"
        check_range(census.range_of(code), what, lambda _: "in some rows")
        if role == "control" and not census.found["count", code].any():
            raise ValueError(
                f"{what} is missing in every row. Leave it out, or fill it in."
            )
    if needs.weights is None:
        return
    low, high = census.range_of(needs.weights)
    what = f"The weights {table.name(needs.weights)!r} are"
    if low < 0:
        raise ValueError(
            f"{what} negative in some rows. Correct them, or set them to NaN to drop "
            "those rows."
        )
    if not high > 0:
        raise ValueError(
            f"{what} zero or missing in every row. Correct them, or leave out weights=."
        )
