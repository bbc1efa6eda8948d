"""What each hypothesis is called in a table or a plot."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mintest._core.facts import DIFFERENCE, Scale
from mintest._core.labels import Label, factors_in
from mintest._report.contents.display_names import (
    column_and_level,
    factorial_parts,
    key_of,
    read_labels,
)
from mintest._report.phrases import Markup, Phrase, capitalised, join, phrase
from mintest._report.view import ResultView

_BETWEEN_SUBGROUPS = {
    "outcome": "Difference: ",
    "ratio": "Ratio: ",
    "percent": "Contrast: ",
}
_TIMES = Markup.of(r" $\times$ ", " \u00d7 ", " &times; ")


@dataclass(frozen=True)
class Name:
    """The parts of a hypothesis's name; any but the effect may be empty."""

    outcome: Phrase
    subgroup: Phrase
    effect: Phrase
    arms: tuple[Phrase, ...]  # the two that it compares, where known
    level: tuple[Phrase, ...] = ()  # the two sides of an outcome such as "sex = Boy"
    part: Phrase = ()  # where a comparison has several rows: "lower bound"

    @property
    def comparison(self) -> Phrase:
        return join(", ", [self.effect, self.part])


@dataclass(frozen=True)
class Outline:
    """A family's names, arranged so that nothing is said twice."""

    groups: list[Phrase]  # for each row, the heading that it stands under, if any
    stubs: list[Phrase]
    outcome: Phrase  # the outcome, where all rows share it and do not show it
    effect: Phrase  # likewise the coefficient or comparison

    def full(self, i: int) -> Phrase:
        return join(", ", [self.groups[i], self.stubs[i]])


def parts(result: ResultView) -> list[str]:
    """Each name's ending, such as "lower bound", if that only spells out its scale."""
    endings = (label.name.rpartition(", ") for label in result.labels)
    return [
        ending if start and scale != DIFFERENCE and ending.endswith(scale.name) else ""
        for (start, _, ending), scale in zip(endings, result.row_scales, strict=True)
    ]


def whole_labels(result: ResultView) -> list[Label]:
    """Without those endings."""
    return [
        replace(label, name=label.name.removesuffix(f", {part}")) if part else label
        for label, part in zip(result.labels, parts(result), strict=True)
    ]


