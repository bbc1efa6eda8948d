"""The law of any resampling scheme: counting among its draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import EXACT, RANK, RECOMPUTED, TIED, TINY
from mintest._null import dependence, margins
from mintest._null.inversion import Inversion
from mintest._null.law import Events
from mintest._null.plan import Plan
from mintest._null.statistics import global_statistics, quadratic_forms, subset_forms

# Ties in rank are broken among this many top ranks, and at the observed ranks: in
# the others they change no p-value.
_TOP_RANKS = 64
_RANKED_AT_ONCE = 2**15  # values, which fit the cache
_NEAR_ZERO = 1e-3  # a smaller statistic carries the rounding error of one this large


@dataclass(frozen=True)
class JointDraws:
    """Estimates under the joint null, the observed ones first, for closures."""

    effects: Floats
    variances: Floats
    cov: Floats


@dataclass(frozen=True)
class SimulatedLaw:
    """Row 0 of each array is the observed sample; the others are the draws."""

    plan: Plan
    statistics: Floats  # oriented; infinite where a statistic does not exist
    global_statistics: Floats | None
    global_df: float  # of the chi-square that breaks the global statistic's ties
    df: Floats  # of the t laws that break the others'
    pooled: bool  # the observed sample counts as one of the draws
    break_ties: bool
    joint: JointDraws | None
    negative: Bools | None = None  # the signs that two-sided statistics have lost
    inversion: Inversion | None = None
    # The same draws with large effects taken out, which intervals must pass as well.
    at_estimates: SimulatedLaw | None = None

    @property
    def bound(self) -> None:
        return None

    @property
    def n_counted(self) -> int:
        return len(self.statistics) - 1 + self.pooled

    @cached_property
    def _ranks(self) -> Ints:
        """k by (1 + draws): how many counted values are at least as large."""
        series = self.statistics.T
        step = max(_RANKED_AT_ONCE // series.shape[1], 1)
        starts = range(0, len(series), step)
        return np.vstack([self._rank(series[start : start + step]) for start in starts])

    @cached_property
    def _global_ranks(self) -> Ints | None:
        values = self.global_statistics
        return None if values is None else self._rank(values[None])[0]

    @cached_property
    def _decisive(self) -> Bools:
        """The ranks at which ties are broken."""
        decisive = (np.arange(self.n_counted + 1) <= _TOP_RANKS) | self.plan.weighted
        decisive[self._ranks[:, 0]] = True
        if self._global_ranks is not None:
            decisive[self._global_ranks[0]] = True
        return decisive

    def _weighted_p_at(self, hypotheses: Ints, draws: Ints) -> Floats:
        """Of some values only, since breaking a tie takes the tail of a t law."""
        ranks, weights = self._ranks[hypotheses, draws], self.plan.weights[hypotheses]
        if not self.break_ties:
            return ranks / self.n_counted / weights
        pvalues, decisive = np.zeros(len(ranks)), self._decisive[ranks]
        rows = hypotheses[decisive]
        pvalues[decisive] = margins.pvalues_of(
            self.statistics[draws[decisive], rows],
            self.plan.two_sided[rows],
            self.df[rows],
        )
        return self._level_of(ranks, pvalues) / weights

    @cached_property
    def _every_weighted_p(self) -> Floats:
        """k by (1 + draws)."""
        shape = self._ranks.shape
        return self._weighted_p_at(*np.indices(shape).reshape(2, -1)).reshape(shape)

    @cached_property
    def _global_weighted_p(self) -> Floats | None:
        ranks = self._global_ranks
        if ranks is None or not self.break_ties:
            return None if ranks is None else ranks / self.n_counted
        pvalues, decisive = np.zeros(len(ranks)), self._decisive[ranks]
        pvalues[decisive] = self._global_tail(decisive)
        return self._level_of(ranks, pvalues)

    @property
    def pvalues(self) -> Floats:
        return self._ranks[:, 0] / self.n_counted

    @property
    def smallest_pvalue(self) -> float:
        """The least that any hypothesis's p-value could have been."""
        return float(self._ranks[:, self._counted].min() / self.n_counted)

    @cached_property
    def weighted_p(self) -> Floats:
        hypotheses = np.arange(len(self._ranks))
        return self._weighted_p_at(hypotheses, 0 * hypotheses)

    @cached_property
    def order(self) -> Ints:
        return np.argsort(self.weighted_p, kind="stable")

    @property
    def global_statistic(self) -> float | None:
        values = self.global_statistics
        return None if values is None else float(values[0])

    @property
    def global_pvalue(self) -> float | None:
        ranks = self._global_ranks
        return None if ranks is None else float(ranks[0] / self.n_counted)

    @property
    def global_level(self) -> float | None:
        overall = self._global_weighted_p
        return None if overall is None else float(overall[0])

    def rejection(
        self, weighted_p: Floats, starts: Ints, global_weighted_p: Floats
    ) -> Floats:
        overall = self._global_weighted_p
        counts = np.empty(len(weighted_p))
        for i, (level, start) in enumerate(zip(weighted_p, starts, strict=True)):
            rejected = self._smallest[start] <= level * (1 + RANK)
            if overall is not None and global_weighted_p[i]:
                rejected |= overall[self._counted] <= global_weighted_p[i] * (1 + RANK)
            counts[i] = np.count_nonzero(rejected)
        return counts / self.n_counted

    def largest_level(self, adjusted: Callable[[float], float], target: float) -> float:
        # The function jumps only at the draws' own levels: find the first jump too far.
        jumps, overall = self._smallest[0], self._global_weighted_p
        if overall is not None:
            jumps = np.append(jumps, overall[self._counted])
        jumps = np.unique(jumps)
        low, high = 0, len(jumps)
        while low < high:
            middle = (low + high) // 2
            if adjusted(jumps[middle]) <= target:
                low = middle + 1
            else:
                high = middle
        if low == len(jumps):
            return float(1 / self.plan.weights.min())
        return float(jumps[low] * (1 - EXACT))

    def events(self, level: float, start: int) -> Events:
        weighted_p = self._every_weighted_p[self.order[start:], self._counted]
        hits = weighted_p <= level * (1 + RANK)
        return Events(hits, np.full(self.n_counted, 1 / self.n_counted))

    def critical_values(self, pvalues: Floats) -> Floats:
        whole, part = np.divmod(pvalues * self.n_counted * (1 + RECOMPUTED), 1)
        draws = -np.sort(-self.statistics[1:], axis=0)
        edge = np.full((1, draws.shape[1]), np.inf)
        bounds = np.vstack([edge, draws, -edge, -edge])
        # A rank of at most `whole` means passing this draw.
        place, columns = whole.astype(np.intp) + 1 - self.pooled, np.arange(len(whole))
        critical = bounds[place, columns]
        if self.break_ties:
            # `_level_of`, solved for the p-value at the rank `whole + 1`.
            room = 0.75 - (1 - part) / self._reach
            pvalue = np.exp(np.minimum(1 - divide(0.5, room), 0))
            by_tie = margins.critical_values_at(pvalue, self.plan.two_sided, self.df)
            by_tie = np.minimum(
                critical, np.maximum(bounds[place + 1, columns], by_tie)
            )
            critical = np.where(room > 0, by_tie, critical)
        if self.at_estimates:
            critical = np.maximum(critical, self.at_estimates.critical_values(pvalues))
        return np.where(self.plan.two_sided, np.maximum(critical, 0), critical)

    def tails(self, statistics: Floats, sign: int) -> Floats:
        cuts = sign * statistics - TIED * (1 + np.abs(statistics))
        beyond = [(sign * draws >= cuts) | np.isinf(draws) for draws in self._signed]
        tails = (np.mean(beyond, axis=0).sum(axis=0) + self.pooled) / self.n_counted
        if self.at_estimates:
            tails = np.maximum(tails, self.at_estimates.tails(statistics, sign))
        return tails

    def decorrelated(self, corr: Floats) -> SimulatedLaw:
        if self.at_estimates:
            return self.at_estimates.decorrelated(corr)
        if self.negative is None:
            return self
        draws = self.statistics[1:]
        pattern = dependence.decorrelated(draws, self.negative[1:], self.plan, corr)
        if pattern is None:
            return self
        sources = dependence.matching(draws, pattern)
        draws = np.take_along_axis(draws, sources, axis=0)
        return replace(self, statistics=np.vstack([self.statistics[:1], draws]))

    @property
    def _signed(self) -> list[Floats]:
        """The draws. Without signs, two-sided ones lie either way equally often."""
        draws = self.statistics[1:]
        if self.negative is not None:
            return [np.abs(draws) * (1 - 2.0 * self.negative[1:])]
        signs = (np.where(self.plan.two_sided, way, self.plan.signs) for way in (-1, 1))
        return [draws * sign for sign in signs]

    def restricted(self, members: Bools, plan: Plan | None = None) -> SimulatedLaw:
        plan = plan or self.plan.only(members)
        if plan.global_test is None:
            return self._under(plan, members, None, 0)
        return self._under(plan, members, *self._local_statistics(members, plan))

    def by_tier(self) -> list[SimulatedLaw]:
        (first, *later), (plan, *plans) = self.plan.by_tier, self.plan.tier_plans
        if not later:
            return [self]
        return [
            self._under(plan, first, self.global_statistics, self.global_df),
            *map(self.restricted, later, plans),
        ]

    def _under(
        self, plan: Plan, members: Bools, statistics: Floats | None, global_df: float
    ) -> SimulatedLaw:
        """The law of some hypotheses, with this global statistic."""
        local = replace(
            self,
            plan=plan,
            statistics=self.statistics[:, members],
            global_statistics=statistics,
            global_df=global_df,
            df=self.df[members],
            joint=None,
            inversion=self.inversion and self.inversion.only(members),
            at_estimates=None,  # a subset is only tested
            negative=None if self.negative is None else self.negative[:, members],
        )
        local.__dict__["_ranks"] = self._ranks[members]  # ranking is the main cost
        return local

    def local_wald_pvalues(self, subsets: Bools) -> Floats:
        return self._subset_pvalues[subsets @ (1 << np.arange(subsets.shape[1]))]

    @cached_property
    def _subset_pvalues(self) -> Floats:
        """Every subset's Wald p-value, at the number whose bits are its members."""
        assert self.joint is not None
        effects = np.ascontiguousarray(self.joint.effects.T)
        pvalues = np.ones(2 ** len(effects))
        with np.errstate(all="ignore"):
            for bits, forms, ranks in subset_forms(effects, self._cov_by_entry):
                # A statistic that does not exist counts as extreme.
                observed_form = (
                    np.inf if np.isnan(forms[0]) else forms[0] - TIED * (1 + forms[0])
                )
                below = (forms < observed_form) & (ranks >= ranks[0])
                pvalues[bits] = np.count_nonzero(~below[self._counted]) / self.n_counted
        return pvalues

    @property
    def _counted(self) -> slice:
        return slice(0 if self.pooled else 1, None)

    @cached_property
    def _smallest(self) -> Floats:
        """Row i: each counted draw's smallest level among `order[i:]`."""
        weights = self.plan.weights[self.order, None]
        bounds = self._ranks[self.order, self._counted] / weights
        # Breaking a tie lowers a rank by less than its reach, so few can be the least.
        row, draw = np.nonzero(bounds - self._reach / weights < _least_below(bounds))
        weighted_p = np.full(bounds.shape, np.inf)
        weighted_p[row, draw] = self._weighted_p_at(
            self.order[row], draw + self._counted.start
        )
        return _least_below(weighted_p)

    def _rank(self, values: Floats) -> Ints:
        """The one place that says what a tie is, and whether the sample counts.

        Each row of `values` is ranked apart.
        """
        values, size = np.ascontiguousarray(values), values.shape[1]
        order = np.argsort(values) + size * np.arange(len(values))[:, None]
        ascending = np.clip(values.take(order), -1e300, 1e300)
        apart = np.diff(ascending) > TIED * (np.abs(ascending[:, 1:]) + _NEAR_ZERO)
        below = np.zeros(values.shape, dtype=np.intp)
        np.maximum.accumulate(apart * np.arange(1, size), axis=1, out=below[:, 1:])
        ranks = np.empty_like(below)
        ranks.ravel()[order] = size - below
        return ranks if self.pooled else ranks - (ranks >= ranks[:, :1])

    def _level_of(self, ranks: Ints, pvalues: Floats) -> Floats:
        """Between a rank and the one before, ordered by the asymptotic p-values.

        1 / (1 - log p) rises from 0 to 1, and still parts the tiniest p-values.
        """
        log_pvalues = np.log(np.maximum(pvalues, TINY))
        below = 0.75 - 0.5 / (1 - log_pvalues)
        return (ranks - self._reach * below) / self.n_counted

    @property
    def _reach(self) -> float:
        """Under weights, breaking ties must not decide between unequal levels."""
        return 1e-4 if self.plan.weighted else 1.0

    def _global_tail(self, draws: Bools) -> Floats:
        assert self.global_statistics is not None
        values = self.global_statistics[draws]
        if self.plan.global_test == "sum":
            return margins.pvalues_of(values, self.plan.two_sided[0], np.inf)
        if self.plan.global_test == "custom":
            return np.ones(len(values))  # no reference is known, so it loses its ties
        squares = self.plan.global_test == "squares"
        scale = len(self.df) / self.global_df if squares else 1
        return special.chdtrc(self.global_df, values / scale)

    def _local_statistics(self, members: Bools, plan: Plan) -> tuple[Floats, int]:
        assert self.joint is not None
        picked = np.flatnonzero(members)
        effects = self.joint.effects[:, picked]
        variances = self.joint.variances[:, picked]
        cov = np.moveaxis(self._cov_by_entry[picked[:, None], picked], -1, 0)
        rank = int(quadratic_forms(effects[:1], cov[:1])[1][0])
        with np.errstate(all="ignore"):
            values = global_statistics(plan, effects, variances, cov, rank)
        return np.where(np.isnan(values), np.inf, values), rank

    @cached_property
    def _cov_by_entry(self) -> Floats:
        assert self.joint is not None
        return np.ascontiguousarray(np.moveaxis(self.joint.cov, 0, -1))


def _least_below(values: Floats) -> Floats:
    """In each column, the least of a row and those after it."""
    least = values.copy()
    for row in range(len(least) - 2, -1, -1):  # `accumulate` is slow across rows
        np.minimum(least[row], least[row + 1], out=least[row])
    return least
