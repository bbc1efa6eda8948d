"""Regressions rearranged so that a draw can impose each hypothesis's own null."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import LinearBlock, Sample, ScoreBlock
from mintest._core.tolerances import CANCELLED
from mintest._resampling.engines.treatment import partialled


def unnested(sample: Sample) -> Sample:
    """Nested one-sided hypotheses have no boundary in common, so a regression that
    holds some is taken once for each of its hypotheses."""
    blocks = tuple(part for block in sample.blocks for part in _apart_if_nested(block))
    return (
        sample if len(blocks) == len(sample.blocks) else replace(sample, blocks=blocks)
    )


def _apart_if_nested(block: LinearBlock | ScoreBlock) -> list[LinearBlock | ScoreBlock]:
    if not (isinstance(block, LinearBlock) and block.null_values.any()):
        return [block]
    lengths = np.linalg.norm(block.design.contrasts, axis=1)[:, None]
    rows = divide(block.design.contrasts, lengths)
    values = divide(block.null_values.T, lengths)
    misfit = rows @ np.linalg.lstsq(rows, values, rcond=None)[0] - values
    if (np.abs(misfit) <= CANCELLED * np.abs(values).max(axis=0)).all():
        return [block]
    return [_contrast(block, number) for number in range(len(rows))]


def by_contrast(sample: Sample) -> Iterator[tuple[Bools, Sample]]:
    """Where the treatment has several coefficients, each regression's first hypothesis,
    then each one's second, and so on; with their places in the family."""
    blocks = [
        block
        for block in sample.linear_blocks
        if block.treated and block.treated.restrictions.shape[1] > 1
    ]
    for number in range(max((b.positions.shape[1] for b in blocks), default=0)):
        single = [_contrast(b, number) for b in blocks if number < b.positions.shape[1]]
        positions = np.concatenate([block.positions.ravel() for block in single])
        members = np.isin(np.arange(sample.n_hypotheses), positions)
        yield members, replace(sample, blocks=tuple(single))


def without_other_effects(sample: Sample, signs: Floats | None = None) -> Sample:
    """Outcomes less the treatment's part, as fitted under each block's one null.

    `signs` has a random 1 or -1 for each unit, to use outside a pair of arms.
    """
    assert sample.arms is not None
    blocks = []
    for block in sample.linear_blocks:
        treated, arms = block.treated, sample.arms[block.rows]
        assert treated is not None
        (row,) = treated.restrictions
        free = (
            treated.columns(arms)[-len(row) :]
            if treated.by_arm
            else partialled(block, arms)[1]
        )
        # The estimates less the restricted ones: V r (r V r)^-1 times the effect.
        scale = divide(1.0, np.linalg.norm(free, axis=1))
        gram = free @ free.T * np.outer(scale, scale)
        direction = scale * np.linalg.lstsq(gram, scale * row, rcond=CANCELLED)[0]
        effects = treated.beyond(block.null_values) @ row
        excess = np.outer(effects, direction / (row @ direction))
        blocks.append(
            replace(
                block,
                estimates=effects[:, None],
                null_values=0 * block.null_values,
                residuals=_scrambled(block, arms, signs),
                treated=replace(treated, coefficients=excess),
            )
        )
    return replace(sample, blocks=tuple(blocks))


def _scrambled(block: LinearBlock, arms: Ints, signs: Floats | None) -> Floats:
    """The residuals, with random signs outside the two arms that are compared.

    A third arm's may follow the balanced baselines more closely than the pair's do.
    The draws would then credit the pair with a precision that it does not have.
    """
    assert block.treated is not None
    if signs is None or not (block.compared and (pair := block.compared[0])):
        return block.residuals
    residuals = block.residuals * np.where(np.isin(arms, pair), 1, signs[block.units])
    if block.by_arm:
        return residuals
    # The routes take the controls and strata to be out of the outcomes already.
    controls, strata = block.treated.controls, block.design.strata
    residuals = strata.absorb(residuals) if strata else residuals
    return residuals - residuals @ controls.T @ controls


def _contrast(block: LinearBlock, number: int) -> LinearBlock:
    n_outcomes, m = block.positions.shape
    return block.only(np.ones(n_outcomes, dtype=bool), np.arange(m) == number)
