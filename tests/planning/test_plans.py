"""The power of graphs, and the power to find every effect."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from mintest import power, sample_size
from tests.adjust.test_graphs import DOSES, holm_graph

ERROR = 0.003  # the manual's 0.002, and the reference's own


def chance(effect, level):
    return stats.norm.sf(stats.norm.isf(level) - np.asarray(effect))


@pytest.mark.parametrize(
    ("method", "first"), [("bonferroni", 0.025), ("asymptotic", 1 - 0.95**0.5)]
)
def test_two_independent_effects_in_closed_form(method, first):
    def both(nobs):
        effects = np.array([0.3, 0.25]) * np.sqrt(nobs)
        loose, strict = chance(effects, 0.05), chance(effects, first)
        return loose.prod() - (loose - strict).prod()

    options = {"method": method, "alternative": "greater", "global_test": None}
    planned = [0.3, 0.25], np.eye(2)
    table = power(*planned, nobs=90, success="all", **options)
    assert_allclose(table["power"], both(90), atol=ERROR)
    nobs = sample_size(*planned, success="all", **options)
    assert both(nobs - 1) - ERROR < 0.8 < both(nobs) + ERROR


def test_every_row_against_plain_draws():
    # A share of 400,000 draws has an error under 0.0008.
    z = np.random.default_rng(0).normal(size=(400_000, 2)) + np.array([2.4, 2.9])
    p, wald = 2 * stats.norm.sf(np.abs(z)), stats.chi2.sf((z**2).sum(axis=1), 2)
    each, least = p.max(axis=1) <= 0.05, p.min(axis=1)
    found = [least <= 0.05 / 3, least <= 0.05 / 2, wald <= 0.05]
    table = power([2.4, 2.9], np.eye(2), method="bonferroni", success="all")
    assert_allclose(table["power"], np.mean(each & found, axis=1), atol=0.002 + 0.0024)


@pytest.mark.parametrize("method", ["bonferroni", "asymptotic"])
def test_a_fixed_sequence_in_closed_form(method):
    effects, graph = [2.0, 0, 3.0], ([0, 0, 1], [[0, 1, 0], [0, 0, 0], [1, 0, 0]])
    reached = np.cumprod(chance([3, 2, 0], 0.05))
    options = {"method": method, "alternative": "greater"}
    for plan in ({"graph": graph}, {"tiers": [["x3"], ["x1"], ["x2"]]}):
        for success, wanted in [("any", reached[0]), ("all", reached[1])]:
            row = power(effects, np.eye(3), success=success, **plan, **options).iloc[1]
            assert_allclose(row, [wanted, reached[2], reached[:2].sum()], atol=ERROR)


def test_a_graph_that_spends_only_some_alpha():
    graph, level = ([0.2, 0.2], np.zeros((2, 2))), 1 - 0.98**0.5
    table = power([2, 3], np.eye(2), graph=graph, alternative="greater")
    assert_allclose(table["power"], 1 - (1 - chance([2, 3], level)).prod(), atol=ERROR)


@pytest.mark.parametrize("method", ["bonferroni", "sidak", "asymptotic"])
def test_importance_is_a_graph(method):
    planned = [3.0, 0, 2.5], 0.6 + 0.4 * np.eye(3)
    options = {"method": method, "global_test": None, "success": "all"}
    assert_allclose(
        power(*planned, graph=holm_graph([1, 2, 4]), **options),
        power(*planned, importance=[1, 2, 4], **options),
        atol=ERROR,
    )


@settings(max_examples=3)
@given(st.lists(st.floats(0.1, 0.5), min_size=4, max_size=4))
def test_the_size_is_the_first_to_find_all(effects):
    planned, options = (effects, np.eye(4)), {"graph": DOSES, "method": "bonferroni"}
    nobs = sample_size(*planned, success="all", **options)
    short, enough = (
        power(*planned, n, success="all", **options).loc["combined", "power"]
        for n in (nobs - 1, nobs)
    )
    assert short < 0.8 <= enough
    assert sample_size(*planned, **options) < nobs


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        ([1, 1], {"success": "most"}, "success"),
        ([0, -1], {"success": "all", "alternative": "greater"}, "there is none"),
        ([0, 1], {"success": "all", "tiers": [["x1"], ["x2"]]}, "after a true"),
        ([0, 1], {"graph": ([1, 0], np.eye(2, k=1))}, "after a true"),
        ([1] * 9, {"graph": holm_graph(np.ones(9))}, "Plan with method='bonferroni'"),
    ],
)
def test_refusals(effects, options, message):
    with pytest.raises(ValueError, match=message):
        sample_size(effects, np.eye(len(effects)), **options)
