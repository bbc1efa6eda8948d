"""Lu's Algorithm 1, from a family to its adjusted p-values."""

from dataclasses import dataclass

from mintest._adjust.stepdown import Adjusted, adjust
from mintest._core.drawn import Drawn
from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._diagnostics.findings import Findings, examine
from mintest._null.asymptotic.integrated import AsymptoticLaw
from mintest._null.plan import Plan, make_plan
from mintest._null.simulated import SimulatedLaw
from mintest._resampling.resample import check_can_resample, why_draws_are_thin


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
    reason: str | None = None  # why this method, unless the user chose it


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
    if sample is not None and found is None:
        found = examine(tested, sample, plan, options.small_sample)
    doubt = method.doubt(found, options) if found else None
    law, drawn, notes = method.law(tested, sample, plan, options)
    wald = plan.global_test == "wald"
    return Record(
        family=family,
        plan=plan,
        law=law,
        adjusted=adjust(law, options.split),
        global_statistic=tested.wald_test[0] if wald else law.global_statistic,
        method=method.name,
        split=options.split,
        alpha=float(options.alpha),
        drawn=drawn,
        warnings=(*family.warnings, *plan.warnings, *notes, *filter(None, [doubt])),
    )
