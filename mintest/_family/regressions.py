"""The regressions of an experiment: one block for the outcomes that share their rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mintest._common import Floats, Ints, listing
from mintest._family.algebra import not_estimable, orthonormalise, sum_by
from mintest._family.covariance import joint_covariance
from mintest._family.design import Design, Strata
from mintest._family.experiment import Layout, count_units
from mintest._family.family import Experiment, Family, WaldReference
from mintest._family.formula import Outcome
from mintest._family.hypotheses import check_consistent, unique_names
from mintest._family.references import check_size, settle
from mintest._family.sample import LinearBlock, Sample, Treated
from mintest._labels import Label

_UNCLUSTERED = {f"hc{i}": f"HC{i}" for i in range(4)} | {"nonrobust": "classical"}
_CLUSTERED = {"cr2": "CR2", "cluster": "CR1", "cr1": "CR1"}
# Each distinct set of rows keeps its own design; past this many numbers, refuse.
_MOST_DESIGN_CELLS = 1e9


@dataclass(frozen=True)
class _Regression:
    """The outcomes that share controls and rows, within one subgroup."""

    outcomes: list[int]
    subgroup: int
    rows: Ints


def family_of_experiment(
    outcomes: Sequence[Outcome], layout: Layout, value: Any, cov_type: Any, small: bool
) -> tuple[Family, Sample]:
    kind = _covariance_kind(cov_type, layout.clusters is not None)
    shape = (len(outcomes), len(layout.subgroup_names), len(layout.comparisons))
    check_size(int(np.prod(shape)))
    labels = _labels(outcomes, layout)
    positions = np.arange(len(labels)).reshape(shape)
    null_values = read_null_values(value, len(labels))
    for regression in positions.reshape(-1, shape[2]):
        names = [labels[position].name for position in regression]
        check_consistent(layout.restrictions, null_values[regression], names)

    blocks = []
    control_mean, arm_sizes = np.empty(len(labels)), np.empty((len(labels), 2))
    arm, base = np.array(layout.comparisons).T
    compared = tuple((base, arm) for arm, base in layout.comparisons)
    for group in _regressions(outcomes, layout):
        place = positions[group.outcomes, group.subgroup]
        names_here = [labels[position] for position in place[:, 0]]
        _check_arms(layout, group.rows, names_here[0])
        values = np.array([outcomes[i].values[group.rows] for i in group.outcomes])
        control_mean[place] = _arm_means(values, layout, group.rows)[:, base]
        sizes = np.bincount(layout.arms[group.rows])
        arm_sizes[place] = np.stack([sizes[arm], sizes[base]], axis=1)
        controls = outcomes[group.outcomes[0]].controls.columns[:, group.rows]
        design, treated, residuals = _fit(
            values, controls, layout, group.rows, names_here
        )
        block = LinearBlock(
            rows=group.rows,
            clusters=None if layout.clusters is None else layout.clusters[group.rows],
            positions=place,
            estimates=treated.coefficients @ layout.restrictions.T,
            null_values=null_values[place],
            kind=kind,
            compared=compared if len(layout.arm_names) > 2 else (),
            design=design,
            residuals=residuals,
            treated=treated,
        )
        blocks.append(block)

    sample = Sample(
        tuple(blocks),
        n_rows=len(layout.arms),
        clusters=layout.clusters,
        strata=layout.strata,
        subgroups=None if layout.by is None else layout.subgroups,
        arms=layout.arms,
        treatment=layout.treatment,
    )
    experiment = Experiment(
        layout.treatment, layout.arm_names[0], layout.by, control_mean, arm_sizes
    )
    levels = (
        ("outcome", "subgroup", "comparison")
        if layout.by
        else ("outcome", "comparison")
    )
    family = linear_family(sample, labels, levels, experiment)
    return settle(family, sample, small and kind != "classical"), sample


def linear_family(
    sample: Sample,
    labels: tuple[Label, ...],
    levels: tuple[str, ...],
    experiment: Experiment | None = None,
) -> Family:
    """The family of a sample's regressions, with t on n - p, or G - 1 with clusters."""
    estimates, null_values, nobs, df = np.empty((4, len(labels)))
    uses = np.zeros(sample.n_rows)
    for block in sample.linear_blocks:
        estimates[block.positions] = block.estimates
        null_values[block.positions] = block.null_values
        nobs[block.positions] = len(block.rows)
        df[block.positions] = len(block.rows) - block.design.rank
        if block.clusters is not None:
            df[block.positions] = len(np.unique(block.clusters)) - 1
        uses[block.rows] += len(block.positions)
    cov = joint_covariance(sample)
    alone = sum(len(block.positions) for block in sample.blocks) == 1
    n_outcomes = len({label.outcome or label.name for label in labels})
    return Family(
        labels=labels,
        levels=levels,
        estimates=estimates,
        null_values=null_values,
        cov=cov,
        wald_variances=np.diag(cov).copy(),
        nobs=nobs,
        df=df,
        joint_df=df[0] if alone else np.inf,
        wald=WaldReference(df.min()),
        covariance=covariance_in_words([sample.blocks[0].kind], sample),
        n_dropped=int(np.count_nonzero(uses < n_outcomes)),
        experiment=experiment,
    )


