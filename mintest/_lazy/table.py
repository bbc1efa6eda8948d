"""A lazy table, and the few things that narwhals cannot do alike on every engine."""

from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from mintest._core.arrays import Floats
from mintest._inputs.frames import Frame

_LIBRARIES = ("polars", "duckdb", "dask", "distributed", "pyspark", "py4j")


class Table:
    """Queries know the columns as c0, c1 and so on, so no name reaches the engine."""

    def __init__(self, data: Any, engine: str) -> None:
        self._data, self.engine, self.step = data, engine, ""
        names = data.collect_schema().names() if engine == "polars" else data.columns
        self.names = list(names)
        # One row of positions, so that names are matched as they are in memory.
        self.header = Frame(pd.DataFrame([range(len(names))], columns=self.names))

    def code(self, name: Any, option: str) -> str:
        return f"c{self.header.column(name, option).iloc[0]}"

    def name(self, code: str) -> str:
        return str(self.header.column(str(self.names[int(code[1:])]), "data").name)

    def select(self, codes: Iterable[str]) -> Any:
        """These columns, as a narwhals frame."""
        data, positions = self._data, {code: int(code[1:]) for code in codes}
        if self.engine == "polars":
            import polars

            data = data.select(polars.nth(n).alias(c) for c, n in positions.items())
        elif self.engine == "DuckDB":
            data = data.project(
                ", ".join(f"#{n + 1} AS c{n}" for n in positions.values())
            )
        elif self.engine == "Dask":
            names = {self.names[n]: code for code, n in positions.items()}
            data = data[list(names)].rename(columns=names)
        else:
            data = data.toDF(*(f"c{n}" for n in range(len(self.names))))
            data = data.select(*positions)
        return nw.from_native(data)

    def as_numbers(self, frame: Any, codes: Iterable[str], gaps: Container[str]) -> Any:
        """With these columns as doubles. In those with gaps, NaN becomes null."""
        if self.engine == "Dask":  # NumPy's doubles, in which the two are one
            plain = frame.to_native().astype(dict.fromkeys(codes, "float64"))
            return nw.from_native(plain)
        doubles = {code: nw.col(code).cast(nw.Float64) for code in codes}
        return frame.with_columns(
            value.fill_nan(None) if code in gaps else value
            for code, value in doubles.items()
        )

    @contextmanager
    def running(self, name: str) -> Iterator[None]:
        """An engine's failure then gives this name. Some fail as a query is built."""
        self.step = name
        try:
            yield
        except Exception as error:
            if type(error).__module__.lstrip("_").startswith(_LIBRARIES):
                raise self._failure(error) from error
            raise

    def collect(self, query: Any) -> Any:
        options = {"engine": "streaming"} if query.implementation.is_polars() else {}
        try:
            return query.collect(**options)
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> RuntimeError:
        return RuntimeError(f"{self.engine} failed in {self.step}: {error}")

    def has_more_rows(self, limit: int, code: str) -> bool:
        rows = self.select([code])
        # Dask would bring every partition's first rows to one worker.
        rows = rows if self.engine == "Dask" else rows.head(limit + 1)
        return self.collect(rows.select(nw.len())).item() > limit

    def in_memory(self, collected: Any, codes: Iterable[str]) -> pd.DataFrame:
        """Columns that came back, under the user's names."""
        frame = Frame(collected.to_native())
        return pd.DataFrame(
            {self.name(code): frame[code].reset_index(drop=True) for code in codes}
        )

    def beside(self, rows: Any, keys: Any, columns: Mapping[str, Floats]) -> Any:
        """A small table in the engine of `rows`, with keys that came back from it."""
        small = keys.with_columns(
            nw.new_series(name, np.array(values), backend=keys.implementation)
            for name, values in columns.items()
        )
        native = rows.to_native()
        if self.engine == "polars":
            return small.lazy()
        if self.engine == "Spark":
            table = native.sparkSession.createDataFrame(small.to_native())
            return nw.from_native(table.hint("broadcast"))
        if self.engine == "Dask":
            import dask.dataframe

            return nw.from_native(dask.dataframe.from_pandas(small.to_native(), 1))
        from duckdb import ConstantExpression, FunctionExpression

        # Lists of constants on one row need no view in the user's connection.
        types = dict(zip(native.columns, native.types, strict=True))
        lists = (
            FunctionExpression("unnest", ConstantExpression([*map(_exact, values)]))
            .cast(types.get(name, "DOUBLE"))
            .alias(name)
            for name, values in small.to_dict(as_series=False).items()
        )
        return nw.from_native(native.limit(0).aggregate("count(*)").select(*lists))


def _exact(label: Any) -> Any:
    """DuckDB would drop a timestamp's nanoseconds, but reads them from text."""
    return label.isoformat() if isinstance(label, pd.Timestamp) else label


class Collected(Frame):
    """Some of a table's columns. A hint on a misspelt name knows them all."""

    def __init__(self, data: pd.DataFrame, table: Table) -> None:
        super().__init__(data)
        self._header = table.header

    def hint(self, name: Any) -> str:
        return self._header.hint(name)
