"""Word and Excel files, read back."""

import io
import os
import pickle
import re
import sys
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mintest
from mintest import Latex
from tests.report.helpers import (
    excel_sheet,
    experiment,
    journal_table,
    view,
    word_document,
    word_rows,
)

WRITERS = [("to_docx", "t.docx"), ("to_excel", "t.xlsx")]


@pytest.fixture(scope="module")
def data():
    return mintest.datasets.load_rand_hie()


@pytest.fixture(scope="module")
def result(data):
    formula = "doctor_visits + any_spending ~ 1"
    return mintest.treatment_effects(formula, data, "coinsurance")


def test_word_has_a_caption_a_table_and_notes(data, result, tmp_path):
    result.to_docx(tmp_path / "t.docx", caption="Use", notes="Mine.", columns="brief")
    document = docx.Document(tmp_path / "t.docx")
    caption, ours, mine = document.paragraphs
    assert (caption.text, caption.style.name, mine.text) == ("Use", "Caption", "Mine.")
    assert [run.text for run in ours.runs if run.italic][:2] == ["Notes:", "p"]
    rows = word_rows(document)
    assert rows[0] == ["", "", *["95% simultaneous CI"] * 2, ""]
    assert rows[1] == ["", "Estimate", "Lower", "Upper", "Step-down p-value"]
    means = data.groupby("coinsurance")["doctor_visits"].mean()
    assert rows[3][:2] == ["25 vs 0", f"\N{MINUS SIGN}{means[0] - means[25]:.3f}"]
    table = document.tables[0]._tbl
    repeated = [bool(row.xpath("w:trPr/w:tblHeader")) for row in table.tr_lst]
    assert repeated == [True] * 2 + [False] * (len(rows) - 2)
    rules = table.xpath(".//w:tblBorders/* | .//w:tcBorders/*")
    assert {rule.tag.split("}")[1] for rule in rules} == {"top", "bottom"}


def test_words_points_line_up():
    table = journal_table({None: experiment()}, layout="wide", stars=True)
    cells = word_document(table).tables[0].columns[2].cells[1:-1]
    # Adobe's metrics of Times, in thousandths of an em.
    times = dict.fromkeys("0123456789*", 500) | {".": 250, ")": 333, "]": 333}
    points = [
        p.paragraph_format.right_indent.pt
        + sum(times[c] for c in p.text[p.text.index(".") :]) / 100
        for p in (cell.paragraphs[0] for cell in cells)
    ]
    assert len(points) == 9
    assert np.ptp(points) < 0.1


@pytest.mark.parametrize(
    ("n_arms", "sideways", "n_tables"), [(2, False, 1), (12, True, 1), (24, True, 2)]
)
def test_a_wide_table_stays_on_words_page(n_arms, sideways, n_tables):
    family = experiment({"y": 1}, arms=[str(i + 1) for i in range(n_arms)])
    document = word_document(journal_table({None: family}, layout="wide"))
    page = document.sections[0]
    assert (page.page_width > page.page_height) == sideways
    assert len(document.tables) == n_tables
    line = page.page_width - page.left_margin - page.right_margin
    for table in document.tables:
        assert sum(column.width for column in table.columns) < 1.001 * line
    headings = [cell.text for t in document.tables for cell in t.rows[0].cells]
    assert sum(" vs " in text for text in headings) == n_arms


def test_excel_holds_every_digit(result, tmp_path):
    result.to_excel(tmp_path / "t.xlsx", columns="brief", stars=True)
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    rows = {row[0]: row[1:] for row in sheet.values if row[0]}
    body = [row[1:] for row in sheet.values if " vs " in (row[0] or "")]
    frame = result.summary_frame().join(result.conf_int())
    expected = frame[["estimate", "lower", "upper", "step_down"]].to_numpy()
    np.testing.assert_array_equal(body, expected)
    assert rows["Combined test, p-value"][0] == result.pvalue
    assert rows["Joint Wald test, p-value"][0] == result.global_pvalue
    assert sheet.freeze_panes == "B3"
    assert sheet.column_dimensions["A"].width >= len("Joint Wald test, p-value")


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-1e300, 1e300), st.floats(1e-12, 1e12))
@example(0.1 + 0.2, 1.0)
def test_any_number_survives_excel(estimate, std_err):
    family = view(["a"], {"estimate": estimate, "std_err": std_err})
    sheet = excel_sheet(journal_table({None: family}, stars=True))
    assert (sheet["B2"].value, sheet["C2"].value) == (estimate, std_err)


