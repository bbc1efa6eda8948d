"""The third pass: sums over the units of the influences' products and cubes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.sample import LinearBlock, Sample
from mintest._covariance import hotelling
from mintest._inputs.experiment.doubts import restarting_clusters
from mintest._inputs.frames import Frame, as_levels
from mintest._lazy import few_clusters
from mintest._lazy.few_clusters import FewClusters
from mintest._lazy.fits import Fit
from mintest._lazy.query import Source, indicator
from mintest._lazy.scores import InEngine, Rows, Scores, combined, sum_of
from mintest._lazy.strata import bias_coefficients
from mintest._lazy.units import Part, Units

# By name, then by fit and outcome as far as they differ. Subgroups are the last axis.
Sums = dict[tuple[Any, ...], Floats]


@dataclass(frozen=True)
class Influences:
    gram: Floats  # (subgroups, columns, subgroups, columns)
    # By fit and outcome: the columns of its contrasts' scores, and any apart of terms.
    columns: dict[tuple[Fit, int], tuple[list[int], list[int]]]
    sums: Sums
    # The moments of `_covariance.hotelling`, and each fit's (subgroups, m, m) in them.
    moments: Floats
    pairs: dict[Fit, Ints]
    exact: bool  # or they are only the leading terms
    blocks: dict[Fit, list[LinearBlock]]  # for few clusters, each subgroup's design
    warnings: list[str]


def sum_influences(
    source: Source, fits: Sequence[Fit], cluster: str | None, unclustered: float
) -> Influences:
    """`unclustered` rows of the cells have no cluster."""
    cells = fits[0].cells
    units = Units(source, cells, cluster)
    by_row, warnings = [Rows(units, fit) for fit in fits], []
    few = cluster is not None and _stand_ins(fits) <= few_clusters.MOST_STAND_INS
    scorers: list[Any] = [(FewClusters if few else InEngine)(rows) for rows in by_row]
    asking = [_Questions(rows) for rows in by_row]
    if cluster and few:
        labels, of_groups, totals = units.collect_totals()
        column = Frame(labels.to_native())[cluster].rename(cells.layout.cluster)
        clusters = as_levels(column, "cluster column")[0]
        units.given(clusters, cluster)
        warnings = _restarting(fits[0], clusters, of_groups)
        for scorer in scorers:
            scorer.read(clusters, of_groups, totals)

    parts: list[Part] = []
    columns = {}
    tickets: dict[tuple[Any, ...], Any] = {}

    def placed(expressions: Sequence[Any]) -> list[int]:
        parts.extend(map(units.part, expressions))
        return list(range(len(parts) - len(expressions), len(parts)))

    for questions, scorer in zip(asking, scorers, strict=True):
        fit = questions.fit
        for number, outcome in fit.regression.outcomes.items():
            scores = scorer.scores(number, outcome.is_binary)
            own, terms = scores.own, scores.terms
            # A constant that multiplies the scores alone is not known before the pass.
            if terms and cells.layout.cov_type not in ("HC1", "CR1"):
                own, terms = [a + b for a, b in zip(own, terms, strict=True)], []
            columns[fit, number] = placed(own), placed(terms)
            questions.of_scores(number, scores, scorer.leverage)
        tickets |= {
            (name, fit, *rest): t for (name, *rest), t in questions.tickets.items()
        }
    gram = units.gram(parts)
    if cluster:
        tickets |= _count_clusters(units, by_row)

    pairs: dict[Fit, Ints] = {}
    exact, n_subgroups = False, cells.shape[0]
    if few:
        moments, pairs, exact = _exact_moments(fits, scorers, clusters)
        found = units.run(unclustered)
    else:
        parts = []
        for fit, scorer in zip(fits, scorers, strict=True):
            pairs[fit] = np.zeros((1, *[len(fit.weights)] * 2), dtype=np.intp)
            for (s, t), expression in scorer.direct.items():
                pairs[fit][0, s, t] = pairs[fit][0, t, s] = placed([expression])[0]
        direct = units.gram(parts).reshape(n_subgroups * len(parts), -1)
        steps = len(parts) * np.arange(n_subgroups)[:, None, None]
        pairs = {fit: places + steps for fit, places in pairs.items()}
        found = units.run(unclustered)
        moments = found[direct]
    sums = {key: found[ticket] for key, ticket in tickets.items()}
    blocks = {
        fit: scorer.blocks for fit, scorer in zip(fits, scorers, strict=True) if few
    }
    return Influences(
        found[gram], columns, sums, moments, pairs, exact, blocks, warnings
    )


class _Questions:
    """The sums that describe one fit, beyond its covariance."""

    def __init__(self, rows: Rows) -> None:
        """Here come all that add up rows, since few clusters' are collected early."""
        self.fit, self._units = fit, units = rows.fit, rows.units
        self.tickets: dict[tuple[Any, ...], Any] = {}
        a, m, total = rows.weights, len(rows.weights), rows.total
        self._products = {
            (s, t): total(a[s] * a[t]) for s in range(m) for t in range(s + 1)
        }
        plain = {pair: self._sum(value) for pair, value in self._products.items()}
        self.tickets["plain",] = [
            [plain[max(s, t), min(s, t)] for t in range(m)] for s in range(m)
        ]
        each = [combined(multiples, a) for multiples in fit.mixing]
        self.tickets["cubes",] = [self._sum(total(v * v * v)) for v in each]
        compared = [tuple(weights != 0) for weights in fit.regression.contrasts]
        masks = {arms: units.in_arms(arms) for arms in compared}
        for number, e in rows.residuals.items():
            square = units.let(2, e * e)
            powers = total(square), total(square * e)
            found = {
                arms: [self._sum(p * mask) for p in powers]
                for arms, mask in masks.items()
            }
            self.tickets["powers", number] = [found[arms] for arms in compared]
        self._within = total(rows.per_weight(fit.within)) if fit.standardised else None
        if units.cluster is None:
            return
        totals = [units.part(total(v)) for v in each]
        self.tickets["totals",] = [
            [units.sum(v, of=f) for f in (lambda x: x.abs(), *map(_power, (2, 3, 4)))]
            for v in totals
        ]
        size = units.part(rows.size)
        for number, e in rows.residuals.items():
            summed = units.part(total(e))
            self.tickets["means", number] = [
                units.sum(summed, size, of=lambda x, n, f=f: f(x / n.clip(1.0)))
                for f in map(_power, (2, 3))
            ]
        if fit.standardised and fit.cells.layout.strata is not None:
            scaled = units.part(total(rows.per_weight(bias_coefficients(fit))))
            self.tickets["imbalance",] = units.sum(scaled, of=_power(2))

    def of_scores(self, number: int, scores: Scores, leverage: Any) -> None:
        fit, units = self.fit, self._units
        binary = fit.regression.outcomes[number].is_binary
        doubtful = leverage is not None or scores.doubts or scores.moved
        if doubtful or (binary and scores.terms):
            own = [
                units.part(combined(multiples, scores.own)) for multiples in fit.mixing
            ]
            self.tickets["own", number] = [units.sum(v, of=_power(2)) for v in own]
        if leverage is not None:
            part = units.part(leverage)
            self.tickets["ignored", number] = [
                units.sum(v, part, of=lambda s, h: s * s * h) for v in own
            ]
        if scores.moved:
            moved = (units.part(combined(m, scores.moved)) for m in fit.mixing)
            self.tickets["moved", number] = [units.sum(v, of=_power(2)) for v in moved]
        if scores.doubts:
            doubts = [units.part(combined(m, scores.doubts)) for m in fit.mixing]
            self.tickets["ignored", number] = [
                units.sum(*both, of=lambda s, doubt: 2 * (s * doubt).abs())
                for both in zip(own, doubts, strict=True)
            ]
        if binary and fit.standardised:
            self.tickets["robust", number] = [
                units.sum(
                    units.part(scores.unbiased[0] * units.in_arms(arm)),
                    units.part(self._within * units.in_arms(arm)),
                    of=lambda s, w: s * s / (1 - w).clip(1e-12),
                )
                for arm in np.eye(fit.cells.shape[1], dtype=bool)
            ]
        elif binary:
            self.tickets["robust", number] = self._by_side(
                lambda multiples: combined(multiples, scores.unbiased), _power(2)
            )
            if ("squares",) not in self.tickets:
                self.tickets["squares",] = self._by_side(
                    self._squared_weights, _power(1)
                )

    def _sum(self, expression: Any) -> Ints:
        return self._units.sum(self._units.part(expression))

    def _squared_weights(self, multiples: Floats) -> Any:
        times = [
            multiples[s] * multiples[t] * (1 + (s != t)) for s, t in self._products
        ]
        return combined(np.array(times), self._products.values())

    def _by_side(self, column: Any, function: Any) -> list[list[Ints]]:
        """(comparisons, 2): in the arms that count upward, and downward."""
        units, fit = self._units, self.fit
        return [
            [
                units.sum(
                    units.part(column(multiples) * units.in_arms(arms)), of=function
                )
                for arms in (weights > 0, weights < 0)
            ]
            for multiples, weights in zip(
                fit.mixing, fit.regression.contrasts, strict=True
            )
        ]


