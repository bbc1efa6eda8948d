"""How each hypothesis is tested: its side, weight and tier; and the global test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from mintest._core.algebra import correlation, spectrum
from mintest._core.arrays import Bools, Floats
from mintest._core.facts import NoWald
from mintest._core.family import Family
from mintest._core.keys import for_each, positive_numbers, read_tiers
from mintest._core.messages import check_choice, listing
from mintest._core.options import Options
from mintest._core.tolerances import AS_PRINTED, CANCELLED, ITERATED
from mintest._null.graph import Graph, read_graph

_MOST_UNEQUAL = 1e9
_ALTERNATIVES = {
    "two-sided": "two-sided",
    "greater": "greater",
    "larger": "greater",
    "less": "less",
    "smaller": "less",
}


@dataclass(frozen=True)
class Plan:
    alternatives: tuple[str, ...]
    global_test: str | None  # "wald", "sum", "squares" or "custom"
    warnings: tuple[str, ...] = ()
    importance: tuple[float, ...] | None = None  # as the user gave it
    tiers: tuple[int, ...] | None = None  # counted from 0
    logical: bool = False
    graph: Graph | None = None

    @property
    def weighted(self) -> bool:
        return self.importance is not None and len(set(self.importance)) > 1

    @cached_property
    def weights(self) -> Floats:
        """With a mean of 1, which is the global test's."""
        if not (self.importance and self.weighted):
            return np.ones(len(self.alternatives))
        shares = np.array(self.importance) / max(self.importance)
        return shares / shares.mean()

    @cached_property
    def by_tier(self) -> list[Bools]:
        """The members of each tier; without tiers, all are in one."""
        tiers = np.array(self.tiers or [0] * len(self.alternatives))
        return [tiers == number for number in range(tiers.max() + 1)]

    @property
    def tier_plans(self) -> list[Plan]:
        """Only the first has a global test."""
        first, *later = map(self.only, self.by_tier)
        return [first, *(replace(plan, global_test=None) for plan in later)]

    @cached_property
    def two_sided(self) -> Bools:
        return np.array(self.alternatives) == "two-sided"

    @cached_property
    def signs(self) -> Floats:
        return np.where(np.array(self.alternatives) == "less", -1.0, 1.0)

    def oriented(self, statistics: Floats) -> Floats:
        """Statistics turned so that large values speak against the null."""
        return np.where(self.two_sided, np.abs(statistics), statistics * self.signs)

    def only(self, members: Bools) -> Plan:
        """Of some hypotheses. Tiers that are left empty drop out."""
        tiers = self.tiers and np.unique(
            np.array(self.tiers)[members], return_inverse=True
        )
        return replace(
            self,
            alternatives=tuple(compress(self.alternatives, members)),
            importance=self.importance and tuple(compress(self.importance, members)),
            tiers=tuple(tiers[1].tolist()) if tiers else None,
            graph=self.graph and self.graph.only(members),
        )


def read_plan(family: Family, options: Options) -> Plan:
    """All but the global test."""
    importance = tiers = None
    if options.importance is not None:
        importance = _read_importance(options.importance, family)
    if options.tiers is not None:
        tiers = tuple(read_tiers(options.tiers, family).tolist())
    alternatives = _read_alternatives(options.alternative, family)
    plan = Plan(alternatives, None, (), importance, tiers, bool(options.logical))
    if options.graph is not None:
        return _with_graph(plan, read_graph(options.graph, family), family)
    if not plan.weighted or any(tier.weighted for tier in plan.tier_plans):
        return plan
    warning = (
        "importance changes nothing: weights count only within a tier, and each "
        "tier's are equal. Leave it out."
    )
    return replace(plan, warnings=(warning,))


def _with_graph(plan: Plan, graph: Graph, family: Family) -> Plan:
    if graph.reachable.all():
        return replace(plan, graph=graph)
    warning = (
        f"graph passes no alpha to {listing(compress(family.keys, ~graph.reachable))}, "
        "which can therefore never be rejected. Add a weight or a transition."
    )
    return replace(plan, graph=graph, warnings=(warning,))


