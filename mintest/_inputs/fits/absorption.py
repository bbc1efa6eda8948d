"""The design of a least-squares fit, with any fixed effects that were swept out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import crossed, orthonormalise, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.messages import Unsuited
from mintest._core.tolerances import ITERATED
from mintest._inputs.fits.interface import Equation, LeastSquares

# The dummies of all fixed effects but the largest are held densely.
_MOST_DUMMY_ENTRIES = 25_000_000
# Where they serve only to judge the sample, they may cost this many steps: the rows
# times the square of the dummies, with the largest effect counted as this many.
_MOST_OPTIONAL_WORK, _WORK_OF_STRATA = 5e8, 100
# Past that, only the effect that takes most from a sandwich, if it takes this share.
_MOST_IGNORED = 0.1


def full_design(name: str, model: LeastSquares, matrix: Floats) -> Design:
    """Leverages and the residuals of a wild draw need every fixed effect."""
    swept = _swept(model, matrix)
    if not model.fixed_effects:
        return swept
    if swept.n_rows * _count_dummies(model.fixed_effects) > _MOST_DUMMY_ENTRIES:
        raise Unsuited(
            f"The fit of {name!r} has several fixed effects with very many levels, "
            "too many for method='wild' or small_sample=True. Leave these options out."
        )
    design = _restored(swept, model.fixed_effects, model.root_weights)
    if _share_kept(design, swept) < 1 - ITERATED:
        raise Unsuited(
            f"In the fit of {name!r} the constant is part of the fixed effects, so "
            "method='wild' and small_sample=True cannot test it. Leave it out."
        )
    return design


def affordable_design(
    model: LeastSquares | Equation, matrix: Floats, clusters: Any | None
) -> Design:
    """The swept regressors give the estimates' weights, which is all a sandwich needs.

    But the fixed effects use up the sample as dummies would, so as many as are cheap
    are put back, for the warnings to see.
    """
    swept, effects = _swept(model, matrix), list(model.fixed_effects)
    work = swept.n_rows * (_count_dummies(effects) + _WORK_OF_STRATA) ** 2
    if effects and work > _MOST_OPTIONAL_WORK:
        units = (
            np.arange(swept.n_rows) if clusters is None else pd.factorize(clusters)[0]
        )
        biases = [_relative_bias(swept, e, model.root_weights, units) for e in effects]
        effects = [effects[np.argmax(biases)]] if max(biases) > _MOST_IGNORED else []
    if not effects:
        return swept
    design = _restored(swept, effects, model.root_weights)
    # A hypothesis about the constant is about the effects too.
    return design if _share_kept(design, swept) > 1 - ITERATED else swept


def _swept(model: LeastSquares | Equation, matrix: Floats) -> Design:
    basis, mixing = orthonormalise(model.regressors)
    return Design(basis, matrix @ mixing.T, None, len(model.regressors))


def _count_dummies(effects: Sequence[Ints]) -> int:
    return sum(sorted(int(codes.max()) + 1 for codes in effects)[:-1])


def _relative_bias(
    swept: Design, effect: Ints, root_weights: Floats, units: Ints
) -> float:
    """The most that one effect takes from a sandwich's mean; see `visibility`."""
    cells, dummy_values = (
        crossed(units, effect),
        Strata.of(effect, root_weights).dummy_values,
    )
    bias = sum_by(swept.weights * dummy_values, cells, int(cells.max()) + 1) ** 2
    return float((bias.sum(axis=1) / (swept.weights**2).sum(axis=1)).max())


def _restored(swept: Design, effects: Sequence[Ints], root_weights: Floats) -> Design:
    largest, *others = sorted(effects, key=np.max, reverse=True)
    strata = Strata.of(largest, root_weights)
    dummies = [np.arange(c.max() + 1)[:, None] == c for c in others]
    columns = np.vstack([swept.basis, *(dummy * root_weights for dummy in dummies)])
    lengths = np.linalg.norm(columns, axis=1)
    basis = orthonormalise(strata.absorb(columns), lengths)[0]
    return Design(basis, swept.weights @ basis.T, strata, len(basis) + strata.count)


def _share_kept(design: Design, swept: Design) -> float:
    """Of the estimate that loses most of its weights to the fixed effects."""
    kept = np.linalg.norm(design.contrasts, axis=1)
    return float((kept / np.linalg.norm(swept.contrasts, axis=1)).min())
