"""Fresh assignments from the user's own function, as arms of the units."""

from collections.abc import Callable, Hashable, Iterator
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
        names = list(enumerate(sample.arm_names))
        self._arms = {_as_number(name): arm for arm, name in names}
        self._arms |= {name: arm for arm, name in names}
        self._type = np.min_scalar_type(len(names))

    def __call__(self, column: Any) -> Ints:
        codes, labels = pd.factorize(self._values(column)[self._rows])
        if codes.min() < 0:
            raise ValueError(
                "resamples left some rows without an arm. Give one to every row that "
                "the test uses."
            )
        by_row = np.array(list(map(self._arm, pd.Index(labels))), self._type)[codes]
        arms = by_row[self._examples]
        if self._sample.clusters is not None and (arms[self._entries] != by_row).any():
            raise ValueError(
                "resamples splits a cluster between arms, as the real assignment does "
                "not. Assign whole clusters, and give each row its cluster's arm."
            )
        return arms

    def _values(self, column: Any) -> Any:
        sample = self._sample
        # As an array of text, a list's NaN would become an arm called "nan".
        values = np.asarray(column, dtype=object if isinstance(column, list) else None)
        if values.shape != (sample.n_rows,):
            raise ValueError(
                f"resamples must return the whole column {sample.treatment!r}: an arm "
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

    def _arm(self, label: Any) -> int:
        text = str(label).strip()
        arm = self._arms.get(text, self._arms.get(_as_number(text)))
        if arm is None:
            raise ValueError(
                f"resamples returned {listing([label])}, which is not an arm of "
                f"{self._sample.treatment!r}. Return labels as they are in the data: "
                f"{listing(self._sample.arm_names)}."
            )
        return arm


def _as_number(text: str) -> Hashable:
    """So that 1, 1.0 and True are one arm."""
    try:
        return float(_TRUTHS.get(text, text))
    except ValueError:
        return text
