"""A least-squares block under new counts, or under a new assignment of its arms.

Shapes count B draws (or 1), p regressors, k outcomes, n packed rows and W weightings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import Block, LinearBlock
from mintest._resampling.engines.averages import Averages
from mintest._resampling.engines.batch import BlockKernel, Estimates, KernelRequest
from mintest._resampling.engines.least_squares import (
    Columns,
    Solver,
    hat_blocks,
    inner_products,
    residuals_of,
    times,
)
from mintest._resampling.engines.packing import Packing, SortedStrata, for_slots
from mintest._resampling.engines.treatment import (
    TreatmentColumns,
    UnitArms,
    contrasts_of,
    sharp_null,
)
from mintest._resampling.units import UnitIndex


@dataclass(frozen=True)
class PackedRegression:
    """A block's packed columns, from which nothing has been projected out."""

    solver: Solver
    # Whitened columns are their halved second weighting, so W is 1. Under sampling
    # weights, CR2 needs the plain columns and the weighted ones.
    regressors: Floats  # (W, B, p, n)
    outcomes: Floats  # (B, k, n)
    dummy_values: Floats | None  # (W, B, L, n): the L fixed effects of every stratum
    strata: SortedStrata
    averages: Averages | None = None  # if the estimates take in the strata's effects

    def columns(self, counts: Floats | None, chunk: slice) -> Columns:
        """With the strata absorbed under each draw's counts."""
        weightings, outcomes = self.regressors[..., chunk], self.outcomes[..., chunk]
        counts = None if counts is None else counts[:, chunk].astype(float, copy=False)
        held = (
            1.0 if counts is None else for_slots(counts, self.solver.n_slots)[:, None]
        )
        strata, dummy_values, averaged = self.strata.within(chunk), None, None
        other_hat: Floats | float = 0.0
        other_rank: Floats | float = 0.0
        if self.dummy_values is not None:
            dummy_values = self.dummy_values[..., chunk]
            if self.averages:
                averaged = self.averages(
                    weightings, outcomes, dummy_values, held, strata
                )
            sizes = strata.sums(dummy_values[0] * dummy_values[-1] * held)
            scales = strata.spread(divide(1.0, np.sqrt(sizes)), outcomes.shape[-1])
            dummy_values = dummy_values * scales
            averaging = dummy_values[-1] * held
            weightings = weightings - strata.fitted(
                weightings[0], dummy_values, averaging
            )
            outcomes = outcomes - strata.fitted(outcomes, dummy_values[0], averaging)
            other_hat = hat_blocks(
                dummy_values[0], dummy_values[-1], self.solver.n_slots
            )
            other_rank = np.count_nonzero(sizes > 0, axis=(1, 2)) * 1.0
        columns = Columns(weightings[0], outcomes, counts, other_hat, other_rank)
        columns = replace(columns, averaged=averaged)
        if len(weightings) == 1:
            return columns
        hat = partial(
            _weighted_hat,
            weightings[1],
            held,
            dummy_values,
            strata,
            self.solver.n_slots,
        )
        return replace(columns, weighted=weightings[1], whole_hat=hat)

    def with_moving(self, moving: Floats) -> PackedRegression:
        """With the treatment's columns, to which the solver's contrasts apply."""
        if self.averages:
            slopes, dummy_values = np.split(
                moving, [-self.solver.contrasts.shape[1]], axis=2
            )
            return replace(self, regressors=slopes, dummy_values=dummy_values)
        controls = np.repeat(self.regressors, moving.shape[1], axis=1)
        contrasts = np.pad(self.solver.contrasts, [(0, 0), (0, controls.shape[2])])
        return replace(
            self,
            solver=replace(self.solver, contrasts=contrasts),
            regressors=np.concatenate([moving, controls], axis=2),
        )

    def reweighted(self, ratios: Floats) -> PackedRegression:
        """With each unit's weight multiplied by a ratio, in each draw."""
        ratios = for_slots(ratios, self.solver.n_slots)[:, None]
        powers = [0.5] if len(self.regressors) == 1 else [0, 1]
        factors = np.array([ratios**power for power in powers])
        return replace(
            self,
            regressors=self.regressors * factors,
            outcomes=self.outcomes * factors[0],
            dummy_values=None
            if self.dummy_values is None
            else self.dummy_values * factors,
        )


