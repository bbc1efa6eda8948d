"""The interface from which p-values, intervals and equivalence tests all come."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints

_P = TypeVar("_P", bound="Pivot")


@dataclass(frozen=True)
class Pivot:
    """For each hypothesis, a statistic that falls as the hypothesised value rises.

    At the true value it follows the null law. Every array field has an entry for each
    hypothesis.
    """

    stored_as: ClassVar[str]  # its name in a pickle, which must never change

    def statistic(self, values: Floats) -> Floats:
        raise NotImplementedError

    def value(self, statistics: Floats) -> Floats:
        """The inverse of `statistic`; infinite, or at a bound, if none reaches it."""
        raise NotImplementedError

    def only(self: _P, members: Bools) -> _P:
        def part(field: Any) -> Any:
            if isinstance(field, Pivot):
                return field.only(members)
            return field[members] if isinstance(field, np.ndarray) else field

        parts_by_field = {
            field.name: part(getattr(self, field.name)) for field in fields(self)
        }
        return replace(self, **parts_by_field)

    def parts(self, kind: type[_P], k: int) -> Iterator[tuple[Bools, _P]]:
        """Its pivots of one kind, each with its rows among the k."""
        if isinstance(self, kind):
            yield np.ones(k, dtype=bool), self
            return
        for field in vars(self).values():
            if isinstance(field, Pivot):
                yield from field.parts(kind, k)


@dataclass(frozen=True)
class Student(Pivot):
    """The plain t statistic."""

    stored_as = "student"
    estimates: Floats
    std_err: Floats

    def statistic(self, values: Floats) -> Floats:
        return (self.estimates - values) / self.std_err

    def value(self, statistics: Floats) -> Floats:
        return self.estimates - statistics * self.std_err


@dataclass(frozen=True)
class Rescaled(Pivot):
    """Another pivot, where the draws use other standard errors than the table."""

    stored_as = "rescaled"
    inner: Pivot
    error_ratio: Floats  # the draws' over the table's

    def statistic(self, values: Floats) -> Floats:
        return self.inner.statistic(values) / self.error_ratio

    def value(self, statistics: Floats) -> Floats:
        return self.inner.value(statistics * self.error_ratio)


@dataclass(frozen=True)
class Referred(Pivot):
    """Another pivot, judged by a t law of its own whatever the method.

    No p-value from draws is smaller than that law's, and no interval narrower.
    """

    stored_as = "referred"
    inner: Pivot
    df: Floats
    sharp: Floats  # the null value that a permutation tests alone; NaN if there is none
    # If not, intervals and margins must also satisfy the method's law.
    alone: bool = True

    def statistic(self, values: Floats) -> Floats:
        return self.inner.statistic(values)

    def value(self, statistics: Floats) -> Floats:
        return self.inner.value(statistics)


@dataclass(frozen=True)
class Spliced(Pivot):
    """Hypotheses that have pivots of different kinds."""

    stored_as = "spliced"
    pivots: tuple[Pivot, ...]
    owners: Ints

    def statistic(self, values: Floats) -> Floats:
        return self._each("statistic", values)

    def value(self, statistics: Floats) -> Floats:
        return self._each("value", statistics)

    def only(self, members: Bools) -> Spliced:
        pivots = tuple(pivot.only(members[rows]) for rows, pivot in self._owned())
        return Spliced(pivots, self.owners[members])

    def parts(self, kind: type[_P], k: int) -> Iterator[tuple[Bools, _P]]:
        for rows, pivot in self._owned():
            for inner_rows, part in pivot.parts(kind, int(rows.sum())):
                if inner_rows.any():
                    yield np.isin(np.arange(k), np.flatnonzero(rows)[inner_rows]), part

    def _owned(self) -> Iterator[tuple[Bools, Pivot]]:
        return ((self.owners == n, pivot) for n, pivot in enumerate(self.pivots))

    def _each(self, method: str, arguments: Floats) -> Floats:
        results = np.empty(len(self.owners))
        for rows, pivot in self._owned():
            results[rows] = getattr(pivot, method)(arguments[rows])
        return results


def spliced(rest: Pivot, replacements: Sequence[tuple[Bools, Pivot]]) -> Pivot:
    """`rest`, but for some rows that have pivots of their own."""
    if not replacements:
        return rest
    masks, pivots = zip(*replacements, strict=True)
    if masks[0].all():
        return pivots[0]
    owners = np.arange(1, len(masks) + 1) @ np.array(masks)
    return Spliced((rest.only(owners == 0), *pivots), owners)


def own_references(pivot: Pivot, k: int) -> tuple[Floats, Floats]:
    """The `df` and `sharp` of the rows that are `Referred`, and NaN for the rest."""
    df, sharp = np.full((2, k), np.nan)
    for rows, part in pivot.parts(Referred, k):
        df[rows], sharp[rows] = part.df, part.sharp
    return df, sharp


def judged_alone(pivot: Pivot, k: int) -> Bools:
    rows = [rows for rows, part in pivot.parts(Referred, k) if part.alone]
    return np.any([np.zeros(k, dtype=bool), *rows], axis=0)


def as_referred(pivot: Pivot, k: int) -> Pivot:
    """Without what a method has made of the rows that are `Referred`."""
    return spliced(pivot, list(pivot.parts(Referred, k)))


def unless_alone(wrapped: Pivot, pivot: Pivot, k: int) -> Pivot:
    """What a method makes of a pivot does not concern rows that are judged alone."""
    return spliced(wrapped, [own for own in pivot.parts(Referred, k) if own[1].alone])
