"""A whole family in a batch of draws, each set of blocks by its quickest route.

Shapes count B draws and G units.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise, starmap
from operator import add, methodcaller
from typing import Any

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import LinearBlock, Sample, ScoreBlock
from mintest._resampling.engines.batch import (
    BlockKernel,
    DrawBatch,
    KernelRequest,
    stack_blocks,
)
from mintest._resampling.engines.by_arm import PermutedLin
from mintest._resampling.engines.by_arm_clustered import PermutedLinClustered
from mintest._resampling.engines.cells import Cells, PermutedCells, WildCells
from mintest._resampling.engines.indicators import PermutedFWL
from mintest._resampling.engines.linear_blocks import BootstrapOLS, PermutedOLS
from mintest._resampling.engines.multipliers import WildClusters, WildOLS, WildScores
from mintest._resampling.engines.packing import SortedStrata
from mintest._resampling.engines.refits import Refitted
from mintest._resampling.engines.treatment import UnitArms
from mintest._resampling.units import UnitIndex, Units

# A batch holds about this many numbers, few enough for the outer cache, and
# enough that the time goes to NumPy and not to Python.
BATCH_NUMBERS = 2**21
# More units than this are worked through in chunks, so that a batch has several draws.
LONGEST_CHUNK = 8192
# Strata of this many units on average get chunks of their own, which spares their sums.
LARGE_STRATA = 256

# For each kind of draw, a block goes to the first kernel that can take it. Before that,
# a block that shares its units with no other tries the route by cells.
KERNELS: dict[str, list[type[BlockKernel]]] = {
    "counts": [BootstrapOLS, Refitted],
    "arms": [PermutedLin, PermutedLinClustered, PermutedFWL, PermutedOLS, Refitted],
    "signs": [WildOLS, WildClusters, WildScores],
    "weights": [WildOLS, WildClusters, WildScores],
}
CELLS: dict[str, Any] = {"counts": Cells, "arms": PermutedCells, "signs": WildCells}


@dataclass(frozen=True)
class _Component:
    """Blocks that share units with each other, and with no other block."""

    picks: Ints | None  # its units among all; None if it has them all, in order
    strata: Ints  # of those units
    cells: Cells | None  # if sums by cell will do; the kernels then stand by
    make_kernels: Callable[[], list[BlockKernel]]

    @cached_property
    def kernels(self) -> list[BlockKernel]:
        return self.make_kernels()

    @property
    def positions(self) -> Ints:
        routes: Sequence[Any] = [self.cells] if self.cells else self.kernels
        return np.concatenate([route.positions.ravel() for route in routes])

    def __call__(self, draws: Any, request: KernelRequest) -> DrawBatch:
        if not (self.cells and self.cells.affords(request)):
            return self._by_kernels(draws, request)
        columns, results = self._by_class, []
        for batch in _batches(draws, self.cells.size(request)):
            ordered = batch if columns is None else batch.take(columns, axis=1)
            result = self.cells(ordered, request)
            results.append(result or self._by_kernels(batch, request))
        return DrawBatch.of_batches(results)

    @cached_property
    def _by_class(self) -> Ints | None:
        """The draws' columns as the cells want them; None if they lead, in order."""
        assert self.cells is not None
        order = self.cells.order
        columns = order if self.picks is None else self.picks[order]
        return None if np.array_equal(columns, np.arange(len(columns))) else columns

    def _by_kernels(self, draws: Any, request: KernelRequest) -> DrawBatch:
        if self.picks is not None:
            draws = draws.take(self.picks, axis=1)
        kernels, chunks, results = self.kernels, self._chunks, []
        request = replace(request, chunks=chunks, alone=len(kernels) == 1)
        k = sum(kernel.positions.size for kernel in kernels)
        # Beside its own work, a kernel holds only the other kernels' scores.
        width = max(one.width_for(request) + k - one.positions.size for one in kernels)
        for batch in _batches(draws, width * max(len(self.strata[c]) for c in chunks)):
            if request.counted and len(chunks) == 1:  # once for all the kernels
                batch = batch.astype(float, copy=False)
            streams = [kernel(batch, request) for kernel in kernels]
            counts = (
                batch[:, chunk].astype(float, copy=False) if request.counted else None
                for chunk in chunks
            )
            pieces = (
                stack_blocks(map(next, streams), k, held, request) for held in counts
            )
            results.append(reduce(add, pieces))
        return DrawBatch.of_batches(results)

    @cached_property
    def _chunks(self) -> list[slice]:
        n_units = len(self.strata)
        allowed = [kernel.cuts for kernel in self.kernels if kernel.cuts is not None]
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
        return replace(self, cells=cells, make_kernels=partial(self._changed, change))

    def _changed(self, change: Callable[[Any], Any]) -> list[BlockKernel]:
        return list(filter(None, map(change, self.kernels)))


