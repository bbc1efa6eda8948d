"""An experiment's family, and the sample that each method draws from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Experiment
from mintest._core.family import Family
from mintest._core.options import Obstacle, Options
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import EXACT
from mintest._covariance.references import (
    attach_references,
    check_size,
    with_common_cov,
    with_pooled_hotelling,
    without_corrections,
)
from mintest._estimands.estimand import Estimand, Piece
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._evidence import Evidence, Inputs
from mintest._experiment import population, untestable
from mintest._experiment.arms import Arms
from mintest._experiment.regressions import count_dropped, pieces_of
from mintest._experiment.shares import unequal_shares
from mintest._experiment.statements import gather_statements
from mintest._experiment.weights import biased_by_weights, counts_as_weights
from mintest._inputs.experiment.hypotheses import labels_of, null_values_of
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.linear import linear_family
from mintest._pivots.pivot import Pivot, Referred, Student, spliced


class Study(Inputs):
    def __init__(
        self,
        outcomes: Sequence[Outcome],
        estimands: Sequence[Estimand],
        layout: Layout,
        value: Any,
        small_sample: bool,
    ) -> None:
        shape = len(outcomes), len(layout.subgroup_contrasts), len(layout.comparisons)
        check_size(int(np.prod(shape)))
        self._positions = np.arange(np.prod(shape)).reshape(shape)
        self._outcomes, self._small_sample = outcomes, small_sample
        self._labels, self._assigned = labels_of(outcomes, layout), layout
        additive = not any(estimand.pairwise for estimand in estimands)
        self._null_values = null_values_of(
            value, self._labels, outcomes, layout, additive
        )
        self._estimands = dict.fromkeys(estimands, np.zeros(0, dtype=bool))
        for estimand in self._estimands:
            rows = [own is estimand for own in estimands]
            self._estimands[estimand] = np.repeat(rows, shape[1] * shape[2])

        self._pieces = pieces_of(outcomes, estimands, layout)
        if any(piece.estimand.needs_errors_by_stratum for piece in self._pieces):
            layout = layout.by_stratum()
            self._pieces = pieces_of(outcomes, estimands, layout)
        self._measures: dict[str, Floats] = {}
        self._null_scales = np.ones(len(self._labels))
        super().__init__(self._estimate(layout))

    def prepare(self, options: Options) -> tuple[Evidence, Options] | Obstacle:
        self.check(options)
        scored, permuted = "score" in options.corrections, options.method.permutes
        null_fits = any(estimand.score_is_null_fit for estimand in self._estimands)
        if not (permuted or (scored and null_fits)):
            if scored and not options.method.resamples:
                return untestable.with_scored_rows(self.evidence), options
            return self.evidence, options
        shared_draws = bool(options.prepivot) or options.resamples is not None
        for estimand, rows in self._estimands.items():
            null_values = self._null_values[rows].reshape(
                -1, *self._positions.shape[1:]
            )
            if why := estimand.why_not_permuted(null_values, shared_draws):
                return Obstacle("these hypotheses cannot be permuted", why)
        if any(piece.estimand.has_null_columns for piece in self._pieces):
            if options.invert:
                raise ValueError(
                    "invert=True needs an estimate that a constant effect shifts and "
                    "nothing else, and these permute other columns than the outcomes. "
                    "Leave it out: their intervals come from the same draws already."
                )
            return self._under_null(permuted), options
        return self.evidence, options

    def _estimate(self, layout: Layout) -> Evidence:
        pieces = [
            Piece(estimand, regression)
            for estimand, whole in self._pieces
            for regression in (whole.by_pair() if estimand.pairwise else [whole])
        ]
        arms, fits = Arms(len(self._labels)), []
        for estimand, regression in pieces:
            values, place = regression.values(), self._place(regression)
            arms.describe(regression, values, place)
            fits.append(fitted := estimand.fit(regression, values))
            self._keep(fitted, place)
        blocks = [self._block(fitted, self._null_values) for fitted in fits]
        sample = self._sample(layout, blocks)
        regressions = [piece.regression for piece in pieces]
        table = replace(
            self._family(sample),
            nobs=arms.nobs,
            n_dropped=count_dropped(regressions, len(self._outcomes), sample.n_rows),
            experiment=self._experiment(layout, arms, pieces),
        )
        testable = untestable.find_testable(
            table, sample, fits, blocks, arms, self._outcomes
        )
        # Arms that are equal and constant differ by rounding error alone.
        blank = ~arms.vary & ~arms.differ & (np.abs(table.estimates) < EXACT)
        table = replace(table, estimates=np.where(blank, 0, table.estimates))
        fitted_blocks = list(zip(fits, blocks, strict=True))
        table = self._for_population(table, sample, fitted_blocks, testable)
        family = self._with_references(table, sample, testable)
        table = untestable.with_every_row(family, table, testable)
        warnings = (
            *layout.warnings,
            *counts_as_weights(self._outcomes, layout),
            *(
                biased_by_weights(table, fitted_blocks)
                or unequal_shares(table, fitted_blocks)
            ),
            *self._warnings_of_estimands(),
            *family.warnings,
        )
        t, needs_score = (
            Student(table.estimates, table.std_err),
            np.zeros_like(testable),
        )
        for estimand, rows in self._estimands.items():
            needs_score[rows] = estimand.needs_score(self._measures_of(rows))
        score = self._score(t, table.df)
        return Evidence(
            replace(table, warnings=warnings),
            family,
            sample.only(testable),
            self._referred(t, table.df),
            score and self._referred(score, table.df),
            needs_score,
        )

    def _for_population(
        self,
        table: Family,
        sample: Sample,
        fits: Sequence[tuple[Fitted, LinearBlock]],
        testable: Bools,
    ) -> Family:
        """With the larger errors where they are wanted, and elsewhere any remark."""
        if not any(fitted.heterogeneity for fitted, _ in fits):
            return table
        added, by_noise = population.added_covariance(sample, fits)
        wanted, variances, experiment = (
            self._population,
            np.diag(table.cov),
            table.experiment,
        )
        assert experiment is not None
        remark = population.remark(
            variances, np.diag(added), by_noise, testable & ~wanted
        )
        experiment = replace(experiment, statements=(*experiment.statements, *remark))
        cov = table.cov + added * np.outer(wanted, wanted)
        self._measures["inflation"] = 1 + divide(
            np.diag(added) * wanted * testable, variances
        )
        return replace(
            table, cov=cov, wald_variances=np.diag(cov).copy(), experiment=experiment
        )

    @property
    def _population(self) -> Bools:
        return np.any(
            [rows & own.population for own, rows in self._estimands.items()], 0
        )

    def _referred(self, pivot: Pivot, df: Floats) -> Pivot:
        """Draws keep the rows as they are, so they miss a population's variance."""
        if not (rows := self._population & ~np.isnan(df)).any():
            return pivot
        never = np.full(rows.sum(), np.nan)
        return spliced(pivot, [(rows, Referred(pivot.only(rows), df[rows], never))])

    def _under_null(self, permuted: bool) -> Evidence:
        """With the regressions of columns that no assignment moves under the null."""
        blocks, singles = [], []
        for estimand, regression in self._pieces:
            whole = Piece(estimand, replace(regression, layout=self._assigned))
            parts = estimand.split_null(whole.regression)
            if permuted:
                blocks.append(self._null_block(whole))
                singles += [self._null_block(part, apart=True) for part in parts]
            else:
                blocks += map(self._null_block, parts or [whole])
        sample = self._sample(self._assigned, blocks)
        sample = replace(sample, single_blocks=tuple(singles))
        table, pivot, score = (
            self.evidence.table,
            self.evidence.pivot,
            self.evidence.score,
        )
        for estimand, rows in self._estimands.items():
            if estimand.score_is_null_fit and score:
                pivot = spliced(pivot, [(rows, score.only(rows))])
        family = self._with_references(self._family(sample), sample, table.testable)
        return replace(
            self.evidence,
            family=family,
            sample=sample.only(table.testable),
            pivot=pivot,
        )

    def _null_block(self, piece: Piece, apart: bool = False) -> LinearBlock:
        estimand, regression = piece
        place = self._place(regression)
        fitted = estimand.fit_null(
            regression, regression.values(), self._null_values[place]
        )
        # So that the statistics have the estimates' signs and units.
        fitted = fitted.combined(np.diag(self._null_scales[place[0].ravel()]))
        return self._block(fitted, 0 * self._null_values, apart)

    def _place(self, regression: Regression) -> Ints:
        """(outcomes, tests, comparisons): where its hypotheses stand in the family."""
        own = list(regression.outcomes), regression.tests, regression.comparisons
        return self._positions[np.ix_(*own)]

    def _keep(self, fitted: Fitted, place: Ints) -> None:
        for name, values in fitted.measures.items():
            column = self._measures.setdefault(name, np.full(len(self._labels), np.nan))
            column[place.ravel()] = values.ravel()
        if fitted.null_scales is not None:
            self._null_scales[place.reshape(len(place), -1)] = fitted.null_scales

    def _block(
        self, fitted: Fitted, null_values: Floats, apart: bool = False
    ) -> LinearBlock:
        """`apart` if it is permuted apart from the rest even among only two arms."""
        regression = fitted.regression
        place = self._place(regression).reshape(len(regression.outcomes), -1)
        pairs = [(base, arm) for arm, base in regression.pairs.tolist()]
        apart |= len(regression.layout.comparisons) > 1
        return replace(
            fitted.block(),
            positions=place,
            null_values=null_values[place],
            compared=tuple(pairs * len(regression.tests)) if apart else (),
        )

    def _sample(self, layout: Layout, blocks: Sequence[LinearBlock]) -> Sample:
        return Sample(
            tuple(blocks),
            n_rows=len(layout.arms),
            clusters=layout.clusters,
            strata=layout.strata,
            subgroups=None if layout.by is None else layout.subgroups,
            arms=layout.arms,
            arm_names=tuple(layout.arm_names),
            index=layout.index,
            treatment=layout.treatment,
        )

    def _family(self, sample: Sample) -> Family:
        levels = ("outcome", *["subgroup"] * bool(self._assigned.by), "comparison")
        return linear_family(sample, self._labels, levels)

    def _with_references(
        self, table: Family, sample: Sample, testable: Bools
    ) -> Family:
        family, sample = table.only(testable), sample.only(testable)
        classical = sample.blocks[0].kind == "classical"
        family = replace(family, wald=replace(family.wald, df=float(family.df.min())))
        if not self._small_sample or classical:
            family = with_common_cov(family, without_corrections(family.cov, sample))
        family = attach_references(family, sample, self._small_sample and not classical)
        if self._small_sample and classical and len(self._outcomes) > 1:
            return with_pooled_hotelling(family)
        return family

    def _measures_of(self, rows: Bools) -> dict[str, Floats]:
        return {name: values[rows] for name, values in self._measures.items()}

    def _score(self, t: Student, df: Floats) -> Pivot | None:
        found = [
            (rows, pivot)
            for estimand, rows in self._estimands.items()
            if (
                pivot := estimand.score_pivot(
                    t.only(rows), df[rows], self._measures_of(rows)
                )
            )
        ]
        return spliced(t, found) if found else None

    def _warnings_of_estimands(self) -> list[str]:
        return [
            warning
            for estimand, rows in self._estimands.items()
            for warning in estimand.warnings(
                [self._labels[row] for row in np.flatnonzero(rows)],
                self._measures_of(rows),
            )
        ]

    def _experiment(
        self, layout: Layout, arms: Arms, pieces: list[Piece]
    ) -> Experiment:
        binary = [outcome.is_binary for outcome in self._outcomes]
        cluster = () if layout.cluster is None else (layout.cluster,)
        columns = dict.fromkeys(name for own in self._estimands for name in own.columns)
        places = [self._place(piece.regression) for piece in pieces]
        return Experiment(
            treatment=layout.treatment,
            control=layout.arm_names[0],
            by=layout.by,
            control_mean=arms.means[:, 1],
            arm_sizes=arms.sizes,
            controls=tuple(outcome.controls.names for outcome in self._outcomes),
            strata=layout.strata_columns,
            cluster=layout.strata_columns if layout.clustered_by_strata else cluster,
            weights=() if layout.weights_column is None else (layout.weights_column,),
            arm_means=arms.means,
            arm_sds=arms.sds,
            **arms.profiles(),
            binary=np.repeat(binary, self._positions[0].size),
            statements=gather_statements(pieces, places, len(self._labels)),
            columns=tuple((name, self._measures[name]) for name in columns),
        )
