"""What tables say of fits: their controls and clusters, and what a coefficient is."""

from collections.abc import Sequence

import numpy as np

from mintest._core.facts import DIFFERENCE, FitDesign, Scale
from mintest._inputs.fits.blocks import Tested


def design_of(items: Sequence[Tested]) -> FitDesign:
    names = {item.fit.cluster_names for item in items}
    return FitDesign(
        controls=tuple(map(_controls, items)),
        cluster=names.pop() if len(names) == 1 else (),
    )


def scales_of(items: Sequence[Tested]) -> tuple[Scale, ...] | None:
    """None unless some fit's coefficients are the logarithms of ratios."""
    if not any(item.fit.ratio for item in items):
        return None
    return tuple(scale for item in items for scale in _scales(item))


def _controls(item: Tested) -> tuple[str, ...]:
    """The terms that no hypothesis involves, and any absorbed effects."""
    coefficients = item.fit.coefficients
    involved = np.count_nonzero(item.restrictions.matrix, axis=0)
    effects = set(coefficients.default)
    terms = coefficients.terms or {n: [i] for i, n in enumerate(coefficients.names)}
    untested = [
        term
        for term, columns in terms.items()
        if effects.intersection(columns) and not involved[list(columns)].any()
    ]
    return (*untested, *(f"C({name})" for name in item.fit.absorbed))


def _scales(item: Tested) -> list[Scale]:
    fit, restrictions = item.fit, item.restrictions
    if fit.ratio is None:
        return [DIFFERENCE] * len(restrictions.labels)
    # An intercept, a dispersion or a function of the coefficients is no such ratio.
    others = np.delete(restrictions.matrix, list(fit.coefficients.default), axis=1)
    return [
        Scale(
            "estimate"
            if other.any() or i in restrictions.functions
            else f"log {fit.ratio}"
        )
        for i, other in enumerate(others)
    ]
