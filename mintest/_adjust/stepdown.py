"""The first step and the step-down of Lu's Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mintest._common import Floats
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
    first = first_step(law, split, levels[starts])
    if law.global_pvalue is None:
        first[starts == 0] = steps[0]
    # These orderings hold exactly; integration error must not upset them.
    first = np.maximum.accumulate(np.maximum(first, minp))
    own_step_down = np.where(starts == 0, first[0], steps)

    back = np.argsort(order)
    return Adjusted(
        first_step=first[back],
        minp=minp[back],
        step_down=np.maximum.accumulate(own_step_down)[back],
        own_minp=steps[back],
        own_step_down=own_step_down[back],
        global_first_step=_global_first_step(law, split, levels, first),
    )


def single_step(law: NullLaw, levels: Floats) -> Floats:
    """The distribution function of the smallest of the k p-values."""
    return law.rejection(levels, np.zeros(len(levels), np.intp), np.zeros(len(levels)))


def first_step(law: NullLaw, split: str, levels: Floats) -> Floats:
    """G, the first-step p-value of a hypothesis with each of these levels."""
    if law.global_pvalue is None:
        return single_step(law, levels)
    # Under split="tests", p_g competes with the MinP test's own p-value.
    rivals = levels if split == "hypotheses" else single_step(law, levels)
    return law.rejection(levels, np.zeros(len(levels), np.intp), rivals)


def combined_pvalue(law: NullLaw, split: str) -> float:
    """The combined p-value alone, which costs less than the whole table."""
    smallest = law.levels.min(keepdims=True)
    if split == "hypotheses":
        global_wins = law.global_level is not None and law.global_level < smallest[0]
    else:
        pvalue = law.global_pvalue
        global_wins = pvalue is not None and pvalue < single_step(law, smallest)[0]
    if global_wins:
        return _at_global_level(law, *_global_rival(law, split))
    return float(first_step(law, split, smallest)[0])


def _global_rival(law: NullLaw, split: str) -> tuple[float, float]:
    """The level at which a hypothesis is as extreme as the global test, and its own."""
    pvalue, level = law.global_pvalue, law.global_level
    assert pvalue is not None and level is not None
    if split == "hypotheses":
        return level, level
    return law.largest_level(
        lambda a: single_step(law, np.array([a]))[0], pvalue
    ), pvalue


def _at_global_level(law: NullLaw, level: float, own: float) -> float:
    return float(
        law.rejection(np.array([level]), np.zeros(1, np.intp), np.array([own]))[0]
    )


def _global_first_step(
    law: NullLaw, split: str, levels: Floats, first: Floats
) -> float | None:
    if law.global_pvalue is None:
        return None
    level, own = _global_rival(law, split)
    value = max(_at_global_level(law, level, own), law.global_pvalue)
    if split == "hypotheses":  # keep its place among the hypotheses
        value = max(value, first[levels <= level].max(initial=0))
        value = min(value, first[levels >= level].min(initial=1))
    return float(value)
