"""Draws for the intervals of large effects on skewed outcomes.

A permutation mixes the arms, so a large effect makes the outcome look more symmetric
than its errors are, and the draws' tails too short. The test of no effect stays exact.
An interval is about other values, so it must also pass draws without the effect.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mintest._core.arrays import Bools
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Block
from mintest._null.problem import Inference, Problem
from mintest._null.simulated import SimulatedLaw

_B = TypeVar("_B", bound=Block)
# Of t^2 over its degrees of freedom: about 0.8 standard deviations for 30 of 100 rows.
_LARGE = 0.25


def with_draws_at_estimates(
    inference: Inference, problem: Problem, options: Options
) -> Inference:
    """Unchanged, unless a permutation of least squares has met a large effect."""
    family, sample, drawn = problem.family, problem.sample, inference.drawn
    if not (sample and drawn and _can_redraw(problem, options)):
        return inference
    large = family.statistics**2 > _LARGE * np.minimum(family.df, drawn.n_units)
    if not large.any():
        return inference
    sample = replace(
        sample,
        blocks=_at_estimates(sample.blocks, large),
        single_blocks=_at_estimates(sample.single_blocks, large),
    )
    again = options.method.law(
        replace(problem, sample=sample), replace(options, rng=drawn.seed)
    )
    if isinstance(again, Obstacle):
        return inference
    laws = list(inference.laws)
    for tier, (law, other) in enumerate(zip(laws, again.laws, strict=True)):
        assert isinstance(law, SimulatedLaw) and isinstance(other, SimulatedLaw)
        laws[tier] = replace(law, at_estimates=replace(other, joint=None))
    return replace(inference, laws=laws)


def _can_redraw(problem: Problem, options: Options) -> bool:
    """Inverted intervals have no need to, and an iterator gives its draws only once."""
    sample = problem.sample
    assert sample is not None
    return (
        options.method.permutes
        and not sample.one_sample
        and len(sample.linear_blocks) == len(sample.blocks)
        and not (options.invert or options.prepivot)
        and not isinstance(options.resamples, Iterator)
    )


def _at_estimates(blocks: tuple[_B, ...], rows: Bools) -> tuple[_B, ...]:
    return tuple(
        replace(b, null_values=np.where(rows[b.positions], b.estimates, b.null_values))
        for b in blocks
    )
