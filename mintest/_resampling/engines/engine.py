"""A whole family in a batch of draws, each set of blocks by its quickest route."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from operator import add, methodcaller
from typing import Any

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import Block, LinearBlock, Sample, ScoreBlock
from mintest._resampling.engines.batch import (
    BlockKernel,
    DrawBatch,
    Request,
    stack_blocks,
)
from mintest._resampling.engines.by_arm import PermutedLin
from mintest._resampling.engines.by_arm_clustered import PermutedLinClustered
from mintest._resampling.engines.cells import AssignedCells, Cells, SignedCells
from mintest._resampling.engines.indicators import PermutedFWL
from mintest._resampling.engines.linear_blocks import BootstrapOLS, PermutedOLS
from mintest._resampling.engines.multipliers import multiplied
from mintest._resampling.engines.packing import SortedStrata
from mintest._resampling.engines.refits import Refitted
from mintest._resampling.units import UnitIndex, Units

# A batch holds about this many numbers, few enough for the outer cache, and
# enough that the time goes to NumPy and not to Python.
BATCH_NUMBERS = 2**21
# More units than this are worked through in chunks, so that a batch has several draws.
LONGEST_CHUNK = 8192
# Strata of this many units on average get chunks of their own, which spares their sums.
LARGE_STRATA = 256


_Routes = tuple[Cells | None, Callable[[], list[BlockKernel]]]


@dataclass(frozen=True)
class _Component:
    """Blocks that share units with each other, and with no other block."""

    picks: Ints | None  # its units among all; None if it has them all, in order
    strata: Ints  # of those units
    cells: Cells | None  # if sums by cell will do; the parts then stand by
    make_parts: Callable[[], list[BlockKernel]]

    @cached_property
    def parts(self) -> list[BlockKernel]:
        return self.make_parts()

    @property
    def positions(self) -> Ints:
        holders: Sequence[Cells | BlockKernel] = (
            [self.cells] if self.cells else self.parts
        )
        return np.concatenate([holder.positions.ravel() for holder in holders])

    def __call__(self, draws: Any, request: Request) -> DrawBatch:
        if not (self.cells and self.cells.affords(request)):
            return self._by_parts(draws, request)
        columns, joints = self._by_class, []
        for batch in _batches(draws, self.cells.size(request)):
            ordered = batch if columns is None else batch.take(columns, axis=1)
            joints.append(
                self.cells(ordered, request) or self._by_parts(batch, request)
            )
        return DrawBatch.of_batches(joints)

    @cached_property
    def _by_class(self) -> Ints | None:
        """The draws' columns as the cells want them; None if they lead, in order."""
        assert self.cells is not None
        columns = (
            self.cells.order if self.picks is None else self.picks[self.cells.order]
        )
        in_order = np.array_equal(columns, np.arange(len(columns)))
        return None if in_order else columns

    def _by_parts(self, draws: Any, request: Request) -> DrawBatch:
        if self.picks is not None:
            draws = draws.take(self.picks, axis=1)
        request = replace(request, chunks=self._chunks, alone=len(self.parts) == 1)
        k = sum(part.positions.size for part in self.parts)
        # Beside its own work, a part holds only the other parts' scores.
        width = max(
            part.width_for(request) + k - part.positions.size for part in self.parts
        )
        joints = []
        for batch in _batches(
            draws, width * max(len(self.strata[s]) for s in self._chunks)
        ):
            streams = [part(batch, request) for part in self.parts]
            counts = (
                batch[:, s].astype(float) if request.counted else None
                for s in self._chunks
            )
            pieces = (
                stack_blocks(map(next, streams), k, held, request) for held in counts
            )
            joints.append(reduce(add, pieces))
        return DrawBatch.of_batches(joints)

    @cached_property
    def _chunks(self) -> list[slice]:
        n_units = len(self.strata)
        allowed = [part.cuts for part in self.parts if part.cuts is not None]
        if allowed:
            cuts = reduce(np.intersect1d, allowed)
            starts = cuts[np.unique(cuts // LONGEST_CHUNK, return_index=True)[1]]
        else:
            starts = SortedStrata.of(self.strata).starts
            starts = starts if LARGE_STRATA * len(starts) <= n_units else starts[:1]
            pieces = (
                np.arange(*ends, LONGEST_CHUNK) for ends in pairwise([*starts, n_units])
            )
            starts = np.concatenate(list(pieces))
        if len(starts) == 1:
            return [slice(None)]
        return [slice(*ends) for ends in pairwise([*starts.tolist(), n_units])]

    def derived(self, change: Callable[[Any], Any]) -> _Component:
        """With one change made to whichever route is taken."""
        cells = self.cells and change(self.cells)
        return replace(self, cells=cells, make_parts=partial(_changed, self, change))


@dataclass(frozen=True)
class Engine:
    """Turns draws (draws by units: counts, arms or weights) into estimates."""

    components: Sequence[_Component]
    counted: bool = False
    members: Bools | None = None  # the hypotheses that it gives, if not all it has

    @cached_property
    def positions(self) -> Ints:
        return np.concatenate([component.positions for component in self.components])

    def __call__(
        self, draws: Any, with_cov: bool, with_cubes: bool = False
    ) -> DrawBatch:
        request = Request(with_cov, self.counted, with_cubes)
        joints = [component(draws, request) for component in self.components]
        order = np.argsort(self.positions)
        if self.members is not None:
            order = order[self.members[self.positions[order]]]
        return DrawBatch.of_independent(joints, with_cov).reordered(order)

    def under(self, arms: Ints) -> Engine:
        """One assignment, ready for counts of the units sorted by arm."""
        places, components = np.argsort(np.argsort(arms, kind="stable")), []
        for component in self.components:
            picks = slice(None) if component.picks is None else component.picks
            derived = component.derived(methodcaller("under", arms[picks]))
            components.append(replace(derived, picks=places[picks]))
        return Engine(components, counted=True)


def counted_engine(sample: Sample, units: Units) -> Engine:
    build = partial(_fixed_design, sample, _counted, Cells.of)
    return Engine(_components(sample, units, build), counted=True)


def assigned_engine(
    sample: Sample,
    units: Units,
    arms: Ints,
    n_arms: int,
    ratios: Sequence[Floats | None],
) -> Engine:
    """`arms` are the units' own; `ratios` has each block's `weight_ratios`."""

    def component(
        numbers: list[int], indexes: Sequence[UnitIndex], picks: Ints
    ) -> _Routes:
        blocks, own = [sample.blocks[n] for n in numbers], arms[picks]
        theirs = [None if (r := ratios[n]) is None else r[:, picks] for n in numbers]
        block, cells = _alone(blocks), None
        if block and theirs[0] is None:
            cells = AssignedCells.of_arms(block, indexes[0], own, n_arms)
        return cells, partial(
            _parts, partial(_assigned, own, n_arms), blocks, indexes, theirs
        )

    return Engine(_components(sample, units, component))


def multiplied_engines(sample: Sample, units: Units, signs_only: bool) -> list[Engine]:
    """The family under the joint null; then, for regressions with several hypotheses,
    each one's first under its own null, each one's second, and so on."""
    cells = SignedCells.of_signs if signs_only else None
    joint = _components(
        sample, units, partial(_fixed_design, sample, multiplied, cells)
    )
    engines = [Engine(joint)]
    most = max((block.positions.shape[1] for block in sample.linear_blocks), default=1)
    for contrast in range(most if most > 1 else 0):
        derived = (c.derived(methodcaller("own_null", contrast)) for c in joint)
        engines.append(Engine([c for c in derived if c.cells or c.parts]))
    return engines


def _fixed_design(
    sample: Sample,
    make_part: Callable[..., BlockKernel],
    make_cells: Callable[[LinearBlock, UnitIndex], Cells | None] | None,
    numbers: list[int],
    indexes: Sequence[UnitIndex],
    picks: Ints,
) -> _Routes:
    blocks = [sample.blocks[n] for n in numbers]
    block = _alone(blocks)
    cells = make_cells(block, indexes[0]) if block and make_cells else None
    return cells, partial(_parts, make_part, blocks, indexes)


def _components(
    sample: Sample,
    units: Units,
    build: Callable[..., _Routes],
) -> list[_Component]:
    """Subgroups share no unit, so each can do without the others' rows."""
    blocks = sample.blocks
    entries = [units.of_sample_unit[block.units] for block in blocks]
    owner, labels = np.full(len(units), -1), np.arange(len(blocks))
    for number, own in enumerate(entries):
        met = np.flatnonzero(np.bincount(owner[own] + 1)[1:])
        labels[np.isin(labels, labels[met])] = number
        owner[own] = number
    # In a family of mixed kinds, a classical fit joins the others through its scores.
    if any(block.kind == "classical" for block in blocks) and (
        len({block.kind for block in blocks}) > 1
        or len(sample.linear_blocks) < len(blocks)
    ):
        labels[:] = 0
    components = []
    for label in np.unique(labels):
        numbers = np.flatnonzero(labels == label).tolist()
        picks = np.flatnonzero((labels[owner] == label) & (owner >= 0))
        whole = len(picks) == len(units)
        indexes = [
            UnitIndex(
                entries[n] if whole else np.searchsorted(picks, entries[n]),
                units.copies[picks],
                units.strata[picks],
            )
            for n in numbers
        ]
        cells, make_parts = build(numbers, indexes, picks)
        components.append(
            _Component(None if whole else picks, units.strata[picks], cells, make_parts)
        )
    return components


def _batches(draws: Any, size: int) -> list[Any]:
    """Cut draws that take `size` numbers each into about equal batches."""
    n_batches = round(len(draws) * size / BATCH_NUMBERS)
    return np.array_split(draws, min(max(n_batches, 1), len(draws)))


def _alone(blocks: Sequence[Block]) -> LinearBlock | None:
    only = blocks[0]
    return only if len(blocks) == 1 and isinstance(only, LinearBlock) else None


def _parts(
    make: Callable[..., BlockKernel], *arguments: Sequence[Any]
) -> list[BlockKernel]:
    return list(map(make, *arguments))


def _counted(block: LinearBlock | ScoreBlock, index: UnitIndex) -> BlockKernel:
    if isinstance(block, LinearBlock):
        return BootstrapOLS.of(block, index)
    return Refitted(block, index)


def _assigned(
    arms: Ints,
    n_arms: int,
    block: LinearBlock | ScoreBlock,
    index: UnitIndex,
    ratios: Floats | None,
) -> BlockKernel:
    if isinstance(block, ScoreBlock):
        return Refitted(block, index)
    general = partial(PermutedOLS, block, index, arms, n_arms, ratios)
    if ratios is None and PermutedLin.can_take(block):
        route = PermutedLin if block.clusters is None else PermutedLinClustered
        return route(block, index, arms, n_arms, general)
    if ratios is None and PermutedFWL.can_take(block, arms[index.entries]):
        return PermutedFWL(block, index, arms, n_arms, general)
    return general()


def _changed(
    component: _Component, change: Callable[[BlockKernel], BlockKernel | None]
) -> list[BlockKernel]:
    return [part for part in map(change, component.parts) if part is not None]
