"""A least-squares block under new counts, or under a new assignment of its arms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mintest._common import Floats, Ints
from mintest._family.algebra import divide
from mintest._family.covariance import Estimates
from mintest._family.design import FEW_STRATA
from mintest._family.sample import LinearBlock
from mintest._null.resampling.least_squares import PackedStrata, Solver, hat_blocks
from mintest._null.resampling.units import Packing, Units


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
        return cls(
            solver,
            pack(design.basis),
            pack(block.residuals),
            _strata(block, units, pack),
        )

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
        self._entries = units.of_sample_unit[block.units]
        outcomes, moving, self._mixing = sharp_null(block, arms[self._entries])
        level = [] if design.strata is None else [design.strata.level]

        self._columns = treated.columns
        if treated.rowwise:
            tables = [
                self._moved(np.full(len(block.rows), arm)) for arm in range(n_arms)
            ]
            pack = Packing(block, units, np.vstack([*tables, treated.controls, *level]))
            stacked = np.array([pack(table) for table in tables])
            stacked = stacked.reshape(n_arms, -1, len(units)).transpose(1, 0, 2)
            self._table: Floats | None = stacked.reshape(len(stacked), -1)
            del self._columns, self._entries  # as large as the data
        else:
            # A few assignments show every direction that a cluster's columns can take.
            shifts = range(1, 25) if block.clusters is not None else ()
            span = [self._moved(np.roll(arms, s)[self._entries]) for s in shifts]
            pack = Packing(
                block, units, np.vstack([moving, *span, treated.controls, *level])
            )
            self._table, self._pack = None, pack

        self.outcomes, self.controls = pack(outcomes), pack(treated.controls)
        self.strata = _strata(block, units, pack)
        contrasts = treated.restrictions @ self._mixing.T
        self.solver = Solver(
            contrasts, block.kind, pack.n_slots, pack.sizes, design.n_columns
        )
        self._hat = hat_blocks(self.controls[None], self.controls[None], pack.n_slots)
        self._rank = float(
            len(self.controls) + (design.strata.count if design.strata else 0)
        )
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
        fitted = np.linalg.lstsq(moving.T, self.outcomes.T, rcond=1e-6)[0].T @ moving
        return Reweighted(
            replace(self.solver, contrasts=contrasts),
            np.vstack([moving, self.controls]),
            self.outcomes - fitted,
            self.strata,
        )

    def _moved(self, arms_by_row: Ints) -> Floats:
        return self._mixing @ self._columns(arms_by_row)

    def _regressors(self, arms: Ints) -> Floats:
        n_draws, n_units = arms.shape
        if self._table is None:
            moving = np.array(
                [self._pack(self._moved(draw[self._entries])) for draw in arms]
            )
        else:
            picked = self._table.take(
                arms * np.intp(n_units) + np.arange(n_units), axis=1
            )
            moving = picked.transpose(1, 0, 2).reshape(n_draws, len(self._mixing), -1)
        if self._absorbed:
            moving = self._absorbed.absorb(moving, self._absorbed.level[None], None)
        flat = moving.reshape(-1, moving.shape[-1])
        fitted = flat @ self._fixed.T @ self._fixed
        return np.subtract(flat, fitted, out=fitted).reshape(moving.shape)


def sharp_null(block: LinearBlock, arms_by_row: Ints) -> tuple[Floats, Floats, Floats]:
    """The outcomes less their hypothesised effects and the controls' part.

    Also the treatment's columns, made orthonormal by the mixing that comes last.
    """
    assert block.treated is not None
    treated, strata = block.treated, block.design.strata
    columns = treated.columns(arms_by_row)
    scale = divide(1.0, np.linalg.norm(columns, axis=1))
    scale[scale == 0] = 1
    partial = strata.absorb(columns) if strata else columns
    partial = partial - partial @ treated.controls.T @ treated.controls
    left, singular, _ = np.linalg.svd(partial * scale[:, None], full_matrices=False)
    # A direction that is collinear in the sample need not be in a permutation.
    mixing = left.T / np.where(singular > 1e-9, singular, 1)[:, None] * scale
    hypothesised = block.null_values @ np.linalg.pinv(treated.restrictions).T
    outcomes = block.residuals + (treated.coefficients - hypothesised) @ partial
    return outcomes, mixing @ partial, mixing


def _strata(block: LinearBlock, units: Units, pack: Packing) -> PackedStrata | None:
    if block.design.strata is None:
        return None
    level = pack(block.design.strata.level[None]).reshape(pack.n_slots, -1)
    return PackedStrata(level, units.stratum_starts)
