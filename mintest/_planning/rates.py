"""The power, familywise error and correct rejections of each test."""

import numpy as np
from scipy import special

from mintest._core.arrays import Bools, Floats
from mintest._planning.closed_test import MOST_TO_PLAN_CLOSED, closed_wald_rejections
from mintest._planning.first_step import first_levels, power_curve, wald_power
from mintest._planning.later_steps import step_down
from mintest._planning.study import BATCH, Study

Rates = tuple[float, float, float]  # power, FWER and ANCR


def rates(study: Study, nobs: float) -> dict[str, Rates]:
    # Beyond a dozen hypotheses nearly every draw has subsets of its own to work out.
    count = 4 * BATCH if len(study.family) <= 12 else BATCH
    noise = np.hstack(list(study.noise(count)))
    pvalues = study.pvalues(study.statistics(noise, nobs))
    members, first = study.tiers[0]
    levels = first_levels(first, nobs)

    rejected, reached = np.zeros(pvalues.shape, dtype=bool), np.ones(count, dtype=bool)
    for in_tier, tier in study.tiers:
        level = levels.minp if tier is first else first_levels(tier, nobs).minp
        rejected[np.ix_(in_tier, reached)] = step_down(
            tier, pvalues[in_tier][:, reached], level
        )
        reached &= rejected[in_tier].all(axis=0)
    minp = power_curve(first, levels.minp)(nobs)
    combined = power_curve(first, levels.combined, levels.overall)(nobs)
    # Once past its own first step, the combined test rejects what MinP rejects.
    smallest = (pvalues[members] / first.plan.weights[:, None]).min(axis=0)
    passed = smallest <= levels.combined
    fwer, ancr = _counts(study, rejected[:, passed], smallest <= levels.minp, minp)
    table = {
        "combined": (combined, min(fwer, combined), ancr),
        "minp": (minp, *_counts(study, rejected, smallest <= levels.minp, minp)),
    }
    if study.plan.two_sided.all() and first is study and not study.plan.weighted:
        table["wald"] = _wald_rates(study, nobs, noise, smallest)
    return table


def _wald_rates(study: Study, nobs: float, noise: Floats, smallest: Floats) -> Rates:
    power, alpha = wald_power(study, nobs), study.options.alpha
    if len(study.family) > MOST_TO_PLAN_CLOSED:
        return power, np.nan, np.nan
    normals = noise + np.sqrt(nobs) * study.shift[:, None]
    overall = (normals**2).sum(axis=0) >= special.chdtri(len(normals), alpha)
    # The other draws fail the test of all the hypotheses, or of every single one.
    statistics = study.statistics(noise[:, overall & (smallest <= alpha)], nobs)
    rejected = closed_wald_rejections(statistics, study.family.corr, alpha)
    return power, *_counts(study, rejected, overall, power)


def _counts(
    study: Study, rejected: Bools, overall: Bools, power: float
) -> tuple[float, float]:
    """FWER and ANCR, as averages given the global rejection times its chance.

    That chance is known more precisely than the draws give it.
    """
    weight = power / max(int(np.count_nonzero(overall)), 1)
    false = study.false_nulls
    return (
        weight * int(np.count_nonzero(rejected[~false].any(axis=0))),
        weight * int(np.count_nonzero(rejected[false])),
    )
