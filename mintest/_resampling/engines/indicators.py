"""Permutations of single rows, as products of 0s and 1s with prepared columns.

Only the treatment changes, so the controls and strata are projected out of the outcomes
once. A first pass over the rows takes the products that fit every draw; a second builds
each row's leverage and score.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mintest._core.algebra import divide, orthonormalise, transposed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import EXACT, FEW_DIGITS_LOST, RANK, REDUNDANT
from mintest._covariance.leverage import scale_factor
from mintest._resampling.engines.batch import (
    BlockKernel,
    Estimates,
    FastKernel,
    Request,
    dots,
    outer_products,
    pair_numbers,
    pair_products,
)
from mintest._resampling.engines.least_squares import (
    inner_products,
    robust_scores,
    times,
)
from mintest._resampling.engines.packing import Packing, SortedStrata
from mintest._resampling.engines.treatment import (
    TreatmentColumns,
    partialled,
    sharp_null,
)
from mintest._resampling.units import UnitIndex

# Past this many numbers, the products of the outcomes are formed chunk by chunk.
_MOST_KEPT_PRODUCTS = 2**21


@dataclass(frozen=True)
class _Fits:
    """A batch of regressions, in terms of the treatment's columns Z."""

    coordinates: Floats  # of Z on the controls
    means: Floats  # and on the strata
    root: Floats  # U = root (Z less those fits) is orthonormal
    slopes: Floats  # of the outcomes on U
    loadings: Floats  # the estimates' weights are these times U
    effects: Floats


