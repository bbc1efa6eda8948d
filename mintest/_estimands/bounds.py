"""Lee's (2009) bounds on the effect for those who would respond in either arm.

The arm A that responds more, at the rate s_A against s_B, loses the share 1 - s_B / s_A
of its respondents from one end. With S for response, c for the cut, h = S max(y - c, 0)
and u the mean that is left, the influence of u less B's mean is (h - mean h) / s_B in
A, and -((u - c)(S - s_B) + S (y - mean y)) / s_B in B.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.experiment import Statement
from mintest._core.tolerances import RECOMPUTED
from mintest._estimands.adjustment import ArmEstimates
from mintest._estimands.estimand import Measures, Piece
from mintest._estimands.regression import Regression
from mintest._estimands.standardised import ArmSample, Standardised


@dataclass(frozen=True, eq=False)
class LeeBounds(Standardised):
    @property
    def names(self) -> tuple[str, str]:
        return "bound", "bound"

    @property
    def keeps_missing(self) -> bool:
        return True

    @property
    def pairwise(self) -> bool:
        return True

    @property
    def score_is_enough(self) -> bool:
        return False  # it compares the respondents, whom attrition has selected

    def linearise(self, arms: ArmSample) -> tuple[ArmEstimates, Measures]:
        adjustment, regression = arms.adjustment, arms.regression
        responds = ~np.isnan(arms.values)
        rates = _rates(arms)
        arm, base = regression.pairs[0]
        more, less = (arm, base) if rates[arm] >= rates[base] else (base, arm)
        upper = regression.compared[0].alternative == "less"
        # The other bound is this one for the negative of the outcome.
        sign = 1 if upper == (more == arm) else -1
        y, weights = sign * np.nan_to_num(arms.values), adjustment.weights * responds
        rows = np.flatnonzero(adjustment.members[more] & (weights > 0))
        rows = rows[np.argsort(y[rows])]
        surplus = rates[more] - rates[less]
        cut = y[rows[np.cumsum(weights[rows]).searchsorted(surplus - RECOMPUTED)]]
        excess = responds * np.maximum(y - cut, 0) / rates[less]
        kept = weights[rows] @ excess[rows]  # u - c
        mean = (weights * adjustment.members[less]) @ y / rates[less]
        of_less = (
            mean
            + (kept * (responds - rates[less]) + responds * (y - mean)) / rates[less]
        )
        column = sign * np.where(adjustment.members[more], cut + excess, of_less)
        return adjustment.linear(column), {"trimmed": np.array([surplus / rates[more]])}

    def score(self, arms: ArmSample) -> Floats:
        responds, y = ~np.isnan(arms.values), np.nan_to_num(arms.values)
        shares = arms.adjustment.shares
        centred = responds * (y - shares @ y / (shares @ responds))
        return arms.adjustment.linear(centred).residuals

    def describe(self, arms: ArmSample) -> Floats:
        """With the respondents' mean and spread."""
        _rates(arms)
        responds, y = ~np.isnan(arms.values), np.nan_to_num(arms.values)
        rates = arms.weighted_means(1.0 * responds)
        means = divide(arms.weighted_means(y), rates)
        return means + divide(responds * (y - means), np.sqrt(rates))

    def split(self, regression: Regression) -> list[Piece]:
        return [
            piece
            for pair in regression.by_pair()
            for piece in Standardised.split(self, pair)
        ]

    @property
    def columns(self) -> tuple[str, ...]:
        return ("trimmed",)

    def statements(self, regression: Regression) -> list[Statement]:
        text = (
            "Estimates are Lee's (2009) bounds on the effect for those who would "
            "respond in either arm, assuming that assignment moves response one way."
        )
        return [
            Statement("head", "Attrition: Lee's bounds"),
            Statement("estimates", text),
            Statement("foot", "Lee's bounds"),
            *super().statements(regression),
        ]


def _rates(arms: ArmSample) -> Floats:
    adjustment = arms.adjustment
    rates = adjustment.members @ (adjustment.weights * ~np.isnan(arms.values))
    arms.refuse(
        rates == 0,
        "has no respondent, so nothing bounds its mean. Leave out that arm or outcome.",
    )
    return rates
