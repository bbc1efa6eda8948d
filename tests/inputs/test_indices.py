"""summary_index against a table worked from its definition."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mintest import MintestWarning, summary_index

ITEMS = pd.DataFrame(
    {
        "y1": [2, 4, 3, 7, 5, 6, 8, 5, 9, 7],
        "y2": [1, 3, 4, 4, 2, 5, 4, 7, 8, 6],
        "y3": [10, 8, 13, 11, 9, 12, 15, 10, 14, 16],
    },
    index=list("abcdefghij"),
    dtype=float,
)
CONTROLS = np.arange(10) < 5


@pytest.mark.parametrize(
    ("weights", "reference", "complete", "with_gaps"),
    [
        ("equal", None, 1.5375259, 1.6017410),
        ("equal", CONTROLS, 2.5149923, 2.5844230),
        ("gls", None, 1.5435991, 1.5847983),
        ("gls", CONTROLS, 2.0009933, 2.0935221),
    ],
)
@pytest.mark.filterwarnings("ignore:.*a negative weight")
def test_the_worked_table(weights, reference, complete, with_gaps):
    gappy = ITEMS.copy()
    gappy.loc["b", "y2"] = gappy.loc["h", "y3"] = np.nan
    for items, expected in [(ITEMS, complete), (gappy, with_gaps)]:
        index = summary_index(items, weights, reference=reference)
        assert index.index.equals(ITEMS.index)
        assert index[5:].mean() - index[:5].mean() == pytest.approx(expected)


@given(st.sampled_from(["equal", "gls"]), st.floats(0.01, 100), st.floats(-99, 99))
def test_units_order_and_flipping_twice_do_not_matter(weights, scale, shift):
    changed = ITEMS.assign(y1=shift - scale * ITEMS.y1).iloc[:, ::-1]
    expected = summary_index(ITEMS, weights)
    assert_allclose(summary_index(changed, weights, flip="y1"), expected, atol=1e-8)


def test_a_row_without_items_is_missing():
    index = summary_index(ITEMS.reindex([*ITEMS.index, "k"]))
    assert index.isna().tolist() == [False] * 10 + [True]


def test_a_row_whose_items_have_negative_weight_is_missing():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 200))
    items = pd.DataFrame({"a": a, "b": b, "both": a + b + 0.5 * noise})
    items.loc[0, ["a", "b"]] = np.nan
    with pytest.warns(MintestWarning) as caught:
        assert np.isnan(summary_index(items, "gls")[0])
    assert "gives 'both' a negative weight" in str(caught[0].message)
    assert "in 1 rows, at positions 0, have little or no" in str(caught[1].message)


def correlated(corr, n=1000, seed=2):
    scores = np.random.default_rng(seed).normal(size=(n, len(corr)))
    return pd.DataFrame(scores @ np.linalg.cholesky(corr).T).add_prefix("q")


def test_rows_whose_weights_nearly_cancel_do_not_set_the_scale():
    items = correlated([[1, 0.3, 0.76], [0.3, 1, 0.76], [0.76, 0.76, 1]])
    items.loc[::25, "q1"] = np.nan
    with pytest.warns(MintestWarning, match="weight"):
        index = summary_index(items, "gls")
    assert index.isna().equals(items.q1.isna())
    assert index.std() == pytest.approx(1)


@pytest.mark.parametrize(
    "kind", [dict, pd.Series, lambda d: pd.Series(d, dtype="boolean")]
)
def test_flip_by_true_and_false(kind):
    items = ITEMS.assign(y2=-ITEMS.y2)
    index = summary_index(items, flip=kind({"y3": False, "y2": True}))
    assert_allclose(index, summary_index(ITEMS))


@given(st.integers(0, 999), st.integers(1, 4))
def test_min_items(seed, least):
    items = correlated(0.5 + 0.5 * np.eye(4), 40, seed)
    items = items.mask(np.random.default_rng(seed).random(items.shape) < 0.25)
    mean = ((items - items.mean()) / items.std()).mean(axis=1)
    mean = mean.where(items.count(axis=1) >= least)
    expected = (mean - mean.mean()) / mean.std()
    assert_allclose(summary_index(items, min_items=least), expected)


@pytest.mark.filterwarnings("error")
@given(st.integers(0, 999), st.sets(st.integers(0, 6), min_size=1, max_size=3))
def test_the_reversed_items_and_no_others_are_named(seed, reversed_):
    items = correlated(0.4 + 0.6 * np.eye(7), 600, seed)
    items = items.mask(np.random.default_rng(seed).random(items.shape) < 0.1)
    names = [f"q{number}" for number in sorted(reversed_)]
    summary_index(items, flip=names)  # the user's own choice stands
    items[names] *= -1
    summary_index(items, flip=names)
    with pytest.warns(MintestWarning, match=f"index, {str(names)[1:-1]} and 'q"):
        summary_index(items)


@pytest.mark.filterwarnings("error")
@given(st.integers(0, 999), st.sampled_from([30, 300]), st.sampled_from([2, 5, 40]))
def test_unrelated_items_do_not_run_against_each_other(seed, n, k):
    rng = np.random.default_rng(seed)
    rare = rng.permuted(np.tile(np.arange(n) < n // 15, (k, 1)), axis=1).T
    for values in (rng.normal(size=(n, k)), rng.standard_cauchy((n, k)), rare):
        summary_index(pd.DataFrame(values))


@pytest.mark.parametrize(
    ("items", "options", "message"),
    [
        (ITEMS.assign(y2=3), {}, "item 'y2' is constant"),
        (ITEMS.assign(y2=np.nan), {}, "item 'y2' is missing"),
        (ITEMS.assign(y2=CONTROLS), {"reference": CONTROLS}, "'y2' .* reference rows"),
        (ITEMS.assign(y2="yes"), {}, "item 'y2' holds values that are not numbers"),
        (ITEMS[["y1"]].assign(z=-3 * ITEMS.y1), {}, "index is constant"),
        (ITEMS.assign(z=ITEMS.y1 + ITEMS.y2), {"weights": "gls"}, "singular"),
        (ITEMS, {"flip": ["y4"]}, "flip: items has no column 'y4'"),
        (ITEMS, {"flip": {"y4": False}}, "flip: items has no column 'y4'"),
        (ITEMS, {"flip": {"y1": 1, "y2": -1}}, "flip gives 'y1' the value 1"),
        (ITEMS, {"min_items": 4}, "no row has more than 3"),
        (ITEMS, {"min_items": 0.5}, "min_items must be a whole number"),
        (ITEMS, {"weights": "GLS"}, "weights='GLS' is not known"),
        (ITEMS, {"reference": CONTROLS * 1}, "reference must be True"),
        (ITEMS, {"reference": CONTROLS[1:]}, "one entry for each"),
        (ITEMS, {"reference": pd.Series(CONTROLS)}, "different indexes"),
        (ITEMS, {"reference": ITEMS.y1 > 8}, "True in 1 of the rows"),
    ],
)
def test_refusals(items, options, message):
    with pytest.raises(ValueError, match=message):
        summary_index(items, **options)
