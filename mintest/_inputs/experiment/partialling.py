"""Least squares for the outcomes of an experiment that share a design."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mintest._core.algebra import not_estimable, orthonormalise
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.sample import Treated
from mintest._core.tolerances import EXACT, ROUNDING
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.experiment.rows import Regression


@dataclass(frozen=True)
class Fitted:
    """A regression whose contrasts are its comparisons, subgroup after subgroup."""

    design: Design
    treated: Treated
    residuals: Floats
    lengths: Floats  # of the outcomes, beside which a residual is large or nothing

    @property
    def estimates(self) -> Floats:
        return self.treated.coefficients @ self.treated.restrictions.T

    def combined(self, matrix: Floats) -> Fitted:
        """With these combinations of its contrasts in their place."""
        restrictions = matrix @ self.treated.restrictions
        return replace(
            self,
            design=replace(self.design, contrasts=matrix @ self.design.contrasts),
            treated=replace(self.treated, restrictions=restrictions),
        )


class Partialled:
    """A regression's controls and strata, each with a coefficient in each subgroup."""

    def __init__(self, controls: Floats, layout: Layout, group: Regression) -> None:
        """It overwrites the controls."""
        self.layout, self.group, self.arms = layout, group, layout.arms[group.rows]
        self.root: Floats = np.ones(len(group.rows))
        if layout.weights is not None:
            self.root = np.sqrt(layout.weights[group.rows])
        self.layers, self.n_layers = group.layers(layout), len(group.subgroups)
        self.strata = None
        if self.n_layers > 1:
            self.strata = self.absorbing(group.strata(layout), self.layers)
        elif layout.strata is not None:
            self.strata = self.absorbing(layout.strata[group.rows])
        columns, lengths = self.centred(controls)
        self.basis = orthonormalise(
            self.by_layer(columns), np.tile(lengths, self.n_layers)
        )[0]

    def absorbing(self, labels: Ints, layers: Ints | None = None) -> Strata:
        # A stratum without weight adds nothing to the rank, so it joins another.
        weighted = np.bincount(labels, self.root)[labels] > 0
        labels = np.where(weighted, labels, labels[self.root.argmax()])
        return Strata.of(labels, self.root, layers)

    def by_layer(self, columns: Floats) -> Floats:
        if self.n_layers == 1:
            return columns
        return in_groups(columns, self.layers, range(self.n_layers))

    def centred(self, columns: Floats) -> tuple[Floats, Floats]:
        return centred(columns, self.root, self.strata)

    @property
    def sampling(self) -> Floats | None:
        return self.root if np.ptp(self.root) else None

    @property
    def root_weights(self) -> Floats | None:
        return None if self.layout.weights is None else self.root

    def restrictions(self, of_arms: Floats) -> Floats:
        return np.kron(np.eye(self.n_layers), of_arms[self.group.comparisons])

    def refuse_collinear(self, contrast: int, remedy: str) -> ValueError:
        layout, group = self.layout, self.group
        layer, number = divmod(contrast, len(group.comparisons))
        arm, base = layout.comparisons[group.comparisons[number]]
        return ValueError(
            f"The treatment {layout.treatment!r} ({layout.arm_names[arm]} vs "
            f"{layout.arm_names[base]}) is collinear with the controls or strata for "
            f"{group.where(layout, group.subgroups[layer])}. {remedy}"
        )


def regress(values: Floats, rest: Partialled, varying: Floats | None = None) -> Fitted:
    """By Frisch and Waugh: controls first, then the arms. It overwrites the values.

    The arms also get a slope on each column of `varying`, which must be whitened.
    """
    root, strata, fixed = rest.root, rest.strata, rest.basis
    series = rest.by_layer(root[None])
    if varying is not None:
        series = np.vstack([series, varying])
    columns: Callable[[Ints], Floats] = partial(
        _by_arm, series, len(rest.layout.arm_names)
    )
    arms = columns(rest.arms)
    arms, lengths = rest.centred(np.divide(arms, root, out=arms, where=root > 0))
    moving, mixing = orthonormalise(arms - arms @ fixed.T @ fixed, lengths)
    restrictions = rest.restrictions(rest.layout.restrictions)
    restrictions = np.pad(
        restrictions, [(0, 0), (0, len(arms) - restrictions.shape[1])]
    )
    if len(mixing) < len(arms):
        for lost in not_estimable(restrictions, mixing, lengths):
            remedy = "Drop the control or the strata that determine it."
            raise rest.refuse_collinear(lost, remedy)

    constant = [] if strata else [root / np.linalg.norm(root)]
    basis = np.vstack([moving, fixed, *constant])
    # The arms' coefficients are mixing.T times those of their orthonormal columns.
    contrasts = np.zeros((len(restrictions), len(basis)))
    contrasts[:, : len(moving)] = restrictions @ mixing.T
    rank = len(basis) + (strata.count if strata else 0)

    residuals, lengths = rest.centred(values)
    coordinates = residuals @ basis.T
    for row, fitted in zip(residuals, coordinates, strict=True):
        row -= fitted @ basis
    treated = Treated(
        columns=columns,
        rowwise=True,
        controls=basis[len(moving) :],
        restrictions=restrictions,
        coefficients=coordinates[:, : len(moving)] @ mixing,
        root_weights=rest.root_weights,
    )
    design = Design(basis, contrasts, strata, rank, rest.sampling)
    return Fitted(design, treated, residuals, lengths)


def in_groups(columns: Floats, codes: Ints, groups: Sequence[int]) -> Floats:
    """The columns for one group after another, with zeros in the others' rows."""
    members = codes == np.array(groups)[:, None]
    return (members[:, None] * columns).reshape(-1, len(codes))


def _by_arm(series: Floats, n_arms: int, arms: Ints) -> Floats:
    """Each series for every arm but the control."""
    members = arms == np.arange(1, n_arms)[:, None]
    return (series[:, None] * members).reshape(-1, len(arms))


def lengths_of(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("pn,pn->p", columns, columns))


def centred(
    columns: Floats, root: Floats, strata: Strata | None
) -> tuple[Floats, Floats]:
    """Whitened columns less their (strata's) means, and their lengths before that."""
    # Subtracting a value of the data is exact, and spares the digits of 1e9 + noise.
    origin = columns[:, root.argmax()].copy()
    columns -= origin[:, None]
    columns *= root
    lengths, total = lengths_of(columns), root @ root
    constant = lengths <= ROUNDING * np.abs(origin) * np.sqrt(total)
    columns[constant], lengths[constant] = 0, 0
    if strata:
        return strata.absorb(columns), lengths
    for column, mean in zip(columns, columns @ root / total, strict=True):
        column -= mean * root
    return columns, lengths


def check_variation(
    fitted: Fitted, names: Sequence[str], layout: Layout, group: Regression
) -> None:
    left = lengths_of(fitted.residuals)
    for number in np.flatnonzero(~(left > EXACT * fitted.lengths)).tolist():
        fault = "constant"
        if fitted.lengths[number]:
            fault = "fitted exactly by its regressors"
            fault += f" and {layout.takeup_column!r}" * (layout.takeup is not None)
        raise ValueError(
            f"The {replace(group, name=names[number]).where(layout)} is {fault}, so it "
            "has no variance to test against. Leave it out, or drop the control that "
            "determines it."
        )
