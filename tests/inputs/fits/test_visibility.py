"""Variances that a sandwich cannot estimate, in every sort of model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.imputation import mice
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.treatment.treatment_effects import TreatmentEffect

from tests.inputs.fits.helpers import by, said

pytestmark = pytest.mark.filterwarnings("ignore")

SINGLE = "cannot be estimated"


def clustered_trial(n_treated):
    """Thirty clusters over twelve periods; `d` is the treatment in the later six."""
    rng = np.random.default_rng(0)
    g, period = np.divmod(np.arange(360), 12)
    data = pd.DataFrame({"g": g, "period": period, "t": 1.0 * (g < n_treated)})
    data["d"] = data["t"] * (period >= 6)
    data["x"], data["y"] = rng.normal(size=(2, 360))
    data["dose"] = data["t"] + 0.2 * rng.normal(size=360)
    data["count"] = rng.poisson(3, 360)
    data["choice"] = rng.permuted(period.reshape(30, 12) % 3, axis=1).ravel()
    data["binary"] = 1 * (data["choice"] == 0)
    data["one"] = 1.0
    return data


def removed(fit):
    fit.remove_data()
    return fit


def imputed(data):
    gaps = data[["y", "t", "x"]].assign(x=data["x"].mask(data["period"] == 1))
    options = {"fit_kwds": by(data["g"])}
    return mice.MICE("y ~ t + x", sm.OLS, mice.MICEData(gaps), **options).fit(1, 2)


RIGHT, QUIET = " ~ t + x", {"disp": False}
BY_CLUSTER = {
    "OLS": lambda d: smf.ols("y" + RIGHT, d).fit(**by(d["g"])),
    "WLS": lambda d: smf.wls("y" + RIGHT, d, weights=1 + d["period"]).fit(**by(d["g"])),
    "two-way": lambda d: smf.ols("y" + RIGHT, d).fit(**by(d[["period", "g"]].values)),
    "removed": lambda d: removed(smf.ols("y" + RIGHT, d).fit(**by(d["g"]))),
    "GLM": lambda d: smf.glm("count" + RIGHT, d, family=sm.families.Poisson()).fit(
        **by(d["g"])
    ),
    "Logit": lambda d: smf.logit("binary" + RIGHT, d).fit(**QUIET, **by(d["g"])),
    "MNLogit": lambda d: smf.mnlogit("choice" + RIGHT, d).fit(**QUIET, **by(d["g"])),
    "ordered": lambda d: OrderedModel(d["choice"], d[["t", "x"]].rsub(1)).fit(
        method="bfgs", **QUIET, **by(d["g"])
    ),
    "GEE": lambda d: smf.gee("y" + RIGHT, "g", d).fit(),
    "ordinal GEE": lambda d: smf.ordinal_gee("choice ~ 0 + t + x", "g", d).fit(),
    "hazards": lambda d: smf.phreg("np.exp(y)" + RIGHT, d).fit(groups=d["g"]),
    "IV": lambda d: (
        IV2SLS(d["y"], d[["one"]].assign(t=d["dose"]), d[["one", "t"]])
        .fit()
        .get_robustcov_results("cluster", groups=d["g"])
    ),
    "MICE": imputed,
}


@pytest.mark.parametrize("model", BY_CLUSTER)
def test_one_treated_cluster(model):
    assert SINGLE in said(BY_CLUSTER[model](clustered_trial(1)), "t")[1]
    words = said(BY_CLUSTER[model](clustered_trial(15)), "t")[1]
    assert "rests on" not in words


def test_leaving_the_hypothesis_out_is_a_remedy():
    for model in ("OLS", "GEE", "removed"):
        assert "rests on" not in said(BY_CLUSTER[model](clustered_trial(1)), "x")[1]


def weighted_by_selection(data):
    selection = smf.logit("t ~ x", data).fit(disp=False)
    return TreatmentEffect(smf.ols("y ~ x", data), data["t"], selection).ipw()


BY_ROW = {
    "HC1": lambda d: smf.ols("y" + RIGHT, d).fit(cov_type="HC1"),
    "HAC": lambda d: smf.ols("y" + RIGHT, d).fit(
        cov_type="HAC", cov_kwds={"maxlags": 2}
    ),
    "Poisson": lambda d: smf.poisson("I(count + 1)" + RIGHT, d).fit(
        cov_type="HC0", **QUIET
    ),
    "AutoReg": lambda d: sm.tsa.AutoReg(d["y"], 1, exog=d[["t"]]).fit(cov_type="HC0"),
    "IPW": weighted_by_selection,
}


@pytest.mark.parametrize("model", BY_ROW)
def test_one_treated_row(model):
    data, name = clustered_trial(15), "ATE" if model == "IPW" else "t"
    assert "rests on" not in said(BY_ROW[model](data), name)[1]
    data["t"] = 1.0 * (data.index == 100)
    assert SINGLE in said(BY_ROW[model](data), name)[1]


def test_a_classical_variance_needs_no_second_row_until_a_sandwich_is_borrowed():
    data = clustered_trial(1).assign(t=lambda d: 1.0 * (d.index == 100))
    plain = smf.ols("y ~ t", data).fit()
    counts = smf.poisson("I(count + 1) ~ t", data).fit(disp=False)
    assert "rests on" not in said(plain)[1] + said(counts)[1]
    assert SINGLE in said([plain, counts])[1]
    assert SINGLE in said(plain, method="wild", n_resamples=99, rng=0)[1]


@given(sizes=st.lists(st.integers(2, 9), min_size=8, max_size=12), n=st.integers(1, 4))
def test_only_an_arm_of_one_cluster_is_called_single(sizes, n):
    g = np.repeat(np.arange(len(sizes)), sizes)
    y = np.random.default_rng(0).normal(size=len(g))
    fit = sm.OLS(y, sm.add_constant(1.0 * (g < n))).fit(**by(g))
    assert (SINGLE in said(fit)[1]) == (n == 1)


def test_cluster_dummies_hide_only_their_own_variances():
    data = clustered_trial(15)
    fit = smf.ols("y ~ x + C(g)", data).fit(**by(data["g"]))
    assert SINGLE not in said(fit, "x")[1]
    assert "holds for 28 more" in said(fit, "C(g)")[1]


def test_pairs_of_clusters_halve_a_sandwich():
    data = clustered_trial(0).assign(t=lambda d: d["g"] % 2, pair=lambda d: d["g"] // 2)
    model = smf.poisson("count ~ t + C(pair)", data)
    # The pairs take 15 of the 30 degrees of freedom, and the effect one more.
    share = 14 / 30 * 30 / 29 * 359 / 344
    assert f"about {share:.0%}" in said(model.fit(**QUIET, **by(data["g"])), "t")[1]
    assert "rests on" not in said(model.fit(**QUIET, **by(data["pair"])), "t")[1]
