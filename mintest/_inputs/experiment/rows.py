"""Which rows each regression of an experiment uses, and whether they are enough."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Ints
from mintest._core.messages import listing
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.formula.outcomes import Outcome

# Each distinct set of rows keeps its own design; past this many numbers, refuse.
_MOST_DESIGN_CELLS = 1e9


@dataclass(frozen=True)
class Regression:
    """Outcomes that share their controls and rows."""

    outcomes: list[int]
    subgroups: list[int]  # one, or all of them if they are to be compared
    comparisons: list[int]
    rows: Ints
    name: str  # of its first outcome
    left_out: int = 0  # the strata that lack an arm which it compares

    def where(self, layout: Layout, subgroup: int | None = None) -> str:
        """The outcome and subgroup, for an error message."""
        if subgroup is None and len(self.subgroups) == 1:
            subgroup = self.subgroups[0]
        if subgroup is None or layout.by is None:
            return f"outcome {self.name!r}"
        return f"outcome {self.name!r} in subgroup {layout.subgroup_names[subgroup]!r}"

    def layers(self, layout: Layout) -> Ints:
        """Each row's subgroup, counted among this regression's."""
        return layout.subgroups[self.rows] - self.subgroups[0]

    def strata(self, layout: Layout) -> Ints:
        """Each row's stratum within its subgroup, numbered without gaps."""
        layers = self.layers(layout)
        if layout.strata is None:
            return layers
        return crossed(layers, layout.strata[self.rows])

    def arms(self, layout: Layout) -> Ints:
        """Those that its comparisons involve."""
        return np.unique(np.array(layout.comparisons)[self.comparisons])


def regressions_of(outcomes: Sequence[Outcome], layout: Layout) -> list[Regression]:
    shared: dict[tuple[int, bytes], tuple[list[int], Bools]] = {}
    complete = layout.complete
    for number, outcome in enumerate(outcomes):
        used = complete & outcome.controls.complete & ~np.isnan(outcome.values)
        key = (id(outcome.controls), np.packbits(used).tobytes())
        if key not in shared:
            _check_rows(used, outcome, layout)
            shared[key] = ([], used)
        shared[key][0].append(number)

    parts = [([number], rows) for number, rows in enumerate(layout.members)]
    if layout.subgroup_tests != "each":
        parts = [(list(range(len(parts))), np.flatnonzero(layout.subgroups >= 0))]
    comparisons = list(range(len(layout.comparisons)))
    # Outcomes that differ in one subgroup may still share their rows in another.
    groups: dict[tuple[int, int, bytes], Regression] = {}
    for (controls, _), (numbers, used) in shared.items():
        name = outcomes[numbers[0]].name
        for subgroups, members in parts:
            inside = used[members]
            group = groups.setdefault(
                (controls, subgroups[0], np.packbits(inside).tobytes()),
                Regression([], subgroups, comparisons, members[inside], name),
            )
            group.outcomes.extend(numbers)
    _check_memory(list(groups.values()), outcomes, layout)
    for group in groups.values():
        _check_arms(layout, group)
    return [part for group in groups.values() for part in _narrowed(group, layout)]


def _narrowed(whole: Regression, layout: Layout) -> Iterator[Regression]:
    """Comparisons that use other rows than the rest get regressions of their own."""
    if not (layout.interact or layout.takeup is not None):
        yield whole
        return
    strata, arms = whole.strata(layout), layout.arms[whole.rows]
    held = count_units(layout, whole.rows, strata) > 0
    found: dict[bytes, Regression] = {}
    for number, pair in enumerate(layout.comparisons):
        both = (held[:, pair[0]] & held[:, pair[1]]) | (not layout.interact)
        used = both[strata]
        if layout.takeup is not None:
            used &= np.isin(arms, pair)
        part = replace(
            whole,
            comparisons=[],
            rows=whole.rows[used],
            left_out=int((held.any(axis=1) & ~both).sum()),
        )
        if lost := set(whole.subgroups) - set(layout.subgroups[part.rows].tolist()):
            first, second = (layout.arm_names[arm] for arm in pair)
            raise ValueError(
                f"No stratum of {listing(layout.strata_columns)} holds both {first!r} "
                f"and {second!r} for {whole.where(layout, min(lost))}, so "
                "interact=True has nothing to compare. Use coarser strata, or test "
                "together only arms that share their strata."
            )
        found.setdefault(np.packbits(used).tobytes(), part).comparisons.append(number)
    yield from found.values()


