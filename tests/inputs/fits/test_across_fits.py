"""Families across fits, against a plain stack of influence functions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mintest
from tests.inputs.fits.test_fits import (
    COVARIANCES,
    DATA,
    MODELS,
    OTHERS,
    QUICK,
    X,
    fitted,
    instrumented,
)

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

NAMES = ["treat", "x"]
ROW = np.arange(len(DATA))
GAPS = DATA.assign(
    y=DATA["y"].mask(ROW % 7 == 0),
    y2=DATA["y2"].mask((ROW % 11 == 1) | (DATA["g"] == 4)),
    w=DATA["w"].mask(ROW % 31 == 2),
    binary=DATA["binary"].mask(ROW % 13 == 3),
)


def fit_with(model, data, covariance):
    """statsmodels does not trim the groups when it drops rows."""
    used = data.drop(index=data.index[model.data.missing_row_idx or []])
    options = dict(COVARIANCES[covariance])
    if options.get("cov_type") == "cluster":
        groups = used[["g", "h"]].to_numpy() if covariance == "two-way" else used["g"]
        options["cov_kwds"] = options["cov_kwds"] | {"groups": groups}
    return fitted(model, **options)


def linear_fits(covariance, data=GAPS):
    models = [
        smf.ols("y ~ treat + x", data),
        smf.wls("y2 ~ z + treat + x", data, weights=data["w"]),
        smf.ols("positive ~ treat + x + arm", data),
        smf.ols("dose ~ treat + x + arm", data),
    ]
    return [fit_with(model, data, covariance) for model in models]


def mixed_fits(covariance, data=GAPS):
    gamma = sm.families.Gamma(sm.families.links.Log())
    models = [
        smf.ols("y ~ treat + x", data),
        smf.logit("binary ~ treat + x + z", data),
        smf.glm("positive ~ treat + x", data, family=gamma, var_weights=data["copies"]),
    ]
    return [fit_with(model, data, covariance) for model in models]


def influence(fit, covariance):
    model, params = fit.model, fit.params.to_numpy()
    if isinstance(model, sm.WLS):
        weights = np.linalg.pinv(model.wexog).T
        leverage = (weights * model.wexog).sum(axis=1)
        residuals = (model.wendog - model.wexog @ params) / (1 - leverage) ** {
            "HC2": 0.5,
            "HC3": 1,
        }.get(covariance, 0)
        if covariance == "hc1":
            residuals *= np.sqrt(fit.nobs / fit.df_resid)
        values = weights * residuals[:, None]
    else:
        values = model.score_obs(params) @ np.linalg.inv(-model.hessian(params))
    return pd.DataFrame(values, model.data.row_labels, fit.params.index)[NAMES]


def stacked(fits, covariance):
    parts = [influence(fit, covariance) for fit in fits]

    def sandwich(*columns):
        sums = []
        for part, fit in zip(parts, fits, strict=True):
            total = part.groupby([DATA[column] for column in columns]).sum()
            n, g, k = len(part), len(total), len(fit.params)
            sums.append(total * np.sqrt(g / (g - 1) * (n - 1) / (n - k)))
        scores = pd.concat(sums, axis=1).fillna(0).to_numpy()
        return scores.T @ scores

    if covariance == "cluster":
        return sandwich("g")
    if covariance == "two-way":
        return sandwich("g") + sandwich("h") - sandwich("g", "h")
    scores = pd.concat(parts, axis=1).sort_index().fillna(0).to_numpy()
    lags = np.abs(np.subtract.outer(range(len(scores)), range(len(scores))))
    return (
        scores.T @ np.maximum(1 - lags / (4 if covariance == "HAC" else 1), 0) @ scores
    )


def assert_own_blocks(result, fits):
    cov, frame = result.cov_params().to_numpy(), result.summary_frame()
    for number, fit in enumerate(fits):
        block = slice(2 * number, 2 * number + 2)
        assert_allclose(cov[block, block], fit.cov_params().loc[NAMES, NAMES])
        assert_allclose(frame["pvalue"].iloc[block], fit.t_test(NAMES).pvalue)
        assert_allclose(frame["estimate"].iloc[block], fit.params[NAMES])
        assert (frame["nobs"].iloc[block] == fit.nobs).all()


@pytest.mark.parametrize("make", [linear_fits, mixed_fits])
@pytest.mark.parametrize(
    "covariance", ["HC0", "hc1", "HC2", "HC3", "cluster", "two-way", "HAC"]
)
def test_one_sandwich_with_each_fit_on_its_diagonal(make, covariance):
    fits = make(covariance, DATA if covariance == "HAC" else GAPS)
    while np.linalg.eigvalsh(stacked(fits, covariance))[0] < 0:  # two-way can be
        with pytest.warns(mintest.MintestWarning, match="not positive semi-definite"):
            mintest.combined_test(fits, NAMES, **QUICK)
        fits.pop()
    assert len(fits) > 1
    result = mintest.combined_test(fits, NAMES, **QUICK)
    assert_own_blocks(result, fits)
    cov = stacked(fits, covariance)
    assert_allclose(result.cov_params(), cov, rtol=1e-6)
    estimates = np.concatenate([fit.params[NAMES] for fit in fits])
    wald, k = estimates @ np.linalg.solve(cov, estimates), len(cov)
    expected = stats.chi2.sf(wald, k)
    if covariance == "two-way":
        expected = stats.f.sf(wald / k, k, 24)
    assert_allclose(result.global_pvalue, expected, rtol=1e-5)


def correlation(cov):
    errors = np.sqrt(np.diag(cov))
    return np.asarray(cov) / np.outer(errors, errors)


def test_hac_fits_with_different_gaps_keep_their_own_blocks():
    fits = mixed_fits("HAC")
    result = mintest.combined_test(fits, NAMES, **QUICK)
    assert_own_blocks(result, fits)
    assert np.linalg.eigvalsh(result.cov_params())[0] > 0
    # Closing the gaps changes only products of neighbours, by about 1 / sqrt(n).
    expected = correlation(stacked(fits, "HAC"))
    assert_allclose(correlation(result.cov_params()), expected, atol=len(DATA) ** -0.5)


def test_classical_fits_get_the_cross_equation_covariance():
    fits = [smf.ols(f"{y} ~ treat + x + z", DATA).fit() for y in ("y", "y2")]
    residuals = np.array([fit.resid for fit in fits])
    cov = np.kron(residuals @ residuals.T / 236, np.linalg.inv(X.T @ X)[1:3, 1:3])
    result = mintest.combined_test(fits, NAMES, **QUICK)
    assert_allclose(result.cov_params(), cov)
    estimates = np.concatenate([fit.params[NAMES] for fit in fits])
    wald = estimates @ np.linalg.solve(cov, estimates)
    assert_allclose(result.global_pvalue, stats.f.sf(wald / 4, 4, 236))
    fits = linear_fits("nonrobust")
    assert_own_blocks(mintest.combined_test(fits, NAMES, **QUICK), fits)


def test_other_classical_fits_keep_their_errors_and_borrow_the_rest():
    fits = mixed_fits("nonrobust")
    result = mintest.combined_test(fits, NAMES, **QUICK)
    own = np.concatenate([fit.pvalues[NAMES] for fit in fits])
    assert_allclose(result.summary_frame()["pvalue"], own)
    cov = stacked(fits, "HC0")
    assert_allclose(correlation(result.cov_params()), correlation(cov), rtol=1e-6)
    estimates = np.concatenate([fit.params[NAMES] for fit in fits])
    wald = estimates @ np.linalg.solve(cov, estimates)
    assert_allclose(result.global_pvalue, stats.f.sf(wald / 6, 6, fits[0].df_resid))


@pytest.mark.parametrize("covariance", ["HC0", "cluster"])
@pytest.mark.parametrize("model", [*MODELS, "ordered"])
def test_each_models_influence_gives_its_own_covariance(model, covariance):
    """Beside a copy of itself, a fit's covariance is the off-diagonal block too."""
    if model == "ordered":
        ordered = OrderedModel(DATA["choice"], X.iloc[:, 1:])
        fit = fitted(ordered, method="bfgs", **COVARIANCES[covariance])
    else:
        fit = fitted(MODELS[model](), **COVARIANCES[covariance])
    own = fit.combined_test(**QUICK).cov_params()
    result = mintest.combined_test([fit, fit], **QUICK)
    expected = correlation(np.kron(np.ones((2, 2)), own))
    assert_allclose(correlation(result.cov_params()), expected, atol=1e-6)
    assert result.global_df == len(own)


