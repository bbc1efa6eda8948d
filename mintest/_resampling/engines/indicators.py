"""Permutations of single rows, as products of 0s and 1s with prepared columns.

Only the treatment changes, so the controls and strata are projected out of the outcomes
once (Frisch, Waugh and Lovell). A first pass over the rows takes the products that fit
every draw; a second builds each row's leverage and score. Shapes count B draws, n rows,
d columns of the treatment, p controls, S strata, k outcomes and m contrasts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mintest._core.algebra import orthonormalise, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.inverse import Inverse
from mintest._core.sample import Block, LinearBlock
from mintest._core.tolerances import EXACT, FEW_DIGITS_LOST, REDUNDANT
from mintest._covariance.leverage import WITH_LEVERAGE, leverage_divisors, scale_factor
from mintest._resampling.engines.batch import (
    Estimates,
    KernelRequest,
    dots,
    outer_products,
)
from mintest._resampling.engines.least_squares import (
    inner_products,
    robust_scores,
    times,
)
from mintest._resampling.engines.linear_blocks import FastKernel
from mintest._resampling.engines.moments import Moments, Products
from mintest._resampling.engines.packing import Packing, SortedStrata
from mintest._resampling.engines.treatment import (
    TreatmentColumns,
    UnitArms,
    partialled,
    sharp_null,
)
from mintest._resampling.units import UnitIndex

# Past this many numbers, the products of the outcomes are formed again in each batch.
_MOST_KEPT_PRODUCTS = 2**21


@dataclass(frozen=True)
class _Fits:
    """A batch of regressions, in terms of the treatment's columns Z."""

    coordinates: Floats  # (B, d, p): of Z on the controls
    means: Floats  # (B, d, S): and on the strata
    root: Floats  # (B, d, d): U = root (Z less those fits) is orthonormal
    slopes: Floats  # (B, k, d): of the outcomes on U
    loadings: Floats  # (B, m, d): the estimates' weights are these times U
    effects: Floats  # (B, k m)


