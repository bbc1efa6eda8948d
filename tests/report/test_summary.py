"""What a summary says."""

import numpy as np
import pytest

from mintest._core.labels import Label
from mintest._report.contents.summary import summarise
from mintest._report.view import Reference
from tests.report.helpers import draws, experiment, html_text, view, words

NO_GLOBAL_TEST = dict.fromkeys(
    [
        "global_test",
        "global_statistic",
        "global_df",
        "global_pvalue",
        "global_first_step",
    ]
)


def test_every_pvalue_is_in_its_row():
    text = words(summarise(view(["a", "b"])))
    assert "a 1.500 0.500 0.000 3.000 0.0040 0.0080 0.0160 0.0090* b" in text
    assert "b -0.250 0.400 -1.450 0.950 0.5300 0.5300 0.9100 0.5400 Joint" in text
    assert "Joint Wald test 0.2341 0.5220 MinP test 0.0080 Combined test 0.0160" in text
    assert "Global Statistic: 4.2617 (2 df)" in text


@pytest.mark.parametrize(
    ("step_down", "pvalue", "ending"),
    [
        (
            [0.05, 0.3],
            0.05,
            "p = 0.0500). The step-down rejects 1 of the 2 hypotheses (*): a.",
        ),
        ([0.01, 0.02], 0.01, "The step-down rejects both hypotheses (*)."),
        (
            [0.5, 0.6],
            0.0037,
            "is rejected (combined p = 0.0037), but no single effect can be named.",
        ),
        (
            [0.5, 0.6],
            0.142,
            "not rejected (combined p = 0.1420), and neither is any single hypothesis.",
        ),
    ],
)
def test_it_ends_with_the_decision(step_down, pvalue, ending):
    family = view(
        ["a", "b"], {"step_down": step_down}, pvalue=pvalue, warnings=("Few clusters.",)
    )
    summary = summarise(family)
    for text in (summary.as_text(), html_text(summary.as_html())[0]):
        assert words(text).endswith(ending)
        assert "Warning: Few clusters." in text


def test_one_hypothesis_without_a_global_test():
    text = words(summarise(view(["a"], {"pvalue": 0.009}, alpha=0.1, **NO_GLOBAL_TEST)))
    assert "a 1.500 0.500 0.000 3.000 0.0090* =" in text
    assert text.endswith("At the 10% level, the null hypothesis is rejected.")
    assert "ombined" not in text
    assert "Global" not in text


def test_it_describes_the_design_and_the_draws():
    family = experiment(resampling=draws(999, n_degenerate=3), n_dropped=12)
    text = words(summarise(family))
    for fact in [
        "Treatment: coins",
        "Control Arm: 0",
        "Rows Dropped: 12",
        "Covariance Type: HC2",
        "Reference: multivariate normal",
        "Resampling: permutation within strata",
        "Units: 40 clusters",
        "No. Draws: 999",
        "Seed: 271",
        "Degenerate Draws: 3",
        "about 0.0069 for a p-value near 0.05",  # sqrt(0.05 * 0.95 / 999)
        "0.004 0.008 0.016 0.009*",
        "combined p < 0.001)",
    ]:
        assert fact in text


def test_an_enumeration_has_no_seed_and_no_error():
    text = words(
        summarise(experiment(resampling=draws(70, seed=None, enumerated=True)))
    )
    assert "Seed: none (enumerated)" in text
    assert "no Monte Carlo error" in text


def test_it_states_unusual_hypotheses():
    family = view(
        ["a", "b", "c", "d"],
        alternatives=("greater", "greater", "two-sided", "two-sided"),
        null_values=np.array([0, 0, -0.5, 0]),
    )
    text = words(summarise(family))
    assert "One-sided tests against values greater than 0 (a; b)." in text
    assert "Two-sided test of the value -0.5 (c)." in text
    assert "sided" not in str(summarise(view(["a", "b"])))


def test_coefficients_keep_their_names():
    labels = [Label(f"C(coins)[T.{a}]", "y", None, "coins", (a, "0")) for a in "12"]
    text = words(summarise(view(labels)))
    assert "Dep. Variable: y" in text
    assert "C(coins)[T.2] -0.250" in text


def test_a_shared_coefficient_is_named_once():
    text = words(summarise(view([Label("treat", "y1"), Label("treat", "y2")])))
    assert "Coefficient: treat" in text
    assert "y2 -0.250" in text


@pytest.mark.parametrize(
    "family",
    [
        experiment(subgroups=("no", "yes"), resampling=draws(seed=2**127)),
        experiment({"outpatient_spending": 1e4, "rate": 1e-3}, arms=["information"]),
        view(["C(treatment, Treatment('control'))[T.information]:post", "age"]),
        view(["a", "b"], reference=Reference("Bell-McCaffrey t " * 7)),
    ],
)
def test_it_fits_80_columns(family):
    text = summarise(family).as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert all(label.name in text for label in family.labels)


def test_it_shows_as_statsmodels_summaries_do():
    summary = summarise(experiment())
    assert str(summary) == repr(summary) == summary.as_text()
    assert summary._repr_html_() == summary.as_html()
    assert summary._repr_latex_() == summary.as_latex()
