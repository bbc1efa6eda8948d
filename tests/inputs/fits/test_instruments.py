"""Weak instruments, against first-stage and Anderson-Rubin regressions."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.sandbox.regression import gmm

from tests.inputs.fits.helpers import by, said

pytestmark = pytest.mark.filterwarnings("ignore")
recent = pytest.mark.recent


def trial(strength, n=400):
    """The errors of the first stage are free of z, so its F is near strength^2."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z2", "z3", "u", "e"])
    data = data.assign(z=np.arange(n) % 2, g=np.arange(n) // 8, one=1.0)
    data["u"] = smf.ols("I(u * (1 + z / 2)) ~ x + z + z2 + z3", data).fit().resid
    data["d"] = data["u"] + strength * 2.5 / n**0.5 * data["z"]
    return data.assign(y=0.9 * data["u"] + 0.4 * data["e"], w=rng.integers(1, 4, n))


WEAK, STRONG = trial(2), trial(12)


def reported_f(fit, hypotheses="d"):
    found = re.search(
        r"first stage.* too weak.* F is ([\d.]+\d)", said(fit, hypotheses)[1]
    )
    return found and float(found[1])


def reported_p(fit, hypotheses="d"):
    found = re.search(r"Anderson.* unadjusted, is (\S+\d)", said(fit, hypotheses)[1])
    return found and float(found[1])


def linear(data, model="IV2SLS", stage="d ~ z", settings=None, **options):
    import linearmodels

    formula = f"y ~ 1 + x + [{stage}]"
    made = getattr(linearmodels, model).from_formula(formula, data, **(settings or {}))
    return made.fit(**options)


def fixest(data, formula="y ~ x | d ~ z", **options):
    import pyfixest as pf

    return pf.feols(formula, data, **options)


def sandbox(data, model=gmm.IV2SLS, **options):
    parts = data["y"], data[["one", "x", "d"]], data[["one", "x", "z"]]
    return model(*parts).fit(**options)


def doubleml(data, instruments="z", kind="PLIV", clusters=None, fit=None, **options):
    import doubleml as dml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    learners = [LinearRegression()] * 3
    if kind != "PLIV":
        data = data.assign(d=1 * (data["d"] > 0))
        learners = [LinearRegression()] * (kind == "IIVM") + [LogisticRegression()] * 2
    given = dml.DoubleMLData(data, "y", "d", ["x"], instruments, clusters)
    np.random.seed(0)  # noqa: NPY002 (DoubleML splits by numpy's global state)
    model = getattr(dml, f"DoubleML{kind}")(given, *learners, n_folds=2, **options)
    return model.fit(**(fit or {}))


def regression(right="x + z", weights=1.0, rows=slice(None), **options):
    def fit(left):
        return smf.wls(f"{left} ~ {right}", WEAK.loc[rows], weights=weights).fit(
            **options
        )

    return fit


G, COPIES = WEAK["g"], WEAK.index.repeat(WEAK["w"])
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}
# Each fit, and the regressions on the instrument with the same covariance.
JUST_IDENTIFIED = {
    "statsmodels": (sandbox, regression()),
    "robust": (linear, regression(cov_type="HC0")),
    "unadjusted": (
        lambda d: linear(d, cov_type="unadjusted", debiased=True),
        regression(),
    ),
    "clustered": (
        lambda d: linear(d, cov_type="clustered", clusters=G, debiased=True),
        regression(**by(G)),
    ),
    "kernel": (lambda d: linear(d, cov_type="kernel", bandwidth=3), regression(**HAC)),
    "LIML": (lambda d: linear(d, "IVLIML"), regression(cov_type="HC0")),
    "GMM": (
        lambda d: linear(d, "IVGMM", cov_type="kernel", bandwidth=3),
        regression(**HAC),
    ),
    "effects": (
        lambda d: fixest(d, "y ~ x | g | d ~ z", vcov="hetero", weights="w"),
        regression("x + z + C(g)", WEAK["w"], cov_type="HC1"),
    ),
    "frequencies": (
        lambda d: fixest(d, vcov="hetero", weights="w", weights_type="fweights"),
        regression(rows=COPIES, cov_type="HC1"),
    ),
    "CRV1": (lambda d: fixest(d, vcov={"CRV1": "g"}), regression(**by(G))),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[recent] * (n != "statsmodels")) for n in JUST_IDENTIFIED],
)
def test_one_instrument(name):
    make, regress = JUST_IDENTIFIED[name]
    fit, first = make(WEAK), regress("d").tvalues["z"]
    assert_allclose(reported_f(fit), first**2, atol=0.051)
    assert reported_f(fit, "x") is None and reported_f(make(STRONG), None) is None
    for asked, value in (("d", 0), ("-2 * d = 3", -1.5)):
        z = regress(f"I(y - {value} * d)").tvalues["z"]
        # The libraries differ on the degrees of freedom, which are at least 49.
        least, most = 2 * stats.t.sf(abs(z), [np.inf, 49])
        assert 0.995 * least < reported_p(fit, ["x", asked]) < 1.005 * most


