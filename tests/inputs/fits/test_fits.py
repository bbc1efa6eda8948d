"""One fit speaks for itself: our numbers are those of its own tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.sandbox.regression.gmm import IV2SLS

import mintest

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

# Where only raw p-values matter, there is no need to integrate.
QUICK = {"method": "bonferroni"}
RIGHT = " ~ treat + x + z"


def make_data(n=240, seed=0):
    """Thirty clusters, and outcomes of every type that share their errors."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.arange(n) % 30)
    x, z, u = rng.normal(size=(3, n))
    u += 0.5 * rng.normal(size=30)[g]
    treat = rng.integers(2, size=n)
    index = 0.2 * treat + 0.3 * x + 0.5 * u
    trials = rng.integers(2, 9, n)
    hits = rng.binomial(trials, special.expit(index))
    return pd.DataFrame(
        {
            "g": g,
            "h": rng.integers(25, size=n),
            "x": x,
            "z": z,
            "treat": treat,
            "arm": rng.choice(list("abc"), n),
            "dose": z + 0.5 * u + rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "copies": rng.integers(1, 4, n),
            "y": index + (1 + treat) * rng.normal(size=n) / 2,
            "y2": u + rng.normal(size=n),
            "positive": rng.gamma(3, np.exp(index) / 3),
            "binary": rng.binomial(1, special.expit(2 * index)),
            "visits": rng.poisson(np.exp(1 + index)) * (rng.random(n) < 0.8),
            "choice": np.digitize(index + rng.logistic(size=n), [-0.6, 0.7]),
            "hits": hits,
            "misses": trials - hits,
        }
    )


DATA = make_data()
X = sm.add_constant(DATA[["treat", "x", "z"]])
COVARIANCES = {
    "nonrobust": {},
    **{name: {"cov_type": name} for name in ("HC0", "hc1", "HC2", "HC3")},
    "t": {"cov_type": "HC1", "use_t": True},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": DATA["g"]}},
    "cluster t": {
        "cov_type": "cluster",
        "cov_kwds": {"groups": DATA["g"], "use_correction": False},
        "use_t": True,
    },
    "two-way": {
        "cov_type": "cluster",
        "cov_kwds": {"groups": DATA[["g", "h"]].to_numpy()},
        "use_t": True,
    },
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
}
FAMILIES = sm.families
MODELS = {
    "OLS": lambda: smf.ols("y" + RIGHT, DATA),
    "arrays": lambda: sm.OLS(DATA["y"].to_numpy(), X.to_numpy()),
    "WLS": lambda: smf.wls("y" + RIGHT, DATA, weights=DATA["w"]),
    "GLS": lambda: sm.GLS(DATA["y"], X, sigma=DATA["w"].to_numpy()),
    "gamma": lambda: smf.glm(
        "positive" + RIGHT, DATA, family=FAMILIES.Gamma(FAMILIES.links.Log())
    ),
    "binomial": lambda: smf.glm(
        "hits + misses" + RIGHT, DATA, family=FAMILIES.Binomial()
    ),
    "frequencies": lambda: sm.GLM(
        DATA["visits"], X, FAMILIES.Poisson(), freq_weights=DATA["copies"]
    ),
    "Logit": lambda: smf.logit("binary" + RIGHT, DATA),
    "Probit": lambda: smf.probit("binary" + RIGHT, DATA),
    "Poisson": lambda: smf.poisson("visits" + RIGHT, DATA, exposure=DATA["w"]),
    "NegativeBinomial": lambda: smf.negativebinomial("visits" + RIGHT, DATA),
    "MNLogit": lambda: smf.mnlogit("choice" + RIGHT, DATA),
    "inflated": lambda: sm.ZeroInflatedPoisson(DATA["visits"], X),
}


def fitted(model, **options):
    if isinstance(model, sm.OLS | sm.WLS | sm.GLS | sm.GLM):
        return model.fit(**options)
    return model.fit(disp=False, maxiter=500, **options)


