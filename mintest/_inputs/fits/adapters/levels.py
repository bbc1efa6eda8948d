"""Which levels of a factor each of its dummies compares."""

from typing import Any

import patsy

from mintest._core.labels import Label, variable_in


def arm_labels(spec: Any) -> dict[str, Label]:
    """For each treatment-coded dummy, the two levels that it compares."""
    if spec is None:
        return {}
    if isinstance(spec, patsy.DesignInfo):
        factors = {f.name(): info.categories for f, info in spec.factor_infos.items()}
    else:
        factors = {f: s.get("categories") for f, (_, s) in spec.encoder_state.items()}
    labels = {}
    for factor, categories in factors.items():
        levels = [] if categories is None else [str(level) for level in categories]
        dummies = {level: f"{factor}[T.{level}]" for level in levels}
        omitted = [level for level in levels if dummies[level] not in spec.column_names]
        if len(omitted) != 1:
            continue
        variable = variable_in(factor)
        for level in set(levels) - set(omitted):
            name = dummies[level]
            labels[name] = Label(name, factor=variable, arms=(level, omitted[0]))
    return labels
