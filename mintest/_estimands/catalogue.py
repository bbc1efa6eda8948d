"""From the options of `treatment_effects` to each outcome's estimand."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mintest._estimands.averaged import Averaged
from mintest._estimands.difference import Difference
from mintest._estimands.estimand import Estimand
from mintest._estimands.events import RiskDifference
from mintest._estimands.lin import Lin
from mintest._estimands.subgroups import SubgroupDifferences
from mintest._estimands.takeup import TakeUp
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.frames import Frame


def choose_estimands(
    outcomes: Sequence[Outcome],
    frame: Frame,
    layout: Layout,
    *,
    interact: Any,
    population: Any,
    takeup: Any,
) -> list[Estimand]:
    """Outcomes can share a regression only if they get the same object."""
    estimand = _adjustment(outcomes, layout, interact, population)
    binary = frozenset(n for n, outcome in enumerate(outcomes) if outcome.is_binary)
    if takeup is None and binary:
        estimand = RiskDifference(estimand, binary)
    if takeup is not None:
        answered = np.any([~np.isnan(o.values) for o in outcomes], axis=0)
        estimand = TakeUp.read(estimand, takeup, frame, layout, answered)
    if layout.compares_subgroups:
        estimand = SubgroupDifferences(estimand, layout.subgroup_tests == "both")
    return [estimand] * len(outcomes)


def _adjustment(
    outcomes: Sequence[Outcome], layout: Layout, interact: Any, population: Any
) -> Estimand:
    for name, value in (("interact", interact), ("population", population)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False; got {value!r}.")
    if population and not interact:
        raise ValueError(
            "population=True adds to the errors of interact=True; without that, robust "
            "errors are the population's already. Add interact=True, or leave it out."
        )
    controlled = any(outcome.controls.names for outcome in outcomes)
    if interact and layout.strata is None and not controlled:
        raise ValueError(
            "interact=True crosses the arms with the controls and strata, and there "
            "are none. Add controls to the formula or strata=, or leave interact out."
        )
    return Averaged(Lin(), bool(population)) if interact else Difference()
