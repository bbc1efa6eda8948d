"""Expressions keep the rows that have a value, and no others."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mintest
from mintest import MintestWarning, summary_index  # noqa: F401  (formulas call it)

pytestmark = pytest.mark.filterwarnings("ignore:.*may be too small")

N = 120


def sample():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["y", "x", "w"])
    data = data.mask(rng.random((N, 3)) < [0, 0.15, 0.1])
    return data.assign(
        t=np.arange(N) % 2,
        g=np.arange(N) // 10,
        flag=rng.random(N) < 0.5,
        often=rng.integers(1, 6, N),
        event=rng.choice(["Yes", "No"], N).astype(object),
    )


def effect(left, data):
    result = mintest.treatment_effects(f"{left} ~ 1", data, "t", method="bonferroni")
    return result.summary_frame()[["estimate", "nobs"]].iloc[0]


def by_hand(values, data):
    values = pd.Series(values, dtype=float)
    return [values[data.t == 1].mean() - values[data.t == 0].mean(), values.count()]


def above(values, cut=0):
    return (values > cut).astype(float).where(values.notna())


EXPRESSIONS = {
    # Summaries
    "I(y / x.std())": lambda d: d.y / d.x.std(),
    "I(y > np.nanmedian(x))": lambda d: d.y > d.x.median(),
    "I(y - x[t == 0].mean())": lambda d: d.y - d.x[d.t == 0].mean(),
    "I(y * x[flag].std())": lambda d: d.y * d.x[d.flag].std(),
    "I(y * (x > 0).mean())": lambda d: d.y * above(d.x).mean(),
    "I(y / np.percentile(x.dropna(), 90))": lambda d: d.y / d.x.quantile(0.9),
    "I(y - x.groupby(g).transform('mean'))": lambda d: (
        d.y - d.g.map(d.groupby("g").x.mean())
    ),
    "x.groupby(g).transform(lambda x: x / x.std())": lambda d: (
        d.x / d.g.map(d.groupby("g").x.std())
    ),
    "pd.concat([x, w], axis=1).mean(axis=1)": lambda d: d[["x", "w"]].mean(axis=1),
    "pd.concat([x, w], axis=1).sum(axis=1)": lambda d: d.x + d.w,
    "np.nansum([x > 0, w > 0, y > 0], axis=0)": lambda d: (d[["x", "w", "y"]] > 0).sum(
        axis=1
    ),
    "pd.concat([x > 0, y > 0], axis=1).mean(axis=1)": lambda d: (
        (above(d.x) + above(d.y)) / 2
    ),
    "I((np.c_[x, y] > 0).sum(axis=1))": lambda d: above(d.x) + above(d.y),
    # Filled gaps
    "x.replace(np.nan, 0)": lambda d: d.x.fillna(0),
    "x.fillna(w)": lambda d: d.x.fillna(d.w),
    "x.add(w, fill_value=0)": lambda d: d[["x", "w"]].sum(axis=1, min_count=1),
    "x.where(x.notna(), y)": lambda d: d.x.fillna(d.y),
    "x.mask(flag, 0)": lambda d: d.x.mask(d.flag, 0),
    "x.apply(lambda v: 0 if np.isnan(v) else v)": lambda d: d.x.fillna(0),
    "I(x.notna() & (x > 0))": lambda d: d.x > 0,
    "I(x.isna() | (x > 0))": lambda d: ~(d.x <= 0),
    "np.select([x.isna(), x > 0], [2, 1], 0)": lambda d: above(d.x).fillna(2),
    "np.where(flag, x > 0, 0)": lambda d: above(d.x).where(d.flag, 0),
    "I(x.fillna(0) + (x > 0))": lambda d: d.x + above(d.x),
    "I(x.isna() & (w > 0))": lambda d: above(d.w).where(d.x.isna(), d.w * 0),
    # Lags
    "x.shift(1)": lambda d: d.x.shift(1),
    "x.groupby(g).shift(1)": lambda d: d.groupby("g").x.shift(1),
    "I(y.shift(1) > 0)": lambda d: above(d.y.shift(1)),
    "I(y.diff() > 0)": lambda d: above(d.y.diff()),
    "I((x > 0).shift(1))": lambda d: above(d.x).shift(1),
    "I(x.rolling(3, min_periods=2).mean() / 2)": lambda d: (
        d.x.rolling(3, min_periods=2).mean() / 2
    ),
    # Gaps that the expression makes, or would hide
    "I(y.where(flag) > 0)": lambda d: above(d.y.where(d.flag)),
    "I(often.map({1: 0, 2: 1}) == 1)": lambda d: (d.often - 1).where(d.often < 3),
    "x.apply(lambda v: 1.0 if v > 0 else 0.0)": lambda d: above(d.x),
    "np.digitize(x, [0])": lambda d: above(d.x),
    "I((x > 0).astype(int))": lambda d: above(d.x),
    "I([v > 0 for v in x])": lambda d: above(d.x),
    "event.where(flag).str.startswith('Y')": lambda d: (d.event == "Yes").where(d.flag),
}


@pytest.mark.filterwarnings("error:.*in the formula")
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_rows_are_neither_lost_nor_invented(expression):
    data = sample()
    expected = by_hand(EXPRESSIONS[expression](data), data)
    for form in (data, data.convert_dtypes()):
        assert_allclose(effect(expression, form), expected)


# Each step, and the same on numbers in which NaN is the only way to be unknown.
STEPS = {
    "({} + w)": lambda v, d: v + d.w,
    "(({} > 0.2) + y)": lambda v, d: above(v, 0.2) + d.y,
    "{}.shift(1)": lambda v, d: v.shift(1),
    "{}.fillna(0.5)": lambda v, d: v.fillna(0.5),
    "(y - {}.mean())": lambda v, d: d.y - v.mean(),
    "{}.where(w > -1, y)": lambda v, d: v.where(d.w > -1, d.y).where(d.w.notna()),
    "np.abs({})": lambda v, d: v.abs(),
}


@given(st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=4))
def test_an_expression_equals_its_steps_taken_one_by_one(steps):
    data = sample()
    expression, values = "x", data.x
    for step in steps:
        expression, values = step.format(expression), STEPS[step](values, data)
    assert_allclose(effect(f"I({expression})", data), by_hand(values, data))


@pytest.mark.parametrize("blank", ["", "  ", ".", "n/a"])
@pytest.mark.parametrize(
    "expression",
    [
        "I(event == 'Yes')",
        "I('No' != event.str.strip())",
        "event.isin(['Yes'])",
        "event.str.contains('Y')",
        "np.where(event.eq('Yes'), 1, 0)",
        "event.map(lambda v: v == 'Yes')",
    ],
)
def test_a_blank_label_is_not_a_no(expression, blank):
    data = sample()
    expected = by_hand((data.event == "Yes")[20:].reindex(data.index), data)
    data.loc[:19, "event"] = blank
    with pytest.warns(MintestWarning, match=r"as missing \(20 rows\)"):
        assert_allclose(effect(expression, data), expected)


@pytest.mark.filterwarnings("error:.*in the formula")
@pytest.mark.parametrize(
    "expression",
    [
        "I(event.replace('', 'No') == 'Yes')",
        "I(~event.isin(['', 'No']))",
        "I(event.mask(event == '').fillna('') == 'Yes')",
    ],
)
def test_a_blank_that_the_formula_names_is_an_answer(expression):
    data = sample()
    data.loc[:19, "event"] = ""
    assert_allclose(effect(expression, data), by_hand(data.event == "Yes", data))


def test_an_empty_tick_box_is_an_answer():
    data = sample().replace({"event": {"No": ""}})
    with pytest.warns(MintestWarning, match="counts '' in event as an answer"):
        found = effect("I(event == 'Yes')", data)
    assert_allclose(found, by_hand(data.event == "Yes", data))


def stata(data, labels, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels={"often": labels})
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("I((often == 4) | (often == 5))", lambda d: d.often > 3),
        ("often.isin([4, 5])", lambda d: d.often > 3),
        ("I(often >= 5)", lambda d: d.often > 4),
        ("often.map({1: 0, 2: 0, 3: 0, 4: 1, 5: 1})", lambda d: d.often > 3),
        ("often", lambda d: d.often),
    ],
)
def test_value_labels_are_not_taken_for_their_codes(expression, values):
    data, labels = sample(), {1: "Never", 5: "Always"}
    with pytest.raises(ValueError, match=r"'Never'.*convert_categoricals=False"):
        effect(expression, stata(data, labels))
    codes = stata(data, labels, convert_categoricals=False)
    assert_allclose(effect(expression, codes), by_hand(values(data), data))


def test_two_labels_make_an_indicator_of_the_last():
    data = sample()
    read = stata(data.assign(often=1 * data.flag), {0: "unemployed", 1: "employed"})
    result = mintest.treatment_effects("often + event ~ 1", read, "t")
    frame = result.summary_frame().droplevel(1)[["estimate", "nobs"]]
    assert_allclose(frame.loc["often = employed"], by_hand(data.flag, data))
    assert_allclose(frame.loc["event = Yes"], by_hand(data.event == "Yes", data))
    assert "Job = employed" in result.to_latex(labels={"often": "Job"})


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("I(event == 'yes')", "would miss 'Yes'"),
        ("I(untidy == 'No')", "would miss 'No '"),
        ("untidy.map({'Yes': 1, 'No': 0})", "would miss 'No '"),
        ("I(event == 'Si')", "never holds it. It holds '(Yes|No)', '(Yes|No)'"),
        ("I(event == 1)", "never holds it"),
        ("I(often == '5')", "never holds it"),
        ("I(often == 6)", "never holds it"),
        ("I(single == 0.1)", "would miss 0.10000000"),
    ],
)
def test_a_value_that_is_not_there_is_named(expression, message):
    data = sample()
    data["untidy"] = data.event.mask(data.flag, "No ")
    data["single"] = np.float32(data.often / 10)
    with pytest.raises(ValueError, match=message):
        effect(expression, data)


def test_naming_every_form_is_a_remedy():
    data = sample()
    data["untidy"] = data.event.mask(data.flag, "No ")
    with pytest.raises(ValueError, match="name every form") as caught:
        effect("I(untidy == 'No')", data)
    remedy = str(caught.value).split("as in ")[1].rstrip(".")
    assert_allclose(effect(remedy, data), by_hand(data.untidy != "Yes", data))


def test_an_absent_value_that_may_be_harmless_draws_a_warning():
    data = sample()
    with pytest.warns(MintestWarning, match="looks for 'Maybe' in event"):
        found = effect("event.isin(['Yes', 'Maybe'])", data)
    assert_allclose(found, by_hand(data.event == "Yes", data))
    with pytest.warns(MintestWarning, match="looks for 6 in often"):
        mintest.treatment_effects("y ~ I(often == 6)", data, "t")


@pytest.mark.filterwarnings("error:.*in the formula")
def test_guarding_against_a_code_is_quiet():
    data = sample()
    assert_allclose(effect("y.mask(y == -99)", data), by_hand(data.y, data))


def with_ratio():
    """v of k, where k is often 0; and each of them is missing in a few rows."""
    rng = np.random.default_rng(1)
    k = rng.poisson(1.2, N)
    counts = pd.DataFrame({"k": k, "v": rng.binomial(k, 0.5)})
    return sample().join(counts.mask(rng.random((N, 2)) < 0.1))


def most(data):
    """Whether v is over half of k, without a division."""
    return above(2 * data.v - data.k)


def high(share):
    return share > 0.5


GUARDED = {
    "I((k > 0) & (v / k > 0.5))": most,
    "I((v / k > 0.5) & k.gt(0))": most,
    "I((k > 0) * (v / k > 0.5))": most,
    "I((k > 0) & ~(v / k <= 0.5))": most,
    "I(~((k == 0) | (v / k <= 0.5)))": most,
    "I(1 - ((k == 0) + (v / k <= 0.5)))": most,
    "I((k > 0) & v.div(k).between(0.51, 1))": most,
    "((k > 0) & (v / k > 0.5)).astype(int)": most,
    "np.logical_and(k > 0, v / k > 0.5)": most,
    "np.logical_and.reduce([k > 0, v / k > 0.5])": most,
    "np.all([k > 0, v / k > 0.5], axis=0)": most,
    "np.minimum(k > 0, v / k > 0.5)": most,
    "np.where((k > 0) & (v / k > 0.5), 1, 0)": most,
    "np.select([(k > 0) & (v / k > 0.5)], [1], 0)": most,
    "y.where((k > 0) & (v / k > 0.5), 0)": lambda d: d.y * most(d),
    "I((k > 0) & (v / k > 0.5) & (w > 0))": lambda d: most(d) * above(d.w),
    "I((k > 0) & ((v / k > 0.5) & (w > 0)))": lambda d: most(d) * above(d.w),
    "I(((v / k > 0.5) | flag) & (k > 0))": lambda d: (
        above(most(d) + d.flag) * above(d.k)
    ),
    "I((x > 0) & (np.log(x) > -1))": lambda d: above(d.x, np.exp(-1)),
    "I(w + (v / k).fillna(0))": lambda d: d.w + (d.v / d.k).fillna(0),
    "I(w + np.where(k > 0, v / k, 0))": lambda d: d.w + (d.v / d.k).mask(d.k == 0, 0),
    "np.where(k > 0, v / k, w)": lambda d: (d.v / d.k).mask(d.k == 0, d.w),
    "I((k > 0) & (v / k.replace(0, np.nan) > 0.5))": most,
    "I(~((k == 0) | (v / k.where(k > 0) <= 0.5)))": most,
    "I((k > 0) & (v % k == 0))": lambda d: above(d.k) * (1 - above(d.v * (d.k - d.v))),
    "I(flag & (y.mask(y > 1) > 0))": lambda d: d.flag * above(d.y.mask(d.y > 1)),
    "v.div(k)": lambda d: d.v / d.k,
    "(v / k).where(k > 0)": lambda d: d.v / d.k,
    "np.where(k > 0, v / k, np.nan)": lambda d: d.v / d.k,
}


@pytest.mark.parametrize("expression", GUARDED)
def test_a_guard_answers_for_failed_arithmetic_but_not_for_missing_data(expression):
    data = with_ratio()
    assert_allclose(effect(expression, data), by_hand(GUARDED[expression](data), data))


def test_a_guard_around_ones_own_function():
    data = with_ratio().dropna()
    assert_allclose(effect("I((k > 0) & high(v / k))", data), by_hand(most(data), data))


@pytest.mark.parametrize(
    "expression",
    [
        "I(v / k > 0.5)",
        "np.where(v / k > 0.5, 1, 0)",
        "I((k > 0) | (v / k > 0.5))",
        "I(flag & (v / k > 0.5))",
        "I((k > 0) * (v / k))",
        "I(often + (v / k > 0.5))",
        "I((often > 0) + (v / k > 0.5))",
        "I((v / k > 0.2) + ((k > 0) & (v / k > 0.5)))",
        "(v / k).groupby(g).transform(lambda r: r - r.mean())",
    ],
)
def test_what_does_not_guard_is_refused(expression):
    with pytest.raises(ValueError, match="undefined in the rows"):
        effect(expression, with_ratio())


@pytest.mark.parametrize(
    "expression",
    [
        "mintest.summary_index({'x': x, 'high': w > 0})",
        "summary_index(items={'x': x, 'high': w > 0})",
        "summary_index(pd.DataFrame({'x': x, 'high': above(w)}))",
    ],
)
def test_an_index_keeps_the_rows_that_lack_an_item(expression):
    data = sample()
    items = pd.concat([data.x, above(data.w)], axis=1)
    mean = ((items - items.mean()) / items.std()).mean(axis=1)
    assert_allclose(effect(expression, data), by_hand(mean / mean.std(), data))


def test_an_index_of_a_frame_that_hides_gaps_is_refused():
    with pytest.raises(ValueError, match="Pass the items as a dict"):
        effect("summary_index(pd.concat([x, w > 0], axis=1))", sample())
