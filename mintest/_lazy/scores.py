"""A fit's influences as expressions of the rows, totalled for each unit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from operator import add, mul
from typing import Any

import narwhals as nw
import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.tolerances import CANCELLED
from mintest._estimands.adjustment import MOST_EXCESS, ORDINARY
from mintest._lazy.fits import Fit, Series
from mintest._lazy.query import indicator
from mintest._lazy.units import OF_TOTALS, Units

# A row with no more leverage on a mean moves its standard error by less than this.
_NEGLIGIBLE = 1e-4
_AMPLE_CELL = 100_000  # units: no correction to one of them can then move their mean


@dataclass(frozen=True)
class Scores:
    """One outcome's, as functions of the totals. Lists go by contrast."""

    own: list[Any]  # under the covariance type's correction for leverage
    terms: list[Any]  # the population's, if it has any
    # For the score of a 0/1 outcome: `own` under HC2 or CR2; or, for standardised
    # means, the residual's part in its arm's mean.
    unbiased: list[Any]
    doubts: list[Any]  # about how far `own` may be from its value in memory
    # What the corrections for leverage added to `own`, times the root of the unit's
    # share of its cell. In memory, the cell's mean of that is taken off again.
    moved: list[Any]


class Rows:
    """One fit's columns. They are zero in the rows that it does not use."""

    def __init__(self, units: Units, fit: Fit) -> None:
        self.units, self.fit = units, fit
        variables, let = fit.moments.variables, units.let
        self.values = [
            let(0, variables.filled(value - float(base)))
            for value, base in zip(variables.expressions, fit.moments.base, strict=True)
        ]
        held, present = variables.held(), variables.present()
        self.held = None if held is None else let(0, indicator(held))
        self.weight = self.held
        if variables.weights is not None:
            self.weight = let(0, variables.filled(variables.weights))
        # The 1 is a column, since an engine may not sum a constant.
        active = nw.col(units.key(fit.active))
        self.size = self.total(self.times(self.held, active))
        self.present = self.total(
            active if present is None else active * indicator(present)
        )
        self.weights = [let(1, self.weighted(self.form(form))) for form in fit.weights]
        self.residuals = {
            number: let(1, self.times(self.held, self.form(series.residuals)))
            for number, series in fit.series.items()
        }
        basis = [let(1, self.form(form)) for form in fit.basis]
        self.of_basis = let(
            2, self.weighted(sum_of((q * q for q in basis), 0 * active))
        )

    @staticmethod
    def times(factor: Any, expression: Any) -> Any:
        return expression if factor is None else factor * expression

    def weighted(self, expression: Any) -> Any:
        return self.times(self.weight, expression)

    def total(self, expression: Any) -> Any:
        return nw.col(self.units.total(expression))

    def form(self, form: Floats) -> Any:
        by_cell, slopes = self.units.by_cell, form[:, 1:]
        constant = form[:, 0] - (slopes * self.fit.moments.means).sum(axis=1)
        used = np.flatnonzero(slopes.any(axis=0))
        if not len(used):
            return nw.col(self.units.key(constant))
        return sum_of(
            (by_cell(slopes[:, v]) * self.values[v] for v in used), by_cell(constant)
        )

    def per_weight(self, by_cell: Floats) -> Any:
        return self.weighted(nw.col(self.units.key(by_cell)))

    def growth(self) -> Any:
        """What a row's own leverage adds to its residual, in `Adjustment.given`."""
        fit, share = self.fit, self.of_basis
        if not (fit.standardised and len(fit.basis)):
            return None
        if fit.cells.layout.strata is not None:
            left = 1 - self.per_weight(fit.inverse_totals(fit.cells.strata))
            share = share / left.clip(CANCELLED)
        return self.units.let(3, 1 / (1 - share).clip(CANCELLED) - 1)

    def terms(self, series: Series) -> list[Any]:
        if not series.terms.any():
            return []
        return [self.total(self.weighted(self.form(form))) for form in series.terms]

    def excesses(self, series: Series) -> list[str]:
        """As in `Adjustment.as_divisor`; none for a variable without large values."""
        moments, found = self.fit.moments, []
        for variable, inverse in series.divisors.items():
            largest = np.fmax(moments.high, -moments.low)[:, variable]
            most = (largest * inverse - ORDINARY) * self.fit.within
            # A cluster adds up its rows' excesses.
            if (most > (0 if self.units.cluster else _NEGLIGIBLE)).any():
                size = (self.values[variable] + float(moments.base[variable])).abs()
                relative = size * self.units.by_cell(inverse) - ORDINARY
                found.append(
                    self.units.total(self.per_weight(self.fit.within) * relative)
                )
        return found


