"""Run the method that was named, or the first feasible one that the rules call for."""

from dataclasses import replace
from typing import Any

from mintest._core.options import Correction, Obstacle, Options
from mintest._diagnostics.findings import Findings, examine
from mintest._diagnostics.rules import Attempt, Rule, additions, first_rule
from mintest._evidence import Evidence, Inputs
from mintest._methods import METHODS
from mintest._null.problem import Problem, pose
from mintest._procedure import Record, run_test
from mintest._resampling.budget import within_budget
from mintest._resampling.resample import check_n_resamples, why_draws_are_thin

_SEED = 0
_ASYMPTOTIC = Attempt("asymptotic")


def run_as_asked(inputs: Inputs, options: Options) -> Record:
    options = inputs.complete(options)
    if options.method.automatic:
        return _run_automatically(inputs, options)
    record = _run(inputs, options)
    if isinstance(record, Obstacle):
        raise ValueError(record.message)
    return record


def _run_automatically(inputs: Inputs, options: Options) -> Record:
    usual = _posed(inputs.evidence, _with(options, _ASYMPTOTIC))
    found = examine(inputs.evidence, usual, options)
    rule, added = (first_rule(found), additions(found)) if found else (None, [])
    corrections = tuple(name for addition in added for name in addition.adds)
    passed_over: list[str] = []
    for attempt in (*(rule.attempts if rule else ()), _ASYMPTOTIC):
        record = _run(inputs, _with(options, attempt, corrections), found, usual)
        if isinstance(record, Record):
            break
        passed_over.append(record.clause)
    assert isinstance(record, Record)
    reason = _reason(attempt, rule, passed_over, found)
    return _explained(record, " ".join([reason, *(a.because for a in added)]), options)


def _run(
    inputs: Inputs,
    options: Options,
    found: Findings | None = None,
    usual: Problem | None = None,
) -> Record | Obstacle:
    """Under "auto", `usual` is the asymptotic method's problem."""
    prepared = inputs.prepare(options)
    if isinstance(prepared, Obstacle):
        return prepared
    evidence, options = prepared
    if "spread" in options.corrections:
        if isinstance(widened := evidence.under_any_spreads(), Obstacle):
            return widened
        evidence = widened
    unchanged = evidence is inputs.evidence
    if usual and unchanged and not (options.method.resamples or options.corrections):
        return run_test(evidence, usual, options, found)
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
    problem = problem.with_global_test(options, no_wald)
    if usual is None:
        same_rows = evidence.table is inputs.evidence.table
        posed = problem if same_rows else _posed(inputs.evidence, options)
        found = examine(inputs.evidence, posed, options)
    return run_test(evidence, problem, options, found)


def _posed(evidence: Evidence, options: Options) -> Problem:
    return pose(evidence, options).with_global_test(options)


def _with(
    options: Options, attempt: Attempt, added: tuple[Correction, ...] = ()
) -> Options:
    return replace(
        options,
        method=replace(METHODS[attempt.method], automatic=True),
        corrections=(*attempt.corrections, *added),
        rng=_SEED if options.rng is None else options.rng,
    )


def _reason(
    ran: Attempt, rule: Rule | None, passed_over: list[str], found: Findings | None
) -> str:
    name = "The asymptotic test"
    if ran.method != _ASYMPTOTIC.method:
        corrected = "skew-corrected " * ("skew" in ran.corrections)
        name = f"A {corrected}{METHODS[ran.method].title}"
    if rule and ran in rule.attempts:
        why = "because " + ", and ".join([rule.because, *passed_over])
    elif rule:
        why = f"although {rule.because}, since {passed_over[-1]}"
    elif found and found.summed:
        why = "because only sums of the rows came back from the lazy table"
    elif found:
        why = (
            "because the sample shows no skewness, imbalance or noise in its variances "
            "that would mislead it"
        )
    else:
        why = "because the rows behind the estimates are not at hand"
    return f"{name} was used {why}."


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
