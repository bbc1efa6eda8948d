"""Which data are lazy tables. This alone works without narwhals."""

from importlib.util import find_spec
from typing import Any

_ENGINES = {
    ("polars", "LazyFrame"): "polars",
    ("duckdb", "DuckDBPyRelation"): "DuckDB",
    ("dask", "DataFrame"): "Dask",
    ("pyspark", "DataFrame"): "Spark",
}


def engine_of(data: Any) -> str | None:
    """None for data in memory."""
    module = type(data).__module__
    library = module.partition(".")[0].lstrip("_").removesuffix("_expr")
    if module.startswith("pyspark.pandas"):
        return None
    engine = _ENGINES.get((library, type(data).__name__))
    if engine and not (find_spec("narwhals") and find_spec("pyarrow")):
        raise ImportError(
            f"data is a lazy {engine} table, which needs narwhals and pyarrow. Install "
            "them with `pip install narwhals pyarrow` or, in a clone, "
            '`pip install ".[lazy]"`; or collect the table first.'
        )
    return engine
