"""Questions to a normal or t law, and their answers by averaging over directions.

The statistics are T = rho L theta, with theta uniform on a sphere and a radius rho of
known law. Along each direction the chance of a rejection is a tail of that law.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats, Ints
from mintest._null.asymptotic import sphere
from mintest._null.margins import upper_quantile

_TABLE_SIZE = 4096
_IN_SINGLES = (1e-20, 1e30)  # cuts that single precision can still divide by
_FAR = np.float32(-1e30)  # the maximum of no statistics


class Questions:
    """A batch of arguments to `NullLaw.rejection`, as cuts on the statistics."""

    def __init__(
        self,
        loadings: Floats,
        two_sided: Bools,
        df: float,
        global_test: str | None,
        asked: tuple[Floats, Ints, Floats],
    ) -> None:
        self.two_sided, self.df, self.global_test = two_sided, df, global_test
        self.levels, self.starts, self.global_levels = asked
        self.k, self.rank = loadings.shape
        self.mass = (self.k - self.starts) * self.levels  # Bonferroni's bound
        # A side is True for the two-sided statistics, and False for the others.
        self.sides = [bool(side) for side in np.unique(two_sided)]
        self.cuts = {s: upper_quantile(self.levels / (1 + s), df) for s in self.sides}
        self.rows = loadings
        if global_test == "sum":  # one more linear statistic
            total = loadings.sum(axis=0)
            self.rows = np.vstack([loadings, total / np.linalg.norm(total)])
            self.sum_cuts = upper_quantile(self.global_levels / (1 + self.sides[0]), df)

    def maxima(self, statistics: Floats, asked: Ints) -> dict[bool, Floats]:
        """For each side and question, the largest statistic from its start on.

        `statistics` holds the last hypotheses, from the earliest of those starts.
        """
        starts = self.starts[asked] - (self.k - len(statistics))
        maxima = {}
        for side in self.sides:
            reach = np.abs(statistics) if side else statistics.copy()
            if len(self.sides) > 1:
                reach[self.two_sided[-len(reach) :] != side] = _FAR
            last = int(starts.max())
            reach[last] = reach[last:].max(axis=0)
            for row in range(last - 1, -1, -1):
                np.maximum(reach[row], reach[row + 1], out=reach[row])
            maxima[side] = reach[starts]
        return maxima

    def sum_reach(self, total: Floats) -> Floats:
        return np.abs(total) if self.sides[0] else total


def by_direction(questions: Questions, asked: Ints, replicates: range) -> Floats:
    """One estimate for each replicate and question."""
    first = int(questions.starts[asked].min())
    estimates = []
    for replicate in replicates:
        points = sphere.directions(questions.rows[first:], replicate)
        maxima = questions.maxima(points[: questions.k - first], asked)
        events = [(maxima[side], questions.cuts[side][asked]) for side in maxima]
        if questions.global_test == "sum":
            events.append((questions.sum_reach(points[-1:]), questions.sum_cuts[asked]))
        # Wald's test rejects beyond one radius in every direction.
        floor = questions.global_levels[asked] * (questions.global_test == "wald")
        estimates.append(_along_rays(questions, events, floor).mean(axis=1))
    return np.array(estimates, dtype=float)


def _along_rays(
    questions: Questions, events: list[tuple[Floats, Floats]], floor: Floats
) -> Floats:
    """Along a ray, nothing is rejected between an inner and an outer radius.

    The inner one is positive only for a one-sided level above a half.
    """
    table = _radius_table(questions.rank, questions.df)
    beyond_outer: Floats = floor.astype(np.float32)[:, None]
    beyond_inner = None
    for reach, cuts in events:
        scaled = np.clip(np.abs(cuts) / np.sqrt(questions.rank), *_IN_SINGLES)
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
