"""What the estimands and the diagnostics measure in rows, from the sums instead."""

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._estimands.events import as_independent_rows
from mintest._lazy.fits import Fit
from mintest._lazy.forms import SummedAdjustment
from mintest._lazy.influences import Sums


def compared_rows(fit: Fit) -> Floats:
    """(subgroups, comparisons): those with weight, in the arms compared."""
    compared = fit.regression.contrasts[:, fit.cells.arms] != 0
    return fit.cells.by_subgroup(compared * fit.moments.held * fit.active).T


def squared_weights(fit: Fit, sums: Sums) -> Floats:
    """(subgroups, comparisons): sum(a^2), for an estimate sum(a y)."""
    return np.einsum("cs,stg,ct->gc", fit.mixing, sums["plain", fit], fit.mixing)


def of_estimand(fit: Fit, number: int, sums: Sums) -> dict[str, Floats]:
    """One outcome's, each (subgroups, comparisons)."""
    series, robust = fit.series[number], sums.get(("robust", fit, number))
    variable = fit.moments.variables.outcomes[number][0]
    if not fit.standardised:
        return {} if robust is None else _of_events(fit, variable, robust, sums)
    found = []
    for code, (estimand, arms) in enumerate(series.linearised):
        adjustment = arms.adjustment
        assert isinstance(adjustment, SummedAdjustment)
        if robust is not None:
            # The pass had the residuals on the working scale.
            subgroup, slopes = adjustment.subgroup, np.ones(len(robust))
            slopes[subgroup.arms] = series.residuals[subgroup.cells, 1 + variable]
            adjustment.robust = divide(robust[:, code], slopes**2)
        found.append(estimand.linearise(arms)[1])
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def _of_events(
    fit: Fit, variable: int, robust: Floats, sums: Sums
) -> dict[str, Floats]:
    """As `RiskDifference` has them."""
    cells, moments, contrasts = fit.cells, fit.moments, fit.regression.contrasts
    sides = np.sign(contrasts)[:, None, cells.arms] == [[1], [-1]]

    def by_side(values: Floats) -> Floats:
        return np.moveaxis(cells.by_subgroup(sides * values[..., None, :]), -1, 0)

    weights = np.tensordot(fit.mixing, fit.weights, 1)
    weights = moments.weighted(weights, np.arange(cells.count))
    totals = by_side((weights * moments.forms[variable]).sum(axis=-1))
    events, held = by_side(moments.events[:, variable]), by_side(moments.held)
    squares = np.moveaxis(sums["squares", fit], -1, 0)
    others = squared_weights(fit, sums) - squares.sum(axis=-1)
    measures = as_independent_rows(
        totals / by_side(weights[..., 0]) + moments.base[variable],
        squares + others[..., None] / 2,
        np.moveaxis(robust, -1, 0).copy(),
        np.minimum(events, held - events),
    )
    averages = np.isclose(np.abs(contrasts).sum(axis=1), 2)
    return {name: np.where(averages, own, np.nan) for name, own in measures.items()}


def of_units(fit: Fit, number: int, sums: Sums) -> tuple[Floats, Floats]:
    """`Summed.skewness`, with the arms' residuals pooled; and how many equal clusters
    the whole clusters that are compared are worth. Both end in (tests, comparisons)."""
    tests = fit.cells.layout.subgroup_contrasts
    involved = np.abs(tests)

    def skewness(n: Floats, residuals: Floats, weights: Floats) -> Floats:
        """The last two each hold sums of squares, and then of cubes."""
        n, second, third = involved @ np.array([n + 0 * weights[0], *residuals])
        overall = divide(third * np.sqrt(n), second**1.5)
        lean = divide(tests @ weights[1], (involved @ weights[0]) ** 1.5)
        return overall * np.array([np.sqrt(n / 6), lean])

    weights = np.array([squared_weights(fit, sums), sums["cubes", fit].T])
    powers = sums["powers", fit, number].transpose(1, 2, 0)
    by_row = skewness(compared_rows(fit), powers, weights)
    if fit.cells.layout.cluster is None:
        return np.array([by_row, 0 * by_row]), np.full(by_row.shape[1:], np.inf)
    # Sums of the first four powers of the clusters' weights, the first in size.
    totals = sums["totals", fit].transpose(1, 2, 0)
    powers = sums["means", fit, number][..., None] + 0 * totals[0]
    by_cluster = skewness(sums["clusters", fit][:, None], powers, totals[1:3])
    sizes = np.outer(involved.sum(axis=1), np.abs(fit.regression.contrasts).sum(axis=1))
    whole = 2 * involved @ totals[0] > sizes  # most of the weight does not cancel
    count = divide((involved @ totals[1]) ** 2, involved @ totals[3])
    return np.array([by_row, by_cluster * whole]), np.where(whole, count, np.inf)
