"""Results side by side."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import mintest
from tests.report.helpers import excel_rows, experiment, journal_table, view, words

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), np.arange(160)
    frame = pd.DataFrame(rng.normal(size=(160, 5)), columns=[*"abcxz"])
    return frame.assign(
        t=rows // 4 % 2, village=rows // 4, site=rows // 40, wt=rng.uniform(1, 2, 160)
    )


def effects(formula, data, **options):
    return mintest.treatment_effects(formula, data, "t", method="asymptotic", **options)


def test_rows_are_matched_and_the_foot_says_how_columns_differ(data):
    design = {"strata": "site", "cluster": "village", "weights": "wt"}
    results = {
        "Plain": effects("a + b ~ 1", data),
        "Adjusted": effects("c + a ~ x + z", data, **design),
        "Mixed": effects(["a ~ x + z", "b ~ x"], data),
        "Fit": smf.ols("b ~ t", data).fit().combined_test(),
    }
    table = mintest.summary_table(results, arrange="across", labels={"x": "Age"})
    rows = excel_rows(table)

    def slope(formula, weights=1.0):
        return pytest.approx(smf.wls(formula, data, weights=weights).fit().params["t"])

    assert rows["b"] == [slope("b ~ t"), None, slope("b ~ t + x"), slope("b ~ t")]
    assert rows["c"] == [None, slope("c ~ t + x + z + C(site)", data["wt"]), None, None]
    assert rows["Controls: Age"] == ["No", "Yes", "Yes", "No"]
    assert rows["Controls: z"] == ["No", "Yes", "Some", "No"]
    for stub in ("Site fixed effects", "Weights: wt"):
        assert rows[stub] == ["No", "Yes", "No", None]
    assert rows["Clusters: village"] == ["No", "Yes", "No", "No"]
    assert rows["N"] == [160] * 4
    assert rows["Combined test, p-value"] == [
        None if name == "Fit" else result.pvalue for name, result in results.items()
    ]
    full = mintest.summary_table(results, arrange="across", default_note="full")
    assert "arms (t: 1 vs 0). Estimates for a control for x and z." in words(full)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(
        st.lists(st.sampled_from("uvwxy"), min_size=1, unique=True),
        min_size=1,
        max_size=5,
    )
)
def test_each_estimate_stands_in_its_own_row_and_column(names):
    families = {
        f"({j})": view(own, {"estimate": [100.0 * j + ord(name) for name in own]})
        for j, own in enumerate(names)
    }
    lines = journal_table(families, arrange="across")._sheet.grid.rows
    found = [
        (row.stub[0], j, float(str(cell)))
        for row in lines
        for j, cell in enumerate(row.cells)
        if cell and row.stub and not row.merged
    ]
    expected = [(n, j, 100 * j + ord(n)) for j, own in enumerate(names) for n in own]
    assert sorted(found) == sorted(expected)
    assert sum(not row.continues for row in lines) == len(set().union(*names))


def test_labels_match_one_year_with_the_next():
    years = {"One": experiment({"y1": 1}, ["25"]), "Two": experiment({"y2": 2}, ["50"])}
    table = journal_table(years, arrange="across", labels={"y1": "Pay", "y2": "Pay"})
    assert "Pay -1.500 -3.00 (0.500) (1.00) [0.009] [0.009]" in words(table)
    assert "Two. Estimates are differences between arms (coins: 50 vs 0)." in words(
        table
    )


def test_arms_stay_with_their_outcome():
    results = {"A": experiment(arms=["25"]), "B": experiment(arms=["25", "50"])}
    table = journal_table(results, arrange="across", columns=["estimate"])
    assert "spending 25 vs 0 -150.0 -150.0 50 vs 0 25.0 visits" in words(table)
    wide = words(journal_table(results, arrange="across", layout="wide"))
    assert "25 vs 0 25 vs 0 50 vs 0" in wide
    assert "spending -150.0 -150.0 25.0 (50.0)" in wide


def test_columns_that_do_not_stack_stand_side_by_side():
    results = {"A": view(["a", "b"]), "B": view(["a"], alpha=0.1)}
    text = words(journal_table(results, arrange="across", columns="brief"))
    assert text.index("95% simultaneous CI") < text.index("90% simultaneous CI")
    assert "a" + " 1.500 0.000 3.000 0.009" * 2 in text
    titled = journal_table(results, arrange="across", columns={"estimate": "Effect"})
    assert "Effect Effect" in words(titled)


def test_what_cannot_be_arranged():
    with pytest.raises(ValueError, match=r"arrange='beside'.*'across'"):
        journal_table({"A": view(["a"])}, arrange="beside")
    with pytest.raises(ValueError, match="two called 'a'"):
        journal_table({"A": view(["a", "b"])}, arrange="across", labels={"b": "a"})
