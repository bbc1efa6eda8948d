"""Check a covariance, and decide what its t and Wald statistics are referred to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._core.algebra import correlation, diagonal, rank, spectrum
from mintest._core.arrays import Bools, Floats
from mintest._core.facts import NoWald
from mintest._core.family import MOST_TO_CLOSE, Family, WaldReference
from mintest._core.labels import Label, describe
from mintest._core.messages import Unsuited
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import CANCELLED, ITERATED, TIED, VANISHED
from mintest._covariance import hotelling
from mintest._covariance.classical import homoskedastic_covariance
from mintest._covariance.leverage import unbiased_weights, unwhitened
from mintest._covariance.sandwich import block_factor, joint_covariance, sandwich

# Past this, the joint covariance and its factors take gigabytes.
MOST_HYPOTHESES = 5000
# With this many degrees of freedom for each t, subsets can share the family's eta.
_AMPLE_DF = 2000
# What stands in a family's way need not stand in that of a part of it.
_OWED_TO_SIZE = ("few_units", "few_clusters", "sparse")


def check_size(n_hypotheses: int) -> None:
    if n_hypotheses > MOST_HYPOTHESES:
        raise ValueError(
            f"The family has {n_hypotheses:,} hypotheses and the limit is "
            f"{MOST_HYPOTHESES:,}. Split it into smaller families, or use "
            "statsmodels' multipletests on the raw p-values."
        )


def check_estimates(labels: Sequence[Label], estimates: Floats, cov: Floats) -> None:
    """Refuse what would put a NaN or an infinity in the table."""
    for label, estimate, variance in zip(labels, estimates, np.diag(cov), strict=True):
        if not np.isfinite(estimate):
            raise ValueError(
                f"The estimate of {describe(label)} is {estimate}. Check that the "
                "model converged, or leave this hypothesis out."
            )
        if not 0 < variance < np.inf:
            raise Unsuited(
                f"The variance of {describe(label)} is {variance}, so it cannot be "
                "tested. Check for a constant outcome, a fixed parameter or too few "
                "clusters, or leave this hypothesis out."
            )
    if not np.isfinite(cov).all():
        first, second = np.argwhere(~np.isfinite(cov))[0]
        raise ValueError(
            f"The covariance of {describe(labels[first])} and "
            f"{describe(labels[second])} is {cov[first, second]}. It must be finite."
        )


def attach_references(
    family: Family, sample: Sample | None, small_sample: bool
) -> Family:
    """Finish a family: repair its covariance if need be, and judge its Wald test."""
    check_estimates(family.labels, family.estimates, family.cov)
    family = _repaired(family)
    if sample is None:
        return family
    _check_not_rounding_error(family, sample)
    if small_sample:
        family = _with_matched_moments(family, sample)
    return _with_enough_units(family, sample)


def on_their_own(family: Family, sample: Sample | None, members: Bools) -> Family:
    """Some hypotheses, with the Wald test that they would have as a family."""
    if members.all():
        return family
    first, wald = family.only(members), family.wald
    if sample is not None and wald.missing and wald.missing.cause in _OWED_TO_SIZE:
        first = replace(first, wald=replace(first.wald, missing=None))
    tested = sample and sample.only(members)
    if tested and wald.hotelling and tested.blocks[0].cov_type != "classical":
        first = _with_matched_moments(first, tested)
    elif wald.hotelling:
        first = with_pooled_hotelling(first)
    elif np.isfinite(wald.df):
        first = replace(first, wald=replace(first.wald, df=float(first.df.min())))
    return _with_enough_units(first, tested) if tested else first


def _with_enough_units(family: Family, sample: Sample) -> Family:
    if family.wald.missing or not _rank_is_short_of_units(family, sample):
        return family
    n_units, blocks = len(sample.used_units), sample.linear_blocks
    fitted = max((b.design.rank for b in blocks if b.clusters is None), default=0)
    ample = sample.clusters is None and n_units - fitted > 4 * len(family)
    details = (n_units, sample.unit, len(family), family.rank)
    return without_wald(family, NoWald("sparse" if ample else "few_units", details))


def without_corrections(cov: Floats, sample: Sample) -> Floats:
    """A sample's joint covariance, less the corrections in which its blocks differ."""
    if len({block.cov_type for block in sample.blocks}) > 1:
        cov_type = "HC0" if sample.clusters is None else "CR0"
        blocks = tuple(replace(block, cov_type=cov_type) for block in sample.blocks)
        return joint_covariance(replace(sample, blocks=blocks))
    roots = np.empty(len(cov))
    all_linear = len(sample.linear_blocks) == len(sample.blocks)
    for block in sample.blocks:
        if (
            block.cov_type == "classical" and all_linear
        ):  # it divides by n - p, as HC1 does
            block = replace(block, cov_type="HC1")
        roots[block.positions] = np.sqrt(block_factor(block, block.units))
    return cov / np.outer(roots, roots)


