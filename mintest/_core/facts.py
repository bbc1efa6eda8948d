"""Facts about a test that decisions rest on, as values and not as sentences."""

from dataclasses import dataclass
from typing import Literal

Cause = Literal[
    "few_units",
    "few_clusters",
    "sparse",
    "few_df",
    "thin_draws",
    "slow",
    "indefinite",
    "collinear",
    "incompatible",
    "not_joined",
    "unrecorded",
]

# Errors and warnings quote these before any report exists.
_CLAUSES: dict[Cause, str] = {
    "few_units": (
        "the {0} {1}s are too few for {2} hypotheses (their covariance has rank {3})"
    ),
    "few_clusters": "the {0} clusters are too few for {1} restrictions",
    "sparse": (
        "some outcome hardly varies among the {1}s of some arms, so the covariance of "
        "the {2} hypotheses has rank {3}"
    ),
    "few_df": (
        "its covariance has {0:.1f} degrees of freedom, too few for a rank of {1}"
    ),
    "thin_draws": "a typical draw holds {0} distinct {1}s, too few for a rank of {2}",
    "slow": "the covariance of {0:,} hypotheses in every draw would take too long",
    "indefinite": "the covariance is indefinite",
    "collinear": (
        "the covariance of {0} distinct restrictions has rank {1} (centre any nearly "
        "collinear regressors)"
    ),
    "incompatible": (
        "a function depends on the other hypotheses, and their linear forms cannot all "
        "hold at once"
    ),
    "not_joined": "the fits cannot be joined",
    "unrecorded": "{0}",  # an older format stored only the words
}


@dataclass(frozen=True)
class NoWald:
    """Why a Wald test is left out."""

    cause: Cause
    details: tuple[float | str, ...] = ()

    def __str__(self) -> str:
        return _CLAUSES[self.cause].format(*self.details)


@dataclass(frozen=True)
class CovType:
    name: str  # such as "HC2", "nonrobust", or whatever a fit's library calls it
    n_clusters: int | None = None  # the fewer, if it is clustered two ways
    two_way: bool = False
    via: str | None = None  # what then carried it to the estimates: "delta method"


@dataclass(frozen=True)
class Scale:
    """What a row's estimate is. The arms' means stay in the outcome's units."""

    name: str  # what a table calls the estimate, such as "risk ratio"
    no_effect: float = 0
    logarithmic: bool = False  # whether it is plotted on a log axis
    unit: Literal["outcome", "ratio", "percent"] = "outcome"


@dataclass(frozen=True)
class FitDesign:
    """What a result remembers of the models that the user fitted."""

    controls: tuple[tuple[str, ...], ...]  # for each fit
    cluster: tuple[str, ...]  # empty if there are none, or they have no names


DIFFERENCE = Scale("difference")
NONROBUST = CovType("nonrobust")
AS_GIVEN = CovType("as given")
OF_MEANS = CovType("sample covariance")
