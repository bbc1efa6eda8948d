"""A whole family under new counts or a new assignment, by the quickest route."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mintest._common import Floats, Ints
from mintest._family.covariance import Estimates, Joint, family_order, join
from mintest._family.sample import LinearBlock, Sample
from mintest._null.resampling.cell_means import CellMeans
from mintest._null.resampling.refitting import Refitted
from mintest._null.resampling.regressions import Reassigned, Reweighted
from mintest._null.resampling.units import Units


@dataclass(frozen=True)
class Model:
    """Turns a batch of draws (draws by units) into the family's estimates."""

    evaluate: Callable[[Floats, bool], Joint]
    order: Ints
    size: int  # about how many numbers a draw takes; it sets the size of a batch
    # For permutations: the model of one assignment's counts.
    under: Callable[[Ints], Model] | None = None

    def __call__(self, draws: Floats, with_cov: bool) -> Joint:
        return self.evaluate(draws, with_cov).reordered(self.order)


def reweighted_model(sample: Sample, units: Units) -> Model:
    order = family_order(sample)
    if cells := CellMeans.of(sample, units, None):
        return Model(cells.reweighted, order, cells.size)
    blocks = [
        Reweighted.of(block, units)
        if isinstance(block, LinearBlock)
        else Refitted(block, units)
        for block in sample.blocks
    ]
    return Model(partial(_with_counts, blocks), order, _size(sample, units, blocks))


def reassigned_model(sample: Sample, units: Units, arms: Ints) -> Model:
    order = family_order(sample)
    if cells := CellMeans.of(sample, units, arms):
        return Model(
            cells.reassigned, order, cells.size, partial(_cells_under, cells, order)
        )  # type: ignore[arg-type]
    assert sample.arms is not None
    n_arms = int(sample.arms.max()) + 1
    blocks = [
        Reassigned(block, units, arms, n_arms)
        if isinstance(block, LinearBlock)
        else Refitted(block, units)
        for block in sample.blocks
    ]
    size = _size(sample, units, blocks)
    return Model(
        partial(_with_arms, blocks),
        order,
        size,
        partial(_blocks_under, blocks, order, size),
    )  # type: ignore[arg-type]


def _with_counts(
    blocks: Sequence[Callable[[Floats], Estimates]], counts: Floats, with_cov: bool
) -> Joint:
    return join([block(counts) for block in blocks], counts, with_cov)


def _with_arms(
    blocks: Sequence[Reassigned | Refitted], arms: Ints, with_cov: bool
) -> Joint:
    parts = [b.reassigned(arms) if isinstance(b, Refitted) else b(arms) for b in blocks]
    return join(parts, None, with_cov)


def _cells_under(cells: CellMeans, order: Ints, arms: Ints) -> Model:
    return Model(cells.under(arms).reweighted, order, cells.size)


def _blocks_under(
    blocks: Sequence[Reassigned | Refitted], order: Ints, size: int, arms: Ints
) -> Model:
    return Model(
        partial(_with_counts, [block.under(arms) for block in blocks]), order, size
    )


def _size(
    sample: Sample, units: Units, blocks: Sequence[Reweighted | Reassigned | Refitted]
) -> int:
    k = sample.n_hypotheses
    if any(isinstance(block, Refitted) for block in blocks):
        return max(len(units) * k, 2**16)  # few refits a batch, so that progress shows
    widths = [
        b.solver.n_slots
        * (b.solver.contrasts.shape[1] + len(b.outcomes) + b.solver.n_slots)
        for b in blocks
        if not isinstance(b, Refitted)
    ]
    return len(units) * max(k, *widths) + k * k
