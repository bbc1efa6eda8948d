"""The coefficients of log, logit and Cox models, shown as ratios."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from mintest._core.facts import DIFFERENCE, Scale
from mintest._core.labels import describe
from mintest._core.messages import check_choice, suggest
from mintest._core.options import ScaleName
from mintest._evidence import Evidence
from mintest._inputs.fits.blocks import Tested
from mintest._pivots.logarithm import Logarithm
from mintest._pivots.pivot import spliced


def read_scales(given: Any, tested: Mapping[Any, Tested]) -> list[Scale | None]:
    """For each row, the scale to exponentiate it to, if any."""
    asked = given if isinstance(given, Mapping) else dict.fromkeys(tested, given)
    for name in asked.keys() - tested.keys():
        raise ValueError(
            f"scale names {name!r}, which is no fit. {suggest(name, tested)}"
        )
    return [
        scale
        for name, item in tested.items()
        for scale in [_scale(asked.get(name) or "difference", name, item)]
        * len(item.positions)
    ]


def exponentiated(evidence: Evidence, scales: list[Scale | None]) -> Evidence:
    if not any(scales):
        return evidence
    table = evidence.table
    shown = tuple(
        new or old
        for new, old in zip(
            scales, table.scales or [DIFFERENCE] * len(table), strict=True
        )
    )
    pivots = [
        (rows, Logarithm(evidence.pivot.only(rows), scale))
        for scale in dict.fromkeys(filter(None, scales))
        for rows in [np.array([row_scale == scale for row_scale in scales])]
    ]
    return replace(
        evidence, table=table.shown_on(shown), pivot=spliced(evidence.pivot, pivots)
    )


def _scale(asked: Any, name: Any, item: Tested) -> Scale | None:
    check_choice("scale", asked, get_args(ScaleName))
    ratio, restrictions = item.fit.ratio, item.restrictions
    if asked == "difference":
        return None
    if ratio is None or (asked == "odds_ratio" and ratio != "odds ratio"):
        models = "logit" if asked == "odds_ratio" else "log, logit or Cox"
        raise ValueError(
            f"scale={asked!r} exponentiates the coefficients of a {models} model, and "
            f"the fit of {name!r} is none. Give scale as a dict that leaves it out, or "
            "use treatment_effects for a ratio of means."
        )
    others = np.delete(restrictions.matrix, list(item.fit.coefficients.default), axis=1)
    for row in (*restrictions.functions, *np.flatnonzero(others.any(axis=1))):
        raise ValueError(
            f"{describe(restrictions.labels[row])} is not the logarithm of a ratio "
            f"between groups, so scale={asked!r} does not apply. Leave it out."
        )
    if asked == "percent":
        what = ratio.removesuffix(" ratio").removeprefix("ratio of ")
        return Scale(
            f"percent change in {what}",
            0,
            False,
            "percent",
        )
    return Scale(ratio, 1, True, "ratio")
