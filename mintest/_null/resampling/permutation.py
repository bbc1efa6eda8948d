"""Permutations of the treatment among units, within strata."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mintest._common import Bools, Ints
from mintest._family.algebra import crossed
from mintest._family.family import Family
from mintest._family.sample import Sample
from mintest._null.resampling import draws
from mintest._null.resampling.models import Model, reassigned_model
from mintest._null.resampling.prepivot import Prepivoted
from mintest._null.resampling.runner import Arrays, Job
from mintest._null.resampling.scheme import Scheme
from mintest._null.resampling.summaries import Summariser
from mintest._null.resampling.units import Units, units_of, value_by_unit
from mintest._options import Options

_Evaluate = Callable[[Ints], Arrays]


def permutation(
    family: Family, sample: Sample, summarise: Summariser, options: Options, seed: int
) -> Scheme:
    assert sample.arms is not None
    by_unit = value_by_unit(sample, sample.arms)
    if by_unit is None:
        raise ValueError(
            f"The treatment {sample.treatment!r} varies inside a cluster, so whole "
            "clusters cannot be permuted. Use method='wild', or drop the clustering "
            "and permute rows, with the clusters as strata."
        )
    units = units_of(sample, within_strata=True)
    arms = by_unit[units.first]
    model = reassigned_model(sample, units, arms)
    alone = Summariser(
        replace(summarise.plan, global_test=None),
        None,
        0,
        summarise.smallest_variances,
        False,
    )
    evaluate: _Evaluate = partial(_statistics, model, summarise)
    evaluate_alone: _Evaluate = partial(_statistics, model, alone)
    name, size = "permutation", model.size
    if options.prepivot:
        inner = Prepivoted.of(model, summarise, arms, options.prepivot, seed)
        evaluate, evaluate_alone = inner, replace(inner, summarise=alone)
        name = f"permutation, prepivoted by {options.prepivot:,} samples"
        size *= options.prepivot
    scheme = Scheme(
        name,
        [],
        evaluate(arms[None]),
        model(arms[None], False).variances[0],
        random=bool(options.prepivot),
    )
    job = Job(evaluate, size, len(units))
    if options.resamples is not None:
        positions = draws.checked_positions(
            options.resamples, sample.n_units, sample.unit
        )
        given = map(partial(_reassigned, by_unit, units), positions)
        return replace(scheme, jobs=[replace(job, given=given)])

    groups = _exchangeable(sample, units)
    n_assignments = draws.count_assignments(arms, groups)
    enumerated = n_assignments <= options.n_resamples
    jobs, members = [_job(job, arms, groups, enumerated, options.n_resamples)], []
    pair_job = replace(job, evaluate=evaluate_alone)
    for pair, columns in _own_arms(sample, len(family)).items():
        among = np.where(np.isin(arms, pair), groups, -1)
        # Two arms that share no stratum are compared only through a third.
        if draws.count_assignments(arms, among) > 1:
            jobs.append(_job(pair_job, arms, among, enumerated, options.n_resamples))
            members.append(columns)
    return replace(
        scheme,
        name=name + (" within strata" if sample.strata is not None else ""),
        jobs=jobs,
        random=scheme.random or not enumerated,
        enumerated=enumerated,
        merge=partial(_merge, members, scheme.observed, enumerated),
    )


def _statistics(model: Model, summarise: Summariser, arms: Ints) -> Arrays:
    return summarise(model(arms, summarise.needs_cov))


def _reassigned(arms: Ints, units: Units, positions: Ints) -> Ints:
    if np.bincount(positions).max() > 1:
        raise ValueError(
            "A draw in resamples repeats a position, so it is not a permutation. For "
            "draws with replacement, use method='bootstrap'."
        )
    moved = arms[positions[units.first]]
    if moved.min() < 0:
        raise ValueError(
            "A draw in resamples takes its treatment from a row that has none, or that "
            "no fit uses. Drop those rows from the data before drawing."
        )
    return moved


def _exchangeable(sample: Sample, units: Units) -> Ints:
    """Units trade arms within strata; within subgroups too, so none loses an arm."""
    subgroups = (
        None if sample.subgroups is None else value_by_unit(sample, sample.subgroups)
    )
    return (
        units.strata
        if subgroups is None
        else crossed(units.strata, subgroups[units.first])
    )


def _job(job: Job, arms: Ints, groups: Ints, enumerated: bool, n_resamples: int) -> Job:
    if not enumerated:
        return replace(
            job, draw=partial(draws.shuffled, arms, groups), n_draws=n_resamples
        )
    others = draws.all_assignments(arms, groups)[1:]
    if not len(others):
        raise ValueError(
            "The treatment does not vary within any stratum, so there is nothing to "
            "permute. Use coarser strata."
        )
    return replace(job, given=others, n_draws=len(others))


def _own_arms(sample: Sample, k: int) -> dict[tuple[int, int], Bools]:
    """With three or more arms: the hypotheses that compare each pair, and no other."""
    members: dict[tuple[int, int], Bools] = {}
    for block in sample.blocks:
        for contrast, pair in enumerate(block.compared):
            if pair is not None:
                columns = members.setdefault(pair, np.zeros(k, dtype=bool))
                columns[block.positions[:, contrast]] = True
    return dict(sorted(members.items()))


def _merge(
    members: list[Bools], observed: Arrays, enumerated: bool, results: list[Arrays]
) -> Arrays:
    """Each comparison's values from its own two arms, in the order of all arms' draws.

    Permuting all arms would let one arm's real effect spoil another's test.
    """
    statistics = results[0]["statistics"]
    for columns, own in zip(members, results[1:], strict=True):
        values = own["statistics"][:, columns]
        if enumerated:  # each assignment of the pair recurs equally often
            values = np.vstack([observed["statistics"][:, columns], values])
            values = np.tile(values, ((len(statistics) + 1) // len(values), 1))[1:]
        # Rounding first, so that rounding error does not decide the order of ties.
        order = np.argsort(
            statistics[:, columns].astype(np.float32), axis=0, kind="stable"
        )
        ranked = np.empty_like(values)
        np.put_along_axis(ranked, order, np.sort(values, axis=0), axis=0)
        statistics[:, columns] = ranked
    return results[0]
