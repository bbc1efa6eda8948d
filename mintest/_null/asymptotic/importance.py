"""Small chances, by sampling from inside the rejection region.

One statistic, picked at random, is drawn beyond its cut and the others given it. A
draw then counts for one over the number of statistics beyond their cuts (Owen, Maximov
and Chertkov 2019).
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats, Ints
from mintest._null.asymptotic import sphere
from mintest._null.asymptotic.rays import Questions
from mintest._null.margins import upper_quantile

# Tail quantiles are tabulated at these logs of the share of the tail left beyond them.
_DEPTH_STEP = 0.125
_DEPTHS = -_DEPTH_STEP * np.arange(130)


def by_importance(questions: Questions, asked: Ints, replicates: range) -> Floats:
    """One estimate for each replicate and question."""
    groups = [(g, _Proposal(questions, asked[g])) for g in _groups(questions, asked)]
    estimates = np.empty((len(replicates), len(asked)))
    for row, replicate in zip(estimates, replicates, strict=True):
        extras = sphere.extras(questions.rank, replicate)
        normals = sphere.directions(questions.rows, replicate)
        normals *= np.sqrt(extras.squared_radius)
        for members, proposal in groups:
            row[members] = proposal.estimate(normals, extras, replicate)
    return estimates + questions.global_levels[asked]


def _groups(questions: Questions, asked: Ints) -> Iterator[Ints]:
    """Questions whose regions are so alike that one sample serves them all."""
    members: list[int] = []
    for place in np.argsort(questions.levels[asked], kind="stable"):
        trial = asked[[*members, place]]
        widest = questions.k - questions.starts[trial].min()
        if widest * questions.levels[trial].max() > 3 * questions.mass[trial].min():
            yield np.array(members)
            members = []
        members.append(place)
    yield np.array(members)


class _Proposal:
    """The union of the tails that holds the regions of some questions."""

    def __init__(self, questions: Questions, asked: Ints) -> None:
        self.questions, self.asked = questions, asked
        self.first = int(questions.starts[asked].min())
        level = questions.levels[asked].max()
        self.mass = (questions.k - self.first) * level
        rows = questions.rows[self.first :]
        self.corr = (rows @ rows.T).astype(np.float32)
        self.two_sided = questions.two_sided[self.first :]
        # Row 0 is for one-sided statistics. On this scale even t's tails are straight.
        masses = level * np.exp(_DEPTHS) / np.array([[1], [2]])
        quantiles = upper_quantile(masses, questions.df)
        self.quantiles = np.arcsinh(quantiles).astype(np.float32)
        self.cuts = quantiles[self.two_sided * 1, :1].astype(np.float32)
        self.wald_cuts = _squared_radius_at(
            questions.global_levels[asked, None], questions.rank, questions.df
        )

    def estimate(
        self, normals: Floats, extras: sphere.Extras, replicate: int
    ) -> Floats:
        """The chance that some statistic rejects and the global test does not."""
        questions, size = self.questions, len(self.two_sided)
        picked = (extras.pick * size).astype(np.intp)
        target = self._beyond_cut(self.two_sided[picked], extras)
        normals = normals[self.first :]
        before = normals[picked, np.arange(len(picked))]
        stretch: Floats | np.float32 = np.float32(1)
        if np.isfinite(questions.df):  # given a large t, its denominator was small
            spread = sphere.chi_square(questions.df + 1, replicate, stream=1)
            stretch = np.sqrt((np.float32(questions.df) + target**2) / spread)
            normals = normals * stretch
        statistics = np.take(self.corr, picked, axis=1)
        statistics *= target - before * stretch
        statistics += normals

        hit = self._some_statistic_rejects(statistics[:size])
        if questions.global_test == "wald":
            others = (extras.squared_radius - before**2) * stretch**2
            hit &= target**2 + others <= self.wald_cuts
        elif questions.global_test == "sum":
            total = questions.sum_reach(statistics[-1])
            hit &= total <= questions.sum_cuts[self.asked, None]
        reach = np.abs(statistics[:size], out=statistics[:size], where=self._folded)
        count = np.maximum((reach > self.cuts).sum(axis=0, dtype=np.int16), 1)
        return hit @ (1 / count.astype(np.float32)) * (self.mass / len(count))

    @property
    def _folded(self) -> Bools | bool:
        return True if self.two_sided.all() else self.two_sided[:, None]

    def _beyond_cut(self, two_sided: Bools, extras: sphere.Extras) -> Floats:
        place = np.minimum(extras.log_depth / -_DEPTH_STEP, len(_DEPTHS) - 2)
        below = place.astype(np.intp)
        share = place - below.astype(np.float32)
        below += two_sided * len(_DEPTHS)
        low, high = self.quantiles.take(below), self.quantiles.take(below + 1)
        target = np.sinh(low + share * (high - low))
        return np.where(two_sided, target * extras.sign, target)

    def _some_statistic_rejects(self, statistics: Floats) -> Bools:
        questions = self.questions
        return np.logical_or.reduce(
            [
                reach > questions.cuts[side][self.asked, None].astype(np.float32)
                for side, reach in questions.maxima(statistics, self.asked).items()
            ]
        )


def _squared_radius_at(levels: Floats, rank: int, df: float) -> Floats:
    if df > 1e8:
        return special.chdtri(rank, levels)
    inner = special.betaincinv(df / 2, rank / 2, levels)
    with np.errstate(divide="ignore", over="ignore"):
        return df * (1 - inner) / inner
