"""The arms that the units have, and the statistics of any others."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import Sample
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.engines.engine import Engine, assigned_engine
from mintest._resampling.engines.treatment import weight_ratios
from mintest._resampling.own_nulls import without_other_effects
from mintest._resampling.runner import Evaluate
from mintest._resampling.shifts import Shifts
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, units_of, value_by_unit


@dataclass(frozen=True)
class RealAssignment:
    units: Units
    arms: Ints  # of the units
    groups: Ints  # within which they trade arms

    @classmethod
    def of(cls, sample: Sample) -> "RealAssignment":
        """Units trade arms within strata, and within subgroups so none loses an arm."""
        assert sample.arms is not None
        units = units_of(sample, within_strata=True)
        by_unit, groups = value_by_unit(sample, sample.arms), units.strata
        assert by_unit is not None
        if sample.subgroups is not None:
            subgroups = value_by_unit(sample, sample.subgroups)
            if subgroups is not None:
                groups = crossed(groups, subgroups[units.first])
        return cls(units, by_unit[units.first], groups)

    def among(self, pair: tuple[int, int]) -> Ints:
        """The groups, with -1 for the units of other arms."""
        return np.where(np.isin(self.arms, pair), self.groups, -1)

    def engine(self, sample: Sample) -> Engine:
        assert sample.arms is not None
        n_arms = int(sample.arms.max()) + 1
        return assigned_engine(
            sample, self.units, self.arms, n_arms, self.ratios(sample)
        )

    def ratios(self, sample: Sample) -> list[Floats | None]:
        return [
            weight_ratios(b, self.units, self.arms, self.groups) for b in sample.blocks
        ]


def statistics_of(
    engine: Engine, summarise: Summariser, shifts: Shifts | None, arms: Ints
) -> Arrays:
    batch = engine(arms, summarise.needs_cov, summarise.skew_corrected)
    return summarise(batch) | ({"terms": shifts(arms, batch)} if shifts else {})


def under_own_null(
    part: Sample,
    rows: Bools,
    real: RealAssignment,
    summarise: Summariser,
    own: DrawBatch | None,
    signs: Floats | None = None,
) -> Evaluate:
    """`own` is the sample's estimates, if the test is to be inverted."""

    def build(part: Sample) -> Engine:
        return real.engine(without_other_effects(part, signs))

    shifts = None if own is None else Shifts.of(part, rows, own, build)
    return partial(statistics_of, build(part), summarise.only(rows), shifts)
