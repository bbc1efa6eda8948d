"""Intervals and margins: the score pivot, inverted permutations and populations."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from mintest import MintestWarning, treatment_effects
from mintest._pivots.score import Score

Z = stats.norm.isf(0.025)


def two_by_two(x1, n1, x0, n0):
    y = np.append(np.arange(n1) < x1, np.arange(n0) < x0)
    return pd.DataFrame({"y": 1 * y, "arm": np.repeat([1, 0], [n1, n0])})


def default(*table, **options):
    return treatment_effects(
        "y ~ 1", two_by_two(*table), "arm", n_resamples=99, **options
    )


def score_of(x1, n1, x0, n0, copies=1):
    """With Miettinen and Nurminen's factor N / (N - 1) on the variance."""
    sizes = np.tile([n1, n0], (copies, 1))
    shares = [x1, x0] / sizes
    return Score(shares @ [1, -1], shares, sizes * (1 - 1 / (n1 + n0)))


def plain_scores(x1, n1, x0, n0, value):
    """Miettinen and Nurminen's z and Gart and Nam's, by maximising the likelihood."""
    x, n = np.array([x1, x0]), np.array([n1, n0])

    def deviance(p0):
        p = np.array([p0 + value, p0])
        return -(special.xlogy(x, p) + special.xlogy(n - x, 1 - p)).sum()

    bounds = max(0, -value), min(1, 1 - value)
    best = optimize.minimize_scalar(
        deviance, bounds=bounds, method="bounded", options={"xatol": 1e-12}
    )
    p, n = np.array([best.x + value, best.x]), n * (1 - 1 / n.sum())
    variance = (p * (1 - p) / n).sum()
    z = (x1 / n1 - x0 / n0 - value) / variance**0.5
    skew = (p * (1 - p) * (1 - 2 * p) / n**2) @ [1, -1] / variance**1.5 / 6
    roots = np.roots([skew, 1, -skew - z])
    return z, roots[np.abs(roots - z).argmin()]


# Newcombe (1998), Statistics in Medicine 17, 873-890: examples (a) to (d).
PUBLISHED = [
    ((56, 70, 48, 80), (0.0528, 0.3382)),
    ((9, 10, 3, 10), (0.1700, 0.8406)),
    ((6, 7, 2, 7), (0.0342, 0.8534)),
    ((5, 56, 0, 29), (-0.0326, 0.1933)),
]


@pytest.mark.parametrize(("table", "ends"), PUBLISHED)
def test_each_end_is_miettinen_and_nurminens_unless_skewness_widens_it(table, ends):
    found = score_of(*table, copies=2).value(np.array([Z, -Z]))
    for end, published, cut in zip(found, ends, (Z, -Z), strict=True):
        plain, corrected = plain_scores(*table, published)
        assert plain == pytest.approx(cut, abs=2e-3)
        if abs(corrected) >= abs(plain):
            assert end == pytest.approx(published, abs=5e-5)
        else:
            assert (published - end) * cut > 0
            assert plain_scores(*table, end)[1] == pytest.approx(cut, abs=1e-5)


@pytest.mark.parametrize("table", [(0, 40, 4, 400), (3, 50, 1, 100), (97, 100, 50, 50)])
@pytest.mark.parametrize("value", [-0.12, -0.05, 0.09])
def test_the_score_is_the_smaller_of_two_found_numerically(table, value):
    plain, corrected = plain_scores(*table, value)
    smaller = np.isreal(corrected) and 1 < abs(corrected) < abs(plain)
    expected = corrected if smaller else plain
    found = score_of(*table).statistic(np.array([value]))
    assert found == pytest.approx(expected, abs=1e-5)


@st.composite
def tables(draw):
    n1, n0 = draw(st.integers(5, 500)), draw(st.integers(5, 500))
    return draw(st.integers(0, n1)), n1, draw(st.integers(0, n0)), n0


@given(tables())
@example((0, 40, 4, 400))
@example((0, 5, 1, 12))
def test_the_score_falls_and_value_inverts_it(table):
    values = np.linspace(-0.99, 0.99, 397)
    score = score_of(*table, copies=len(values))
    statistics = score.statistic(values)
    assert (np.diff(statistics) < 0).all()
    assert_allclose(score.value(statistics), values, atol=1e-6)


