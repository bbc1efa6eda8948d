"""Least squares on a batch of draws, as products of stacked matrices.

Shapes count B draws (or 1, for all alike), p regressors, k outcomes, m contrasts, and n
packed rows: r slots for each of G units.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mintest._core.algebra import transposed
from mintest._core.arrays import Bools, Floats
from mintest._core.inverse import invert_grams
from mintest._core.tolerances import CANCELLED, EXACT, REDUNDANT
from mintest._covariance.classical import Homoskedastic
from mintest._covariance.leverage import (
    WITH_LEVERAGE,
    correct_clusters,
    leverage_divisors,
    scale_factor,
)
from mintest._resampling.engines.batch import Estimates, KernelRequest, outer_products
from mintest._resampling.engines.moments import folded, pair_numbers, pair_products
from mintest._resampling.engines.packing import for_slots


@dataclass(frozen=True)
class AveragedEffects:
    """Estimates that take in the absorbed fixed effects, weighed anew in each draw."""

    contrasts: Floats  # (B, m, p), in place of the solver's own
    weights: Floats  # (B, m, n): what the fixed effects add to the weights
    effects: Floats  # (B, k, m): and to the estimates; NaN if inestimable
    squares: Floats  # (B, m): the squared length of those weights


@dataclass(frozen=True)
class Columns:
    """A block's regression in each draw, on one chunk of the units."""

    regressors: Floats  # (B, p, n)
    outcomes: Floats  # (B, k, n)
    counts: Floats | None = None  # (B, G)
    # What was projected out beforehand: its part of each unit's hat matrix, its rank.
    other_hat: Floats | float = 0.0
    other_rank: Floats | float = 0.0
    # Under CR2 with sampling weights, the arrays above are not whitened.
    weighted: Floats | None = None  # the regressors times those weights
    whole_hat: Callable[[Floats], Floats] | None = None  # from the dual regressors
    averaged: AveragedEffects | None = None

    @cached_property
    def products(self) -> Floats | None:
        """The regressors' `pair_products`, if they serve enough draws to pay."""
        (n_designs, p), k = self.regressors.shape[:2], self.outcomes.shape[1]
        if self.counts is None or self.weighted is not None or n_designs > 1:
            return None
        pays = 0 < p < 2 * (len(self.counts) - k) and len(self.outcomes) == 1
        return pair_products(self.regressors[0]) if pays else None

    def normal_equations(self, n_slots: int) -> tuple[Floats, Floats]:
        """X'X (B, p, p) and Y'X (B, k, p)."""
        x, y = self.regressors, self.outcomes
        weighted = x if self.weighted is None else self.weighted
        if self.counts is not None:
            held = for_slots(self.counts, n_slots)
            if self.products is not None:
                cross = held @ (y[0, :, None] * x).reshape(-1, x.shape[-1]).T
                gram = (held @ self.products.T)[:, pair_numbers(x.shape[1])]
                return gram, cross.reshape(len(held), y.shape[1], -1)
            weighted = weighted * held[:, None]
        return inner_products(weighted, x), inner_products(y, weighted)


@dataclass(frozen=True)
class Solution:
    """The fits to a batch of draws."""

    inverse: Floats  # (B, p, p): of the regressors' Gram matrix
    coefficients: Floats  # (B, k, p)
    contrasts: Floats  # (B, m, p)
    squares: Floats  # (B, m): their squared lengths, by which a missing part is judged
    estimable: Bools  # (B, m)
    factor: Floats  # HC1's or CR1's
    df_resid: Floats


