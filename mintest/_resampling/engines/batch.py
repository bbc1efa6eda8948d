"""Results in a batch of draws: each block's, and the whole family's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import diagonal, transposed
from mintest._core.arrays import Floats, Ints
from mintest._covariance.classical import Homoskedastic, classical_cov


@dataclass(frozen=True)
class Estimates:
    """One block's results in a batch of draws."""

    effects: Floats  # draws by hypotheses, less their values under the null
    scores: Floats | None  # draws by hypotheses by units; None if `variances` will do
    homoskedastic: Homoskedastic | None = None
    own_cov: Floats | None = None
    variances: Floats | None = None


@dataclass(frozen=True)
class Joint:
    """The whole family's results in a batch of draws."""

    effects: Floats
    variances: Floats  # what each hypothesis is studentised by
    cov: Floats | None  # what the global statistic uses; None if not asked for

    @classmethod
    def of_batches(cls, batches: Sequence[Joint]) -> Joint:
        if len(batches) == 1:
            return batches[0]
        covs = [batch.cov for batch in batches if batch.cov is not None]
        return cls(
            np.concatenate([batch.effects for batch in batches]),
            np.concatenate([batch.variances for batch in batches]),
            np.concatenate(covs) if covs else None,
        )

    def reordered(self, order: Ints) -> Joint:
        if np.array_equal(order, np.arange(len(order))):
            return self
        cov = None if self.cov is None else self.cov[:, order[:, None], order]
        return Joint(self.effects[:, order], self.variances[:, order], cov)


def stack_blocks(
    parts: Sequence[Estimates], counts: Floats | None, with_cov: bool
) -> Joint:
    """Stack blocks; `counts` says how often each draw holds each unit."""
    effects = np.concatenate([part.effects for part in parts], axis=1)
    classical = [part.homoskedastic for part in parts if part.homoskedastic]
    if len(classical) == len(parts):
        cov = classical_cov(classical, counts)
        return Joint(effects, diagonal(cov), cov)
    if len(parts) == 1 and parts[0].own_cov is not None:
        return Joint(effects, diagonal(parts[0].own_cov), parts[0].own_cov)
    if not with_cov:
        return Joint(effects, np.hstack([variances_of(p, counts) for p in parts]), None)

    stacked = [part.scores for part in parts if part.scores is not None]
    scores = np.concatenate(stacked, axis=1) if len(parts) > 1 else stacked[0]
    cov = _outer_products(scores, counts)
    variances = diagonal(cov).copy()
    ends = np.cumsum([part.effects.shape[1] for part in parts])
    for end, part in zip(ends, parts, strict=True):
        if part.homoskedastic or part.own_cov is not None:
            variances[:, end - part.effects.shape[1] : end] = variances_of(part, counts)
    return Joint(effects, variances, cov)


def _outer_products(scores: Floats, counts: Floats | None) -> Floats:
    # On small matrices, the symmetric product that NumPy picks for x @ x.T is slow.
    if scores.shape[1] ** 2 * scores.shape[2] < 1e6:
        weighted = scores.copy() if counts is None else scores * counts[:, None]
        return weighted @ transposed(scores)
    if counts is not None:
        scores *= np.sqrt(counts)[:, None]
    return scores @ transposed(scores)


def variances_of(part: Estimates, counts: Floats | None) -> Floats:
    """The variances that the block's own type of covariance gives."""
    if part.homoskedastic:
        return diagonal(classical_cov([part.homoskedastic], counts))
    if part.own_cov is not None:
        return diagonal(part.own_cov)
    if part.variances is not None:
        return part.variances
    assert part.scores is not None
    weighted = part.scores if counts is None else part.scores * counts[:, None]
    return np.einsum("bku,bku->bk", weighted, part.scores)
