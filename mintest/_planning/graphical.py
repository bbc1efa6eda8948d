"""A graph's closed test, in many draws at once."""

from functools import cached_property

import numpy as np

from mintest._adjust.graphical import over_weights, weighted_law
from mintest._adjust.intervals import critical_level
from mintest._core.arrays import Bools, Floats
from mintest._null.asymptotic.integrated import AsymptoticLaw
from mintest._null.graph import Graph
from mintest._planning.study import PlannedStudy


class GraphTest:
    def __init__(self, study: PlannedStudy, graph: Graph) -> None:
        self._study, self._graph = study, graph

    def __call__(self, pvalues: Floats) -> Bools:
        """Which of k hypotheses each of B draws rejects, (k, B)."""
        if self._study.options.method.bound == "bonferroni":
            return self._by_shortcut(pvalues)
        kept = np.zeros(pvalues.shape, dtype=bool)
        for members, cuts in self._subsets:
            held = cuts > 0
            kept[members] |= (pvalues[held] > cuts[held, None]).all(axis=0)
        return ~kept

    @cached_property
    def _subsets(self) -> list[tuple[Bools, Floats]]:
        """Each one's members, and the p-values at which it is rejected."""
        members, weights = self._graph.subsets()
        distinct, places = np.unique(weights, axis=0, return_inverse=True)
        cuts = np.array([local_level(self._study, own) * own for own in distinct])
        return list(zip(members, cuts[places.ravel()], strict=True))

    def _by_shortcut(self, pvalues: Floats) -> Bools:
        """Draws that have rejected the same hypotheses share their graph."""
        alpha, rejected = self._study.options.alpha, np.zeros(pvalues.shape, dtype=bool)
        step = {frozenset[int](): (self._graph, np.arange(pvalues.shape[1]))}
        while step:
            groups, step = step, {}
            for done, (graph, draws) in groups.items():
                hits = over_weights(pvalues[:, draws].T, graph.weights) <= alpha
                firsts = np.where(hits.any(axis=1), hits.argmax(axis=1), -1)
                for row in np.unique(firsts[firsts >= 0]).tolist():
                    branch, key = draws[firsts == row], done | {row}
                    rejected[row, branch] = True
                    later, others = step.get(key) or (graph.without(row), branch[:0])
                    step[key] = later, np.append(others, branch)
        return rejected


def local_level(study: PlannedStudy, weights: Floats) -> float:
    """The p-value, over its weight, that rejects a subset with these weights."""
    alpha, bound = study.options.alpha, study.options.method.bound
    held = np.count_nonzero(weights)
    if held < 2 or bound == "bonferroni":
        return alpha
    law = AsymptoticLaw(study.family, study.plan, study.plan.by_tier[0], bound)
    level = critical_level(weighted_law(law, weights), None, alpha * weights.sum())
    return float(level * held / weights.sum())  # the law's weights have a mean of 1
