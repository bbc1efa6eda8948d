"""The family of one fit, or of several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._common import Floats, listing
from mintest._family.algebra import correlation, not_estimable, orthonormalise
from mintest._family.covariance import joint_covariance
from mintest._family.family import Family, WaldReference, describe
from mintest._family.fits.adapters import read_fits
from mintest._family.fits.blocks import Tested, sample_of_fits
from mintest._family.fits.fit import Fit
from mintest._family.hypotheses import read_hypotheses
from mintest._family.references import check_estimates, check_size, settle, without_wald
from mintest._family.regressions import covariance_in_words
from mintest._family.sample import Sample
from mintest._options import RESAMPLING, Options


def family_of_fits(
    given: Any, hypotheses: Any, options: Options
) -> tuple[Family, Sample | None]:
    fits, several = read_fits(given)
    tested = _restrict(fits, hypotheses, several, isinstance(given, Mapping))
    sample = _sample(tested, options)
    items = list(tested.values())
    labels = tuple(label for item in items for label in item.restrictions.labels)
    sizes = [len(item.positions) for item in items]
    estimates = np.concatenate([i.restrictions.matrix @ i.fit.params for i in items])

    if sample is not None and options.small_sample:
        cov = joint_covariance(sample)
        wald_variances = np.diag(cov).copy()
        covariance = covariance_in_words([sample.blocks[0].kind], sample)
    else:
        cov, wald_variances = _own_covariance(items, sample)
        covariance = "; ".join(dict.fromkeys(item.fit.covariance for item in items))
    df = np.repeat([item.fit.df for item in items], sizes)
    family = Family(
        labels=labels,
        levels=("outcome", "hypothesis") if several else ("hypothesis",),
        estimates=estimates,
        null_values=np.concatenate([item.restrictions.values for item in items]),
        cov=cov,
        wald_variances=wald_variances,
        nobs=np.repeat([item.fit.nobs for item in items], sizes),
        df=df,
        joint_df=df[0] if len(items) == 1 else np.inf,
        wald=WaldReference(df.min()),
        covariance=covariance,
        n_dropped=_count_dropped(items, sample),
        warnings=tuple(note for item in items for note in item.fit.warnings),
    )
    family = settle(family, sample, options.small_sample)
    if len(items) == 1 and not options.small_sample:
        family = _judged_by_cluster_count(family, items[0])
    return family, sample


def _restrict(
    fits: dict[Any, Fit], hypotheses: Any, several: bool, labelled: bool
) -> dict[Any, Tested]:
    each_its_own = labelled and isinstance(hypotheses, Mapping)
    if each_its_own and set(hypotheses) != set(fits):
        raise ValueError(
            "The dict of hypotheses and the dict of fits differ in the keys "
            f"{listing(set(hypotheses) ^ set(fits))}. Give each fit its hypotheses."
        )
    if np.iterable(hypotheses) and iter(hypotheses) is hypotheses:
        hypotheses = list(hypotheses)  # every fit must see all of them
    tested, start = {}, 0
    for name, fit in fits.items():
        try:
            restrictions = read_hypotheses(
                hypotheses[name] if each_its_own else hypotheses, fit.coefficients
            )
        except ValueError as error:
            if several:
                raise ValueError(f"In the fit of {name!r}: {error}") from None
            raise
        if several:
            labels = tuple(
                replace(label, outcome=name) for label in restrictions.labels
            )
            restrictions = replace(restrictions, labels=labels)
        end = start + len(restrictions.labels)
        check_size(end)
        tested[name] = Tested(
            _only_tested(fit, restrictions.matrix), restrictions, np.arange(start, end)
        )
        _check_estimable(tested[name])
        start = end
    return tested


def _only_tested(fit: Fit, matrix: Floats) -> Fit:
    """A NaN in a parameter that no hypothesis involves must not spread."""
    involved = matrix.any(axis=0)
    if np.isfinite(fit.cov).all() and np.isfinite(fit.params).all():
        return fit
    broken = involved & ~(np.isfinite(fit.params) & np.isfinite(np.diag(fit.cov)))
    if broken.any():
        raise ValueError(
            f"In the fit of {fit.outcome!r}, the estimate or variance of "
            f"{fit.coefficients.names[broken.argmax()]!r} is NaN or infinite. Check "
            "for missing values, collinear regressors and rows with leverage 1."
        )
    return replace(
        fit,
        params=np.where(involved, fit.params, 0),
        cov=np.where(np.outer(involved, involved), fit.cov, 0),
    )


def _check_estimable(item: Tested) -> None:
    """statsmodels prints ordinary-looking numbers for collinear regressors."""
    if item.fit.span is None or not np.isfinite(item.fit.span).all():
        return
    columns = item.fit.span.T
    lengths = np.linalg.norm(columns, axis=1)
    lost = not_estimable(
        item.restrictions.matrix, orthonormalise(columns, lengths)[1], lengths
    )
    if len(lost):
        raise ValueError(
            f"{describe(item.restrictions.labels[lost[0]])} is not estimable: its "
            "regressor is collinear with others, or is all zero. Drop the redundant "
            "regressor or unused category, or leave this hypothesis out."
        )


def _sample(tested: dict[Any, Tested], options: Options) -> Sample | None:
    """The rows behind the fits; one fit's asymptotic test can do without them."""
    for name, item in tested.items():
        if not isinstance(item.fit.observations, str):
            continue
        if len(tested) > 1:
            purpose = "be joined with other fits"
        elif options.method in RESAMPLING:
            purpose = "be resampled (method='asymptotic' still works)"
        elif options.small_sample:
            purpose = "take small_sample=True"
        else:
            return None
        raise ValueError(
            f"The fit of {name!r} cannot {purpose}: {item.fit.observations}."
        )
    if options.method == "permutation" and options.permute is None:
        raise ValueError(
            "method='permutation' needs permute=, the name of the treatment column, "
            "as in permute='treat'."
        )
    return sample_of_fits(tested, options.small_sample, options.permute)


