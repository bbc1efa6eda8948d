"""Weights, tiers and bounds, against graphicalMCP, closed forms and plain loops."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import ttost_ind

import mintest
from mintest import from_estimates, treatment_effects

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
ADJUSTED = ["pvalue", "minp", "first_step", "step_down"]
DRAWS = {"n_resamples": 199, "rng": 0}
METHODS = [
    {"method": "asymptotic"},
    {"method": "asymptotic", "split": "tests"},
    {"method": "asymptotic", "alternative": "greater"},
    {"method": "asymptotic", "global_test": "squares"},
    {"method": "bonferroni"},
    {"method": "sidak", "split": "tests"},
    {"method": "permutation", **DRAWS},
    {"method": "wild", "split": "tests", **DRAWS},
    {"method": "bootstrap", "alternative": "greater", **DRAWS},
]


def study(seed=0, n=90, arms=2):
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % arms
    y = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1))
    y += np.outer(arm, [1.1, 0.9, 0.6, 0.1])
    return pd.DataFrame(y, columns=list("abcd")).assign(arm=arm)


def run(outcomes="a + b + c + d", data=None, **options):
    data = study() if data is None else data
    return treatment_effects(f"{outcomes} ~ 1", data, "arm", **options)


def agree(first, second, tolerance=1e-9):
    assert_allclose(*(r.summary_frame()[ADJUSTED] for r in (first, second)), tolerance)
    assert_allclose(first.conf_int(), second.conf_int(), tolerance)
    assert first.pvalue == pytest.approx(second.pvalue, tolerance)


@pytest.mark.parametrize(
    ("options", "expected", "tolerance"),
    [
        ({"importance": [0.5, 0.3, 0.2]}, [0.03262, 0.01225, 0.03262], 0.03),
        (
            {"importance": {"x1": 2.5, "x2": 1.5}, "method": "bonferroni"},
            [0.035, 0.0133333, 0.035],
            1e-5,
        ),
        ({"tiers": [["x1"], ["x2"], ["x3"]]}, [0.03, 0.03, 0.03], 1e-9),
    ],
)
def test_graphical_mcp(options, expected, tolerance):
    # graphicalMCP 0.2.8. The integral's standard error is at most 1% of its value.
    scores, corr = stats.norm.isf([0.03, 0.004, 0.01]), (np.eye(3) + 1) / 2
    result = from_estimates(
        scores, corr, alternative="greater", global_test=None, **options
    )
    assert_allclose(result.summary_frame().step_down, expected, tolerance)


@pytest.mark.parametrize("method", ["asymptotic", "sidak"])
@pytest.mark.parametrize(
    "sides", [["two-sided"] * 5, ["greater", "two-sided"] * 2 + ["less"]]
)
@pytest.mark.parametrize("size", [0.4, 1, 1.7])
def test_weights_on_independent_statistics(method, sides, size):
    weights, scores = np.array([5, 1, 0.2, 1, 2]), size * np.array([1.5, 2.2, 3, -1, 1])
    result = from_estimates(
        scores,
        np.eye(5),
        importance=weights,
        alternative=sides,
        global_test=None,
        method=method,
    )
    frame = result.summary_frame(monotone=False)
    levels = frame.pvalue.to_numpy() / weights
    chances = np.minimum(np.outer(levels, weights), 1)
    later = levels >= levels[:, None]
    for column, among in [("first_step", True), ("minp", later)]:
        expected = 1 - np.prod(1 - chances * among, axis=1)
        allowed = 3 * np.minimum(0.001, 0.01 * expected) if method != "sidak" else 1e-12
        assert (np.abs(frame[column] - expected) <= allowed).all()


@pytest.mark.parametrize(
    ("df", "global_test"), [(None, "wald"), (8, "wald"), (None, "sum")]
)
def test_the_global_test_has_the_mean_weight(df, global_test):
    corr, weights, n = (
        0.6 ** np.abs(np.subtract.outer(*[range(3)] * 2)),
        [6, 2, 1],
        10**6,
    )
    result = from_estimates(
        [1.2, 2.9, 0.3], corr, df, importance=weights, global_test=global_test
    )
    law = stats.norm if df is None else stats.t(df)
    draws = stats.multivariate_t(None, corr, df or np.inf, seed=0).rvs(n)
    wald = (draws @ np.linalg.inv(corr) * draws).sum(axis=1)
    overall = stats.chi2.sf(wald, 3) if df is None else stats.f.sf(wald / 3, 3, df)
    if global_test == "sum":
        overall = 2 * law.sf(np.abs(draws.sum(axis=1)) / np.sqrt(corr.sum()))
    smallest = np.minimum(
        (2 * law.sf(np.abs(draws)) / weights).min(axis=1), overall / 3
    )
    frame = result.summary_frame()
    levels = [*(frame.pvalue / weights), result.global_pvalue / 3]
    expected = (smallest[:, None] <= levels).mean(axis=0)
    error = np.sqrt(expected / n + np.minimum(0.001, 0.01 * expected) ** 2)
    found = [*frame.first_step, result.global_first_step]
    assert (np.abs(found - expected) <= 4 * error + 1e-9).all()


def test_weights_among_draws():
    weights = np.array([1, 4, 2, 0.5])
    result = run(importance=weights, method="wild", add_one=False, **DRAWS)
    law = result._record.law
    values = np.column_stack([law.statistics, law.global_statistics])
    pvalues = (values[None, 1:] >= values[:, None] - 1e-9).mean(axis=1)
    own, *draws = pvalues / np.append(weights, weights.mean())
    frame, draws = result.summary_frame(monotone=False), np.array(draws)
    for i, level in enumerate(own[:4]):
        reached = draws <= level + 1e-12
        assert frame.first_step.iloc[i] == reached.any(axis=1).mean()
        assert (
            frame.minp.iloc[i] == reached[:, :4][:, own[:4] >= level].any(axis=1).mean()
        )


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_structure_that_says_nothing_changes_nothing(options):
    plain = run(**options)
    agree(plain, run(importance=[3] * 4, tiers=[list("dcba")], logical=True, **options))


@given(st.sampled_from(METHODS), st.floats(1e-3, 1e3), st.permutations(list("abcd")))
def test_the_scale_of_the_weights_and_the_order_do_not_matter(options, scale, order):
    weights, tiers = {"a": 1, "b": 3, "c": 0.5, "d": 1}, [["c", "a", "b"], ["d"]]
    first = run(importance=weights, tiers=tiers, **options).summary_frame()
    scaled = {name: scale * weight for name, weight in weights.items()}
    second = run(" + ".join(order), importance=scaled, tiers=tiers, **options)
    assert_allclose(
        second.summary_frame().loc[first.index, ADJUSTED], first[ADJUSTED], 1e-5
    )


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_intervals_follow_the_weights(options):
    heavy = run(importance={"c": 20}, **options)
    lower, plain = heavy.conf_int().lower, run(**options).conf_int().lower
    assert lower.iloc[2] > plain.iloc[2]
    assert lower.iloc[0] < plain.iloc[0]
    assert_array_equal(lower > 0, heavy.summary_frame().first_step <= 0.05)
    assert_allclose(
        heavy.conf_int(adjust=None), run(**options).conf_int(adjust=None), 0.1
    )


def test_weighted_bonferroni_intervals():
    result = from_estimates(
        [0, 0], np.eye(2), importance=[4, 1], method="bonferroni", global_test=None
    )
    assert_allclose(result.conf_int().upper, stats.norm.isf([0.02, 0.005]))


@pytest.mark.parametrize("options", [*METHODS, {"method": "simes"}], ids=str)
@pytest.mark.parametrize("arms", [2, 3])
def test_tiers_are_the_tiers_run_apart(options, arms):
    data = study(arms=arms)
    data.loc[::7, "c"] = np.nan
    whole = run(data=data, tiers=[["c", "b"], ["d", "a"]], **options)
    first = run("b + c", data, **options)
    later = run("a + d", data, **options | {"global_test": None, "split": None})
    frame, own, rest = (r.summary_frame() for r in (whole, first, later))
    assert frame.tier.tolist() == np.repeat([2, 1, 1, 2], arms - 1).tolist()
    assert_allclose(frame.loc[own.index, ADJUSTED], own[ADJUSTED], 1e-6)
    assert whole.global_df == first.global_df
    for name in ("pvalue", "global_pvalue", "global_statistic", "minp_pvalue"):
        assert getattr(whole, name) == pytest.approx(getattr(first, name), 1e-6)
    for column in ("minp", "step_down"):
        expected = np.maximum(rest.minp, own[column].max())
        assert_allclose(frame.loc[rest.index, column], expected, 1e-6)
    apart = pd.concat([first.conf_int(), later.conf_int()])
    assert_allclose(whole.conf_int().loc[apart.index], apart, 1e-6)
    agree(whole, pickle.loads(pickle.dumps(whole)))


def test_a_first_tier_has_its_own_wald_test_where_the_family_has_none():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20, 30))).add_prefix("y")
    names, data["arm"] = list(data), np.arange(20) % 2
    result = run(" + ".join(names), data, tiers=[names[:2], names[2:]])
    assert result.global_test == "wald"
    assert result.global_pvalue == pytest.approx(run("y0 + y1", data).global_pvalue)


def test_tiers_of_fits_and_of_means():
    data = study(arms=3)
    fits = {y: smf.ols(f"{y} ~ C(arm)", data).fit(cov_type="HC2") for y in "ab"}
    names = ["C(arm)[T.2]"], ["C(arm)[T.1]"]
    result = mintest.combined_test(fits, tiers=names, small_sample=True)
    alone = mintest.combined_test(fits, names[0], small_sample=True)
    assert result.global_pvalue == pytest.approx(alone.global_pvalue)
    result = mintest.mean_test(data, tiers=[["d", "c"], ["a", "b", "arm"]])
    assert result.pvalue == pytest.approx(mintest.mean_test(data[["c", "d"]]).pvalue)


def test_closed_tests_follow_or_refuse():
    weighted = run(importance={"b": 4}, method="bonferroni")
    with pytest.raises(ValueError, match=r"ignore importance.*closed\('combined'\)"):
        weighted.closed()
    pair = run("c + d", importance={"d": 9})
    expected = np.maximum(pair.summary_frame().pvalue, pair.pvalue)
    assert_allclose(pair.closed("combined"), expected)
    tiered = run(tiers=[["a"], ["b", "c", "d"]])
    assert_array_equal(tiered.closed("minp"), tiered.summary_frame().minp)
    with pytest.raises(ValueError, match="order of the tiers"):
        tiered.closed("combined")


@given(st.lists(st.floats(-4, 4), min_size=1, max_size=7), st.booleans())
@pytest.mark.parametrize(
    ("method", "peer"), [("sidak", "holm-sidak"), ("simes", "hommel")]
)
def test_sharper_bounds(method, peer, scores, by_tests):
    k, split = len(scores), "tests" if by_tests else "hypotheses"
    result = from_estimates(scores, np.eye(k), method=method, split=split)
    frame = result.summary_frame()
    with np.errstate(divide="ignore"):
        assert_allclose(frame.minp, multipletests(frame.pvalue, method=peer)[1], 1e-8)
    among = 1 - (1 - frame.pvalue.min()) ** k
    if method == "simes":
        among = (np.sort(frame.pvalue) * k / np.arange(1, k + 1)).min()
    assert result.minp_pvalue == pytest.approx(among)
    own, overall = (2, 2) if by_tests else ((k + 1) / k, k + 1)
    expected = min(own * among, overall * result.global_pvalue, 1)
    assert result.pvalue == pytest.approx(expected)
    assert_allclose(frame.step_down, np.clip(frame.minp, min(own * among, 1), 1), 1e-8)
    if method == "simes":
        assert_allclose(frame.first_step, np.minimum(own * frame.minp, 1))
        plain = from_estimates(scores, np.eye(k), method="bonferroni", split=split)
        assert_allclose(result.conf_int(), plain.conf_int())


def test_sidak_intervals():
    result = from_estimates([0] * 4, np.eye(4), method="sidak")
    assert_allclose(result.conf_int().upper, stats.norm.isf((1 - 0.96**0.25) / 2))


@pytest.mark.parametrize("method", ["sidak", "simes"])
def test_one_sided_tests_that_pull_apart_draw_a_warning(method):
    def warnings(alternative):
        cov = [[1, 0.6], [0.6, 1]]
        return from_estimates(
            [1, 2], cov, method=method, alternative=alternative
        )._record.warnings

    assert "negative correlation, -0.60" in warnings(["less", "greater"])[0]
    assert not warnings("less") + warnings("two-sided")


def test_equivalence_is_statsmodels_tost_and_holm():
    data, margins = study(), {"a": 1.5, "b": 1.5, "c": 1.2, "d": 0.9}
    found = run(cov_type="nonrobust", value=0.1, alternative="less").equivalence(
        margins
    )
    arms = data[data.arm == 1], data[data.arm == 0]
    expected = [
        ttost_ind(arms[0][y], arms[1][y], 0.1 - m, 0.1 + m)[0]
        for y, m in margins.items()
    ]
    reject, adjusted, *_ = multipletests(expected, method="holm")
    assert_allclose(found[["pvalue", "adjusted"]].T, [expected, adjusted])
    assert_array_equal(found.equivalent, reject)


@pytest.mark.parametrize("method", ["permutation", "wild", "bootstrap"])
@pytest.mark.parametrize("arms", [2, 3])
def test_equivalence_counts_each_tail_of_the_draws(method, arms):
    data = study(arms=arms)[: 80 - 9 * arms].assign(d=lambda d: np.exp(d.d))
    result = run("d", data, method=method, **DRAWS)
    frame = result.summary_frame()
    upward = run("d", data, method=method, alternative="greater", **DRAWS)
    draws, margin = upward._record.law.statistics[1:], 2.5 * frame.std_err
    above = (draws >= ((frame.estimate + margin) / frame.std_err).to_numpy()).sum(0)
    below = (draws <= ((frame.estimate - margin) / frame.std_err).to_numpy()).sum(0)
    for tested in (result, upward):
        assert_allclose(
            tested.equivalence(list(margin)).pvalue,
            (np.maximum(above, below) + 1) / 200,
        )


def test_the_power_of_weights_and_tiers():
    means, weights = np.array([2.5, 1.5, 0]), np.array([3, 1, 2])
    alone = {"global_test": None}

    def chance(level, mean=means):
        cuts = stats.norm.isf(level / 2)
        return stats.norm.sf(cuts - mean) + stats.norm.sf(cuts + mean)

    level = optimize.brentq(lambda a: np.prod(1 - a * weights) - 0.95, 0, 0.02)
    for method in ("asymptotic", "sidak"):
        table = mintest.power(
            means, np.eye(3), importance=weights, method=method, **alone
        )
        expected = 1 - np.prod(1 - chance(level * weights))
        assert table.power["minp"] == pytest.approx(expected, abs=0.003)
        assert "wald" not in table.index

    tiers = [["x1"], ["x2"], ["x3"]]
    reached = np.cumprod(chance(0.05))
    row = mintest.power(means, np.eye(3), tiers=tiers, **alone).loc["combined"]
    assert_allclose(row, [reached[0], reached[2], reached[:2].sum()], atol=0.005)
    first = mintest.sample_size([0.5], [[4]])
    assert mintest.sample_size([0.5, 9], 4 * np.eye(2), tiers=tiers[:2]) == first


def test_weighted_power_counts_what_the_test_rejects():
    means, weights, n = np.array([3, 2.2, 0]), [1, 5, 2], 1500
    options = {"importance": weights, "method": "bonferroni"}
    draws = means + np.random.default_rng(0).normal(size=(n, 3))
    results = [from_estimates(draw, np.eye(3), **options) for draw in draws]
    rejected = np.array([r._record.adjusted.step_down <= 0.05 for r in results])
    counts = np.column_stack(
        [
            [r.pvalue <= 0.05 for r in results],
            rejected[:, 2],
            rejected[:, :2].sum(axis=1),
        ]
    )
    row = mintest.power(means, np.eye(3), **options).loc["combined"]
    assert (np.abs(row - counts.mean(axis=0)) < 4 * counts.std(axis=0) / n**0.5).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"importance": {"b": 0}}, r"importance must be a positive.* 0 for \('b'"),
        ({"importance": [1, -1, 1, 1]}, r"is -1 for \('b'"),
        ({"importance": {"b": np.nan}}, r"is nan for \('b'"),
        ({"importance": {"e": 2}}, "importance names 'e'"),
        ({"importance": [1, 2]}, "2 entries"),
        ({"importance": 2}, "importance must be a list"),
        ({"importance": {"a": 1e-12}}, "use tiers"),
        ({"importance": {"a": 2, "1 vs 0": 3}}, "twice: as 'a' and as '1 vs 0'"),
        ({"importance": [1, 2, 3, 4], "method": "simes"}, "no form with importance"),
        ({"logical": True, "method": "simes"}, "no form with logical"),
        ({"logical": "yes"}, "logical must be True or False"),
        ({"tiers": [["a", "b"], ["b", "c", "d"]]}, r"tiers holds \('b'.* twice"),
        ({"tiers": [["a", "b"], ["c"]]}, r"tiers leaves out \('d'"),
        ({"tiers": [["a", "b"], ["c", "e"]]}, "tiers names 'e'"),
        ({"tiers": [list("abcd"), []]}, "Tier 2 of tiers is empty"),
        ({"tiers": list("abcd")}, "list of lists"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (0, "is 0 for"),
        (-1, "is -1"),
        ([1, 1, np.nan, 1], "'c'"),
        ({"a": 1}, "leaves out"),
    ],
)
def test_a_margin_is_positive_and_given_for_all(margin, message):
    with pytest.raises(ValueError, match=f"margin .*{message}"):
        run().equivalence(margin)


@pytest.mark.parametrize("options", [{"logical": True}, {"method": "simes"}])
def test_plans_refuse_what_they_would_ignore(options):
    with pytest.raises(ValueError, match="is not worked out"):
        mintest.power([1, 2], np.eye(2), **options)


def test_weights_that_differ_only_between_tiers_draw_a_warning():
    with pytest.warns(mintest.MintestWarning, match="importance changes nothing"):
        from_estimates(
            [1, 2, 3], np.eye(3), importance=[2, 1, 1], tiers=[["x1"], ["x2", "x3"]]
        )
