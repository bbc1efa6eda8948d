"""Draws in which a weak first stage would have had the other sign.

A one-sided test takes its direction from that sign. The first stage is its
regression on the statistics, plus a part that is independent of them and so is held
fixed (Moreira 2003). A draw that carries it past zero counts in either direction,
unless the sign is known because the reference arm has no take-up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import REDUNDANT
from mintest._null.problem import Problem
from mintest._pivots.anderson_rubin import AndersonRubin, first_stages


@dataclass(frozen=True)
class FirstStageSignFlip:
    """For each hypothesis."""

    observed: Floats
    noise: Floats  # the first stage's standard error over its size; 0 if it cannot flip
    own_slopes: Floats  # on its own statistic, for its own test
    joint_slopes: Floats  # on those of all the outcomes, for the family's
    stages: Ints  # which first stage it has

    @classmethod
    def of(cls, problem: Problem) -> FirstStageSignFlip | None:
        family, pivot, null_values = problem.family, problem.pivot, problem.null_values
        noise, observed = first_stages(pivot, null_values)
        for members, part in pivot.parts(AndersonRubin, len(family)):
            noise[members] *= np.logical_not(part.sign_known)
        if not noise.any():
            return None
        keys = [(label.subgroup, label.name) for label in family.labels]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        stages = np.array([numbers[key] for key in keys])
        joint = np.empty(len(family))
        for number in numbers.values():
            rows = np.flatnonzero(stages == number)
            corr = family.corr[np.ix_(rows, rows)]
            joint[rows] = np.linalg.lstsq(corr, observed[rows], rcond=REDUNDANT)[0]
        return cls(pivot.statistic(null_values), noise, observed, joint, stages)

    def only(self, members: Bools) -> FirstStageSignFlip:
        return FirstStageSignFlip(*(values[members] for values in vars(self).values()))

    def crossed(self, statistics: Floats) -> Bools:
        moves = statistics - self.observed
        joint = sum_by(self.joint_slopes * moves, self.stages, self.stages.max() + 1)
        least = np.fmin(self.own_slopes * moves, joint[:, self.stages])
        return self.noise * least < -1
