"""The difference between the arms' means, with common slopes and fixed effects."""

from dataclasses import dataclass, replace

from mintest._core.arrays import Floats
from mintest._estimands.estimand import Estimand
from mintest._estimands.least_squares import Fitted, Partialled, regress
from mintest._estimands.regression import Regression


@dataclass(frozen=True, eq=False)
class Difference(Estimand):
    def fit(self, regression: Regression, values: Floats) -> Fitted:
        pooled = regression.controls.groupings | regression.layout.named_strata
        return replace(regress(values, Partialled(regression)), pooled=pooled)
