"""A permutation test whose draws come from the user's own assignment."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mintest._core.arrays import Ints
from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._resampling.own_nulls import by_contrast
from mintest._resampling.runner import Evaluate, Job, ready
from mintest._resampling.schemes import declared
from mintest._resampling.schemes.merging import corr_to_restore, merged
from mintest._resampling.schemes.real_assignment import (
    RealAssignment,
    under_own_null,
)
from mintest._resampling.schemes.scheme import Scheme
from mintest._resampling.summaries import Arrays, Summariser


def as_declared(
    scheme: Scheme,
    job: Job,
    family: Family,
    sample: Sample,
    real: RealAssignment,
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
        evaluators.append(under_own_null(part, rows, real, summarise, own, signs))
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
    corr = corr_to_restore(family, sample, compared or bool(members))
    merge = partial(merged, members, scheme.observed, False, summarise.plan, corr)
    prepare = ready(partial(_side_by_side, evaluators))
    return replace(
        scheme,
        name="permutation under the declared assignment",
        jobs=[replace(job, prepare=prepare, given=given, n_draws=options.n_resamples)],
        random=True,
        merge=lambda results: merge(_parted(results[0], len(evaluators))),
    )


def _with_real_shares(given: Iterator[Ints], real: RealAssignment) -> Iterator[Ints]:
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
