"""Hypotheses by name: the result's index, and options that give each one a value."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.messages import listing, suggest


def index_of(family: Family) -> pd.Index:
    if len(family.levels) == 1:
        return pd.Index(family.keys, name=family.levels[0])
    # Levels in order of appearance keep the index sorted, so that .loc is quick.
    columns = list(zip(*family.keys, strict=True))
    levels = [{key: i for i, key in enumerate(dict.fromkeys(c))} for c in columns]
    return pd.MultiIndex(
        [pd.Index(list(level), tupleize_cols=False) for level in levels],
        [[level[key] for key in c] for level, c in zip(levels, columns, strict=True)],
        names=family.levels,
        verify_integrity=False,
    )


def for_each(option: str, given: Any, family: Family, default: Any = None) -> list[Any]:
    """Without a default, a dict must cover every hypothesis."""
    if isinstance(given, str) or not np.iterable(given):
        return [given] * len(family)
    by_place = isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex)
    if isinstance(given, Mapping | pd.Series) and not by_place:
        values = [*(value for _, value in given.items()), default]
        owners = _owners(option, list(given.keys()), family, default is None)
        return [values[owner] for owner in owners]
    if isinstance(given, set | frozenset):
        raise TypeError(f"{option} must be a list or a dict; a set has no order.")
    if len(values := list(given)) != len(family):
        raise ValueError(
            f"{option} has {len(values)} entries, but the family has {len(family)} "
            "hypotheses. Give one for each row of the table, or a dict by name."
        )
    return values


def positive_numbers(
    option: str, given: Any, family: Family, default: float | None = None
) -> Floats:
    values = for_each(option, given, family, default)
    for key, value in zip(family.keys, values, strict=True):
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not (number and 0 < value < np.inf):
            raise ValueError(
                f"{option} must be a positive, finite number, but is "
                f"{listing([value])} for {key!r}. Correct it."
            )
    return np.array(values, dtype=float)


def read_tiers(given: Any, family: Family) -> Ints:
    """Each hypothesis's tier, counted from 0."""
    lists = (list, tuple, set, np.ndarray, pd.Index)
    if not (
        isinstance(given, list | tuple) and all(isinstance(t, lists) for t in given)
    ):
        raise TypeError(
            "tiers must be a list of lists of names, the most important first, such as "
            f"[['y1'], ['y2', 'y3']]; got {given!r:.60}."
        )
    for number, tier in enumerate(given, start=1):
        if not len(tier):
            raise ValueError(f"Tier {number} of tiers is empty. Leave it out.")
    numbers = np.repeat(np.arange(len(given)), [len(tier) for tier in given])
    return numbers[_owners("tiers", [k for tier in given for k in tier], family, True)]


def _owners(option: str, keys: list[Any], family: Family, every: bool) -> Ints:
    """For each hypothesis, the place of the one key that names it, or -1."""
    tables = list(_tables(family))
    for key in keys:
        if not (isinstance(key, Hashable) and any(key in table for table in tables)):
            known = dict.fromkeys(n for table in tables[1:3] for n in table)
            raise ValueError(
                f"{option} names {key!r}, which is neither an outcome nor a hypothesis "
                f"of this family. {suggest(key, known)}"
            )
        both = [table[key] for table in tables[2:4] if key in table]
        if both and both[0] != both[-1]:
            raise ValueError(
                f"{option} names {key!r}, which is both a comparison and a subgroup. "
                f"Name those hypotheses in full, such as {family.keys[both[1][0]]!r}."
            )
    # A name may be both an outcome and a coefficient: the other keys then decide.
    tables.sort(key=lambda table: not all(key in table for key in keys))
    owners = np.full(len(family), -1)
    for place, key in enumerate(keys):
        rows = next(table[key] for table in tables if key in table)
        for row in (row for row in rows if owners[row] >= 0):
            raise ValueError(
                f"{option} holds {family.keys[row]!r} twice: as {keys[owners[row]]!r} "
                f"and as {key!r}. Name each hypothesis once."
            )
        owners[rows] = place
    if every and owners.min() < 0:
        lacking = [key for key, at in zip(family.keys, owners, strict=True) if at < 0]
        raise ValueError(
            f"{option} leaves out {listing(lacking)}. It must name all the outcomes or "
            "all the hypotheses."
        )
    return owners


def _tables(family: Family) -> Iterable[dict[Hashable, list[int]]]:
    """For each way of naming hypotheses, the rows that each name stands for."""
    labels = family.labels
    # The rows "region = north" and "region = south" both answer to their column.
    columns = [o and str(o).partition(" = ")[0] for o in (x.outcome for x in labels)]
    for names in (
        family.keys,
        [label.outcome for label in labels],
        [label.name for label in labels],
        [label.subgroup for label in labels],
        columns,
        [column and f"C({column})" for column in columns],
    ):
        table: dict[Hashable, list[int]] = {}
        for row, name in enumerate(names):
            table.setdefault(name, []).append(row)
        table.pop(None, None)
        yield table
