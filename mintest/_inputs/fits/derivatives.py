"""Numerical derivatives that do not depend on how the regressors are coded.

With a year and its square, the coefficients' errors are huge and cancel. A step in one
coefficient alone then leaves the region that the data allow, and the gradient's own
error does not cancel. So steps follow the principal axes of the covariance.
"""

from collections.abc import Callable

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.tolerances import CONVERGED, ITERATED, TIED

_STEP = 1e-4  # in standard errors


def steps_for(params: Floats, cov: Floats) -> Floats:
    """Columns that span the coefficients, each equally long in standard errors."""
    params, cov = (np.where(np.isfinite(a), a, 0) for a in (params, cov))
    errors = np.sqrt(np.abs(np.diag(cov)))
    errors = np.where(
        errors > 0, errors, np.maximum(np.abs(params), 1) * ITERATED / _STEP
    )
    corr = cov / np.outer(errors, errors)
    np.fill_diagonal(corr, 1)
    values, vectors = np.linalg.eigh((corr + corr.T) / 2)
    values = np.abs(values)
    # Too few clusters, or collinear regressors, leave axes with no length of their own.
    roots = np.sqrt(np.maximum(values, values[values > CONVERGED * values.max()].min()))
    # No step may drown in the rounding of the coefficients.
    share = max(_STEP, TIED * np.abs(params / errors).max() / roots.min())
    half = errors[:, None] * vectors * roots * share / 2
    return 2 * (params[:, None] + half - params[:, None])  # which add without rounding


def changes(
    function: Callable[[Floats], Floats], params: Floats, steps: Floats
) -> Floats:
    """Of the function, as (outputs, steps)."""
    return (
        np.array([function(params + step) for step in steps.T]).T
        - np.atleast_1d(function(params))[:, None]
    )


def in_coefficients(along: Floats, steps: Floats) -> Floats:
    """Gradients, from the changes along the steps."""
    scale = np.abs(steps).max(axis=1)
    return np.linalg.solve(steps.T / scale, along.T).T / scale
