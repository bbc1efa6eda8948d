"""The change in the effect for one unit of a numeric moderator."""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.experiment import Statement
from mintest._estimands.estimand import Estimand
from mintest._estimands.least_squares import (
    Fitted,
    Partialled,
    refuse_collinear,
    regress,
)
from mintest._estimands.regression import Regression


@dataclass(frozen=True, eq=False)
class Slope(Estimand):
    def fit(self, regression: Regression, values: Floats) -> Fitted:
        moderator = _moderator(regression)
        rest = Partialled(
            regression, np.vstack([regression.control_columns(), moderator])
        )

        def refusal(contrast: int) -> ValueError:
            name = regression.layout.by
            return refuse_collinear(
                regression, contrast, f"The moderator {name!r} must vary in each arm."
            )

        return regress(values, rest, (moderator * rest.root)[None], refusal, tested=1)

    @property
    def has_null_columns(self) -> bool:
        return True

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        """The null leaves the average effects open, so their estimates come off."""
        fitted = self.fit(regression, values)
        return fitted.estimating(fitted.estimates - null_values[:, 0])

    def statements(self, regression: Regression) -> list[Statement]:
        text = "For {0}, the estimate is the change in the effect for one unit of it."
        return [Statement("estimates", text, (str(regression.layout.by),))]


def _moderator(regression: Regression) -> Floats:
    assert regression.layout.slope is not None
    values = regression.layout.slope[regression.rows]
    return values - values.mean()
