"""The `labels` option: which of its keys name something here, and which are slips."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from mintest._core.labels import Label, factors_in
from mintest._core.messages import suggest
from mintest._report.view import ResultView

# One letter wrong in five, or one missing from three, is a slip of the keyboard.
_NEAR_MISS = 0.8


def key_of(name: object) -> Hashable:
    """One spelling for 25, 25.0 and "25", which name the same arm."""
    if isinstance(name, tuple):
        return tuple(key_of(part) for part in name)
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(name))


def column_and_level(outcome: object) -> tuple[str, str | None]:
    """The parts of "region = north". An outcome that is no level has None."""
    column, sign, level = str(outcome).partition(" = ")
    return column, level if sign else None


def factorial_parts(label: Label) -> list[tuple[str, ...]]:
    """Each factor and its two levels in "(a: 1 vs 0) x (b: 1 vs 0)"; else nothing."""
    crossed = re.fullmatch(r"\((.+)\) x \((.+)\)", label.name)
    effects = crossed.groups() if crossed else [label.name]
    found = [re.fullmatch(r"(.+?): (.+) vs (.+)", effect) for effect in effects]
    parts = [match.groups() for match in found if match]
    return parts if len(parts) == len(found) and label.factor and not label.arms else []


def read_labels(
    given: Mapping[Any, str] | None, families: Sequence[ResultView]
) -> dict[Hashable, str]:
    """The display names that apply. A codebook may hold many that do not."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            "labels must be a dict from names to display names, such as "
            f"{{'y1': 'Earnings'}}, not {type(given).__name__}."
        )
    if not given:
        return {}
    labels = {key_of(key): text for key, text in given.items()}
    shown: dict[Hashable, None] = {}  # a set that keeps its order, for the message
    owners: dict[Hashable, set[str]] = defaultdict(set)
    for result in families:
        for label in result.labels:
            levels = list(_levels(label, result))
            names = [label.outcome, label.name, label.factor, result.by]
            names += [factor for factor, _ in factors_in(label.name)]
            names += [factor for factor, *_ in factorial_parts(label)]
            names += [value for _, value in levels] + levels
            shown.update((key_of(name), None) for name in names if name is not None)
            for variable, value in levels:
                if key_of((variable, value)) not in labels:
                    owners[key_of(value)].add(str(variable))
    known = {*shown, *(name for result in families for name in _in_the_note(result))}
    # The columns inside a name, as in np.log(income), are no slips either.
    known.update(*(re.findall(r"\w+", name) for name in known if isinstance(name, str)))
    for label in (label for result in families for label in result.labels):
        for name in (
            label.outcome or label.name,
            *(label.subgroups or [label.subgroup]),
        ):
            column, level = column_and_level(name)
            known.update([] if level is None else [column, key_of((column, level))])
    _check_unused(labels, shown, known)
    used = {key: text for key, text in labels.items() if key in known}
    for key, text in used.items():
        if not isinstance(text, str):
            raise TypeError(f"labels[{key!r}] must be a string, not {text!r}.")
        if len(owners[key]) > 1:
            first, second, *_ = sorted(owners[key])
            raise ValueError(
                f"labels has the key {key!r}, which is a value of both {first!r} and "
                f"{second!r}. Say which with a pair, such as {(first, key)!r}."
            )
    # Stata's codebook has an empty text for each variable without a label.
    return {key: text for key, text in used.items() if text}


def _levels(label: Label, result: ResultView) -> Iterator[tuple[str | None, Any]]:
    if label.arms:
        yield from ((label.factor, arm) for arm in label.arms)
    elif parts := factorial_parts(label):
        yield from ((factor, level) for factor, *levels in parts for level in levels)
    else:
        yield from (pair for pair in factors_in(label.name) if pair[1] is not None)
    if label.subgroup is not None:
        yield from ((result.by, v) for v in label.subgroups or (label.subgroup,))
        if result.by and ", " in result.by:  # the columns that it crosses
            yield from zip(
                result.by.split(", "), str(label.subgroup).split(", "), strict=False
            )


def _in_the_note(result: ResultView) -> Iterator[str]:
    for names in (
        *(result.controls or ()),
        result.strata,
        result.cluster,
        result.weights,
        *(statement.variables for statement in result.statements),
    ):
        for name in names or ():
            yield from (name, *(factor for factor, _ in factors_in(name)))


def _check_unused(
    labels: Mapping[Hashable, str], shown: Mapping[Hashable, None], known: set[Hashable]
) -> None:
    """Refuse a key that nearly names a row which has no display name."""
    unused = [key for key in labels if key not in known]
    unlabelled = {str(name).casefold(): name for name in shown if name not in labels}
    for key in unused:
        start = (
            f"labels has the key {key!r}, which is no outcome, coefficient, arm or "
            "subgroup here."
        )
        text = str(key).casefold()
        for near in get_close_matches(text, unlabelled, cutoff=_NEAR_MISS):
            # item2 is a sibling of item1, not a slip for it.
            if near == text or re.sub(r"\d+", "", near) != re.sub(r"\d+", "", text):
                raise ValueError(
                    f"{start} Did you mean {unlabelled[near]!r}? If not, drop the key, "
                    f"or give {unlabelled[near]!r} a display name too."
                )
        if len(unused) == len(labels) and key == unused[-1]:
            simple = (name for name in shown if type(name) is type(key))
            raise ValueError(f"{start} {suggest(key, simple)}")
