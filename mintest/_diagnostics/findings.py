"""What a sample shows that bears on the error rate of any method.

benchmarks/ablation.py measures what the thresholds are needed for.
"""

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.labels import Label
from mintest._core.options import Options
from mintest._core.sample import LinearBlock, Sample
from mintest._diagnostics.instruments import misleading_first_stage
from mintest._diagnostics.precision import (
    CLEAR_Z,
    Precision,
    df_of_scores,
    measure_precision,
    outlying_controls,
    predicted_size,
)
from mintest._diagnostics.skewness import (
    beyond_chance,
    judge_skewness,
    measure_skewness,
    size_under_skewness,
    spread_scores,
)
from mintest._evidence import Evidence, Summed
from mintest._null.plan import Plan
from mintest._null.problem import Problem

# The most that a 5% test may be predicted to reject. The prediction overshoots a little
# for a plain sandwich and a first stage, and more for CR2.
_MOST_SIZE, _MOST_PLAIN_SIZE, _MOST_CR2_SIZE = 0.06, 0.065, 0.08
# An estimate's skewness with equal spreads, and with those that the arms show.
_MOST_GAMMA, _MOST_UNEQUAL_GAMMA = 0.24, 0.18
_SPREADS_LEVEL = 0.03  # of the tests for equal spreads
_MISSED_TAIL_Z = 2  # a statistic this far out on the short side may have missed a tail
_FEWEST_DF = 4
_FEWEST_WILD_DF = 7  # where the smaller arm varies more
# Weights matter if they leave less than this share of the rows, and so few df.
_LEAST_EFFECTIVE_SHARE, _FEWEST_WEIGHTED_DF = 0.7, 50
_MOST_POOLING_ERROR = 0.01  # in 1 / df, when a permutation pools unequal spreads
_ROWS_PER_PARAMETER = 3  # fewer are too few for the wild bootstrap
_MOST_CONTROL_KURTOSIS = 0.02  # in excess of the normal's, over n


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Each label names the hypothesis in which a trouble is clearest, if any."""

    sample: Sample
    summed: Summed | None = None  # if so, the sample is empty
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
    outlying_controls: bool  # a few rows have much leverage on their arm's slopes
    errors_grow: bool  # and their errors are clearly larger
    weak_first_stage: Label | None  # enough to skew the t statistic
    few_events: bool  # for the robust variance of some 0/1 outcome
    margins: bool  # and it is tested against a margin
    score_alone: bool  # no draws would help: all rows have margins, or one no events
    skewed_not_binary: bool  # some outcome other than those is skewed enough too

    @property
    def noisy(self) -> bool:
        return self.small or self.noisy_scores or self.unequal_weights

    @property
    def few_vary_more(self) -> bool:
        """A long tail makes the variances differ by chance."""
        few = self.fewest_df < _FEWEST_WILD_DF
        return bool(few and self.small_arm_varies_more and not self.skewed)

    @property
    def tiny(self) -> bool:
        return self.fewest_df < _FEWEST_DF


def examine(evidence: Evidence, problem: Problem, options: Options) -> Findings | None:
    """Of the estimates themselves, whatever a method would draw; None without rows."""
    table, family, sample = evidence.table, evidence.family, evidence.sample
    plan, binary = problem.plan, np.zeros(len(family), dtype=bool)
    if table.experiment and table.experiment.binary is not None:
        binary = table.experiment.binary[table.testable]
    if summed := evidence.summed:
        # Sums show nothing of the arms' spreads, and an empty sample finds nothing.
        sample, unit, ones = Sample((), 0), summed.unit, np.ones(len(family))
        measures = np.pad(summed.skewness, [(0, 0), (0, 1), (0, 0)])
        skewness = judge_skewness(family, measures)
        precision = Precision(summed.df, summed.share, ones, ones < 0)
    elif sample is None:
        return None
    else:
        unit, skewness = sample.unit, measure_skewness(family, sample)
        precision = measure_precision(family, sample)
    gamma = np.abs(skewness.gamma)
    skewed, skewed_not_binary = (
        _is_skewed(skewness.gamma * counted, plan) for counted in (True, ~binary)
    )
    unequal, missed_tail = _spreads(family, sample, skewness.unequal_gamma, binary)
    outlying = [outlying_controls(block) for block in sample.linear_blocks]
    growth = [z for kurtosis, z in outlying if kurtosis > _MOST_CONTROL_KURTOSIS]
    margins = evidence.at_margins
    # Permuting pools the arms, which credits the small one with too many units.
    pooling = (1 / precision.share - 1) / precision.df * precision.unequal
    wald = plan.global_test == "wald" and len(plan.by_tier) == 1
    size = predicted_size(family, sample, precision, wald)
    most = _MOST_SIZE if unit == "row" else _MOST_CR2_SIZE
    most = most if options.small_sample else _MOST_PLAIN_SIZE
    # Student's t for a mean is exact, however few its degrees of freedom.
    enough_df = sample.one_sample or precision.fewest_df >= _FEWEST_DF
    return Findings(
        sample=sample,
        summed=summed,
        gamma=float(gamma.max()),
        skewed=family.labels[gamma.argmax()] if skewed else None,
        skewed_and_unequal=unequal,
        missed_tail=skewed and missed_tail,
        unequal_spreads=bool(precision.unequal.any()),
        small_arm_varies_more=family.labels[pooling.argmax()]
        if pooling.mean() > _MOST_POOLING_ERROR
        else None,
        fewest_df=precision.fewest_df,
        small=not (enough_df and size <= most),
        noisy_scores=_scores_are_noisy(family, sample, precision, wald),
        unequal_weights=any(
            _unequally_weighted(block, precision) for block in sample.linear_blocks
        ),
        crowded=sample.strata is None
        and any(
            block.clusters is None
            and _ROWS_PER_PARAMETER * block.design.rank > block.design.n_rows
            for block in sample.linear_blocks
        ),
        outlying_controls=bool(growth),
        errors_grow=max(growth, default=0) > CLEAR_Z,
        weak_first_stage=misleading_first_stage(evidence, plan, _MOST_PLAIN_SIZE),
        few_events=bool(np.any(evidence.needs_score)),
        margins=bool((margins & evidence.needs_score).any()),
        score_alone=bool(margins.all() or evidence.tested_by_score_alone.any()),
        skewed_not_binary=skewed_not_binary,
    )


def _is_skewed(gamma: Floats, plan: Plan) -> bool:
    """A large gamma that does not raise the size still costs the t test its power."""
    large = np.abs(gamma).max() > _MOST_GAMMA
    return bool(large or size_under_skewness(gamma, plan) > _MOST_SIZE)


def _spreads(
    family: Family, sample: Sample, gamma: Floats, binary: Bools
) -> tuple[Label | None, bool]:
    """Where a skewed outcome's spreads differ; and whether a tail may have been missed.

    An arm that misses its long tail has too low a mean and too small a spread, so the
    samples that mislead most are those in which unequal spreads show least.
    """
    matters = np.abs(gamma) > _MOST_UNEQUAL_GAMMA
    if not matters.any():
        return None, False
    # A 0/1 outcome has one spread for each mean, which controls hide from the test.
    scores, smaller_arm = spread_scores(sample, (gamma != 0) & ~binary)
    clear = np.abs(scores) * (matters & beyond_chance(scores, family, _SPREADS_LEVEL))
    short = (-family.statistics * np.sign(gamma)).max() > _MISSED_TAIL_Z
    missed_tail = bool(short and scores @ smaller_arm > 0)
    return family.labels[clear.argmax()] if clear.any() else None, missed_tail


def _scores_are_noisy(
    family: Family, sample: Sample, precision: Precision, wald: bool
) -> bool:
    if len(sample.linear_blocks) == len(sample.blocks):
        return False
    seen = replace(precision, df=np.minimum(precision.df, df_of_scores(sample)))
    return predicted_size(family, sample, seen, wald) > _MOST_PLAIN_SIZE


def _unequally_weighted(block: LinearBlock, precision: Precision) -> bool:
    """The t test then errs either way: it is cautious, or the clusters mislead it."""
    root = block.design.sampling
    if root is None or precision.df[block.positions].min() > _FEWEST_WEIGHTED_DF:
        return False
    return bool(np.mean(root**2) ** 2 < _LEAST_EFFECTIVE_SHARE * np.mean(root**4))
