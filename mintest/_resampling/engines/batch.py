"""Results in a batch of draws: each block's, and the whole family's.

Shapes count B draws, G units and K hypotheses: m contrasts for each of k outcomes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mintest._core.algebra import diagonal, transposed
from mintest._core.arrays import Floats, Ints
from mintest._covariance.classical import Homoskedastic, classical_cov

_FEW_SERIES, _FEW_UNITS = 6, 128
_CACHE_NUMBERS = 2**16  # what the inner cache holds


@dataclass(frozen=True)
class Estimates:
    """One block's results in a batch of draws, as far as some units give them."""

    effects: Floats  # (B, K), less their values under the null
    scores: Floats | None  # (B, K, G); None if the rest will do
    homoskedastic: Homoskedastic | None = None
    own_cov: Floats | None = None  # (B, K, K)
    variances: Floats | None = None  # (B, K)
    scale: Floats | None = None  # (B, 1, 1), by which the scores are yet to grow


@dataclass(frozen=True)
class KernelRequest:
    """What is asked of a block."""

    cov: bool  # the covariances, beyond the variances
    counted: bool = False  # the draws say how often they hold each unit
    cubes: bool = False  # the sums of the scores' cubes too
    chunks: Sequence[slice] = (slice(None),)  # the units, in pieces that fit the cache
    alone: bool = True  # no other block shares its units, and so needs its scores

    @property
    def needs_scores(self) -> bool:
        """Whether each unit's scores are needed, and not just the block's sandwich."""
        return self.cubes or (self.cov and not self.alone)


class BlockKernel:
    """A block under one kind of draw. Draws have shape (B, G)."""

    positions: Ints  # (k, m): where they stand in the family
    width: int  # about how many numbers it holds at once for each draw and unit
    # Where the units may be cut into chunks; None for anywhere.
    cuts: Ints | None = np.zeros(1, dtype=np.intp)

    # Both take the block, its `UnitIndex` and, for a permutation, its `Assignment`.
    can_take: ClassVar[Callable[..., bool]]

    @classmethod
    def of(cls, *arguments: Any) -> BlockKernel:
        return cls(*arguments)

    def __call__(self, draws: Any, request: KernelRequest) -> Iterator[Estimates]:
        """The estimates, once for each chunk. The chunks' covariances add up."""
        raise NotImplementedError

    def width_for(self, request: KernelRequest) -> int:
        return self.width

    def own_null(self, contrast: int) -> BlockKernel | None:
        """For wild weights: one contrast under its own null, if that differs."""
        return None

    def under(self, arms: Ints) -> BlockKernel:
        """For prepivoting: one assignment's regression, under counts of the units."""
        raise NotImplementedError


@dataclass(frozen=True)
class DrawBatch:
    """The whole family's results in a batch of draws."""

    effects: Floats  # (B, K)
    variances: Floats  # (B, K): what each hypothesis is studentised by
    cov: Floats | None  # (B, K, K), for the global statistic; None if not asked for
    cubes: Floats | None = None  # (B, K): each estimate's third cumulant; likewise

    @classmethod
    def of_batches(cls, batches: Sequence[DrawBatch]) -> DrawBatch:
        if len(batches) == 1:
            return batches[0]
        return cls(
            np.concatenate([batch.effects for batch in batches]),
            np.concatenate([batch.variances for batch in batches]),
            _gathered(np.concatenate, [batch.cov for batch in batches]),
            _gathered(np.concatenate, [batch.cubes for batch in batches]),
        )

    def __add__(self, other: DrawBatch) -> DrawBatch:
        """With a further chunk of units, which may show an effect inestimable."""
        cov = _gathered(sum, [self.cov, other.cov])
        cubes = _gathered(sum, [self.cubes, other.cubes])
        effects = np.where(np.isnan(other.effects), np.nan, self.effects)
        return DrawBatch(effects, self.variances + other.variances, cov, cubes)

    @classmethod
    def of_independent(cls, batches: Sequence[DrawBatch], with_cov: bool) -> DrawBatch:
        """Side by side, for sets of hypotheses that share no unit."""
        if len(batches) == 1:
            return batches[0]
        effects, cov = np.hstack([batch.effects for batch in batches]), None
        if with_cov:
            cov, end = np.zeros((*effects.shape, effects.shape[1])), 0
            for batch in batches:
                start, end = end, end + batch.effects.shape[1]
                cov[:, start:end, start:end] = batch.cov
        cubes = _gathered(np.hstack, [batch.cubes for batch in batches])
        return cls(
            effects, np.hstack([batch.variances for batch in batches]), cov, cubes
        )

    def reordered(self, order: Ints) -> DrawBatch:
        if np.array_equal(order, np.arange(self.effects.shape[1])):
            return self
        cov = None if self.cov is None else self.cov[:, order[:, None], order]
        cubes = None if self.cubes is None else self.cubes[:, order]
        return DrawBatch(self.effects[:, order], self.variances[:, order], cov, cubes)


