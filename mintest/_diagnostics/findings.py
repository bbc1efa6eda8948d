"""What a sample shows that bears on the error rate of any method.

The thresholds were set from the tables of benchmarks/error_rates.py.
"""

from dataclasses import dataclass

import numpy as np

from mintest._core.family import Family
from mintest._core.labels import Label
from mintest._core.sample import Sample
from mintest._diagnostics.precision import measure_precision, predicted_size
from mintest._diagnostics.skewness import Skewness, measure_skewness

# Spreads are compared where an estimate's skewness passes the first of these, and
# matter if it passes the second anywhere.
_SOME_UNEQUAL_GAMMA, _MOST_UNEQUAL_GAMMA = 0.12, 0.18
_MOST_SPREAD_SCORE = 3.3


@dataclass(frozen=True)
class Findings:
    """Each label names the hypothesis in which a trouble is clearest."""

    sample: Sample
    gamma: float  # the largest skewness of an estimate
    most_skewed: Label
    skewed_and_unequal: Label | None  # skewed, and its spread differs between arms
    unequal_spreads: bool
    small_arm_varies_more: Label | None
    fewest_df: float  # behind any variance
    predicted_size: float  # of a 5% test that relies on the t and F references
    crowded: bool  # a parameter for every three rows or fewer


def examine(family: Family, sample: Sample, wald: bool) -> Findings:
    skewness, precision = measure_skewness(sample), measure_precision(family, sample)
    # Permuting pools the arms, which credits the small one with too many units.
    lost = (1 / precision.share - 1) / precision.df * precision.unequal
    return Findings(
        sample=sample,
        gamma=float(skewness.gamma.max()),
        most_skewed=family.labels[skewness.gamma.argmax()],
        skewed_and_unequal=_skewed_and_unequal(family, skewness),
        unequal_spreads=bool(precision.unequal.any()),
        small_arm_varies_more=family.labels[lost.argmax()]
        if lost.mean() > 0.01
        else None,
        fewest_df=precision.fewest_df,
        predicted_size=predicted_size(family, sample, precision, wald),
        crowded=any(
            block.clusters is None and 3 * block.design.rank > block.design.n_rows >= 20
            for block in sample.linear_blocks
        ),
    )


def _skewed_and_unequal(family: Family, skewness: Skewness) -> Label | None:
    gamma = skewness.unequal_gamma
    scores = skewness.spread_score * (gamma > _SOME_UNEQUAL_GAMMA)
    pooled = abs(scores.sum()) / np.sqrt(np.count_nonzero(scores) or 1)
    clearest = np.abs(scores).argmax()
    differ = max(abs(scores[clearest]), pooled) > _MOST_SPREAD_SCORE
    matters = differ and gamma.max() > _MOST_UNEQUAL_GAMMA
    return family.labels[clearest] if matters else None
