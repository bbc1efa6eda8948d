"""How far an imprecise first stage skews the t statistic of an instrumented effect."""

import numpy as np
from scipy import special

from mintest._core.labels import Label
from mintest._evidence import Evidence
from mintest._null import margins
from mintest._null.plan import Plan
from mintest._pivots.anderson_rubin import WEAK_FIRST_STAGE, first_stages

_LARGEST_NULL_Z = 4  # beyond this, a real effect would pass for confounding


def misleading_first_stage(evidence: Evidence, plan: Plan, most: float) -> Label | None:
    """The hypothesis that suffers most, if a 5% test would reject more often."""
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
    z = np.clip(pivot.statistic(null_values), -_LARGEST_NULL_Z, _LARGEST_NULL_Z)
    noise = noise / np.maximum(1 - endogeneity * z * noise, noise)
    tilt = endogeneity * plan.signs * noise
    level = np.array(0.05 / len(family))
    cuts = margins.critical_values_at(level, plan.two_sided, np.inf)
    root = np.sqrt(np.maximum(tilt**2 + cuts**-2 - noise**2, 0))
    with np.errstate(divide="ignore"):
        upper, lower = (
            special.ndtr(-1 / np.maximum(root + s, 0)) for s in (tilt, -tilt)
        )
    sizes = upper + lower * plan.two_sided
    return family.labels[sizes.argmax()] if sizes.sum() > most else None
