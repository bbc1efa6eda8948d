"""Run the examples in the README and the manual.

A page's blocks run top to bottom in one namespace, in an empty folder. A ``python``
block must not raise; a ``pycon`` block must also print what it shows.
"""

import doctest
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^ *```(?P<language>python|pycon) *\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL
)
NEIGHBOUR = re.compile(r"(import|from) (pyfixest|linearmodels|maketables|doubleml)\b")


def pages_with_examples():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        if code := "".join(block["code"] for block in BLOCK.finditer(text)):
            marks = [pytest.mark.recent] if NEIGHBOUR.search(code) else []
            yield pytest.param(page, id=page.name, marks=marks)


def run_page(page):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code = textwrap.dedent(block["code"])
        line = text.count("\n", 0, block.start("code"))
        if block["language"] == "python":
            # The padding makes a traceback point at the page's own line.
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        else:
            check_session(code, namespace, page, line)


def check_session(code, namespace, page, line):
    examples = doctest.DocTestParser().get_examples(code)
    assert examples, f"{page}:{line}: a pycon block without a >>> prompt"
    session = doctest.DocTest(examples, {}, page.name, str(page), line, code)
    session.globs = namespace  # the constructor would copy it
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    report = []
    outcome = runner.run(session, out=report.append, clear_globs=False)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        run_page(page)
    finally:
        plt.close("all")


@pytest.mark.parametrize(
    ("last_block", "error", "message"),
    [
        ("```pycon\n>>> y\n3\n```", AssertionError, r"Expected:\s+3\s+Got:\s+2"),
        ("  ```python\n  1 / (y - 2)\n  ```", ZeroDivisionError, "by zero"),
    ],
    ids=["wrong output", "exception"],
)
def test_a_broken_example_is_caught(last_block, error, message, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        f"```python\nx = 1\n```\n```pycon\n>>> y = x + 1\n```\n{last_block}"
    )
    with pytest.raises(error, match=message):
        run_page(page)
