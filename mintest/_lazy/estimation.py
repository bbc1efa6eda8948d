"""From the fits and the sums of their influences to an experiment's evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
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
from mintest._estimands.subgroups import across_subgroups
from mintest._evidence import Evidence, Summed
from mintest._experiment import untestable
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.shares import worst_gap
from mintest._experiment.tabulation import Tabulation
from mintest._inputs.linear import named_cov_type
from mintest._lazy import measures
from mintest._lazy.fits import Fit
from mintest._lazy.influences import Influences
from mintest._lazy.profiles import constant_arms, describe_arms
from mintest._lazy.references import Loadings, References, without_rounding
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
        places = [hypotheses.place(piece.regression)[0] for piece in pieces]
        self._estimates, self._plain_df, self._factors, self._ignored = np.zeros((4, k))
        self._usual, self._noisy = np.zeros(k), np.zeros(k, dtype=bool)
        self._skewness, self._effective = np.zeros((2, 2, k)), np.full(k, np.inf)
        self._map = np.zeros((k, *influences.gram.shape[:2]))
        self._loadings: list[Loadings] = []
        for fit in fits:
            if fit.standardised and self._layout.strata is not None:
                check_bias(
                    fit, *(self._sums.get((n, fit)) for n in ("imbalance", "clusters"))
                )
        for (fit, number), piece, place in zip(
            self._series, pieces, places, strict=True
        ):
            self._enter(fit, number, place)
            self._measure(fit, number, piece, place)
            used = np.any([f.active for f, n in self._series if n == number], axis=0)
            describe_arms(self._arms, fit, number, used, place, self._sums)
            found = measures.of_units(fit, number, self._sums)
            self._skewness[..., place], self._effective[place] = found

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
            any(constant_arms(*series) > 1 for series in self._series),
        ).only(testable)
        df = references.satterthwaite(int(testable.sum()))
        self._check_accuracy(testable, df, unit)
        if self._small_sample:
            self._check_in_view()

        family = without_rounding(table.only(testable))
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
            contrasts=[
                (part.rows, part.matrix.reshape(len(part.rows), -1))
                for part in references.parts
            ],
            family_of=lambda members: references.only(members).attach(
                family.only(members)
            ),
        )
        return replace(self._evidence(table, family, None, warnings), summed=summed)

    def _enter(self, fit: Fit, number: int, place: Ints) -> None:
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
        df = n_units - 1 if self._clustered else n_rows - ranks
        self._plain_df[place], self._factors[place] = (
            df[first, None],
            factors[first, None],
        )
        self._estimates[place] = tests @ series.estimates

        rows = place.ravel()
        matrix = np.einsum("tg,cs->tcgs", tests, fit.mixing).reshape(
            len(rows), len(ranks), -1
        )
        own, terms = self._found.columns[fit, number]
        loadings = np.zeros((len(rows), *self._map.shape[1:]))
        loadings[..., own] = matrix * np.sqrt(factors)[:, None]
        if terms:
            loadings[..., terms] = matrix
        self._map[rows] = loadings
        plain = np.moveaxis(sums["plain", fit], -1, 0)
        self._loadings.append(
            Loadings(rows, matrix, plain, self._found.pairs[fit], units)
        )

        involved, sizes = np.abs(tests), measures.compared_rows(fit)
        noise = divide(sums["powers", fit, number][:, 0].T, sizes)
        self._usual[place] = involved @ (noise * measures.squared_weights(fit, sums))
        spreads = series.spreads**2 / fit.cells.by_subgroup(
            fit.moments.weights * fit.active
        )
        self._noisy[place] = (
            involved @ noise > CANCELLED**2 * (involved @ spreads)[:, None]
        )
        if ("own", fit, number) in sums:
            whole, ignored, moved = (
                involved @ sums.get((name, fit, number), 0 * noise.T).T
                for name in ("own", "ignored", "moved")
            )
            # A moved mean counts as far as residuals go with weights and effects.
            self._ignored[place] = (
                divide(ignored, whole) + divide(moved, whole) ** 0.5 / 2
            )

    def _measure(self, fit: Fit, number: int, piece: Piece, place: Ints) -> None:
        found = {
            name: across_subgroups(*piece, name, values[None]).reshape(place.shape)
            for name, values in measures.of_estimand(fit, number, self._sums).items()
        }
        if fit.standardised:
            found["inflation"] = np.ones(place.shape)
        if "share_1" in found and fit.series[number].terms.any():
            flat = self._map[place].reshape(*place.shape, -1)
            whole = (flat @ self._found.gram.reshape(flat.shape[-1], -1) * flat).sum(-1)
            own = np.abs(self._tests) @ self._sums["own", fit, number].T
            found["inflation"] = np.maximum(
                divide(whole, own * self._factors[place]), 1
            )
        self._record(place, found)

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
        ignored = self._ignored[testable]
        plain = ~self._by_row(lambda estimand, _: estimand.population)[testable]
        if ignored.max() > _MOST_IGNORED:
            row = ignored.argmax()
            remedies = ["cap any extreme values", "leave out the controls"] * (
                not plain[row]
            )
            if not self._found.blocks and self._layout.cov_type == "CR2":
                remedies.append("pass cov_type='cluster'")
            raise ValueError(
                f"Some {unit}s have too much leverage on {describe(labels[row])} for "
                "its error to be found from a lazy table's sums. Merge any small "
                f"strata or subgroups, {', '.join(remedies)}, or collect the table."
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
