"""Comparisons that leave some differences between the arms untested.

A permutation would move those real effects with the outcomes. So the arms' means as
fitted under the null come off first, which makes the test approximate.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._estimands.estimand import Derived, Piece
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression


@dataclass(frozen=True, eq=False)
class Contrasts(Derived):
    @property
    def has_null_columns(self) -> bool:
        return True

    @property
    def invertible(self) -> bool:
        return self.inner.invertible

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        fitted = self.inner.fit_null(regression, values, null_values)
        tested = np.linalg.matrix_rank(regression.contrasts)
        if tested + 1 >= len(np.unique(regression.arms)):
            return fitted
        return fitted.estimating(fitted.estimates)

    def split_null(self, regression: Regression) -> list[Piece]:
        pieces = super().split_null(regression)
        return [piece for piece in pieces if piece.regression.are_pairs.all()]
