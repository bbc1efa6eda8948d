"""From an experiment's regressions to its table, its pivots and its warnings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._estimands.estimand import Estimand, Piece
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._evidence import Evidence
from mintest._experiment import population, untestable
from mintest._experiment.homogeneity import equal_effects
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.regressions import count_dropped
from mintest._experiment.shares import unequal_shares
from mintest._experiment.tabulation import Tabulation
from mintest._experiment.weights import biased_by_weights, counts_as_weights
from mintest._inputs.experiment.layout import Layout


class Estimation(Tabulation):
    """Each piece is fitted when this is made."""

    def __init__(self, hypotheses: Hypotheses, pieces: Sequence[Piece]) -> None:
        pieces = [
            Piece(estimand, regression)
            for estimand, whole in pieces
            for regression in (whole.by_pair() if estimand.pairwise else [whole])
        ]
        super().__init__(hypotheses, pieces)
        self.null_scales = np.ones(len(hypotheses))  # as in `Fitted`
        fits = [self._fit(*piece) for piece in self._pieces]
        self._fits = [
            (fit, hypotheses.block(fit, hypotheses.null_values)) for fit in fits
        ]

    def evidence(self, layouts: Sequence[Layout]) -> Evidence:
        hypotheses, fits = self._hypotheses, self._fits
        sample = hypotheses.sample(layouts[0], [block for _, block in fits])
        table = hypotheses.family(sample)
        table, testable = self._judged(table, untestable.has_noise(table, sample, fits))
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
        n_dropped = count_dropped(regressions, len(hypotheses.outcomes), sample.n_rows)
        table = replace(table, n_dropped=n_dropped, experiment=experiment)
        warnings = [
            *layouts[0].warnings,
            *counts_as_weights(hypotheses.outcomes, layouts[0]),
            *(biased_by_weights(table, fits) or unequal_shares(table, fits)),
        ]
        return self._evidence(table, family, sample.only(testable), warnings)

    def _fit(self, estimand: Estimand, regression: Regression) -> Fitted:
        values, place = regression.values(), self._hypotheses.place(regression)
        described = estimand.described(regression, values)
        for comparisons, rows, sides in regression.by_sides():
            self._arms.describe(sides, described[:, rows], place[..., comparisons])
        fitted = estimand.fit(regression, values)
        flat = place.reshape(len(place), -1)
        self._record(flat, fitted.measures)
        if fitted.null_scales is not None:
            self.null_scales[flat] = fitted.null_scales
        return fitted