def with_common_cov(family: Family, common: Floats) -> Family:
    """Keep `common` for the Wald test, unless all are corrected alike."""
    factors = np.diag(common) / family.wald_variances
    if factors.min() <= 0 or np.ptp(factors) < TIED:
        return family
    return replace(family, common_cov=common)


def without_wald(family: Family, reason: NoWald) -> Family:
    return family.referred(wald=replace(family.wald, missing=reason))


def with_pooled_hotelling(family: Family) -> Family:
    """For classical errors on several outcomes: exact for two arms on the same rows."""
    return family.referred(
        wald=hotelling_reference(family, float(family.df.min()), False)
    )


def hotelling_reference(family: Family, eta: float, exact: bool) -> WaldReference:
    shortage = NoWald("few_df", (eta, family.rank))
    weak = eta < 2 * family.rank and family.rank > 1 and not exact
    return replace(family.wald, df=eta, hotelling=True, weak=shortage if weak else None)


def vanished_variances(cov: Floats, sample: Sample) -> Bools:
    """A robust variance can vanish although the outcome varies elsewhere."""
    vanished = np.zeros(len(cov), dtype=bool)
    for block in sample.linear_blocks:
        residuals = block.residuals
        noise = np.einsum("on,on->o", residuals, residuals) / len(block.rows)
        usual = np.outer(noise, (block.design.contrasts**2).sum(axis=1))
        vanished[block.positions] = np.diag(cov)[block.positions] < VANISHED * usual
    return vanished


def _check_not_rounding_error(family: Family, sample: Sample) -> None:
    for row in np.flatnonzero(vanished_variances(family.cov, sample)):
        raise Unsuited(
            f"The variance of {describe(family.labels[row])} is zero but for "
            "rounding: the outcome is constant in the arms compared, or they have too "
            "few clusters. Leave this hypothesis out."
        )


def _repaired(family: Family) -> Family:
    """Keep the standard errors of an indefinite covariance, and mend the rest."""
    if family.surely_semidefinite:
        return family
    values, vectors = np.linalg.eigh(family.corr)
    if values[0] > -CANCELLED * values[-1]:
        return family
    corr = correlation(vectors * np.maximum(values, 0) @ vectors.T)
    warning = (
        "The covariance is not positive semi-definite (the smallest eigenvalue of its "
        f"correlations is {values[0]:.2g}). The standard errors were kept and the "
        "correlations repaired."
    )
    cov = corr * np.outer(family.std_err, family.std_err)
    repaired = replace(family, cov=cov, warnings=(*family.warnings, warning))
    return without_wald(repaired, NoWald("indefinite"))


