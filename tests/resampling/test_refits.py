"""Resampling of fits, against plain loops of statsmodels refits on the same draws."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mintest
from tests.inputs.fits.test_fits import DATA, FAMILIES, fitted, instrumented

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

# Rows that a fit drops stay in the data, and so in the draws.
SAMPLE = DATA.assign(x=DATA["x"].mask(DATA.index % 40 == 7))
RIGHT = " ~ treat * x"
MODELS = {
    "Logit": lambda d: smf.logit("binary" + RIGHT, d),
    "Poisson": lambda d: smf.poisson("visits" + RIGHT, d, exposure=d["w"]),
    "offset": lambda d: smf.glm(
        "visits" + RIGHT,
        d,
        family=FAMILIES.Poisson(),
        offset=d["z"] / 9,
        exposure=d["w"],
    ),
    "weights": lambda d: smf.glm(
        "positive" + RIGHT,
        d,
        family=FAMILIES.Gamma(FAMILIES.links.Log()),
        var_weights=d["w"],
    ),
    "trials": lambda d: smf.glm("hits + misses" + RIGHT, d, family=FAMILIES.Binomial()),
    "NegativeBinomial": lambda d: smf.negativebinomial("visits" + RIGHT, d),
    "MNLogit": lambda d: smf.mnlogit("choice" + RIGHT, d),
}
TERMS = ["treat", "treat:x"]


def run_recorded(fits, hypotheses, **options):
    """The result, and the estimates and covariances that a global test was shown."""
    seen = []

    def record(estimates, cov):
        seen.append(np.append(estimates, cov))
        return float(estimates @ estimates)

    result = mintest.combined_test(fits, hypotheses, global_test=record, **options)
    return result, np.array(seen)


def assert_same_draws(fit, hypotheses, solutions, rtol=1e-4, **options):
    """`solutions` has each draw's estimates, already centred, and their covariance."""
    result, seen = run_recorded(fit, hypotheses, add_one=False, **options)
    for row, (estimates, cov) in zip(seen[-len(solutions) :], solutions, strict=True):
        errors, k = np.sqrt(np.diag(cov)), len(cov)
        assert_allclose(row[:k] / errors, estimates / errors, atol=rtol)
        scale = np.outer(errors, errors)
        assert_allclose(row[k:].reshape(k, k) / scale, cov / scale, atol=rtol)
    frame = result.summary_frame()
    draws = np.array([np.abs(b) / np.sqrt(np.diag(cov)) for b, cov in solutions])
    extreme = (draws >= frame["statistic"].abs().to_numpy()).mean(axis=0)
    assert_allclose(frame["pvalue"], extreme)


def solution(fit, names, centre=0.0):
    chosen = np.flatnonzero(np.isin(fit.model.exog_names, names))
    if np.ndim(fit.params) == 2:
        chosen = (chosen[:, None] + [0, len(fit.params)]).ravel()
    estimates = np.ravel(fit.params, order="F")[chosen]
    return estimates - centre, np.asarray(fit.cov_params())[np.ix_(chosen, chosen)]


def row_draws(size, count=6):
    return np.random.default_rng(1).integers(size, size=(count, size))


def shuffles(size, count=6):
    return np.random.default_rng(2).random((count, size)).argsort(axis=1)


def tolerance(model):
    """BFGS stops when the mean score is 1e-5; Newton's method goes much further."""
    return 5e-3 if model == "NegativeBinomial" else 1e-4


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("model", MODELS)
def test_bootstrap_of_rows(model, cov_type):
    def fit_to(data):
        return fitted(MODELS[model](data.reset_index(drop=True)), cov_type=cov_type)

    fit, draws = fit_to(SAMPLE), row_draws(len(SAMPLE))
    centre = solution(fit, TERMS)[0]
    solutions = [solution(fit_to(SAMPLE.iloc[rows]), TERMS, centre) for rows in draws]
    assert_same_draws(
        fit, TERMS, solutions, tolerance(model), method="bootstrap", resamples=draws
    )


def by_cluster(model, data):
    return fitted(model(data), cov_type="cluster", cov_kwds={"groups": data["g"]})


@pytest.mark.parametrize("model", ["Logit", "offset", "trials"])
def test_bootstrap_of_clusters(model):
    clusters = [rows for _, rows in DATA.groupby("g", sort=False)]
    fit, draws = by_cluster(MODELS[model], DATA), row_draws(len(clusters))
    centre, solutions = solution(fit, TERMS)[0], []
    for draw in draws:
        parts = [clusters[old].assign(g=new) for new, old in enumerate(draw)]
        refit = by_cluster(MODELS[model], pd.concat(parts, ignore_index=True))
        solutions.append(solution(refit, TERMS, centre))
    assert_same_draws(fit, TERMS, solutions, method="bootstrap", resamples=draws)


