"""Models other than least squares, fitted again in each draw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.algebra import sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import Block, Refit, ScoreBlock
from mintest._covariance.leverage import scale_factor
from mintest._resampling.engines.batch import BlockKernel, Estimates, KernelRequest
from mintest._resampling.units import UnitIndex


class Refitted(BlockKernel):
    """One block; with `arms`, under that assignment and centred at its estimates."""

    @classmethod
    def can_take(cls, block: Block, *_: Any) -> bool:
        return isinstance(block, ScoreBlock)

    @classmethod
    def of(cls, *arguments: Any) -> Refitted:
        return cls(*arguments[:2])

    def __init__(
        self, block: ScoreBlock, index: UnitIndex, arms: Ints | None = None
    ) -> None:
        self._block, self._seating, self._arms = block, index, arms
        self.positions, self.width = block.positions, block.positions.size
        self._centre = block.estimates[0]
        if arms is not None:
            self._centre = self._reassigned(arms[None]).effects[0]

    def __call__(self, draws: Any, request: KernelRequest) -> Iterator[Estimates]:
        if not request.counted:
            yield self._reassigned(draws)
        elif self._arms is None:
            yield self._refit(draws, None, self._centre)
        else:
            arms = np.broadcast_to(self._arms, draws.shape)
            yield self._refit(draws, arms, self._centre)

    def _reassigned(self, arms: Ints) -> Estimates:
        return self._refit(None, arms, np.zeros_like(self._centre))

    def under(self, arms: Ints) -> Refitted:
        return Refitted(self._block, self._seating, arms)

    def _refit(
        self, counts: Floats | None, arms: Ints | None, centre: Floats
    ) -> Estimates:
        block, entries, m = self._block, self._seating.entries, len(centre)
        held = np.ones_like(arms, dtype=float) if counts is None else counts
        effects = np.full((len(held), m), np.nan)
        scores = np.zeros((len(held), m, len(self._seating)))
        own_cov = np.zeros((len(held), m, m)) if block.cov_type == "classical" else None
        end, n_units = 0, len(self._seating)
        for many in block.refit_many(entries, counts, arms) if block.refit_many else ():
            some = slice(end, end := end + len(many.estimates))
            effects[some] = many.estimates - centre
            scores[some] = sum_by(many.influence, entries, n_units)
            if own_cov is not None:
                own_cov[some] = many.own_cov
        solved = np.isfinite(effects).all(axis=1) & np.isfinite(scores).all(axis=(1, 2))
        for number in np.flatnonzero(~solved):
            refit = self._alone(held[number], None if arms is None else arms[number])
            if refit is None or not np.isfinite(refit.influence).all():
                effects[number], scores[number] = np.nan, 0
                continue
            effects[number] = refit.estimates - centre
            scores[number] = sum_by(refit.influence, entries, n_units)
            if own_cov is not None:
                own_cov[number] = refit.own_cov
        sizes, width = np.bincount(entries, minlength=held.shape[1]), block.n_columns
        factors = scale_factor(
            block.cov_type,
            held @ sizes,
            held @ (sizes > 0),
            np.array(1.0 * width),
            width,
        )
        scores *= np.sqrt(factors)[:, None, None]
        return Estimates(effects, scores, own_cov=own_cov)

    def _alone(self, counts: Floats, arms: Ints | None) -> Refit | None:
        block, entries = self._block, self._seating.entries
        assert block.refit is not None
        rows = np.repeat(np.arange(len(entries)), counts[entries].astype(np.intp))
        refit = block.refit(rows, None if arms is None else arms[entries])
        if refit is None:
            return None
        # The copies of a row have equal influence; keep one copy's.
        influence = np.zeros((len(refit.influence), len(entries)))
        influence[:, rows] = refit.influence
        return replace(refit, influence=influence)
