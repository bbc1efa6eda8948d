"""Dask on a local cluster, and Spark in local mode.

They need Java and a minute or two, so pytest runs this file only if it is named, as in
``.ci/run engines``.
"""

import numpy as np
import pandas as pd
import pytest

import mintest
from tests.lazy.helpers import (
    as_arrow,
    awkward,
    compare,
    effects,
    summed,
    users,
    with_gaps,
)


@pytest.fixture(scope="module")
def on_dask():
    import dask.dataframe
    from dask.distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **options):
        yield lambda data: dask.dataframe.from_pandas(data, npartitions=3)


@pytest.fixture(scope="module")
def on_spark(tmp_path_factory):
    # Not at the top, since the search for doctests imports this file anywhere.
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.extraJavaOptions", "-XX:TieredStopAtLevel=1")
        .config("spark.python.sql.dataFrameDebugging.enabled", "false")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.warehouse.dir", tmp_path_factory.mktemp("spark").as_uri())
        .getOrCreate()
    )

    yield lambda data: session.createDataFrame(as_arrow(data, nan_to_null=False))
    session.stop()


@pytest.fixture(params=["on_dask", "on_spark"])
def lazy(request):
    return request.getfixturevalue(request.param)


GAPS = ["y", "orders", "w", "site", "region", "arm"]


def test_rows_with_every_option(lazy):
    data = with_gaps(users(12_000, whole=False), GAPS)
    compare(
        "y + bought + ratio(revenue, orders) ~ ratio(revenue_before, orders_before)",
        data,
        lazy(data),
        strata="site",
        by="region",
        weights="w",
        scale={"ratio(revenue, orders)": "percent"},
        corrections=["score"],
        tiers=[["y"], ["bought", "ratio(revenue, orders)"]],
    )


def test_few_clusters(lazy):
    data = with_gaps(users(8000, n_clusters=30), GAPS)
    options = {"cluster": "shop", "weights": "w", "scale": {"time": "ratio"}}
    compare("y + time ~ x", data, lazy(data), **options)


def test_many_clusters(lazy):
    data = with_gaps(users(30_000, n_clusters=20_000), GAPS)
    options = {"cluster": "shop", "by": "region", "subgroups": "both"}
    formula = "y + ratio(revenue, orders) ~ 1"
    compare(formula, data, lazy(data), many_clusters=True, **options)


def test_awkward_names_and_a_large_mean(lazy):
    formula, data, options = awkward()
    compare(formula, data, lazy(data), **options)


def test_a_small_table_is_collected(lazy):
    data, options = users(400), {"method": "wild", "n_resamples": 99, "rng": 1}
    found, expected = (
        effects("y + np.log(time) ~ C(site)", table, **options)[0].summary_frame()
        for table in (lazy(data), data)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_refusals(lazy):
    data = users(400)
    table = lazy(data.assign(y=np.where(data.index == 7, np.inf, data.y)))
    with summed(), pytest.raises(ValueError, match="'y' is infinite"):
        mintest.treatment_effects("y ~ 1", table, "arm")
    with summed(), pytest.raises(ValueError, match="method='wild' needs the rows"):
        mintest.treatment_effects("time ~ 1", table, "arm", method="wild")


def test_parquet_files_of_more_than_a_million_rows(lazy, tmp_path):
    rng, n = np.random.default_rng(0), 1_000_001
    data = pd.DataFrame({"arm": rng.integers(2, size=n), "y": rng.normal(size=n)})
    data.to_parquet(path := str(tmp_path / "users.parquet"))
    if session := getattr(lazy(data[:1]), "sparkSession", None):
        table = session.read.parquet(path)
    else:
        from dask.dataframe import read_parquet

        table = read_parquet(path)
    found, expected = (effects("y ~ 1", rows)[0] for rows in (table, data))
    assert "only sums" in found.reason
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-6)


def test_dask_columns_of_many_types(on_dask):
    data = with_gaps(users(3000, whole=False), ["site", "orders", "arm"])
    data["arm"] = pd.Categorical(data["arm"], ["unused", "b", "a"])
    data = data.astype(
        {"site": "Int64", "orders": "Int64", "bought": bool, "shop": "category"}
    )
    compare("bought + orders ~ 1", data, on_dask(data), strata="site", cluster="shop")