def count_units(layout: Layout, rows: Ints, groups: Ints | None = None) -> Ints:
    """Groups by arms: how many rows or clusters with some weight are among these."""
    n_arms = len(layout.arm_names)
    groups = np.zeros_like(rows) if groups is None else groups
    size, cells = (groups.max(initial=0) + 1) * n_arms, groups * n_arms
    cells += layout.arms[rows]
    if layout.weights is not None:
        rows, cells = (values[layout.weights[rows] > 0] for values in (rows, cells))
    if layout.clusters is not None and len(rows):
        units = crossed(layout.clusters[rows], cells)
        cells = cells[np.unique(units, return_index=True)[1]]
    return np.bincount(cells, minlength=size).reshape(-1, n_arms)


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
    groups: Sequence[Regression], outcomes: Sequence[Outcome], layout: Layout
) -> None:
    n_arms = len(layout.arm_names)
    copies = 1 + n_arms * layout.interact + (n_arms - 1) * (layout.takeup is not None)
    cells = sum(
        len(group.rows)
        * len(group.subgroups)
        * (len(outcomes[group.outcomes[0]].controls.columns) * copies + 4 * n_arms)
        for group in groups
    )
    if cells > _MOST_DESIGN_CELLS:
        raise ValueError(
            f"The {len(groups)} designs would take {cells * 8 / 10**9:.0f} GB, and the "
            "limit is 8 GB. Give all outcomes the same rows, or use fewer controls."
        )


def _check_arms(layout: Layout, group: Regression) -> None:
    counts = np.zeros((len(group.subgroups), len(layout.arm_names)))
    present = count_units(layout, group.rows, group.layers(layout))
    counts[: len(present)] = present
    if counts.min() >= 2:
        return
    layer, arm = divmod(int(counts.argmin()), counts.shape[1])
    subgroup = group.subgroups[layer]
    in_all = np.flatnonzero(layout.complete & (layout.arms == arm))
    if layout.weights is not None:
        in_all = in_all[layout.weights[in_all] > 0]
    if layout.clusters is not None:
        in_all = in_all[layout.clusters[in_all] >= 0]
    unit = "row" if layout.clusters is None else "cluster"
    if layout.takeup is not None and np.isnan(layout.takeup[layout.arms == arm]).all():
        remedy = (
            f"takeup={layout.takeup_column!r} is missing in all its rows. Fill in 0 "
            "for those who had no offer."
        )
    elif len(in_all) < 2:
        remedy = "Drop or merge that arm; a dose needs a statsmodels fit instead."
    elif count_units(layout, in_all)[0, arm] < 2:
        remedy = (
            f"All its rows share one value of cluster={layout.cluster!r}. Name the "
            "units that were assigned, or drop that arm."
        )
    elif count_units(layout, in_all[layout.subgroups[in_all] == subgroup])[0, arm] < 2:
        remedy = f"Merge or drop that subgroup of by={layout.by!r}."
    else:
        remedy = (
            "Its other rows lack that outcome or a control. Leave out the outcome, "
            "the control or the arm."
        )
    raise ValueError(
        f"Arm {layout.arm_names[arm]!r} of {layout.treatment!r} has "
        f"{'only one' if counts.min() else 'no'} {unit}"
        f"{'' if layout.weights is None else ' with weight'} for "
        f"{group.where(layout, subgroup)}, and needs at least two. {remedy}"
    )
