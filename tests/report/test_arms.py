"""The balance table and the columns that describe the arms, against pandas."""

import numpy as np
import pytest
from pytest import approx

import mintest
from tests.report.helpers import (
    excel_rows,
    excel_sheet,
    experiment,
    html_text,
    journal_table,
    view,
    word_document,
    word_rows,
    words,
)

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


@pytest.fixture(scope="module")
def data():
    data = mintest.datasets.load_rand_hie().iloc[::5]
    pays = (data["coinsurance"] > 0).astype(int)
    return data.assign(pays=pays, used=pays * (data["age"] > 15))


def effects(formula, data, treatment="pays", **options):
    return mintest.treatment_effects(
        formula, data, treatment, method="bonferroni", **options
    )


def table(result, **options):
    return mintest.summary_table({None: result}, **options)


def test_the_balance_of_two_arms(data):
    result = effects("age + female + C(site) ~ 1", data)
    balance = table(result, layout="balance")
    rows, frame = excel_rows(balance), result.summary_frame()
    age = data.groupby("pays")["age"].agg(["mean", "std"])
    tests = frame[["pvalue", "step_down"]].iloc[0]
    assert rows["age"] == approx([*age.to_numpy().flat, age["mean"].diff()[1], *tests])
    for name, flags in {
        "female": data["female"],
        "2": data["site"] == 2,
    }.items():
        counts = flags.groupby(data["pays"]).agg(["sum", "mean"])
        assert rows[name][:5] == approx(
            [*counts.to_numpy().flat, 100 * counts["mean"].diff()[1]]
        )
    assert rows["N"][:3:2] == data.groupby("pays").size().tolist()
    assert rows["Joint Wald test, p-value"][0] == result.global_pvalue
    assert rows["Combined test, p-value"][0] == result.pvalue
    women = data["female"][data["pays"] == 0]
    assert f"female {women.sum()} ({women.mean():.1%})" in words(balance)
    assert f"age {age['mean'][0]:.1f} ({age['std'][0]:.1f})" in words(balance)
    assert word_rows(word_document(balance))[1][1:3] == ["pays = 0", "pays = 1"]


@pytest.mark.parametrize("comparisons", ["control", "pairs"])
def test_more_arms_are_stacked(data, comparisons):
    result = effects("age + income ~ 1", data, "coinsurance", comparisons=comparisons)
    _, headings, means, sds, *_ = excel_sheet(table(result, layout="balance")).values
    age = data.groupby("coinsurance")["age"]
    assert headings[1:6] == ("0", "25", "50", "95", "25 vs 0")
    assert means[1:8] == approx([*age.mean(), *(age.mean() - age.mean()[0]).iloc[1:]])
    assert sds[1:6] == approx([*age.std(), result.summary_frame()["pvalue"].iloc[0]])


def test_missing_values_give_each_row_its_own_counts(data):
    data = data.assign(age=data["age"].where(data["age"] < 50))
    rows = excel_rows(table(effects("age + income ~ 1", data), layout="balance"))
    for name in ("age", "income"):
        assert rows[name][2:6:3] == data.groupby("pays")[name].count().tolist()
    assert "N" not in rows


def test_a_weighted_share_has_no_count(data):
    result = effects("age + female ~ 1", data, weights="family_size")
    free = data[data["pays"] == 0]
    share = np.average(free["female"], weights=free["family_size"])
    balance = table(result, layout="balance", digits={"female": 2})
    assert excel_rows(balance)["female"][:2] == [approx(share), None]
    assert f"female {share:.2%}" in words(balance)


def test_the_columns_of_the_arms(data):
    columns = ["treated_mean", "control_sd", "treated_sd", "relative", "effect_size"]
    result = effects("doctor_visits + age ~ 1", data)
    shown = table(result, columns=[*columns, "normalized_difference"])
    mean, sd = data.groupby("pays")["doctor_visits"].agg(["mean", "std"]).to_numpy().T
    scales = np.array([mean[0], sd[0], np.sqrt(np.mean(sd**2))])
    expected = [mean[1], *sd, *((mean[1] - mean[0]) / scales)]
    assert excel_rows(shown)["doctor_visits"] == approx(expected)
    assert f"{expected[3]:.1%} {expected[4]:.3f}" in words(shown)
    wide = table(result, layout="wide", columns=["control_sd", "estimate", "relative"])
    assert f"({expected[3]:.1%})" in words(wide)
    assert "relative effects in parentheses" in words(wide)


def test_nothing_is_relative_to_zero():
    family = experiment({"y": 1}, ["25", "50"], control_mean=np.array([0.0, 2.0]))
    shown = journal_table({None: family}, columns=["estimate", "relative"])
    assert "25 vs 0 -1.500 50 vs 0 0.250 12.5%" in words(shown)


def test_scales_that_are_negative_or_zero_but_for_rounding(data):
    visits, pays = data["doctor_visits"], data["pays"] == 1
    centred = visits - visits[~pays].mean()
    data = data.assign(
        loss=centred - 10,
        centred=centred,
        printed=centred.round(4),
        once=pays & (visits > 3) | (data.index == data.index[~pays][0]),
        flat=visits.where(pays, 0.1),
    )
    result = effects("loss + centred + printed + once + flat ~ 1", data)
    rows = excel_rows(table(result, columns=["estimate", "relative", "effect_size"]))
    assert rows["loss"][1] == approx(centred[pays].mean() / 10)
    assert rows["centred"][1] is rows["printed"][1] is rows["flat"][2] is None
    assert rows["once"][1] == approx(rows["once"][0] * (~pays).sum())


