"""The arms of an experiment: the values of one column, or their combinations."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Ints
from mintest._core.messages import listing
from mintest._inputs.experiment.doubts import misplaced_control
from mintest._inputs.frames import Frame, as_levels
from mintest._inputs.spelling import as_number

# A numeric treatment with more values than this is a dose, unless declared otherwise.
_MOST_NUMERIC_ARMS = 20
_MOST_ARMS = 1000


@dataclass(frozen=True)
class Treatment:
    columns: tuple[str, ...]
    levels: tuple[list[Any], ...]  # of each column, the control's first
    cells: Ints  # (arms, columns): each arm's levels; arm 0 is the control
    codes: Ints  # each row's arm; -1 where it is missing
    warnings: list[str]

    @property
    def title(self) -> str:
        return ", ".join(self.columns)

    @property
    def values(self) -> list[Any]:
        """Each arm as the user would give it: a value, or a tuple of them."""
        arms = [tuple(map(list.__getitem__, self.levels, cell)) for cell in self.cells]
        return [arm[0] for arm in arms] if len(self.columns) == 1 else arms

    @property
    def names(self) -> list[str]:
        return [*map(self._name, self.values)]

    @property
    def crossed(self) -> pd.DataFrame | None:
        """A row for each arm, if the arms combine several columns."""
        several = len(self.columns) > 1
        return pd.DataFrame(self.values, columns=self.columns) if several else None

    def number_of(self, arm: Any, option: str) -> int:
        known = [*self.values, *self.names]
        arm = (
            tuple(map(_trimmed, arm))
            if isinstance(arm, list | tuple)
            else _trimmed(arm)
        )
        if arm is pd.NA or isinstance(arm, np.ndarray) or arm not in known:
            raise ValueError(
                f"{option} names {arm!r}, which is not an arm of {self.title!r}. The "
                f"arms are {listing(self.values, 20)}."
            )
        return known.index(arm) % len(self.cells)

    def check_every_cell(self) -> None:
        held = set(map(tuple, self.cells.tolist()))
        for cell in product(*(range(len(levels)) for levels in self.levels)):
            if cell not in held:
                name = self._name(tuple(map(list.__getitem__, self.levels, cell)))
                raise ValueError(
                    f"comparisons='factorial' needs every combination, and the cell "
                    f"{name!r} is empty. Give comparisons as pairs or weights instead."
                )

    def _name(self, arm: Any) -> str:
        if len(self.columns) == 1:
            return str(arm)
        return ", ".join(map("{} = {}".format, self.columns, arm))


def read_treatment(frame: Frame, given: Any, control: Any) -> Treatment:
    listed = given if isinstance(given, list | tuple) and given else [given]
    columns = [frame.column(name, "treatment") for name in listed]
    names = tuple(str(column.name) for column in columns)
    if len(set(names)) < len(names):
        raise ValueError(f"treatment names a column twice: {listing(names)}.")
    controls = [control] if len(names) == 1 else _for_each_factor(control, names)
    codes, levels = zip(*map(_levels, columns, controls), strict=True)
    warnings = [
        warning
        for name, values, first in zip(names, levels, controls, strict=True)
        for warning in (misplaced_control(name, values) if first is None else [])
    ]
    if len(names) == 1:
        return Treatment(
            names, levels, np.arange(len(levels[0]))[:, None], codes[0], warnings
        )
    complete, arms = np.min(codes, axis=0) >= 0, np.full(frame.n_rows, -1)
    shape = tuple(map(len, levels))
    # The first factor changes fastest, as in a factorial's standard order.
    numbers = np.ravel_multi_index(
        [values[complete] for values in codes], shape, order="F"
    )
    present, arms[complete] = np.unique(numbers, return_inverse=True)
    cells = np.column_stack(np.unravel_index(present, shape, order="F"))
    treatment = Treatment(names, levels, cells, arms, warnings)
    if control is not None and cells[0].any():
        raise ValueError(f"control={control!r} is not an arm: no row has those values.")
    return treatment


def _for_each_factor(control: Any, names: tuple[str, ...]) -> list[Any]:
    if control is None:
        return [None] * len(names)
    if isinstance(control, Mapping) and set(control) <= set(names):
        return [control.get(name) for name in names]
    if isinstance(control, list | tuple) and len(control) == len(names):
        return list(control)
    raise ValueError(
        f"control must give a value for each of {listing(names)}, as a tuple or a "
        f"dict; got {control!r:.60}."
    )


def _levels(column: pd.Series, control: Any) -> tuple[Ints, list[Any]]:
    codes, levels = as_levels(column, "treatment")
    if len(levels) < 2:
        raise ValueError(
            f"The treatment {column.name!r} needs at least two arms, but has "
            f"{listing(levels) or 'none'}. Check the column and any filter on the rows."
        )
    levels = [_trimmed(level) for level in levels]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    numbers: list[Any] = [as_number(level) for level in levels]
    numeric = None not in numbers and not declared
    if len(levels) > (_MOST_NUMERIC_ARMS if numeric else _MOST_ARMS):
        declare = "make it a categorical if they are arms, " * (
            len(levels) <= _MOST_ARMS
        )
        raise ValueError(
            f"The treatment {column.name!r} looks continuous: it has {len(levels):,} "
            f"values. Group them into arms, {declare}or "
            "fit a dose model in statsmodels and call combined_test on it."
        )
    order = list(range(len(levels)))
    if not declared:
        # As plain text, "10" would come before "5".
        order.sort(key=lambda arm: numbers[arm] if numeric else str(levels[arm]))
    if control is not None:
        if np.ndim(control) or control is pd.NA or _trimmed(control) not in levels:
            raise ValueError(
                f"control={control!r} is not an arm of {column.name!r}. The arms are "
                f"{listing(levels, 20)}."
            )
        first = levels.index(_trimmed(control))
        order.sort(key=lambda arm: arm != first)
    renumbered = np.append(np.argsort(order), -1)
    return renumbered[codes], [levels[arm] for arm in order]


def _trimmed(level: Any) -> Any:
    return level.strip() if isinstance(level, str) else level
