"""Estimands that compare one number for each arm, as a difference or as a ratio.

A subclass says what that number is, and its influence. The linearised outcome is each
row's own arm's number plus its residual. The inner estimand compares that column within
the strata, counting them by their size, and the controls add the population's term.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Statement
from mintest._core.facts import DIFFERENCE, Scale
from mintest._estimands.adjustment import Adjustment, ArmEstimates
from mintest._estimands.crossing import describe_crossing
from mintest._estimands.estimand import Derived, Measures
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._inputs.formula.outcomes import Outcome
from mintest._pivots.logarithm import on_scale
from mintest._pivots.pivot import Pivot, Referred, Student


@dataclass(frozen=True)
class ArmSample:
    """One outcome in one subgroup."""

    regression: Regression
    adjustment: Adjustment
    outcome: Outcome
    rows: Ints
    subgroup: int

    def weighted_means(self, values: Floats) -> Floats:
        """For each row, that of its arm, under the user's weights."""
        given, codes = self.regression.layout.weights, self.adjustment.arms
        weights = np.ones(len(codes)) if given is None else given[self.rows]
        return divide(
            np.bincount(codes, weights * values), np.bincount(codes, weights)
        )[codes]

    @property
    def values(self) -> Floats:
        return self.outcome.values[self.rows]

    def refuse(self, bad: Bools, fault: str) -> None:
        """If it is true of an arm that is compared. `fault` follows the arm's name."""
        compared = self.regression.contrasts.any(axis=0)
        for arm in np.flatnonzero(bad & compared):
            where = self.regression.where(self.subgroup, self.outcome.name)
            name = self.regression.layout.arm_names[arm]
            raise ValueError(f"For {where}, arm {name!r} {fault}")


