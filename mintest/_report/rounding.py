"""How many digits a number deserves."""

import math
from collections import defaultdict

from mintest._core.drawn import Drawn
from mintest._core.tolerances import TIED
from mintest._report.phrases import Markup
from mintest._report.view import ResultView

# Beyond these, fixed notation is a run of zeros and an exponent reads better.
_MOST_DECIMALS = 6
_LARGEST_ERROR = 1e8
_LARGEST_VALUE = 1e13


def decimals_for(std_err: float) -> int | None:
    """Decimals that suit a standard error (213, 2.13, 0.021); None for an exponent."""
    if not 0 < std_err < _LARGEST_ERROR:
        return None
    power = math.floor(math.log10(float(f"{std_err:.3g}")))
    decimals = max(2 - power, 0) if power >= -1 else 1 - power
    return decimals if decimals <= _MOST_DECIMALS else None


def row_decimals(result: ResultView, balance: bool = False) -> list[int | None]:
    """Decimals for each row. Comparisons of arms on one outcome share theirs.

    A balance table describes people, so it follows their spread and not the precision
    of their mean. Its percentages have one decimal.
    """
    units = [
        (label.outcome, label.factor if label.arms else label.name)
        for label in result.labels
    ]
    scales = result.frame["std_err"].to_numpy()
    if balance and result.arm_sds is not None:
        scales = result.arm_sds.max(axis=1)
    smallest: dict[object, float] = defaultdict(lambda: math.inf)
    for unit, scale in zip(units, scales, strict=True):
        if scale > 0:  # not a difference between subgroups, which has no spread
            smallest[unit] = min(smallest[unit], scale)
    for unit in set(units) - set(smallest):  # none of its rows can be tested
        smallest[unit] = 0.1
    return [
        1 if share else decimals_for(smallest[unit])
        for unit, share in zip(units, percentages(result, balance), strict=True)
    ]


def percentages(result: ResultView, balance: bool) -> list[bool]:
    """The rows whose means and differences are printed as percentages."""
    if not balance or result.binary is None:
        return [False] * len(result.labels)
    return list(map(bool, result.binary))


def number(value: float, decimals: int | None) -> str:
    """A number with thousands separators, and no sign on a rounded zero."""
    if value == 0 and decimals is None:
        return "0"
    fixed = decimals is not None and abs(value) < _LARGEST_VALUE
    text = f"{value:,.{decimals}f}" if fixed else f"{value:.2e}"
    return text.lstrip("-") if float(text.replace(",", "")) == 0 else text


def pvalue(p: float, digits: int, resampling: Drawn | None) -> str:
    """A p-value that claims no more than the digits and the draws can show."""
    step = 0.0 if resampling is None else resampling.resolution
    if resampling is not None and not resampling.enumerated:
        digits = min(digits, max(1, math.ceil(-math.log10(step) - TIED)))
    least = max(step, 10.0**-digits)
    if p < least * (1 - TIED):
        return f"<{math.ceil(least * 10**digits - TIED) / 10**digits:.{digits}f}"
    return f"{p:.{digits}f}"


def signed(value: float) -> str:
    """A number within a sentence, with a real minus sign in LaTeX."""
    size = f"{abs(value):.10g}"
    return Markup.of(f"$-${size}", f"-{size}", f"&minus;{size}") if value < 0 else size


def with_symbols(text: str) -> str:
    """Printed numbers with a real minus sign, and the sign for infinity."""
    return text.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def counted(n: int, one: str, many: str | None = None) -> str:
    return f"{n:,} {one if n == 1 else many or one + 's'}"
