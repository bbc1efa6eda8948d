"""Signs that an experiment's columns do not mean what they are taken to."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mintest._core.algebra import crossed, is_constant_within
from mintest._core.arrays import Ints

_CONTROL = re.compile(
    r"con?tro?ls?|controle|kontrolle|cn?tr?l|placebo|pbo|sham|vehicle|comparison"
    r"|comparator|reference|baseline|holdout|untreated|unexposed|none|nothing|no"
    r"|(no|non|not)(treat(ed|ment)?|intervention|program(me)?)|wait(ing)?list(control)?"
    r"|(usual|standard(of)?|routine)care|(treatment|care|business)asusual|tau|statusquo"
)
# What may stand beside those words: "2. Pure control group".
_FILLER = re.compile(r"group|arm|condition|pure|active|attention|matching|the|only|\w")
# With so few cluster labels, each in several strata, they are likelier to be numbers
# within a stratum than to be all the clusters of a study.
_FEW_LABELS = 10


def misplaced_control(treatment: str, arms: Sequence[Any]) -> list[str]:
    """A warning if the first arm is the control only by its place in an order."""
    named = [arm for arm in arms if _names_control(str(arm))]
    if not named or named[0] == arms[0]:
        return []
    return [
        f"The control arm is {arms[0]!r}, because it comes first in {treatment!r}, but "
        f"{named[0]!r} reads like the control. Pass control={named[0]!r}, or "
        f"control={arms[0]!r} to keep these comparisons."
    ]


def _names_control(label: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())
    return bool(
        _CONTROL.fullmatch("".join(w for w in words if not _FILLER.fullmatch(w)))
    )


def restarting_clusters(
    cluster: str, clusters: Ints, names: Sequence[str], strata: Ints, arms: Ints
) -> list[str]:
    """A warning if each stratum seems to number its own clusters from the start."""
    known = (clusters >= 0) & (strata >= 0) & (arms >= 0)
    clusters, strata, arms = clusters[known], strata[known], arms[known]
    if not known.any() or is_constant_within(strata, clusters):
        return []
    cells = crossed(clusters, strata)
    n_cells, n_labels = cells.max() + 1, np.count_nonzero(np.bincount(clusters))
    if n_cells == len(cells) or not is_constant_within(arms, cells):
        return []  # a label within a stratum is no group that was assigned whole
    if is_constant_within(arms, clusters):
        suspect = n_labels < _FEW_LABELS and n_cells > 2 * n_labels
    else:
        # In a staggered roll-out the strata are periods, and no cluster goes back.
        order = np.lexsort((strata, clusters))
        steps = np.diff(arms[order])[np.diff(clusters[order]) == 0]
        suspect = steps.min() < 0 < steps.max()
    if not suspect:
        return []
    return [
        f"The labels of {cluster!r} recur in several strata, and were taken for "
        f"{n_labels:,} clusters. If they restart in each stratum there are "
        f"{n_cells:,}: make them unique with "
        f"data.groupby({[*names, cluster]}).ngroup(). If the clusters do span the "
        "strata, pass the strata as controls instead, with C()."
    ]
