"""Whose average effect an interacted regression estimates."""

from dataclasses import dataclass

from mintest._core.experiment import Statement
from mintest._estimands.estimand import Derived
from mintest._estimands.regression import Regression


@dataclass(frozen=True, eq=False)
class Averaged(Derived):
    """Over the sample's own controls and strata, or over the population's."""

    over_population: bool

    @property
    def population(self) -> bool:
        return self.over_population

    def statements(self, regression: Regression) -> list[Statement]:
        whose = "population that was sampled" if self.over_population else "sample"
        text = f"Effects are averages over the {whose}."
        return [*self.inner.statements(regression), Statement("estimates", text)]
