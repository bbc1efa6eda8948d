"""The smallest sample size that reaches a power."""

import numpy as np

from mintest._planning.first_step import PowerCurve, first_levels, power_curve
from mintest._planning.rates import Trials
from mintest._planning.study import PlannedStudy

_LARGEST = 10**15  # floats tell whole numbers apart up to about here


def smallest_size(study: PlannedStudy, target: float) -> int:
    """Bisect, keeping the power short of the target at `low` and not at `high`.

    The chance of a convex region is log-concave in the mean (Prékopa). So even where
    one-sided power dips before it rises, the sizes that fall short form one run.
    The chance of naming every real effect is taken to do the same.
    """
    study = study if study.needs_all else study.tiers[0][1]
    power = (
        Trials(study).power_to_find_all if study.needs_all else _combined_power(study)
    )
    if power(1) >= target:
        return 1
    if not study.false_nulls.any():
        raise ValueError(
            f"No sample size can reach a power of {target:g}: every effect is zero or "
            "points away from its alternative, so the power never exceeds alpha. "
            "Check effects and alternative."
        )
    largest = float(study.plan.oriented(study.family.statistics).max())
    low, high = 1, int(np.clip(max(largest, _LARGEST**-0.5) ** -2, 2, _LARGEST))
    while power(high) < target:
        if high >= _LARGEST:
            raise ValueError(
                f"No sample size up to {_LARGEST:.0e} can reach a power of {target:g}: "
                "the effects are too small. Check that effects and cov are in the "
                "same units."
                + " Or a real effect is tested only after a true hypothesis."
                * (study.needs_all or study.plan.graph is not None)
            )
        low, high = high, min(4 * high, _LARGEST)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if power(middle) < target else (low, middle)
    return high


def _combined_power(study: PlannedStudy) -> PowerCurve:
    def curve_at(nobs: float) -> PowerCurve:
        levels = first_levels(study, nobs)
        return power_curve(study, levels.combined, levels.overall)

    if study.plan.global_test == "custom":  # its null law may change with the scale
        return lambda nobs: curve_at(nobs)(nobs)
    return curve_at(1)
