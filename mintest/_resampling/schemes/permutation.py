"""Permutations of the treatment among units, within strata."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Ints
from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._resampling.engines.engine import Engine, reassigned_engine
from mintest._resampling.runner import Job
from mintest._resampling.schemes import draws
from mintest._resampling.schemes.prepivot import Prepivoted
from mintest._resampling.schemes.scheme import Scheme
from mintest._resampling.schemes.wild import sign_flips
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, units_of, value_by_unit

_Evaluate = Callable[[Ints], Arrays]


def permutation(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    if sample.symmetric:
        return sign_flips(family, sample, summarise, options)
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
    engine = reassigned_engine(sample, units, arms)
    alone = Summariser(
        replace(summarise.plan, global_test=None),
        None,
        0,
        summarise.smallest_variances,
        False,
    )
    evaluate: _Evaluate = partial(_statistics, engine, summarise)
    evaluate_alone: _Evaluate = partial(_statistics, engine, alone)
    name, size = "permutation", engine.size
    if options.prepivot:
        inner = Prepivoted.of(engine, summarise, arms, options.prepivot, options.rng)
        evaluate, evaluate_alone = inner, replace(inner, summarise=alone)
        name = f"permutation, prepivoted by {options.prepivot:,} samples"
        size *= options.prepivot
    scheme = Scheme(
        name,
        [],
        evaluate(arms[None]),
        engine(arms[None], False).variances[0],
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


def _statistics(engine: Engine, summarise: Summariser, arms: Ints) -> Arrays:
    return summarise(engine(arms, summarise.needs_cov))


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
    if sample.subgroups is not None:
        subgroups = value_by_unit(sample, sample.subgroups)
        if subgroups is not None:
            return crossed(units.strata, subgroups[units.first])
    return units.strata


def _job(job: Job, arms: Ints, groups: Ints, enumerated: bool, n_resamples: int) -> Job:
    if not enumerated:
        draw = partial(draws.shuffled, arms, groups)
        return replace(job, draw=draw, n_draws=n_resamples)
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
        rounded = statistics[:, columns].astype(np.float32)
        order = np.argsort(rounded, axis=0, kind="stable")
        ranked = np.empty_like(values)
        np.put_along_axis(ranked, order, np.sort(values, axis=0), axis=0)
        statistics[:, columns] = ranked
    return results[0]