def _power(n: int) -> Any:
    """By products, which engines find far quicker than powers."""
    return lambda x: x if n == 1 else x * _power(n - 1)(x)


def _stand_ins(fits: Sequence[Fit]) -> float:
    """For the fit that needs most."""
    return max(
        fit.moments.units.sum()
        * (1 + fit.moments.variables.n_controls)
        * (1 + (fit.moments.variables.weights is not None))
        for fit in fits
    )


def _count_clusters(units: Units, by_row: Sequence[Rows]) -> dict[tuple[Any, ...], Any]:
    def count(present: Any) -> Ints:
        return units.sum(units.part(present), of=lambda n: indicator(n > 0))

    def count_in_all(present: Any) -> int:
        return units.aggregate(indicator(units.whole(present) > 0))

    tickets: dict[tuple[Any, ...], Any] = {}
    for rows in by_row:
        fit = rows.fit
        sides = [
            tuple(s * w > 0) for w, s in product(fit.regression.contrasts, (1, -1))
        ]
        both = [tuple(w != 0) for w in fit.regression.contrasts]
        both *= not fit.regression.are_pairs.all()
        found = {
            arms: count(rows.present * units.in_arms(arms))
            for arms in dict.fromkeys(sides + both)
        }
        tickets["sides", fit] = [found[arms] for arms in sides]
        if both:
            tickets["compared", fit] = [found[arms] for arms in both]
        tickets["clusters", fit] = count(rows.present)
        tickets["in_all", fit] = count_in_all(rows.present)
        same = [
            other.present
            for other in by_row
            if other.fit.series.keys() == fit.series.keys()
        ]
        tickets["of_outcome", fit] = (
            count(sum_of(same)) if same[1:] else tickets["clusters", fit]
        )
    return tickets | {
        ("in_all",): count_in_all(sum_of(rows.present for rows in by_row))
    }


def _restarting(fit: Fit, clusters: Ints, cells: Ints) -> list[str]:
    layout = fit.cells.layout
    if layout.strata is None:
        return []
    rows = np.repeat(2 * cells, 2)  # since a label that is one row's is no cluster
    return restarting_clusters(
        str(layout.cluster),
        np.repeat(clusters, 2),
        layout.strata_columns,
        layout.strata[rows],
        layout.arms[rows],
    )


def _exact_moments(
    fits: Sequence[Fit], scorers: Sequence[FewClusters], clusters: Ints
) -> tuple[Floats, dict[Fit, Ints], bool]:
    """Or, where they would cost too much, their leading terms."""
    blocks = tuple(block for scorer in scorers for block in scorer.blocks)
    sample, start = Sample(blocks, len(clusters), clusters), 0
    pairs: dict[Fit, Ints] = {}
    for fit in fits:
        shape = fit.cells.shape[0], len(fit.weights), len(fit.weights)
        pairs[fit] = start + np.arange(np.prod(shape)).reshape(shape)
        start += pairs[fit].size
    exact = hotelling.match_moments(sample)
    return (
        (exact or hotelling.bounding_moments(sample)).moments,
        pairs,
        exact is not None,
    )
