"""What each arm's rows look like, for the tables."""

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats, Ints
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.experiment.rows import Regression


def describe_arms(
    values: Floats, layout: Layout, group: Regression
) -> tuple[Floats, Floats, Ints]:
    """Means and standard deviations (outcomes by subgroups by arms), and the rows."""
    shape = len(group.subgroups), len(layout.arm_names)
    cells = group.layers(layout) * shape[1] + layout.arms[group.rows]
    members = 1.0 * (cells == np.arange(shape[0] * shape[1])[:, None])
    sizes = members.sum(axis=1)
    totals, df = sizes, sizes - 1
    if layout.weights is not None:
        members *= layout.weights[group.rows]
        totals = members.sum(axis=1)
        df = totals - divide((members**2).sum(axis=1), totals)
    means = divide(values @ members.T, totals)
    squares = np.empty_like(means)
    for row, own, total in zip(values, means, squares, strict=True):
        deviations = own.take(cells)
        deviations -= row
        total[:] = members @ np.square(deviations, out=deviations)
    sds = np.sqrt(divide(squares, df))
    return means.reshape(-1, *shape), sds.reshape(-1, *shape), sizes.reshape(shape)


def is_binary(values: Floats) -> bool:
    # The first few rows settle it for most outcomes.
    parts = (values[:64], values)
    return all(((v == 0) | (v == 1) | np.isnan(v)).all() for v in parts)
