"""Chung and Romano's prepivoting: a bootstrap inside each permutation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mintest._common import Floats, Ints
from mintest._null.resampling import draws
from mintest._null.resampling.bootstrap import recentred
from mintest._null.resampling.models import Model
from mintest._null.resampling.runner import Arrays
from mintest._null.resampling.summaries import Summariser
from mintest._null.resampling.units import Units

_MOST_COUNTS = 5e7


@dataclass(frozen=True)
class Prepivoted:
    """Replaces each permutation's statistics by their ranks in its own bootstrap.

    A rank is then written as the value that has that rank in the sample's bootstrap.
    That keeps the order, and the units that intervals need.
    """

    model: Model
    summarise: Summariser
    counts: Floats  # inner samples by units, the units sorted by arm
    scales: dict[str, Floats]  # for each rank and statistic, the value to write

    @classmethod
    def of(
        cls, model: Model, summarise: Summariser, arms: Ints, n_inner: int, seed: int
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
        by_arm = Units(
            entries,
            entries,
            np.ones_like(entries),
            np.unique(np.sort(arms), return_inverse=True)[1],
        )
        counts = draws.bootstrap_counts(
            by_arm, np.random.default_rng([seed, 2**31]), n_inner
        )
        unscaled = cls(model, summarise, counts, {})
        observed, scales = summarise(model(arms[None], summarise.needs_cov)), {}
        for name, inner in unscaled._bootstrap(arms).items():
            inner, own = inner.reshape(n_inner, -1), observed[name].reshape(1, -1)
            scales[name] = -np.sort(-np.vstack([inner, own]), axis=0)
        return replace(unscaled, scales=scales)

    def __call__(self, arms: Ints) -> Arrays:
        kept = self.summarise(self.model(arms, self.summarise.needs_cov))
        for number, assignment in enumerate(arms):
            for name, inner in self._bootstrap(assignment).items():
                own = kept[name][number]
                rank = np.atleast_1d((inner >= own - 1e-9 * np.abs(own)).sum(axis=0))
                scaled = self.scales[name][rank, np.arange(len(rank))].reshape(
                    own.shape
                )
                kept[name][number] = np.where(np.isinf(own), own, scaled)
        return kept

    def _bootstrap(self, arms: Ints) -> Arrays:
        assert self.model.under is not None
        summarise = replace(self.summarise, keep_joint=False)
        return recentred(self.model.under(arms), summarise, 1.0, self.counts)
