"""What each resampling scheme hands to the counting."""

from collections.abc import Callable
from dataclasses import dataclass

from mintest._core.sample import Sample
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.runner import Job
from mintest._resampling.summaries import Arrays, Summariser

# A refit counts as this many numbers: few go in a chunk, so that progress shows.
_REFIT_SIZE = 2**17


def _first(results: list[Arrays]) -> Arrays:
    return results[0]


@dataclass(frozen=True)
class Scheme:
    name: str
    jobs: list[Job]
    # The sample's own statistics, computed as the draws' are, so that ties are ties.
    observed: Arrays
    own: DrawBatch  # the estimates behind those statistics
    random: bool  # a seed matters
    few_units: bool = False  # too few for its intervals to hold without the t's
    enumerated: bool = False  # the jobs hold every draw but the sample itself
    merge: Callable[[list[Arrays]], Arrays] = _first


def draw_size(sample: Sample, summarise: Summariser) -> int:
    """What bounds the draws in a chunk: their covariances, or the time of a refit."""
    k, refits = sample.n_hypotheses, len(sample.linear_blocks) < len(sample.blocks)
    return max(k * k if summarise.needs_cov else k, _REFIT_SIZE * refits)
