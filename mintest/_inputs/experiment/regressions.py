"""The regressions of an experiment: one block for outcomes that share their rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.experiment import Experiment
from mintest._core.family import Family
from mintest._core.labels import Label, unique_names
from mintest._core.messages import listing
from mintest._core.sample import LinearBlock, Sample
from mintest._covariance.references import check_size, settle, with_pooled_hotelling
from mintest._inputs.experiment.layout import Layout, count_units
from mintest._inputs.experiment.partialling import arm_means, regress, where
from mintest._inputs.experiment.shares import unequal_shares
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.linear import linear_family
from mintest._inputs.null_values import check_consistent, read_null_values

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
    null_values = _null_values(value, labels, outcomes, layout)

    blocks, groupings = [], []
    strata = (
        {}
        if layout.strata is None
        else {", ".join(layout.strata_columns): layout.strata}
    )
    control_mean, arm_sizes = np.empty(len(labels)), np.empty((len(labels), 2))
    compared = np.array(layout.comparisons)
    for group in _regressions(outcomes, layout):
        rows, place = group.rows, positions[group.outcomes, group.subgroup]
        names = [labels[position] for position in place[:, 0]]
        _check_arms(layout, rows, group.subgroup, names[0])
        values = np.empty((len(place), len(rows)))
        for row, number in zip(values, group.outcomes, strict=True):
            outcomes[number].values.take(rows, out=row, mode="clip")
        control_mean[place] = arm_means(values, layout, rows)[:, compared[:, 1]]
        arm_sizes[place] = np.bincount(layout.arms[rows])[compared]
        controls = outcomes[group.outcomes[0]].controls.columns.take(rows, axis=1)
        design, treated, residuals = regress(values, controls, layout, rows, names)
        block = LinearBlock(
            rows=rows,
            clusters=None if layout.clusters is None else layout.clusters[rows],
            positions=place,
            estimates=treated.coefficients @ layout.restrictions.T,
            null_values=null_values[place],
            kind=kind,
            compared=tuple((b, a) for a, b in layout.comparisons)
            if len(compared) > 1
            else (),
            design=design,
            residuals=residuals,
            treated=treated,
        )
        blocks.append(block)
        groupings.append(outcomes[group.outcomes[0]].controls.groupings | strata)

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
        treatment=layout.treatment,
        control=layout.arm_names[0],
        by=layout.by,
        control_mean=control_mean,
        arm_sizes=arm_sizes,
        controls=tuple(outcome.controls.names for outcome in outcomes),
        strata=layout.strata_columns,
        cluster=() if layout.cluster is None else (layout.cluster,),
        weights=() if layout.weights_column is None else (layout.weights_column,),
    )
    levels = ("outcome", *(["subgroup"] if layout.by else []), "comparison")
    family = linear_family(sample, labels, levels, experiment)
    family = settle(family, sample, small and kind != "classical")
    if small and kind == "classical" and len(outcomes) > 1:
        family = with_pooled_hotelling(family)
    shares = unequal_shares(family, layout, list(zip(blocks, groupings, strict=True)))
    warnings = (*layout.warnings, *shares, *family.warnings)
    return replace(family, warnings=warnings), sample


def _null_values(
    value: Any, labels: Sequence[Label], outcomes: Sequence[Outcome], layout: Layout
) -> Floats:
    named = isinstance(value, pd.Series) and value.index.dtype.kind == "O"
    if named or isinstance(value, Mapping):
        value = _by_name(value, labels, outcomes, layout)
    values = read_null_values(value, len(labels))
    size = len(layout.comparisons)
    if size >= len(layout.arm_names):
        for start in range(0, len(labels), size):
            names = [label.name for label in labels[start : start + size]]
            check_consistent(layout.restrictions, values[start : start + size], names)
    return values


def _by_name(
    value: Any, labels: Sequence[Label], outcomes: Sequence[Outcome], layout: Layout
) -> list[Any]:
    """Values keyed by the result's own index, by outcome, or by comparison."""
    rows = [
        (label.outcome, *([label.subgroup] if layout.by else []), label.name)
        for label in labels
    ]
    each = len(labels) // len(outcomes)
    written = [outcome.written for outcome in outcomes for _ in range(each)]
    given = list(value.keys())
    if given == written:  # a Series may repeat an outcome, once for each of its rows
        return [number for _, number in value.items()]
    for keys in (rows, [row[0] for row in rows], written, [row[-1] for row in rows]):
        if set(keys) == set(given) and len(set(given)) == len(given):
            return [value[key] for key in keys]
    raise ValueError(
        f"The keys of value, {listing(given)}, must be all the outcomes, all the "
        f"comparisons or all the hypotheses: {listing(rows)}."
    )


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
    shared: dict[tuple[int, bytes], tuple[list[int], Bools]] = {}
    complete = layout.complete
    for number, outcome in enumerate(outcomes):
        used = complete & outcome.controls.complete & ~np.isnan(outcome.values)
        key = (id(outcome.controls), np.packbits(used).tobytes())
        if key not in shared:
            _check_rows(used, outcome, layout)
            shared[key] = ([], used)
        shared[key][0].append(number)

    # Outcomes that differ in one subgroup may still share their rows in another.
    groups: dict[tuple[int, int, bytes], _Regression] = {}
    for (controls, _), (numbers, used) in shared.items():
        for subgroup, members in enumerate(layout.members):
            inside = used[members]
            group = groups.setdefault(
                (controls, subgroup, np.packbits(inside).tobytes()),
                _Regression([], subgroup, members[inside]),
            )
            group.outcomes.extend(numbers)
    _check_memory(list(groups.values()), outcomes, layout)
    return list(groups.values())


