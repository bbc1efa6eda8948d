"""Logical constraints, against multcomp and against listing the arms' means."""

import tracemalloc
from contextlib import contextmanager
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import mintest
from mintest._adjust import logic

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
# multcomp 1.4-22: summary(glht(aov(y ~ arm), mcp(arm = "Tukey")), adjusted(type)).
MULTCOMP = {
    ("cholesterol", "response", "trt"): {
        "2times vs 1time": (0.042666, 0.04201),
        "4times vs 2times": (0.042666, 0.04201),
        "drugD vs 4times": (0.044316, 0.044316),
        "drugE vs drugD": (0.00069663, 0.00070),
    },
    ("recovery", "minutes", "blanket"): {
        "b1 vs b0": (0.20244, 0.1916),
        "b3 vs b0": (0.20244, 0.1504),
        "b2 vs b1": (0.032232, 0.0318),
        "b3 vs b1": (0.77735, 0.77735),
    },
}


def study(seed, arms, n=96):
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % arms
    y = rng.normal(size=(n, 2)) + rng.normal(size=(n, 1))
    y += rng.normal(0, 0.7, (arms, 2))[arm]
    return pd.DataFrame(y, columns=["a", "b"]).assign(arm=arm)


def pairs(data, formula="a + b ~ 1", treatment="arm", logical=True, **options):
    options = {"method": "asymptotic", "comparisons": "pairs"} | options
    return mintest.treatment_effects(
        formula, data, treatment, logical=logical, **options
    )


@pytest.mark.parametrize("case", MULTCOMP)
def test_multcomp(case, reference_data):
    data, expected = reference_data(f"multcomp_{case[0]}"), MULTCOMP[case]
    options = {"cov_type": "nonrobust", "small_sample": False, "global_test": None}
    shaffer, westfall = (
        pairs(data, f"{case[1]} ~ 1", case[2], method=method, **options)
        .summary_frame()
        .droplevel(0)
        for method in ("bonferroni", "asymptotic")
    )
    values = np.array(list(expected.values()))
    assert_allclose(shaffer.minp[list(expected)], values[:, 0], 1e-4)
    allowed = 0.0005 + 3 * np.minimum(0.001, 0.01 * values[:, 1])
    assert (np.abs(westfall.minp[list(expected)] - values[:, 1]) < allowed).all()
    if case[0] == "cholesterol":
        assert westfall.reject.all()


def possible_truths(arms, sides):
    """Of all pairs, from every way in which the arms' means can be ordered."""
    means = np.array(list(product(range(arms), repeat=arms)))
    earlier, later = np.array(list(combinations(range(arms), 2))).T
    effects = means[:, later] - means[:, earlier]
    true = {"two-sided": effects == 0, "greater": effects <= 0, "less": effects >= 0}
    return np.unique(
        np.column_stack([true[s][:, j] for j, s in enumerate(sides)]), axis=0
    )


def by_listing(levels, truths, chance):
    steps = []
    for own, level in enumerate(levels):
        possible = truths[truths[:, own] & ~truths[:, levels < level].any(axis=1)]
        steps.append(max((chance(members, level) for members in possible), default=0))
    return np.array(steps)


def both_outcomes(arms, sides):
    one = possible_truths(arms, sides)
    return np.array([np.append(a, b) for a, b in product(one, one)])


@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(["two-sided", "greater", "less"]), min_size=6, max_size=6),
    st.lists(st.sampled_from([1.0, 2.5]), min_size=12, max_size=12),
)
def test_shaffer_with_any_sides_and_weights(seed, sides, weights):
    options = {"alternative": sides * 2, "importance": weights, "global_test": None}
    frame = pairs(study(seed, 4), method="bonferroni", **options).summary_frame(False)
    expected = by_listing(
        frame.pvalue.to_numpy() / weights,
        both_outcomes(4, sides),
        lambda members, level: level * (members @ weights),
    )
    assert_allclose(frame.minp, np.clip(expected, frame.pvalue, 1))


@pytest.mark.parametrize("side", ["two-sided", "greater"])
@pytest.mark.parametrize("seed", range(3))
def test_westfall_among_draws(seed, side, monkeypatch):
    options = {"method": "wild", "n_resamples": 299, "rng": 0, "alternative": side}
    result = pairs(study(seed, 4), **options)
    levels, frame = result._record.law._every_weighted_p, result.summary_frame(False)
    expected = by_listing(
        levels[:, 0],
        both_outcomes(4, [side] * 6),
        lambda members, level: (levels[members] <= level).any(axis=0).mean(),
    )
    assert_allclose(frame.minp, np.maximum(expected, frame.pvalue))
    # Where the outcomes are searched apart, the values are bounds on those.
    monkeypatch.setattr(logic, "_MOST_WORK", 1)
    bounds = pairs(study(seed, 4), **options).summary_frame(False).minp
    assert (bounds >= frame.minp - 1e-12).all()