def test_effects_of_takeup_say_so(data):
    result = effects("doctor_visits + spending ~ 1", data, takeup="used")
    shown = table(result, columns=["first_stage"], labels={"used": "enrolment"})
    share = data["used"][data["pays"] == 1].mean()
    assert excel_rows(shown)["spending"] == [approx(share)]
    assert "effects of enrolment, instrumented by assignment to pays" in words(shown)
    assert f"First Stage: {share:.3f}" in words(result.summary())
    assert "effect of used" in result.__maketables_depvar__
    lin = effects("doctor_visits ~ age", data, interact=True)
    assert "Controls are centred and interacted" in words(table(lin))
    rows = excel_rows(mintest.summary_table({"A": lin, "B": result}, arrange="across"))
    assert rows["Effect of take-up: used"] == ["No", "Yes"]
    assert rows["Interacted with the arms (Lin)"] == ["Yes", "No"]
    with pytest.raises(ValueError, match="the effect of used"):
        table(result, layout="balance")


def test_a_subgroup_difference_is_named_and_has_no_means(data):
    result = effects("doctor_visits ~ 1", data, by="female", subgroups="both")
    means = data.groupby(["female", "pays"])["doctor_visits"].mean().unstack()
    gap = (means[1] - means[0]).diff()[1]
    columns = ["estimate", "control_mean", "treated_sd", "relative", "effect_size"]
    # The key "1 vs 0" is the comparison of the arms, and not that of the subgroups.
    rows = excel_rows(table(result, columns=columns, labels={"1 vs 0": "Pays"}))
    assert rows["Difference: female = 1 vs 0"] == [approx(gap), None, None, None, None]
    labels = {("female", 0): "Men", ("female", 1): "Women"}
    rows = excel_rows(table(result, layout="balance", labels=labels))
    assert rows["Difference: Women vs Men"][:7] == [*[None] * 6, approx(gap)]
    alone = effects("doctor_visits ~ 1", data, by="female", subgroups="differences")
    assert "Difference: Women vs Men" in words(table(alone, labels=labels))
    with pytest.raises(ValueError, match="subgroups='both'"):
        table(alone, layout="balance")


@pytest.mark.parametrize("arrange", ["down", "across"])
@pytest.mark.parametrize("layout", ["list", "wide", "balance"])
def test_every_layout_has_its_numbers_in_every_format(layout, arrange):
    results = {"A": experiment({"y": 1}, ["25"]), "B": experiment({"y": 3, "z": 7})}
    shown = journal_table(results, layout=layout, arrange=arrange, digits=2)
    texts = [shown.as_text(), shown.as_latex(), html_text(shown.as_html())[0]]
    texts.append(str(word_rows(word_document(shown))))
    values = [value for row in excel_sheet(shown).values for value in row]
    for estimate in (-1.5, -4.5, 0.75, -36, -10.5, 1.75):
        assert estimate in values
        assert all(f"{abs(estimate):.2f}" in text for text in texts)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (view(["a"]), {"layout": "balance"}, "needs a result of treatment_effects"),
        (view(["a"]), {"columns": ["effect_size"]}, "no 'effect_size'"),
        (experiment(), {"columns": ["first_stage"]}, "with takeup="),
        (experiment(), {"layout": "balance", "columns": "brief"}, "Drop 'conf_int'"),
    ],
)
def test_what_has_no_meaning_is_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        journal_table({None: family}, **options)


def test_a_control_arm_that_differs_between_comparisons(data):
    # Site 1 lacks the 95% plan, and site 2 the 50% plan.
    result = effects("age ~ 1", data, "coinsurance", strata="site", interact=True)
    free = data[data["coinsurance"] == 0]
    means = [free["age"][free["site"] != site].mean() for site in (None, 1, 2)]
    wide = table(result, layout="wide", digits=2)
    assert f"age {min(means):.2f} to {max(means):.2f} " in words(wide)
    with pytest.raises(ValueError, match=r"different rows of arm '0'.*Drop interact"):
        table(result, layout="balance")


def test_a_control_arm_that_all_comparisons_share(data):
    result = effects("age ~ 1", data, "coinsurance", takeup="used")
    mean = data["age"][data["coinsurance"] == 0].mean()
    assert excel_rows(table(result, layout="wide"))["age"][0] == approx(mean)
    result = effects("age ~ female", data, "coinsurance", interact=True)
    assert f"age {mean:.1f} " in words(table(result, layout="balance"))


def test_the_levels_of_an_outcome_take_labels_and_digits(data):
    result = effects("C(site) ~ 1", data)
    labels = {"site": "Site", ("site", 2): "Second", 1: "Paying"}
    text = words(table(result, labels=labels, digits={"site": 5, "site = 2": 1}))
    first, second = result.summary_frame()["estimate"].iloc[:2]
    assert f"Site = 1 {first:.5f} " in text
    assert f"Site = Second {abs(second):.1f} " in text.replace("-", "")
