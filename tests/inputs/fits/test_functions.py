"""Functions as hypotheses, against the delta method with gradients found by hand."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from tests.inputs.fits.helpers import by, frame_of, said
from tests.inputs.fits.test_fits import DATA

FRAME = DATA.assign(
    a=DATA["y"] + 2 * DATA["x"] + 2.3 * DATA["z"],
    c=DATA["y2"] + 3 * DATA["x"] + 3 * DATA["z"],
)
FIT = smf.ols("a ~ treat + x + z", FRAME).fit(cov_type="HC1")
CURVED = "far from linear"


def ratio(b):
    return b["x"] / b["z"] - 1


def gradient_of_ratio(b):
    return np.array([0, 0, 1 / b["z"], -b["x"] / b["z"] ** 2])


def test_the_delta_method():
    b = FIT.params
    result, words = said(
        FIT, lambda b: {"ratio": ratio(b), "growth": np.exp(b["treat"]) - 1}
    )
    values = np.array([ratio(b), np.exp(b["treat"]) - 1])
    jacobian = np.array([gradient_of_ratio(b), [0, np.exp(b["treat"]), 0, 0]])
    cov = jacobian @ FIT.cov_params().to_numpy() @ jacobian.T
    frame = result.summary_frame()
    assert list(frame.index) == ["ratio", "growth"] and not words
    assert_allclose(frame["estimate"], values, rtol=1e-10)
    assert_allclose(result.cov_params(), cov, rtol=1e-8)
    assert_allclose(
        frame["pvalue"], 2 * stats.norm.sf(abs(values) / np.diag(cov) ** 0.5)
    )
    assert_allclose(result.global_statistic, values @ np.linalg.solve(cov, values))
    assert_allclose(result.conf_int().mean(axis=1), values)


@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-6, 6))
def test_units_do_not_matter(first, second, outcome):
    # Fitted in ordinary units, since statsmodels cannot solve in extreme ones.
    units = 10.0 ** np.array([outcome, outcome, outcome - first, outcome - second])
    fit = smf.ols("a ~ treat + x + z", FRAME).fit(cov_type="HC1")._results
    fit.remove_data()
    fit.params = FIT.params.to_numpy() * units
    fit.cov_params_default = FIT.cov_params().to_numpy() * np.outer(units, units)
    frame = frame_of(fit, lambda b: b["x"] / b["z"] - units[2] / units[3])
    gradient = gradient_of_ratio(FIT.params)
    error = np.sqrt(gradient @ FIT.cov_params() @ gradient)
    assert_allclose(frame["statistic"], ratio(FIT.params) / error, rtol=1e-7)


def test_across_fits_against_one_stacked_regression():
    fits = {y: smf.ols(f"{y} ~ treat + x + z", FRAME).fit(cov_type="HC0") for y in "ac"}
    stacked = sm.OLS(np.r_[FRAME["a"], FRAME["c"]], np.kron(np.eye(2), FIT.model.exog))
    rows = np.tile(np.arange(len(FRAME)), 2)
    cov = stacked.fit(
        cov_type="cluster", cov_kwds={"groups": rows, "use_correction": False}
    ).cov_params()
    jacobian = np.zeros((2, 8))
    jacobian[0, :4], jacobian[1, 4:] = (
        gradient_of_ratio(fit.params) for fit in fits.values()
    )
    for asked in (ratio, dict.fromkeys(fits, ratio)):
        result = said(fits, asked)[0]
        assert_allclose(result.cov_params(), jacobian @ cov @ jacobian.T, rtol=1e-8)


DRAWS = {"n_resamples": 49, "rng": 1}
METHODS = {
    "asymptotic": {},
    "auto": DRAWS,
    "wild": DRAWS,
    "bootstrap": DRAWS,
    "subsample": DRAWS,
    "permutation": DRAWS | {"permute": "arm"},
}
ARM_B, ARM_C = "C(arm)[T.b]", "C(arm)[T.c]"
COLUMNS = ["estimate", "std_err", "pvalue", "step_down"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_a_linear_function_is_its_constraint(method, model):
    fit = model("y ~ C(arm) + x", DATA).fit(cov_type="HC0")
    options = METHODS[method] | {"method": method}
    function = frame_of(
        fit, lambda b: [b[ARM_B], b[ARM_C], (b[ARM_B] - b[ARM_C]) / 3], **options
    )
    text = frame_of(fit, [ARM_B, ARM_C, f"({ARM_B} - {ARM_C}) / 3"], **options)
    assert_allclose(function[COLUMNS], text[COLUMNS], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_draws_use_the_tangent(method):
    data = DATA.assign(y=DATA["y"] + 3 * (DATA["arm"] != "a"))
    fit = smf.ols("y ~ C(arm) + x", data).fit(**by(np.arange(len(data))))
    first, second = fit.params[[ARM_B, ARM_C]]
    tangent = [[0, 1 / second, -first / second**2, 0]], 1 - first / second
    options = METHODS[method] | {"method": method}
    frame = frame_of(fit, lambda b: b[ARM_B] / b[ARM_C] - 1, **options)
    assert_allclose(frame["estimate"], first / second - 1)
    expected = frame_of(fit, tangent, **options)
    assert_allclose(frame[COLUMNS[1:]], expected[COLUMNS[1:]], rtol=1e-6)


@pytest.mark.parametrize(
    ("asked", "names"),
    [
        (ratio, ["ratio"]),
        (lambda b: ratio(b), ["f(x, z)"]),
        (("treat", ratio), ["treat", "ratio"]),
        ((ratio, lambda b: b["treat"]), ["ratio", "f(treat)"]),
        ({"treat": 0.5, "x over z": ratio}, ["treat = 0.5", "x over z"]),
        (lambda b: b[["x", "z"]] ** 2 - 5, ["x", "z"]),
        (lambda b: b.to_numpy()[2:] - 2, ["f(x)[0]", "f(z)[1]"]),
    ],
)
def test_names_and_outputs(asked, names):
    result = pickle.loads(pickle.dumps(said(FIT, asked)[0]))
    assert list(result.summary_frame().index) == names
    assert "nan" not in str(result.summary()) + result.to_latex()
    assert b"test_functions" not in pickle.dumps(result)


def test_the_function_cannot_change_the_fit():
    def careless(b):
        b["x"] -= 2
        return b["x"]

    before = FIT.params.copy()
    assert_allclose(frame_of(FIT, careless)["estimate"], before["x"] - 2)
    pd.testing.assert_series_equal(FIT.params, before)


AT = FIT.params["x"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda b: np.log(-b["x"]), r"<lambda> on line \d+ is NaN"),
        (lambda b: {"fine": b["x"], "bad": b["x"] / 0}, "entry 'bad' .* is infinite"),
        ({"mine": lambda b: 1.0}, "'mine' has no gradient.*is zero"),
        (lambda b: b["x"] > 0, "is zero"),
        (lambda b: round(b["x"], 1), "is zero"),
        (lambda b: (b["x"] - AT) ** 2, "no gradient"),
        (lambda b: (b["x"] - AT) ** 3, "no gradient"),
        (lambda b: abs(b["x"] - AT) + b["z"], "kink"),
        (lambda b: max(b["x"], AT), "kink"),
        (lambda b: b["z"] + (b["x"] >= AT), "step"),
        (lambda b: math.sqrt(b["x"] - AT), "right beside"),
        (lambda b: b["traet"], "'traet', which is no coefficient.*'treat'"),
        (lambda b, cov: 0, "TypeError"),
        (lambda b: None, "must return a number"),
        (lambda b: {}, "must return a number"),
        (lambda b: b["x"] * 1j, "must return a number"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ValueError, match=message):
        said(FIT, function)


@pytest.mark.filterwarnings("ignore:.*(rank|collinear)")
def test_collinear_coefficients():
    fit = smf.ols("a ~ x + z + I(2 * z)", FRAME).fit()
    with pytest.raises(ValueError, match=r"'ratio' .* is not estimable"):
        said(fit, ratio)
    whole = frame_of(fit, lambda b: b["x"] / (b["z"] + 2 * b["I(2 * z)"]) - 1)
    plain = frame_of(smf.ols("a ~ x + z", FRAME).fit(), ratio)
    assert_allclose(whole["pvalue"], plain["pvalue"], rtol=1e-6)


@given(st.floats(-12, 12), st.floats(0.3, 12))
def test_the_warning_follows_fiellers_test(top, bottom):
    data = FRAME.assign(a=FIT.resid)
    errors = smf.ols("a ~ x + z", data).fit().bse
    data["a"] += top * errors["x"] * data["x"] + bottom * errors["z"] * data["z"]
    fit = smf.ols("a ~ x + z", data).fit(use_t=False)
    result, words = said(fit, lambda b: b["x"] / b["z"])
    row = result.summary_frame().iloc[0]
    ends = row["estimate"] + np.array([-1.96, 1.96]) * row["std_err"]
    size = sum(fit.t_test([0, 1, -end]).pvalue / 2 for end in ends)
    assert CURVED in words or size < 0.08
    assert CURVED not in words or size > 0.07


def test_a_numerator_of_exactly_zero_does_not_hide_a_weak_denominator():
    fit = smf.ols("a ~ x + z", FRAME).fit()
    fit._results.params = np.array([0.0, 0.0, 1.9 * fit.bse["z"]])
    assert CURVED in said(fit, lambda b: b["x"] / b["z"])[1]


def test_one_hypothesis_in_two_forms():
    assert "in different forms" in said(FIT, [ratio, "x = z"])[1]
    assert not said(FIT, [ratio, "x = 2.3"])[1]


def test_a_function_of_other_hypotheses():
    asked = ["x", "z", ratio]
    result, words = said(FIT, asked)
    assert "cannot all hold" in words and result.global_test == "squares"
    with pytest.raises(ValueError, match="method='wild' with global_test=None"):
        said(FIT, asked, method="wild")
    options = DRAWS | {"method": "wild", "global_test": None}
    together, alone = (frame_of(FIT, h, **options) for h in (asked, ratio))
    assert together.loc["ratio", "pvalue"] == alone.loc["ratio", "pvalue"]


def test_a_labelled_function_applies_to_every_fit():
    fits = [FIT, smf.ols("c ~ treat + x + z", FRAME).fit(cov_type="HC1")]
    frame = frame_of(fits, {"gap": ratio})
    assert list(frame.index) == [("a", "gap"), ("c", "gap")]
    assert_allclose(frame["estimate"], [ratio(fit.params) for fit in fits])
    with pytest.raises(ValueError, match="differ in the keys"):
        frame_of(fits, {"a": ratio, "gap": ratio})


@pytest.mark.parametrize("span", [20, 40, 100])
def test_a_prediction_from_a_year_and_its_square(span):
    data = DATA.assign(year=2020.0 - np.arange(len(DATA)) % span)
    family = sm.families.Binomial()
    fit = smf.glm("binary ~ year + I(year**2)", data, family=family).fit()
    at = (2020.0 - span // 2) ** np.arange(3)
    result, words = said(fit, lambda b: special.expit(at @ b.to_numpy()) - 0.4)
    exact = fit.get_prediction(at[None], transform=False).se_mean
    assert_allclose(result.summary_frame()["std_err"], exact, rtol=1e-4)
    assert CURVED not in words
