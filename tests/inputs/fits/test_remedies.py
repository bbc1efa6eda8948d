"""Each remedy that a message about fits offers, applied."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.stats.multitest import multipletests

import mintest
from tests.inputs.fits.helpers import by, frame_of, said
from tests.inputs.fits.test_across_fits import REFUSALS
from tests.inputs.fits.test_fits import DATA, MODELS, OTHERS, X, fitted, instrumented

pytestmark = pytest.mark.filterwarnings("ignore")

HOLM = {"method": "bonferroni", "global_test": None}
WILD = {"method": "wild", "n_resamples": 19}


@pytest.mark.parametrize("case", [case for case in REFUSALS if case != "empty"])
def test_holm_takes_fits_that_cannot_be_joined(case):
    fits = REFUSALS[case][0]()
    with pytest.raises(ValueError, match="method='bonferroni' with global_test=None"):
        mintest.combined_test(fits)
    result = said(fits, **HOLM)[0]
    frame = result.summary_frame()
    own = np.concatenate([np.asarray(f.pvalues)[len(f.params) > 1 :] for f in fits])
    assert_allclose(frame["pvalue"], own)
    assert_allclose(frame["step_down"], multipletests(own, method="holm")[1])
    assert np.isnan(result.cov_params().iloc[0, -1])


def test_a_result_without_a_joint_covariance_does_all_else():
    fits = [OTHERS["GEE"](), OTHERS["MixedLM"](), OTHERS["GEE"]()]
    result = said(fits, "treat", **HOLM)[0]
    own = [fit.conf_int(0.05 / 3).loc["treat"] for fit in fits]
    assert_allclose(result.conf_int(), own, rtol=1e-3)
    assert "nan" not in str(result.summary()) + result.to_latex()
    with pytest.raises(ValueError, match=r"cannot be joined.*closed\('combined'\)"):
        result.closed("wald")
    for local in ("combined", "minp"):
        assert_allclose(result.closed(local), result.summary_frame()["step_down"])


def test_unjoined_fits_keep_their_small_sample_corrections():
    fits = [smf.ols("y ~ x", DATA).fit(**by(DATA[name])) for name in "gh"]
    alone = [frame_of(fit, small_sample=True)["pvalue"].item() for fit in fits]
    assert_allclose(frame_of(fits, small_sample=True, **HOLM)["pvalue"], alone)


def ordered():
    return fitted(OrderedModel(DATA["choice"], X.iloc[:, 1:]), method="bfgs")


def inflated():
    return fitted(sm.ZeroInflatedPoisson(DATA["visits"], X, X[["const", "treat"]]))


def logit():
    return fitted(MODELS["Logit"]())


def ols():
    return MODELS["OLS"]().fit()


PERMUTE = {"method": "permutation", "permute": "treat"}
MIXED = {"alternative": ["less", "two-sided", "less"]}
# The fit, the hypotheses, the options refused, the words offered, and their options.
OFFERS = [
    (OTHERS["RLM"], None, WILD, "'asymptotic'", {"method": "asymptotic"}),
    (logit, None, {"small_sample": True}, "method='wild'", WILD),
    (ordered, "treat = 1", PERMUTE, "method='wild'", WILD),
    (ordered, None, {"method": "bootstrap"}, "method='wild'", WILD),
    (instrumented, None, PERMUTE, "method='wild'", WILD),
    (inflated, "treat", PERMUTE, "'bootstrap'", WILD | {"method": "bootstrap"}),
    (ols, None, PERMUTE, "method='wild'", WILD),
    (ols, "treat", {"method": "permutation"}, "permute='treat'", WILD | PERMUTE),
    (ols, None, MIXED | {"global_test": "wald"}, "global_test=None.", MIXED | HOLM),
    (
        ols,
        None,
        MIXED | {"split": "tests"},
        "a function as global_test",
        MIXED | {"split": "tests", "global_test": lambda b, cov: b.sum()} | WILD,
    ),
]


@pytest.mark.parametrize(("make", "asked", "refused", "words", "remedy"), OFFERS)
def test_the_options_offered_work(make, asked, refused, words, remedy):
    fit = make()
    with pytest.raises(ValueError, match=re.escape(words)):
        said(fit, asked, **refused)
    assert 0 <= said(fit, asked, **remedy)[0].pvalue <= 1


@pytest.mark.parametrize("name", ["arm", "arms", "copie", "unheard"])
def test_every_name_offered_can_be_tested(name):
    fit = smf.ols("y ~ x + C(arm):x + C(copies)", DATA).fit()
    with pytest.raises(ValueError) as refusal:
        said(fit, name)
    offered = re.findall(r"'([^']+)'", str(refusal.value))[1:]
    assert offered and name not in offered
    for offer in offered:
        assert len(frame_of(fit, offer))


@pytest.mark.parametrize("options", [{}, WILD])
def test_no_remedy_leads_to_the_p_value_of_a_separated_fit(options):
    data = DATA.assign(event=1 * (DATA.index == DATA["treat"].idxmax()))
    fit = smf.glm("event ~ treat", data, family=sm.families.Binomial()).fit(
        cov_type="HC0"
    )
    with pytest.raises(ValueError, match="separation") as refusal:
        said(fit if options else [fit, ols()], "treat", **options)
    assert "method=" not in str(refusal.value)
