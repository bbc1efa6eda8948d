"""Each arm's mean of any column, standardised to the rows of all the arms.

With predictions m_a(x), an arm's mean is that of m_a over all the rows, plus the
weighted mean of its own residuals. That is consistent whatever m_a is.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from mintest._core.algebra import crossed, divide, orthonormalise, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.design import Strata
from mintest._core.tolerances import EXACT
from mintest._estimands.estimand import Weighting
from mintest._estimands.least_squares import centred
from mintest._estimands.regression import Regression

_FAMILIES = {"logit": families.Binomial, "poisson": families.Poisson}
# A likelihood model gets the strata's own intercepts if they are this large and few.
_ROWS_A_STRATUM, _MOST_STRATA = 20, 100
# A standardised coefficient with so large an error is on its way to infinity.
_SEPARATED = 50
ORDINARY = 3  # times its arm's mean: a value up to this gets no leverage of its own
MOST_EXCESS = 0.9  # of that leverage


@dataclass(frozen=True)
class ArmEstimates:
    """Some function of each arm's outcomes, and its influence."""

    theta: Floats  # (arms,)
    residuals: Floats  # (n,), each for its own arm
    predictions: Floats  # (arms, n), centred

    def plus(self, other: "ArmEstimates", slopes: Floats, arms: Ints) -> "ArmEstimates":
        """With the other's influence added, times a slope for each arm."""
        return ArmEstimates(
            self.theta,
            self.residuals + slopes[arms] * other.residuals,
            self.predictions + slopes[:, None] * other.predictions,
        )

    def through(self, theta: Floats, slopes: Floats, arms: Ints) -> "ArmEstimates":
        """A smooth function of it, with these values and derivatives."""
        nothing = ArmEstimates(theta, 0 * self.residuals, 0 * self.predictions)
        return nothing.plus(self, slopes, arms)