def quasi_poisson(data):
    return MODELS["offset"](data).fit(scale="X2")


def zero_inflated(data):
    exog = sm.add_constant(data[["dose", "x"]])
    return fitted(sm.ZeroInflatedPoisson(data["visits"], exog, exog[["const", "x"]]))


@pytest.mark.parametrize(
    ("fit_to", "rtol"),
    [(quasi_poisson, 1e-4), (instrumented, 1e-8), (zero_inflated, 5e-3)],
)
def test_bootstrap_keeps_the_models_settings(fit_to, rtol):
    fit, draws = fit_to(DATA), row_draws(len(DATA))
    centre = solution(fit, ["x"])[0]
    solutions = [
        solution(fit_to(DATA.iloc[rows].reset_index(drop=True)), ["x"], centre)
        for rows in draws
    ]
    assert_same_draws(fit, "x", solutions, rtol, method="bootstrap", resamples=draws)


def test_one_draw_serves_fits_of_every_sort():
    def fits_to(data):
        models = [smf.ols("y ~ treat", data), MODELS["Logit"](data)]
        return [fitted(model, cov_type="HC0") for model in models]

    fits, draws = fits_to(SAMPLE), row_draws(len(SAMPLE))
    centre, solutions = [fit.params["treat"] for fit in fits], []
    for rows in draws:
        ols, logit = fits_to(SAMPLE.iloc[rows].reset_index(drop=True))
        scores = np.zeros((2, len(rows)))
        scores[0] = np.linalg.pinv(ols.model.exog)[1] * ols.resid
        model, params = logit.model, logit.params.to_numpy()
        influence = model.score_obs(params) @ np.linalg.inv(-model.hessian(params))
        scores[1, model.data.row_labels] = influence[:, 1]
        estimates = np.array([ols.params["treat"], logit.params["treat"]])
        solutions.append((estimates - centre, scores @ scores.T))
    assert_same_draws(fits, "treat", solutions, method="bootstrap", resamples=draws)


def assert_permutes(fit_to, data, column, names, rtol=1e-4):
    draws = shuffles(len(data))
    solutions = [
        solution(fit_to(data.assign(**{column: data[column].array[rows]})), names)
        for rows in draws
    ]
    options = {"method": "permutation", "permute": column, "resamples": draws}
    assert_same_draws(fit_to(data), names, solutions, rtol, **options)


@pytest.mark.parametrize("model", MODELS)
def test_permutation_rebuilds_interactions(model):
    def fit_to(data):
        return fitted(MODELS[model](data), cov_type="HC0")

    assert_permutes(fit_to, SAMPLE, "treat", TERMS, tolerance(model))


@pytest.mark.parametrize("model", [smf.ols, smf.poisson])
@pytest.mark.parametrize(
    ("right", "column", "names"),
    [
        ("arm + x", "arm", ["arm[T.b]", "arm[T.c]"]),
        ("C(category) + x", "category", ["C(category)[T.a]", "C(category)[T.b]"]),
        ("dose * x", "dose", ["dose", "dose:x"]),
        ("w + np.log(w) + x", "w", ["w", "np.log(w)"]),
        ("x + x:center(treat)", "treat", ["x:center(treat)"]),
    ],
)
def test_permutation_of_any_treatment(model, right, column, names):
    def fit_to(data):
        return fitted(model(f"visits ~ {right}", data), cov_type="HC0")

    data = DATA.assign(category=pd.Categorical(DATA["arm"], list("cab")))
    assert_permutes(fit_to, data.set_axis(DATA.index[::-1]), column, names)


@pytest.mark.parametrize("model", [sm.OLS, sm.Logit])
@pytest.mark.parametrize("column", ["treat", "dose"])
def test_permutation_without_a_formula(model, column):
    def fit_to(data):
        return fitted(model(data["binary"], sm.add_constant(data[["x", column]])))

    assert_permutes(fit_to, DATA, column, [column])


def test_permutation_moves_whole_clusters():
    codes = DATA["g"].factorize()[0]
    arms, draws = np.arange(30) % 2, shuffles(30)

    def fit_to(arms):
        return by_cluster(MODELS["Logit"], DATA.assign(treat=arms[codes]))

    solutions = [solution(fit_to(arms[rows]), TERMS) for rows in draws]
    options = {"method": "permutation", "permute": "treat", "resamples": draws}
    assert_same_draws(fit_to(arms), TERMS, solutions, **options)


