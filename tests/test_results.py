"""The result object: invariants, closures, intervals, options and storage."""

import itertools
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

from mintest import from_estimates, mean_test, treatment_effects

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
METHODS = ["asymptotic", "bonferroni", "bootstrap", "wild", "permutation", "subsample"]
P_COLUMNS = ["pvalue", "minp", "first_step", "step_down"]
SPLITS = st.sampled_from(["hypotheses", "tests"])
SIDES = st.sampled_from(["two-sided", "greater", "less"])


@st.composite
def estimates(draw):
    """Up to six estimates, some tied, with a covariance that may be singular."""
    k = draw(st.integers(1, 6))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    loadings = rng.normal(size=(k, draw(st.integers(1, k + 2))))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    z = (
        loadings
        @ rng.normal(size=loadings.shape[1])
        * draw(st.sampled_from([0.5, 2, 4]))
    )
    if loadings.shape[1] >= k and draw(st.booleans()):
        z = z.round()
    return z, loadings @ loadings.T


@st.composite
def results(draw):
    method, side = draw(st.sampled_from(METHODS)), draw(SIDES)
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    data = rng.normal(size=(40, 4)) + rng.normal(size=(40, 1)) + rng.normal(0, 0.4, 4)
    options = {"method": method, "alpha": draw(st.sampled_from([0.01, 0.05, 0.3]))}
    if draw(st.booleans()):
        options |= {"alternative": side, "split": draw(SPLITS)}
    else:
        options["alternative"] = [side, "two-sided", draw(SIDES), "less"]
    if method not in ("asymptotic", "bonferroni"):
        options |= {"n_resamples": 199, "rng": 0, "add_one": draw(st.booleans())}
    return mean_test(data.round(draw(st.sampled_from([0, 8]))), 0.1, **options), options


def assert_ordered(result):
    frame = result.summary_frame()
    assert frame[P_COLUMNS].stack().between(0, 1).all()
    assert (frame.pvalue <= frame.minp).all()
    assert (frame.minp <= frame.step_down).all()
    assert (frame.step_down <= frame.first_step).all()
    assert result.pvalue <= frame.step_down.min()
    assert (frame.reject == (frame.step_down <= result.alpha)).all()
    if result.global_pvalue is not None:
        assert result.global_pvalue <= result.global_first_step
        assert result.pvalue == min(result.global_first_step, frame.first_step.min())


@given(results())
def test_the_orderings_hold_under_every_method(drawn):
    assert_ordered(drawn[0])


@given(estimates(), SPLITS, st.sampled_from([None, 7]), st.randoms())
def test_order_and_units_change_no_p_value(family, split, df, random):
    z, corr = family
    result = from_estimates(z, corr, df, split=split)
    assert_ordered(result)
    order = random.sample(range(len(z)), len(z))
    scale = np.array([10.0 ** random.choice([-8, 0, 8]) for _ in z])
    other = from_estimates(
        (z * scale)[order],
        (corr * np.outer(scale, scale))[np.ix_(order, order)],
        df,
        split=split,
    )
    for monotone in (True, False):
        expected = result.summary_frame(monotone)[P_COLUMNS].iloc[order]
        assert_allclose(other.summary_frame(monotone)[P_COLUMNS], expected, rtol=1e-6)
    assert other.pvalue == pytest.approx(result.pvalue, rel=1e-6)


@given(results())
def test_an_interval_excludes_the_null_just_when_the_test_rejects(drawn):
    result, _ = drawn
    frame = result.summary_frame()
    on_the_edge = [p for p in frame.first_step if 0 < p < 1][:1]
    for alpha in (result.alpha, *on_the_edge):
        for adjust, column in (("first_step", frame.first_step), (None, frame.pvalue)):
            interval = result.conf_int(alpha, adjust)
            excludes = (interval.lower > 0.1) | (interval.upper < 0.1)
            assert_array_equal(excludes, column <= alpha)


@given(results())
def test_a_one_sided_test_never_rejects_the_wrong_way(drawn):
    result, options = drawn
    frame, interval = result.summary_frame(), result.conf_int()
    sides = np.broadcast_to(options["alternative"], 4)
    wrong = np.where(sides == "less", frame.statistic > 0, frame.statistic < 0)
    assert not frame.reject[wrong & (sides != "two-sided")].any()
    assert np.isinf(interval.upper[sides == "greater"]).all()
    assert np.isinf(interval.lower[sides == "less"]).all()


