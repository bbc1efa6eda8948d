"""Permutations under Lin's design, as one regression for each arm.

An arm's rows are marked by 0s and 1s, whose products with prepared series fit every
draw. A second pass over the rows builds each one's weight and leverage.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np
import pandas as pd

from mintest._core.algebra import diagonal, divide, sum_by, transposed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import Interacted, LinearBlock
from mintest._core.tolerances import EXACT, FEW_DIGITS_LOST, REDUNDANT
from mintest._covariance.sandwich import block_factor
from mintest._resampling.engines.batch import (
    BlockKernel,
    Estimates,
    FastKernel,
    Request,
    pair_numbers,
)
from mintest._resampling.engines.least_squares import invert
from mintest._resampling.engines.packing import Packing
from mintest._resampling.engines.treatment import sharp_null
from mintest._resampling.engines.unit_chunks import UnitChunk
from mintest._resampling.units import UnitIndex

# Past this many numbers, the products of the series are formed again in each batch.
_MOST_KEPT_PRODUCTS = 2**24

_Sums = tuple[Floats, Floats, Floats]  # of x x, of x y, and by stratum


@dataclass(frozen=True)
class ArmFit:
    """One arm's regression in each draw. Some terms have an axis for the strata."""

    average: Floats  # of its predictions, for each outcome; NaN if lost
    slopes: Floats  # controls by outcomes
    intercepts: Floats
    weights: Floats  # the average's weights are these times (x, l)
    inverse: Floats  # the leverages are x' inverse x, plus `leverages` times l (x, l)
    leverages: Floats

    def coefficients(self, strata: Ints) -> Floats:
        """On (x, l): for each draw and outcome in turn, strata by coefficients."""
        n_draws, p, k = self.slopes.shape
        both = np.empty((n_draws, k, len(strata), p + 1))
        both[..., :p] = transposed(self.slopes)[:, :, None]
        both[..., p] = transposed(self.intercepts[:, strata])
        return both.reshape(n_draws * k, len(strata), p + 1)


