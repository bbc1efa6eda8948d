"""Cox models, GEE, marginal effects and feglm, against influence functions from R.

reference/scores.R made the data and the answers.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.inputs.fits.helpers import by, frame_of, said

FOLDER = Path(__file__).parent / "reference"
DATA = pd.read_csv(FOLDER / "trial.csv")
INFLUENCE = pd.read_csv(FOLDER / "influence.csv")
RIGHT, TESTED = " ~ treat + x", ["treat", "x"]
FULL = {"entry": "entry", "strata": "s", "offset": "shift"}
WILD = {"method": "wild", "n_resamples": 999, "rng": 0}


def ols(data=DATA):
    return smf.ols("y" + RIGHT, data).fit(**by(data["g"]))


def cox(data=DATA, **options):
    model = smf.phreg("time" + RIGHT, data, status="status", **options)
    return model.fit(groups=data["g"])


def gee(outcome, family, data=DATA, **options):
    structure = sm.cov_struct.Exchangeable()
    structure.dep_params = 0.3
    options |= {"family": family, "cov_struct": structure, "update_dep": False}
    return smf.gee(outcome + RIGHT, "g", data, **options).fit(ctol=1e-9)


def discrete(model, outcome, data=DATA):
    return model(outcome + RIGHT, data).fit(disp=0, **by(data["g"]))


def feglm(outcome, family, data=DATA, effects="s"):
    import pyfixest as pf

    formula = f"{outcome}{RIGHT} | {effects}"
    return pf.feglm(formula, data, family, vcov={"CRV1": "g"}, iwls_tol=1e-12)


FITS = {
    "breslow": cox,
    "efron": lambda d: cox(d, ties="efron"),
    "breslow_full": lambda d: cox(d, **FULL),
    "efron_full": lambda d: cox(d, ties="efron", **FULL),
    "gee_normal": lambda d: gee("y", sm.families.Gaussian(), d, weights=d["w"]),
    "gee_logit": lambda d: gee("binary", sm.families.Binomial(), d),
    "gee_poisson": lambda d: gee("visits", sm.families.Poisson(), d, offset=d["shift"]),
    "margins_logit": lambda d: discrete(smf.logit, "binary", d).get_margeff(),
    "margins_poisson": lambda d: discrete(smf.poisson, "visits", d).get_margeff(),
    "feglm_logit": lambda d: feglm("binary", "logit", d),
    "feglm_probit": lambda d: feglm("binary", "probit", d),
    "feglm_gaussian": lambda d: feglm("y", "gaussian", d),
}
EVERY = [
    pytest.param(name, marks=[pytest.mark.recent] * name.startswith("feglm"))
    for name in FITS
]


def in_r(*names):
    return INFLUENCE[[f"{name} {x}" for name in names for x in TESTED]].to_numpy()


def correlations(result):
    cov = result.cov_params().to_numpy()
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


def own_errors(fit):
    if hasattr(fit, "margeff_se"):
        return fit.margeff_se
    return np.asarray(fit.bse if hasattr(fit, "bse") else fit.se())[-2:]


@pytest.mark.parametrize("name", EVERY)
def test_joined_with_least_squares(name):
    data = DATA.sample(frac=1, random_state=0)
    fit = FITS[name](data)
    result = said([fit, ols(data)], TESTED)[0]
    assert_allclose(correlations(result), np.corrcoef(in_r(name, "ols").T), atol=1e-4)
    assert_allclose(result.summary_frame()["std_err"][:2], own_errors(fit))
    assert "nan" not in str(pickle.loads(pickle.dumps(result)).summary())


@pytest.mark.parametrize("name", EVERY)
def test_the_wild_bootstrap_against_a_plain_loop(name):
    fit = FITS[name](DATA)
    frame = frame_of(fit, "treat", **WILD)
    shares = DATA.groupby("g").size().to_numpy() / len(DATA)
    scores = in_r(name)[:, 0] + shares * frame["estimate"].item()
    signs = np.random.default_rng(1).choice([-1, 1], (20_000, len(scores)))
    draws = np.vstack([scores, signs * scores])
    totals = draws.sum(axis=1)
    t = abs(totals) / np.linalg.norm(draws - np.outer(totals, shares), axis=1)
    p = np.mean(t >= t[0])
    assert abs(frame["pvalue"].item() - p) < 4 * np.sqrt(p * (1 - p) / 950) + 0.002
    with pytest.raises(ValueError, match="method='wild'"):
        said(fit, "treat", method="bootstrap")
    with pytest.raises(ValueError, match="method='wild'"):
        said(fit, "treat", method="permutation", permute="treat")
    assert said(fit, "treat", method="auto", n_resamples=99)[0].reason


@pytest.mark.parametrize(
    "make",
    [
        lambda d: smf.phreg("time" + RIGHT, d, status="status").fit(
            groups=d.dropna()["g"]
        ),
        lambda d: gee("binary", sm.families.Binomial(), d),
    ],
)
def test_rows_that_a_model_drops(make):
    gaps = DATA.assign(x=DATA["x"].mask(DATA.index % 7 == 2)).set_index(-DATA.index)
    whole = ols(DATA.set_index(gaps.index))
    dropped, absent = (said([make(d), whole])[0] for d in (gaps, gaps.dropna()))
    assert_allclose(dropped.cov_params(), absent.cov_params())


@given(st.integers(0, 2**32), st.integers(3, 40))
def test_cox_scores_against_those_of_statsmodels(seed, n_times):
    """Under Breslow's rule its own are right, if each row is at risk at some event."""
    rng, size = np.random.default_rng(seed), len(DATA)
    time = rng.integers(1, n_times, size)
    data = DATA.assign(time=time, entry=rng.integers(time + 1) * (DATA["s"] > 0))
    data["status"] |= data["entry"] > 0
    fit = cox(data, entry="entry", strata="w")
    scores = np.nan_to_num(fit.model.score_residuals(fit.params))
    influence = scores @ np.linalg.inv(-fit.model.hessian(fit.params))
    totals = np.c_[pd.DataFrame(influence).groupby(DATA["g"]).sum(), in_r("ols")]
    result = said([fit, ols()])[0]
    assert_allclose(correlations(result), np.corrcoef(totals.T), atol=1e-5)


