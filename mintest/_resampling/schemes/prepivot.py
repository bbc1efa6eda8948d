"""Chung and Romano's prepivoting: a bootstrap inside each permutation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.tolerances import TIED
from mintest._resampling.engines.engine import Engine
from mintest._resampling.schemes import draws
from mintest._resampling.schemes.bootstrap import recentred
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units

_MOST_COUNTS = 5e7


@dataclass(frozen=True)
class Prepivoted:
    """Replaces each permutation's statistics by their ranks in its own bootstrap.

    A rank is then written as the value that has that rank in the sample's bootstrap.
    That keeps the order, and the units that intervals need.
    """

    engine: Engine
    summarise: Summariser
    counts: Floats  # inner samples by units, the units sorted by arm
    scales: dict[str, Floats]  # for each rank and statistic, the value to write

    @classmethod
    def of(
        cls, engine: Engine, summarise: Summariser, arms: Ints, n_inner: int, seed: Any
    ) -> Prepivoted:
        if n_inner * len(arms) > _MOST_COUNTS:
            raise ValueError(
                f"prepivot={n_inner} on {len(arms):,} units is past the limit of "
                f"{_MOST_COUNTS:,.0f} for their product. In a sample this large, "
                "studentised permutations do as well: leave prepivot out."
            )
        if np.bincount(arms)[arms].min() < 2:
            raise ValueError(
                "prepivot draws within each arm, and some arm has a single unit, as "
                "with a continuous treatment. Leave prepivot out."
            )
        # All permutations share the inner samples, so the test stays exact.
        entries = np.arange(len(arms))
        strata = np.unique(np.sort(arms), return_inverse=True)[1]
        by_arm = Units(entries, entries, np.ones_like(entries), strata)
        rng = np.random.default_rng([seed, 2**31])
        counts = draws.bootstrap_counts(by_arm, rng, n_inner) * 1.0
        unscaled = cls(engine, summarise, counts, {})
        observed, scales = summarise(engine(arms[None], summarise.needs_cov)), {}
        for name, inner in unscaled._bootstrap(arms).items():
            inner, outer = inner.reshape(n_inner, -1), observed[name].reshape(1, -1)
            scales[name] = -np.sort(-np.vstack([inner, outer]), axis=0)
        return replace(unscaled, scales=scales)

    def __call__(self, arms: Ints) -> Arrays:
        kept = self.summarise(self.engine(arms, self.summarise.needs_cov))
        for number, assignment in enumerate(arms):
            for name, inner in self._bootstrap(assignment).items():
                own = kept[name][number]
                rank = np.atleast_1d((inner >= own - TIED * np.abs(own)).sum(axis=0))
                scaled = self.scales[name][rank, np.arange(len(rank))]
                kept[name][number] = np.where(
                    np.isinf(own), own, scaled.reshape(own.shape)
                )
        return kept

    def _bootstrap(self, arms: Ints) -> Arrays:
        summarise = replace(self.summarise, keep_joint=False)
        kept = recentred(self.engine.under(arms), summarise, 1.0, self.counts)
        return {name: kept[name] for name in ("statistics", "global") if name in kept}