def covariance_in_words(kinds: Sequence[str], sample: Sample | None) -> str:
    spelled = {"classical": "nonrobust", "CR0": "cluster", "CR1": "cluster"}
    words = ", ".join(dict.fromkeys(spelled.get(kind, kind) for kind in kinds))
    if sample is None or sample.clusters is None:
        return words
    count = f"{len(sample.used_units):,}"
    if sample.second_clusters is not None:
        second = len(np.unique(sample.second_clusters[sample.used_rows]))
        return f"two-way {words}, {count} and {second:,} clusters"
    return f"{words}, {count} clusters"


def read_null_values(value: Any, size: int) -> Floats:
    try:
        values = np.array(np.broadcast_to(np.asarray(value, dtype=float), size))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(
            f"value must be a finite number, or one for each of the {size} "
            f"hypotheses; got {value!r:.60}."
        )
    return values


def _covariance_kind(cov_type: Any, clustered: bool) -> str:
    if cov_type is None:
        return "CR2" if clustered else "HC2"
    kinds = _CLUSTERED if clustered else _UNCLUSTERED
    if str(cov_type).lower() in kinds:
        return kinds[str(cov_type).lower()]
    raise ValueError(
        f"cov_type={cov_type!r} cannot be used {'with' if clustered else 'without'} "
        "cluster=. Choose 'CR2' or 'cluster' with clusters, and 'HC0' to 'HC3' or "
        "'nonrobust' without."
    )


def _labels(outcomes: Sequence[Outcome], layout: Layout) -> tuple[Label, ...]:
    names = layout.arm_names
    pairs = [(names[arm], names[base]) for arm, base in layout.comparisons]
    return tuple(
        Label(" vs ".join(pair), outcome, subgroup, layout.treatment, pair)
        for outcome in unique_names([outcome.name for outcome in outcomes])
        for subgroup in layout.subgroup_names
        for pair in pairs
    )


def _regressions(outcomes: Sequence[Outcome], layout: Layout) -> list[_Regression]:
    shared: dict[tuple[int, int, bytes], _Regression] = {}
    complete = layout.complete
    for number, outcome in enumerate(outcomes):
        used = complete & outcome.controls.complete & ~np.isnan(outcome.values)
        if not used.any():
            raise ValueError(
                f"The outcome {outcome.name!r} is missing in every row that has its "
                "controls and a treatment. Leave it out of the formula."
            )
        if (
            layout.clusters is not None
            and (unknown := used & (layout.clusters < 0)).any()
        ):
            raise ValueError(
                f"The cluster column {layout.cluster!r} is missing in the rows at "
                f"positions {listing(np.flatnonzero(unknown), 4)}. Fill in the labels, "
                "or drop those rows."
            )
        for subgroup in range(len(layout.subgroup_names)):
            inside = used & (layout.subgroups == subgroup)
            key = (id(outcome.controls), subgroup, np.packbits(inside).tobytes())
            if key not in shared:
                shared[key] = _Regression([], subgroup, np.flatnonzero(inside))
            shared[key].outcomes.append(number)
    cells = sum(
        len(group.rows)
        * (
            len(outcomes[group.outcomes[0]].controls.columns)
            + 4 * len(layout.arm_names)
        )
        for group in shared.values()
    )
    if cells > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"The {len(shared)} designs would take {cells * 8e-9:.0f} GB, and the limit "
            "is 8 GB. Use the same rows for all outcomes, fewer controls, or strata=."
        )
    return list(shared.values())


