"""What the sums show of the strata: cells too small for their own means, and shares of
the arms that differ between them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.tolerances import TIED
from mintest._estimands.assignment import HARMLESS_BIAS
from mintest._estimands.regression import Regression
from mintest._experiment.shares import StrataByArm
from mintest._lazy.fits import Fit, needs_larger_strata

# In memory, any part of the weights that follows the arms is first taken out of them.
_MOST_BIAS = 0.8 * HARMLESS_BIAS


def bias_coefficients(fit: Fit) -> Floats:
    """For each cell: what a unit's weight is multiplied by, in `check_bias`."""
    units, weights = fit.moments.units, fit.moments.weights * fit.active
    counts, totals = (fit.cells.by_stratum(v).sum(axis=1) for v in (units, weights))
    return (
        divide(np.sqrt(_parts(fit, units)[0] * counts), totals)[fit.cells.strata]
        * fit.active
    )


def check_bias(fit: Fit, imbalance: Floats | None, n_clusters: Floats | None) -> None:
    """Refuse where `Assignment.bias_bound` might hand a sample to another estimator.

    Its numerator is the sum over the strata of p cv, and at most the root of sum(p)
    sum(p cv^2). For clusters, `imbalance` is sum(p (cv^2 + 1)).
    """
    cells, moments = fit.cells, fit.moments
    weights, squares = (
        moments.weights * fit.active,
        moments.squared_weights * fit.active,
    )
    counts, totals, of_stratum = (
        cells.by_stratum(v).sum(axis=1) for v in (moments.held, weights, squares)
    )
    parts, errors = _parts(fit, moments.held)
    variation = np.sqrt(np.maximum(divide(counts * of_stratum, totals**2) - 1, 0))
    uneven = cells.by_subgroup(moments.held * squares > (1 + TIED) * weights**2)
    bounds = divide(_by_subgroup(fit, parts * variation), errors) * (uneven > 0)
    if imbalance is not None and n_clusters is not None:
        parts, errors = _parts(fit, moments.units)
        total = _by_subgroup(fit, parts)
        assigned_whole = cells.by_subgroup(moments.units * fit.active) <= n_clusters
        found = divide(np.sqrt(total * np.maximum(imbalance - total, 0)), errors)
        bounds = np.maximum(bounds, found * assigned_whole)
    several = _by_subgroup(fit, totals > 0) > 1
    for subgroup in np.flatnonzero(several & (bounds > _MOST_BIAS)).tolist():
        fault = "hold too few units of unequal size or weight"
        raise needs_larger_strata(fit.regression, subgroup, fault)


def _parts(fit: Fit, units: Floats) -> tuple[Floats, Floats]:
    """Each stratum's p = pi (1/n1 + 1/n0 - 2/n), and each subgroup's denominator; both
    for the pair of arms that makes the bound largest."""
    cells, weights = fit.cells, fit.moments.weights * fit.active
    shares = cells.by_stratum(
        weights / cells.by_subgroup(weights)[cells.subgroups]
    ).sum(1)
    counts = cells.by_stratum(units)
    inverse = divide(1.0, counts[:, fit.regression.pairs]).sum(axis=-1)
    errors = np.min([_by_subgroup(fit, shares**2 * pair) for pair in inverse.T], axis=0)
    excess = inverse.max(axis=1) - divide(2.0, counts.sum(axis=1))
    return shares * np.maximum(excess, 0), np.sqrt(errors)


def _by_subgroup(fit: Fit, by_stratum: Floats) -> Floats:
    subgroups = np.zeros(len(by_stratum), dtype=np.intp)
    subgroups[fit.cells.strata] = fit.cells.subgroups
    return sum_by(1.0 * by_stratum, subgroups, fit.cells.shape[0])


def strata_by_arm(fit: Fit, place: Ints, table: Family) -> Iterator[StrataByArm]:
    """For each regression that the rows in memory would make."""
    regression = fit.regression
    if fit.standardised or regression.layout.strata is None:
        return
    if regression.layout.compares_subgroups:
        yield _FromSums(fit, regression, place, table)
        return
    for code in regression.subgroups:
        own = replace(regression, subgroups=[code], tests=[code])
        yield _FromSums(fit, own, place[:, [code]], table)


class _FromSums(StrataByArm):
    """The units of a cell count as alike, and the controls as balanced."""

    def __init__(
        self, fit: Fit, regression: Regression, place: Ints, table: Family
    ) -> None:
        cells, moments = fit.cells, fit.moments
        self._fit, self._table, self.regression, self.layout = (
            fit,
            table,
            regression,
            cells.layout,
        )
        self.name = ", ".join(self.layout.strata_columns)
        self.positions = place.reshape(len(place), -1)
        inside = fit.active & np.isin(cells.subgroups, regression.subgroups)
        self._strata, first = np.unique(cells.strata[inside], return_index=True)
        self._subgroups = cells.subgroups[inside][first]
        self.totals = self._tabled(moments.weights)
        self._squared = self._tabled(moments.squared_weights)
        if self.layout.cluster is not None:
            self._squared = np.maximum(
                self._squared, divide(self.totals**2, self.counts)
            )

    def _tabled(self, by_cell: Floats) -> Floats:
        return self._fit.cells.by_stratum(by_cell)[self._strata]

    @property
    def counts(self) -> Floats:
        return self._tabled(self._fit.moments.units)

    @property
    def assigned_equally(self) -> bool:
        shares = divide(self.counts, self.counts.sum(axis=1, keepdims=True))
        first = np.unique(self._subgroups, return_index=True, return_inverse=True)[1:]
        return (
            bool((shares == shares[first[0][first[1]]]).all())
            and not self.shares_differ
        )

    def means(self, outcome: int) -> Floats:
        return self._tabled([*self._fit.series.values()][outcome].residuals[:, 0])

    def _squares(self, arm: int, share: float) -> tuple[Floats, Floats]:
        excess = (np.arange(self.totals.shape[1]) == arm) - share
        return self._squared @ excess**2, self._squared.sum(axis=1)

    def gap_error(
        self, outcome: int, means: Floats, contrast: Floats, sizes: Floats
    ) -> float:
        fit, moments = self._fit, self._fit.moments
        number = int(
            np.flatnonzero((self.regression.contrasts == contrast).all(axis=1))[0]
        )
        signs = np.sign(np.bincount(self._subgroups, sizes))[self._subgroups, None]
        fixed = signs * self._tabled(fit.mixing[number] @ fit.weights[..., 0])
        form = [*fit.series.values()][outcome].residuals[:, 1:]
        squares = np.einsum("cv,cvu,cu->c", form, moments.products, form)
        noise = self._tabled(divide(squares * moments.squared_weights, moments.weights))
        # Clusters raise the gap's variance about as they raise the estimate's.
        tests = self.regression.layout.subgroup_contrasts[self.regression.tests]
        test = int(
            np.argmax(tests[:, self._subgroups] @ sizes - np.abs(tests).sum(axis=1) / 2)
        )
        at = self.positions[outcome, test * len(fit.mixing) + number]
        effect = max(
            float(divide(self._table.cov[at, at], (fixed**2 * noise).sum())), 1
        )
        apart = contrast * divide(sizes[:, None], self.totals) - fixed
        moved = self._spread(means, contrast, sizes)[:, None] - fixed * means
        return float(
            np.sqrt((effect * apart**2 * noise + self._squared * moved**2).sum())
        )
