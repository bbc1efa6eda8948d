"""Fits from pyfixest and linearmodels, against their own tests and statsmodels'."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import (
    IV2SLS,
    IVGMM,
    IVLIML,
    BetweenOLS,
    PanelOLS,
    PooledOLS,
    RandomEffects,
)
from linearmodels.iv import AbsorbingLS
from numpy.testing import assert_allclose

import mintest
from tests.inputs.fits.helpers import by, frame_of, said
from tests.inputs.fits.test_across_fits import GAPS, SHUFFLE, correlation, fit_with
from tests.inputs.fits.test_fits import DATA, QUICK, fitted, make_data
from tests.inputs.fits.test_visibility import SINGLE, clustered_trial

pytestmark = [pytest.mark.recent, pytest.mark.filterwarnings("ignore")]

NAMES = ["treat", "x"]
# pyfixest forgets the index, so it must not happen to hold the positions.
FRAME = GAPS.set_axis(SHUFFLE)
BY_G, TWO_WAY = {"CRV1": "g"}, {"CRV1": "g + h"}
WILD = {"method": "wild", "n_resamples": 499, "rng": 0}


def as_panel(data):
    return data.set_index([data["g"].rename("i"), data.groupby("g").cumcount()])


def table(fits, hypotheses=NAMES, **options):
    result = mintest.combined_test(fits, hypotheses, **(options or QUICK))
    rows = result.summary_frame().to_numpy(float).ravel()
    return [*rows, *np.ravel(result.cov_params()), result.global_pvalue, result.pvalue]


def assert_same_table(ours, theirs, rtol=1e-6, **options):
    assert_allclose(table(ours, **options), table(theirs, **options), rtol=rtol)


def correlations(fits, hypotheses=NAMES):
    return correlation(mintest.combined_test(fits, hypotheses, **QUICK).cov_params())


def assert_joins_with_its_own_covariance(fit, hypotheses, own):
    expected = correlation(np.kron(np.ones((2, 2)), own))
    assert_allclose(correlations([fit, fit], hypotheses), expected, atol=1e-6)


def test_no_optional_library_is_imported():
    code = "import sys, mintest\n"
    code += "assert not {'pyfixest', 'linearmodels', 'doubleml'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


FIXEST = {
    "plain": lambda **k: pf.feols("y ~ treat + x", FRAME, **k),
    "weighted effects": lambda **k: pf.feols(
        "y ~ treat + x | g + h", FRAME, weights="w", **k
    ),
    "frequencies": lambda **k: pf.feols(
        "y ~ treat + x", FRAME, weights="copies", weights_type="fweights", **k
    ),
    "instruments": lambda **k: pf.feols("y ~ treat + x | h | dose ~ z + w", FRAME, **k),
    "Poisson": lambda **k: pf.fepois("visits ~ treat + x | h", FRAME, weights="w", **k),
}


@pytest.mark.parametrize("vcov", ["iid", "hetero", BY_G, TWO_WAY], ids=str)
@pytest.mark.parametrize("model", FIXEST)
def test_a_pyfixest_fit_speaks_for_itself(model, vcov):
    fit = FIXEST[model](vcov=vcov)
    result = mintest.combined_test(fit, NAMES, **QUICK)
    frame = result.summary_frame()
    assert_allclose(frame["estimate"], fit.coef()[NAMES])
    assert_allclose(frame["std_err"], fit.se()[NAMES])
    assert_allclose(frame["pvalue"], fit.pvalue()[NAMES], atol=1e-15)
    if vcov != "iid":
        assert_joins_with_its_own_covariance(fit, NAMES, result.cov_params())


def in_statsmodels(right, covariance, data=FRAME):
    models = [smf.wls(f"{y} ~ {right}", data, weights=data["w"]) for y in ("y", "y2")]
    fits = [fit_with(model, data, covariance) for model in models]
    for fit in fits:
        fit._results.use_t = True
    return fits


@pytest.mark.parametrize(
    "options", [{"method": "asymptotic"}, WILD, {"small_sample": True}], ids=str
)
@pytest.mark.parametrize(
    ("vcov", "covariance"), [("iid", "nonrobust"), ("hetero", "hc1"), (BY_G, "cluster")]
)
@pytest.mark.parametrize("effects", [[], ["arm"], ["arm", "copies"]], ids=str)
def test_pyfixest_and_statsmodels_give_one_table(effects, vcov, covariance, options):
    swept = " | " + " + ".join(effects) if effects else ""
    multi = pf.feols(f"y + y2 ~ treat + x{swept}", FRAME, vcov=vcov, weights="w")
    right = " + ".join([*NAMES, *(f"C({name})" for name in effects)])
    # pyfixest stops sweeping at 1e-6.
    assert_same_table(multi, in_statsmodels(right, covariance), 1e-4, **options)


def test_libraries_mix_in_one_family():
    plain = in_statsmodels("treat + x + arm", "hc1")
    fixest = pf.feols("y ~ treat + x | arm", FRAME, vcov="hetero", weights="w")
    model = IV2SLS.from_formula("y2 ~ 1 + treat + x + arm", FRAME, weights=FRAME["w"])
    other = model.fit(cov_type="robust", debiased=True)
    for family in ([fixest, plain[1]], [plain[0], other], [fixest, other]):
        assert_same_table(family, plain)


def test_plain_least_squares_can_be_bootstrapped():
    multi = pf.feols("y + y2 ~ treat + x", FRAME, vcov="hetero", weights="w")
    options = {"method": "bootstrap", "n_resamples": 99, "rng": 0}
    assert_same_table(multi, in_statsmodels("treat + x", "hc1"), **options)


@pytest.mark.parametrize("store_data", [True, False])
def test_singletons_and_separated_rows_keep_their_places(store_data):
    data = FRAME.assign(cell=FRAME["copies"].mask(np.arange(len(FRAME)) == 5, 99))
    data["visits"] *= data["cell"] != 2
    options = {"vcov": "hetero", "store_data": store_data}
    fits = [
        pf.feols("y ~ treat + x | cell", data, **options),
        pf.fepois("visits ~ treat + x | cell", data, **options),
    ]
    counted = data[data["cell"].isin([1, 3])]
    plain = [
        smf.ols("y ~ treat + x + C(cell)", data).fit(cov_type="HC0"),
        fitted(smf.poisson("visits ~ treat + x + C(cell)", counted), cov_type="HC0"),
    ]
    assert_allclose(correlations(fits), correlations(plain), atol=1e-4)


def test_split_samples_are_placed_in_the_whole():
    multi = pf.feols("y ~ treat + x", FRAME, vcov=BY_G, fsplit="arm")
    frames = [
        FRAME,
        *(
            FRAME[FRAME["arm"] == fit._sample_split_value]
            for fit in multi.to_list()[1:]
        ),
    ]
    plain = [fit_with(smf.ols("y ~ treat + x", d), d, "cluster") for d in frames]
    assert_allclose(correlations(multi), correlations(plain))
    index = mintest.combined_test(multi, "x", **QUICK).summary_frame().index
    assert list(index.get_level_values(0)) == list(multi.all_fitted_models)
    with pytest.raises(ValueError, match="whole FixestMulti"):
        mintest.combined_test(multi.to_list())


def test_terms_find_their_columns():
    fits = [
        pf.feols("y ~ C(arm) + x | g", DATA),
        pf.feols("y ~ i(arm) + x | g", DATA),
        PanelOLS.from_formula(
            "y ~ 1 + C(arm) + x + EntityEffects", as_panel(DATA)
        ).fit(),
    ]
    expected = smf.ols("y ~ C(arm) + x + C(g)", DATA).fit()
    for fit in fits:
        assert_same_table(fit, expected, hypotheses="arm")


@pytest.mark.parametrize("model", ["pyfixest", "instruments", "panel"])
def test_the_wild_bootstrap_allows_for_many_fixed_effects(model):
    """Pairs leave half of the residual variance; ignoring that would give p = 0.157."""
    data = make_data(2000).assign(g=np.arange(2000) // 2)
    if model == "panel":
        panel = as_panel(data)
        fit = PanelOLS(panel["y"], panel[["x"]], entity_effects=True).fit(
            cov_type="robust"
        )
    else:
        formula = "y ~ x | g" if model == "pyfixest" else "y ~ x | g | dose ~ z"
        fit = pf.feols(formula, data, vcov="hetero")
    row = mintest.combined_test(fit, "x").summary_frame().iloc[0]
    null = f"x = {row['estimate'] - row['std_err']:.9f}"
    result = mintest.combined_test(fit, null, method="wild", n_resamples=1999, rng=0)
    # Four standard errors of 1,999 draws at p = 0.317.
    assert_allclose(result.summary_frame()["pvalue"], 0.3173, atol=0.042)


@pytest.mark.parametrize(
    ("formula", "store_data"),
    [("x", True), ("x | g", True), ("arm | g", True), ("x | g", False)],
)
def test_pyfixest_fits_on_different_frames_are_refused(formula, store_data):
    def family(*frames):
        return [pf.feols(f"y ~ {formula}", d, store_data=store_data) for d in frames]

    with pytest.raises(ValueError, match="differ in length"):
        mintest.combined_test(family(DATA, DATA[1:]))
    with pytest.raises(ValueError, match="differs in rows"):
        mintest.combined_test(family(DATA[:-1], DATA[1:]))


def test_fixed_effects_do_not_inflate_a_borrowed_wald_statistic():
    data = make_data(2000).assign(g=np.arange(2000) // 2)
    data["y2"] += data["x"]
    fits = {
        "pairs": pf.feols("y2 ~ x | g", data, vcov="iid"),
        "logit": fitted(smf.logit("binary ~ z", data)),
    }
    result = mintest.combined_test(fits, {"pairs": "x", "logit": "z"}, **QUICK)
    # A sandwich from 1,000 pairs has a relative error of 0.09; unadjusted, it is half.
    squares = (result.summary_frame()["statistic"] ** 2).sum()
    assert_allclose(result.global_statistic, squares, rtol=0.36)


def test_what_pyfixest_fits_cannot_do():
    with pytest.raises(ValueError, match=r"'y'.*lean=True"):
        mintest.combined_test(FIXEST["plain"](lean=True))
    jackknife = FIXEST["plain"](vcov={"CRV3": "g"})
    median = pf.quantreg("y ~ treat + x", DATA)
    for fit, cause in ((jackknife, "CRV3"), (median, "only feols, fepois and feglm")):
        frame = mintest.combined_test(fit, **QUICK).summary_frame()
        assert_allclose(frame["pvalue"], fit.pvalue()[NAMES], atol=1e-15)
        with pytest.raises(ValueError, match=f"cannot be joined.*{cause}"):
            mintest.combined_test([fit, fit])
    with pytest.raises(ValueError, match=r"fixed effects. Use method='wild'"):
        mintest.combined_test(FIXEST["weighted effects"](), method="bootstrap")
    with pytest.raises(TypeError, match="pass it alone"):
        mintest.combined_test({"both": pf.feols("y + y2 ~ x", DATA)})


PANEL = as_panel(DATA)
IV_FORMULA = "y ~ 1 + treat + x + [dose ~ z + copies]"
LINEARMODELS = {
    "IV2SLS": lambda: IV2SLS.from_formula(IV_FORMULA, PANEL, weights=PANEL["w"]),
    "OLS": lambda: IV2SLS.from_formula("y ~ 1 + treat + x", PANEL),
    "PooledOLS": lambda: PooledOLS.from_formula("y ~ 1 + treat + x", PANEL),
    "PanelOLS": lambda: PanelOLS.from_formula(
        "y ~ 1 + treat + x + EntityEffects + TimeEffects", PANEL, weights=PANEL["w"]
    ),
}


@pytest.mark.parametrize("debiased", [True, False])
@pytest.mark.parametrize(
    "covariance", ["unadjusted", "robust", ["g"], ["g", "h"]], ids=str
)
@pytest.mark.parametrize("model", LINEARMODELS)
def test_a_linearmodels_fit_speaks_for_itself(model, covariance, debiased):
    options = {"cov_type": covariance}
    if isinstance(covariance, list):
        options = {"cov_type": "clustered", "clusters": PANEL[covariance]}
    fit = LINEARMODELS[model]().fit(debiased=debiased, **options)
    result = mintest.combined_test(fit, NAMES, **QUICK)
    assert_allclose(result.summary_frame()["pvalue"], fit.pvalues[NAMES], atol=1e-15)
    own = fit.wald_test(formula="treat = 0, x = 0")
    assert_allclose(result.global_statistic, own.stat)
    if covariance != "unadjusted":
        assert_joins_with_its_own_covariance(fit, NAMES, fit.cov.loc[NAMES, NAMES])


def test_instruments_agree_between_libraries():
    outcomes = ("y", "y2")
    ours = [
        IV2SLS.from_formula(f"{y} ~ 1 + treat + x + [dose ~ z + copies]", FRAME).fit(
            debiased=True
        )
        for y in outcomes
    ]
    theirs = [
        pf.feols(f"{y} ~ treat + x | dose ~ z + copies", FRAME, vcov="hetero")
        for y in outcomes
    ]
    assert_same_table(ours, theirs, hypotheses="dose")
    assert_same_table(ours, theirs, hypotheses="dose", **WILD)


def within(outcome, data, **options):
    exog = sm.add_constant(data[NAMES])
    model = PanelOLS(data[outcome], exog, weights=data["w"], entity_effects=True)
    return model.fit(**options)


@pytest.mark.parametrize("options", [QUICK, WILD], ids=str)
@pytest.mark.parametrize(
    ("cov_type", "covariance"), [("unadjusted", "nonrobust"), ("robust", "hc1")]
)
def test_panels_and_dummies_give_one_table(cov_type, covariance, options):
    data = as_panel(GAPS[GAPS["g"] != 4])
    fits = [within(y, data, cov_type=cov_type) for y in ("y", "y2")]
    plain = in_statsmodels("treat + x + C(g)", covariance, data)
    assert_same_table(fits, plain, **options)


def test_panel_clusters_are_matched_although_renumbered():
    data = as_panel(GAPS.assign(y=GAPS["y"].mask(GAPS["g"] == 9)))
    fits = [
        within(y, data, cov_type="clustered", cluster_entity=True) for y in ("y", "y2")
    ]
    plain = in_statsmodels("treat + x + C(g)", "cluster", data)
    assert_allclose(correlations(fits), correlations(plain))
    assert_allclose(correlations([fits[0], plain[1]]), correlations(plain))
    # Other clusters are known only by their numbers, which separate rows cannot link.
    halves = [PANEL[PANEL["g"] < 15], PANEL[PANEL["g"] >= 15]]
    fits = [within("y", d, cov_type="clustered", clusters=d[["h"]]) for d in halves]
    with pytest.raises(ValueError, match="number clusters differently"):
        mintest.combined_test(fits)


def test_what_linearmodels_fits_cannot_do():
    for fit, cause in [
        (IVLIML.from_formula(IV_FORMULA, DATA).fit(), "IVLIML"),
        (RandomEffects.from_formula("y ~ 1 + treat + x", PANEL).fit(), "RandomEffects"),
        (within("y", PANEL, cov_type="kernel"), "driscoll-kraay"),
        (LINEARMODELS["IV2SLS"]().fit(cov_type="kernel"), "kernel"),
    ]:
        frame = mintest.combined_test(fit, **QUICK).summary_frame()
        pd.testing.assert_series_equal(
            frame["pvalue"], fit.pvalues[1:], check_names=False
        )
        with pytest.raises(ValueError, match=f"cannot be joined.*{cause}"):
            mintest.combined_test([fit, fit])
    with pytest.raises(ValueError, match="constant is part of the fixed effects"):
        mintest.combined_test(within("y", PANEL), "const", method="wild")
    with pytest.raises(ValueError, match="differ in type"):
        mintest.combined_test([within("y", PANEL), smf.ols("y2 ~ x", DATA).fit()])


def panel_of(data):
    return data.set_index(["g", "period"], drop=False).rename_axis(["i", "when"])


def two_stage(data):
    data = data.assign(d=data["d"].astype(bool))[["y", "g", "period", "d"]]
    return pf.did2s(data, "y", "~ 0 | g + period", "~ d", "d", "g")


ENTITIES = {"cov_type": "clustered", "cluster_entity": True}
BY_CLUSTER = {
    "feols": lambda d: pf.feols("y ~ d | g + period", d, vcov=BY_G),
    "CRV3": lambda d: pf.feols("y ~ t", d, vcov={"CRV3": "g"}),
    "fepois": lambda d: pf.fepois("count ~ d | g + period", d, vcov=BY_G),
    "feglm": lambda d: pf.feglm("binary ~ t | period", d, family="logit", vcov=BY_G),
    "instruments": lambda d: pf.feols("y ~ 1 | period | dose ~ t", d, vcov=BY_G),
    "did2s": two_stage,
    "PanelOLS": lambda d: PanelOLS.from_formula(
        "y ~ 1 + d + EntityEffects + TimeEffects", panel_of(d)
    ).fit(**ENTITIES),
    "RandomEffects": lambda d: RandomEffects.from_formula("y ~ 1 + t", panel_of(d)).fit(
        **ENTITIES
    ),
    "BetweenOLS": lambda d: BetweenOLS.from_formula("y ~ 1 + t", panel_of(d)).fit(
        cov_type="robust"
    ),
    **{
        model.__name__: lambda d, model=model: model(
            d["y"], d["one"], d["dose"], d["t"]
        ).fit(cov_type="clustered", clusters=d["g"])
        for model in (IV2SLS, IVLIML, IVGMM)
    },
    "AbsorbingLS": lambda d: AbsorbingLS(
        d["y"], d[["d"]], absorb=d[["g", "period"]].astype("category")
    ).fit(cov_type="clustered", clusters=d["g"]),
}


@pytest.mark.parametrize("model", BY_CLUSTER)
def test_one_treated_cluster(model):
    assert SINGLE in said(BY_CLUSTER[model](clustered_trial(1)))[1]
    assert "rests on" not in said(BY_CLUSTER[model](clustered_trial(15)))[1]


def test_absorbed_effects_warn_as_their_dummies_do():
    data = clustered_trial(0).assign(t=lambda d: d["g"] % 2, pair=lambda d: d["g"] // 2)
    panel = panel_of(data)
    for fit in (
        smf.ols("y ~ t + C(pair)", data).fit(**by(data["g"])),
        pf.feols("y ~ t | pair", data, vcov=BY_G),
        PanelOLS(panel["y"], panel["t"], other_effects=panel["pair"]).fit(**ENTITIES),
    ):
        assert "small_sample=True" in said(fit, "t")[1]
        # The remedy gives the paired t test.
        paired = data.groupby(["pair", "t"])["y"].mean().unstack().diff(axis=1)[1]
        assert_allclose(frame_of(fit, "t", small_sample=True)["std_err"], paired.sem())
    assert "rests on" in said(pf.fepois("count ~ t | pair", data, vcov=BY_G))[1]


def test_one_estimate_from_two_libraries_is_one_hypothesis():
    clusters = by(DATA["g"])
    for fits in (
        [
            smf.ols("y ~ x + C(g)", DATA).fit(**clusters),
            pf.feols("y ~ x | g", DATA, vcov=BY_G),
        ],
        [
            fitted(smf.poisson("visits ~ x + C(h)", DATA), cov_type="HC0"),
            pf.fepois("visits ~ x | h", DATA, vcov="hetero", iwls_tol=1e-12),
        ],
        [
            smf.ols("y ~ x + C(g)", DATA).fit(),
            IV2SLS.from_formula("y ~ 1 + x + C(g)", DATA).fit(cov_type="unadjusted"),
        ],
    ):
        result = said(fits, "x")[0]
        low, high = sorted(result.summary_frame()["statistic"] ** 2)
        assert low <= result.global_statistic <= high


def test_entities_do_not_stand_in_for_clusters_that_subgroups_may_share():
    halves = [PANEL[PANEL["g"] < 15], PANEL[PANEL["g"] >= 15]]
    fits = [within("y", d, cov_type="clustered", clusters=d["g"] % 15) for d in halves]
    assert "forgotten the labels of clusters=" in said(fits)[1]
    known = [within("y", d, **ENTITIES) for d in halves]
    result, words = said(known, "x")
    assert result.cov_params().iloc[0, 1] == 0 and "forgotten" not in words
    # The entities as clusters look just the same, unless a pooled fit shows both.
    fits = [
        within("y", d, cov_type="clustered", clusters=d["g"]) for d in (*halves, PANEL)
    ]
    assert_same_table(fits[:2], known)
    assert "forgotten" not in said(fits)[1]
    # Fits that share entities show that these are the clusters.
    frames = [PANEL[PANEL["g"] != 1], PANEL[PANEL["g"] != 2]]
    own = [within("y", d, cov_type="clustered", clusters=d["g"]) for d in frames]
    assert_same_table(own, [within("y", d, **ENTITIES) for d in frames])


def absorbing(formula, data, **options):
    exog = pd.get_dummies(data[formula], drop_first=True)
    absorb = data[["site"]].astype("category")
    return AbsorbingLS(data["y"], exog, absorb=absorb, **options)


@pytest.mark.parametrize("options", [QUICK, WILD, {"small_sample": True}], ids=str)
def test_absorbing_least_squares_and_dummies_give_one_table(options):
    data = GAPS.assign(site=GAPS["copies"], w=DATA["w"])
    fits = [
        absorbing(NAMES, data.assign(y=data[y]), weights=data["w"]).fit(debiased=True)
        for y in ("y", "y2")
    ]
    plain = in_statsmodels("treat + x + C(site)", "hc1", data)
    assert_same_table(fits, plain, 1e-5, **options)


def test_a_dropped_dummy_that_changes_the_comparison_is_pointed_out():
    """With arm a alone in its site, b can be compared only with c."""
    data = DATA.assign(site=np.where(DATA["arm"] == "a", 0, DATA["copies"]))
    for fit in (
        pf.feols("y ~ C(arm) + x | site", data),
        pf.fepois("visits ~ C(arm) + x | site", data),
    ):
        result, words = said(fit, "arm")
        assert "dropped 'C(arm)[T.c]'" in words and "b vs a" not in result.to_latex()
        assert "dropped" not in said(fit, "x")[1]
    # A column that the effects absorb whole changes nothing else.
    fit = pf.feols("y ~ x + copies | copies", DATA)
    assert not said(fit)[1]
    with pytest.raises(ValueError, match="'copies' is not estimable"):
        said(fit, ["x", "copies"])


def test_an_interaction_written_with_i_is_no_main_effect():
    fit = pf.feols("y ~ x + i(arm, x, ref='a')", DATA)
    with pytest.raises(ValueError, match="only through interactions"):
        said(fit, "arm")
    assert_allclose(frame_of(fit, "arm:x")["estimate"], fit.coef().iloc[2:])


def test_levels_may_hold_brackets():
    data = DATA.assign(band=pd.cut(DATA["z"], [-9, -0.5, 0.5, 9]))
    fit = IV2SLS.from_formula("y ~ 1 + C(band) * x", data).fit()
    assert len(frame_of(fit, "band")) == len(frame_of(fit, "band:x")) == 2


@pytest.mark.parametrize("dtype", ["bool", "boolean", "Int64", "Float64"])
def test_boolean_and_nullable_columns(dtype):
    def fits(d):
        panel = as_panel(d)
        return [
            IV2SLS(d["binary"], d[["one", "treat"]], d["dose"], d["z"]).fit(),
            IV2SLS(d["y"], d[["one", "treat"]], None, None).fit(),
            PanelOLS(panel["y"], panel[["treat", "x"]], entity_effects=True).fit(),
            absorbing(NAMES, d.assign(site=d["g"])).fit(),
            pf.feols("y ~ treat + x | g", d),
        ]

    data = DATA.assign(one=1.0)
    typed = data.astype({"treat": dtype, "binary": dtype})
    for fit, plain in zip(fits(typed), fits(data), strict=True):
        assert_same_table([fit, fit], [plain, plain], hypotheses="treat", **WILD)


@pytest.mark.parametrize("option", ["split", "fsplit"])
def test_subgroups_need_no_stored_data(option):
    options = {option: "late", "vcov": "hetero"}
    data = FRAME.assign(late=FRAME["g"] >= 15)
    fits = [
        pf.feols("y ~ treat + x | g", data, store_data=store, **options)
        for store in (False, True)
    ]
    assert_same_table(*fits)


def test_a_fit_updated_in_place_is_refused():
    fit = pf.feols("y ~ x", DATA)
    fit.update(np.array([[1.0, 2.0]]), np.array([9.0]), inplace=True)
    with pytest.raises(ValueError, match="inplace=True"):
        said(fit)


def test_absorbed_pairs_are_seen_in_a_large_sample():
    rng = np.random.default_rng(0)
    g = np.arange(60_000) // 1500
    data = pd.DataFrame({"g": g, "pair": g // 2, "t": g % 2})
    data["y"] = rng.normal(size=len(g)) + rng.normal(size=40)[g]
    assert "too small" in said(pf.feols("y ~ t | pair", data, vcov=BY_G))[1]
