"""The terms of a fit's formula, and the coefficients that each holds."""

import re
from collections.abc import Sequence
from typing import Any

import patsy

from mintest._core.labels import Label
from mintest._inputs.fits.adapters.levels import arm_labels

_LEVEL = re.compile(r"\[.*?\](?=:|$)")


def specification(model: Any) -> Any:
    """patsy's DesignInfo or formulaic's ModelSpec; None without a formula."""
    data = getattr(model, "data", None)
    spec = getattr(data, "model_spec", None)
    return getattr(data, "design_info", None) if spec is None else spec


def terms_of(spec: Any, names: Sequence[str]) -> dict[str, list[int]]:
    if spec is None:
        return {}
    position = {name: i for i, name in enumerate(names)}
    columns = list(spec.column_names)
    return {
        term.name() if isinstance(term, patsy.Term) else str(term): [
            position[name] for name in columns[span] if name in position
        ]
        for term, span in spec.term_slices.items()
    }


def labels_of(spec: Any, names: Sequence[str]) -> dict[str, Label]:
    """The levels that each dummy compares, unless its factor has lost one."""
    labels = arm_labels(spec)
    incomplete = {label.factor for name, label in labels.items() if name not in names}
    return {
        name: label for name, label in labels.items() if label.factor not in incomplete
    }


def terms_in_names(names: Sequence[str]) -> dict[str, list[int]]:
    """Where only the names are left of a formula: "C(arm)[T.b]" is in "C(arm)"."""
    terms: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        terms.setdefault(_without_levels(name), []).append(position)
    return terms


def _without_levels(name: str) -> str:
    """A level is any text in brackets after a factor, as in "band[T.(0, 1]]"."""
    depth = 0
    for place, character in enumerate(name):
        depth += (character == "(") - (character == ")")
        if character == "[" and not depth and (level := _LEVEL.match(name, place)):
            return name[:place] + _without_levels(name[level.end() :])
    return name
