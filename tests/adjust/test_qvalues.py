"""q-values against worked examples and a plain search over levels."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import fdrcorrection_twostage

from mintest._adjust.qvalues import qvalues

# The sampled values make ties common, and reach both ends of the range.
families = st.lists(
    st.floats(1e-12, 1) | st.floats(1e-4, 0.1) | st.sampled_from([0.0, 0.01, 0.5, 1.0]),
    min_size=1,
    max_size=12,
).map(np.array)


def step_up(pvalues, level):
    """The hypotheses that Benjamini and Hochberg's procedure rejects."""
    m = len(pvalues)
    passed = [p for rank, p in enumerate(sorted(pvalues), 1) if p <= level * rank / m]
    return pvalues <= max(passed, default=-1)


def two_stage(pvalues, level):
    """The hypotheses that Benjamini, Krieger and Yekutieli's procedure rejects."""
    first = step_up(pvalues, level / (1 + level))
    if first.all():
        return first
    return step_up(pvalues, level / (1 + level) * len(pvalues) / np.sum(~first))


@pytest.mark.parametrize(("method", "factor"), [("bh", 1), ("by", 1 + 1 / 2 + 1 / 3)])
def test_worked_example(method, factor):
    found = qvalues(np.array([0.04, 0.01, 0.03]), method)
    assert_allclose(found, factor * np.array([0.04, 0.03, 0.04]))


@given(families)
@example(np.array([0.04, 0.01, 0.03]))
@example(np.array([0.001, 0.002, 0.003, 0.004, 0.3, 0.9]))
@example(np.array([0.6, 1.0]))
@example(np.array([0.0, 1.0]))
@example(np.array([0.2]))
def test_sharpened_equals_a_search_over_levels(pvalues):
    step = 0.001
    searched = np.ones(len(pvalues))
    for level in np.arange(1000, 0, -1) * step:
        searched[two_stage(pvalues, level)] = level
    gap = searched - qvalues(pvalues, "sharpened")
    assert np.all((gap > -1e-12) & (gap < step + 1e-12))


def test_sharpened_is_the_exact_threshold_of_statsmodels_two_stage_procedure():
    rng = np.random.default_rng(0)
    pvalues = rng.permutation(np.r_[rng.random(1500), rng.random(500) ** 8])
    found = qvalues(pvalues, "sharpened")

    def rejected(level):
        return fdrcorrection_twostage(pvalues, alpha=level, method="bky")[0]

    for i in rng.choice(np.flatnonzero(found < 1), 50, replace=False):
        assert rejected(found[i] * (1 + 1e-9))[i]
        assert not rejected(found[i] * (1 - 1e-9))[i]


def test_unknown_method_lists_the_choices():
    with pytest.raises(ValueError, match=r"'storey'.*'bh', 'by', 'sharpened'"):
        qvalues(np.array([0.01, 0.2]), "storey")
