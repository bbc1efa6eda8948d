"""A permutation test at every constant effect, from four numbers for each draw.

With u the sample's t at a hypothesised effect, a draw's estimate is linear in u and its
variance quadratic. So its t is (a + b u) / sqrt(1 + c u + d u^2), and whether that is
as extreme as u changes only at the real roots of a quartic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.tolerances import RECOMPUTED, TIED, VANISHED
from mintest._null.plan import Plan


@dataclass(frozen=True)
class Inversion:
    terms: Floats  # (k, 4, B): a, b, c and d; NaN where a draw has no statistic
    pooled: bool  # the sample counts as one of the draws

    def only(self, members: Bools) -> Inversion:
        return Inversion(self.terms[members], self.pooled)

    def tails(self, statistics: Floats, sign: int) -> Floats:
        counts = [
            np.count_nonzero(_as_extreme(terms, u, sign))
            for terms, u in zip(self.terms, statistics, strict=True)
        ]
        return (np.array(counts) + self.pooled) / (self.terms.shape[2] + self.pooled)

    def accepted(self, levels: Floats, plan: Plan) -> tuple[Floats, Floats]:
        """The largest and the smallest u whose p-value is above its level."""
        n_counted = self.terms.shape[2] + self.pooled
        needed = np.floor(levels * n_counted * (1 + RECOMPUTED)) + 1 - self.pooled
        signs = plan.signs * ~plan.two_sided
        ends = np.array(list(map(_hull, self.terms, needed, signs)))
        return ends[:, 1], ends[:, 0]


def _as_extreme(terms: Floats, u: Floats | float, sign: float) -> Bools:
    """A sign of 0 is two-sided. A statistic that does not exist counts as extreme."""
    a, b, c, d = terms
    with np.errstate(all="ignore"):
        t = (a + b * u) / np.sqrt(1 + c * u + d * u**2)
    drawn, observed = (sign * t, sign * u) if sign else (np.abs(t), np.abs(u))
    return ~(drawn < observed - TIED * (1 + np.abs(observed)))


def _hull(terms: Floats, needed: float, sign: float) -> tuple[float, float]:
    """Of the u at which at least so many draws are as extreme."""
    if needed <= 0:
        return -np.inf, np.inf
    a, b, c, d = terms
    with np.errstate(all="ignore"):
        reach = np.sqrt(a**2 + (b - a * c / 2) ** 2 / (d - c**2 / 4))  # the largest |t|
    # Draws that cannot reach a u that is accepted on both sides change neither end.
    for inner in np.quantile(np.nan_to_num(np.abs(a)), 1 - needed / len(a)) * _SHORT:
        counts = [_as_extreme(terms, u, sign).sum() for u in (-inner, inner)]
        if min(counts) >= needed:
            break
    else:
        inner = 0
    terms = terms[:, ~(reach < inner * (1 - TIED))]
    roots = _roots(np.nan_to_num(terms))
    outside = 1 + np.abs(roots).max(axis=0)
    between = np.vstack([-outside, (roots[1:] + roots[:-1]) / 2, outside])
    states = _as_extreme(terms, between, sign) * 1
    order = np.argsort(roots, axis=None)
    edges = np.concatenate([[-np.inf], roots.ravel()[order], [np.inf]])
    changes = np.append(states[0].sum(), np.diff(states, axis=0).ravel()[order])
    kept = np.flatnonzero((np.cumsum(changes) >= needed) & (np.diff(edges) > 0))
    low, high = (edges[kept[0]], edges[kept[-1] + 1]) if len(kept) else (0.0, 0.0)
    return min(low, -inner) if inner else low, max(high, inner) if inner else high


_SHORT = np.array([0.97, 0.9, 0.7, 0.4])  # of the critical value at the estimate


def _roots(terms: Floats) -> Floats:
    """(4, B), ascending: the real parts, for u^2 (1 + c u + d u^2) - (a + b u)^2."""
    a, b, c, d = terms
    companion = np.tile(np.eye(4, k=-1), (len(a), 1, 1))
    companion[:, 0] = (
        np.array([-c, b**2 - 1, 2 * a * b, a**2]) / np.maximum(d, VANISHED)
    ).T
    return np.sort(np.linalg.eigvals(companion).real, axis=1).T
