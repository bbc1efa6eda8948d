"""The options of journal tables, and writing them out."""

import io
import os
import pickle
import re

import numpy as np
import pytest

from mintest import Latex
from mintest._core.facts import CovType
from mintest._core.labels import Label
from mintest._report.view import Reference
from tests.report.helpers import (
    draws,
    experiment,
    html_text,
    journal_table,
    view,
    words,
)


def table(family, **options):
    return journal_table({None: family}, **options)


def test_the_default_table_and_its_note():
    text = words(table(experiment(resampling=draws())))
    assert "Estimate Std. error Raw First step Step-down" in text
    assert "spending 25 vs 0 -150.0 50.0 0.004 0.016 0.009 50 vs 0" in text
    assert "any_use 25 vs 0 -0.600 0.025" in text
    assert "Joint Wald test 0.234 0.522 Combined test <0.001" in text
    assert "Standard errors are robust to heteroskedasticity (HC2)." in text
    assert (
        "permutation within strata, with 40 clusters, 9,999 draws and seed 271" in text
    )
    assert "*" not in text


def test_minus_signs_are_real_and_points_line_up():
    result = table(experiment(), stars=True)
    assert "$-$150.0" in result.as_latex()
    assert "\N{MINUS SIGN}150.0" in html_text(result.as_html())[0]
    rows = [line for line in result.as_text().splitlines() if " vs 0" in line]
    assert len({tuple(m.start() for m in re.finditer(r"\.", row)) for row in rows}) == 1


@pytest.mark.parametrize(
    ("p", "stars", "marks"),
    [
        (0.07, True, "*"),
        (0.05, True, "**"),
        (0.001, True, "***"),
        (0.11, True, ""),
        (0.07, [0.01, 0.05], ""),
        (0.02, [0.01, 0.05], "*"),
    ],
)
def test_stars_follow_the_step_down(p, stars, marks):
    family = view(["a", "b"], {"pvalue": 0.004, "step_down": p})
    text = words(table(family, stars=stars, default_note=False))
    assert f"a 1.500{marks} 0.500" in text
    assert "Notes: Stars mark step-down p-values" in text


@pytest.mark.parametrize(
    ("column", "printed"),
    [
        ("control_mean", "23.456"),
        ("statistic", "-3.00"),
        ("null_value", "0.000"),
        ("nobs", "1,200"),
        ("n_treated", "300"),
        ("n_control", "900"),
        ("minp", "0.008"),
        ("conf_int", "-3.000 0.000"),
        ("conf_int_minp", "-2.750 -0.250"),
        ("conf_int_pointwise", "-2.500 -0.500"),
        ("closed", "0.611"),
        ("closed_minp", "0.622"),
        ("closed_combined", "0.633"),
        ("qvalue", "0.711"),
        ("qvalue_by", "0.722"),
        ("qvalue_sharpened", "0.733"),
    ],
)
def test_each_column(column, printed):
    text = words(table(experiment({"y": 1}), columns=[column, "estimate"]))
    assert f"25 vs 0 {printed} -1.500 50 vs 0" in text
    assert "Joint Wald test: p = 0.234; combined test: p < 0.001" in text


def test_headings_digits_and_notes():
    result = table(
        experiment(),
        columns={"estimate": "Effect", "step_down": None},
        digits={"spending": 0},
        p_digits=4,
        notes=["First.", "Second."],
        default_note=False,
    )
    text = words(result)
    assert "Effect Step-down" in text
    assert "spending 25 vs 0 -150 0.0090" in text
    assert "visits 25 vs 0 0.800 0.0090" in text
    assert text.endswith("= Notes: First. Second.")
    assert "-150.00 50.00" in words(table(experiment(), digits=2))


