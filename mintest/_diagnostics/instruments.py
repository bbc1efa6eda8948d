"""How far an imprecise first stage skews the t statistic of an instrumented effect."""

import numpy as np
from scipy import special

from mintest._core.labels import Label
from mintest._evidence import Evidence
from mintest._null import margins
from mintest._null.plan import Plan
from mintest._pivots.anderson_rubin import WEAK_FIRST_STAGE, first_stages

_MOST_SIZE = 0.065
_FAR = 4  # a z beyond this is not from the null


def misleading_first_stage(evidence: Evidence, plan: Plan) -> Label | None:
    """The hypothesis that suffers most, if a 5% test would reject too often."""
    family, testable = evidence.family, evidence.table.testable
    pivot = (evidence.score or evidence.pivot).only(testable)
    null_values = evidence.table.null_values[testable]
    noise, endogeneity = first_stages(pivot, null_values)
    if not noise.any():
        return None
    if noise.max() ** 2 * WEAK_FIRST_STAGE > 1:
        return family.labels[noise.argmax()]
    # Both are taken as under the null, and apart from z (Moreira 2003). Were they to
    # move with z, the choice of a method would favour whichever rejects.
    z = np.clip(pivot.statistic(null_values), -_FAR, _FAR)
    noise = noise / np.maximum(1 - endogeneity * z * noise, noise)
    tilt = endogeneity * plan.signs * noise
    # Correlated tests count as fewer, each with a lower cut.
    n_tests = len(family) ** 1.5 / np.linalg.norm(family.corr)
    level = np.array(0.05 / n_tests)
    cuts = margins.critical_values_at(level, plan.two_sided, np.inf)
    root = np.sqrt(np.maximum(tilt**2 + cuts**-2 - noise**2, 0))
    with np.errstate(divide="ignore"):
        upper, lower = (
            special.ndtr(-1 / np.maximum(root + s, 0)) for s in (tilt, -tilt)
        )
    sizes = upper + lower * plan.two_sided
    return (
        family.labels[sizes.argmax()] if sizes.mean() * n_tests > _MOST_SIZE else None
    )
