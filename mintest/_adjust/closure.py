"""Closed testing: a hypothesis's p-value is the largest of any subset that holds it."""

import numpy as np

from mintest._adjust.stepdown import combined_pvalue
from mintest._core.arrays import Bools, Floats
from mintest._null.law import NullLaw

_BATCH = 4096


def closed_wald(law: NullLaw) -> Floats:
    closed = law.pvalues.copy()  # a subset of one is tested by its own p-value
    subsets = _subsets(len(closed))
    sizes = subsets.sum(axis=1)
    for size in range(2, len(closed) + 1):
        alike = subsets[sizes == size]
        for batch in np.split(alike, range(_BATCH, len(alike), _BATCH)):
            pvalues = law.local_wald_pvalues(batch)
            closed = np.maximum(closed, (batch * pvalues[:, None]).max(axis=0))
    return closed


def closed_combined(law: NullLaw, split: str, combined: float) -> Floats:
    """`combined` is the whole family's combined p-value."""
    closed = np.maximum(law.pvalues, combined)
    subsets = _subsets(len(closed))
    sizes = subsets.sum(axis=1)
    # No local p-value exceeds Bonferroni's. Starting from the largest bound, most
    # subsets turn out to be unable to raise any of their members' values.
    weights = law.plan.weights
    smallest = np.where(subsets, law.pvalues / weights, np.inf).min(axis=1)
    smallest *= subsets @ weights / sizes
    multiples = sizes + 1 if split == "hypotheses" else 2 * sizes
    bounds = np.minimum(smallest * multiples, 1)
    for number in np.lexsort((-sizes, -bounds)):
        members = subsets[number]
        if 1 < sizes[number] < len(closed) and bounds[number] > closed[members].min():
            local = combined_pvalue(law.restricted(members), split)
            closed[members] = np.maximum(closed[members], local)
    return closed


def _subsets(k: int) -> Bools:
    return (np.arange(1, 2**k)[:, None] >> np.arange(k) & 1).astype(bool)
