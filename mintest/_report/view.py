"""All that a report may say about one tested family."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools, Floats
from mintest._core.drawn import Drawn
from mintest._core.experiment import Place, Statement
from mintest._core.facts import DIFFERENCE, NONROBUST, CovType, Scale
from mintest._core.family import Family
from mintest._core.labels import Label


@dataclass(frozen=True)
class Reference:
    """The law that the statistics are referred to."""

    law: str
    df: tuple[float, ...] = ()  # the fewest and the most; none for a normal

    @classmethod
    def of(cls, family: Family, joint: bool) -> "Reference":
        df = family.df[family.testable]
        finite, law = df[np.isfinite(df)], "t"
        if not len(finite):
            return cls("normal")
        if family.wald.hotelling and family.cov_types != (NONROBUST,):
            law = "Bell-McCaffrey t"
        elif np.isfinite(family.joint_df) and len(df) > 1 and joint:
            law = "multivariate t"
        elif len(finite) < len(df):
            law = "normal and t"
        return cls(law, (finite.min(), finite.max()))


@dataclass(frozen=True, kw_only=True)
class ResultView:
    """A finished test, as numbers and phrases."""

    frame: pd.DataFrame  # `summary_frame()`
    labels: tuple[Label, ...]
    null_values: Floats
    alternatives: tuple[str, ...]  # "two-sided", "greater" or "less", one a row
    alpha: float
    method: str
    method_title: str
    reason: str | None = None  # why that method, unless the user chose it
    permuted: bool = False
    split: str
    pvalue: float
    minp_pvalue: float
    global_test: str | None  # "wald", "sum", "squares" or "custom"
    global_statistic: float | None
    global_df: int | None  # for the Wald test only
    global_pvalue: float | None
    global_first_step: float | None
    cov_types: tuple[CovType, ...]
    reference: Reference
    corrections: tuple[str, ...] = ()
    inverted: bool = False  # the intervals invert the permutation test
    resampling: Drawn | None
    warnings: tuple[str, ...]
    n_dropped: int  # rows of the data that at least one hypothesis does not use
    importance: Floats | None = None  # the weights as the user gave them
    logical: bool = False
    graph: bool = False
    scales: tuple[Scale, ...] | None = None
    df: Floats | None = None  # of each t
    # These are None unless `treatment_effects` made the family, but fits too have
    # controls and clusters.
    treatment: str | None = None
    control: str | None = None
    by: str | None = None
    control_mean: Floats | None = None  # of the arm that each row compares against
    arm_sizes: Floats | None = None  # k by 2: rows in the compared arm, and in that one
    controls: tuple[tuple[str, ...], ...] | None = None  # for each outcome
    strata: tuple[str, ...] | None = None
    cluster: tuple[str, ...] | None = None
    weights: tuple[str, ...] | None = None
    arm_means: Floats | None = None  # k by 2; NaN for a difference between subgroups
    arm_sds: Floats | None = None
    binary: Bools | None = None  # the outcome is 0 or 1
    arm_clusters: Floats | None = None
    arm_quartiles: Floats | None = None
    totals: Floats | None = None
    total_quartiles: Floats | None = None
    statements: tuple[Statement, ...] = ()
    # The result's own methods, for the columns that are computed on demand.
    conf_int: Callable[..., pd.DataFrame]
    closed: Callable[..., pd.Series]
    qvalues: Callable[..., pd.Series]
    joint_pvalues: Callable[[], Floats | None] = lambda: None

    @property
    def row_scales(self) -> tuple[Scale, ...]:
        return self.scales or (DIFFERENCE,) * len(self.labels)

    @property
    def no_effect(self) -> Floats:
        return np.array([scale.no_effect for scale in self.row_scales], dtype=float)

    @property
    def single(self) -> bool:
        """With one hypothesis, all the p-values answer the same question."""
        return len(self.labels) == 1

    @property
    def unadjusted(self) -> bool:
        """Whether that one pays nothing for the global test; under a bound it pays."""
        raw, adjusted = self.frame[["pvalue", "step_down"]].iloc[0]
        return self.single and not adjusted > 1.01 * raw

    def stated(self, place: Place) -> list[Statement]:
        return [statement for statement in self.statements if statement.place == place]
