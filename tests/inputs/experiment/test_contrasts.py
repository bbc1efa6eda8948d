"""Listed pairs, weighted contrasts, factorials and moderators."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_generic

from tests.inputs.experiment.helpers import heard, table, trial

NUMBERS = ["estimate", "std_err"]
WEIGHTS = {
    "any": {1: 1 / 3, 2: 1 / 3, 3: 1 / 3, 0: -1},
    "trend": {0: -3, 1: -1, 2: 1, 3: 3},
}


def four_arms(n=480):
    return trial(n=n, arms=4).assign(a=lambda d: d.arm % 2, b=lambda d: d.arm // 2)


def by_statsmodels(fit, hypotheses):
    test = fit.t_test(hypotheses)
    return np.column_stack([test.effect, np.ravel(test.sd)])


@pytest.mark.parametrize("interact", [False, True])
def test_pairs_and_weights_are_contrasts_of_one_fit(interact):
    data = four_arms()
    fit = smf.ols(f"y ~ 0 + C(arm) + {'C(arm):' * interact}center(x)", data).fit(
        cov_type="HC2"
    )
    rows = [[-1, 1 / 3, 1 / 3, 1 / 3], [-3, -1, 1, 3], [0, 1, 0, -1]]
    expected = by_statsmodels(fit, np.pad(rows, [(0, 0), (0, len(fit.params) - 4)]))
    found = table("y ~ x", data, comparisons=WEIGHTS, interact=interact)
    assert_allclose(found[NUMBERS], expected[:2])
    listed = table("y ~ x", data, comparisons=[(1, 3)], interact=interact)
    assert_allclose(listed[NUMBERS], expected[2:])
    assert [*found.loc["y"].index, *listed.loc["y"].index] == ["any", "trend", "1 vs 3"]


def test_a_factorial_averages_equally_over_the_other_factors():
    data = trial(n=480, arms=6).assign(a=lambda d: d.arm % 2, b=lambda d: d.arm // 2)
    data = data[(data.arm != 3) | (data.index < 300)]
    fit = smf.ols("y ~ 0 + C(arm) + x", data).fit(cov_type="HC2")
    rows = [
        np.array([-1, 1, -1, 1, -1, 1, 0]) / 3,
        np.array([-1, -1, 1, 1, 0, 0, 0]) / 2,
        np.array([-1, -1, 0, 0, 1, 1, 0]) / 2,
        [1, -1, -1, 1, 0, 0, 0],
        [1, -1, 0, 0, -1, 1, 0],
    ]
    found = table("y ~ x", data, ["a", "b"], comparisons="factorial").loc["y"]
    assert_allclose(found[NUMBERS], by_statsmodels(fit, np.array(rows)))
    assert found.index[[0, 3]].tolist() == ["a: 1 vs 0", "(a: 1 vs 0) x (b: 1 vs 0)"]


def test_several_columns_make_one_treatment():
    found = table("y ~ 1", four_arms(), ["a", "b"], control=(1, 1)).loc["y"]
    expected = table("y ~ 1", four_arms(), control=3).loc["y"]
    assert_allclose(
        found.estimate["a = 0, b = 1 vs a = 1, b = 1"], expected.estimate["2 vs 3"]
    )
    listed = table("y ~ 1", four_arms(), ["a", "b"], comparisons=[((0, 1), (1, 1))])
    assert_allclose(listed.estimate, expected.estimate["2 vs 3"])


def test_a_contrast_of_ratios_is_one_of_logarithms():
    data = four_arms()
    logs = np.log(data.groupby("arm").y.mean())
    found = table("y ~ 1", data, comparisons=WEIGHTS, scale="ratio")
    assert_allclose(
        np.log(found.estimate), [logs[1:].mean() - logs[0], logs @ [-3, -1, 1, 3]]
    )


@pytest.mark.parametrize(
    "options", [{}, {"interact": True}, {"cluster": "village"}], ids=str
)
def test_real_effects_in_other_directions_move_no_permutation(options):
    data = four_arms().assign(y=lambda d: d.y - 0.5 * d.arm)
    options = options | {"comparisons": "factorial", "n_resamples": 199, "rng": 0}
    before, after = (
        table("y ~ x", data.assign(y=y), ["a", "b"], "permutation", **options).pvalue
        for y in (data.y, data.y + 9 * data.a)
    )
    assert_allclose(before[1:], after[1:])
    assert after.iloc[0] == 1 / 200


def test_moderators_are_taken_one_at_a_time():
    data = trial(n=480).assign(region=lambda d: d.index % 3)
    result = heard(
        "y ~ x", data, "arm", moderators=["sex", "region", "w"], method="asymptotic"
    )[0]
    found = result.summary_frame().loc["y"]
    fits = [
        smf.ols("y ~ arm + x", rows)
        for by in ("sex", "region")
        for _, rows in data.groupby(by)
    ]
    expected = [by_statsmodels(fit.fit(cov_type="HC2"), "arm")[0] for fit in fits]
    slope = smf.ols("y ~ arm * w + x", data).fit(cov_type="HC2")
    expected.append([slope.params["arm:w"], slope.bse["arm:w"]])
    assert_allclose(found[NUMBERS], expected)
    names = found.index.get_level_values("subgroup")
    assert names[[0, 2, 5]].tolist() == ["sex = Boy", "region = 0", "w, for one unit"]

    # One overall effect, one contrast of sex, two of region, and the slope.
    errors = found.std_err.to_numpy()
    values, vectors = np.linalg.eigh(result.cov_params() / np.outer(errors, errors))
    wald = ((found.statistic.to_numpy() @ vectors)[1:] ** 2 / values[1:]).sum()
    assert (result.global_df, result.global_statistic) == (5, pytest.approx(wald))


def test_a_moderators_own_test_is_welchs():
    data = trial(n=480).assign(region=lambda d: d.index % 3)
    result = heard(
        "y ~ 1", data, "arm", moderators="region", subgroups="both", method="asymptotic"
    )[0]
    found, df = result.summary_frame()[:3], result._record.family.df[:3]
    welch = anova_generic(
        found.estimate.to_numpy(), found.std_err.to_numpy() ** 2 * (df + 1), df + 1
    )
    assert_allclose(result.summary_frame().moderator_pvalue, welch.pvalue)
    differences = table("y ~ 1", data, by="region", subgroups="differences")
    assert_allclose(result.summary_frame()[NUMBERS][3:], differences[NUMBERS])


def test_a_common_effect_moves_no_permutation_of_a_moderator():
    data = trial()
    options = {
        "moderators": ["sex", "w"],
        "subgroups": "differences",
        "n_resamples": 199,
        "rng": 0,
    }
    before, after = (
        table("y ~ x", data.assign(y=y), method="permutation", **options)
        for y in (data.y, data.y + 9 * data.arm)
    )
    assert_allclose(before[["pvalue", "step_down"]], after[["pvalue", "step_down"]])
    assert_allclose(before.pvalue, 2 * stats.norm.sf(before.statistic.abs()), atol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"comparisons": {"c": {1: 1, 0: -0.5}}}, r"comparisons\['c'\] sum to 0.5"),
        ({"comparisons": {"c": {7: 1, 0: -1}}}, "names 7, which is not an arm"),
        ({"comparisons": [(1, 1)]}, "against itself"),
        ({"comparisons": [(1, 0), (1, 0)]}, "twice"),
        ({"comparisons": []}, "empty"),
        ({"comparisons": "factorial"}, "list of two or more columns"),
        (
            {"comparisons": "factorial", "treatment": ["a", "both"]},
            "'a = 0, both = 1' is empty",
        ),
        ({"comparisons": WEIGHTS, "takeup": "event"}, "'any' is no such pair"),
        ({"moderators": ["sex", "arm"]}, "'arm' is also the treatment"),
        ({"moderators": "sex", "by": "site"}, "only one of the two"),
        ({"moderators": "w", "scale": "ratio"}, r"'w' has many values.*pd\.qcut"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        table("y ~ 1", four_arms().assign(both=lambda d: d.a * d.b), **options)


def test_subgroups_are_named_in_words():
    crossed = heard("y ~ 1", trial(), "arm", by=["sex", "site"])[0]
    assert "sex = Boy, site = 1" in crossed.to_latex()
    assert "Sex = Lad, site = 1" in crossed.to_latex(
        labels={"sex": "Sex", "Boy": "Lad"}
    )
    result = heard("y ~ 1", trial(), "arm", moderators=["sex", "site"])[0]
    p = f"{result.summary_frame().moderator_pvalue.iloc[0]:.3f}"
    assert p in result.to_latex(columns=["estimate", "moderator_pvalue"])
    assert (
        sum(
            f"equal effects, p = {p}" in text.get_text() for text in result.plot().texts
        )
        == 1
    )