def test_excel_displays_numbers_as_the_table_prints_them():
    family = experiment({"y": 1}, ["25", "50", "95"])
    columns = ["estimate", "statistic", "step_down"]
    sheet = excel_sheet(journal_table({None: family}, layout="wide", columns=columns))
    assert [cell.value for cell in sheet["D"][1:4]] == [-12, -12 / 0.9, 1e-29]
    assert [cell.number_format for cell in sheet["D"][1:4]] == [
        "#,##0.000_0",
        '"("#,##0.00")"_0;"(-"#,##0.00")"_0',
        '[<0.001]"[<0.001]";"["#,##0.000"]"',
    ]


def test_powers_of_ten_and_open_intervals():
    family = view(["a"], {"estimate": 2e-9, "std_err": 1e-9}, alternatives=("less",))
    table = journal_table({None: family}, columns="brief")
    cell = word_document(table).tables[0].cell(2, 1)
    assert [(run.text, run.font.superscript) for run in cell.paragraphs[0].runs] == [
        ("2.00\N{MULTIPLICATION SIGN}10", None),
        ("\N{MINUS SIGN}9", True),
    ]
    sheet = excel_sheet(table)
    assert sheet["B3"].number_format.startswith("0.00E+00")
    assert sheet["C3"].value == "\N{MINUS SIGN}\N{INFINITY}"


def everywhere(name):
    return journal_table(
        {name: view(["x"])},
        labels={"x": name},
        columns={"estimate": name},
        caption=name,
        notes=["Data.", name],
    )


@pytest.mark.parametrize("name", ["=1+1", "+1", "-x", "@SUM(A1)", "#N/A", "007"])
def test_a_label_is_no_formula(name):
    cells = [c for row in excel_sheet(everywhere(name)) for c in row if c.value == name]
    assert [cell.data_type for cell in cells] == ["s"] * 5
    assert all(cell.quotePrefix == (name[0] in "=+-@") for cell in cells)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.text(st.characters(), max_size=8), st.sampled_from([str, Latex]))
@example("收入 доход دخل <w:b/> &amp;", str)
@example("a\x00\x0b\r\nb\ud800\uffff", str)
@example("a\x00\x0b\r\nb", Latex)
def test_text_stays_text(text, kind):
    table = everywhere(kind(f"({text})"))
    shown = re.sub(r"[\x00-\x20\x7f-\x9f\u2028\u2029]+", " ", f"({text})")
    shown = re.sub(r"[\ud800-\udfff\ufffe\uffff]", "\ufffd", shown)
    document = word_document(table)
    in_word = [p.text for p in document.paragraphs]
    in_word += [text for row in word_rows(document) for text in set(row)]
    assert in_word.count(shown) == 5
    assert [v for row in excel_sheet(table).values for v in row].count(shown) == 5


def test_excel_does_not_decode_a_name():
    stored = excel_sheet(everywhere("y_x2019_"))["A1"].value
    assert openpyxl.utils.escape.unescape(stored) == "y_x2019_"


def test_a_table_pickled_by_version_0_2_opens_in_every_format():
    stored = Path(__file__).with_name("table_0_2.pickle").read_bytes()
    table, text, source = pickle.loads(stored)
    assert (table.as_text(), table.as_latex()) == (text, source)
    assert ["x1", "1,234.57***", "2.00", "<0.001"] in word_rows(word_document(table))
    assert ("x2", -0.25, 0.1, 0.012) in excel_sheet(table).values


@pytest.mark.parametrize(("method", "name"), WRITERS)
def test_a_failed_write_leaves_the_old_file(
    result, method, name, tmp_path, monkeypatch
):
    def fill_the_disk(path, data):
        with open(path, "wb") as file:
            file.write(data[:100])
        raise OSError("No space left on device")

    path = tmp_path / name
    path.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        getattr(result, method)(path)
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize(("method", "name"), WRITERS)
def test_what_cannot_be_written(result, method, name, tmp_path, monkeypatch):
    write = getattr(result, method)
    with pytest.raises(ValueError, match=f"Name it '{name}', or use to_latex"):
        write(tmp_path / "t.tex")
    for destination in (None, io.StringIO()):
        with pytest.raises(TypeError, match="path or an open binary file"):
            write(destination)
    with pytest.raises(TypeError, match="no option 'environment'"):
        write(tmp_path / name, environment="longtable")
    for module in ("docx", "openpyxl"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[office\]"'):
        write(tmp_path / name)
    assert not os.listdir(tmp_path)