def with_global_test(
    plan: Plan, family: Family, options: Options, thin_draws: NoWald | None
) -> Plan:
    """`thin_draws` says why a typical draw would hold too few units for a Wald test."""
    plan = replace(plan, warnings=())
    asked = "custom" if callable(options.global_test) else options.global_test
    two_sided = plan.two_sided
    chosen = asked
    if asked == "auto":
        chosen = "wald" if two_sided.all() else None if two_sided.any() else "sum"
    mixed = two_sided.any() and not two_sided.all()
    if chosen is None and options.split == "tests":
        test = "give a function as" if mixed else "name a"
        raise ValueError(
            "split='tests' shares alpha with a global test, and there is none here. "
            f"Leave split out, or {test} global_test."
        )
    if chosen in ("wald", "squares") and not two_sided.all():
        others = "None" if mixed else "'sum' or None"
        raise ValueError(
            f"global_test={chosen!r} ignores direction, so it cannot test one-sided "
            f"hypotheses. Use global_test={others}."
        )
    if chosen == "sum":
        _check_sum(family, plan)
    plan = replace(plan, global_test=chosen)
    if chosen != "wald":
        return plan

    resampled = options.method.resamples
    weak = thin_draws if resampled else family.wald.weak
    reason = why_no_wald(family, resampled)
    if reason is None and weak is None:
        if family.overlap is None:
            _check_null_is_possible(family)
        return plan
    if asked == "auto":
        warning = (
            f"The Wald test cannot be used: {reason or weak}. The global test changed "
            "to 'squares', the sum of the squared statistics."
        )
        return replace(plan, global_test="squares", warnings=(warning,))
    if reason is not None:
        raise ValueError(
            f"The Wald test does not exist: {reason}. Use global_test='squares', or "
            "test fewer hypotheses."
        )
    warning = f"The Wald test has little power: {weak}. Try global_test='squares'."
    return replace(plan, warnings=(warning,))


def why_no_wald(family: Family, resampled: bool) -> NoWald | None:
    """Resampling needs the statistic to exist; the other methods its F law too."""
    wald = family.wald
    no_df_left = wald.hotelling and wald.df - family.rank + 1 < ITERATED
    return wald.missing or (wald.weak if no_df_left and not resampled else None)


def _read_alternatives(given: Any, family: Family) -> tuple[str, ...]:
    given = for_each("alternative", given, family, default="two-sided")
    for value in given:
        check_choice("alternative", value, _ALTERNATIVES)
    return tuple(_ALTERNATIVES[value] for value in given)


def _read_importance(given: Any, family: Family) -> tuple[float, ...]:
    if not np.iterable(given):
        raise TypeError(
            "importance must be a list with a weight for each hypothesis, or a dict "
            f"such as {{'y1': 2}}; got {given!r}."
        )
    weights = positive_numbers("importance", given, family, default=1)
    if weights.max() > _MOST_UNEQUAL * weights.min():
        raise ValueError(
            f"importance gives {family.keys[weights.argmin()]!r} less than a billionth "
            "of the largest weight. To test it only after the others, use tiers."
        )
    return tuple(weights.tolist())


def _check_sum(family: Family, plan: Plan) -> None:
    if plan.two_sided.any() and not plan.two_sided.all():
        raise ValueError(
            "global_test='sum' needs hypotheses that are all one-sided or all "
            "two-sided. Use global_test=None, or a function of your own."
        )
    if plan.signs @ family.corr @ plan.signs < CANCELLED:
        raise ValueError(
            "The statistics, signed toward their alternatives, always sum to zero, so "
            "the sum test does not exist. Use global_test=None."
        )


def _check_null_is_possible(family: Family) -> None:
    """In a singular family, the null values must obey what the estimates obey."""
    if family.common_cov is None:
        if family.rank == len(family):
            return
        (values, vectors), variances = family.spectrum, family.wald_variances
    else:
        values, vectors = spectrum(correlation(family.common_cov))
        variances = np.diag(family.common_cov)
    statistics = family.effects / np.sqrt(variances)
    scores = statistics @ vectors[:, values == 0]
    size = max(1.0, float(np.abs(statistics).max()))
    if len(scores) and np.abs(scores).max() > 10 * AS_PRINTED * size:
        misfit = np.abs(vectors[:, values == 0] @ scores)
        names = [family.keys[i] for i in np.flatnonzero(misfit > 0.01 * misfit.max())]
        raise ValueError(
            f"The hypotheses {listing(names)} contradict each other: by their singular "
            "covariance some determine the rest, but the estimates less their null "
            "values do not agree. Drop a redundant one, or use global_test=None."
        )
