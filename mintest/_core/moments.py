"""The moments of a robust covariance, from which its degrees of freedom follow."""

from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.inverse import Inverse


@dataclass(frozen=True)
class Hotelling:
    """What gives the HTZ degrees of freedom of any subset of a family."""

    positions: tuple[Ints, ...]  # for each design, regressions by m
    means: tuple[Floats, ...]  # for each design, the sum of P_gg
    moments: Floats  # the sums of products, all designs' pairs (s, t) in a row

    def satterthwaite(self, design: int) -> tuple[Floats, Floats]:
        """Each contrast's degrees of freedom, and its estimated variance's mean."""
        start = sum(mean.size for mean in self.means[:design])
        m = len(self.means[design])
        squares = self.moments.diagonal()[start : start + m * m : m + 1]
        means = self.means[design].diagonal()
        return divide(means**2, squares), means

    def degrees_of_freedom(self, subsets: Bools, shares: Floats) -> Floats:
        """eta for each subset; `shares` is each hypothesis's part of its rank."""
        variance = np.zeros(len(subsets))
        traces, start = [], 0
        for positions, mean in zip(self.positions, self.means, strict=True):
            m = len(mean)
            masks = subsets[:, positions]
            inverse = Inverse.of_covariance(
                mean * masks[..., None] * masks[..., None, :]
            )
            # An outcome that others determine counts for its share of the rank.
            weight = divide(shares[:, positions].sum(axis=-1), inverse.rank)
            square = self.moments[start : start + m * m, start : start + m * m]
            twisted = (
                square.reshape(m, m, m, m).transpose(1, 2, 3, 0).reshape(square.shape)
            )
            flat = inverse.matrix.reshape(*weight.shape, m * m)
            paired = (flat.reshape(-1, m * m) @ twisted).reshape(flat.shape)
            variance += np.einsum("so,sop,sop->s", weight, paired, flat)
            traces.append(np.einsum("so,sop->sp", weight, flat))
            start += m * m
        trace = np.hstack(traces)
        variance += np.einsum("sp,sp->s", trace @ self.moments, trace)
        rank = shares.sum(axis=1)
        return divide(rank * (rank + 1), variance)
