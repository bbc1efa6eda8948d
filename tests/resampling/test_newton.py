"""The batched solver, against statsmodels' fits to the same draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mintest
from mintest._inputs.fits.adapters import stacked_designs
from mintest._inputs.fits.adapters.statsmodels_draws import Refitter
from mintest._inputs.fits.adapters.statsmodels_newton import Newton
from tests.resampling.test_refits import (
    assert_same_draws,
    row_draws,
    shuffles,
    solution,
)

pytestmark = pytest.mark.filterwarnings("ignore")
FAMILIES, LINKS, N = sm.families, sm.families.links, 150


def study():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N), "w": rng.integers(1, 4, N)})
    data = data.assign(g=np.arange(N) // 3, arm=np.arange(N) // 3 % 2)
    mean = np.exp(0.2 * data.x + 0.2 * data.arm)
    hits = rng.binomial(5, mean / (1 + mean))
    return data.assign(
        binary=1 * (hits > 2),
        hits=hits,
        misses=5 - hits,
        visits=rng.poisson(3 * mean),
        cost=rng.gamma(9, mean / 9),
    )


DATA = study()


def glm(outcome, family, **by_row):
    def model(data):
        columns = {name: data[column].to_numpy() for name, column in by_row.items()}
        return sm.GLM(data[outcome], regressors(data), family(), **columns)

    return model


def regressors(data):
    return data[["arm", "x"]].assign(one=1.0)


MODELS = {
    "logit": lambda d: sm.Logit(d.binary, regressors(d), offset=d.w / 9),
    "probit": lambda d: sm.Probit(d.binary, regressors(d)),
    "poisson": lambda d: sm.Poisson(d.visits, regressors(d), exposure=d.w),
    "trials": glm(["hits", "misses"], lambda: FAMILIES.Binomial(LINKS.CLogLog())),
    "counts": glm("visits", FAMILIES.Poisson, exposure="w", offset="x"),
    "negative binomial": glm("visits", lambda: FAMILIES.NegativeBinomial(alpha=0.5)),
    "gamma": glm("cost", FAMILIES.Gamma, var_weights="w"),
    "gaussian": glm("cost", FAMILIES.Gaussian, var_weights="w"),
    "inverse gaussian": glm("cost", lambda: FAMILIES.InverseGaussian(LINKS.Log())),
    "tweedie": glm("visits", lambda: FAMILIES.Tweedie(var_power=1.5)),
}


@pytest.fixture
def alone(monkeypatch):
    """It gains an entry for each fit that statsmodels makes."""
    calls, call = [], Refitter.__call__
    monkeypatch.setattr(Refitter, "__call__", lambda *a: calls.append(1) or call(*a))
    return calls


def assert_batched(model, alone, **options):
    def solved(data, centre=0.0):
        fit = model(data.reset_index(drop=True)).fit(disp=False, tol=1e-13, **options)
        return fit, solution(fit, ["arm"], centre)

    (fit, (centre, _)), draws, orders = solved(DATA), row_draws(N, 3), shuffles(N, 3)
    expected = [solved(DATA.iloc[rows], centre)[1] for rows in draws]
    assert_same_draws(fit, "arm", expected, 1e-6, method="bootstrap", resamples=draws)
    expected = [solved(DATA.assign(arm=DATA.arm.to_numpy()[o]))[1] for o in orders]
    options = {"method": "permutation", "permute": "arm", "resamples": orders}
    assert_same_draws(fit, "arm", expected, 1e-6, **options)
    assert len(alone) == 2  # each call's check on the sample itself


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("name", MODELS)
def test_every_family(name, cov_type, alone):
    assert_batched(MODELS[name], alone, cov_type=cov_type)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("counts", {"scale": "X2"}),
        ("gamma", {"scale": "dev"}),
        ("tweedie", {"scale": 2.0}),
        ("tweedie", {"method": "newton"}),
    ],
)
def test_the_fits_own_options(name, options, alone):
    assert_batched(MODELS[name], alone, **options)


def draws_of(fit, hypotheses, **options):
    options = {"n_resamples": 19, "rng": 0} | options
    return mintest.combined_test(fit, hypotheses, **options)._record.law.statistics


def one_by_one(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Newton, "of", lambda *_: None)
        return draws_of(*arguments, **options)


@pytest.mark.parametrize(
    "options", [{"method": "bootstrap"}, {"method": "permutation", "permute": "arm"}]
)
def test_clusters_with_frequency_weights_and_three_arms(options, alone):
    data = DATA.assign(arm=DATA.g % 3).iloc[1:]
    model = smf.glm(
        "visits ~ C(arm) + x", data, family=FAMILIES.Poisson(), freq_weights=data.w
    )
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": data.g})
    found = draws_of(fit, "arm", **options)
    assert len(alone) == 1
    assert_allclose(found, one_by_one(fit, "arm", **options), atol=1e-4)


@pytest.mark.parametrize("kept", [0, 10**6], ids=["many controls", "few"])
@pytest.mark.parametrize(
    ("right", "hypothesis"),
    [
        ("0 + C(arm)", "C(arm)[1] = C(arm)[0]"),
        ("arm * x + w", "arm:x"),
        ("center(arm) + x", "center(arm)"),
    ],
)
def test_any_number_of_regressors_may_move(right, hypothesis, kept, alone, monkeypatch):
    monkeypatch.setattr(stacked_designs, "_MOST_KEPT_PRODUCTS", kept)
    fit = smf.poisson(f"visits ~ {right}", DATA).fit(disp=False, cov_type="HC0")
    options = {"method": "permutation", "permute": "arm"}
    found = draws_of(fit, hypothesis, **options)
    assert len(alone) == 1
    assert_allclose(found, one_by_one(fit, hypothesis, **options), atol=1e-6)


def test_draws_that_separate_or_lose_a_category_go_to_statsmodels(alone):
    data = DATA.iloc[:40].assign(rare=lambda d: 1 * (d.index < 3))
    data = data.assign(binary=data.index.isin([0, 3, 4, 8, 9, 20]) * 1)
    fit = smf.logit("binary ~ arm + rare", data).fit(disp=False)
    options = {"method": "bootstrap", "n_resamples": 39}
    found = draws_of(fit, "arm", **options)
    assert 5 < len(alone) < 35
    assert_allclose(found, one_by_one(fit, "arm", **options), atol=1e-6)


def test_a_link_that_it_misreads_is_left_to_statsmodels(alone):
    class Own(LINKS.CLogLog):
        def inverse_deriv2(self, z):  # statsmodels' own fit never asks for it
            return 0 * z

    fit = glm("binary", lambda: FAMILIES.Binomial(Own()))(DATA).fit(cov_type="HC0")
    found = draws_of(fit, "arm", method="bootstrap")
    assert len(alone) > 19
    assert_allclose(found, one_by_one(fit, "arm", method="bootstrap"))


@settings(max_examples=5)
@given(st.floats(-4, 6), st.floats(-2000, 2000))  # statsmodels' fit fails below that
def test_a_controls_units_change_nothing(power, origin):
    first, second = (
        draws_of(MODELS["probit"](d).fit(disp=False), "arm", method="bootstrap")
        for d in (DATA, DATA.assign(x=(DATA.x + origin) * 10**power))
    )
    assert_allclose(first, second, atol=1e-6)
