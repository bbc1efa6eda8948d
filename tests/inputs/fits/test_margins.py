"""Marginal effects, against the fit's own predictions for changed data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.discrete.truncated_model import TruncatedLFPoisson

from tests.inputs.fits.helpers import said
from tests.inputs.fits.test_scored_models import correlations

pytestmark = pytest.mark.filterwarnings("ignore")


def make_data(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(n) % 2, "arm": np.resize(list("abc"), n)})
    data = data.assign(age=rng.uniform(20, 60, n), x=rng.normal(size=n), one=1.0)
    data = data.assign(kids=rng.integers(0, 5, n), g=np.arange(n) // 5)
    linear = data["t"] * (0.05 * data["age"] - 1.5) + (data["arm"] == "b") + data["x"]
    data["y"] = 1 * (rng.random(n) < special.expit(linear))
    data["visits"] = rng.poisson(np.exp(linear / 3) * rng.gamma(2, size=n))
    data["choice"] = data["y"] + rng.integers(0, 2, n)
    data["flag"], data["level"] = data["t"] == 1, data["arm"].astype("category")
    data["my age"], data["t_age"] = data["age"], data["t"] * data["age"]
    data["age2"] = data["age"] ** 2 / 100
    return data.join(pd.get_dummies(data["arm"], dtype=float)).set_axis(
        np.arange(n) + 7
    )


DATA = make_data()


def logit(right, data=DATA):
    return smf.logit(f"y ~ {right}", data).fit(disp=0, cov_type="HC0")


def written_out(fit, name, low, high, width=1, scale=lambda mean: mean, data=DATA):
    """The effect, and its error by the delta method."""
    frames = [data.assign(**{name: value}) for value in (low, high)]
    spec = getattr(fit.model.data, "model_spec", None) or fit.model.data.design_info
    if hasattr(spec, "get_model_matrix"):
        matrices = [np.asarray(spec.get_model_matrix(frame)) for frame in frames]
    else:
        import patsy

        matrices = [np.asarray(patsy.dmatrix(spec, frame)) for frame in frames]

    def effect(b):
        b = b.reshape(fit.params.shape, order="F")
        before, after = (scale(fit.model.predict(b, exog)) for exog in matrices)
        return np.mean((after - before).T / np.asarray(width), axis=-1)

    params, cov = np.ravel(fit.params, order="F"), np.asarray(fit.cov_params())
    steps = 1e-4 * np.linalg.cholesky(cov).T
    changes = [(effect(params + step) - effect(params - step)) / 2e-4 for step in steps]
    return effect(params), np.linalg.norm(changes, axis=0)


def assert_effect(margins, hypothesis, expected):
    result, words = said(margins, hypothesis, global_test=None)
    frame = result.summary_frame()
    assert_allclose(frame["estimate"], expected[0], rtol=1e-5)
    assert_allclose(frame["std_err"], expected[1], rtol=1e-4)
    assert "marginal" not in words


@pytest.mark.parametrize("dummy", [True, False])
def test_three_arms_alone_give_the_differences_in_shares(dummy):
    data = pd.DataFrame({"arm": np.repeat([0, 1, 2], 200)})
    data["y"] = 1 * np.concatenate([np.arange(200) < k for k in (100, 190, 180)])
    errors = np.sqrt((0.25 + np.array([0.95 * 0.05, 0.9 * 0.1])) / 200)
    margins = logit("C(arm)", data).get_margeff(dummy=dummy)
    assert_effect(margins, "arm", ([0.45, 0.40], errors))


CONTRASTS = [
    ("t * age", "t", "t", 0, 1),
    ("t + age + I(t * age)", "t", "t", 0, 1),
    ("t + C(t):age", "t", "t", 0, 1),
    ("flag * age", "flag", "flag", False, True),
    ("C(t) + x", "t", "t", 0, 1),
    ("arm + x", "arm[T.c]", "arm", "a", "c"),
    ("C(arm) * x + t:C(arm)", "C(arm)[T.b]", "arm", "a", "b"),
    ("level * t", "level[T.c]", "level", "a", "c"),
    ("C(arm, Treatment('b')) * x", "C(arm, Treatment('b'))[T.a]", "arm", "b", "a"),
    ("C(age > 40) * t", "C(age > 40)[T.True]", "age", 30, 50),
]


@pytest.mark.parametrize("dummy", [True, False])
@pytest.mark.parametrize(("right", "label", "name", "low", "high"), CONTRASTS)
def test_contrasts(right, label, name, low, high, dummy):
    fit = logit(right)
    expected = written_out(fit, name, low, high)
    assert_effect(fit.get_margeff(dummy=dummy), label, expected)


SLOPES = {
    "t * age": "age",
    "age + I(age**2)": "age",
    "np.log(age) + age * C(arm)": "age",
    "center(age) * t": "center(age)",
    "age + np.maximum(age - 40, 0)": "age",
}


@pytest.mark.parametrize("method", ["dydx", "eydx"])
@pytest.mark.parametrize("right", SLOPES)
def test_slopes(right, method):
    fit, age = logit(right), DATA["age"]
    scale = np.log if method == "eydx" else np.asarray
    expected = written_out(fit, "age", age - 1e-4, age + 1e-4, 2e-4, scale)
    assert_effect(fit.get_margeff(method=method), SLOPES[right], expected)


def test_other_scales_and_points():
    fit, age = logit("age * t + I(age**2) + kids * x"), DATA["age"]
    by_share = ("age", age * np.exp(-1e-4), age * np.exp(1e-4), 2e-4)
    expected = written_out(fit, *by_share, np.log)
    assert_effect(fit.get_margeff(method="eyex"), "age", expected)
    expected = written_out(fit, "kids", DATA["kids"] - 1, DATA["kids"] + 1, 2)
    assert_effect(fit.get_margeff(count=True), "kids", expected)
    fit = logit("np.log(age) * t")
    assert_effect(fit.get_margeff(), "np.log(age)", written_out(fit, *by_share))
    fit = logit("age * t + I(age**2)")
    means, middle = DATA[["age", "t"]].mean().to_frame().T, age.mean()
    expected = written_out(fit, "age", middle - 1e-3, middle + 1e-3, 2e-3, data=means)
    assert_effect(fit.get_margeff(at="mean"), "age", expected)


MODELS = {
    "probit": lambda right: smf.probit("y" + right, DATA).fit(disp=0),
    "multinomial": lambda right: smf.mnlogit("choice" + right, DATA).fit(disp=0),
    "poisson": lambda right: smf.poisson("visits" + right, DATA).fit(disp=0),
    "negbin": lambda right: smf.negativebinomial("visits" + right, DATA).fit(
        disp=0, maxiter=200
    ),
    "gee": lambda right: smf.gee(
        "y" + right, "g", DATA, family=sm.families.Binomial()
    ).fit(),
}


@pytest.mark.parametrize(
    ("model", "dummy"),
    [
        *((model, False) for model in MODELS),
        *((model, True) for model in MODELS if model != "gee"),
        # statsmodels 0.14.0 cannot take the dummies of a GEE.
        pytest.param("gee", True, marks=pytest.mark.recent),
    ],
)
def test_every_model(model, dummy):
    fit, x = MODELS[model](" ~ C(t) * x"), DATA["x"]
    # statsmodels cannot take the dummies of every multinomial model.
    margins = fit.get_margeff(dummy=dummy and model != "multinomial")
    assert_effect(margins, "t", written_out(fit, "t", 0, 1))
    assert_effect(margins, "x", written_out(fit, "x", x - 1e-3, x + 1e-3, 2e-3))


def test_rows_that_the_fit_dropped_and_a_name_with_a_space():
    data = DATA.assign(x=DATA["x"].mask(DATA["kids"] == 0))
    fit, kept = logit("Q('my age') * t + x", data), data.dropna()
    age = kept["age"]
    expected = written_out(fit, "my age", age - 1e-3, age + 1e-3, 2e-3, data=kept)
    assert_effect(fit.get_margeff(), "my age", expected)


def test_a_saturated_logit_is_joined_as_the_linear_model_would_be():
    other = smf.ols("visits ~ arm", DATA).fit(cov_type="HC0")
    linear = smf.ols("y ~ arm", DATA).fit(cov_type="HC0")
    ours, theirs = (
        said([fit, other], "arm")[0].cov_params()
        for fit in (logit("arm").get_margeff(), linear)
    )
    assert_allclose(ours, theirs, rtol=1e-6)


def test_a_calendar_year_among_the_controls():
    data = DATA.assign(year=DATA["kids"] + 2000)
    other = smf.ols("visits ~ t", data).fit(cov_type="HC0")
    raw, since = (
        said([logit(f"t + {time}", data).get_margeff(), other], "t")[0]
        for time in ("year", "kids")
    )
    assert_allclose(correlations(raw), correlations(since), rtol=1e-6)


DOUBTFUL = [
    ("t * age", "t:age", {}, "an interaction"),
    ("age + I(age**2)", "I(age ** 2)", {}, "several columns made from 'age'"),
    ("bs(age, df=4)", "age", {}, "several columns made from 'age'"),
    ("age + I(age > 40)", "age", {}, "not smooth"),
    ("kids + I(kids * (kids >= 2))", "kids", {}, "not smooth"),
    ("age + C(age > 40)", "C(age > 40)", {}, "also enters other terms"),
    ("x + I((x - x.mean())**2)", "x", {}, "whole column"),
    ("C(arm, Sum)", "arm", {}, "no reference level"),
    ("0 + C(arm)", "arm", {"dummy": True}, "no reference level"),
    ("C(arm) + x", "arm", {"atexog": {3: 1}}, "atexog"),
    ("C(arm) + x", "arm", {"method": "eyex"}, "no elasticity"),
    ("t * age", "t", {"at": "median"}, "at='overall'"),
    ("t + age + t_age", "t", {}, "tied to 'age'.*'t_age'"),
    ("age * t + age2", "age", {}, "tied to 'age2'"),
    ("b + c + x", "b", {"dummy": True}, "tied to 'c'"),
]


@pytest.mark.parametrize(("right", "label", "options", "reason"), DOUBTFUL)
def test_an_effect_that_cannot_be_mended_draws_a_warning(right, label, options, reason):
    margins = logit(f"{right} + g").get_margeff(**options)
    assert pd.Series(said(margins, label)[1]).str.contains(reason).item()
    assert "marginal" not in said(margins, "g")[1]


@pytest.mark.parametrize("other", ["C(kids)", "t"])
def test_a_level_that_never_meets_another_variables_is_not_tied_to_it(other):
    absent = {"C(kids)": DATA["kids"] == 2, "t": DATA["t"] == 1}[other]
    data = DATA[~(absent & (DATA["arm"] == "c"))]
    fit = logit(f"C(arm) + {other} + x", data)
    expected = [written_out(fit, "arm", "a", arm, data=data) for arm in "bc"]
    assert_effect(fit.get_margeff(dummy=True), "arm", np.transpose(expected))


def test_without_a_formula_or_its_data():
    columns = ["one", "t", "age", "t_age", "x"]
    margins = sm.Logit(DATA["y"], DATA[columns]).fit(disp=0).get_margeff(dummy=True)
    assert "tied to" in said(margins, "t")[1] and "tied" not in said(margins, "x")[1]
    data = DATA.copy()
    margins = logit("t * age", data).get_margeff()
    data["age"] += 1
    assert "has changed since" in said(margins, "t")[1]


def test_columns_that_stand_alone_keep_statsmodels_numbers():
    margins = logit("t + np.log(age) + I(x * kids) + C(arm)").get_margeff()
    labels = ["t", "np.log(age)", "I(x * kids)"]
    theirs = margins.summary_frame().loc[labels].to_numpy().T
    assert_effect(margins, labels, theirs)


def test_a_truncated_model_is_refused():
    rows = DATA[DATA["visits"] > 0]
    fit = TruncatedLFPoisson(rows["visits"], rows[["one", "x"]]).fit(disp=0)
    margins, moved = fit.get_margeff(), rows[["one", "x"]] + np.array([0, 1e-6])
    slope = np.mean(fit.predict(moved) - fit.predict(rows[["one", "x"]])) / 1e-6
    assert margins.margeff[0] > 1.1 * slope
    with pytest.raises(ValueError, match="function of the coefficients"):
        said(margins)


@pytest.mark.recent  # a GLM has no marginal effects in statsmodels 0.14.0
def test_what_statsmodels_leaves_out_of_the_average():
    options = {"data": DATA, "family": sm.families.Binomial()}
    gee = smf.gee("y ~ x", "g", offset=DATA["kids"] / 4, **options).fit()
    assert "ignore its offset" in said(gee.get_margeff())[1]
    glm = smf.glm("y ~ x", freq_weights=DATA["kids"] + 1, **options).fit()
    assert "ignore its frequency weights" in said(glm.get_margeff())[1]


def test_multinomial_elasticities_are_refused():
    """statsmodels gives them only if there are as many choices as regressors."""
    fit = MODELS["multinomial"](" ~ t + age")
    margins = fit.get_margeff(at="mean", method="dyex")
    right = fit.get_margeff(at="mean").margeff[1] * DATA["age"].mean()
    assert not np.allclose(margins.margeff[1], right)
    with pytest.raises(ValueError, match="wrong regressors"):
        said(margins)


@pytest.mark.recent
def test_a_year_and_its_square():
    data = DATA.assign(year=DATA["g"] % 20 + 2000)
    family, since = sm.families.Binomial(), data["year"] - 2010
    raw, centred = (
        smf.glm("y ~ t + year + I(year**2)", rows, family=family).fit()
        for rows in (data, data.assign(year=since))
    )
    expected = written_out(centred, "year", since - 1e-3, since + 1e-3, 2e-3, data=data)
    assert_effect(raw.get_margeff(), "year", expected)
