"""What each arm's rows look like, from the cells' moments."""

from dataclasses import replace

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import ROUNDING, SUMMED
from mintest._experiment.arms import ArmCells, Arms
from mintest._inputs.experiment.comparisons import Comparison
from mintest._lazy.fits import Fit
from mintest._lazy.influences import Sums


def describe_arms(
    arms: Arms, fit: Fit, number: int, used: Bools, place: Ints, sums: Sums
) -> None:
    """One outcome, which uses these cells in this fit or another."""
    layout, (n_subgroups, n_arms) = fit.cells.layout, fit.cells.shape
    # Each comparison is a pair of sides, as in `Regression.by_sides`.
    sided = replace(layout, comparisons=[Comparison("", (-1, 1))])
    pair = replace(fit.regression, layout=sided, comparisons=[0])
    unknown = np.full((2 * len(fit.mixing), n_subgroups), np.nan)
    quartiles = np.full((n_subgroups, 2, 3), np.nan)

    def record_totals(place: Ints, arms_in: Ints, cells: Bools, counts: Floats) -> None:
        whole, totals = (
            _groups(fit, number, arms_in, cells),
            np.full((1, n_subgroups, 7), np.nan),
        )
        totals[0, :, :4] = np.column_stack(
            [whole.means[0], whole.sds[0], whole.sizes, counts]
        )
        arms.record_totals(pair, place, totals)

    for n, weights in enumerate(fit.regression.contrasts):
        counts = sums.get(("sides", fit), unknown)[[2 * n + 1, 2 * n]].T
        for subgroup in np.flatnonzero(counts.min(axis=1) < 2).tolist():
            # One cluster in several strata has passed for several until now.
            raise ValueError(
                f"An arm of {fit.regression.compared[n].name} has only one cluster "
                f"for {fit.regression.where(subgroup)}, and needs at least two. Name "
                "the units that were assigned, or drop that arm."
            )
        sides = _groups(fit, number, np.where(weights, weights > 0, -1), fit.active)
        arms.record(pair, place[None, :, [n]], sides, counts, quartiles)
        counts = sums.get(("compared", fit), unknown)[n]
        record_totals(place[None, :, [n]], np.where(weights, 0, -1), fit.active, counts)
    if fit.regression.are_pairs.all():  # then the other arms' rows count too
        sizes = fit.cells.by_subgroup(fit.moments.sizes * fit.active)
        arms.nobs[place] = np.abs(layout.subgroup_contrasts) @ sizes[:, None]
        counts = sums.get(("of_outcome", fit), unknown[0])
        record_totals(place[None], np.zeros(n_arms, dtype=np.intp), used, counts)


def constant_arms(fit: Fit, number: int) -> int:
    """The most in any subgroup."""
    each = _groups(fit, number, np.arange(fit.cells.shape[1]), fit.active)
    return int((~each.varies).sum(axis=-1).max())


def _groups(fit: Fit, number: int, groups: Ints, active: Bools) -> ArmCells:
    """One outcome in groups of arms within each subgroup. `groups` numbers each arm's,
    and is -1 for one that is in none."""
    cells, moments = fit.cells, fit.moments
    inside = np.flatnonzero(active & (groups[cells.arms] >= 0))
    shape = cells.shape[0], groups.max() + 1
    codes = (cells.subgroups * shape[1] + groups[cells.arms])[inside]

    def total(values: Floats) -> Floats:
        return sum_by(values[inside], codes, shape[0] * shape[1])

    form, base, noise = _described(fit, number, active)
    weights, squared = total(moments.weights), total(moments.squared_weights)
    means = divide(total(moments.weights * form[:, 0]), weights)
    gaps = form[:, 0].copy()
    gaps[inside] -= means[codes]
    within = np.einsum("cv,cvu,cu->c", form[:, 1:], moments.products, form[:, 1:])
    squares = np.maximum(total(within + moments.weights * gaps**2), 0)
    means += base * (weights > 0)
    varies = (
        squares
        > total(noise) + weights * (2 * ROUNDING * (np.abs(means) + abs(base))) ** 2
    )
    squares *= varies
    sds = np.sqrt(divide(squares, weights - divide(squared, weights)))
    by_group = [v.reshape(shape) for v in (total(moments.sizes), weights, squared)]
    return ArmCells(
        *by_group, *(v.reshape(1, *shape) for v in (means, squares, sds, varies))
    )


def _described(fit: Fit, number: int, active: Bools) -> tuple[Floats, float, Floats]:
    """A form, less a base; and the rounding error in each cell's sum of its squares."""
    cells, moments = fit.cells, fit.moments
    variables = moments.variables.outcomes[number]
    if len(variables) == 1:
        return (
            moments.forms[variables[0]],
            moments.base[variables[0]],
            0 * moments.weights,
        )
    # As `RatioOfMeans.describe`: linearised within each arm.
    codes, weights = (
        cells.subgroups * cells.shape[1] + cells.arms,
        moments.weights * active,
    )
    top, bottom = forms = moments.forms[variables].copy()
    forms[..., 0] += moments.base[variables, None]
    above, below = (
        divide(np.bincount(codes, weights * f[:, 0]), np.bincount(codes, weights))[
            codes
        ]
        for f in forms
    )
    inverse = np.divide(1, below, out=np.zeros_like(below), where=below != 0)
    ratios = above * inverse
    form = (top - ratios[:, None] * bottom) * inverse[:, None]
    form[:, 0] += ratios
    noise = SUMMED * moments.products[:, variables[0], variables[0]] * inverse**2
    return form, 0.0, noise
