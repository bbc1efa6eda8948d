"""Permutations of the treatment among units, within strata."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import LinearBlock, Sample
from mintest._resampling.engines.engine import Engine, assigned_engine
from mintest._resampling.engines.treatment import weight_ratios
from mintest._resampling.runner import Evaluate, Job, ready
from mintest._resampling.schemes import draws, pairs
from mintest._resampling.schemes.prepivot import Prepivoted
from mintest._resampling.schemes.scheme import Scheme, draw_size
from mintest._resampling.schemes.wild import sign_flips
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, units_of, value_by_unit

_BY_HYPOTHESIS = ("statistics", "negative")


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
    if options.prepivot or options.resamples is not None:
        _check_no_common_effect(sample, "prepivot" if options.prepivot else "resamples")
    units = units_of(sample, within_strata=True)
    arms, groups = by_unit[units.first], _exchangeable(sample, units)
    ratios = [weight_ratios(block, units, arms, groups) for block in sample.blocks]
    engine = assigned_engine(sample, units, arms, int(sample.arms.max()) + 1, ratios)
    evaluate: Evaluate = partial(_statistics, engine, summarise)
    name, size, inner = "permutation", draw_size(sample, summarise), None
    if options.prepivot:
        evaluate = inner = Prepivoted.of(
            engine, summarise, arms, options.prepivot, options.rng
        )
        name = f"permutation, prepivoted by {options.prepivot:,} samples"
        size = max(size, len(units)) * options.prepivot
    own = engine(arms[None], False, summarise.skew_corrected)
    scheme = Scheme(name, [], evaluate(arms[None]), own, random=inner is not None)
    job = Job(ready(evaluate), size, len(units))
    if options.resamples is not None:
        positions = draws.checked_positions(
            options.resamples, sample.n_units, sample.unit
        )
        given = map(partial(_reassigned, by_unit, units), positions)
        return replace(scheme, jobs=[replace(job, given=given)])

    enumerated = draws.count_assignments(arms, groups) <= options.n_resamples
    jobs, members = [_job(job, arms, groups, enumerated, options.n_resamples)], []
    for pair, columns in _own_arms(sample, len(family)):
        among = np.where(np.isin(arms, pair), groups, -1)
        # Two arms that share no stratum are compared only through a third.
        if draws.count_assignments(arms, among) > 1:
            prepare: Callable[[], Evaluate] = partial(
                _among, sample, units, arms, ratios, summarise, pair, columns
            )
            order = pairs.unit_order(units, arms, pair)
            labels, among = (arms[order] == pair[1]) * 1, among[order]
            if inner is not None:
                alone = replace(inner, summarise=summarise.only(columns | True))
                prepare = ready(partial(_columns, alone, columns))
                labels, among = arms, among[np.argsort(order)]
            pair_job = replace(job, prepare=prepare)
            jobs.append(_job(pair_job, labels, among, enumerated, options.n_resamples))
            members.append(columns)
    return replace(
        scheme,
        name=name + (" within strata" if sample.strata is not None else ""),
        jobs=jobs,
        random=scheme.random or not enumerated,
        enumerated=enumerated,
        merge=partial(_merge, members, scheme.observed, enumerated),
    )


def _check_no_common_effect(sample: Sample, option: str) -> None:
    if any(b.treated and b.treated.common is not None for b in sample.linear_blocks):
        raise ValueError(
            "With subgroups='both' the differences need permutations of their own, "
            f"which {option} does not allow. Leave it out, or use "
            "subgroups='differences'."
        )


def _among(
    sample: Sample,
    units: Units,
    arms: Ints,
    ratios: Sequence[Floats | None],
    summarise: Summariser,
    pair: tuple[int, int],
    members: Bools,
) -> Evaluate:
    """The statistics of these hypotheses when only the pair's units trade arms."""
    order, trades = pairs.unit_order(units, arms, pair), np.isin(arms, pair)
    own = [
        None if ratio is None else np.where(trades, ratio[list(pair)], 1)[:, order]
        for block, ratio in zip(sample.blocks, ratios, strict=True)
        if members[block.positions].any()
    ]
    two_arms = pairs.of_two_arms(sample, units, arms, pair, members)
    engine = assigned_engine(*two_arms, (arms[order] == pair[1]) * 1, 2, own)
    return partial(
        _statistics, replace(engine, members=members), summarise.only(members)
    )


