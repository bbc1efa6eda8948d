"""treatment_effects against statsmodels, SciPy and published results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mintest
from mintest import treatment_effects

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 240
    frame = pd.DataFrame(
        {
            "arm": rng.permutation(n) % 3,
            "treat": rng.permutation(n) % 4 == 0,
            "x": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "site": rng.integers(6, size=n),
            "village": rng.integers(30, size=n),
            "sex": rng.choice(["f", "m"], n),
        }
    )
    for name in ("y1", "y2"):
        frame[name] = 0.2 * frame["arm"] + frame["x"] + rng.normal(size=n)
    return frame.set_axis([f"id{i}" for i in rng.permutation(n)])


def with_gaps(data, *names):
    rng = np.random.default_rng(1)
    return data.assign(**{n: data[n].mask(rng.random(len(data)) < 0.08) for n in names})


def test_two_arms_give_welchs_standard_error(data):
    row = treatment_effects("y1 ~ 1", data, "treat").summary_frame().iloc[0]
    welch = stats.ttest_ind(data.y1[data.treat], data.y1[~data.treat], equal_var=False)
    assert row["statistic"] == pytest.approx(welch.statistic)


@pytest.mark.parametrize("weights", [None, "w", "zeros"])
@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "nonrobust", "cluster"])
def test_each_row_equals_its_own_statsmodels_fit(data, kind, strata, weights):
    data = with_gaps(data, "y1", "y2", "x", "w")
    data["zeros"] = data["w"].mask(data["village"] < 3, 0)
    result = treatment_effects(
        ["y1 ~ x", "y2 ~ 1"],
        data,
        "arm",
        by="sex",
        strata=strata,
        weights=weights,
        cluster="village" if kind == "cluster" else None,
        cov_type=kind,
        small_sample=False,
        method="bonferroni",
    )
    expected = []
    for outcome, controls in [("y1", ["x"]), ("y2", [])]:
        used = data.dropna(subset=[outcome, *controls, weights or "arm"])
        right = " + ".join(["C(arm)", *controls, "C(site)" if strata else "1"])
        for _, part in used.groupby("sex"):
            groups = (
                {"groups": part["village"].to_numpy()} if kind == "cluster" else None
            )
            model = smf.wls(f"{outcome} ~ {right}", part, weights=part.get(weights, 1))
            fit = model.fit(cov_type=kind, cov_kwds=groups, use_t=True)
            for name in ("C(arm)[T.1]", "C(arm)[T.2]"):
                expected.append(
                    [fit.params[name], fit.bse[name], fit.pvalues[name], fit.nobs]
                )
    columns = ["estimate", "std_err", "pvalue", "nobs"]
    assert_allclose(result.summary_frame()[columns], expected, rtol=1e-8)


def test_a_stratum_without_weight_costs_no_degree_of_freedom(data):
    data["w"] *= data["site"] != 2
    dummies = "y1 ~ treat + C(site.replace(2, 0))"
    fit = smf.wls(dummies, data, weights=data["w"]).fit(cov_type="HC1")
    result = treatment_effects(
        "y1 ~ 1", data, "treat", strata="site", weights="w", cov_type="HC1"
    )
    assert_allclose(result.summary_frame()["std_err"], fit.bse.filter(like="treat"))


@pytest.mark.parametrize("kind", ["HC1", "nonrobust"])
def test_one_outcome_has_the_fits_own_f_test(data, kind):
    fit = smf.ols("y1 ~ C(arm) + x", data).fit(cov_type=kind, use_t=True)
    result = treatment_effects("y1 ~ x", data, "arm", cov_type=kind, small_sample=False)
    assert result.global_pvalue == pytest.approx(fit.f_test(np.eye(4)[1:3]).pvalue)


@pytest.mark.parametrize(
    "published",
    [
        {"druguse": 0.846, "physician": 0.851, "hospital": 0.846},
        {
            "sickdays": 0.997, "hrsworked50": 0.997, "jobsatisf1": 0.744,
            "jobsatisf2": 0.997, "mgmtsafety": 0.001, "happywork": 0.996,
            "presenteeism": 0.997, "productive": 0.929, "promotion": 0.996,
            "jobsearch1": 0.096, "jobsearch2": 0.906,
        },
    ],
    ids=["A.4b", "A.4d"],
)  # fmt: skip
def test_illinois_agrees_with_wyoung(reference_data, published):
    """Jones, Molitor and Reif (2019), from Stata's wyoung with a bootstrap."""
    formula = " + ".join(f"{name}_0717" for name in published) + " ~ 1"
    data = reference_data("illinois_surveys")
    result = treatment_effects(formula, data, "treat", cov_type="HC1")
    assert_allclose(result.summary_frame()["minp"], [*published.values()], atol=0.02)


