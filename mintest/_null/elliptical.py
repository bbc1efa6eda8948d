"""The chance that some of several normal or t statistics is extreme.

The statistics are T = rho L theta, with theta uniform on a sphere and a radius rho of
known law. Large chances are averaged over theta, the radius integrated out exactly.
Small ones are sampled from inside the rejection region (Owen, Maximov and Chertkov
2019). Both add replicates until their standard error is small enough.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from mintest._common import Bools, Floats, Ints
from mintest._null import sphere
from mintest._null.margins import upper_quantile

# The promised standard error is 0.001 and 1%; aiming lower leaves room for the noise
# in the estimate of the error itself.
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 6e-4, 5e-3
_ROUND = 8  # replicates between looks at the error
_SMALL_BOUND, _SMALL_VALUE = 0.12, 0.04  # below these, sample the rejection region
_NEGLIGIBLE = 1e-13  # below this, Bonferroni's bound is the answer
_TABLE_SIZE = 4096
_FAR = np.float32(-1e30)  # the maximum of no statistics


@dataclass(frozen=True)
class Elliptical:
    """Statistics in order of significance, each turned toward its alternative."""

    loadings: Floats  # k by rank
    two_sided: Bools
    df: float
    global_test: str | None  # "wald", "sum" or None

    def rejection(self, levels: Floats, starts: Ints, global_levels: Floats) -> Floats:
        """As `NullLaw.rejection`."""
        asked, inverse = np.unique(
            np.array([starts, levels, global_levels]), axis=1, return_inverse=True
        )
        return _Integral(self, asked[1], asked[0].astype(np.intp), asked[2]).solve()[
            inverse.ravel()
        ]


class _Integral:
    """One batch of questions to the law."""

    def __init__(
        self, law: Elliptical, levels: Floats, starts: Ints, global_levels: Floats
    ) -> None:
        self.law, self.levels, self.starts = law, levels, starts
        self.global_levels = global_levels
        self.k, self.rank = law.loadings.shape
        self.mass = (self.k - starts) * levels
        self.sides = [bool(side) for side in np.unique(law.two_sided)]
        self.cuts = {s: upper_quantile(levels / (1 + s), law.df) for s in self.sides}
        self.rows = law.loadings
        if law.global_test == "sum":
            total = law.loadings.sum(axis=0)
            self.rows = np.vstack([law.loadings, total / np.linalg.norm(total)])
            self.sum_cuts = upper_quantile(global_levels / (1 + self.sides[0]), law.df)

    def solve(self) -> Floats:
        lower = np.maximum(self.levels, self.global_levels)
        upper = np.minimum(self.mass + self.global_levels, 1)
        if self.rank == 1:
            return np.clip(self._on_a_line(), lower, upper)
        values = upper.copy()
        open_ = (upper > _NEGLIGIBLE) & (upper - lower > 1e-5 * upper)
        large = np.flatnonzero(open_ & (self.mass > _SMALL_BOUND))
        values[large] = self._average(self._by_direction, large, give_up=_SMALL_VALUE)
        small = np.flatnonzero(
            open_ & ((self.mass <= _SMALL_BOUND) | (values < _SMALL_VALUE))
        )
        values[small] = self._average(self._by_importance, small, give_up=0)
        return np.clip(values, lower, upper)

    def _on_a_line(self) -> Floats:
        """With rank 1, every event is an upper or a lower tail of one variable."""
        total = np.zeros(len(self.levels))
        for direction in (1, -1):
            toward = self.rows[:, 0] * direction > 0
            share = np.where(self.law.two_sided, 0.5, toward[: self.k] * 1.0)
            later = np.maximum.accumulate(share[::-1])[::-1]
            own = 0.5 if self.law.two_sided.all() else toward[-1] * 1.0
            total += np.maximum(
                later[self.starts] * self.levels, own * self.global_levels
            )
        return total

    def _average(
        self, method: Callable[[Ints, range], Floats], asked: Ints, give_up: float
    ) -> Floats:
        """Average replicates, dropping each question once it is precise enough."""
        sums, squares, counts = np.zeros((3, len(asked)))
        active, done = np.arange(len(asked)), 0
        while len(active):
            estimates = method(asked[active], range(done, done + _ROUND))
            done += _ROUND
            sums[active] += estimates.sum(axis=0)
            squares[active] += (estimates**2).sum(axis=0)
            counts[active] = done
            mean = sums[active] / done
            variance = (squares[active] / done - mean**2) / (done - 1)
            allowed = np.minimum(_ABSOLUTE_ERROR, _RELATIVE_ERROR * mean)
            active = active[(variance > allowed**2) & (mean >= give_up)]
        return sums / counts

    def _maxima(
        self, statistics: Floats, first: int, starts: Ints
    ) -> dict[bool, Floats]:
        """For each side and start, the largest of `statistics` (rows `first` on)."""
        maxima = {}
        for side in self.sides:
            reach = np.abs(statistics) if side else statistics.copy()
            if len(self.sides) > 1:
                reach[self.law.two_sided[first:] != side] = _FAR
            last = int(starts.max()) - first
            reach[last] = reach[last:].max(axis=0)
            for row in range(last - 1, int(starts.min()) - first - 1, -1):
                np.maximum(reach[row], reach[row + 1], out=reach[row])
            maxima[side] = reach[starts - first]
        return maxima

    def _by_direction(self, asked: Ints, replicates: range) -> Floats:
        table = _radius_table(self.rank, self.law.df)
        first = int(self.starts[asked].min())
        estimates = []
        for replicate in replicates:
            points = sphere.directions(self.rows[first:], replicate)
            maxima = self._maxima(points[: self.k - first], first, self.starts[asked])
            events = [(maxima[side], self.cuts[side][asked]) for side in self.sides]
            if self.law.global_test == "sum":
                total = np.abs(points[-1]) if self.sides[0] else points[-1]
                events.append((total[None], self.sum_cuts[asked]))
            # Along a ray, nothing is rejected between two radii. The inner one is
            # positive only for one-sided levels above a half, whose cuts are negative.
            outside, inside = None, None
            for reach, cuts in events:
                scaled = np.clip(np.abs(cuts) / np.sqrt(self.rank), 1e-20, 1e30)
                scaled = scaled.astype(np.float32)[:, None]
                tail = _beyond(table, reach, scaled)
                if (cuts < 0).any():
                    tail[cuts < 0] = 0
                    entry = np.where(
                        cuts[:, None] < 0, _beyond(table, -reach, scaled), 1
                    )
                    inside = entry if inside is None else np.minimum(inside, entry)
                outside = tail if outside is None else np.maximum(outside, tail)
            assert outside is not None
            if self.law.global_test == "wald":
                floor = self.global_levels[asked, None].astype(np.float32)
                np.maximum(outside, floor, out=outside)
            if inside is not None:
                outside = 1 - np.maximum(inside - outside, 0)
            estimates.append(outside.mean(axis=1))
        return np.array(estimates, dtype=float)

    def _by_importance(self, asked: Ints, replicates: range) -> Floats:
        groups = [_Proposal(self, asked, members) for members in self._groups(asked)]
        estimates = np.empty((len(replicates), len(asked)))
        for row, replicate in zip(estimates, replicates, strict=True):
            extras = sphere.extras(self.rank, replicate)
            normals = sphere.directions(self.rows, replicate)
            normals *= np.sqrt(extras.squared_radius)
            for group in groups:
                row[group.members] = group.estimate(normals, extras, replicate)
        return estimates + self.global_levels[asked]

    def _groups(self, asked: Ints) -> Iterator[Ints]:
        """Questions whose regions are so alike that one sample serves them all."""
        members: list[int] = []
        for place in np.argsort(self.levels[asked], kind="stable"):
            trial = asked[[*members, place]]
            mass = (self.k - self.starts[trial].min()) * self.levels[trial].max()
            if mass > 3 * self.mass[trial].min():
                yield np.array(members)
                members = []
            members.append(place)
        yield np.array(members)


class _Proposal:
    """Draws given that one statistic, picked at random, is beyond its cut."""

    def __init__(self, integral: _Integral, asked: Ints, members: Ints) -> None:
        self.integral, self.members, self.asked = integral, members, asked[members]
        law, self.starts = integral.law, integral.starts[self.asked]
        self.first = int(self.starts.min())
        level = integral.levels[self.asked].max()
        self.mass = (integral.k - self.first) * level
        rows = integral.rows[self.first :]
        self.corr = (rows @ rows.T).astype(np.float32)
        self.two_sided = law.two_sided[self.first :]
        self.depths = np.linspace(-16, 0, 129)
        self.quantiles = {
            side: np.arcsinh(
                upper_quantile(level / (1 + side) * np.exp(self.depths), law.df)
            )
            for side in integral.sides
        }
        cuts = np.where(
            self.two_sided,
            *(np.sinh(self.quantiles[s][-1]) for s in _both(integral.sides)),
        )
        self.cuts = cuts.astype(np.float32)[:, None]
        self.global_cuts = None
        if law.global_test == "wald":
            levels = integral.global_levels[self.asked]
            self.global_cuts = _squared_radius_at(levels, integral.rank, law.df)[
                :, None
            ]
        elif law.global_test == "sum":
            self.global_cuts = integral.sum_cuts[self.asked, None]

    def estimate(
        self, normals: Floats, extras: sphere.Extras, replicate: int
    ) -> Floats:
        """The chance that some statistic rejects and the global test does not."""
        integral, df, size = self.integral, self.integral.law.df, len(self.two_sided)
        picked = (extras.pick * size).astype(np.intp)
        tails = {
            side: np.sinh(np.interp(extras.log_depth, self.depths, quantiles))
            for side, quantiles in self.quantiles.items()
        }
        two, one = (tails[side] for side in _both(integral.sides))
        target = np.where(self.two_sided[picked], two * extras.sign, one).astype(
            np.float32
        )
        normals = normals[self.first :]
        before = normals[picked, np.arange(len(picked))]
        # Given a large t, its denominator was probably small.
        stretch: Floats | np.float32 = np.float32(1)
        if np.isfinite(df):
            stretch = np.sqrt(
                (np.float32(df) + target**2) / sphere.chi_square(df + 1, replicate, 1)
            )
            normals = normals * stretch
        statistics = np.take(self.corr, picked, axis=1)
        statistics *= target - before * stretch
        statistics += normals

        own = statistics[:size]
        reach = (
            np.abs(own)
            if self.two_sided.all()
            else np.where(self.two_sided[:, None], np.abs(own), own)
        )
        count = (reach > self.cuts).sum(axis=0, dtype=np.int16)
        maxima = integral._maxima(own, self.first, self.starts)
        hit = np.any(
            [
                maxima[s] > integral.cuts[s][self.asked, None].astype(np.float32)
                for s in maxima
            ],
            axis=0,
        )
        if integral.law.global_test == "wald":
            hit &= (
                target**2 + (extras.squared_radius - before**2) * stretch**2
                <= self.global_cuts
            )
        elif integral.law.global_test == "sum":
            total = statistics[-1]
            hit &= (np.abs(total) if integral.sides[0] else total) <= self.global_cuts
        return (
            hit
            @ (1 / np.maximum(count, 1).astype(np.float32))
            * (self.mass / len(count))
        )


def _both(sides: list[bool]) -> tuple[bool, bool]:
    """The keys for two-sided and for one-sided statistics; any key if there are none."""
    return sides[-1], sides[0]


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


def _squared_radius_at(levels: Floats, rank: int, df: float) -> Floats:
    if df > 1e8:
        return special.chdtri(rank, levels)
    inner = special.betaincinv(df / 2, rank / 2, levels)
    with np.errstate(divide="ignore", over="ignore"):
        return df * (1 - inner) / inner
