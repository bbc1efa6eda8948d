"""Tables say what each estimate is: ratios, percents and bounds beside differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import mintest
from tests.report.helpers import excel_rows, words

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

ROWS = np.arange(300)
DATA = pd.DataFrame(
    {
        "arm": pd.Categorical.from_codes(ROWS % 2, ["Placebo", "Drug"]),
        "died": 1 * (np.where(ROWS % 2, 24, 60) > ROWS),
        "bled": 1 * np.isin(ROWS, [1, 3, 5]),
        "pay": np.random.default_rng(0).gamma(9, 100, 300),
        "age": np.random.default_rng(1).normal(50, 9, 300),
        "sex": np.where(ROWS % 3, "Girl", "Boy"),
    }
)


def effects(formula, data=DATA, **options):
    return mintest.treatment_effects(
        formula, data, "arm", method="asymptotic", **options
    )


def table(result, **options):
    return mintest.summary_table({None: result}, **options)


def test_a_trial_has_its_events_and_each_ratio_with_its_interval():
    result = effects("died + bled ~ 1", scale="ratio", corrections=["score"])
    trial = table(result, columns=["treated_events", "control_events", "estimate_ci"])
    (low, high), (least, _) = result.conf_int().to_numpy()
    text = words(trial)
    assert "Drug Placebo Risk ratio (95% simultaneous CI)" in text
    assert f"died 12/150 (8.0%) 30/150 (20.0%) 0.40 ({low:.2f} to {high:.2f})" in text
    assert f"bled 3/150 (2.0%) 0/150 (0.0%) inf ({least:.2f} to inf)" in text
    assert "Estimates are risk ratios between arms (Drug vs Placebo)." in text
    assert "Two-sided" not in text
    expected = [12, 150, 0.08, 30, 150, 0.2, 0.4, low, high]
    assert excel_rows(trial)["died"] == approx(expected)


@pytest.mark.parametrize("layout", ["list", "wide"])
def test_mixed_scales_mark_every_row(layout):
    result = effects("died + pay + age ~ 1", scale={"died": "ratio", "pay": "percent"})
    shown = table(result, layout=layout, columns=["control_mean", "estimate"])
    change, mean = result.summary_frame().estimate.iloc[1], DATA.pay[::2].mean()
    assert "died (risk ratio) 0.200 0.40" in words(shown)
    assert f"pay (percent change) {mean:.1f} {change:.1f}%" in words(shown)
    assert excel_rows(shown)["pay (percent change)"] == approx([mean, change / 100])
    for text in (shown, result.summary(), result.__maketables_coef_table__):
        assert "age (difference)" in str(text)


def test_results_on_two_scales_are_marked_by_row_or_by_column():
    pair = {"A": effects("died ~ 1"), "B": effects("died ~ 1", scale="odds_ratio")}
    down = words(mintest.summary_table(pair, default_note=False))
    assert "A died (difference) -0.120" in down and "B died (odds ratio) 0.35" in down
    across = words(mintest.summary_table(pair, arrange="across", default_note=False))
    assert "Difference Odds ratio" in across and "died -0.120 0.35" in across


def test_what_needs_a_difference_is_blank_or_refused():
    mixed = effects("died + pay ~ 1", scale={"died": "ratio"})
    rows = excel_rows(table(mixed, columns=["relative", "effect_size"]))
    assert rows["died (risk ratio)"] == [None, None] and all(rows["pay (difference)"])
    with pytest.raises(ValueError, match=r"no 'relative'.*scale='percent'"):
        effects("died ~ 1", scale="ratio").to_latex(columns=["relative"])
    with pytest.raises(ValueError, match=r"layout='balance'.*risk ratio"):
        mixed.to_latex(layout="balance")


def test_the_minimum_detectable_effect():
    result = effects(
        "age + pay ~ 1", scale={"pay": "percent"}, alternative={"age": "less"}
    )
    (_, age_error), (pay, pay_error) = result.summary_frame().iloc[:, :2].to_numpy()
    rows, t = excel_rows(table(result, columns=["mde"])), stats.t(298).ppf
    assert rows["age (difference)"] == approx([-(t(0.95) + t(0.8)) * age_error])
    factor = np.exp((t(0.975) + t(0.8)) * pay_error / (100 + pay))
    assert rows["pay (percent change)"] == approx([factor - 1])


def test_bounds_take_the_labels_of_their_arms():
    lost = DATA.assign(pay=DATA.pay.mask(ROWS % 20 == 0))
    result = effects("pay ~ 1", lost, attrition="bounds")
    text = words(table(result, columns=["trimmed"], labels={"Drug": "New"}))
    assert "New vs Placebo, lower bound 10.0% New vs Placebo, upper bound 10.0%" in text
    assert "greater than 0 (lower bound)" in text
    assert "MinP test" not in text


def test_moderators_take_their_labels():
    result = effects("pay ~ 1", moderators=["sex", "age"], subgroups="both")
    text = words(
        table(result, labels={"sex": "Sex", ("sex", "Boy"): "M", "age": "Age"})
    )
    for stub in ("Sex = M", "Difference: Sex = Girl vs M", "Age, for one unit"):
        assert stub in text
    ratios = effects("pay ~ 1", by="sex", subgroups="differences", scale="ratio")
    assert "Ratio: sex = Girl vs Boy" in words(table(ratios))


def test_a_factorial_takes_the_labels_of_its_factors():
    design = {"comparisons": "factorial", "method": "bonferroni"}
    result = mintest.treatment_effects("pay ~ 1", DATA, ["arm", "sex"], **design)
    text = words(table(result, labels={"sex": "Sex", "Drug": "New"}))
    crossed = "(arm: New vs Placebo) \N{MULTIPLICATION SIGN} (Sex: Girl vs Boy)"
    assert crossed in text and text.count("Sex: Girl vs Boy") == 2


def test_a_graph_is_named_and_has_no_global_test():
    text = words(table(effects("pay + age ~ 1", graph=([1, 0], [[0, 1], [1, 0]]))))
    assert "along a graph" in text and "MinP test" not in text


def test_a_table_says_that_cox_estimates_are_log_hazard_ratios():
    fit = smf.phreg("pay ~ age + died", DATA).fit()
    text = words(table(mintest.combined_test(fit, "age")))
    assert "Log hazard ratio" in text and "Regressions control for died." in text
