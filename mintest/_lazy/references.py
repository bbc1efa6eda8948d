"""The degrees of freedom of the t and Wald statistics, from summed moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import correlation, divide, rank
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.facts import NoWald
from mintest._core.family import MOST_TO_CLOSE, Family
from mintest._core.inverse import Inverse
from mintest._core.moments import Hotelling
from mintest._core.tolerances import REDUNDANT
from mintest._covariance.references import hotelling_reference, without_wald


def without_rounding(family: Family) -> Family:
    """Outcomes that add up leave an eigenvalue of zero, which the rounding in a hundred
    million terms could lift enough to count in the Wald test's rank."""
    values, vectors = family.spectrum
    noise = values * (values < REDUNDANT * values[-1])
    if not noise.any():
        return family
    loadings = vectors * family.std_err[:, None]
    return replace(family, cov=family.cov - loadings * noise @ loadings.T)


@dataclass(frozen=True)
class Loadings:
    """Some hypotheses on one outcome, in terms of its fit's contrasts."""

    rows: Ints
    matrix: Floats  # (rows, subgroups, m)
    plain: Floats  # (subgroups, m, m): the covariance under errors of unit variance
    pairs: Ints  # the same shape: their places among the moments
    units: Floats  # (subgroups,)

    @property
    def cov(self) -> Floats:
        return np.einsum(
            "igs,gst,jgt->ij", self.matrix, self.plain, self.matrix, optimize=True
        )

    def only(self, members: Bools) -> "Loadings":
        kept = members[self.rows]
        rows = (np.cumsum(members) - 1)[self.rows[kept]]
        return replace(self, rows=rows, matrix=self.matrix[kept])


@dataclass(frozen=True)
class References:
    parts: Sequence[Loadings]
    moments: Floats
    n_units: int
    unit: str
    small_sample: bool
    sparse: bool  # some outcome is constant in two arms

    def satterthwaite(self, k: int) -> Floats:
        df = np.empty(k)
        for part in self.parts:
            pairs = part.pairs.ravel()
            products = np.einsum("igs,igt->igst", part.matrix, part.matrix)
            products = products.reshape(len(part.rows), -1)
            variances = (products @ self.moments[np.ix_(pairs, pairs)] * products).sum(
                1
            )
            df[part.rows] = divide((products @ part.plain.ravel()) ** 2, variances)
        return df

    def only(self, members: Bools) -> "References":
        parts = [part.only(members) for part in self.parts if members[part.rows].any()]
        return replace(self, parts=parts)

    def attach(self, family: Family) -> Family:
        """To a family of just these hypotheses, whose `df` are the plain ones."""
        wald = replace(family.wald, df=float(family.df.min()), missing=None)
        family = family.referred(wald=wald)
        if self.small_sample:
            df = self.satterthwaite(len(family))
            eta = float(df[0]) if len(family) == 1 else self._eta(family.rank_shares)
            by_subset = self._by_subset() if len(family) <= MOST_TO_CLOSE else None
            wald = replace(hotelling_reference(family, eta, False), by_subset=by_subset)
            family = family.referred(df=df, joint_df=np.inf, wald=wald)
        return self._with_enough_units(family)

    def _eta(self, shares: Floats) -> float:
        """As `Hotelling` has it, but in the contrasts, which are far fewer."""
        variance, traces = 0.0, np.zeros(len(self.moments))
        for part in self.parts:
            inverse, pairs = Inverse.of_covariance(part.cov), part.pairs.ravel()
            weight = shares[part.rows].sum() / inverse.rank
            pulled = np.tensordot(
                part.matrix, np.tensordot(inverse.matrix, part.matrix, 1), (0, 0)
            )
            own = self.moments[np.ix_(pairs, pairs)].reshape(part.pairs.shape * 2)
            variance += weight * np.einsum("gthu,gsthuv,hvgs->", pulled, own, pulled)
            np.add.at(traces, part.pairs, weight * np.einsum("gsgt->gst", pulled))
        variance += float(traces @ self.moments @ traces)
        return float(shares.sum() * (shares.sum() + 1) / variance)

    def _by_subset(self) -> Hotelling:
        maps = []
        for part in self.parts:
            products = np.einsum("igs,jgt->gstij", part.matrix, part.matrix)
            maps.append(np.zeros((len(self.moments), len(part.rows) ** 2)))
            np.add.at(maps[-1], part.pairs, products.reshape(*part.pairs.shape, -1))
        return Hotelling(
            tuple(part.rows[None] for part in self.parts),
            tuple(part.cov for part in self.parts),
            np.hstack(maps).T @ self.moments @ np.hstack(maps),
        )

    def _with_enough_units(self, family: Family) -> Family:
        """A rank that the comparisons do not explain is owed to outcomes that repeat
        each other, unless few units or constant arms could be its cause."""
        needed = sum(rank(correlation(part.cov)) for part in self.parts)
        if family.rank >= needed and family.rank < self.n_units:
            return family
        tested = np.sum([part.matrix.any(axis=2).sum(axis=0) for part in self.parts], 0)
        few = any((part.units <= 2 * tested + 2).any() for part in self.parts)
        if not (few or self.sparse or family.rank >= self.n_units):
            return family
        details = self.n_units, self.unit, len(family), family.rank
        return without_wald(family, NoWald("few_units" if few else "sparse", details))