class PermutedFWL(FastKernel):
    """An unclustered block whose rows' regressors depend on their own arms alone."""

    @classmethod
    def can_take(cls, block: Block, index: UnitIndex, assignment: UnitArms) -> bool:
        if not (isinstance(block, LinearBlock) and block.treated):
            return False
        if (
            not block.treated.rowwise
            or assignment.ratios is not None
            or block.clusters is not None
            or block.cov_type == "classical"
            or (block.design.strata and block.design.strata.subgroup_codes is not None)
        ):
            return False
        # Differences of products would lose their digits where the treatment is nearly
        # collinear with the controls.
        columns, free = partialled(block, assignment.arms[index.entries])
        mixing = orthonormalise(columns)[1]
        least = np.linalg.eigvalsh(mixing @ (free @ free.T) @ mixing.T)[0]
        return len(mixing) == len(columns) and bool(least > FEW_DIGITS_LOST)

    def __init__(
        self, block: LinearBlock, index: UnitIndex, assignment: UnitArms
    ) -> None:
        super().__init__(block, index, assignment)
        assert block.treated is not None
        treated, strata, pack = block.treated, block.design.strata, Packing(index)
        outcomes, mixing = sharp_null(block, assignment.arms[index.entries])
        self._moving = TreatmentColumns(block, mixing, index.entries, assignment)
        self._plain = self._moving.as_indicators()
        self._moving.pack_with(partial(_one_weighting, pack))
        self._contrasts = treated.restrictions @ mixing.T

        # The strata's dummies share the row after the controls.
        ones = np.ones(len(block.rows))
        dummy_values = strata.dummy_values if strata else 0 * ones
        columns = pack(np.vstack([treated.controls, dummy_values, outcomes, ones]))
        self._columns, self._n_controls = columns, len(treated.controls)
        self._fixed, self._outcomes = np.split(columns[:-1], [self._n_controls + 1])
        self._strata = pd.factorize(index.strata)[0] if strata else None
        # What the controls leave of each row. Infinity gives absent rows no weight.
        leverage = np.einsum("pu,pu->u", self._fixed, self._fixed)
        left = 1 - leverage * (block.cov_type in WITH_LEVERAGE)
        self._left = np.where((columns[-1] > 0) & (left > EXACT), left, np.inf)
        rank = len(treated.controls) + len(mixing) + (strata.count if strata else 0)
        n_rows = ones.sum()
        factor = scale_factor(
            block.cov_type, n_rows, n_rows, np.array(rank * 1.0), rank
        )
        self._factor, self.width = factor**0.5, 2 * len(mixing) + block.positions.size
        self._products: dict[tuple[int | None, bool], Products] = {}

    def width_for(self, request: KernelRequest) -> int:
        return 5 if self._uses_moments(request) else self.width

    def __call__(self, arms: Ints, request: KernelRequest) -> Iterator[Estimates]:
        fits = self._fit(arms, request.chunks)
        for chunk in request.chunks:
            yield self._scores(arms, fits, chunk, request)

    def _fit(self, arms: Ints, chunks: Sequence[slice]) -> _Fits:
        d, p = self._contrasts.shape[1], self._n_controls
        n_strata = 0 if self._strata is None else self._strata[-1] + 1
        sums, gram, means = (
            np.zeros((len(arms), d, size)) for size in (len(self._columns), d, n_strata)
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
                by_stratum = np.add.reduceat(moving, SortedStrata.of(strata).starts, -1)
                means[..., strata[0] : strata[-1] + 1] += by_stratum
        if self._plain is not None:  # arms share no row
            gram += sums[..., -1:] * np.eye(d)
        heights = np.ones(d) if self._plain is None else self._plain[1]
        coordinates, contrasts = sums[..., :p], self._contrasts
        gram -= coordinates @ transposed(coordinates) + means @ transposed(means)
        inverse = Inverse.of_gram(gram * np.outer(heights, heights))
        estimable = inverse.inestimable_part(contrasts) <= EXACT * (contrasts**2).sum(1)
        root = inverse.root
        loadings, root = contrasts @ transposed(root), root * heights
        slopes = transposed(root @ sums[..., p + 1 : -1])
        effects = np.where(estimable[:, None], slopes @ transposed(loadings), np.nan)
        effects = effects.reshape(len(arms), -1)
        return _Fits(coordinates, means, root, slopes, loadings * self._factor, effects)

    def _treatment(self, arms: Ints, chunk: slice) -> Floats:
        """Z (B, d, n). Plain indicators are not yet scaled, nor zero in absent rows."""
        if self._plain is None:
            return self._moving(arms, chunk)[0]
        indicated = self._plain[0].astype(arms.dtype)[:, None]
        return (arms[:, None, chunk] == indicated).astype(float)

    def _orthonormal(self, arms: Ints, fits: _Fits, chunk: slice) -> Floats:
        """U (B, d, n)."""
        moving, p = self._treatment(arms, chunk), self._n_controls
        coordinates, fixed = fits.coordinates, self._fixed[None, :p, chunk]
        if self._strata is not None:
            strata = self._strata[chunk]
            if strata[0] == strata[-1]:
                coordinates = np.dstack([coordinates, fits.means[..., strata[0]]])
                fixed = self._fixed[None, :, chunk]
            else:
                moving -= fits.means.take(strata, axis=-1) * self._fixed[p, chunk]
        if fixed.size:
            moving -= times(coordinates, fixed)
        if moving.shape[1] > 1:
            return fits.root @ moving
        return np.multiply(moving, fits.root, out=moving)

    def _scores(
        self, arms: Ints, fits: _Fits, chunk: slice, request: KernelRequest
    ) -> Estimates:
        basis, effects = self._orthonormal(arms, fits, chunk), fits.effects
        single, cov_type = fits.loadings.shape[1:] == (1, 1), self._block.cov_type
        weights = basis if single else times(fits.loadings, basis)
        divisors, corrected = self._left[chunk], cov_type in WITH_LEVERAGE
        if corrected:
            hat = (
                np.square(basis)
                if basis.shape[1] == 1
                else np.einsum("bdu,bdu->bu", basis, basis)[:, None]
            )
            left = np.subtract(divisors, hat, out=hat)
            divisors, part = leverage_divisors(left, cov_type, weights, squared=True)
            if np.any(part):
                squares = 1 if single else (self._contrasts**2).sum(axis=1)
                inestimable = np.tile(part > REDUNDANT * squares, len(self._outcomes))
                effects = np.where(inestimable, np.nan, effects)
        if self._uses_moments(request):
            moments = self._moments(basis, basis**2 / divisors, fits, chunk, request)
            if found := moments.sandwich(fits.loadings**2, 1):
                return Estimates(effects, None, variances=found[0], own_cov=found[1])
        root = np.sqrt(divisors, out=divisors if corrected else None)
        weights = np.divide(weights, root, out=root if single and corrected else None)
        residuals = times(fits.slopes, basis)
        np.subtract(self._outcomes[:, chunk], residuals, out=residuals)
        scale = fits.loadings if single else None
        return replace(robust_scores(effects, weights, residuals, request), scale=scale)

    def _uses_moments(self, request: KernelRequest) -> bool:
        single = self._contrasts.shape == (1, 1) and len(self._outcomes) > 1
        return single and not request.needs_scores

    def _moments(
        self,
        basis: Floats,
        weights: Floats,
        fits: _Fits,
        chunk: slice,
        request: KernelRequest,
    ) -> Moments:
        """Of the residuals on one column of U, under these weights (B, 1, n)."""
        outcomes, k = self._outcomes[:, chunk], len(self._outcomes)
        if (key := (chunk.start, request.cov)) not in self._products:
            size = self._outcomes.size * (k / 2 if request.cov else 1)
            keep = size <= _MOST_KEPT_PRODUCTS
            self._products[key] = Products(outcomes[None], request.cov, keep)
        weights, basis, slopes = weights[:, 0], basis[:, 0], fits.slopes.T
        moments = Moments(self._products[key].sums(weights)[None], k, request.cov)
        weights *= basis
        totals = (weights @ outcomes.T).T[None]
        moments.subtract_fit(slopes, totals, totals - dots(weights, basis) * slopes, 0)
        return moments


def _one_weighting(pack: Packing, values: Floats) -> Floats:
    return pack(values)[None, None]
