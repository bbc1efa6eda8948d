"""The logical constraints of a family, found from its hypotheses."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mintest._adjust.truths import linked, true_sets
from mintest._core.algebra import spectrum
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.messages import listing
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import AS_PRINTED
from mintest._evidence import Summed
from mintest._null.plan import Plan

_MOST_HYPOTHESES = 200


@dataclass(frozen=True)
class Group:
    """Hypotheses that constrain each other, such as one outcome's pairs of arms."""

    rows: Ints
    truths: Ints  # the sets that can be the true ones, as bits in the order of the rows

    def bits(self, members: Bools) -> Any:
        """A set of the tier's hypotheses, or one in each column, as a number."""
        return (1 << np.arange(len(self.rows), dtype=np.int64)) @ members[self.rows]

    def members(self, bits: int) -> Bools:
        """Which of the rows a set holds."""
        return bits >> np.arange(len(self.rows), dtype=np.int64) & 1 == 1

    def largest(self, false: int, true: int) -> Ints:
        """The largest sets that hold none of `false` and all of `true`."""
        sets, kept = self.truths[(self.truths & (false | true)) == true], []
        while len(sets):  # a set's number is above those of its subsets
            kept.append(sets.max())
            sets = sets[sets & ~kept[-1] != 0]
        return np.array(kept, dtype=np.int64)


Constraints = Sequence[Group]


def find_constraints(
    family: Family, sample: Sample | None, plan: Plan, summed: Summed | None = None
) -> tuple[list[Constraints], list[str]]:
    """Each tier's, and any warning."""
    contrasts = _regressions(sample) if sample else summed and summed.contrasts
    parts = list(_of_rows(family, contrasts) if contrasts else _of_covariance(family))
    tiers: list[Constraints] = []
    known: dict[bytes, Ints | None] = {}
    for members in plan.by_tier:
        found = [
            (positions[members[positions]][rows], unit_vectors)
            for positions, vectors in parts
            for rows, unit_vectors in linked(
                (vectors.T * plan.signs[positions]).T[members[positions]]
            )
        ]
        if found and len(family) > _MOST_HYPOTHESES:
            raise ValueError(
                f"logical=True takes up to {_MOST_HYPOTHESES} hypotheses, and the "
                f"family has {len(family):,}. Leave it out, or test fewer."
            )
        tiers.append(
            [
                Group(np.cumsum(members)[rows] - 1, truths)
                for group in found
                for rows, truths in _listed(*group, family, plan, known)
            ]
        )
    warning = (
        "logical=True found no constraints: the covariance is singular, but the "
        "estimates do not obey the same relations. Pass them unrounded."
    )
    return tiers, [warning] * (not parts)


def _listed(
    rows: Ints,
    vectors: Floats,
    family: Family,
    plan: Plan,
    known: dict[bytes, Ints | None],
) -> Iterator[tuple[Ints, Ints]]:
    """Linked hypotheses with their possible sets; if too many, each subgroup's apart.

    Leaving out the relations between subgroups only allows more sets, which is safe.
    """
    two_sided = plan.two_sided[rows]
    key = ((vectors @ vectors.T).round(6) + 0.0).tobytes() + two_sided.tobytes()
    if key not in known:
        known[key] = true_sets(vectors, two_sided)
    if (truths := known[key]) is not None:
        yield rows, truths
        return
    subgroups: dict[Hashable, list[int]] = {}
    for place, row in enumerate(rows):
        subgroups.setdefault(family.labels[row].subgroup, []).append(place)
    if len(subgroups) == 1:
        raise ValueError(
            "logical=True would have to list too many sets of the hypotheses "
            f"{listing((family.keys[row] for row in rows), 3)}. The limit is all "
            "pairs of 9 arms, or of 7 if one-sided. Leave it out, or test fewer."
        )
    for places in subgroups.values():
        for part, unit_vectors in linked(vectors[places]):
            yield from _listed(rows[places][part], unit_vectors, family, plan, known)


def _regressions(sample: Sample) -> Iterator[tuple[Ints, Floats]]:
    for block in sample.blocks:
        rows = (
            block.design.contrasts
            if isinstance(block, LinearBlock)
            else block.influence
        )
        yield from ((positions, rows) for positions in block.positions)


def _of_rows(
    family: Family, regressions: Iterable[tuple[Ints, Floats]]
) -> Iterator[tuple[Ints, Floats]]:
    """Each regression's contrasts; a covariance may be singular for want of units."""
    for positions, rows in regressions:
        lengths = np.linalg.norm(rows, axis=1)
        # A relation counts only if the null values obey it too.
        effects = family.effects[positions] / lengths
        effects /= np.max(np.abs(effects) + family.std_err[positions] / lengths)
        yield positions, np.column_stack([rows / lengths[:, None], effects])


def _of_covariance(family: Family) -> Iterator[tuple[Ints, Floats]]:
    """For estimates alone: a singular covariance's relations, if they obey them."""
    values, vectors = spectrum(np.nan_to_num(family.corr))
    misfit = np.abs(family.statistics @ vectors[:, values == 0]).max(initial=0)
    if misfit <= 10 * AS_PRINTED * max(1, np.abs(family.statistics).max()):
        yield np.arange(len(family)), vectors[:, values > 0]
