"""Differences between the subgroups' effects, from one regression of them all."""

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.experiment import Statement
from mintest._estimands.estimand import Derived, Estimand, Piece
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression

DIFFERENCE = Statement(
    "estimates", "A difference is one subgroup's effect less another's."
)
_RATIO = Statement("estimates", "Subgroups are compared by the ratio of their ratios.")


@dataclass(frozen=True, eq=False)
class SubgroupDifferences(Derived):
    with_effects: bool  # the family holds each subgroup's own effect too

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        each = self.inner.fit(regression, values)
        shape = len(values), len(regression.subgroups), len(regression.comparisons)
        measures = {
            name: across_subgroups(
                self, regression, name, measure.reshape(shape + measure.shape[2:])
            )
            for name, measure in each.measures.items()
        }
        return replace(
            _contrasted(each, regression), measures=measures, null_scales=None
        )

    @property
    def has_null_columns(self) -> bool:
        return True

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        """Differences alone leave the common effect open, so its estimate comes off."""
        contrasts = regression.subgroup_contrasts
        effects = np.linalg.pinv(contrasts) @ null_values
        if not contrasts.sum(axis=1).any():
            each = self.inner.fit(regression, values.copy())
            variances = (each.design.contrasts**2).reshape(effects.shape[1], -1).sum(1)
            excess = each.estimates.reshape(effects.shape) - effects
            common = np.average(excess, axis=1, weights=1 / variances)
            effects = effects + common[:, None]
        return _contrasted(self.inner.fit_null(regression, values, effects), regression)

    def split_null(self, regression: Regression) -> list[Piece]:
        pieces = super().split_null(regression)
        if not self.with_effects:
            return pieces
        n_effects = len(regression.subgroups)
        effects, differences = (
            [
                Piece(fitted, replace(rows, tests=rows.tests[tests]))
                for fitted, rows in among
            ]
            for among, tests in (
                (pieces, slice(n_effects)),
                (pieces or [Piece(self, regression)], slice(n_effects, None)),
            )
        )
        return effects + differences

    def why_not_permuted(self, null_values: Floats, shared_draws: bool) -> str | None:
        if self.with_effects and shared_draws:
            return (
                "With subgroups='both' the differences need permutations of their own, "
                "which resamples and prepivot do not allow. Leave them out, or use "
                "subgroups='differences'."
            )
        return super().why_not_permuted(null_values, shared_draws)

    def statements(self, regression: Regression) -> list[Statement]:
        ratio = self.scale.unit != "outcome"
        return [*super().statements(regression), _RATIO if ratio else DIFFERENCE]


def across_subgroups(
    estimand: Estimand, regression: Regression, name: str, measure: Floats
) -> Floats:
    """From (outcomes, subgroups, comparisons) to (outcomes, tests * comparisons)."""
    by_test = [
        measure[:, row.argmax()]
        if row.sum()
        else estimand.of_difference(name, measure[:, np.flatnonzero(row)])
        for row in regression.subgroup_contrasts
    ]
    return np.concatenate(by_test, axis=1)


def _contrasted(each: Fitted, regression: Regression) -> Fitted:
    identity = np.eye(len(regression.comparisons))
    return each.combined(np.kron(regression.subgroup_contrasts, identity))
