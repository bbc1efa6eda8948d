"""Permutations of the treatment among units, within strata."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mintest._core.arrays import Bools, Ints
from mintest._core.family import Family
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Sample
from mintest._resampling.own_nulls import by_contrast
from mintest._resampling.runner import Evaluate, Job, ready
from mintest._resampling.schemes import draws
from mintest._resampling.schemes.declared_permutation import as_declared
from mintest._resampling.schemes.merging import BY_HYPOTHESIS, corr_to_restore, merged
from mintest._resampling.schemes.pairs import among_two, observe, pairs_of
from mintest._resampling.schemes.prepivot import Prepivoted
from mintest._resampling.schemes.real_assignment import (
    RealAssignment,
    statistics_of,
    under_own_null,
)
from mintest._resampling.schemes.scheme import Scheme, draw_size
from mintest._resampling.schemes.two_arm_permutation import unit_order
from mintest._resampling.schemes.wild import sign_flips
from mintest._resampling.shifts import Shifts
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, across_strata, value_by_unit


def cannot_permute(sample: Sample, options: Options) -> Obstacle | None:
    if sample.one_sample:
        return None
    assert sample.arms is not None
    if options.invert and len(sample.linear_blocks) < len(sample.blocks):
        return Obstacle(
            "only least squares can be inverted",
            "invert=True needs least squares, in which a constant effect can be taken "
            "off the outcome. Leave it out.",
        )
    if value_by_unit(sample, sample.arms) is None:
        return Obstacle(
            "a treatment that varies inside clusters cannot be permuted",
            f"The treatment {sample.treatment!r} varies inside a cluster, so whole "
            "clusters cannot be permuted. Use method='wild', or drop the clustering "
            "and permute rows, with the clusters as strata.",
        )
    if callable(options.resamples) and not sample.arm_names:
        return Obstacle(
            "the fits' rows have no one order",
            "A function in resamples returns a column of the data, but the fits were "
            "given different rows. Fit every model on one data frame.",
        )
    if (obstacle := across_strata(sample)) or options.resamples is not None:
        return obstacle
    real = RealAssignment.of(sample)
    groupings = [
        real.groups,
        *(real.among(pair.arms) for pair in pairs_of(sample, real)),
    ]
    fewest = min(_count_distinct(real.arms, groups) for groups in groupings)
    if fewest == 1 or (options.method.automatic and fewest * options.alpha < 1):
        return Obstacle(
            "the treatment has too few assignments",
            "The treatment does not vary within any stratum, so there is nothing to "
            "permute. Use coarser strata.",
        )
    return None


def permutation(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    if sample.one_sample:
        return sign_flips(family, sample, summarise, options)
    assert sample.arms is not None
    real = RealAssignment.of(sample)
    units, arms, groups = real.units, real.arms, real.groups
    engine = real.engine(sample)
    evaluate: Evaluate = partial(statistics_of, engine, summarise, None)
    name, size, inner = "permutation", draw_size(sample, summarise), None
    if options.prepivot:
        evaluate = inner = Prepivoted.of(
            engine, summarise, arms, options.prepivot, options.rng
        )
        name = f"permutation, prepivoted by {options.prepivot:,} samples"
        size = max(size, len(units)) * options.prepivot
    own = engine(arms[None], False, summarise.skew_corrected)
    scheme = Scheme(name, [], evaluate(arms[None]), own, random=inner is not None)
    pairs = pairs_of(sample, real) if options.resamples is None else []
    members, everything = [pair.members for pair in pairs], np.ones(len(family), bool)
    if options.invert and not np.any([~everything, *members], axis=0).all():
        shifts = Shifts.of(sample, everything, own, real.engine)
        evaluate = partial(statistics_of, engine, summarise, shifts)
    job = Job(ready(evaluate), size, len(units))
    if callable(options.resamples):
        return as_declared(scheme, job, family, sample, real, summarise, options)
    if options.resamples is not None:
        positions = draws.checked_positions(
            options.resamples, sample.n_units, sample.unit
        )
        by_unit = value_by_unit(sample, sample.arms)
        assert by_unit is not None
        given = map(partial(_reassigned, by_unit, units), positions)
        return replace(scheme, jobs=[replace(job, given=given)])

    enumerated = draws.count_assignments(arms, groups) <= options.n_resamples
    jobs = [_job(job, arms, groups, enumerated, options.n_resamples)]
    for pair in pairs:
        prepare: Callable[[], Evaluate] = partial(
            among_two, pair, real, summarise, own if options.invert else None
        )
        order, among = unit_order(units, arms, pair.arms), real.among(pair.arms)
        labels = (arms[order] == pair.arms[1]) * 1
        if inner is not None:
            alone = replace(inner, summarise=summarise.only(pair.members | True))
            prepare = ready(partial(_columns, alone, pair.members))
            labels, order = arms, np.arange(len(arms))
        elif pair.apart:
            observe(scheme, pair, real, summarise, labels)
        pair_job = replace(job, prepare=prepare)
        jobs.append(
            _job(pair_job, labels, among[order], enumerated, options.n_resamples)
        )
    # A contrast of more arms meets the draws of them all, without the others' effects.
    wide = _of_several_arms(sample) & (inner is None)
    for rows, part in by_contrast(sample.only(wide)) if wide.any() else ():
        members.append(np.isin(np.arange(len(wide)), np.flatnonzero(wide)[rows]))
        own_wide = own.reordered(np.flatnonzero(wide)) if options.invert else None
        prepare = partial(
            under_own_null, part, rows, real, summarise.only(wide), own_wide
        )
        jobs.append(
            _job(
                replace(job, prepare=prepare),
                arms,
                groups,
                enumerated,
                options.n_resamples,
            )
        )
    corr = corr_to_restore(family, sample, bool(members))
    return replace(
        scheme,
        name=name + (" within strata" if sample.strata is not None else ""),
        jobs=jobs,
        random=scheme.random or not enumerated,
        enumerated=enumerated,
        merge=partial(
            merged, members, scheme.observed, enumerated, summarise.plan, corr
        ),
    )


def _of_several_arms(sample: Sample) -> Bools:
    """The hypotheses that compare more than two arms, beside others in a regression."""
    wide = np.zeros(sample.n_hypotheses, dtype=bool)
    for block in sample.linear_blocks:
        if len(block.compared) > 1:
            wide[block.positions] = [pair is None for pair in block.compared]
    return wide


def _columns(evaluate: Evaluate, columns: Bools, arms: Ints) -> Arrays:
    kept = evaluate(arms)
    return {name: kept[name][:, columns] for name in BY_HYPOTHESIS}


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


def _job(job: Job, arms: Ints, groups: Ints, enumerated: bool, n_resamples: int) -> Job:
    if not enumerated:
        draw = draws.shuffler(arms, groups)
        return replace(job, draw=draw, n_draws=n_resamples)
    others = draws.all_assignments(arms, groups)[1:]
    return replace(job, given=others, n_draws=len(others))


def _count_distinct(arms: Ints, groups: Ints) -> float:
    """With two equal arms, an assignment and its mirror image give one statistic."""
    labels, kept = arms[groups >= 0], groups[groups >= 0]
    mirrored = len(np.unique(labels)) == 2 and np.array_equal(
        2 * np.bincount(kept, labels == labels[0]), np.bincount(kept)
    )
    count = draws.count_assignments(arms, groups)
    return max(count / 2, 2) if mirrored and count > 1 else count
