"""What a table says about the regressions behind it, and what it calls its rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mintest
from mintest._core.labels import Label
from tests.report.helpers import experiment, html_text, journal_table, view, words

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), np.arange(160)
    frame = pd.DataFrame(rng.normal(size=(160, 3)), columns=["y1", "y2", "age"])
    return frame.assign(
        t=rows // 4 % 2,
        village=rows // 4,
        site=rows // 40,
        wt=rng.uniform(1, 2, 160),
        sex=rng.choice(["f", "m"], 160),
    )


def text(result, **options):
    return words(mintest.summary_table({"A": result}, default_note="full", **options))


def test_the_note_and_the_summary_name_the_design(data):
    result = mintest.treatment_effects(
        "y1 + y2 ~ age + C(sex)",
        data,
        "t",
        strata="site",
        cluster="village",
        weights="wt",
    )
    assert (
        "Estimates control for Age and sex indicators. Fixed effects are included for "
        "site. Observations are weighted by wt. Standard errors are clustered by "
        "village (CR2, 40 clusters)."
    ) in text(result, labels={"age": "Age"})
    wide = text(result, layout="wide")
    assert "by wt, in the control means too, but not in the counts." in wide
    for fact in (
        "Controls: age, C(sex)",
        "Strata: site",
        "Clusters: village",
        "Weights: wt",
    ):
        assert fact in words(result.summary())


def test_outcomes_with_their_own_controls(data):
    result = mintest.treatment_effects(["y1 ~ age", "y2 ~ 1"], data, "t")
    assert (
        "Estimates for y1 control for age. Estimates for y2 use no controls."
        in text(result)
    )
    assert "Controls: age (for y1); none (for y2)" in words(result.summary())


def test_a_design_that_was_not_recorded_is_not_described():
    assert "control for" not in words(journal_table({None: experiment()}))


def test_names_in_the_note_stay_text():
    table = journal_table({None: experiment(strata=("<b>a_b</b>",))})
    assert r"a\_b" in table.as_latex()
    assert "<b>a_b</b>" in html_text(table.as_html())[0]


@pytest.mark.parametrize(
    ("column", "said"),
    [
        ("pvalue", "Raw p-values are not adjusted"),
        ("first_step", "First-step p-values control"),
        ("qvalue", "BH q-values control"),
    ],
)
def test_only_columns_that_are_shown_are_described(column, said):
    table = words(journal_table({None: experiment()}, columns=["estimate", column]))
    assert said in table
    assert "step-down" not in table.lower()


def test_a_panel_with_one_outcome_names_it_beside_others():
    one, other = experiment({"visits": 1}, ["25"]), experiment({"spending": 1})
    table = words(journal_table({"A": one, "B": other}, labels={"visits": "Visits"}))
    assert "A Visits -1.500" in table
    assert "B spending 25 vs 0 -1.500" in table
    arms = experiment({"visits": 1})
    assert "B 25 vs 0" in words(journal_table({"A": arms, "B": arms}))


def test_interactions_are_named_by_their_levels(data):
    fit = smf.ols("y1 ~ C(t) * sex + C(t):age", data).fit()
    table = text(fit.combined_test(), labels={"sex": "Sex", "m": "male"})
    assert "t = 1 \u00d7 Sex = male" in table
    assert "t = 1 \u00d7 age" in table
    assert "[" not in table
    assert r"t = 1 $\times$ sex = m" in fit.combined_test().to_latex()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("C(arm, Treatment('a:b'))[T.c:d]:np.log(x)", "arm = c:d \u00d7 np.log(x)"),
        ("year::2020:treat", "year = 2020 \u00d7 treat"),
        ("arm[T.b] (2)", "arm = b (2)"),
        ("bs(x, df=3)[0]", "bs(x, df=3)[0]"),
        ("C(arm, Sum)[S.a]", "C(arm, Sum)[S.a]"),
        ("a[T.b]:x = x", "a[T.b]:x = x"),
    ],
)
def test_other_coefficient_names(name, shown):
    assert f"- {shown} 1.500" in words(journal_table({None: view([Label(name, "y")])}))


def test_a_codebook_serves_as_labels():
    family = experiment({"item1": 1, "visits": 1, "np.log(earnings)": 1})
    codebook = {"visits": "Visits", "visit": "A visit", "item2": "Second", "coins": ""}
    codebook |= {"earnings": "Pay", "age": None}
    table = words(journal_table({None: family}, labels=codebook))
    assert table == words(journal_table({None: family}, labels={"visits": "Visits"}))
    for slip in ("Item1", "itme1"):
        with pytest.raises(ValueError, match=f"'{slip}'.*Did you mean 'item1'"):
            journal_table({None: family}, labels=codebook | {slip: "First"})


@pytest.mark.parametrize("name", ["t.docx", "t.XLSX", "t.pdf"])
def test_another_programs_file_gets_no_latex(tmp_path, name):
    table = journal_table({None: experiment()})
    with pytest.raises(ValueError, match=r"Name it 't\.tex'"):
        table.to_latex(tmp_path / name)
    assert not list(tmp_path.iterdir())