def test_score_bootstrap_flips_the_clusters_scores_under_the_null():
    data = DATA.assign(g=DATA["g"] % 10)
    fit = by_cluster(MODELS["Logit"], data)
    model, params = fit.model, fit.params.to_numpy()
    influence = model.score_obs(params) @ np.linalg.inv(-model.hessian(params))
    # The clusters are of equal size, so each takes a tenth of the estimate.
    scores = np.bincount(data["g"], influence[:, 1]) + params[1] / 10
    flipped = np.array(list(itertools.product([1, -1], repeat=10))) * scores
    draws = np.abs(stats.ttest_1samp(flipped, 0, axis=1).statistic)
    frame = fit.combined_test("treat", method="wild").summary_frame()
    assert_allclose(frame["pvalue"], np.mean(draws >= draws[0] - 1e-9))


def test_subsamples_are_refitted_and_rescaled():
    """A Gaussian GLM is refitted; the same model by least squares is not."""
    options = {"method": "subsample", "n_resamples": 20, "rng": 0}
    glm, ols = (
        run_recorded(model("y" + RIGHT, DATA).fit(cov_type="HC0"), TERMS, **options)[1]
        for model in (smf.glm, smf.ols)
    )
    assert_allclose(glm, ols, rtol=1e-6)


@pytest.mark.parametrize("model", [smf.logit, smf.glm])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_failed_refits_count_as_extreme(model, cov_type):
    family = {"family": FAMILIES.Binomial()} if model is smf.glm else {}
    fit = fitted(model("binary ~ arm", DATA, **family), cov_type=cov_type)
    rows = np.arange(len(DATA))
    no_reference = rows[DATA["arm"] != "a"]
    separated = rows[(DATA["arm"] != "b") | (DATA["binary"] == 0)]
    draws = [
        np.resize(draw, len(rows)) for draw in (no_reference, separated, rows, rows)
    ]
    with pytest.warns(mintest.MintestWarning, match="In 2 of 4 draws"):
        result = fit.combined_test(
            "arm[T.b]", method="bootstrap", resamples=draws, add_one=False
        )
    assert result.summary_frame()["pvalue"].item() == 0.5


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("treat * x", {"method": "bootstrap"}),
        ("treat * x", {"method": "permutation", "permute": "treat"}),
        ("treat + I(treat**2)", {"method": "permutation", "permute": "treat"}),
    ],
)
def test_workers_give_the_same_numbers(formula, options):
    data = DATA.assign(treat=DATA["dose"])
    fit = fitted(smf.logit(f"binary ~ {formula}", data))
    one, two = (
        fit.combined_test("treat", n_resamples=70, rng=0, n_jobs=n_jobs, **options)
        for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one.summary_frame(), two.summary_frame())


@pytest.mark.parametrize("model", ["trials", "NegativeBinomial", "offset"])
@pytest.mark.parametrize("method", ["bootstrap", "permutation", "wild"])
def test_the_fit_and_its_data_are_left_alone(model, method):
    data = SAMPLE.copy()
    fit = fitted(MODELS[model](data))

    def state():
        model = fit.model
        return pickle.dumps(
            [fit.params.values, model.exog, model.endog, getattr(model, "family", None)]
        )

    before, permute = state(), "treat" if method == "permutation" else None
    fit.combined_test("treat", method=method, permute=permute, n_resamples=3, rng=0)
    assert state() == before
    pd.testing.assert_frame_equal(data, SAMPLE)


def changed_since():
    data = DATA.copy()
    fit = fitted(MODELS["Logit"](data))
    data["x"] += 1
    return fit


def logit():
    return fitted(MODELS["Logit"](DATA))


def inflated_by_treatment():
    exog = sm.add_constant(DATA[["treat"]])
    return fitted(sm.ZeroInflatedPoisson(DATA["visits"], exog, exog))


def one_lacks_an_arm():
    frames = (DATA, DATA[DATA["arm"] != "c"])
    return [smf.ols("y ~ arm", frame).fit() for frame in frames]


@pytest.mark.parametrize(
    ("make", "hypotheses", "permute", "message"),
    [
        (logit, "treat", None, "needs permute="),
        (logit, "treat", "treet", "Did you mean 'treat'"),
        (logit, "x", "treat", "'x'.* does not depend on the permuted column"),
        (logit, "treat = 1", "treat", "only zero effects"),
        (changed_since, "treat", "treat", "changed since"),
        (instrumented, "dose", "dose", "cannot be rebuilt"),
        (inflated_by_treatment, "treat", "treat", "inflation part"),
        (one_lacks_an_arm, "arm", "arm", "lacks an arm"),
    ],
)
def test_permutations_that_are_refused(make, hypotheses, permute, message):
    fits = make()
    with pytest.raises(ValueError, match=message):
        mintest.combined_test(fits, hypotheses, method="permutation", permute=permute)


def test_frequency_weights_allow_only_the_score_bootstrap():
    fit = smf.glm("y ~ treat", DATA, freq_weights=DATA["copies"]).fit()
    with pytest.raises(ValueError, match=r"frequency weights.*'wild'"):
        fit.combined_test(method="bootstrap")
