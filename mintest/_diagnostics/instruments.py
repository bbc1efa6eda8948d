"""How far an imprecise first stage skews the t statistic of take-up."""

import numpy as np
from scipy import special

from mintest._core.experiment import WEAK_FIRST_STAGE
from mintest._core.family import Family
from mintest._core.labels import Label
from mintest._core.sample import Sample
from mintest._null import margins
from mintest._null.plan import Plan

_MOST_SIZE = 0.065
_FAR = 4  # a z beyond this is not from the null


def misleading_first_stage(family: Family, sample: Sample, plan: Plan) -> Label | None:
    """The hypothesis that suffers most, if a 5% test would reject too often."""
    stages = sample.first_stages
    if stages is None:
        return None
    if stages.noise.max() ** 2 * WEAK_FIRST_STAGE > 1:
        return family.labels[stages.noise.argmax()]
    # Both are taken as under the null, and apart from z (Moreira 2003). Were they to
    # move with z, the choice of a method would favour whichever rejects.
    lean, z = stages.null_endogeneity, np.clip(stages.z(stages.observed), -_FAR, _FAR)
    noise = stages.noise / np.maximum(1 - lean * z * stages.noise, stages.noise)
    lean *= plan.signs * noise
    # Correlated tests count as fewer, each with a lower cut.
    n_tests = len(family) ** 1.5 / np.linalg.norm(family.corr)
    level = np.array(0.05 / n_tests)
    cuts = margins.critical_values_at(level, plan.two_sided, np.inf)
    root = np.sqrt(np.maximum(lean**2 + cuts**-2 - noise**2, 0))
    with np.errstate(divide="ignore"):
        upper, lower = (
            special.ndtr(-1 / np.maximum(root + s, 0)) for s in (lean, -lean)
        )
    sizes = upper + lower * plan.two_sided
    return (
        family.labels[sizes.argmax()] if sizes.mean() * n_tests > _MOST_SIZE else None
    )