def test_critical_values():
    result = from_estimates(np.zeros(5), np.eye(5))
    # An error of 1% in the p-value moves the cut by 0.0035; allow three.
    assert_allclose(result.conf_int(adjust="minp").upper, 2.569, atol=0.0105)
    assert_allclose(result.conf_int(0.1, None).upper, stats.norm.isf(0.05))
    bonferroni = from_estimates(np.zeros(5), np.eye(5), 9, method="bonferroni")
    assert_allclose(bonferroni.conf_int().upper, stats.t.isf(0.025 / 6, 9), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS[2:])
def test_resampled_intervals_are_near_the_asymptotic_ones(method):
    data = np.random.default_rng(0).normal(size=(2000, 3)) * [1, 10, 100]
    found = mean_test(data, method=method, rng=0).conf_int()
    expected = mean_test(data).conf_int()
    # The 95% point of 9,999 draws has a relative standard error of 0.7%.
    assert_allclose(
        found.upper - found.lower, expected.upper - expected.lower, rtol=0.03
    )


def sample(k=4):
    rng = np.random.default_rng(5)
    data = rng.normal(size=(60, k)) + 0.8 * rng.normal(size=(60, 1))
    return data + np.linspace(0.5, -0.1, k)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("local", "extra"),
    [
        ("wald", {}),
        ("minp", {}),
        ("combined", {}),
        ("combined", {"split": "tests"}),
        ("combined", {"alternative": "greater"}),
        ("combined", {"global_test": "squares"}),
    ],
)
def test_closures_equal_brute_force(method, local, extra):
    data, options = sample(), {"method": method, **extra}
    if method not in ("asymptotic", "bonferroni"):
        options |= {"n_resamples": 299, "rng": 1, "add_one": "global_test" not in extra}
    result = mean_test(data, **options)
    member = {"wald": "global_pvalue", "minp": "minp_pvalue", "combined": "pvalue"}[
        local
    ]
    expected = result.summary_frame().pvalue.to_numpy(copy=True)
    for size in (2, 3, 4):
        for subset in map(list, itertools.combinations(range(4), size)):
            pvalue = getattr(mean_test(data[:, subset], **options), member)
            expected[subset] = np.maximum(expected[subset], pvalue)
    closed = result.closed(local)
    integrated = method == "asymptotic" and local != "wald"
    tolerance = (
        3 * np.sqrt(2) * np.minimum(0.001, 0.01 * expected) if integrated else 1e-9
    )
    assert (
        np.abs(closed - expected)
        <= tolerance + 1e-3 * expected * (method == "bonferroni")
    ).all()
    if local == "minp":
        assert_array_equal(closed, result.summary_frame().minp)


def test_the_wald_closure_of_sixteen_independent_estimates():
    z = np.linspace(0.2, 4, 16)
    # Among subsets of one size, the worst holds the smallest of the other statistics.
    expected = [
        stats.chi2.sf(
            z[i] ** 2 + np.cumsum(np.append(0, np.delete(z, i)) ** 2), range(1, 17)
        ).max()
        for i in range(16)
    ]
    assert_allclose(from_estimates(z, np.eye(16)).closed(), expected)


def test_q_values():
    result = from_estimates(stats.norm.isf(np.array([0.04, 0.01, 0.03]) / 2), np.eye(3))
    assert_allclose(result.qvalues(), [0.04, 0.03, 0.04])
    assert result.qvalues("sharpened").index.equals(result.summary_frame().index)


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap", "permutation"])
def test_a_users_function_can_be_the_wald_statistic(method):
    options = {"method": method, "small_sample": False}
    if method != "asymptotic":
        options |= {"n_resamples": 199, "rng": 0, "add_one": False}
    data = sample() - 0.15
    own = mean_test(data, global_test=lambda b, v: b @ np.linalg.solve(v, b), **options)
    wald = mean_test(data, **options)
    assert own.global_statistic == pytest.approx(wald.global_statistic)
    tolerance = (
        3 * np.sqrt(wald.global_pvalue / 65_536) if method == "asymptotic" else 0
    )
    assert abs(own.global_pvalue - wald.global_pvalue) <= tolerance
    assert pickle.loads(pickle.dumps(own)).conf_int().equals(own.conf_int())


