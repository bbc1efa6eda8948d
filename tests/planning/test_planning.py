"""Power and sample size, against closed forms and plain loops.

The critical levels have a relative standard error of at most 1%, which moves a power by
at most 0.0015 at alpha = 0.05. `POWER` allows three of those. `count_tolerance` allows
three standard errors of as many independent draws as the step-down uses.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import mintest

POWER = 0.0045
Z = stats.norm
PAIRS = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])


def count_tolerance(spread, draws=2**15):
    return 3 * spread / np.sqrt(draws)


def equicorrelation(k, rho):
    return rho + (1 - rho) * np.eye(k)


def two_sided_power(mean, level):
    cut = Z.isf(level / 2)
    return Z.sf(cut - mean) + Z.cdf(-cut - mean)


def sidak(alpha, k):
    return 1 - (1 - alpha) ** (1 / k)


def all_inside(cut, means, rho):
    """P(every |statistic| <= cut), given their common factor and then integrated."""

    def given(factor):
        centres, scale = np.add(means, np.sqrt(rho) * factor), np.sqrt(1 - rho)
        inside = Z.cdf(cut, centres, scale) - Z.cdf(-cut, centres, scale)
        return Z.pdf(factor) * inside.prod()

    return integrate.fixed_quad(np.vectorize(given), -7, 7, n=60)[0]


@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_wald_power_is_the_noncentral_chi_square(alpha):
    effects = np.array([0.3, -2.0, 0.0])
    cov = equicorrelation(3, 0.4) * np.outer([1, 10, 0.1], [1, 10, 0.1])
    noncentrality = 50 * effects @ np.linalg.solve(cov, effects)
    expected = stats.ncx2.sf(stats.chi2.isf(alpha, 3), 3, noncentrality)
    table = mintest.power(effects, cov, 50, alpha=alpha)
    assert table.index.tolist() == ["combined", "minp", "wald"]
    assert table.columns.tolist() == ["power", "fwer", "ancr"]
    assert table.loc["wald", "power"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("copies", [1, 3])
def test_copies_of_one_hypothesis_are_a_z_test(copies):
    table = mintest.power([0.2] * copies, np.ones((copies, copies)), 100)
    expected = two_sided_power(2, 0.05)
    np.testing.assert_allclose(table, [[expected, 0, copies * expected]] * 3, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"split": "tests"},
        {"alpha": 0.2},
        {"global_test": "sum", "split": "tests"},
        {"global_test": "squares", "split": "tests"},
        {"alternative": "less", "split": "tests"},
        {"alternative": ["less", "two-sided", "greater", "less"]},
    ],
    ids=str,
)
def test_without_effects_the_power_is_alpha(options):
    alpha = options.get("alpha", 0.05)
    table = mintest.power(np.zeros(4), equicorrelation(4, -0.3), **options)
    np.testing.assert_allclose(table["power"], alpha, rtol=0.03)
    assert table.loc["minp", "fwer"] == pytest.approx(table.loc["minp", "power"])
    assert (table["fwer"] <= table["power"] + 1e-12).all()
    assert (table["ancr"] == 0).all()


@pytest.mark.parametrize(
    ("method", "alpha"),
    [("asymptotic", 0.05), ("asymptotic", 0.3), ("bonferroni", 0.3)],
)
def test_two_independent_hypotheses_step_down_as_sidak_or_holm(method, alpha):
    means = np.array([2.5, 0.0])
    level = sidak(alpha, 2) if method == "asymptotic" else alpha / 2
    first, second = two_sided_power(means, level), two_sided_power(means, alpha)
    each = first + (second - first) * first[::-1]
    row = mintest.power(means, np.eye(2), alpha=alpha, method=method).loc["minp"]
    assert row["power"] == pytest.approx(1 - (1 - first).prod(), abs=POWER)
    np.testing.assert_allclose(row[["ancr", "fwer"]], each, atol=count_tolerance(0.5))


@pytest.mark.parametrize("split", ["hypotheses", "tests"])
def test_combined_power_is_the_mass_outside_a_square_and_a_circle(split):
    def outside(level, means):
        overall = level if split == "hypotheses" else 1 - (1 - level) ** 2
        cut, squared_radius = Z.isf(level / 2), stats.chi2.isf(overall, 2)
        x = np.linspace(-cut, cut, 2001)
        half = np.minimum(cut, np.sqrt(np.maximum(squared_radius - x**2, 0)))
        inside = Z.cdf(half - means[1]) - Z.cdf(-half - means[1])
        return 1 - integrate.trapezoid(Z.pdf(x - means[0]) * inside, x)

    level = optimize.brentq(lambda level: outside(level, [0, 0]) - 0.05, 0.01, 0.05)
    table = mintest.power([1.8, -1.8], np.eye(2), split=split)
    expected = outside(level, [1.8, -1.8])
    assert table.loc["combined", "power"] == pytest.approx(expected, abs=POWER)


@pytest.mark.parametrize("alpha", [0.05, 1e-4])
def test_later_steps_use_the_correlations_of_those_left(alpha):
    # Two certain rejections leave six close hypotheses, which Holm would wrong.
    cov = np.eye(8)
    cov[2:, 2:] = equicorrelation(6, 0.8)
    cut = optimize.brentq(lambda c: 1 - all_inside(c, [0] * 6, 0.8) - alpha, 1, 6)
    means = [cut, 0, 0, 0, 0, 0]
    row = mintest.power([50, 50, *means], cov, alpha=alpha).loc["minp"]
    # Either the third hypothesis reaches the cut, or a true one is rejected first.
    tolerance = count_tolerance(0.5)
    assert 2.5 - tolerance < row["ancr"] < 3 - all_inside(cut, means, 0.8) + tolerance


@pytest.mark.parametrize(("k", "draws"), [(10, 2**15), (30, 2**13)])
def test_the_step_down_spends_all_of_alpha_on_the_true_hypotheses(k, draws):
    cov = equicorrelation(k, 0.7)
    table = mintest.power([50] * (k - 6) + [0] * 6, cov, alternative="greater")
    tolerance = count_tolerance(np.sqrt(0.05 * 0.95), draws)
    np.testing.assert_allclose(table["fwer"], 0.05, atol=tolerance)
    np.testing.assert_allclose(table["ancr"], k - 6)


@pytest.mark.parametrize(
    ("effects", "cov"),
    [
        ([2.5, 2, 0, 0, -1], 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))),
        (PAIRS @ [0, 0, 3.0], PAIRS @ PAIRS.T),
    ],
    ids=["regular", "singular"],
)
def test_closed_wald_rates_match_a_test_of_every_subset(effects, cov):
    n, k, false = 100_000, len(effects), np.not_equal(effects, 0)
    draws = np.random.default_rng(0).multivariate_normal(effects, cov, n)
    rejected = np.ones((n, k), dtype=bool)
    for size in range(1, k + 1):
        for subset in map(list, itertools.combinations(range(k), size)):
            block, x = cov[np.ix_(subset, subset)], draws[:, subset]
            wald = (x @ np.linalg.pinv(block, 1e-10) * x).sum(axis=1)
            cut = stats.chi2.isf(0.05, np.linalg.matrix_rank(block))
            rejected[:, subset] &= (wald >= cut)[:, None]
    row = mintest.power(effects, cov).loc["wald"]
    for name, values in [
        ("fwer", rejected[:, ~false].any(axis=1)),
        ("ancr", rejected[:, false].sum(axis=1)),
    ]:
        tolerance = count_tolerance(values.std(), 1 / (1 / n + 2**-15))
        assert row[name] == pytest.approx(values.mean(), abs=tolerance)


@pytest.mark.parametrize(
    ("effects", "cov", "options"),
    [
        ([1.2, 1.2, 0], equicorrelation(3, 0.8), {"split": "tests"}),
        (PAIRS @ [0, 0, 2.5], PAIRS @ PAIRS.T, {}),
        ([-1.0, -1, 0.3], equicorrelation(3, -0.3), {"alternative": "less"}),
        ([2.0, 2, 0], equicorrelation(3, 0.5), {"method": "bonferroni"}),
    ],
    ids=["tests", "singular", "one-sided", "bonferroni"],
)
def test_rates_match_a_loop_over_simulated_estimates(effects, cov, options):
    n, effects = 200, np.asarray(effects)
    false = effects < 0 if "alternative" in options else effects != 0
    outcomes = []
    for draw in np.random.default_rng(0).multivariate_normal(effects, cov, n):
        result = mintest.from_estimates(draw, cov, alpha=0.2, **options)
        frame = result.summary_frame()
        for pvalue, column in [
            (result.pvalue, "step_down"),
            (result.minp_pvalue, "minp"),
        ]:
            rejected = frame[column].to_numpy() <= 0.2
            outcomes += [pvalue <= 0.2, rejected[~false].any(), rejected[false].sum()]
    outcomes = np.reshape(outcomes, (n, 2, 3))
    table = mintest.power(effects, cov, alpha=0.2, **options).loc[["combined", "minp"]]
    # Four standard errors, since the cases make 24 comparisons between them.
    tolerance = 4 * outcomes.std(axis=0) / np.sqrt(n)
    np.testing.assert_array_less(np.abs(table - outcomes.mean(axis=0)), tolerance)


def test_a_function_of_ones_own_matches_the_test_it_imitates():
    effects, cov = [0.15, 0.3, 0.15], np.diag([1.0, 4, 1])

    def squares(estimates, cov):
        return estimates**2 @ (1 / cov.diagonal())

    own = mintest.power(effects, cov, 100, global_test=squares, split="tests")
    built_in = mintest.power(effects, cov, 100, global_test="squares", split="tests")
    # Its null law is a count in 65,536 draws: 2.2% of a level of 0.03, or 0.004 here.
    np.testing.assert_allclose(own, built_in, atol=0.012)
    assert own.loc["combined", "power"] > own.loc["minp", "power"] + 0.03


@pytest.mark.parametrize(
    ("global_test", "rho", "size"),
    [("wald", 0.9, 0.0705), ("wald", -0.9, 0.0705), ("sum", -0.9, 0.0947)],
)
def test_reporting_the_better_of_two_tests_inflates_the_size(global_test, rho, size):
    # Lu prints 0.07 and 0.095. With split="tests", the first step of a global p-value
    # of 0.05 is the chance that either test's p-value is that small.
    cut = stats.chi2.isf(0.05, 2 if global_test == "wald" else 1)
    estimates = [np.sqrt(cut * (1 + rho) / 2)] * 2
    result = mintest.from_estimates(
        estimates, equicorrelation(2, rho), global_test=global_test, split="tests"
    )
    assert result.global_pvalue == pytest.approx(0.05)
    assert result.global_first_step == pytest.approx(size, rel=0.03)


def test_one_sided_hypotheses_have_no_wald_row_and_no_power_the_wrong_way():
    right = mintest.power([2, 2], np.eye(2), alternative="greater")
    wrong = mintest.power([2, 2], np.eye(2), alternative="less")
    assert right.index.tolist() == ["combined", "minp"]
    expected = 1 - Z.cdf(Z.isf(sidak(0.05, 2)) - 2) ** 2
    assert right.loc["minp", "power"] == pytest.approx(expected, abs=POWER)
    assert wrong["power"].max() < 1e-3 and (wrong["ancr"] == 0).all()


def test_without_a_global_test_the_combined_test_is_minp():
    table = mintest.power([2, 1, 0], equicorrelation(3, 0.5), global_test=None)
    np.testing.assert_allclose(table.loc["combined"], table.loc["minp"])


def test_a_family_too_large_to_close_says_so():
    with pytest.warns(mintest.MintestWarning, match="limit is 16"):
        table = mintest.power([3] + [0] * 16, np.eye(17))
    assert table.isna().to_numpy().nonzero()[0].tolist() == [2, 2]
    level = sidak(0.05, 17)
    expected = 1 - (1 - two_sided_power(3, level)) * (1 - level) ** 16
    assert table.loc["minp", "power"] == pytest.approx(expected, abs=POWER)


def test_order_units_and_global_random_state_do_not_matter():
    effects = pd.Series({"a": 2.0, "b": 0.0, "c": -1.0})
    corr = [[1, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 1]]
    cov = pd.DataFrame(corr, effects.index, effects.index)
    sides = {"a": "greater", "b": "greater", "c": "less"}
    state = np.random.get_state()  # noqa: NPY002
    table = mintest.power(effects, cov, alternative=sides)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert table.equals(mintest.power(effects, cov, alternative=sides))

    units = pd.Series({"a": 1e6, "b": 1.0, "c": 1e-6})
    rescaled = 25 * cov * np.outer(units, units)
    other = mintest.power((effects * units)[::-1], rescaled, 25, alternative=sides)
    np.testing.assert_allclose(other, table, atol=1e-3)


def test_overwhelming_effects_are_always_found():
    table = mintest.power([1, 1, 0], equicorrelation(3, 0.5), 1e20)
    np.testing.assert_allclose(table, [[1, 0.05, 2]] * 3, atol=count_tolerance(0.22))


@pytest.mark.parametrize(
    ("effects", "target", "options"),
    [
        ([0.2, 0.1, 0], 0.8, {}),
        ([2e-4, 1e-4, 0], 0.99, {"split": "tests", "alpha": 0.01}),
        ([0.1, -0.5, -0.5], 0.5, {"alternative": "greater"}),  # it dips, then rises
        ([0.2, 0.1, 0], 0.9, {"method": "bonferroni", "global_test": "squares"}),
    ],
)
def test_sample_size_is_where_the_power_is_first_reached(effects, target, options):
    cov = equicorrelation(3, 0.3)
    nobs = mintest.sample_size(effects, cov, target, **options)
    before, at = (
        mintest.power(effects, cov, n, **options).loc["combined", "power"]
        for n in (nobs - 1, nobs)
    )
    assert type(nobs) is int
    assert before < target <= at


def test_sample_size_of_one_hypothesis_is_the_textbook_one():
    expected = np.ceil(((Z.isf(0.05) + Z.ppf(0.9)) * 2 / 0.3) ** 2)
    assert mintest.sample_size([0.3], [[4]], 0.9, alternative="greater") == expected
    assert mintest.sample_size([30], [[4]]) == 1


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        ([0, 0], {}, "every effect is zero"),
        ([-1, 0], {"alternative": "greater"}, "points away"),
        ([1e-200, 0], {}, "too small"),
        ([1, 1], {"power": 1}, "strictly between"),
        ([1, 1], {"power": 80}, "strictly between"),
        ([1, 1], {"power": np.nan}, "strictly between"),
    ],
)
def test_a_power_out_of_reach_is_refused(effects, options, message):
    with pytest.raises(ValueError, match=message):
        mintest.sample_size(effects, np.eye(2), **options)


@pytest.mark.parametrize("function", [mintest.power, mintest.sample_size])
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"cov": np.eye(3)}, ValueError, "2 effects need a 2 by 2"),
        (
            {"cov": pd.DataFrame(np.eye(2), [*"ac"], [*"ac"])},
            ValueError,
            "labels of cov",
        ),
        ({"cov": [[1, 2], [2, 1]]}, ValueError, "positive semi-definite"),
        ({"cov": np.ones((2, 2))}, ValueError, "'a', 'b' contradict cov"),
        ({"effects": [1, np.nan]}, ValueError, "is nan"),
        ({"alternative": ["less"] * 3}, ValueError, "3 entries"),
        ({"alternative": "less", "global_test": "wald"}, ValueError, "one-sided"),
        ({"global_test": lambda x, cov: np.nan}, ValueError, "returned NaN"),
        ({"global_test": lambda x, cov: 1 / 0}, ValueError, "ZeroDivisionError"),
        ({"global_test": None, "split": "tests"}, ValueError, "there is none"),
        ({"method": "bootstrap"}, ValueError, "needs data"),
        ({"alpha": 5}, ValueError, "alpha must"),
        ({"rng": 0}, TypeError, "no option 'rng'"),
        ({"small_sample": True}, TypeError, "no option 'small_sample'"),
    ],
)
def test_bad_input_names_its_cause(function, changes, error, message):
    arguments = {"effects": {"a": 1, "b": 2}, "cov": np.eye(2), **changes}
    with pytest.raises(error, match=message):
        function(**arguments)


@pytest.mark.parametrize("nobs", [0, -5, np.inf, np.nan, True, "10", [10, 20]])
def test_nobs_must_be_one_positive_number(nobs):
    with pytest.raises(ValueError, match="nobs must"):
        mintest.power([1], [[1]], nobs)