@dataclass(frozen=True)
class Solver:
    """What stays the same from draw to draw in one block."""

    contrasts: Floats  # (m, p), for regressors of about unit length in the sample
    cov_type: str
    n_slots: int
    sizes: Floats  # (G,): the rows that each unit brings
    n_columns: int

    def __call__(
        self, columns: Callable[[slice], Columns], request: KernelRequest
    ) -> Iterator[Estimates]:
        chunks = request.chunks
        kept = [columns(chunks[0])] if len(chunks) == 1 else []
        solution = self.solve(kept or map(columns, chunks), chunks)
        for chunk in chunks:
            # No array is held here while other blocks work, so they reuse its cache.
            yield self._estimates(
                kept.pop() if kept else columns(chunk), solution, chunk, request
            )

    def _estimates(
        self, part: Columns, solution: Solution, chunk: slice, request: KernelRequest
    ) -> Estimates:
        effects, weights = self.weights(part, solution)
        residuals, sizes = residuals_of(part, solution), self.sizes[chunk]
        return from_residuals(
            self.cov_type,
            effects,
            weights,
            residuals,
            sizes,
            solution.df_resid,
            request,
        )

    def solve(self, parts: Iterable[Columns], chunks: Sequence[slice]) -> Solution:
        gram = cross = n_rows = n_units = other_rank = np.zeros(1)
        for part, chunk in zip(parts, chunks, strict=True):
            xx, yx = part.normal_equations(self.n_slots)
            gram, cross = gram + xx, cross + yx
            once = np.ones((1, len(self.sizes[chunk])))
            held = once if part.counts is None else part.counts
            n_rows = n_rows + held @ self.sizes[chunk]
            if self.cov_type == "CR1":
                n_units = n_units + held @ (self.sizes[chunk] > 0)
            other_rank = other_rank + part.other_rank
        contrasts = part.averaged.contrasts if part.averaged else self.contrasts[None]
        squares = (contrasts**2).sum(axis=-1)
        squares = squares + part.averaged.squares if part.averaged else squares
        inverse, rank, inestimable_part = invert_grams(gram, contrasts)
        rank = rank + other_rank
        factor = scale_factor(self.cov_type, n_rows, n_units, rank, self.n_columns)
        return Solution(
            inverse=inverse,
            coefficients=times(cross, inverse),
            contrasts=contrasts,
            squares=squares,
            estimable=inestimable_part <= EXACT * squares,
            factor=factor,
            df_resid=n_rows - rank,
        )

    def weights(self, part: Columns, solution: Solution) -> tuple[Floats, Floats]:
        """The estimates, and the weights that turn residuals into their scores."""
        weighted = part.regressors if part.weighted is None else part.weighted
        root = np.sqrt(solution.factor)[:, None, None]
        plain = weights = times(solution.contrasts @ solution.inverse * root, weighted)
        effects = times(solution.coefficients, transposed(solution.contrasts))
        if part.averaged:
            weights += part.averaged.weights * root
            effects += part.averaged.effects
        estimable = solution.estimable
        if self.cov_type in WITH_LEVERAGE:
            # A contrast that rests on an exact fit is inestimable.
            weights, inestimable_part = self._corrected(
                weights, self._hat(part, solution)
            )
            if part.whole_hat and self.n_slots > 1 and np.any(inestimable_part):
                inestimable_part = _fitted_exactly(part, solution, plain, self.n_slots)
            estimable = estimable & (inestimable_part <= REDUNDANT * solution.squares)
        effects = np.where(estimable[:, None], effects, np.nan)
        return effects.reshape(len(effects), -1), weights

    def _hat(self, part: Columns, solution: Solution) -> Floats:
        """Each unit's block of the hat matrix: (B, r, r, G)."""
        if part.whole_hat:
            hat = part.whole_hat(times(solution.inverse, part.regressors))
        elif part.products is not None and self.n_slots == 1:
            hat = (folded(solution.inverse) @ part.products)[:, None, None]
        else:
            dual = times(solution.inverse, part.regressors)
            hat = hat_blocks(dual, part.regressors, self.n_slots)
        if not (part.whole_hat or np.isscalar(part.other_hat)):
            hat += part.other_hat
        # A unit that is not drawn counts for nothing, but must not seem fitted exactly.
        if part.counts is not None and (self.n_slots > 1 or not hat.max() < 0.5):
            hat *= (part.counts > 0)[:, None, None]
        return hat

    def _corrected(self, weights: Floats, hat: Floats) -> tuple[Floats, Floats | float]:
        """Corrected for leverage, and the squared weight on what has no residual."""
        if self.n_slots > 1:
            corrected, by_unit = correct_clusters(weights, hat)
            return corrected, by_unit.sum(axis=-1)
        left = np.subtract(1, hat[:, 0], out=hat[:, 0])
        divisors, inestimable_part = leverage_divisors(left, self.cov_type, weights)
        weights /= divisors
        return weights, inestimable_part


