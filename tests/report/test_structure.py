"""Tiers, importance, logical constraints and remarks in tables, summaries and plots."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mintest
from mintest._core.experiment import Statement
from mintest._estimands.takeup import describe_takeup
from mintest._report.contents.summary import summarise
from mintest._report.plots.forest import forest_plot
from tests.report.helpers import experiment, journal_table, view, words


def tiered(tiers=(2, 2, 1, 2), **fields):
    family = experiment({"cost": 1, "use": 10}, ["25", "50"], **fields)
    return replace(family, frame=family.frame.assign(tier=tiers))


def test_rows_are_grouped_by_tier():
    columns = {"columns": ["estimate"]}
    assert (
        "Tier 1 use 25 vs 0 -120.00 Tier 2 cost 25 vs 0 -1.500 50 vs 0 0.250 "
        "use 50 vs 0 8.00 Joint Wald test (tier 1): p = 0.234"
    ) in words(journal_table({None: tiered()}, **columns))
    wide = journal_table({None: tiered()}, layout="wide", **columns)
    assert "Tier 1 use -120.00 Tier 2 cost -1.500 0.250 use 8.00" in words(wide)
    summary = words(summarise(tiered()))
    assert "Tier 1 use 25 vs 0 -120.00" in summary
    assert "global null of tier 1" in summary


def test_side_by_side_only_tiers_that_agree_are_groups():
    same = journal_table({"A": tiered(), "B": tiered()}, arrange="across")
    assert "Tier 1 use 25 vs 0 -120.00 -120.00" in words(same)
    other = journal_table({"A": tiered(), "B": tiered((1, 1, 2, 2))}, arrange="across")
    assert "- cost 25 vs 0 -1.500 -1.500" in words(other)
    assert words(other).endswith("B. Tier 1 holds cost. Tier 2 holds use.")


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        (
            {"importance": np.array([1, 1, 3, 1])},
            "of 3 (use, 25 vs 0) and 1 (the rest).",
        ),
        ({"importance": np.array([1, 1, 0.5, 0.5])}, "of 0.5 (use) and 1 (the rest)."),
        ({"logical": True}, "uses the logical constraints"),
        (
            {"statements": (Statement("remark", "Two strata are left out."),)},
            "Two strata are left out.",
        ),
    ],
)
def test_the_note_and_the_summary_state_the_structure(fields, said):
    for report in (summarise, lambda family: journal_table({None: family})):
        assert said in words(report(tiered(**fields)))
        assert "Tiers are tested in order" in words(report(tiered(**fields)))
        assert not {"Tiers", "importance", "logical"} & set(
            words(report(view(["a"]))).split()
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "name"), [("sidak", "Šidák"), ("simes", "Simes")])
def test_a_real_family_reaches_the_table(method, name):
    plan = {"tiers": [["x3"], ["x1", "x2"]], "method": method}
    result = mintest.from_estimates([1.0, 2.0, 3.0], np.eye(3), **plan)
    table = mintest.summary_table(
        {None: result}, columns="brief", digits=0, default_note="full"
    )
    text = words(table)
    assert text.index("Tier 1 x3 3 ") < text.index("Tier 2 x1 1 ")
    assert "any null hypothesis in tier 1" in text
    assert "simultaneous only within a tier" in text
    assert name in text
    assert "Tier 2" in table.as_latex()


def test_the_plot_shows_tiers_and_takeup():
    ax = forest_plot(tiered(statements=describe_takeup("used")))
    plt.close(ax.figure)
    names = [t.get_text() for own in ax.figure.axes for t in own.get_yticklabels()]
    assert names[:5] == ["Tier 1", "use", "25 vs 0", "Tier 2", "cost"]
    numbers = {note.xy[1]: note.get_text() for note in ax.texts}
    assert numbers[2].startswith("\N{MINUS SIGN}120.00")
    assert "effect of used" in ax.get_xlabel()
