"""Which methods the findings call for, best first, and why."""

from dataclasses import dataclass

from mintest._core.options import MethodName
from mintest._diagnostics.findings import Findings

_FEW = "the variances rest on few observations"


@dataclass(frozen=True)
class Choice:
    methods: tuple[MethodName, ...]  # the asymptotic one stands in if none can run
    because: str  # what the sample shows, as a clause
    skew_corrected: tuple[MethodName, ...] = ()


def choose(found: Findings) -> Choice | None:
    """None if there is no sign of trouble."""
    sample = found.sample
    if found.skewed and sample.symmetric:
        return Choice(("bootstrap",), "the data are skewed for a sample of this size")
    if found.skewed_and_unequal:
        because = "an outcome is skewed and its spread differs between the arms"
        return Choice(("permutation", "wild"), because, ("permutation", "wild"))
    if found.missed_tail:
        because = "an outcome is skewed and the smaller arm may vary more than it shows"
        return Choice(("permutation", "wild"), because, ("permutation", "wild"))
    if found.skewed:
        because = "an outcome is skewed or rare and the arms are unequal"
        return Choice(("permutation", "wild"), because, ("wild",))
    if found.weak_first_stage:
        because = "the first stage is too imprecise for a t test"
        return Choice(
            ("permutation", "wild") if found.small else ("permutation",), because
        )
    if not (found.small or found.noisy_scores or found.unequal_weights):
        return None
    if found.small_arm_varies_more or found.unequal_spreads:
        return Choice(("wild",), "the sample is small and one arm varies much more")
    if found.unequal_weights:
        return Choice(("permutation", "wild"), "the weights are very unequal")
    if sample.clusters is not None:
        return Choice(("permutation", "wild"), "the clusters are few or unequal")
    if found.noisy_scores:
        return Choice(("permutation", "wild"), _FEW)
    if found.crowded and sample.strata is None:
        return Choice(("permutation",), "the model has many parameters for its rows")
    return Choice(("wild",), _FEW)
