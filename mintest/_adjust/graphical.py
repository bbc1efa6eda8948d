"""The closed test whose subsets take their weights from a graph."""

from dataclasses import replace

import numpy as np

from mintest._adjust.stepdown import Adjusted, single_step
from mintest._core.arrays import Bools, Floats
from mintest._null.graph import Graph
from mintest._null.law import NullLaw


def by_graph(law: NullLaw, graph: Graph, testable: Bools) -> Adjusted:
    """`law` is of the rows that can be tested, and `graph` of all the rows."""
    graph = graph.only(testable)
    first = _single_steps(law, graph.weights)
    if law.bound == "bonferroni":
        alone, closed = _shortcut(law.pvalues, graph)
    else:
        alone = closed = _closure(law, graph, first.min())
    whole = float(first.min())
    if law.bound == "simes":  # which has no single step
        first = closed
    # With correlations, a smaller subset can be harder to reject than the whole family.
    columns = np.full((3, len(testable)), np.nan)
    columns[:, testable] = np.maximum(first, closed), closed, alone
    return Adjusted(
        first_step=columns[0],
        minp=columns[1],
        step_down=columns[1],
        own_minp=columns[2],
        own_step_down=columns[2],
        global_first_step=None,
        minp_pvalue=whole,
        combined=whole,
    )


def weighted_law(law: NullLaw, weights: Floats) -> NullLaw:
    """Of the hypotheses that have any weight."""
    # Rounded, so that weights which are equal but for rounding error count as equal.
    shares = tuple(float(f"{w:.12g}") for w in weights[weights > 0] / weights.max())
    plan = replace(law.plan.only(weights > 0), importance=shares, graph=None)
    return law.restricted(weights > 0, plan)


def over_weights(pvalues: Floats, weights: Floats) -> Floats:
    """Infinite where there is no weight, even if the p-value has underflowed."""
    with np.errstate(all="ignore"):
        return np.where(weights > 0, pvalues / weights, np.inf)


def _shortcut(pvalues: Floats, graph: Graph) -> tuple[Floats, Floats]:
    """Bretz and others' Algorithm 2: each step's own value, and the running maximum."""
    alone, closed, largest = np.ones(len(pvalues)), np.ones(len(pvalues)), 0.0
    while (levels := over_weights(pvalues, graph.weights)).min() < 1:
        row = int(levels.argmin())
        alone[row] = levels[row]
        closed[row] = largest = max(largest, levels[row])
        graph = graph.without(row)
    return alone, closed


def _closure(law: NullLaw, graph: Graph, whole: float) -> Floats:
    """`whole` is the p-value of the subset that holds every hypothesis."""
    closed, (subsets, weights) = np.maximum(law.pvalues, whole), graph.subsets()
    levels = over_weights(law.pvalues, weights)
    # No local p-value exceeds Bonferroni's. Starting from the largest bound, most
    # subsets turn out to be unable to raise any of their members' values.
    bounds = levels.min(axis=1)
    known = {weights[0].tobytes(): whole}
    for number in np.argsort(-bounds, kind="stable"):
        members, subset_weights = subsets[number], weights[number]
        if min(bounds[number], 1) > closed[members].min():
            if (key := subset_weights.tobytes()) not in known:
                known[key] = _single_steps(law, subset_weights, only_least=True).min()
            closed[members] = np.maximum(closed[members], known[key])
    return closed


def _single_steps(law: NullLaw, weights: Floats, only_least: bool = False) -> Floats:
    """Each hypothesis against the smallest weighted p-value of a subset, which may
    spend only its weights' sum of alpha."""
    held, pvalues = weights > 0, law.pvalues
    if law.bound == "bonferroni" or held.sum() < 2:
        return np.minimum(over_weights(pvalues, weights), 1)
    if law.bound == "simes":  # weighted as by Benjamini and Hochberg (1997)
        at_most = (pvalues <= pvalues[:, None]) @ weights
        return np.minimum(over_weights(pvalues, at_most * held), 1)
    local, steps = weighted_law(law, weights), np.ones(len(weights))
    asked = np.argsort(local.weighted_p)[:1] if only_least else slice(None)
    chances = np.maximum(
        single_step(local, local.weighted_p[asked]), local.pvalues[asked]
    )
    steps[np.flatnonzero(held)[asked]] = np.minimum(chances / weights.sum(), 1)
    return steps
