"""How numbers are printed."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mintest._report import rounding
from mintest._report.model import Number
from tests.report.helpers import draws


@pytest.mark.parametrize(
    ("p", "digits", "resampling", "printed"),
    [
        (0.0508, 3, None, "0.051"),
        (0.001, 3, None, "0.001"),
        (0.0007, 3, None, "<0.001"),
        (0.0, 4, None, "<0.0001"),
        (1.0, 3, None, "1.000"),
        (1 / 10_000, 4, draws(9999), "0.0001"),
        (1 / 1000, 4, draws(999), "0.001"),
        (0.25, 4, draws(99), "0.25"),
        (0.0, 4, draws(3000, resolution=1 / 3000), "<0.0004"),
        (0.0, 3, draws(200, resolution=1 / 200), "<0.005"),
        (2 / 70, 4, draws(70, resolution=1 / 70, enumerated=True), "0.0286"),
    ],
)
def test_pvalue(p, digits, resampling, printed):
    assert rounding.pvalue(p, digits, resampling) == printed


@settings(derandomize=True, max_examples=300)
@given(st.floats(0, 1), st.integers(1, 8), st.none() | st.integers(9, 10**6))
def test_a_printed_pvalue_is_true_and_never_zero(p, digits, n):
    printed = rounding.pvalue(p, digits, n and draws(n))
    value = float(printed.lstrip("<"))
    decimals = len(printed.partition(".")[2])
    assert value > 0
    assert n is None or 10 ** (decimals - 1) < n + 1
    if printed.startswith("<"):
        assert p < value
    else:
        assert abs(value - p) <= 0.5001 * 10**-decimals


@pytest.mark.parametrize(
    ("value", "std_err", "printed"),
    [
        (-12345.678, 213, "-12,346"),
        (-45.678, 21.3, "-45.7"),
        (0.45678, 0.213, "0.457"),
        (0.00421, 0.0013, "0.0042"),
        (-0.0001, 0.213, "0.000"),
        (1e9 + 0.25, 1.0, "1,000,000,000.25"),
        (-1.234e-8, 3e-9, "-1.23e-08"),
        (0.0, 3e-9, "0"),
        (4.5e20, 1e19, "4.50e+20"),
        (float("-inf"), 1.0, "-inf"),
    ],
)
def test_digits_suit_the_standard_error(value, std_err, printed):
    assert rounding.number(value, rounding.decimals_for(std_err)) == printed


@settings(derandomize=True, max_examples=200)
@given(st.floats(-20, 20), st.floats(-50, 50))
def test_rounding_is_small_beside_the_standard_error(power, z):
    std_err = 10.0**power
    text = rounding.number(z * std_err, rounding.decimals_for(std_err))
    assert abs(float(text.replace(",", "")) / std_err - z) <= 0.051 + 0.005 * abs(z)


@pytest.mark.parametrize(
    "parts",
    [
        ("(-1,200", ".50", ")"),
        ("[<0", ".001", "]"),
        ("213", "", "***"),
        ("(213", "", ")"),
        ("1", ".20", "e-08**"),
        ("-inf", "", ""),
    ],
)
def test_a_number_is_cut_at_its_point(parts):
    assert Number.parse("".join(parts)) == Number(*parts)
