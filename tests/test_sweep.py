"""A seeded slice of the sweep of random experiments in benchmarks/."""

import importlib
from pathlib import Path

import pytest

from mintest._estimands import lin

BIASED = {
    "strata": "small",
    "allocation": "lopsided",
    "clusters": "unequal",
    "interact": True,
    "outcome": "normal",
    "estimand": None,
    "scale": "difference",
    "takeup": None,
    "by": None,
    "weights": None,
    "arms": 2,
    "attrition": False,
    "shares": "equal",
}


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    return importlib.import_module("sweep")


@pytest.mark.parametrize("seed", range(12))
def test_large_designs_show_nothing_wrong(sweep, seed):
    assert not sweep.flags(seed)[0]


def test_it_finds_the_bias_of_fixed_effects_in_small_strata(sweep, monkeypatch):
    monkeypatch.setattr(sweep, "LARGE_UNITS", 6000)
    assert not sweep.flags(0, **BIASED)[0]
    monkeypatch.setattr(lin, "HARMLESS_BIAS", float("inf"))
    assert sweep.flags(0, **BIASED)[1] > sweep.LARGEST_T
