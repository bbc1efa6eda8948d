"""Permutations that move slopes and fixed effects too: one regression for each arm.

An arm's rows are marked by 0s and 1s, whose products with prepared series fit every
draw. A second pass over the rows builds each one's weight and leverage. The series are
p controls x, the value l of a row's own dummy, and k outcomes y. Shapes also count B
draws, S strata and G units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import repeat
from operator import iadd

import numpy as np
import pandas as pd

from mintest._core.algebra import divide, sum_by, transposed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.inverse import invert_grams
from mintest._core.sample import Block, LinearBlock
from mintest._core.tolerances import EXACT, REDUNDANT
from mintest._covariance.leverage import WITH_LEVERAGE, leverage_divisors
from mintest._covariance.sandwich import block_factor
from mintest._resampling.engines.batch import Estimates, KernelRequest
from mintest._resampling.engines.linear_blocks import FastKernel
from mintest._resampling.engines.moments import (
    Moments,
    folded,
    pair_numbers,
    pair_products,
)
from mintest._resampling.engines.packing import Packing
from mintest._resampling.engines.treatment import UnitArms, sharp_null
from mintest._resampling.engines.unit_chunks import UnitChunk
from mintest._resampling.units import UnitIndex

# Past this many numbers, the products of the series are formed again in each batch.
_MOST_KEPT_PRODUCTS = 2**24

_Sums = tuple[Floats, Floats, Floats]  # of x x, of x y, and by stratum


@dataclass(frozen=True)
class ArmFit:
    """One arm's regression in each draw."""

    average: Floats  # (B, k): of its predictions; NaN if inestimable
    slopes: Floats  # (B, p, k)
    intercepts: Floats  # (B, S, k)
    weights: Floats  # (B, S, p + 1): the average's weights are these times (x, l)
    # The leverages are x' inverse x, plus `leverages` times l (x, l).
    inverse: Floats  # (B, p, p)
    leverages: Floats  # (B, S, p + 1)

    def coefficients(self, strata: Ints) -> Floats:
        """(B k, S, p + 1), on (x, l)."""
        n_draws, p, k = self.slopes.shape
        both = np.empty((n_draws, k, len(strata), p + 1))
        both[..., :p] = transposed(self.slopes)[:, :, None]
        both[..., p] = transposed(self.intercepts[:, strata])
        return both.reshape(n_draws * k, len(strata), p + 1)


