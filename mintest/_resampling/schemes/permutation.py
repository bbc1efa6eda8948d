"""Permutations of the treatment among units, within strata."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Sample
from mintest._null import dependence
from mintest._null.plan import Plan
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.engines.engine import Engine, assigned_engine
from mintest._resampling.engines.treatment import weight_ratios
from mintest._resampling.own_nulls import by_contrast, without_other_effects
from mintest._resampling.runner import Evaluate, Job, ready
from mintest._resampling.schemes import declared, draws
from mintest._resampling.schemes.prepivot import Prepivoted
from mintest._resampling.schemes.scheme import Scheme, draw_size
from mintest._resampling.schemes.two_arm_permutation import of_two_arms, unit_order
from mintest._resampling.schemes.wild import sign_flips
from mintest._resampling.shifts import Shifts
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, across_strata, units_of, value_by_unit

_BY_HYPOTHESIS = ("statistics", "negative")
_ITSELF = (0, 1, 0, 0)  # the terms of an `Inversion` for the real assignment


@dataclass(frozen=True)
class _Assignment:
    units: Units
    arms: Ints  # of the units
    groups: Ints  # within which they trade arms

    @classmethod
    def of(cls, sample: Sample) -> "_Assignment":
        """Units trade arms within strata, and within subgroups so none loses an arm."""
        assert sample.arms is not None
        units = units_of(sample, within_strata=True)
        by_unit, groups = value_by_unit(sample, sample.arms), units.strata
        assert by_unit is not None
        if sample.subgroups is not None:
            subgroups = value_by_unit(sample, sample.subgroups)
            if subgroups is not None:
                groups = crossed(groups, subgroups[units.first])
        return cls(units, by_unit[units.first], groups)

    def among(self, pair: tuple[int, int]) -> Ints:
        """The groups, with -1 for the units of other arms."""
        return np.where(np.isin(self.arms, pair), self.groups, -1)

    def engine(self, sample: Sample) -> Engine:
        assert sample.arms is not None
        n_arms = int(sample.arms.max()) + 1
        return assigned_engine(
            sample, self.units, self.arms, n_arms, self.ratios(sample)
        )

    def ratios(self, sample: Sample) -> list[Floats | None]:
        return [
            weight_ratios(b, self.units, self.arms, self.groups) for b in sample.blocks
        ]


@dataclass(frozen=True)
class _Pair:
    """Hypotheses whose own draws permute only two arms."""

    arms: tuple[int, int]
    members: Bools
    sample: Sample  # with the regressions that test them
    apart: bool  # which are not those of the global test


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
    real = _Assignment.of(sample)
    groupings = [real.groups, *(real.among(pair.arms) for pair in _pairs(sample, real))]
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
    real = _Assignment.of(sample)
    units, arms, groups = real.units, real.arms, real.groups
    engine = real.engine(sample)
    evaluate: Evaluate = partial(_statistics, engine, summarise, None)
    name, size, inner = "permutation", draw_size(sample, summarise), None
    if options.prepivot:
        evaluate = inner = Prepivoted.of(
            engine, summarise, arms, options.prepivot, options.rng
        )
        name = f"permutation, prepivoted by {options.prepivot:,} samples"
        size = max(size, len(units)) * options.prepivot
    own = engine(arms[None], False, summarise.skew_corrected)
    scheme = Scheme(name, [], evaluate(arms[None]), own, random=inner is not None)
    pairs = _pairs(sample, real) if options.resamples is None else []
    members, everything = [pair.members for pair in pairs], np.ones(len(family), bool)
    if options.invert and not np.any([~everything, *members], axis=0).all():
        shifts = Shifts.of(sample, everything, own, real.engine)
        evaluate = partial(_statistics, engine, summarise, shifts)
    job = Job(ready(evaluate), size, len(units))
    if callable(options.resamples):
        return _as_declared(scheme, job, family, sample, real, summarise, options)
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
            _among, pair, real, summarise, own if options.invert else None
        )
        order, among = unit_order(units, arms, pair.arms), real.among(pair.arms)
        labels = (arms[order] == pair.arms[1]) * 1
        if inner is not None:
            alone = replace(inner, summarise=summarise.only(pair.members | True))
            prepare = ready(partial(_columns, alone, pair.members))
            labels, order = arms, np.arange(len(arms))
        elif pair.apart:
            _observe(scheme, pair, real, summarise, labels)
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
            _under_own_null, part, rows, real, summarise.only(wide), own_wide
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
    corr = _corr_to_restore(family, sample, bool(members))
    return replace(
        scheme,
        name=name + (" within strata" if sample.strata is not None else ""),
        jobs=jobs,
        random=scheme.random or not enumerated,
        enumerated=enumerated,
        merge=partial(
            _merge, members, scheme.observed, enumerated, summarise.plan, corr
        ),
    )


def _of_several_arms(sample: Sample) -> Bools:
    """The hypotheses that compare more than two arms, beside others in a regression."""
    wide = np.zeros(sample.n_hypotheses, dtype=bool)
    for block in sample.linear_blocks:
        if len(block.compared) > 1:
            wide[block.positions] = [pair is None for pair in block.compared]
    return wide


def _under_own_null(
    part: Sample,
    rows: Bools,
    real: _Assignment,
    summarise: Summariser,
    own: DrawBatch | None,
    signs: Floats | None = None,
) -> Evaluate:
    """`own` is the sample's estimates, if the test is to be inverted."""

    def build(part: Sample) -> Engine:
        return real.engine(without_other_effects(part, signs))

    shifts = None if own is None else Shifts.of(part, rows, own, build)
    return partial(_statistics, build(part), summarise.only(rows), shifts)


