"""A planned study: its effects, their covariance and the test to be run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.messages import check_choice, listing
from mintest._core.options import Options
from mintest._core.tolerances import AS_PRINTED
from mintest._evidence import Evidence
from mintest._inputs.estimates import family_of_estimates, read_estimates
from mintest._null import margins
from mintest._null.asymptotic import sphere
from mintest._null.plan import Plan
from mintest._null.problem import pose

BATCH = 8192
# Each subset has weights and a critical value of its own; this many take seconds.
_MOST_IN_A_GRAPH, _MOST_BY_SHORTCUT = 8, 20


@dataclass(frozen=True)
class PlannedStudy:
    """The family's estimates are the true effects; its covariance is for one unit."""

    family: Family
    plan: Plan
    options: Options
    needs_all: bool = False  # a success is to name every real effect

    @property
    def weights(self) -> Floats:
        """In the first step."""
        return self.plan.graph.weights if self.plan.graph else self.plan.weights

    @cached_property
    def loadings(self) -> Floats:
        """L, such that the statistics are L times independent normals."""
        return sphere.loadings_of(*self.family.spectrum)

    @cached_property
    def shift(self) -> Floats:
        """The mean of those normals for one unit. It grows as the root of `nobs`."""
        return np.linalg.lstsq(self.loadings, self.family.statistics, rcond=None)[0]

    @cached_property
    def tiers(self) -> list[tuple[Bools, PlannedStudy]]:
        """Each tier's members, and the study of them alone."""
        if len(self.plan.by_tier) == 1:
            return [(self.plan.by_tier[0], self)]
        return [
            (members, PlannedStudy(self.family.only(members), plan, self.options))
            for members, plan in zip(
                self.plan.by_tier, self.plan.tier_plans, strict=True
            )
        ]

    @property
    def false_nulls(self) -> Bools:
        return self.plan.oriented(self.family.effects) > 0

    def noise(self, count: int) -> Iterator[Floats]:
        """Batches of the independent normals, centred, one draw a column."""
        return map(special.ndtri, uniforms(self.family.rank, count))

    def statistics(self, noise: Floats, nobs: float) -> Floats:
        return self.loadings @ noise + np.sqrt(nobs) * self.family.statistics[:, None]

    def pvalues(self, statistics: Floats) -> Floats:
        """The raw p-values of draws, one draw a column."""
        oriented = self.plan.oriented(statistics.T)
        return margins.pvalues_of(oriented, self.plan.two_sided, np.inf).T


def uniforms(dimension: int, count: int) -> Iterator[Floats]:
    """Batches of the same scrambled Sobol points every time, one point a column."""
    engine = qmc.Sobol(dimension, bits=30, seed=0)
    for _ in range(count // BATCH):
        yield np.ascontiguousarray(engine.random(BATCH).T) + 2.0**-31  # never 0


def read_study(effects: Any, cov: Any, success: Any, options: Options) -> PlannedStudy:
    check_choice("success", success, ("any", "all", None))
    if options.method.resamples:
        raise ValueError(
            f"method={options.method.name!r} needs data, and a planned study has none. "
            "Use method='asymptotic', its limit in large samples, or 'bonferroni'."
        )
    if options.logical or options.method.bound == "simes":
        asked, instead = "method='simes'", "method='bonferroni'"
        if options.logical:
            asked, instead = "logical=True", "logical=False"
        raise ValueError(
            f"The power of {asked} is not worked out. Plan with {instead}, whose power "
            "is never larger."
        )
    labels, values, matrix = read_estimates(effects, cov, "effects")
    most = (
        _MOST_BY_SHORTCUT if options.method.bound == "bonferroni" else _MOST_IN_A_GRAPH
    )
    if options.graph is not None and len(labels) > most:
        raise ValueError(
            f"The power of a graph is worked out for up to {_MOST_IN_A_GRAPH} "
            f"hypotheses, and there are {len(labels)}. Plan with method='bonferroni', "
            f"which takes {_MOST_BY_SHORTCUT} and is never more powerful, or with "
            "tiers."
        )
    unlabelled = family_of_estimates(np.zeros(len(labels)), matrix, None)
    null = replace(unlabelled, labels=labels)
    plan = pose(Evidence.of(null), options).with_global_test(options).plan
    family = replace(null, estimates=values)
    _check_effects_are_possible(family)
    if success == "all" and not (plan.oriented(family.effects) > 0).any():
        raise ValueError(
            "success='all' asks for every real effect, and there is none: each is zero "
            "or points away from its alternative. Check effects and alternative."
        )

    # The integration's small error depends on the order, so the user's is dropped.
    scores = family.statistics
    signature = family.corr @ (2 + np.arctan(scores))
    sides = plan.signs + plan.two_sided
    order = np.lexsort((signature.round(9), plan.weights, sides, scores.round(12)))
    return PlannedStudy(
        family_of_estimates(values[order], matrix[np.ix_(order, order)], None),
        replace(
            plan,
            alternatives=tuple(plan.alternatives[i] for i in order),
            importance=plan.importance and tuple(plan.importance[i] for i in order),
            tiers=plan.tiers and tuple(plan.tiers[i] for i in order),
            graph=plan.graph and plan.graph.only(order),
        ),
        options,
        needs_all=success == "all",
    )


def _check_effects_are_possible(family: Family) -> None:
    """Where some estimates determine the rest, their means must obey the same rule."""
    values, vectors = family.spectrum
    ruled_out = vectors[:, values == 0]
    misfit = np.abs(ruled_out @ (family.statistics @ ruled_out))
    if misfit.max() > AS_PRINTED * np.abs(family.statistics).max():
        names = [family.keys[i] for i in np.flatnonzero(misfit > 0.01 * misfit.max())]
        raise ValueError(
            f"The effects of {listing(names)} contradict cov: it is singular, so some "
            "of them determine the rest. Give effects that agree, unrounded, or drop "
            "a redundant hypothesis."
        )
