"""The Wald test across fits whose small-sample corrections differ."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import mintest
from tests.inputs.fits.helpers import by, said
from tests.inputs.fits.test_fits import DATA, QUICK

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


def with_and_without_dummies(seed):
    """Four missing rows keep the two estimates from being the same."""
    rng = np.random.default_rng(seed)
    kept = np.sort(rng.permutation(160)[4:])
    g, treat = kept // 4, kept % 2
    y = rng.normal(size=156) + 0.3 * rng.normal(size=40)[g]
    short = np.column_stack([np.ones(156), treat])
    long = np.column_stack([short, g[:, None] == np.arange(1, 40)])
    return [sm.OLS(y, x).fit(**by(g)) for x in (short, long)]


def test_size_with_and_without_cluster_dummies():
    """Scaling each block by its own factor rejects one time in five."""
    results = [said(with_and_without_dummies(seed), "x1")[0] for seed in range(150)]
    # Three standard errors of 150 replications above 5%.
    assert np.mean([result.global_pvalue < 0.05 for result in results]) < 0.104


def test_the_statistic_whitens_first_and_corrects_after():
    fits = with_and_without_dummies(0)
    groups = fits[0].cov_kwds["groups"]
    scores = np.array(
        [np.bincount(groups, np.linalg.pinv(f.model.exog)[1] * f.resid) for f in fits]
    )
    plain = np.linalg.norm(scores, axis=1)
    corr = scores @ scores.T / np.outer(plain, plain)
    whitened = np.linalg.solve(linalg.sqrtm(corr), [f.params[1] for f in fits] / plain)
    corrected = whitened * plain / [fit.bse[1] for fit in fits]
    result = said(fits, "x1")[0]
    assert_allclose(result.global_statistic, corrected @ corrected)
    assert_allclose(result.summary_frame()["std_err"], [fit.bse[1] for fit in fits])


KINDS = st.sampled_from(["nonrobust", "HC0", "HC1", "HC2", "HC3"])


@given(first=KINDS, second=KINDS, seed=st.integers(0, 99), effect=st.floats(0, 3))
def test_one_estimate_twice_is_no_stronger_evidence(first, second, seed, effect):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(1.0 * (np.arange(41) % 2))
    model = sm.OLS(effect * x[:, 1] + rng.normal(size=41), x)
    fits = [model.fit(cov_type=kind) for kind in (first, second)]
    largest = max(model.fit(cov_type=k).tvalues[1] ** 2 for k in (first, second, "HC0"))
    # An excess too small to matter is left in.
    assert said(fits, "x1")[0].global_statistic <= 1.03 * largest


def test_different_null_values_still_contradict():
    model = smf.ols("y ~ treat + x", DATA)
    fits = {kind: model.fit(cov_type=kind) for kind in ("HC1", "HC3")}
    with pytest.raises(ValueError, match="contradict"):
        said(fits, {"HC1": "x = 0", "HC3": "x = 1"})


@pytest.mark.parametrize("other", ["HC3", "HC1"])
def test_redundant_hypotheses_under_leverage_corrections(other):
    fits = [
        smf.ols(f"{y} ~ arm + x", DATA).fit(cov_type=kind)
        for y, kind in (("y", "HC3"), ("y2", other))
    ]
    pairs = said(fits, ["arm", "arm[T.b] = arm[T.c]"])[0]
    assert pairs.global_df == 4
    assert_allclose(pairs.global_statistic, said(fits, "arm")[0].global_statistic)


def test_a_closure_tests_each_subset_as_if_it_were_alone():
    fits = with_and_without_dummies(1)
    model = fits[0].model
    noise = np.random.default_rng(2).normal(size=len(model.endog))
    fits.append(sm.OLS(noise, model.exog).fit(**by(fits[0].cov_kwds["groups"])))
    subsets = [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)]
    local = {
        s: said([fits[i] for i in s], "x1 = 0.3")[0].global_pvalue for s in subsets
    }
    expected = [max(p for s, p in local.items() if i in s) for i in range(3)]
    assert_allclose(said(fits, "x1 = 0.3")[0].closed("wald"), expected)


def test_an_experiment_whose_outcomes_have_their_own_controls():
    fits = with_and_without_dummies(3)
    y, treat = fits[0].model.endog, fits[0].model.exog[:, 1]
    data = pd.DataFrame({"a": y, "b": y, "t": treat, "g": fits[0].cov_kwds["groups"]})
    options = {"cluster": "g", "cov_type": "cluster", "small_sample": False, **QUICK}
    result = mintest.treatment_effects(["a ~ 1", "b ~ C(g)"], data, "t", **options)
    assert_allclose(result.global_statistic, said(fits, "x1")[0].global_statistic)