def _own_covariance(
    items: list[Tested], sample: Sample | None
) -> tuple[Floats, Floats]:
    """The joint covariance with each fit's own errors, and the Wald test's variances."""
    own = []
    for item in items:
        matrix = item.restrictions.matrix
        cov = matrix @ item.fit.cov @ matrix.T
        check_estimates(item.restrictions.labels, matrix @ item.fit.params, cov)
        own.append((cov + cov.T) / 2)
    variances = np.concatenate([np.diag(cov) for cov in own])
    if len(items) == 1 or sample is None:
        return own[0], variances
    sandwich = joint_covariance(sample)
    labels = [label for item in items for label in item.restrictions.labels]
    check_estimates(labels, variances, sandwich)
    wald_variances = variances.copy()
    for block in sample.blocks:
        if block.kind == "classical":
            wald_variances[block.positions] = np.diag(sandwich)[block.positions]
    errors = np.sqrt(variances)
    return correlation(sandwich) * np.outer(errors, errors), wald_variances


def _count_dropped(items: list[Tested], sample: Sample | None) -> int:
    if len(items) == 1 or sample is None:
        return items[0].fit.n_dropped
    uses = np.bincount(np.concatenate([block.rows for block in sample.blocks]))
    return sample.n_rows - int(np.count_nonzero(uses == len(sample.blocks)))


def _judged_by_cluster_count(family: Family, item: Tested) -> Family:
    """G clusters support at most G - 1 restrictions, whatever rounding suggests."""
    n_clusters = item.fit.n_clusters
    if n_clusters is None or family.wald.missing:
        return family
    needed = len(orthonormalise(item.restrictions.matrix)[0])
    if family.rank < needed or needed >= n_clusters:
        return without_wald(
            family, f"the {n_clusters} clusters are too few for {needed} restrictions"
        )
    return family