def assert_speaks_for_itself(fit, columns, hypotheses=None):
    matrix = np.eye(np.size(fit.params))[columns]
    result = mintest.combined_test(fit, hypotheses, **QUICK)
    frame = result.summary_frame()
    own = fit.t_test(matrix[:, : getattr(fit.model, "k_fe", None)])
    assert_allclose(frame["estimate"], np.ravel(own.effect), rtol=1e-10)
    assert_allclose(frame["std_err"], np.ravel(own.sd), rtol=1e-10)
    assert_allclose(frame["pvalue"], np.ravel(own.pvalue), rtol=1e-8)
    wald = fit.wald_test(matrix, scalar=True)
    assert_allclose(result.global_pvalue, wald.pvalue, rtol=1e-7)
    assert result.global_df == len(columns)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(
    "model",
    # In statsmodels 0.14.0, t_test scrambles a multinomial model's parameters.
    [
        pytest.param(m, marks=pytest.mark.recent) if m == "MNLogit" else m
        for m in MODELS
    ],
)
def test_every_model_and_covariance(model, covariance):
    fit = fitted(MODELS[model](), **COVARIANCES[covariance])
    columns = {"MNLogit": [1, 2, 3, 5, 6, 7], "inflated": [2, 3, 4]}
    assert_speaks_for_itself(fit, columns.get(model, [1, 2, 3]))


def instrumented(data=DATA, outcome="y"):
    return IV2SLS(
        data[outcome],
        sm.add_constant(data[["dose", "x"]]),
        sm.add_constant(data[["z", "x"]]),
    ).fit()


def robust_afterwards(cov_type, **options):
    return MODELS["OLS"]().fit().get_robustcov_results(cov_type, **options)


OTHERS = {
    "GEE": lambda: smf.gee("y" + RIGHT, "g", DATA).fit(),
    "MixedLM": lambda: smf.mixedlm("y" + RIGHT, DATA, groups="g").fit(),
    "QuantReg": lambda: smf.quantreg("y" + RIGHT, DATA).fit(),
    "RLM": lambda: smf.rlm("y" + RIGHT, DATA).fit(),
    "GLSAR": lambda: sm.GLSAR(DATA["y"], X, rho=1).iterative_fit(),
    "full GLS": lambda: sm.GLS(DATA["y"], X, sigma=np.eye(len(X)) + 0.1).fit(),
    "truncated": lambda: fitted(TruncatedLFPoisson(DATA["visits"], X)),
    "NB-P": lambda: fitted(sm.NegativeBinomialP(DATA["visits"], X)),
    "afterwards": lambda: robust_afterwards("HC3"),
    "afterwards, clusters": lambda: robust_afterwards("cluster", groups=DATA["g"]),
    "afterwards, no df": lambda: robust_afterwards(
        "cluster", groups=DATA["g"], df_correction=False
    ),
    "panel HAC": lambda: robust_afterwards(
        "hac-groupsum", time=DATA["h"].to_numpy(), maxlags=2
    ),
}


@pytest.mark.parametrize("model", OTHERS)
def test_other_models(model):
    assert_speaks_for_itself(OTHERS[model](), [1, 2, 3])


def test_models_with_other_layouts_leave_out_what_is_no_effect():
    ordered = OrderedModel(DATA["choice"], X.iloc[:, 1:]).fit(method="bfgs", disp=0)
    assert_speaks_for_itself(ordered, [0, 1, 2])
    assert_speaks_for_itself(instrumented(), [1, 2])
    hurdle = fitted(HurdleCountModel(DATA["visits"], X))
    assert_speaks_for_itself(hurdle, [1, 2, 3, 5, 6, 7])
    inflated = sm.ZeroInflatedNegativeBinomialP(
        DATA["visits"], X, exog_infl=X[["const", "x"]]
    )
    assert_speaks_for_itself(fitted(inflated), [1, 3, 4, 5])


def test_a_multinomial_term_covers_every_choice():
    fit = fitted(MODELS["MNLogit"]())
    frame = fit.combined_test("treat", **QUICK).summary_frame()
    assert list(frame.index) == ["treat (1)", "treat (2)"]
    assert_allclose(frame["pvalue"], fit.pvalues.loc["treat"])


