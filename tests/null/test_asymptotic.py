"""The normal and t laws against closed forms, quadrature and plain simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, signal, special, stats

import mintest
from mintest._null.asymptotic.quadratic import weighted_chi2_sf

LEVELS = [0.9, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8, 1e-12]


def assert_within_bound(found, exact):
    """Three times the promised standard error."""
    exact = np.asarray(exact)
    assert (np.abs(found - exact) <= 3 * np.minimum(0.001, 0.01 * exact)).all(), (
        found,
        exact,
    )


def equicorrelated(k, rho):
    return np.full((k, k), rho) + (1 - rho) * np.eye(k)


def max_tail(cut, k, rho, two_sided=True, df=None):
    """P(some of k equicorrelated statistics exceeds the cut), given their factor."""
    if df is not None:
        logs = np.linspace(-30, 2.5, 900)
        density = stats.chi.pdf(np.exp(logs), df, scale=df**-0.5) * np.exp(logs)
        tails = [max_tail(cut * s, k, rho, two_sided) for s in np.exp(logs)]
        return integrate.trapezoid(density * tails, logs)
    factor, spread = np.linspace(-12, 12, 4001), np.sqrt(1 - rho)
    one = special.ndtr((rho**0.5 * factor - cut) / spread)
    if two_sided:
        one = one + special.ndtr((-(rho**0.5) * factor - cut) / spread)
    some = -np.expm1(k * np.log1p(-np.minimum(one, 1 - 1e-16)))
    return integrate.trapezoid(some * stats.norm.pdf(factor), factor)


def bivariate_union(level, global_level, rho, df=None, sum_test=False):
    """P(min p <= level or p_g <= global_level) at k=2, by quadrature over the angle."""
    law = stats.norm if df is None else stats.t(df)
    radius = stats.chi2(2, scale=0.5) if df is None else stats.f(2, df)
    angle = (np.arange(200_000) + 0.5) * 2 * np.pi / 200_000
    first, second = (
        np.cos(angle),
        rho * np.cos(angle) + np.sqrt(1 - rho**2) * np.sin(angle),
    )
    if sum_test:
        total = (first + second) / np.sqrt(2 + 2 * rho)
        reach = np.maximum(
            np.maximum(first, second) / law.isf(level), total / law.isf(global_level)
        )
        return radius.sf(np.maximum(reach, 1e-9) ** -2 / 2).mean()
    reach = np.maximum(np.abs(first), np.abs(second)) / law.isf(level / 2)
    return np.maximum(radius.sf(reach**-2 / 2), global_level).mean()


@pytest.mark.parametrize(
    ("k", "rho", "df"),
    [
        (2, 0, None),
        (9, 0, None),
        (9, 0.5, None),
        (30, 0.9, None),
        (9, 0.3, 12),
        (3, 0.8, 4),
    ],
)
@pytest.mark.parametrize("two_sided", [True, False])
def test_step_down_meets_its_error_bound(k, rho, df, two_sided):
    law = stats.norm if df is None else stats.t(df)
    for levels in np.array_split(LEVELS, -(-len(LEVELS) // k)):
        levels = np.sort(np.append(levels, np.linspace(0.91, 0.99, k - len(levels))))
        z = law.isf(levels / (1 + two_sided))
        result = mintest.from_estimates(
            z,
            equicorrelated(k, rho),
            df,
            alternative="two-sided" if two_sided else "greater",
            global_test=None,
        )
        frame = result.summary_frame(monotone=False)
        assert_allclose(frame.pvalue, levels, rtol=1e-6)
        shown = range(min(k, len(LEVELS)))
        steps = [max_tail(z[i], k - i, rho, two_sided, df) for i in shown]
        assert_within_bound(frame.minp[: len(steps)], steps)
        single = [max_tail(z[i], k, rho, two_sided, df) for i in shown]
        assert_within_bound(frame.first_step[: len(steps)], single)


@pytest.mark.parametrize(
    ("rho", "df"), [(0, None), (0.9, None), (-0.6, None), (0.5, 9)]
)
@pytest.mark.parametrize("level", LEVELS)
def test_first_step_with_wald_meets_its_error_bound(rho, df, level):
    z = (stats.norm if df is None else stats.t(df)).isf(level / 2)
    result = mintest.from_estimates([z, 0.7 * z], equicorrelated(2, rho), df)
    frame = result.summary_frame()
    exact = [
        bivariate_union(p, p, rho, df) for p in (*frame.pvalue, result.global_pvalue)
    ]
    found = np.array([*frame.first_step, result.global_first_step])
    assert_within_bound(
        found[np.array(exact) > 1e-12], np.array(exact)[np.array(exact) > 1e-12]
    )


@pytest.mark.parametrize("rho", [0, 0.8, -0.9])
@pytest.mark.parametrize("level", LEVELS[2:])
def test_first_step_with_the_sum_meets_its_error_bound(rho, level):
    z = stats.norm.isf(level)
    result = mintest.from_estimates(
        [z, 0.1], equicorrelated(2, rho), alternative="greater"
    )
    assert_allclose(
        result.global_pvalue, stats.norm.sf((z + 0.1) / np.sqrt(2 + 2 * rho))
    )
    exact = bivariate_union(level, level, rho, sum_test=True)
    assert_within_bound(result.summary_frame().first_step.iloc[0], exact)


@pytest.mark.parametrize("level", [0.3, 0.02, 1e-4, 1e-9])
def test_split_by_tests(level):
    rho, z = 0.6, stats.norm.isf(level / 2)
    result = mintest.from_estimates([z, 0.2], equicorrelated(2, rho), split="tests")
    exact = bivariate_union(level, max_tail(z, 2, rho), rho)
    assert_within_bound(result.summary_frame().first_step.iloc[0], exact)
    p_g = result.global_pvalue
    cut = optimize.brentq(lambda c: np.log(max_tail(c, 2, rho) / p_g), 0.01, 9.5)
    if p_g > 1e-12:
        assert_within_bound(
            result.global_first_step, bivariate_union(2 * stats.norm.sf(cut), p_g, rho)
        )


def test_many_small_effects_reject_the_global_null_but_name_nothing():
    result = mintest.from_estimates([1.8] * 10, np.eye(10))
    assert_allclose(result.global_pvalue, stats.chi2.sf(32.4, 10))
    assert_within_bound(result.minp_pvalue, 1 - (1 - 2 * stats.norm.sf(1.8)) ** 10)
    # Nothing rejects if each square is below its cut and their sum is below 32.4.
    cut, step = stats.chi2.isf(result.global_pvalue, 1), 1e-3
    square = np.diff(stats.chi2.cdf(np.clip(np.arange(-0.5, 32_401) * step, 0, cut), 1))
    total = square
    for _ in range(9):
        total = signal.fftconvolve(total, square)[: len(square)]
    assert_within_bound(result.pvalue, 1 - total.sum() + total[-1] / 2)  # 0.00361
    assert not result.summary_frame().reject.any()
    assert "no single effect can be named" in " ".join(str(result.summary()).split())


def test_one_large_effect_is_named_though_wald_sees_nothing():
    result = mintest.from_estimates([3.2] + [0] * 9, np.eye(10))
    assert result.global_pvalue == pytest.approx(0.42, abs=0.005)
    assert_within_bound([result.minp_pvalue, result.pvalue], [0.0137, 0.0142])
    assert result.summary_frame().reject.tolist() == [True] + [False] * 9


def simulate(corr, df, size=400_000):
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(np.zeros(len(corr)), corr, size, method="eigh")
    return draws if df is None else draws / np.sqrt(rng.chisquare(df, (size, 1)) / df)


CORR = (-0.6) ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
# Three standard errors of the plain simulation and of the result together.
SIMULATED = 3 * np.hypot(0.5 / np.sqrt(400_000), 0.001)


@pytest.mark.parametrize("df", [None, 8])
def test_mixed_alternatives_against_simulation(df):
    law = stats.norm if df is None else stats.t(df)
    alternatives = ["two-sided", "greater", "less", "two-sided"]
    result = mintest.from_estimates(
        [2.4, -0.4, -1.5, 0.9], CORR, df, alternative=alternatives
    )
    assert result.global_pvalue is None
    t = simulate(CORR, df)
    p = law.sf(np.column_stack([abs(t[:, 0]), t[:, 1], -t[:, 2], abs(t[:, 3])])) * [
        2,
        1,
        1,
        2,
    ]
    frame = result.summary_frame(monotone=False)
    raw = frame.pvalue.to_numpy()
    assert_allclose(
        frame.minp, [(p[:, raw >= a].min(1) <= a).mean() for a in raw], atol=SIMULATED
    )
    assert_allclose(
        frame.first_step, [(p.min(1) <= a).mean() for a in raw], atol=SIMULATED
    )


@pytest.mark.parametrize("df", [None, 8])
@pytest.mark.parametrize("test", ["squares", "sum", "function"])
def test_other_global_tests_against_simulation(df, test):
    law = stats.norm if df is None else stats.t(df)
    errors = np.array([1, 10, 0.1, 2])
    t = np.vstack([[2.2, 1.6, 1.0, 1.9], simulate(CORR, df)])
    scores = stats.norm.isf(law.sf(t))
    statistic = {
        "squares": (scores**2).sum(axis=1),
        "sum": np.abs(scores.sum(axis=1)) / np.sqrt(CORR.sum()),
        "function": np.abs(t).sum(axis=1),
    }[test]
    p_g = stats.rankdata(-statistic) / len(t)
    rival = p_g
    if test == "sum":  # it joins the other tests as the sum of the t statistics does
        rival = 2 * law.sf(np.abs(t.sum(axis=1)) / np.sqrt(CORR.sum()))
    smallest = np.minimum(2 * law.sf(np.abs(t)).min(axis=1), rival)

    def absolute_sum(estimates, cov):
        return np.abs(estimates / np.sqrt(np.diag(cov))).sum()

    result = mintest.from_estimates(
        t[0] * errors,
        CORR * np.outer(errors, errors),
        df,
        global_test=absolute_sum if test == "function" else test,
    )
    assert result.global_statistic == pytest.approx(statistic[0])
    assert result.global_pvalue == pytest.approx(p_g[0], abs=SIMULATED)
    frame = result.summary_frame()
    expected = [(smallest <= a).mean() for a in frame.pvalue]
    assert_allclose(frame.first_step, expected, atol=SIMULATED)


@pytest.mark.parametrize("statistic", [1e-6, 0.3, 4, 30, 200, 900])
def test_weighted_chi_square_tail(statistic):
    for df in (1, 3, 400):
        exact = stats.chi2.sf(statistic, df)
        assert_allclose(
            weighted_chi2_sf(2 * statistic, np.full(df, 2.0)), exact, rtol=1e-6
        )
    # Two exponentials with means 6 and 2.
    exact = 1.5 * np.exp(-statistic / 6) - 0.5 * np.exp(-statistic / 2)
    assert_allclose(
        weighted_chi2_sf(statistic, np.array([3.0, 3, 1, 1])), exact, rtol=1e-6
    )


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize("z", [-0.5, 0.3, 2.1, 7.0])
@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("split", ["hypotheses", "tests"])
def test_a_family_of_one_needs_no_adjustment(alternative, z, copies, split):
    result = mintest.from_estimates(
        [z] * copies,
        np.ones((copies, copies)),
        11,
        alternative=alternative,
        split=split,
    )
    raw = stats.t.sf(z, 11) if alternative == "greater" else 2 * stats.t.sf(abs(z), 11)
    frame = result.summary_frame()[["pvalue", "minp", "first_step", "step_down"]]
    assert_allclose(frame, raw, rtol=1e-6)
    assert_allclose([result.pvalue, result.global_pvalue], raw, rtol=1e-6)


def test_bonferroni_and_holm():
    raw = np.array([0.03, 0.002, 0.2, 0.01])
    z = stats.norm.isf(raw / 2)
    p_g = stats.chi2.sf(z @ z, 4)
    for split, single, overall in (("hypotheses", 5, 5), ("tests", 8, 2)):
        result = mintest.from_estimates(z, np.eye(4), method="bonferroni", split=split)
        frame = result.summary_frame()
        assert_allclose(frame.minp, [0.06, 0.008, 0.2, 0.03])
        assert_allclose(frame.first_step, np.minimum(single * raw, 1))
        assert_allclose(frame.step_down, [0.06, single * 0.002, 0.2, 0.03])
        assert_allclose(result.global_first_step, overall * p_g)


@pytest.mark.parametrize("z", [9.0, 20.0, 45.0])
def test_beyond_the_bound_values_stay_between_raw_and_bonferroni(z):
    frame = mintest.from_estimates(
        [z, z - 1, 1], equicorrelated(3, 0.5)
    ).summary_frame()
    assert (frame.pvalue <= frame.step_down).all()
    assert (frame.first_step <= 4 * frame.pvalue * (1 + 1e-12)).all()


def test_global_random_state_is_neither_used_nor_changed():
    tables = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        tables.append(mintest.from_estimates([2, 1, 3, 0.5], CORR).summary_frame())
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    assert tables[0].equals(tables[1])
