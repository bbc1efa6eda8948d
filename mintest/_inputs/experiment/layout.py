"""The arms, subgroups, clusters, strata and weights of an experiment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import is_constant_within
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.messages import check_choice, listing
from mintest._inputs.experiment.arms import Treatment, read_treatment
from mintest._inputs.experiment.comparisons import Comparison, read_comparisons
from mintest._inputs.experiment.doubts import restarting_clusters
from mintest._inputs.frames import Frame, as_levels, as_numbers

_UNCLUSTERED = {f"hc{i}": f"HC{i}" for i in range(4)} | {"nonrobust": "classical"}
_CLUSTERED = {"cr2": "CR2", "cluster": "CR1", "cr1": "CR1"}
_BY_STRATUM = {"HC0": "CR0", "HC1": "CR1", "CR1": "CR1", "classical": "classical"}


@dataclass(frozen=True)
class Layout:
    """How the rows are organised. Codes are -1 where a value is missing."""

    factors: Treatment
    arms: Ints  # 0 is the control
    arm_names: list[str]
    comparisons: list[Comparison]
    by: str | None
    subgroups: Ints
    subgroup_names: list[Any]
    cluster: str | None
    clusters: Ints | None  # of the errors
    assigned_clusters: Ints | None  # the user's, if they were assigned whole
    strata: Ints | None
    weights: Floats | None
    cov_type: str
    strata_columns: tuple[str, ...] = ()
    weights_column: str | None = None
    whole_weights: bool = False  # they were given as whole numbers
    warnings: tuple[str, ...] = ()
    subgroup_tests: str = "each"
    clustered_by_strata: bool = False
    index: pd.Index | None = None  # the data's
    # For one of several moderators, which `by` then names.
    moderated: bool = False
    first_test: int = 0  # where its tests stand among all of theirs
    slope: Floats | None = None  # its values, if it is a number with many

    @property
    def treatment(self) -> str:
        return self.factors.title

    @cached_property
    def contrasts(self) -> Floats:
        """(comparisons, arms)"""
        return np.array([comparison.weights for comparison in self.comparisons])

    @property
    def leaves_arms_free(self) -> bool:
        """Whether some comparison's null leaves room for real effects in its draws."""
        pairs = all(comparison.is_pair for comparison in self.comparisons)
        return not pairs or np.linalg.matrix_rank(self.contrasts) + 1 < len(
            self.arm_names
        )

    @property
    def assigned(self) -> Bools:
        """The rows that are known to have been in the experiment."""
        known = self._placed
        return known if self.clusters is None else known & (self.clusters >= 0)

    @property
    def complete(self) -> Bools:
        known = self._placed
        return known if self.weights is None else known & ~np.isnan(self.weights)

    @property
    def _placed(self) -> Bools:
        known = (self.arms >= 0) & (self.subgroups >= 0)
        return known if self.strata is None else known & (self.strata >= 0)

    @property
    def compares_subgroups(self) -> bool:
        return self.subgroup_tests != "each"

    @property
    def named_strata(self) -> dict[str, Ints]:
        named = ", ".join(self.strata_columns)
        return {} if self.strata is None else {named: self.strata}

    def by_stratum(self) -> "Layout":
        """With the errors clustered by the strata."""
        assert self.strata is not None
        return replace(
            self,
            clusters=_by_first_appearance(np.where(self.assigned, self.strata, -1)),
            cov_type=_BY_STRATUM.get(self.cov_type, "CR2"),
            clustered_by_strata=True,
        )

    @cached_property
    def members(self) -> Sequence[Ints]:
        """The rows of each subgroup."""
        order = np.argsort(self.subgroups, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.subgroups + 1))[:-1])[1:]

    @cached_property
    def restrictions(self) -> Floats:
        """The comparisons, in terms of the dummies of all arms but the control."""
        return self.contrasts[:, 1:]

    @cached_property
    def subgroup_contrasts(self) -> Floats:
        """What is tested of a comparison, in terms of its effect in each subgroup."""
        each = np.eye(len(self.subgroup_names))
        differences = each[1:] - each[0]
        tests = {"each": [each], "differences": [differences]}
        return np.vstack(tests.get(self.subgroup_tests, [each, differences]))