def test_labels_rename_outcomes_arms_and_subgroups():
    labels = {
        "visits": "Visits",
        25.0: "Low",
        ("coins", 0): "Free",
        ("female", 1): "Women",
        "female": "Sex",
        "95 vs 0": "Most",
    }
    text = words(table(experiment(subgroups=(0, 1)), labels=labels))
    assert re.search(
        "Visits, Sex = 0 Low vs Free .* 50 vs Free .* Most .* Visits, Women", text
    )


def test_arms_take_their_factor_only_beside_other_variables():
    coins = Label("C(coins)[T.25]", "y", None, "coins", ("25", "0"))
    site = Label("C(site)[T.2]", "y", None, "site", ("2", "1"))
    assert "-- 25 vs 0 1.500" in words(table(view([coins])))
    for other in (site, Label("age", "y")):
        assert "-- coins: 25 vs 0 1.500" in words(table(view([coins, other])))


def test_the_wide_layout():
    text = words(table(experiment(), layout="wide", stars=True))
    assert "Control mean 25 vs 0 50 vs 0 95 vs 0 N" in text
    assert (
        "spending 2,345.6 -150.0*** 25.0 -1,200.0*** 1,200 "
        "(50.0) (40.0) (90.0) [0.009] [0.540] [<0.001] visits"
    ) in text
    assert "standard errors in parentheses and step-down p-values in brackets" in text


def test_among_all_pairs_the_control_mean_is_the_controls():
    pairs = [("a", "b"), ("c", "a"), ("c", "b")]
    labels = [Label(f"{x} vs {y}", "y", None, "arm", (x, y)) for x, y in pairs]
    family = view(
        labels,
        {"nobs": [90, 100, 95]},
        control="a",
        control_mean=np.array([7.0, 3.0, 7.0]),
    )
    assert "y 3.000 1.500 -0.250 12.000 90 to 100" in words(
        table(family, layout="wide")
    )


def test_panels_share_what_they_can_of_the_note():
    panels = {
        "Panel A": experiment(),
        "Panel B": experiment(cov_types=(CovType("CR2", 9),)),
    }
    text = words(journal_table(panels))
    assert text.count("Combined test <0.001") == 2
    assert text.count("Inference is asymptotic") == 1
    assert text.endswith(
        "Panel A. Standard errors are robust to heteroskedasticity (HC2). "
        "Panel B. Standard errors are clustered (CR2, 9 clusters)."
    )


def test_panels_share_one_range_of_degrees_of_freedom():
    references = [
        Reference("t", (9.5, 120)),
        Reference("t", (1200,)),
        Reference("multivariate t", (3,)),
    ]
    text = words(
        journal_table({str(r.df): view(["a"], reference=r) for r in references})
    )
    assert text.count("the t distribution (9.5 to 1,200 df).") == 1
    assert text.endswith("the multivariate t distribution (3 df).")


def test_the_brief_columns():
    text = words(table(view(["a", "b"]), columns="brief"))
    assert "Estimate Lower Upper Step-down" in text
    assert "a 1.500 0.000 3.000 0.009 b" in text


def test_wide_panels_leave_a_missing_arm_blank():
    panels = {
        "A": experiment({"x": 1}, arms=["25"]),
        "B": experiment({"y": 1}, arms=["50"]),
    }
    lines = journal_table(panels, layout="wide").as_text().splitlines()
    x, y = (line.index("-1.500") for line in lines if line[:2] in ("x ", "y "))
    assert x < lines[1].index("25 vs 0") + 7 < y


