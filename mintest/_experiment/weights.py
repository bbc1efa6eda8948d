"""Signs that an experiment's weights, or its clusters' sizes, mislead an estimate."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import SAME_INPUT
from mintest._estimands.assignment import HARMLESS_BIAS, Assignment, with_weight
from mintest._estimands.least_squares import Fitted
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome

_COUNT = re.compile(
    r"(n|num|counts?|cnt|freq\w*|fweights?|size|len|n_\w+|\w+_count)", re.I
)


def counts_as_weights(outcomes: Sequence[Outcome], layout: Layout) -> list[str]:
    """A warning if the rows seem to be a table of counts, as from GROUP BY."""
    if not layout.whole_weights or layout.clusters is not None:
        return []
    rows = with_weight(layout, np.flatnonzero(layout.complete))
    assert layout.weights is not None
    equal = np.ptp(layout.weights[rows]) <= SAME_INPUT
    columns: list[Floats | Ints] = [outcome.values[rows] for outcome in outcomes]
    if equal or not all(2 * len(pd.unique(column)) <= len(rows) for column in columns):
        return []
    columns += [layout.arms[rows], layout.subgroups[rows]]
    columns += [codes[rows] for codes in layout.named_strata.values()]
    controls = {id(outcome.controls): outcome.controls for outcome in outcomes}
    frame = pd.DataFrame(np.array(columns).T)
    # Rows that were sampled would repeat, if they are as many as their possible kinds.
    kinds = np.prod(frame.nunique(dropna=False).to_numpy(float))
    for own in controls.values():
        extra = pd.DataFrame(own.columns[:, rows].T)
        kinds *= len(extra.drop_duplicates()) if extra.shape[1] else 1
        frame = pd.concat([frame, extra], axis=1, ignore_index=True)
    tabulated = len(rows) ** 2 >= 20 * kinds or len(rows) == kinds
    tabulated &= 2 * frame.nunique().max() <= len(rows)  # no column is continuous
    name = str(layout.weights_column)
    if not (_COUNT.fullmatch(name) or (tabulated and not frame.duplicated().any())):
        return []
    return [
        f"The weights {name!r} look like counts of equal rows, but are read as "
        f"sampling weights, so the errors are those of {len(rows):,} observations. If "
        f"they are counts, pass data.loc[data.index.repeat(data[{name!r}])] without "
        "weights=."
    ]


def biased_by_weights(
    family: Family, fits: Sequence[tuple[Fitted, LinearBlock]]
) -> list[str]:
    """A warning if each of many small groups compares its arms' own weighted means.

    Fixed effects do so if they are crossed with the arms, or if the weights follow the
    arms. The bias is at most its bound times the correlation of weights and outcomes.
    """
    for fitted, block in fits:
        regression, layout = fitted.regression, fitted.regression.layout
        if layout.weights is None and layout.assigned_clusters is None:
            continue
        pooled = fitted.pooled if layout.weights is not None else {}
        for name, codes in {**pooled, **fitted.crossed}.items():
            rows = with_weight(layout, regression.rows)
            units = Assignment(layout, rows, codes)
            if name in pooled and not np.ptp(units.weight_of_arm):
                continue
            bound = units.bias_bound(regression.pairs)
            if bound <= HARMLESS_BIAS:
                continue
            biases = bound * _correlations(units, block, rows)
            if biases.max() > HARMLESS_BIAS:
                cause = "are crossed with the arms"
                if name in pooled:
                    cause = "meet weights that depend on the arm"
                remedy = "Pass interact=True"
                if name not in layout.named_strata:
                    remedy = f"Pass {name!r} as strata= with interact=True"
                worst = family.labels[block.positions[biases.argmax(), 0]]
                return [
                    f"The fixed effects of {name!r} {cause}, and their groups hold few "
                    f"units of unequal size or weight. That can bias {describe(worst)} "
                    f"by up to {biases.max():.1f} standard errors. {remedy}."
                ]
    return []


def _correlations(units: Assignment, block: LinearBlock, rows: Ints) -> Floats:
    """In size, of the units' weights with each outcome's total residuals."""
    weights = units.layout.weights
    residuals = block.residuals[:, np.searchsorted(block.rows, rows)]
    residuals = residuals if weights is None else residuals * np.sqrt(weights[rows])
    totals = sum_by(residuals, units.units, len(units.arms)) / units.weight_of_arm
    means = np.bincount(units.strata, units.weights) / units.counts.sum(axis=1)
    excess = units.weights - means[units.strata]
    lengths = np.linalg.norm(totals, axis=1) * np.linalg.norm(excess)
    return np.abs(divide(totals @ excess, lengths))
