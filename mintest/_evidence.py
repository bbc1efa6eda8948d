"""What the user's inputs say about the hypotheses, in the form that a method needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.family import Family
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Sample
from mintest._covariance.references import for_any_spreads, on_their_own
from mintest._pivots.pivot import Pivot, Student, judged_alone, own_references


@dataclass(frozen=True)
class Summed:
    """What sums show of rows that are not at hand, for each testable hypothesis."""

    # For rows, and for whole clusters: the residuals' skewness as a z score, and the
    # estimate's skewness.
    skewness: Floats  # (2, 2, k)
    df: Floats  # of its variance, were the errors independent and of equal spread
    share: Floats  # how much of that is left if each cluster's rows err as one
    n_units: int
    unit: str  # "row" or "cluster"
    # Hypotheses that share a regression: their positions, and their contrasts as rows.
    contrasts: list[tuple[Ints, Floats]]
    family_of: Callable[[Bools], Family]  # some of them, with their own Wald test


@dataclass(frozen=True)
class Evidence:
    table: Family  # every row, as the user sees it
    family: Family  # the rows that can be tested, as the sample tests them
    sample: Sample | None
    pivot: Pivot  # of the table's rows
    score: Pivot | None = None  # the same under corrections=["score"], if that differs
    needs_score: Bools | bool = False  # the rows whose plain intervals would mislead
    summed: Summed | None = None  # in place of the sample

    def on_their_own(self, members: Bools) -> Family:
        """Some of the family's hypotheses, with the Wald test that they would have."""
        if self.summed and not members.all():
            return self.summed.family_of(members)
        return on_their_own(self.family, self.sample, members)

    def pivot_for(self, options: Options) -> Pivot:
        return (
            self.score if self.score and "score" in options.corrections else self.pivot
        )

    @property
    def at_margins(self) -> Bools:
        """The rows that a score tests against a value other than no effect."""
        pivot, k = self.score or self.pivot, len(self.table)
        sharp = own_references(pivot, k)[1]
        return judged_alone(pivot, k) & (self.table.null_values != sharp)

    @property
    def tested_by_score_alone(self) -> Bools:
        return (
            self.at_margins & ~self.table.testable & np.isfinite(self.table.estimates)
        )

    def under_any_spreads(self) -> Evidence | Obstacle:
        """As corrections=["spread"] has it."""
        sample, family = self.sample, self.family
        if (
            sample is None
            or len(sample.linear_blocks) < len(sample.blocks)
            or sample.blocks[0].cov_type == "classical"
            or not family.wald.hotelling
        ):
            return Obstacle(
                "the degrees of freedom cannot be taken by arm",
                "corrections=['spread'] needs least squares with robust errors and "
                "small_sample=True. Leave it out.",
            )
        sample = replace(sample, any_spreads=True)
        family, df = for_any_spreads(family, sample), self.table.df.copy()
        df[self.table.testable] = family.df
        table = replace(self.table, df=df, wald=family.wald)
        return replace(self, table=table, family=family, sample=sample)

    @classmethod
    def of(cls, family: Family, sample: Sample | None = None) -> Evidence:
        return cls(family, family, sample, Student(family.estimates, family.std_err))


class Inputs:
    """They are read once, whatever methods are then considered."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    def complete(self, options: Options) -> Options:
        """With the defaults that depend on the inputs."""
        return options

    def prepare(self, options: Options) -> tuple[Evidence, Options] | Obstacle:
        """For this method, with any options that the inputs had to fill in."""
        self.check(options)
        return self.evidence, options

    def check(self, options: Options) -> None:
        if "skew" in options.corrections and self.evidence.sample is None:
            raise ValueError(
                "corrections=['skew'] needs the rows behind the estimates, which are "
                "not at hand. Leave it out."
            )
        if "score" in options.corrections and self.evidence.score is None:
            raise ValueError(
                "corrections=['score'] is for treatment_effects with takeup= or with "
                "0/1 outcomes, and this family has neither. Leave it out."
            )
