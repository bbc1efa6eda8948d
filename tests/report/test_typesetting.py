"""Tables compile, fit the page, and print the user's text as typed."""

import re
import string
import unicodedata
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mintest._core.messages import MintestWarning
from mintest._report.contents.summary import summarise
from mintest._report.latex.escape import latex, unsupported
from tests.report.helpers import (
    PLAIN_COLUMNS,
    draws,
    experiment,
    html_text,
    journal_table,
    needs_lmodern,
    needs_pdflatex,
    typeset,
    view,
    words,
)

NAMES = [
    "log_inc",
    "R&D",
    "% poor",
    "x^2",
    "C(arm)[T.b]",
    "<b>",
    "[a]",
    "*b",
    "#1",
    "$5-$6",
    "a~b",
    "{c}",
    r"\d",
    "a|b",
    "a--b",
    '"q"',
    "'r'",
    "`s`",
    "<<t>>",
    "Café",
    "Łódź",
    "Größe",
    "þð",
    "βγ",
    "€≥",
]
LONG = {
    "spending": "Total medical spending in the first year (1984 dollars)",
    "visits": "log_number_of_visits_to_a_physician_winsorised_p99",
    **{arm: f"{arm}% coinsurance" for arm in (25, 50, 95)},
    0: "Free care",
}


def everywhere(name, **options):
    """A table with the name as a stub, heading, panel, caption and note."""
    return journal_table(
        {name: view([name, "x"])},
        columns={"estimate": name},
        caption=name,
        notes=["Data.", name],
        **options,
    )


@needs_pdflatex
@needs_lmodern
@pytest.mark.parametrize("environment", ["table", "longtable"])
def test_names_print_literally(environment, tmp_path):
    body = "\\clearpage\n".join(
        everywhere(name, environment=environment).as_latex() for name in NAMES
    )
    # Latin Modern in T1 has a glyph for each character, so the text can be read back.
    fonts = r"\usepackage[T1]{fontenc}\usepackage{lmodern}"
    pages = typeset(tmp_path, body, "booktabs,longtable", fonts).split("\f")
    for name, page in zip(NAMES, pages, strict=False):
        assert unicodedata.normalize("NFC", page).count(name) == 5, name


@needs_pdflatex
def test_every_character_compiles_or_is_warned_of(tmp_path):
    blocks = [(0x20, 0x24F), (0x370, 0x3FF), (0x1E00, 0x1EFF), (0x2000, 0x22FF)]
    characters = [chr(i) for first, last in blocks for i in range(first, last + 1)]
    accepted = [c for c in characters if not unsupported(latex((c,)))]
    assert set(string.punctuation + "ñçőąðßάΩµ²₁≤") <= set(accepted)
    rows = (" ".join(accepted[i : i + 12]) for i in range(0, len(accepted), 12))
    body = "\\clearpage\n".join(everywhere(row).as_latex() for row in rows)
    typeset(tmp_path, body + r"\listoftables")


def test_other_scripts_pass_with_a_warning():
    table = journal_table({None: view(["доход", "收入"])})
    with pytest.warns(MintestWarning, match="pdflatex cannot set 'д'.*lualatex"):
        assert "收入" in table.as_latex()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "收入" in table._repr_latex_()


@settings(derandomize=True, max_examples=60)
@given(st.text(string.punctuation + "ab", min_size=1) | st.sampled_from(NAMES))
def test_text_stays_text_in_html(name):
    shown, tags = html_text(everywhere(f"({name})").as_html())
    assert shown.count(f"({name})") >= 5
    assert tags - {"span"} == html_text(everywhere("plain").as_html())[1] - {"span"}


