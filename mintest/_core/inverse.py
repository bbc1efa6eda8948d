"""The inverse of symmetric matrices that may be singular, and what it cannot see."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import diagonal, divide, spectrum, transposed
from mintest._core.arrays import Floats
from mintest._core.tolerances import RANK, SUMMED


@dataclass(frozen=True)
class Inverse:
    """Of a stack of matrices (..., p, p), as far as each one's rank goes."""

    values: Floats  # (..., p): the eigenvalues, and zero for those of rounding error
    vectors: Floats  # (..., p, p)

    @classmethod
    def of_gram(cls, gram: Floats) -> Inverse:
        """For columns of about unit length, so a whole matrix may count as zero."""
        if gram.shape[-1] == 1:
            values, vectors = gram[..., 0], np.ones_like(gram)
        else:
            values, vectors = np.linalg.eigh(gram)
        return cls(np.where(values > RANK, values, 0), vectors)

    @classmethod
    def of_covariance(cls, cov: Floats) -> Inverse:
        """Judged on the correlations, so that units do not matter."""
        scale = divide(1.0, np.sqrt(diagonal(cov)))[..., None]
        inverse = cls(*spectrum(cov * scale * transposed(scale)))
        return replace(inverse, vectors=inverse.vectors * scale)

    @property
    def rank(self) -> Floats:
        return np.count_nonzero(self.values, axis=-1) * 1.0

    @property
    def root(self) -> Floats:
        """W with W A W' = I, but for a row of zeros for each missing direction."""
        return transposed(self.vectors) * divide(1.0, np.sqrt(self.values))[..., None]

    @property
    def matrix(self) -> Floats:
        scaled = self.vectors * divide(1.0, self.values)[..., None, :]
        return scaled @ transposed(self.vectors)

    def inestimable_part(self, contrasts: Floats) -> Floats:
        """The squared length of each contrast (..., m, p) in the missing directions."""
        missing = (self.values == 0)[..., None, :]
        return ((contrasts @ self.vectors) ** 2 * missing).sum(axis=-1)


def invert_grams(gram: Floats, contrasts: Floats) -> tuple[Floats, Floats, Floats]:
    """The `matrix`, `rank` and `inestimable_part` of a stack (B, p, p), decomposing
    only the matrices that are nearly singular. `contrasts` is (B or 1, m, p)."""
    size = gram.shape[-1]
    # The ridge is far below rounding error, and keeps LAPACK from raising.
    matrix = np.linalg.inv(gram + SUMMED * np.diag(1 + np.arange(size) / size))
    rank = np.full(len(gram), float(size))
    inestimable_part = np.zeros((len(gram), contrasts.shape[1]))
    doubtful = ~(np.abs(matrix).max(axis=(1, 2), initial=0) < 1e3)
    if doubtful.any():
        inverse = Inverse.of_gram(gram[doubtful])
        matrix[doubtful], rank[doubtful] = inverse.matrix, inverse.rank
        inestimable_part[doubtful] = inverse.inestimable_part(
            contrasts[doubtful] if len(contrasts) > 1 else contrasts
        )
    return matrix, rank, inestimable_part