def _where(label: Label) -> str:
    subgroup = "" if label.subgroup is None else f" in subgroup {label.subgroup!r}"
    return f"outcome {label.outcome!r}{subgroup}"


def _check_arms(layout: Layout, rows: Ints, label: Label) -> None:
    counts = count_units(layout, rows)
    if counts.min() < 2:
        unit = "row" if layout.clusters is None else "cluster"
        raise ValueError(
            f"Arm {layout.arm_names[counts.argmin()]!r} of {layout.treatment!r} has "
            f"{'only one' if counts.min() else 'no'} {unit} for {_where(label)}, and "
            "needs at least two. Drop or merge that arm or subgroup; a continuous "
            "treatment needs a statsmodels fit instead."
        )


def _arm_means(values: Floats, layout: Layout, rows: Ints) -> Floats:
    arms, size = layout.arms[rows], len(layout.arm_names)
    if layout.weights is None:
        return sum_by(values, arms, size) / np.bincount(arms)
    weights = layout.weights[rows]
    return sum_by(values * weights, arms, size) / np.bincount(arms, weights)


def _dummies(n_arms: int, root_weights: Floats, arms: Ints) -> Floats:
    return (arms == np.arange(1, n_arms)[:, None]) * root_weights


def _fit(
    values: Floats, controls: Floats, layout: Layout, rows: Ints, labels: list[Label]
) -> tuple[Design, Treated, Floats]:
    """Least squares by Frisch and Waugh: controls first, then the arms."""
    root = (
        np.ones(len(rows)) if layout.weights is None else np.sqrt(layout.weights[rows])
    )
    constant = (root / np.linalg.norm(root))[None]
    strata = None if layout.strata is None else Strata.of(layout.strata[rows], root)

    def centred(columns: Floats) -> tuple[Floats, Floats]:
        # Subtracting a value of the data is exact, and spares the digits of 1e9 + noise.
        columns -= columns[:, [root.argmax()]]
        columns *= root
        lengths = np.sqrt(np.einsum("pn,pn->p", columns, columns))
        if strata:
            return strata.absorb(columns), lengths
        columns -= columns @ constant.T * constant
        return columns, lengths

    fixed = orthonormalise(*centred(controls))[0]
    arms, lengths = centred(_dummies(len(layout.arm_names), root**0, layout.arms[rows]))
    moving, mixing = orthonormalise(arms - arms @ fixed.T @ fixed, lengths)
    lost = not_estimable(layout.restrictions, mixing, lengths)
    if len(lost):
        arm, base = (layout.arm_names[i] for i in layout.comparisons[lost[0]])
        raise ValueError(
            f"The treatment {layout.treatment!r} ({arm} vs {base}) is collinear with "
            f"the controls or strata for {_where(labels[0])}. Drop the control or the "
            "strata that determine it."
        )

    basis = np.vstack([moving, fixed] if strata else [moving, fixed, constant])
    contrasts = np.zeros((len(layout.comparisons), len(basis)))
    contrasts[:, : len(moving)] = layout.restrictions @ mixing.T
    design = Design(
        basis, contrasts, strata, len(basis) + (strata.count if strata else 0)
    )

    values, lengths = centred(values)
    coordinates = values @ basis.T
    for row, fitted, length, label in zip(
        values, coordinates, lengths, labels, strict=True
    ):
        row -= fitted @ basis
        if not np.linalg.norm(row) > 1e-10 * length:
            fault = "constant" if length == 0 else "fitted exactly by its regressors"
            raise ValueError(
                f"The {_where(label)} is {fault}, so it has no variance to test "
                "against. Leave it out, or drop the control that determines it."
            )
    treated = Treated(
        columns=partial(_dummies, len(layout.arm_names), root),
        rowwise=True,
        controls=basis[len(moving) :],
        restrictions=layout.restrictions,
        coefficients=coordinates[:, : len(moving)] @ mixing,
    )
    return design, treated, values
