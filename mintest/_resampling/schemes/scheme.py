"""What each resampling scheme hands to the counting."""

from collections.abc import Callable
from dataclasses import dataclass

from mintest._core.arrays import Floats
from mintest._resampling.runner import Job
from mintest._resampling.summaries import Arrays


def _first(results: list[Arrays]) -> Arrays:
    return results[0]


@dataclass(frozen=True)
class Scheme:
    name: str
    jobs: list[Job]
    # The sample's own statistics, computed as the draws' are, so that ties are ties.
    observed: Arrays
    variances: Floats  # behind those statistics
    random: bool  # a seed matters
    enumerated: bool = False  # the jobs hold every draw but the sample itself
    merge: Callable[[list[Arrays]], Arrays] = _first
