"""Small strata, rows that cannot be tested, and take-up as people record it."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mintest
from tests.inputs.experiment.helpers import heard, table, trial


def households(treated=2, blocks=300, seed=0):
    """So many of the 12 households in each block are treated, to no effect."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 5, blocks * 12)
    arms = rng.permuted(np.tile(np.arange(12) < treated, (blocks, 1)), axis=1).ravel()
    home = np.repeat(np.arange(len(sizes)), sizes)
    y = 0.5 * sizes[home] + rng.normal(size=len(home))
    return pd.DataFrame(
        {"home": home, "block": home // 12, "arm": 1 * arms[home], "y": y}
    )


HOMES = {"strata": "block", "cluster": "home"}


@pytest.mark.parametrize("unit", ["clusters", "weights"])
def test_small_strata_of_unequal_units_have_no_fixed_effects(unit):
    data, design = households().assign(w=1.0), HOMES
    if unit == "weights":
        data = data.groupby("home").agg(
            {"block": "first", "arm": "first", "y": "mean", "w": "sum"}
        )
        design = {"strata": "block", "weights": "w"}
    result, said = heard("y ~ 1", data, "arm", interact=True, **design)
    means = (data.y * data.w).groupby(data.arm).sum() / data.w.groupby(data.arm).sum()
    # Neyman's variance of the units' total residuals, within each block and arm.
    data["total"] = data.w * (data.y - means[data.arm].to_numpy())
    data["total"] /= data.w.groupby(data.arm).transform("sum")
    totals = (
        data.groupby(["block", "arm", "home"]).total.sum().groupby(["block", "arm"])
    )
    expected = [means[1] - means[0], np.sqrt((totals.var() * totals.size()).sum())]
    assert_allclose(result.summary_frame()[["estimate", "std_err"]], [expected], 1e-7)
    assert not said and "no fixed effects" in " ".join(str(result).split())


def test_a_cell_of_one_unit_clusters_the_errors_by_stratum():
    data = households(treated=1, blocks=60)
    found = table("y ~ 1", data, interact=True, **HOMES)
    data["w"] = np.where(data.arm, 12, 12 / 11)
    expected = table("y ~ 1", data, cluster="block", weights="w")
    assert_allclose(found[["estimate", "std_err"]], expected[["estimate", "std_err"]])


def test_shares_are_counted_in_units_of_assignment():
    assert not heard("y ~ 1", households(blocks=1500), "arm", **HOMES)[1]


def test_small_blocks_after_attrition_keep_plain_fixed_effects():
    rng = np.random.default_rng(0)
    arm = rng.permuted(np.tile([0, 0, 1, 1], (100, 1)), axis=1).ravel()
    data = pd.DataFrame(
        {"arm": arm, "block": np.arange(400) // 4, "x": rng.normal(size=400)}
    )
    data["y"] = (data.x + 0.5 * arm + rng.normal(size=400)).mask(rng.random(400) < 0.1)
    found = table("y ~ x", data, strata="block", interact=True)
    used = data.dropna().groupby("block").filter(lambda rows: rows.arm.nunique() == 2)
    fit = smf.ols("y ~ arm * center(x) + C(block)", used).fit()
    assert found.estimate.iloc[0] == pytest.approx(fit.params["arm"])


def test_matched_pairs_may_hold_a_triple():
    data = trial(n=156).assign(pair=lambda d: np.minimum(d.village // 2, 18))
    found = table("y ~ 1", data, cluster="village", strata="pair", interact=True)
    shares = data.groupby(["pair", "arm"]).y.transform("size") / data.groupby(
        "pair"
    ).y.transform("size")
    fit = smf.wls("y ~ arm", data, weights=1 / shares).fit()
    assert found.estimate.iloc[0] == pytest.approx(fit.params["arm"])


def test_a_control_that_one_arm_lacks_is_named():
    data = trial().assign(income=lambda d: d.w.mask(d.index.isin([4, 5, 6])))
    with pytest.raises(ValueError, match=r"'income.isna\(\)' in arm '0'"):
        table("y ~ x + income.fillna(0) + income.isna()", data, interact=True)


def adverse_events():
    data = pd.DataFrame({"arm": np.repeat(["A", "B", "C"], 80), "rash": 0})
    data.loc[160:167, "rash"] = 1
    return data.assign(headache=1 * (np.random.default_rng(0).random(240) < 0.4))


@pytest.mark.parametrize("method", ["auto", "asymptotic", "permutation", "bonferroni"])
def test_a_row_without_variation_does_not_count_in_the_family(method):
    draws = {"rng": 0, "n_resamples": 199} if method in ("auto", "permutation") else {}
    result, said = heard(
        "rash + headache ~ 1", adverse_events(), "arm", method=method, **draws
    )
    frame = result.summary_frame()
    assert_allclose(frame.estimate[:2], [0, 0.1])
    assert frame[["pvalue", "minp", "step_down"]].isna().sum().tolist() == [1, 1, 1]
    assert not frame.reject.iloc[0] and frame.reject.iloc[1]
    assert said.count("'B vs A' for outcome 'rash' cannot be tested") == 1
    assert result.global_df == 3
    assert result.qvalues().isna().tolist() == result.closed().isna().tolist()
    if method == "bonferroni":
        assert frame.minp.min() == pytest.approx(3 * frame.pvalue.min())
    assert "rash" in result.to_latex(layout="balance") and result.plot()


def test_a_row_without_variation_blocks_its_tier():
    data = adverse_events().assign(headache=lambda d: d.headache + (d.arm != "A"))
    frame = table("rash + headache ~ 1", data, tiers=[["rash"], ["headache"]])
    assert frame.reject.tolist() == [False, True, False, False]


def test_no_events_can_be_tested_against_a_margin():
    result, said = heard(
        "rash ~ 1", adverse_events(), "arm", value=0.05, alternative="less"
    )
    # With no events the likeliest shares under a difference of 5 points are 5% and 0.
    z = 0.05 / np.sqrt(0.05 * 0.95 / 80)
    found = result.summary_frame().pvalue.iloc[0]
    assert 0.5 * np.exp(-(z**2) / 2) > found > 0.0201 and not said
    assert result.equivalence(0.2).pvalue.notna().all()


def test_a_subgroup_without_events_leaves_the_others_as_they_are():
    data = trial().assign(event=lambda d: d.event * (d.site == 0))
    found = table("event ~ 1", data, by="site")
    alone = table("event ~ 1", data[data.site == 0])
    assert_allclose(found.step_down, [alone.step_down.iloc[0], np.nan])


def test_an_event_of_the_control_arm_alone_is_not_blamed_on_few_rows():
    data = trial(n=3008, arms=4).assign(rare=lambda d: 1 * (d.index < 3))
    said = heard("x + rare ~ 1", data, "arm", n_resamples=99)[1]
    assert "hardly varies" in said and "rows are too few" not in said


def test_outcomes_that_share_no_row_drop_none():
    result = heard("y.where(site == 0) + y.where(site == 1) ~ 1", trial(), "arm")[0]
    assert "Rows Dropped" not in str(result)


def test_counts_passed_as_weights_draw_a_warning():
    data = {"arm": [0, 0, 1, 1], "y": [0, 1, 0, 1], "users": [36198, 8502, 37210, 8279]}
    assert "look like counts" in heard("y ~ 1", data, "arm", weights="users")[1]
    sampled = trial().assign(w=lambda d: 1 + d.site)
    assert not heard("event ~ x", sampled, "arm", weights="w")[1]


def offers(arms=2):
    rng = np.random.default_rng(3)
    keen, arm = rng.normal(size=1200), np.arange(1200) % arms
    took = 1.0 * np.where(keen > 1.6, 1, (keen > -0.3) & (arm > 0))
    return pd.DataFrame(
        {"arm": arm, "took": took, "y": took + keen + rng.normal(size=1200)}
    )


@pytest.mark.parametrize(
    ("arms", "recorded", "message"),
    [
        (
            2,
            lambda d: d.took.where((d.arm == 1) | (d.took == 1)),
            "missing in 9.% of arm '0'",
        ),
        (
            2,
            lambda d: np.where(d.took, "attended", "did not attend"),
            "sign is reversed",
        ),
        (2, lambda d: 2 - d.took, "sign is reversed"),
        (3, lambda d: d.arm * d.took, "read as a dose"),
    ],
)
def test_takeup_that_does_not_mean_what_it_seems_to(arms, recorded, message):
    data = offers(arms).assign(course=recorded)
    assert re.search(
        message, heard("y ~ 1", data, "arm", takeup="course", n_resamples=99)[1]
    )
    assert not heard("y ~ 1", data, "arm", takeup="took", n_resamples=99)[1]


def test_a_third_arm_does_not_move_a_permutation_of_takeup():
    data = offers(3).assign(site=lambda d: (d.index + 300 * (d.arm == 2)) // 700 > 0)
    data["y"] -= 0.8 * data.took
    options = {"takeup": "took", "strata": "site", "n_resamples": 199, "rng": 0}
    before, after = (
        table("y ~ 1", data.assign(y=y), method="permutation", **options).pvalue.iloc[0]
        for y in (data.y, data.y - 6 * data.took * (data.arm == 2) * data.site)
    )
    assert before == after


def test_a_rare_event_under_takeup_is_not_sent_to_logarithms():
    data = offers().assign(y=lambda d: 1 * (d.y - 2 * d.took > 2))
    result, said = heard("y ~ 1", data, "arm", takeup="took", n_resamples=99)
    assert "logarithm" not in said
    f = f"{result.summary_frame().first_stage_f.iloc[0]:.2f}"
    assert (
        f
        in mintest.summary_table(
            {"": result}, columns=["estimate", "first_stage_f"]
        ).as_text()
    )


def test_the_reason_does_not_deny_what_a_warning_reports():
    data = trial(n=152).assign(pair=lambda d: d.village // 2)
    noise = np.random.default_rng(0).normal(size=(152, 12))
    data = data.join(pd.DataFrame(noise).add_prefix("z"))
    formula = " + ".join(f"z{i}" for i in range(12)) + " ~ 1"
    result, said = heard(
        formula, data, "arm", cluster="village", strata="pair", n_resamples=99
    )
    assert "too few" in said and "shortage" not in result.reason


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_large_effect_does_not_make_the_outcomes_look_correlated(n_arms):
    """The outcomes are independent, so Šidák's level is the right one."""
    arm = np.arange(600) % n_arms
    noise = np.random.default_rng(0).normal(size=(600, 10))
    data = pd.DataFrame(noise + 5 * (arm == n_arms - 1)[:, None]).add_prefix("y")
    formula = " + ".join(data) + " ~ 1"
    options = {
        "global_test": None,
        "n_resamples": 3999,
        "rng": 0,
        "data": data.assign(arm=arm),
    }
    permuted = mintest.treatment_effects(
        formula, treatment="arm", method="permutation", **options
    )
    asymptotic = heard(
        formula, options["data"], "arm", method="asymptotic", global_test=None
    )[0]
    found, expected = (
        r.conf_int().diff(axis=1).upper.mean() for r in (permuted, asymptotic)
    )
    # The critical value has a standard error of 1%; without the remedy it is 15% less.
    assert found == pytest.approx(expected, rel=0.04)
    if n_arms == 3:
        found, expected = (
            r.summary_frame().step_down.iloc[::2].min() for r in (permuted, asymptotic)
        )
        assert found == pytest.approx(expected, abs=4 * 0.5 / np.sqrt(3999))


def test_a_saturated_model_is_refused_however_ill_conditioned():
    data = {
        "y": [7268, 6149, 4.4e7, 6e-4, 8e-5, 1e-6],
        "x": [1, -2e-7, 1, 6e-8, -7e-8, 1],
        "s": [1, 2, 3, 0, 2, 3],
        "arm": [0, 0, 0, 0, 1, 1],
    }
    with pytest.raises(ValueError, match="'y' is fitted exactly by its regressors"):
        heard("y ~ x + C(s)", data, "arm", small_sample=False, cov_type="HC3")
