"""The arms' q-quantiles: quantile(y, q).

Each is the smallest value at which the arm's standardised distribution function reaches
q. Its influence is that of the indicator y <= quantile, over the density.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats
from mintest._core.experiment import Statement
from mintest._core.tolerances import RECOMPUTED
from mintest._estimands.adjustment import ArmEstimates
from mintest._estimands.estimand import Measures
from mintest._estimands.regression import Regression
from mintest._estimands.standardised import ArmSample, Standardised
from mintest._pivots.pivot import Pivot, Student
from mintest._pivots.woodruff import CRITICAL, Woodruff, joined

_USUAL = int(CRITICAL.searchsorted(1.96))  # the interval that gives a standard error


@dataclass(frozen=True, eq=False)
class Quantile(Standardised):
    @property
    def names(self) -> tuple[str, str]:
        return "difference in quantiles", "ratio of quantiles"

    @property
    def score_is_enough(self) -> bool:
        return False  # where the arms' densities differ

    def statements(self, regression: Regression) -> list[Statement]:
        text = "For a quantile, an arm's own stands in place of its mean."
        return [*super().statements(regression), Statement("means", text)]

    def linearise(self, arms: ArmSample) -> tuple[ArmEstimates, Measures]:
        adjustment, values, functions = (
            arms.adjustment,
            arms.values,
            _distributions(arms),
        )
        q, n_arms = _level(arms), len(adjustment.members)
        theta = np.array([function.inverse(np.array(q)) for function in functions])
        nothing = ArmEstimates(
            theta, np.zeros(len(values)), np.zeros(adjustment.members.shape)
        )
        working = self.linked(arms, nothing, "quantile")
        half_widths = np.zeros((n_arms, 2, len(CRITICAL)))
        for arm in np.flatnonzero(adjustment.members.any(axis=1)):
            # At the largest value the function is 1, and only the step up to it errs.
            top = theta[arm] == functions[arm].values[-1]
            below = adjustment.linear(
                1.0 * ((values < theta[arm]) if top else (values <= theta[arm]))
            )
            error = np.sqrt(adjustment.variances(below)[arm])
            ends = functions[arm].bounds(q + error * CRITICAL * [[-1], [1]])
            if self.scale_name != "difference":
                with np.errstate(divide="ignore"):
                    ends = np.log(np.maximum(ends, 0))
            half_widths[arm] = np.abs(ends - working.theta[arm])
            slopes = -divide(_std_err(half_widths[arm]), error) * (
                np.arange(n_arms) == arm
            )
            working = working.plus(below, slopes, adjustment.arms)
        contrasts = arms.regression.contrasts
        return working, {
            "estimate": contrasts @ working.theta,
            "half_widths": np.array([joined(half_widths, row) for row in contrasts]),
        }

    def score(self, arms: ArmSample) -> Floats:
        pooled = _distributions(arms)[arms.adjustment.arms[0]].inverse(
            np.array(_level(arms))
        )
        return arms.adjustment.linear(np.sign(arms.values - pooled)).residuals

    def describe(self, arms: ArmSample) -> Floats:
        theta = np.array(
            [own.inverse(np.array(_level(arms))) for own in _distributions(arms)]
        )
        return (
            arms.values - arms.weighted_means(arms.values) + theta[arms.adjustment.arms]
        )

    def pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot:
        return self.referred(Woodruff(t.estimates, measures["half_widths"]), df)

    def testable(self, measures: Measures) -> Bools:
        """Not inside one heap, where chance moves neither arm's quantile."""
        moves = measures["half_widths"][..., _USUAL].any(axis=1)
        return moves | (measures["estimate"] != 0)

    def of_difference(self, name: str, by_subgroup: Floats) -> Floats:
        if name == "half_widths":
            return joined(np.moveaxis(by_subgroup, 1, 0), np.array([-1.0, 1.0]))
        return by_subgroup[:, 1] - by_subgroup[:, 0]


@dataclass(frozen=True)
class _Distribution:
    values: Floats  # an arm's own, ascending
    heights: Floats  # made monotone

    def inverse(self, shares: Floats) -> Floats:
        places = self.heights.searchsorted(shares - RECOMPUTED)
        return self.values[np.minimum(places, len(self.values) - 1)]

    def bounds(self, shares: Floats) -> Floats:
        """The same, but infinite where the sample sets no limit."""
        unbounded = (shares <= 0) | (shares >= 1)
        return np.where(
            unbounded, np.copysign(np.inf, shares - 0.5), self.inverse(shares)
        )


def _level(arms: ArmSample) -> float:
    return float(np.asarray(arms.outcome.argument))


def _distributions(arms: ArmSample) -> list[_Distribution]:
    adjustment, order = arms.adjustment, np.argsort(arms.values)
    ascending, functions = arms.values[order], []
    for arm, members in enumerate(adjustment.members & (adjustment.weights > 0)):
        held = ascending[members[order]] if members.any() else ascending[:1]
        heights = np.cumsum(adjustment.row_weights(arm)[order])
        heights = heights[ascending.searchsorted(held, "right") - 1]
        functions.append(_Distribution(held, np.maximum.accumulate(heights)))
    return functions


def _std_err(half_widths: Floats) -> float:
    """From the usual interval; a narrower if that is infinite, a wider in a heap."""
    finite = np.where(np.isfinite(half_widths), half_widths, 0)
    widths = np.maximum.accumulate(finite, axis=1).mean(axis=0)
    at = max(_USUAL, int((widths > 0).argmax()))
    return float(widths[at] / CRITICAL[at])
