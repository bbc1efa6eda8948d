"""A family and its plan, ready for any method's null law."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mintest._core.arrays import Bools, Floats
from mintest._core.drawn import Drawn
from mintest._core.facts import NoWald
from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._evidence import Evidence
from mintest._null.graph import MOST_IN_A_GRAPH
from mintest._null.law import NullLaw
from mintest._null.plan import Plan, read_plan, with_global_test
from mintest._pivots.pivot import Pivot


@dataclass(frozen=True)
class Problem:
    """Of the hypotheses that can be tested."""

    family: Family
    sample: Sample | None
    pivot: Pivot
    null_values: Floats  # on the pivot's scale, which need not be the family's
    plan: Plan
    leading: Family  # the first tier, which the global test covers

    @property
    def tiers(self) -> list[tuple[Bools, Family, Plan]]:
        members = self.plan.by_tier
        families = [self.leading, *map(self.family.only, members[1:])]
        return list(zip(members, families, self.plan.tier_plans, strict=True))

    def with_global_test(
        self, options: Options, no_wald: NoWald | None = None
    ) -> Problem:
        """`no_wald` says why the draws could not bear a Wald test."""
        first = with_global_test(
            self.plan.tier_plans[0], self.leading, options, no_wald
        )
        warnings = (*first.warnings, *self.plan.warnings)
        plan = replace(self.plan, global_test=first.global_test, warnings=warnings)
        return replace(self, plan=plan)


@dataclass(frozen=True)
class Inference:
    """What a method makes of a problem."""

    laws: list[NullLaw]  # of each tier
    pivot: Pivot  # whose statistics those laws judge
    drawn: Drawn | None
    warnings: list[str]


def pose(evidence: Evidence, options: Options) -> Problem:
    """As yet without a global test."""
    testable, family, sample = evidence.table.testable, evidence.family, evidence.sample
    plan = read_plan(evidence.table, options).only(testable)
    k = len(family)
    if plan.graph and k > MOST_IN_A_GRAPH and options.method.bound != "bonferroni":
        raise ValueError(
            f"graph would test all 2^{k} subsets of {k} hypotheses; the limit is "
            f"{MOST_IN_A_GRAPH}. Use method='bonferroni', which takes any number."
        )
    leading = evidence.on_their_own(plan.by_tier[0])
    pivot = evidence.pivot_for(options)
    null_values = evidence.table.null_values[testable]
    return Problem(family, sample, pivot.only(testable), null_values, plan, leading)