def read_layout(
    frame: Frame,
    treatment: Any,
    *,
    control: Any,
    comparisons: Any,
    cluster: Any,
    strata: Any,
    weights: Any,
    cov_type: Any,
) -> Layout:
    """As yet without subgroups."""
    factors = read_treatment(frame, treatment, control)
    arms, warnings = factors.codes, list(factors.warnings)
    strata_columns, strata_codes = (
        ((), None) if strata is None else _groups(frame, strata, "strata")[:2]
    )
    cluster_name, clusters = None, None
    if cluster is not None:
        labels = frame.column(cluster, "cluster")
        cluster_name = str(labels.name)
        clusters = _by_first_appearance(as_levels(labels, "cluster column")[0])
        if strata_codes is not None:
            warnings += restarting_clusters(
                cluster_name, clusters, strata_columns, strata_codes, arms
            )
    weighting = None if weights is None else frame.column(weights, "weights")
    given = None if weighting is None else _weights(weighting)
    return Layout(
        factors=factors,
        arms=arms,
        arm_names=factors.names,
        comparisons=read_comparisons(comparisons, factors),
        by=None,
        subgroups=np.zeros(frame.n_rows, np.intp),
        subgroup_names=[None],
        cluster=cluster_name,
        clusters=clusters,
        assigned_clusters=_if_assigned_whole(clusters, arms, strata_codes),
        cov_type=read_cov_type(cov_type, clusters is not None),
        strata=strata_codes,
        # Their scale changes no result.
        weights=None if given is None else given / np.nanmax(given),
        whole_weights=given is not None and not (given % 1 > 0).any(),
        strata_columns=strata_columns,
        weights_column=None if weighting is None else str(weighting.name),
        warnings=tuple(warnings),
        index=frame.index,
    )


def with_subgroups(
    layout: Layout, frame: Frame, by: Any, tests: str, option: str = "by"
) -> Layout:
    check_choice("subgroups", tests, ("each", "differences", "both"))
    if by is not None:
        columns, codes, names = _groups(frame, by, option)
        _check_subgroups(columns, codes, layout, option)
        layout = replace(
            layout, by=", ".join(columns), subgroups=codes, subgroup_names=names
        )
    if tests != "each" and len(layout.subgroup_names) < 2:
        fault = "there is no by=" if by is None else f"by={by!r} has only one value"
        raise ValueError(
            f"subgroups={tests!r} compares subgroups, and {fault}. Pass the "
            "column that parts them as by=, or leave subgroups out."
        )
    return replace(layout, subgroup_tests=tests)


def _if_assigned_whole(
    clusters: Ints | None, arms: Ints, strata: Ints | None
) -> Ints | None:
    if clusters is None:
        return None
    columns = [arms] if strata is None else [arms, strata]
    known = np.min([clusters, *columns], axis=0) >= 0
    whole = all(is_constant_within(c[known], clusters[known]) for c in columns)
    return clusters if whole else None


def read_cov_type(cov_type: Any, clustered: bool) -> str:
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


def _check_subgroups(
    columns: tuple[str, ...], subgroups: Ints, layout: Layout, option: str
) -> None:
    for treatment in set(layout.factors.columns) & set(columns):
        raise ValueError(
            f"by={treatment!r} is the treatment, so each subgroup would have one arm. "
            "Leave it out of by: every arm gets its own row."
        )
    sizes = np.bincount(subgroups[subgroups >= 0])
    if len(sizes) > 2 and np.median(sizes) < 2 * len(layout.arm_names):
        raise ValueError(
            f"{option}={', '.join(columns)!r} makes {len(sizes):,} subgroups, most of "
            "them too small to hold two rows of each arm. Group its values, as with "
            f"pd.qcut(column, 2), or leave {option} out."
        )


def _groups(
    frame: Frame, names: Any, option: str
) -> tuple[tuple[str, ...], Ints, list[Any]]:
    """The groups of one column, or the combinations of several that occur."""
    listed = names if isinstance(names, list | tuple) and names else [names]
    columns = [frame.column(name, option) for name in listed]
    coded = [as_levels(column, f"{option} column") for column in columns]
    titles = tuple(str(column.name) for column in columns)
    complete = np.all([codes >= 0 for codes, _ in coded], axis=0)
    if not complete.any():
        raise ValueError(
            f"{option}={listing(titles)} is missing in every row. Leave it out."
        )
    if len(coded) == 1:
        return titles, *coded[0]
    cells = np.zeros(np.count_nonzero(complete), dtype=np.intp)
    for codes, values in coded:
        cells = pd.factorize(cells * len(values) + codes[complete], sort=True)[0]
    examples = np.flatnonzero(complete)[np.unique(cells, return_index=True)[1]]
    levels = [
        ", ".join(str(values[codes[row]]) for codes, values in coded)
        for row in examples
    ]
    codes = np.full(frame.n_rows, -1)
    codes[complete] = cells
    return titles, codes, levels


def _by_first_appearance(codes: Ints) -> Ints:
    renumbered = np.full(len(codes), -1)
    renumbered[codes >= 0] = pd.factorize(codes[codes >= 0])[0]
    return renumbered


def _weights(column: pd.Series) -> Floats:
    weights = as_numbers(column, "weights column")
    if (weights < 0).any():
        raise ValueError(
            f"The weights {column.name!r} are negative in the rows at positions "
            f"{listing(np.flatnonzero(weights < 0), 4)}. Correct them, or set them to "
            "NaN to drop those rows."
        )
    if not (weights > 0).any():
        raise ValueError(
            f"The weights {column.name!r} are zero or missing in every row. Correct "
            "them, or leave out weights=."
        )
    return weights