def test_instrumental_variables_use_the_projected_regressors():
    fits = [instrumented(), instrumented(outcome="y2")]
    z, x = fits[0].model.instrument, fits[0].model.exog
    weights = np.linalg.solve(np.asarray(z).T @ x, np.asarray(z).T)[1]
    scores = np.array([weights * fit.resid for fit in fits])
    result = mintest.combined_test(fits, "dose", **QUICK)
    assert_allclose(correlation(result.cov_params()), correlation(scores @ scores.T))


def test_frequency_weights_are_repeated_rows():
    def fits(data, **weights):
        return [
            smf.glm(f"{y} ~ treat + x", data, **weights).fit(cov_type="HC0")
            for y in ("y", "y2")
        ]

    weighted = fits(DATA, freq_weights=DATA["copies"])
    repeated = fits(DATA.loc[DATA.index.repeat(DATA["copies"])])
    assert_allclose(covariance_of(weighted), covariance_of(repeated))
    with pytest.raises(ValueError, match="frequency weights"):
        covariance_of([weighted[0], fits(DATA)[1]])


def covariance_of(fits, hypotheses=NAMES, **options):
    return mintest.combined_test(fits, hypotheses, **QUICK, **options).cov_params()


def ols(formula, data, **options):
    return smf.ols(formula, data).fit(**(options or {"cov_type": "HC1"}))


