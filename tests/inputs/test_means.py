"""mean_test against Student's t and Hotelling's T-squared."""

from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mintest

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


def sample(n=15, k=4):
    rng = np.random.default_rng(n)
    return rng.normal(0.4, 1, (n, k)) + rng.normal(size=(n, 1))


def t_squared(values):
    means = values.mean(axis=0)
    return len(values) * means @ np.linalg.solve(np.atleast_2d(np.cov(values.T)), means)


def hotelling(values):
    n, k = values.shape
    return stats.f.sf(t_squared(values) * (n - k) / (k * (n - 1)), k, n - k)


@pytest.mark.parametrize(("n", "k"), [(15, 4), (5, 4), (2, 1), (30, 25)])
def test_student_and_hotelling_exactly(n, k):
    values, null = sample(n, k), np.linspace(-0.5, 0.5, k)
    result = mintest.mean_test(values, null)
    student = stats.ttest_1samp(values - null, 0)
    assert_allclose(result.summary_frame()["statistic"], student.statistic)
    assert_allclose(result.summary_frame()["pvalue"], student.pvalue)
    assert result.global_statistic == pytest.approx(t_squared(values - null))
    assert result.global_pvalue == pytest.approx(hotelling(values - null))


def test_large_sample_references():
    values = sample()
    result = mintest.mean_test(values, small_sample=False)
    z = stats.ttest_1samp(values, 0).statistic
    assert_allclose(result.summary_frame()["pvalue"], 2 * stats.norm.sf(abs(z)))
    assert result.global_pvalue == pytest.approx(stats.chi2.sf(t_squared(values), 4))


def test_closed_uses_hotellings_test_on_each_subset():
    values = sample()
    subsets = [s for size in range(1, 5) for s in combinations(range(4), size)]
    expected = [
        max(hotelling(values[:, s]) for s in subsets if i in s) for i in range(4)
    ]
    assert_allclose(mintest.mean_test(values).closed("wald"), expected)


def test_a_total_beside_its_parts():
    values = sample()
    result = mintest.mean_test(np.column_stack([values, values.sum(axis=1)]))
    assert result.global_df == 4
    assert result.global_pvalue == pytest.approx(hotelling(values))


def test_more_columns_than_rows_change_the_global_test():
    with pytest.warns(mintest.MintestWarning, match="too few"):
        assert mintest.mean_test(sample(6, 8)).global_test == "squares"


def test_each_column_uses_its_own_rows():
    values = sample(20)
    values[:3, 0] = values[5:11, 2] = np.nan
    expected = [stats.ttest_1samp(v[~np.isnan(v)], 0).pvalue for v in values.T]
    masked = np.ma.masked_equal(np.nan_to_num(values, nan=-99), -99)
    for data in (values, masked, pd.DataFrame(values).convert_dtypes()):
        result = mintest.mean_test(data)
        assert_allclose(result.summary_frame()["pvalue"], expected)
        assert result.summary_frame()["nobs"].tolist() == [17, 20, 14, 20]


def test_containers_and_values_by_name():
    frame = pd.DataFrame(sample(k=2), columns=["a", "b"])
    expected = stats.ttest_1samp(frame - [0.1, 0.2], 0).pvalue
    columns = frame.to_dict("list")
    for data in (frame, columns, pl.DataFrame(columns), frame.to_records(index=False)):
        result = mintest.mean_test(data, {"b": 0.2, "a": 0.1})
        assert_allclose(result.summary_frame()["pvalue"], expected)
    for data in (frame["a"], columns["a"], pl.Series(columns["a"])):
        assert mintest.mean_test(data, 0.1).pvalue == pytest.approx(expected[0], 0.01)


@pytest.mark.parametrize(
    ("data", "value", "message"),
    [
        ({"a": [1, 2, 3], "b": [2, 2, 2]}, 0, "'b' is constant"),
        ({"a": [0.3, 0.1 + 0.2, 0.3]}, 0, "'a' is constant"),
        ({"a": [1, 2, 3], "b": [None] * 3}, 0, "'b' is constant or all missing"),
        ({"a": [1, np.inf, 3]}, 0, "'a' is infinite"),
        ({"a": ["1,5", "2", "3"]}, 0, "'a' holds numbers as text, such as '1,5'"),
        ({"a": [1, 2, 3], "b": [1, 2]}, 0, "one length"),
        ({"a": [1, 2, 3]}, {"b": 0}, "value names 'b'"),
        ({"a": [1, 2, 3]}, [0, 1], "value must be"),
        ([pd.Series([1, 2, 4]), pd.Series([3, 1, 1])], 0, "list of Series"),
        (np.ones((2, 2, 2)), 0, "rows by columns"),
        ([], 0, "no rows"),
    ],
)
def test_bad_input(data, value, message):
    with pytest.raises(ValueError, match=message):
        mintest.mean_test(data, value)


def test_a_column_with_two_labels_is_a_share():
    answers = ["Yes", "No", "No", None, "Yes", "No", "No"]
    for name in ("smokes", "smokes = Yes"):
        frame = mintest.mean_test({"smokes": answers}, {name: 0.5}).summary_frame()
        expected = stats.ttest_1samp([1, 0, 0, 1, 0, 0], 0.5).pvalue
        assert frame.loc["smokes = Yes", "pvalue"] == pytest.approx(expected)


@pytest.mark.parametrize("code", [np.float32(2.0**127), np.int32(2_147_483_621)])
def test_statas_missing_codes_are_refused(code):
    with pytest.raises(ValueError, match=r"'a' holds .* Stata's code .* positions 2"):
        mintest.mean_test({"a": np.array([1, 2, code, 4], dtype=code.dtype)})