def _check_rows(used: Bools, outcome: Outcome, layout: Layout) -> None:
    if not used.any():
        raise ValueError(
            f"The outcome {outcome.name!r} is missing in every row that has its "
            "controls and a treatment. Leave it out of the formula."
        )
    if layout.clusters is not None and (unknown := used & (layout.clusters < 0)).any():
        raise ValueError(
            f"The cluster column {layout.cluster!r} is missing in the rows at "
            f"positions {listing(np.flatnonzero(unknown), 4)}. Fill in the labels, "
            "or drop those rows."
        )


def _check_memory(
    groups: Sequence[_Regression], outcomes: Sequence[Outcome], layout: Layout
) -> None:
    per_arm = 4 * len(layout.arm_names)
    cells = sum(
        len(group.rows) * (len(outcomes[group.outcomes[0]].controls.columns) + per_arm)
        for group in groups
    )
    if cells > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"The {len(groups)} designs would take {cells * 8 / 10**9:.0f} GB, and the "
            "limit is 8 GB. Give all outcomes the same rows, or use fewer controls."
        )


def _check_arms(layout: Layout, rows: Ints, subgroup: int, label: Label) -> None:
    counts = count_units(layout, rows)
    if counts.min() >= 2:
        return
    arm = int(counts.argmin())
    in_all = np.flatnonzero(layout.complete & (layout.arms == arm))
    if layout.weights is not None:
        in_all = in_all[layout.weights[in_all] > 0]
    if layout.clusters is not None:
        in_all = in_all[layout.clusters[in_all] >= 0]
    unit = "row" if layout.clusters is None else "cluster"
    if len(in_all) < 2:
        remedy = "Drop or merge that arm; a dose needs a statsmodels fit instead."
    elif count_units(layout, in_all)[arm] < 2:
        remedy = (
            f"All its rows share one value of cluster={layout.cluster!r}. Name the "
            "units that were assigned, or drop that arm."
        )
    elif count_units(layout, in_all[layout.subgroups[in_all] == subgroup])[arm] < 2:
        remedy = f"Merge or drop that subgroup of by={layout.by!r}."
    else:
        remedy = (
            "Its other rows lack that outcome or a control. Leave out the outcome, "
            "the control or the arm."
        )
    raise ValueError(
        f"Arm {layout.arm_names[arm]!r} of {layout.treatment!r} has "
        f"{'only one' if counts.min() else 'no'} {unit}"
        f"{'' if layout.weights is None else ' with weight'} for {where(label)}, and "
        f"needs at least two. {remedy}"
    )
