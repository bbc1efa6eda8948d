"""The average effect without fixed effects, for strata too small to have their own.

Each unit is weighted by one over its arm's assigned share of its stratum, and the
controls are crossed with the arms. To first order that is a stratified comparison of
the units' total residuals, in which every assigned unit counts once and attrition
leaves a zero. So the errors are those of a regression with one row for each unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import divide, is_constant_within, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.experiment import Statement
from mintest._covariance.leverage import score_weights
from mintest._estimands.assignment import Assignment, with_weight
from mintest._estimands.crossing import (
    describe_crossing,
    regress_by_arm,
    regress_with_slopes,
)
from mintest._estimands.estimand import (
    Estimand,
    Piece,
    Weighting,
    by_pair,
    without_effects,
)
from mintest._estimands.least_squares import Fitted, Partialled, regress
from mintest._estimands.regression import Regression

# With fewer, errors by stratum lose more in degrees of freedom than the strata gain.
_FEWEST_STRATA = 5


@dataclass(frozen=True, eq=False)
class InverseShares(Estimand):
    assigned: Assignment  # with the units that lack the outcome
    lone: bool  # some cell was assigned one unit, whose error it cannot show

    @classmethod
    def pieces(cls, whole: Regression) -> list[Piece]:
        """Each comparison uses the strata in which both its arms were assigned."""
        layout = whole.layout
        rows = np.flatnonzero(
            layout.assigned & np.isin(layout.subgroups, whole.subgroups)
        )
        everyone = Assignment(layout, rows)
        strata = np.full(len(layout.arms), -1)
        strata[rows] = everyone.strata[everyone.units]
        in_use = (
            np.bincount(
                strata[with_weight(layout, whole.rows)], None, len(everyone.counts)
            )
            > 0
        )
        found: dict[bytes, list[int]] = {}
        for number, weights in zip(whole.comparisons, whole.contrasts, strict=True):
            both = everyone.counts[:, weights != 0].all(axis=1)
            found.setdefault(both.tobytes(), []).append(number)
        pieces = []
        for key, comparisons in found.items():
            both = np.frombuffer(key, dtype=bool)
            part = replace(
                whole,
                comparisons=comparisons,
                rows=whole.rows[both[strata[whole.rows]]],
                left_out=int((in_use & ~both).sum()),
            )
            own = (
                everyone if both.all() else Assignment(layout, rows[both[strata[rows]]])
            )
            lone = bool((own.counts[:, np.unique(part.pairs)] == 1).any())
            pieces.append(Piece(cls(own, lone), part))
        return pieces

    @property
    def needs_errors_by_stratum(self) -> bool:
        layout, sizes = self.assigned.layout, self.assigned.counts.sum(axis=1)
        assert layout.strata is not None
        rows = self.assigned.rows
        nested = layout.clusters is None or is_constant_within(
            layout.strata[rows], layout.clusters[rows]
        )
        subgroups = self.assigned.subgroups
        totals, squares = (np.bincount(subgroups, sizes**p)[subgroups] for p in (1, 2))
        enough = (totals**2 / squares).min() >= _FEWEST_STRATA
        return bool(self.lone and nested and enough)

    def weighting(self, regression: Regression) -> Weighting:
        assigned, sampling = self.assigned, self._sampling_weights()[regression.rows]
        units = assigned.units[assigned.rows.searchsorted(regression.rows)]
        return Weighting(sampling / assigned.shares[units], sampling, None)

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        layout = regression.layout
        if layout.cov_type == "classical" and not self._within_cells(regression):
            raise ValueError(
                "cov_type='nonrobust' does not fit strata this small under "
                "interact=True, which weights the units. Leave cov_type out."
            )
        weighting, weights = self.weighting(regression), np.zeros(len(layout.arms))
        weights[regression.rows] = weighting.within
        weighted = replace(
            regression, layout=replace(layout, strata=None, weights=weights)
        )
        fitted = regress_with_slopes(values, weighted, weighting.overall)
        fitted = replace(fitted, crossed=regression.controls.groupings)
        if not self._within_cells(regression):
            reason = "the weighting of strata that are too small for fixed effects"
            return replace(fitted, why_not_refit=reason)

        # The column whose scores, in the regression of units, are their total scores.
        block, units = fitted.block(), self._of_units(regression)
        by_row = (
            score_weights(block) if regression.controls.names else block.design.weights
        )
        design = regress_by_arm(np.zeros((1, len(units.rows))), _bare(units)).design
        loadings = divide(design.weights, (design.weights**2).sum(axis=0))
        places = self._places(regression, units)
        by_row = (by_row * loadings[:, places]).sum(axis=0)
        totals = sum_by(fitted.residuals * by_row, places, len(units.rows))
        scale = np.linalg.norm(by_row) / np.sqrt(len(by_row))
        by_unit = regress_by_arm(totals, _bare(units)).estimating(fitted.estimates)
        by_unit = replace(
            by_unit, lengths=fitted.lengths * scale, by_row=fitted, units=places
        )
        assert fitted.heterogeneity is not None
        return by_unit.with_heterogeneity(fitted.heterogeneity)

    @property
    def has_null_columns(self) -> bool:
        return True

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        """The units' total residuals from one fit without the arms."""
        layout, assigned = regression.layout, self.assigned
        pooled = replace(layout, strata=None, weights=self._sampling_weights())
        rest = Partialled(replace(regression, layout=pooled))
        residuals = rest.residualised(without_effects(regression, values, null_values))[
            0
        ]
        units = self._of_units(regression)
        places, subgroups = self._places(regression, units), units.subgroup_codes
        totals = sum_by(residuals * rest.root, places, len(units.rows))
        # A stratum counts by all its units, also where only two arms are at hand.
        sizes = np.zeros(len(layout.arms))
        sizes[assigned.first] = assigned.counts.sum(axis=1)[assigned.strata]
        stretch = sizes[units.rows] / np.bincount(units.strata)[units.strata]
        weights = stretch * np.bincount(places, rest.root**2, len(stretch))
        typical = np.bincount(subgroups, weights) / np.bincount(subgroups)
        totals *= stretch / typical[subgroups]
        if not self.lone:
            return regress_by_arm(totals, _bare(units))
        shares = Assignment(units.layout, units.rows).shares
        weights = np.zeros(len(layout.arms))
        weights[units.rows] = 1 / shares
        if not assigned.has_equal_shares(np.unique(units.arms)):
            units = replace(units, layout=replace(units.layout, weights=weights))
        fitted = regress(totals, _bare(units))
        return replace(
            fitted, treated=replace(fitted.treated, weights_follow_arms=True)
        )

    def split_null(self, regression: Regression) -> list[Piece]:
        return by_pair(self, regression)

    def statements(self, regression: Regression) -> list[Statement]:
        why = "their units differ too much in size or weight"
        if self.lone and not self.assigned.has_equal_shares(
            np.unique(regression.pairs)
        ):
            why = "their shares differ"
        errors = "Errors take no credit for the strata."
        if self._within_cells(regression):
            errors = "Errors are taken within each stratum and arm."
        elif regression.layout.clustered_by_strata:
            errors = (
                "Errors are clustered by stratum, since some hold one unit of an arm."
            )
        remark = (
            f"The strata are small and {why}, so they have no fixed effects: each unit "
            f"is weighted by one over its arm's share of its stratum. {errors}"
        )
        columns = regression.layout.strata_columns
        names = " and ".join(f"{{{number}}}" for number in range(len(columns)))
        return [
            *describe_crossing(bool(regression.controls.names), with_strata=False),
            Statement(
                "strata", f"The strata of {names} enter through weights.", columns
            ),
            Statement("remark", remark),
        ]

    def _within_cells(self, regression: Regression) -> bool:
        layout = regression.layout
        whole_units = layout.clusters is None or layout.assigned_clusters is not None
        return whole_units and not (self.lone or layout.clustered_by_strata)

    def _sampling_weights(self) -> Floats:
        """For all the layout's rows: the user's, less any inverse probabilities."""
        assigned, given = self.assigned, self.assigned.layout.weights
        weights = np.zeros(len(assigned.layout.arms))
        weights[assigned.rows] = 1 / assigned.weight_of_arm[assigned.units]
        return weights if given is None else weights * np.nan_to_num(given)

    def _of_units(self, regression: Regression) -> Regression:
        """One row for each assigned unit of the regression's arms, without weights."""
        assigned = self.assigned
        rows = assigned.first[np.isin(assigned.arms, np.unique(regression.arms))]
        layout = replace(regression.layout, weights=None)
        return replace(regression, layout=layout, rows=rows)

    def _places(self, regression: Regression, units: Regression) -> Ints:
        """Where each row's unit stands among the rows of `units`."""
        assigned = self.assigned
        first = assigned.first[
            assigned.units[np.searchsorted(assigned.rows, regression.rows)]
        ]
        return np.searchsorted(units.rows, first)


def _bare(units: Regression) -> Partialled:
    return Partialled(units, np.empty((0, len(units.rows))))
