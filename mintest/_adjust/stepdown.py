"""The first step and the step-down of Lu's Algorithm 1."""

from dataclasses import dataclass

import numpy as np

from mintest._core.arrays import Floats
from mintest._null.law import NullLaw, tie_starts


@dataclass(frozen=True)
class Adjusted:
    """Adjusted p-values in the user's order."""

    first_step: Floats
    minp: Floats
    step_down: Floats
    own_minp: Floats  # each step's own value, before the running maximum
    own_step_down: Floats
    global_first_step: float | None

    @property
    def combined(self) -> float:
        smallest = float(self.first_step.min())
        overall = self.global_first_step
        return smallest if overall is None else min(smallest, overall)


def adjust(law: NullLaw, split: str) -> Adjusted:
    order = law.order
    levels = law.levels[order]
    starts = tie_starts(levels)

    # Step 6: each hypothesis against itself and those less significant.
    steps = law.rejection(levels[starts], starts, np.zeros(len(order)))
    steps = np.maximum(steps, law.pvalues[order])
    minp = np.maximum.accumulate(steps)

    # Step 4: each p-value, the global one too, against the smallest of them all.
    first, overall = _first_steps(law, split, levels[starts])
    if overall is None:
        first[starts == 0] = steps[0]
    # These orderings hold exactly; integration error must not upset them.
    first = np.maximum.accumulate(np.maximum(first, minp))
    if overall is not None and split == "hypotheses":
        own = _where_global_stands(law, split)[0]
        overall = max(overall, first[levels <= own].max(initial=0))
        overall = min(overall, first[levels >= own].min(initial=1))
    own_step_down = np.where(starts == 0, first[0], steps)

    back = np.argsort(order)
    return Adjusted(
        first_step=first[back],
        minp=minp[back],
        step_down=np.maximum.accumulate(own_step_down)[back],
        own_minp=steps[back],
        own_step_down=own_step_down[back],
        global_first_step=None if overall is None else float(overall),
    )


def single_step(law: NullLaw, levels: Floats) -> Floats:
    """The distribution function of the smallest of the k p-values."""
    return _union(law, levels, np.zeros(len(levels)))


def first_step(law: NullLaw, split: str, levels: Floats) -> Floats:
    """G, the first-step p-value of a hypothesis with each of these levels."""
    return _union(law, levels, _global_levels(law, split, levels))


def combined_pvalue(law: NullLaw, split: str) -> float:
    """The combined p-value alone, which costs less than the whole table."""
    smallest = law.levels.min(keepdims=True)
    rival = _global_levels(law, split, smallest)
    own = law.global_level if split == "hypotheses" else law.global_pvalue
    if own is not None and own < rival[0]:
        smallest, rival = _where_global_stands(law, split)
    return float(_union(law, smallest, rival)[0])


def _union(law: NullLaw, levels: Floats, global_levels: Floats) -> Floats:
    return law.rejection(levels, np.zeros(len(levels), np.intp), global_levels)


def _global_levels(law: NullLaw, split: str, levels: Floats) -> Floats:
    """The global test's levels that are as extreme as these of a hypothesis."""
    if law.global_pvalue is None:
        return np.zeros(len(levels))
    # Under split="tests", p_g competes with the MinP test's own p-value.
    return levels if split == "hypotheses" else single_step(law, levels)


def _where_global_stands(law: NullLaw, split: str) -> tuple[Floats, Floats]:
    """The level at which a hypothesis is as extreme as the global test, and its own."""
    pvalue = law.global_pvalue
    if split == "hypotheses" or pvalue is None:
        return np.array([law.global_level]), np.array([law.global_level])
    level = law.largest_level(lambda a: single_step(law, np.array([a]))[0], pvalue)
    return np.array([level]), np.array([pvalue])


def _first_steps(
    law: NullLaw, split: str, levels: Floats
) -> tuple[Floats, float | None]:
    """G at the hypotheses' levels, and at the global test's."""
    if law.global_pvalue is None:
        return single_step(law, levels), None
    level, own = _where_global_stands(law, split)
    rivals = _global_levels(law, split, levels)
    values = _union(law, np.append(levels, level), np.append(rivals, own))
    return values[:-1], max(values[-1], law.global_pvalue)
