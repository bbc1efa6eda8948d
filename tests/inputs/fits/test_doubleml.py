"""DoubleML's models, against least squares and DoubleML's own bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.inputs.fits.helpers import by, frame_of, said
from tests.inputs.fits.test_fits import DATA
from tests.inputs.fits.test_scored_models import WILD, correlations

pytestmark = pytest.mark.recent


def plr(outcome="y", treatments="treat", data=DATA, clusters=None, **options):
    import doubleml as dml
    from sklearn.linear_model import LinearRegression

    learner = options.pop("learner", LinearRegression())
    controls = options.pop("controls", ["x"])
    given = dml.DoubleMLData(data, outcome, treatments, controls, cluster_cols=clusters)
    np.random.seed(0)  # noqa: NPY002 (DoubleML splits by numpy's global state)
    return dml.DoubleMLPLR(given, learner, learner, **{"n_folds": 3} | options).fit()


@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("n_rep", [1, 2])
def test_with_nothing_learnt_it_is_least_squares(clusters, n_rep):
    from sklearn.dummy import DummyRegressor

    zero = DummyRegressor(strategy="constant", constant=0)
    other = DATA[DATA["g"] >= 6][::-1]
    fits = [
        plr(y, "dose", data, clusters=clusters, learner=zero, n_rep=n_rep)
        for y, data in (("y", DATA), ("y2", other))
    ]
    exog = np.zeros((len(DATA) + len(other), 2))
    exog[: len(DATA), 0], exog[len(DATA) :, 1] = DATA["dose"], other["dose"]
    units = np.r_[DATA["g"], other["g"]] if clusters else np.r_[DATA.index, other.index]
    stacked = sm.OLS(np.r_[DATA["y"], other["y2"]], exog).fit(
        cov_type="cluster", cov_kwds={"groups": units, "use_correction": False}
    )
    assert_allclose(said(fits)[0].cov_params(), stacked.cov_params())


@pytest.mark.parametrize("clusters", [None, "g", ["g", "h"]])
def test_repeated_splits_keep_their_own_numbers(clusters):
    model = plr(treatments=["treat", "dose"], clusters=clusters, n_rep=3, n_folds=4)
    result = pickle.loads(pickle.dumps(said(model)[0]))
    assert list(result.summary_frame().index) == ["treat", "dose"]
    assert_allclose(result.summary_frame()["pvalue"], model.pval)
    robust = by(DATA[clusters]) if clusters else {"cov_type": "HC0"}
    plain = smf.ols("y ~ treat + dose + x", DATA).fit(**robust)
    joined = said([model, plain], ["treat", "dose"])[0]
    assert_allclose(joined.summary_frame()["std_err"][:2], model.se)
    # Both estimate the same thing in nearly the same way.
    assert np.diag(correlations(joined), 2).min() > 0.9


def test_against_its_own_multiplier_bootstrap():
    model = plr("y2", ["z", "dose"]).bootstrap(n_rep_boot=10_000)
    theirs = np.corrcoef(model.boot_t_stat[:, :, 0].T)
    assert_allclose(correlations(said(model)[0]), theirs, atol=4 / 10_000**0.5)


def test_resampling():
    model = plr("y2", n_rep=2)
    (p,), wild = model.pval, frame_of(model, **WILD)["pvalue"].item()
    assert abs(wild - p) < 4 * np.sqrt(p * (1 - p) / 999) + 0.01
    assert said(model, method="auto")[0].reason
    with pytest.raises(ValueError, match=r"not trained again. Use method='wild'"):
        said(model, method="bootstrap")


def test_potential_outcomes_against_the_average_effect():
    import doubleml as dml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    data = dml.DoubleMLData(DATA, "y", "treat", ["x"])
    learners = LinearRegression(), LogisticRegression()
    means = dml.DoubleMLAPOS(data, *learners, [0, 1], n_folds=2)
    with pytest.raises(TypeError, match=r"Call .fit\(\)"):
        said(means)
    contrast = means.fit().causal_contrast(0)
    frame = frame_of(means, "treat[1] - treat[0]")
    assert_allclose(
        frame[["estimate", "std_err"]], np.c_[contrast.thetas, contrast.ses]
    )


def test_rows_that_were_renumbered_are_refused():
    other = DATA[DATA["g"] > 3].reset_index(drop=True)
    with pytest.raises(ValueError, match="index is reset"):
        said([plr(), plr("y2", data=other)])


def test_one_treated_cluster():
    data = DATA.assign(treat=1 * (DATA["g"] == 0))
    assert "rests on a single cluster" in said(plr(data=data, clusters="g"))[1]


@pytest.mark.parametrize("seed", [2, 4])
def test_two_way_models_are_joined_without_taking_off_the_overlap(seed):
    """Taking it off leaves these samples a correlation above 1, or no variance."""
    rng, cell = np.random.default_rng(seed), np.arange(144)
    data = pd.DataFrame({name: rng.normal(size=144) for name in "xdeu"})
    data = data.assign(
        v=0.6 * data["u"] + 0.8 * rng.normal(size=144), g=cell // 12, h=cell % 12
    )
    fits = [plr(y, "d", data, ["g", "h"], n_folds=2) for y in "uv"]
    scores = pd.DataFrame(np.column_stack([fit.psi.ravel() for fit in fits]))
    scores -= scores.mean()
    cov = sum(scores.groupby(data[name]).sum().cov() for name in "gh").to_numpy()
    result = said(fits)[0]
    assert_allclose(result.summary_frame()["std_err"], [fit.se[0] for fit in fits])
    assert_allclose(
        correlations(result)[0, 1], cov[0, 1] / np.prod(np.diag(cov)) ** 0.5
    )


def test_data_that_were_then_set_up_for_another_model():
    model = plr(clusters="g")
    before = str(said(model)[0].summary()), list(frame_of([model]).index)
    data = model._dml_data
    data.y_col, data.d_cols, data.cluster_cols = "y2", "dose", "copies"
    assert "30 clusters" in before[0] and before[1] == [("y", "treat")]
    assert (str(said(model)[0].summary()), list(frame_of([model]).index)) == before
