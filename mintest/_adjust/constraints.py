"""The logical constraints of a family, found from its hypotheses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mintest._adjust.truths import TooManySets, linked, true_sets
from mintest._core.algebra import spectrum
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.messages import listing
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import AS_PRINTED
from mintest._null.plan import Plan

_MOST_HYPOTHESES = 200


@dataclass(frozen=True)
class Group:
    """Hypotheses that constrain each other, such as one outcome's pairs of arms."""

    rows: Ints
    truths: Ints  # the sets that can be the true ones, as bits in the order of the rows

    def largest(self, false: Bools, true: int) -> Bools:
        """The largest sets, one a row, without the false hypotheses and with `true`."""
        bits = 1 << np.arange(len(self.rows), dtype=np.int64)
        ruled_out, needed = bits @ false[self.rows], bits @ (self.rows == true)
        sets = self.truths[(self.truths & (ruled_out | needed)) == needed]
        kept = []
        while len(sets):  # a set's number is above those of its subsets
            kept.append(sets.max())
            sets = sets[sets & ~kept[-1] != 0]
        members = np.zeros((len(kept), len(false)), dtype=bool)
        members[:, self.rows] = np.array(kept, dtype=np.int64)[:, None] & bits
        return members


Constraints = Sequence[Group]


def find_constraints(
    family: Family, sample: Sample | None, plan: Plan
) -> tuple[list[Constraints], list[str]]:
    """Each tier's, and any warning."""
    parts = list(_of_covariance(family) if sample is None else _of_rows(family, sample))
    found = [
        (members, positions[members[positions]][rows], own)
        for members in plan.by_tier
        for positions, vectors in parts
        for rows, own in linked(
            (vectors.T * plan.signs[positions]).T[members[positions]]
        )
    ]
    if found and len(family) > _MOST_HYPOTHESES:
        raise ValueError(
            f"logical=True takes up to {_MOST_HYPOTHESES} hypotheses, and the family "
            f"has {len(family):,}. Leave it out, or test fewer."
        )
    tiers: dict[bytes, list[Group]] = {own.tobytes(): [] for own in plan.by_tier}
    known: dict[bytes, Ints] = {}
    for members, rows, vectors in found:
        sides = plan.two_sided[rows]
        key = ((vectors @ vectors.T).round(6) + 0.0).tobytes() + sides.tobytes()
        try:
            known[key] = known[key] if key in known else true_sets(vectors, sides)
        except TooManySets:
            raise ValueError(
                "logical=True would have to list too many sets of the hypotheses "
                f"{listing((family.keys[row] for row in rows), 3)}. The limit is all "
                "pairs of 9 arms, or of 7 if one-sided. Leave it out, or test fewer."
            ) from None
        tiers[members.tobytes()].append(Group(np.cumsum(members)[rows] - 1, known[key]))
    warning = (
        "logical=True found no constraints: the covariance is singular, but the "
        "estimates do not obey the same relations. Pass them unrounded."
    )
    return list(tiers.values()), [warning] * (not parts)


def _of_rows(family: Family, sample: Sample) -> Iterator[tuple[Ints, Floats]]:
    """Each regression's contrasts; a covariance may be singular for want of units."""
    for block in sample.blocks:
        rows = (
            block.design.contrasts
            if isinstance(block, LinearBlock)
            else block.influence
        )
        lengths = np.linalg.norm(rows, axis=1)
        for positions in block.positions:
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
