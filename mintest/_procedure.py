"""Lu's Algorithm 1, from a family to its adjusted p-values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mintest._adjust.constraints import Constraints, find_constraints
from mintest._adjust.graphical import by_graph
from mintest._adjust.stepdown import Adjusted, Tier, adjust, in_turn
from mintest._core.arrays import Floats
from mintest._core.drawn import Drawn
from mintest._core.family import Family
from mintest._core.options import Obstacle, Options
from mintest._diagnostics.findings import Findings
from mintest._diagnostics.rules import size_warning
from mintest._evidence import Evidence
from mintest._experiment import untestable
from mintest._null.law import NullLaw
from mintest._null.plan import Plan, read_plan
from mintest._null.problem import Problem
from mintest._pivots.pivot import Pivot, spliced
from mintest._resampling.large_effects import with_draws_at_estimates


@dataclass(frozen=True)
class Record:
    """A finished test. It holds no data."""

    family: Family
    plan: Plan
    pivot: Pivot
    tiers: tuple[Tier, ...]
    global_statistic: float | None
    global_df: int | None
    method: str
    method_options: tuple[tuple[str, Any], ...]  # the keywords that would run it again
    split: str
    alpha: float
    drawn: Drawn | None
    warnings: tuple[str, ...]
    reason: str | None = None  # why this method, unless the user chose it
    # Under a graph. The one tier then weighs its rows equally, for the intervals.
    graphical: Adjusted | None = None

    @property
    def law(self) -> NullLaw:
        """That of the global test."""
        return self.tiers[0].law

    @property
    def pvalues(self) -> Floats:
        pvalues = np.full(len(self.family), np.nan)
        for tier in self.tiers:
            pvalues[tier.members] = tier.law.pvalues
        return pvalues

    @property
    def adjusted(self) -> Adjusted:
        return self.graphical or in_turn(self.tiers, len(self.family))


def run_test(
    evidence: Evidence, problem: Problem, options: Options, found: Findings | None
) -> Record | Obstacle:
    """`found` is what the sample shows, if there is one."""
    table, plan = evidence.table, problem.plan
    constraints: list[Constraints] = [()] * len(plan.by_tier)
    warnings = [*table.warnings, *untestable.warning(table), *plan.warnings]
    if plan.logical:
        constraints, notes = find_constraints(
            problem.family, problem.sample, plan, evidence.summed
        )
        plan, warnings = replace(plan, logical=any(constraints)), warnings + notes
    problem = replace(problem, plan=plan)
    inference = options.method.law(problem, options)
    if isinstance(inference, Obstacle):
        return inference
    if found and found.skewed:
        inference = with_draws_at_estimates(inference, problem, options)
    warnings += [*inference.warnings, *(size_warning(found, options) if found else [])]

    whole, tiers, blocked = read_plan(table, options), [], False
    laws = zip(inference.laws, constraints, strict=True)
    for members in whole.by_tier:
        if (tested := members & table.testable).any():
            law, of_tier = next(laws)
            tiers.append(
                Tier(tested, law, adjust(law, options.split, of_tier), blocked)
            )
        blocked |= not table.testable[members].all()

    wald, statistic = plan.global_test == "wald", tiers[0].law.global_statistic
    if wald and inference.drawn and not options.corrections:
        statistic = problem.leading.wald_test[0]
    return Record(
        family=table,
        plan=replace(whole, global_test=plan.global_test, logical=plan.logical),
        pivot=spliced(evidence.pivot_for(options), [(table.testable, inference.pivot)]),
        tiers=tuple(tiers),
        global_statistic=statistic,
        global_df=problem.leading.rank if wald else None,
        method=options.method.name,
        method_options=_keywords(options, inference.drawn),
        split=options.split,
        alpha=float(options.alpha),
        drawn=inference.drawn,
        warnings=tuple(warnings),
        graphical=by_graph(tiers[0].law, whole.graph, table.testable)
        if whole.graph
        else None,
    )


def _keywords(options: Options, drawn: Drawn | None) -> tuple[tuple[str, Any], ...]:
    keywords: dict[str, Any] = {"method": options.method.name}
    if options.corrections:
        keywords["corrections"] = options.corrections
    if drawn and not options.fixed_draws:
        keywords["n_resamples"] = options.n_resamples
    if drawn and drawn.seed is not None:
        keywords["rng"] = drawn.seed
    for name in ("add_one", "permute", "prepivot", "invert", "subsample_size"):
        if name in options.given and not callable(getattr(options, name)):
            keywords[name] = getattr(options, name)
    return tuple(keywords.items())