def test_copies_of_an_outcome_cost_little():
    rng = np.random.default_rng(2)
    arm, y = np.arange(300) % 2, rng.normal(size=300)
    y += arm * (2.01 * np.sqrt(4 / 300) * y.std() - y[1::2].mean() + y[::2].mean())
    data = pd.DataFrame({"arm": arm} | {f"y{j}": y for j in range(5)})
    for j in range(5):
        data.loc[rng.choice(300, j, replace=False), f"y{j}"] = np.nan
    frame = treatment_effects("y0+y1+y2+y3+y4 ~ 1", data, "arm").summary_frame()
    assert 0.02 < frame["pvalue"].min() < 0.06
    assert frame["minp"].min() < 1.5 * frame["pvalue"].min()


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "village"}, {"small_sample": False}]
)
def test_a_total_beside_its_parts(data, options):
    data["y3"] = data["y1"] + data["y2"]
    parts = treatment_effects("y1 + y2 ~ x", data, "treat", **options)
    total = treatment_effects("y1 + y2 + y3 ~ x", data, "treat", **options)
    assert total.global_df == 2
    assert total.global_pvalue == pytest.approx(parts.global_pvalue)


def test_all_pairs_of_four_arms(data):
    data["plan"] = np.resize(list("abcd"), len(data))
    result = treatment_effects("y1 ~ 1", data, "plan", comparisons="pairs")
    means = data.groupby("plan")["y1"].mean()
    pairs = ["ba", "ca", "da", "cb", "db", "dc"]
    frame = result.summary_frame().loc["y1"]
    assert frame.index.tolist() == [" vs ".join(pair) for pair in pairs]
    assert_allclose(frame["estimate"], [means[a] - means[b] for a, b in pairs])
    assert result.global_df == 3


def test_rows_means_and_counts_follow_outcome_subgroup_and_comparison(data):
    data = with_gaps(data, "y2")
    data["half"] = data["site"] // 3
    result = treatment_effects(
        "y2 + y1 ~ 1", data, "arm", control=1, by=["sex", "half"], method="bonferroni"
    )
    rows = [
        (y, s, h, a) for y in ("y2", "y1") for s in "fm" for h in (0, 1) for a in (0, 2)
    ]
    frame, view = result.summary_frame(), result._view()
    assert frame.index.tolist() == [
        (y, f"{s}, {h}", f"{a} vs 1") for y, s, h, a in rows
    ]
    cells = data.groupby(["sex", "half", "arm"])[["y1", "y2"]]
    means, counts = cells.mean(), cells.count()
    control = np.array([means[y][s, h, 1] for y, s, h, _ in rows])
    assert_allclose(view.control_mean, control)
    assert_allclose(
        frame["estimate"] + control, [means[y][s, h, a] for y, s, h, a in rows]
    )
    sizes = [[counts[y][s, h, a], counts[y][s, h, 1]] for y, s, h, a in rows]
    assert_allclose(view.arm_sizes, sizes)


