"""What is kept of each draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mintest._core.algebra import diagonal
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import MOST_TO_CLOSE
from mintest._core.options import GlobalFunction, Options
from mintest._core.tolerances import VANISHED
from mintest._null.plan import Plan
from mintest._null.problem import Problem
from mintest._null.statistics import global_statistics, quadratic_forms
from mintest._pivots import hall
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.sign_flip import FirstStageSignFlip

# The largest family whose draws are kept whole, and that a slow closure will take.
MOST_TO_KEEP = 12

Arrays = dict[str, Any]  # one row for each draw


@dataclass(frozen=True)
class Summariser:
    """Reduces a batch of estimates to statistics; infinity marks those that fail."""

    plan: Plan
    function: GlobalFunction | None
    rank: int
    smallest_variances: Floats  # anything less is zero but for rounding
    keep_joint: bool
    skew_corrected: bool
    flips: FirstStageSignFlip | None  # if a one-sided test rests on that sign
    projection: Floats | None = None  # (k, r): the Wald test is of these combinations

    @classmethod
    def of(cls, problem: Problem, options: Options) -> Summariser:
        family, plan, first = problem.family, problem.plan, problem.leading
        rank = first.rank
        projection = None
        if plan.global_test == "wald" and first.overlap is not None:
            values, vectors = first.spectrum
            projection = vectors[:, values > 0] / first.std_err[:, None]
        elif plan.global_test == "wald":  # as the draws' own ranks will be judged
            ranks = quadratic_forms(first.effects[None], first.wald_cov[None])[1]
            rank = int(ranks[0])
        smallest = 100 * VANISHED * family.std_err**2
        keep = len(family) <= most_to_keep(options) and len(plan.by_tier) == 1
        keep &= plan.graph is None
        flips = None if plan.two_sided.all() else FirstStageSignFlip.of(problem)
        function, corrected = options.global_function, "skew" in options.corrections
        return cls(plan, function, rank, smallest, keep, corrected, flips, projection)

    @property
    def needs_cov(self) -> bool:
        return self.keep_joint or self.plan.global_test in ("wald", "sum", "custom")

    @cached_property
    def _first_tier(self) -> tuple[Plan, Ints]:
        return self.plan.tier_plans[0], np.flatnonzero(self.plan.by_tier[0])

    def only(self, members: Bools) -> Summariser:
        """For the statistics of some hypotheses, and nothing else."""
        plan = replace(self.plan.only(members), global_test=None)
        smallest = self.smallest_variances[members]
        flips = self.flips and self.flips.only(members)
        return Summariser(plan, None, 0, smallest, False, self.skew_corrected, flips)

    def __call__(self, joint: DrawBatch, own_null: DrawBatch | None = None) -> Arrays:
        """`own_null` has each hypothesis under its own null, if that differs."""
        effects = self._effects(joint)
        at_own_null = effects if own_null is None else self._effects(own_null)
        kept: Arrays = {"negative": at_own_null < 0}
        if self.flips:
            crossed = self.flips.crossed(joint.effects / np.sqrt(joint.variances))
            crossed &= ~self.plan.two_sided
            at_own_null = effects = np.where(
                crossed, self.plan.signs * np.abs(at_own_null), at_own_null
            )
        values = self.plan.oriented(
            at_own_null / np.sqrt((own_null or joint).variances)
        )
        kept["statistics"] = np.where(np.isnan(values), np.inf, values)
        if self.plan.global_test is not None:
            plan, first = self._first_tier
            tier = DrawBatch(effects, joint.variances, joint.cov).reordered(first)
            if self.projection is not None and tier.cov is not None:
                cov = self.projection.T @ tier.cov @ self.projection
                tier = DrawBatch(tier.effects @ self.projection, diagonal(cov), cov)
            values = global_statistics(
                plan, tier.effects, tier.variances, tier.cov, self.rank, self.function
            )
            kept["global"] = np.where(np.isnan(values), np.inf, values)
        if self.keep_joint:
            assert joint.cov is not None
            kept |= {"effects": effects, "variances": joint.variances, "cov": joint.cov}
        return kept

    def _effects(self, joint: DrawBatch) -> Floats:
        exists = joint.variances > self.smallest_variances
        effects = np.where(exists, joint.effects, np.nan)
        if joint.cubes is None:
            return effects
        errors, g = (
            np.sqrt(joint.variances),
            hall.skewness(joint.cubes, joint.variances),
        )
        return hall.corrected(effects / errors, g) * errors


def most_to_keep(options: Options) -> int:
    """Whoever did not ask for draws must not lose a closed test to them."""
    return MOST_TO_CLOSE if options.method.automatic else MOST_TO_KEEP