@dataclass(frozen=True)
class Engine:
    """Turns draws (B, G) of counts, arms or weights into estimates."""

    components: Sequence[_Component]
    counted: bool = False
    members: Bools | None = None  # the hypotheses that it gives, if not all it has

    @cached_property
    def positions(self) -> Ints:
        return np.concatenate([component.positions for component in self.components])

    def __call__(
        self, draws: Any, with_cov: bool, with_cubes: bool = False
    ) -> DrawBatch:
        request = KernelRequest(with_cov, self.counted, with_cubes)
        results = [component(draws, request) for component in self.components]
        order = np.argsort(self.positions)
        if self.members is not None:
            order = order[self.members[self.positions[order]]]
        return DrawBatch.of_independent(results, with_cov).reordered(order)

    def under(self, arms: Ints) -> Engine:
        """One assignment, ready for counts of the units sorted by arm."""
        places, components = np.argsort(np.argsort(arms, kind="stable")), []
        for component in self.components:
            picks = slice(None) if component.picks is None else component.picks
            derived = component.derived(methodcaller("under", arms[picks]))
            components.append(replace(derived, picks=places[picks]))
        return Engine(components, counted=True)


def counted_engine(sample: Sample, units: Units) -> Engine:
    return Engine(_components(sample, units, "counts"), counted=True)


def assigned_engine(
    sample: Sample,
    units: Units,
    arms: Ints,
    n_arms: int,
    ratios: Sequence[Floats | None],
) -> Engine:
    """`arms` are the units' own; `ratios` has each block's `weight_ratios`."""
    assignments = [UnitArms(arms, n_arms, of_block) for of_block in ratios]
    return Engine(_components(sample, units, "arms", assignments))


def multiplied_engines(sample: Sample, units: Units, signs_only: bool) -> list[Engine]:
    """The family under the joint null; then, for regressions with several hypotheses,
    each one's first under its own null, each one's second, and so on."""
    joint = _components(sample, units, "signs" if signs_only else "weights")
    engines = [Engine(joint)]
    most = max((block.positions.shape[1] for block in sample.linear_blocks), default=1)
    for contrast in range(most if most > 1 else 0):
        derived = (c.derived(methodcaller("own_null", contrast)) for c in joint)
        engines.append(Engine([c for c in derived if c.cells or c.kernels]))
    return engines


def _components(
    sample: Sample, units: Units, draws: str, assignments: Sequence[UnitArms] = ()
) -> list[_Component]:
    """Subgroups share no unit, so each can do without the others' rows."""
    blocks = sample.blocks
    entries = [units.of_sample_unit[block.units] for block in blocks]
    owner, labels = np.full(len(units), -1), np.arange(len(blocks))
    for number, used in enumerate(entries):
        met = np.flatnonzero(np.bincount(owner[used] + 1)[1:])
        labels[np.isin(labels, labels[met])] = number
        owner[used] = number
    # In a family of mixed kinds, a classical fit joins the others through its scores.
    if any(block.cov_type == "classical" for block in blocks) and (
        len({block.cov_type for block in blocks}) > 1
        or len(sample.linear_blocks) < len(blocks)
    ):
        labels[:] = 0
    components = []
    for label in np.unique(labels):
        picks = np.flatnonzero((labels[owner] == label) & (owner >= 0))
        whole, strata = len(picks) == len(units), units.strata[picks]
        copies, arguments = units.copies[picks], []
        for n in np.flatnonzero(labels == label).tolist():
            places = entries[n] if whole else np.searchsorted(picks, entries[n])
            arms = [assignments[n].only(picks)] if assignments else []
            arguments.append((blocks[n], UnitIndex(places, copies, strata), *arms))
        alone = len(arguments) == 1 and isinstance(arguments[0][0], LinearBlock)
        cells = CELLS[draws].of(*arguments[0]) if alone and draws in CELLS else None
        kernels = partial(_kernels, draws, arguments)
        components.append(_Component(None if whole else picks, strata, cells, kernels))
    return components


def _kernels(draws: str, arguments: list[Any]) -> list[BlockKernel]:
    def first_that_can(block: LinearBlock | ScoreBlock, *rest: Any) -> BlockKernel:
        kernel = next(k for k in KERNELS[draws] if k.can_take(block, *rest))
        return kernel.of(block, *rest)

    return list(starmap(first_that_can, arguments))


def _batches(draws: Any, size: int) -> list[Any]:
    """Cut draws that take `size` numbers each into about equal batches."""
    n_batches = round(len(draws) * size / BATCH_NUMBERS)
    return np.array_split(draws, min(max(n_batches, 1), len(draws)))
