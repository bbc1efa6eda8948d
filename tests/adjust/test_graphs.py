"""Graphs, against graphicalMCP, a plain closure and their special cases."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

import mintest
from mintest import from_estimates
from tests.adjust.test_structure import DRAWS, run, study

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
# Two doses, each with a primary and a secondary endpoint.
DOSES = (
    np.array([0.5, 0.5, 0, 0]),
    np.array([[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5], [0, 1, 0, 0], [1, 0, 0, 0]]),
)
PVALUES = np.array([0.018, 0.01, 0.105, 0.006])


def one_sided(pvalues, graph, rho=0.0, **options):
    corr = rho + (1 - rho) * np.eye(len(pvalues))
    scores = stats.norm.isf(pvalues)
    return from_estimates(scores, corr, alternative="greater", graph=graph, **options)


def step_down(result):
    return result.summary_frame()["step_down"].to_numpy()


def holm_graph(weights):
    weights = np.array(weights) / np.sum(weights)
    others = weights * (1 - np.eye(len(weights)))
    return weights, others / others.sum(axis=1, keepdims=True)


def weights_of(graph, subset):
    """Where alpha comes to rest, as a Markov chain that the subset absorbs."""
    weights, transitions = graph
    moving = transitions * ~np.isin(np.arange(len(weights)), subset)[:, None]
    moving[subset, subset] = 1
    return (weights @ np.linalg.matrix_power(moving, 2**14))[subset]


def plain_closure(graph, local):
    k = len(graph[0])
    closed = np.zeros(k)
    for size in range(1, k + 1):
        for subset in map(list, combinations(range(k), size)):
            weights = weights_of(graph, subset)
            held = np.array(subset)[weights > 0]
            pvalue = local(held, weights[weights > 0]) if len(held) else 1
            closed[subset] = np.maximum(closed[subset], min(pvalue, 1))
    return closed


def local_test(method, pvalues, rho=0.0):
    def local(held, weights):
        own = pvalues[held]
        least = (own / weights).min()
        if method == "bonferroni":
            return least
        if method == "simes":
            return min(p / weights[own <= p].sum() for p in own)
        cuts = stats.norm.isf(least * weights)
        z = np.linspace(-9, 9, 601)
        inside = stats.norm.cdf((cuts[:, None] - rho**0.5 * z) / (1 - rho) ** 0.5)
        accepted = integrate.trapezoid(inside.prod(axis=0) * stats.norm.pdf(z), z)
        return (1 - accepted) / weights.sum()

    return local


@pytest.mark.parametrize(
    ("pvalues", "graph", "method", "expected", "tolerance"),
    [
        (PVALUES, DOSES, "bonferroni", [0.024, 0.02, 0.105, 0.024], 1e-9),
        *(
            ([0.03, 0.004, 0.01], *case)
            for case in [
                (holm_graph([5, 3, 2]), "bonferroni", [0.035, 0.0133333, 0.035], 1e-5),
                (holm_graph([5, 3, 2]), "auto", [0.03262, 0.01225, 0.03262], 0.03),
                (([1, 0, 0], np.eye(3, k=1)), "asymptotic", [0.03] * 3, 1e-9),
            ]
        ),
    ],
)
def test_graphical_mcp(pvalues, graph, method, expected, tolerance):
    # graphicalMCP 0.2.8. The integral's standard error is at most 1% of its value.
    result = one_sided(pvalues, graph, 0.5, method=method)
    assert_allclose(step_down(result), expected, tolerance)
    assert result.global_test is None


@given(st.integers(0, 10**6), st.sampled_from(["bonferroni", "sidak", "simes"]))
def test_any_graph_against_a_plain_closure_in_any_order(seed, method):
    rng = np.random.default_rng(seed)
    k = rng.integers(2, 6)
    shares = rng.integers(1, 4, (k + 1, k)) * (rng.random((k + 1, k)) < 0.6)
    np.fill_diagonal(shares, 0)
    shares[k, 0] += 1
    spent = shares.sum(axis=1) + (rng.random(k + 1) < 0.3)  # some alpha is lost
    shares = shares / np.maximum(spent, 1)[:, None]
    graph, pvalues = (shares[k], shares[:k]), rng.uniform(0.02, 0.6, k) ** 2
    expected = plain_closure(graph, local_test(method, pvalues))
    order = rng.permutation(k)
    shuffled = graph[0][order], graph[1][np.ix_(order, order)]
    result = one_sided(pvalues[order], shuffled, method=method)
    assert_allclose(step_down(result), expected[order], 1e-6)
    frame = result.summary_frame()
    assert (frame.first_step >= frame.step_down).all()
    assert result.pvalue <= frame.step_down.min()


@pytest.mark.parametrize("spent", [1, 0.6])
def test_the_joint_law_against_a_plain_closure(spent):
    graph = DOSES[0] * spent, DOSES[1]
    expected = plain_closure(graph, local_test("asymptotic", PVALUES, 0.8))
    assert_allclose(step_down(one_sided(PVALUES, graph, 0.8)), expected, 0.03)


def test_permutations_against_a_plain_closure():
    data, rng = study(n=24), np.random.default_rng(0)
    draws = [rng.permutation(24) for _ in range(99)]
    y, arm = data[list("abcd")].to_numpy(), data.arm.to_numpy() == 1
    t = np.array(
        [
            stats.ttest_ind(y[arm[rows]], y[~arm[rows]], equal_var=False).statistic
            for rows in [np.arange(24), *draws]
        ]
    )
    pvalues = (np.abs(t[1:]) >= np.abs(t)[:, None] - 1e-9).mean(axis=1)

    def local(held, weights):
        least = (pvalues[:, held] / weights).min(axis=1)
        return np.mean(least[1:] <= least[0] + 1e-12) / weights.sum()

    options = {"method": "permutation", "resamples": draws, "add_one": False}
    result = run(data=data, graph=DOSES, **options)
    assert_allclose(step_down(result), plain_closure(DOSES, local))


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"method": "bonferroni"}, 1e-9),
        ({"method": "sidak"}, 1e-9),
        ({"method": "asymptotic"}, 0.045),  # three errors of two integrals' ratio
        *(
            ({"method": method, **DRAWS}, 1e-9)
            for method in ("permutation", "wild", "bootstrap", "subsample")
        ),
    ],
)
def test_importance_and_tiers_are_graphs(options, tolerance):
    options = options | {"data": study(n=40), "global_test": None}
    for graph, plan in [
        (holm_graph([1, 1, 1, 1]), {}),
        (holm_graph([1, 2, 3, 5]), {"importance": [1, 2, 3, 5]}),
        (([1, 0, 0, 0], np.eye(4, k=1)), {"tiers": [[name] for name in "abcd"]}),
    ]:
        found, expected = run(graph=graph, **options), run(**plan, **options)
        columns = ["pvalue", "minp", "step_down"] + ["first_step"] * (
            "tiers" not in plan
        )
        frames = (result.summary_frame()[columns] for result in (found, expected))
        assert_allclose(*frames, tolerance)
        assert found.pvalue == pytest.approx(expected.pvalue, tolerance)


def test_edges_of_nearly_nothing_make_tiers():
    tiny = 1e-13
    transitions = [
        [0, 1, 0, 0],
        [1 - tiny, 0, tiny / 2, tiny / 2],
        [0, 0, 0, 1],
        [0, 0, 1, 0],
    ]
    graph, pvalues = ([0.5, 0.5, 0, 0], transitions), [0.001, 0.004, 0.02, 0.03]
    for method, third in [("bonferroni", 0.04), ("asymptotic", 1 - 0.98**2)]:
        found = step_down(one_sided(pvalues, graph, method=method))
        assert_allclose(found, [0.002, 0.004, third, third], 0.03)


@pytest.mark.parametrize(
    ("method", "name", "k"), [("bonferroni", "holm", 60), ("simes", "hommel", 7)]
)
def test_equal_shares_are_holms_and_hommels(method, name, k):
    pvalues = np.random.default_rng(0).random(k) ** 3 / 4
    found = step_down(one_sided(pvalues, holm_graph(np.ones(k)), method=method))
    assert_allclose(found, multipletests(pvalues, method=name)[1])


def test_labels_in_any_order():
    weights = pd.Series(DOSES[0], list("abcd"))
    table = pd.DataFrame(DOSES[1], list("abcd"), list("abcd"))
    edges = {"d": {"a": 1}, "c": {"b": 1}, "b": {"d": 0.5, "a": 0.5}}
    expected = step_down(run(graph=DOSES, method="bonferroni"))
    for graph in [
        ({"b": 0.5, ("a", "1 vs 0"): 0.5}, edges | {"a": [0, 0.5, 0.5, 0]}),
        (weights[::-1], table.iloc[::-1, [2, 0, 3, 1]]),
        (pd.Series(DOSES[0]), pd.DataFrame(DOSES[1])),
    ]:
        assert_array_equal(step_down(run(graph=graph, method="bonferroni")), expected)


@pytest.mark.parametrize("method", ["bonferroni", "asymptotic"])
def test_a_row_that_cannot_be_tested_passes_on_nothing(method):
    data = study(arms=3)
    data["a"] *= data.arm == 2
    transitions = np.eye(4, k=2)  # each arm's first outcome opens its second
    frame = run("a + b", data, graph=(DOSES[0], transitions), method=method)
    frame = frame.summary_frame()
    raw = frame.pvalue.to_numpy()
    assert raw[2] < 0.05
    assert_allclose(frame.step_down, [np.nan, 2 * raw[1], 1, 2 * raw[[1, 3]].max()])


def test_fits_and_means():
    data, chain = study(), ([0, 1], [[0, 0], [1, 0]])
    fits = {name: smf.ols(f"{name} ~ arm", data).fit() for name in "ad"}
    for result in (
        mintest.combined_test(fits, "arm", graph=chain),
        mintest.mean_test(data[["a", "d"]], graph=chain),
    ):
        first, second = result.summary_frame().pvalue
        assert first < second
        assert_allclose(step_down(result), [second, second])


@pytest.mark.parametrize("options", [{}, {"method": "permutation", **DRAWS}])
def test_what_a_result_does_with_its_graph(options):
    result, plain = run(graph=DOSES, **options), run(global_test=None, **options)
    twin = pickle.loads(pickle.dumps(result))
    assert twin.summary_frame().equals(result.summary_frame())
    assert twin.to_latex() == result.to_latex()
    assert_array_equal(twin._record.plan.graph.transitions, DOSES[1])
    assert_allclose(twin.conf_int(), plain.conf_int(adjust="minp"))
    assert_array_equal(twin.closed("minp"), step_down(result))
    with pytest.raises(ValueError, match="would ignore the graph"):
        twin.closed("wald")


def test_a_hypothesis_out_of_reach_is_named():
    with pytest.warns(mintest.MintestWarning, match="passes no alpha to 'x3'"):
        result = one_sided([0.01] * 3, ({"x1": 1}, {"x1": {"x2": 1}}))
    assert_allclose(step_down(result), [0.01, 0.01, 1])


SWAP = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (([1.5, -0.5], SWAP), {}, "weights must not be negative"),
        (([np.nan, 1], SWAP), {}, "weights must not be negative or missing"),
        (([1, 0], [[0, -1], [1, 0]]), {}, "from 'x1' must not be negative"),
        (([0.6, 0.6], SWAP), {}, "weights sum to 1.2"),
        (([1, 0], [[0, 1], [1.1, 0]]), {}, "from 'x2' sum to 1.1"),
        (([1, 0], np.eye(2)), {}, "from 'x1' to itself"),
        (([1, 0, 0], SWAP), {}, "weights have 3 entries"),
        (([1, 0], [[0, 1]]), {}, "transitions have 1 entries"),
        (([1, 0], [[0, 1], [1]]), {}, "from 'x2' have 1 entries"),
        (([0, 0], SWAP), {}, "all zero"),
        (({"x3": 1}, SWAP), {}, "names 'x3'"),
        (([1, 0], {"x1": "x2"}), {}, "must be a list, or a dict"),
        ((["1", "0"], SWAP), {}, "must be numbers"),
        ({"x1": 1}, {}, "must be a pair"),
        *(
            (([1, 0], SWAP), {name: value}, f"cannot be used with {name}")
            for name, value in {
                "importance": [1, 2],
                "tiers": [["x1"], ["x2"]],
                "global_test": "sum",
                "split": "tests",
                "logical": True,
            }.items()
        ),
    ],
)
def test_bad_graphs(graph, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        one_sided([0.01, 0.02], graph, **options)


def test_too_many_subsets_and_names_of_several_rows():
    with pytest.raises(ValueError, match="the limit is 12"):
        one_sided([0.01] * 13, holm_graph(np.ones(13)))
    with pytest.raises(ValueError, match="'a', which stands for 2 hypotheses"):
        run(data=study(arms=3), graph=({"a": 0.5}, {}))
