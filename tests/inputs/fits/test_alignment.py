"""Rows that only seem to be the same, or to be different."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.inputs.fits.helpers import by, said
from tests.inputs.fits.test_doubleml import plr
from tests.inputs.fits.test_fits import make_data
from tests.inputs.fits.test_scored_models import correlations

pytestmark = pytest.mark.filterwarnings("ignore")
recent = pytest.mark.recent

ROW = np.arange(240)
DATA = make_data().assign(one=1.0, firm=ROW // 4, period=ROW % 4)
DATA["y2"] = DATA["y"] + 0.3 * DATA["y2"]
SORTED = DATA.sort_values("w")
RESET = SORTED.reset_index(drop=True)


def ols(formula, data):
    return smf.ols(formula, data).fit(cov_type="HC0")


def arrays(y, x, data):
    return sm.OLS(data[y].to_numpy(), data[["one", x]].to_numpy()).fit(cov_type="HC0")


def iv(y, x, data, convert=np.asarray):
    from linearmodels import IV2SLS

    return IV2SLS(convert(data[y]), np.asarray(data[["one", x]]), None, None).fit()


def fixest(formula, data, vcov="hetero"):
    import pyfixest as pf

    return pf.feols(formula, data, vcov=vcov)


def influence(y, x, data):
    centred = data[x] - data[x].mean()
    return centred * smf.ols(f"{y} ~ {x}", data).fit().resid


def assert_joined(fits, first=("y", "dose", DATA), second=("y2", "z", DATA)):
    parts = pd.concat([influence(*first), influence(*second)], axis=1).fillna(0)
    result, words = said(fits)
    assert_allclose(correlations(result)[0, -1], parts.corr().iloc[0, 1], rtol=1e-6)
    assert "align" not in words and "independent" not in words


def in_dict(formula, data):
    return ols(formula, {name: values.to_numpy() for name, values in data.items()})


UNLABELLED = [
    pytest.param(lambda d: arrays("y", "dose", d), id="statsmodels"),
    pytest.param(lambda d: in_dict("y ~ dose", d), id="dict"),
    pytest.param(lambda d: iv("y", "dose", d), id="linearmodels", marks=recent),
    pytest.param(lambda d: fixest("y ~ dose", d), id="pyfixest", marks=recent),
]


@pytest.mark.parametrize("make", UNLABELLED)
def test_fits_without_labels_go_by_position(make):
    assert_joined([make(SORTED), ols("y2 ~ z", SORTED)])


@pytest.mark.parametrize(
    "make",
    [
        *UNLABELLED,
        pytest.param(lambda d: ols("y ~ dose", d.reset_index(drop=True)), id="reset"),
    ],
)
def test_a_new_order_shows_without_a_shared_regressor(make):
    with pytest.raises(ValueError, match=r"cannot be aligned.*in other rows"):
        said([make(SORTED), ols("y2 ~ z", DATA)])


def test_a_new_order_shows_behind_periods_that_agree():
    other = DATA.assign(firm=-DATA["firm"]).sort_values(["firm", "period"])
    fits = [ols("y ~ period", DATA), ols("y2 ~ period", other.reset_index(drop=True))]
    assert "may be misaligned" in said(fits)[1]


def test_leads_placebos_and_later_changes_are_no_sign_of_misalignment():
    led = DATA.assign(y=np.roll(DATA["y"], -1))
    assert_joined(
        [ols("y ~ treat", DATA), ols("y ~ treat", led)],
        ("y", "treat", DATA),
        ("y", "treat", led),
    )
    placebo = DATA.assign(z=RESET["z"])
    assert_joined(
        [ols("y ~ dose", DATA), ols("y2 ~ z", placebo)], second=("y2", "z", placebo)
    )
    later = DATA.copy()
    fits = [ols("y ~ dose", DATA), ols("y2 ~ z", later)]
    later.sort_values("w", inplace=True, ignore_index=True)
    assert_joined(fits)


@recent
def test_made_up_names_are_not_compared():
    assert_joined([iv("y", "dose", DATA), iv("y2", "z", DATA)])
    assert_joined([arrays("y", "dose", DATA), ols("y2 ~ x1", DATA.eval("x1 = z"))])


@recent
def test_made_up_labels_serve_where_the_data_vouch_for_them():
    some = DATA[DATA["g"] > 9]
    assert_joined(
        [iv("y", "dose", DATA), ols("y2 ~ z", some)], second=("y2", "z", some)
    )
    with pytest.raises(ValueError, match="differ in length"):
        said([iv("y", "dose", SORTED), ols("y2 ~ z", some)])
    assert_joined([iv("y", "dose", SORTED, pd.Series), ols("y2 ~ z", DATA)])


@pytest.mark.parametrize("names", [["firm", "period"], [None, None], ["i", "t"]])
def test_index_levels_in_another_order(names):
    panel = DATA.set_index(["firm", "period"])
    swapped = panel.rename_axis(names).swaplevel()
    assert_joined([ols("y ~ dose", panel), ols("y2 ~ z", swapped)])


def test_separate_entities_without_level_names_stay_separate():
    panel = DATA.set_index(["firm", "period"]).rename_axis([None, None])
    fits = [ols("y ~ dose", panel[:8]), ols("y2 ~ z", panel[8:])]
    assert correlations(said(fits)[0])[0, 1] == 0


@recent
def test_a_panel_beside_a_frame_indexed_the_other_way():
    from linearmodels import PooledOLS

    panel = DATA.assign(period=DATA["period"] + 2000).set_index(["firm", "period"])
    fit = PooledOLS(panel["y"], panel[["one", "dose"]]).fit(cov_type="robust")
    assert_joined([fit, ols("y2 ~ z", panel.swaplevel())])


def test_the_same_rows_under_other_labels():
    other = DATA.set_axis(ROW + 1000)
    assert "same values" in said([ols("y ~ x", DATA), ols("y2 ~ x", other)])[1]
    # A second wave repeats the baseline, but not the outcome.
    wave = other.assign(y=other["y2"])
    assert "same values" not in said([ols("y ~ x", DATA), ols("y ~ x", wave)])[1]


@recent
def test_rows_that_a_gee_dropped():
    gaps = SORTED.assign(y=SORTED["y"].mask(ROW % 50 == 3))
    gee = smf.gee("y ~ dose", "g", gaps).fit()
    for data in (gaps, gaps.dropna()):
        twins = [
            smf.ols(f, d).fit(**by(d["g"]))
            for f, d in (("y ~ dose", gaps.dropna()), ("y2 ~ z", data))
        ]
        joined = said([gee, fixest("y2 ~ z", data, {"CRV1": "g"})])[0]
        assert_allclose(correlations(joined), correlations(said(twins)[0]))


@recent
@pytest.mark.parametrize("others", [[], ["w", "z"]])
def test_a_doubleml_frame_with_the_names_that_arrays_get(others):
    data = DATA.rename(columns={"x": "X1", "dose": "d"})
    model = plr("y", "d", data[["X1", "y", "d", *others]], controls=["X1"])
    same, moved = (ols("y2 ~ z", rows) for rows in (data, data.sort_values("w")))
    assert_allclose(*(said([model, fit])[0].cov_params() for fit in (moved, same)))
