"""Each model class of statsmodels: its default family, its names and its errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.discrete.conditional_models import ConditionalMNLogit
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.imputation import bayes_mi, mice
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.ardl import ARDL
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from tests.inputs.fits.helpers import frame_of, said
from tests.inputs.fits.test_fits import fitted, make_data

pytestmark = pytest.mark.filterwarnings("ignore")

DATA = make_data(120).assign(one=1.0, share=lambda d: special.expit(d["y"]))
Y, BOTH, SLOPE, LINE = DATA["y"], DATA[["y", "y2"]], DATA[["x"]], DATA[["one", "x"]]
BRIEF = {"disp": False, "maxiter": 3}
tsa = sm.tsa


def switching():
    rng = np.random.default_rng(0)
    y = 5 * (np.arange(120) // 20 % 2) + DATA["x"] + rng.normal(size=120)
    return tsa.MarkovRegression(y, 2, trend="n", exog=LINE).fit(
        start_params=[0.9, 0.1, 0, 5, 1, 1, 1]
    )


DEFAULTS = {
    "a regressor called sigma2": (
        lambda: smf.ols("y ~ sigma2", DATA.assign(sigma2=DATA["x"])).fit(),
        ["sigma2"],
    ),
    "an undeclared constant": (lambda: sm.OLS(Y, LINE, hasconst=False).fit(), ["x"]),
    "ordinal GEE": (lambda: smf.ordinal_gee("choice ~ 0 + x", "g", DATA).fit(), ["x"]),
    "nominal GEE": (
        lambda: sm.NominalGEE(DATA["choice"], LINE, DATA["g"]).fit(),
        ["x[0.0]", "x[1.0]"],
    ),
    "inflated": (
        lambda: fitted(sm.ZeroInflatedPoisson(DATA["visits"], LINE, exog_infl=LINE)),
        ["inflate_x", "x"],
    ),
    "hurdle": (
        lambda: fitted(HurdleCountModel(DATA["visits"], LINE, zerodist="negbin")),
        ["zm_x1", "x1"],
    ),
    "beta": (
        lambda: fitted(BetaModel(DATA["share"], LINE, exog_precision=LINE)),
        ["x"],
    ),
    "SARIMAX": (
        lambda: tsa.SARIMAX(Y, SLOPE, trend="c", measurement_error=True).fit(**BRIEF),
        ["x", "ar.L1"],
    ),
    "SARIMAX with a constant": (
        lambda: tsa.SARIMAX(Y, LINE, trend="t").fit(**BRIEF),
        ["drift", "x", "ar.L1"],
    ),
    "a fixed parameter": (
        lambda: tsa.SARIMAX(Y, SLOPE).fit_constrained({"x": 0.3}, **BRIEF),
        ["ar.L1"],
    ),
    "ARIMA": (lambda: tsa.ARIMA(Y, SLOPE, (0, 0, 1)).fit(), ["x", "ma.L1"]),
    "components": (
        lambda: tsa.UnobservedComponents(Y, "llevel", cycle=True, exog=SLOPE).fit(
            **BRIEF
        ),
        ["beta.x"],
    ),
    "VARMAX": (
        lambda: tsa.VARMAX(BOTH, SLOPE).fit(**BRIEF),
        ["L1.y.y", "L1.y2.y", "L1.y.y2", "L1.y2.y2", "beta.x.y", "beta.x.y2"],
    ),
    "factors": (
        lambda: tsa.DynamicFactor(BOTH, 1, 1).fit(**BRIEF),
        ["loading.f1.y", "loading.f1.y2", "L1.f1.f1"],
    ),
    "smoothing": (
        lambda: ETSModel(Y.cumsum() + 3 * Y).fit(disp=0),
        ["smoothing_level"],
    ),
    "AutoReg": (lambda: tsa.AutoReg(Y, 1, trend="n", exog=LINE).fit(), ["y.L1", "x"]),
    "ARDL": (
        lambda: ARDL(Y, 1, SLOPE, 0, trend="n", fixed=DATA[["one"]]).fit(),
        ["y.L1", "x.L0"],
    ),
    "regimes": (switching, ["x[0]", "x[1]"]),
}


@pytest.mark.parametrize("model", DEFAULTS)
def test_the_default_family_holds_the_effects(model):
    make, expected = DEFAULTS[model]
    fit = make()
    frame = frame_of(fit, global_test=None)
    assert list(frame.index) == expected
    names = getattr(fit.model, "param_names", None) or fit.params.index
    own = pd.Series(np.asarray(fit.pvalues), names)
    assert_allclose(frame["pvalue"], own[expected], rtol=1e-6, atol=1e-300)


@pytest.mark.parametrize("model", [tsa.AutoReg, tsa.SARIMAX, tsa.UnobservedComponents])
def test_collinear_time_series_are_refused(model):
    exog = SLOPE.assign(twice=2 * DATA["x"], z=DATA["z"])
    if model is tsa.AutoReg:
        fit = model(Y, 1, exog=exog).fit()
    else:
        fit = model(Y, exog=exog).fit(**BRIEF)
    prefix = "beta." * (model is tsa.UnobservedComponents)
    with pytest.raises(ValueError, match="not estimable"):
        said(fit, prefix + "x")
    assert_allclose(frame_of(fit, prefix + "z")["pvalue"], fit.pvalues[prefix + "z"])


def test_an_ordinal_gee_counts_each_row_once():
    assert frame_of(DEFAULTS["ordinal GEE"][0]())["nobs"].tolist() == [len(DATA)]


def test_a_name_covers_every_choice_of_a_nominal_gee():
    frame = frame_of(DEFAULTS["nominal GEE"][0](), "x")
    assert list(frame.index) == ["x[0.0]", "x[1.0]"]


def test_a_hurdle_model_answers_to_its_columns_own_names():
    exog = DATA[["one", "x", "z"]].set_axis(["one", "x2", "x1"], axis=1)
    fit = fitted(HurdleCountModel(DATA["visits"], exog))
    assert_allclose(frame_of(fit, "x1")["estimate"], fit.params.iloc[5])


def test_conditional_choices_get_their_own_errors():
    exog = DATA[["x", "z"]] * [1, 100]
    model = ConditionalMNLogit(DATA["choice"], exog, groups=np.arange(120) // 3)
    fit = model.fit(start_params=np.zeros(4))
    flat = np.ravel(fit.params)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(flat, model.loglike))))
    result, words = said(fit, "z")
    assert_allclose(result.summary_frame()["estimate"], flat[2:])
    assert_allclose(result.summary_frame()["std_err"], errors[2:], rtol=1e-2)
    assert "put in their places" in words


def test_imputations_are_pooled_by_rubins_rules():
    gaps = DATA[["y", "x", "treat"]].assign(x=DATA["x"].mask(DATA["g"] < 5))
    chained = mice.MICE("y ~ x + C(treat)", sm.OLS, mice.MICEData(gaps))
    fit = chained.fit(1, 3)
    slopes = [each.params["x"] for each in chained.results_list]
    within = np.mean([each.bse["x"] ** 2 for each in chained.results_list])
    frame = frame_of(fit)
    assert list(frame.index) == ["C(treat)[T.1]", "x"]
    assert_allclose(frame["pvalue"], fit.pvalues[1:])
    assert_allclose(frame["std_err"]["x"] ** 2, within + np.var(slopes, ddof=1) * 4 / 3)
    with pytest.raises(ValueError, match=r"cannot be resampled.*imputed"):
        said(fit, method="wild")

    imputer = bayes_mi.BayesGaussMI(gaps.copy())
    options = {"formula": "y ~ x", "model_args_fn": lambda data: [data], "burn": 2}
    fit = bayes_mi.MI(imputer, sm.OLS, skip=1, **options).fit()
    assert_allclose(frame_of(fit)["pvalue"], np.asarray(fit.pvalues)[1:])


def test_several_outcome_columns_are_several_fits():
    together = said(sm.OLS(BOTH, LINE).fit())[0]
    residuals = np.array([sm.OLS(BOTH[y], LINE).fit().resid for y in BOTH])
    cov = residuals @ residuals.T / 118 * np.linalg.inv(LINE.T @ LINE)[1, 1]
    assert list(together.summary_frame().index) == [("y", "x"), ("y2", "x")]
    assert_allclose(together.cov_params(), cov)


@pytest.mark.recent
def test_a_multivariate_fit_names_its_outcomes():
    from statsmodels.multivariate.multivariate_ols import MultivariateLS

    result = said(MultivariateLS.from_formula("y + y2 ~ x", DATA).fit(), "x")[0]
    own = pd.Series(
        {f"x ({y})": smf.ols(f"{y} ~ x", DATA).fit().bse["x"] for y in BOTH}
    )
    errors = result.summary_frame()["std_err"]
    assert list(errors.index) == list(own.index)
    assert_allclose(errors, own)
    assert "The outcome is y." not in result.to_latex()


@pytest.mark.parametrize("model", [sm.MNLogit, sm.ZeroInflatedPoisson])
def test_the_default_family_survives_remove_data(model):
    fit = fitted(model(DATA["choice"], LINE))
    expected = frame_of(fit, global_test=None)
    fit.remove_data()
    pd.testing.assert_frame_equal(frame_of(fit, global_test=None), expected)
