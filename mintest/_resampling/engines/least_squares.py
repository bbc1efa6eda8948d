"""Least squares on a batch of draws, as products of stacked matrices.

Arrays are draws (or 1) by variables by packed rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide, inverse_root, transposed
from mintest._core.arrays import Bools, Floats
from mintest._core.tolerances import CANCELLED, EXACT, RANK, REDUNDANT, SUMMED
from mintest._covariance.classical import Homoskedastic
from mintest._covariance.leverage import binomial_series, scale_factor
from mintest._resampling.engines.batch import Estimates, Request, outer_products
from mintest._resampling.engines.packing import for_slots


@dataclass(frozen=True)
class Averaged:
    """Estimates that take in the absorbed fixed effects, weighed anew in each draw."""

    contrasts: Floats  # draws by m by regressors, in place of the solver's own
    weights: Floats  # draws by m by rows: what the fixed effects add to the weights
    effects: Floats  # draws by outcomes by m: and to the estimates; NaN if lost
    squares: Floats  # draws by m: the squared length of those weights


@dataclass(frozen=True)
class Columns:
    """A block's regression in each draw, on one chunk of the units."""

    regressors: Floats
    outcomes: Floats
    counts: Floats | None = None  # draws by units
    # What was projected out beforehand: its part of each unit's hat matrix, its rank.
    other_hat: Floats | float = 0.0
    other_rank: Floats | float = 0.0
    # Under CR2 with sampling weights, the arrays above are not whitened.
    weighted: Floats | None = None  # the regressors times those weights
    whole_hat: Callable[[Floats], Floats] | None = None  # from the dual regressors
    averaged: Averaged | None = None


@dataclass(frozen=True)
class Solution:
    """The fits to a batch of draws."""

    inverse: Floats  # of the regressors' Gram matrix
    coefficients: Floats  # draws by outcomes by regressors
    contrasts: Floats  # draws (or 1) by m by regressors
    squares: Floats  # their squared lengths, beside which a part is lost or not
    estimable: Bools  # draws by contrasts
    factor: Floats  # HC1's or CR1's
    df_resid: Floats


