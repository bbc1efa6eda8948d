"""Hypotheses by name: the result's index, and options that give each one a value."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import compress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.labels import Label
from mintest._core.messages import listing, suggest


def index_of(family: Family) -> pd.Index:
    if len(family.index_names) == 1:
        return pd.Index(family.keys, name=family.index_names[0])
    # Levels in order of appearance keep the index sorted, so that .loc is quick.
    columns = list(zip(*family.keys, strict=True))
    levels = [{key: i for i, key in enumerate(dict.fromkeys(c))} for c in columns]
    return pd.MultiIndex(
        [pd.Index(list(level), tupleize_cols=False) for level in levels],
        [[level[key] for key in c] for level, c in zip(levels, columns, strict=True)],
        names=family.index_names,
        verify_integrity=False,
    )


def tidy_name(name: Hashable) -> str:
    return unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").strip()


def name_of(key: object) -> str:
    """A label of any type as text; an entry of a MultiIndex reads "y1: arm"."""
    return ": ".join(map(str, key)) if isinstance(key, tuple) else str(key)


class Names:
    """The names that a family's hypotheses answer to, and options given by them."""

    def __init__(
        self,
        keys: Sequence[Hashable],
        labels: Sequence[Label],
        aliases: Sequence[Hashable] = (),
    ) -> None:
        """`keys` is the result's index; `aliases` has a further name for each row."""
        self._keys, self._labels, self._aliases = keys, labels, aliases

    def __len__(self) -> int:
        return len(self._keys)

    def for_each(self, option: str, given: Any, default: Any = None) -> Any:
        """What is given by label, as a list in the family's order; all else as it is.

        Without a default, or one for each row, the labels must cover every hypothesis.
        """
        if hasattr(type(given), "columns"):
            raise TypeError(
                f"{option} must be a list, a dict or a Series, not a table. Pass one "
                "column, as in dict(zip(table['outcome'], table['value']))."
            )
        if isinstance(given, set | frozenset):
            raise TypeError(f"{option} must be a list or a dict; a set has no order.")
        if not isinstance(given, Mapping | pd.Series):
            return given
        keys, values = list(given.keys()), [value for _, value in given.items()]
        if isinstance(given, pd.Series) and self._by_position(option, given):
            return values
        owners = self.owners(option, keys, every=default is None)
        defaults = np.broadcast_to(np.array(default, dtype=object), len(self))
        return [values[o] if o >= 0 else defaults[row] for row, o in enumerate(owners)]

    def owners(self, option: str, given: list[Any], every: bool) -> Ints:
        """For each hypothesis, the place of the one key that names it, or -1."""
        keys = [self._checked(option, key) for key in given]
        # A name may be both an outcome and a coefficient: the other keys then decide.
        named, whole = set(keys), option != "importance"  # which seldom names them all
        tables = sorted(
            self._tables,
            key=lambda t: (not named <= t.keys(), whole and named != t.keys()),
        )
        owners = np.full(len(self._keys), -1)
        for place, key in enumerate(keys):
            rows = next(table[key] for table in tables if key in table)
            for row in (row for row in rows if owners[row] >= 0):
                raise ValueError(
                    f"{option} holds {self._keys[row]!r} twice: as "
                    f"{keys[owners[row]]!r} and as {key!r}. Name each hypothesis once."
                )
            owners[rows] = place
        if every and owners.min() < 0:
            lacking = compress(self._keys, owners < 0)
            raise ValueError(
                f"{option} leaves out {listing(lacking)}. Its names must be all the "
                "outcomes or all the hypotheses."
            )
        return owners

    def _by_position(self, option: str, given: pd.Series) -> bool:
        """Whether a Series is in the family's order, or its labels only count rows."""
        index, values = given.index, given.tolist()
        keys = [self._known(label) for label in index]
        if (named := None not in set(keys)) and tuple(keys) in set(
            self._namings.values()
        ):
            return True  # it may repeat an outcome, once for each of its rows
        if not all(isinstance(n, Integral) and not isinstance(n, bool) for n in index):
            return False
        if named:
            # pandas gives Series([1, 5]) and Series({0: 1, 1: 5}) the same index.
            unlabelled = isinstance(index, pd.RangeIndex) and index.name is None
            counts = unlabelled and list(index) == list(range(len(self)))
            if not counts or set(keys) == set(self._aliases):
                return False
            other = [values[owner] for owner in self.owners(option, keys, every=False)]
        elif index.name is not None and any(key is not None for key in keys):
            return False
        else:
            other = [values[place] for place in np.argsort(list(index), kind="stable")]
        if not pd.Series(other, dtype=object).equals(pd.Series(values, dtype=object)):
            raise ValueError(
                f"{option} is a Series with the labels {listing(index, 4)}, which are "
                "not in the order of the hypotheses. Pass its .tolist() to match them "
                "by position, or a dict by outcome, subgroup or hypothesis."
            )
        return True

    def _checked(self, option: str, given: Any) -> Hashable:
        namings, key = self._by_kind, self._known(given)
        if key is None:
            known = [*namings["outcome"], *namings["hypothesis"], *namings["subgroup"]]
            raise ValueError(
                f"{option} names {listing([given])}, which is neither an outcome nor a "
                f"hypothesis of this family. {suggest(given, dict.fromkeys(known))}"
            )
        comparison, subgroup = (
            namings[kind].get(key) for kind in ("hypothesis", "subgroup")
        )
        if comparison and subgroup and comparison != subgroup:
            raise ValueError(
                f"{option} names {key!r}, which is both a comparison and a subgroup. "
                f"Name those hypotheses in full, such as {self._keys[subgroup[0]]!r}."
            )
        return key

    def _known(self, key: Any) -> Hashable:
        """A name as the family has it, or None: 1 and "1" are the same subgroup."""
        if isinstance(key, Hashable) and any(key in table for table in self._tables):
            return key
        return self._by_text.get(tidy_name(name_of(key)))

    @cached_property
    def _namings(self) -> dict[str, tuple[Hashable, ...]]:
        """For each way of naming hypotheses, each row's name."""
        outcomes = tuple(label.outcome for label in self._labels)
        # The rows "region = north" and "region = south" both answer to their column.
        columns = tuple(name and str(name).partition(" = ")[0] for name in outcomes)
        return {
            "row": tuple(self._keys),
            "outcome": outcomes,
            "alias": tuple(self._aliases),
            "hypothesis": tuple(label.name for label in self._labels),
            "subgroup": tuple(label.subgroup for label in self._labels),
            "column": columns,
            "factor": tuple(column and f"C({column})" for column in columns),
        }

    @cached_property
    def _by_kind(self) -> dict[str, dict[Hashable, list[int]]]:
        """For each way of naming hypotheses, the rows that each name stands for."""
        tables: dict[str, dict[Hashable, list[int]]] = {}
        for kind, names in self._namings.items():
            table = tables[kind] = {}
            for row, name in enumerate(names):
                table.setdefault(name, []).append(row)
            table.pop(None, None)
        return tables

    @property
    def _tables(self) -> list[dict[Hashable, list[int]]]:
        return list(self._by_kind.values())

    @cached_property
    def _by_text(self) -> dict[str, Hashable]:
        return {name_of(name): name for table in self._tables[::-1] for name in table}


def for_each(option: str, given: Any, family: Family, default: Any = None) -> list[Any]:
    """Without a default, a dict must cover every hypothesis."""
    if isinstance(given, str) or not np.iterable(given):
        return [given] * len(family)
    values = list(Names(family.keys, family.labels).for_each(option, given, default))
    if len(values) != len(family):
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
    names = [name for tier in given for name in tier]
    return numbers[Names(family.keys, family.labels).owners("tiers", names, every=True)]
