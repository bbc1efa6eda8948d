"""The design of a least-squares fit, with any fixed effects that were swept out."""

import numpy as np

from mintest._core.algebra import orthonormalise
from mintest._core.arrays import Floats
from mintest._core.design import Design, Strata
from mintest._core.tolerances import ITERATED
from mintest._inputs.fits.interface import LeastSquares

# The dummies of all fixed effects but the largest are held densely.
_MOST_DUMMY_ENTRIES = 25_000_000


def design_of(name: str, model: LeastSquares, matrix: Floats, in_full: bool) -> Design:
    """The swept regressors give the estimates' weights, which is all a sandwich needs.

    Leverages and the residuals of a wild draw need the design `in_full`.
    """
    basis, mixing = orthonormalise(model.regressors)
    swept = Design(basis, matrix @ mixing.T, None, len(model.regressors))
    if not (in_full and model.fixed_effects):
        return swept

    largest, *others = sorted(model.fixed_effects, key=np.max, reverse=True)
    if len(largest) * sum(int(c.max()) + 1 for c in others) > _MOST_DUMMY_ENTRIES:
        raise ValueError(
            f"The fit of {name!r} has several fixed effects with very many levels, "
            "too many for method='wild' or small_sample=True. Leave these options out."
        )
    strata = Strata.of(largest, model.root_weights)
    dummies = [np.arange(c.max() + 1)[:, None] == c for c in others]
    columns = np.vstack([basis, *(dummy * model.root_weights for dummy in dummies)])
    lengths = np.linalg.norm(columns, axis=1)
    basis = orthonormalise(strata.absorb(columns), lengths)[0]
    contrasts = swept.weights @ basis.T
    kept = np.linalg.norm(contrasts, axis=1) / np.linalg.norm(swept.contrasts, axis=1)
    if kept.min() < 1 - ITERATED:
        raise ValueError(
            f"In the fit of {name!r} the constant is part of the fixed effects, so "
            "method='wild' and small_sample=True cannot test it. Leave it out."
        )
    return Design(basis, contrasts, strata, len(basis) + strata.count)