@dataclass(frozen=True)
class Solver:
    """What stays the same from draw to draw in one block."""

    contrasts: Floats  # m by p, for regressors of about unit length in the sample
    kind: str
    n_slots: int
    sizes: Floats  # the rows that each unit brings
    n_columns: int

    def __call__(
        self, columns: Callable[[slice], Columns], request: Request
    ) -> Iterator[Estimates]:
        chunks = request.chunks
        kept = [columns(chunks[0])] if len(chunks) == 1 else []
        solution = self.solve(kept or map(columns, chunks), chunks)
        for chunk in chunks:
            part = kept[0] if kept else columns(chunk)
            effects, weights = self.weights(part, solution)
            residuals, sizes = residuals_of(part, solution), self.sizes[chunk]
            yield from_residuals(
                self.kind,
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
            weighted = part.regressors if part.weighted is None else part.weighted
            held: Floats = np.ones((1, len(self.sizes[chunk])))
            if part.counts is not None:
                held = part.counts
                weighted = weighted * for_slots(held, self.n_slots)[:, None]
            gram = gram + inner_products(weighted, part.regressors)
            cross = cross + inner_products(part.outcomes, weighted)
            n_rows = n_rows + held @ self.sizes[chunk]
            if self.kind == "CR1":
                n_units = n_units + held @ (self.sizes[chunk] > 0)
            other_rank = other_rank + part.other_rank
        contrasts = part.averaged.contrasts if part.averaged else self.contrasts[None]
        squares = (contrasts**2).sum(axis=-1)
        squares = squares + part.averaged.squares if part.averaged else squares
        inverse, rank, unseen = invert(gram, contrasts)
        rank = rank + other_rank
        factor = scale_factor(self.kind, n_rows, n_units, rank, self.n_columns)
        return Solution(
            inverse=inverse,
            coefficients=times(cross, inverse),
            contrasts=contrasts,
            squares=squares,
            estimable=unseen <= EXACT * squares,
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
        if self.kind in ("HC2", "HC3", "CR2"):
            # A contrast that rests on an exact fit is lost.
            weights, unseen = self._corrected(weights, self._hat(part, solution))
            if part.whole_hat and self.n_slots > 1 and np.any(unseen):
                unseen = _fitted_exactly(part, solution, plain, self.n_slots)
            estimable = estimable & (unseen <= REDUNDANT * solution.squares)
        effects = np.where(estimable[:, None], effects, np.nan)
        return effects.reshape(len(effects), -1), weights

    def _hat(self, part: Columns, solution: Solution) -> Floats:
        """Each unit's block of the hat matrix: draws by slots by slots by units."""
        dual = times(solution.inverse, part.regressors)
        if part.whole_hat:
            hat = part.whole_hat(dual)
        else:
            hat = hat_blocks(dual, part.regressors, self.n_slots)
            hat += part.other_hat
        if part.counts is not None:
            hat *= (part.counts > 0)[:, None, None]
        return hat

    def _corrected(self, weights: Floats, hat: Floats) -> tuple[Floats, Floats | float]:
        """Corrected for leverage, and the squared weight on what has no residual."""
        if self.n_slots > 1:
            corrected, by_unit = cluster_corrected(weights, hat)
            return corrected, by_unit.sum(axis=-1)
        left = np.subtract(1, hat[:, 0], out=hat[:, 0])
        unseen = 0.0
        if not left.min() > EXACT:
            unseen = (weights**2 * ~(left > EXACT)).sum(axis=-1)
            left = np.where(left > EXACT, left, np.inf)
        weights /= left if self.kind == "HC3" else np.sqrt(left, out=left)
        return weights, unseen


def invert(gram: Floats, contrasts: Floats) -> tuple[Floats, Floats, Floats]:
    """Inverses, ranks, and the squared part of each contrast that a draw cannot see."""
    size = gram.shape[-1]
    # The ridge is far below rounding error, and keeps LAPACK from raising.
    inverse = np.linalg.inv(gram + SUMMED * np.diag(1 + np.arange(size) / size))
    rank = np.full(len(gram), float(size))
    unseen = np.zeros((len(gram), contrasts.shape[1]))
    doubtful = ~(np.abs(inverse).max(axis=(1, 2), initial=0) < 1e3)
    if doubtful.any():
        values, vectors = np.linalg.eigh(gram[doubtful])
        kept = values > RANK
        scaled = vectors * divide(1.0, values * kept)[:, None]
        inverse[doubtful] = scaled @ transposed(vectors)
        rank[doubtful] = kept.sum(axis=1)
        own = contrasts[doubtful] if len(contrasts) > 1 else contrasts
        unseen[doubtful] = ((own @ vectors) ** 2 * ~kept[:, None]).sum(axis=-1)
    return inverse, rank, unseen


def residuals_of(part: Columns, solution: Solution) -> Floats:
    fitted = times(solution.coefficients, part.regressors)
    return np.subtract(part.outcomes, fitted, out=fitted)


def from_residuals(
    kind: str,
    effects: Floats,
    weights: Floats,
    residuals: Floats,
    sizes: Floats,
    df_resid: Floats,
    request: Request,
) -> Estimates:
    """A block's scores, or as much of them as is needed. It gives up the residuals."""
    n_draws, n_units = len(residuals), len(sizes)
    if residuals.shape[-1] > n_units:
        by_slot = [x.reshape(*x.shape[:2], -1, n_units) for x in (residuals, weights)]
        scores = np.einsum("boru,bmru->bomu", *by_slot)
        return Estimates(effects, scores.reshape(n_draws, -1, n_units))
    if kind != "classical":
        return robust_scores(effects, weights, residuals, request)
    weights = np.broadcast_to(weights, (n_draws, *weights.shape[1:]))
    classical = Homoskedastic(
        weights, residuals, sizes, np.broadcast_to(df_resid, n_draws)
    )
    scores = residuals[:, :, None] * weights[:, None]
    return Estimates(effects, scores.reshape(n_draws, -1, n_units), classical)


def robust_scores(
    effects: Floats, weights: Floats, residuals: Floats, request: Request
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
    """Each unit's block of left' right: draws by slots by slots by units."""
    if n_slots == 1 == left.shape[1]:
        return (left * right)[:, None]
    left, right = (
        x.reshape(*x.shape[:2], n_slots, x.shape[2] // n_slots) for x in (left, right)
    )
    return np.einsum("...piu,...pju->...iju", left, right)


def cluster_corrected(weights: Floats, hat: Floats) -> tuple[Floats, Floats]:
    """CR2: a series where leverage is low, a decomposition where it is not.

    Also each unit's squared weight on directions in which it has no residual.
    """
    n_draws, n_slots, _, n_units = hat.shape
    shaped = weights.reshape(n_draws, -1, n_slots, n_units)
    high = np.einsum("biju,biju->bu", hat, hat) > 0.3**2
    low_hat = hat * ~high[:, None, None]
    corrected = binomial_series(
        lambda v: np.einsum("biju,bmju->bmiu", low_hat, v), shaped
    )
    assert corrected is not None
    draws, units = np.nonzero(high)
    values, vectors = np.linalg.eigh(hat[draws, :, :, units])
    root, rotated = inverse_root(values)[:, None], shaped[draws, :, :, units] @ vectors
    corrected[draws, :, :, units] = rotated * root @ transposed(vectors)
    unseen = np.zeros((*shaped.shape[:2], n_units))
    unseen[draws, :, units] = (rotated**2 * (root == 0)).sum(axis=-1)
    return corrected.reshape(weights.shape), unseen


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
