"""Shaffer's and Westfall's steps, over the sets that can be true together.

A step takes a largest possible set from each group of hypotheses that constrain each
other, and among those choices the one that rejects most often.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from math import prod

import numpy as np

from mintest._adjust.constraints import Constraints, Group
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.tolerances import SUMMED
from mintest._null.law import Events, NullLaw, tie_starts

# The choices, and the choices times points, that one search takes on. Past either,
# groups are searched apart.
_MOST_CHOICES, _MOST_WORK = 2e6, 2e9
_CHUNK = 2**18  # choices times points that are held at once
# Choices that come this many errors short of the best are also put to the law.
_RIVALS, _ERRORS = 3, 2


@dataclass(frozen=True)
class _Choices:
    """A group's sets, and its hypotheses that hit each point, both as bits."""

    group: Group
    sets: Ints
    hits: Ints

    def reach(self, points: Ints) -> Bools:
        """Whether each set hits each point, (sets, points)."""
        return self.sets[:, None] & self.hits[points] != 0


def largest_rejection(law: NullLaw, constraints: Constraints, free: Floats) -> Floats:
    """Each step's value, in the law's order. `free` has those without constraints."""
    order, steps = law.order, free.copy()
    starts, places, events = tie_starts(law.weighted_p[order]), np.argsort(order), {}

    @cache  # most groups are the same from one step to the next
    def largest(number: int, false: int, true: int) -> Ints:
        return constraints[number].largest(false, true)

    for place in np.flatnonzero((starts > 0) & (free > law.pvalues[order])):
        start, tested = starts[place], order[place]
        choices = [
            (group, largest(n, group.bits(places < start), group.bits(places == place)))
            for n, group in enumerate(constraints)
        ]
        fixed = places >= start
        for group, sets in choices:
            fixed[group.rows] = group.members(np.bitwise_and.reduce(sets))
        if not all(len(sets) for _, sets in choices):
            steps[place] = 0  # the earlier ones imply that it is false too
        elif fixed.sum() < len(order) - start:
            choices = [(group, sets) for group, sets in choices if len(sets) > 1]
            best = [(fixed, 1.0)]
            if choices:
                if start not in events:
                    events = {start: law.events(law.weighted_p[tested], start)}
                best = _best(events[start], order[start:], fixed, choices)
            steps[place] = max(
                slack * _single_step(law, members) for members, slack in best
            )
    # Tied hypotheses are rejected together, or not at all.
    steps = np.clip(steps, law.pvalues[order], free)
    firsts = np.unique(starts)
    return np.maximum.reduceat(steps, firsts)[np.searchsorted(firsts, starts)]


def _single_step(law: NullLaw, members: Bools) -> float:
    plan = replace(law.plan.only(members), global_test=None)
    local = law.restricted(members, plan)
    weighted_p, nothing = (
        local.weighted_p.min(keepdims=True),
        np.zeros(1, dtype=np.intp),
    )
    return float(local.rejection(weighted_p, nothing, nothing * 0.0)[0])


def _best(
    events: Events, rows: Ints, fixed: Bools, sets: list[tuple[Group, Ints]]
) -> list[tuple[Bools, float]]:
    """The sets that hit the most mass, each with a factor that makes it a bound.

    The factor is 1, unless there are too many choices to try.
    """
    covered = events.hits[fixed[rows]].any(axis=0)
    open_ = events.hits.any(axis=0) & ~covered
    hits = np.zeros((len(fixed), open_.sum()), dtype=bool)
    hits[rows] = events.hits[:, open_]
    masses, base = events.masses[open_], events.masses[covered].sum()
    every = [
        _Choices(group, bits, group.bits(hits) & np.bitwise_or.reduce(bits))
        for group, bits in sets
    ]
    shared = np.count_nonzero([choices.hits for choices in every], axis=0) > 1
    leads = [_leads(choices, masses, shared) for choices in every]
    # Rivals within the noise are of use only in a search of all the groups at once.
    for noise in (events.error * _ERRORS * base, 0):
        contenders = [
            replace(choices, sets=choices.sets[lead < noise - SUMMED * base])
            for choices, lead in zip(every, leads, strict=True)
        ]
        if len(batches := list(_batches(contenders, len(masses)))) == 1:
            break

    chosen, bound, rivals = fixed, base, []
    for batch in batches:
        gains = _gains(batch, masses)
        bound += (most := gains.max())
        near = np.flatnonzero(gains >= most - _ERRORS * events.error * (base + most))
        ranked = near[np.argsort(-gains.flat[near], kind="stable")]
        rivals = [
            _with_choice(chosen, batch, place)
            for place in ranked[: _RIVALS if events.error else 1]
        ]
        chosen = rivals[0]
    if len(batches) == 1:
        return [(rival, 1.0) for rival in rivals]
    return [
        (chosen, bound / events.masses[events.hits[chosen[rows]].any(axis=0)].sum())
    ]


def _leads(choices: _Choices, masses: Floats, shared: Bools) -> Floats:
    """The least by which a group's strongest set beats each, whatever the others do."""
    strongest = _gains([choices], masses).argmax()
    hit = choices.sets[strongest] & choices.hits != 0
    # Where other groups may hit a point too, hitting it is not sure to gain anything.
    sure = _gains([choices], np.where(hit & shared, 0, masses))
    leads = sure[strongest] - sure
    leads[strongest] = -np.inf
    return leads


def _batches(groups: list[_Choices], n_points: int) -> Iterator[list[_Choices]]:
    batch: list[_Choices] = []
    for choices in groups:
        size = prod(len(each.sets) for each in [*batch, choices])
        if batch and (size > _MOST_CHOICES or size * n_points > _MOST_WORK):
            yield batch
            batch = []
        batch.append(choices)
    yield batch


def _gains(batch: list[_Choices], masses: Floats) -> Floats:
    """The mass that each choice of one set from every group hits, in C order."""
    sizes = np.cumprod([1, *(len(choices.sets) for choices in batch)])
    half = int(np.abs(sizes - np.sqrt(sizes[-1])).argmin())
    points, masses = _distinct([choices.hits for choices in batch], masses)

    def missed(groups: list[_Choices], chunk: Ints) -> Floats:
        def with_next(left: Bools, choices: _Choices) -> Bools:
            return (left[:, None] & ~choices.reach(chunk)).reshape(-1, len(chunk))

        return reduce(with_next, groups, np.ones((1, len(chunk)), dtype=bool)) * 1.0

    gains = np.full((sizes[half], sizes[-1] // sizes[half]), masses.sum())
    step = max(_CHUNK // max(gains.shape), 1)
    for start in range(0, len(points), step):
        chunk, mass = points[start : start + step], masses[start : start + step]
        gains -= missed(batch[:half], chunk) * mass @ missed(batch[half:], chunk).T
    return gains.ravel()


def _distinct(hits: list[Ints], masses: Floats) -> tuple[Ints, Floats]:
    """One point for each pattern of hits, with the mass of all that have it."""
    points = np.flatnonzero(np.any(hits, axis=0) & (masses > 0))
    patterns = np.array(hits)[:, points]
    order = np.lexsort(patterns)
    firsts = np.flatnonzero(np.diff(patterns[:, order], prepend=-1).any(axis=0))
    return points[order[firsts]], np.add.reduceat(masses[points[order]], firsts)


def _with_choice(members: Bools, batch: list[_Choices], place: int) -> Bools:
    members = members.copy()
    for choices in reversed(batch):
        place, pick = divmod(place, len(choices.sets))
        members[choices.group.rows] = choices.group.members(choices.sets[pick])
    return members