def test_cox_errors_that_statsmodels_misses():
    assert "of the influence function's" in said(cox(ties="efron"))[1]
    assert "influence function" not in said(cox())[1]
    # Rows that come and go between two events change nothing but statsmodels' errors.
    brief = DATA[:60].assign(entry=5.2, time=5.4, status=0)
    data = pd.concat([DATA, brief], ignore_index=True)
    result, words = said(cox(data, **FULL))
    assert "no event" in words
    expected = in_r("breslow_full").T @ in_r("breslow_full")
    assert_allclose(result.cov_params(), expected, rtol=1e-5)
    # A row that is censored before any event changes nothing, but gives it NaN.
    early = pd.concat([DATA, DATA[:1].assign(time=0.5, status=0)], ignore_index=True)
    result, words = said(cox(early))
    assert "no event" in words
    assert_allclose(result.cov_params(), in_r("breslow").T @ in_r("breslow"), rtol=1e-5)


def test_cox_without_groups_keeps_its_model_based_errors():
    fit = smf.phreg("time" + RIGHT, DATA, status="status").fit()
    frame = frame_of([fit, smf.ols("y" + RIGHT, DATA).fit(cov_type="HC1")])
    assert_allclose(frame["pvalue"][:2], fit.pvalues)


@pytest.mark.parametrize("cov_type", ["robust", "naive", "bias_reduced"])
def test_gee_fits_that_share_a_working_correlation(cov_type):
    def both(*structures):
        return [
            smf.gee(y + RIGHT, "g", DATA, cov_struct=s).fit(cov_type=cov_type)
            for y, s in zip(("y", "visits"), structures, strict=True)
        ]

    shared = sm.cov_struct.Exchangeable()
    fits = both(shared, shared)
    before = shared.dep_params, len(shared.cov_adjust)
    result = said(fits)[0]
    apart = both(sm.cov_struct.Exchangeable(), sm.cov_struct.Exchangeable())
    assert_allclose(result.cov_params(), said(apart)[0].cov_params(), rtol=1e-4)
    assert_allclose(result.summary_frame()["std_err"][:2], own_errors(fits[0]))
    assert (shared.dep_params, len(shared.cov_adjust)) == before