def _corr_to_restore(family: Family, sample: Sample, several: bool) -> Floats | None:
    """One comparison's real effect is permuted in the draws of any other that is in its
    regression. Between two arms there is none, and the test stays exact."""
    subgroups = sample.subgroups is not None and sample.blocks[0].positions.shape[1] > 1
    return family.corr if several or subgroups else None


def _as_declared(
    scheme: Scheme,
    job: Job,
    family: Family,
    sample: Sample,
    real: _Assignment,
    summarise: Summariser,
    options: Options,
) -> Scheme:
    """The user's function cannot hold a third arm still. So each hypothesis meets the
    draws of all the arms, with the others' effects taken off its outcome."""
    several, own = len(sample.arm_names) > 2, scheme.own if options.invert else None
    seed: Any = options.rng
    signs = np.random.default_rng([seed, 1]).choice([-1.0, 1.0], sample.n_units)
    members, evaluators = [], [job.prepare()]
    for rows, part in by_contrast(sample) if several else ():
        members.append(rows)
        evaluators.append(_under_own_null(part, rows, real, summarise, own, signs))
    given = declared.assignments(
        options.resamples, sample, real.units, options.n_resamples, seed
    )
    if any(
        block.treated and block.treated.weights_follow_arms and ratios is not None
        for block, ratios in zip(
            sample.linear_blocks, real.ratios(sample), strict=False
        )
    ):
        given = _with_real_shares(given, real)
    compared = several and any(block.compared for block in sample.blocks)
    corr = _corr_to_restore(family, sample, compared or bool(members))
    merge = partial(_merge, members, scheme.observed, False, summarise.plan, corr)
    prepare = ready(partial(_side_by_side, evaluators))
    return replace(
        scheme,
        name="permutation under the declared assignment",
        jobs=[replace(job, prepare=prepare, given=given, n_draws=options.n_resamples)],
        random=True,
        merge=lambda results: merge(_parted(results[0], len(evaluators))),
    )


def _with_real_shares(given: Iterator[Ints], real: _Assignment) -> Iterator[Ints]:
    cells = real.groups * (real.arms.max() + 1)
    counts = np.bincount(cells + real.arms)
    for arms in given:
        if not np.array_equal(np.bincount(cells + arms), counts):
            raise ValueError(
                "In strata this small, interact=True weights each unit by its arm's "
                "share of its stratum, and resamples changes those shares. Leave out "
                "interact, or the strata."
            )
        yield arms


def _side_by_side(evaluators: list[Evaluate], arms: Ints) -> Arrays:
    """Several jobs' results on the same draws. The first's keep their names."""
    return {
        "'" * number + name: values
        for number, evaluate in enumerate(evaluators)
        for name, values in evaluate(arms).items()
    }


def _parted(kept: Arrays, count: int) -> list[Arrays]:
    parts: list[Arrays] = [{} for _ in range(count)]
    for name, values in kept.items():
        parts[name.count("'")][name.lstrip("'")] = values
    return parts


def _pair_engine(pair: _Pair, real: _Assignment) -> Engine:
    """For draws of the units in `unit_order`, with 1 for the pair's second arm."""
    sample, units, arms = pair.sample, real.units, real.arms
    order, trades = unit_order(units, arms, pair.arms), np.isin(arms, pair.arms)
    ratios = [
        None if ratio is None else np.where(trades, ratio[list(pair.arms)], 1)[:, order]
        for block, ratio in zip(sample.blocks, real.ratios(sample), strict=True)
        if pair.members[block.positions].any()
    ]
    two_arms = of_two_arms(sample, units, arms, pair.arms, pair.members)
    engine = assigned_engine(*two_arms, (arms[order] == pair.arms[1]) * 1, 2, ratios)
    return replace(engine, members=pair.members)