@pytest.mark.parametrize("model", ["OLS", "gamma", "Logit"])
@pytest.mark.parametrize("change", ["pickle", "remove_data"])
def test_stored_fits(model, change):
    fit = fitted(MODELS[model](), **COVARIANCES["cluster t"])
    expected = fit.combined_test(**QUICK)
    if change == "pickle":
        fit = pickle.loads(pickle.dumps(fit))
    else:
        fit.remove_data()
    result = fit.combined_test(**QUICK)
    pd.testing.assert_frame_equal(result.summary_frame(), expected.summary_frame())
    assert result.global_pvalue == expected.global_pvalue


def collinear_data():
    levels = ["unused", "a", "b", "c"]
    return DATA.assign(twice=2 * DATA["x"], arm=pd.Categorical(DATA["arm"], levels))


@pytest.mark.filterwarnings("ignore:.*rank.deficient")
@pytest.mark.parametrize("remove", [False, True])
@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_collinear_regressors(model, remove):
    fit = model("y ~ treat + x + twice + arm", collinear_data()).fit()
    plain = model("y ~ treat + x + arm", DATA).fit()
    if remove:
        fit.summary()
        fit.remove_data()
    for name in ("x", "arm"):
        with pytest.raises(ValueError, match=f"'{name}.* is not estimable"):
            fit.combined_test(name)
    result = fit.combined_test("treat, x + 2 * twice, arm[T.b] - arm[T.a]", **QUICK)
    expected = plain.pvalues[["treat", "x", "arm[T.b]"]]
    assert_allclose(result.summary_frame()["pvalue"], expected)


@pytest.mark.parametrize("scale", [1e8, 1e-8])
@pytest.mark.parametrize("covariance", ["nonrobust", "HC2", "cluster"])
def test_units_and_order_do_not_matter(scale, covariance):
    def run(data, names):
        fit = smf.ols("y2" + RIGHT, data).fit(**COVARIANCES[covariance])
        result = fit.combined_test(names)
        frame = result.summary_frame().sort_index()
        pvalues = frame[["pvalue", "minp", "first_step", "step_down"]]
        return [*pvalues.to_numpy().ravel(), result.global_pvalue, result.pvalue]

    rescaled = run(DATA.assign(x=DATA["x"] * scale), ["z", "x", "treat"])
    assert_allclose(rescaled, run(DATA, ["treat", "x", "z"]), rtol=1e-5)


def test_karlan_list(reference_data):
    fit = smf.ols("amount ~ C(ratio)", reference_data("karlan_list")).fit(
        cov_type="HC2"
    )
    result = fit.combined_test()
    frame = result.summary_frame()
    assert_allclose(frame["pvalue"], [0.2568, 0.0508, 0.2118], atol=5e-5)
    assert_allclose(result.global_pvalue, 0.2341, atol=5e-5)
    # Three of our standard errors, and the rounding of 8 million plain draws.
    close = {"atol": 0.0035, "rtol": 0}
    assert_allclose(frame["minp"], [0.364, 0.135, 0.364], **close)
    assert_allclose(frame["first_step"], [0.560, 0.142, 0.484], **close)
    assert_allclose(frame["step_down"], [0.364, 0.142, 0.364], **close)
    assert_allclose([result.global_first_step, result.pvalue], [0.522, 0.142], **close)


def assert_matches_multcomp(result, minp):
    """Three of our standard errors, and the 0.001 that multcomp allows itself."""
    error = np.abs(result.summary_frame()["minp"].to_numpy() - minp)
    assert (error <= 3 * np.minimum(0.001, 0.01 * np.array(minp)) + 0.001).all()


def test_multcomp_recovery(reference_data):
    fit = smf.ols("minutes ~ blanket", reference_data("multcomp_recovery")).fit()
    result = fit.combined_test("blanket")
    assert_matches_multcomp(result, [0.19160, 0.000121, 0.12729])
    assert_allclose(result.global_pvalue, 0.000462, atol=5e-7)
    assert_allclose(result.global_statistic / 3, 7.55, atol=0.005)
    less = fit.combined_test("blanket", alternative="less")
    assert_matches_multcomp(less, [0.09580, 0.0000606, 0.06404])


@pytest.fixture
def litter(reference_data):
    data = reference_data("multcomp_litter")
    return smf.ols("weight ~ C(dose) + gesttime + number", data).fit()


