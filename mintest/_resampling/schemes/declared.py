"""Fresh assignments from the user's own function, as arms of the units."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Ints
from mintest._core.messages import listing
from mintest._core.sample import Sample
from mintest._resampling.units import Units

# Even a design with two assignments is all but sure to show both in this many draws.
_ENOUGH_TO_VARY = 40
_TRUTHS = {"False": "0", "True": "1"}


def assignments(
    function: Callable[[np.random.Generator], Any],
    sample: Sample,
    units: Units,
    n_draws: int,
    seed: Any,
) -> Iterator[Ints]:
    """One generator serves them all, in this process, whoever then evaluates them."""
    seeds = np.random.SeedSequence(seed)
    rng, read = np.random.default_rng(seeds), _Reader(sample, units)
    unused = rng.bit_generator.state
    yield (first := read(function(rng)))
    ignored = rng.bit_generator.state == unused and not seeds.n_children_spawned
    varied = False
    for number in range(2, n_draws + 1):
        arms = read(function(rng))
        varied = varied or not np.array_equal(arms, first)
        if varied and ignored:
            raise ValueError(
                "resamples does not draw from the generator that it is given, so no "
                "seed could repeat the result. Take every random number from that one."
            )
        if not varied and number == _ENOUGH_TO_VARY:
            raise ValueError(
                "The assignments from resamples never vary. Draw them with the "
                "generator that it is given, and set no seed inside it."
            )
        yield arms


class _Reader:
    """From a treatment column to the arm of each unit."""

    def __init__(self, sample: Sample, units: Units) -> None:
        self._sample, self._rows = sample, sample.used_rows
        owners = self._rows if sample.clusters is None else sample.clusters[self._rows]
        self._entries = units.of_sample_unit[owners]
        self._examples = np.unique(self._entries, return_index=True)[1]
        self._type = np.min_scalar_type(len(sample.arm_names))

    def __call__(self, drawn: Any) -> Ints:
        sample = self._sample
        if sample.factors is None:
            by_row = self._coded(drawn, str(sample.treatment), sample.arm_names)
        else:
            by_row = self._combined(drawn, sample.factors)
        arms = by_row[self._examples].astype(self._type)
        if self._sample.clusters is not None and (arms[self._entries] != by_row).any():
            raise ValueError(
                "resamples splits a cluster between arms, as the real assignment does "
                "not. Assign whole clusters, and give each row its cluster's arm."
            )
        return arms

    def _coded(self, column: Any, name: str, levels: Sequence[str]) -> Ints:
        codes, labels = pd.factorize(self._values(column, name)[self._rows])
        if codes.min() < 0:
            raise ValueError(
                "resamples left some rows without an arm. Give one to every row that "
                "the test uses."
            )
        return np.array([_level(x, name, levels) for x in pd.Index(labels)])[codes]

    def _combined(self, drawn: Any, factors: pd.DataFrame) -> Ints:
        if not isinstance(drawn, pd.DataFrame | Mapping) or set(factors) - set(drawn):
            raise ValueError(
                "resamples must return a DataFrame or a dict with the columns "
                f"{listing(factors)}, since treatment names them all."
            )
        matches = np.ones((len(self._rows), len(factors)), dtype=bool)
        for name in factors:
            of_arms, levels = pd.factorize(factors[name].astype(str))
            matches &= self._coded(drawn[name], name, list(levels))[:, None] == of_arms
        if not matches.any(axis=1).all():
            raise ValueError(
                f"resamples combines {listing(factors)} in a way that no row of the "
                f"data does. The arms are {listing(self._sample.arm_names)}."
            )
        return matches.argmax(axis=1)

    def _values(self, column: Any, name: str) -> Any:
        sample = self._sample
        # As an array of text, a list's NaN would become an arm called "nan".
        values = np.asarray(column, dtype=object if isinstance(column, list) else None)
        if values.shape != (sample.n_rows,):
            raise ValueError(
                f"resamples must return the whole column {name!r}: an arm "
                f"for each of the {sample.n_rows:,} rows of the data, used or not. It "
                f"returned a {type(column).__name__} of shape {values.shape}."
            )
        if isinstance(column, pd.Series) and not self._in_order(column.index):
            raise ValueError(
                "resamples returned a Series whose index is not the data's. Return its "
                ".to_numpy() to match rows by position, or .reindex(data.index) to "
                "match them by label."
            )
        return values

    def _in_order(self, index: pd.Index) -> bool:
        """The data's index, or row numbers that could not be its labels."""
        row_labels = self._sample.index
        numbers = pd.RangeIndex(len(index))
        if row_labels is None:
            return index.equals(numbers)
        row_labels = row_labels[self._rows]
        return index[self._rows].equals(row_labels) or (
            index.equals(numbers) and not row_labels.to_flat_index().isin(numbers).all()
        )


def _level(label: Any, name: str, levels: Sequence[str]) -> int:
    text = str(label).strip()
    if text in levels:
        return levels.index(text)
    numbers = [*map(_as_number, levels)]
    if _as_number(text) not in numbers:
        raise ValueError(
            f"resamples returned {listing([label])}, which is not an arm of {name!r}. "
            f"Return labels as they are in the data: {listing(levels)}."
        )
    return numbers.index(_as_number(text))


def _as_number(text: str) -> Hashable:
    """So that 1, 1.0 and True are one arm."""
    try:
        return float(_TRUTHS.get(text, text))
    except ValueError:
        return text
