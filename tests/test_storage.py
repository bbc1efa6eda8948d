"""Pickled results: today's, those of every released format, and migrations."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mintest
from mintest import _storage, mean_test, treatment_effects
from tests.test_results import pair


def stored_in(format_number):
    path = Path(__file__).parent / "stored" / f"format{format_number}.pickle"
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize("format_number", range(1, len(_storage.MIGRATIONS) + 2))
def test_results_stored_in_every_format_still_open(format_number):
    for result, table, label in stored_in(format_number):
        found, table = contents(result), np.array(table)
        # A simultaneous interval is at least the pointwise one, as it then was not.
        lower, upper = result.conf_int(adjust=None).to_numpy().T
        table[:, -4], table[:, -3] = (
            np.fmin(table[:, -4], lower),
            np.fmax(table[:, -3], upper),
        )
        assert_allclose(found, table, rtol=0.01)
        assert label in " ".join(result.summary().as_text().split())


def test_format_1_claims_nothing_that_it_did_not_record():
    for result, _, _ in stored_in(1):
        assert result.reason is None
        assert "controls" not in result.to_latex().lower()


def test_a_result_from_a_newer_release_says_so():
    state = pair().__getstate__() | {"format": 99}
    with pytest.raises(ValueError, match="Upgrade mintest"):
        mintest.CombinedMinPTest.__new__(mintest.CombinedMinPTest).__setstate__(state)


def test_results_pickle_whole_and_hold_no_data():
    for result in stored_examples():
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert_array_equal(contents(twin), contents(result))
            assert twin.to_latex() == result.to_latex()
    small, large = (np.random.default_rng(0).normal(size=(n, 3)) for n in (50, 50_000))
    assert (
        len(pickle.dumps(mean_test(large))) < len(pickle.dumps(mean_test(small))) + 100
    )


def contents(result):
    table = result.summary_frame().join(result.conf_int())
    table = table.assign(closed=result.closed("combined"), overall=result.pvalue)
    return table.astype(float).to_numpy()


def stored_examples():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", "b"])
    data = data.assign(arm=np.arange(60) % 2, half=np.repeat(["x", "y"], 30))
    resampled = {"method": "permutation", "n_resamples": 39, "rng": 0}
    data["took"] = data.arm * (data.b > -1)
    data["won"], data["size"] = 1 * (data.a > 0), 5 + data.a
    gaps = data.assign(size=data["size"].where(data.b > data.arm - 1.5))
    lin = {"interact": True, "takeup": "took", "method": "asymptotic"}
    return [
        treatment_effects("a + b ~ 1", data, "arm", by="half"),
        treatment_effects("a + b ~ 1", data, "arm", **resampled),
        pair(method="bonferroni", alternative="less"),
        treatment_effects("a ~ b", data, "arm", by="half", subgroups="both", **lin),
        treatment_effects("a ~ 1", data, "arm", takeup="took", **resampled),
        treatment_effects(
            "a + b ~ 1",
            data,
            "arm",
            method="wild",
            corrections=["skew"],
            rng=0,
            n_resamples=39,
        ),
        treatment_effects("a + b ~ 1", data, "arm", invert=True, **resampled),
        treatment_effects(
            "won + size + ratio(size, won) + quantile(a, 0.5) ~ b",
            data,
            "arm",
            scale={"won": "odds_ratio", "size": "percent"},
            **resampled,
        ),
        treatment_effects("size ~ b", gaps, "arm", attrition="bounds", rng=0),
        treatment_effects(
            "a + b ~ 1", data, "arm", graph=([1, 0], [[0, 1], [1, 0]]), rng=0
        ),
    ]


def test_migrations_run_in_order_from_the_stored_format(monkeypatch):
    result = pair()
    stored = pickle.dumps(result)
    later = [
        {"label": lambda fields: fields | {"name": fields["name"] + "a"}},
        {"label": lambda fields: fields | {"name": fields["name"] + "b"}},
    ]
    monkeypatch.setattr(_storage, "MIGRATIONS", [*_storage.MIGRATIONS, *later])
    opened = pickle.loads(stored)
    assert opened.summary_frame().index.tolist() == ["x1ab", "x2ab"]
    assert_array_equal(contents(opened), contents(result))
    # Stored again, it is in the newest format, and is not migrated twice.
    assert pickle.loads(pickle.dumps(opened)).summary_frame().index[0] == "x1ab"
