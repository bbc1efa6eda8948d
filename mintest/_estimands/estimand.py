"""The interface of an estimand. Nothing outside this folder asks which one it has.

An estimand turns each outcome into a linearised one: a column whose difference between
the arms is the estimate, and whose residuals are its influence. Least squares on that
column supplies the controls, strata, clusters, weights, errors and draws.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Statement
from mintest._core.facts import DIFFERENCE, Scale
from mintest._core.labels import Label
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._pivots.pivot import Pivot, Student

# What an estimand's fits measured, by name, for each of its hypotheses.
Measures = Mapping[str, Floats]


class Weighting(NamedTuple):
    """How an estimator counts a regression's rows."""

    within: Floats  # in their own arm's mean
    overall: Floats  # in the population to which the arms are standardised
    strata: Ints | None  # their fixed effects, if it has any


class Piece(NamedTuple):
    """A regression, and what is to be estimated in it."""

    estimand: Estimand
    regression: Regression


@dataclass(frozen=True, eq=False)
class Estimand:
    """Only `fit` has no default."""

    # Which rows it uses.

    def has_columns(self) -> Bools | bool:
        """The rows in which the further columns that it needs are present."""
        return True

    @property
    def keeps_missing(self) -> bool:
        """Whether rows without the outcome are among its data."""
        return False

    def split(self, regression: Regression) -> list[Piece]:
        """Comparisons that need other rows, or another estimator, part company."""
        return [Piece(self, regression)]

    @property
    def pairwise(self) -> bool:
        """Whether each comparison is then fitted on its own two arms alone."""
        return False

    @property
    def needs_errors_by_stratum(self) -> bool:
        """If so, the whole family's errors are clustered by the strata."""
        return False

    def copies_of_controls(self, n_arms: int) -> int:
        """How many its designs hold, for the check on memory."""
        return 1

    # Its estimate.

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        """It may overwrite the values, which are (outcomes, rows)."""
        raise NotImplementedError

    def weighting(self, regression: Regression) -> Weighting:
        """For estimands that are built on it."""
        layout, rows = regression.layout, regression.rows
        weights = np.ones(len(rows)) if layout.weights is None else layout.weights[rows]
        return Weighting(
            weights, weights, None if layout.strata is None else regression.strata
        )

    def testable(self, measures: Measures) -> Bools | bool:
        """False for a row that cannot be tested although its outcome varies."""
        return True

    def pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        """If it is not the plain t, which is given on the working scale."""
        return None

    def score_pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        """Any pivot whose variance is that under the hypothesised value."""
        return None

    def needs_score(self, measures: Measures) -> Bools | bool:
        """The hypotheses whose plain t would give misleading intervals."""
        return False

    @property
    def population(self) -> bool:
        """Whether its errors count the `heterogeneity` of its fits."""
        return False

    def of_difference(self, name: str, by_subgroup: Floats) -> Floats:
        """A measure for a difference, from those of its two subgroups on axis 1."""
        return np.full_like(by_subgroup[:, 0], np.nan)

    # What a permutation reassigns.

    @property
    def has_null_columns(self) -> bool:
        """Whether the linearised outcome depends on the assignment, so that a
        permutation must reassign other columns."""
        return False

    @property
    def score_is_null_fit(self) -> bool:
        """Whether its score pivot is the t of `fit_null`, as a permutation's is."""
        return False

    @property
    def invertible(self) -> bool:
        """Whether a constant effect shifts those columns by the arms' dummies."""
        return not self.has_null_columns

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        """The regression of columns that no assignment moves under the null.

        The null values are (outcomes, tests, comparisons), on the working scale.
        """
        return self.fit(regression, without_effects(regression, values, null_values))

    def split_null(self, regression: Regression) -> list[Piece]:
        """The pieces of which each hypothesis's own permutations are made, if those of
        the whole regression would let other real effects into its test."""
        return []

    def why_not_permuted(self, null_values: Floats, shared_draws: bool) -> str | None:
        """`shared_draws` if every hypothesis would have to use one set of draws."""
        return None

    # How it is described.

    @property
    def scale(self) -> Scale:
        return DIFFERENCE

    def described(self, regression: Regression, values: Floats) -> Floats:
        """The columns whose means and spreads describe the arms."""
        return values

    @property
    def columns(self) -> tuple[str, ...]:
        """The measures that the result's table shows."""
        return ()

    def statements(self, regression: Regression) -> list[Statement]:
        return []

    def warnings(self, labels: Sequence[Label], measures: Measures) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class Derived(Estimand):
    """An estimand that is built on another's fits, and leaves the rest to it."""

    inner: Estimand

    def has_columns(self) -> Bools | bool:
        return self.inner.has_columns()

    def split(self, regression: Regression) -> list[Piece]:
        return self._around(self.inner.split(regression))

    @property
    def pairwise(self) -> bool:
        return self.inner.pairwise

    @property
    def needs_errors_by_stratum(self) -> bool:
        return self.inner.needs_errors_by_stratum

    def copies_of_controls(self, n_arms: int) -> int:
        return self.inner.copies_of_controls(n_arms)

    def score_pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        return self.inner.score_pivot(t, df, measures)

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        return self.inner.fit(regression, values)

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        return self.inner.fit_null(regression, values, null_values)

    @property
    def keeps_missing(self) -> bool:
        return self.inner.keeps_missing

    @property
    def scale(self) -> Scale:
        return self.inner.scale

    def described(self, regression: Regression, values: Floats) -> Floats:
        return self.inner.described(regression, values)

    def testable(self, measures: Measures) -> Bools | bool:
        return self.inner.testable(measures)

    def pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        return self.inner.pivot(t, df, measures)

    def needs_score(self, measures: Measures) -> Bools | bool:
        return self.inner.needs_score(measures)

    @property
    def population(self) -> bool:
        return self.inner.population

    @property
    def score_is_null_fit(self) -> bool:
        return self.inner.score_is_null_fit

    def of_difference(self, name: str, by_subgroup: Floats) -> Floats:
        return self.inner.of_difference(name, by_subgroup)

    @property
    def has_null_columns(self) -> bool:
        return self.inner.has_null_columns

    def split_null(self, regression: Regression) -> list[Piece]:
        return self._around(self.inner.split_null(regression))

    def why_not_permuted(self, null_values: Floats, shared_draws: bool) -> str | None:
        return self.inner.why_not_permuted(null_values, shared_draws)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.inner.columns

    def statements(self, regression: Regression) -> list[Statement]:
        return self.inner.statements(regression)

    def warnings(self, labels: Sequence[Label], measures: Measures) -> list[str]:
        return self.inner.warnings(labels, measures)

    def _around(self, pieces: list[Piece]) -> list[Piece]:
        return [Piece(replace(self, inner=inner), own) for inner, own in pieces]


def by_pair(estimand: Estimand, regression: Regression) -> list[Piece]:
    """A piece for each pair of arms, or none if there is only one pair."""
    pairs = regression.by_pair()
    return [Piece(estimand, own) for own in pairs if own is not regression]


def without_effects(regression: Regression, values: Floats, effects: Floats) -> Floats:
    """Less these effects, (outcomes, subgroups, comparisons), on each row's arm."""
    restrictions = regression.layout.restrictions[regression.comparisons]
    by_arm = np.pad(effects @ np.linalg.pinv(restrictions).T, [(0, 0), (0, 0), (1, 0)])
    return values - by_arm[:, regression.subgroup_codes, regression.arms]
