"""Differences between shares, whose robust variance vanishes when events are few.

For an estimate sum(a y), an arm is worth 1 / (D sum(a^2)) independent rows. Its design
effect is its robust variance over p (1 - p) sum(a^2), and D is the largest of 1, that,
and the two arms' pooled one. This carries controls, strata, clusters and weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats
from mintest._core.tolerances import ITERATED
from mintest._covariance.leverage import unbiased_weights
from mintest._estimands.estimand import Derived, Measures
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._pivots.pivot import Pivot, Referred, Student, spliced
from mintest._pivots.score import Score, cumulants

# Events are few if an arm has under this many, or under this many rows without one; or
# if the estimate's skewness is larger than this.
_FEW_EVENTS, _MOST_SKEWNESS = 20, 0.05


@dataclass(frozen=True, eq=False)
class RiskDifference(Derived):
    """The inner estimate, with a score pivot for those outcomes that are 0 or 1."""

    binary: frozenset[int]  # by their places in the formula

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        binary = np.array([number in self.binary for number in regression.outcomes])
        events = values[binary]
        fitted = self.inner.fit(regression, values)
        if not binary.any():
            return fitted
        measures = dict(fitted.measures)
        for name, found in _arms(fitted.by_row or fitted, binary, events).items():
            measures[name] = np.full(fitted.estimates.shape, np.nan)
            measures[name][binary] = found
        return replace(fitted, measures=measures)

    def score_pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        if np.isnan(measures.get("share_1", np.nan)).all():
            return None
        rows, shares, sizes, own_df = scored_rows(measures, df)
        score = Referred(Score(t.estimates[rows], shares, sizes), own_df, 0 * own_df)
        return spliced(self.pivot(t, df, measures) or t, [(rows, score)])

    def needs_score(self, measures: Measures) -> Bools | bool:
        return few_events(measures)


def few_events(measures: Measures) -> Bools | bool:
    return measures["few_events"] == 1 if "few_events" in measures else False


def scored_rows(
    measures: Measures, df: Floats, among: Bools | bool = True
) -> tuple[Bools, Floats, Floats, Floats]:
    """The rows that have a score, with their shares, sizes and degrees of freedom."""
    rows = ~np.isnan(measures["share_1"]) & among
    shares, sizes = (
        np.column_stack([measures[f"{name}_1"], measures[f"{name}_0"]])[rows]
        for name in ("share", "size")
    )
    df = np.where(np.isnan(df[rows]), np.maximum(sizes.sum(1) - 2, 1), df[rows])
    inflation = measures.get("inflation", np.ones(len(rows)))  # by a population's term
    return rows, shares, sizes / inflation[rows, None], df


def _arms(fitted: Fitted, binary: Bools, events: Floats) -> dict[str, Floats]:
    """Each (outcomes, contrasts); 1 is the arm compared, and 0 its reference."""
    regression, block = fitted.regression, fitted.block()
    root = fitted.treated.root_weights
    root = np.ones(len(regression.rows)) if root is None else root
    residuals, corrected = fitted.residuals[binary], unbiased_weights(block)
    shape = len(events), len(corrected), 2
    shares, squares, robust, fewest = np.empty((4, *shape))
    for contrast, weights in enumerate(fitted.design.weights * root):
        subgroup, number = divmod(contrast, len(regression.comparisons))
        inside = (regression.subgroup_codes == subgroup) & (root > 0)
        arms = inside & (
            np.sign(regression.contrasts[number, regression.arms]) == [[1], [-1]]
        )
        # Through the controls, other arms' rows have some weight too.
        others = weights**2 @ ~arms.any(axis=0) / 2
        for side, rows in enumerate(map(np.flatnonzero, arms)):
            held, a = events[:, rows], weights[rows]
            scores = residuals[:, rows] * corrected[contrast, rows]
            if block.clusters is not None:
                units = block.clusters[rows]
                scores = sum_by(scores, units, units.max() + 1)
            counts, at = held.sum(axis=1), (slice(None), contrast, side)
            shares[at], squares[at] = held @ a / a.sum(), a @ a + others
            robust[at] = np.einsum("on,on->o", scores, scores)
            fewest[at] = np.minimum(counts, len(rows) - counts)
    # Only a contrast of two averages is a difference between shares.
    averages = np.isclose(np.abs(regression.contrasts).sum(axis=1), 2)
    averages = np.tile(averages, len(regression.subgroups))
    measures = as_independent_rows(shares, squares, robust, fewest)
    return {name: np.where(averages, own, np.nan) for name, own in measures.items()}


def as_independent_rows(
    shares: Floats, squares: Floats, robust: Floats, fewest: Floats
) -> dict[str, Floats]:
    """The measures of a score. Each argument has the two arms on its last axis: their
    shares, sum(a^2), robust variances, and the fewer of events and non-events."""
    shares = np.clip(shares, 0, 1)
    spread = shares * (1 - shares)
    binomial = spread * squares * (spread > ITERATED) * (fewest > 0)
    robust *= binomial > 0
    pooled = divide(robust.sum(axis=-1), binomial.sum(axis=-1))[..., None]
    effects = np.maximum(np.maximum(divide(robust, binomial), pooled), 1)
    sizes = divide(1.0, effects * squares)
    variance, third = cumulants(shares, sizes)
    skewed = np.abs(third) > _MOST_SKEWNESS * variance**1.5
    return {
        "share_1": shares[..., 0],
        "share_0": shares[..., 1],
        "size_1": sizes[..., 0],
        "size_0": sizes[..., 1],
        "few_events": 1.0 * (skewed | (fewest.min(axis=-1) < _FEW_EVENTS)),
    }
