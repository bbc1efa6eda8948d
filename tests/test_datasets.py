"""The bundled extract of the RAND Health Insurance Experiment."""

import re
import runpy
from pathlib import Path

import pandas as pd
import pytest

from mintest.datasets import load_rand_hie

ROOT = Path(__file__).resolve().parents[1]


def test_four_plans_with_complete_rows():
    data = load_rand_hie()
    counts = data["coinsurance"].value_counts().to_dict()
    assert counts == {0: 1872, 25: 1119, 50: 374, 95: 784}
    assert data.notna().all(axis=None)


def test_columns_mean_what_the_docs_say():
    data = load_rand_hie()
    assert (data["any_spending"] == (data["spending"] > 0)).all()
    assert (data["child"] == (data["age"] < 18)).all()
    parts = data[["outpatient_spending", "drug_spending", "inpatient_spending"]]
    assert (parts.sum(axis=1) <= data["spending"] + 0.02).all()  # rounded to cents


def test_every_column_is_documented_in_order():
    columns = list(load_rand_hie())
    page = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `(\w+)`", page, re.MULTILINE) == columns
    assert re.findall(r"^ +``(\w+)`` ", load_rand_hie.__doc__, re.MULTILINE) == columns


def test_changing_the_frame_leaves_the_next_one_alone():
    data = load_rand_hie()
    data["spending"] = 0.0
    assert load_rand_hie()["spending"].any()


@pytest.mark.recent
def test_the_script_remakes_the_extract():
    script = runpy.run_path(str(ROOT / "scripts" / "make_rand_hie.py"))
    if not script["SOURCE"].exists():
        pytest.skip("this version of statsmodels does not ship the full RAND file")
    remade = script["extract"](pd.read_csv(script["SOURCE"])).reset_index(drop=True)
    pd.testing.assert_frame_equal(load_rand_hie(), remade, rtol=1e-12, atol=0)
