"""Made-up experiments, and the comparison of their sums' results with their rows'."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow
from numpy.testing import assert_allclose

import mintest
from mintest._lazy import few_clusters, reader


def users(n=6000, n_arms=2, n_clusters=60, whole=True, seed=0):
    """Effects, spreads and the outcomes' correlations differ by site, region and x."""
    rng = np.random.default_rng(seed)
    sizes = rng.gamma(8, size=n_clusters)
    shop = rng.choice(n_clusters, n, p=sizes / sizes.sum())
    arm = shop % n_arms if whole else rng.integers(n_arms, size=n)
    site = shop // n_arms % 2 if whole else rng.integers(3, size=n)
    region, shock = rng.integers(2, size=n), rng.normal(size=(2, n_clusters))[:, shop]
    x, common = rng.normal(size=n) + 0.5 * shock[0] + 0.3 * site, rng.normal(size=n)
    orders = rng.poisson(np.exp(0.3 * x + 0.2 * shock[1]))
    orders_before = rng.poisson(np.exp(0.3 * x))
    return pd.DataFrame(
        {
            "arm": np.array(["a", "b", "c", "d"])[arm],
            "shop": shop,
            "site": site,
            "region": np.array(["north", "south"])[region],
            "w": rng.uniform(0.3, 2, n) * (1 + 0.3 * region),
            "x": x,
            "z": rng.exponential(size=n) + site,
            "y": 10
            + x
            + site * (1 + 0.1 * arm)
            + 0.3 * shock[1]
            + common * (1 + 0.4 * arm),
            "time": np.exp(0.3 * x + 0.5 * common + 0.7 * rng.normal(size=n)),
            "bought": 1.0 * (common + 0.5 * x + 0.2 * shock[1] + 0.05 * arm > 0.8),
            "orders": orders,
            "revenue": orders
            * rng.lognormal(1 + 0.1 * common + 0.05 * site * arm, 0.6),
            "orders_before": orders_before,
            "revenue_before": orders_before * rng.lognormal(1 + 0.2 * x, 0.5),
        }
    )


def with_gaps(data, columns, seed=0):
    rng = np.random.default_rng(seed)
    return data.assign(
        **{c: data[c].mask(rng.random(len(data)) < 0.06) for c in columns}
    )


def as_arrow(data, nan_to_null=True):
    """Text always has nulls, and numbers may keep their NaN."""
    return pyarrow.table(
        {
            name: pyarrow.array(
                column, from_pandas=nan_to_null or column.dtype.kind != "f"
            )
            for name, column in data.items()
        }
    )


def on_polars(data, nan_to_null=True):
    import polars

    return polars.from_arrow(as_arrow(data, nan_to_null)).lazy()


def on_duckdb(data, nan_to_null=True):
    import duckdb

    return duckdb.connect(config={"threads": 1}).from_arrow(as_arrow(data, nan_to_null))


@contextmanager
def summed(many_clusters=False):
    """Small tables are then treated as large ones are."""
    most = 0 if many_clusters else few_clusters.MOST_STAND_INS
    with (
        mock.patch.object(reader, "MOST_TO_COLLECT", 10),
        mock.patch.object(few_clusters, "MOST_STAND_INS", most),
    ):
        yield


def effects(formula, data, treatment="arm", **options):
    """The result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mintest.treatment_effects(formula, data, treatment, **options)
    ours = [
        w
        for w in caught
        if issubclass(w.category, mintest.MintestWarning | RuntimeWarning)
    ]
    return result, [str(w.message) for w in ours]


def compare(formula, data, lazy, treatment="arm", many_clusters=False, **options):
    """Assert that sums give what the rows give; return both results' warnings."""
    options = {"method": "asymptotic"} | options
    expected, warned = effects(formula, data, treatment, **options)
    with summed(many_clusters):
        found, also_warned = effects(formula, lazy, treatment, **options)
    assert_alike(found, expected)
    return also_warned, warned


