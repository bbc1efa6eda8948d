"""Sums from polars and DuckDB give what the same rows give in memory."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mintest
from mintest._lazy.few_clusters import FewClusters
from mintest._lazy.references import without_rounding
from tests.lazy.helpers import (
    assert_alike,
    awkward,
    compare,
    effects,
    on_duckdb,
    on_polars,
    random_call,
    summed,
    users,
    with_gaps,
)

ENGINES = pytest.mark.parametrize("lazy", [on_polars, on_duckdb])


@pytest.mark.parametrize("seed", range(16))
def test_random_crossings_of_the_options(seed):
    formula, data, options = random_call(seed)
    lazy = (on_polars, on_duckdb)[seed % 2](data, nan_to_null=seed % 4 < 2)
    compare(formula, data, lazy, **options)


@ENGINES
def test_awkward_names_and_a_large_mean(lazy):
    formula, data, options = awkward()
    compare(formula, data, lazy(data), **options)


@settings(max_examples=8)
@given(
    shift=st.sampled_from([0, 1e3, -1e6, 1e9]),
    unit=st.sampled_from([1e-12, 1, 1e12]),
    apart=st.sampled_from([0, 1e6]),
)
def test_digits_survive_any_origin_and_unit(shift, unit, apart):
    data = users(2000, whole=False)
    data["y"] = (data.y + shift + apart * data.site) * unit
    data["x"] = (data.x - shift + apart * data.site) / unit
    compare("y ~ x", data, on_polars(data), strata="site")


@settings(max_examples=8)
@given(
    name=st.text("ab .'\";*^$-%(#\\é", min_size=1, max_size=6).filter(str.strip),
    label=st.text("ab .'\";*%\\é\n", max_size=6),
)
def test_no_name_or_label_reaches_the_sql(name, label):
    data = users(600, whole=False)[["arm", "y"]]
    data = pd.DataFrame({"T" + name: "x" + data.arm + label + "x", name: data.y})
    compare(f"`{name}` ~ 1", data, on_duckdb(data), "T" + name)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("whole", [True, False])
def test_cr2_and_its_degrees_of_freedom_are_exact_for_few_clusters(weights, whole):
    data = with_gaps(users(1500, 3, 12, whole), ["y"])
    options = {"cluster": "shop", "strata": "site", "weights": weights}
    options |= {"method": "asymptotic", "comparisons": "pairs"}
    expected = effects("y + time ~ x + z", data, **options)[0]._record.family
    with summed():
        found = effects("y + time ~ x + z", on_polars(data), **options)[0]
    found = found._record.family
    assert_allclose(found.cov, expected.cov, rtol=1e-7)
    assert_allclose(found.df, expected.df, rtol=1e-7)
    assert_allclose(found.wald.df, expected.wald.df, rtol=1e-7)
    subsets = np.eye(6, dtype=bool) | np.roll(np.eye(6, dtype=bool), 2, axis=1)
    assert_allclose(
        found.local_wald_pvalues(subsets), expected.local_wald_pvalues(subsets), 1e-6
    )


def test_many_clusters_stay_in_the_engine(monkeypatch):
    monkeypatch.delattr(FewClusters, "read")
    data = users(20_000, n_clusters=15_000)
    compare("y ~ x", data, on_duckdb(data), cluster="shop", many_clusters=True)


@pytest.mark.parametrize("cluster", [None, "shop"])
def test_a_unit_that_makes_up_much_of_a_mean_has_its_leverage(cluster):
    data = users(20_000, n_clusters=15_000)
    data.loc[data.orders.idxmax(), "revenue"] = 0.1 * data.revenue.sum()
    formula, options = "revenue + ratio(revenue, orders) ~ 1", {"scale": "percent"}
    compare(
        formula, data, on_polars(data), cluster=cluster, many_clusters=True, **options
    )


def test_an_outlying_control_has_its_leverage_in_few_clusters():
    data = users(8000, whole=False)
    data.loc[0, ["z", "time"]] = 30, -20
    compare("time ~ z", data, on_polars(data), cluster="shop", scale="ratio")


def test_a_comparison_leaves_out_the_strata_that_lack_its_arms():
    data = users(6000, 3, whole=False)
    data = data[(data.site != 0) | (data.arm != "c")]
    data = data[(data.site != 1) | (data.arm == "a") | (data.region == "north")]
    options = {"strata": "site", "scale": "ratio", "by": "region"}
    compare("y + bought ~ x", data, on_polars(data), **options)


def test_factors_graphs_and_margins():
    data = users(4000, whole=False)
    lazy, factors = on_duckdb(data), ["arm", "region"]
    compare("y ~ x", data, lazy, factors, comparisons="factorial", value=[0, 0.1, 0])
    graph = [0.7, 0.3], [[0, 1], [1, 0]]
    compare("time + bought ~ x", data, lazy, graph=graph, alternative="greater")


def test_outcomes_and_controls_that_repeat_each_other():
    data = users(3000, whole=False).eval("total = y + time\ntwice = 2 * x\nk = 0.1")
    formula = "y + time + total ~ x + twice + site + k"
    compare(formula, data, on_polars(data), strata="site")


def test_logical_constraints_are_those_of_the_comparisons():
    data = users(1500, 4, whole=False, seed=3)
    data["y"] += 0.15 * data.arm.isin(["c", "d"])
    data["total"] = data.y + data.time
    call = "y + time + total ~ x", data, on_polars(data)
    compare(*call, comparisons="pairs", logical=True, method="bonferroni")
    with summed():
        plain, logical = (
            effects(
                *call[::2], comparisons="pairs", logical=asked, method="bonferroni"
            )[0]
            for asked in (False, True)
        )
    assert (
        plain.summary_frame().step_down - logical.summary_frame().step_down
    ).max() > 0.01


def test_a_large_mean_in_ratios():
    data = users(3000, whole=False)
    data[["y", "revenue", "x"]] += 1e6
    formula = "y + ratio(revenue, time) + ratio(z, y) ~ x"
    compare(formula, data, on_duckdb(data), scale={"y": "percent"}, strata="site")


def test_rounding_in_long_sums_adds_no_rank():
    cov = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 2 + 1e-9]])
    family = mintest.from_estimates([1, 1, 2], cov)._record.family
    assert (family.rank, without_rounding(family).rank) == (3, 2)


def test_too_few_clusters_for_a_wald_test():
    data = users(1000, n_clusters=6)
    formula = "y + time + bought + revenue + z ~ 1"
    ours, theirs = compare(formula, data, on_polars(data), cluster="shop")
    assert "too few for 5 hypotheses" in ours[0]
    assert ours[0] == theirs[0]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_rows_without_events(scale):
    data = users(3000, 3, whole=False)
    data["bought"] *= data.arm == "c"
    options = {"scale": {"bought": scale}, "corrections": ["score"]}
    ours, theirs = compare("y + bought ~ 1", data, on_polars(data), **options)
    assert "cannot be tested" in ours[0]
    assert ours == theirs
    if scale == "difference":
        compare("y + bought ~ 1", data, on_polars(data), value=0.01, **options)


def test_the_default_takes_the_score_for_few_events():
    data = users(4000, whole=False)
    data["bought"] *= data.index < 60
    options = {"value": -0.01, "alternative": "greater"}
    expected = effects("bought ~ x", data, **options)[0]
    with summed():
        found = effects("bought ~ x", on_duckdb(data), **options)[0]
    assert found.method_options == expected.method_options
    assert found.method_options["corrections"] == ["score"]
    assert_alike(found, expected)


@pytest.mark.parametrize("cluster", [None, "shop"])
def test_skewness_is_measured_as_in_memory(cluster):
    data = users(6000, n_clusters=3000)
    data["arm"] = np.where(data.shop % 20 == 0, "b", "a")
    data["bought"] = (np.random.default_rng(1).random(3000) < 0.02)[data.shop]
    ours, theirs = compare("bought ~ x", data, on_polars(data), cluster=cluster)
    ours, theirs = (
        float(re.search(r"gamma = ([\d.]+)", w[0])[1]) for w in (ours, theirs)
    )
    # In memory, clusters with little weight are left out of it.
    assert ours == pytest.approx(theirs, rel=0.1 if cluster else 0)
    data["bought"] *= 2  # which no score corrects
    with summed():
        found, warned = effects("bought ~ x", on_polars(data), cluster=cluster)
    assert found.reason.startswith("The asymptotic test was used although an outcome")
    assert "collect the table" in warned[0]


@pytest.mark.parametrize("effect_varies", [True, False])
def test_the_warning_on_unequal_shares(effect_varies):
    data, rng = users(6000, whole=False), np.random.default_rng(2)
    treated = rng.random(len(data)) < np.array([0.05, 0.2, 0.5])[data.site]
    data["arm"] = np.where(treated, "b", "a")
    data["y"] = data.x + treated * data.site * effect_varies + rng.normal(size=6000)
    ours, theirs = compare("y ~ x", data, on_polars(data), strata="site")
    assert len(theirs) == effect_varies
    assert [w.split("For the")[0] for w in ours] == [
        w.split("For the")[0] for w in theirs
    ]


def test_cluster_labels_that_restart_in_each_stratum():
    data = users(1000, n_clusters=40)
    data["site"], data["shop"] = data.shop // 8, data.shop % 8
    ours, theirs = compare(
        "y ~ 1", data, on_polars(data), cluster="shop", strata="site"
    )
    assert "recur in several strata" in ours[0]
    assert ours[0] == theirs[0]


@pytest.mark.parametrize("engine", ["polars", "DuckDB"])
def test_columns_of_many_types(engine):
    import duckdb

    rows = pl.from_pandas(users(4000, whole=False)).with_columns(
        pl.col("arm").cast(pl.Enum(["b", "a"]) if engine == "polars" else pl.String),
        pl.col("bought").cast(pl.Boolean),
        pl.col("y").cast(pl.Float32),
        pl.col("revenue").round(2).cast(pl.Decimal(12, 2)),
        pl.col("orders").cast(pl.Int8),
        pl.col("shop") + 2**60,
        day=pl.date(2020, 1, 1 + pl.col("site")),
        instant=pl.col("site").cast(pl.Datetime("ns")),
        north=pl.col("region") == "north",
        tenth=(pl.col("shop") % 2 * 0.1).cast(pl.Float32),
    )
    lazy = rows.lazy() if engine == "polars" else duckdb.from_arrow(rows.to_arrow())
    options = {"strata": ["day", "instant", "tenth"], "by": "north", "cluster": "shop"}
    compare("bought + y + ratio(revenue, orders) ~ 1", rows, lazy, **options)


def test_tables_plots_and_pickles():
    data = with_gaps(users(4000, 3, whole=False), ["y"])
    formula, options = "y + bought ~ x", {"method": "asymptotic", "strata": "site"}
    expected = effects(formula, data, **options)[0]
    with summed():
        found = effects(formula, on_duckdb(data), **options)[0]
    found = pickle.loads(pickle.dumps(found))
    for layout in ({}, {"layout": "balance", "total": True}):
        assert found.to_latex(**layout) == expected.to_latex(**layout)
    labels = (
        [t.get_text() for t in r.plot().get_yticklabels()] for r in (found, expected)
    )
    assert next(labels) == next(labels)