def _rank_is_short_of_units(family: Family, sample: Sample) -> bool:
    """Whether a low rank is owed to few units, not to hypotheses that repeat others."""
    # Scores sum to zero, so a rank this high can only come from rounding or CR2.
    if family.rank >= len(sample.used_units):
        return True
    if family.rank == (len(family) if family.overlap is None else rank(family.overlap)):
        return False
    blocks = sample.linear_blocks
    if len(blocks) < len(sample.blocks):
        unclustered = rank(sandwich(sample, None))
        return unclustered > family.rank or unclustered >= len(sample.used_rows) - 1
    # With errors of equal variance, the rank falls only if the hypotheses repeat each
    # other or the outcomes outnumber the residual degrees of freedom.
    for block in blocks:
        df_resid = block.design.n_rows - block.design.rank
        outcomes = block.residuals
        if len(outcomes) > df_resid == rank(outcomes @ outcomes.T):
            return True
    values = spectrum(correlation(homoskedastic_covariance(sample)))[0]
    # Outcomes that are collinear but for rounding may fall on either side of zero.
    clearly_positive = np.count_nonzero(values > CANCELLED * values[-1])
    return bool(clearly_positive > family.rank)


def check_in_view(
    block: LinearBlock, means: Floats, labels: Sequence[Label], unit: str
) -> None:
    """Refuse a contrast that rests on a unit whose residual is always zero."""
    plain = diagonal(hotelling.true_covariance(block))
    weights = unwhitened(block.design, unbiased_weights(block))
    corrected = np.einsum("mn,mn->m", weights, weights)
    # With next to no residual, the correction is so large that the moments lose all
    # their digits.
    hidden = (means < (1 - ITERATED) * plain) | (corrected * ITERATED > plain)
    if hidden.any() and block.design.sampling is not None:
        # Sampling weights also lose a part along a control that is one unit's alone.
        block = replace(block, design=replace(block.design, sampling=None))
        check_in_view(block, hotelling.satterthwaite(block)[1], labels, unit)
    elif hidden.any():
        label = labels[hidden.argmax()]
        raise Unsuited(
            f"{describe(label)} rests on a single {unit} that the model fits exactly, "
            "so its variance cannot be estimated. Merge the sparse arm or category "
            "with another, or drop the control that singles it out."
        )


def _with_matched_moments(family: Family, sample: Sample) -> Family:
    """Bell-McCaffrey degrees of freedom for each t, and HTZ for the Wald test."""
    moments = hotelling.match_moments(sample) if len(family) <= MOST_TO_CLOSE else None
    df = np.empty(len(family))
    for number, block in enumerate(sample.linear_blocks):
        df[block.positions], means = (
            moments.satterthwaite(number) if moments else hotelling.satterthwaite(block)
        )
        labels = [family.labels[row] for row in block.positions[0]]
        check_in_view(block, means, labels, sample.unit)
    # They are at least 1, but one row with nearly all the weight leaves them no digits.
    df = np.fmax(df, 1)

    shares = family.rank_shares
    if moments is None and len(family) <= MOST_TO_CLOSE and df.min() < _AMPLE_DF:
        moments = hotelling.bounding_moments(sample)
    if len(family) == 1:
        eta = float(df[0])
    elif moments is None:
        eta = hotelling.degrees_of_freedom(sample, shares)
    else:
        everything = np.ones((1, len(family)), dtype=bool)
        eta = float(moments.degrees_of_freedom(everything, shares[None])[0])
    # For plain means Hotelling's law is exact, however few the degrees of freedom.
    wald = hotelling_reference(
        family, eta, sample.one_sample and len(sample.blocks) == 1
    )
    wald = replace(wald, by_subset=moments)
    family = family.referred(df=df, joint_df=np.inf, wald=wald)
    return for_any_spreads(family, sample) if sample.any_spreads else family


def for_any_spreads(family: Family, sample: Sample) -> Family:
    """Hsu's (1938) degrees of freedom: the smaller arm's, as if it alone varied."""
    df = family.df.copy()
    for block in sample.linear_blocks:
        for sign in (1, -1):
            of_arm = hotelling.satterthwaite(block, sign)[0]
            of_arm = np.where(of_arm > 0, np.maximum(of_arm, 1), np.inf)
            df[block.positions] = np.minimum(df[block.positions], of_arm)
    eta = max(family.wald.df * float((df / family.df).min()), float(df.min()))
    wald = hotelling_reference(family, min(eta, family.wald.df), sample.one_sample)
    return family.referred(df=df, wald=replace(wald, by_subset=None))
