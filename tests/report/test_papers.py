"""The shapes of real papers: specifications across, baselines, and short notes."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import findfont, get_font
from pytest import approx

import mintest
from mintest._report.contents.cautions import caution
from mintest._report.contents.names import Namer
from mintest._report.latex.page import set_page
from mintest._report.phrases import plain
from tests.report.helpers import (
    excel_rows,
    experiment,
    html_text,
    journal_table,
    needs_pdflatex,
    typeset,
    view,
    word_document,
    word_rows,
    words,
)

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

EXAMPLES = Path(__file__).parents[2] / "examples"
CONTROLS = [f"control{i}" for i in range(8)]
DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(420, 10)), columns=["y1", "y2", *CONTROLS]
).assign(
    school=np.arange(420) // 5,
    z=lambda d: d.school % 2,
    arm=lambda d: d.school % 7,
    pair=lambda d: d.school // 2,
    event=lambda d: 1 * (d.y1 > 0.5),
)


def effects(formula, data=DATA, treatment="z", **options):
    options = {"method": "asymptotic"} | options
    return mintest.treatment_effects(formula, data, treatment, **options)


def table(result, **options):
    return mintest.summary_table({None: result}, **options)


@pytest.fixture(scope="module")
def specifications():
    adjusted = effects("y1 + y2 ~ " + " + ".join(CONTROLS), strata="pair")
    return {"Plain": effects("y1 + y2 ~ 1"), "Adjusted": adjusted}


def across(results, **options):
    return mintest.summary_table(results, arrange="across", **options)


@pytest.mark.parametrize("layout", ["list", "wide"])
def test_a_control_mean_that_all_share_stands_once(specifications, layout):
    columns = {"estimate": None, "std_err": None, "control_mean": "Untreated"}
    shown = across(specifications, columns=columns, layout=layout)
    estimates = [r.summary_frame().estimate.iloc[0] for r in specifications.values()]
    assert excel_rows(shown)["y1"] == approx([DATA.y1[DATA.z == 0].mean(), *estimates])
    assert words(shown).count("Untreated") == 1


def test_control_means_that_differ_stay_with_their_results(specifications):
    results = {"All": specifications["Plain"], "Few": effects("y1 ~ 1", DATA[:200])}
    text = words(across(results, columns=["control_mean", "estimate"]))
    means = (rows.y1[rows.z == 0].mean() for rows in (DATA, DATA[:200]))
    assert " ".join(f"({mean:.3f})" for mean in means) in text
    assert "control means in parentheses" in text


def test_the_foot_names_controls_once_or_not_at_all(specifications):
    foot = {"Sample": ["All", None], "Schools": [84, 1200], "Trimmed": [True, False]}
    rows = excel_rows(across(specifications, foot=foot))
    assert rows["Controls"] == rows["Pair fixed effects"] == ["No", "Yes"]
    assert [rows[stub] for stub in foot] == [["All", None], [84, 1200], ["Yes", "No"]]
    labels = dict.fromkeys(CONTROLS, "Demographics")
    assert "Controls: Demographics No Yes" in words(
        across(specifications, labels=labels)
    )
    assert "control6 and control7" in words(across(specifications, default_note="full"))
    own = effects(["y1 ~ control0", "y2 ~ control1"])
    assert excel_rows(across({"A": own}, labels=labels))["Controls: Demographics"] == [
        "Yes"
    ]


def test_numbers_and_a_foot_reach_every_format(specifications):
    options = {"numbered": True, "foot": {"R&D": ["a", "b"]}}
    shown = table(specifications["Plain"], columns=["estimate", "pvalue"], **options)
    assert "(1) (2) -" in words(shown) and "R&D a b" in words(shown)
    assert "(1)(2)" in html_text(shown.as_html())[0]
    assert re.search(r"\{\(1\)\} & .*\{\(2\)\} \\\\\n\\midrule", shown.as_latex())
    assert word_rows(word_document(shown))[1] == ["", "(1)", "(2)"]
    assert "(1) Estimate | (2) Raw p-value" in shown.to_markdown()
    assert excel_rows(shown)["R&D"] == ["a", "b"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"foot": ["No"]}, TypeError, "foot must be a dict"),
        ({"foot": {"A": "Yes"}}, ValueError, r"foot\['A'\] must be a list of 5"),
        ({"foot": {"A": [[1]] * 5}}, TypeError, "text or numbers"),
        ({"numbered": 1}, TypeError, "numbered must be True or False"),
        ({"total": True}, ValueError, "total .* layout='balance'"),
        ({"median": ["y1"]}, ValueError, "median .* layout='balance'"),
        ({"median": ["y3"], "layout": "balance"}, ValueError, "median holds 'y3'"),
        ({"default_note": "long"}, TypeError, "'full'"),
        ({"columns": ["control_events"]}, ValueError, "0/1 outcome"),
    ],
)
def test_bad_options(specifications, options, error, message):
    with pytest.raises(error, match=message):
        specifications["Plain"].to_markdown(**options)


def test_one_hypothesis_prints_its_pvalue_once():
    result = effects("y1 ~ 1")
    assert words(table(result)).count(f"{result.pvalue:.3f}") == 1
    assert words(across({"A": result, "B": result})).count(f"{result.pvalue:.3f}") == 2
    assert words(result.summary()).count(f"{result.pvalue:.4f}") == 1


def test_a_lone_pvalue_that_is_adjusted_says_so():
    text = words(
        journal_table({None: view(["a"], {"pvalue": 0.02, "step_down": 0.04})})
    )
    assert "Step-down p-value" in text and "0.040" in text


def test_a_summary_has_the_arms_sizes():
    text = words(effects("y1 + y2 ~ 1", DATA.assign(y1=DATA.y1[3:])).summary())
    assert "Arm Sizes: 207 to 210 in 0; 210 in 1" in text


@pytest.mark.parametrize("columns", [[], ["normalized_difference"]])
@pytest.mark.parametrize("treatment", ["z", "arm"])
def test_a_baseline_table_without_tests(columns, treatment):
    result = effects("y1 + event ~ 1", treatment=treatment)
    text = words(table(result, layout="balance", columns=columns))
    assert not re.search("p = |p-value|Inference|Standard errors", text)


def test_a_baseline_table_with_a_total_medians_and_clusters():
    result = effects("y1 + y2 + event ~ 1", cluster="school")
    options = {"total": True, "median": ["y2"], "columns": ["estimate"], "digits": 1}
    shown = table(result, layout="balance", **options)
    text, events = words(shown), DATA.event.groupby(DATA.z).mean()
    low, median, high = DATA.y2.quantile([0.25, 0.5, 0.75])
    assert excel_rows(shown)["y2, median (IQR)"][6] == approx(median)
    assert f"({low:.1f} to {high:.1f})" in text
    points = f"{100 * (events[1] - events[0]):.1f}"
    assert f"{DATA.event.sum()} ({DATA.event.mean():.1%}) {points} N" in text
    assert "N 210 210 420 Clusters 42 42 84" in text


def test_what_a_result_did_not_record_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="total=True needs numbers"):
        journal_table({None: experiment()}, layout="balance", total=True)
    monkeypatch.setattr("mintest._experiment.profiles.MOST_TO_SORT", 100)
    with pytest.raises(ValueError, match="median needs quartiles"):
        effects("y1 ~ 1").to_latex(layout="balance", median=["y1"])


def test_a_rare_event_keeps_its_digits():
    shares = np.array([[0.00035, 0.00014]])
    known = {"arm_means": shares, "arm_sizes": np.full((1, 2), 1e5), "binary": [True]}
    family = experiment({"buy": 1e-4}, ["25"], **known)
    text = words(journal_table({None: family}, layout="balance"))
    assert "buy 14 (0.014%) 35 (0.035%) -0.015 " in text


def test_a_split_table_keeps_together_what_belongs_together():
    arms = experiment({"y": 1000}, [f"Arm {i}" for i in range(9)])
    blocks = set_page(journal_table({None: arms}, layout="balance")._sheet.grid).blocks
    assert len(blocks) > 2
    assert all(len({heading.over for heading in b.headings}) == 1 for b in blocks)
    for n in range(3, 7):
        before = [
            "control_mean",
            "control_sd",
            "treated_mean",
            "treated_sd",
            "nobs",
            "mde",
        ]
        columns = [*before[:n], "estimate", "conf_int", "pvalue", "minp", "step_down"]
        grid = journal_table(
            {None: experiment({"y": 1e7})}, columns=columns
        )._sheet.grid
        blocks = set_page(grid).blocks
        titles = [{plain(heading.text) for heading in b.headings} for b in blocks]
        assert len(blocks) > 1 and any({"Estimate", "Lower"} <= own for own in titles)


def test_the_joint_pvalue_stands_once_for_each_outcome():
    result = effects("y1 + y2 ~ 1", treatment="arm")
    alone = effects("y2 ~ 1", treatment="arm").global_pvalue
    for layout, columns in {"balance": [], "wide": ["estimate"]}.items():
        shown = table(result, layout=layout, columns=[*columns, "joint_pvalue"])
        assert excel_rows(shown)["y2"][-1] == approx(alone)
    assert words(table(result, columns=["joint_pvalue"])).count(f"{alone:.3f}") == 1


def test_differences_between_subgroups():
    result = effects("y1 ~ 1", by="event", subgroups="differences")
    assert ":" not in result.__maketables_coef_table__.index[0]  # it would be a product
    with pytest.raises(ValueError, match="subgroups='both'"):
        result.to_latex(columns=["control_mean", "estimate"])


def test_the_usual_note_is_short(specifications):
    note = words(table(specifications["Adjusted"], layout="wide")).partition("Notes: ")[
        2
    ]
    assert note.startswith("Estimates are differences between arms")
    for fact in (
        "8 covariates",
        "pair",
        "HC2",
        "brackets",
        "2 hypotheses",
        "asymptotic",
    ):
        assert fact in note
    assert len(note.split()) < 65


@pytest.mark.parametrize(
    ("warning", "sentence"),
    [
        (
            "The outcome is skewed (gamma = 0.3 in 'y'), so the p-values may be too "
            "small; method='auto' comes nearest. Test a logarithm.",
            "The outcome is skewed, so the p-values may be too small.",
        ),
        (
            "The arms' spreads differ in '25 vs 0' for outcome 'y'. As tests of means, "
            "the p-values may be too small. Use method='wild'.",
            "The arms' spreads differ in 25 vs Free for Pay, so the p-values may be "
            "too small.",
        ),
        (
            "The sample is small, so method='wild' is unreliable. Compare others.",
            "The sample is small, so the wild method is unreliable.",
        ),
        (
            "The weights 'np.log(n_a). B' look odd: pass data.loc[rows] instead.",
            "The weights np.log(n_a). B look odd.",
        ),
    ],
)
def test_a_caution_is_one_sentence_without_python(warning, sentence):
    family = experiment({"y": 1})
    namer = Namer([family], {"y": "Pay", 0: "Free"})
    assert plain(caution(warning, family, namer)) == f"Caution: {sentence}"


@pytest.mark.parametrize("layout", ["list", "wide", "balance"])
def test_no_number_wraps_in_word_under_a_wide_font(layout):
    font = get_font(findfont("DejaVu Serif", fallback_to_default=False))
    font.set_size(100, 72)
    family = experiment({"A long outcome name " * 2: 1e4, "y": 0.01}, "12345")
    columns = (
        ["control_mean", "estimate_ci", "conf_int", "nobs"]
        if layout == "list"
        else None
    )
    document = word_document(
        journal_table({None: family}, layout=layout, columns=columns, stars=True)
    )
    size = document.styles["Table Text"].font.size.pt
    cells = [c for t in document.tables for row in t.rows for c in row.cells[1:]]
    numbers = [cell for cell in cells if cell._tc.xpath("w:tcPr/w:noWrap")]
    assert len(numbers) > 20
    for cell in numbers:
        ems = (
            sum(font.load_char(ord(c)).linearHoriAdvance for c in cell.text)
            / 2**16
            / 100
        )
        indent = cell.paragraphs[0].paragraph_format.right_indent.pt
        assert (ems + 0.4) * size + indent <= cell.width.pt, cell.text


@needs_pdflatex
def test_the_example_reports_fit_their_pages(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("field_experiment", "clinical_trial", "online_experiment"):
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
    plt.close("all")
    sources = [path.read_text(encoding="utf-8") for path in tmp_path.glob("*.tex")]
    assert [source.count(r"\toprule") for source in sources] == [1] * 9  # none is split
    for points in (10, 12):
        typeset(tmp_path, "".join(sources), points=points)
    assert "Percent change" in Path("online_report.md").read_text(encoding="utf-8")