def test_one_event_does_not_rule_out_a_benefit():
    """Newcombe's hybrid interval is (-0.062, 0.054)."""
    assert_allclose(default(1, 100, 0, 50).conf_int(), [[-0.062, 0.054]], atol=0.005)


def test_a_small_arm_without_events_shows_no_equivalence():
    """0 of 40 has a chance of 0.2 at a risk of 4%, three points above the other's."""
    assert default(0, 40, 4, 400).equivalence(0.03).pvalue.iloc[0] > 0.1


def exact_chance(event, n1, p1, n0, p0):
    """An upper bound: the unlikely tables all count."""
    chances = np.outer(
        *(stats.binom.pmf(range(n + 1), n, p) for n, p in [(n1, p1), (n0, p0)])
    )
    likely = np.argwhere(chances > 1e-3)
    return 1 - sum(
        chances[x1, x0]
        for x1, x0 in likely
        if x1 + x0 in (0, n1 + n0) or not event(x1, n1, x0, n0)
    )


def test_the_interval_for_a_rare_risk_covers():
    def misses(*table):
        lower, upper = default(*table).conf_int().iloc[0]
        return not lower <= -0.05 <= upper

    assert exact_chance(misses, 100, 0.01, 50, 0.06) <= 0.06


def test_non_inferiority_of_a_high_cure_rate_holds_its_level():
    def rejects(*table):
        return default(*table, value=-0.05, alternative="greater").pvalue <= 0.025

    assert exact_chance(rejects, 100, 0.94, 100, 0.99) <= 0.03


def test_a_named_method_warns_of_a_margin_with_few_events():
    arguments = "y ~ 1", two_by_two(97, 100, 99, 100), "arm"
    with pytest.warns(MintestWarning, match=r"corrections=\['score'\]"):
        treatment_effects(*arguments, value=-0.05, method="asymptotic")


def trial(n=60, k=1, effect=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": 1 * (np.arange(n) % 3 == 0), "x": rng.normal(size=n)})
    y = rng.normal(size=(n, k)) + (effect * data.arm + data.x).to_numpy()[:, None]
    return data.join(pd.DataFrame(y).add_prefix("y")).assign(
        s=np.arange(n) // 15, g=np.arange(n) % 30, w=rng.uniform(1, 2, n)
    )


def test_a_simultaneous_interval_holds_the_pointwise_one():
    for seed in range(10):
        result = treatment_effects(
            "y0 ~ 1", trial(seed=seed), "arm", method="bootstrap", n_resamples=99, rng=0
        )
        wider = (result.conf_int() - result.conf_int(adjust=None)) * [-1, 1]
        assert (wider > -1e-9).all(axis=None)


def test_large_effects_do_not_narrow_simultaneous_intervals():
    """Permuted along with the outcomes, they would make them look correlated."""
    formula = " + ".join(f"y{i}" for i in range(10)) + " ~ x"
    result = treatment_effects(
        formula,
        trial(150, 10, effect=10),
        "arm",
        method="permutation",
        rng=0,
        global_test=None,
    )
    frame = result.summary_frame()
    cuts = (result.conf_int().upper - frame.estimate) / frame.std_err
    # Šidák's, for independent outcomes. A quantile of 9,999 draws errs by 0.02 here.
    assert cuts.mean() == pytest.approx(stats.t.isf((1 - 0.95**0.1) / 2, 98), abs=0.08)


# Darwin's maize (Fisher 1935): crossed less self-fertilised, in eighths of an inch.
MAIZE = np.array([49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48.0])


def test_inverting_darwins_maize_gives_the_enumerated_interval():
    data = pd.DataFrame({"y": np.append(MAIZE, 0 * MAIZE)})
    data = data.assign(arm=np.repeat([1, 0], 15), pair=np.tile(np.arange(15), 2))
    options = {"method": "permutation", "n_resamples": 2**15, "invert": True}
    result = treatment_effects("y ~ 1", data, "arm", strata="pair", **options)
    ends = result.conf_int().iloc[0].to_numpy()
    assert_allclose(ends, [-1 / 6, 41], atol=1e-6)
    signs = np.array(list(product([-1, 1], repeat=15)))

    def pvalue(effect):
        sums = np.abs(signs @ (MAIZE - effect))
        return np.mean(sums >= sums[-1] - 1e-9)

    for end, outward in zip(ends, (-1e-3, 1e-3), strict=True):
        assert pvalue(end + outward) <= 0.05 < pvalue(end - outward)


@pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": "s", "weights": "w"},
        {"cluster": "g"},
        {"interact": True},
        {"alternative": "greater"},
    ],
    ids=str,
)
def test_the_test_changes_its_mind_at_each_inverted_end(options):
    arguments = "y0 ~ x", trial(effect=2), "arm"
    options = options | {"method": "permutation", "n_resamples": 399, "rng": 1}
    ends = treatment_effects(*arguments, invert=True, **options).conf_int().iloc[0]
    assert np.isfinite(ends).sum() == 2 - ("alternative" in options)
    for end, outward in zip(ends, (-1e-5, 1e-5), strict=True):
        if np.isfinite(end):
            outside, inside = (
                treatment_effects(*arguments, value=end + step, **options).pvalue
                for step in (outward, -outward)
            )
            assert outside <= 0.05 < inside