@recent
@pytest.mark.parametrize("kind", ["PLIV", "IIVM"])
@pytest.mark.parametrize("clusters", [None, "g"])
def test_doubleml_against_its_score_test(kind, clusters):
    model = doubleml(WEAK, kind=kind, clusters=clusters)
    options = by(G) if clusters else {"cov_type": "HC0"}
    if clusters:
        options["cov_kwds"]["use_correction"] = False
    first, z = (
        sm.OLS(model.psi_elements[name].ravel(), WEAK["one"])
        .fit(**options)
        .tvalues.item()
        for name in ("psi_a", "psi_b")
    )
    assert_allclose(reported_f(model), first**2, atol=0.051)
    assert_allclose(reported_p(model), 2 * stats.norm.sf(abs(z)), rtol=0.005)


THREE = ["z", "z2", "z3"]
WITHOUT_A_PIVOT = {
    "robust statsmodels": lambda d: sandbox(d).get_robustcov_results(
        "cluster", groups=G
    ),
    "statsmodels GMM": lambda d: sandbox(d, gmm.LinearIVGMM, optim_args={"disp": 0}),
    "Fuller": lambda d: linear(d, "IVLIML", settings={"fuller": 1}),
    "LIML": lambda d: linear(d, "IVLIML", "d ~ z + z2"),
    "GMM": lambda d: linear(d, "IVGMM", "d ~ z + z2 + z3"),
    "pyfixest": lambda d: fixest(d, "y ~ x | d ~ z + z2", vcov={"CRV1": "g + w"}),
    "PLIV": lambda d: doubleml(d, THREE),
    "no predictions": lambda d: doubleml(d, THREE, fit={"store_predictions": False}),
    "repeated": lambda d: doubleml(d, n_rep=2),
    "LPQ": lambda d: doubleml(d.assign(y=d["e"]), kind="LPQ"),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[recent] * ("statsmodels" not in n))
        for n in WITHOUT_A_PIVOT
    ],
)
def test_other_estimators(name):
    fit = WITHOUT_A_PIVOT[name](WEAK)
    assert reported_f(fit) < 10 and reported_f(WITHOUT_A_PIVOT[name](STRONG)) is None
    assert reported_p(fit) is None


@recent
def test_the_effective_f_against_its_formula():
    data = trial(4)
    first = smf.ols("d ~ x + z + z2 + z3", data).fit(cov_type="HC1")
    partialled = np.array([smf.ols(f"{z} ~ x", data).fit().resid for z in THREE])
    gram, slopes = partialled @ partialled.T, first.params[THREE].to_numpy()
    noise = np.trace(first.cov_params().loc[THREE, THREE].to_numpy() @ gram)
    fit = fixest(data, "y ~ x | d ~ z + z2 + z3", vcov="hetero")
    assert_allclose(reported_f(fit), slopes @ gram @ slopes / noise, atol=0.051)


def test_two_regressors_that_the_instruments_move_alike():
    data = STRONG.assign(d2=STRONG["d"] + STRONG["e"] + 0.08 * STRONG["z2"])
    instruments = data[["one", "z", "z2", "z3"]]
    fit = gmm.IV2SLS(data["y"], data[["one", "d", "d2"]], instruments).fit()
    assert sm.OLS(data["d2"], instruments).fit().fvalue > 10
    # Sanderson and Windmeijer's conditional F.
    left = gmm.IV2SLS(data["d"], data[["one", "d2"]], instruments).fit().resid
    expected = sm.OLS(left, instruments).fit().fvalue * 3 / 2
    assert_allclose(reported_f(fit), expected, atol=0.051)
    assert reported_f(fit, "d + d2") is None


def test_a_control_that_moves_with_the_weak_regressor():
    fit = sandbox(WEAK.assign(d=WEAK["d"] + WEAK["x"]))
    assert reported_f(fit, "x") == reported_f(fit, "d") < 10
    for asked in ("x", "x - d", lambda b: np.exp(b["d"])):
        assert reported_f(fit, asked) and reported_p(fit, asked) is None


def test_an_f_that_is_over_ten_by_chance():
    """The instrument happens to go with the error, which raises both F and t."""
    data = WEAK.assign(d=WEAK["d"] + 0.22 * WEAK["z"], y=WEAK["y"] + 0.2 * WEAK["z"])
    fit, right = sandbox(data), smf.ols("y ~ x + z", data).fit().pvalues["z"]
    assert fit.pvalues["d"] < 0.01 and right > 0.05 and reported_f(fit) > 10
    assert_allclose(reported_p(fit), right, rtol=0.005)
    assert reported_f(sandbox(data.assign(y=data["e"]))) is None


def test_many_instruments_bias_the_estimate():
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(2000, 60)), rng.normal(size=(2, 2000))
    d = pd.Series(0.09 * z.sum(axis=1) + u[0], name="d")
    words = [said(gmm.IV2SLS(y, d, z).fit(), "d")[1] for y in (u[0] + u[1] / 2, u[1])]
    assert "weak for its 60 instruments" in words[0] and "weak" not in words[1]
