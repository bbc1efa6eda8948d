"""The power, familywise error and correct rejections of each test."""

from functools import cached_property

import numpy as np
from scipy import special

from mintest._adjust.graphical import over_weights
from mintest._core.arrays import Bools, Floats
from mintest._planning.closed_test import MOST_TO_PLAN_CLOSED, closed_wald_rejections
from mintest._planning.first_step import Levels, first_levels, power_curve, wald_power
from mintest._planning.graphical import GraphTest
from mintest._planning.later_steps import StepDown
from mintest._planning.study import BATCH, PlannedStudy

Rates = tuple[float, float, float]  # power, FWER and ANCR


class Trials:
    """The whole procedure, on one set of draws that serves every sample size."""

    def __init__(self, study: PlannedStudy) -> None:
        # Past a dozen hypotheses nearly every draw has its own subsets to work out.
        count = 4 * BATCH if len(study.family) <= 12 else BATCH
        self.study, self.noise = study, np.hstack(list(study.noise(count)))
        self._graph = GraphTest(study, study.plan.graph) if study.plan.graph else None
        self._steps = [StepDown(tier) for _, tier in study.tiers]

    def levels(self, nobs: float) -> Levels:
        """Of the first tier."""
        if self.study.plan.global_test == "custom":  # its law may change with the scale
            return first_levels(self.study.tiers[0][1], nobs)
        return self._levels

    def __call__(self, nobs: float, levels: Levels) -> tuple[Bools, Floats]:
        """What MinP rejects, (k, B), and the first tier's smallest weighted p-value."""
        study = self.study
        pvalues = study.pvalues(study.statistics(self.noise, nobs))
        members, first = study.tiers[0]
        smallest = over_weights(pvalues[members].T, first.weights).min(axis=1)
        if self._graph:
            return self._graph(pvalues), smallest
        rejected = np.zeros(pvalues.shape, dtype=bool)
        reached = np.ones(len(smallest), dtype=bool)
        for (in_tier, _), steps, level in zip(
            study.tiers, self._steps, [levels.minp, *self._later_levels], strict=True
        ):
            rejected[np.ix_(in_tier, reached)] = steps(
                pvalues[in_tier][:, reached], level
            )
            reached &= rejected[in_tier].all(axis=0)
        return rejected, smallest

    def power_to_find_all(self, nobs: float) -> float:
        """The combined test's."""
        levels = self.levels(nobs)
        rejected, smallest = self(nobs, levels)
        return _all_found(
            self.study, rejected[:, smallest <= levels.combined], len(smallest)
        )

    @cached_property
    def _levels(self) -> Levels:
        return first_levels(self.study.tiers[0][1], 1)

    @cached_property
    def _later_levels(self) -> list[float]:
        return [first_levels(tier, 1).minp for _, tier in self.study.tiers[1:]]


def rates(study: PlannedStudy, nobs: float) -> dict[str, Rates]:
    trials, first = Trials(study), study.tiers[0][1]
    levels = trials.levels(nobs)
    rejected, smallest = trials(nobs, levels)
    minp = power_curve(first, levels.minp)(nobs)
    combined = power_curve(first, levels.combined, levels.overall)(nobs)
    # Once past its own first step, the combined test rejects what MinP rejects.
    passed, opened = rejected[:, smallest <= levels.combined], smallest <= levels.minp
    power, fwer, ancr = _rates(study, passed, opened, minp)
    table = {
        "combined": (power if study.needs_all else combined, min(fwer, combined), ancr),
        "minp": _rates(study, rejected, opened, minp),
    }
    plan = study.plan
    if plan.two_sided.all() and first is study and not (plan.weighted or plan.graph):
        table["wald"] = _wald_rates(study, nobs, trials.noise, smallest)
    return table


def _wald_rates(
    study: PlannedStudy, nobs: float, noise: Floats, smallest: Floats
) -> Rates:
    power, alpha = wald_power(study, nobs), study.options.alpha
    if len(study.family) > MOST_TO_PLAN_CLOSED:
        return np.nan if study.needs_all else power, np.nan, np.nan
    normals = noise + np.sqrt(nobs) * study.shift[:, None]
    overall = (normals**2).sum(axis=0) >= special.chdtri(len(normals), alpha)
    # The other draws fail the test of all the hypotheses, or of every single one.
    statistics = study.statistics(noise[:, overall & (smallest <= alpha)], nobs)
    rejected = closed_wald_rejections(statistics, study.family.corr, alpha)
    return _rates(study, rejected, overall, power)


def _rates(study: PlannedStudy, rejected: Bools, overall: Bools, power: float) -> Rates:
    """FWER and ANCR are averages given the global rejection, times its chance `power`.

    That chance is known more precisely than the draws give it.
    """
    weight = power / max(int(np.count_nonzero(overall)), 1)
    false = study.false_nulls
    return (
        _all_found(study, rejected, len(overall)) if study.needs_all else power,
        weight * int(np.count_nonzero(rejected[~false].any(axis=0))),
        weight * int(np.count_nonzero(rejected[false])),
    )


def _all_found(study: PlannedStudy, rejected: Bools, n_draws: int) -> float:
    return int(np.count_nonzero(rejected[study.false_nulls].all(axis=0))) / n_draws
