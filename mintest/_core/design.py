"""A least-squares design, factored once for all the outcomes that share it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Floats, Ints

# With this few strata, one product with their dummies beats summing by stratum.
FEW_STRATA = 12


@dataclass(frozen=True)
class Strata:
    """Absorbed fixed effects: the dummies, each of unit length, held in one vector."""

    codes: Ints
    dummy_values: Floats
    count: int
    # Where they are finer than the strata of the draws: each row's part of its stratum.
    subgroup_codes: Ints | None = None

    @classmethod
    def of(
        cls, labels: Ints, root_weights: Floats, subgroup_codes: Ints | None = None
    ) -> Strata:
        present, codes = np.unique(labels, return_inverse=True)
        lengths = np.sqrt(np.bincount(codes, root_weights**2))
        return cls(
            codes, divide(root_weights, lengths[codes]), len(present), subgroup_codes
        )

    @property
    def dummies_by_subgroup(self) -> Floats:
        """`dummy_values` as one column for each subgroup."""
        if self.subgroup_codes is None:
            return self.dummy_values[None]
        return self.dummy_values * (
            self.subgroup_codes == np.arange(self.subgroup_codes.max() + 1)[:, None]
        )

    @cached_property
    def dummies(self) -> Floats:
        """The full matrix, one column for each stratum: only for few strata."""
        return (self.codes[:, None] == np.arange(self.count)) * self.dummy_values[
            :, None
        ]

    def totals(self, values: Floats) -> Floats:
        """Each stratum's sum along the last axis, handed to each of its rows."""
        return sum_by(values, self.codes, self.count).take(self.codes, axis=-1)

    def absorb(self, values: Floats) -> Floats:
        """Remove each stratum's mean along the last axis."""
        flat = values.reshape(-1, values.shape[-1])
        if self.count <= FEW_STRATA:
            means: Floats = flat @ self.dummies @ self.dummies.T
        else:
            means = self.totals(flat * self.dummy_values)
            means *= self.dummy_values
        return np.subtract(flat, means, out=means).reshape(values.shape)


@dataclass(frozen=True)
class Design:
    """Whitened regressors and the contrasts to estimate from them.

    Arrays have the rows of the data along their last axis.
    """

    basis: Floats  # p by n, orthonormal, and orthogonal to the strata
    # m by p, in that basis; an average over the strata goes on to their dummies.
    contrasts: Floats
    strata: Strata | None
    n_columns: int  # statsmodels' cluster factor counts columns, not the rank
    # The roots of the weights, if they say how rows were sampled and not how they vary.
    sampling: Floats | None = None

    @property
    def n_rows(self) -> int:
        return self.basis.shape[1]

    @property
    def rank(self) -> int:
        return len(self.basis) + (self.strata.count if self.strata else 0)

    @cached_property
    def weights(self) -> Floats:
        """The m by n weights a: each estimate is a @ y."""
        on_basis, averaged = np.hsplit(self.contrasts, [len(self.basis)])
        weights = on_basis @ self.basis
        if self.strata and averaged.size:
            weights += (
                averaged.take(self.strata.codes, axis=1) * self.strata.dummy_values
            )
        return weights

    @cached_property
    def leverage(self) -> Floats:
        of_basis = np.einsum("pn,pn->n", self.basis, self.basis)
        return of_basis + self.strata.dummy_values**2 if self.strata else of_basis

    def residualise(self, values: Floats) -> Floats:
        if self.strata:
            values = self.strata.absorb(values)
        flat = values.reshape(-1, self.n_rows)
        fitted = flat @ self.basis.T @ self.basis
        return np.subtract(flat, fitted, out=fitted).reshape(values.shape)

    def projections(self, values: Floats, units: Ints, n_units: int) -> list[Any]:
        """Q_g' v_g for each unit g and each of the m rows v of `values`.

        One matrix for the regressors and one, sparse if wide, for the strata: each
        has a row for each unit and m equally wide blocks of columns.
        """
        basis = self.basis if len(self.basis) else 0 * values[:1]
        parts = [np.vstack([sum_by(basis * v, units, n_units) for v in values]).T]
        if self.strata:
            m, width = len(values), self.strata.count
            columns = self.strata.codes + width * np.arange(m)[:, None]
            entries = (values * self.strata.dummy_values).ravel()
            part = sparse.coo_matrix(
                (entries, (np.tile(units, m), columns.ravel())),
                shape=(n_units, m * width),
            )
            parts.append(part.toarray() if width <= 16 else part.tocsr())
        return parts
