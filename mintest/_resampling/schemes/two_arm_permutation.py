"""Permutations of two arms among several, as an experiment with two arms.

The other arms stay where they are, so their columns are controls. One column moves
where several did, and the draws cost no more than those of any two arms.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mintest._core.algebra import orthonormalise
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import LinearBlock, Refit, Sample, ScoreBlock
from mintest._core.tolerances import EXACT
from mintest._resampling.units import Units


def unit_order(units: Units, arms: Ints, pair: tuple[int, int]) -> Ints:
    """The pair's units come first in each stratum, so that a draw fills one run."""
    return np.lexsort((np.where(np.isin(arms, pair), -1, arms), units.strata))


def of_two_arms(
    sample: Sample, units: Units, arms: Ints, pair: tuple[int, int], members: Bools
) -> tuple[Sample, Units]:
    """The sample of these hypotheses. Its arm is 1 for the pair's second, else 0."""
    order = unit_order(units, arms, pair)
    entries = np.append(np.argsort(order), -1)[units.of_sample_unit]
    blocks = [
        _block(block, arms[units.of_sample_unit[block.units]], pair, members)
        for block in sample.blocks
        if members[block.positions].any()
    ]
    reordered = Units(entries, units.first[order], units.copies, units.strata)
    return replace(sample, blocks=tuple(blocks)), reordered


def _block(
    block: LinearBlock | ScoreBlock, arms: Ints, pair: tuple[int, int], members: Bools
) -> LinearBlock | ScoreBlock:
    stays = np.where(np.isin(arms, pair), pair[0], arms)  # each row's arm under a 0
    if isinstance(block, ScoreBlock):
        many = block.refit_many and partial(
            _refit_many, block.refit_many, stays, pair[1]
        )
        refit = partial(_refit, block.refit, stays, pair[1])
        return replace(block, refit=refit, refit_many=many)
    treated, strata, chosen = (
        block.treated,
        block.design.strata,
        members[block.positions[0]],
    )
    assert treated is not None
    first, second = (treated.columns(np.full(len(arms), arm)) for arm in pair)
    change, base = second - first, treated.columns(stays)
    excess = treated.beyond(block.null_values)
    restrictions = treated.restrictions[chosen]
    block = replace(
        block,
        positions=block.positions[:, chosen],
        null_values=0 * block.null_values[:, chosen],
    )
    if treated.by_arm:  # each arm's columns must stay its own
        columns = partial(_columns, base, change)
        return replace(
            block,
            treated=replace(
                treated, columns=columns, restrictions=restrictions, coefficients=excess
            ),
        )
    # Turn the columns so that the leading ones take all of the change.
    mixing = orthonormalise(change)[1]
    lengths = np.linalg.norm(change, axis=1)
    directions = np.linalg.svd(mixing * lengths**2)[2]
    moving, staying = np.split(directions, [len(mixing)])

    def free(columns: Floats, controls: Floats) -> Floats:
        left = strata.absorb(columns) if strata else columns
        return left - left @ controls.T @ controls

    fixed = staying @ base
    added = orthonormalise(
        free(fixed, treated.controls), np.linalg.norm(fixed, axis=1)
    )[0]
    controls, base = np.vstack([treated.controls, added]), moving @ base
    if np.linalg.norm(free(base, controls)) <= EXACT * np.linalg.norm(base):
        base[:] = 0  # as with dummies: the controls span it
    return replace(
        block,
        treated=replace(
            treated,
            columns=partial(_columns, base, moving @ change),
            controls=controls,
            restrictions=restrictions @ moving.T,
            coefficients=excess @ moving.T,
        ),
    )


def _columns(base: Floats, change: Floats, arms: Ints) -> Floats:
    return base + change * arms


def _refit_many(
    refit_many: Any, stays: Ints, second: int, entries: Ints, counts: None, arms: Ints
) -> Iterator[Refit]:
    by_unit = np.zeros(
        arms.shape[1], dtype=np.min_scalar_type(max(stays.max(), second))
    )
    by_unit[entries] = stays
    return refit_many(entries, counts, np.where(arms == 1, second, by_unit))


def _refit(
    refit: Any, stays: Ints, second: int, rows: Ints, arms: Ints
) -> Refit | None:
    return refit(rows, np.where(arms == 1, second, stays))
