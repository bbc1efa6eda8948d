"""Whether the data determine a restriction, and whether a fit has found it."""

import numpy as np

from mintest._core.algebra import not_estimable, orthonormalise
from mintest._core.arrays import Bools, Floats, Ints

# A Newton step longer than this many standard errors shows an unfinished fit.
LONGEST_STEP = 0.1


def span_of(exog: Floats, regressor_of: Ints) -> Floats:
    """Rows that span the estimable combinations of a model's parameters."""
    width, size = exog.shape[1], len(regressor_of)
    if size == width:
        return exog
    triangle = np.linalg.qr(exog, mode="r")
    if (regressor_of >= 0).all():  # multinomial: the same regressors for each choice
        return np.kron(np.eye(size // width), triangle)
    unit = np.eye(size)
    return np.vstack([triangle @ unit[regressor_of >= 0], unit[regressor_of < 0]])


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
