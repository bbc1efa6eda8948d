"""Whatever has labels is matched by them, or refused: never read by position."""

from types import MappingProxyType

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mintest

pytestmark = pytest.mark.filterwarnings("error::mintest.MintestWarning")

ROWS = np.arange(120)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), columns=["y", "z"])
DATA = DATA.assign(a=ROWS % 2, g=ROWS // 60, z=DATA.z + ROWS % 2)
TEXT_TYPES = [object, "string", "category", pd.ArrowDtype(pa.string())]
WHOLE_TYPES = ["int64", "uint8", "Int64", "float64", "category", object, str]
WHOLE_TYPES += [pd.ArrowDtype(pa.int64())]
PAIRS = {
    "value": [0.0, 1.0],
    "importance": [1, 5],
    "alternative": ["less", "greater"],
    "margin": [0.5, 2.0],
}


def effects(formula="y + z ~ 1", data=DATA, margin=1, **options):
    result = mintest.treatment_effects(
        formula, data, "a", method="bonferroni", global_test=None, **options
    )
    frame = result.summary_frame()[["estimate", "std_err", "statistic", "step_down"]]
    return frame.assign(equivalence=result.equivalence(margin).pvalue)


def null_values(*args, **options):
    frame = effects(*args, **options)
    return frame.estimate - frame.statistic * frame.std_err


def in_subgroups(data=DATA, **options):
    return effects("y ~ 1", data, by="g", **options)


@pytest.mark.parametrize("option", PAIRS)
def test_outcomes_under_any_type_of_label(option):
    values = PAIRS[option]
    expected = effects(**{option: values})
    assert not expected.equals(effects(**{option: values[::-1]}))
    indexes = [pd.Index(["y", "z"], dtype=dtype) for dtype in TEXT_TYPES]
    for index in [*indexes, expected.index]:
        assert_allclose(effects(**{option: pd.Series(values, index)[::-1]}), expected)


@pytest.mark.parametrize("option", PAIRS)
def test_subgroups_under_any_type_of_label(option):
    values = PAIRS[option]
    expected = in_subgroups(**{option: values})
    indexes = [pd.Index([0, 1]).astype(dtype) for dtype in WHOLE_TYPES]
    for index in [*indexes, pd.RangeIndex(2), pd.Index([False, True]), expected.index]:
        given = pd.Series(values, index).iloc[::-1]
        assert_allclose(in_subgroups(**{option: given}), expected)


@pytest.mark.parametrize("option", PAIRS)
def test_what_has_no_labels_goes_by_position(option):
    values = PAIRS[option]
    expected = effects(**{option: values})
    for given_ in (pl.Series(values), pd.Series(values), pd.Series(values, [3, 7])):
        assert_allclose(effects(**{option: given_}), expected)


@given(st.permutations(range(4)))
def test_null_values_by_row_in_any_order(order):
    values = pd.Series([0.1, 0.2, 0.3, 0.4], effects(by="g").index)
    assert_allclose(null_values(by="g", value=values.iloc[order]), values)


@pytest.mark.parametrize(
    ("value", "options", "expected"),
    [
        (pd.Series([1, 2]), {}, [1, 2, 1, 2]),
        (pd.Series([1, 2, 3, 4]), {}, [1, 2, 3, 4]),
        (pd.Series([1, 2, 3, 4], [0, 1, 4, 5]), {}, [1, 2, 3, 4]),
        (pd.Series([1, 2, 3, 4], [*"yyzz"]), {}, [1, 2, 3, 4]),
        ({"1 vs 0": 3}, {"subgroups": "differences"}, [3, 3]),
        ({"1 vs 0": 0}, {"subgroups": "both"}, [0] * 6),
    ],
)
def test_null_values_in_subgroups(value, options, expected):
    assert_allclose(null_values(by="g", value=value, **options), expected, atol=1e-12)


def test_row_numbers_that_are_also_subgroups_in_another_order():
    data = DATA.assign(g=pd.Categorical(DATA.g, [1, 0]))
    with pytest.raises(ValueError, match=r"importance is a Series .*\.tolist\(\)"):
        in_subgroups(data, importance=pd.Series([1, 5]))
    named = pd.Series([1, 5]).rename_axis("g")
    assert_allclose(null_values("y ~ 1", data, by="g", value=named), [5, 1])


@pytest.mark.parametrize("option", PAIRS)
@pytest.mark.parametrize(
    ("form", "error", "message"),
    [
        (lambda v: pd.Series(v).iloc[::-1], ValueError, "not in the order"),
        (lambda v: pd.Series(v, ["y", "y"]), ValueError, "twice"),
        (lambda v: pd.Series(v, ["y", "w"]), ValueError, "names 'w'"),
        (lambda v: pd.DataFrame([v], columns=[1, 2]), TypeError, "not a table"),
        (lambda v: pl.DataFrame({"z": v[:1], "y": v[1:]}), TypeError, "not a table"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(option, form, error, message):
    with pytest.raises(error, match=f"{option} .*{message}"):
        effects(**{option: form(PAIRS[option])})


@pytest.mark.parametrize(
    ("columns", "value"),
    [
        *((["y", "z"], pd.Series([2, 1], ["z", "y"], t)) for t in (int, "Float64")),
        ([0, 1], pd.Series([1, 2]).iloc[::-1]),
        ([1, 0], {0: 2, 1: 1}),
        ([1, 0], pd.Series([2, 1])),
        (["y", "z "], {"z ": 2, "y": 1}),
        (["y", "z"], pd.Series([1, 2])),
    ],
)
def test_means(columns, value):
    data = DATA[["y", "z"]].set_axis(columns, axis=1)
    found = mintest.mean_test(data, value).summary_frame().statistic
    assert_allclose(found, stats.ttest_1samp(data.to_numpy(), [[1, 2]]).statistic)


COV = np.array([[1, 0.5, 0], [0.5, 4, 1], [0, 1, 9]])
LABELS = [
    *(pd.Index([*"abc"], dtype=dtype) for dtype in TEXT_TYPES),
    pd.RangeIndex(3),
    pd.Index([5, 1, 3]),
    pd.MultiIndex.from_tuples([("y", 1), ("y", 2), ("z", 1)]),
]


@pytest.mark.parametrize("labels", LABELS)
def test_estimates_covariances_and_weights(labels):
    params, weights = pd.Series([2.0, 5, 9], labels), pd.Series([1, 2, 5], labels)
    cov = pd.DataFrame(COV, labels, labels).iloc[::-1, [1, 2, 0]]
    options = {"method": "bonferroni", "global_test": None}
    frame = mintest.from_estimates(
        params, cov, importance=weights.iloc[::-1], **options
    ).summary_frame()
    assert_allclose(frame.statistic, [2, 2.5, 3])
    assert_allclose(frame.first_step, 2 * stats.norm.sf([2, 2.5, 3]) * 8 / [1, 2, 5])
    assert mintest.sample_size(
        params / 50, cov, importance=weights.iloc[::-1], **options
    ) == mintest.sample_size([0.04, 0.1, 0.18], COV, importance=[1, 2, 5], **options)


def test_true_and_false_are_labels_and_no_mask():
    cov = pd.DataFrame([[4, 0], [0, 1]], [True, False], [True, False])
    result = mintest.from_estimates(pd.Series({False: 1.0, True: 1.0}), cov)
    assert_allclose(result.summary_frame().std_err, [1, 2])


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_a_covariance_that_names_only_its_columns(table):
    params, cov = MappingProxyType({"b": 1, "a": 1}), table({"a": [1, 0], "b": [0, 4]})
    assert_allclose(mintest.from_estimates(params, cov).summary_frame().std_err, [2, 1])
    assert_allclose(mintest.power(params, cov), mintest.power([1, 1], np.diag([4, 1])))
    with pytest.raises(ValueError, match="'c', 'b' cannot be matched"):
        mintest.from_estimates({"c": 1, "a": 1}, cov)


def test_series_as_data_must_share_an_index():
    with pytest.raises(ValueError, match="different indexes"):
        mintest.mean_test({"y": DATA.y, "z": DATA.z.iloc[::-1]})


@pytest.mark.parametrize(
    ("option", "given", "default"),
    [("value", 0.5, 0), ("alternative", "greater", "two-sided")],
)
def test_a_dict_leaves_the_rest_at_their_defaults(option, given, default):
    assert_allclose(
        effects(**{option: {"z": given}}), effects(**{option: [default, given]})
    )
    with pytest.raises(ValueError, match=f"{option} names 'w'"):
        effects(**{option: {"w": given}})
