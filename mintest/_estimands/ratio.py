"""The ratio R of two means, such as revenue per order: ratio(a, b).

Its influence is (a - R b) / mean(b).
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.experiment import Statement
from mintest._core.tolerances import CANCELLED
from mintest._estimands.adjustment import ArmEstimates
from mintest._estimands.estimand import Measures
from mintest._estimands.regression import Regression
from mintest._estimands.standardised import ArmSample, Standardised


@dataclass(frozen=True, eq=False)
class RatioOfMeans(Standardised):
    @property
    def names(self) -> tuple[str, str]:
        return "difference", "ratio"

    def statements(self, regression: Regression) -> list[Statement]:
        text = "For a ratio of means, an arm's own stands in place of its mean."
        return [*super().statements(regression), Statement("means", text)]

    def linearise(self, arms: ArmSample) -> tuple[ArmEstimates, Measures]:
        ratios = _ratios(arms, positive=self.scale_name != "difference")
        ratios = arms.adjustment.as_divisor(ratios, _denominators(arms))
        if self.scale_name != "difference":
            ratios = arms.adjustment.as_divisor(ratios, arms.values)
        return self.linked(arms, ratios, "ratio"), {}

    def score(self, arms: ArmSample) -> Floats:
        return _ratios(arms, pooled=True).residuals

    def describe(self, arms: ArmSample) -> Floats:
        _ratios(arms)  # which refuses a zero denominator
        top, bottom = arms.values, _denominators(arms)
        means = arms.weighted_means(bottom)
        means[means == 0] = np.nan  # in an arm that is not compared
        ratios = arms.weighted_means(top) / means
        return np.nan_to_num(ratios + (top - ratios * bottom) / means)


def _denominators(arms: ArmSample) -> Floats:
    return np.asarray(arms.outcome.argument)[arms.rows]


def _ratios(
    arms: ArmSample, positive: bool = False, pooled: bool = False
) -> ArmEstimates:
    adjustment, denominators = arms.adjustment, _denominators(arms)
    numerator = adjustment.of_same_sign if positive else adjustment.linear
    top, bottom = numerator(arms.values), adjustment.of_same_sign(denominators)
    zero = np.abs(bottom.theta) <= CANCELLED * adjustment.mean_size(denominators)
    if not pooled:
        arms.refuse(
            zero,
            "has a denominator whose mean is zero, so it has no ratio. Test the two "
            "means apart, or leave out that arm or subgroup.",
        )
    means = np.where(zero, 1, bottom.theta)
    ratios, codes = top.theta / means, adjustment.arms
    return top.through(ratios, 1 / means, codes).plus(bottom, -ratios / means, codes)
