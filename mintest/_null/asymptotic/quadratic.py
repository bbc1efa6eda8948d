"""The tail of a weighted sum of squared normals."""

import numpy as np
from scipy import optimize

from mintest._core.arrays import Floats
from mintest._core.tolerances import RECOMPUTED, TIED

_POLE = 0.5 - TIED  # just short of where the generating function ends
_DIRECTION = np.exp(1j * np.pi / 3)


def weighted_chi2_sf(statistic: float, weights: Floats) -> float:
    """P(sum of w_j Z_j^2 > statistic), by inverting the moment generating function.

    The contour starts at the saddle point, which keeps tiny tails accurate, and leans
    to the right, so that the integrand dies out exponentially instead of oscillating.
    """
    if statistic < RECOMPUTED * weights.max():
        return 1.0
    x, scaled = statistic / weights.max(), weights[weights > 0] / weights.max()

    def slope(s: float) -> float:
        return float((scaled / (1 - 2 * scaled * s)).sum() - x - 1 / s)

    if slope(_POLE) < 0:
        return 0.0
    saddle = optimize.brentq(slope, RECOMPUTED, _POLE)
    curvature = (2 * (scaled / (1 - 2 * scaled * saddle)) ** 2).sum() + saddle**-2
    # The trapezoid rule in log distance converges geometrically.
    step = 0.08
    distances = np.exp(np.arange(-30, 36, step)) / np.sqrt(curvature)
    s = saddle + distances * _DIRECTION
    exponent = -0.5 * np.log1p(-2 * np.outer(s, scaled)).sum(axis=1) - s * x
    integral = (np.exp(exponent) / s * _DIRECTION * distances).sum() * step
    return float(np.clip(integral.imag / np.pi, 0, 1))
