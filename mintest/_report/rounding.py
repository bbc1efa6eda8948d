"""How many digits a number deserves."""

import math
from collections import defaultdict
from decimal import ROUND_HALF_UP, Context, Decimal

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.drawn import Drawn
from mintest._core.facts import DIFFERENCE
from mintest._core.labels import Label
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
    """Decimals for each estimate. Comparisons of arms on one outcome share theirs.

    A balance table describes people, so it follows their spread and not the precision
    of their mean.
    """
    errors = result.frame["std_err"].to_numpy()
    if balance and result.arm_sds is not None:
        errors = result.arm_sds.max(axis=1)
    decimals = _shared_decimals(result, errors)
    for i, scale in enumerate(result.row_scales):
        if scale.unit != "outcome":  # journals print 0.57 and 3.2%
            row_decimals = decimals[i]
            decimals[i] = max(
                row_decimals - 1 if row_decimals else 0,
                2 if scale.unit == "ratio" else 1,
            )
    shares = zip(share_decimals(result), percentages(result, balance), strict=True)
    return [
        row_decimals if share else decimals[i]
        for i, (row_decimals, share) in enumerate(shares)
    ]


def mean_decimals(result: ResultView, balance: bool = False) -> list[int | None]:
    """For the arms' means, which stay in the outcome's units whatever the scale."""
    decimals = row_decimals(result, balance)
    if result.arm_sds is None or result.arm_sizes is None:
        return decimals
    errors = np.sqrt(divide(result.arm_sds**2, result.arm_sizes).sum(axis=1))
    pairs = zip(_shared_decimals(result, errors), result.row_scales, strict=True)
    return [decimals[i] if s == DIFFERENCE else d for i, (d, s) in enumerate(pairs)]


def share_decimals(result: ResultView) -> list[int]:
    """Of percentages: one, or two significant digits if some arm's would round away."""
    rarest: dict[object, float] = defaultdict(lambda: 1.0)
    if result.arm_means is not None:
        for label, shares in zip(result.labels, result.arm_means, strict=True):
            present = (share for share in (*shares, *(1 - shares)) if share > TIED)
            rarest[label.outcome] = min([rarest[label.outcome], *present])
    found = (rarest[label.outcome] for label in result.labels)
    return [1 if s >= 1e-3 else -1 - math.floor(math.log10(s)) for s in found]


def unit_of(label: Label, result: ResultView) -> tuple[object, ...]:
    """The same for rows whose estimates are known to have the same units."""
    compared = label.factor if label.arms or result.treatment else label.name
    slope = result.by is None and " = " not in str(label.subgroup)
    return label.outcome, compared, label.subgroup if slope else None


def _shared_decimals(result: ResultView, errors: Floats) -> list[int | None]:
    units = [
        (unit_of(label, result), scale.unit)
        for label, scale in zip(result.labels, result.row_scales, strict=True)
    ]
    smallest: dict[object, float] = {}
    for unit, error in zip(units, errors, strict=True):
        if 0 < error < math.inf:  # not a row that cannot be tested or has no spread
            smallest[unit] = min(smallest.get(unit, math.inf), error)
    return [decimals_for(smallest.get(unit, 0.1)) for unit in units]


def percentages(result: ResultView, balance: bool) -> list[bool]:
    """The rows whose means and differences are printed as percentages."""
    if not balance or result.binary is None:
        return [False] * len(result.labels)
    return list(map(bool, result.binary))


def number(value: float, decimals: int | None) -> str:
    """A number with thousands separators, and no sign on a rounded zero."""
    if value == 0 and decimals is None:
        return "0"
    text = f"{value:.2e}"
    if decimals is not None and abs(value) < _LARGEST_VALUE:
        text = _fixed(value, decimals)
    return text.lstrip("-") if float(text.replace(",", "")) == 0 else text


def pvalue(p: float, digits: int, resampling: Drawn | None) -> str:
    """A p-value that claims no more than the digits and the draws can show."""
    step = 0.0 if resampling is None else resampling.resolution
    if resampling is not None and not resampling.enumerated:
        digits = min(digits, max(1, math.ceil(-math.log10(step) - TIED)))
    least = max(step, 10.0**-digits)
    if p < least * (1 - TIED):
        return f"<{math.ceil(least * 10**digits - TIED) / 10**digits:.{digits}f}"
    return _fixed(p, digits)


def _fixed(value: float, decimals: int) -> str:
    """Halves go away from zero, as in Excel, so that all the formats agree."""
    unit, exact = Decimal(f"1e-{decimals}"), Decimal(f"{value:.15g}")
    return f"{exact.quantize(unit, ROUND_HALF_UP, Context(prec=40)):,f}"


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
