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
