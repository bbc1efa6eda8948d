"""What each hypothesis is called in a table or a plot."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mintest._core.labels import Label
from mintest._core.messages import suggest
from mintest._report.phrases import Phrase, join, phrase
from mintest._report.view import ResultView


def key_of(name: object) -> Hashable:
    """One spelling for 25, 25.0 and "25", which name the same arm."""
    if isinstance(name, tuple):
        return tuple(key_of(part) for part in name)
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(name))


@dataclass(frozen=True)
class Name:
    """The three parts of a hypothesis's name; any but the last may be empty."""

    outcome: Phrase
    subgroup: Phrase
    effect: Phrase


@dataclass(frozen=True)
class Outline:
    """A family's names, arranged so that nothing is said twice."""

    groups: list[Phrase]  # for each row, the heading that it stands under, if any
    stubs: list[Phrase]
    outcome: Phrase  # the outcome, where all rows share it and do not show it
    effect: Phrase  # likewise the coefficient or comparison

    def full(self, i: int) -> Phrase:
        return join(", ", [self.groups[i], self.stubs[i]])

    def opens_group(self, i: int) -> bool:
        return bool(self.groups[i]) and (i == 0 or self.groups[i] != self.groups[i - 1])


class Namer:
    """Applies the user's `labels`, having checked them against the families."""

    def __init__(
        self, families: Iterable[ResultView], labels: Mapping[Any, str] | None = None
    ) -> None:
        if not isinstance(labels, Mapping | None):
            raise TypeError(
                "labels must be a dict from names to display names, such as "
                f"{{'y1': 'Earnings'}}, not {type(labels).__name__}."
            )
        self._labels = {key_of(key): text for key, text in (labels or {}).items()}
        _check_labels(self._labels, families)

    def variable(self, name: object) -> Phrase:
        if name is None:
            return ()
        return phrase(self._labels.get(key_of(name), str(name)))

    def level(self, variable: str | None, value: object) -> Phrase:
        text = self._level_label(variable, value)
        return phrase(str(key_of(value)) if text is None else text)

    def names(self, result: ResultView, *, by_arms: bool = True) -> list[Name]:
        """Each row's name; without `by_arms`, coefficients stay as in the index."""
        labels = result.labels
        # "25 vs 0" is clear only where every row compares levels of one variable.
        mixed = len({label.factor if label.arms else None for label in labels}) > 1
        coefficients = defaultdict(set)
        for label in labels:
            coefficients[label.outcome, label.factor, label.arms].add(label.name)

        def effect(label: Label) -> Phrase:
            shared = len(coefficients[label.outcome, label.factor, label.arms]) > 1
            named = key_of(label.name) in self._labels
            if label.arms is None or shared or named or not by_arms:
                return self.variable(label.name)
            arms = join(" vs ", (self.level(label.factor, arm) for arm in label.arms))
            prefix = self.variable(label.factor) if mixed else ()
            return join(": ", [prefix, arms])

        return [
            Name(
                self.variable(label.outcome),
                self._subgroup(result.by, label.subgroup),
                effect(label),
            )
            for label in labels
        ]

    def outline(self, result: ResultView, *, by_arms: bool = True) -> Outline:
        """The last part that varies is the stub; those before it head a group."""
        names = self.names(result, by_arms=by_arms)
        outcomes = len({label.outcome for label in result.labels}) > 1
        effects = len({label.name for label in result.labels}) > 1
        effects = effects or not (outcomes or names[0].subgroup)
        paths = []
        for name in names:
            parts = [name.outcome if outcomes else (), name.subgroup]
            path = [part for part in parts if part]
            paths.append([*path, name.effect] if effects or not path else path)
        return Outline(
            groups=[join(", ", path[:-1]) for path in paths],
            stubs=[path[-1] for path in paths],
            outcome=() if outcomes else names[0].outcome,
            effect=() if effects else names[0].effect,
        )

    def _level_label(self, variable: str | None, value: object) -> str | None:
        either = self._labels.get(key_of(value))
        return self._labels.get(key_of((variable, value)), either)

    def _subgroup(self, by: str | None, value: object) -> Phrase:
        if value is None:
            return ()
        if self._level_label(by, value) is not None:
            return self.level(by, value)
        return join(" = ", [self.variable(by), self.level(by, value)])


def _check_labels(
    labels: Mapping[Hashable, str], families: Iterable[ResultView]
) -> None:
    known: dict[Hashable, None] = {}  # a set that keeps its order, for the message
    owners: dict[Hashable, set[str]] = defaultdict(set)
    for result in families:
        for label in result.labels:
            levels = [(label.factor, arm) for arm in label.arms or ()]
            if label.subgroup is not None:
                levels.append((result.by, label.subgroup))  # type: ignore[arg-type]
            names = [label.outcome, label.name, label.factor, result.by]
            names += [value for _, value in levels] + levels
            known.update((key_of(name), None) for name in names if name is not None)
            for variable, value in levels:
                if key_of((variable, value)) not in labels:
                    owners[key_of(value)].add(str(variable))
    for key, text in labels.items():
        if key not in known:
            simple = (name for name in known if type(name) is type(key))
            raise ValueError(
                f"labels has the key {key!r}, which is no outcome, coefficient, arm "
                f"or subgroup here. {suggest(key, simple)}"
            )
        if not isinstance(text, str):
            raise TypeError(f"labels[{key!r}] must be a string, not {text!r}.")
        if len(owners[key]) > 1:
            first, second, *_ = sorted(owners[key])
            raise ValueError(
                f"labels has the key {key!r}, which is a value of both {first!r} and "
                f"{second!r}. Say which with a pair, such as {(first, key)!r}."
            )
