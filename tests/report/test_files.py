"""Markdown, and what every file must survive."""

import re
import string
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mintest
from mintest import Latex
from tests.report.helpers import excel_sheet, html_text, journal_table, view, words

RESULT = mintest.from_estimates([3.0, -0.5], np.eye(2))


def test_a_pipe_table_with_its_caption_and_note(tmp_path):
    options = {"columns": ["estimate", "conf_int_pointwise"], "stars": True}
    RESULT.to_markdown(path := tmp_path / "t.qmd", caption="Effects", **options)
    caption, table, tests, note = path.read_text(encoding="utf-8").split("\n\n")
    head, rule, first, _ = map(words, table.splitlines())
    assert head == "| | Estimate | 95% pointwise CI: Lower | 95% pointwise CI: Upper |"
    assert re.fullmatch(r"\| :-+ (\| -+: ){3}\|", rule)
    assert first == r"| x1 | 3.00\*\*\* | 1.04 | 4.96 |"
    assert (caption, tests[:10], note[:6]) == ("**Effects**", "Joint Wald", "Notes:")


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text(string.punctuation + "a1", min_size=1))
@example("1. a")
@example("- <b>a</b> | `b` [c](d) &amp;")
def test_text_stays_text_in_markdown(name):
    parser = pytest.importorskip("markdown_it").MarkdownIt("js-default", {"html": True})

    def rendered(text):
        options = {"columns": {"estimate": text}, "caption": text, "notes": ["A", text]}
        table = journal_table({text: view([text, "x"])}, **options)
        return html_text(parser.render(table.to_markdown()))

    (shown, tags), (usual, usual_tags) = rendered(name), rendered("NAME")
    assert (shown, tags) == (usual.replace("NAME", name), usual_tags)


@pytest.mark.parametrize(
    ("method", "name", "remedy"),
    [("to_latex", "t.md", "to_markdown"), ("to_markdown", "t.tex", "to_latex")],
)
def test_a_name_of_another_format_is_refused(method, name, remedy, tmp_path):
    with pytest.raises(ValueError, match=remedy):
        getattr(RESULT, method)(tmp_path / name)


@pytest.mark.parametrize("kind", [str, Latex])
@pytest.mark.filterwarnings("ignore:pdflatex cannot set")
def test_half_an_emoji_is_replaced(kind, tmp_path):
    for method in (RESULT.to_latex, RESULT.to_markdown):
        method(tmp_path / "t.txt", labels={"x1": kind("Mood \ud83d")})
        assert "Mood" in (tmp_path / "t.txt").read_text(encoding="utf-8")


def test_every_format_rounds_a_half_as_excel_does():
    halves = (np.arange(1, 40, 2) / 2000).tolist()[1:]
    family = view(map(str, range(19)), {"estimate": halves, "pvalue": halves})
    text = words(
        journal_table({None: family}, columns=["estimate", "pvalue"], digits=3)
    )
    for i, half in enumerate(halves):
        shown = Decimal(str(half)).quantize(Decimal("0.001"), ROUND_HALF_UP)
        assert f"{i} {shown} {shown}" in text


def test_excel_cuts_no_text_in_silence():
    note = "word " * 7000 + "END"
    sheet = excel_sheet(journal_table({None: view(["a"])}, notes=note))
    assert " ".join(str(row[0]) for row in sheet.values).endswith(note)
    with pytest.raises(ValueError, match="32,767 characters"):
        excel_sheet(journal_table({None: view(["a"])}, caption=note))
