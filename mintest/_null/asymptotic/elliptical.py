"""The chance that some of several normal or t statistics is extreme.

Large chances are averaged over directions, and small ones sampled from inside the
rejection region. Both add replicates until their standard error is small enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._null.asymptotic.importance_sampling import (
    by_importance_sampling,
    sampled_events,
)
from mintest._null.asymptotic.spherical_radial import (
    Questions,
    Statistics,
    by_direction,
)
from mintest._null.law import Events

_ERROR, _SHARE = 0.001, 0.01  # the promised standard error, and as a share of the value
_PINNED = 1e-5  # bounds this close, as a share, need no integral
# The aim is this share of the promise, less a margin for the noise in the error itself.
_AIM = 0.9
_ROUND = 8  # replicates between looks at the error
_SMALL_BOUND, _SMALL_VALUE = 0.12, 0.04  # below either, sample the rejection region
_NEGLIGIBLE = 1e-13  # below this, Bonferroni's bound is the answer
_EVENT_REPLICATES = 4


@dataclass(frozen=True)
class Elliptical:
    statistics: Statistics

    def rejection(self, weighted_p: Floats, starts: Ints, global_p: Floats) -> Floats:
        """As `NullLaw.rejection`."""
        distinct, inverse = np.unique(
            np.array([starts, weighted_p, global_p]), axis=1, return_inverse=True
        )
        asked = (distinct[1], distinct[0].astype(np.intp), distinct[2])
        return _answer(Questions(self.statistics, asked))[inverse.ravel()]

    def events(self, weighted_p: float, start: int) -> Events:
        """As `NullLaw.events`."""
        # Far enough out, the statistics overlap in the same way at any level.
        asked = np.array([max(weighted_p, _NEGLIGIBLE)]), np.array([start]), np.zeros(1)
        return sampled_events(Questions(self.statistics, asked), _EVENT_REPLICATES)


def _answer(questions: Questions) -> Floats:
    largest = _largest_later(questions.weights, questions)
    lower = np.maximum(
        np.minimum(largest * questions.weighted_p, 1), questions.global_p
    )
    upper = np.minimum(questions.union_bound + questions.global_p, 1)
    if questions.rank == 1:
        return np.clip(_on_a_line(questions), lower, upper)
    values = upper.copy()
    unresolved = (upper > _NEGLIGIBLE) & (upper - lower > _PINNED * upper)
    large = unresolved & (questions.union_bound > _SMALL_BOUND)
    values[large] = _average(by_direction, questions, large, give_up=_SMALL_VALUE)
    small = unresolved & (~large | (values < _SMALL_VALUE))
    values[small] = _average(by_importance_sampling, questions, small, give_up=0)
    return np.clip(values, lower, upper)


def _on_a_line(questions: Questions) -> Floats:
    """With rank 1, every event is an upper or a lower tail of one variable."""
    total = np.zeros(len(questions.weighted_p))
    for direction in (1, -1):
        toward = (questions.rows[:, 0] * direction > 0) * 1.0
        share = np.where(questions.two_sided, 0.5, toward[: questions.k])
        largest = _largest_later(share * questions.weights, questions)
        global_share = 0.5 if questions.two_sided.all() else toward[-1]
        total += np.maximum(
            largest * questions.weighted_p, global_share * questions.global_p
        )
    return total


def _largest_later(values: Floats, questions: Questions) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1][questions.starts]


def _average(
    method: Callable[[Questions, Ints, range], Floats],
    questions: Questions,
    chosen: Bools,
    give_up: float,
) -> Floats:
    """Average replicates, dropping each question once it is precise enough."""
    asked = np.flatnonzero(chosen)
    sums, squares, counts = np.zeros((3, len(asked)))
    active, done = np.arange(len(asked)), 0
    while len(active):
        estimates = method(questions, asked[active], range(done, done + _ROUND))
        done += _ROUND
        sums[active] += estimates.sum(axis=0)
        squares[active] += (estimates**2).sum(axis=0)
        counts[active] = done
        mean = sums[active] / done
        variance = (squares[active] / done - mean**2) / (done - 1)
        allowed = np.minimum(_ERROR, _SHARE * mean) * _AIM / (1 + 2 / np.sqrt(done))
        active = active[(variance > allowed**2) & (mean >= give_up)]
    return sums / counts
