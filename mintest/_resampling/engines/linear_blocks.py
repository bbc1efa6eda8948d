"""A least-squares block under new counts, or under a new assignment of its arms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats, Ints
from mintest._core.design import FEW_STRATA
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import ITERATED, REDUNDANT
from mintest._resampling.engines.batch import Estimates
from mintest._resampling.engines.least_squares import PackedStrata, Solver, hat_blocks
from mintest._resampling.units import Packing, Units


@dataclass(frozen=True)
class Reweighted:
    """Fixed regressors; each draw holds each unit some number of times."""

    solver: Solver
    regressors: Floats
    outcomes: Floats
    strata: PackedStrata | None

    @classmethod
    def of(cls, block: LinearBlock, units: Units) -> Reweighted:
        design = block.design
        level = [] if design.strata is None else [design.strata.level]
        pack = Packing(block, units, np.vstack([design.basis, *level]))
        solver = Solver(
            design.contrasts, block.kind, pack.n_slots, pack.sizes, design.n_columns
        )
        # Regressing the residuals centres every draw at the estimates.
        strata = _strata(block, units, pack)
        return cls(solver, pack(design.basis), pack(block.residuals), strata)

    def __call__(self, counts: Floats, with_cov: bool) -> Estimates:
        regressors, outcomes = self.regressors[None], self.outcomes[None]
        if self.strata is None:
            return self.solver(regressors, outcomes, counts, 0.0, 0.0, with_cov)
        level = self.strata.normalised(counts)
        return self.solver(
            self.strata.absorb(regressors, level, counts),
            self.strata.absorb(outcomes, level, counts),
            counts,
            level[:, :, None] * level[:, None],
            np.rint(np.einsum("bru,bru,bu->b", level, level, counts)),
            with_cov,
        )


class Reassigned:
    """Fixed controls, projected out once; each draw rebuilds the other columns."""

    def __init__(
        self, block: LinearBlock, units: Units, arms: Ints, n_arms: int
    ) -> None:
        """`arms` are those of the units, as observed."""
        assert block.treated is not None
        design, treated = block.design, block.treated
        entries = units.of_sample_unit[block.units]
        outcomes, moving, mixing = sharp_null(block, arms[entries])
        level = [] if design.strata is None else [design.strata.level]

        def moved(arms_by_row: Ints) -> Floats:
            return mixing @ treated.columns(arms_by_row)

        self._moving: Callable[[Ints], Floats]  # draws -> their treatment's columns
        if treated.rowwise:
            tables = [moved(np.full(len(block.rows), arm)) for arm in range(n_arms)]
            pack = Packing(block, units, np.vstack([*tables, treated.controls, *level]))
            stacked = np.array([pack(table) for table in tables])
            stacked = stacked.reshape(n_arms, -1, len(units)).transpose(1, 0, 2)
            self._moving = partial(
                _looked_up, stacked.reshape(len(stacked), -1), len(mixing)
            )
        else:
            # A few assignments show every direction that a cluster's columns can take.
            shifts = range(1, 25) if block.clusters is not None else ()
            span = [moved(np.roll(arms, s)[entries]) for s in shifts]
            pack = Packing(
                block, units, np.vstack([moving, *span, treated.controls, *level])
            )
            self._moving = partial(_rebuilt, treated.columns, mixing, entries, pack)

        self.outcomes, self.controls = pack(outcomes), pack(treated.controls)
        self.strata = _strata(block, units, pack)
        contrasts = treated.restrictions @ mixing.T
        self.solver = Solver(
            contrasts, block.kind, pack.n_slots, pack.sizes, design.n_columns
        )
        self._hat = hat_blocks(self.controls[None], self.controls[None], pack.n_slots)
        n_strata = design.strata.count if design.strata else 0
        self._rank = float(len(self.controls) + n_strata)
        self._fixed, self._absorbed = self.controls, self.strata
        if self.strata and design.strata:
            self._hat = self._hat + self.strata.level[:, None] * self.strata.level
            if design.strata.count <= FEW_STRATA:
                dummies = pack(design.strata.dummies.T)
                self._fixed, self._absorbed = np.vstack([self.controls, dummies]), None

    def __call__(self, arms: Ints, with_cov: bool) -> Estimates:
        return self.solver(
            self._regressors(arms),
            self.outcomes[None],
            None,
            self._hat,
            self._rank,
            with_cov,
        )

    def under(self, arms: Ints) -> Reweighted:
        """The regression of one assignment, ready to be bootstrapped."""
        moving = self._regressors(arms[None])[0]
        contrasts = np.pad(self.solver.contrasts, [(0, 0), (0, len(self.controls))])
        slopes = np.linalg.lstsq(moving.T, self.outcomes.T, rcond=ITERATED)[0]
        fitted = slopes.T @ moving
        return Reweighted(
            replace(self.solver, contrasts=contrasts),
            np.vstack([moving, self.controls]),
            self.outcomes - fitted,
            self.strata,
        )

    def _regressors(self, arms: Ints) -> Floats:
        moving = self._moving(arms)
        if self._absorbed:
            moving = self._absorbed.absorb(moving, self._absorbed.level[None], None)
        flat = moving.reshape(-1, moving.shape[-1])
        fitted = flat @ self._fixed.T @ self._fixed
        return np.subtract(flat, fitted, out=fitted).reshape(moving.shape)


def _looked_up(table: Floats, n_columns: int, arms: Ints) -> Floats:
    n_draws, n_units = arms.shape
    picked = table.take(arms * np.intp(n_units) + np.arange(n_units), axis=1)
    return picked.transpose(1, 0, 2).reshape(n_draws, n_columns, -1)


def _rebuilt(
    columns: Callable[[Ints], Floats],
    mixing: Floats,
    entries: Ints,
    pack: Packing,
    arms: Ints,
) -> Floats:
    return np.array([pack(mixing @ columns(draw[entries])) for draw in arms])


def sharp_null(block: LinearBlock, arms_by_row: Ints) -> tuple[Floats, Floats, Floats]:
    """The outcomes less their hypothesised effects and the controls' part.

    Also the treatment's columns, made orthonormal by the mixing that comes last.
    """
    assert block.treated is not None
    treated, strata = block.treated, block.design.strata
    columns = treated.columns(arms_by_row)
    scale = divide(1.0, np.linalg.norm(columns, axis=1))
    scale[scale == 0] = 1
    free = strata.absorb(columns) if strata else columns
    free = free - free @ treated.controls.T @ treated.controls
    left, singular, _ = np.linalg.svd(free * scale[:, None], full_matrices=False)
    # A direction that is collinear in the sample need not be in a permutation.
    mixing = left.T / np.where(singular > REDUNDANT, singular, 1)[:, None] * scale
    hypothesised = block.null_values @ np.linalg.pinv(treated.restrictions).T
    outcomes = block.residuals + (treated.coefficients - hypothesised) @ free
    return outcomes, mixing @ free, mixing


def _strata(block: LinearBlock, units: Units, pack: Packing) -> PackedStrata | None:
    if block.design.strata is None:
        return None
    level = pack(block.design.strata.level[None]).reshape(pack.n_slots, -1)
    return PackedStrata(level, units.stratum_starts)
