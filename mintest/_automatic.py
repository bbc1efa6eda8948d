"""Run the method that was named, or the first feasible one that the rules call for."""

from dataclasses import replace
from typing import Any

from mintest._core.facts import NoWald
from mintest._core.options import Obstacle, Options
from mintest._diagnostics.findings import Findings, examine
from mintest._diagnostics.rules import Attempt, first_rule
from mintest._evidence import Evidence, Inputs
from mintest._methods import METHODS
from mintest._null.problem import Problem, pose
from mintest._procedure import Record, run_test
from mintest._resampling.budget import within_budget
from mintest._resampling.resample import check_n_resamples, why_draws_are_thin

_SEED = 0


def run_as_asked(inputs: Inputs, options: Options) -> Record:
    options = inputs.complete(options)
    if options.method.automatic:
        return _run_automatically(inputs, options)
    record = _run(inputs, options, None)
    if isinstance(record, Obstacle):
        raise ValueError(record.message)
    return record


def _run_automatically(inputs: Inputs, options: Options) -> Record:
    evidence, plain = inputs.evidence, _with(options, Attempt("asymptotic"))
    problem = _posed(evidence, plain)
    found = examine(evidence, problem, options)
    why = "because the rows behind the estimates are not at hand"
    if found is not None:
        why = (
            "because the sample shows no skewness, imbalance or noise in its variances "
            "that would mislead it"
        )
    if rule := found and first_rule(found):
        passed_over: list[str] = []
        for attempt in rule.attempts:
            record = _run(inputs, _with(options, attempt), found, problem)
            if isinstance(record, Record):
                reasons = ", and ".join([rule.because, *passed_over])
                reason = f"A {_title(attempt)} was used because {reasons}."
                return _explained(record, reason, options)
            passed_over.append(record.clause)
        why = f"although {rule.because}, since {passed_over[-1]}"
    record = run_test(evidence, problem, plain, found)
    assert isinstance(record, Record)
    return _explained(record, f"The asymptotic test was used {why}.", options)


def _run(
    inputs: Inputs,
    options: Options,
    found: Findings | None,
    usual: Problem | None = None,
) -> Record | Obstacle:
    """Under "auto", `usual` is the asymptotic method's problem."""
    prepared = inputs.prepare(options)
    if isinstance(prepared, Obstacle):
        return prepared
    evidence, options = prepared
    problem, no_wald = pose(evidence, options), None
    if obstacle := options.method.obstacle(problem, options):
        return obstacle
    if usual is not None and options.method.resamples:
        budget = within_budget(usual, problem, options)
        if isinstance(budget, Obstacle):
            return budget
        options, no_wald = budget
    if options.method.resamples:
        check_n_resamples(len(problem.family), options)
        no_wald = no_wald or why_draws_are_thin(problem, options)
    problem = _posed(evidence, options, problem, no_wald)
    found = found or examine(inputs.evidence, problem, options)
    return run_test(evidence, problem, options, found)


def _posed(
    evidence: Evidence,
    options: Options,
    problem: Problem | None = None,
    no_wald: NoWald | None = None,
) -> Problem:
    return (problem or pose(evidence, options)).with_global_test(options, no_wald)


def _with(options: Options, attempt: Attempt) -> Options:
    return replace(
        options,
        method=replace(METHODS[attempt.method], automatic=True),
        corrections=attempt.corrections,
        rng=_SEED if options.rng is None else options.rng,
    )


def _title(attempt: Attempt) -> str:
    corrected = "skew-corrected " * ("skew" in attempt.corrections)
    return corrected + METHODS[attempt.method].title


def _explained(record: Record, reason: str, options: Options) -> Record:
    """With the further keywords without which the method would not do the same."""
    further: dict[str, Any] = {}
    if options.small_sample and "small_sample" not in options.given:
        further["small_sample"] = True
    changed = options.global_test == "auto" and record.plan.global_test == "squares"
    if changed and record.drawn:
        further["global_test"] = "squares"
    keywords = (*record.method_options, *further.items())
    return replace(record, reason=reason, method_options=keywords)
