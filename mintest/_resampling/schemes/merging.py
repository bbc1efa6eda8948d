"""One set of joint draws from those that each comparison had for itself."""

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.sample import Sample
from mintest._null import dependence
from mintest._null.plan import Plan
from mintest._resampling.summaries import Arrays

BY_HYPOTHESIS = ("statistics", "negative")
_ITSELF = (0, 1, 0, 0)  # the terms of an `Inversion` for the real assignment


def corr_to_restore(family: Family, sample: Sample, several: bool) -> Floats | None:
    """One comparison's real effect is permuted in the draws of any other that is in its
    regression. Between two arms there is none, and the test stays exact."""
    subgroups = sample.subgroups is not None and sample.blocks[0].positions.shape[1] > 1
    return family.corr if several or subgroups else None


def merged(
    members: list[Bools],
    observed: Arrays,
    enumerated: bool,
    plan: Plan,
    corr: Floats | None,
    results: list[Arrays],
) -> Arrays:
    """Each comparison's values from its own two arms, in the order of all arms' draws.

    Permuting all arms would let one arm's real effect spoil another's test. Their order
    too is taken without the real effects, which leave `corr` as it is.
    """
    joint, moved = results[0], np.any([np.zeros_like(plan.two_sided), *members], axis=0)
    pattern = joint["statistics"].copy()
    for tier, own_plan in zip(plan.by_tier, plan.tier_plans, strict=True):
        if corr is not None:
            draws = pattern[:, tier], joint["negative"][:, tier]
            order = dependence.decorrelated(*draws, own_plan, corr[np.ix_(tier, tier)])
            if order is not None:
                pattern[:, tier], moved[tier] = order, True
    for columns, own in zip(members, results[1:], strict=True):
        if "terms" in own:
            joint.setdefault("terms", np.empty((*pattern.shape, 4)))
        for name, values in own.items():
            if enumerated:  # each assignment of the pair recurs equally often
                first = _ITSELF if name == "terms" else observed[name][:, columns]
                values = np.insert(values, [0], first, axis=0)
                values = np.resize(values, (len(pattern) + 1, *values.shape[1:]))[1:]
            joint[name][:, columns] = values
    sources = dependence.matching(joint["statistics"][:, moved], pattern[:, moved])
    for name in BY_HYPOTHESIS:
        joint[name][:, moved] = np.take_along_axis(
            joint[name][:, moved], sources, axis=0
        )
    return joint
