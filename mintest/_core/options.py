"""The user's options, and what is known of the method that they name."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.sample import Sample

GlobalFunction = Callable[[Floats, Floats], float]
MethodName = Literal[
    "auto",
    "asymptotic",
    "bonferroni",
    "sidak",
    "simes",
    "bootstrap",
    "wild",
    "permutation",
    "subsample",
]
Correction = Literal["skew", "score", "spread"]
ScaleName = Literal["difference", "ratio", "percent", "odds_ratio"]
ModelName = Literal["linear", "logit", "poisson"]
Comparisons = (
    Literal["control", "pairs", "factorial"]
    | Sequence[Sequence[Any]]
    | Mapping[str, Mapping[Any, float]]
)
Side = Literal["two-sided", "greater", "larger", "less", "smaller"]
Alternative = Side | Sequence[Side] | Mapping[Any, Side]
GlobalTest = Literal["auto", "wald", "sum", "squares"]
Split = Literal["hypotheses", "tests"]
Numbers = Sequence[float] | Mapping[Any, float]
Tiers = Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Obstacle:
    """What stands in a method's way."""

    clause: str  # for the reason why "auto" passed it over
    message: str = ""  # the error, if it was asked for by name


@dataclass(frozen=True, kw_only=True)
class Method:
    """A row of the table in `_methods`."""

    name: MethodName
    title: str  # in a table's note
    law: Callable[..., Any]  # (problem, options) -> an `Inference`, or an `Obstacle`
    # (problem, options) -> what is known beforehand to stand in its way
    obstacle: Callable[..., Obstacle | None] = lambda problem, options: None
    uses: tuple[str, ...] = ()  # the options that not every method has a use for
    bound: str | None = None  # the inequality that it uses in place of the correlations
    resamples: bool = False  # it needs the rows, in independent units
    refits: bool = False  # and a way to fit each model to a draw
    permutes: bool = False  # and the treatment column
    leverages: bool = False  # and any fixed effects that a fit has swept out
    # If its draws leave units out: how many distinct ones a typical draw holds.
    distinct_units: Callable[[Sample, Options], int] | None = None
    automatic: bool = False  # "auto" itself, or the method that it has picked

    @property
    def joint(self) -> bool:
        return self.bound is None


@dataclass(frozen=True)
class Options:
    """The user's options, with the defaults filled in."""

    method: Method
    small_sample: bool
    corrections: tuple[Correction, ...] = ()
    alternative: Any = "two-sided"
    alpha: float = 0.05
    global_test: str | GlobalFunction | None = "auto"
    split: str = "hypotheses"
    importance: Any = None
    tiers: Any = None
    graph: Any = None
    logical: bool = False
    n_resamples: int = 9999
    given: frozenset[str] = frozenset()  # the names of those that the user set
    rng: int | np.random.Generator | None = None
    resamples: Any = None  # the user's draws, or a function that makes one
    add_one: bool = True
    permute: str | None = None
    strata: Any = None  # of fits
    prepivot: int | None = None
    invert: bool = False
    subsample_size: int | Callable[[int], float] | None = None
    n_jobs: int | None = None
    progress: bool | None = None

    @property
    def fixed_draws(self) -> bool:
        """Whether `resamples` holds the draws, and so says how many there are."""
        return self.resamples is not None and not callable(self.resamples)

    @property
    def global_function(self) -> GlobalFunction | None:
        """The user's own global statistic, if `global_test` is one."""
        return self.global_test if callable(self.global_test) else None
