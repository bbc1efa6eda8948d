"""A family's tiers, weights and logical constraints, in words."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TypeVar

from mintest._report.contents import wording
from mintest._report.contents.names import Outline
from mintest._report.contents.panel import Panel
from mintest._report.phrases import Phrase, join, phrase

_Value = TypeVar("_Value", int, float)


def sentences(panel: Panel, intervals: bool = False) -> list[Phrase]:
    graph = (
        "Hypotheses pass on their shares of alpha along a graph (Bretz et al., 2009)."
    )
    logical = "The step-down uses the logical constraints among the hypotheses."
    return [
        *_tiers(panel, intervals),
        _importance(panel),
        phrase(graph * panel.result.graph),
        phrase(logical * panel.result.logical),
    ]


def _tiers(panel: Panel, intervals: bool) -> list[Phrase]:
    tiers = wording.tiers(panel.result)
    if not any(tiers):
        return []
    rule = phrase(
        "Tiers are tested in order: a hypothesis is rejected only once all in earlier "
        "tiers are.",
        " Intervals are simultaneous only within a tier." * intervals,
    )
    if any(panel.tiers):  # the rows show them
        return [rule]
    members = sorted(_members(tiers, panel.outline).items())
    listed = (phrase(f"Tier {tier} holds ", names, ".") for tier, names in members)
    return [rule, join(" ", listed)]


def _importance(panel: Panel) -> Phrase:
    if panel.result.importance is None:
        return ()
    weights = list(map(float, panel.result.importance))
    members = _members(weights, panel.outline)
    usual, count = Counter(weights).most_common(1)[0]
    order = sorted(members, reverse=True)
    if count > 1:
        order.sort(key=lambda weight: weight == usual)
        members[usual] = phrase("the rest" if len(members) > 1 else "all")
    parts = [phrase(f"{weight:.4g} (", members[weight], ")") for weight in order]
    return phrase("Hypotheses have importance weights of ", wording.listed(parts), ".")


def _members(values: Sequence[_Value], outline: Outline) -> dict[_Value, Phrase]:
    """The names of the rows with each value; a whole group goes by its heading."""
    in_group = defaultdict(set)
    for group, value in zip(outline.groups, values, strict=True):
        in_group[group].add(value)
    names: dict[_Value, dict[Phrase, None]] = defaultdict(dict)
    for i, (group, value) in enumerate(zip(outline.groups, values, strict=True)):
        names[value][
            group if group and len(in_group[group]) == 1 else outline.full(i)
        ] = None
    return {value: join("; ", own) for value, own in names.items()}
