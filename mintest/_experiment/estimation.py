"""From an experiment's regressions to its table, its pivots and its warnings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Experiment
from mintest._core.family import Family
from mintest._core.tolerances import EXACT
from mintest._estimands.estimand import Estimand, Measures, Piece
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._evidence import Evidence
from mintest._experiment import population, untestable
from mintest._experiment.arms import Arms
from mintest._experiment.homogeneity import equal_effects
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.regressions import count_dropped
from mintest._experiment.shares import unequal_shares
from mintest._experiment.statements import gather_statements
from mintest._experiment.weights import biased_by_weights, counts_as_weights
from mintest._inputs.experiment.layout import Layout
from mintest._pivots.pivot import Pivot, Student, spliced


class Estimation:
    """Each piece is fitted when this is made."""

    def __init__(self, hypotheses: Hypotheses, pieces: Sequence[Piece]) -> None:
        self._hypotheses, k = hypotheses, len(hypotheses)
        self._pieces = [
            Piece(estimand, regression)
            for estimand, whole in pieces
            for regression in (whole.by_pair() if estimand.pairwise else [whole])
        ]
        self._arms = Arms(k)
        self._measures: dict[str, Floats] = {}
        self._measured: dict[str, Bools] = {}  # the rows that have each
        self.null_scales = np.ones(k)  # as in `Fitted`
        fits = [self._fit(*piece) for piece in self._pieces]
        self._fits = [
            (fit, hypotheses.block(fit, hypotheses.null_values)) for fit in fits
        ]

    def evidence(self, layouts: Sequence[Layout]) -> Evidence:
        hypotheses, arms, fits = self._hypotheses, self._arms, self._fits
        sample = hypotheses.sample(layouts[0], [block for _, block in fits])
        table = hypotheses.family(sample)
        # Arms that are equal and constant differ by rounding error alone.
        blank = ~arms.vary & ~arms.differ & (np.abs(table.estimates) < EXACT)
        table = replace(
            table, estimates=np.where(blank, 0, table.estimates), nobs=arms.nobs
        )
        allowed = self._by_row(lambda estimand, measures: estimand.testable(measures))
        testable = untestable.find_testable(
            table, sample, fits, arms, hypotheses.outcomes, allowed
        )
        wanted = self._by_row(lambda estimand, _: estimand.population)
        remarks = population.remark(table, fits, testable & ~wanted)
        table, self._measures["inflation"] = population.with_term(
            table, sample, fits, wanted
        )
        self._measured["inflation"] = wanted
        family = hypotheses.tested(table, sample, testable)
        table = untestable.with_every_row(family, table, testable)

        experiment = self._experiment(layouts[0])
        experiment = replace(experiment, statements=(*experiment.statements, *remarks))
        if layouts[0].moderated:
            pvalues = equal_effects(table, layouts, map(hypotheses.of, layouts))
            experiment = replace(
                experiment, columns=(*experiment.columns, ("moderator_pvalue", pvalues))
            )
        regressions = [piece.regression for piece in self._pieces]
        exact = None
        if "estimate" in self._measures:
            exact = np.where(self._measured["estimate"], self._measures["estimate"], 0)
        shown = replace(
            table.shown_on(hypotheses.scales, exact),
            null_values=hypotheses.shown_null_values,
            n_dropped=count_dropped(
                regressions, len(hypotheses.outcomes), sample.n_rows
            ),
            experiment=experiment,
            warnings=(*self._warnings(table, layouts[0]), *family.warnings),
        )
        t = Student(table.estimates, table.std_err)
        pivot = spliced(t, self._pivots(t, table.df, "pivot"))
        scores = self._pivots(t, table.df, "score_pivot")
        needs_score = self._by_row(
            lambda estimand, measures: estimand.needs_score(measures)
        )
        score = spliced(pivot, scores) if scores else None
        return Evidence(shown, family, sample.only(testable), pivot, score, needs_score)

    def _fit(self, estimand: Estimand, regression: Regression) -> Fitted:
        values, place = regression.values(), self._hypotheses.place(regression)
        described = estimand.described(regression, values)
        for comparisons, rows, sides in regression.by_sides():
            self._arms.describe(sides, described[:, rows], place[..., comparisons])
        fitted = estimand.fit(regression, values)
        flat = place.reshape(len(place), -1)
        for name, found in fitted.measures.items():
            shape = (len(self._hypotheses), *found.shape[2:])
            self._measures.setdefault(name, np.full(shape, np.nan))[flat] = found
            self._measured.setdefault(name, np.zeros(shape[0], dtype=bool))[flat] = True
        if fitted.null_scales is not None:
            self.null_scales[flat] = fitted.null_scales
        return fitted

    def _measures_of(self, rows: Bools) -> Measures:
        """Those that some of these rows have."""
        names = (name for name, having in self._measured.items() if having[rows].any())
        return {name: self._measures[name][rows] for name in names}

    def _by_row(self, ask: Callable[[Estimand, Measures], Bools | bool]) -> Bools:
        answers = np.empty(len(self._hypotheses), dtype=bool)
        for estimand, rows in self._hypotheses.estimands.items():
            answers[rows] = ask(estimand, self._measures_of(rows))
        return answers

    def _pivots(self, t: Student, df: Floats, method: str) -> list[tuple[Bools, Pivot]]:
        found = (
            (
                rows,
                getattr(estimand, method)(
                    t.only(rows), df[rows], self._measures_of(rows)
                ),
            )
            for estimand, rows in self._hypotheses.estimands.items()
        )
        return [(rows, pivot) for rows, pivot in found if pivot is not None]

    def _warnings(self, table: Family, layout: Layout) -> list[str]:
        hypotheses = self._hypotheses
        found = [*layout.warnings, *counts_as_weights(hypotheses.outcomes, layout)]
        found += biased_by_weights(table, self._fits) or unequal_shares(
            table, self._fits
        )
        for estimand, rows in hypotheses.estimands.items():
            labels = [hypotheses.labels[row] for row in np.flatnonzero(rows)]
            found += estimand.warnings(labels, self._measures_of(rows))
        return list(dict.fromkeys(found))

    def _experiment(self, layout: Layout) -> Experiment:
        hypotheses, arms = self._hypotheses, self._arms
        binary = [outcome.is_binary for outcome in hypotheses.outcomes]
        cluster = () if layout.cluster is None else (layout.cluster,)
        columns = dict.fromkeys(
            name for own in hypotheses.estimands for name in own.columns
        )
        places: list[Ints] = [
            hypotheses.place(piece.regression) for piece in self._pieces
        ]
        return Experiment(
            treatment=layout.treatment,
            control=layout.arm_names[0],
            by=None if layout.moderated else layout.by,
            control_mean=arms.means[:, 1],
            arm_sizes=arms.sizes,
            controls=tuple(outcome.controls.names for outcome in hypotheses.outcomes),
            strata=layout.strata_columns,
            cluster=layout.strata_columns if layout.clustered_by_strata else cluster,
            weights=() if layout.weights_column is None else (layout.weights_column,),
            arm_means=arms.means,
            arm_sds=arms.sds,
            binary=np.repeat(binary, hypotheses.positions[0].size),
            statements=gather_statements(self._pieces, places, len(hypotheses)),
            columns=tuple((name, self._measures[name]) for name in columns),
            **arms.profiles(),
        )
