"""Regressions in which the controls, and perhaps the strata, are crossed with the arms.

The fixed effects of a stratum and arm are absorbed, and only the slopes are columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mintest._core.algebra import divide, orthonormalise, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.experiment import Statement
from mintest._core.sample import ByArmDesign
from mintest._core.tolerances import SAME_INPUT
from mintest._estimands.least_squares import (
    Fitted,
    Partialled,
    centred,
    in_groups,
    lengths_of,
    refuse_collinear,
    regress,
)
from mintest._estimands.regression import Regression


def describe_crossing(with_controls: bool, with_strata: bool) -> list[Statement]:
    found = [
        Statement("head", "Adjustment: interacted (Lin)"),
        Statement("foot", "Interacted with the arms (Lin)"),
    ]
    parts = ["controls"] * with_controls + ["strata"] * with_strata
    subject = " and ".join(parts).capitalize()
    text = f"{subject} are centred and interacted with the arms (Lin, 2013)."
    return found + [Statement("design", text)] * bool(parts)


def regress_with_slopes(
    values: Floats, regression: Regression, centring: Floats | None = None
) -> Fitted:
    """Plain fixed effects for any strata, and each arm's own slopes.

    The controls are centred under the regression's weights, or else under `centring`.
    """
    rest, codes = Partialled(regression), regression.subgroup_codes
    columns, lengths = centred(
        regression.control_columns(), rest.root, rest.absorbing(codes)
    )
    if centring is not None:
        sums = sum_by(columns * divide(centring, rest.root), codes, rest.n_subgroups)
        columns -= (sums / np.bincount(codes, centring))[:, codes] * rest.root
    refusal = partial(_refusal, rest, codes)
    fitted = regress(values, rest, rest.span(columns, lengths), refusal)

    def predicted(arm: int) -> Floats:
        columns = fitted.treated.columns(np.full(len(codes), arm))
        return fitted.treated.coefficients @ columns * divide(1.0, rest.root)

    weights = rest.root**2 if centring is None else centring
    return replace(
        fitted, heterogeneity=partial(_influences, regression, predicted, weights)
    )


def _influences(
    regression: Regression, predicted: Callable[[int], Floats], weights: Floats
) -> Iterator[Floats]:
    """m1(x) - m0(x) - effect, times each row's share of its subgroup's weight."""
    for subgroup in range(len(regression.subgroups)):
        shares = weights * (regression.subgroup_codes == subgroup)
        shares /= shares.sum()
        for weights_of_arms in regression.contrasts:
            arms = np.flatnonzero(weights_of_arms).tolist()
            effects = np.sum([weights_of_arms[arm] * predicted(arm) for arm in arms], 0)
            yield (effects - (effects @ shares)[:, None]) * shares


def regress_by_arm(values: Floats, rest: Partialled) -> Fitted:
    """Each arm's own regression, with its predictions averaged over all the rows."""
    regression, root = rest.regression, rest.root
    n_arms, arms = len(regression.layout.arm_names), regression.arms
    strata, subgroups = regression.strata, regression.subgroup_codes
    cells = rest.absorbing(strata * n_arms + arms, subgroups * n_arms + arms)
    # Centring a control within strata moves only the fixed effects.
    columns = partial(_columns, rest.basis, rest.by_subgroup(root[None]), n_arms)
    slopes, dummies = np.split(columns(arms), [n_arms * len(rest.basis)])
    basis, mixing = orthonormalise(cells.absorb(slopes), np.ones(len(slopes)))

    # The mean of an arm's fixed effects, each stratum counting by its size.
    weights = root**2
    sizes = sum_by(weights, strata, strata.max() + 1)[strata]
    shares = sizes / sum_by(weights, subgroups, rest.n_subgroups)[subgroups]
    direct = dummies * divide(shares, cells.totals(weights))
    contrasts = np.hstack(
        [
            -(direct @ slopes.T) @ mixing.T,
            sum_by(direct * cells.dummy_values, cells.codes, cells.count),
        ]
    )
    averages = Design(basis, contrasts, cells, len(basis) + cells.count, rest.sampling)
    of_arms = regression.layout.restrictions
    restrictions = rest.restrictions(np.hstack([-of_arms.sum(1)[:, None], of_arms]))
    # No slope may move an estimate, as one would that an arm's rows cannot show.
    implied = restrictions @ averages.weights
    moved = lengths_of(implied @ slopes.T) > SAME_INPUT * lengths_of(implied)
    if moved.any():
        raise _refusal(rest, strata, int(moved.argmax()))

    outcomes, lengths = rest.residualised(values)
    residuals = averages.residualise(outcomes)
    coefficients = outcomes @ averages.weights.T
    treated = ByArmDesign(
        columns=columns,
        rowwise=True,
        controls=rest.basis[:0],
        restrictions=restrictions,
        coefficients=coefficients,
        root_weights=rest.root_weights,
        n_arms=n_arms,
        arms=arms,
        basis=rest.basis,
        strata=rest.strata,
        variation=outcomes - residuals - coefficients @ dummies,
    )
    contrasts = restrictions @ contrasts
    of_slopes = outcomes @ basis.T @ mixing

    def predicted(arm: int) -> Floats:
        """Up to what all the arms share."""
        of_arm = of_slopes.reshape(len(of_slopes), n_arms, -1)[:, arm] @ rest.basis
        left = (
            (treated.variation + coefficients @ dummies - of_arm) * root * (arms == arm)
        )
        totals = np.bincount(strata, weights * (arms == arm))
        means = divide(sum_by(left, strata, len(totals)), totals)
        return of_arm * divide(1.0, root) + means[:, strata]

    return Fitted(
        regression=regression,
        design=Design(basis, contrasts, cells, averages.rank, rest.sampling),
        treated=treated,
        residuals=residuals,
        lengths=lengths,
        heterogeneity=partial(_influences, regression, predicted, weights),
    )


def _columns(controls: Floats, dummies: Floats, n_arms: int, arms: Ints) -> Floats:
    every = range(n_arms)
    by_subgroup = [in_groups(dummy[None], arms, every) for dummy in dummies]
    return np.vstack([in_groups(controls, arms, every), *by_subgroup])


def _refusal(rest: Partialled, groups: Ints, contrast: int) -> ValueError:
    """Names the first control that varies less in an arm's groups than in all."""
    regression, controls = rest.regression, rest.regression.controls
    subgroup, number = divmod(contrast, len(regression.comparisons))
    columns = regression.control_columns()
    rows = np.flatnonzero((regression.subgroup_codes == subgroup) & (rest.root > 0))

    def rank(end: int, rows: Ints) -> int:
        strata = Strata.of(groups[rows], rest.root[rows])
        of_arm = centred(columns[:end, rows], rest.root[rows], strata)
        return len(orthonormalise(*of_arm)[0])

    for name, end in zip(controls.names, np.cumsum(controls.widths), strict=True):
        for arm in np.flatnonzero(regression.contrasts[number])[::-1]:
            if rank(end, rows[regression.arms[rows] == arm]) < rank(end, rows):
                return refuse_collinear(
                    regression,
                    contrast,
                    "With interact=True each control must vary within each arm, and "
                    f"each category occur in each, which fails for {name!r} in arm "
                    f"{regression.layout.arm_names[arm]!r}. Merge rare categories, "
                    "pass them as strata=, or drop the control.",
                )
    return refuse_collinear(regression, contrast)
