"""interact, takeup and subgroups, against R, statsmodels and published values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mintest
from tests.report.helpers import words

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
HERE = Path(__file__).parent
WORKED = pd.DataFrame(
    {
        "block": [1, 1, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3],
        "z": [0, 0, 1, 1, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1, 1],
        "x": [1, 3, 2, 5, 4, 2, 6, 3, 7, 5, 8, 4, 9, 6, 7, 10],
        "y": [2, 4, 5, 9, 5, 4, 9, 6, 13, 7, 9, 10, 19, 12, 17, 21],
        "w": [1, 2] * 8,
        "d": [0, 0, 1, 1, 0, 1, 0, 0, 1, 0, 0, 1, 1, 0, 1, 1],
    }
)
NUMBERS = ["estimate", "std_err"]


def effects(formula, data, treatment="arm", method="asymptotic", **options):
    return mintest.treatment_effects(formula, data, treatment, method=method, **options)


def table(*arguments, **options):
    return effects(*arguments, **options).summary_frame()


def study(seed=0, n=240, arms=3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "y", "y2"])
    data["arm"], data["site"] = np.arange(n) % arms, np.arange(n) * 4 // n
    data["sex"], data["village"] = rng.choice(["f", "m"], n), rng.integers(40, size=n)
    data["w"] = rng.uniform(0.5, 2, n)
    data["d"] = 1.0 * (rng.random(n) < 0.15 + 0.6 * (data.arm > 0))
    data["y"] += data.d + data.x * (1 + data.arm) + 0.3 * data.site * data.arm
    return data


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ 1", {"strata": "block", "interact": True}, [5.50625, 1.6609524]),
        ("y ~ C(block)", {"interact": True}, [5.50625, 1.6609524]),
        ("y ~ x", {"interact": True}, [4.1160028, 0.6421054]),
        ("y ~ x", {"interact": True, "weights": "w"}, [3.8586093, 0.6005879]),
        ("y ~ 1", {"takeup": "d"}, [10.6, 4.481035]),
    ],
)
def test_the_worked_table(formula, options, expected):
    # estimatr 1.0.0: lm_lin(y ~ z, ~ x, weights = w), iv_robust(y ~ d | z), and so on.
    assert_allclose(table(formula, WORKED, "z", **options)[NUMBERS], [expected], 1e-6)


@pytest.mark.parametrize(
    "expected",
    [
        pytest.param(rows, id=str(key))
        for key, rows in pd.read_csv(HERE / "estimatr.csv").groupby(
            ["data", "call", "weights", "se_type"]
        )
    ],
)
def test_estimatr(expected, monkeypatch):
    # These strata are small enough that unequal weights would get another estimator.
    monkeypatch.setattr("mintest._estimands.lin.HARMLESS_BIAS", np.inf)
    case = expected.iloc[0]
    data = pd.read_csv(HERE / f"../../covariance/reference/{case['data']}.csv")
    data["d"] = data.x + 1.2 * (data.arm > 0) > 0.9
    data["v"], data["half"] = (
        np.cos(np.arange(len(data)) + 1).round(3),
        data.stratum > 1,
    )
    formula, options = {
        "interact": ("y ~ x + v", {"interact": True}),
        "interact strata": ("y ~ x", {"interact": True, "strata": "half"}),
        "takeup": ("y ~ v", {"takeup": "d", "strata": "half"}),
    }[case.call]
    result = effects(
        formula,
        data,
        weights="w" if case.weights else None,
        cluster="cluster" if "cluster" in data else None,
        cov_type={"stata": "cluster", "classical": "nonrobust"}.get(
            case.se_type, case.se_type
        ),
        **options,
    )
    assert_allclose(result.summary_frame()[NUMBERS], expected[NUMBERS], 1e-8)
    if case.se_type == "CR2":
        assert_allclose(result._record.family.df, expected.df, 1e-6)


def test_takeup_in_the_illinois_study(reference_data):
    # Reif and others, JAMA Internal Medicine 180(7), 2020.
    result = mintest.treatment_effects(
        "self_cholesterol_2017 + self_bp_2017 + self_glucose_2017 ~ 1",
        reference_data("illinois_biometrics"),
        "treat",
        takeup="completed_screening_nomiss_2016",
        strata="Strata_biometrics",
        cov_type="HC0",
        small_sample=False,
    )
    frame = result.summary_frame()
    found = frame.estimate.to_numpy()[:, None] + np.outer(
        frame.std_err, [0, -1.96, 1.96]
    )
    published = [[-3.56, -6.69, -0.43], [-2.85, -5.81, 0.11], [-3.18, -5.87, -0.48]]
    assert_allclose(found, published, atol=0.0051)


def test_the_first_stage_is_the_effect_on_takeup_in_its_own_two_arms():
    data = study()
    frame = table("y ~ x", data, takeup="d", cluster="village", by="sex")
    for (_, sex, pair), row in frame.iterrows():
        rows = data[(data.sex == sex) & data.arm.isin([0, int(pair[0])])]
        first = table("d ~ x", rows, cluster="village").iloc[0]
        assert row.first_stage == pytest.approx(first.estimate)
        assert row.first_stage_f == pytest.approx(first.statistic**2)
        assert row.nobs == len(rows)


def test_full_compliance_changes_nothing():
    data = study(arms=2).assign(d=lambda d: d.arm)
    frame = table("y + y2 ~ x", data, takeup="d")
    assert_frame_equal(frame.iloc[:, :-2], table("y + y2 ~ x", data))
    assert np.isinf(frame.first_stage_f).all()


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("value", [0, 0.7])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_permutation_of_takeup_is_anderson_and_rubins(arms, value, sign):
    data = study(arms=arms).assign(d=lambda d: sign * d.d)
    drawn = {"method": "permutation", "rng": 1, "n_resamples": 199, "strata": "site"}
    found = table("y ~ x", data, takeup="d", value=value, alternative="less", **drawn)
    expected = table(
        f"I(y - {value} * d) ~ x",
        data,
        alternative=["less", "greater"][sign < 0],
        **drawn,
    )
    assert_allclose(found[["pvalue", "step_down"]], expected[["pvalue", "step_down"]])


def selective(seed, strength, n=200):
    """Take-up has no effect, and goes with the outcome."""
    rng = np.random.default_rng(seed)
    keen, arm = rng.normal(size=n), rng.permutation(n) % 2
    y = keen + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "d": keen + strength * arm, "arm": arm})


def assignment_t(data, value):
    fit = smf.ols("I(y - value * d) ~ arm", data.assign(value=value))
    return fit.fit(cov_type="HC2").tvalues["arm"]


@pytest.mark.parametrize("sign", [1, -1])
def test_permutation_intervals_of_takeup_invert_anderson_and_rubins_test(sign):
    data = selective(0, sign * 0.6)
    result = effects("y ~ 1", data, takeup="d", method="permutation", rng=0)
    lower, upper = result.conf_int(adjust=None).iloc[0]
    ends = sign * np.array([assignment_t(data, end) for end in (lower, upper)])
    assert_allclose(ends[0], -ends[1])
    # The 95% point of 9,999 draws has a standard error of 0.02.
    assert ends[0] == pytest.approx(stats.t.isf(0.025, 198), abs=0.08)
    margin = max(-lower, upper)
    found = result.equivalence(margin).pvalue.iloc[0]
    assert found == pytest.approx(0.025, abs=4 * np.sqrt(0.025 / 9999))


def test_a_first_stage_within_noise_of_zero_leaves_the_interval_unbounded():
    data = selective(0, 0).assign(
        d=lambda d: d.d - d.groupby("arm").d.transform("mean")
    )
    data["d"] += 0.05 * data.arm
    result = effects("y ~ 1", data, takeup="d", method="permutation", n_resamples=199)
    assert result.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert result.to_latex(columns="brief").count("infty") == 2


def test_a_one_sided_permutation_allows_for_a_first_stage_of_the_wrong_sign():
    # Taking the first stage's sign for known would double the rate, to 40%.
    drawn = {"method": "permutation", "n_resamples": 19, "alternative": "greater"}
    pvalues = [
        effects("y ~ 1", selective(seed, 0.02), takeup="d", rng=seed, **drawn).pvalue
        for seed in range(300)
    ]
    assert np.mean(np.array(pvalues) <= 0.2) < 0.2 + 3 * np.sqrt(0.2 * 0.8 / 300)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_one_sided_test_is_permuted_where_selection_would_help_it(sign):
    data = study(n=400, arms=2).assign(d=lambda d: sign * (d.y2 + d.arm > 0.5))
    options = {"takeup": "d", "method": "auto", "n_resamples": 99}
    helped, hindered = (
        effects("y2 ~ 1", data, alternative=side, **options)
        for side in ["greater", "less"][::sign]
    )
    assert (helped.method, hindered.method) == ("permutation", "asymptotic")


def test_a_weak_first_stage_warns_and_is_permuted():
    data = study(arms=2).assign(d=lambda d: d.y2 + 0.2 * d.arm)
    with pytest.warns(mintest.MintestWarning, match="too imprecise.*too small"):
        effects("y ~ x", data, takeup="d")
    with pytest.warns(mintest.MintestWarning, match="first stage is weak"):
        result = effects("y ~ x", data, takeup="d", method="auto", n_resamples=99)
    assert result.method == "permutation"
    assert "first stage" in result.reason


@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3", "nonrobust", "cluster"])
@pytest.mark.parametrize("strata", [None, "site"])
def test_differences_are_a_fully_interacted_fit(kind, strata):
    data = study().assign(sex=lambda d: d.sex.mask(d.village < 12, "n"))
    data.loc[::11, "y"] = np.nan
    used = data.dropna()
    right = "C(arm) + x" + " + C(site)" * bool(strata)
    fit = smf.wls(f"y ~ ({right}) * sex", used, weights=used.w).fit(
        cov_type=kind, cov_kwds={"groups": used.village} if kind == "cluster" else None
    )
    names = [f"C(arm)[T.{arm}]:sex[T.{sex}]" for sex in "mn" for arm in (1, 2)]
    result = effects(
        "y ~ x",
        data,
        by="sex",
        subgroups="differences",
        strata=strata,
        weights="w",
        cov_type=kind,
        cluster="village" if kind == "cluster" else None,
    )
    frame = result.summary_frame()
    assert frame.index.get_level_values(1).unique().tolist() == ["m vs f", "n vs f"]
    assert_allclose(frame.estimate, fit.params[names])
    assert_allclose(result.cov_params(), fit.cov_params().loc[names, names])


@pytest.mark.parametrize(
    "options",
    [{}, {"interact": True}, {"takeup": "d"}, {"takeup": "d", "interact": True}],
    ids=str,
)
@pytest.mark.parametrize("cluster", [None, "village"])
def test_both_holds_the_effects_and_their_differences(options, cluster):
    arguments = {"by": "sex", "strata": "site", "cluster": cluster, **options}
    each = effects("y ~ x", study(n=480), **arguments)
    both = effects("y ~ x", study(n=480), subgroups="both", **arguments)
    matrix = np.kron([[1, 0], [0, 1], [-1, 1]], np.eye(2))
    assert_allclose(
        both.summary_frame().estimate, matrix @ each.summary_frame().estimate
    )
    expected = matrix @ each.cov_params().to_numpy() @ matrix.T
    assert_allclose(both.cov_params(), expected, atol=1e-12)
    assert_allclose(both.summary_frame().nobs, abs(matrix) @ each.summary_frame().nobs)
    assert both.global_df == 4


@pytest.mark.parametrize("method", ["asymptotic", "permutation", "wild", "bootstrap"])
@pytest.mark.parametrize("subgroups", ["differences", "both"])
@pytest.mark.parametrize("interact", [False, True])
def test_a_common_effect_moves_no_differences_pvalue(method, subgroups, interact):
    options = {"by": "sex", "subgroups": subgroups, "interact": interact}
    options |= {"rng": 0, "n_resamples": 99} if method != "asymptotic" else {}
    data = study(arms=2)
    before, after = (
        table("y ~ x", data.assign(y=y), method=method, **options).pvalue.iloc[-1]
        for y in (data.y, data.y + 50 * data.arm)
    )
    assert before == pytest.approx(after)


def test_a_comparison_uses_the_strata_that_hold_both_its_arms():
    data = study().query("not (site == 3 and arm == 2)")
    result = effects("y ~ x", data, strata="site", interact=True)
    frame = result.summary_frame()
    fewer = table("y ~ x", data[data.site < 3], strata="site", interact=True)
    assert_allclose(frame[NUMBERS].iloc[1], fewer[NUMBERS].iloc[1])
    assert frame.nobs.tolist() == [len(data), (data.site < 3).sum()]
    assert "leaves out one." in " ".join(str(result).split())


def test_one_arms_effect_does_not_leak_into_anothers():
    data = study(n=960).query("not (site == 0 and arm == 2 and index < 210)")
    changed = data.assign(y=data.y + 9 * (data.arm == 2) * data.site)
    first, second = (
        table("y ~ x", frame, strata="site", interact=True).iloc[0]
        for frame in (data, changed)
    )
    assert_allclose(first[NUMBERS].astype(float), second[NUMBERS].astype(float))
    with pytest.warns(mintest.MintestWarning, match="pass interact=True"):
        effects("y ~ x", changed, strata="site")


def test_matched_pairs_keep_plain_fixed_effects():
    data = study(n=60, arms=2).assign(pair=np.arange(60) // 2)
    data.loc[0, "y"] = np.nan
    used = data[2:].assign(x=lambda d: d.x - d.x.mean())
    fit = smf.ols("y ~ arm * x + C(pair)", used).fit(cov_type="HC2")
    row = table("y ~ x", data, strata="pair", interact=True).iloc[0]
    assert [row.estimate, row.std_err] == pytest.approx([fit.params.arm, fit.bse.arm])


def test_many_strata_are_absorbed():
    data = study(n=40_000, arms=2).assign(site=np.arange(40_000) // 5)
    means = data.groupby(["site", "arm"]).y.agg(["mean", "sem"]).unstack()
    row = table("y ~ 1", data, strata="site", interact=True).iloc[0]
    assert row.estimate == pytest.approx((means["mean"][1] - means["mean"][0]).mean())
    assert row.std_err == pytest.approx(np.linalg.norm(means["sem"]) / 8000)


@given(st.integers(0, 99), st.floats(-1e3, 1e3), st.floats(0.01, 100))
def test_the_units_of_a_control_and_the_order_of_rows_do_not_matter(seed, shift, scale):
    data = study(seed, n=120)
    options = {"interact": True, "takeup": "d", "strata": "site", "weights": "w"}
    changed = data.assign(x=shift + scale * data.x).sample(frac=1, random_state=seed)
    first, second = (table("y ~ x", d, **options)[NUMBERS] for d in (data, changed))
    assert_allclose(first, second, 1e-6)


def test_categories_on_the_left_give_a_row_each_and_count_their_rank():
    data = study(arms=2).assign(site=lambda d: d.village.mod(3).mask(d.x > 1.5))
    result = effects("C(site) + sex ~ 1", data)
    frame = result.summary_frame().droplevel(1)
    assert frame.index.tolist() == ["site = 0", "site = 1", "site = 2", "sex = m"]
    shares = pd.crosstab(data.site, data.arm, normalize="columns")
    assert_allclose(frame.estimate[:3], shares[1] - shares[0])
    assert result.global_df == 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"takeup": "one"}, "takeup='one' is constant"),
        ("y ~ 1", {"takeup": "site"}, "takeup='site' does not differ at all"),
        ("y ~ d", {"takeup": "d"}, "takeup='d' .* not a control"),
        ("d ~ 1", {"takeup": "d"}, "'d' is fitted exactly by its regressors"),
        ("y ~ 1", {"takeup": "took"}, "takeup: data has no column"),
        ("y ~ 1", {"takeup": "offered"}, "takeup='offered' is missing.*Fill in 0"),
        (
            "y ~ 1",
            {"by": "sex", "subgroups": "both", "method": "permutation", "prepivot": 19},
            "prepivot do not allow",
        ),
        ("y ~ 1", {"subgroups": "both"}, "subgroups='both' .* no by="),
        ("y ~ 1", {"subgroups": "both", "by": "one"}, "by='one' has only one value"),
        (
            "y ~ 1",
            {"subgroups": "pairs", "by": "sex"},
            "subgroups='pairs' is not known",
        ),
        ("y ~ 1", {"subgroups": "both", "by": "sex", "value": 1}, "contradict"),
        ("y ~ 1", {"interact": True}, "interact=True .* there are none"),
        ("y ~ arm * x", {}, "interact=True"),
        ("y ~ 1", {"interact": True, "strata": "arm"}, "No stratum of 'arm' holds"),
        ("y ~ rare", {"interact": True}, "each control must vary within each arm"),
        (
            "y ~ 1",
            {"takeup": "d", "by": "sex", "subgroups": "both", "method": "permutation"},
            "method='wild'",
        ),
        (
            "y ~ 1",
            {"takeup": "d", "value": [0, 1], "method": "permutation"},
            "one value for all the comparisons",
        ),
    ],
)
def test_refusals(formula, options, message):
    data = study().assign(one=1, rare=lambda d: (d.arm == 0) * (d.x > 0))
    data["offered"] = data.d.where(data.arm > 0)
    with pytest.raises(ValueError, match=message):
        effects(formula, data, **options)


def test_the_note_does_not_call_matched_pairs_interacted():
    data = study(arms=2).assign(pair=lambda d: d.index // 2)
    result = effects("y ~ x", data, strata="pair", interact=True)
    text = words(result.to_latex(default_note="full"))
    assert "Controls are centred and interacted" in text
    assert "keep plain fixed effects" in text


def test_subgroups_are_keys_unless_a_comparison_has_the_same_name():
    options = {"data": study(arms=2), "by": "sex", "subgroups": "both"}
    frame = table("y + y2 ~ 1", tiers=[["m vs f"], ["f", "m"]], **options)
    assert frame.tier.tolist() == [2, 2, 1] * 2
    options["data"]["sex"] = 1 * (options["data"].sex == "m")
    with pytest.raises(ValueError, match="both a comparison and a subgroup"):
        effects("y ~ 1", importance={"1 vs 0": 3}, **options)


def test_constraints_are_claimed_only_where_there_are_some():
    options = {"data": study(), "comparisons": "pairs", "logical": True}
    assert "logical constraints" in words(effects("y ~ 1", **options).to_latex())
    assert "logical" not in effects("y ~ 1", takeup="d", **options).to_latex()
