"""Each warning about the error rate comes where it should, and names what helps."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import mintest
from mintest._diagnostics.spreads import spread_score


def trial(n, treated, skewed=False, spread=1, k=3):
    rng = np.random.default_rng(0)
    arm = (np.arange(n) < treated) * 1
    y = rng.normal(size=(n, k))
    y = (np.exp(y) - np.exp(0.5) if skewed else y) * np.where(arm, spread, 1)[:, None]
    return pd.DataFrame(y).add_prefix("y").assign(arm=arm, g=np.arange(n) // 10)


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    messages = [str(w.message) for w in caught if w.category is mintest.MintestWarning]
    summary = " ".join(result.summary().as_text().split())
    assert all(message in summary for message in messages)
    assert all(w.filename == __file__ for w in caught)
    return " ".join(messages)


def effects(data, method="asymptotic", **options):
    if method != "asymptotic":
        options |= {"n_resamples": 99, "rng": 0}
    options["method"] = method
    formula = " + ".join(data.filter(like="y")) + " ~ 1"
    return heard(lambda: mintest.treatment_effects(formula, data, "arm", **options))


def fits(data, **options):
    made = [
        smf.ols(f"{y} ~ arm", data).fit(cov_type="HC1") for y in data.filter(like="y")
    ]
    return heard(lambda: mintest.combined_test(made, **options))


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap", "wild", "permutation"])
def test_well_behaved_samples_are_quiet(method):
    assert effects(trial(200, 50), method) == ""
    assert effects(trial(600, 300), method, cluster="g") == ""


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap", "wild", "subsample"])
def test_skewed_outcomes_in_unequal_arms_name_permutation(method):
    assert "Use method='permutation'" in effects(trial(400, 40, skewed=True), method)


def test_gamma_is_the_skewness_times_the_imbalance():
    data = trial(400, 40, skewed=True, k=1)
    residuals = data.y0 - data.groupby("arm").y0.transform("mean")
    weights = np.where(data.arm, 1 / 40, -1 / 360)
    gamma = stats.skew(residuals) * (weights**3).sum() / (weights**2).sum() ** 1.5
    assert f"gamma = {gamma:.2f}" in effects(data)
    assert f"gamma = {gamma:.2f}" in fits(data)
    assert effects(data, "permutation") == ""


@pytest.mark.parametrize("method", ["asymptotic", "permutation"])
def test_no_method_is_promised_for_skewness_with_unequal_spreads(method):
    assert "under every method" in effects(trial(200, 100, True, spread=3), method)


def test_skewed_means_are_not_sent_to_sign_flips():
    data = trial(60, 0, skewed=True).filter(like="y")
    assert "under every method" in heard(lambda: mintest.mean_test(data))


@pytest.mark.parametrize("method", ["asymptotic", "permutation"])
def test_a_small_arm_that_varies_more_names_the_wild_bootstrap(method):
    data = trial(100, 15, spread=4, k=5)
    assert "method='wild'" in effects(data, method)
    assert effects(data, "wild") == ""


def test_robust_fits_in_small_samples_name_small_sample():
    assert "small_sample=True" in fits(trial(30, 8, k=5))
    assert "small_sample=True" in fits(trial(100, 50, k=20))
    assert fits(trial(30, 8, k=5), small_sample=True) == ""
    assert fits(trial(1000, 500, k=5)) == ""


def test_few_treated_clusters():
    assert "30 clusters give a variance as few as" in effects(
        trial(300, 30), cluster="g"
    )


def test_matched_pairs_share_a_wild_weight():
    """With one weight for each pair, the wild bootstrap is the permutation test."""
    data = trial(24, 0).assign(arm=np.arange(24) % 2, pair=np.arange(24) // 2)
    wild, permuted = (
        mintest.treatment_effects(
            "y0 + y1 ~ 1", data, "arm", strata="pair", method=method
        )
        for method in ("wild", "permutation")
    )
    pd.testing.assert_frame_equal(wild.summary_frame(), permuted.summary_frame())
    fit = smf.ols("y0 ~ arm + C(pair)", data).fit(cov_type="HC2")
    assert "as strata" in heard(lambda: fit.combined_test("arm", method="wild", rng=0))


def test_thousands_of_paired_clusters_still_draw_the_warning():
    """Pair effects leave each cluster half of its variance, however many pairs."""
    village = np.arange(10_000) // 2
    y = np.random.default_rng(0).normal(size=10_000)
    data = {"y": y, "village": village, "pair": village // 2, "arm": village % 2}
    options = {"cluster": "village", "strata": "pair", "cov_type": "cluster"}
    with pytest.warns(mintest.MintestWarning, match="may be too small"):
        mintest.treatment_effects("y ~ 1", data, "arm", small_sample=False, **options)


def test_values_in_heaps_are_not_taken_for_unequal_spreads():
    # A tenth of the values lie in the lowest heap, so that quantile jumps.
    rng, arm = np.random.default_rng(0), np.arange(300) % 3 == 0
    heaps, shares = [0, 5, 10, 15, 20, 50], [0.1, 0.3, 0.25, 0.15, 0.15, 0.05]
    scores = np.array(
        [
            spread_score(y[None] - y.mean(), np.array([arm, ~arm]), None)[0]
            for y in rng.choice(heaps, (400, 300), p=shares)
        ]
    )
    assert np.mean(np.abs(scores) > 1.96) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400)


@pytest.mark.parametrize(("spread", "warned"), [(1, False), (3, True)])
def test_a_small_arms_own_slopes_are_not_taken_for_a_wider_spread(spread, warned):
    controls = np.random.default_rng(1).normal(size=(8, 200))
    data = trial(200, 40, True, spread, k=6).join(
        pd.DataFrame(controls.T).add_prefix("x")
    )
    formula = " ~ ".join(" + ".join(data.filter(like=side)) for side in "yx")
    options = {"interact": True, "method": "asymptotic"}
    text = heard(lambda: mintest.treatment_effects(formula, data, "arm", **options))
    assert ("spread differs" in text) == warned


@pytest.mark.parametrize("binary", [False, True])
def test_controls_neither_hide_unequal_spreads_nor_invent_them(binary):
    rng, arm = np.random.default_rng(0), 1 * (np.arange(400) < 100)
    y = rng.exponential(size=400) ** 3 * (1 + 9 * arm)
    data = {"y": 1 * (y > 30) if binary else y, "arm": arm, "x": rng.normal(size=400)}
    text = heard(
        lambda: mintest.treatment_effects("y ~ x", data, "arm", n_resamples=99)
    )
    assert ("spread differs" in text) != binary
