"""Signs that a method's error rate will not hold in this sample.

The thresholds come from the error-rate table in the manual.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mintest._common import Floats
from mintest._family.algebra import divide
from mintest._family.family import Family, describe
from mintest._family.sample import Sample
from mintest._options import Options

_MOST_GAMMA = 0.3
_MOST_SIZE = 0.08


def diagnose(
    family: Family, sample: Sample, options: Options, wald: bool
) -> Iterator[str]:
    if options.method != "permutation":
        gamma = skewness_of_estimates(sample)
        if gamma.max() > _MOST_GAMMA:
            yield (
                f"The outcome is skewed and the arms are unequal (gamma = "
                f"{gamma.max():.2f} for {describe(family.labels[gamma.argmax()])}), so "
                "these p-values may be too small. Use method='permutation'."
            )
    if options.method in ("asymptotic", "bonferroni") and not options.small_sample:
        size = _size_of_large_sample_test(family, sample, wald)
        if size > _MOST_SIZE:
            yield (
                "The sample is small for this covariance: a 5% test may reject about "
                f"{size:.0%} of true nulls. Use small_sample=True or method='wild'."
            )


def skewness_of_estimates(sample: Sample) -> Floats:
    gamma = np.zeros(sample.n_hypotheses)
    for block in sample.linear_blocks:
        gamma[block.positions] = np.abs(
            np.outer(_skewness(block.residuals), _imbalance(block.design.weights))
        )
    return gamma


def _imbalance(values: Floats) -> Floats:
    cubes = np.einsum("kn,kn,kn->k", values, values, values)
    return divide(cubes, np.einsum("kn,kn->k", values, values) ** 1.5)


def _skewness(residuals: Floats) -> Floats:
    return _imbalance(residuals) * np.sqrt(residuals.shape[1])


def _size_of_large_sample_test(family: Family, sample: Sample, wald: bool) -> float:
    return 0.0