def test_latex_passes_only_on_purpose():
    raw = pickle.loads(pickle.dumps(Latex(r"$\beta_1$", text="beta 1")))
    result = table(view(["a", "b"]), labels={"a": raw, "b": "$x_2$"}, label="tab:a_b")
    assert "\n" + r"$\beta_1$ & " in result.as_latex()
    assert "\n" + r"\$x\_2\$ & " in result.as_latex()
    assert r"\caption{Combined MinP test}\label{tab:a_b}" in result.as_latex()
    assert "beta 1 1.500" in words(result)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"caption": 3}, TypeError, "caption must be a string"),
        ({"label": "50%"}, ValueError, "cannot be a LaTeX key"),
        (
            {"columns": ["stepdown"]},
            ValueError,
            "'stepdown' is not a column.*'step_down'",
        ),
        ({"columns": "estimate"}, TypeError, "must be a list"),
        ({"columns": []}, ValueError, "columns is empty"),
        ({"columns": {"estimate": 1}}, TypeError, "heading of 'estimate'"),
        ({"labels": {"vists": "V"}}, ValueError, "'vists'.*Did you mean 'visits'"),
        ({"labels": {0: "None"}}, ValueError, "both 'coins' and 'female'"),
        ({"labels": {"visits": 3}}, TypeError, "must be a string"),
        ({"labels": ["a"]}, TypeError, "labels must be a dict"),
        ({"digits": -1}, ValueError, "digits must be from 0"),
        ({"digits": 1.5}, TypeError, "whole number"),
        ({"digits": {"vists": 1}}, ValueError, "Did you mean 'visits'"),
        ({"p_digits": 0}, ValueError, "p_digits must be from 1"),
        ({"stars": [5, 1]}, ValueError, "between 0 and 1"),
        ({"stars": True, "columns": ["pvalue"]}, ValueError, "stars need"),
        ({"notes": False}, TypeError, "default_note=False"),
        ({"layout": "tall"}, ValueError, "layout='tall'"),
        (
            {"layout": "wide", "columns": ["estimate", "conf_int"]},
            ValueError,
            "Drop 'conf_int'",
        ),
        ({"layout": "wide", "columns": ["std_err"]}, ValueError, "Add 'estimate'"),
        (
            {"layout": "wide", "labels": {25: "A", 50: "A"}},
            ValueError,
            "share the cell",
        ),
        (
            {"environment": "tabular", "caption": "x"},
            ValueError,
            "no place for caption",
        ),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        table(experiment(subgroups=(0, 1)), **options)


@pytest.mark.parametrize(
    ("panels", "options", "message"),
    [
        ({None: view(["a"])}, {"columns": ["control_mean"]}, "no 'control_mean'"),
        ({None: view(["a"], {"nobs": np.nan})}, {"columns": ["nobs"]}, "no 'nobs'"),
        ({None: view(["a"])}, {"layout": "wide"}, "needs outcomes"),
        (
            {"A": view(["a"]), "B": view(["a"], alpha=0.1)},
            {"columns": ["conf_int"]},
            "differ in alpha",
        ),
    ],
)
def test_families_that_cannot_make_the_table(panels, options, message):
    with pytest.raises(ValueError, match=message):
        journal_table(panels, **options)


def test_writing_to_a_path_or_a_file(tmp_path):
    result = table(view(["cost in €"]))
    path, stream = tmp_path / "t.tex", io.StringIO()
    assert result.to_latex(str(path)) is None
    result.to_latex(stream)
    assert path.read_text(encoding="utf-8") == stream.getvalue() == result.to_latex()
    with pytest.raises(TypeError, match="path or an open text file"):
        result.to_latex(3)
    with pytest.raises(FileNotFoundError, match=r"folder .*nowhere.* does not exist"):
        result.to_latex(tmp_path / "nowhere" / "t.tex")


@pytest.mark.skipif(os.name == "nt", reason="needs links and POSIX permissions")
def test_rewriting_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "t.tex", tmp_path / "link.tex"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    table(view(["a"])).to_latex(link)
    assert link.is_symlink()
    assert target.read_text().startswith(r"\begin{table}")
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def half(path, data):
        path.write_text("half")
        raise OSError("No space left")

    path = tmp_path / "t.tex"
    path.write_text("old")
    monkeypatch.setattr(type(path), "write_bytes", half)
    with pytest.raises(OSError, match="No space"):
        table(view(["a"])).to_latex(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
