"""The paper's normal location designs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]


class Design(NamedTuple):
    """n draws of k variables, of which the first `nonzero` have the mean `effect`."""

    n: int
    k: int
    structure: str  # "equi" or "ar1"
    rho: float
    effect: float
    nonzero: int

    @property
    def means(self) -> Array:
        return self.effect * (np.arange(self.k) < self.nonzero)

    @property
    def corr(self) -> Array:
        lags = np.abs(np.subtract.outer(np.arange(self.k), np.arange(self.k)))
        return self.rho ** (lags if self.structure == "ar1" else np.minimum(lags, 1))

    def __str__(self) -> str:
        means = f"{self.nonzero} at {self.effect:g}" if self.nonzero else "none"
        return f"{self.structure} {self.rho:g}, {means}"


def designs_of(rows: pd.DataFrame) -> list[Design]:
    columns = rows[list(Design._fields)]
    return [Design(*row) for row in columns.itertuples(index=False)]
