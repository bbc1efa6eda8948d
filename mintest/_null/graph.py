"""How alpha passes from one hypothesis to another (Bretz and others, 2009)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.keys import Names
from mintest._core.messages import listing
from mintest._core.tolerances import RECOMPUTED, ROUNDING

# Every subset is tested, unless Bonferroni's shortcut applies.
MOST_IN_A_GRAPH = 12


@dataclass(frozen=True, eq=False)
class Graph:
    weights: Floats  # (k,): each hypothesis's share of alpha
    transitions: Floats  # (k, k): the share that a row passes to each column

    def only(self, rows: Bools | Ints) -> Graph:
        """The others are never rejected, so what they hold or are passed is lost."""
        return Graph(self.weights[rows], self.transitions[np.ix_(rows, rows)])

    def without(self, row: int) -> Graph:
        """Once a hypothesis is rejected, by their Algorithm 1. It stays, with zeros."""
        weights = self.weights + self.weights[row] * self.transitions[row]
        transitions = self.transitions.copy()
        givers = np.flatnonzero(transitions[:, row])
        edges, passed = transitions[givers], transitions[givers, row]
        lost = _lost(edges) + passed * _lost(transitions[row])
        edges += np.outer(passed, transitions[row])
        edges[:, row] = edges[np.arange(len(givers)), givers] = 0
        # This sum is their 1 - g g, which would cancel where an edge is nearly 1.
        transitions[givers] = divide(edges, (edges.sum(axis=1) + lost)[:, None])
        weights[row] = transitions[row] = 0
        return Graph(weights, transitions)

    def subsets(self) -> tuple[Bools, Floats]:
        """The members and the weights of every subset, the whole family first."""
        k = len(self.weights)

        def descend(graph: Graph, members: Bools, start: int) -> Iterator[Any]:
            yield members, graph.weights
            for row in range(start, k if members.sum() > 1 else 0):
                rest = members & (np.arange(k) != row)
                yield from descend(graph.without(row), rest, row + 1)

        members, weights = zip(*descend(self, np.ones(k, dtype=bool), 0), strict=True)
        return np.array(members), np.array(weights)

    @property
    def reachable(self) -> Bools:
        """The hypotheses that could ever hold some alpha."""
        reached = new = self.weights > 0
        while new.any():
            new = self.transitions[new].any(axis=0) & ~reached
            reached = reached | new
        return reached


def _lost(transitions: Floats) -> Floats:
    left = 1 - transitions.sum(axis=-1)
    return np.where(left > ROUNDING, left, 0)


def read_graph(given: Any, family: Family) -> Graph:
    if not (isinstance(given, list | tuple) and len(given) == 2):
        raise TypeError(
            "graph must be a pair (weights, transitions), such as "
            f"({{'y1': 1}}, {{'y1': {{'y2': 1}}}}); got {given!r:.60}."
        )
    names, keys = Names(family.keys, family.labels), family.keys
    weights = _shares("graph's weights", given[0], names)
    if not weights.any():
        raise ValueError(
            "graph's weights are all zero, so nothing could be rejected. Give the "
            "first hypotheses to be tested shares that sum to 1."
        )
    rows = _by_row("graph's transitions", given[1], names, default=np.zeros(len(keys)))
    transitions = np.array(
        [
            _shares(f"graph's transitions from {key!r}", row, names)
            for key, row in zip(keys, rows, strict=True)
        ]
    )
    if len(loops := np.flatnonzero(np.diag(transitions))):
        raise ValueError(
            f"graph passes alpha from {keys[loops[0]]!r} to itself. Make that "
            "transition 0."
        )
    return Graph(weights, transitions)


def _shares(option: str, given: Any, names: Names) -> Floats:
    entries = _by_row(option, given, names, default=0)
    if not all(issubclass(kind, Real | np.bool_) for kind in set(map(type, entries))):
        raise TypeError(f"{option} must be numbers; got {given!r:.60}.")
    shares = np.array(entries, dtype=float)
    if not (shares >= 0).all():
        raise ValueError(
            f"{option} must not be negative or missing, but hold "
            f"{listing(shares[~(shares >= 0)].tolist())}. Give shares from 0 to 1."
        )
    if shares.sum() > 1 + RECOMPUTED:
        raise ValueError(
            f"{option} sum to {shares.sum():.10g}, which would spend more than alpha. "
            "Give shares that sum to at most 1."
        )
    return shares / max(shares.sum(), 1)


def _by_row(option: str, given: Any, names: Names, default: Any) -> Sequence[Any]:
    """An entry for each hypothesis, from a list, or from anything with labels."""
    if isinstance(given, pd.DataFrame) and np.ndim(default):
        rows = [row for _, row in given.iterrows()]
        return _labelled(option, given.index, rows, names, default)
    if isinstance(given, pd.Series):
        return _labelled(option, given.index, given.tolist(), names, default)
    if isinstance(given, Mapping):
        return _labelled(option, list(given), list(given.values()), names, default)
    if isinstance(given, str) or not np.iterable(given):
        raise TypeError(
            f"{option} must be a list, or a dict by hypothesis; got {given!r:.60}."
        )
    return _of_size(option, list(names.for_each(option, given)), len(names))


def _labelled(
    option: str, keys: Any, entries: list[Any], names: Names, default: Any
) -> list[Any]:
    numbers = range(len(entries))
    numbered = (
        pd.Series(numbers, keys)
        if isinstance(keys, pd.Index)
        else dict(zip(keys, numbers, strict=True))
    )
    places = _of_size(option, names.for_each(option, numbered, -1), len(names))
    counts = np.bincount(np.add(places, 1), minlength=2)[1:]
    if counts.max() > 1:
        # Each could be meant to have the share, or all of them together.
        raise ValueError(
            f"{option} name {listing([keys[counts.argmax()]])}, which stands for "
            f"{counts.max()} hypotheses. Name each in full, as the result's index does."
        )
    return [entries[place] if place >= 0 else default for place in places]


def _of_size(option: str, entries: list[Any], size: int) -> list[Any]:
    if len(entries) != size:
        raise ValueError(
            f"{option} have {len(entries)} entries, but the family has {size} "
            "hypotheses. Give one for each row of the table, or a dict by name."
        )
    return entries