@dataclass(frozen=True, eq=False)
class Standardised(Derived):
    scale_name: str
    by_arm: bool  # each arm has its own slopes

    # What a subclass says.

    def linearise(self, arms: ArmSample) -> tuple[ArmEstimates, Measures]:
        """On the working scale, with any measures for each comparison."""
        raise NotImplementedError

    def score(self, arms: ArmSample) -> Floats:
        """Residuals whose difference tests no effect. All rows are in one arm here."""
        raise NotImplementedError

    def describe(self, arms: ArmSample) -> Floats:
        """A column whose mean in each arm is that arm's own number, unadjusted."""
        return arms.values

    @property
    def names(self) -> tuple[str, str]:
        """What a difference is called, and a ratio."""
        raise NotImplementedError

    @property
    def score_is_enough(self) -> bool:
        """Whether permuting it holds its level when only this effect is null."""
        return True

    # What follows from that.

    @property
    def scale(self) -> Scale:
        difference, ratio = self.names
        return {
            "difference": replace(DIFFERENCE, name=difference),
            "ratio": Scale(ratio, 1, True, "ratio"),
            "odds_ratio": Scale("odds ratio", 1, True, "ratio"),
            "percent": Scale("percent change", 0, False, "percent"),
        }[self.scale_name]

    @property
    def population(self) -> bool:
        return True

    def copies_of_controls(self, n_arms: int) -> int:
        return 3 + 2 * n_arms * self.by_arm

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        if regression.layout.cov_type == "classical":
            raise ValueError(
                f"cov_type='nonrobust' does not fit {regression.where()}, whose errors "
                "come from its influence. Leave cov_type out."
            )
        contrasts, n_subgroups = regression.contrasts, len(regression.subgroups)
        shape = len(values), n_subgroups, len(contrasts)
        estimates = np.empty(shape)
        measures: dict[str, Floats] = {}
        controlled = (
            len(regression.controls.columns) or regression.layout.strata is not None
        )
        terms = (
            np.zeros((n_subgroups, len(contrasts), *values.shape))
            if controlled
            else None
        )
        for number, inside, arms in self._each(regression):
            adjusted, found = self.linearise(arms)
            values[number, inside] = (
                adjusted.theta[arms.adjustment.arms] + adjusted.residuals
            )
            estimates[number, arms.subgroup] = contrasts @ adjusted.theta
            if terms is not None:
                influence = contrasts @ adjusted.predictions * arms.adjustment.shares
                terms[arms.subgroup, :, number][:, inside] = influence
            for name, measure in found.items():
                blank = np.full(shape + measure.shape[1:], np.nan)
                measures.setdefault(name, blank)[number, arms.subgroup] = measure
        fitted = self.inner.fit(regression.without_controls(), values)
        if terms is not None:
            fitted = fitted.with_heterogeneity(
                partial(terms.reshape, -1, *values.shape)
            )
        measures = {n: m.reshape(len(m), -1, *m.shape[3:]) for n, m in measures.items()}
        return replace(
            fitted.estimating(estimates.reshape(len(values), -1)), measures=measures
        )

    def described(self, regression: Regression, values: Floats) -> Floats:
        shown = values.copy()
        for number, inside, arms in self._each(regression.without_controls()):
            shown[number, inside] = self.describe(arms)
        return shown

    def pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot:
        return self.referred(t, df)

    def referred(self, working: Pivot, df: Floats, alone: bool = False) -> Pivot:
        sharp = np.full(
            len(df), self.scale.no_effect if self.score_is_enough else np.nan
        )
        return Referred(on_scale(working, self.scale), df, sharp, alone)

    @property
    def has_null_columns(self) -> bool:
        return True

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        """No effect on anyone leaves a score as it is. Any other null value shifts the
        linearised outcome, and the pivot's own p-value then guards the test."""
        shifted = np.abs(null_values).sum(axis=(1, 2)) > 0
        for number, inside, arms in self._each(regression, ~shifted, pooled=True):
            values[number, inside] = self.score(arms)
        for number, inside, arms in self._each(regression, shifted):
            adjusted = self.linearise(arms)[0]
            values[number, inside] = (
                adjusted.theta[arms.adjustment.arms] + adjusted.residuals
            )
        return self.inner.fit_null(regression.without_controls(), values, null_values)

    def statements(self, regression: Regression) -> list[Statement]:
        found = self.inner.statements(regression.without_controls())
        found = [s for s in found if s.place in ("strata", "remark")]
        if self.by_arm:
            found += describe_crossing(bool(regression.controls.names), False)
        if regression.controls.names:
            text = "Each arm is standardised to the controls of the population sampled."
            found.append(Statement("remark", text))
        return found

    def linked(
        self, arms: ArmSample, adjusted: ArmEstimates, what: str
    ) -> ArmEstimates:
        """On the working scale. `what` is the number, for an error message."""
        theta, codes = adjusted.theta, arms.adjustment.arms
        if self.scale_name == "difference":
            return adjusted
        odds = self.scale_name == "odds_ratio"
        bad = ~((theta > 0) & (theta * odds < 1))
        needs = "one between 0 and 1" if odds else "a positive one"
        for arm in np.flatnonzero(bad):
            sign = (
                "negative" if theta[arm] < 0 else "zero" if not theta[arm] else "large"
            )
            arms.refuse(
                np.arange(len(theta)) == arm,
                f"has a {sign} {what}, {theta[arm]:.3g}, and "
                f"scale={self.scale_name!r} needs {needs}. Use scale='difference' for "
                "this outcome.",
            )
        theta = np.where(bad, 0.5, theta)
        logs = np.log(theta) - np.log1p(-theta * odds)
        return adjusted.through(logs, divide(1.0, theta * (1 - theta * odds)), codes)

    def _each(
        self, regression: Regression, chosen: Bools | None = None, pooled: bool = False
    ) -> Iterator[tuple[int, Bools, ArmSample]]:
        """`pooled` takes no notice of the assignment."""
        if chosen is not None and not chosen.any():
            return
        weighting = self.inner.weighting(regression)
        if pooled:
            weighting = weighting._replace(within=weighting.overall)
        for subgroup in range(len(regression.subgroups)):
            inside = regression.subgroup_codes == subgroup
            rows = regression.rows[inside]
            codes = np.full(len(rows), regression.pairs[0, 1]) if pooled else None
            adjustment = Adjustment(
                regression, inside, weighting, self.by_arm and not pooled, codes
            )
            for number, outcome in enumerate(regression.outcomes.values()):
                if chosen is None or chosen[number]:
                    yield (
                        number,
                        inside,
                        ArmSample(regression, adjustment, outcome, rows, subgroup),
                    )