def _gathered(
    gather: Callable[[Any], Any], parts: Sequence[Floats | None]
) -> Floats | None:
    return None if parts[0] is None else gather(parts)


def stack_blocks(
    parts: Iterable[Estimates], k: int, counts: Floats | None, request: KernelRequest
) -> DrawBatch:
    """Of k hypotheses in all; `counts` says how often each draw holds each unit."""
    done, scores, end = [], None, 0
    for part in parts:
        start, end = end, end + part.effects.shape[1]
        # Each block's scores join the others' as soon as they are made, and are let go.
        if part.scores is not None and request.cov and not request.alone:
            if scores is None:
                scores = np.empty((len(part.scores), k, part.scores.shape[-1]))
            scale = 1.0 if part.scale is None else part.scale
            part = replace(
                part, scores=np.multiply(part.scores, scale, out=scores[:, start:end])
            )
        elif part.scores is not None and part.scale is not None:
            np.multiply(part.scores, part.scale, out=part.scores)
        done.append(part)
    batch = _second_moments(
        done, done[0].scores if scores is None else scores, counts, request.cov
    )
    if not request.cubes:
        return batch
    return replace(batch, cubes=np.hstack([_cubes_of(part, counts) for part in done]))


def _cubes_of(part: Estimates, counts: Floats | None) -> Floats:
    assert part.scores is not None
    squares = part.scores**2 if counts is None else part.scores**2 * counts[:, None]
    return dots(squares, part.scores)


def _second_moments(
    parts: Sequence[Estimates],
    scores: Floats | None,
    counts: Floats | None,
    with_cov: bool,
) -> DrawBatch:
    effects = np.concatenate([part.effects for part in parts], axis=1)
    classical = [part.homoskedastic for part in parts if part.homoskedastic]
    if len(classical) == len(parts):
        cov = classical_cov(classical, counts)
        return DrawBatch(effects, diagonal(cov), cov)
    if len(parts) == 1 and parts[0].own_cov is not None:
        return DrawBatch(effects, diagonal(parts[0].own_cov), parts[0].own_cov)
    if not with_cov:
        return DrawBatch(
            effects, np.hstack([variances_of(p, counts) for p in parts]), None
        )

    assert scores is not None
    cov = outer_products(scores, counts)
    variances = diagonal(cov).copy()
    ends = np.cumsum([part.effects.shape[1] for part in parts])
    for end, part in zip(ends, parts, strict=True):
        if part.homoskedastic or part.own_cov is not None:
            variances[:, end - part.effects.shape[1] : end] = variances_of(part, counts)
    return DrawBatch(effects, variances, cov)


def outer_products(scores: Floats, counts: Floats | None) -> Floats:
    if counts is not None:
        step = max(_CACHE_NUMBERS // scores[0].size, 1)
        groups = (slice(start, start + step) for start in range(0, len(scores), step))
        return np.concatenate(
            [scores[g] * counts[g, None] @ transposed(scores[g]) for g in groups]
        )
    if scores.shape[1] > _FEW_SERIES and scores.shape[2] > _FEW_UNITS:
        return scores @ transposed(scores)
    # On small matrices, the symmetric product that NumPy picks for x @ x.T is slow.
    return scores.copy() @ transposed(scores)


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
    return dots(weighted, part.scores)


def dots(left: Floats, right: Floats) -> Floats:
    """Along the last axis; BLAS does it in half of einsum's time."""
    return (left[..., None, :] @ right[..., None])[..., 0, 0]
