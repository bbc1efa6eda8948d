"""statsmodels' TreatmentEffect results, alone and across outcomes."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.treatment.treatment_effects import TreatmentEffect

import mintest
from tests.inputs.fits.test_fits import DATA, QUICK, make_data
from tests.resampling.test_refits import row_draws, run_recorded, shuffles

pytestmark = [
    pytest.mark.filterwarnings("ignore::mintest.MintestWarning"),
    pytest.mark.filterwarnings("ignore:::statsmodels"),
]

# aipw_wls and ipw_ra work only with six parameters in the selection model.
SELECTION = "x + z + w + copies + h"
CASES = [
    *product(["ipw", "ra", "ipw_ra"], ["all", 1, 0]),
    ("aipw", None),
    ("aipw_wls", None),
]


def estimate(
    method, group=None, formula="y ~ x + z", data=DATA, selection=SELECTION, **options
):
    select = smf.logit(f"treat ~ {selection}", data).fit(disp=False)
    effect = TreatmentEffect(
        smf.ols(formula, data), data["treat"].to_numpy(), results_select=select
    )
    if group is not None:
        options["effect_group"] = group
    return getattr(effect, method)(**options)


result_of = cache(estimate)


@pytest.mark.parametrize(("method", "group"), CASES)
def test_a_result_speaks_for_itself(method, group):
    own = result_of(method, group)
    frame = own.combined_test(**QUICK).summary_frame()
    assert list(frame.index) == ["ATE"]
    assert_allclose(frame["pvalue"], own.pvalue[0], rtol=1e-8)
    result = own.combined_test("ATE, POM0, POM1", **QUICK)
    assert_allclose(result.summary_frame()["estimate"], own.effect)
    assert_allclose(result.summary_frame()["std_err"], own.sd)
    assert result.global_df == 2


@pytest.mark.parametrize("method", ["ipw", "ra", "aipw", "aipw_wls", "ipw_ra"])
def test_the_covariance_across_outcomes(method):
    """The estimators are linear in y, so the variance of a sum gives the covariance."""
    group = None if method.startswith("aipw") else "all"
    first, total = (
        result_of(method, group),
        estimate(method, group, "I(y + y2) ~ x + z"),
    )
    second = estimate(method, group, "y2 ~ x + z", DATA.sample(frac=1, random_state=0))
    cov = mintest.combined_test([first, second], **QUICK).cov_params().to_numpy()
    expected = (total.sd[0] ** 2 - first.sd[0] ** 2 - second.sd[0] ** 2) / 2
    assert_allclose(cov[0, 1], expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["ipw", "ra"])
def test_rows_line_up_with_other_fits(method, monkeypatch):
    """Without covariates, both are the difference in means."""
    # For "ra", statsmodels inverts a singular matrix here, which only rounding allows.
    monkeypatch.setattr(np.linalg, "inv", np.linalg.pinv)
    effect = estimate(method, formula="y ~ 1", selection="1")
    plain = smf.ols("y ~ treat", DATA).fit(cov_type="HC0")
    result = mintest.combined_test(
        {"a": effect, "b": plain}, {"a": "ATE", "b": "treat"}
    )
    assert_allclose(result.cov_params(), np.full((2, 2), plain.bse["treat"] ** 2), 1e-5)


def regression_adjustment_error(data):
    treated = data["treat"] == 1
    arms = [smf.ols("y ~ x", data[rows]).fit() for rows in (~treated, treated)]
    gains = arms[1].predict(data) - arms[0].predict(data)
    influence = (gains - gains.mean()) / len(data)
    for sign, arm in zip((-1, 1), arms, strict=True):
        weights = [1, data["x"].mean()] @ np.linalg.pinv(arm.model.exog)
        influence = influence.add(sign * weights * arm.resid, fill_value=0)
    return np.linalg.norm(influence)


def test_one_covariate_does_not_pass_on_nonsense():
    """By the luck of rounding, statsmodels raises, is right, or reports nonsense."""
    n_nonsense = 0
    for data in (make_data(seed=seed) for seed in range(10)):
        try:
            own = estimate("ra", formula="y ~ x", data=data)
        except np.linalg.LinAlgError:
            continue
        result, error = own.combined_test(**QUICK), regression_adjustment_error(data)
        assert_allclose(result.summary_frame()["std_err"], error, rtol=1e-3)
        if not np.isclose(own.sd[0], error, rtol=1e-3):
            n_nonsense += 1
            assert "unreliable" in str(result.summary())
    assert n_nonsense


def test_the_units_of_a_covariate_do_not_matter():
    dollars = estimate("ipw", data=DATA.assign(x=DATA["x"] * 1e5))
    with pytest.warns(mintest.MintestWarning, match="unreliable"):
        frame = dollars.combined_test(**QUICK).summary_frame()
    assert_allclose(frame["std_err"], result_of("ipw", "all").sd[0], rtol=1e-4)


def test_a_covariate_that_one_arm_lacks():
    data = DATA.assign(z=DATA["z"] * DATA["treat"])
    with pytest.raises(ValueError, match="'y' is not estimable"):
        estimate("ra", data=data, selection="x").combined_test()


@pytest.mark.parametrize(("method", "group"), CASES)
def test_bootstrap_draws_are_estimated_again(method, group):
    own, draws = result_of(method, group), row_draws(len(DATA), 3)
    seen = run_recorded(own, None, method="bootstrap", resamples=draws)[1][-3:]
    frames = [DATA.iloc[rows].reset_index(drop=True) for rows in draws]
    effects = [estimate(method, group, data=d, return_results=False)[0] for d in frames]
    assert_allclose(seen[:, 0], effects - own.effect[0], atol=1e-7)
    if group in (None, 1):
        assert_allclose(
            seen[0, 1], estimate(method, group, data=frames[0]).sd[0] ** 2, 1e-3
        )


@pytest.mark.parametrize("method", ["ipw", "ra", "aipw"])
def test_permutations_fit_the_selection_model_again(method):
    own, draws = estimate(method, selection="x"), shuffles(len(DATA), 3)
    options = {"method": "permutation", "permute": "treat", "resamples": draws}
    frames = [DATA.assign(treat=DATA["treat"].array[rows]) for rows in draws]
    effects = [
        estimate(method, data=frame, selection="x", return_results=False)[0]
        for frame in frames
    ]
    assert_allclose(run_recorded(own, None, **options)[1][-3:, 0], effects, atol=1e-7)
    with pytest.raises(ValueError, match="'x' is not the treatment"):
        own.combined_test(method="permutation", permute="x")


def test_the_score_bootstrap_agrees_with_the_normal_law():
    own = result_of("aipw", None)
    null = f"ATE = {own.effect[0] - own.sd[0]:.8f}"
    result = own.combined_test(null, method="wild", rng=0)
    # Four standard errors of 9,999 draws at p = 0.317.
    assert_allclose(result.summary_frame()["pvalue"], 0.3173, atol=0.019)


@pytest.mark.recent  # in statsmodels 0.14.0 the selection model diverges
@pytest.mark.parametrize("method", ["ipw", "ra"])
def test_a_year_and_its_square_as_covariates(method):
    data = DATA.assign(year=DATA["h"] + 2000)
    raw, since = (
        estimate(method, None, f"y ~ {right}", data, right)
        for right in ("year + I(year**2)", "h + I(h**2)")
    )
    frame = raw.combined_test(**QUICK).summary_frame()
    assert_allclose(frame["std_err"], since.sd[0], rtol=1e-3)
