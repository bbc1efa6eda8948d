"""A fitted model as every adapter presents it, with p parameters and n rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.facts import CovType
from mintest._core.messages import listing
from mintest._core.sample import Refit
from mintest._core.tolerances import SUMMED
from mintest._inputs.fits.coefficients import Coefficients

INTERCEPTS = frozenset({"Intercept", "const"})
# A standard error this much too small makes a 5% test reject 5.7% of the time.
MOST_MISSED = 0.03

# (rows, new regressors or None, R) -> R b in a fit to those rows; None on failure
RefitFunction = Callable[[Ints, Floats | None, Floats], Refit | None]


class CannotJoin(ValueError):
    """The fits have no joint covariance to trust, though each has its own."""


@dataclass(frozen=True)
class Rows:
    """Which rows of the user's data a fit used."""

    positions: Ints  # in the data that the model was given
    n_given: int  # the length of that data
    labels: pd.Index | None  # None where rows are known only by position
    regressors: Mapping[str, Any]  # by name, as a check on any alignment
    named: bool = True  # False if the names are made up, as "x1" is for an array
    why_not_align: str | None = None
    # More evidence on an alignment: the outcome, and a frame with these rows' places.
    outcomes: Mapping[str, Any] = field(default_factory=dict)
    source: tuple[pd.DataFrame, Ints] | None = None
    # A second reading, for where this one does not align and the data vouch for that.
    otherwise: Rows | None = None

    def unlabelled(self) -> Rows:
        """For labels that a library has made up, or seems to have."""
        return replace(self, labels=None, otherwise=self)


@dataclass(frozen=True)
class Variable:
    """A column of the data that a permutation may reassign."""

    given: pd.Series | None  # in every row that the model was given, if known
    used: pd.Series  # in the rows that it used
    regressors: Callable[[pd.Series], Floats]  # new values -> (p, n), not whitened
    regressor_of: Ints  # the regressor that each parameter belongs to, or -1


@dataclass(frozen=True)
class LeastSquares:
    """A linear regression, whitened by `root_weights`."""

    regressors: Floats  # (p, n)
    residuals: Floats  # (n,)
    root_weights: Floats  # (n,)
    fixed_effects: tuple[Ints, ...] = ()  # codes of those swept out of the regressors


@dataclass(frozen=True)
class Scores:
    """Any other model."""

    influence: Floats  # (p, n); its outer product is the HC0 covariance
    refit: RefitFunction | None = None
    repeats: Floats | None = None  # frequency weights, if the copies are independent
    enlarged: float = 1.0  # what `influence` was multiplied by, for swept effects
    # The weighted regression of a last scoring step, which gives a clustered likelihood
    # model its leverages. Parameters outside it have regressors of zero.
    working: LeastSquares | None = None


@dataclass(frozen=True, kw_only=True)
class Observations:
    """A fit, row by row."""

    model: LeastSquares | Scores
    rows: Rows
    cov_type: str  # as in `Block`
    clusters: tuple[Any, ...] = ()  # labels, for each dimension of clustering
    clusters_named: bool = True  # False if the library renumbered them for this fit
    clusters_guessed: bool = False  # their names are those of groups with the same rows
    overlap_twice: bool = False  # its two-way covariance is the sum of two one-way ones
    lag_weights: Floats | None = None
    variable: Callable[[str], Variable] | None = None
    why_not_refit: str | None = None


@dataclass(frozen=True)
class Equation:
    """The regression that some of a model's parameters solve, exactly or nearly."""

    positions: Ints  # of the parameters that the leading regressors belong to
    regressors: Floats  # (p, n), whitened by `root_weights`
    root_weights: Floats  # (n,)
    fixed_effects: tuple[Ints, ...] = ()  # as in `LeastSquares`


@dataclass(frozen=True)
class Sandwich:
    """What a fit's robust covariance rests on, even if it cannot be joined."""

    equations: tuple[Equation, ...]
    clusters: tuple[Any, ...]  # as in `Observations`
    correction: float  # its small-sample factor; infinite if it undoes leverage
    in_use: bool  # False if the fit's own covariance is the model's


@dataclass(frozen=True, kw_only=True)
class Instrumented:
    """A regression with instruments, whitened, and the errors that its fit allows."""

    positions: Ints  # of its parameters
    regressors: Floats  # (p, n)
    instruments: Floats  # (q, n), with the exogenous regressors
    residuals: Floats  # (n,)
    robust: bool = True
    clusters: tuple[Any, ...] = ()
    lag_weights: Floats | None = None
    repeats: Floats | None = None  # as in `Scores`
    # The fit's own covariance, beside that sandwich and but for a constant factor.
    reported_cov: Literal["same", "similar", "wrong"] = "same"
    liml: bool = False  # or another k-class estimator, which many instruments spare


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Estimates and covariance, as the model's own tests would use them."""

    outcome: str
    coefficients: Coefficients
    params: Floats  # (p,)
    cov: Floats  # (p, p)
    df: float  # infinite where the model's tests use the normal
    nobs: float
    covariance: CovType
    observations: Observations | str  # or the reason why there are none
    sound: bool = True  # False if that reason tells against its own p-values too
    n_clusters: int | None = None
    n_dropped: int = 0
    # Rows that span the estimable combinations of the parameters, if some may not be.
    span: Floats | None = None
    sandwich: Sandwich | None = None
    # Failing a sandwich: the model-based covariance, to any scale.
    bread: Floats | None = None
    # Where `params` are functions of the model's own, which `span` and `sandwich`
    # describe: their derivatives.
    gradient: Floats | None = None
    instrumented: tuple[Instrumented, ...] = ()
    warnings: tuple[str, ...] = ()
    caveats: Mapping[int, str] = field(default_factory=dict)  # if a parameter is tested
    # For tables alone.
    ratio: str | None = None  # of which its effects are logarithms: "odds ratio"
    cluster_names: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()  # the variables whose fixed effects were swept out


def count_clusters(clusters: tuple[Any, ...]) -> int | None:
    """With two dimensions, the smaller count."""
    return min((len(pd.unique(labels)) for labels in clusters), default=None)


def changed_by_dropping(outcome: str, name: str, dropped: Sequence[str]) -> str:
    return (
        f"The fit of {outcome!r} dropped {listing(dropped)} as collinear, which can "
        f"change what {name!r} compares: it need not be estimable in the model as "
        "written. Leave the redundant regressor or category out, and fit again."
    )


def not_converged(outcome: str) -> str:
    return f"The fit of {outcome!r} did not converge; its p-values may be wrong."


def check_not_exact(outcome: str, residuals: Floats, values: Floats) -> None:
    if np.linalg.norm(residuals) <= SUMMED * np.linalg.norm(values):
        raise ValueError(
            f"The outcome {outcome!r} is constant or fitted exactly, so its variance "
            "is zero but for rounding. Leave this fit out."
        )
