"""Lu's Algorithm 1, from a family to its adjusted p-values."""

from __future__ import annotations

from dataclasses import dataclass

from mintest._adjust.stepdown import Adjusted, adjust
from mintest._family.diagnostics import diagnose
from mintest._family.family import Family
from mintest._family.sample import Sample
from mintest._null.asymptotic import AsymptoticLaw, asymptotic_law
from mintest._null.plan import Plan, make_plan
from mintest._null.resampling.resample import (
    Drawn,
    check_can_resample,
    resample,
    why_draws_are_thin,
)
from mintest._null.simulated import SimulatedLaw
from mintest._options import RESAMPLING, Options


@dataclass(frozen=True)
class Record:
    """A finished test. It holds no data."""

    family: Family
    plan: Plan
    law: AsymptoticLaw | SimulatedLaw
    adjusted: Adjusted
    global_statistic: float | None
    method: str
    split: str
    alpha: float
    drawn: Drawn | None
    warnings: tuple[str, ...]


def run_test(family: Family, sample: Sample | None, options: Options) -> Record:
    law: AsymptoticLaw | SimulatedLaw
    if options.method in RESAMPLING:
        sample = check_can_resample(family, sample, options)
        plan = make_plan(family, options, why_draws_are_thin(family, sample, options))
        law, drawn, notes = resample(family, sample, plan, options)
    else:
        plan = make_plan(family, options)
        bonferroni = options.method == "bonferroni"
        law = asymptotic_law(family, plan, bonferroni, options.global_function)
        drawn, notes = None, []
    if sample is not None:
        notes += diagnose(family, sample, options, plan.global_test == "wald")
    return Record(
        family=family,
        plan=plan,
        law=law,
        adjusted=adjust(law, options.split),
        global_statistic=family.wald_test[0]
        if plan.global_test == "wald"
        else law.global_statistic,
        method=options.method,
        split=options.split,
        alpha=float(options.alpha),
        drawn=drawn,
        warnings=(*family.warnings, *plan.warnings, *notes),
    )
