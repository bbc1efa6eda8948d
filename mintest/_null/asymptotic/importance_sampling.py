"""Small chances, by sampling from inside the rejection region.

One statistic, picked at random, is drawn beyond its critical value and the others given
it. A draw then counts for one over the number of statistics that reject (Owen, Maximov
and Chertkov 2019).
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats, Ints
from mintest._null.asymptotic import sphere
from mintest._null.asymptotic.spherical_radial import Questions, chances
from mintest._null.law import Events
from mintest._null.margins import upper_quantile

# Tail quantiles are tabulated at these logs of the share of the tail left beyond them.
_DEPTH_STEP = 0.125
_DEPTHS = -_DEPTH_STEP * np.arange(130)


def by_importance_sampling(
    questions: Questions, asked: Ints, replicates: range
) -> Floats:
    """The estimates, (replicates, questions)."""
    groups = [(g, _Proposal(questions, asked[g])) for g in _groups(questions, asked)]
    estimates = np.empty((len(replicates), len(asked)))
    for row, replicate in zip(estimates, replicates, strict=True):
        normals, extras = _normals(questions, replicate)
        for members, proposal in groups:
            row[members] = proposal.estimate(normals, extras, replicate)
    return estimates + questions.global_p[asked]


def sampled_events(questions: Questions, replicates: int) -> Events:
    """As `NullLaw.events`, for the one question."""
    proposal, hits = _Proposal(questions, np.zeros(1, dtype=np.intp)), []
    for replicate in range(replicates):
        statistics = proposal.draw(*_normals(questions, replicate), replicate)[0]
        hits.append(proposal.beyond(statistics[: len(proposal.chances)]))
    points = np.hstack(hits)
    masses = proposal.union_bound / points.shape[1] / np.maximum(points.sum(axis=0), 1)
    return Events(points, masses, points.shape[1] ** -0.5)


def _normals(questions: Questions, replicate: int) -> tuple[Floats, sphere.Extras]:
    extras = sphere.extras(questions.rank, replicate)
    normals = sphere.directions(questions.rows, replicate)
    normals *= np.sqrt(extras.squared_radius)
    return normals, extras


def _groups(questions: Questions, asked: Ints) -> Iterator[Ints]:
    """Questions whose regions are so alike that one sample serves them all."""
    members: list[int] = []
    for place in np.argsort(questions.weighted_p[asked], kind="stable"):
        trial = asked[[*members, place]]
        widest = questions.later_weights[questions.starts[trial].min()]
        if (
            widest * questions.weighted_p[trial].max()
            > 3 * questions.union_bound[trial].min()
        ):
            yield np.array(members)
            members = []
        members.append(place)
    yield np.array(members)


class _Proposal:
    """The union of the tails that holds the regions of some questions."""

    def __init__(self, questions: Questions, asked: Ints) -> None:
        self.questions, self.asked = questions, asked
        self.first = int(questions.starts[asked].min())
        weighted_p = questions.weighted_p[asked].max()
        self.chances = chances(weighted_p, questions.weights[self.first :])
        self.union_bound = self.chances.sum()
        rows = questions.rows[self.first :]
        self.corr = (rows @ rows.T).astype(np.float32)
        self.two_sided = questions.two_sided[self.first :]
        tails, self.tail_codes = np.unique(
            self.chances / (1 + self.two_sided), return_inverse=True
        )
        quantiles = upper_quantile(np.outer(tails, np.exp(_DEPTHS)), questions.df)
        # On this scale even t's tails are straight.
        self.quantiles = np.arcsinh(quantiles).astype(np.float32)
        self.critical = quantiles[self.tail_codes, :1].astype(np.float32)
        self.wald_critical = _squared_radius_at(
            questions.global_p[asked, None], questions.rank, questions.df
        )

    def draw(
        self, normals: Floats, extras: sphere.Extras, replicate: int
    ) -> tuple[Floats, Floats]:
        """Statistics of which one rejects, and their squared radius."""
        df, size = self.questions.df, len(self.chances)
        picked = (extras.pick * size).astype(np.intp)
        if np.ptp(self.chances):
            picked = np.searchsorted(
                np.cumsum(self.chances), extras.pick * self.union_bound
            )
        target = self._beyond_critical(picked, extras)
        normals = normals[self.first :]
        before = normals[picked, np.arange(len(picked))]
        stretch: Floats | np.float32 = np.float32(1)
        if np.isfinite(df):  # given a large t, its denominator was small
            spread = sphere.chi_square(df + 1, replicate, stream=1)
            stretch = np.sqrt((np.float32(df) + target**2) / spread)
            normals = normals * stretch
        statistics = np.take(self.corr, picked, axis=1)
        statistics *= target - before * stretch
        statistics += normals
        return statistics, target**2 + (extras.squared_radius - before**2) * stretch**2

    def estimate(
        self, normals: Floats, extras: sphere.Extras, replicate: int
    ) -> Floats:
        """The chance that some statistic rejects and the global test does not."""
        questions, size = self.questions, len(self.chances)
        statistics, squared_radius = self.draw(normals, extras, replicate)
        hit = reduce(
            np.logical_or,
            (
                largest > critical[:, None].astype(np.float32)
                for largest, critical in questions.maxima(statistics[:size], self.asked)
            ),
        )
        if questions.global_test == "wald":
            hit &= squared_radius <= self.wald_critical
        elif questions.global_test == "sum":
            total = questions.oriented_sum(statistics[-1])
            hit &= total <= questions.sum_critical[self.asked, None]
        count = np.maximum(
            self.beyond(statistics[:size]).sum(axis=0, dtype=np.int16), 1
        )
        return hit @ (1 / count.astype(np.float32)) * (self.union_bound / len(count))

    def beyond(self, statistics: Floats) -> Bools:
        """Which are beyond their critical values. It overwrites them."""
        folded = True if self.two_sided.all() else self.two_sided[:, None]
        return np.abs(statistics, out=statistics, where=folded) > self.critical

    def _beyond_critical(self, picked: Ints, extras: sphere.Extras) -> Floats:
        place = np.minimum(extras.log_depth / -_DEPTH_STEP, len(_DEPTHS) - 2)
        below = place.astype(np.intp)
        share = place - below.astype(np.float32)
        below += self.tail_codes[picked] * len(_DEPTHS)
        low, high = self.quantiles.take(below), self.quantiles.take(below + 1)
        target = np.sinh(low + share * (high - low))
        return np.where(self.two_sided[picked], target * extras.sign, target)


def _squared_radius_at(weighted_p: Floats, rank: int, df: float) -> Floats:
    if df > 1e8:
        return special.chdtri(rank, weighted_p)
    inner = special.betaincinv(df / 2, rank / 2, weighted_p)
    with np.errstate(divide="ignore", over="ignore"):
        return df * (1 - inner) / inner
