"""Ratios, models, ratios of means, quantiles and bounds."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mintest
from mintest._pivots.logarithm import RatioScore
from tests.inputs.experiment.helpers import heard, table, trial


@pytest.mark.parametrize(
    ("scale", "estimates", "errors"),
    [
        (
            "difference",
            [-0.14889808, -0.13388932, -0.11606976],
            [0.026457, 0.026360, 0.026477],
        ),
        (
            "ratio",
            [-0.56868149, -0.49431122, -0.41264396],
            [0.106213, 0.100599, 0.095982],
        ),
        (
            "odds_ratio",
            [-0.77303859, -0.67986205, -0.57539736],
            [0.141547, 0.136462, 0.132721],
        ),
    ],
)
def test_robincar(reference_data, scale, estimates, errors):
    # RobinCar2 0.2.3, whose variance is not quite a sum of squared influences.
    data = reference_data("actg175")
    found = table("cens ~ cd40 + age", data, "arms", model="logit", scale=scale)
    if scale != "difference":
        found = found.assign(
            estimate=np.log(found.estimate), std_err=found.std_err / found.estimate
        )
    assert_allclose(found.estimate, estimates, 1e-6)
    assert_allclose(found.std_err, errors, 0.01)


def test_tea_tasting(reference_data):
    # tea-tasting 2.0.0. Its CUPED slope is pooled over the arms.
    data, formula = (
        reference_data("actg175").query("arms < 2"),
        "ratio(cd420, cd820) + cd420 ~ 1",
    )
    found = table(formula, data, "arms")[["estimate", "std_err"]]
    assert_allclose(found, [[0.0543759, 0.0126925], [67.033316, 8.890512]], 1e-3)
    lift = heard(formula, data, "arms", scale="percent")[0]
    assert_allclose(lift.summary_frame().estimate, [15.0154, 19.9421], 1e-5)
    assert_allclose(
        lift.conf_int(adjust=None), [[7.887, 22.615], [14.437, 25.712]], 2e-3
    )
    cuped = table("ratio(cd420, cd820) ~ ratio(cd40, cd80)", data, "arms").iloc[0]
    assert cuped.estimate == pytest.approx(0.0633449, abs=0.0008)
    assert cuped.std_err == pytest.approx(0.0080936, 0.01)


@pytest.mark.parametrize("model", ["linear", "poisson"])
@pytest.mark.parametrize("interact", [False, True])
def test_a_ratio_has_the_influence_of_its_standardised_means(model, interact):
    data = trial(n=4800, arms=3)
    data["y"] *= 1 + 0.05 * data.arm * (1 + np.tanh(data.x))
    formula = f"y ~ C(arm) {'*' if interact else '+'} x"
    fit = (smf.ols if model == "linear" else smf.poisson)(formula, data).fit(disp=0)
    logs, influences = [], []
    for arm in range(3):
        m, own = fit.predict(data.assign(arm=arm)), data.arm == arm
        logs.append(np.log(m.mean()))
        influences.append((own * (data.y - m) / own.mean() + m) / m.mean() - 1)
    influences = np.array(influences[1:]) - influences[0].to_numpy()
    ratios = np.exp(np.array(logs[1:]) - logs[0])
    result = heard("y ~ x", data, "arm", scale="ratio", model=model, interact=interact)[
        0
    ]
    assert_allclose(result.summary_frame().estimate, ratios, 1e-6)
    expected = influences @ influences.T / 4800**2 * np.outer(ratios, ratios)
    assert_allclose(result.cov_params(), expected, 0.01)  # but for the leverages


def test_strata_count_by_their_size_whatever_their_shares():
    data = trial(n=480).query("site == 0 or arm == 0 or village % 6 == 1")
    means = (
        data.groupby(["arm", "site"])[["revenue", "orders"]]
        .mean()
        .mul(data.site.value_counts(), axis=0, level="site")
        .groupby("arm")
        .sum()
    )
    found = table(
        "revenue + ratio(revenue, orders) ~ 1", data, strata="site", scale="ratio"
    )
    ratios = means.revenue / means.orders
    assert_allclose(
        found.estimate, [means.revenue[1] / means.revenue[0], ratios[1] / ratios[0]]
    )


def test_the_scales_agree_and_value_is_on_them():
    ratio, percent = (
        heard("y ~ x", trial(), "arm", scale=scale, value=value)[0]
        for scale, value in (("ratio", 1.02), ("percent", 2))
    )
    assert ratio.pvalue == pytest.approx(percent.pvalue)
    assert_allclose(100 * (ratio.conf_int() - 1), percent.conf_int())
    row = ratio.summary_frame().iloc[0]
    assert row.statistic == pytest.approx(
        np.log(row.estimate / 1.02) * row.estimate / row.std_err
    )
    at_end = table(
        "y ~ x", trial(), scale="ratio", value=ratio.conf_int(adjust=None).lower.iloc[0]
    )
    assert at_end.pvalue.iloc[0] == pytest.approx(0.05)


@pytest.mark.parametrize("odds", [False, True])
@given(st.integers(0, 30), st.integers(1, 49), st.floats(-2, 2))
def test_the_score_for_a_ratio_is_at_the_likeliest_shares(odds, first, second, log):
    def shares(p):
        return np.array([np.exp(log) * p / (1 + odds * np.expm1(log) * p), p])

    events, sizes = np.array([first, second]), np.array([30.0, 50])
    top = 1 if odds else min(1, np.exp(-log))
    best = optimize.minimize_scalar(
        lambda p: -stats.binom.logpmf(events, sizes, shares(p)).sum(),
        bounds=(0, top),
        options={"xatol": 1e-10},
    )
    score = RatioScore((events / sizes)[None], sizes[None], odds)
    assert_allclose(score._most_likely(np.exp([log]))[0], shares(best.x), atol=1e-5)
    grid = [score.statistic(np.array([value]))[0] for value in np.linspace(-5, 5, 41)]
    assert (np.diff(grid) <= 1e-9).all()


def test_an_arm_without_events_has_a_ratio_of_zero_and_an_interval():
    data = trial().assign(event=lambda d: 1.0 * ((d.arm == 0) & (d.index < 16)))
    result = heard("event ~ x", data, "arm", scale="ratio", method="asymptotic")[0]
    row, (lower, upper) = result.summary_frame().iloc[0], result.conf_int().iloc[0]
    assert row.estimate == lower == 0 and np.isnan(row.std_err)
    # Pearson's test of 0 against 8 of 120 gives 0.004, and Koopman's interval 0.47.
    assert row.pvalue == pytest.approx(0.004, abs=0.001) and upper == pytest.approx(
        0.48, abs=0.02
    )
    turned = heard(
        "event ~ x", data, "arm", scale="ratio", method="asymptotic", control=1
    )[0]
    assert_allclose(turned.conf_int(), [[1 / upper, np.inf]])


def test_separation_falls_back_on_the_linear_model():
    data = trial().assign(event=lambda d: 1.0 * (d.x > 0))
    result, said = heard("event ~ x", data, "arm", model="logit", scale="ratio")
    assert "separation" in said
    assert_allclose(
        result.summary_frame().estimate,
        table("event ~ x", data, scale="ratio").estimate,
    )


def test_quantiles_are_those_of_r(reference_data):
    formula = " + ".join(f"quantile(cd420, {q})" for q in (0.1, 0.25, 0.5, 0.75, 0.9))
    found = table(formula + " ~ 1", reference_data("actg175").query("arms < 2"), "arms")
    assert found.estimate.tolist() == [38, 42, 55, 84, 87]  # quantile(type = 1)


def test_a_quantiles_interval_joins_woodruffs_and_its_error_is_a_bootstraps():
    data, rng = trial(n=4000), np.random.default_rng(0)
    result = heard("quantile(y, 0.75) ~ 1", data, "arm")[0]
    reach = stats.t.isf(0.025, 3998) * np.sqrt(0.75 * 0.25 / 1999)
    arms = [data.y[data.arm == arm].to_numpy() for arm in (1, 0)]
    one, zero = (
        np.quantile(y, 0.75 + reach * np.array([-1, 0, 1]), method="inverted_cdf")
        for y in arms
    )
    ends = (
        one[1] - zero[1] + np.hypot(one - one[1], (zero - zero[1])[::-1])[::2] * [-1, 1]
    )
    assert_allclose(result.conf_int(adjust=None).iloc[0], ends, atol=0.003)
    draws = [np.quantile(rng.choice(y, (400, 2000)), 0.75, axis=1) for y in arms]
    assert result.summary_frame().std_err.iloc[0] == pytest.approx(
        np.std(draws[0] - draws[1]), 0.2
    )


def test_a_quantile_with_controls_inverts_the_adjusted_distribution():
    data = trial()

    def quantile(arm):
        for y in np.sort(data.y[data.arm == arm]):
            fit = smf.ols("I(1.0 * (y <= cut)) ~ arm + x", data.assign(cut=y)).fit()
            if fit.predict(data.assign(arm=arm)).mean() >= 0.1:
                return y

    assert table("quantile(y, 0.1) ~ x", data).estimate.iloc[0] == quantile(
        1
    ) - quantile(0)


def test_a_quantile_inside_a_heap_cannot_be_tested():
    data = trial().assign(pay=lambda d: d.y * d.event)
    result, said = heard(
        "quantile(pay, 0.2) + quantile(pay, 0.9) ~ 1", data, "arm", n_resamples=99
    )
    assert result.summary_frame().pvalue.isna().tolist() == [True, False]
    assert "quantile(pay, 0.2)' cannot be tested" in said


def test_leebounds():
    # Stata's leebounds 1.5, with and without ties at the cut.
    i = np.arange(1, 201)
    y = np.where(13 * i % 17 < np.where(i % 2, 1, 3), np.nan, 37 * i % 101 / 10 + i % 2)
    data = {"arm": i % 2, "y": y, "tied": np.floor(y / 2 + 0.5)}
    result = heard("y + tied ~ 1", data, "arm", attrition="bounds")[0]
    found = result.summary_frame()
    assert_allclose(found.estimate, [0.5975904, 1.7831325, 0.3132530, 0.8554217], 1e-6)
    assert_allclose(found.std_err, [0.51783, 0.51816, 0.26168, 0.26554], 0.015)
    assert_allclose(found.trimmed, 1 - 83 / 94)
    assert result.global_test is None and (found.nobs == 200).all()
    assert (
        np.isinf(result.conf_int()).to_numpy().tolist()
        == [[False, True], [True, False]] * 2
    )
    turned = table("y ~ 1", data, attrition="bounds", control=1)
    assert_allclose(turned.estimate, -found.estimate.iloc[[1, 0]])
    lower = table("y ~ 1", data, attrition="bounds", alternative="greater")
    assert_allclose(lower.pvalue, found.pvalue[:1])


CALLS = {
    "mixed": (
        "event + revenue + ratio(revenue, orders) + quantile(y, 0.5) + y ~ x",
        {
            "scale": {"event": "odds_ratio", "revenue": "percent"},
            "model": {"event": "logit"},
        },
    ),
    "bounds": ("seen ~ x", {"attrition": "bounds"}),
}


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_whole_weights_are_copies_and_the_order_of_rows_is_nothing(call, seed):
    (formula, options), data = CALLS[call], trial(seed, n=120)
    data["w"] = data.w.round()
    copies = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=seed)
    weighted = table(formula, data, weights="w", strata="site", **options)
    assert_allclose(
        weighted.estimate,
        table(formula, copies, strata="site", **options).estimate,
        1e-5,
    )


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("method", ["permutation", "wild", "bootstrap", "bonferroni"])
def test_every_method_and_output(call, method):
    (formula, options), data = CALLS[call], trial(n=480, arms=3)
    design = {"strata": "site", "cluster": "village", "weights": "w", "by": "sex"}
    draws = {} if method == "bonferroni" else {"n_resamples": 199, "rng": 0}
    result = heard(formula, data, "arm", method=method, **options, **design, **draws)[0]
    found, usual = result.summary_frame(), table(formula, data, **options, **design)
    assert_allclose(found[["estimate", "std_err"]], usual[["estimate", "std_err"]])
    assert_allclose(found.pvalue, usual.pvalue, atol=0.3)
    ends = result.conf_int()
    assert ((ends.lower <= found.estimate) & (found.estimate <= ends.upper)).all()
    twin = pickle.loads(pickle.dumps(result))
    assert twin.to_latex(columns="brief") == result.to_latex(columns="brief")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x", {"model": "logit"}),
        ("y ~ x", {"scale": "percent"}),
        ("ratio(y, w) ~ x", {}),
        ("quantile(y, 0.5) ~ 1", {}),
    ],
)
def test_a_permutation_is_exact_for_no_effect_on_anyone(formula, options):
    data = (
        trial(n=240)
        .iloc[::30]
        .assign(event=[0, 1, 1, 0, 1, 0, 0, 1], x=[1, 2, 1, 3, 0, 2, 1, 3])
    )
    arms = (arm for arm in np.ndindex((2,) * 8) if sum(arm) == 4 and arm[0])
    pvalues = []
    for arm in arms:
        try:
            pvalues.append(
                table(
                    formula, data.assign(arm=arm), method="permutation", **options
                ).pvalue.iloc[0]
            )
        except ValueError:  # the arms are those of the event
            pvalues.append(1 / 35)
    assert (np.sort(pvalues) >= np.arange(1, 36) / 35 - 1e-9).all()
    assert min(pvalues) < 0.3


def test_a_column_or_a_function_may_be_called_ratio():
    data = trial().assign(ratio=lambda d: d.x)
    expected = table("ratio(y, w) ~ x", data).estimate
    assert_allclose(table("ratio(y, w) ~ ratio", data).estimate, expected)

    def ratio(a, b):
        return a / b

    own = mintest.treatment_effects("ratio(y, w) ~ 1", data, "arm", method="asymptotic")
    assert_allclose(own.summary_frame().estimate, table("I(y / w) ~ 1", data).estimate)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(-y) ~ 1", {"scale": "ratio"}, r"'I\(-y\)', arm '0' has a negative mean"),
        ("I(y * arm) ~ 1", {"scale": "percent"}, "arm '0' has a zero mean"),
        (
            "y ~ x",
            {"model": "logit"},
            "'y', model='logit' needs values between 0 and 1",
        ),
        ("y ~ 1", {"scale": "odds_ratio"}, "'y', scale='odds_ratio' needs values"),
        ("x ~ w", {"model": "poisson"}, "no negative value"),
        ("ratio(y, arm) ~ 1", {}, "arm '0' has a denominator whose mean is zero"),
        ("ratio(y) ~ 1", {}, "needs two arguments"),
        ("quantile(y, 50) ~ 1", {}, "q must be a number strictly between 0 and 1"),
        ("y ~ quantile(x, 0.5)", {}, "cannot be a control"),
        ("quantile(y, 0.5) ~ x", {"model": "poisson"}, "predicts a mean"),
        ("y.where(arm == 1) ~ 1", {"attrition": "bounds"}, "arm '0' has no respondent"),
        (
            "seen ~ 1",
            {"attrition": "bounds", "takeup": "event"},
            "bounds' does not combine with takeup",
        ),
        ("seen ~ 1", {"attrition": "bounds", "global_test": "sum"}, "no global test"),
        ("y ~ 1", {"scale": {"yy": "ratio"}}, "scale names 'yy'.*Did you mean 'y'"),
        ("y ~ 1", {"scale": "ratio", "value": 0}, "value=0 is no ratio"),
        ("I(revenue / orders) ~ 1", {}, r"write ratio\("),
        ("I(y / orders) ~ 1", {}, r"write ratio\("),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        table(formula, trial(), **options)


def test_fits_show_their_coefficients_as_ratios():
    data = trial()
    fits = {
        "event": smf.logit("event ~ arm + x", data).fit(disp=0),
        "orders": smf.poisson("orders ~ arm", data).fit(disp=0),
        "y": smf.ols("y ~ arm", data).fit(),
    }
    plain = mintest.combined_test(fits, "arm")
    shown = mintest.combined_test(
        fits, "arm", scale={"event": "ratio", "orders": "ratio"}
    )
    assert_allclose(shown.summary_frame().step_down, plain.summary_frame().step_down)
    expected = pd.concat([np.exp(fit.conf_int().loc[["arm"]]) for fit in fits.values()])
    assert_allclose(shown.conf_int(adjust=None)[:2], expected[:2])
    assert "odds ratio" in str(shown) and "log odds ratio" in str(plain)
    with pytest.raises(ValueError, match="the fit of 'y' is none"):
        mintest.combined_test(fits, "arm", scale="ratio")


def test_two_arms_without_events_have_no_ratio():
    data = trial(arms=3).assign(event=lambda d: d.event * (d.arm == 2))
    result = heard("event ~ 1", data, "arm", scale="ratio", n_resamples=99)[0]
    assert_allclose(result.summary_frame().estimate, [np.nan, np.inf])
    assert "nan" not in str(result) + result.to_latex() and result.plot()


def test_equivalence_within_limits_is_two_tests_against_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.gamma(4, size=200), "arm": np.arange(200) % 2})
    call = partial(
        mintest.treatment_effects,
        "y ~ 1",
        data,
        "arm",
        scale="ratio",
        method="asymptotic",
    )
    sides = [(0.8, "greater"), (1.25, "less")]
    each = [
        call(value=v, alternative=a).summary_frame().pvalue.iloc[0] for v, a in sides
    ]
    result = call()
    for limits in ((0.8, 1.25), {"y": [0.8, 1.25]}):
        assert result.equivalence(limits=limits).pvalue.iloc[0] == pytest.approx(
            max(each)
        )
    with pytest.warns(mintest.MintestWarning, match="pass limits="):
        result.equivalence(1.25)
    with pytest.raises(ValueError, match="the lower first"):
        result.equivalence(limits=(1.25, 0.8))
    with pytest.raises(TypeError, match="either a margin or limits"):
        result.equivalence()


def test_the_note_says_what_stands_for_a_quantiles_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=200), "arm": np.arange(200) % 2})
    result = mintest.treatment_effects("y + quantile(y, 0.5) ~ 1", data, "arm")
    assert "in place of its mean" in result.to_markdown(columns=["control_mean"])
    assert "in place of its mean" not in result.to_markdown(columns=["estimate"])