def _among(
    pair: _Pair, real: _Assignment, summarise: Summariser, own: DrawBatch | None
) -> Evaluate:
    """`own` is the sample's estimates, if the test is to be inverted."""

    def build(sample: Sample) -> Engine:
        return _pair_engine(
            _Pair(pair.arms, np.ones(sample.n_hypotheses, bool), sample, False), real
        )

    shifts = None if own is None else Shifts.of(pair.sample, pair.members, own, build)
    return partial(
        _statistics, _pair_engine(pair, real), summarise.only(pair.members), shifts
    )


def _observe(
    scheme: Scheme, pair: _Pair, real: _Assignment, summarise: Summariser, labels: Ints
) -> None:
    """Put in the sample's statistics from the regressions that the pair's draws use."""
    own = _pair_engine(pair, real)(labels[None], False, summarise.skew_corrected)
    for name, values in summarise.only(pair.members)(own).items():
        scheme.observed[name][:, pair.members] = values
    for name, values in vars(own).items():
        if values is not None:
            getattr(scheme.own, name)[:, pair.members] = values


def _columns(evaluate: Evaluate, columns: Bools, arms: Ints) -> Arrays:
    kept = evaluate(arms)
    return {name: kept[name][:, columns] for name in _BY_HYPOTHESIS}


def _statistics(
    engine: Engine, summarise: Summariser, shifts: Shifts | None, arms: Ints
) -> Arrays:
    batch = engine(arms, summarise.needs_cov, summarise.skew_corrected)
    return summarise(batch) | ({"terms": shifts(arms, batch)} if shifts else {})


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


def _pairs(sample: Sample, real: _Assignment) -> list[_Pair]:
    """Hypotheses that compare two of several arms, or have regressions of their own."""
    k = sample.n_hypotheses
    found: dict[int, tuple[tuple[int, int], bool] | None] = {}
    sources = {False: sample, True: replace(sample, blocks=sample.single_blocks)}
    for apart, source in sources.items():  # the later takes the earlier's place
        for block in source.blocks:
            for positions, arms in zip(block.positions.T, block.compared, strict=False):
                found |= dict.fromkeys(positions.tolist(), arms and (arms, apart))
    return [
        _Pair(
            key[0],
            np.array([found.get(i) == key for i in range(k)]),
            sources[key[1]],
            key[1],
        )
        for key in sorted(filter(None, set(found.values())))
        # Two arms that share no stratum are compared only through a third.
        if draws.count_assignments(real.arms, real.among(key[0])) > 1
    ]


def _merge(
    members: list[Bools],
    observed: Arrays,
    enumerated: bool,
    plan: Plan,
    corr: Floats | None,
    results: list[Arrays],
) -> Arrays:
    """Each comparison's values from its own two arms, in the order of all arms' draws.

    Permuting all arms would let one arm's real effect spoil another's test. Their order
    too is taken without the real effects, which leave `corr` as it is.
    """
    joint, moved = results[0], np.any([np.zeros_like(plan.two_sided), *members], axis=0)
    pattern = joint["statistics"].copy()
    for tier, own_plan in zip(plan.by_tier, plan.tier_plans, strict=True):
        if corr is not None:
            draws = pattern[:, tier], joint["negative"][:, tier]
            order = dependence.decorrelated(*draws, own_plan, corr[np.ix_(tier, tier)])
            if order is not None:
                pattern[:, tier], moved[tier] = order, True
    for columns, own in zip(members, results[1:], strict=True):
        if "terms" in own:
            joint.setdefault("terms", np.empty((*pattern.shape, 4)))
        for name, values in own.items():
            if enumerated:  # each assignment of the pair recurs equally often
                first = _ITSELF if name == "terms" else observed[name][:, columns]
                values = np.insert(values, [0], first, axis=0)
                values = np.resize(values, (len(pattern) + 1, *values.shape[1:]))[1:]
            joint[name][:, columns] = values
    sources = dependence.matching(joint["statistics"][:, moved], pattern[:, moved])
    for name in _BY_HYPOTHESIS:
        joint[name][:, moved] = np.take_along_axis(
            joint[name][:, moved], sources, axis=0
        )
    return joint


def _count_distinct(arms: Ints, groups: Ints) -> float:
    """With two equal arms, an assignment and its mirror image give one statistic."""
    labels, kept = arms[groups >= 0], groups[groups >= 0]
    mirrored = len(np.unique(labels)) == 2 and np.array_equal(
        2 * np.bincount(kept, labels == labels[0]), np.bincount(kept)
    )
    count = draws.count_assignments(arms, groups)
    return max(count / 2, 2) if mirrored and count > 1 else count
