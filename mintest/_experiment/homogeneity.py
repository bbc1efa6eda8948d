"""For each moderator, the test that its subgroups' effects are all equal."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from mintest._core.algebra import correlation, divide, spectrum
from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._inputs.experiment.layout import Layout


def equal_effects(
    table: Family, layouts: Sequence[Layout], places: Iterable[Ints]
) -> Floats:
    """Each row has the raw Wald p-value of its outcome, moderator and comparison."""
    pvalues = np.full(len(table), np.nan)
    for layout, place in zip(layouts, places, strict=True):
        effects = layout.subgroup_contrasts.sum(axis=1) != 0
        for rows in np.moveaxis(place, 1, -1).reshape(-1, len(effects)):
            compared = rows[effects if effects.any() else slice(None)]
            compared = compared[table.testable[compared]]
            matrix = np.eye(len(compared))
            if effects.any() and layout.slope is None:
                matrix = matrix[1:] - matrix[:1]
            if len(matrix):
                pvalues[rows] = _wald(table, compared, matrix)
    return pvalues


def _wald(table: Family, rows: Ints, matrix: Floats) -> float:
    """Welch's F, whose denominator has the harmonic mean of the rows' freedom."""
    cov = matrix @ table.cov[np.ix_(rows, rows)] @ matrix.T
    values, vectors = spectrum(correlation(cov))
    scores = matrix @ table.estimates[rows] / np.sqrt(np.diag(cov)) @ vectors
    statistic, rank = divide(scores**2, values).sum(), np.count_nonzero(values)
    precision = 1 / np.diag(table.cov)[rows]
    kept = 1 - precision / precision.sum() * (len(matrix) < len(rows))
    noise = max((kept**2 / table.df[rows]).sum(), 1e-12)
    statistic /= rank * (1 + 2 * (rank - 1) / (rank * (rank + 2)) * noise)
    return float(special.fdtrc(rank, rank * (rank + 2) / (3 * noise), statistic))
