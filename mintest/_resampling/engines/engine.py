"""A whole family under new counts or a new assignment, by the quickest route."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.sample import LinearBlock, Sample
from mintest._resampling.engines.batch import Joint, stack_blocks
from mintest._resampling.engines.cell_means import CellMeans
from mintest._resampling.engines.linear_blocks import Reassigned, Reweighted
from mintest._resampling.engines.refits import Refitted
from mintest._resampling.units import Units

# A batch holds about this many numbers in each array, which keeps it in the cache.
BATCH_NUMBERS = 2**18
# A refit counts as this many numbers: few go in a chunk, so that progress shows.
_REFIT_SIZE = 2**17


def batches(draws: Any, size: int) -> list[Any]:
    """Cut draws that take `size` numbers each into batches."""
    step = max(1, BATCH_NUMBERS // size)
    return np.split(draws, range(step, len(draws), step))


@dataclass(frozen=True)
class Engine:
    """Turns draws (draws by units: counts, or arms) into the family's estimates."""

    evaluate: Callable[[Any, bool], Joint]
    order: Ints
    size: int  # about how many numbers a draw takes
    # For permutations: one assignment's model, for counts of the units sorted by arm.
    under: Callable[[Ints], Engine] | None = None

    def __call__(self, draws: Floats | Ints, with_cov: bool) -> Joint:
        parts = [self.evaluate(batch, with_cov) for batch in batches(draws, self.size)]
        return Joint.of_batches(parts).reordered(self.order)


def reweighted_engine(sample: Sample, units: Units) -> Engine:
    order = sample.family_order
    if cells := CellMeans.of(sample, units):
        return Engine(cells.reweighted, order, cells.size)
    blocks = [
        Reweighted.of(block, units)
        if isinstance(block, LinearBlock)
        else Refitted(block, units)
        for block in sample.blocks
    ]
    return Engine(partial(_with_counts, blocks), order, _size(sample, units, blocks))


def reassigned_engine(sample: Sample, units: Units, arms: Ints) -> Engine:
    order = sample.family_order
    if cells := CellMeans.of(sample, units, arms):
        under = partial(_cells_under, cells, order)
        return Engine(cells.reassigned, order, cells.size, under)
    assert sample.arms is not None
    n_arms = int(sample.arms.max()) + 1
    blocks = [
        Reassigned(block, units, arms, n_arms)
        if isinstance(block, LinearBlock)
        else Refitted(block, units)
        for block in sample.blocks
    ]
    size = _size(sample, units, blocks)
    under = partial(_blocks_under, blocks, order, size)
    return Engine(partial(_with_arms, blocks), order, size, under)


def _with_counts(
    blocks: Sequence[Reweighted | Refitted], counts: Floats, with_cov: bool
) -> Joint:
    parts = [
        block(counts) if isinstance(block, Refitted) else block(counts, with_cov)
        for block in blocks
    ]
    return stack_blocks(parts, counts, with_cov)


def _with_arms(
    blocks: Sequence[Reassigned | Refitted], arms: Ints, with_cov: bool
) -> Joint:
    parts = [
        block.reassigned(arms) if isinstance(block, Refitted) else block(arms, with_cov)
        for block in blocks
    ]
    return stack_blocks(parts, None, with_cov)


def _cells_under(cells: CellMeans, order: Ints, arms: Ints) -> Engine:
    return Engine(cells.under(arms).reweighted, order, cells.size)


def _blocks_under(
    blocks: Sequence[Reassigned | Refitted], order: Ints, size: int, arms: Ints
) -> Engine:
    assigned = [block.under(arms) for block in blocks]
    places = np.argsort(np.argsort(arms, kind="stable"))
    return Engine(
        lambda counts, with_cov: _with_counts(assigned, counts[:, places], with_cov),
        order,
        size,
    )


def _size(
    sample: Sample, units: Units, blocks: Sequence[Reweighted | Reassigned | Refitted]
) -> int:
    k = sample.n_hypotheses
    size = len(units) * k + k * k
    for block in blocks:
        if isinstance(block, Refitted):
            size = max(size, _REFIT_SIZE)
        else:
            slots, width = block.solver.n_slots, block.solver.contrasts.shape[1]
            size = max(size, len(units) * slots * (width + len(block.outcomes) + slots))
    return size