def test_westfall_on_two_outcomes():
    result, n = pairs(study(1, 4), small_sample=False, cov_type="HC0"), 200_000
    frame, family = result.summary_frame(False), result._record.family
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(12), family.corr, n)
    bits = 1 << np.arange(12)
    counts = {
        level: np.bincount((2 * norm.sf(np.abs(draws)) <= level) @ bits, minlength=4096)
        for level in frame.pvalue
    }
    expected = by_listing(
        frame.pvalue.to_numpy(),
        both_outcomes(4, ["two-sided"] * 6),
        lambda members, level: (
            counts[level] @ (np.arange(4096) & members @ bits > 0) / n
        ),
    )
    error = np.sqrt(frame.minp / n + np.minimum(0.001, 0.01 * frame.minp) ** 2)
    assert (np.abs(frame.minp - expected) < 4 * error).all()


@given(st.integers(0, 999), st.sampled_from(["asymptotic", "sidak", "permutation"]))
def test_it_never_raises_a_pvalue_nor_moves_the_first_step(seed, method):
    options = {"n_resamples": 99, "rng": 0} if method == "permutation" else {}
    free, bound = (
        pairs(study(seed, 3), logical=logical, method=method, **options)
        for logical in (False, True)
    )
    first, second = free.summary_frame(), bound.summary_frame()
    assert (second[["minp", "step_down"]] <= first[["minp", "step_down"]]).all(
        axis=None
    )
    assert_array_equal(second.first_step, first.first_step)
    assert (bound.pvalue, bound.minp_pvalue) == (free.pvalue, free.minp_pvalue)


@given(st.permutations(range(6)))
def test_fits_and_estimates_in_any_order_have_the_same_constraints(order):
    data, means = study(3, 4), np.eye(4)
    matrix = np.array([means[b] - means[a] for a, b in combinations(range(4), 2)])
    fit = smf.ols("a ~ 0 + C(arm)", data).fit()
    options = {"cov_type": "nonrobust", "small_sample": False}
    expected = pairs(data, "a ~ 1", **options).summary_frame().minp.to_numpy()[order]
    matrix = matrix[order]
    cov = matrix @ fit.cov_params().to_numpy() @ matrix.T
    for result in (
        fit.combined_test(matrix, logical=True),
        mintest.from_estimates(matrix @ fit.params, cov, fit.df_resid, logical=True),
    ):
        assert_allclose(result.summary_frame().minp, expected, 1e-4)


def test_a_covariance_that_is_singular_for_want_of_clusters_constrains_nothing():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 9))).add_prefix("x")
    fit = smf.ols(f"x0 ~ {' + '.join(data.columns[1:])}", data).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(200) % 4}
    )
    options = {"method": "bonferroni", "global_test": None}
    free = fit.combined_test(**options).summary_frame().minp
    assert_array_equal(
        fit.combined_test(logical=True, **options).summary_frame().minp, free
    )
    with pytest.warns(mintest.MintestWarning, match="found no constraints"):
        mintest.from_estimates(fit.params, fit.cov_params(), logical=True, **options)


@contextmanager
def within_100_mb():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()


def thirty_outcomes(**options):
    arm = np.arange(120) % 4
    y = np.random.default_rng(0).normal(size=(120, 30)) + 0.5 * arm[:, None]
    data = pd.DataFrame(y).add_prefix("y")
    formula = " + ".join(data) + " ~ 1"
    result = pairs(data.assign(arm=arm), formula, global_test=None, **options)
    return result.summary_frame(False)


def test_shaffer_on_many_outcomes_adds_up_their_largest_sets():
    frame = thirty_outcomes(method="bonferroni")
    pvalues, sets = frame.pvalue.to_numpy(), possible_truths(4, ["two-sided"] * 6)
    expected = []
    for own, p in enumerate(pvalues):
        sizes = []
        for rows in np.arange(180).reshape(30, 6):
            possible = ~sets[:, pvalues[rows] < p].any(axis=1)
            possible &= sets[:, rows == own].all(axis=1)
            sizes.append(sets[possible].sum(axis=1).max(initial=-180))
        expected.append(p * sum(sizes))
    assert_allclose(frame.minp, np.clip(expected, pvalues, 1))


def test_many_outcomes_are_permuted_in_little_memory():
    options = {"method": "permutation", "n_resamples": 199, "rng": 0}
    with within_100_mb():
        bound = thirty_outcomes(**options).minp
    free = thirty_outcomes(logical=False, **options).minp
    assert (bound <= free).all() and (bound < free).any()


def test_subgroups_taken_apart_give_bounds(monkeypatch):
    data = study(1, 3).assign(g=np.arange(96) // 48)
    options = {"by": "g", "subgroups": "both", "method": "bonferroni"}

    def minp(logical=True):
        return (
            pairs(data, "a ~ 1", logical=logical, **options).summary_frame(False).minp
        )

    exact, free = minp(), minp(logical=False)
    monkeypatch.setattr("mintest._adjust.truths._MOST_SETS", 10)
    apart = minp()
    assert (exact <= apart).all() and (apart <= free).all()
    assert (exact < apart).any() and (apart < free).any()


@pytest.mark.parametrize(
    ("arms", "side"), [(10, "two-sided"), (12, "two-sided"), (8, "greater")]
)
def test_past_the_limit_it_refuses_before_it_allocates(arms, side):
    with within_100_mb(), pytest.raises(ValueError, match="all pairs of 9 arms"):
        pairs(study(0, arms), alternative=side)
