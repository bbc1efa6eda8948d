"""The laws that need no data: the joint normal or t, and the bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from mintest._core.algebra import spectrum
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.options import GlobalFunction, Options
from mintest._core.tolerances import CANCELLED, RECOMPUTED, SAME_INPUT, TINY
from mintest._covariance.sandwich import third_cumulants
from mintest._null import margins
from mintest._null.asymptotic import bounds, sphere
from mintest._null.asymptotic.elliptical import Elliptical
from mintest._null.asymptotic.quadratic import weighted_chi2_sf
from mintest._null.asymptotic.spherical_radial import Statistics
from mintest._null.law import Events, tie_starts
from mintest._null.plan import Plan
from mintest._null.problem import Inference, Problem
from mintest._null.statistics import call_safely, sum_statistic
from mintest._pivots.hall import Hall, skewness
from mintest._pivots.pivot import Student, unless_alone

# Plain draws for a global statistic without a known law: 65,536 in all.
_PLAIN_REPLICATES = 16
_LEVEL_ERROR = 2e-4  # of a critical level, as a share: far below the integral's own


@dataclass(frozen=True)
class AsymptoticLaw:
    """The p-values of a family, joined through its multivariate normal or t law."""

    family: Family
    plan: Plan
    members: Bools  # all, but in the local tests of a closure
    bound: str | None  # "bonferroni", "sidak" or "simes"
    global_statistic: float | None = None
    global_pvalue: float | None = None
    # For "squares" and a user's function: the smallest level in each plain draw,
    # from the draw with the largest global statistic down.
    smallest_by_global: Floats | None = None

    @cached_property
    def pvalues(self) -> Floats:
        oriented = self.plan.oriented(self.family.statistics[self.members])
        return margins.pvalues_of(oriented, self.plan.two_sided, self._df)

    @property
    def weighted_p(self) -> Floats:
        return self.pvalues / self.plan.weights

    @property
    def global_level(self) -> float | None:
        return self.global_pvalue

    @cached_property
    def order(self) -> Ints:
        kinds = np.log(self.plan.weights) + self.plan.two_sided
        return _canonical_order(self.weighted_p, self._corr, kinds)

    def rejection(
        self, weighted_p: Floats, starts: Ints, global_weighted_p: Floats
    ) -> Floats:
        if self.bound:
            chances = map(self._chances, weighted_p, starts)
            union = [bounds.union(self.bound, own) for own in chances]
            return np.minimum(union + global_weighted_p, 1)
        if self.smallest_by_global is None:
            return self._joint.rejection(weighted_p, starts, global_weighted_p)
        # Add the share of the global test's rejections that no hypothesis shares. The
        # two extra draws take that share to 1, which is safe, as the draws run out.
        alone = self._joint.rejection(weighted_p, starts, np.zeros_like(weighted_p))
        smallest = self.smallest_by_global
        for i in np.flatnonzero(global_weighted_p):
            top = smallest[: round(global_weighted_p[i] * len(smallest))]
            share = (np.count_nonzero(top > weighted_p[i]) + 2) / (len(top) + 2)
            alone[i] += global_weighted_p[i] * share
        return np.clip(alone, global_weighted_p, 1)

    def largest_level(self, adjusted: Callable[[float], float], target: float) -> float:
        if not TINY < target < 1:
            return target

        def excess(log_level: float) -> float:
            return float(np.log(adjusted(np.exp(log_level)) / target))

        # No adjustment is smaller than none, or larger than twice Bonferroni's.
        high = np.log(target)
        if excess(high) <= 0:
            return target
        low = high - np.log(2.01 * len(self.order))
        error = RECOMPUTED if self.bound else _LEVEL_ERROR
        return float(np.exp(optimize.brentq(excess, low, high, xtol=error)))

    def events(self, level: float, start: int) -> Events:
        if not self.bound:
            return self._joint.events(level, start)
        terms = bounds.terms(self.bound, self._chances(level, start))
        return Events(np.eye(len(terms), dtype=bool), terms)

    def critical_values(self, pvalues: Floats) -> Floats:
        return margins.critical_values_at(pvalues, self.plan.two_sided, self._df)

    def tails(self, statistics: Floats, sign: int) -> Floats:
        return margins.upper_tail(sign * statistics, self._df)

    @property
    def inversion(self) -> None:
        return None

    def decorrelated(self, corr: Floats) -> AsymptoticLaw:
        return self

    def restricted(self, members: Bools, plan: Plan | None = None) -> AsymptoticLaw:
        plan = plan or self.plan.only(members)
        return AsymptoticLaw(self.family, plan, members, self.bound).with_global_test(
            None
        )

    def local_wald_pvalues(self, subsets: Bools) -> Floats:
        return self.family.local_wald_pvalues(subsets)

    def with_global_test(self, function: GlobalFunction | None) -> AsymptoticLaw:
        kind, smallest = self.plan.global_test, None
        if kind is None:
            return self
        scores = margins.normal_scores(self.family.statistics[self.members], self._df)
        if kind == "wald" and self.members.all():
            statistic, pvalue = self.family.wald_test
        elif kind == "wald":
            statistic, pvalue = np.nan, self.local_wald_pvalues(self.members[None])[0]
        elif kind == "sum":
            variance = max(self._corr.sum(), CANCELLED)
            statistic = float(sum_statistic(scores, variance, self.plan))
            side = self.plan.two_sided[0]
            pvalue = float(margins.pvalues_of(statistic, side, np.inf))
        else:
            statistic = float(scores @ scores)
            if function is not None:
                statistic = call_safely(function, self.family.effects, self.family.cov)
            draws, smallest = self._plain_draws(function)
            pvalue = (np.count_nonzero(draws >= statistic) + 1) / (len(draws) + 1)
            if kind == "squares" and np.isinf(self.family.joint_df):
                pvalue = weighted_chi2_sf(statistic, self._spectrum[0])
        if kind != "custom" and len(scores) == 1:
            pvalue = float(self.pvalues[0])
        if kind == "squares" and self._spectrum[0][:-1].sum() == 0:
            smallest = None  # on a line, this is Wald's test
        law = replace(self, global_statistic=statistic, global_pvalue=pvalue)
        return replace(law, smallest_by_global=smallest)

    def _chances(self, level: float, start: int) -> Floats:
        return self.plan.weights[self.order[start:]] * level

    @property
    def _df(self) -> Floats:
        return self.family.df[self.members]

    @cached_property
    def _corr(self) -> Floats:
        signs = self.plan.signs
        corr = self.family.corr[np.ix_(self.members, self.members)]
        return corr * np.outer(signs, signs)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """Of the correlations in order of significance."""
        if not self.members.all():
            return spectrum(self._corr[np.ix_(self.order, self.order)])
        values, vectors = self.family.spectrum
        return values, (vectors * self.plan.signs[:, None])[self.order]

    @cached_property
    def _joint(self) -> Elliptical:
        kind, loadings = self.plan.global_test, sphere.loadings_of(*self._spectrum)
        # In a subset whose statistics cancel, their sum says nothing.
        if not (kind == "wald" or (kind == "sum" and self._corr.sum() >= CANCELLED)):
            kind = None
        two_sided, weights = (
            self.plan.two_sided[self.order],
            self.plan.weights[self.order],
        )
        return Elliptical(
            Statistics(loadings, two_sided, weights, self.family.joint_df, kind)
        )

    def _plain_draws(self, function: GlobalFunction | None) -> tuple[Floats, Floats]:
        """The global statistic in plain draws, and `smallest_by_global`."""
        joint, values, smallest = self._joint.statistics, [], []
        for replicate in range(_PLAIN_REPLICATES):
            radius = sphere.extras(joint.loadings.shape[1], replicate).squared_radius
            if np.isfinite(joint.df):
                radius = radius * joint.df / sphere.chi_square(joint.df, replicate, 1)
            draws = sphere.directions(joint.loadings, replicate) * np.sqrt(radius)
            scores = margins.change_margin(draws, joint.df, np.inf)
            pvalues = [
                margins.pvalues_of(
                    (np.abs(rows) if side else rows).max(axis=0), side, np.inf
                )
                / weight
                for side, weight, members in joint.kinds
                for rows in [scores[members]]
            ]
            smallest.append(np.min(pvalues, axis=0))
            if function is None:
                values.append(np.einsum("kn,kn->n", scores, scores))
            else:
                values.append(self._call_on_draws(function, draws))
        statistics = np.concatenate(values)
        ranking = np.argsort(-statistics, kind="stable")
        return statistics, np.concatenate(smallest).astype(np.float32)[ranking]

    def _call_on_draws(self, function: GlobalFunction, draws: Floats) -> Floats:
        family = self.family
        statistics = [
            margins.change_margin(row, family.joint_df, df)
            for row, df in zip(draws[np.argsort(self.order)], family.df, strict=True)
        ]
        effects = np.array(statistics).T * (family.std_err * self.plan.signs)
        return np.array([call_safely(function, draw, family.cov) for draw in effects])


def asymptotic_law(problem: Problem, options: Options) -> Inference:
    """As `Method.law`. It draws nothing."""
    family, pivot = problem.family, problem.pivot
    if "skew" in options.corrections:
        assert problem.sample is not None
        pivot = Hall(
            pivot, skewness(third_cumulants(problem.sample), family.std_err**2)
        )
        pivot = unless_alone(pivot, problem.pivot, len(family))
    laws, doubts = [], []
    for members, tier, plan in problem.tiers:
        if not isinstance(pivot, Student):
            statistics = pivot.statistic(problem.null_values)[members]
            tier = replace(tier, estimates=tier.null_values + statistics * tier.std_err)
        law = AsymptoticLaw(tier, plan, members[members], options.method.bound)
        laws.append(law.with_global_test(options.global_function))
        if law.bound in ("sidak", "simes"):
            sample = problem.sample and problem.sample.only(members)
            doubts.append(bounds.against_bound(law.bound, tier, plan, sample))
    return Inference([*laws], pivot, None, next(filter(None, doubts), []))


def _canonical_order(weighted_p: Floats, corr: Floats, kinds: Floats) -> Ints:
    """Ascending levels; ties go by the correlations, never by the user's order.

    The integration's small error depends on the order, which the user's must not sway.
    """
    order = np.argsort(weighted_p, kind="stable")
    starts = tie_starts(weighted_p[order])
    if len(np.unique(starts)) == len(order):
        return order
    group = np.empty(len(order))
    group[order] = starts
    # A hash of each row that ignores the order of its entries: the correlations, summed
    # with an arbitrary weight for each tied group and side. The cube parts rows whose
    # sums merely agree, and pi (any odd size would do) parts a row's own two sides.
    weights = np.random.default_rng(0).random(len(order))
    signature = (corr + corr**3) @ (weights[group.astype(int)] + kinds)
    signature += np.pi * kinds
    for place in range(len(order)):
        tied = order[place : np.searchsorted(starts, starts[place], side="right")]
        first = np.argmax(signature[tied] <= signature[tied].min() + SAME_INPUT)
        tied[0], tied[first] = tied[first], tied[0]
        # Rows that still tie are told apart by their correlation with this choice.
        signature += weights[place] * corr[order[place]]
    return order
