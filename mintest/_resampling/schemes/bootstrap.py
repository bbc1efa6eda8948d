"""The pairs bootstrap and subsampling: units drawn with or without replacement."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.messages import check_count
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Sample
from mintest._covariance.sandwich import third_cumulants
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.engines.engine import Engine, counted_engine
from mintest._resampling.runner import Job, ready
from mintest._resampling.schemes import draws
from mintest._resampling.schemes.scheme import Scheme, draw_size
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, across_strata, units_of

# With fewer units a stratum on average, draws understate the variance too much.
_SMALLEST_STRATA = 4


def bootstrap(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    units = units_of(sample, within_strata=True, collapse=True)
    engine = counted_engine(sample, units)
    job = Job(
        ready(partial(recentred, engine, summarise, 1.0)),
        draw_size(sample, summarise),
        len(units),
    )
    if options.resamples is None:
        draw = partial(draws.bootstrap_counts, units)
        job = replace(job, draw=draw, n_draws=options.n_resamples)
    else:
        positions = draws.checked_positions(
            options.resamples, sample.n_units, sample.unit
        )
        job = replace(job, given=map(partial(_counts, units), positions))
    return _scheme(
        "bootstrap", job, family, sample, summarise, options.resamples is None
    )


def subsample(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    units = units_of(sample, within_strata=True, collapse=True)
    sizes, size = units.stratum_sizes, subsample_size(sample, options)
    # Each stratum gives its share, rounded so that the total is right.
    ends = np.round(np.cumsum(sizes) * size / sizes.sum()).astype(int)
    taken = np.diff(ends, prepend=0)
    engine = counted_engine(sample, units)
    # Drawing without replacement shrinks the variance by the share left undrawn.
    stretch = (1 - size / sizes.sum()) ** -0.5
    job = Job(
        ready(partial(recentred, engine, summarise, stretch)),
        draw_size(sample, summarise),
        len(units),
        partial(draws.subsample_counts, units, taken),
        options.n_resamples,
    )
    return _scheme(f"subsamples of {size:,}", job, family, sample, summarise, True)


def distinct_units(sample: Sample, options: Options) -> int:
    """How many a bootstrap draw holds on average."""
    n_units = len(sample.used_units)
    return round(n_units * (1 - (1 - 1 / n_units) ** n_units))


def subsample_size(sample: Sample, options: Options) -> int:
    """By default n^(3/4), or four units a stratum if that is more; at most n / 2."""
    n_units, size = len(sample.used_units), options.subsample_size
    if size is None:
        strata = [0] if sample.strata is None else sample.strata[sample.used_rows]
        n_strata = len(np.unique(strata))
        size = min(max(ceil(n_units**0.75), _SMALLEST_STRATA * n_strata), n_units // 2)
    elif callable(size):
        size = ceil(size(n_units))
    check_count("subsample_size", size, least=2)
    if size >= n_units:
        raise ValueError(
            f"subsample_size is {size}, but must be less than the {n_units} "
            f"{sample.unit}s in use; half of them or fewer is usual."
        )
    return size


def recentred(
    engine: Engine, summarise: Summariser, stretch: float, counts: Ints | Floats
) -> Arrays:
    joint = engine(counts, summarise.needs_cov, summarise.skew_corrected)
    return summarise(replace(joint, effects=joint.effects * stretch))


def _scheme(
    name: str,
    job: Job,
    family: Family,
    sample: Sample,
    summarise: Summariser,
    random: bool,
) -> Scheme:
    observed_batch = DrawBatch(
        family.effects[None], family.std_err[None] ** 2, family.wald_cov[None]
    )
    if summarise.skew_corrected:
        observed_batch = replace(observed_batch, cubes=third_cumulants(sample)[None])
    within = " within strata" if sample.strata is not None and random else ""
    return Scheme(
        name + within, [job], summarise(observed_batch), observed_batch, random
    )


def _counts(units: Units, positions: Ints) -> Ints:
    entries = units.of_sample_unit[positions]
    return np.bincount(entries + 1, minlength=len(units) + 1)[1:]


def cannot_bootstrap(sample: Sample, options: Options) -> Obstacle | None:
    if options.resamples is not None:
        return across_strata(sample)
    return _small_strata("A bootstrap", len(sample.used_units), sample)


def cannot_subsample(sample: Sample, options: Options) -> Obstacle | None:
    return _small_strata("A subsample", subsample_size(sample, options), sample)


def _small_strata(what: str, n_drawn: int, sample: Sample) -> Obstacle | None:
    if (obstacle := across_strata(sample)) or sample.strata is None:
        return obstacle
    n_strata = len(np.unique(sample.strata[sample.used_rows]))
    if n_strata == 1 or n_drawn >= _SMALLEST_STRATA * n_strata:
        return None
    return Obstacle(
        "the strata are too small to draw from",
        f"{what} would draw {n_drawn} {sample.unit}s from {n_strata} strata, which "
        "are too small for it, as matched pairs are. Use method='wild' or "
        "method='permutation'.",
    )