class PermutedLin(FastKernel):
    """A block of one subgroup, under a robust covariance."""

    clustered = False

    @classmethod
    def can_take(cls, block: Block, _: UnitIndex, assignment: UnitArms) -> bool:
        return (
            isinstance(block, LinearBlock)
            and (by_arm := block.by_arm) is not None
            and by_arm.restrictions.shape[1] == by_arm.n_arms  # one subgroup
            and assignment.ratios is None
            and cls.clustered == (block.clusters is not None)
            and not (block.cov_type == "CR2" and block.design.sampling is not None)
            and block.cov_type != "classical"
        )

    def __init__(
        self, block: LinearBlock, index: UnitIndex, assignment: UnitArms
    ) -> None:
        super().__init__(block, index, assignment)
        treated, n_arms = block.by_arm, assignment.n_arms
        assert treated is not None
        self.width, self._p = 4 + 2 * block.positions.size, len(treated.basis)
        n_rows = len(block.rows)
        outcomes = sharp_null(block, assignment.arms[index.entries])[0]
        root = np.ones(n_rows) if treated.root_weights is None else treated.root_weights
        regressors = np.vstack([treated.basis, root])
        pack = Packing(index, None if block.clusters is None else regressors)
        series = pack(np.vstack([regressors, outcomes]))
        self._series = series.reshape(len(series), pack.n_slots, -1)
        self._strata = pd.factorize(index.strata)[0]
        self._sizes = np.bincount(
            self._strata, (self._series[self._p] ** 2).sum(axis=0)
        )
        self._shares = self._sizes / self._sizes.sum()
        self._factor = np.sqrt(block_factor(block, index.entries))
        compared = np.flatnonzero(treated.restrictions.any(axis=0)).tolist()
        self._restrictions = treated.restrictions[:, compared]
        # Among two arms of several, a draw's label is not the arm, nor meant for all.
        members: dict[int, tuple[int, Bools]] = {}
        for label in range(n_arms):
            by_row = treated.columns(np.full(n_rows, label))[-treated.n_arms :]
            reached = sum_by(by_row, index.entries, len(index)) > 0
            members |= {a: (label, reached[a]) for a in compared if reached[a].any()}
        self._members = [members[arm] for arm in compared]
        self._closed = len(compared) == n_arms
        self._everyone = np.all([rows for _, rows in self._members], axis=0)
        self._totals: _Sums | None = None
        self._chunks: dict[int | None, UnitChunk] = {}

    def width_for(self, request: KernelRequest) -> int:
        per_stratum = 3 * len(self._series) * len(self._shares) // len(self._strata)
        return (self.width if request.needs_scores else 4) + per_stratum

    def __call__(self, arms: Ints, request: KernelRequest) -> Iterator[Estimates]:
        chunks = [self._chunk(units) for units in request.chunks]
        by_chunk = [self._arm_masks(arms, chunk) for chunk in chunks]
        fits = [self._fit(*sums) for sums in self._sums(by_chunk, chunks)]
        averages = np.stack([fit.average for fit in fits], axis=-1)
        for chunk, arm_masks in zip(chunks, by_chunk, strict=True):
            part, exact = self._on_chunk(fits, arm_masks, chunk, request)
            # An inestimable arm takes with it only the comparisons that it is in.
            inestimable = np.isnan(averages) | exact[:, None]
            effects = np.nan_to_num(averages) @ self._restrictions.T
            effects[inestimable @ (self._restrictions.T != 0)] = np.nan
            yield replace(part, effects=effects.reshape(len(arms), -1))

    def _on_chunk(
        self,
        fits: list[ArmFit],
        arm_masks: list[Bools],
        chunk: UnitChunk,
        request: KernelRequest,
    ) -> tuple[Estimates, Bools]:
        """All but the effects; and by draws, the arms that rest on an exact fit."""
        weights, exact = zip(
            *map(self._weights, fits, arm_masks, repeat(chunk)), strict=True
        )
        effects = np.empty((len(arm_masks[0]), self.positions.size))
        found = not request.needs_scores and self._sandwich(
            fits, weights, chunk, request
        )
        if found:
            part = Estimates(effects, None, variances=found[0], own_cov=found[1])
        else:
            part = Estimates(effects, self._scores(fits, weights, chunk))
        return part, np.stack(exact, -1)

    def _chunk(self, units: slice) -> UnitChunk:
        if units.start not in self._chunks:
            keep = self._series.size * len(self._series) / 2 <= _MOST_KEPT_PRODUCTS
            self._chunks[units.start] = UnitChunk(
                self._series, self._p, self._strata, units, keep
            )
        return self._chunks[units.start]

    def _arm_masks(self, arms: Ints, chunk: UnitChunk) -> list[Bools]:
        """Each arm's units, in the chunk's order."""
        drawn = chunk.select(arms)
        return [(drawn == label) & chunk.select(rows) for label, rows in self._members]

    def _sums(
        self, arm_masks: list[list[Bools]], chunks: Sequence[UnitChunk]
    ) -> list[_Sums]:
        """Each arm's. If no unit can leave them, the last has what the others leave."""

        def of(by_chunk: Sequence[Bools]) -> _Sums:
            xx = xy = np.zeros(1)
            sums = np.zeros((len(by_chunk[0]), len(self._shares), len(self._series)))
            for chunk, mask in zip(chunks, by_chunk, strict=True):
                held = mask.astype(float)
                xx = xx + chunk.xx.sums(held).T
                xy = xy + chunk.xy.sums(held).T
                sums[:, chunk.strata] += chunk.by_stratum(held)
            return xx, xy, sums

        *others, last = zip(*arm_masks, strict=True)
        found = [of(arm) for arm in others]
        if not self._closed:
            return [*found, of(last)]
        if self._totals is None:
            self._totals = of([chunk.select(self._everyone[None]) for chunk in chunks])
        xx, xy, sums = (
            t - sum(parts) for t, *parts in zip(self._totals, *found, strict=True)
        )
        return [*found, (xx, xy, sums)]

    def _fit(self, xx: Floats, xy: Floats, sums: Floats) -> ArmFit:
        p = self._p
        sizes = sums[..., p] * (sums[..., p] > EXACT * self._sizes)
        precision = divide(1.0, sizes)
        means = sums * precision[..., None]
        between = transposed(sums[..., :p]) @ means
        cross = xy.reshape(between[..., p + 1 :].shape) - between[..., p + 1 :]
        overall = self._shares @ means
        contrast = -overall[:, None, :p]  # the controls' mean over all the arms is zero
        gram = xx[:, pair_numbers(p)] - between[..., :p]
        inverse, _, inestimable_part = invert_grams(gram, contrast)
        slopes, loadings = inverse @ cross, contrast @ inverse
        average = overall[:, p + 1 :] + (contrast @ slopes)[:, 0]
        inestimable = inestimable_part[:, 0] > EXACT * (precision @ self._shares**2)
        average[inestimable | ((sizes == 0) @ self._shares > 0)] = np.nan

        x, weights = means[..., :p], np.empty((*sizes.shape, p + 1))
        weights[..., :p] = loadings
        weights[..., p] = self._shares * precision - (x @ transposed(loadings))[..., 0]
        leverages = np.empty_like(weights)
        np.matmul(x, -2 * inverse, out=leverages[..., :p])
        leverages[..., p] = (
            precision - np.einsum("bsp,bsp->bs", x, leverages[..., :p]) / 2
        )
        intercepts = means[..., p + 1 :] - x @ slopes
        return ArmFit(average, slopes, intercepts, weights, inverse, leverages)

    def _weights(
        self, fit: ArmFit, mask: Bools, chunk: UnitChunk
    ) -> tuple[Floats, Bools]:
        """(B, G): what turns the arm's residuals into scores. Also the draws in which
        its average rests on an exact fit."""
        p, exact = self._p, np.zeros(len(mask), dtype=bool)
        weights = chunk.spread(fit.weights[:, chunk.strata], chunk.slots[0, : p + 1])
        weights *= mask
        if self._block.cov_type not in WITH_LEVERAGE:
            return weights, exact
        left = chunk.spread(-fit.leverages[:, chunk.strata], chunk.times_dummy[: p + 1])
        if p:
            left -= chunk.xx.combined(folded(fit.inverse))
        left += 1
        divisors, inestimable_part = leverage_divisors(
            left, self._block.cov_type, weights
        )
        if np.any(inestimable_part):
            exact = inestimable_part > REDUNDANT * (weights**2).sum(axis=1)
        weights /= divisors
        return weights, exact

    def _sandwich(
        self,
        fits: list[ArmFit],
        weights: Sequence[Floats],
        chunk: UnitChunk,
        request: KernelRequest,
    ) -> tuple[Floats, Floats | None] | None:
        p, k = fits[0].slopes.shape[1:]
        squares = [of_arm**2 for of_arm in weights]
        yy = np.array([chunk.yy[request.cov].sums(of_arm) for of_arm in squares])
        moments = Moments(yy, k, request.cov)
        for arm, (fit, of_arm) in enumerate(zip(fits, squares, strict=True)):
            xx = chunk.xx.sums(of_arm).T[:, pair_numbers(p)]
            xy = chunk.xy.sums(of_arm).T.reshape(fit.slopes.shape)
            lx, ll, ly = np.split(chunk.by_stratum(of_arm), [p, p + 1], axis=-1)
            intercepts = fit.intercepts[:, chunk.strata]
            # Two steps: the residuals from the slopes, and theirs from the intercepts.
            totals = ly - lx @ fit.slopes
            for terms in (
                (fit.slopes, xy, xy - xx @ fit.slopes),
                (intercepts, totals, totals - ll * intercepts),
            ):
                coefficients, sums, excess = (x.transpose(1, 2, 0) for x in terms)
                moments.subtract_fit(coefficients, sums, excess, arm)
        signs = self._restrictions[None] * self._factor
        return moments.sandwich(pair_products(signs, request.cov), signs.shape[1])

    def _scores(
        self, fits: list[ArmFit], weights: Sequence[Floats], chunk: UnitChunk
    ) -> Floats:
        signs, n_draws = self._restrictions * self._factor, len(weights[0])
        regressors, y = np.split(chunk.slots[0], [self._p + 1])
        by_contrast: list[list[Floats]] = [[] for _ in signs]
        for fit, of_arm, column in zip(fits, weights, signs.T, strict=True):
            fitted = chunk.spread(fit.coefficients(chunk.strata), regressors)
            fitted = fitted.reshape(n_draws, *y.shape)
            fitted -= y
            contrasts = np.flatnonzero(column)
            for contrast in contrasts:  # the last may overwrite what the others read
                out = fitted if contrast == contrasts[-1] else None
                scale = (-column[contrast] * of_arm)[:, None]
                by_contrast[contrast].append(np.multiply(fitted, scale, out=out))
        summed = [reduce(iadd, terms) for terms in by_contrast]
        scores = summed[0] if len(summed) == 1 else np.stack(summed, axis=2)
        return chunk.in_given_order(scores.reshape(n_draws, self.positions.size, -1))
