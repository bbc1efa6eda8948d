"""Estimates that average each arm's own predictions over the rows of all the arms.

Columns come in the layout of `Regression`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import RANK
from mintest._resampling.engines.least_squares import AveragedEffects, inner_products
from mintest._resampling.engines.packing import SortedStrata


@dataclass(frozen=True)
class Averages:
    restrictions: Floats  # (m, L), on the L dummies, by subgroup and then by arm
    n_arms: int

    @classmethod
    def of(cls, block: LinearBlock) -> Averages | None:
        by_arm = block.by_arm
        return cls(by_arm.restrictions, by_arm.n_arms) if by_arm else None

    def __call__(
        self,
        regressors: Floats,
        outcomes: Floats,
        dummy_values: Floats,
        held: Floats | float,
        strata: SortedStrata,
    ) -> AveragedEffects:
        counted = dummy_values[-1] * held
        cells = strata.totals(dummy_values[0] * counted)
        by_subgroup = (len(cells), -1, self.n_arms, cells.shape[-1])
        sizes = np.repeat(cells.reshape(by_subgroup).sum(axis=2), self.n_arms, axis=1)
        totals = sizes[..., strata.starts].sum(axis=-1, keepdims=True)
        shares = divide(sizes, totals)
        weights = self.restrictions @ (dummy_values[-1] * divide(shares, cells))

        # The means of the controls over all the arms, as each arm's slopes meet them.
        means = divide(inner_products(counted, regressors[0]), totals)
        width = means.shape[-1] // self.n_arms
        shape = (len(means), len(totals[0]) // self.n_arms, self.n_arms, self.n_arms)
        overall = means.reshape(*shape, width).sum(axis=(2, 3))
        signs = self.restrictions.reshape(-1, *shape[1:3])
        contrasts = np.einsum("mga,bgp->bmap", signs, overall)
        contrasts = contrasts.reshape(*weights.shape[:2], means.shape[-1])

        held_weights = weights * held
        effects = inner_products(outcomes, held_weights)
        empty = ((shares > RANK) & ~(cells > RANK * sizes))[..., strata.starts]
        inestimable = (empty.any(axis=-1) | ~(totals[..., 0] > 0)) @ (
            self.restrictions.T != 0
        )
        return AveragedEffects(
            contrasts - inner_products(held_weights, regressors[0]),
            weights,
            np.where(inestimable[:, None], np.nan, effects),
            (held_weights * weights).sum(axis=-1),
        )
