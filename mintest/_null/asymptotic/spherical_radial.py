"""Questions to a normal or t law, and their answers by averaging over directions.

The statistics are T = rho L theta, with theta uniform on a sphere and a radius rho of
known law. Along each direction the chance of a rejection is a tail of that law.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import RECOMPUTED
from mintest._null.asymptotic import sphere
from mintest._null.margins import upper_quantile

_TABLE_SIZE = 4096
_IN_SINGLES = (1e-20, 1e30)  # what single precision can still divide by
_FAR = np.float32(-1e30)  # the maximum of no statistics


@dataclass(frozen=True)
class Statistics:
    """In order of significance, each turned toward its alternative."""

    loadings: Floats  # (k, rank)
    two_sided: Bools
    weights: Floats
    df: float
    global_test: str | None  # "wald", "sum" or None

    @cached_property
    def kinds(self) -> list[tuple[bool, float, Bools]]:
        """Those with one side and weight share their critical values."""
        pairs = sorted(
            set(zip(self.two_sided.tolist(), self.weights.tolist(), strict=True))
        )
        return [(s, w, (self.two_sided == s) & (self.weights == w)) for s, w in pairs]


class Questions:
    """A batch of arguments to `NullLaw.rejection`, as critical values."""

    def __init__(self, law: Statistics, asked: tuple[Floats, Ints, Floats]) -> None:
        self.two_sided, self.weights = law.two_sided, law.weights
        self.df, self.global_test, self.kinds = law.df, law.global_test, law.kinds
        self.weighted_p, self.starts, self.global_p = asked
        self.k, self.rank = law.loadings.shape
        # The sum of the later weights gives Bonferroni's bound.
        self.later_weights = np.cumsum(law.weights[::-1])[::-1]
        self.union_bound = self.later_weights[self.starts] * self.weighted_p
        self.critical = [
            upper_quantile(chances(self.weighted_p, weight) / (1 + two_sided), self.df)
            for two_sided, weight, _ in self.kinds
        ]
        self.rows = law.loadings
        if self.global_test == "sum":  # one more linear statistic
            total = law.loadings.sum(axis=0)
            self.rows = np.vstack([law.loadings, total / np.linalg.norm(total)])
            tails = self.global_p / (1 + self.two_sided[0])
            self.sum_critical = upper_quantile(tails, self.df)

    def maxima(
        self, statistics: Floats, asked: Ints
    ) -> Iterator[tuple[Floats, Floats]]:
        """By kind: each question's largest statistic left, and its critical value.

        `statistics` holds the last hypotheses, from the earliest of those starts.
        """
        first = self.k - len(statistics)
        for (two_sided, _, members), critical in zip(
            self.kinds, self.critical, strict=True
        ):
            selected, starts = statistics, self.starts[asked] - first
            if len(self.kinds) > 1:
                rows = np.flatnonzero(members[first:])
                selected, starts = statistics[rows], np.searchsorted(rows, starts)
            largest = np.empty((len(selected) + 1, selected.shape[1]), selected.dtype)
            largest[-1] = _FAR
            (np.abs if two_sided else np.positive)(selected, out=largest[:-1])
            last = int(starts.max())
            largest[last] = largest[last:].max(axis=0)
            for row in range(last - 1, -1, -1):
                np.maximum(largest[row], largest[row + 1], out=largest[row])
            yield largest[starts], critical[asked]

    def oriented_sum(self, total: Floats) -> Floats:
        return np.abs(total) if self.two_sided[0] else total


def chances(weighted_p: Floats | float, weights: Floats | float) -> Floats:
    """Of reaching a weighted p-value; short of 1, so that its quantile is finite."""
    return np.minimum(weighted_p * weights, 1 - RECOMPUTED)


def by_direction(questions: Questions, asked: Ints, replicates: range) -> Floats:
    """The estimates, (replicates, questions)."""
    first = int(questions.starts[asked].min())
    estimates = []
    for replicate in replicates:
        points = sphere.directions(questions.rows[first:], replicate)
        events = questions.maxima(points[: questions.k - first], asked)
        if questions.global_test == "sum":
            total = questions.oriented_sum(points[-1:]), questions.sum_critical[asked]
            events = chain(events, [total])
        # Wald's test rejects beyond one radius in every direction.
        floor = questions.global_p[asked] * (questions.global_test == "wald")
        estimates.append(_along_rays(questions, events, floor).mean(axis=1))
    return np.array(estimates, dtype=float)


def _along_rays(
    questions: Questions, events: Iterator[tuple[Floats, Floats]], floor: Floats
) -> Floats:
    """Along a ray, nothing is rejected between an inner and an outer radius.

    The inner one is positive only for a one-sided p-value above a half.
    """
    table = _radius_table(questions.rank, questions.df)
    beyond_outer: Floats = floor.astype(np.float32)[:, None]
    beyond_inner = None
    for largest, critical in events:
        scaled = (np.abs(critical) / np.sqrt(questions.rank)).clip(*_IN_SINGLES)
        scaled = scaled.astype(np.float32)[:, None]
        tail = _beyond(table, largest, scaled)
        if (critical < 0).any():
            tail[critical < 0] = 0
            entry = np.where(critical[:, None] < 0, _beyond(table, -largest, scaled), 1)
            earlier = 1 if beyond_inner is None else beyond_inner
            beyond_inner = np.minimum(entry, earlier)
        beyond_outer = np.maximum(beyond_outer, tail, out=tail)
    if beyond_inner is None:
        return beyond_outer
    return 1 - np.maximum(beyond_inner - beyond_outer, 0)


def _beyond(table: Floats, largest: Floats, scaled_critical: Floats) -> Floats:
    """P(rho * largest > c), looked up at largest / (largest + c / sqrt(rank))."""
    if largest.min() < 0:
        largest = np.maximum(largest, 0)
    place = largest + scaled_critical
    np.divide(largest, place, out=place)
    place *= _TABLE_SIZE
    place += 0.5
    return table.take(place.astype(np.intp), mode="clip")


@lru_cache(maxsize=64)
def _radius_table(rank: int, df: float) -> Floats:
    share = np.arange(1, _TABLE_SIZE + 1) / _TABLE_SIZE
    mean_square = (1 / share - 1) ** 2
    if np.isinf(df):
        tails = special.chdtrc(rank, rank * mean_square)
    else:
        tails = special.fdtrc(rank, df, mean_square)
    return np.append(0, tails).astype(np.float32)
