"""The regressions of `by_arm` where whole clusters are permuted."""

from itertools import combinations_with_replacement

import numpy as np

from mintest._core.algebra import transposed
from mintest._core.arrays import Bools, Floats
from mintest._core.tolerances import REDUNDANT
from mintest._covariance.leverage import WITH_LEVERAGE, correct_clusters
from mintest._resampling.engines.batch import Estimates, KernelRequest
from mintest._resampling.engines.by_arm import ArmFit, PermutedLin
from mintest._resampling.engines.moments import folded
from mintest._resampling.engines.unit_chunks import UnitChunk


class PermutedLinClustered(PermutedLin):
    """A cluster is in one arm, so one correction for leverage serves all the arms."""

    clustered = True

    def width_for(self, request: KernelRequest) -> int:
        n_series, n_slots = self._series.shape[:2]
        return n_slots * (n_slots + 1) + n_series + self.positions.size

    def _on_chunk(
        self,
        fits: list[ArmFit],
        arm_masks: list[Bools],
        chunk: UnitChunk,
        request: KernelRequest,
    ) -> tuple[Estimates, Bools]:
        p, shape = self._p, (len(arm_masks[0]), len(chunk.slots), len(chunk.order))
        weights: Floats = np.zeros(shape)
        for fit, mask in zip(fits, arm_masks, strict=True):
            for number, slot in enumerate(chunk.slots[:, : p + 1]):
                weights[:, number] += mask * chunk.spread(
                    fit.weights[:, chunk.strata], slot
                )
        exact = np.zeros((len(weights), len(fits)), dtype=bool)
        if self._block.cov_type in WITH_LEVERAGE:
            squares = np.einsum("bru,bru->b", weights, weights)[:, None]
            flat, inestimable_part = correct_clusters(
                weights.reshape(len(weights), 1, -1), _hat(fits, arm_masks, chunk, p)
            )
            by_arm = [(inestimable_part[:, 0] * mask).sum(axis=1) for mask in arm_masks]
            weights = flat.reshape(shape)
            exact = np.stack(by_arm, -1) > REDUNDANT * squares

        # By clusters, the weights times each series; then times the residuals.
        sums = weights.transpose(2, 0, 1) @ chunk.slots.transpose(2, 0, 1)
        sums = np.ascontiguousarray(sums.transpose(1, 2, 0))
        x, dummy, y = np.split(sums, [p, p + 1], axis=1)
        scores = np.zeros((len(weights), *self.positions.shape, shape[-1]))
        signs = self._restrictions * self._factor
        for fit, mask, column in zip(fits, arm_masks, signs.T, strict=True):
            score = y - transposed(fit.slopes) @ x
            score -= transposed(fit.intercepts).take(chunk.of_units, axis=-1) * dummy
            for contrast in np.flatnonzero(column):
                scores[:, :, contrast] += score * (column[contrast] * mask)[:, None]
        scores = scores.reshape(len(scores), -1, shape[-1])
        return Estimates(scores[..., 0], chunk.in_given_order(scores)), exact


def _hat(
    fits: list[ArmFit], arm_masks: list[Bools], chunk: UnitChunk, p: int
) -> Floats:
    """Each cluster's block of the hat matrix, (B, r, r, G) for r slots."""
    n_slots, (first, second) = len(chunk.slots), np.triu_indices(p)
    hat = np.zeros((len(arm_masks[0]), n_slots, n_slots, len(chunk.order)))
    for i, j in combinations_with_replacement(range(n_slots), 2):
        both = chunk.slots[i, : p + 1, None] * chunk.slots[j, : p + 1]
        both = (both + both.swapaxes(0, 1)) / 2
        xx = both[first, second]
        for fit, mask in zip(fits, arm_masks, strict=True):
            entry = chunk.spread(fit.leverages[:, chunk.strata], both[p])
            entry += folded(fit.inverse) @ xx
            hat[:, i, j] += entry * mask
        hat[:, j, i] = hat[:, i, j]
    return hat