def test_multcomp_litter(litter):
    less = litter.combined_test("dose", alternative="less")
    assert_matches_multcomp(less, [0.01580, 0.04576, 0.04539])
    a, b, c = (f"C(dose)[T.{dose}]" for dose in (5, 50, 500))
    pairs = litter.combined_test([a, b, c, f"{b} - {a}", f"{c} - {a}", f"{c} - {b}"])
    assert_matches_multcomp(pairs, [0.0545, 0.258, 0.175, 0.729, 0.832, 0.832])
    assert pairs.global_df == 3


def test_small_sample_matches_clubsandwich(litter):
    result = litter.combined_test("dose", small_sample=True)
    frame = result.summary_frame()
    assert_allclose(frame["std_err"], [1.246, 1.129, 1.325], atol=5e-4)
    assert_allclose(frame["pvalue"], [0.010831, 0.050350, 0.051943], atol=5e-7)
    assert_allclose(result.global_pvalue, 0.037618, atol=5e-7)


@pytest.mark.parametrize(
    ("model", "covariance", "message"),
    [
        ("Logit", "HC0", "least-squares"),
        ("OLS", "HAC", "HAC"),
        ("OLS", "two-way", "two-way"),
    ],
)
def test_small_sample_refuses_what_it_cannot_correct(model, covariance, message):
    fit = fitted(MODELS[model](), **COVARIANCES[covariance])
    with pytest.raises(ValueError, match=f"small_sample=True.*{message}"):
        fit.combined_test(small_sample=True)


@pytest.mark.parametrize("model", ["OLS", "Poisson"])
@pytest.mark.parametrize("remove", [False, True])
def test_too_few_clusters_for_a_wald_test(model, remove):
    groups = {"groups": DATA["g"] % 3}
    fit = fitted(MODELS[model](), cov_type="cluster", cov_kwds=groups)
    own = fit.pvalues.iloc[1:]
    if remove:
        fit.remove_data()
    with pytest.warns(mintest.MintestWarning, match=r"3 clusters are too few.*squares"):
        result = fit.combined_test()
    assert result.global_test == "squares"
    assert_allclose(result.summary_frame()["pvalue"], own)
    with pytest.raises(ValueError, match="3 clusters are too few"):
        fit.combined_test(global_test="wald")


def test_an_indefinite_covariance_keeps_its_errors():
    def two_way(seed):
        groups = np.random.default_rng(seed).integers(5, size=(len(DATA), 2))
        return MODELS["OLS"]().fit(cov_type="cluster", cov_kwds={"groups": groups})

    def indefinite(fit):
        cov = fit.cov_params().to_numpy()[1:, 1:]
        return np.diag(cov).min() > 0 > np.linalg.eigvalsh(cov)[0]

    fit = next(filter(indefinite, map(two_way, range(100))))
    with pytest.warns(mintest.MintestWarning, match="not positive semi-definite"):
        result = fit.combined_test()
    assert result.global_test == "squares"
    assert_allclose(result.summary_frame()["pvalue"], fit.t_test(np.eye(4)[1:]).pvalue)
    assert np.linalg.eigvalsh(result.cov_params())[0] > -1e-12
    with pytest.raises(ValueError, match="indefinite"):
        fit.combined_test(global_test="wald")


@pytest.mark.filterwarnings("ignore")
def test_separation_is_reported_only_where_it_touches_the_test():
    data = DATA.assign(binary=DATA["binary"] * (1 - DATA["treat"]))
    fit = smf.glm("binary" + RIGHT, data, family=FAMILIES.Binomial()).fit(
        cov_type="HC0"
    )
    assert fit.converged
    with pytest.warns(mintest.MintestWarning, match=r"'treat'.*separation"):
        fit.combined_test("treat")
    with pytest.raises(ValueError, match=r"cannot be resampled.*separation"):
        fit.combined_test("treat", method="wild")
    assert "separation" not in str(fit.combined_test("x").summary())