@pytest.mark.parametrize(("k", "cluster", "treated"), [(12, "c", 48), (20, None, 10)])
def test_too_few_units_change_the_global_test(k, cluster, treated):
    names = [f"y{j}" for j in range(k)]
    data = pd.DataFrame(np.random.default_rng(k).normal(size=(100, k)), columns=names)
    data = data.assign(arm=data.index < treated, c=data.index % 96 // 12)
    with pytest.warns(mintest.MintestWarning, match="too few"):
        result = treatment_effects("+".join(names) + "~1", data, "arm", cluster=cluster)
    frame = result.summary_frame()
    assert result.global_test == "squares"
    assert (frame["pvalue"] <= frame["step_down"]).all()
    assert frame["step_down"].between(0, 1, "right").all()


def test_a_null_value_is_a_shift_of_the_outcome(data):
    shifted = data.assign(y1=data.y1 - 0.3 * data.treat, y2=data.y2 + data.treat)
    expected = treatment_effects("y1 + y2 ~ x", shifted, "treat")
    result = treatment_effects("y1 + y2 ~ x", data, "treat", value=[0.3, -1])
    assert_frame_equal(*(r.summary_frame().iloc[:, 1:] for r in (result, expected)))
    assert result.global_pvalue == pytest.approx(expected.global_pvalue)


@pytest.mark.parametrize("kind", [dict, pd.Series])
@pytest.mark.parametrize(
    ("value", "in_order"),
    [
        ({"y2": -1, "y1": 0.3}, [0.3, 0.3, -1, -1]),
        ({"2 vs 0": -1, "1 vs 0": 0.3}, [0.3, -1, 0.3, -1]),
        (
            {
                ("y2", "2 vs 0"): 8,
                ("y2", "1 vs 0"): 4,
                ("y1", "2 vs 0"): 6,
                ("y1", "1 vs 0"): 3,
            },
            [3, 6, 4, 8],
        ),
    ],
)
def test_null_values_by_name(data, kind, value, in_order):
    result = treatment_effects("y1 + y2 ~ 1", data, "arm", value=kind(value))
    frame = result.summary_frame()
    assert_allclose(frame["estimate"] - frame["statistic"] * frame["std_err"], in_order)


def test_cluster_labels_of_any_type(data):
    expected = treatment_effects("y1 + y2 ~ x", data, "arm", cluster="village")
    ids = data["village"]
    for labels in (ids.astype(str), ids.astype("category"), 2**60 - ids, -ids / 7):
        result = treatment_effects(
            "y1 + y2 ~ x", data.assign(c=labels), "arm", cluster="c"
        )
        assert_frame_equal(result.summary_frame(), expected.summary_frame())


def test_units_and_origins_do_not_matter(data):
    expected = treatment_effects("y1 + y2 ~ x + I(x ** 2)", data, "arm", weights="w")
    data = data.assign(y1=data.y1 * 1e-30, y2=data.y2 + 1e7, x=data.x + 2020)
    data["w"] *= 1e40
    result = treatment_effects("y1 + y2 ~ x + I(x ** 2)", data, "arm", weights="w")
    assert_allclose(*(r.summary_frame()["pvalue"] for r in (result, expected)), 1e-6)


def first(data, column, value):
    return data[column].astype(float).mask(data.index == data.index[0], value)


BAD_INPUT = [
    ({"y2": 3.0}, {}, "outcome 'y2' is constant"),
    ({"y2": lambda d: d.x + (1 - d.x)}, {}, "outcome 'y2' is constant"),
    ({"y2": np.nan}, {}, "outcome 'y2' is missing in every row"),
    ({"y2": lambda d: d.x + d.arm}, {}, "outcome 'y2' is fitted exactly"),
    ({"y2": lambda d: d.y2.where(d.arm < 2)}, {}, "Arm '2' .* no row for outcome 'y2'"),
    ({"arm": lambda d: first(d, "arm", 3)}, {}, "Arm '3' of 'arm' has only one row"),
    (
        {"arm": lambda d: d.arm.mask(d.sex == "m", d.arm % 2)},
        {"by": "sex"},
        "subgroup 'm'",
    ),
    (
        {"village": lambda d: d.village * (d.arm > 0)},
        {"cluster": "village"},
        "one cluster",
    ),
    ({"arm": 1}, {}, "'arm' needs at least two arms"),
    ({"arm": lambda d: d.w}, {}, "'arm' looks continuous"),
    ({}, {"control": "none"}, "'none' is not an arm of 'arm'. The arms are 0, 1, 2"),
    ({"x": lambda d: d.arm == 2}, {}, r"\(2 vs 0\) is collinear .* outcome 'y1'"),
    ({"site": lambda d: 2 * d.arm + d.treat}, {"strata": "site"}, "collinear"),
    ({"c": lambda d: first(d, "village", np.nan)}, {"cluster": "c"}, "'c' is missing"),
    ({"w": lambda d: first(d, "w", -1)}, {"weights": "w"}, "'w' are negative"),
    ({"w": lambda d: first(d, "w", np.inf)}, {"weights": "w"}, "'w' is infinite"),
    ({"w": 0}, {"weights": "w"}, "'w' are zero"),
    ({"y2": lambda d: first(d, "y2", np.inf)}, {}, "'y2' is infinite .* positions 0"),
    ({"x": lambda d: first(d, "x", -np.inf)}, {}, "'x' is infinite"),
    ({"x": lambda d: first(d, "x", 1e300)}, {}, "'x' has values of size 1.0e.300"),
    ({"x": np.nan}, {}, "control 'x' is missing in every row"),
    ({}, {"cluster": "vilage"}, "no column 'vilage'. Did you mean 'village'"),
    ({}, {"cov_type": "cluster"}, "without cluster="),
    ({}, {"cov_type": "HC1", "cluster": "village"}, "with cluster="),
    ({}, {"value": [1, 2, 3]}, "one for each of the 4 hypotheses"),
    ({}, {"value": 1, "comparisons": "pairs"}, "contradict"),
    ({}, {"value": pd.Series({"y2": 1, "y3": 0})}, "value names 'y3'"),
    ({}, {"value": {"y1": 0, "y2": "a"}}, "finite number"),
    ({}, {"by": "x"}, r"by='x' makes 240 subgroups.*pd\.qcut"),
    ({}, {"by": ["sex", "arm"]}, "by='arm' is the treatment"),
    ({}, {"cluster": "arm"}, "share one value of cluster='arm'"),
]


@pytest.mark.parametrize(("changes", "options", "message"), BAD_INPUT)
def test_bad_input_is_named(data, changes, options, message):
    options = {"formula": "y1 + y2 ~ x", "treatment": "arm"} | options
    with pytest.raises(ValueError, match=message):
        treatment_effects(data=data.assign(**changes), **options)
