"""Results made by hand, so that a report's test can dictate every number."""

import io
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

from mintest._core.drawn import Drawn
from mintest._core.facts import CovType
from mintest._core.labels import Label
from mintest._methods import METHODS
from mintest._report.contents import journal
from mintest._report.contents.columns import COLUMNS
from mintest._report.contents.table_options import TableOptions
from mintest._report.view import Reference, ResultView

# Those that need no take-up, bounds, events, moderators or covariance.
PLAIN_COLUMNS = [
    k for k in COLUMNS if not re.search("stage|trimmed|events|joint|moderator", k)
]

needs_pdflatex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex and pdftotext are not both installed",
)


needs_lmodern = pytest.mark.skipif(
    not shutil.which("kpsewhich")
    or not subprocess.run(["kpsewhich", "lmodern.sty"], capture_output=True).stdout,
    reason="the Latin Modern fonts are not installed",
)


def view(labels, columns=None, **fields):
    """A family with these labels; `columns` and `fields` replace the defaults."""
    labels = tuple(Label(x) if isinstance(x, str) else x for x in labels)
    k = len(labels)
    frame = pd.DataFrame(
        {
            "estimate": np.resize([1.5, -0.25, 12.0], k),
            "std_err": np.resize([0.5, 0.4, 0.9], k),
            "nobs": 1200,
            "pvalue": np.resize([0.004, 0.53, 1e-30], k),
            "minp": np.resize([0.008, 0.53, 1e-29], k),
            "first_step": np.resize([0.016, 0.91, 1e-29], k),
            "step_down": np.resize([0.009, 0.54, 1e-29], k),
        }
        | (columns or {}),
        index=[label.name for label in labels],
    )
    frame["statistic"] = frame["estimate"] / frame["std_err"]
    frame["reject"] = frame["step_down"] <= fields.get("alpha", 0.05)
    sides = np.array(fields.get("alternatives", ("two-sided",) * k))

    def conf_int(alpha=None, adjust="first_step"):
        half = frame["std_err"] * {"first_step": 3, "minp": 2.5, None: 2}[adjust]
        lower = (frame["estimate"] - half).where(sides != "less", -np.inf)
        upper = (frame["estimate"] + half).where(sides != "greater", np.inf)
        return pd.DataFrame({"lower": lower, "upper": upper})

    def constant(values):
        return lambda **choice: pd.Series(values[choice.popitem()[1]], frame.index)

    default = ResultView(
        frame=frame,
        labels=labels,
        null_values=np.zeros(k),
        alternatives=tuple(sides),
        alpha=0.05,
        method="asymptotic",
        method_title=METHODS[fields.get("method", "asymptotic")].title,
        split="hypotheses",
        pvalue=frame["first_step"].min(),
        minp_pvalue=frame["minp"].min(),
        global_test="wald",
        global_statistic=4.2617,
        global_df=k,
        global_pvalue=0.2341,
        global_first_step=0.522,
        cov_types=(CovType("HC2"),),
        reference=Reference("multivariate normal"),
        resampling=None,
        warnings=(),
        n_dropped=0,
        treatment=None,
        control=None,
        by=None,
        control_mean=None,
        arm_sizes=None,
        conf_int=conf_int,
        closed=constant({"wald": 0.611, "minp": 0.622, "combined": 0.633}),
        qvalues=constant({"bh": 0.711, "by": 0.722, "sharpened": 0.733}),
    )
    return replace(default, **fields)


def experiment(scales=None, arms=("25", "50", "95"), subgroups=(None,), **fields):
    """Arms against the control arm 0, on outcomes of the given scales."""
    scales = scales or {"spending": 100, "visits": 1, "any_use": 0.05}
    labels = [
        Label(f"{arm} vs 0", outcome, subgroup, "coins", (arm, "0"))
        for outcome in scales
        for subgroup in subgroups
        for arm in arms
    ]
    k = len(labels)
    scale = np.array([scales[label.outcome] for label in labels])
    columns = {
        "estimate": np.resize([-1.5, 0.25, -12.0, 0.8], k) * scale,
        "std_err": np.resize([0.5, 0.4, 0.9], k) * scale,
    }
    known = {
        "treatment": "coins",
        "control": "0",
        "by": None if subgroups == (None,) else "female",
        "control_mean": 23.456 * scale,
        "arm_sizes": np.tile([300.0, 900.0], (k, 1)),
        "arm_means": np.column_stack([columns["estimate"], 0 * scale])
        + 23.456 * scale[:, None],
        "arm_sds": np.outer(scale, [3.0, 4.0]),
        "binary": np.zeros(k, dtype=bool),
    }
    return view(labels, columns, **known | fields)


def draws(n=9999, **fields):
    """The record of a permutation test with `n` draws."""
    scheme = "permutation within strata"
    return replace(
        Drawn(scheme, "cluster", 40, n, 271, False, 0, 1 / (n + 1)), **fields
    )


def journal_table(panels, **options):
    """With the whole note, unless the options say otherwise."""
    options = {"default_note": "full"} | options
    return journal.journal_table(panels, TableOptions(**options))


def words(text):
    """Text without its line breaks and padding."""
    return " ".join(str(text).split())


def html_text(source):
    """What a browser shows of some HTML, and the tags that it meets."""
    shown, tags = [], set()
    parser = HTMLParser()
    parser.handle_data = shown.append
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.feed(source)
    parser.close()
    return "".join(shown), tags


def word_document(table):
    table.to_docx(file := io.BytesIO())
    return docx.Document(file)


def word_rows(document):
    """Each row's texts; a cell that spans columns is repeated in each."""
    return [[c.text for c in row.cells] for t in document.tables for row in t.rows]


def excel_sheet(table):
    table.to_excel(file := io.BytesIO())
    return openpyxl.load_workbook(file).active


def excel_rows(table):
    """The values beside each stub."""
    return {stub: values for stub, *values in excel_sheet(table).values}


def typeset(folder, body, packages="booktabs", preamble="", points=10):
    """Compile in a plain article, check that it fits, and return the pages' text."""
    (folder / "paper.tex").write_text(
        rf"\documentclass[{points}pt]{{article}}\usepackage{{{packages}}}{preamble}"
        f"\n\\begin{{document}}\n{body}\n\\end{{document}}\n",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    for _ in range(3):
        run = subprocess.run(command, cwd=folder, capture_output=True)
        log = run.stdout.decode(errors="replace")
        assert run.returncode == 0, log[-2000:]
        if "Rerun" not in log:
            break
    misfits = re.findall(r"Overfull.*|Float too large.*", log)
    assert not misfits, misfits
    command = ["pdftotext", "-layout", "-enc", "UTF-8", "paper.pdf", "-"]
    return subprocess.check_output(command, cwd=folder).decode()
