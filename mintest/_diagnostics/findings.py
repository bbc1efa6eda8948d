"""What a sample shows that bears on the error rate of any method.

The thresholds were set on the tuning designs of benchmarks/error_rates.py.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mintest._core.arrays import Floats
from mintest._core.family import Family
from mintest._core.labels import Label
from mintest._core.options import Options
from mintest._core.sample import LinearBlock, Sample
from mintest._diagnostics.instruments import misleading_first_stage
from mintest._diagnostics.precision import (
    Precision,
    df_of_scores,
    measure_precision,
    predicted_size,
)
from mintest._diagnostics.skewness import (
    Skewness,
    measure_skewness,
    pooled,
    size_under_skewness,
)
from mintest._evidence import Evidence
from mintest._null.plan import Plan
from mintest._null.problem import Problem

_MOST_GAMMA, _MOST_SKEWED_SIZE = 0.24, 0.06
_MOST_UNEQUAL_GAMMA = 0.18
# Equal spreads pass the test of single outcomes, and that of all together, this often.
_ONE_DIFFERS, _ALL_DIFFER = 0.02, 0.04
# A statistic this far out on the short side, with this z score for a wider spread.
_FAR_SHORT, _SOMEWHAT_WIDER = 2, 1
# For CR2 the prediction overshoots: where it says 7%, the test rejects under 6%.
_MOST_SIZE, _MOST_HC2_SIZE, _MOST_CR2_SIZE = 0.065, 0.06, 0.08
_FEWEST_DF = 4
# Weights matter if they leave less than this share of the rows, and so few df.
_LEAST_EFFECTIVE, _FEWEST_WEIGHTED_DF = 0.7, 50


@dataclass(frozen=True)
class Findings:
    """Each label names the hypothesis in which a trouble is clearest, if any."""

    sample: Sample
    gamma: float  # the largest skewness of an estimate
    skewed: Label | None  # enough to mislead a t test
    skewed_and_unequal: Label | None  # and its spread differs between the arms
    missed_tail: bool  # as a small arm would look that varies more, and hides it
    unequal_spreads: bool
    small_arm_varies_more: Label | None
    fewest_df: float  # behind any variance
    small: bool  # the variances are too noisy for the t and F references in use
    noisy_scores: bool  # the same, for a model that is not least squares
    unequal_weights: bool  # sampling weights leave the variances few degrees of freedom
    crowded: bool  # a parameter for every three rows or fewer, and no strata
    weak_first_stage: Label | None  # enough to skew the t statistic
    few_events: bool  # for the robust variance of some 0/1 outcome
    margins: bool  # and it is tested against a margin
    score_alone: bool  # no draws would help: all rows have margins, or one no events
    skewed_not_binary: bool  # some outcome other than those is skewed enough too

    @property
    def noisy(self) -> bool:
        return self.small or self.noisy_scores or self.unequal_weights

    @property
    def tiny(self) -> bool:
        return self.fewest_df < _FEWEST_DF


def examine(evidence: Evidence, problem: Problem, options: Options) -> Findings | None:
    """Of the estimates themselves, whatever a method would draw; None without rows."""
    table, family, sample = evidence.table, evidence.family, evidence.sample
    if sample is None:
        return None
    plan, binary = problem.plan, np.zeros(len(family), dtype=bool)
    if table.experiment and table.experiment.binary is not None:
        binary = table.experiment.binary[table.testable]
    skewness = measure_skewness(family, sample, binary)
    precision = measure_precision(family, sample)
    gamma = np.abs(skewness.gamma)
    skewed, margins = _is_skewed(skewness.gamma, plan), evidence.at_margins
    # Permuting pools the arms, which credits the small one with too many units.
    lost = (1 / precision.share - 1) / precision.df * precision.unequal
    wald = plan.global_test == "wald" and len(plan.by_tier) == 1
    size = predicted_size(family, sample, precision, wald)
    most = _MOST_HC2_SIZE if sample.clusters is None else _MOST_CR2_SIZE
    most = most if options.small_sample else _MOST_SIZE
    # Student's t for a mean is exact, however few its degrees of freedom.
    enough_df = sample.one_sample or precision.fewest_df >= _FEWEST_DF
    return Findings(
        sample=sample,
        gamma=float(gamma.max()),
        skewed=family.labels[gamma.argmax()] if skewed else None,
        skewed_and_unequal=_skewed_and_unequal(family, skewness),
        missed_tail=bool(skewed) and _missed_tail(family, skewness),
        unequal_spreads=bool(precision.unequal.any()),
        small_arm_varies_more=family.labels[lost.argmax()]
        if lost.mean() > 0.01
        else None,
        fewest_df=precision.fewest_df,
        small=not (enough_df and size <= most),
        noisy_scores=_scores_are_noisy(family, sample, precision, wald),
        unequal_weights=any(
            _unequally_weighted(block, precision) for block in sample.linear_blocks
        ),
        crowded=sample.strata is None
        and any(
            block.clusters is None and 3 * block.design.rank > block.design.n_rows >= 20
            for block in sample.linear_blocks
        ),
        weak_first_stage=misleading_first_stage(evidence, plan),
        few_events=bool(np.any(evidence.needs_score)),
        margins=bool((margins & evidence.needs_score).any()),
        score_alone=bool(margins.all() or evidence.tested_by_score_alone.any()),
        skewed_not_binary=_is_skewed(skewness.gamma * ~binary, plan),
    )


def _is_skewed(gamma: Floats, plan: Plan) -> bool:
    large = np.abs(gamma).max() > _MOST_GAMMA
    return bool(large or size_under_skewness(gamma, plan) > _MOST_SKEWED_SIZE)


def _skewed_and_unequal(family: Family, skewness: Skewness) -> Label | None:
    scores, gamma = skewness.spread_score, np.abs(skewness.unequal_gamma)
    matters = gamma > _MOST_UNEQUAL_GAMMA
    if not matters.any():
        return None
    clearest = np.abs(scores * matters).argmax()
    one = abs(scores[clearest]) > -special.ndtri(
        _ONE_DIFFERS / 2 / np.count_nonzero(gamma)
    )
    every = pooled(scores, family) > -special.ndtri(_ALL_DIFFER / 2)
    return family.labels[clearest] if one or every else None


def _missed_tail(family: Family, skewness: Skewness) -> bool:
    """An arm that misses its long tail has too low a mean and too small a spread, so
    the samples that mislead most are those in which unequal spreads show least."""
    gamma, wider = skewness.unequal_gamma, skewness.spread_score * skewness.smaller_arm
    return bool(
        np.abs(gamma).max() > _MOST_UNEQUAL_GAMMA
        and (-family.statistics * np.sign(gamma)).max() > _FAR_SHORT
        and wider.sum() > 0
        and pooled(wider, family) > _SOMEWHAT_WIDER
    )


def _scores_are_noisy(
    family: Family, sample: Sample, precision: Precision, wald: bool
) -> bool:
    if len(sample.linear_blocks) == len(sample.blocks):
        return False
    seen = replace(precision, df=np.minimum(precision.df, df_of_scores(sample)))
    return predicted_size(family, sample, seen, wald) > _MOST_SIZE


def _unequally_weighted(block: LinearBlock, precision: Precision) -> bool:
    """The t test then errs either way: it is cautious, or the clusters mislead it."""
    root = block.design.sampling
    if root is None or precision.df[block.positions].min() > _FEWEST_WEIGHTED_DF:
        return False
    return bool(np.mean(root**2) ** 2 < _LEAST_EFFECTIVE * np.mean(root**4))
