"""From the fits and the sums of their influences to an experiment's evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family, WaldReference
from mintest._core.labels import describe
from mintest._core.tolerances import CANCELLED, CONVERGED
from mintest._covariance.hotelling import satterthwaite
from mintest._covariance.leverage import scale_factor
from mintest._covariance.references import (
    attach_references,
    check_in_view,
    with_common_cov,
)
from mintest._estimands.estimand import Estimand, Piece
from mintest._estimands.events import as_independent_rows
from mintest._estimands.subgroups import across_subgroups
from mintest._evidence import Evidence, Summed
from mintest._experiment import untestable
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.shares import worst_gap
from mintest._experiment.tabulation import Tabulation
from mintest._inputs.experiment.comparisons import Comparison
from mintest._inputs.linear import named_cov_type
from mintest._lazy.fits import Fit
from mintest._lazy.forms import SummedAdjustment
from mintest._lazy.influences import Influences
from mintest._lazy.profiles import describe_groups
from mintest._lazy.references import Loadings, References
from mintest._lazy.strata import check_bias, strata_by_arm

# The share of a variance that the leverage which is left out could add to it. A
# standard error then errs by half as much at most.
_MOST_IGNORED = 0.002
# With so many, the leading terms of the degrees of freedom give the same p-values.
_FEWEST_DF = 100


class SummedEstimation(Tabulation):
    def __init__(
        self,
        hypotheses: Hypotheses,
        estimands: Sequence[Estimand],
        fits: Sequence[Fit],
        influences: Influences,
        small_sample: bool,
    ) -> None:
        self._fits, self._found, self._sums = fits, influences, influences.sums
        self._series = [(fit, number) for fit in fits for number in fit.series]
        self._series.sort(key=lambda series: series[1])
        pieces = [
            Piece(
                estimands[n],
                replace(fit.regression, outcomes={n: hypotheses.outcomes[n]}),
            )
            for fit, n in self._series
        ]
        super().__init__(hypotheses, pieces)
        self._layout, self._small_sample = hypotheses.layout, small_sample
        self._clustered = self._layout.cluster is not None
        self._tests, k = self._layout.subgroup_contrasts, len(hypotheses)
        self._places = [hypotheses.place(piece.regression)[0] for piece in pieces]
        self._estimates, self._plain_df, self._factors, self._ignored = np.zeros((4, k))
        self._usual, self._noisy = np.zeros(k), np.zeros(k, dtype=bool)
        self._skewness, self._effective = np.zeros((2, 2, k)), np.full(k, np.inf)
        self._map = np.zeros((k, *influences.gram.shape[:2]))
        self._loadings: list[Loadings] = []
        self._sparse = False
        for fit in fits:
            if fit.standardised and self._layout.strata is not None:
                check_bias(
                    fit, *(self._sums.get((n, fit)) for n in ("imbalance", "clusters"))
                )
        for series, piece, place in zip(
            self._series, pieces, self._places, strict=True
        ):
            self._enter(*series, place)
            self._describe(*series, piece, place)
            self._measure_events(*series, piece, place)
            self._measure_skewness(*series, place)

    def evidence(self, n_rows: int, n_dropped: int) -> Evidence:
        """`n_rows` are used by some outcome."""
        layout, hypotheses = self._layout, self._hypotheses
        n_units = int(self._sums["in_all",]) if self._clustered else n_rows
        flat = self._map.reshape(len(hypotheses), -1)
        cov = flat @ self._found.gram.reshape(flat.shape[1], -1) @ flat.T
        cov = (cov + cov.T) / 2
        alone = len(self._series) == 1 and (
            len(self._tests) == 1 or layout.compares_subgroups
        )
        table = Family(
            labels=hypotheses.labels,
            index_names=hypotheses.index_names,
            estimates=self._estimates,
            null_values=hypotheses.null_values,
            cov=cov,
            wald_variances=np.diag(cov).copy(),
            nobs=self._arms.nobs,
            df=self._plain_df,
            joint_df=self._plain_df[0] if alone else np.inf,
            wald=WaldReference(self._plain_df.min()),
            cov_types=(
                named_cov_type(layout.cov_type, n_units if self._clustered else None),
            ),
            n_dropped=n_dropped,
        )
        table, testable = self._judged(
            table, self._noisy & (np.diag(cov) > CONVERGED * self._usual)
        )
        unit = "cluster" if self._clustered else "row"
        references = References(
            self._loadings,
            self._found.moments,
            n_units,
            unit,
            self._small_sample,
            self._sparse,
        ).only(testable)
        df = references.satterthwaite(int(testable.sum()))
        self._check_accuracy(testable, df, unit)
        if self._small_sample:
            self._check_in_view()

        family = table.only(testable)
        if not self._small_sample:
            roots = np.sqrt(self._factors[testable])
            family = with_common_cov(family, family.cov / np.outer(roots, roots))
        family = references.attach(attach_references(family, None, False))
        table = untestable.with_every_row(family, table, testable)
        table = replace(table, experiment=self._experiment(layout))
        strata = (
            each
            for fit in self._fits
            for each in strata_by_arm(fit, hypotheses.place(fit.regression), table)
        )
        warnings = [*layout.warnings, *self._found.warnings, *worst_gap(table, strata)]
        summed = Summed(
            skewness=self._skewness[..., testable],
            df=np.maximum(df, 1),
            share=np.clip(self._effective[testable] / df, 1 / np.maximum(df, 1), 1),
            n_units=n_units,
            unit=unit,
            family_of=lambda members: references.only(members).attach(
                family.only(members)
            ),
        )
        return replace(self._evidence(table, family, None, warnings), summed=summed)

    def _enter(self, fit: Fit, number: int, place: Any) -> None:
        """`place` is (tests, comparisons)."""
        series, sums, tests = fit.series[number], self._sums, self._tests
        n_rows, ranks = fit.cells.by_subgroup(fit.moments.sizes * fit.active), fit.ranks
        n_units = units = sums["clusters", fit] if self._clustered else n_rows
        if self._layout.compares_subgroups:  # in one regression
            n_rows, ranks = (np.full(len(ranks), v.sum()) for v in (n_rows, ranks))
            n_units = (
                np.full(len(ranks), sums["in_all", fit]) if self._clustered else n_rows
            )
        factors = scale_factor(self._layout.cov_type, n_rows, n_units, ranks, ranks)
        first = tests.argmax(axis=1)
        self._plain_df[place] = (n_units - 1 if self._clustered else n_rows - ranks)[
            first, None
        ]
        self._factors[place] = factors[first, None]
        self._estimates[place] = tests @ series.estimates

        rows = place.ravel()
        matrix = np.einsum("tg,cs->tcgs", tests, fit.mixing).reshape(
            len(rows), len(ranks), -1
        )
        own, terms = self._found.columns[fit, number]
        self._map[np.ix_(rows, range(len(ranks)), own)] = (
            matrix * np.sqrt(factors)[:, None]
        )
        if terms:
            self._map[np.ix_(rows, range(len(ranks)), terms)] = matrix
        plain = np.moveaxis(sums["plain", fit], -1, 0)
        self._loadings.append(
            Loadings(rows, matrix, plain, self._found.pairs[fit], units)
        )

        involved, sizes = np.abs(tests), self._compared_rows(fit)
        noise = divide(sums["powers", fit, number][:, 0].T, sizes)
        self._usual[place] = involved @ (noise * self._squared_weights(fit))
        spreads = series.spreads**2 / fit.cells.by_subgroup(
            fit.moments.weights * fit.active
        )
        self._noisy[place] = (
            involved @ noise > CANCELLED**2 * (involved @ spreads)[:, None]
        )
        if ("ignored", fit, number) in sums:
            ignored, whole = (
                involved @ sums[n, fit, number].T for n in ("ignored", "own")
            )
            self._ignored[place] = divide(ignored, whole)

    def _compared_rows(self, fit: Fit) -> Floats:
        """(subgroups, comparisons)"""
        compared = fit.regression.contrasts[:, fit.cells.arms] != 0
        return np.transpose(
            [fit.cells.by_subgroup(fit.moments.held * fit.active * c) for c in compared]
        )

    def _squared_weights(self, fit: Fit) -> Floats:
        """(subgroups, comparisons)"""
        return np.einsum(
            "cs,stg,ct->gc", fit.mixing, self._sums["plain", fit], fit.mixing
        )

    def _describe(self, fit: Fit, number: int, piece: Piece, place: Any) -> None:
        n_subgroups, n_arms = fit.cells.shape
        # Each comparison is a pair of sides, as in `Regression.by_sides`.
        layout = replace(self._layout, comparisons=[Comparison("", (-1, 1))])
        pair = replace(piece.regression, layout=layout, comparisons=[0])
        unknown = np.full((n_subgroups, 2, 3), np.nan)
        for n, weights in enumerate(fit.regression.contrasts):
            sides = describe_groups(
                fit, number, np.where(weights, weights > 0, -1), fit.active
            )
            clusters = unknown[..., 0]
            if self._clustered:
                clusters = self._sums["sides", fit][[2 * n + 1, 2 * n]].T
                self._check_clusters(fit, n, clusters)
            self._arms.record(pair, place[None, :, [n]], sides, clusters, unknown)
            if (
                not fit.regression.are_pairs.all()
            ):  # then the totals are of its own arms
                whole = describe_groups(
                    fit, number, np.where(weights, 0, -1), fit.active
                )
                both = (
                    self._sums["compared", fit][n]
                    if self._clustered
                    else clusters[:, 0]
                )
                self._record_totals(pair, place[None, :, [n]], whole, both)
        each = describe_groups(fit, number, np.arange(n_arms), fit.active)
        self._sparse |= bool(((~each.varies).sum(axis=-1) > 1).any())
        if fit.regression.are_pairs.all():
            self._arms.nobs[place] = (
                np.abs(self._tests) @ each.sizes.sum(axis=1)[:, None]
            )
            used = np.any(
                [other.active for other, n in self._series if n == number], axis=0
            )
            whole = describe_groups(fit, number, np.zeros(n_arms, dtype=np.intp), used)
            clusters = self._sums.get(("of_outcome", fit), unknown[:, 0, 0])
            self._record_totals(pair, place[None], whole, clusters)

    def _record_totals(
        self, regression: Any, place: Any, whole: Any, clusters: Floats
    ) -> None:
        totals = np.full((1, len(clusters), 7), np.nan)
        totals[0, :, :4] = np.column_stack(
            [whole.means[0], whole.sds[0], whole.sizes, clusters]
        )
        self._arms.record_totals(regression, place, totals)

    def _check_clusters(self, fit: Fit, number: int, counts: Floats) -> None:
        """One cluster in several strata has passed for several until now."""
        for subgroup in np.flatnonzero(counts.min(axis=1) < 2).tolist():
            raise ValueError(
                f"An arm of {fit.regression.compared[number].name} has only one "
                f"cluster for {fit.regression.where(subgroup)}, and needs at least "
                "two. Name the units that were assigned, or drop that arm."
            )

    def _measure_events(self, fit: Fit, number: int, piece: Piece, place: Any) -> None:
        series, found = fit.series[number], []
        robust = self._sums.get(("robust", fit, number))
        variable = fit.moments.variables.outcomes[number][0]
        for code, (estimand, arms) in enumerate(series.linearised):
            if robust is not None:
                # The pass had the residuals on the working scale.
                subgroup = fit.subgroups[code]
                slopes = np.ones(len(robust))
                slopes[subgroup.arms] = series.residuals[subgroup.cells, 1 + variable]
                assert isinstance(arms.adjustment, SummedAdjustment)
                arms.adjustment.robust = divide(robust[:, code], slopes**2)
            found.append(estimand.linearise(arms)[1])
        measures = {
            name: np.array([each[name] for each in found])
            for name in (found or [{}])[0]
        }
        if robust is not None and not fit.standardised:
            measures = self._of_differences(fit, variable, robust)
        measures = {
            name: across_subgroups(
                piece.estimand, piece.regression, name, values[None]
            ).reshape(place.shape)
            for name, values in measures.items()
        }
        if fit.standardised:
            measures["inflation"] = np.ones(place.shape)
        if robust is not None and series.terms.any():
            flat = self._map[place].reshape(*place.shape, -1)
            whole = (flat @ self._found.gram.reshape(flat.shape[-1], -1) * flat).sum(-1)
            own = (
                np.abs(self._tests)
                @ self._sums["own", fit, number].T
                * self._factors[place]
            )
            measures["inflation"] = np.maximum(divide(whole, own), 1)
        self._record(place, measures)

    def _of_differences(
        self, fit: Fit, variable: int, robust: Floats
    ) -> dict[str, Floats]:
        """The measures of `RiskDifference`, each (subgroups, comparisons)."""
        cells, moments, contrasts = fit.cells, fit.moments, fit.regression.contrasts
        weights = moments.weighted(
            np.tensordot(fit.mixing, fit.weights, 1), np.arange(cells.count)
        )
        sides = np.sign(contrasts)[:, None, cells.arms] == [[1], [-1]]

        def by_side(values: Floats) -> Floats:
            flat = (sides * values[..., None, :]).reshape(-1, cells.count)
            return np.transpose([cells.by_subgroup(v) for v in flat]).reshape(
                -1, len(contrasts), 2
            )

        shares = by_side((weights * moments.forms[variable]).sum(axis=-1)) / by_side(
            weights[..., 0]
        )
        events, held = by_side(moments.events[:, variable]), by_side(moments.held)
        squares = np.moveaxis(self._sums["squares", fit], -1, 0)
        others = self._squared_weights(fit) - squares.sum(axis=-1)
        measures = as_independent_rows(
            shares + moments.base[variable],
            squares + others[..., None] / 2,
            np.moveaxis(robust, -1, 0).copy(),
            np.minimum(events, held - events),
        )
        averages = np.isclose(np.abs(contrasts).sum(axis=1), 2)
        return {name: np.where(averages, own, np.nan) for name, own in measures.items()}

    def _measure_skewness(self, fit: Fit, number: int, place: Any) -> None:
        """As `_diagnostics.skewness` does, with the arms' residuals pooled."""
        sums, tests, involved = self._sums, self._tests, np.abs(self._tests)

        def measures(
            n: Floats, e2: Floats, e3: Floats, a2: Floats, a3: Floats
        ) -> Floats:
            n, e2, e3, a2 = (involved @ v for v in (n, e2, e3, a2))
            skewness = divide(e3 * np.sqrt(n), e2**1.5)
            return np.array(
                [skewness * np.sqrt(n / 6), skewness * divide(tests @ a3, a2**1.5)]
            )

        second, third = sums["powers", fit, number].transpose(1, 2, 0)
        self._skewness[0][:, place] = measures(
            self._compared_rows(fit),
            second,
            third,
            self._squared_weights(fit),
            sums["cubes", fit].T,
        )
        if self._clustered:
            sizes, squares, cubes, fourths = sums["totals", fit].transpose(1, 2, 0)
            second, third = sums["means", fit, number][..., None]
            # Whole clusters are compared if most of their weights do not cancel.
            whole: Bools = 2 * involved @ sizes > np.outer(
                involved.sum(axis=1), np.abs(fit.regression.contrasts).sum(axis=1)
            )
            found = measures(
                sums["clusters", fit][:, None] + 0 * sizes,
                second,
                third,
                squares,
                cubes,
            )
            self._skewness[1][:, place] = found * whole
            count = divide((involved @ squares) ** 2, involved @ fourths)
            self._effective[place] = np.where(whole, count, np.inf)

    def _check_in_view(self) -> None:
        """Elsewhere, such a unit leaves too few degrees of freedom."""
        hypotheses = self._hypotheses
        for fit, blocks in self._found.blocks.items():
            place = hypotheses.place(fit.regression)[0][:, fit.chosen]
            for block, involved in zip(blocks, self._tests.T != 0, strict=True):
                labels = [hypotheses.labels[row] for row in place[involved.argmax()]]
                check_in_view(block, satterthwaite(block)[1], labels, "cluster")

    def _check_accuracy(self, testable: Bools, df: Floats, unit: str) -> None:
        labels = [self._hypotheses.labels[row] for row in np.flatnonzero(testable)]
        ignored, standardised = (
            self._ignored[testable],
            np.zeros(len(testable), dtype=bool),
        )
        for (fit, _), place in zip(self._series, self._places, strict=True):
            standardised[place] = fit.standardised
        plain = ~standardised[testable]
        if ignored.max() > _MOST_IGNORED:
            row = ignored.argmax()
            remedies = ["leave out the controls"] * (not plain[row])
            if not self._found.blocks and self._layout.cov_type == "CR2":
                remedies.append("pass cov_type='cluster'")
            raise ValueError(
                f"Some clusters have too much leverage on {describe(labels[row])} for "
                "its error to be found from a lazy table's sums. Merge any small "
                f"strata or subgroups, {' and '.join(remedies)}, or collect the table."
            )
        doubtful = (
            (df < _FEWEST_DF) & (self._small_sample | ~plain) & (not self._found.exact)
        )
        if doubtful.any():
            row = doubtful.argmax()
            raise ValueError(
                f"The variance of {describe(labels[row])} rests on few {unit}s "
                f"({df[row]:.0f} degrees of freedom), and a lazy table's sums need "
                f"{_FEWEST_DF}. Merge or filter out the small subgroup or arm, trim "
                "any extreme weights, or collect the table."
            )
