"""Non-inferiority and then superiority: one estimate against two null values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mintest

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["y", "x"])
DATA["arm"] = np.arange(80) % 2
FIT = smf.ols("y ~ arm + x", DATA).fit()
NESTED = ["arm = -0.3", "arm = 0"]
DRAWS = {"n_resamples": 199, "rng": 0}


@pytest.mark.parametrize("global_test", [None, "auto"])
def test_the_second_claim_costs_nothing(global_test):
    result = FIT.combined_test(NESTED, alternative="greater", global_test=global_test)
    t = (FIT.params["arm"] - np.array([-0.3, 0])) / FIT.bse["arm"]
    assert_allclose(result.summary_frame().step_down, stats.t.sf(t, FIT.df_resid))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "permutation", "permute": "arm"},
        {"method": "permutation", "permute": "arm", "invert": True},
        {"method": "wild"},
        {"method": "bootstrap"},
    ],
)
def test_each_is_drawn_under_its_own_null(options):
    options = options | DRAWS | {"alternative": "greater"}
    both = FIT.combined_test(NESTED, **options)
    alone = [FIT.combined_test(one, **options) for one in NESTED]
    assert_allclose(both.summary_frame().pvalue, [one.pvalue for one in alone])
    ends = [one.conf_int(adjust=None).lower.iloc[0] for one in alone]
    assert_allclose(both.conf_int(adjust=None).lower, ends)


def test_an_experiment_names_its_outcome_twice():
    result = mintest.treatment_effects(
        ["y ~ x", "y ~ x"],
        DATA,
        "arm",
        value=[-0.3, 0],
        alternative="greater",
        cov_type="nonrobust",
        method="asymptotic",
    )
    t = (FIT.params["arm"] - np.array([-0.3, 0])) / FIT.bse["arm"]
    assert_allclose(result.summary_frame().step_down, stats.t.sf(t, FIT.df_resid))


@pytest.mark.parametrize(
    ("alternative", "possible"),
    [
        (["less", "less"], True),
        (["less", "greater"], True),
        (["two-sided", "greater"], True),
        (["greater", "two-sided"], False),
        (["greater", "less"], False),
        ("two-sided", False),
    ],
)
def test_the_nulls_must_share_a_point(alternative, possible):
    options = {"alternative": alternative, "global_test": None}
    if possible:
        assert len(FIT.combined_test(NESTED, **options).summary_frame()) == 2
    else:
        with pytest.raises(ValueError, match="contradict each other"):
            FIT.combined_test(NESTED, **options)
