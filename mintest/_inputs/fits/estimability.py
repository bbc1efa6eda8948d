"""Whether the data determine a restriction, and whether a fit has found it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from mintest._core.algebra import divide, not_estimable, orthonormalise
from mintest._core.arrays import Bools, Floats, Ints

# A Newton step longer than this many standard errors shows an unfinished fit.
LONGEST_STEP = 0.1


def span_of(predictors: Sequence[tuple[Ints, Any]], size: int) -> Floats:
    """Rows that span the estimable combinations of a model's parameters.

    Each linear predictor is the positions of its parameters, and their regressors.
    """
    positions, exog = predictors[0]
    if np.array_equal(positions, np.arange(size)):
        return exog
    unit = np.eye(size)
    rows = [
        np.linalg.qr(exog, mode="r") @ unit[positions] for positions, exog in predictors
    ]
    others = np.delete(
        unit, np.concatenate([positions for positions, _ in predictors]), axis=0
    )
    return np.vstack([*rows, others])


def projected(regressors: Floats, instruments: Floats) -> Floats:
    """The first stage's predictions. Both have the rows along their last axis."""
    basis = orthonormalise(instruments)[0]
    return regressors @ basis.T @ basis


def independent_columns(exog: Floats) -> Bools:
    """As many columns as are linearly independent."""
    lengths = np.linalg.norm(exog, axis=0)
    rank = len(orthonormalise(exog.T, lengths)[0])
    if rank == len(lengths):
        return np.ones(rank, dtype=bool)
    pivots = linalg.qr(divide(exog, lengths), mode="r", pivoting=True)[1]
    return np.isin(np.arange(len(lengths)), pivots[:rank])


def outside_span(matrix: Floats, span: Floats) -> Ints:
    """The restrictions that are not estimable."""
    lengths = np.linalg.norm(span, axis=0)
    return not_estimable(matrix, orthonormalise(span.T, lengths)[1], lengths)


def unsettled(influence: Floats) -> Bools:
    """Which estimates a further Newton step, the sum of their influence, would move.

    Optimisers report convergence under perfect separation, where the estimate is on
    its way to infinity; this does not.
    """
    step, error = np.abs(influence.sum(axis=1)), np.linalg.norm(influence, axis=1)
    return ~(step <= LONGEST_STEP * error)