def residuals_of(part: Columns, solution: Solution) -> Floats:
    fitted = times(solution.coefficients, part.regressors)
    return np.subtract(part.outcomes, fitted, out=fitted)


def from_residuals(
    cov_type: str,
    effects: Floats,
    weights: Floats,
    residuals: Floats,
    sizes: Floats,
    df_resid: Floats,
    request: KernelRequest,
) -> Estimates:
    """A block's scores, or as much of them as is needed. It gives up the residuals."""
    n_draws, n_units = len(residuals), len(sizes)
    if residuals.shape[-1] > n_units:
        by_slot = [x.reshape(*x.shape[:2], -1, n_units) for x in (residuals, weights)]
        scores = np.einsum("boru,bmru->bomu", *by_slot)
        return Estimates(effects, scores.reshape(n_draws, -1, n_units))
    if cov_type != "classical":
        return robust_scores(effects, weights, residuals, request)
    weights = np.broadcast_to(weights, (n_draws, *weights.shape[1:]))
    classical = Homoskedastic(
        weights, residuals, sizes, np.broadcast_to(df_resid, n_draws)
    )
    scores = residuals[:, :, None] * weights[:, None]
    return Estimates(effects, scores.reshape(n_draws, -1, n_units), classical)


def robust_scores(
    effects: Floats, weights: Floats, residuals: Floats, request: KernelRequest
) -> Estimates:
    """The same for single rows under a sandwich."""
    if weights.shape[1] == 1:
        return Estimates(effects, np.multiply(residuals, weights, out=residuals))
    if not (request.cov or request.counted or request.cubes):
        variances = inner_products(np.square(residuals, out=residuals), weights**2)
        return Estimates(effects, None, variances=variances.reshape(effects.shape))
    scores = residuals[:, :, None] * weights[:, None]
    return Estimates(effects, scores.reshape(len(scores), -1, scores.shape[-1]))


def hat_blocks(left: Floats, right: Floats, n_slots: int) -> Floats:
    """Each unit's block of left' right: (B, r, r, G)."""
    if n_slots == 1 == left.shape[1]:
        return (left * right)[:, None]
    left, right = (
        x.reshape(*x.shape[:2], n_slots, x.shape[2] // n_slots) for x in (left, right)
    )
    return np.einsum("...piu,...pju->...iju", left, right)


def _fitted_exactly(
    part: Columns, solution: Solution, weights: Floats, n_slots: int
) -> Floats:
    """The squared weight on directions that a cluster's own hat matrix reproduces.

    Under sampling weights they are not the directions in which it has no residual.
    """
    assert part.weighted is not None
    dual = times(solution.inverse, part.regressors)
    hat = np.moveaxis(hat_blocks(dual, part.weighted, n_slots) + part.other_hat, -1, 1)
    _, singular, right = np.linalg.svd(np.eye(n_slots) - hat)
    weights = weights.reshape(*weights.shape[:2], n_slots, -1)
    along = np.einsum(
        "buji,bmiu->bmuj", right * (singular < CANCELLED)[..., None], weights
    )
    held = 1 if part.counts is None else (part.counts > 0)[:, None, :, None]
    return (along**2 * held).sum(axis=(2, 3))


def times(stack: Floats, other: Floats) -> Floats:
    """`stack @ other`; a shared right side makes it one large product."""
    if stack.shape[-1] == 1:
        return stack * other
    if len(other) > 1 or not (stack.size and other.size):
        return stack @ other
    return (stack.reshape(-1, stack.shape[-1]) @ other[0]).reshape(*stack.shape[:2], -1)


def inner_products(left: Floats, right: Floats) -> Floats:
    """Of each series on the left with each on the right."""
    if left is right:
        return outer_products(left, None)
    if len(left) == 1 < len(right):
        return transposed(times(right, transposed(left)))
    return times(left, transposed(right))