def pair(**options):
    return from_estimates([1, 2], np.eye(2), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair(methd="wild"), "Did you mean 'method'"),
        (lambda: pair(method="holm"), "'asymptotic', 'bonferroni'"),
        (lambda: pair(alpha=5), "alpha must lie"),
        (lambda: pair(split="both"), "'hypotheses', 'tests'"),
        (lambda: pair(split="tests", global_test=None), "there is none"),
        (lambda: pair(small_sample=True), "needs the data"),
        (lambda: pair(alternative="positive"), "'greater'"),
        (lambda: pair(alternative=["less"] * 3), "3 entries.*2 hypotheses"),
        (lambda: pair(alternative={"x3": "less"}), "alternative names 'x3'"),
        (lambda: pair(alternative="less", global_test="wald"), "one-sided"),
        (lambda: pair(alternative="less", global_test="squares"), "one-sided"),
        (
            lambda: pair(alternative=["less", "two-sided"], global_test="sum"),
            "all one-sided",
        ),
        (lambda: pair(global_test=lambda b, v: 1 / 0), "ZeroDivisionError"),
        (lambda: pair(global_test=lambda b, v: np.nan), "NaN"),
        (lambda: pair(global_test=lambda b, v: b), "one number"),
        (lambda: pair(alternative="less").closed(), "one-sided"),
        (
            lambda: pair(global_test=lambda b, v: b[0]).closed("combined"),
            "whole family",
        ),
        (lambda: pair().closed("simes"), "'wald', 'minp', 'combined'"),
        (lambda: pair().conf_int(adjust="holm"), "'first_step'"),
        (lambda: pair().conf_int(95), "alpha must lie"),
        (lambda: from_estimates(np.zeros(19), np.eye(19)).closed(), "limit is 18"),
        (
            lambda: from_estimates(np.zeros(13), np.eye(13)).closed("combined"),
            "limit is 12",
        ),
        (lambda: from_estimates([1, 3], np.ones((2, 2))), "contradict"),
    ],
)
def test_bad_options_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_alternatives_by_name_and_in_statsmodels_words():
    expected = pair(alternative=["greater", "less"]).summary_frame()
    by_name = pair(alternative={"x2": "smaller", "x1": "larger"})
    assert_frame_equal(by_name.summary_frame(), expected)


def test_a_result_cannot_be_changed():
    params = np.array([1.0, 2.0])
    result = from_estimates(params, np.eye(2))
    before = result.summary_frame().copy()
    with pytest.raises(AttributeError):
        result.pvalue = 0
    params[0] = 9
    for table in (result.summary_frame(), result.cov_params(), result.closed("minp")):
        table.iloc[0] = table.iloc[1]
    assert_frame_equal(result.summary_frame(), before)
    assert result.cov_params().iloc[0, 0] == 1
    assert not hasattr(result, "pvalues")


def test_importing_adds_one_method_to_statsmodels_and_loads_no_extra():
    code = """
import sys
from statsmodels.base.model import LikelihoodModelResults as Results
before = dict(vars(Results))
import mintest
print([name for name, new in vars(Results).items() if before.get(name, 0) is not new])
extras = "pyfixest", "linearmodels", "doubleml", "dask", "docx", "openpyxl"
print([name for name in extras if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["['combined_test']", "[]"]


def test_a_warning_travels_with_the_latex_as_a_comment():
    result = treatment_effects(
        "a + b + c ~ 1",
        pd.DataFrame(sample(3)[:6], columns=list("abc")).assign(arm=[0, 1] * 3),
        "arm",
    )
    first, *others = result.to_latex().splitlines()
    assert first.startswith("% Warning: The Wald test cannot be used")
    assert not any("Warning" in line for line in others if not line.startswith("%"))


def test_a_refused_closure_offers_only_those_that_work():
    result = from_estimates(np.ones(13), np.eye(13), alternative="greater")
    for local in ("wald", "combined"):
        with pytest.raises(ValueError, match=r"\. Use closed\('minp'\)\.$"):
            result.closed(local)
    assert_allclose(result.closed("minp"), result.summary_frame()["minp"])
