"""Results in a batch of draws: each block's, and the whole family's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from mintest._core.algebra import diagonal, transposed
from mintest._core.arrays import Floats, Ints
from mintest._covariance.classical import Homoskedastic, classical_cov

_FEW_SERIES, _FEW_UNITS = 6, 128


@dataclass(frozen=True)
class Estimates:
    """One block's results in a batch of draws, as far as a span of units gives them."""

    effects: Floats  # draws by hypotheses, less their values under the null
    scores: Floats | None  # draws by hypotheses by units; None if the rest will do
    homoskedastic: Homoskedastic | None = None
    own_cov: Floats | None = None
    variances: Floats | None = None
    scale: Floats | None = (
        None  # one for each draw, by which the scores are yet to grow
    )


@dataclass(frozen=True)
class Request:
    """What is asked of a block."""

    cov: bool  # the covariances, beyond the variances
    counted: bool = False  # the draws say how often they hold each unit
    spans: Sequence[slice] = (slice(None),)  # the units, in pieces that fit the cache
    alone: bool = True  # no other block shares its units, and so needs its scores


class Part:
    """A block under one kind of draw. Draws have a column for each unit."""

    positions: Ints  # regressions by contrasts: where they stand in the family
    width: int  # about how many numbers it holds at once for each draw and unit
    # Where the units may be cut into spans; None for anywhere.
    cuts: Ints | None = np.zeros(1, dtype=np.intp)

    def __call__(self, draws: Any, request: Request) -> Iterator[Estimates]:
        """The estimates, once for each span. The spans' covariances add up."""
        raise NotImplementedError

    def width_for(self, request: Request) -> int:
        return self.width

    def own_null(self, contrast: int) -> Part | None:
        """For wild weights: one contrast under its own null, if that differs."""
        return None

    def under(self, arms: Ints) -> Part:
        """For prepivoting: one assignment's regression, under counts of the units."""
        raise NotImplementedError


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

    def __add__(self, other: Joint) -> Joint:
        """With a further span of units, in which an estimate may turn out lost."""
        cov = None if self.cov is None or other.cov is None else self.cov + other.cov
        effects = np.where(np.isnan(other.effects), np.nan, self.effects)
        return Joint(effects, self.variances + other.variances, cov)

    @classmethod
    def of_independent(cls, joints: Sequence[Joint], with_cov: bool) -> Joint:
        """Side by side, for sets of hypotheses that share no unit."""
        if len(joints) == 1:
            return joints[0]
        effects, cov = np.hstack([joint.effects for joint in joints]), None
        if with_cov:
            cov, end = np.zeros((*effects.shape, effects.shape[1])), 0
            for joint in joints:
                start, end = end, end + joint.effects.shape[1]
                cov[:, start:end, start:end] = joint.cov
        return cls(effects, np.hstack([joint.variances for joint in joints]), cov)

    def reordered(self, order: Ints) -> Joint:
        if np.array_equal(order, np.arange(self.effects.shape[1])):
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
    cov = outer_products(scores, counts)
    ends = np.cumsum([part.effects.shape[1] for part in parts])
    places = [slice(*pair) for pair in pairwise([0, *ends])]
    if any(part.scale is not None for part in parts):
        scale = np.ones_like(effects)
        for place, part in zip(places, parts, strict=True):
            scale[:, place] = 1 if part.scale is None else part.scale[:, None]
        cov *= scale[:, :, None] * scale[:, None]
    variances = diagonal(cov).copy()
    for place, part in zip(places, parts, strict=True):
        if part.homoskedastic or part.own_cov is not None:
            variances[:, place] = variances_of(part, counts)
    return Joint(effects, variances, cov)


def outer_products(scores: Floats, counts: Floats | None) -> Floats:
    if counts is not None:
        return scores * counts[:, None] @ transposed(scores)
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
    squares = dots(weighted, part.scores)
    return squares if part.scale is None else squares * part.scale[:, None] ** 2


def dots(left: Floats, right: Floats) -> Floats:
    """Along the last axis; BLAS does it in half of einsum's time."""
    return (left[..., None, :] @ right[..., None])[..., 0, 0]


@cache
def pair_numbers(size: int) -> Ints:
    """Where each entry of a symmetric matrix stands in its upper triangle."""
    first, second = np.triu_indices(size)
    numbers = np.empty((size, size), dtype=np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def pair_products(series: Floats) -> Floats:
    """The products of every two series (the last axis but one), as that triangle."""
    size = series.shape[-2]
    products = np.empty((*series.shape[:-2], size * (size + 1) // 2, series.shape[-1]))
    for row, start in enumerate(pair_numbers(size).diagonal()):
        place = products[..., start : start + size - row, :]
        np.multiply(series[..., row:, :], series[..., row, None, :], out=place)
    return products
