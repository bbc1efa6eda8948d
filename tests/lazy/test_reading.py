"""What is collected, what is refused, and what is asked of the engine."""

import re

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mintest
from mintest._lazy import detection, reader
from mintest._lazy.table import Table
from tests.lazy.helpers import effects, on_duckdb, on_polars, summed, users

ENGINES = pytest.mark.parametrize("lazy", [on_polars, on_duckdb])
DATA = users(1000, whole=False)


@pytest.fixture
def queries(monkeypatch):
    """Each that ran: its name, and the shape of what came back."""
    seen, collect = [], Table.collect

    def watched(self, query):
        found = collect(self, query)
        if not query.implementation.is_pandas():
            seen.append((self.step, found.shape))
        return found

    monkeypatch.setattr(Table, "collect", watched)
    return seen


@ENGINES
def test_a_small_table_has_every_option_and_only_its_columns_come_back(lazy, queries):
    formula = "quantile(y, 0.5) + np.log(`time`) ~ C(site)"
    options = {"method": "permutation", "n_resamples": 99, "rng": 1, "by": "region"}
    found = effects(formula, lazy(DATA), **options)[0].summary_frame()
    pd.testing.assert_frame_equal(
        found, effects(formula, DATA, **options)[0].summary_frame()
    )
    assert queries[-1] == ("collecting the rows", (1000, 5))


@ENGINES
def test_the_limit_is_a_million_rows(lazy):
    rng, n = np.random.default_rng(0), 1_000_001
    table = lazy(pd.DataFrame({"arm": np.arange(n) % 2, "y": rng.normal(size=n)}))
    assert "only sums" in effects("y ~ 1", table)[0].reason
    assert "no skewness" in effects("y ~ 1", table.limit(n - 1))[0].reason


@ENGINES
@pytest.mark.parametrize("cluster", [None, "shop"])
def test_three_passes_bring_back_only_sums(lazy, cluster, queries):
    n_rows = DATA.groupby(["arm", "shop"]).ngroups if cluster else 1
    with summed():
        effects("y + ratio(revenue, orders) ~ 1", lazy(DATA), cluster=cluster)
    assert [shape[0] for _, shape in queries] == [2, 2, n_rows]


def test_the_connection_is_left_as_it_was(tmp_path):
    path = str(tmp_path / "users.duckdb")
    with duckdb.connect(path) as connection:
        connection.from_arrow(pl.from_pandas(DATA).to_arrow()).create("users")
    with duckdb.connect(path, read_only=True) as connection:
        listed = "SELECT * FROM information_schema.tables"
        before, table = connection.sql(listed).fetchall(), connection.table("users")
        with summed():
            effects("y ~ x", table, strata="site")
        assert connection.sql(listed).fetchall() == before
        assert table.columns == list(DATA)


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ x", {"method": "permutation"}, "method='permutation'"),
        ("y ~ x", {"invert": True}, "method='permutation'"),
        ("y ~ x", {"interact": True}, "interact=True"),
        ("y ~ x", {"takeup": "bought"}, "takeup"),
        ("y ~ x", {"attrition": "bounds"}, "attrition='bounds'"),
        ("y ~ x", {"moderators": "site"}, "moderators"),
        ("y ~ x", {"cov_type": "nonrobust"}, "cov_type='nonrobust'"),
        ("y ~ x", {"corrections": ["skew"]}, "corrections=['skew']"),
        ("y ~ x", {"corrections": ["spread"]}, "corrections=['spread']"),
        ("bought ~ x", {"model": {"bought": "logit"}}, "model"),
        ("quantile(y, 0.5) ~ 1", {}, "'quantile(y, 0.5)' in the formula"),
        ("np.log(time) ~ 1", {}, "'np.log(time)' in the formula"),
        ("y ~ C(site)", {}, "'C(site)' in the formula"),
        ("y ~ x:z", {}, "'x:z' in the formula"),
        ("region ~ 1", {}, "The outcome 'region' holds values that are not numbers"),
        ("y ~ region", {}, "The control 'region' holds values that are not numbers"),
    ],
)
def test_what_needs_the_rows_is_refused_before_any_pass(
    formula, options, named, queries
):
    message = re.escape(named) + ".* needs the rows.* or collect the table"
    with summed(), pytest.raises(ValueError, match=message):
        effects(formula, on_polars(DATA), **options)
    assert [name for name, _ in queries] == ["the count of rows"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("tim ~ 1", {}), ("y ~ ratio(x, ordrs)", {}), ("y ~ 1", {"strata": "sit"})],
)
def test_an_absent_column_is_named_before_any_query(formula, options, queries):
    with pytest.raises(ValueError, match="Did you mean") as in_memory:
        effects(formula, DATA, **options)
    with pytest.raises(ValueError, match=re.escape(str(in_memory.value))):
        effects(formula, on_duckdb(DATA), **options)
    assert not queries


