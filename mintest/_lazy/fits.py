"""From the cells' moments to the estimates, and to the forms of their influences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mintest._core.algebra import crossed, divide, not_estimable, sum_by
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.messages import listing
from mintest._estimands.catalogue import standardised_in
from mintest._estimands.estimand import Estimand
from mintest._estimands.least_squares import refuse_collinear
from mintest._estimands.regression import Regression
from mintest._estimands.standardised import ArmSample, Standardised
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome
from mintest._lazy.forms import Subgroup, SummedAdjustment
from mintest._lazy.moments import Moments


@dataclass(frozen=True)
class Cells:
    """Rows 2c and 2c + 1 of the layout stand for cell c."""

    layout: Layout
    count: int

    @property
    def arms(self) -> Ints:
        return self.layout.arms[: 2 * self.count : 2]

    @property
    def subgroups(self) -> Ints:
        return self.layout.subgroups[: 2 * self.count : 2]

    @cached_property
    def strata(self) -> Ints:
        """Within the subgroups."""
        if self.layout.strata is None:
            return self.subgroups
        return crossed(self.subgroups, self.layout.strata[: 2 * self.count : 2])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.layout.subgroup_names), len(self.layout.arm_names)

    def by_stratum(self, values: Floats) -> Floats:
        """(strata, arms)"""
        table = np.zeros((self.strata.max() + 1, self.shape[1]))
        table[self.strata, self.arms] = values
        return table

    def by_subgroup(self, values: Floats | Bools) -> Floats:
        return sum_by(1.0 * values, self.subgroups, self.shape[0])

    def regression(
        self, outcomes: dict[int, Outcome], comparisons: list[int], rows: Ints
    ) -> Regression:
        """Of all the subgroups."""
        tests, subgroups = (
            list(range(n)) for n in self.layout.subgroup_contrasts.shape
        )
        return Regression(
            layout=self.layout,
            outcomes=outcomes,
            subgroups=subgroups,
            tests=tests,
            comparisons=comparisons,
            rows=rows,
        )


@dataclass
class Series:
    """One outcome of a fit. An influence is a weight times the residual."""

    estimates: Floats  # (subgroups, comparisons)
    residuals: Floats  # a form
    spreads: Floats  # (subgroups,): beside which a residual is large or nothing
    # The rest is for standardised means, whose residuals are taken within the cells.
    offsets: Floats  # (cells,): the means that this took off
    inflated: Floats  # (cells,): 1 where the controls' leverage shrinks the residuals
    terms: Floats  # for each contrast, a form: the population's term for unit weight
    divisors: dict[int, Floats] = field(default_factory=dict)  # as in the adjustment
    linearised: list[tuple[Standardised, ArmSample]] = field(default_factory=list)


class Fit:
    """Outcomes that share their rows, regressors and comparisons, in every subgroup.

    Its contrasts are those of its comparisons from which the others follow, so the
    covariance is exactly as singular as the comparisons make it.
    """

    def __init__(
        self,
        cells: Cells,
        moments: Moments,
        regression: Regression,
        estimands: Sequence[Estimand],
        active: Bools,
    ) -> None:
        self.cells, self.moments, self.regression = cells, moments, regression
        self.active, self._estimands = active, estimands
        self.standardised = (
            standardised_in(estimands[min(regression.outcomes)]) is not None
        )
        compared = regression.contrasts
        order = linalg.qr(compared.T, pivoting=True)[2]
        self.chosen = np.sort(order[: np.linalg.matrix_rank(compared)])
        self.contrasts = compared[self.chosen]
        self.mixing = (compared @ np.linalg.pinv(self.contrasts)).round(14)

        shape, (n_subgroups, n_arms) = moments.forms.shape[1:], cells.shape
        n_controls, m = moments.variables.n_controls, len(self.contrasts)
        self.effects = np.arange(cells.count) if self.standardised else cells.strata
        self.weights = np.zeros((m, *shape))  # forms: of the estimates, for unit weight
        # Orthonormal forms: the regressors beyond the fixed effects or, for
        # standardised means, the controls, which are no part of the last regression.
        self.basis = np.zeros((n_controls + n_arms - 1, *shape))
        self.within = np.zeros(cells.count)  # as in the adjustment
        self.ranks = np.zeros(n_subgroups)
        self.series = {
            number: Series(
                np.zeros((n_subgroups, len(compared))),
                np.zeros(shape),
                np.zeros(n_subgroups),
                np.zeros(cells.count),
                np.zeros(cells.count),
                np.zeros((m, *shape)),
            )
            for number in regression.outcomes
        }
        self.subgroups = [
            Subgroup(moments, np.flatnonzero(inside), cells.arms, cells.strata, n_arms)
            for inside in active & (cells.subgroups == np.arange(n_subgroups)[:, None])
        ]
        for code, subgroup in enumerate(self.subgroups):
            effects = self.effects[subgroup.cells][subgroup.weights > 0]
            self.ranks[code] = len(np.unique(effects))
            (self._standardise if self.standardised else self._regress)(code, subgroup)
        self.basis = self.basis[self.basis.any(axis=(1, 2))]

    def inverse_totals(self, groups: Ints) -> Floats:
        """For each cell, one over its group's weight."""
        totals = np.bincount(groups, self.moments.weights * self.active)
        return divide(1.0 * self.active, totals[groups])

    def _regress(self, code: int, subgroup: Subgroup) -> None:
        """By Frisch and Waugh: controls first, then the arms."""
        fixed = subgroup.span(subgroup.controls, subgroup.forms[:0])[0]
        dummies = subgroup.constant(subgroup.members[1:] * 1.0)
        moving, mixing, lengths = subgroup.span(dummies, fixed)
        if len(moving) < len(dummies):
            for lost in not_estimable(
                self.regression.contrasts[:, 1:], mixing, lengths
            ):
                raise refuse_collinear(self.regression, code * len(self.mixing) + lost)
        basis, cells = np.vstack([moving, fixed]), subgroup.cells
        weights = np.tensordot(self.contrasts[:, 1:] @ mixing.T, moving, 1)
        self.weights[:, cells], self.basis[: len(basis), cells] = weights, basis
        self.ranks[code] += len(basis)
        for number, series in self.series.items():
            form = subgroup.forms[self.moments.variables.outcomes[number][0]]
            series.spreads[code] = subgroup.lengths(subgroup.centred(form))
            form = subgroup.centred(form, subgroup.strata)
            series.estimates[code] = self.mixing @ subgroup.inner(weights, form)
            series.residuals[cells] = subgroup.less_fit(form, basis)

    def _standardise(self, code: int, subgroup: Subgroup) -> None:
        cells, total = subgroup.cells, subgroup.weights.sum()
        for number, series in self.series.items():
            adjustment = SummedAdjustment(subgroup)
            estimand = standardised_in(self._estimands[number])
            assert estimand is not None
            top, *bottom = variables = self.moments.variables.outcomes[number]
            outcome = replace(
                self.regression.outcomes[number],
                values=np.array([top]),
                argument=np.array(bottom),
            )
            arms = ArmSample(self.regression, adjustment, outcome, np.array([0]), code)
            adjusted = estimand.linearise(arms)[0]
            if adjustment.turned and adjusted.predictions.any():
                raise ValueError(
                    f"For {self.regression.where(code, outcome.name)}, the controls "
                    "take an arm's mean past zero. Leave them out, or collect the "
                    "table."
                )
            series.linearised.append((estimand, arms))
            series.estimates[code] = self.regression.contrasts @ adjusted.theta
            residuals = adjusted.residuals.reshape(len(cells), -1).copy()
            stratified = self.cells.layout.strata is not None
            offsets = residuals[:, 0] * (subgroup.weights > 0) * stratified
            residuals[:, 0] = 0
            series.residuals[cells], series.offsets[cells] = residuals, offsets
            series.inflated[cells] = adjusted.predictions.any()
            series.spreads[code] = sum(
                subgroup.lengths(residuals * (np.arange(residuals.shape[1]) == 1 + v))
                for v in variables
            )
            terms = (self.contrasts @ adjusted.predictions).reshape(
                -1, *residuals.shape
            )
            if stratified:
                terms[..., 0] += self.stratum_effects(subgroup, offsets)
            series.terms[:, cells] = terms / total
            for variable, inverse in adjustment.divisors:
                series.divisors.setdefault(variable, np.zeros(self.cells.count))[
                    cells
                ] = inverse
        self.within[cells] = adjustment.within
        self.weights[:, cells, 0] = self.contrasts[:, subgroup.arms] * adjustment.within
        self.basis[: len(adjustment.basis), cells] = adjustment.basis

    def stratum_effects(self, subgroup: Subgroup, means: Floats) -> Floats:
        """(contrasts, cells): of the cells' means in each one's stratum, centred."""
        table = np.zeros((subgroup.strata.max() + 1, self.cells.shape[1]))
        table[subgroup.strata, subgroup.arms] = means
        effects = (self.contrasts @ table.T)[:, subgroup.strata]
        return effects - subgroup.means(effects, 0 * subgroup.strata)