@pytest.mark.parametrize("by_strata", [False, True])
def test_the_population_adds_the_predicted_effects_to_the_influence(by_strata):
    data = trial(120).assign(y0=lambda d: d.y0 + d.arm * (2 * d.x + d.s))
    x = np.eye(8)[data.s] if by_strata else np.column_stack([data.x**0, data.x])
    y, effects, influence = data.y0.to_numpy(), 0, np.zeros(120)
    for sign, rows in [(1, data.arm == 1), (-1, data.arm == 0)]:
        inverse = np.linalg.pinv(x[rows])
        predicted, leverage = x @ inverse @ y[rows], np.diag(x[rows] @ inverse)
        residuals = (y - predicted)[rows] / np.sqrt(1 - leverage)
        influence[rows] = sign * (x.mean(axis=0) @ inverse) * residuals
        effects += sign * predicted
    formula, strata = ("y0 ~ 1", "s") if by_strata else ("y0 ~ x", None)
    options = {"interact": True, "strata": strata, "method": "asymptotic"}
    for population in (False, True):
        result = treatment_effects(
            formula, data, "arm", population=population, **options
        )
        term = population * (effects - effects.mean()) / 120
        assert_allclose(
            result.summary_frame()[["estimate", "std_err"]],
            [[effects.mean(), np.linalg.norm(influence + term)]],
        )


def test_a_wild_interval_from_six_clusters_holds_the_ts():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(6), [3, 5, 8, 12, 19, 30])
    for _ in range(10):
        data = pd.DataFrame(
            {"y": rng.normal(size=77), "g": cluster, "arm": cluster % 2}
        )
        t, wild = (
            treatment_effects("y ~ 1", data, "arm", cluster="g", **options)
            .conf_int()
            .iloc[0]
            for options in (
                {"method": "asymptotic"},
                {"method": "wild", "n_resamples": 99, "rng": 0},
            )
        )
        assert wild.lower <= t.lower + 1e-6
        assert wild.upper >= t.upper - 1e-6


@pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
def test_a_large_effect_does_not_hide_the_errors_skewness_from_its_interval():
    rng, arm = np.random.default_rng(1), 1 * (np.arange(100) < 20)
    # Five copies of the same skewed errors, one of which is the treated arm's.
    errors = np.tile(np.exp(1.5 * stats.norm.ppf((np.arange(20) + 0.5) / 20)), 5)
    data = pd.DataFrame({"y": errors + 50 * arm, "z": rng.normal(size=100), "arm": arm})
    orders = [rng.permutation(100) for _ in range(399)]
    result = treatment_effects(
        "y + z ~ 1", data, "arm", method="permutation", resamples=orders, add_one=False
    )
    frame, ends = result.summary_frame(), result.conf_int(adjust=None)

    def critical(y):
        drawn = [
            stats.ttest_ind(y[arm[o] == 1], y[arm[o] == 0], equal_var=False).statistic
            for o in orders
        ]
        return np.sort(np.abs(drawn))[-20]

    y, z = data[["y", "z"]].to_numpy().T
    without_effect = critical(y - frame.estimate.iloc[0] * arm)
    assert without_effect > critical(y)
    half_widths = (ends.upper - frame.estimate) / frame.std_err
    assert half_widths.tolist() == pytest.approx([without_effect, critical(z)])
    assert pickle.loads(pickle.dumps(result)).conf_int().equals(result.conf_int())