@pytest.mark.parametrize(
    ("formula", "change", "options"),
    [
        ("y ~ 1", {"y": DATA.y.where(DATA.arm == "a")}, {}),
        ("y ~ 1", {"y": np.nan}, {}),
        ("y ~ 1", {"y": 0.1}, {}),
        ("y ~ x", {"y": 3 * DATA.x + 1}, {}),
        ("y ~ x", {"x": 1.0 * (DATA.arm == "a")}, {}),
        ("y ~ 1", {"arm": "a"}, {}),
        ("y ~ 1", {"arm": DATA.arm.where(DATA.index > 0, "c")}, {}),
        ("y ~ 1", {"arm": DATA.arm.where(DATA.index > 9, "A ")}, {}),
        ("y ~ 1", {"region": DATA.region.where(DATA.index > 0, "x")}, {"by": "region"}),
        ("y ~ 1", {"shop": DATA.shop * (DATA.arm == "a")}, {"cluster": "shop"}),
        (
            "y ~ 1",
            {"site": DATA.shop >= 30, "arm": DATA.shop.isin([0, *range(30, 60)])},
            {"cluster": "shop", "strata": "site"},
        ),
        ("y ~ 1", {"w": 0.0}, {"weights": "w"}),
        ("y ~ 1", {}, {"control": "z"}),
        ("y ~ 1", {}, {"cov_type": "CR2"}),
        ("y ~ 1", {}, {"scale": "odds_ratio"}),
        ("y ~ 1", {}, {"corrections": ["score"]}),
        ("y ~ 1", {"y": -DATA.y}, {"scale": "percent"}),
        ("ratio(y, z) ~ 1", {"z": DATA.z * (DATA.arm == "a")}, {}),
        ("y ~ ratio(x, z)", {"z": 0.0}, {}),
    ],
)
def test_bad_input_gets_the_error_that_it_gets_in_memory(formula, change, options):
    data = DATA.assign(**change)
    with pytest.raises(ValueError, match=r"\w") as in_memory:
        effects(formula, data, **options)
    with summed(), pytest.raises(ValueError, match=re.escape(str(in_memory.value))):
        effects(formula, on_polars(data), **options)


FIRST = DATA.index == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": DATA.y.mask(FIRST, np.inf)}, {}, "outcome 'y' is infinite in some rows"),
        ({"x": DATA.x.mask(FIRST, -np.inf)}, {}, "control 'x' is infinite"),
        ({"x": np.nan}, {}, "control 'x' is missing in every row"),
        ({"w": DATA.w.mask(FIRST, -1)}, {"weights": "w"}, "'w' are negative"),
        ({"shop": DATA.shop.mask(FIRST)}, {"cluster": "shop"}, "missing in 1 of"),
        ({"z": DATA.x + 1e-5 * DATA.z}, {}, "too nearly collinear"),
        ({"x": DATA.x.mask(FIRST, 1e12), "y": DATA.y.mask(FIRST)}, {}, "lose their"),
        ({"site": DATA.index < 40}, {"by": "site"}, "rests on few rows"),
        ({}, {"strata": "shop", "scale": "ratio", "weights": "w"}, "small strata"),
        (
            {"site": DATA.index // 3},
            {"strata": "site", "scale": "ratio"},
            "single unit",
        ),
        ({"y": DATA.y.mask(FIRST, 3000)}, {"scale": "ratio"}, "rows have too much lev"),
        ({}, {"cluster": "shop"}, "too much leverage.*cov_type='cluster'"),
    ],
)
def test_what_sums_cannot_do_is_refused(change, options, message):
    with summed(many_clusters=True), pytest.raises(ValueError, match=message):
        effects("y ~ x + z", on_duckdb(DATA.assign(**change)), **options)


def test_too_many_cells_are_refused_only_in_a_large_table():
    data = users(12_000, whole=False).assign(pair=np.arange(12_000) // 2)
    data["arm"] = data.index % 2
    options = {"strata": "pair", "method": "asymptotic"}
    found = effects("y ~ 1", on_polars(data), **options)[0]
    assert found.pvalue == effects("y ~ 1", data, **options)[0].pvalue
    with (
        summed(),
        pytest.raises(ValueError, match="'pair' make more than 10,000 cells"),
    ):
        effects("y ~ 1", on_polars(data), **options)


@ENGINES
def test_an_empty_table(lazy):
    with pytest.raises(ValueError, match="data has no rows"):
        effects("y ~ 1", lazy(DATA).limit(0))


@pytest.mark.parametrize(
    ("spoilt", "error", "message"),
    [
        (None, RuntimeError, "DuckDB failed in the second pass"),
        (DATA[1:], ValueError, "1,000 rows in the first pass, and 999 in the second"),
    ],
)
def test_files_that_change_between_passes(
    spoilt, error, message, tmp_path, monkeypatch
):
    path, sum_moments = tmp_path / "users.parquet", reader.sum_moments
    pl.from_pandas(DATA).write_parquet(path)

    def spoiling(*arguments):
        path.unlink() if spoilt is None else pl.from_pandas(spoilt).write_parquet(path)
        return sum_moments(*arguments)

    monkeypatch.setattr(reader, "sum_moments", spoiling)
    connection = duckdb.connect(config={"enable_external_file_cache": False})
    with summed(), pytest.raises(error, match=message):
        effects("y ~ 1", connection.read_parquet(str(path)))


def test_without_the_extra(monkeypatch):
    monkeypatch.setattr(detection, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=re.escape('pip install ".[lazy]"')):
        mintest.treatment_effects("y ~ 1", on_polars(DATA), "arm")