def by_cluster(formula, data, groups):
    return ols(formula, data, cov_type="cluster", cov_kwds={"groups": groups})


SHUFFLE = np.random.default_rng(1).permutation(len(DATA))
INDEXES = {
    "shuffled": pd.Index(SHUFFLE),
    "strings": pd.Index([f"id{i}" for i in SHUFFLE]),
    "dates": pd.date_range("2020", periods=len(DATA)),
    "two levels": pd.MultiIndex.from_arrays([DATA["arm"], SHUFFLE]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_rows_are_matched_by_label(index):
    formulas = ["y ~ treat + x", "y2 ~ treat + x + z"]
    expected = covariance_of([ols(formula, GAPS) for formula in formulas])
    data = GAPS.set_axis(INDEXES[index])
    for first, second in [
        (data, data),
        (data, data.iloc[SHUFFLE]),
        (data.dropna(subset="y"), data.dropna(subset="y2").iloc[::-1]),
    ]:
        fits = [ols(formulas[0], first), ols(formulas[1], second)]
        assert_allclose(covariance_of(fits), expected)


def test_arrays_and_equal_duplicate_labels_are_matched_by_position():
    def from_arrays(y):
        model = sm.OLS(GAPS[y].to_numpy(), X.to_numpy()[:, :3], missing="drop")
        return model.fit(cov_type="HC1")

    fits = [ols("y ~ treat + x", GAPS), ols("y2 ~ treat + x", GAPS)]
    for family in ([from_arrays("y"), from_arrays("y2")], [fits[0], from_arrays("y2")]):
        assert_allclose(covariance_of(family, None), covariance_of(fits))
    fits = [ols(f"{y} ~ treat + x", DATA) for y in ("y", "y2")]
    repeated = [ols(f"{y} ~ treat + x", DATA.set_index("g")) for y in ("y", "y2")]
    assert_allclose(covariance_of(repeated), covariance_of(fits))


def test_subgroups_are_independent_unless_they_share_clusters():
    halves = [DATA.iloc[:120], DATA.iloc[120:]]
    result = mintest.combined_test([ols("y ~ treat + x", h) for h in halves], **QUICK)
    assert not result.cov_params().to_numpy()[:2, 2:].any()
    assert "Dropped" not in str(result.summary())
    fits = [by_cluster("y ~ treat + x", half, half["g"]) for half in halves]
    assert_allclose(covariance_of(fits), stacked(fits, "cluster"))


@pytest.mark.parametrize(
    "recode",
    [
        lambda g: "c" + g.astype(str),
        lambda g: g.astype("category"),
        lambda g: g.factorize()[0],
    ],
    ids=["strings", "categories", "renumbered"],
)
def test_clusters_may_be_labelled_in_any_way(recode):
    frames = {y: GAPS.dropna(subset=y) for y in ("y", "y2")}
    fits = [
        by_cluster(f"{y} ~ treat + x", d, recode(d["g"])) for y, d in frames.items()
    ]
    assert_allclose(covariance_of(fits), stacked(fits, "cluster"))


def test_small_sample_across_fits_is_each_fits_own():
    fits = linear_fits("cluster")
    result = mintest.combined_test(fits, NAMES, small_sample=True, **QUICK)
    alone = [fit.combined_test(NAMES, small_sample=True, **QUICK) for fit in fits]
    expected = pd.concat([each.summary_frame() for each in alone])
    assert_allclose(result.summary_frame()["pvalue"], expected["pvalue"])
    fits = linear_fits("nonrobust")
    assert_allclose(covariance_of(fits, small_sample=True), stacked(fits, "HC2"))


def test_a_total_beside_its_parts_adds_nothing_to_the_wald_test():
    fits = [ols(f"{y} ~ treat", DATA) for y in ("y", "y2", "I(y + y2)")]
    result, parts = mintest.combined_test(fits), mintest.combined_test(fits[:2])
    assert result.global_df == 2
    assert_allclose(result.global_pvalue, parts.global_pvalue)


def test_near_copies_cost_little():
    data = DATA.assign(
        y=DATA["y"] - ols("y ~ treat", DATA).params["treat"] * DATA["treat"]
    )
    data["y"] += 2 * ols("y ~ treat", data).bse["treat"] * data["treat"]
    fits = [ols("y ~ treat", data.drop(index=range(i, 240, 80))) for i in range(5)]
    frame = mintest.combined_test(fits).summary_frame()
    assert frame["minp"].min() < 1.5 * frame["pvalue"].min()


def test_more_outcomes_than_clusters():
    noise = np.random.default_rng(2).normal(size=(12, len(DATA)))
    fits = [by_cluster("y ~ treat", DATA.assign(y=y), DATA["g"] % 8) for y in noise]
    with pytest.warns(mintest.MintestWarning, match="8 clusters are too few"):
        assert mintest.combined_test(fits).global_test == "squares"


def test_labels_and_hypotheses_for_each_fit():
    first, second = ols("y ~ treat + x", DATA), ols("y ~ arm + x", DATA)
    index = covariance_of([first, second], iter(["x"])).index
    assert list(index) == [("y", "x"), ("y (2)", "x")]
    fits = {"A": first, 2: second}
    index = covariance_of(fits, {2: "arm", "A": "treat"}).index
    assert list(index) == [("A", "treat"), (2, "arm[T.b]"), (2, "arm[T.c]")]
    with pytest.raises(ValueError, match="differ in the keys 2"):
        covariance_of(fits, {"A": "treat"})
    with pytest.raises(ValueError, match=r"In the fit of 2: .* no coefficient"):
        covariance_of(fits, "treat")


def reset(data, outcome):
    return data.dropna(subset=outcome).reset_index(drop=True)


def removed():
    fit = ols("y2 ~ x", DATA)
    fit.remove_data()
    return fit


def sorted_by_arm_and_reset():
    """The arms still line up, so only the other regressor shows the shift."""
    data = DATA.sort_values("treat").reset_index(drop=True)
    frames = [data.drop(index=row).reset_index(drop=True) for row in (0, 90)]
    return [ols("y ~ treat + x", frame) for frame in frames]


def on_x(outcome, data):
    """formulaic cannot drop rows whose labels repeat."""
    return sm.OLS(data[outcome], data[["x"]], missing="drop").fit()


def twins_each_missing_one():
    data = DATA.assign(x=ROW // 2).set_axis(ROW // 2)
    return [on_x("y", data.assign(y=data["y"].mask(row == ROW))) for row in (0, 1)]


def renumbered_without(cluster):
    data = DATA[DATA["g"] != cluster]
    return by_cluster("y ~ x", data, data["g"].factorize()[0])


def hac(data, lags):
    return ols("y2 ~ x", data, cov_type="HAC", cov_kwds={"maxlags": lags})


PLAIN = ols("y ~ x", DATA)
CLUSTERED = by_cluster("y ~ x", DATA, DATA["g"])
REFUSALS = {
    "empty": (list, "at least one fit"),
    "duplicates": (
        lambda: [on_x(y, GAPS.set_index("g")) for y in ("y", "y2")],
        "duplicate labels.*reset_index",
    ),
    "hidden by duplicates": (twins_each_missing_one, "duplicate labels"),
    "reset": (
        lambda: [ols(f"{y} ~ x", reset(GAPS, y)) for y in ("y", "y2")],
        "'y2' cannot be aligned.*'x' differs",
    ),
    "reset, sorted": (sorted_by_arm_and_reset, "'x' differs"),
    "reset, nothing shared": (
        lambda: [ols("y ~ x", reset(GAPS, "y")), ols("y2 ~ z", reset(GAPS, "y2"))],
        "no shared regressor",
    ),
    "lengths": (
        lambda: [sm.OLS(DATA["y"].values[:n], X.values[:n]).fit() for n in (200, 240)],
        "differ in length",
    ),
    "shuffled arrays": (
        lambda: [
            sm.OLS(DATA["y"].values[r], X.values[r]).fit() for r in (ROW, SHUFFLE)
        ],
        "differs in rows",
    ),
    "label types": (
        lambda: [ols("y ~ x", DATA.set_axis(INDEXES[i])) for i in ("strings", "dates")],
        "differ in type",
    ),
    "some clustered": (lambda: [PLAIN, CLUSTERED], "clustered differently"),
    "other clusters": (
        lambda: [CLUSTERED, by_cluster("y2 ~ x", DATA, DATA["h"])],
        "'y2'.* clustered differently",
    ),
    "nested clusters": (
        lambda: [CLUSTERED, by_cluster("y2 ~ x", DATA, DATA["g"] // 2)],
        "clustered differently",
    ),
    "uncertain clusters": (
        lambda: [renumbered_without(1), renumbered_without(2)],
        "own labels",
    ),
    "some HAC": (lambda: [PLAIN, hac(DATA, 2)], "same HAC lags"),
    "other lags": (lambda: [hac(DATA, 3), hac(DATA, 2)], "same HAC lags"),
    "other order": (lambda: [hac(DATA, 2), hac(DATA[::-1], 2)], "different orders"),
    "removed": (lambda: [PLAIN, removed()], "'y2'.*remove_data"),
    "constrained": (
        lambda: [PLAIN, smf.glm("y2 ~ x + z", DATA).fit_constrained("x = z")],
        "constrained",
    ),
    **{
        name: (lambda name=name: [PLAIN, OTHERS[name]()], f"joined.*{message}")
        for name, message in [
            ("RLM", "RLM"),
            ("truncated", "Truncated"),
            ("full GLS", "full covariance"),
            ("panel HAC", "hac-groupsum"),
        ]
    },
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals(case):
    make, message = REFUSALS[case]
    fits = make()
    with pytest.raises(ValueError, match=message):
        mintest.combined_test(fits)
