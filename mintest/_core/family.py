"""A family of hypotheses: estimates, their covariance and their references."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from mintest._core.algebra import (
    correlation,
    diagonal,
    divide,
    factored_rank_shares,
    spectrum,
    transposed,
)
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Experiment
from mintest._core.facts import CovType, FitDesign, NoWald, Scale
from mintest._core.labels import Label
from mintest._core.moments import Hotelling
from mintest._core.scales import slopes, to_shown, to_working
from mintest._core.tolerances import TIED

# The largest family whose subsets are ever all tested.
MOST_TO_CLOSE = 18
# Unequal corrections may add this to the Wald statistic's mean, times the root of its
# rank. A 5% test then rejects at most about 5.3% of the time.
_MOST_EXCESS = 0.015


@dataclass(frozen=True)
class WaldReference:
    """The law of the Wald statistic: F with `df`, or Hotelling's with `df` as eta."""

    df: float  # infinite for chi-square
    hotelling: bool = False
    by_subset: Hotelling | None = None
    missing: NoWald | None = None  # why the statistic does not exist
    weak: NoWald | None = None  # why it exists, but has little power


@dataclass(frozen=True, kw_only=True)
class Family:
    """What is tested. It holds no data."""

    labels: tuple[Label, ...]
    index_names: tuple[str, ...]  # of the result's rows
    estimates: Floats
    null_values: Floats
    cov: Floats
    wald_variances: Floats  # the diagonal of `cov`, unless a fit's own replaced it
    nobs: Floats
    df: Floats  # of each t; infinite for a normal
    joint_df: float  # of the joint law; if infinite, p-values join through the normal
    wald: WaldReference
    cov_types: tuple[CovType, ...]  # several, if fits differ in theirs
    n_dropped: int = 0
    experiment: Experiment | None = None
    warnings: tuple[str, ...] = ()
    # Where regressions differ in their small-sample corrections: the covariance without
    # those. It is singular just where the estimates repeat each other.
    common_cov: Floats | None = None
    scales: tuple[Scale, ...] | None = None  # of each row; None for plain differences
    # Where subgroups overlap: a matrix with the rank that any subset's design has.
    overlap: Floats | None = None
    fit_design: FitDesign | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def testable(self) -> Bools:
        """A row whose outcome does not vary has an estimate, and no variance."""
        return ~np.isnan(diagonal(self.cov))

    def only(self, members: Bools) -> Family:
        """Some of the hypotheses. Their Wald test is still the whole family's."""
        if members.all():
            return self
        both = np.ix_(members, members)
        return replace(
            self,
            labels=tuple(self.labels[i] for i in np.flatnonzero(members)),
            estimates=self.estimates[members],
            null_values=self.null_values[members],
            cov=self.cov[both],
            wald_variances=self.wald_variances[members],
            nobs=self.nobs[members],
            df=self.df[members],
            wald=replace(self.wald, by_subset=None),
            experiment=None,
            common_cov=None if self.common_cov is None else self.common_cov[both],
            scales=self.scales and tuple(compress(self.scales, members)),
            overlap=None if self.overlap is None else self.overlap[both],
        )

    def referred(self, **references: Any) -> Family:
        """With new references, and what has been worked out from its correlations."""
        assert references.keys() <= {"df", "joint_df", "wald"}
        family, known = replace(self, **references), vars(self)
        for name in known.keys() & {"corr", "spectrum", "_factored_shares", "rank"}:
            vars(family)[name] = known[name]
        return family

    def shown_on(
        self, scales: tuple[Scale, ...] | None, exact: Floats | None = None
    ) -> Family:
        """From the working scale, by the delta method. `exact` has the estimates for
        which a finite one stood in."""
        if scales is None:
            return self
        estimates, factors = self.estimates, slopes(self.estimates, scales)
        if exact is not None:
            estimates = np.where(np.isfinite(exact), estimates, exact)
        cov = self.cov * np.outer(factors, factors)
        return replace(
            self,
            estimates=to_shown(estimates, scales),
            null_values=to_shown(self.null_values, scales),
            cov=cov,
            wald_variances=self.wald_variances * factors**2,
            common_cov=None,
            scales=scales,
        )

    @property
    def keys(self) -> list[Hashable]:
        """Each hypothesis as the result's index has it."""
        if len(self.index_names) == 1:
            return [label.name for label in self.labels]
        if len(self.index_names) == 2:
            return [(label.outcome, label.name) for label in self.labels]
        return [(label.outcome, label.subgroup, label.name) for label in self.labels]

    @property
    def effects(self) -> Floats:
        return self.estimates - self.null_values

    @property
    def std_err(self) -> Floats:
        errors = np.sqrt(diagonal(self.cov))
        if self.scales is None:
            return errors
        return np.where(
            np.isinf(to_working(self.estimates, self.scales)), np.nan, errors
        )

    @property
    def statistics(self) -> Floats:
        if self.scales is None:
            return self.effects / self.std_err
        working, null = (
            to_working(v, self.scales) for v in (self.estimates, self.null_values)
        )
        with np.errstate(invalid="ignore"):
            return (working - null) * slopes(working, self.scales) / self.std_err

    @cached_property
    def corr(self) -> Floats:
        return correlation(self.cov)

    @property
    def wald_cov(self) -> Floats:
        scale = np.sqrt(self.wald_variances)
        return self.corr * np.outer(scale, scale)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        return self.spectrum_of(np.arange(len(self)))

    def spectrum_of(self, members: Ints) -> tuple[Floats, Floats]:
        """For a set of hypotheses, or a stack of sets. Overlapping subgroups are nearly
        collinear, so only as many eigenvalues count as their design has."""
        both = members[..., :, None], members[..., None, :]
        values, vectors = spectrum(self.corr[both])
        if self.overlap is not None:
            values = values * (spectrum(correlation(self.overlap[both]))[0] > 0)
        return values, vectors

    @cached_property
    def _factored_shares(self) -> Floats | None:
        return factored_rank_shares(self.corr) if self.overlap is None else None

    @property
    def rank_shares(self) -> Floats:
        shares = self._factored_shares
        return rank_shares(*self.spectrum) if shares is None else shares

    @cached_property
    def rank(self) -> int:
        return round(self.rank_shares.sum())

    @property
    def surely_semidefinite(self) -> bool:
        return self.rank == len(self) or self._factored_shares is not None

    @cached_property
    def wald_test(self) -> tuple[float, float]:
        """The chi-square form of the Wald statistic, and its p-value."""
        statistic = self._wald_statistics(np.arange(len(self)), *self.spectrum)
        pvalue = self._wald_sf(statistic, self.rank, self.wald.df)
        return float(statistic), float(pvalue)

    def _wald_statistics(
        self, members: Ints, values: Floats, vectors: Floats
    ) -> Floats:
        """For a set of hypotheses, or a stack of sets, given their spectra."""
        effects, variances = self.effects[members], self.wald_variances[members]
        scores = np.einsum("...k,...kj->...j", effects / np.sqrt(variances), vectors)
        plain = divide(scores**2, values).sum(axis=-1)
        if self.common_cov is None or self.overlap is not None:
            return plain
        # Two nearly equal estimates over unequally corrected errors differ by far more
        # than their correlation allows. Whitening first, and correcting after, invents
        # no difference. Both ways agree for equal corrections or independent estimates.
        common = self.common_cov[members[..., :, None], members[..., None, :]]
        shrinkage = np.sqrt(diagonal(common) / variances)
        common_values, axes = spectrum(correlation(common))
        scaled_axes = axes * divide(1.0, np.sqrt(common_values))[..., None, :]
        standardised = (effects / np.sqrt(diagonal(common)))[..., None]
        whitened = (scaled_axes @ (transposed(axes) @ standardised))[..., 0]
        mended = ((shrinkage * whitened) ** 2).sum(axis=-1)
        # The mean of each statistic under the null, were `common` the covariance.
        loadings = transposed(vectors * shrinkage[..., None]) @ axes
        spread = (loadings**2 * common_values[..., None, :]).sum(axis=-1)
        excess = divide(spread, values).sum(axis=-1)
        excess -= (shrinkage**2 * rank_shares(common_values, axes)).sum(axis=-1)
        allowed = _MOST_EXCESS * np.sqrt(np.count_nonzero(values, axis=-1))
        return np.where(excess > allowed, mended, plain)

    def _wald_sf(
        self, statistic: Floats, rank: Floats | int, df: Floats | float
    ) -> Floats:
        if np.isinf(self.wald.df):
            return special.chdtrc(rank, statistic)
        if not self.wald.hotelling:
            return special.fdtrc(rank, df, statistic / rank)
        left = np.maximum(df - rank + 1, TIED)
        return special.fdtrc(rank, left, statistic * left / (df * rank))

    def local_wald_pvalues(self, subsets: Bools) -> Floats:
        """The Wald p-values of subsets, all of the same size."""
        members = np.nonzero(subsets)[1].reshape(len(subsets), -1)
        values, vectors = self.spectrum_of(members)
        statistics = self._wald_statistics(members, values, vectors)
        df: Floats | float = self.wald.df
        if self.wald.by_subset is not None:
            shares = np.zeros(subsets.shape)
            shares[subsets] = rank_shares(values, vectors).ravel()
            df = self.wald.by_subset.degrees_of_freedom(subsets, shares)
        return self._wald_sf(statistics, np.count_nonzero(values, axis=1), df)


def rank_shares(values: Floats, vectors: Floats) -> Floats:
    """Each hypothesis's share of the rank: 1, unless the others determine it."""
    return np.einsum("...kj,...j->...k", vectors**2, (values > 0) * 1.0)
