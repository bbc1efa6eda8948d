"""Every way to state hypotheses, against t_test on a matrix written out by hand."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.inputs.fits.helpers import frame_of
from tests.inputs.fits.test_fits import DATA, QUICK

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

FORMULA = "y ~ C(arm) * x + z + I(z**2)"
ARM_B, ARM_C, B_BY_X, C_BY_X = (
    "C(arm)[T.b]",
    "C(arm)[T.c]",
    "C(arm)[T.b]:x",
    "C(arm)[T.c]:x",
)


@pytest.fixture(scope="module")
def fit():
    return smf.ols(FORMULA, DATA).fit(cov_type="HC1", use_t=True)


def matrix_of(fit, rows):
    rows = [{row: 1} if isinstance(row, str) else row for row in rows]
    return pd.DataFrame(rows, columns=fit.params.index).fillna(0).to_numpy(float)


def assert_tests(fit, hypotheses, rows, values=0.0):
    restriction = matrix_of(fit, rows), np.zeros(len(rows)) + values
    result = fit.combined_test(hypotheses, **QUICK)
    own = fit.t_test(restriction)
    assert_allclose(result.summary_frame()["estimate"], own.effect)
    assert_allclose(result.summary_frame()["pvalue"], own.pvalue)
    assert_allclose(result.global_pvalue, fit.f_test(restriction).pvalue)


@pytest.mark.parametrize(
    ("hypotheses", "rows", "values"),
    [
        ("x", ["x"], 0),
        ("C(arm)", [ARM_B, ARM_C], 0),
        ("arm", [ARM_B, ARM_C], 0),
        (ARM_B, [ARM_B], 0),
        ("C(arm):x", [B_BY_X, C_BY_X], 0),
        ("x : arm", [B_BY_X, C_BY_X], 0),
        ("I(z**2)", ["I(z ** 2)"], 0),
        ("I(z**2) = 0.1", ["I(z ** 2)"], 0.1),
        ("x = z, Intercept = 0.5", [{"x": 1, "z": -1}, "Intercept"], [0, 0.5]),
        ("x = 2e-4", ["x"], 2e-4),
        ("x = z = 1", [{"x": 1, "z": -1}, "z"], [0, 1]),
        (f"({ARM_B} + {ARM_C}) / 2 = -0.1", [{ARM_B: 0.5, ARM_C: 0.5}], -0.1),
        (f"{B_BY_X} - {C_BY_X}", [{B_BY_X: 1, C_BY_X: -1}], 0),
        ("arm, z", [ARM_B, ARM_C, "z"], 0),
        (["z", "arm", "x = 1"], ["z", ARM_B, ARM_C, "x"], [0, 0, 0, 1]),
        (("z", "x"), ["z", "x"], 0),
        (pd.Index(["z", "x"]), ["z", "x"], 0),
        (np.array(["z", "x"]), ["z", "x"], 0),
        ({"z": 0.1, "arm": 0.2}, ["z", ARM_B, ARM_C], [0.1, 0.2, 0.2]),
        (pd.Series({"z": 1, "x": -2}), [{"z": 1, "x": -2}], 0),
        (pd.DataFrame({"z": [1, 0], "x": [1, 2]}), [{"z": 1, "x": 1}, {"x": 2}], 0),
    ],
    ids=str,
)
def test_names_terms_and_constraints(fit, hypotheses, rows, values):
    assert_tests(fit, hypotheses, rows, values)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrices(fit):
    rows = [{"x": 1, "z": -1}, {ARM_B: 2}]
    matrix = matrix_of(fit, rows)
    for form in (matrix, matrix.tolist(), list(matrix), np.matrix(matrix)):
        assert_tests(fit, form, rows)
    assert_tests(fit, matrix[0], rows[:1])
    assert_tests(fit, (matrix, [1, 2]), rows, [1, 2])
    assert_tests(fit, (matrix, np.array([[1], [2]])), rows, [1, 2])
    assert_tests(fit, (matrix, 0.5), rows, 0.5)
    constraint = patsy.DesignInfo(["z", "x"]).linear_constraint("x - z = 1")
    assert_tests(fit, constraint, rows[:1], 1)


def test_the_default_is_all_but_the_intercept(fit):
    assert_tests(fit, None, list(fit.params.index[1:]))
    renamed = sm.OLS(DATA["y"], DATA[["x", "z"]].assign(one=1.0)).fit()
    assert_tests(renamed, None, ["x", "z"])
    means = smf.ols("y ~ 0 + arm", DATA).fit()
    assert_tests(means, None, list(means.params.index))


def test_rows_are_named_as_asked(fit):
    matrix = matrix_of(fit, [{"x": 2, "z": -1}])
    result = fit.combined_test(["arm", "x = z", "z = 0", "z", (matrix, 0)], **QUICK)
    names = [ARM_B, ARM_C, "x = z", "z", "z (2)", "2 * x - z"]
    assert list(result.summary_frame().index) == names


def with_columns(*names):
    exog = DATA[["x", "z", "w"]].set_axis(list(names), axis=1)
    return sm.OLS(DATA["y"], exog).fit()


def test_names_that_look_like_syntax():
    fit = with_columns("a", "b", "a-b")
    assert_tests(fit, "a-b", ["a-b"])
    assert_tests(fit, "a - b = 0", [{"a": 1, "b": -1}])
    fit = with_columns("R&D, net", "% poor", "x^2")
    assert_tests(fit, "R&D, net", ["R&D, net"])
    assert_tests(fit, "R&D, net = 1, % poor, x^2", list(fit.params.index), [1, 0, 0])
    fit = with_columns("f(a b)", "f(ab)", "c")
    assert_tests(fit, "f(a b) = 1", ["f(a b)"], 1)
    assert_tests(fit, "f(ab) = 1", ["f(ab)"], 1)


def test_names_that_cannot_be_told_apart():
    fit = with_columns("t1", "1", "2")
    assert_tests(fit, "1", ["1"])
    assert_tests(fit, "t1 = 0.5", ["t1"], 0.5)
    for text in ("t1 = 1", "t1 = 2e-4"):
        with pytest.raises(ValueError, match="a number or the coefficient"):
            fit.combined_test(text)
    for hypotheses in ("a", "a = 1", pd.Series({"a": 1})):
        with pytest.raises(ValueError, match="Rename the columns"):
            with_columns("a", "a", "b").combined_test(hypotheses)


def test_a_variable_finds_its_term_in_any_wrapping():
    data = DATA.assign(flag=DATA["treat"] == 1)
    fit = smf.ols("y ~ C(arm, Treatment('b')) + np.log(w) + flag", data).fit()
    for variable, count in (("arm", 2), ("w", 1), ("flag", 1)):
        rows = [name for name in fit.params.index if variable in name]
        assert len(rows) == count
        assert_tests(fit, variable, rows)
    with pytest.raises(ValueError, match="'w' appears in the terms"):
        smf.ols("y ~ np.log(w) + np.sqrt(w)", DATA).fit().combined_test("w")


@pytest.mark.parametrize(
    ("hypotheses", "error", "message"),
    [
        ("arms", ValueError, "no coefficient or term 'arms'. Did you mean 'arm'"),
        ("x = zz", ValueError, "'zz'. Did you mean 'z'"),
        ("arm = 1", ValueError, "is a term"),
        ("x * z = 0", ValueError, "cannot be read"),
        ("x = ", ValueError, "cannot be read"),
        ("x = x", ValueError, "no coefficient|cannot be read"),
        ([], ValueError, "empty"),
        ("", ValueError, "empty"),
        ("x = 1, x = 2", ValueError, "contradict"),
        ("x = 1, z = 1, x - z = 1", ValueError, "contradict"),
        (np.eye(3), ValueError, "needs 8 columns"),
        ((np.eye(8), [1, 2]), ValueError, "q has 2 values"),
        (np.zeros(8), ValueError, "row of zeros"),
        (np.full(8, np.nan), ValueError, "NaN"),
        ({"x", "z"}, TypeError, "hypotheses must be"),
        (3, TypeError, "hypotheses must be"),
        ({"y": "x"}, TypeError, "dict of fits"),
        ({"x = 1": 2}, TypeError, "null values"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_bad_hypotheses(fit, hypotheses, error, message):
    with pytest.raises(error, match=message):
        fit.combined_test(hypotheses)


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize("variable", ["arm", "treat"])
def test_a_multinomial_factor_is_found_by_its_variable(variable, margins):
    fit = smf.mnlogit(f"choice ~ x + C({variable})", DATA).fit(disp=0)
    fit = fit.get_margeff() if margins else fit
    names = list(frame_of(fit, variable).index)
    assert names == [name for name in frame_of(fit).index if name.startswith("C(")]