class Namer:
    """Applies the user's `labels`, having checked them against the families."""

    def __init__(
        self,
        families: Iterable[ResultView],
        labels: Mapping[Any, str] | None = None,
        beside: bool = False,
        marked: bool = True,
    ) -> None:
        """`beside` if each family has headings of its own. Rows need not be `marked`
        with their scales where each scale has an axis."""
        families, self._beside, self._marked = list(families), beside, marked
        self._labels = read_labels(labels, families)
        self._scales = {scale for result in families for scale in result.row_scales}

    def headed_scale(self, result: ResultView) -> Scale | None:
        """The one that a heading is to name; None if the rows do, or nothing need."""
        scales = set(result.row_scales) if self._beside else self._scales
        return (
            next(iter(scales))
            if len(scales) == 1 and self._scales != {DIFFERENCE}
            else None
        )

    def marks_rows(self, result: ResultView) -> bool:
        """Whether each row must say what its estimate is."""
        mixed = self._scales != {DIFFERENCE} and self.headed_scale(result) is None
        return mixed and self._marked

    def variable(self, name: object) -> Phrase:
        if name is None:
            return ()
        return phrase(self._labels.get(key_of(name), str(name)))

    def outcome(self, name: object) -> Phrase:
        """As `variable`, but "event = Yes" also takes the names of its two parts."""
        return join(" = ", self._sides(name)) or self.variable(name)

    def _sides(self, name: object) -> tuple[Phrase, ...]:
        column, level = column_and_level(name)
        if level is None or key_of(name) in self._labels:
            return ()
        # A bare key such as 0 names an arm, so only a pair names this level.
        return self.variable(column), phrase(
            self._labels.get(key_of((column, level)), level)
        )

    def term(self, name: str) -> Phrase:
        """A term or a coefficient in words: "arm = b" for "C(arm)[T.b]"."""
        stem = re.sub(r" \([^()]*\)$", "", name)  # "x (2)" is x in equation 2
        if key_of(name) in self._labels or not (factors := factors_in(stem)):
            return self.variable(name)
        parts = [
            self.variable(factor)
            if level is None
            else phrase(self.variable(factor), " = ", self.level(factor, level))
            for factor, level in factors
        ]
        return phrase(join(_TIMES, parts), name[len(stem) :])

    def level(self, variable: str | None, value: object) -> Phrase:
        text = self._level_label(variable, value)
        return phrase(str(key_of(value)) if text is None else text)

    def names(self, result: ResultView, *, by_arms: bool = True) -> list[Name]:
        """Each row's name; without `by_arms`, coefficients stay as in the index."""
        labels = whole_labels(result)
        # "25 vs 0" is clear only where every row compares levels of one variable.
        mixed = len({label.factor if label.arms else None for label in labels}) > 1
        coefficients = defaultdict(set)
        for label in labels:
            coefficients[label.outcome, label.factor, label.arms].add(label.name)

        terms = {label.name: self.term(label.name) for label in labels}
        alike = Counter(terms.values())
        terms = {n: t if alike[t] == 1 else self.variable(n) for n, t in terms.items()}

        levels = {arm for label in labels for arm in label.arms or ()}

        def arm(label: Label, value: str) -> Phrase:
            # Over a column, a bare 0 or True would say nothing.
            bare = levels <= {"0", "1", "0.0", "1.0", "False", "True"}
            named = self._level_label(label.factor, value) is not None
            prefix = self.variable(label.factor) if bare and not named else ()
            return join(" = ", [prefix, self.level(label.factor, value)])

        def effect(label: Label) -> Phrase:
            shared = len(coefficients[label.outcome, label.factor, label.arms]) > 1
            named = key_of(label.name) in self._labels
            if named or not by_arms:
                return self.variable(label.name)
            if factors := factorial_parts(label):
                return self._crossed(factors)
            if label.arms is None or shared:
                return terms[label.name]
            arms = join(" vs ", (self.level(label.factor, arm) for arm in label.arms))
            prefix = self.variable(label.factor) if mixed else ()
            return join(": ", [prefix, arms])

        names = [
            Name(
                self.outcome(label.outcome),
                self._subgroup(result.by, label, scale),
                effect(label)
                if label.outcome or label.arms
                else self.outcome(label.name),
                tuple(arm(label, value) for value in label.arms or ()),
                self._sides(label.outcome),
            )
            for label, scale in zip(labels, result.row_scales, strict=True)
        ]
        return self._with_scales(names, result)

    def _with_scales(self, names: list[Name], result: ResultView) -> list[Name]:
        of_outcome = defaultdict(set)
        for name, scale in zip(names, result.row_scales, strict=True):
            of_outcome[name.outcome].add(scale)
        marks, found = self.marks_rows(result), []
        for name, part, scale in zip(
            names, parts(result), result.row_scales, strict=True
        ):
            mark = f" ({scale.name})"
            if part:
                name = replace(name, part=phrase(part))
            elif marks and name.outcome and len(of_outcome[name.outcome]) == 1:
                name = replace(name, outcome=phrase(name.outcome, mark))
            elif marks:
                name = replace(name, effect=phrase(name.effect, mark))
            found.append(name)
        return found

    def outline(
        self,
        result: ResultView,
        *,
        by_arms: bool = True,
        show_outcome: bool = False,
        show_effect: bool = False,
    ) -> Outline:
        """The last part that varies is the stub; those before it head a group."""
        names = self.names(result, by_arms=by_arms)
        outcomes = len({label.outcome for label in result.labels}) > 1
        show_outcome = show_outcome or self.marks_rows(result)
        outcomes = outcomes or (show_outcome and bool(names[0].outcome))
        effects = len({label.name for label in whole_labels(result)}) > 1
        effects = effects or len({name.effect for name in names}) > 1
        effects = effects or show_effect or not (outcomes or names[0].subgroup)
        paths = []
        for name in names:
            parts = [name.outcome if outcomes else (), name.subgroup]
            path = [part for part in parts if part]
            if effects or not path:
                path.append(name.comparison)
            elif name.part:
                path.append(capitalised(name.part))
            paths.append(path)
        return Outline(
            groups=[join(", ", path[:-1]) for path in paths],
            stubs=[path[-1] for path in paths],
            outcome=() if outcomes else names[0].outcome,
            effect=() if effects else names[0].effect,
        )

    def _level_label(self, variable: str | None, value: object) -> str | None:
        either = self._labels.get(key_of(value))
        return self._labels.get(key_of((variable, value)), either)

    def _crossed(self, factors: list[tuple[str, ...]]) -> Phrase:
        effects = [
            phrase(self.variable(f), ": ", self.level(f, a), " vs ", self.level(f, b))
            for f, a, b in factors
        ]
        return join(
            _TIMES, (phrase("(", e, ")") if factors[1:] else e for e in effects)
        )

    def _moderator(self, words: object) -> Phrase:
        """Either "sex = Boy" or, for a slope, "age, for one unit"."""
        column, comma, rest = str(words).rpartition(", ")
        if (
            comma
            and column_and_level(words)[1] is None
            and key_of(words) not in self._labels
        ):
            return phrase(self.variable(column), comma, rest)
        return self.outcome(words)

    def _crossed_subgroups(self, by: str, values: Iterable[object]) -> Phrase:
        """As in "sex = Boy, half = 1", where `by` joins several columns."""
        columns, names = by.split(", "), []
        for value in values:
            levels = str(value).split(", ")
            if (
                len(levels) != len(columns)
                or len(columns) == 1
                or self._level_label(by, value)
            ):
                return ()
            pairs = zip(columns, levels, strict=True)
            names.append(
                join(
                    ", ",
                    (
                        join(" = ", [self.variable(c), self.level(c, v)])
                        for c, v in pairs
                    ),
                )
            )
        return join(" vs ", names)

    def _subgroup(self, by: str | None, label: Label, scale: Scale) -> Phrase:
        if label.subgroup is None:
            return ()
        values = label.subgroups or (label.subgroup,)
        name = join(" vs ", (self.level(by, value) for value in values))
        if by is None:  # then each value is already words, such as "sex = Boy"
            first, *others = map(self._moderator, values)
            start = phrase(self.variable(column_and_level(values[0])[0]), " = ")
            levels = (
                o[len(start) :] if o[: len(start)] == start else o for o in others
            )
            name = join(" vs ", [first, *levels])
        elif crossed := self._crossed_subgroups(by, values):
            name = crossed
        elif any(self._level_label(by, value) is None for value in values):
            name = join(" = ", [self.variable(by), name])
        return phrase(_BETWEEN_SUBGROUPS[scale.unit] * (len(values) > 1), name)
