"""What a result remembers of an experiment."""

from dataclasses import dataclass

from mintest._core.arrays import Bools, Floats

WEAK_FIRST_STAGE = 10  # the F statistic below which it is
PLAIN_STRATA = (
    "The strata have equal shares and some hold one unit of an arm, so they keep plain "
    "fixed effects."
)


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
    # k by 2, as the sizes; NaN for a difference between subgroups.
    arm_means: Floats | None = None
    arm_sds: Floats | None = None
    binary: Bools | None = None  # the outcome is 0 or 1
    interact: bool = False
    takeup: str | None = None
    first_stage: Floats | None = None
    first_stage_f: Floats | None = None
    remarks: tuple[str, ...] = ()  # on what the estimates leave out or keep plain
