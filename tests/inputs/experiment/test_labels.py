"""Labels of arms and clusters that may not mean what they seem to, and the remedies."""

import re

import numpy as np
import pandas as pd
import pytest

from mintest import MintestWarning, treatment_effects

pytestmark = pytest.mark.filterwarnings(
    "error::mintest.MintestWarning", "ignore:.*may be too small"
)

N = 240


@pytest.fixture
def data():
    rows = np.arange(N)
    noise = np.random.default_rng(0).normal(size=N)
    return pd.DataFrame({"y": noise, "t": rows % 2, "site": rows // 48, "g": rows // 8})


def row(data, formula="y ~ 1", **options):
    return treatment_effects(formula, data, "t", **options).summary_frame().iloc[0]


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("treated", "control"),
    [
        ("indomethacin", "placebo"),
        ("Cash", "Control group"),
        ("1. Training", "2. Pure control"),
        ("CBT", "Wait-list"),
        ("Intervention", "UsualCare"),
        ("birth control", "no_treatment"),
        ("Treated", "control"),
    ],
)
def test_a_control_that_is_not_first_is_pointed_out(data, treated, control, dtype):
    difference = data.y[data.t == 1].mean() - data.y[data.t == 0].mean()
    data["t"] = data.t.map({0: control, 1: treated}).astype(dtype)
    with pytest.warns(MintestWarning, match=f"Pass control='{control}'"):
        assert row(data)["estimate"] == pytest.approx(-difference)
    assert row(data, control=control)["estimate"] == pytest.approx(difference)
    assert row(data, control=treated)["estimate"] == pytest.approx(-difference)


@pytest.mark.parametrize(
    "arms", [("control", "placebo"), ("a", "b"), ("cash", "self-control"), ("C", "T")]
)
def test_other_labels_are_quiet(data, arms):
    assert row(data.assign(t=arms * (N // 2))).name[1] == f"{arms[1]} vs {arms[0]}"


@pytest.mark.parametrize("shift", [0, 1], ids=["same numbers treated", "others"])
def test_cluster_numbers_that_restart(data, shift):
    data["village"] = data.g % 6
    data["t"] = (data.village + shift * data.site) % 2
    with pytest.warns(MintestWarning, match="for 6 clusters.* there are 30") as caught:
        merged = row(data, strata="site", cluster="village")
    data["unique"] = eval(
        re.search(r"data\.groupby.*?ngroup\(\)", str(caught[0].message))[0]
    )
    assert row(data, strata="site", cluster="unique").equals(
        row(data, strata="site", cluster="g")
    )
    as_controls = row(data, "y ~ C(site)", cluster="village")
    assert as_controls["std_err"] == pytest.approx(merged["std_err"])


@pytest.mark.parametrize(
    "assign",
    [lambda d: d.t, lambda d: d.village % 2, lambda d: 1 * (d.site > d.village % 4)],
    ids=["rows", "whole clusters", "staggered"],
)
def test_clusters_that_do_span_the_strata_are_quiet(data, assign):
    data["village"] = data.index // 4 % 12
    assert row(data.assign(t=assign), strata="site", cluster="village")["nobs"] == N


@pytest.mark.parametrize("option", ["cluster", "strata"])
def test_identifiers_that_differ_only_in_case(data, option):
    expected = row(data, **{option: "g"})
    data["id"] = [{0: "aB", 1: "Ab", 2: "Nan"}.get(g, f"k{g}") for g in data.g]
    found = row(data.astype({"id": "category"}), **{option: "id"})
    assert found["pvalue"] == pytest.approx(expected["pvalue"])
    data["id"] = data["id"].replace("Nan", "k2")
    with pytest.raises(ValueError, match=r"data\.groupby\(column\)\.ngroup\(\)"):
        row(data, **{option: "id"})
    found = row(data.assign(id=data.groupby("id").ngroup()), **{option: "id"})
    assert found["pvalue"] == pytest.approx(expected["pvalue"])


@pytest.mark.filterwarnings("ignore:The behavior of Series.replace")
@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("arms", "slip"),
    [
        (["Control", "Workshop"], "workshop "),
        (["Control", "Workshop"], "Workshop."),
        (["Control", "Work shop"], "Workshop"),
        (["Control", "Workshop"], "<b>Workshop</b>"),
        ([0, 1], "1"),
        ([0, 0.3], 0.1 + 0.2),
    ],
)
def test_the_offered_remedy_unifies_the_labels(data, arms, slip, dtype):
    expected = row(data)["pvalue"]
    labels = arms * (N // 2)
    labels[1] = slip
    data["t"] = pd.Series(labels, dtype=object).astype(dtype)
    with pytest.raises(ValueError, match="several ways") as caught:
        row(data)
    remedy = re.search(r"Unify them with (.*)\. If", str(caught.value))[1]
    mended = data.assign(t=eval(f"data.t{remedy}"))
    assert row(mended)["pvalue"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("column", "formula", "pattern"),
    [
        (pd.date_range("2020", periods=N, freq="7D"), "y ~ x", r"with (.*year)"),
        (pd.date_range("2020", periods=N, freq="7D").date, "y ~ x", r"with (.*year)"),
        (pd.to_timedelta(np.arange(N), "D"), "y ~ x", r"with (.*days)"),
        (["a", "b", "c", "a", "a"] * 48, "x ~ 1", r"as in (I\(.*\))"),
        ([".", *map(str, range(1, N))], "x ~ 1", r"with (pd.*\))"),
    ],
)
def test_the_offered_expression_can_be_used(data, column, formula, pattern):
    data["x"] = column
    with pytest.raises(ValueError, match=pattern) as caught:
        row(data, formula)
    remedy = re.search(pattern, str(caught.value))[1].replace("column", "x")
    assert row(data, formula.replace("x", remedy))["nobs"] >= N - 1


def test_a_continuous_by_is_mended_by_grouping(data):
    data["age"] = np.arange(N) / 3
    with pytest.raises(ValueError, match=r"^by='age'.*pd\.qcut\(column, 2\)"):
        row(data, by="age")
    assert row(data.assign(age=pd.qcut(data.age, 2)), by="age")["nobs"] == N / 2
