"""Least squares for the outcomes of an experiment that share a design."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mintest._core.algebra import not_estimable, orthonormalise
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.labels import Label
from mintest._core.sample import Treated
from mintest._core.tolerances import EXACT, ROUNDING
from mintest._inputs.experiment.layout import Layout


def where(label: Label) -> str:
    subgroup = "" if label.subgroup is None else f" in subgroup {label.subgroup!r}"
    return f"outcome {label.outcome!r}{subgroup}"


def arm_means(values: Floats, layout: Layout, rows: Ints) -> Floats:
    members = 1.0 * (layout.arms[rows] == np.arange(len(layout.arm_names))[:, None])
    if layout.weights is not None:
        members *= layout.weights[rows]
    return values @ members.T / members.sum(axis=1)


def regress(
    values: Floats,
    controls: Floats,
    layout: Layout,
    rows: Ints,
    labels: Sequence[Label],
) -> tuple[Design, Treated, Floats]:
    """By Frisch and Waugh: controls first, then the arms. Overwrites both arrays."""
    root = np.ones(len(rows))
    if layout.weights is not None:
        root = np.sqrt(layout.weights[rows])
    strata = None if layout.strata is None else _strata(layout.strata[rows], root)
    n_arms = len(layout.arm_names)

    fixed = orthonormalise(*_centred(controls, root, strata))[0]
    arms = _dummies(n_arms, np.ones(len(rows)), layout.arms[rows])
    arms, lengths = _centred(arms, root, strata)
    moving, mixing = orthonormalise(arms - arms @ fixed.T @ fixed, lengths)
    _check_estimable(layout, mixing, lengths, labels[0])

    constant = [] if strata else [root / np.linalg.norm(root)]
    basis = np.vstack([moving, fixed, *constant])
    # The arms' coefficients are mixing.T times those of their orthonormal columns.
    contrasts = np.zeros((len(layout.comparisons), len(basis)))
    contrasts[:, : len(moving)] = layout.restrictions @ mixing.T
    rank = len(basis) + (strata.count if strata else 0)

    residuals, lengths = _centred(values, root, strata)
    coordinates = residuals @ basis.T
    for row, fitted in zip(residuals, coordinates, strict=True):
        row -= fitted @ basis
    _check_variation(residuals, lengths, labels)
    treated = Treated(
        columns=partial(_dummies, n_arms, root),
        rowwise=True,
        controls=basis[len(moving) :],
        restrictions=layout.restrictions,
        coefficients=coordinates[:, : len(moving)] @ mixing,
        root_weights=None if layout.weights is None else root,
    )
    sampling = root if np.ptp(root) else None
    return Design(basis, contrasts, strata, rank, sampling), treated, residuals


def _strata(labels: Ints, root: Floats) -> Strata:
    # A stratum without weight adds nothing to the rank, so it joins another.
    weighted = np.bincount(labels, root)[labels] > 0
    return Strata.of(np.where(weighted, labels, labels[root.argmax()]), root)


def _dummies(n_arms: int, root_weights: Floats, arms: Ints) -> Floats:
    return (arms == np.arange(1, n_arms)[:, None]) * root_weights


def _lengths(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("pn,pn->p", columns, columns))


def _centred(
    columns: Floats, root: Floats, strata: Strata | None
) -> tuple[Floats, Floats]:
    """Whitened columns less their (strata's) means, and their lengths before that."""
    # Subtracting a value of the data is exact, and spares the digits of 1e9 + noise.
    origin = columns[:, root.argmax()].copy()
    columns -= origin[:, None]
    columns *= root
    lengths, total = _lengths(columns), root @ root
    constant = lengths <= ROUNDING * np.abs(origin) * np.sqrt(total)
    columns[constant], lengths[constant] = 0, 0
    if strata:
        return strata.absorb(columns), lengths
    for column, mean in zip(columns, columns @ root / total, strict=True):
        column -= mean * root
    return columns, lengths


def _check_estimable(
    layout: Layout, mixing: Floats, lengths: Floats, label: Label
) -> None:
    if len(mixing) == len(lengths):
        return
    lost = not_estimable(layout.restrictions, mixing, lengths)
    arm, base = layout.comparisons[lost[0] if len(lost) else 0]
    raise ValueError(
        f"The treatment {layout.treatment!r} ({layout.arm_names[arm]} vs "
        f"{layout.arm_names[base]}) is collinear with the controls or strata for "
        f"{where(label)}. Drop the control or the strata that determine it."
    )


def _check_variation(
    residuals: Floats, lengths: Floats, labels: Sequence[Label]
) -> None:
    for left, length, label in zip(_lengths(residuals), lengths, labels, strict=True):
        if not left > EXACT * length:
            fault = "fitted exactly by its regressors" if length else "constant"
            raise ValueError(
                f"The {where(label)} is {fault}, so it has no variance to test "
                "against. Leave it out, or drop the control that determines it."
            )
