"""The first step and the step-down of Lu's Algorithm 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.stats.multitest import multipletests

from mintest._adjust.constraints import Constraints
from mintest._adjust.logic import largest_rejection
from mintest._core.arrays import Bools, Floats
from mintest._null.law import NullLaw, tie_starts

_COLUMNS = ("first_step", "minp", "step_down", "own_minp", "own_step_down")


@dataclass(frozen=True)
class Adjusted:
    """Adjusted p-values in the user's order."""

    first_step: Floats
    minp: Floats
    step_down: Floats
    own_minp: Floats  # each step's own value, before the running maximum
    own_step_down: Floats
    global_first_step: float | None
    minp_pvalue: float
    combined: float


@dataclass(frozen=True)
class Tier:
    """Hypotheses that are tested together. Most families have only one tier."""

    members: Bools  # among all the rows; those that cannot be tested are in no tier
    law: NullLaw
    adjusted: Adjusted  # as if it stood alone
    blocked: bool = False  # an earlier tier has a row that cannot be tested


def adjust(law: NullLaw, split: str, constraints: Constraints = ()) -> Adjusted:
    order = law.order
    weighted_p = law.weighted_p[order]
    starts = tie_starts(weighted_p)

    # Step 6: each hypothesis against itself and those less significant.
    if law.bound == "simes":
        steps = multipletests(weighted_p, method="hommel", is_sorted=True)[1]
    else:
        steps = law.rejection(weighted_p[starts], starts, np.zeros(len(order)))
    steps = np.maximum(steps, law.pvalues[order])
    minp = np.maximum.accumulate(steps)
    minp_pvalue = _minp_pvalue(law) if law.bound == "simes" else minp[0]

    # Step 4: each p-value, the global one too, against the smallest of them all.
    if law.bound:
        singles = minp if law.bound == "simes" else single_step(law, weighted_p[starts])
        first, overall = _by_bonferroni(law, split, singles)
        entry = _by_bonferroni(law, split, np.array([minp_pvalue]))[0][0]
    else:
        first, overall = _first_steps(law, split, weighted_p[starts], starts == 0, minp)
        entry = first[0]

    if constraints:
        steps = largest_rejection(law, constraints, steps)
        minp = np.maximum.accumulate(steps)
    own_step_down = np.where(starts == 0, np.maximum(entry, steps), steps)

    back = np.argsort(order)
    return Adjusted(
        first_step=first[back],
        minp=minp[back],
        step_down=np.maximum.accumulate(own_step_down)[back],
        own_minp=steps[back],
        own_step_down=own_step_down[back],
        global_first_step=overall,
        minp_pvalue=float(minp_pvalue),
        combined=float(entry if overall is None else min(entry, overall)),
    )


def in_turn(tiers: Sequence[Tier], k: int) -> Adjusted:
    """Each tier is reached only when all of those before it are rejected."""
    columns = {name: np.full(k, np.nan) for name in _COLUMNS}
    for tier in tiers:
        gate, minp_gate = (
            np.nanmax(columns[name], initial=tier.blocked)
            for name in ("step_down", "minp")
        )
        gates = {"first_step": gate, "step_down": gate, "minp": minp_gate}
        for name, column in columns.items():
            in_tier = getattr(tier.adjusted, name)
            column[tier.members] = np.maximum(in_tier, gates.get(name, 0))
    first = tiers[0].adjusted
    if tiers[0].blocked:
        first = replace(first, minp_pvalue=1.0, combined=1.0)
    return replace(first, **columns)  # type: ignore[arg-type]


def single_step(law: NullLaw, weighted_p: Floats) -> Floats:
    """The distribution function of the smallest of the k p-values."""
    return _union(law, weighted_p, np.zeros(len(weighted_p)))


def first_step(law: NullLaw, split: str, weighted_p: Floats) -> Floats:
    """G, the first-step p-value of a hypothesis with each of these levels."""
    if law.bound:
        return _by_bonferroni(law, split, single_step(law, weighted_p))[0]
    return _union(law, weighted_p, _global_levels(law, split, weighted_p))


def global_share(k: int, split: str) -> float:
    """The global test's share of alpha, where it joins by Bonferroni's rule."""
    return 1 / (k + 1) if split == "hypotheses" else 0.5


def combined_pvalue(law: NullLaw, split: str) -> float:
    """The combined p-value alone, which costs less than the whole table."""
    if law.bound:
        first, overall = _by_bonferroni(law, split, np.array([_minp_pvalue(law)]))
        return float(first[0] if overall is None else min(first[0], overall))
    smallest = law.weighted_p.min(keepdims=True)
    rival = _global_levels(law, split, smallest)
    of_global = law.global_level if split == "hypotheses" else law.global_pvalue
    if of_global is not None and of_global < rival[0]:
        smallest, rival = _where_global_stands(law, split)
    return float(_union(law, smallest, rival)[0])


def _union(law: NullLaw, weighted_p: Floats, global_weighted_p: Floats) -> Floats:
    return law.rejection(
        weighted_p, np.zeros(len(weighted_p), np.intp), global_weighted_p
    )


def _global_levels(law: NullLaw, split: str, weighted_p: Floats) -> Floats:
    """The global test's levels that are as extreme as these of a hypothesis."""
    if law.global_pvalue is None:
        return np.zeros(len(weighted_p))
    # Under split="tests", p_g competes with the MinP test's own p-value.
    return weighted_p if split == "hypotheses" else single_step(law, weighted_p)


def _where_global_stands(law: NullLaw, split: str) -> tuple[Floats, Floats]:
    """The level at which a hypothesis is as extreme as the global test, and its own."""
    pvalue = law.global_pvalue
    if split == "hypotheses" or pvalue is None:
        return np.array([law.global_level]), np.array([law.global_level])
    level = law.largest_level(lambda a: single_step(law, np.array([a]))[0], pvalue)
    return np.array([level]), np.array([pvalue])


def _minp_pvalue(law: NullLaw) -> float:
    weighted_p = np.sort(law.weighted_p)
    if law.bound == "simes":
        return float(
            (weighted_p * len(weighted_p) / np.arange(1, len(weighted_p) + 1)).min()
        )
    return float(single_step(law, weighted_p[:1])[0])


def _by_bonferroni(
    law: NullLaw, split: str, singles: Floats
) -> tuple[Floats, float | None]:
    """The first steps under a bound, from its p-values among the hypotheses alone."""
    if law.global_pvalue is None:
        return singles, None
    share = global_share(len(law.order), split)
    return np.minimum(singles / (1 - share), 1), min(law.global_pvalue / share, 1.0)


def _first_steps(
    law: NullLaw, split: str, weighted_p: Floats, leading: Bools, minp: Floats
) -> tuple[Floats, float | None]:
    """G at the hypotheses' levels, and at the global test's.

    Some orderings hold exactly; integration error must not upset them.
    """
    if law.global_pvalue is None:
        first = np.where(leading, minp[0], single_step(law, weighted_p))
        return np.maximum.accumulate(np.maximum(first, minp)), None
    level, of_global = _where_global_stands(law, split)
    rivals = _global_levels(law, split, weighted_p)
    values = _union(law, np.append(weighted_p, level), np.append(rivals, of_global))
    first = np.maximum.accumulate(np.maximum(values[:-1], minp))
    overall = max(values[-1], law.global_pvalue)
    if split == "hypotheses":
        overall = max(overall, first[weighted_p <= of_global].max(initial=0))
        overall = min(overall, first[weighted_p >= of_global].min(initial=1))
    return first, float(overall)
