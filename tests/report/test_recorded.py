"""What a result records for its tables, against pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mintest import combined_test, treatment_effects

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


def schools(n=360):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "z", "x"])
    data["school"] = np.arange(n) // 6
    data["arm"], data["half"] = data.school % 3, np.arange(n) % 2
    data["w"], data["event"] = rng.integers(0, 4, n), 1 * (data.z > 0)
    data["count"], data["time"] = rng.poisson(2, n), rng.exponential(size=n)
    data.loc[data.index < 21, "y"] = np.nan
    return data


def quartiles(values):
    return np.quantile(values, [0.25, 0.5, 0.75], method="averaged_inverted_cdf")


@pytest.mark.parametrize("interact", [False, True])
def test_clusters_quartiles_and_totals(interact):
    data = schools()
    view = treatment_effects(
        "y + z ~ x",
        data,
        "arm",
        cluster="school",
        by="half",
        subgroups="both",
        interact=interact,
        method="bonferroni",
    )._view()
    for i, label in enumerate(view.labels):
        if label.subgroups:
            assert np.isnan([*view.totals[i], *view.arm_quartiles[i].ravel()]).all()
            continue
        rows = data[data.half == label.subgroup].dropna(subset=label.outcome)
        y = rows[label.outcome]
        assert_allclose(
            view.totals[i], [y.mean(), y.std(), len(y), rows.school.nunique()]
        )
        assert_allclose(view.total_quartiles[i], quartiles(y))
        for j, arm in enumerate(label.arms):
            own = rows.arm == int(arm)
            assert view.arm_clusters[i, j] == rows.school[own].nunique()
            assert_allclose(view.arm_quartiles[i, j], quartiles(y[own]))


def test_weighted_quartiles_are_those_of_repeated_rows():
    data = schools()
    view = treatment_effects("z ~ 1", data, "half", weights="w", method="sidak")._view()
    repeated = data.loc[data.index.repeat(data.w)]
    assert_allclose(view.arm_quartiles[0, 0], quartiles(repeated.z[repeated.half == 1]))
    assert_allclose(view.total_quartiles[0], quartiles(repeated.z))
    spread = np.cov(data.z, aweights=data.w) ** 0.5
    assert_allclose(view.totals[0, :2], [repeated.z.mean(), spread])


@pytest.mark.parametrize("comparisons", ["control", "pairs"])
def test_the_joint_pvalue_is_that_of_the_outcome_alone(comparisons):
    data = schools()
    design = {"cluster": "school", "method": "asymptotic"}
    both = treatment_effects(
        "y + z ~ x", data, "arm", comparisons=comparisons, **design
    )
    alone = [treatment_effects(f"{y} ~ x", data, "arm", **design) for y in "yz"]
    expected = np.repeat([r.global_pvalue for r in alone], len(both._index()) // 2)
    assert_allclose(both._view().joint_pvalues(), expected)


def test_the_joint_pvalue_under_classical_errors_is_the_analysis_of_variance():
    data = schools()
    design = {"cov_type": "nonrobust", "method": "asymptotic"}
    view = treatment_effects("z + x ~ 1", data, "arm", **design)._view()
    anova = stats.f_oneway(*(rows.z for _, rows in data.groupby("arm")))
    assert_allclose(view.joint_pvalues()[:2], anova.pvalue)
    margin = treatment_effects("z ~ 1", data, "arm", value=0.1, **design)._view()
    assert np.isnan(margin.joint_pvalues()).all()


def test_fits_record_their_controls_and_clusters():
    data = schools()
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.school}}
    fits = [smf.ols(f, data).fit(**errors) for f in ("z ~ C(arm) + x", "x ~ C(arm)")]
    view = combined_test(fits, "arm")._view()
    assert (view.controls, view.cluster) == ((("x",), ()), ("school",))


@pytest.mark.recent
def test_absorbed_effects_count_as_controls():
    pyfixest = pytest.importorskip("pyfixest")
    fit = pyfixest.fepois("count ~ half + x | arm", schools(), vcov={"CRV1": "school"})
    view = combined_test(fit, "half")._view()
    assert (view.controls, view.cluster) == ((("x", "C(arm)"),), ("school",))
    assert view.scales[0].name == "log rate ratio"


def test_only_effects_on_a_log_scale_are_called_log_ratios():
    data, binomial = schools(), sm.families.Binomial

    def names(fit, hypotheses="half"):
        return [s.name for s in combined_test(fit, hypotheses)._view().row_scales]

    logit = smf.logit("event ~ half", data).fit(disp=0)
    asked = ["half", "Intercept", lambda b: np.exp(b["half"]) - 1]
    assert_array_equal(names(logit, asked), ["log odds ratio", "estimate", "estimate"])
    assert names(logit.get_margeff()) == ["difference"]
    assert names(smf.phreg("time ~ half", data).fit()) == ["log hazard ratio"]
    probit = binomial(sm.families.links.Probit())
    assert names(smf.glm("event ~ half", data, family=probit).fit()) == ["difference"]
    log = binomial(sm.families.links.Log())
    assert names(smf.glm("event ~ half", data, family=log).fit()) == ["log risk ratio"]