@needs_pdflatex
@pytest.mark.parametrize("points", [10, 12])
def test_every_layout_fits_a_plain_article(points, tmp_path):
    usual = experiment(resampling=draws(seed=2**127), warnings=("Use method='wild'.",))
    tiny = view(
        ["a", "b"],
        {"estimate": [-1e-9, 3], "std_err": [1e-9, 1]},
        alternatives=("less", "greater"),
    )
    many_arms = experiment({"y": 1, "z": 10}, arms=[f"arm {i}" for i in range(9)])
    tables = [
        (usual, {"stars": True}),
        (usual, {"labels": LONG}),
        (usual, {"layout": "wide", "stars": True}),
        (usual, {"layout": "wide", "stars": True, "labels": LONG}),
        (
            usual,
            {"columns": ["control_mean", "estimate", "conf_int", "qvalue", "nobs"]},
        ),
        (experiment({"y": 1}), {"environment": "tabular"}),
        (experiment({"y": 1}), {"environment": "tabular", "layout": "wide"}),
        (tiny, {"columns": ["estimate", "conf_int", "minp", "pvalue", "first_step"]}),
        (usual, {"layout": "balance", "labels": LONG}),
        (experiment(arms=["25"], binary=[False, False, True]), {"layout": "balance"}),
        (many_arms, {"layout": "wide"}),
        (experiment(subgroups=(0, 1)), {"layout": "wide"}),
        (view(["W" * 60, "m" * 30]), {}),
    ]
    documents = [journal_table({None: family}, **options) for family, options in tables]
    documents.append(journal_table({"A long heading " * 9: usual, "B": tiny}))
    for options in ({}, {"layout": "wide"}, {"columns": "brief"}):
        pair = {
            "Plain": experiment({"y": 1}),
            "Strata": experiment({"y": 2}, controls=((),), strata=("site",)),
        }
        documents.append(journal_table(pair, arrange="across", **options))
    documents += [summarise(f) for f in (usual, tiny, view(list(map(str, range(99)))))]
    body = "".join(rf"\noindent {d.as_latex()}\clearpage " for d in documents)
    assert "arm 8 vs 0" in words(typeset(tmp_path, body, points=points))


@needs_pdflatex
def test_decimal_points_line_up_on_the_page(tmp_path):
    family = experiment({"a": 1000, "b": 1, "c": 0.002}, arms=["25"])
    options = {"layout": "wide", "columns": ["estimate", "std_err", "step_down"]}
    source = journal_table(
        {None: family}, stars=True, digits={"a": 1}, **options
    ).as_latex()
    # Have TeX report where it puts each point.
    source = re.sub(r"(?<=\d)\.(?=\d+(?!em)\D.*\\\\$)", r"\\here.", source, flags=re.M)
    here = r"\def\here{\pdfsavepos\write-1{POINT \the\pdflastxpos}}"
    typeset(tmp_path, source, preamble=here)
    found = re.findall(r"POINT (\d+)", (tmp_path / "paper.log").read_text("latin-1"))
    assert np.ptp(np.array(found[:9], dtype=float)) < 0.01 * 2**16  # scaled points
    assert len(found) >= 9


@needs_pdflatex
@pytest.mark.parametrize(("environment", "points"), [("longtable", 10), ("table", 12)])
def test_a_long_table_breaks_between_outcomes(environment, points, tmp_path):
    family = experiment({f"outcome{i}": 1 for i in range(30)})
    long = {"environment": environment, "caption": "Long"}
    tables = [
        journal_table({None: family}, layout="wide", **long),
        journal_table({None: experiment()}, columns=PLAIN_COLUMNS, **long),
        journal_table({None: experiment()}, **long),
    ]
    body = "\\clearpage\n".join(table.as_latex() for table in tables)
    packages = "booktabs" + ",longtable" * (environment == "longtable")
    text = typeset(tmp_path, body, packages, points=points)
    assert set(re.findall(r"outcome(\d+)", text)) == set(map(str, range(30)))
    assert re.findall(r"Table (\d):", text) == ["1", "2", "3"]
    pages = [page for page in text.split("\f") if re.search(r"outcome\d", page)]
    assert len(pages) > 1
    for page in pages:
        assert "25 vs 0" in page
        assert len(re.findall(r"outcome\d", page)) == page.count("[0.009]")


def test_a_panel_that_runs_over_a_page_repeats_its_heading():
    short, long = (experiment({f"y{i}": 1 for i in range(n)}) for n in (2, 30))
    source = journal_table({"A": short, "B": long}, layout="wide").as_latex()
    _, first, *later = source.split(r"\begin{table}")
    assert later and "(continued)" not in first
    assert all(page.count(r"\textbf{B (continued)}") == 1 for page in later)