@pytest.mark.parametrize(
    "options",
    [{"at": "mean"}, {"at": "zero"}, {"dummy": True}, {"method": "eyex"}],
    ids=str,
)
def test_marginal_effects_against_functions_written_out(options):
    fit = discrete(smf.logit, "binary")
    exog = fit.model.exog

    def effects(b):
        at = {"mean": exog.mean(axis=0), "zero": [1, 0, 0]}.get(options.get("at"), exog)
        at, b = np.atleast_2d(at), b.to_numpy()
        chance = 1 / (1 + np.exp(-at @ b))
        if "method" in options:
            return ((1 - chance) @ at / len(at) * b)[1:]
        slopes = np.mean(chance * (1 - chance)) * b[1:]
        if "dummy" in options:
            arms = 1 / (1 + np.exp(-(b[0] + b[2] * at[:, 2:] + [0, b[1]])))
            slopes[0] = np.diff(arms).mean()
        return slopes

    margins = fit.get_margeff(**options)
    ours = said([margins, ols()])[0]
    by_hand = said({0: fit, 1: ols()}, {0: effects, 1: None})[0]
    assert_allclose(ours.cov_params(), by_hand.cov_params(), rtol=1e-5)
    assert_allclose(ours.summary_frame()["pvalue"][:2], margins.pvalues)


@pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
def test_marginal_effects_go_by_their_variables():
    fit = smf.negativebinomial("visits ~ C(s) + x", DATA).fit(disp=0)
    frame = fit.get_margeff().combined_test("s", method="bonferroni").summary_frame()
    means = [fit.predict(DATA.assign(s=level)).mean() for level in range(3)]
    assert_allclose(frame["estimate"], np.subtract(means[1:], means[0]))
    assert list(frame.index) == ["C(s)[T.1]", "C(s)[T.2]"]
    margins = discrete(smf.mnlogit, "s").get_margeff()
    result = said(margins, "x")[0]
    assert list(result.summary_frame().index) == ["x (0)", "x (1)", "x (2)"]
    assert_allclose(result.summary_frame()["pvalue"], margins.pvalues[1])
    # The three effects sum to zero, so any two give the Wald test.
    two = said(margins, ["x (0)", "x (2)"])[0]
    assert_allclose(result.global_pvalue, two.global_pvalue)


@pytest.mark.recent  # a GLM has no marginal effects in statsmodels 0.14.0
@pytest.mark.filterwarnings("ignore:.*(rank|collinear)")
def test_marginal_effects_that_cannot_be_tested():
    with pytest.raises(ValueError, match="at='overall'"):
        said(discrete(smf.logit, "binary").get_margeff(at="all"))
    data = DATA.assign(twice=2 * DATA["x"])
    fit = smf.glm("binary ~ treat + x + twice", data, family=sm.families.Binomial())
    for options in ({}, {"atexog": {1: 1}}):
        margins = fit.fit().get_margeff(**options)
        with pytest.raises(ValueError, match="not estimable"):
            said(margins, "x")
        assert_allclose(frame_of(margins, "treat")["pvalue"], margins.pvalues[0])


