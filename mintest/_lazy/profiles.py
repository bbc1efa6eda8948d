"""What each arm's rows look like, from the cells' moments."""

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import ROUNDING, SUMMED
from mintest._experiment.arms import ArmCells
from mintest._lazy.fits import Fit


def describe_groups(fit: Fit, number: int, groups: Ints, active: Bools) -> ArmCells:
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
