"""Models other than least squares, fitted again in each draw."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mintest._core.algebra import sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import Block, ScoreBlock
from mintest._covariance.leverage import scale_factor
from mintest._resampling.engines.batch import BlockKernel, Estimates, Request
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

    def __call__(self, draws: Any, request: Request) -> Iterator[Estimates]:
        if request.counted:
            yield self._refit([(draw, self._arms) for draw in draws], self._centre)
        else:
            yield self._reassigned(draws)

    def _reassigned(self, arms: Ints) -> Estimates:
        once = np.ones(len(self._seating))
        return self._refit([(once, draw) for draw in arms], np.zeros_like(self._centre))

    def under(self, arms: Ints) -> Refitted:
        return Refitted(self._block, self._seating, arms)

    def _refit(
        self, draws: list[tuple[Floats, Ints | None]], centre: Floats
    ) -> Estimates:
        block, entries, m = self._block, self._seating.entries, len(centre)
        assert block.refit is not None
        effects = np.full((len(draws), m), np.nan)
        scores = np.zeros((len(draws), m, len(self._seating)))
        own_cov = np.zeros((len(draws), m, m)) if block.kind == "classical" else None
        for number, (counts, arms) in enumerate(draws):
            rows = np.repeat(np.arange(len(entries)), counts[entries].astype(np.intp))
            refit = block.refit(rows, None if arms is None else arms[entries])
            if refit is None or not np.isfinite(refit.influence).all():
                continue
            n_units, width = counts[np.unique(entries)].sum(), block.n_columns
            sizes = np.array([len(rows), n_units, width], dtype=float)
            factor = scale_factor(block.kind, sizes[0], sizes[1], sizes[2], width)
            effects[number] = refit.estimates - centre
            # The copies of a unit have equal scores; keep one copy's.
            totals = sum_by(refit.influence, entries[rows], len(counts))
            scores[number] = totals * np.sqrt(factor) / np.maximum(counts, 1)
            if own_cov is not None:
                own_cov[number] = refit.own_cov
        return Estimates(effects, scores, own_cov=own_cov)