class PermutedFWL(FastKernel):
    """An unclustered block whose rows' regressors depend on their own arms alone."""

    @staticmethod
    def can_take(block: LinearBlock, arms_by_row: Ints) -> bool:
        """Differences of products would lose their digits where the treatment is nearly
        collinear with the controls."""
        treated = block.treated
        if (
            treated is None
            or not treated.rowwise
            or block.clusters is not None
            or block.kind == "classical"
            or (block.design.strata and block.design.strata.layers is not None)
        ):
            return False
        columns, free = partialled(block, arms_by_row)
        mixing = orthonormalise(columns)[1]
        least = np.linalg.eigvalsh(mixing @ (free @ free.T) @ mixing.T)[0]
        return len(mixing) == len(columns) and bool(least > FEW_DIGITS_LOST)

    def __init__(
        self,
        block: LinearBlock,
        index: UnitIndex,
        arms: Ints,
        n_arms: int,
        general: Callable[[], BlockKernel],
    ) -> None:
        self.make_general = general
        assert block.treated is not None
        treated, strata, pack = block.treated, block.design.strata, Packing(index)
        outcomes, mixing = sharp_null(block, arms[index.entries])
        self._moving = TreatmentColumns(block, mixing, index.entries, arms, n_arms)
        self._plain = self._moving.as_indicators()
        self._moving.pack_with(partial(_one_side, pack))
        self._contrasts = treated.restrictions @ mixing.T

        # The strata's dummies share the row after the controls.
        level = strata.level if strata else np.zeros(len(block.rows))
        columns = pack(
            np.vstack([treated.controls, level, outcomes, np.ones_like(level)])
        )
        self._columns, self._n_controls = columns, len(treated.controls)
        self._fixed, self._outcomes = np.split(columns[:-1], [self._n_controls + 1])
        self._strata = pd.factorize(index.strata)[0] if strata else None
        # What the controls leave of each row. Infinity gives absent rows no weight.
        self._power = {"HC2": 1, "HC3": 2}.get(block.kind, 0)
        left = 1 - np.einsum("pu,pu->u", self._fixed, self._fixed) * bool(self._power)
        self._left = np.where((columns[-1] > 0) & (left > EXACT), left, np.inf)
        rank = len(treated.controls) + len(mixing) + (strata.count if strata else 0)
        sizes = np.array([len(level), len(level), rank], dtype=float)
        self._factor = np.sqrt(
            scale_factor(block.kind, sizes[0], sizes[1], sizes[2], rank)
        )
        self.positions, self.width = (
            block.positions,
            2 * len(mixing) + block.positions.size,
        )
        self._products: dict[bool, Floats] = {}

    def width_for(self, request: Request) -> int:
        return 5 if self._expands(request) else self.width

    def __call__(self, arms: Ints, request: Request) -> Iterator[Estimates]:
        fits = self._fit(arms, request.chunks)
        for chunk in request.chunks:
            yield self._scores(arms, fits, chunk, request)

    def _fit(self, arms: Ints, chunks: Sequence[slice]) -> _Fits:
        d, p = self._contrasts.shape[1], self._n_controls
        sums, gram = (
            np.zeros((len(arms), d, len(self._columns))),
            np.zeros((len(arms), d, d)),
        )
        means = np.zeros(
            (len(arms), d, 0 if self._strata is None else self._strata[-1] + 1)
        )
        for chunk in chunks:
            moving = self._treatment(arms, chunk)
            part = inner_products(moving, self._columns[None, :, chunk])
            sums += part
            if self._plain is None:
                gram += outer_products(moving, None)
            if self._strata is None:
                continue
            strata = self._strata[chunk]
            if strata[0] == strata[-1]:
                means[..., strata[0]] += part[..., p]
            else:
                moving *= self._fixed[p, chunk]
                starts = SortedStrata.of(strata).starts
                means[..., strata[0] : strata[-1] + 1] += np.add.reduceat(
                    moving, starts, axis=-1
                )
        if self._plain is not None:  # arms share no row
            gram += sums[..., -1:] * np.eye(d)
        heights = np.ones(d) if self._plain is None else self._plain[1]
        coordinates = sums[..., :p]
        gram -= coordinates @ transposed(coordinates) + means @ transposed(means)
        root, estimable = inverse_roots(
            gram * np.outer(heights, heights), self._contrasts
        )
        loadings, root = self._contrasts @ transposed(root), root * heights
        slopes = transposed(root @ sums[..., p + 1 : -1])
        effects = np.where(estimable[:, None], slopes @ transposed(loadings), np.nan)
        return _Fits(
            coordinates,
            means,
            root,
            slopes,
            loadings * self._factor,
            effects.reshape(len(arms), -1),
        )

    def _treatment(self, arms: Ints, chunk: slice) -> Floats:
        """Plain indicators are not yet scaled, nor zero in the rows that are absent."""
        if self._plain is None:
            return self._moving(arms, chunk)[0]
        own = self._plain[0].astype(arms.dtype)[:, None]
        return (arms[:, None, chunk] == own).astype(float)

    def _orthonormal(self, arms: Ints, fits: _Fits, chunk: slice) -> Floats:
        moving, p = self._treatment(arms, chunk), self._n_controls
        coordinates, fixed = fits.coordinates, self._fixed[None, :p, chunk]
        if self._strata is not None:
            strata = self._strata[chunk]
            if strata[0] == strata[-1]:
                own = fits.means[..., strata[0], None]
                coordinates, fixed = (
                    np.concatenate([coordinates, own], axis=-1),
                    self._fixed[None, :, chunk],
                )
            else:
                moving -= fits.means.take(strata, axis=-1) * self._fixed[p, chunk]
        if fixed.size:
            moving -= times(coordinates, fixed)
        if moving.shape[1] > 1:
            return fits.root @ moving
        return np.multiply(moving, fits.root, out=moving)

    def _scores(
        self, arms: Ints, fits: _Fits, chunk: slice, request: Request
    ) -> Estimates:
        basis, effects = self._orthonormal(arms, fits, chunk), fits.effects
        single = fits.loadings.shape[1:] == (1, 1)
        weights = basis if single else times(fits.loadings, basis)
        left = self._left[chunk]
        if self._power:
            hat = (
                np.square(basis)
                if basis.shape[1] == 1
                else np.einsum("bdu,bdu->bu", basis, basis)[:, None]
            )
            left = np.subtract(left, hat, out=hat)
            if not left.min() > EXACT:
                # A contrast that rests on an exact fit is lost.
                unseen = (weights**2 * ~(left > EXACT)).sum(axis=-1)
                lost = unseen > REDUNDANT * (
                    1 if single else (self._contrasts**2).sum(axis=1)
                )
                effects = np.where(np.tile(lost, len(self._outcomes)), np.nan, effects)
                left[~(left > EXACT)] = np.inf
            if self._power == 2:
                np.square(left, out=left)
        scale = fits.loadings if single else None
        if self._expands(request):
            expanded = self._expanded(basis, basis**2 / left, fits, chunk, request)
            if expanded is not None:
                return replace(expanded, effects=effects)
        root = np.sqrt(left, out=left if self._power else None)
        weights = np.divide(weights, root, out=root if single and self._power else None)
        residuals = times(fits.slopes, basis)
        np.subtract(self._outcomes[:, chunk], residuals, out=residuals)
        return replace(robust_scores(effects, weights, residuals, request), scale=scale)

    def _expands(self, request: Request) -> bool:
        single = self._contrasts.shape == (1, 1) and not request.cubes
        return single and len(self._outcomes) > 1 and (request.alone or not request.cov)

    def _expanded(
        self,
        basis: Floats,
        squares: Floats,
        fits: _Fits,
        chunk: slice,
        request: Request,
    ) -> Estimates | None:
        """The covariance without any residual; None where that would lose digits.

        With e = y - b u and squared weights q, the sum of q e e' is that of q y y',
        less b (q u y') and its transpose, plus (q u u) b b'. The terms in y are one
        product for the whole batch, however many the outcomes.
        """
        squares, basis, slopes = squares[:, 0], basis[:, 0], fits.slopes[..., 0]
        plain = squares @ self._squares(chunk, request.cov).T
        squares *= basis
        half = (
            squares @ self._outcomes[:, chunk].T
            - dots(squares, basis)[:, None] * slopes / 2
        )
        numbers, scale = (
            pair_numbers(slopes.shape[1]) if request.cov else None,
            fits.loadings[:, 0] ** 2,
        )
        own = plain if numbers is None else plain[:, numbers.diagonal()]
        variances = own - 2 * slopes * half
        if (variances < FEW_DIGITS_LOST * own).any():
            return None
        if numbers is None:
            return Estimates(fits.effects, None, variances=variances * scale)
        shift = slopes[:, :, None] * half[:, None]
        cov = plain[:, numbers] - shift - transposed(shift)
        return Estimates(fits.effects, None, own_cov=cov * scale[:, None])

    def _squares(self, chunk: slice, crossed: bool) -> Floats:
        """The outcomes' squares, or the products of every two."""
        outcomes, multiply = self._outcomes, pair_products if crossed else np.square
        if outcomes.size * (len(outcomes) / 2 if crossed else 1) > _MOST_KEPT_PRODUCTS:
            return multiply(outcomes[:, chunk])
        if crossed not in self._products:
            self._products[crossed] = multiply(outcomes)
        return self._products[crossed][:, chunk]


def inverse_roots(gram: Floats, contrasts: Floats) -> tuple[Floats, Bools]:
    """Matrices W with W gram W' = I as far as its rank, and what is estimable."""
    if gram.shape[-1] == 1:
        values, vectors = gram[:, 0], np.ones_like(gram)
    else:
        values, vectors = np.linalg.eigh(gram)
    kept = values > RANK
    lost = ((contrasts @ vectors) ** 2 * ~kept[:, None]).sum(axis=-1)
    root = transposed(vectors) * divide(1.0, np.sqrt(values * kept))[..., None]
    return root, lost <= EXACT * (contrasts**2).sum(axis=1)


def _one_side(pack: Packing, values: Floats) -> Floats:
    return pack(values)[None, None]
