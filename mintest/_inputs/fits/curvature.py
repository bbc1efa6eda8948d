"""Whether functions of the coefficients are near enough to their tangents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from mintest._core.algebra import correlation, spectrum
from mintest._core.arrays import Floats
from mintest._core.tolerances import ITERATED
from mintest._inputs.fits.functions import Tangent

# For a ratio of two equal, independent effects, this is a denominator with t near 5.
_MOST_SIZE = 0.075
_NEAR, _MOST_STEPS = 0.02, 20  # in standard errors; of Newton's method
_COLLAPSED = 0.01  # the share of an eigenvalue that is left


@dataclass(frozen=True)
class Curvature:
    """What is lost by putting tangents in the place of a fit's hypotheses."""

    curved: tuple[int, ...] = ()  # the hypotheses that the delta method serves badly
    coincide: bool = False
    can_all_hold: bool = True


def measure_curvature(
    tangents: Mapping[int, Tangent],
    matrix: Floats,
    values: Floats,
    params: Floats,
    cov: Floats,
) -> Curvature:
    """`tangents` says which rows of the restriction R b = q come from functions."""
    if not tangents:
        return Curvature()
    # A hypothesis that involves a NaN will be refused.
    cov = np.where(np.isfinite(cov), cov, 0)
    params = np.where(np.isfinite(params), params, 0)
    every = [
        tangents.get(i) or Tangent("", row @ params - q, row, partial(_plane, row, q))
        for i, (row, q) in enumerate(zip(matrix, values, strict=True))
    ]
    return Curvature(
        tuple(i for i, tangent in tangents.items() if _is_curved(tangent, params, cov)),
        _coincide(every, params, cov),
        _can_all_hold(matrix, matrix @ params - values, cov),
    )


def _plane(row: Floats, value: float, point: Floats) -> tuple[float, Floats]:
    return float(row @ point - value), row


def _is_curved(tangent: Tangent, params: Floats, cov: Floats) -> bool:
    """Whether a test that needs no tangent disputes the ends of the 95% interval.

    That test takes the distance to the nearest coefficients that give such a value. For
    a ratio it is Fieller's.
    """
    variance = tangent.gradient @ cov @ tangent.gradient
    if not variance > 0:
        return False  # it will be refused
    size = 0.0
    for side in special.ndtri([0.025, 0.975]):
        end = tangent.value + side * np.sqrt(variance)
        found = _nearest([tangent], end, params, cov)
        size += 1 if found is None else special.ndtr(-found[0])
    return size > _MOST_SIZE


def _coincide(tangents: Sequence[Tangent], params: Floats, cov: Floats) -> bool:
    """Whether some say the same under the null, though their tangents differ here.

    So do a ratio and a difference, and a Wald test would count them as two.
    """
    gradients = np.array([tangent.gradient for tangent in tangents])
    found = _nearest(tangents, 0.0, params, cov) if len(tangents) > 1 else None
    if found is None:
        return False
    here, there = (
        spectrum(correlation(c))[0] for c in (gradients @ cov @ gradients.T, found[1])
    )
    return bool((there < _COLLAPSED * here).any())


def _can_all_hold(gradients: Floats, effects: Floats, cov: Floats) -> bool:
    """Tangents that are linearly dependent seldom meet in a point."""
    joint = gradients @ cov @ gradients.T
    if not np.diag(joint).min() > 0:
        return True
    values, vectors = spectrum(correlation(joint))
    statistics = effects / np.sqrt(np.diag(joint))
    misfit = np.linalg.norm(statistics @ vectors[:, values == 0])
    return bool(misfit <= ITERATED * np.linalg.norm(statistics))


def _nearest(
    tangents: Sequence[Tangent], target: float, params: Floats, cov: Floats
) -> tuple[float, Floats] | None:
    """The Mahalanobis distance to where the functions take this value, and their
    covariance there. None if Newton's method finds no such place."""
    found = [(tangent.value, tangent.gradient) for tangent in tangents]
    move, previous = np.zeros(len(params)), np.inf
    for number in range(_MOST_STEPS):
        values, gradients = map(np.array, zip(*found, strict=True))
        with np.errstate(all="ignore"):
            joint = gradients @ cov @ gradients.T
            errors, corr = np.sqrt(np.diag(joint)), correlation(joint)
            left = (target - values) / errors
            if not np.isfinite([left, *corr]).all():
                return None
            gaps = left + gradients @ move / errors
            weights = np.linalg.pinv(corr, rcond=ITERATED, hermitian=True) @ gaps
            distance = float(np.sqrt(abs(weights @ gaps)))
            if max(np.abs(left).max(), abs(distance - previous)) < _NEAR:
                return distance, joint
            # Full steps can swing to and fro for ever, so the later ones are halved.
            step = cov @ gradients.T @ (weights / errors) - move
            move, previous = move + step / (1 if number < 3 else 2), distance
            found = [tangent.elsewhere(params + move) for tangent in tangents]
    return None