def _weighted_hat(
    weighted: Floats,
    held: Floats | float,
    dummy_values: Floats | None,
    strata: SortedStrata,
    n_slots: int,
    dual: Floats,
) -> Floats:
    """I less the residuals' covariance, as `leverage.signed_designs` derives it."""
    right = weighted - inner_products(weighted * held, weighted) @ dual / 2
    half: Floats | float = 0.0
    if dummy_values is not None:
        right = right - strata.fitted(weighted, dummy_values[0], dummy_values[1] * held)
        halved = (
            dummy_values[1]
            - dummy_values[0] * strata.totals(dummy_values[1] ** 2 * held) / 2
        )
        half = hat_blocks(dummy_values[0], halved, n_slots)
    whole = hat_blocks(dual, right, n_slots) + half
    return whole + whole.swapaxes(1, 2)


class _Packer:
    """Packs a block's whitened columns into a `Regression`."""

    def __init__(
        self, block: LinearBlock, index: UnitIndex, directions: Sequence[Floats]
    ) -> None:
        """`directions` span all that a cluster's regressors can take."""
        design, self._block = block.design, block
        self._factors: list[Floats | None] = [None]
        if block.cov_type == "CR2" and design.sampling is not None:
            self._factors = [divide(1.0, design.sampling), design.sampling]
        self._dummies = (
            None if design.strata is None else design.strata.dummies_by_subgroup
        )
        stacked = None
        if block.clusters is not None:
            dummies = [] if self._dummies is None else [self._dummies]
            stacked = np.vstack(self._weightings(np.vstack([*directions, *dummies])))
        self._pack = Packing(index, stacked)
        self._strata = SortedStrata.of(index.strata)

    def __call__(self, values: Floats) -> Floats:
        """(W, 1, p, n)."""
        weightings = [
            self._pack(weighted)[None] for weighted in self._weightings(values)
        ]
        return weightings[0][None] if len(weightings) == 1 else np.array(weightings)

    def regression(
        self, regressors: Floats, outcomes: Floats, contrasts: Floats
    ) -> PackedRegression:
        block, pack = self._block, self._pack
        return PackedRegression(
            Solver(
                contrasts,
                block.cov_type,
                pack.n_slots,
                pack.sizes,
                block.design.n_columns,
            ),
            self(regressors),
            pack(self._weightings(outcomes)[0])[None],
            None if self._dummies is None else self(self._dummies),
            self._strata,
            Averages.of(block),
        )

    def _weightings(self, values: Floats) -> list[Floats]:
        return [values if f is None else values * f for f in self._factors]


class BootstrapOLS(BlockKernel):
    """Fixed regressors; each draw holds each unit some number of times."""

    def __init__(
        self, regression: PackedRegression, positions: Ints, splits: bool = False
    ) -> None:
        self._regression, self.positions = regression, positions
        n_slots = regression.solver.n_slots
        self.width = n_slots * (
            regression.regressors.shape[2] + positions.size + n_slots
        )
        if splits:
            self.cuts = (
                None if regression.dummy_values is None else regression.strata.starts
            )

    @classmethod
    def can_take(cls, block: Block, *_: Any) -> bool:
        return isinstance(block, LinearBlock)

    @classmethod
    def of(cls, *arguments: Any) -> BootstrapOLS:
        block, index = arguments
        design = block.design
        if treated := block.by_arm:
            columns = treated.columns(treated.arms)
            pack = _Packer(block, index, [columns])
            outcomes = block.residuals + treated.variation
            regression = pack.regression(columns[:0], outcomes, treated.restrictions)
            return cls(regression.with_moving(pack(columns)), block.positions)
        # Regressing the residuals centres every draw at the estimates.
        pack = _Packer(block, index, [design.basis])
        regression = pack.regression(design.basis, block.residuals, design.contrasts)
        splits = block.clusters is None and block.cov_type != "classical"
        return cls(regression, block.positions, splits)

    def __call__(self, counts: Floats, request: KernelRequest) -> Iterator[Estimates]:
        regression = self._regression
        return regression.solver(partial(regression.columns, counts), request)


