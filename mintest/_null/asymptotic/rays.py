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
_IN_SINGLES = (1e-20, 1e30)  # cuts that single precision can still divide by
_FAR = np.float32(-1e30)  # the maximum of no statistics


@dataclass(frozen=True)
class Statistics:
    """In order of significance, each turned toward its alternative."""

    loadings: Floats  # k by rank
    two_sided: Bools
    weights: Floats
    df: float
    global_test: str | None  # "wald", "sum" or None

    @cached_property
    def kinds(self) -> list[tuple[bool, float, Bools]]:
        """Those with one side and weight share their cuts."""
        pairs = sorted(
            set(zip(self.two_sided.tolist(), self.weights.tolist(), strict=True))
        )
        return [(s, w, (self.two_sided == s) & (self.weights == w)) for s, w in pairs]


class Questions:
    """A batch of arguments to `NullLaw.rejection`, as cuts on the statistics."""

    def __init__(self, law: Statistics, asked: tuple[Floats, Ints, Floats]) -> None:
        self.two_sided, self.weights = law.two_sided, law.weights
        self.df, self.global_test, self.kinds = law.df, law.global_test, law.kinds
        self.levels, self.starts, self.global_levels = asked
        self.k, self.rank = law.loadings.shape
        # The sum of the later weights gives Bonferroni's bound.
        self.later = np.cumsum(law.weights[::-1])[::-1]
        self.mass = self.later[self.starts] * self.levels
        self.cuts = [
            upper_quantile(chances(self.levels, weight) / (1 + side), self.df)
            for side, weight, _ in self.kinds
        ]
        self.rows = law.loadings
        if self.global_test == "sum":  # one more linear statistic
            total = law.loadings.sum(axis=0)
            self.rows = np.vstack([law.loadings, total / np.linalg.norm(total)])
            tails = self.global_levels / (1 + self.two_sided[0])
            self.sum_cuts = upper_quantile(tails, self.df)

    def maxima(
        self, statistics: Floats, asked: Ints
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each kind: each question's largest statistic from its start on, and cut.

        `statistics` holds the last hypotheses, from the earliest of those starts.
        """
        first = self.k - len(statistics)
        for (side, _, members), cuts in zip(self.kinds, self.cuts, strict=True):
            own, starts = statistics, self.starts[asked] - first
            if len(self.kinds) > 1:
                rows = np.flatnonzero(members[first:])
                own, starts = statistics[rows], np.searchsorted(rows, starts)
            reach = np.empty((len(own) + 1, own.shape[1]), own.dtype)
            reach[-1] = _FAR
            (np.abs if side else np.positive)(own, out=reach[:-1])
            last = int(starts.max())
            reach[last] = reach[last:].max(axis=0)
            for row in range(last - 1, -1, -1):
                np.maximum(reach[row], reach[row + 1], out=reach[row])
            yield reach[starts], cuts[asked]

    def sum_reach(self, total: Floats) -> Floats:
        return np.abs(total) if self.two_sided[0] else total


def chances(levels: Floats | float, weights: Floats | float) -> Floats:
    """That a hypothesis reaches a level; short of 1, so that its cut is finite."""
    return np.minimum(levels * weights, 1 - RECOMPUTED)


def by_direction(questions: Questions, asked: Ints, replicates: range) -> Floats:
    """One estimate for each replicate and question."""
    first = int(questions.starts[asked].min())
    estimates = []
    for replicate in replicates:
        points = sphere.directions(questions.rows[first:], replicate)
        events = questions.maxima(points[: questions.k - first], asked)
        if questions.global_test == "sum":
            total = questions.sum_reach(points[-1:]), questions.sum_cuts[asked]
            events = chain(events, [total])
        # Wald's test rejects beyond one radius in every direction.
        floor = questions.global_levels[asked] * (questions.global_test == "wald")
        estimates.append(_along_rays(questions, events, floor).mean(axis=1))
    return np.array(estimates, dtype=float)


def _along_rays(
    questions: Questions, events: Iterator[tuple[Floats, Floats]], floor: Floats
) -> Floats:
    """Along a ray, nothing is rejected between an inner and an outer radius.

    The inner one is positive only for a one-sided level above a half.
    """
    table = _radius_table(questions.rank, questions.df)
    beyond_outer: Floats = floor.astype(np.float32)[:, None]
    beyond_inner = None
    for reach, cuts in events:
        scaled = (np.abs(cuts) / np.sqrt(questions.rank)).clip(*_IN_SINGLES)
        scaled = scaled.astype(np.float32)[:, None]
        tail = _beyond(table, reach, scaled)
        if (cuts < 0).any():
            tail[cuts < 0] = 0
            entry = np.where(cuts[:, None] < 0, _beyond(table, -reach, scaled), 1)
            earlier = 1 if beyond_inner is None else beyond_inner
            beyond_inner = np.minimum(entry, earlier)
        beyond_outer = np.maximum(beyond_outer, tail, out=tail)
    if beyond_inner is None:
        return beyond_outer
    return 1 - np.maximum(beyond_inner - beyond_outer, 0)


def _beyond(table: Floats, reach: Floats, scaled_cuts: Floats) -> Floats:
    """P(rho * reach > cut), looked up at reach / (reach + cut / sqrt(rank))."""
    if reach.min() < 0:
        reach = np.maximum(reach, 0)
    place = reach + scaled_cuts
    np.divide(reach, place, out=place)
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
