"""Least squares on a batch of draws, as products of stacked matrices."""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide, inverse_root, transposed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import EXACT, RANK, REDUNDANT, SUMMED
from mintest._covariance.classical import Homoskedastic
from mintest._covariance.leverage import binomial_series, row_correction, scale_factor
from mintest._resampling.engines.batch import Estimates


@dataclass(frozen=True)
class PackedStrata:
    """Absorbed strata, on units that are sorted by stratum."""

    level: Floats  # slots by units
    starts: Ints

    def totals(self, values: Floats) -> Floats:
        """Sum over each stratum's slots and units, and hand that to each unit."""
        sums = np.add.reduceat(values.sum(axis=-2), self.starts, axis=-1)
        lengths = np.diff(self.starts, append=values.shape[-1])
        return np.repeat(sums, lengths, axis=-1)[..., None, :]

    def normalised(self, counts: Floats | None) -> Floats:
        """The strata's dummies, of unit length under each draw's counts."""
        if counts is None:
            return self.level[None]
        lengths = np.sqrt(self.totals(self.level**2 * counts[:, None]))
        return self.level * divide(1.0, lengths)

    def absorb(self, values: Floats, level: Floats, counts: Floats | None) -> Floats:
        shaped = values.reshape(*values.shape[:2], *self.level.shape)
        weighted = level if counts is None else level * counts[:, None]
        left = shaped - level[:, None] * self.totals(shaped * weighted[:, None])
        return left.reshape(*left.shape[:2], -1)


@dataclass(frozen=True)
class Solver:
    """What stays the same from draw to draw in one block."""

    contrasts: Floats  # m by p, for regressors that are orthonormal in the sample
    kind: str
    n_slots: int
    sizes: Floats  # the rows that each unit brings
    n_columns: int

    def __call__(
        self,
        regressors: Floats,
        outcomes: Floats,
        counts: Floats | None,
        other_hat: Floats | float,
        other_rank: Floats | float,
        with_cov: bool,
    ) -> Estimates:
        """Arrays are draws (or 1) by variables by packed rows.

        `other_hat` and `other_rank` describe what was projected out beforehand: its
        part of each unit's hat matrix (slots by slots by units), and its rank.
        """
        weighted = regressors
        if counts is not None:
            weighted = regressors * np.tile(counts, self.n_slots)[:, None]
        inverse, rank, estimable = self._invert(weighted @ transposed(regressors))
        coefficients = transposed(inverse @ _times_transpose(weighted, outcomes))
        residuals = _times(coefficients, regressors)
        np.subtract(outcomes, residuals, out=residuals)
        dual = _times(inverse, regressors)
        weights = self.contrasts @ dual

        n_draws, n_units = len(residuals), len(self.sizes)
        held = np.ones((1, n_units)) if counts is None else counts
        n_rows, rank = held @ self.sizes, rank + other_rank
        corrected: Floats = weights
        if self.kind in ("HC2", "HC3", "CR2"):
            hat = hat_blocks(dual, regressors, self.n_slots)
            hat += other_hat
            corrected, estimable = self._correct(weights, hat, counts, estimable)
        if self.kind in ("HC1", "CR1"):
            present = held @ (self.sizes > 0)
            factor = scale_factor(self.kind, n_rows, present, rank, self.n_columns)
            corrected = weights * np.sqrt(factor)[:, None, None]

        effects = np.where(estimable[:, None], coefficients @ self.contrasts.T, np.nan)
        effects = effects.reshape(n_draws, -1)
        if self.kind == "classical":
            classical = Homoskedastic(weights, residuals, self.sizes, n_rows - rank)
            return Estimates(effects, self._scores(residuals, weights), classical)
        if with_cov or self.n_slots > 1:
            return Estimates(effects, self._scores(residuals, corrected))
        squares = corrected**2 if counts is None else corrected**2 * counts[:, None]
        variances = np.square(residuals, out=residuals) @ transposed(squares)
        return Estimates(effects, None, variances=variances.reshape(n_draws, -1))

    def _scores(self, residuals: Floats, weights: Floats) -> Floats:
        packed = (len(residuals), -1, self.n_slots, len(self.sizes))
        if self.n_slots == 1:
            scores = residuals[:, :, None] * weights[:, None]
        else:
            scores = np.einsum(
                "boru,bmru->bomu", residuals.reshape(packed), weights.reshape(packed)
            )
        return scores.reshape(len(residuals), -1, len(self.sizes))

    def _invert(self, gram: Floats) -> tuple[Floats, Floats, Bools]:
        """Inverses, ranks, and which contrasts each draw can estimate."""
        size = gram.shape[-1]
        # The ridge is far below rounding error, and keeps LAPACK from raising.
        inverse = np.linalg.inv(gram + SUMMED * np.diag(1 + np.arange(size) / size))
        rank = np.full(len(gram), float(size))
        estimable = np.ones((len(gram), len(self.contrasts)), dtype=bool)
        doubtful = ~(np.abs(inverse).max(axis=(1, 2)) < 1e3)
        if doubtful.any():
            values, vectors = np.linalg.eigh(gram[doubtful])
            kept = values > RANK
            scaled = vectors * divide(1.0, values * kept)[:, None]
            inverse[doubtful] = scaled @ transposed(vectors)
            rank[doubtful] = kept.sum(axis=1)
            lost = ((self.contrasts @ vectors) ** 2 * ~kept[:, None]).sum(axis=-1)
            estimable[doubtful] = lost <= EXACT * (self.contrasts**2).sum(axis=1)
        return inverse, rank, estimable

    def _correct(
        self, weights: Floats, hat: Floats, counts: Floats | None, estimable: Bools
    ) -> tuple[Floats, Bools]:
        """Correct for leverage. A contrast that rests on an exact fit is lost."""
        if counts is not None:
            hat *= (counts > 0)[:, None, None]
        if self.n_slots == 1:
            correction = row_correction(self.kind, hat[:, 0])
            corrected: Floats = weights * correction
            if correction.all():
                return corrected, estimable
            unseen = (weights**2 * (correction == 0)).sum(axis=-1)
        else:
            corrected, unseen = _cluster_corrected(weights, hat)
        return corrected, estimable & (
            unseen <= REDUNDANT * (self.contrasts**2).sum(axis=1)
        )


def hat_blocks(left: Floats, right: Floats, n_slots: int) -> Floats:
    """Each unit's block of left' right: draws by slots by slots by units."""
    left, right = (
        x.reshape(*x.shape[:2], n_slots, x.shape[2] // n_slots) for x in (left, right)
    )
    return np.einsum("...piu,...pju->...iju", left, right)


def _cluster_corrected(weights: Floats, hat: Floats) -> tuple[Floats, Floats]:
    """CR2: a series where leverage is low, a decomposition where it is not."""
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
    unseen = np.zeros(shaped.shape[:2])
    np.add.at(unseen, draws, (rotated**2 * (root == 0)).sum(axis=-1))
    return corrected.reshape(weights.shape), unseen


def _times(stack: Floats, other: Floats) -> Floats:
    """`stack @ other`; a shared right side makes it one large product."""
    if len(other) > 1:
        return stack @ other
    return (stack.reshape(-1, stack.shape[-1]) @ other[0]).reshape(*stack.shape[:2], -1)


def _times_transpose(stack: Floats, other: Floats) -> Floats:
    return _times(stack, transposed(other))
