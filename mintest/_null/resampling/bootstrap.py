"""The pairs bootstrap and subsampling: units drawn with or without replacement."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from mintest._common import Floats, Ints
from mintest._family.covariance import Joint
from mintest._family.family import Family
from mintest._family.sample import Sample
from mintest._null.resampling import draws
from mintest._null.resampling.models import Model, reweighted_model
from mintest._null.resampling.runner import Arrays, Job
from mintest._null.resampling.scheme import Scheme
from mintest._null.resampling.summaries import Summariser
from mintest._null.resampling.units import Units, units_of
from mintest._options import Options, check_count

# With fewer units a stratum on average, draws understate the variance too much.
_SMALLEST_STRATA = 4


def bootstrap(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    units = units_of(sample, within_strata=True, collapse=True)
    model = reweighted_model(sample, units)
    job = Job(partial(recentred, model, summarise, 1.0), model.size, len(units))
    if options.resamples is None:
        _check_strata("A bootstrap", len(sample.used_units), units, sample)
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
    _check_strata("A subsample", size, units, sample)
    # Each stratum gives its share, rounded so that the total is right.
    taken = np.diff(np.round(np.cumsum(sizes) * size / sizes.sum()), prepend=0).astype(
        int
    )
    model = reweighted_model(sample, units)
    # Drawing without replacement shrinks the variance by the share left undrawn.
    stretch = (1 - size / sizes.sum()) ** -0.5
    job = Job(
        partial(recentred, model, summarise, stretch),
        model.size,
        len(units),
        partial(draws.subsample_counts, units, taken),
        options.n_resamples,
    )
    return _scheme(f"subsamples of {size:,}", job, family, sample, summarise, True)


def subsample_size(sample: Sample, options: Options) -> int:
    """By default n^(3/4), or four units a stratum if that is more; at most n / 2."""
    n_units, size = len(sample.used_units), options.subsample_size
    if size is None:
        n_strata = (
            1
            if sample.strata is None
            else len(np.unique(sample.strata[sample.used_rows]))
        )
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
    model: Model, summarise: Summariser, stretch: float, counts: Floats
) -> Arrays:
    joint = model(counts, summarise.needs_cov)
    return summarise(replace(joint, effects=joint.effects * stretch))


def _scheme(
    name: str,
    job: Job,
    family: Family,
    sample: Sample,
    summarise: Summariser,
    random: bool,
) -> Scheme:
    variances = family.std_err**2
    observed = summarise(
        Joint(family.effects[None], variances[None], family.wald_cov[None])
    )
    within = " within strata" if sample.strata is not None and random else ""
    return Scheme(name + within, [job], observed, variances, random)


def _counts(units: Units, positions: Ints) -> Floats:
    entries = units.of_sample_unit[positions]
    return np.bincount(entries + 1, minlength=len(units) + 1)[1:] * 1.0


def _check_strata(what: str, n_drawn: int, units: Units, sample: Sample) -> None:
    n_strata = len(units.stratum_starts)
    if n_strata > 1 and n_drawn < _SMALLEST_STRATA * n_strata:
        raise ValueError(
            f"{what} would draw {n_drawn} {sample.unit}s from {n_strata} strata, which "
            "are too small for it, as matched pairs are. Use method='wild' or "
            "method='permutation'."
        )