def test_the_marginal_effect_of_one_treated_cluster():
    data = DATA.assign(treat=1 * (DATA["g"] == 4))
    margins = discrete(smf.poisson, "visits", data).get_margeff()
    assert "rests on a single cluster" in said(margins, "treat")[1]


def changed():
    fit = gee("y", sm.families.Gaussian())
    fit.model.endog_li[0] += 5
    return fit


ALONE = {
    "atexog": lambda: discrete(smf.logit, "binary").get_margeff(atexog={2: 1}),
    "ordinal": lambda: smf.ordinal_gee("s ~ 0 + treat + x", "g", DATA).fit(),
    "constrained": lambda: smf.gee(
        "y" + RIGHT, "g", DATA, constraint=(np.eye(1, 3), np.zeros(1))
    ).fit(),
    "have changed": changed,
}


@pytest.mark.parametrize("reason", ALONE)
def test_fits_that_only_speak_for_themselves(reason):
    fit = ALONE[reason]()
    assert_allclose(frame_of(fit, TESTED)["std_err"], own_errors(fit))
    with pytest.raises(ValueError, match=f"cannot be joined.*{reason}"):
        said([fit, ols()], TESTED)


@pytest.mark.recent
def test_feglm_after_dropping_separated_groups():
    fit = feglm("binary", "logit", effects="g")
    varied = DATA[DATA.groupby("g")["binary"].transform("std") > 0]
    dummies = smf.logit("binary ~ treat + x + C(g)", varied)
    same = dummies.fit(disp=0, **by(varied["g"]))
    ours, theirs = (said([one, ols()], TESTED)[0] for one in (fit, same))
    assert_allclose(correlations(ours), correlations(theirs), atol=1e-3)


@pytest.mark.recent
def test_a_gaussian_feglm_that_ignores_the_errors_variance():
    import pyfixest as pf

    data = DATA.assign(y=10 * DATA["y"])
    for vcov in ("iid", "hetero"):
        fit = pf.feglm("y ~ x | s", data, "gaussian", vcov=vcov)
        right = np.allclose(fit.se(), pf.feols("y ~ x | s", data, vcov).se(), rtol=0.05)
        assert right != ("variance to be 1" in said(fit)[1])


def test_strata_by_name():
    fit = cox()
    named, given = (frame_of(fit, strata=s, **WILD) for s in ("s", DATA["s"]))
    pd.testing.assert_frame_equal(named, given)


def test_a_status_with_other_codes_than_zero_and_one():
    assert "status of 'time' holds 2" in said(cox(DATA.eval("status = status + 1")))[1]
    assert "status" not in said(cox(DATA.astype({"status": bool})))[1]


@pytest.mark.parametrize("shift", [0, 2000])
def test_gee_with_weights_that_vary_within_groups(shift):
    data = DATA.assign(x=DATA["x"] + shift)
    weights = np.random.default_rng(0).uniform(1, 4, len(data))
    fit = gee("y", sm.families.Gaussian(), data, weights=weights)
    # statsmodels solves X' V^-1 W (y - X b) = 0.
    same = np.equal.outer(data["g"].to_numpy(), data["g"].to_numpy())
    left = (
        np.linalg.solve(0.3 * same + 0.7 * np.eye(len(data)), fit.model.exog).T
        * weights
    )
    rows = np.linalg.solve(left @ fit.model.exog, left * np.asarray(fit.resid))[1:]
    totals = pd.DataFrame(rows.T).groupby(data["g"]).sum().to_numpy()
    result, words = said([fit, ols()], TESTED)
    expected = np.corrcoef(np.c_[totals, in_r("ols")].T)
    assert_allclose(correlations(result), expected, atol=1e-4)
    found = result.summary_frame()["std_err"][:2]
    assert_allclose(found, np.linalg.norm(totals, axis=0), rtol=0.03)
    assert ("weights vary" in words) != np.allclose(found, own_errors(fit), 1e-9, 0)