class InEngine:
    """Rows get their own leverage. For clusters, `leverage` is what is left out."""

    def __init__(self, rows: Rows) -> None:
        units, fit = rows.units, rows.fit
        cov_type, self._rows = fit.cells.layout.cov_type, rows
        hat = rows.per_weight(fit.inverse_totals(fit.effects))
        hat = hat if fit.standardised else hat + rows.of_basis
        self.leverage = self._root = correction = self._growth = None
        if units.cluster is None:
            self._root = units.let(3, 1 / (1 - hat).clip(CANCELLED).sqrt())
            correction = {"HC2": self._root, "HC3": self._root * self._root}.get(
                cov_type
            )
            self._growth = rows.growth()
        else:
            ignored = hat * float(cov_type == "CR2") + rows.of_basis * (
                2.0 * fit.standardised
            )
            self.leverage = rows.total(ignored)
        self._weights = [units.let(4, rows.times(correction, a)) for a in rows.weights]
        moments, self._share = fit.moments, None
        counts = np.minimum(
            divide(moments.weights**2, moments.squared_weights), moments.units
        )
        if fit.standardised and counts[fit.active].min() < _AMPLE_CELL:
            self._share = units.let(OF_TOTALS, rows.total(hat).sqrt())
        pairs = combinations_with_replacement(range(len(rows.weights)), 2)
        # The leading terms of the moments in `_covariance.hotelling`.
        self.direct = {
            (s, t): rows.total(
                rows.times(self._root, rows.weights[s] * rows.weights[t])
            )
            for s, t in pairs
        }

    def scores(self, number: int, binary: bool) -> Scores:
        rows = self._rows
        units, fit, series = rows.units, rows.fit, rows.fit.series[number]
        residual = rows.residuals[number]
        if self._growth is not None:
            growth = self._growth
            if not series.inflated.all():
                growth = growth * units.by_cell(series.inflated)
            residual = units.let(4, residual * (1 + growth))
        weights = self._weights
        own, offset = (
            [rows.total(a * residual) for a in weights],
            units.by_cell(series.offsets),
        )
        if excesses := rows.excesses(series):
            left = reduce(mul, (1 - nw.col(e).clip(0.0, MOST_EXCESS) for e in excesses))
            left = units.let(OF_TOTALS, left)
            own = [score / left for score in own]
            if series.offsets.any():  # which are divided too, and then taken off again
                own = [
                    score + rows.total(a * offset) * (1 / left - 1)
                    for score, a in zip(own, weights, strict=True)
                ]
        moved = []
        if self._share is not None and (excesses or self._growth is not None):
            before = (rows.total(a * rows.residuals[number]) for a in weights)
            moved = [(s - b) * self._share for s, b in zip(own, before, strict=True)]
        unbiased = []
        if binary and fit.standardised:
            unbiased = [rows.total(rows.per_weight(fit.within) * (residual + offset))]
        elif binary:
            unbiased = [
                rows.total(rows.times(self._root, a * residual)) for a in rows.weights
            ]
        return Scores(own, rows.terms(series), unbiased, [], moved)


def sum_of(expressions: Iterable[Any], start: Any = None) -> Any:
    return (
        reduce(add, expressions) if start is None else reduce(add, expressions, start)
    )


def combined(multiples: Floats, expressions: Iterable[Any]) -> Any:
    pairs = zip(multiples.tolist(), expressions, strict=True)
    return sum_of(e if times == 1 else e * times for times, e in pairs if times)
