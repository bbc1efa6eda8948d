"""Lin's (2013) estimator: the controls and strata, centred and crossed with the arms.

That is a regression for each arm, whose predictions are averaged over all the rows.
The fixed effects of a stratum and arm are absorbed, and only the slopes are columns.
"""

from functools import partial

import numpy as np

from mintest._core.algebra import divide, orthonormalise, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design
from mintest._core.messages import listing
from mintest._core.sample import Interacted
from mintest._core.tolerances import SAME_INPUT
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.experiment.partialling import (
    Fitted,
    Partialled,
    centred,
    in_groups,
    lengths_of,
    regress,
)
from mintest._inputs.experiment.rows import Regression, count_units


def keeps_plain_strata(layout: Layout, group: Regression) -> bool:
    """Whether a stratum has one unit in an arm, whose own effect would hide its error.

    Where all strata have the same shares, plain effects count them by their size too.
    """
    if layout.strata is None:
        return False
    strata = group.strata(layout)
    counts = count_units(layout, group.rows, strata)[:, group.arms(layout)]
    if not (counts == 1).any():
        return False
    layers = np.zeros(len(counts), dtype=np.intp)
    layers[strata] = group.layers(layout)
    totals = sum_by(counts.T * 1.0, layers, len(group.subgroups)).T[layers]
    if (counts * totals[:, :1] == totals * counts[:, :1]).all():
        return True
    stratum, arm = np.argwhere(counts == 1)[0]
    row = group.rows[(strata == stratum).argmax()]
    raise ValueError(
        f"interact=True needs two {'rows' if layout.clusters is None else 'clusters'} "
        f"of each arm in each stratum of {listing(layout.strata_columns)}, or the same "
        f"shares in all. For {group.where(layout, layout.subgroups[row])}, "
        f"{np.count_nonzero((counts == 1).any(axis=1)):,} of {len(counts):,} strata "
        f"have only one, such as that of the row at position {row} in arm "
        f"{layout.arm_names[group.arms(layout)[arm]]!r}. Merge the small strata, or "
        "leave interact out and weight each row by one over its arm's share of its "
        "stratum."
    )


def regress_with_slopes(
    values: Floats, controls: Floats, layout: Layout, group: Regression
) -> Fitted:
    """Plain fixed effects for the strata, and each arm's own slopes."""
    rest = Partialled(controls.copy(), layout, group)
    columns, lengths = centred(controls, rest.root, rest.absorbing(rest.layers))
    varying = orthonormalise(rest.by_layer(columns), np.tile(lengths, rest.n_layers))[0]
    return regress(values, rest, varying)


def regress_by_arm(values: Floats, rest: Partialled) -> Fitted:
    n_arms, root = len(rest.layout.arm_names), rest.root
    strata, layers = rest.group.strata(rest.layout), rest.layers * n_arms + rest.arms
    cells = rest.absorbing(strata * n_arms + rest.arms, layers)
    # Centring a control within strata moves only the fixed effects.
    columns = partial(_columns, rest.basis, rest.by_layer(root[None]), n_arms)
    slopes, levels = np.split(columns(rest.arms), [n_arms * len(rest.basis)])
    basis, mixing = orthonormalise(cells.absorb(slopes), np.ones(len(slopes)))

    # The mean of an arm's fixed effects, each stratum counting by its size.
    weights = root**2
    sizes = sum_by(weights, strata, strata.max() + 1)[strata]
    shares = sizes / sum_by(weights, rest.layers, rest.n_layers)[rest.layers]
    direct = levels * divide(shares, cells.totals(weights))
    contrasts = np.hstack(
        [
            -(direct @ slopes.T) @ mixing.T,
            sum_by(direct * cells.level, cells.codes, cells.count),
        ]
    )
    averages = Design(basis, contrasts, cells, len(basis) + cells.count, rest.sampling)
    of_arms = rest.layout.restrictions
    restrictions = rest.restrictions(np.hstack([-of_arms.sum(1)[:, None], of_arms]))
    # No slope may move an estimate, as one would that an arm's rows cannot show.
    own = restrictions @ averages.weights
    for lost in np.flatnonzero(
        lengths_of(own @ slopes.T) > SAME_INPUT * lengths_of(own)
    ):
        raise rest.refuse_collinear(
            int(lost),
            "With interact=True each control must vary within each arm, and each "
            "category occur in each. Merge rare categories, pass them as strata=, or "
            "drop the control.",
        )

    outcomes, lengths = rest.centred(values)
    outcomes -= outcomes @ rest.basis.T @ rest.basis
    residuals = averages.residualise(outcomes)
    coefficients = outcomes @ averages.weights.T
    treated = Interacted(
        columns=columns,
        rowwise=True,
        controls=rest.basis[:0],
        restrictions=restrictions,
        coefficients=coefficients,
        root_weights=rest.root_weights,
        n_arms=n_arms,
        arms=rest.arms,
        basis=rest.basis,
        strata=rest.strata,
        variation=outcomes - residuals - coefficients @ levels,
    )
    design = Design(
        basis, restrictions @ contrasts, cells, averages.rank, rest.sampling
    )
    return Fitted(design, treated, residuals, lengths)


def _columns(controls: Floats, levels: Floats, n_arms: int, arms: Ints) -> Floats:
    every = range(n_arms)
    by_layer = [in_groups(level[None], arms, every) for level in levels]
    return np.vstack([in_groups(controls, arms, every), *by_layer])