def fit_all(
    cells: Cells,
    moments: Moments,
    outcomes: Sequence[Outcome],
    estimands: Sequence[Estimand],
) -> Iterator[Fit]:
    layout = cells.layout
    for standardised in (False, True):
        chosen = {
            number: outcomes[number]
            for number in moments.variables.outcomes
            if (standardised_in(estimands[number]) is not None) == standardised
        }
        if not chosen:
            continue
        whole = cells.regression(
            chosen, list(range(len(layout.comparisons))), cells.arms[:0]
        )
        parts = [(whole, moments.sizes > 0)]
        if standardised and layout.strata is not None:
            parts = _in_shared_strata(cells, moments, whole)
        for regression, active in parts:
            yield Fit(cells, moments, regression, estimands, active)


def needs_larger_strata(
    regression: Regression, subgroup: int, fault: str
) -> ValueError:
    return ValueError(
        f"For {regression.where(subgroup)}, the strata of "
        f"{listing(regression.layout.strata_columns)} {fault}. A ratio or a scale then "
        "needs the rows. Merge the small strata, leave strata out, or collect the "
        "table."
    )


def _in_shared_strata(
    cells: Cells, moments: Moments, whole: Regression
) -> list[tuple[Regression, Bools]]:
    """Each comparison uses the strata that hold both its arms."""
    units = cells.by_stratum(moments.units)
    held, subgroups = units > 0, np.zeros(len(units), dtype=np.intp)
    subgroups[cells.strata] = cells.subgroups
    found: dict[bytes, tuple[Regression, Bools]] = {}
    for number, weights in enumerate(whole.contrasts):
        both = ~(~held @ (weights != 0))
        active = both[cells.strata] & (moments.sizes > 0)
        for subgroup in np.flatnonzero(cells.by_subgroup(active) == 0).tolist():
            name = whole.compared[number].name
            raise needs_larger_strata(whole, subgroup, f"never hold the arms of {name}")
        for subgroup in subgroups[both & (units[:, weights != 0] == 1).any(axis=1)]:
            raise needs_larger_strata(
                whole, subgroup, "include one with a single unit of an arm"
            )
        left_out = np.bincount(subgroups, held.any(axis=1) & ~both)
        most = left_out.sum() if cells.layout.compares_subgroups else left_out.max()
        part = replace(whole, comparisons=[], left_out=int(most))
        found.setdefault(both.tobytes(), (part, active))[0].comparisons.append(number)
    return list(found.values())
