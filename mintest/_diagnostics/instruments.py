"""How far an imprecise first stage skews the t statistic of take-up."""

import numpy as np
from scipy import special

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.experiment import WEAK_FIRST_STAGE
from mintest._core.family import Family
from mintest._core.labels import Label
from mintest._core.sample import Sample
from mintest._null import margins
from mintest._null.plan import Plan

_MOST_SIZE = 0.065
_FAR = 4  # a z beyond this is not from the null


def misleading_first_stage(family: Family, sample: Sample, plan: Plan) -> Label | None:
    """The hypothesis that suffers most, if a 5% test would reject too often.

    With Anderson and Rubin's normal statistic z, endogeneity r and first-stage
    statistic F, t is z over the root of 1 - 2 r z / sqrt(F) + z^2 / F.
    """
    strengths = family.experiment.first_stage_f if family.experiment else None
    if strengths is None:
        return None
    if strengths.min() < WEAK_FIRST_STAGE:
        return family.labels[strengths.argmin()]
    lean: Floats = np.empty(len(family))
    for block in sample.linear_blocks:
        lean[block.positions] = block.endogeneity
    # Both are taken as under the null, and apart from z (Moreira 2003). Were they to
    # move with z, the choice of a method would favour whichever rejects.
    shift = family.statistics / np.sqrt(strengths)
    spread = np.sqrt(np.abs(1 + 2 * lean * shift + shift**2))
    lean, z = divide(lean + shift, spread), divide(family.statistics, spread)
    strengths = np.maximum(np.sqrt(strengths) - lean * np.clip(z, -_FAR, _FAR), 1) ** 2
    lean *= plan.signs / np.sqrt(strengths)
    # Correlated tests count as fewer, each with a lower cut.
    n_tests = len(family) ** 1.5 / np.linalg.norm(family.corr)
    level = np.array(0.05 / n_tests)
    cuts = margins.critical_values_at(level, plan.two_sided, np.inf)
    root = np.sqrt(np.maximum(lean**2 + cuts**-2 - 1 / strengths, 0))
    with np.errstate(divide="ignore"):
        upper, lower = (
            special.ndtr(-1 / np.maximum(root + s, 0)) for s in (lean, -lean)
        )
    sizes = upper + lower * plan.two_sided
    return (
        family.labels[sizes.argmax()] if sizes.mean() * n_tests > _MOST_SIZE else None
    )
