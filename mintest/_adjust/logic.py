"""Shaffer's and Westfall's steps, over the sets that can be true together.

A step takes a largest possible set from each group of hypotheses that constrain each
other, and among those choices the one that rejects most often.
"""

from collections.abc import Iterator
from functools import reduce
from math import prod

import numpy as np

from mintest._adjust.constraints import Constraints
from mintest._core.arrays import Bools, Floats, Ints
from mintest._null.law import Events, NullLaw, tie_starts

# Choices times points that one search takes on; past it, groups are searched apart.
_MOST_WORK = 2e9
# Choices that come this many errors short of the best are also put to the law.
_RIVALS, _ERRORS = 3, 2


def largest_rejection(law: NullLaw, constraints: Constraints, free: Floats) -> Floats:
    """Each step's value, in the law's order. `free` has those without constraints."""
    order, steps = law.order, free.copy()
    starts, events = tie_starts(law.levels[order]), {}
    for place in np.flatnonzero((starts > 0) & (free > law.pvalues[order])):
        start, own = starts[place], order[place]
        false = np.isin(np.arange(len(order)), order[:start])
        choices = [group.largest(false, own) for group in constraints]
        fixed = ~false
        for group, sets in zip(constraints, choices, strict=True):
            fixed[group.rows] = sets[:, group.rows].all(axis=0)
        if not all(map(len, choices)):  # the earlier ones imply that it is false too
            steps[place] = 0
        elif fixed.sum() < len(order) - start:
            choices = [sets for sets in choices if len(sets) > 1]
            best = [(fixed, 1.0)]
            if choices:
                if start not in events:
                    events = {start: law.events(law.levels[own], start)}
                best = _best(events[start], order[start:], fixed, choices)
            steps[place] = max(
                slack * _single_step(law, members) for members, slack in best
            )
    # Tied hypotheses are rejected together, or not at all.
    steps = np.clip(steps, law.pvalues[order], free)
    firsts = np.unique(starts)
    return np.maximum.reduceat(steps, firsts)[np.searchsorted(firsts, starts)]


def _single_step(law: NullLaw, members: Bools) -> float:
    local = law.restricted(members, with_global_test=False)
    level, nothing = local.levels.min(keepdims=True), np.zeros(1, dtype=np.intp)
    return float(local.rejection(level, nothing, nothing * 0.0)[0])


def _best(
    events: Events, rows: Ints, fixed: Bools, choices: list[Bools]
) -> list[tuple[Bools, float]]:
    """The sets that hit the most mass, each with a factor that makes it a bound.

    The factor is 1, unless there are too many choices to try.
    """
    covered = events.hits[fixed[rows]].any(axis=0)
    open_ = events.hits.any(axis=0) & ~covered
    hits, masses = events.hits[:, open_] * np.float32(1), events.masses[open_]
    base = events.masses[covered].sum()
    reach = [sets[:, rows] @ hits > 0 for sets in choices]
    for number, kept in enumerate(
        _contenders(reach, masses, events.error * _ERRORS * base)
    ):
        choices[number], reach[number] = choices[number][kept], reach[number][kept]

    chosen, bound, rivals = fixed.copy(), base, []
    batches = list(_batches([len(sets) for sets in choices], len(masses)))
    for batch in batches:
        gains = _gains([reach[number] for number in batch], masses)
        ranked = np.argsort(-gains, axis=None, kind="stable")[:_RIVALS]
        least = gains.max() - _ERRORS * events.error * (base + gains.max())
        rivals = [
            np.any([choices[n][i] for n, i in zip(batch, picks, strict=True)], axis=0)
            for place in (ranked if events.error else ranked[:1])
            if gains[picks := np.unravel_index(place, gains.shape)] >= least
        ]
        chosen, bound = chosen | rivals[0], bound + gains.max()
    if len(batches) == 1:
        return [(fixed | rival, 1.0) for rival in rivals]
    return [
        (chosen, bound / events.masses[events.hits[chosen[rows]].any(axis=0)].sum())
    ]


def _contenders(reach: list[Bools], masses: Floats, noise: float) -> Iterator[Bools]:
    """In each group, the sets that could beat its strongest, given some others."""
    unions = np.array([own.any(axis=0) for own in reach])
    shared = unions.sum(axis=0) > 1
    for own in reach:
        strongest = own[(own @ masses).argmax()]
        lead = (strongest & ~own & ~shared) @ masses - (own & ~strongest) @ masses
        yield lead <= noise


def _batches(sizes: list[int], n_points: int) -> Iterator[list[int]]:
    batch: list[int] = []
    for number, size in enumerate(sizes):
        if batch and prod(sizes[n] for n in batch) * size * n_points > _MOST_WORK:
            yield batch
            batch = []
        batch.append(number)
    yield batch


def _gains(reach: list[Bools], masses: Floats) -> Floats:
    """The mass that each choice of one set from every group hits, an axis a group."""
    sizes = [len(own) for own in reach]
    half = int(np.abs(np.cumprod([1, *sizes]) - np.sqrt(prod(sizes))).argmin())

    def missed(groups: list[Bools]) -> Floats:
        def with_next(left: Bools, own: Bools) -> Bools:
            return (left[:, None] & ~own).reshape(len(left) * len(own), -1)

        return reduce(with_next, groups, np.ones((1, len(masses)), dtype=bool)) * 1.0

    lost = missed(reach[:half]) * masses @ missed(reach[half:]).T
    return (masses.sum() - lost).reshape(sizes)
