"""A model's regressors in many draws, and their weighted products.

Shapes count B draws (or 1), n rows, d regressors that move with the arms, and q that
do not: p in all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import orthonormalise, transposed
from mintest._core.arrays import Bools, Floats

_MOST_KEPT_PRODUCTS = 2**21


@dataclass(frozen=True)
class StackedDesigns:
    """Orthonormal in the sample, so that a year and its square cost no digits."""

    moving: Floats  # (B, d, n)
    fixed: Floats  # (q, n)
    mixing: Floats  # (p, p): from the model's regressors to these, the moving first
    moves: Bools  # (p,): of the model's regressors
    explained: Floats  # (d, n): what the fixed ones take off the moving
    products: Floats | None  # (q (q + 1) / 2, n): of the fixed ones, unless too many

    @classmethod
    def of(cls, exog: Floats, moves: Bools) -> StackedDesigns:
        """The sample's own, from `exog` (p, n) of full rank."""
        lengths = np.linalg.norm(exog, axis=1)
        fixed, to_fixed = orthonormalise(exog[~moves], lengths[~moves])
        slopes = exog[moves] @ fixed.T
        moving, to_moving = orthonormalise(exog[moves] - slopes @ fixed, lengths[moves])
        d, q = len(moving), len(fixed)
        if d + q < len(exog):
            raise np.linalg.LinAlgError
        slopes, mixing = to_moving @ slopes, np.zeros((d + q, d + q))
        mixing[:d, moves], mixing[:d, ~moves] = to_moving, -slopes @ to_fixed
        mixing[d:, ~moves] = to_fixed
        first, second = np.triu_indices(q)
        few = len(first) * exog.shape[1] <= _MOST_KEPT_PRODUCTS
        products = fixed[first] * fixed[second] if few else None
        return cls(moving[None], fixed, mixing, moves, slopes @ fixed, products)

    def moved(self, regressors: Floats) -> StackedDesigns:
        """With other values (B, d, n) of the model's moving regressors."""
        mixing = self.mixing[: regressors.shape[1], self.moves]
        moving = mixing * regressors if mixing.size == 1 else mixing @ regressors
        return replace(self, moving=np.subtract(moving, self.explained, out=moving))

    def only(self, draws: Bools) -> StackedDesigns:
        return (
            replace(self, moving=self.moving[draws]) if len(self.moving) > 1 else self
        )

    def combined(self, coefficients: Floats) -> Floats:
        """(B, m, n), from coefficients (B, m, p)."""
        (n_draws, m), d = coefficients.shape[:2], self.moving.shape[1]
        flat = coefficients[..., d:].reshape(n_draws * m, -1)
        combined = (flat @ self.fixed).reshape(n_draws, m, -1)
        if d == 1:  # matmul is slow with one term
            combined += coefficients[..., :1] * self.moving
        elif d:
            combined += coefficients[..., :d] @ self.moving
        return combined

    def sums(self, values: Floats) -> Floats:
        """(B, p): of each regressor times the values (B, n)."""
        moving, fixed = (self.moving @ values[..., None])[..., 0], values @ self.fixed.T
        return np.hstack(
            [moving, np.broadcast_to(fixed, (len(moving), fixed.shape[1]))]
        )

    def gram(self, weights: Floats) -> Floats:
        """(B, p, p), under weights (B, n)."""
        weighted, fixed = self.moving * weights[:, None], self.fixed
        (n_draws, d, n), q = weighted.shape, len(fixed)
        gram = np.empty((n_draws, d + q, d + q))
        if self.products is None:
            gram[:, d:, d:] = (fixed * weights[:, None]) @ fixed.T
        else:
            upper = np.arange(q)[:, None] <= np.arange(q)
            corner, sums = gram[:, d:, d:], weights @ self.products.T
            corner[:, upper] = transposed(corner)[:, upper] = sums
        if d:
            gram[:, :d, :d] = weighted @ transposed(self.moving)
            gram[:, :d, d:] = (weighted.reshape(-1, n) @ fixed.T).reshape(n_draws, d, q)
            gram[:, d:, :d] = transposed(gram[:, :d, d:])
        return gram
