"""Fits whose data, columns or options are not what their results suggest."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.treatment.treatment_effects import TreatmentEffect

from tests.inputs.fits.helpers import by, frame_of, said
from tests.inputs.fits.test_fits import DATA, X, fitted, instrumented

pytestmark = pytest.mark.filterwarnings("ignore")

BOOTSTRAP = {"method": "bootstrap", "n_resamples": 39, "rng": 0}
PERMUTE = {"method": "permutation", "permute": "treat", "n_resamples": 99, "rng": 0}


def rescale(y, x, groups):
    x[:, 1:] *= 10


def refill(y, x, groups):
    y[:] = y[::-1].copy()


def regroup(y, x, groups):
    groups.sort()


def arrays(outcome="y"):
    return DATA[outcome].to_numpy(float, copy=True), np.array(X), np.array(DATA["g"])


@pytest.mark.parametrize("change", [rescale, refill, regroup])
@pytest.mark.parametrize("model", [sm.OLS, sm.GLM])
def test_data_changed_after_a_robust_fit(model, change):
    y, x, groups = arrays()
    fit = model(y, x).fit(**by(groups))
    errors = fit.bse[1:].copy()
    change(y, x, groups)
    assert_allclose(frame_of(fit)["std_err"], errors)
    with pytest.raises(ValueError, match="changed"):
        said(fit, method="wild")
    with pytest.raises(ValueError, match="changed"):
        said([fit, fit])


@pytest.mark.parametrize("change", [rescale, refill])
def test_data_changed_before_a_classical_covariance_is_computed(change):
    y, x, groups = arrays()
    untouched, printed = sm.OLS(y, x).fit(), sm.OLS(y, x).fit()
    errors = printed.bse[1:].copy()
    change(y, x, groups)
    result, words = said(printed)
    assert_allclose(result.summary_frame()["std_err"], errors)
    assert "changed" in words
    try:
        result, words = said(untouched)
    except ValueError as error:
        words = str(error)
    assert "changed" in words


def test_weighted_regressors_changed_before_a_permutation():
    y, x, groups = arrays()
    fit = sm.WLS(y, x, DATA["w"]).fit()
    rescale(y, x, groups)
    with pytest.raises(ValueError, match="changed"):
        said(fit, "x1", **PERMUTE | {"permute": "x1"})


@pytest.mark.parametrize("model", [sm.OLS, sm.GLM])
def test_a_lasso_refit_is_the_smaller_model(model):
    exog = X.assign(z=X["x"] + 0.3 * X["z"])
    lasso = model(DATA["y"], exog).fit_regularized(alpha=[0, 0, 0, 9], refit=True)
    small = model(DATA["y"], exog.iloc[:, :3]).fit()
    cov = said([lasso, small], "x")[0].cov_params().to_numpy()
    assert_allclose(cov[0, 1] ** 2, cov[0, 0] * cov[1, 1])
    with pytest.raises(ValueError, match=r"penalised.*method='wild'"):
        said(lasso, "x", **BOOTSTRAP)
    assert said(lasso, "x", method="wild", n_resamples=99, rng=0)[0].pvalue < 0.05


@pytest.mark.parametrize("information", ["eim", "oim"])
@pytest.mark.parametrize(
    "options", [{"cov_type": "HC0"}, by(DATA["g"])], ids=["HC", "CR"]
)
def test_a_glm_keeps_its_own_information(information, options):
    family = sm.families.Gamma(sm.families.links.Log())
    model = sm.GLM(DATA["positive"], X, family)
    fit = model.fit(method="newton", optim_hessian=information, **options)
    own = fit.cov_params().to_numpy()[1:, 1:]
    assert_allclose(said([fit, fit])[0].cov_params().to_numpy()[:3, 3:], own, rtol=1e-6)


def test_refits_take_the_dispersion_of_their_own_fit():
    def model():
        return sm.GLM(DATA["visits"], X, sm.families.Poisson())

    shared = model()
    fit, _ = shared.fit(scale="X2"), shared.fit(scale=1.0)
    alone = model().fit(scale="X2")
    assert_allclose(*(frame_of(f, **BOOTSTRAP)["pvalue"] for f in (fit, alone)))


def test_refits_use_the_optimiser_that_worked():
    """BFGS fails with a regressor in large units; Newton's method ignores units."""

    first = fitted(sm.NegativeBinomialP(DATA["visits"], X.assign(z=X["z"] + 3)))

    def pvalues(unit):
        model = sm.NegativeBinomialP(DATA["visits"], X.assign(z=(X["z"] + 3) * unit))
        start = first.params / [1, 1, 1, unit, 1]
        fit = fitted(model, method="newton", start_params=start, cov_type="HC0")
        return frame_of(fit, "treat, x", **BOOTSTRAP | {"n_resamples": 19})["pvalue"]

    assert_allclose(pvalues(1e5), pvalues(1))