class Adjustment:
    """For the rows of one subgroup of a regression."""

    def __init__(
        self,
        regression: Regression,
        inside: Bools,
        weighting: Weighting,
        by_arm: bool,
        arms: Ints | None = None,
    ) -> None:
        """`by_arm` gives each arm its own slopes. `arms` replace the real ones."""
        layout, rows = regression.layout, regression.rows[inside]
        self.arms = arms = layout.arms[rows] if arms is None else arms
        self.members = arms == np.arange(len(layout.arm_names))[:, None]
        within, overall = weighting.within[inside], weighting.overall[inside]
        self.weights = divide(within, (self.members @ within)[arms])  # 1 in each arm
        self.shares = overall / overall.sum()
        self.units = (
            None
            if layout.clusters is None
            else crossed(layout.clusters[rows], 0 * rows)
        )
        self._strata = (
            None
            if weighting.strata is None
            else crossed(weighting.strata[inside], 0 * rows)
        )
        self._root = np.sqrt(overall if weighting.strata is not None else within)
        self._root /= np.sqrt(np.mean(self._root**2))
        self._groups = self.members if by_arm else np.ones((1, len(rows)), dtype=bool)

        controls = regression.controls.columns.take(rows, axis=1)
        controls -= controls[:, [self.shares.argmax()]]
        controls -= (controls @ self.shares)[:, None]
        self._inflation = np.ones(len(rows))
        self._slopes = [self._regression(controls, group) for group in self._groups]

    def linear(self, values: Floats) -> ArmEstimates:
        predictions = [loadings @ values @ scores for loadings, scores in self._slopes]
        shape = self.members.shape
        return self.given(values, np.broadcast_to(predictions, shape))

    def unadjusted(self, values: Floats) -> ArmEstimates:
        return self.given(values, np.zeros(self.members.shape))

    def of_same_sign(self, values: Floats) -> ArmEstimates:
        """`linear`, unless that takes some arm's mean to zero or past it."""
        adjusted, raw = self.linear(values), self.unadjusted(values)
        turned = (adjusted.theta * raw.theta <= 0) & self.members.any(axis=1)
        return raw if turned.any() else adjusted

    def events(self, values: Floats) -> tuple[Floats, Floats]:
        """Of a 0/1 column, in each arm: its 1s, and the rows that have weight."""
        held = self.members & (self.weights > 0)
        return held @ values, held.sum(axis=1)

    def squared_weights(self) -> Floats:
        return self.members @ self.weights**2

    def mean_size(self, values: Floats) -> float:
        return float(self.shares @ np.abs(values))

    def row_weights(self, arm: int) -> Floats:
        """(n,): what gives that arm's level in `linear`, for any values."""
        loadings, scores = self._slopes[arm % len(self._slopes)]
        arm_weights = self.weights * self.members[arm]
        return arm_weights - scores @ arm_weights @ loadings

    def modelled(self, values: Floats, model: str) -> ArmEstimates | None:
        """By a logit or Poisson model; None under separation."""
        n_strata = 1 if self._strata is None else self._strata.max() + 1
        large = n_strata <= min(
            len(values) / len(self._groups) / _ROWS_A_STRATUM, _MOST_STRATA
        )
        for with_strata in dict.fromkeys([bool(large and n_strata > 1), False]):
            predictions = np.zeros(self.members.shape)
            for group, (_, scores) in zip(self._groups, self._slopes, strict=True):
                if with_strata:
                    scores = np.vstack(
                        [scores, self._strata == np.arange(1, n_strata)[:, None]]
                    )
                if not self._predict(predictions, values, model, scores, group):
                    break
            else:
                return self.given(values, predictions)
        return None

    def given(self, values: Floats, predictions: Floats) -> ArmEstimates:
        """A fit's residuals understate the errors by one less their leverage."""
        centres = predictions @ self.shares
        residuals = values - np.take_along_axis(predictions, self.arms[None], 0)[0]
        offsets = self.members @ (self.weights * residuals)
        residuals -= offsets[self.arms]
        errors, weights = residuals, self._root**2
        if self._strata is not None:
            totals = np.bincount(self._strata, weights)
            means = divide(np.bincount(self._strata, weights * residuals), totals)
            errors = residuals - means[self._strata]
        residuals = residuals + (self._inflation - 1) * errors * predictions.any()
        return ArmEstimates(
            centres + offsets, residuals, predictions - centres[:, None]
        )

    def as_divisor(self, adjusted: ArmEstimates, values: Floats) -> ArmEstimates:
        """For a number that divides by these values' mean, or takes its logarithm.

        A unit that makes up much of that mean has that much leverage. Without this, the
        log t of skewed revenue rejects 7 to 11% even in equal arms.
        """
        sizes = np.abs(values)
        relative = divide(sizes, (self.members @ (self.weights * sizes))[self.arms])
        excess = self.weights * (relative - ORDINARY)
        if self.units is not None:
            cells = crossed(self.units, self.arms)
            excess = np.bincount(cells, excess)[cells].astype(float)
        left = 1 - np.clip(excess, 0, MOST_EXCESS)
        return replace(adjusted, residuals=adjusted.residuals / left)

    def variances(self, adjusted: ArmEstimates, population: bool = True) -> Floats:
        """Of each arm's level, with no credit for the strata."""
        weights = self.members * self.weights
        scores, others = (
            weights * adjusted.residuals,
            adjusted.predictions * self.shares,
        )
        if self.units is not None:
            size = self.units.max() + 1
            weights, scores, others = (
                sum_by(v, self.units, size) for v in (weights, scores, others)
            )
        scores = divide(scores, np.sqrt(np.maximum(1 - weights, 0)))
        return ((scores + others * population) ** 2).sum(axis=1)

    def _regression(self, controls: Floats, group: Bools) -> tuple[Floats, Floats]:
        """Loadings and scores, each (q, n): values @ loadings.T @ scores is the fit."""
        root = self._root * group
        if not (len(controls) and root.any()):
            return controls[:0], controls[:0]
        strata = None if self._strata is None else Strata.of(self._strata, root)
        dummies = orthonormalise(*centred(1.0 * self.members, root, strata))[0]
        columns, lengths = centred(controls.copy(), root, strata)
        basis, mixing = orthonormalise(columns - columns @ dummies.T @ dummies, lengths)
        leverage = (basis**2).sum(axis=0)
        if self.units is not None:  # a control may be the same throughout a cluster
            totals = sum_by(
                np.vstack([root, basis]) * root, self.units, self.units.max() + 1
            )
            whole = divide((totals[1:] ** 2).sum(axis=0), totals[0])[self.units]
            leverage = np.maximum(leverage, whole)
        left = 1 - (strata.dummy_values**2 if strata else 0)
        free = 1 - divide(leverage, left + 0 * leverage)
        self._inflation[group] = divide(1.0, free * (free > EXACT))[group]
        return basis * root, mixing @ controls

    def _predict(
        self,
        predictions: Floats,
        values: Floats,
        model: str,
        columns: Floats,
        group: Bools,
    ) -> bool:
        """Fill in the predictions for the group's arms, unless the fit fails."""
        rows = group & (self._root > 0)
        arms = np.unique(self.arms[rows])
        if not len(arms):
            return True
        unit = values[rows].mean() if model == "poisson" else 1
        if not (unit and np.ptp(values[rows])):
            return False
        columns = divide(columns, columns[:, rows].std(axis=1, keepdims=True))
        design = np.vstack([self.members[arms], columns])[:, rows].T
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # separation is judged below
            weights, family = self._root[rows] ** 2, _FAMILIES[model]()
            fit = GLM(values[rows] / unit, design, family, var_weights=weights).fit()
        if not (
            fit.converged and np.diag(fit.normalized_cov_params).max() < _SEPARATED**2
        ):
            return False
        intercepts, slopes = np.split(fit.params, [len(arms)])
        fitted = unit * family.link.inverse(intercepts[:, None] + slopes @ columns)
        # A log link can extrapolate without limit to another arm's rows.
        predictions[arms] = np.minimum(fitted, 2 * values.max())
        return True
