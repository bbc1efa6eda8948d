"""What a result remembers of an experiment."""

from dataclasses import dataclass

from mintest._core.arrays import Floats


@dataclass(frozen=True)
class Experiment:
    """What `treatment_effects` knows beyond the estimates."""

    treatment: str
    control: str
    by: str | None
    control_mean: Floats
    arm_sizes: Floats
    # Names of terms and columns: empty if there are none, and None if not recorded.
    controls: tuple[tuple[str, ...], ...] | None = None  # for each outcome
    strata: tuple[str, ...] | None = None
    cluster: tuple[str, ...] | None = None
    weights: tuple[str, ...] | None = None