def _columns(evaluate: Evaluate, columns: Bools, arms: Ints) -> Arrays:
    kept = evaluate(arms)
    return {name: kept[name][:, columns] for name in _BY_HYPOTHESIS}


def _statistics(engine: Engine, summarise: Summariser, arms: Ints) -> Arrays:
    return summarise(engine(arms, summarise.needs_cov, summarise.skew_corrected))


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


def _own_arms(sample: Sample, k: int) -> list[tuple[tuple[int, int], Bools]]:
    """Hypotheses that need draws of their own, and the two arms that those permute.

    They compare one pair of several arms, or are differences among plain effects.
    """
    members: dict[tuple[tuple[int, int], bool], Bools] = {}
    for block in sample.blocks:
        treated = block.treated if isinstance(block, LinearBlock) else None
        apart, pairs = np.zeros(block.positions.shape[1], dtype=bool), block.compared
        if treated and treated.differences is not None:
            apart = treated.differences
            pairs = pairs or tuple((0, 1) if own else None for own in apart)
        for contrast, pair in enumerate(pairs):
            if pair is not None:
                key = pair, bool(apart[contrast])
                columns = members.setdefault(key, np.zeros(k, dtype=bool))
                columns[block.positions[:, contrast]] = True
    return [(key[0], members[key]) for key in sorted(members)]


def _merge(
    members: list[Bools], observed: Arrays, enumerated: bool, results: list[Arrays]
) -> Arrays:
    """Each comparison's values from its own two arms, in the order of all arms' draws.

    Permuting all arms would let one arm's real effect spoil another's test.
    """
    joint = results[0]
    for columns, own in zip(members, results[1:], strict=True):
        if enumerated:  # each assignment of the pair recurs equally often
            for name in _BY_HYPOTHESIS:
                values = np.vstack([observed[name][:, columns], own[name]])
                own[name] = np.tile(values, ((len(joint[name]) + 1) // len(values), 1))[
                    1:
                ]
        # Rounding first, so that rounding error does not decide the order of ties.
        rounded = joint["statistics"][:, columns].astype(np.float32)
        order = np.argsort(rounded, axis=0, kind="stable")
        sources = np.empty_like(order)
        np.put_along_axis(sources, order, np.argsort(own["statistics"], axis=0), axis=0)
        for name in _BY_HYPOTHESIS:
            joint[name][:, columns] = np.take_along_axis(own[name], sources, axis=0)
    return joint


def fewest_assignments(sample: Sample, k: int) -> float:
    """Of all the arms or any two compared; 0 if the treatment cannot be permuted."""
    by_unit = None if sample.arms is None else value_by_unit(sample, sample.arms)
    if by_unit is None:
        return 0
    units = units_of(sample, within_strata=True)
    arms = by_unit[units.first]
    groups = _exchangeable(sample, units)
    among = [
        np.where(np.isin(arms, pair), groups, -1) for pair, _ in _own_arms(sample, k)
    ]
    counts = [_count_distinct(arms, trading) for trading in [groups, *among]]
    return min((count for count in counts if count > 1), default=1)


def _count_distinct(arms: Ints, groups: Ints) -> float:
    """With two equal arms, an assignment and its mirror image give one statistic."""
    labels, kept = arms[groups >= 0], groups[groups >= 0]
    mirrored = len(np.unique(labels)) == 2 and np.array_equal(
        2 * np.bincount(kept, labels == labels[0]), np.bincount(kept)
    )
    count = draws.count_assignments(arms, groups)
    return max(count / 2, 2) if mirrored else count
