"""Lu's Algorithm 1, from a family to its adjusted p-values."""

from dataclasses import dataclass, replace

import numpy as np

from mintest._adjust.constraints import Constraints, find_constraints
from mintest._adjust.stepdown import Adjusted, adjust, in_turn
from mintest._core.arrays import Bools, Floats
from mintest._core.drawn import Drawn
from mintest._core.family import Family
from mintest._core.keys import read_tiers
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._covariance.references import with_first_tier
from mintest._diagnostics.findings import Findings, examine
from mintest._null.asymptotic.integrated import AsymptoticLaw
from mintest._null.plan import Plan, make_plan
from mintest._null.simulated import SimulatedLaw
from mintest._resampling.resample import check_can_resample, why_draws_are_thin

Law = AsymptoticLaw | SimulatedLaw


@dataclass(frozen=True)
class Record:
    """A finished test. It holds no data."""

    family: Family
    plan: Plan
    # The first tier's, or the whole family's if it has no tiers.
    law: Law
    adjusted: Adjusted
    global_statistic: float | None
    method: str
    split: str
    alpha: float
    drawn: Drawn | None
    warnings: tuple[str, ...]
    reason: str | None = None  # why this method, unless the user chose it
    later: tuple[tuple[Law, Adjusted], ...] = ()  # each further tier, tested alone

    @property
    def tiers(self) -> list[tuple[Bools, Law, Adjusted]]:
        tested = [(self.law, self.adjusted), *self.later]
        return [
            (own, *both) for own, both in zip(self.plan.by_tier, tested, strict=True)
        ]

    @property
    def pvalues(self) -> Floats:
        pvalues = np.empty(len(self.family))
        for members, law, _ in self.tiers:
            pvalues[members] = law.pvalues
        return pvalues

    @property
    def in_turn(self) -> Adjusted:
        """The whole family's adjusted p-values."""
        return in_turn([adjusted for *_, adjusted in self.tiers], self.plan.by_tier)


def in_tiers(
    family: Family, sample: Sample | None, options: Options
) -> tuple[Family, Sample | None]:
    """With the first tier set apart, since the global test covers it alone."""
    if options.tiers is None:
        return family, sample
    first = read_tiers(options.tiers, family) == 0
    if sample is None or sample.stand_in is None:
        return with_first_tier(family, sample, first), sample
    stand_in = with_first_tier(sample.stand_in, sample, first)
    return family, replace(sample, stand_in=stand_in)


def run_test(
    family: Family,
    sample: Sample | None,
    options: Options,
    found: Findings | None = None,
    no_wald_in_draws: str | None = None,
) -> Record:
    """`found` spares a second look at the sample."""
    method, tested = options.method, family
    if method.resamples:
        sample = check_can_resample(family, sample, options)
        tested = sample.stand_in or family
        no_wald_in_draws = no_wald_in_draws or why_draws_are_thin(
            tested, sample, options
        )
    plan = make_plan(tested, options, no_wald_in_draws)
    constraints: list[Constraints] = [()] * len(plan.by_tier)
    warnings = [*family.warnings, *plan.warnings]
    if plan.logical:
        constraints, notes = find_constraints(tested, sample, plan)
        plan, warnings = replace(plan, logical=any(constraints)), warnings + notes
    if sample is not None and found is None:
        found = examine(tested, sample, plan, options.small_sample)
    doubt = method.doubt(found, options) if found else None
    laws, drawn, notes = method.law(tested, sample, plan, options)
    (law, adjusted), *later = (
        (law, adjust(law, options.split, own))
        for law, own in zip(laws, constraints, strict=True)
    )
    wald = plan.global_test == "wald"
    return Record(
        family=family,
        plan=plan,
        law=law,
        adjusted=adjusted,
        global_statistic=tested.leading.wald_test[0] if wald else law.global_statistic,
        method=method.name,
        split=options.split,
        alpha=float(options.alpha),
        drawn=drawn,
        warnings=(*warnings, *notes, *filter(None, [doubt])),
        later=tuple(later),
    )
