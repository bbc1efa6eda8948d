"""What a result remembers of its resampling."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Drawn:
    """How the draws were made."""

    scheme: str  # such as "permutation within strata" or "wild bootstrap (Webb)"
    unit: str  # "row" or "cluster"
    n_units: int
    n_draws: int
    seed: int | None  # None for an enumeration and for the user's own draws
    enumerated: bool  # every possible draw was used: no Monte Carlo error
    n_degenerate: int  # draws in which some statistic did not exist
    resolution: float  # every p-value is a multiple of this