def assert_alike(found, expected):
    ours, theirs = found.summary_frame(), expected.summary_frame()
    assert list(ours.index) == list(theirs.index)
    assert list(ours.columns) == list(theirs.columns)
    errors = np.nan_to_num(theirs["std_err"].to_numpy())
    # An estimate may be near zero by chance, so its error is a scale for it too.
    assert_allclose(
        ours["estimate"],
        theirs["estimate"],
        rtol=1e-6,
        atol=1e-8 * errors[errors > 0].min(),
    )
    assert_allclose(ours["std_err"], theirs["std_err"], rtol=0.002)
    # What 0.2% in an error does to a p-value, and to the end of an interval.
    for column in theirs.columns.intersection(["pvalue", "first_step", "step_down"]):
        assert_allclose(ours[column], theirs[column], atol=0.002, err_msg=column)
    assert_allclose(found.pvalue, expected.pvalue, atol=0.002)
    ends = found.conf_int().to_numpy(), expected.conf_int().to_numpy()
    finite = np.isfinite(ends[1]) & (errors > 0)[:, None]
    assert_allclose(ends[0][~finite], ends[1][~finite], rtol=0.002, atol=1e-9)
    assert (
        np.abs(ends[0][finite] - ends[1][finite])
        <= 0.01 * np.tile(errors, (2, 1)).T[finite]
    ).all()

    ours, theirs = found._record.family, expected._record.family
    assert_allclose(ours.corr, theirs.corr, atol=0.002)
    assert_allclose(ours.df, theirs.df, rtol=0.01)
    assert ours.wald.missing == theirs.wald.missing
    assert_allclose(ours.nobs, theirs.nobs)
    for name in ("n_dropped", "cov_types", "scales"):
        assert getattr(ours, name) == getattr(theirs, name), name
    for name, value in vars(theirs.experiment).items():
        if isinstance(value, np.ndarray) and "quartiles" not in name:
            assert_allclose(
                getattr(ours.experiment, name),
                value,
                rtol=1e-6,
                atol=1e-12,
                err_msg=name,
            )
        elif "quartiles" not in name:
            assert getattr(ours.experiment, name) == value, name


def random_call(seed):
    """A crossing of the options: the formula, the data and the keywords."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n_arms, clusters = pick(2, 2, 3), pick(None, None, "few", "few", "many")
    options = {}
    if clusters == "many":
        data = users(60_000, n_arms, 40_000, pick(True, False), seed)
        options["many_clusters"] = True
    else:
        whole = bool(clusters) and pick(True, True, False)
        data = users(12_000, n_arms, pick(24, 60, 240), whole, seed)
    outcomes = [*rng.permutation(["y", "time", "bought", "ratio(revenue, orders)"])]
    outcomes = [str(outcome) for outcome in outcomes[: pick(1, 2, 3)]]
    controls = ["1", "x", "x + z", "ratio(revenue_before, orders_before)"]
    formula = f"{' + '.join(outcomes)} ~ {pick(*controls)}"
    if pick(True, False, False):
        formula = [f"{outcome} ~ {pick(*controls)}" for outcome in outcomes]
    gaps = [
        "y",
        "bought",
        "orders",
        "x",
        "revenue_before",
        "w",
        "site",
        "region",
        "arm",
    ]
    data = with_gaps(data, [c for c in gaps if rng.random() < 0.25], seed)
    if pick(True, False, False):
        data["w"] *= rng.random(len(data)) > 0.03
    odds = {
        outcome: "odds_ratio" if outcome == "bought" else "ratio"
        for outcome in outcomes
    }
    contrast = {"any": {"b": 0.5, "c": 0.5, "a": -1}, "more": {"c": 1, "b": -1}}
    for name, choices in {
        "cluster": ["shop" if clusters else None],
        "cov_type": [None, None, "cluster"]
        if clusters
        else [None, None, None, "HC0", "HC1", "HC3"],
        "small_sample": [None, None, None, False],
        "strata": [None, "site"],
        "by": [None, None, "region"],
        "weights": [None, "w"],
        "scale": [None, None, "percent", odds, {outcomes[0]: "ratio"}],
        "control": [None, "b"],
        "comparisons": [None, "pairs", contrast, [("c", "b")]]
        if n_arms > 2
        else [None],
        "method": [None, None, "bonferroni", "sidak"],
        "alternative": [None, None, "greater", {outcomes[0]: "less"}],
        "corrections": [None, ["score"]] if "bought" in outcomes else [None],
    }.items():
        if (value := pick(*choices)) is not None:
            options[name] = value
    if "by" in options:
        options["subgroups"] = pick("each", "differences", "both")
    tiers = [outcomes[:1], outcomes[1:]] if len(outcomes) > 1 else None
    options |= pick(
        {},
        {"tiers": tiers},
        {"importance": {outcomes[0]: 3}},
        {"logical": True},
        {"global_test": None if "alternative" in options else "squares"},
        {"split": None if "alternative" in options else "tests"},
    )
    return formula, data, options


def awkward():
    """Names and labels that would break SQL or a pattern, and a mean of a million."""
    data = users(6000, whole=False)
    data["y"] += 1e6
    data["x"] -= 1e6
    data["arm"] = data["arm"].map({"a": "it's", "b": '"; DROP TABLE t; -- \\'})
    data["region"] = data["region"].map({"north": "St. John's", "south": "select *"})
    names = {
        "arm": 'the "arm"',
        "y": "a.b",
        "x": "^x.*$",
        "time": "group by",
        "region": "*",
        "site": "c0",
        "w": "it's; --",
    }
    options = {
        "treatment": 'the "arm"',
        "by": "*",
        "strata": "c0",
        "weights": "it's; --",
    }
    return "`a.b` + `group by` ~ `^x.*$`", data.rename(columns=names), options