@pytest.mark.parametrize("reference", [False, True])
def test_refits_do_without_a_control_that_a_draw_lacks(reference):
    rare = np.arange(len(DATA)) < 2
    data = DATA.assign(rare=1 * (rare != reference), visits=DATA["visits"] + 1)
    formula = "visits ~ treat + x + rare"
    glm = smf.glm(formula, data, family=sm.families.Poisson()).fit(cov_type="HC0")
    poisson = fitted(smf.poisson(formula, data), cov_type="HC0")
    result, words = said(poisson, "treat, x", **BOOTSTRAP)
    expected = frame_of(glm, "treat, x", **BOOTSTRAP)["pvalue"]
    assert_allclose(result.summary_frame()["pvalue"], expected)
    assert "degenerate" not in words


def test_dropped_columns_stay_dropped():
    fit = smf.ols("y ~ treat + C(arm)", DATA, drop_cols=["C(arm)[T.b]"]).fit()
    plain = smf.ols("y ~ treat + I(1 * (arm == 'c'))", DATA).fit()
    assert_allclose(*(frame_of(f, "treat", **PERMUTE)["pvalue"] for f in (fit, plain)))
    assert "c vs a" not in said(fit, "arm")[0].to_latex()


@pytest.mark.recent
def test_a_polars_frame_can_be_permuted():
    import polars as pl

    frames = (DATA, pl.from_pandas(DATA))
    fits = [smf.ols("y2 ~ treat * x + arm", frame).fit() for frame in frames]
    assert_allclose(*(frame_of(f, "treat", **PERMUTE)["pvalue"] for f in fits))


def test_statsmodels_robust_instruments_are_pointed_out():
    fit = instrumented().get_robustcov_results("cluster", groups=DATA["g"])
    result, words = said(fit, "dose")
    assert_allclose(result.summary_frame()["std_err"], fit.bse[1])
    assert "first-stage predictions" in words


def test_default_lags_survive_remove_data():
    fit = smf.ols("y ~ x", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": None})
    own = fit.pvalues["x"]
    fit.remove_data()
    assert_allclose(frame_of(fit)["pvalue"], own)


def test_separation_does_not_hide_other_warnings():
    data = DATA.assign(binary=DATA["binary"] * (1 - DATA["treat"])).sort_values("x")
    model = smf.glm("binary ~ treat", data, family=sm.families.Binomial())
    words = said(model.fit(**by(DATA["g"])))[1]
    assert "separation" in words and "by position" in words


def test_a_discrete_outcome_model_is_refitted_in_silence(capsys):
    selection = fitted(smf.logit("treat ~ x + z", DATA))
    outcome = smf.logit("binary ~ x + z", DATA)
    fit = TreatmentEffect(outcome, DATA["treat"], selection).ra()
    capsys.readouterr()
    assert "degenerate" not in said(fit, **BOOTSTRAP | {"n_resamples": 5})[1]
    assert not capsys.readouterr().out


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}], ids=str)
def test_rounding_is_not_taken_for_a_change(options):
    data = DATA.assign(year=2000.0 + DATA["g"] % 10)
    right = " ~ treat + year + I(year**2) + I(year**3)"
    fits = [
        smf.ols("y" + right, data).fit(method="qr", **options),
        smf.glm("binary" + right, data, family=sm.families.Binomial()).fit(**options),
    ]
    for fit in fits:
        assert "changed since" not in said(fit, "treat")[1]


def test_a_fit_that_rounding_has_spoilt_is_pointed_out():
    def fit(unit):
        data = DATA.assign(big=(DATA["z"] + 10) * unit)
        return smf.ols("y ~ treat + x + big + I(big**2)", data).fit()

    assert "rescale" in said(fit(1e8), "x")[1]
    assert not said(fit(1), "x")[1]
