"""Least squares and standardised means on the forms of one subgroup's cells."""

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.tolerances import CANCELLED, RANK, SUMMED
from mintest._estimands.adjustment import Adjustment, ArmEstimates
from mintest._lazy.moments import Moments


class Subgroup:
    def __init__(
        self, moments: Moments, cells: Ints, arms: Ints, strata: Ints, n_arms: int
    ) -> None:
        self.moments, self.cells, self.arms = moments, cells, arms[cells]
        self.strata = np.unique(strata[cells], return_inverse=True)[1]
        self.weights, self.forms = moments.weights[cells], moments.forms[:, cells]
        self.members = self.arms == np.arange(n_arms)[:, None]
        self.controls = self.forms[: moments.variables.n_controls]

    def constant(self, by_cell: Floats) -> Floats:
        """The forms that have these values throughout each cell."""
        forms = np.zeros((*by_cell.shape, self.forms.shape[-1]))
        forms[..., 0] = by_cell
        return forms

    def inner(self, first: Floats, second: Floats) -> Floats:
        """The weighted sums of their products, over the rows."""
        weighted = self.moments.weighted(first, self.cells)
        return np.tensordot(weighted, second, ((-2, -1), (-2, -1)))

    def lengths(self, forms: Floats) -> Floats:
        squares = (self.moments.weighted(forms, self.cells) * forms).sum(axis=(-2, -1))
        return np.sqrt(np.maximum(squares, 0))

    def means(self, by_cell: Floats, groups: Ints) -> Floats:
        """For each cell, its group's."""
        size = groups.max() + 1
        totals = sum_by(self.weights, groups, size)
        return divide(sum_by(by_cell * self.weights, groups, size), totals)[..., groups]

    def centred(self, forms: Floats, groups: Ints | None = None) -> Floats:
        """Less their groups' means, or the whole subgroup's."""
        forms = forms.copy()
        if len(forms):
            # Exact, so a constant leaves nothing at all.
            forms[..., 0] -= forms[..., [self.weights.argmax()], 0]
            groups = 0 * self.strata if groups is None else groups
            forms[..., 0] -= self.means(forms[..., 0], groups)
        return forms

    def less_fit(self, forms: Floats, basis: Floats) -> Floats:
        return forms - np.tensordot(self.inner(forms, basis), basis, 1)

    def span(self, forms: Floats, before: Floats) -> tuple[Floats, Floats, Floats]:
        """An orthonormal basis of what the strata and the basis `before` leave of the
        forms; its multiples of them; and their lengths."""
        within = self.centred(forms, self.strata)
        lengths = self.lengths(within)
        lengths *= lengths > RANK * self.lengths(self.centred(forms))
        scale, left = divide(1.0, lengths), self.less_fit(within, before)
        values, vectors = np.linalg.eigh(
            self.inner(left, left) * np.outer(scale, scale)
        )
        # Sums of products square the condition number.
        if ((values > SUMMED) & (values < CANCELLED)).any():
            names = [term.name for term in self.moments.variables.terms]
            raise ValueError(
                f"The controls {names[: len(self.controls)]} are too nearly collinear, "
                "with each other or the arms, to be fitted from a lazy table's sums. "
                "Leave one out, or centre it before taking its powers."
            )
        kept = values > SUMMED
        mixing = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
        return np.tensordot(mixing, left, 1), mixing, lengths


class SummedAdjustment(Adjustment):
    """Its rows are the entries of a form, and its values are a variable's number."""

    def __init__(self, subgroup: Subgroup) -> None:
        self.subgroup, self.members = subgroup, subgroup.members
        self.arms = np.repeat(subgroup.arms, subgroup.forms.shape[-1])
        weights, strata = subgroup.weights, subgroup.strata
        of_stratum = np.bincount(strata, weights)[strata] * (weights > 0)
        # For each cell, what a unit of weight counts in its arm's mean.
        self.within = divide(
            of_stratum, weights * (self.members @ of_stratum)[subgroup.arms]
        )
        dummies = subgroup.span(
            subgroup.constant(self.members[1:] * 1.0), subgroup.forms[:0]
        )[0]
        self.basis, mixing, _ = subgroup.span(subgroup.controls, dummies)
        self._scores = np.tensordot(mixing, subgroup.centred(subgroup.controls), 1)
        # The variables that as_divisor has met, with one over their arms' mean sizes.
        self.divisors: list[tuple[int, Floats]] = []
        self.turned = False  # whether of_same_sign has left out the controls
        self.robust: Floats = np.zeros(
            len(self.members)
        )  # until the third pass has found them

    def linear(self, values: Floats) -> ArmEstimates:
        subgroup = self.subgroup
        form = subgroup.centred(subgroup.forms[int(values[0])], subgroup.strata)
        return self.given(
            values, np.tensordot(subgroup.inner(self.basis, form), self._scores, 1)
        )

    def unadjusted(self, values: Floats) -> ArmEstimates:
        return self.given(values, 0 * self.subgroup.forms[0])

    def of_same_sign(self, values: Floats) -> ArmEstimates:
        adjusted = super().of_same_sign(values)
        self.turned |= not adjusted.predictions.any() and bool(
            self.linear(values).predictions.any()
        )
        return adjusted

    def given(self, values: Floats, predictions: Floats) -> ArmEstimates:
        """Without the correction for leverage, which differs from row to row."""
        subgroup, variable = self.subgroup, int(values[0])
        residuals = subgroup.forms[variable] - predictions
        offsets = self.members @ (self.within * subgroup.weights * residuals[:, 0])
        residuals[:, 0] -= offsets[subgroup.arms]
        levels = offsets + subgroup.moments.base[variable] * self.members.any(axis=1)
        # A level is a weighted mean, and must not be lost in the base's rounding.
        levels[self._by_arm(subgroup.moments.absolute[:, variable]) == 0] *= (
            predictions.any()
        )
        return ArmEstimates(
            levels, residuals.ravel(), np.tile(predictions.ravel(), (len(levels), 1))
        )

    def as_divisor(self, adjusted: ArmEstimates, values: Floats) -> ArmEstimates:
        absolute = self.subgroup.moments.absolute[self.subgroup.cells, int(values[0])]
        sizes = self.members @ (self.within * absolute)
        self.divisors.append((int(values[0]), divide(1.0, sizes)[self.subgroup.arms]))
        return adjusted

    def variances(self, adjusted: ArmEstimates, population: bool = True) -> Floats:
        return self.robust.copy()

    def events(self, values: Floats) -> tuple[Floats, Floats]:
        moments = self.subgroup.moments
        return self._by_arm(moments.events[:, int(values[0])]), self._by_arm(
            moments.held
        )

    def squared_weights(self) -> Floats:
        squares = self.subgroup.moments.squared_weights[self.subgroup.cells]
        return self.members @ (self.within**2 * squares)

    def mean_size(self, values: Floats) -> float:
        sizes = self._by_arm(self.subgroup.moments.absolute[:, int(values[0])])
        return float(sizes.sum() / self.subgroup.weights.sum())

    def _by_arm(self, by_cell: Floats) -> Floats:
        return self.members @ by_cell[self.subgroup.cells]
