"""CR2 for clustered likelihood models, against dense matrices and least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from tests.inputs.fits.helpers import by, frame_of, said
from tests.inputs.fits.test_margins import DATA as ROWS

pytestmark = pytest.mark.filterwarnings("ignore")

DATA = ROWS.assign(g=(np.arange(len(ROWS)) ** 0.55).astype(int) // 2)
DATA = DATA.assign(t=1 * (DATA["g"] % 3 == 1), w=DATA["kids"] + 1)
RIGHT, CLUSTERED, SMALL = " ~ t + x", by(DATA["g"]), {"small_sample": True}
EXACTLY = {"disp": 0, "method": "newton", **CLUSTERED}
Family = sm.families


def glm(left, family, **options):
    return smf.glm(left + RIGHT, DATA, family=family, **options).fit(
        tol=1e-12, **CLUSTERED
    )


def negative_binomial(make, **options):
    model = make("visits" + RIGHT, DATA, **options)
    return model.fit(model.fit(disp=0).params, **EXACTLY)


def as_nb2(fit):
    return glm("visits", Family.NegativeBinomial(alpha=fit.params.get("alpha", 1)))


# Each model, and the GLM with the same scores.
MODELS = {
    "logit": (
        lambda: smf.logit("y" + RIGHT, DATA, offset=DATA["w"] / 9).fit(**EXACTLY),
        lambda _: glm("y", Family.Binomial(), offset=DATA["w"] / 9),
    ),
    "probit": (
        lambda: smf.probit("y" + RIGHT, DATA).fit(**EXACTLY),
        lambda _: glm("y", Family.Binomial(Family.links.Probit())),
    ),
    "poisson": (
        lambda: smf.poisson("visits" + RIGHT, DATA, exposure=DATA["w"]).fit(**EXACTLY),
        lambda _: glm("visits", Family.Poisson(), exposure=DATA["w"]),
    ),
    "nb2": (lambda: negative_binomial(smf.negativebinomial), as_nb2),
    "nbp": (lambda: negative_binomial(sm.NegativeBinomialP.from_formula), as_nb2),
    "geometric": (
        lambda: negative_binomial(smf.negativebinomial, loglike_method="geometric"),
        as_nb2,
    ),
    "gamma": (lambda: glm("age", Family.Gamma(), var_weights=DATA["w"]), None),
    "trials": (lambda: glm("visits + w", Family.Binomial()), None),
    "copies": (lambda: glm("y", Family.Binomial(), freq_weights=DATA["w"]), None),
}


def dense_cr2(fit, contrast):
    """The error and Bell and McCaffrey's degrees of freedom, from a GLM's IRLS."""
    root = np.sqrt(fit.model.weights)
    exog = fit.model.exog * root[:, None]
    residuals = root * fit.family.link.deriv(fit.mu) * (fit.model.endog - fit.mu)
    weights, maker = contrast @ np.linalg.pinv(exog), np.eye(len(exog))
    maker -= exog @ np.linalg.pinv(exog)
    rows = []
    for group in DATA["g"].unique():
        inside, row = (DATA["g"] == group).to_numpy(), np.zeros(len(exog))
        root_of_block = linalg.sqrtm(maker[np.ix_(inside, inside)]).real
        row[inside] = np.linalg.solve(root_of_block, weights[inside])
        rows.append(row)
    gram = rows @ maker @ np.transpose(rows)
    return np.linalg.norm(rows @ residuals), np.trace(gram) ** 2 / np.sum(gram**2)


def assert_corrected(frame, error, df):
    assert_allclose(frame["std_err"], error, rtol=1e-5)
    pvalue = 2 * stats.t.sf(frame["estimate"].abs() / error, df)
    assert_allclose(frame["pvalue"], pvalue, rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_against_dense_matrices(name):
    make, twin = MODELS[name]
    fit = make()
    expected = dense_cr2(twin(fit) if twin else fit, np.array([0, 1, 0]))
    assert_corrected(frame_of(fit, "t", **SMALL), *expected)


def test_a_marginal_effect_against_dense_matrices():
    fit, twin = smf.logit("y" + RIGHT, DATA).fit(**EXACTLY), glm("y", Family.Binomial())
    gradient = 0
    for sign, value in ((-1, 0), (1, 1)):
        exog = DATA.assign(t=value)[["one", "t", "x"]].to_numpy()
        chance = special.expit(exog @ fit.params)
        gradient += sign * chance * (1 - chance) @ exog / len(exog)
    frame = frame_of(fit.get_margeff(dummy=True), "t", **SMALL)
    assert_corrected(frame, *dense_cr2(twin, gradient))


def test_a_difference_in_shares_is_joined_as_least_squares_is():
    margins = smf.logit("y ~ C(t)", DATA).fit(**EXACTLY).get_margeff()
    linear, other = (
        smf.ols(f"{y} ~ C(t)", DATA).fit(**CLUSTERED) for y in ("y", "visits")
    )
    ours, theirs = (said([fit, other], "t", **SMALL)[0] for fit in (margins, linear))
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)


@pytest.mark.recent
@pytest.mark.parametrize("name", ["poisson", "logit"])
def test_swept_effects_count_as_their_dummies(name):
    import pyfixest as pf

    options = {"vcov": {"CRV1": "g"}, "iwls_tol": 1e-12}
    if name == "poisson":
        left, swept = "visits", pf.fepois("visits ~ t + x | arm", DATA, **options)
    else:
        left, swept = "y", pf.feglm("y ~ t + x | arm", DATA, "logit", **options)
    dummies = getattr(smf, name)(f"{left} ~ t + x + arm", DATA).fit(**EXACTLY)
    ours, theirs = (frame_of(fit, "t", **SMALL) for fit in (swept, dummies))
    assert_allclose(*(f[["std_err", "pvalue"]] for f in (ours, theirs)), rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"method": "bootstrap"}, {"method": "permutation", "permute": "t"}]
)
def test_draws_still_fit_the_model_itself(options):
    fit, options = MODELS["probit"][0](), options | {"n_resamples": 39, "rng": 0}
    corrected, plain = (frame_of(fit, "t", **options, **o) for o in (SMALL, {}))
    assert_allclose(corrected["pvalue"], plain["pvalue"])
    assert_allclose(corrected["std_err"], frame_of(fit, "t", **SMALL)["std_err"])


def test_a_control_whose_outcome_never_varies():
    data = DATA.assign(y=DATA["y"] * (DATA["arm"] != "c"))
    fits = [
        smf.glm("y ~ t + arm", rows, family=Family.Binomial()).fit(**by(rows["g"]))
        for rows in (data, data[data["arm"] != "c"])
    ]
    frames = [frame_of(fit, "t", **SMALL)[["std_err", "pvalue"]] for fit in fits]
    assert_allclose(*frames, rtol=1e-5)


def test_what_has_no_correction():
    with pytest.raises(ValueError, match="dispersion"):
        said(MODELS["nb2"][0](), "alpha", **SMALL)
    for fit in (
        smf.logit("y" + RIGHT, DATA).fit(disp=0, cov_type="HC0"),
        negative_binomial(smf.negativebinomial, loglike_method="nb1"),
    ):
        with pytest.raises(ValueError, match="nor a clustered GLM"):
            said(fit, "t", **SMALL)


def test_auto_holds_its_size_with_6_of_20_clusters_treated():
    """The plain test rejects 13%. The limit is 5% and 2.5 Monte Carlo errors."""
    rng, groups, rejected = np.random.default_rng(0), np.arange(240) // 12, []
    for _ in range(300):
        exog = np.c_[np.arange(20) < 6, rng.normal(size=(20, 3)), np.ones(20)][groups]
        y = 1 * (rng.random(240) < special.expit(rng.normal(size=20)[groups] - 0.5))
        margins = sm.Logit(y, exog).fit(disp=0, **by(groups)).get_margeff()
        result = said(margins, "x1", method="auto", n_resamples=99)[0]
        rejected.append(result.pvalue <= 0.05)
    assert np.mean(rejected) < 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / 300)