class PermutedOLS(BlockKernel):
    """Any block under permutations: each draw rebuilds the treatment's columns."""

    can_take = BootstrapOLS.can_take

    def __init__(
        self, block: LinearBlock, index: UnitIndex, assignment: UnitArms
    ) -> None:
        assert block.treated is not None
        treated, strata = block.treated, block.design.strata
        outcomes, mixing = sharp_null(block, assignment.arms[index.entries])
        self._moving = TreatmentColumns(block, mixing, index.entries, assignment)
        pack = _Packer(block, index, [*self._moving.directions, treated.controls])
        self._moving.pack_with(pack)
        self._rest = pack.regression(
            treated.controls, outcomes, contrasts_of(treated, mixing)
        )
        self._ratios, self.positions = assignment.ratios, block.positions
        self._rank = float(len(treated.controls) + (strata.count if strata else 0))
        n_slots = self._rest.solver.n_slots
        n_columns = len(mixing) + len(treated.controls)
        self.width = n_slots * (n_columns + block.positions.size + n_slots)

    def __call__(self, arms: Ints, request: KernelRequest) -> Iterator[Estimates]:
        rest = self._rest
        # Weights or strata that move, or that CR2 looks through, cannot be prepared.
        if self._ratios is not None or len(rest.regressors) > 1 or rest.averages:
            whole = self._whole(arms)
            return whole.solver(partial(whole.columns, None), request)
        moving, controls = self._moving(arms, slice(None))[0], rest.regressors[0]
        if rest.dummy_values is not None:
            moving -= rest.strata.fitted(
                moving, rest.dummy_values[0], rest.dummy_values[0]
            )
        if controls.size:
            moving -= times(inner_products(moving, controls), controls)
        columns = Columns(moving, rest.outcomes, None, self._hat, self._rank)
        return rest.solver(lambda _: columns, request)

    @cached_property
    def _hat(self) -> Floats:
        """The part of the controls and strata, which are projected out beforehand."""
        rest = self._rest
        fixed = np.hstack(
            [x[0] for x in (rest.regressors, rest.dummy_values) if x is not None]
        )
        return hat_blocks(fixed, fixed, rest.solver.n_slots)

    def under(self, arms: Ints) -> BootstrapOLS:
        whole = self._whole(arms[None])
        columns = whole.columns(None, slice(None))
        residuals = residuals_of(columns, whole.solver.solve([columns], [slice(None)]))
        return BootstrapOLS(replace(whole, outcomes=residuals), self.positions)

    def _whole(self, arms: Ints) -> PackedRegression:
        """The regression on all the columns, under each assignment."""
        whole = self._rest.with_moving(self._moving(arms, slice(None)))
        if self._ratios is None:
            return whole
        return whole.reweighted(np.take_along_axis(self._ratios, arms, axis=0))


class FastKernel(BlockKernel):
    """A quick route for permutations, which leaves prepivoting to the general one."""

    cuts = None

    def __init__(
        self, block: LinearBlock, index: UnitIndex, assignment: UnitArms
    ) -> None:
        self._block, self._index, self._assignment = block, index, assignment
        self.positions = block.positions

    def under(self, arms: Ints) -> BlockKernel:
        return self._general.under(arms)

    @cached_property
    def _general(self) -> PermutedOLS:
        return PermutedOLS(self._block, self._index, self._assignment)
