"""An experiment's evidence, and the sample that each method draws from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._core.options import Obstacle, Options
from mintest._core.sample import LinearBlock
from mintest._estimands.estimand import Estimand, Piece
from mintest._evidence import Evidence, Inputs
from mintest._experiment import untestable
from mintest._experiment.estimation import Estimation
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.regressions import pieces_of
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._pivots.pivot import spliced


class Study(Inputs):
    def __init__(
        self,
        outcomes: Sequence[Outcome],
        layouts: Sequence[Layout],
        estimands: Sequence[Sequence[Estimand]],
        value: object,
        small_sample: bool,
    ) -> None:
        """There is a layout for each moderator, and in each an estimand an outcome."""

        def pieces(layouts: Sequence[Layout]) -> list[Piece]:
            both = zip(estimands, layouts, strict=True)
            return [piece for own in both for piece in pieces_of(outcomes, *own)]

        self._hypotheses = Hypotheses(outcomes, layouts, estimands, value, small_sample)
        self._assigned = {layout.first_test: layout for layout in layouts}
        self._pieces = pieces(layouts)
        if any(piece.estimand.needs_errors_by_stratum for piece in self._pieces):
            layouts = [layout.by_stratum() for layout in layouts]
            self._pieces = pieces(layouts)
        estimation = Estimation(self._hypotheses, self._pieces)
        self._null_scales = estimation.null_scales
        super().__init__(estimation.evidence(layouts))

    def complete(self, options: Options) -> Options:
        hypotheses = self._hypotheses
        sides = [comparison.alternative for comparison in hypotheses.layout.comparisons]
        if not any(sides):
            return options
        if options.global_test not in ("auto", None):
            raise ValueError(
                "A family of bounds has no global test. Leave global_test out."
            )
        sides *= len(hypotheses) // len(sides)
        return replace(options, alternative=sides, global_test=None)

    def prepare(self, options: Options) -> tuple[Evidence, Options] | Obstacle:
        self.check(options)
        hypotheses = self._hypotheses
        scored, permuted = "score" in options.corrections, options.method.permutes
        null_fits = any(estimand.score_is_null_fit for estimand in hypotheses.estimands)
        if not (permuted or (scored and null_fits)):
            if scored and not options.method.resamples:
                return untestable.with_scored_rows(self.evidence), options
            return self.evidence, options
        shared_draws = bool(options.prepivot) or options.resamples is not None
        for estimand, rows in hypotheses.estimands.items():
            null_values = hypotheses.null_values[rows].reshape(
                -1, hypotheses.positions.shape[2]
            )
            if why := estimand.why_not_permuted(null_values, shared_draws):
                return Obstacle("these hypotheses cannot be permuted", why)
        if not any(piece.estimand.has_null_columns for piece in self._pieces):
            return self.evidence, options
        if options.invert and not all(
            piece.estimand.invertible for piece in self._pieces
        ):
            raise ValueError(
                "invert=True needs an estimate that a constant effect shifts and "
                "nothing else, and these permute other columns than the outcomes. "
                "Leave it out: their intervals come from the same draws already."
            )
        return self._under_null(permuted), options

    def _under_null(self, permuted: bool) -> Evidence:
        """With the regressions of columns that no assignment moves under the null."""
        hypotheses, evidence = self._hypotheses, self.evidence
        blocks, singles = [], []
        for estimand, regression in self._pieces:
            layout = self._assigned[regression.layout.first_test]
            whole = Piece(estimand, replace(regression, layout=layout))
            parts = estimand.split_null(whole.regression)
            if permuted:
                blocks.append(self._null_block(whole))
                singles += [self._null_block(part, apart=True) for part in parts]
            else:
                blocks += map(self._null_block, parts or [whole])
        sample = hypotheses.sample(hypotheses.layout, blocks)
        sample = replace(sample, single_blocks=tuple(singles))
        pivot, testable = evidence.pivot, evidence.table.testable
        for estimand, rows in hypotheses.estimands.items():
            if estimand.score_is_null_fit and evidence.score:
                pivot = spliced(pivot, [(rows, evidence.score.only(rows))])
        family = hypotheses.tested(hypotheses.family(sample), sample, testable)
        return replace(
            evidence, family=family, sample=sample.only(testable), pivot=pivot
        )

    def _null_block(self, piece: Piece, apart: bool = False) -> LinearBlock:
        (estimand, regression), hypotheses = piece, self._hypotheses
        place = hypotheses.place(regression)
        fitted = estimand.fit_null(
            regression, regression.values(), hypotheses.null_values[place]
        )
        # So that the statistics have the estimates' signs and units.
        fitted = fitted.combined(np.diag(self._null_scales[place[0].ravel()]))
        return hypotheses.block(fitted, 0 * hypotheses.null_values, apart)
