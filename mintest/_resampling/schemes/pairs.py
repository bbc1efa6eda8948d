"""The hypotheses whose own draws permute two arms, and their statistics."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mintest._core.arrays import Bools, Ints
from mintest._core.sample import Sample
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.engines.engine import Engine, assigned_engine
from mintest._resampling.runner import Evaluate
from mintest._resampling.schemes import draws
from mintest._resampling.schemes.real_assignment import (
    RealAssignment,
    statistics_of,
)
from mintest._resampling.schemes.scheme import Scheme
from mintest._resampling.schemes.two_arm_permutation import of_two_arms, unit_order
from mintest._resampling.shifts import Shifts
from mintest._resampling.summaries import Summariser


@dataclass(frozen=True)
class Pair:
    """Hypotheses whose own draws permute only two arms."""

    arms: tuple[int, int]
    members: Bools
    sample: Sample  # with the regressions that test them
    apart: bool  # which are not those of the global test


def pairs_of(sample: Sample, real: RealAssignment) -> list[Pair]:
    """Hypotheses that compare two of several arms, or have regressions of their own."""
    k = sample.n_hypotheses
    found: dict[int, tuple[tuple[int, int], bool] | None] = {}
    sources = {False: sample, True: replace(sample, blocks=sample.single_blocks)}
    for apart, source in sources.items():  # the later takes the earlier's place
        for block in source.blocks:
            for positions, arms in zip(block.positions.T, block.compared, strict=False):
                found |= dict.fromkeys(positions.tolist(), arms and (arms, apart))
    return [
        Pair(
            key[0],
            np.array([found.get(i) == key for i in range(k)]),
            sources[key[1]],
            key[1],
        )
        for key in sorted(filter(None, set(found.values())))
        # Two arms that share no stratum are compared only through a third.
        if draws.count_assignments(real.arms, real.among(key[0])) > 1
    ]


def among_two(
    pair: Pair, real: RealAssignment, summarise: Summariser, own: DrawBatch | None
) -> Evaluate:
    """`own` is the sample's estimates, if the test is to be inverted."""

    def build(sample: Sample) -> Engine:
        return _pair_engine(
            Pair(pair.arms, np.ones(sample.n_hypotheses, bool), sample, False), real
        )

    shifts = None if own is None else Shifts.of(pair.sample, pair.members, own, build)
    return partial(
        statistics_of, _pair_engine(pair, real), summarise.only(pair.members), shifts
    )


def observe(
    scheme: Scheme,
    pair: Pair,
    real: RealAssignment,
    summarise: Summariser,
    labels: Ints,
) -> None:
    """Put in the sample's statistics from the regressions that the pair's draws use."""
    own = _pair_engine(pair, real)(labels[None], False, summarise.skew_corrected)
    for name, values in summarise.only(pair.members)(own).items():
        scheme.observed[name][:, pair.members] = values
    for name, values in vars(own).items():
        if values is not None:
            getattr(scheme.own, name)[:, pair.members] = values


def _pair_engine(pair: Pair, real: RealAssignment) -> Engine:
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
