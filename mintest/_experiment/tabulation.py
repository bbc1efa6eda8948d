"""From what an experiment's fits measured to its table and its pivots."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Experiment
from mintest._core.family import Family
from mintest._core.sample import Sample
from mintest._core.tolerances import EXACT
from mintest._estimands.estimand import Estimand, Measures, Piece
from mintest._evidence import Evidence
from mintest._experiment import untestable
from mintest._experiment.arms import Arms
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.statements import gather_statements
from mintest._inputs.experiment.layout import Layout
from mintest._pivots.pivot import Pivot, Student, spliced


class Tabulation:
    """It needs no rows: a subclass fits the pieces, and hands over what they show."""

    def __init__(self, hypotheses: Hypotheses, pieces: Sequence[Piece]) -> None:
        self._hypotheses, self._pieces = hypotheses, pieces
        self._arms = Arms(len(hypotheses))
        self._measures: dict[str, Floats] = {}
        self._measured: dict[str, Bools] = {}  # the rows that have each

    def _record(self, place: Ints, measures: Measures) -> None:
        k = len(self._hypotheses)
        for name, found in measures.items():
            shape = (k, *found.shape[place.ndim :])
            self._measures.setdefault(name, np.full(shape, np.nan))[place] = found
            self._measured.setdefault(name, np.zeros(k, dtype=bool))[place] = True

    def _judged(self, table: Family, noisy: Bools) -> tuple[Family, Bools]:
        """The table with its counts of rows, and which of its rows can be tested."""
        arms, outcomes = self._arms, self._hypotheses.outcomes
        # Arms that are equal and constant differ by rounding error alone.
        blank = ~arms.vary & ~arms.differ & (np.abs(table.estimates) < EXACT)
        table = replace(
            table, estimates=np.where(blank, 0, table.estimates), nobs=arms.nobs
        )
        allowed = self._by_row(lambda estimand, measures: estimand.testable(measures))
        return table, untestable.find_testable(noisy, arms, outcomes, allowed)

    def _evidence(
        self,
        table: Family,
        family: Family,
        sample: Sample | None,
        warnings: Sequence[str],
    ) -> Evidence:
        """`table` is on the working scale, and `family` holds its testable rows."""
        hypotheses, exact, found = self._hypotheses, None, list(warnings)
        if "estimate" in self._measures:
            exact = np.where(self._measured["estimate"], self._measures["estimate"], 0)
        for estimand, rows in hypotheses.estimands.items():
            labels = [hypotheses.labels[row] for row in np.flatnonzero(rows)]
            found += estimand.warnings(labels, self._measures_of(rows))
        shown = replace(
            table.shown_on(hypotheses.scales, exact),
            null_values=hypotheses.shown_null_values,
            warnings=(*dict.fromkeys(found), *family.warnings),
        )
        t = Student(table.estimates, table.std_err)
        pivot = spliced(t, self._pivots(t, table.df, "pivot"))
        scores = self._pivots(t, table.df, "score_pivot")
        needs_score = self._by_row(
            lambda estimand, measures: estimand.needs_score(measures)
        )
        score = spliced(pivot, scores) if scores else None
        return Evidence(shown, family, sample, pivot, score, needs_score)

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
