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
    with pytest.warns(MintestWarning, match="no positive weight"):
        assert np.isnan(summary_index(items, "gls")[0])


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
