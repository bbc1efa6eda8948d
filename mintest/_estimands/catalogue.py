"""From the options of `treatment_effects` to each outcome's estimand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from mintest._core.messages import check_choice, suggest
from mintest._core.options import ModelName, ScaleName
from mintest._estimands.averaged import Averaged
from mintest._estimands.bounds import LeeBounds
from mintest._estimands.contrasts import Contrasts
from mintest._estimands.difference import Difference
from mintest._estimands.estimand import Derived, Estimand
from mintest._estimands.events import RiskDifference
from mintest._estimands.lin import Lin
from mintest._estimands.means import Means
from mintest._estimands.quantile import Quantile
from mintest._estimands.ratio import RatioOfMeans
from mintest._estimands.slope import Slope
from mintest._estimands.standardised import Standardised
from mintest._estimands.subgroups import SubgroupDifferences
from mintest._estimands.takeup import TakeUp
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.frames import Frame

_FUNCTIONS = {"ratio": RatioOfMeans, "quantile": Quantile}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that say what is estimated, as the user gave them."""

    interact: Any
    population: Any
    takeup: Any
    scale: Any
    model: Any
    attrition: Any

    def __post_init__(self) -> None:
        check_choice("attrition", self.attrition, (None, "bounds"))
        for name in ("interact", "population"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False; got {value!r}.")


@dataclass(frozen=True)
class _Kind:
    """What one outcome asks for. Outcomes of one kind can share a regression."""

    function: str | None = None
    scale: str = "difference"
    model: str = "linear"
    bounds: bool = False
    binary: bool = False

    @property
    def options(self) -> list[str]:
        """Those that are not the defaults, as an error message names them."""
        named = [f"{self.function}()"] * bool(self.function)
        named += [f"scale={self.scale!r}"] * (self.scale != "difference")
        named += [f"model={self.model!r}"] * (self.model != "linear")
        return named + ["attrition='bounds'"] * self.bounds


def choose_estimands(
    request: Request, outcomes: Sequence[Outcome], frame: Frame, layout: Layout
) -> list[Estimand]:
    """Outcomes can share a regression only if they get the same object."""
    scales = _by_outcome("scale", request.scale, get_args(ScaleName), outcomes)
    models = _by_outcome("model", request.model, get_args(ModelName), outcomes)
    kinds = []
    for outcome, scale, model in zip(outcomes, scales, models, strict=True):
        kind = _Kind(outcome.function, scale, model, request.attrition == "bounds")
        if kind.options:
            kind = _Kind(outcome.function, scale, model, kind.bounds, outcome.is_binary)
            _check_combination(kind, outcome, request, layout)
        kinds.append(kind)
    _check_adjustment(request, outcomes, layout, plain=_Kind() in kinds)
    estimands = {}
    for kind in dict.fromkeys(kinds):
        estimand = (
            _standardised(kind, request, layout)
            if kind.options
            else _plain(request, outcomes, frame, layout)
        )
        if layout.leaves_arms_free and not estimand.pairwise:
            estimand = Contrasts(estimand)
        if layout.compares_subgroups:
            estimand = SubgroupDifferences(estimand, layout.subgroup_tests == "both")
        estimands[kind] = estimand
    return [estimands[kind] for kind in kinds]


def standardised_in(estimand: Estimand) -> Standardised | None:
    """What gives each arm its own number, if the estimand compares such numbers."""
    while isinstance(estimand, Derived) and not isinstance(estimand, Standardised):
        estimand = estimand.inner
    return estimand if isinstance(estimand, Standardised) else None


def _plain(
    request: Request, outcomes: Sequence[Outcome], frame: Frame, layout: Layout
) -> Estimand:
    if layout.slope is not None:
        if request.takeup is not None:
            raise _no_slope(layout, "takeup")
        return Slope()
    estimand: Estimand = Difference()
    if request.interact:
        estimand = Averaged(Lin(), bool(request.population))
    if request.takeup is not None:
        answered = np.any([~np.isnan(o.values) for o in outcomes], axis=0)
        return TakeUp.read(estimand, request.takeup, frame, layout, answered)
    binary = frozenset(n for n, outcome in enumerate(outcomes) if outcome.is_binary)
    return RiskDifference(estimand, binary) if binary else estimand


def _standardised(kind: _Kind, request: Request, layout: Layout) -> Estimand:
    within_strata = (
        Difference() if layout.strata is None else Lin(bears_attrition=False)
    )
    shared = within_strata, kind.scale, bool(request.interact)
    if kind.bounds:
        return LeeBounds(*shared)
    if kind.function:
        return _FUNCTIONS[kind.function](*shared)
    return Means(*shared, kind.model, kind.binary)


def _by_outcome(
    option: str, given: Any, choices: Sequence[str], outcomes: Sequence[Outcome]
) -> list[str]:
    """One value for all, or a dict that leaves the rest at the first choice."""
    if not hasattr(given, "items"):
        check_choice(option, choices[0] if given is None else given, choices)
        return [given or choices[0]] * len(outcomes)

    def squeezed(name: object) -> str:
        return "".join(str(name).replace("`", "").split())

    names = [
        (squeezed(outcome.name), squeezed(outcome.written)) for outcome in outcomes
    ]
    values: Mapping[str, str] = {squeezed(key): value for key, value in given.items()}
    for key, value in given.items():
        check_choice(f"{option}[{key!r}]", value, choices)
        if not any(squeezed(key) in both for both in names):
            hint = suggest(key, (outcome.name for outcome in outcomes))
            raise ValueError(f"{option} names {key!r}, which is no outcome. {hint}")
    return [
        values.get(name, values.get(written, choices[0])) for name, written in names
    ]


def _check_combination(
    kind: _Kind, outcome: Outcome, request: Request, layout: Layout
) -> None:
    def refuse(fault: str, remedy: str) -> ValueError:
        return ValueError(f"For the outcome {outcome.name!r}, {fault}. {remedy}")

    first, last = kind.options[0], kind.options[-1]
    by_dict = "Give it by outcome, in a dict that leaves this one out."
    if request.takeup is not None:
        raise refuse(
            f"{last} does not combine with takeup",
            "Leave out takeup for the effect of assignment.",
        )
    if layout.slope is not None:
        raise _no_slope(layout, last)
    if kind.bounds and first != last:
        raise refuse(
            f"{last} bounds a difference in means, not {first}",
            "Leave one of them out.",
        )
    if kind.bounds and layout.compares_subgroups:
        raise refuse(f"{last} cannot compare subgroups", "Use subgroups='each'.")
    if kind.function and kind.model != "linear":
        raise refuse(f"model={kind.model!r} predicts a mean, not {first}", by_dict)
    low, high = np.fmin.reduce(outcome.values), np.fmax.reduce(outcome.values)
    shares = kind.model == "logit" or (
        kind.scale == "odds_ratio" and kind.function != "ratio"
    )
    if shares and (low < 0 or high > 1):
        option = "model='logit'" if kind.model == "logit" else "scale='odds_ratio'"
        raise refuse(
            f"{option} needs values between 0 and 1, and it runs from {low:g} to "
            f"{high:g}",
            by_dict,
        )
    if kind.scale == "odds_ratio" and kind.function == "quantile":
        raise refuse("scale='odds_ratio' compares shares, not quantiles", by_dict)
    if kind.model == "poisson" and low < 0:
        raise refuse(
            f"model='poisson' takes no negative value, such as {low:g}", by_dict
        )


def _check_adjustment(
    request: Request, outcomes: Sequence[Outcome], layout: Layout, plain: bool
) -> None:
    if request.population and plain and not request.interact:
        raise ValueError(
            "population=True adds to the errors of interact=True; without that, robust "
            "errors are the population's already. Add interact=True, or leave it out."
        )
    controlled = any(outcome.controls.names for outcome in outcomes)
    if request.interact and layout.strata is None and not controlled:
        raise ValueError(
            "interact=True crosses the arms with the controls and strata, and there "
            "are none. Add controls to the formula or strata=, or leave interact out."
        )


def _no_slope(layout: Layout, option: str) -> ValueError:
    return ValueError(
        f"The moderator {layout.by!r} has many values, so it gives a slope, which does "
        f"not combine with {option}. Group its values, as with pd.qcut(column, 2)."
    )