class PermutedLin(FastKernel):
    """A block of one subgroup, under a robust covariance."""

    @staticmethod
    def can_take(block: LinearBlock) -> bool:
        treated = block.treated
        return (
            isinstance(treated, Interacted)
            and treated.restrictions.shape[1] == treated.n_arms  # one subgroup
            and not (block.kind == "CR2" and block.design.sampling is not None)
            and block.kind != "classical"
        )

    def __init__(
        self,
        block: LinearBlock,
        index: UnitIndex,
        arms: Ints,
        n_arms: int,
        general: Callable[[], BlockKernel],
    ) -> None:
        treated = block.treated
        assert isinstance(treated, Interacted)
        self.make_general, self.positions = general, block.positions
        self.width, self._p = 4 + 2 * block.positions.size, len(treated.basis)
        n_rows, outcomes = len(block.rows), sharp_null(block, arms[index.entries])[0]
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
        self._power = {"HC2": 1, "CR2": 1, "HC3": 2}.get(block.kind, 0)
        self._factor = np.sqrt(block_factor(block, index.entries))
        compared = np.flatnonzero(treated.restrictions.any(axis=0)).tolist()
        self._restrictions = treated.restrictions[:, compared]
        # Among two arms of several, a draw's label is not the arm, nor meant for all.
        members: dict[int, tuple[int, Bools]] = {}
        for label in range(n_arms):
            by_row = treated.columns(np.full(n_rows, label))[-treated.n_arms :]
            levels = sum_by(by_row, index.entries, len(index)) > 0
            members |= {a: (label, levels[a]) for a in compared if levels[a].any()}
        self._members = [members[arm] for arm in compared]
        self._closed = len(compared) == n_arms
        self._everyone = np.all([rows for _, rows in self._members], axis=0)
        self._totals: _Sums | None = None
        self._chunks: dict[int | None, UnitChunk] = {}

    def width_for(self, request: Request) -> int:
        expands = self._expands(request)
        per_stratum = 3 * len(self._series) * len(self._shares) // len(self._strata)
        return (4 if expands else self.width) + per_stratum

    def __call__(self, arms: Ints, request: Request) -> Iterator[Estimates]:
        chunks = [self._chunk(units) for units in request.chunks]
        by_chunk = [self._arm_masks(arms, chunk) for chunk in chunks]
        fits = [self._fit(*sums) for sums in self._sums(by_chunk, chunks)]
        averages = np.stack([fit.average for fit in fits], axis=-1)
        for chunk, arm_masks in zip(chunks, by_chunk, strict=True):
            part, unseen = self._on_chunk(fits, arm_masks, chunk, request)
            # An arm that is lost takes with it only the comparisons that it is in.
            lost = (np.isnan(averages) | unseen[:, None]) @ (self._restrictions.T != 0)
            effects = np.nan_to_num(averages) @ self._restrictions.T
            effects[lost] = np.nan
            yield replace(part, effects=effects.reshape(len(arms), -1))

    def _on_chunk(
        self,
        fits: list[ArmFit],
        arm_masks: list[Bools],
        chunk: UnitChunk,
        request: Request,
    ) -> tuple[Estimates, Bools]:
        """All but the effects; and by draws, the arms that rest on an exact fit."""
        weights, lost = zip(
            *(self._weights(*arm, chunk) for arm in zip(fits, arm_masks, strict=True)),
            strict=True,
        )
        effects = np.empty((len(arm_masks[0]), self.positions.size))
        return self._scores(effects, fits, weights, chunk, request), np.stack(lost, -1)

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
            for chunk, own in zip(chunks, by_chunk, strict=True):
                held = own.astype(float)
                xx = xx + held @ chunk.products("xx").T
                xy = xy + held @ chunk.products("xy").T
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
        inverse, _, unseen = invert(xx[:, pair_numbers(p)] - between[..., :p], contrast)
        slopes, loadings = inverse @ cross, contrast @ inverse
        average = overall[:, p + 1 :] + (contrast @ slopes)[:, 0]
        lost = unseen[:, 0] > EXACT * (precision @ self._shares**2)
        average[lost | ((sizes == 0) @ self._shares > 0)] = np.nan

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
        self, fit: ArmFit, arm_masks: Bools, chunk: UnitChunk
    ) -> tuple[Floats, Bools]:
        """The weights that turn the arm's residuals into scores, and the draws lost."""
        p, lost = self._p, np.zeros(len(arm_masks), dtype=bool)
        weights = chunk.spread(fit.weights[:, chunk.strata], chunk.slots[0, : p + 1])
        weights *= arm_masks
        if not self._power:
            return weights, lost
        left = chunk.spread(
            -fit.leverages[:, chunk.strata], chunk.products("level")[: p + 1]
        )
        if p:
            first, second = np.triu_indices(p)
            quadratic = fit.inverse[:, first, second] * (1 + (first < second))
            left -= quadratic @ chunk.products("xx")
        left += 1
        if not left.min() > EXACT:  # an average that rests on an exact fit is lost
            exact, squares = ~(left > EXACT), weights**2
            lost = (squares * exact).sum(axis=1) > REDUNDANT * squares.sum(axis=1)
            left[exact] = np.inf
        weights /= left if self._power == 2 else np.sqrt(left, out=left)
        return weights, lost

    def _expands(self, request: Request) -> bool:
        return not request.cubes and (request.alone or not request.cov)

    def _scores(
        self,
        effects: Floats,
        fits: list[ArmFit],
        weights: Sequence[Floats],
        chunk: UnitChunk,
        request: Request,
    ) -> Estimates:
        signs, n_draws = self._restrictions * self._factor, len(effects)
        if self._expands(request):
            parts = [
                _scatter(fit, own**2, chunk, request.cov)
                for fit, own in zip(fits, weights, strict=True)
            ]
            if all(part is not None for part in parts):
                by_arm = np.array(parts)
                if not request.cov:
                    variances = np.einsum("abo,ma->bom", by_arm, signs**2)
                    return Estimates(
                        effects, None, variances=variances.reshape(n_draws, -1)
                    )
                pairs = np.einsum("ma,na->amn", signs, signs)
                cov = np.tensordot(by_arm, pairs, (0, 0)).swapaxes(2, 3)
                return Estimates(effects, None, own_cov=cov.reshape(*effects.shape, -1))
        regressors, y = np.split(chunk.slots[0], [self._p + 1])
        by_contrast: list[list[Floats]] = [[] for _ in signs]
        for fit, own, column in zip(fits, weights, signs.T, strict=True):
            fitted = chunk.spread(fit.coefficients(chunk.strata), regressors)
            fitted = fitted.reshape(n_draws, *y.shape)
            fitted -= y
            contrasts = np.flatnonzero(column)
            for contrast in contrasts:  # the last may overwrite what the others read
                out = fitted if contrast == contrasts[-1] else None
                scale = (-column[contrast] * own)[:, None]
                by_contrast[contrast].append(np.multiply(fitted, scale, out=out))
        summed = [reduce(iadd, terms) for terms in by_contrast]
        scores = summed[0] if len(summed) == 1 else np.stack(summed, axis=2)
        scores = scores.reshape(*effects.shape, -1)
        return Estimates(effects, chunk.in_given_order(scores))


def _scatter(
    fit: ArmFit, squares: Floats, chunk: UnitChunk, crossed: bool
) -> Floats | None:
    """The sum of `squares` times e e', or its diagonal, without forming any residual e.

    None where that would lose digits.
    """
    (p, k), intercepts = fit.slopes.shape[1:], fit.intercepts[:, chunk.strata]
    yy = squares @ chunk.products("yy" if crossed else "squares").T
    xx = (squares @ chunk.products("xx").T)[:, pair_numbers(p)]
    xy = (squares @ chunk.products("xy").T).reshape(fit.slopes.shape)
    sums = chunk.by_stratum(squares)
    # With fitted values f, the sum falls by f (y - f / 2)' and its transpose.
    on_x = xy - xx @ fit.slopes / 2
    on_level = sums[..., p + 1 :] - sums[..., :p] @ fit.slopes
    on_level -= sums[..., p, None] / 2 * intercepts
    if crossed:
        yy, shift = yy[:, pair_numbers(k)], transposed(fit.slopes) @ on_x
        shift += transposed(intercepts) @ on_level
        scatter = yy - shift - transposed(shift)
        plain, variances = diagonal(yy), diagonal(scatter)
    else:
        shift = (fit.slopes * on_x).sum(axis=1) + (intercepts * on_level).sum(axis=1)
        plain, variances = yy, (scatter := yy - 2 * shift)
    return None if (variances < FEW_DIGITS_LOST * plain).any() else scatter
