"""Strata whose arms have unequal shares: when it is said, and what mends it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import mintest


def design(counts, effects, seed=0):
    """Rows from a table of counts, strata by arms; the arms' effects likewise."""
    counts = np.asarray(counts)
    s, t = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    noise = np.random.default_rng(seed).normal(size=len(s))
    return pd.DataFrame({"s": s, "t": t, "y": np.asarray(effects)[s, t] + noise})


def run(data, formula="y ~ 1", **options):
    """The table, and what was said about the shares."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"strata": "s", "method": "bonferroni"} | options
        result = mintest.treatment_effects(formula, data, "t", **options)
    said = [str(w.message) for w in caught if "shares differ" in str(w.message)]
    return result.summary_frame(), " ".join(said)


def average_effect(data, arm=1):
    means = data.groupby(["s", "t"]).y.mean().unstack()
    return np.average(means[arm] - means[0], weights=data.groupby("s").size())


UNEQUAL = design([[200, 200], [360, 40]], [[0, 1], [0, -1]])
LEAKING = design([[300, 30, 270], [60, 270, 270]], [[0, 0, 1.5], [0, 0, -1.5]])


@pytest.mark.parametrize("data", [UNEQUAL, LEAKING], ids=["two arms", "three arms"])
@pytest.mark.parametrize(
    "options", [{}, {"formula": "y ~ C(s)", "strata": None}, {"cluster": "c"}]
)
def test_the_estimate_is_kept_and_the_average_is_given(data, options):
    frame, said = run(data.assign(c=data.index // 5), **options)
    fit = smf.ols("y ~ C(t) + C(s)", data).fit()
    assert frame["estimate"].iloc[0] == pytest.approx(fit.params["C(t)[T.1]"])
    arm, average = re.search(r"'(\d) vs 0'.* strata average (\S+),", said).groups()
    assert float(average) == pytest.approx(average_effect(data, int(arm)), rel=0.01)
    assert ("leak" in said) == (data is LEAKING)


@pytest.mark.parametrize("data", [UNEQUAL, LEAKING], ids=["two arms", "three arms"])
def test_the_remedies_work(data):
    assert re.search("one over its arm's share .* by=", run(data)[1])
    share = data.groupby(["s", "t"]).y.transform("size") / data.groupby(
        "s"
    ).y.transform("size")
    frame, said = run(data.assign(w=1 / share), weights="w")
    assert not said
    assert frame["estimate"].iloc[0] == pytest.approx(average_effect(data))
    assert not run(data, by="s")[1]


def test_the_remedy_for_weighted_data_works():
    data = UNEQUAL.assign(w=np.random.default_rng(1).uniform(1, 2, len(UNEQUAL)))
    assert "divide each weight by" in run(data, weights="w")[1]
    data["w"] /= data.groupby(["s", "t"]).w.transform("sum") / data.groupby(
        "s"
    ).w.transform("sum")
    assert not run(data, weights="w")[1]


def test_weights_can_make_the_shares_unequal():
    data = design([[300, 300], [300, 300]], [[0, 1], [0, -1]])
    assert run(data.assign(w=np.where(data.s & data.t, 0.1, 1)), weights="w")[1]


def test_small_strata_show_it_by_the_gap():
    data = design([[1, 1], [9, 1]] * 150, [[0, 1], [0, -1]] * 150)
    said = run(data)[1]
    assert said
    assert "by=" not in said  # no stratum has two treated rows


def test_arms_that_never_meet():
    data = design([[50, 50, 0], [50, 0, 50]], np.zeros((2, 3)))
    assert not run(data)[1]
    assert "None holds both arms of '2 vs 1'" in run(data, comparisons="pairs")[1]


@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=3),
    st.lists(st.integers(2, 30), min_size=2, max_size=6),
    st.integers(0, 1000),
)
def test_equal_shares_are_quiet_however_the_effects_differ(ratio, sizes, seed):
    counts = np.outer(sizes, ratio)
    effects = np.random.default_rng(seed).normal(0, 20, counts.shape)
    assert not run(design(counts, effects, seed))[1]


def test_rounding_and_attrition_are_quiet():
    """At the rate of 1 in 1,000 aimed for, two alarms in 40 have a chance of 0.001."""
    rng, alarms = np.random.default_rng(0), 0
    for seed in range(40):
        counts = rng.integers(3, 12, (12, 1)) + rng.integers(2, size=(12, 3))
        data = design(counts, rng.normal(size=(12, 3)), seed)
        alarms += bool(run(data.sample(frac=0.8, random_state=seed))[1])
    assert alarms < 2


def test_the_bundled_experiment_is_quiet():
    data = mintest.datasets.load_rand_hie().rename(columns={"coinsurance": "t"})
    for outcomes in ("spending + doctor_visits + admissions", "any_spending"):
        assert not run(data, f"{outcomes} ~ 1", strata="site")[1]
