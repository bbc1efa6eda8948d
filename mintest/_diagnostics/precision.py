"""How precisely the variances are estimated, and what that does to a 5% test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import TINY, VANISHED
from mintest._covariance import hotelling
from mintest._covariance.leverage import unbiased_weights, unwhitened
from mintest._diagnostics.skewness import by_row
from mintest._diagnostics.spreads import arms_compared

# To save time, an estimate that rests on this many equally weighted units gets no
# closer look, unless its plain sandwich has fewer than so many for each parameter.
_AMPLE_UNITS, _UNITS_PER_PARAMETER = 2000, 20
CLEAR_Z = 3  # at which errors are taken to differ in their spreads


@dataclass(frozen=True)
class Precision:
    """For each hypothesis."""

    df: Floats  # of its variance, were the errors independent and of equal spread
    share: Floats  # how much of that is left, given the spreads and clustering seen
    bias: Floats  # its variance, over the unbiased one
    unequal: Bools  # the arms' spreads clearly differ

    @property
    def fewest_df(self) -> float:
        return float((self.df * self.share).min())


def measure_precision(family: Family, sample: Sample) -> Precision:
    df, (even, uneven, bias) = np.full(len(family), np.inf), np.ones((3, len(family)))
    apart = np.zeros(len(family))
    for block in sample.blocks:
        place, units = block.positions, np.unique(block.units, return_inverse=True)[1]
        if block.cov_type == "classical":
            continue
        if not isinstance(block, LinearBlock):
            df[place] = np.inf if block.clusters is None else units.max()
            continue
        weights = unwhitened(block.design, block.design.weights)
        ample = _count(sum_by(weights**2, units, units.max() + 1)).min() > _AMPLE_UNITS
        biased = (
            block.cov_type not in ("HC2", "CR2")
            and _UNITS_PER_PARAMETER * block.design.rank > units.max()
        )
        if ample and not biased:
            continue
        even[place], uneven[place], apart[place] = _shares_left(block, units)
        if family.wald.hotelling:
            df[place] = family.df[place]
        else:
            df[place] = hotelling.satterthwaite(block)[0]
        if block.cov_type not in ("HC2", "CR2") and sample.is_one_way:
            scores = block.residuals[:, None] * unbiased_weights(block)
            unbiased = (sum_by(scores, units, units.max() + 1) ** 2).sum(axis=-1)
            bias[place] = np.minimum(family.std_err[place] ** 2 / unbiased, 1)
    if sample.second_clusters is not None:
        n_second = len(np.unique(sample.second_clusters[sample.used_rows]))
        df = np.minimum(df, n_second - 1)
    unequal = np.abs(apart) > CLEAR_Z
    return Precision(np.maximum(df, 1), np.where(unequal, uneven, even), bias, unequal)


def df_of_scores(sample: Sample) -> Floats:
    """For the sandwich of a model without leverages: the degrees of freedom of as many
    normal scores as would have these fourth powers."""
    df = np.full(sample.n_hypotheses, np.inf)
    for block in sample.blocks:
        if not isinstance(block, LinearBlock) and block.cov_type != "classical":
            scores = sum_by(block.influence, block.units, sample.n_units)
            df[block.positions] = np.maximum(3 * _count(scores**2), 1)
    return df


def outlying_controls(block: LinearBlock) -> tuple[float, float]:
    """Where each arm has slopes of its own: Mardia's excess kurtosis of the controls,
    over n, and a z score for errors that grow as the controls lie further out.

    An arm's fit absorbs the errors of its few rows far out, and HC2 restores them only
    if they are no larger than the rest.
    """
    if block.by_arm is None or not len(basis := block.by_arm.basis):
        return 0.0, 0.0
    leverage, (p, n) = np.einsum("pn,pn->n", basis, basis), basis.shape
    centred = leverage - leverage.mean()
    errors = np.abs(block.residuals)
    scores = divide(errors @ centred, errors.std(axis=1) * np.linalg.norm(centred))
    return float(leverage @ leverage - p * (p + 2) / n), float(scores.max())


def predicted_size(
    family: Family, sample: Sample, precision: Precision, wald: bool
) -> float:
    """Roughly how often the combined 5% test rejects: each of its parts gets an equal
    share of the level, and exceeds it as far as its true law is wider than assumed."""
    level = 0.05 / (len(family) + wald)
    assumed = np.minimum(family.df, 1e8)
    true = np.where(np.isinf(precision.df), assumed, precision.df * precision.share)
    cuts = -special.stdtrit(assumed, level / 2) * np.sqrt(precision.bias)
    size = 2 * special.stdtr(true, -cuts).sum()
    if wald and np.isfinite(precision.df).any() and family.rank > 1:
        return float(size + _wald_size(family, sample, precision, level))
    return float(size * (len(family) + wald) / len(family))


def _wald_size(
    family: Family, sample: Sample, precision: Precision, level: float
) -> float:
    rank, assumed = family.rank, min(family.wald.df, 1e8)
    if family.wald.hotelling:
        eta, left = assumed, assumed - rank + 1
        cut = special.fdtri(rank, left, 1 - level) * eta * rank / left
    else:
        eta = 1 / np.mean(1 / precision.df)
        if sample.is_one_way and 0 < len(sample.linear_blocks) == len(sample.blocks):
            eta = max(eta, hotelling.lower_bound(sample, family.rank_shares))
        cut = special.fdtri(rank, assumed, 1 - level) * rank
    eta /= np.mean(1 / precision.share)
    left = max(eta - rank + 1, 1)
    as_f = cut * precision.bias.mean() * left / (eta * rank)
    return float(special.fdtrc(rank, left, as_f))


def _count(variances: Floats) -> Floats:
    """How many equal units would estimate a variance as well as these unequal ones."""
    return divide(variances.sum(axis=-1) ** 2, (variances**2).sum(axis=-1))


def _shares_left(block: LinearBlock, units: Ints) -> Floats:
    """`Precision.share` with equal spreads and with those seen, and a z score for their
    difference."""
    (weights, outcomes), n_units = by_row(block), int(units.max()) + 1
    arm_masks = arms_compared(weights)
    counts = arm_masks.sum(axis=-1) * 1.0
    together = _intraclass_correlation(outcomes, units)
    sizes = np.bincount(units)
    # Kish's design effect.
    independent = counts / (1 + together * (sizes @ sizes / len(units) - 1))
    error = np.sqrt((2 / np.maximum(independent - 1, 1)).sum(axis=0))
    plain = _count(sum_by(weights**2, units, n_units))

    def share(scaled: Floats) -> Floats:
        variances = sum_by(scaled**2, units, n_units)
        if together:
            as_one = sum_by(scaled, units, n_units) ** 2
            variances = (1 - together) * variances + together * as_one
        return np.clip(_count(variances), 1, plain) / plain

    even, found = share(weights), []
    for residuals in outcomes:
        variances = divide(arm_masks @ residuals**2, counts)
        logs = np.log(variances + VANISHED * variances.max(axis=0) + TINY)
        score = (logs[0] - logs[1]) / error * (counts > 1).all(axis=0)
        spreads = (arm_masks * np.sqrt(variances)[..., None]).sum(axis=0)
        found.append([even, share(weights * spreads), score])
    return np.swapaxes(found, 0, 1)


def _intraclass_correlation(residuals: Floats, units: Ints) -> float:
    """The mean correlation of two rows of a cluster, over all the outcomes."""
    sizes = np.bincount(units)
    n_pairs = float(sizes @ (sizes - 1))
    if not n_pairs:
        return 0.0
    squares = np.einsum("on,on->o", residuals, residuals)
    products = (sum_by(residuals, units, len(sizes)) ** 2).sum(axis=1) - squares
    return float(np.clip(np.mean(products / squares) * len(units) / n_pairs, 0, 1))
