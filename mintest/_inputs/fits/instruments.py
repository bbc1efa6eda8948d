"""How strong a fit's instruments are, for each hypothesis.

With X^ the first stage's predictions, the estimate of r'b is w'y, where w = X^ a and
a = (X^'X^)^-1 r. So it rests on the first stage of the one combination X a. Its F is
Montiel Olea and Pflueger's (2013) effective F, on the instruments that the other
regressors leave free; with several endogenous regressors that is Sanderson and
Windmeijer's (2016) conditional F.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from mintest._core.algebra import crossed, divide, orthonormalise, sum_by
from mintest._core.arrays import Floats
from mintest._core.labels import describe
from mintest._core.tolerances import AS_PRINTED, ITERATED, TINY
from mintest._inputs.fits.blocks import Tested
from mintest._inputs.fits.interface import Fit, Instrumented, count_clusters
from mintest._pivots.anderson_rubin import WEAK_FIRST_STAGE

_MOST_BIAS = 0.4  # in standard errors; a 5% test then rejects 7% of the time
_MOST_SIZE = 0.065  # of a 5% test
_LEAST_T, _CLEAR_Z = 1.645, 2.576  # significant at 10%, and at 1%
_RELATED = 3  # the t statistic that ties a control to an endogenous regressor


def weak_instruments(item: Tested) -> Iterator[str]:
    """A warning about the hypothesis that suffers most, if any does."""
    if not item.fit.instrumented:
        return
    asked = item.restrictions
    variances = (asked.matrix @ item.fit.cov * asked.matrix).sum(axis=1)
    statistics = (item.estimates - asked.values) / np.sqrt(variances)
    troubles = [
        (stage.strength(row), number, stage, row)
        for stage in (_Stage(item.fit, part) for part in item.fit.instrumented)
        for number, row in enumerate(item.contrasts[:, stage.positions])
        if stage.misleads(row, statistics[number])
    ]
    if not troubles:
        return
    strength, number, stage, row = min(troubles, key=lambda trouble: trouble[0])
    many = strength >= WEAK_FIRST_STAGE and stage.is_biased(row)
    moved = "this combination of regressors"
    if np.count_nonzero(row[stage.endogenous]) <= 1:
        unit = stage.weakest(row)
        moved = repr(item.fit.coefficients.names[stage.positions[unit.argmax()]])
        strength = stage.strength(unit)
    remedy = "Anderson and Rubin's test holds however weak it is"
    # A function's tangent is not its null hypothesis.
    single = np.count_nonzero(asked.matrix[number]) == 1 and not asked.origins[number]
    if many:
        remedy = "Use fewer instruments, or LIML."
    elif single and row[stage.endogenous].any() and stage.has_exact_pivot:
        z = stage.anderson_rubin(row, statistics[number])[0]
        pvalue = 2 * stats.t.sf(abs(z), item.fit.df)
        remedy += f", and its two-sided p-value, unadjusted, is {pvalue:.3g}."
    else:
        remedy += (
            ": regress the outcome, less the hypothesised effects of the endogenous "
            "regressors, on the instruments and controls, and test the instruments."
        )
    yield (
        f"The first stage of {item.fit.outcome!r} is too weak for "
        f"{f'its {stage.n_free} instruments' if many else 'a t test'}: for {moved}, "
        f"its {stage.kind_of_f} is {strength:.1f}. So the p-value and interval of "
        f"{describe(replace(asked.labels[number], outcome=None))} may be wrong. "
        f"{remedy}"
    )


def _size_of_t(root_concentration: float, endogeneity: float) -> float:
    """How often a two-sided 5% t test rejects, with one instrument (Moreira 2003)."""
    noise = 1 / max(root_concentration, 1)
    shift = endogeneity * noise
    root = np.sqrt(max(shift**2 + special.ndtri(0.025) ** -2 - noise**2, 0))
    return sum(
        special.ndtr(-1 / end) for end in (root + shift, root - shift) if end > 0
    )


class _Stage:
    """A first stage. Its methods take a contrast r of the coefficients."""

    def __init__(self, fit: Fit, model: Instrumented) -> None:
        self._model, self.positions = model, model.positions
        self._cov = fit.cov[np.ix_(model.positions, model.positions)]
        basis = orthonormalise(model.instruments)[0]
        coordinates = model.regressors @ basis.T
        errors = model.regressors - coordinates @ basis
        lengths = np.linalg.norm(model.regressors, axis=1)
        self.endogenous = np.linalg.norm(errors, axis=1) > ITERATED * lengths
        self._errors = errors[self.endogenous]
        used, self._mixing = orthonormalise(coordinates)
        self._predicted = used @ basis
        self._spare = linalg.null_space(used).T @ basis  # the overidentifying part
        self.n_free = len(self._spare) + 1
        codes = [pd.factorize(labels)[0] for labels in model.clusters]
        self._units = [*codes, crossed(*codes)] if len(codes) == 2 else codes

    @property
    def kind_of_f(self) -> str:
        model = self._model
        kind = "HAC" if model.lag_weights is not None else "robust" * model.robust
        words = [
            "clustered" if model.clusters else kind,
            "conditional" * (len(self._errors) > 1),
            "effective" * (model.robust and self.n_free > 1),
        ]
        return " ".join(filter(None, [*words, "F"]))

    @property
    def has_exact_pivot(self) -> bool:
        just_identified = len(self._errors) == self.n_free == 1
        return just_identified and self._is_2sls and self._model.reported_cov == "same"

    def strength(self, row: Floats) -> float:
        """The F statistic."""
        weights, errors = self._parts(row)
        noise = self._trace(self._directions(weights), errors, errors)
        return float(
            weights @ weights / noise / self._correction(row) if noise else np.inf
        )

    def _endogeneity(self, row: Floats) -> float:
        """The correlation of the estimate's error with the first stage's."""
        (weights, errors), residuals = self._parts(row), self._model.residuals
        both, first, second = (
            self._trace(weights[None], *pair)
            for pair in ((errors, residuals), (errors, errors), (residuals, residuals))
        )
        return float(np.clip(divide(np.array(both), np.sqrt(first * second)), -1, 1))

    def anderson_rubin(self, row: Floats, t: float) -> tuple[float, float, float]:
        """Their z, its correlation with the first stage's error under the null, and
        the root of the concentration. Exact for one instrument and one regressor."""
        root, endogeneity = (
            np.sqrt(self.strength(row) * self.n_free),
            self._endogeneity(row),
        )
        spread = max(
            np.hypot(endogeneity + t / root, np.sqrt(1 - endogeneity**2)), TINY
        )
        return t / spread, (endogeneity + t / root) / spread, root

    def misleads(self, row: Floats, t: float) -> bool:
        if not (row.any() and self.endogenous.any() and self._is_affected(row)):
            return False
        if self.strength(row) < WEAK_FIRST_STAGE or self.is_biased(row):
            return True
        # The samples in which t misleads most are those whose F is high by chance, so
        # the part of the first stage that moves with z does not count.
        z, endogeneity, root = self.anderson_rubin(row, t)
        size = _size_of_t(root - endogeneity * z, endogeneity)
        return (
            abs(t) > _LEAST_T and abs(z) < min(abs(t), _CLEAR_Z) and size > _MOST_SIZE
        )

    def is_biased(self, row: Floats) -> bool:
        """By many instruments."""
        if self._model.liml or self.n_free < 3:
            return False
        weights, errors = self._parts(row)
        bias = self._trace(self._directions(weights), errors, self._model.residuals)
        bias *= 1 - 2 / self.n_free  # Nagar (1959)
        return bool(bias**2 > _MOST_BIAS**2 * (row @ self._cov @ row))

    def weakest(self, row: Floats) -> Floats:
        """The endogenous coefficient to blame, as a contrast."""
        direct = self.endogenous & (row != 0)
        suspects = np.eye(len(row))[direct if direct.any() else self.endogenous]
        return min(suspects, key=self.strength)

    def _parts(self, row: Floats) -> tuple[Floats, Floats]:
        """The predictions of X a, and their errors."""
        mixed = self._mixing @ row
        combination = mixed @ self._mixing
        return mixed @ self._predicted, combination[self.endogenous] @ self._errors

    def _directions(self, weights: Floats) -> Floats:
        return np.vstack([weights / np.linalg.norm(weights), self._spare])

    def _is_affected(self, row: Floats) -> bool:
        """A control's coefficient is that without the endogenous regressors, less
        their effects times their own coefficients on the control."""
        if row[self.endogenous].any():
            return True
        basis, mixing, partialled = self._controls
        weights = mixing @ row[~self.endogenous] @ basis
        return any(
            (weights @ whole) ** 2
            > _RELATED**2 * self._trace(weights[None], left, left)
            for whole, left in zip(
                self._model.regressors[self.endogenous], partialled, strict=True
            )
        )

    @cached_property
    def _controls(self) -> tuple[Floats, Floats, Floats]:
        regressors = self._model.regressors
        basis, mixing = orthonormalise(regressors[~self.endogenous])
        endogenous = regressors[self.endogenous]
        return basis, mixing, endogenous - endogenous @ basis.T @ basis

    @cached_property
    def _is_2sls(self) -> bool:
        residuals = self._model.residuals
        left = np.linalg.norm(self._predicted @ residuals)
        return bool(left < AS_PRINTED * np.sqrt(np.mean(residuals**2)))

    def _correction(self, row: Floats) -> float:
        """The fit's own small-sample factor, which counts any effects swept out."""
        model, (n_used, n_rows) = self._model, self._predicted.shape
        left = max(n_rows - n_used - len(self._spare), 1)
        if self._is_2sls and model.reported_cov != "wrong":
            plain = self._trace(
                self._parts(row)[0][None], model.residuals, model.residuals
            )
            return float(row @ self._cov @ row / plain * (n_rows - n_used) / left)
        n_clusters = count_clusters(model.clusters) or np.inf
        return n_rows / left / (1 - 1 / max(n_clusters, 2))

    def _trace(self, directions: Floats, first: Floats, second: Floats) -> float:
        """The covariances of d'first with d'second, summed over the directions d."""
        model = self._model
        if not model.robust:
            return float(np.mean(first * second) * np.sum(directions**2))
        if model.repeats is not None:
            directions = divide(directions, np.sqrt(model.repeats))
        one, other = directions * first, directions * second
        if self._units:
            sums = [
                np.sum(sum_by(one, u, u.max() + 1) * sum_by(other, u, u.max() + 1))
                for u in self._units
            ]
            total = sum(sums[:2]) - sum(sums[2:])
            # A two-way variance can be negative.
            return float(max(sums) if first is second and total <= 0 else total)
        total = np.sum(one * other)
        for lag, weight in enumerate(
            model.lag_weights if model.lag_weights is not None else (), 1
        ):
            lagged = one[:, lag:] * other[:, :-lag] + one[:, :-lag] * other[:, lag:]
            total += weight * lagged.sum()
        return float(abs(total) if first is second else total)
