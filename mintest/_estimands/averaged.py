"""Whose average effect an interacted regression estimates."""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.experiment import Statement
from mintest._estimands.estimand import Derived, Measures
from mintest._estimands.regression import Regression
from mintest._pivots.pivot import Pivot, Referred, Student


@dataclass(frozen=True, eq=False)
class Averaged(Derived):
    """Over the sample's own controls and strata, or over the population's."""

    over_population: bool

    @property
    def population(self) -> bool:
        return self.over_population

    def pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        """Draws keep the rows as they are, so they miss a population's variance."""
        return (
            Referred(t, df, np.full(len(df), np.nan), False)
            if self.population
            else None
        )

    def statements(self, regression: Regression) -> list[Statement]:
        whose = "population that was sampled" if self.over_population else "sample"
        text = f"Effects are averages over the {whose}."
        return [*self.inner.statements(regression), Statement("estimates", text)]