@pytest.mark.filterwarnings("ignore")
def test_bad_fits_are_named():
    with pytest.raises(TypeError, match=r"Call \.fit\(\)"):
        mintest.combined_test(MODELS["OLS"]())
    with pytest.raises(TypeError, match="from_estimates"):
        mintest.combined_test(MODELS["OLS"]().fit_regularized(alpha=0.1))
    with pytest.raises(ValueError, match="'y' is constant or fitted exactly"):
        smf.ols("y ~ x", DATA.assign(y=3.0)).fit().combined_test()
    with pytest.raises(ValueError, match="'treat' is NaN"):
        sm.OLS(DATA["y"].where(DATA["g"] > 0), X).fit().combined_test()
    groups = {"groups": DATA["g"].where(DATA["g"] > 0)}
    with pytest.raises(ValueError, match="missing cluster labels"):
        MODELS["OLS"]().fit(cov_type="cluster", cov_kwds=groups).combined_test()
    with pytest.warns(mintest.MintestWarning, match="converge"):
        MODELS["Logit"]().fit(maxiter=1, disp=False).combined_test()


def test_remove_data_can_take_the_covariance_with_it():
    fit = MODELS["OLS"]().fit()
    fit.remove_data()
    try:
        own = fit.bse
    except TypeError:
        with pytest.raises(ValueError, match="remove_data"):
            fit.combined_test()
    else:  # older versions compute it first
        assert_allclose(fit.combined_test().summary_frame()["std_err"], own[1:])


def test_groups_in_another_order_are_pointed_out():
    fit = smf.ols("y ~ x", DATA.sort_values("x")).fit(**COVARIANCES["cluster"])
    with pytest.warns(mintest.MintestWarning, match="by position"):
        fit.combined_test()


def test_a_constrained_fit_is_a_singular_family():
    fit = smf.glm("y ~ x + z + w", DATA).fit_constrained("z = w")
    result = fit.combined_test(**QUICK)
    assert_allclose(result.summary_frame()["pvalue"], fit.pvalues[1:])
    assert result.global_df == 2
    assert "converge" not in str(result.summary())


def test_reversed_signs_are_pointed_out():
    data = DATA.assign(binary=DATA["binary"] == 1)
    fit = smf.glm("binary ~ x", data, family=FAMILIES.Binomial()).fit()
    # x raises the outcome; patsy reverses it, formulaic does not.
    assert ("reversed" in str(fit.combined_test().summary())) == (fit.params["x"] < 0)


def test_rounding_does_not_pass_for_a_singular_family():
    data = DATA.assign(year=2000.0 + DATA["g"] % 5)
    fit = smf.ols("y ~ year + I(year**2)", data).fit()
    with pytest.warns(mintest.MintestWarning, match="3 distinct restrictions"):
        assert fit.combined_test(np.eye(3)).global_test == "squares"


def test_estimates_are_matched_to_their_covariance_by_label():
    fit = MODELS["OLS"]().fit()
    shuffled = fit.cov_params().iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
    result = mintest.from_estimates(fit.params.to_dict(), shuffled, fit.df_resid)
    assert_allclose(result.summary_frame()["pvalue"], fit.pvalues)
    assert_allclose(result.global_pvalue, fit.f_test(np.eye(4)).pvalue)


LABELLED = pd.DataFrame(np.eye(2), list("ac"), list("ac"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], []), "empty"),
        (([1, 2], np.eye(3)), "2 by 2"),
        (([1, 2], [1, 1]), "2 by 2"),
        (([1, np.nan], np.eye(2)), "estimate of 'x2' is nan"),
        (([1, "a"], np.eye(2)), "numbers only"),
        (([1, 2], [[1, 0], [0, 0]]), "variance of 'x2' is 0"),
        (([1, 2], [[1, 0], [0, np.nan]]), "variance of 'x2' is nan"),
        (([1, 2], [[1, np.inf], [np.inf, 1]]), "must be finite"),
        (([1, 2], [[1, 0.5], [0.2, 1]]), "not symmetric"),
        (([1, 2], [[1e-20, 2], [2, 1e20]]), "not positive semi-definite"),
        (({"a": 1, "b": 2}, LABELLED), "'b', 'c' cannot be matched"),
        (([1, 2], np.ones((2, 2))), "contradict"),
        (([1, 2], np.eye(2), 0), "df must be"),
        (([1, 2], np.eye(2), [5, 6]), "df must be"),
    ],
)
def test_bad_estimates(arguments, message):
    with pytest.raises(ValueError, match=message):
        mintest.from_estimates(*arguments)
