"""The terms of a fit's formula, and the coefficients that each holds."""

import re
from collections.abc import Sequence
from typing import Any

import patsy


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


def terms_in_names(names: Sequence[str]) -> dict[str, list[int]]:
    """Where only the names are left of a formula: "C(arm)[T.b]" is in "C(arm)"."""
    terms: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        term = re.sub(r"\[[^\]]*\](?=:|$)", "", name)
        terms.setdefault(term, []).append(position)
    return terms
