"""The wild bootstrap under the null, and sign flips: one weight for each unit."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._resampling.engines.engine import Engine, multiplied_engines
from mintest._resampling.runner import Job, ready
from mintest._resampling.schemes import draws
from mintest._resampling.schemes.scheme import Scheme
from mintest._resampling.shifts import Shifts
from mintest._resampling.summaries import Arrays, Summariser
from mintest._resampling.units import Units, units_of, value_by_unit

_FEWEST_FOR_RADEMACHER = 10


def wild(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    return _multiplied(sample, summarise, options, flips=False)


def sign_flips(
    family: Family, sample: Sample, summarise: Summariser, options: Options
) -> Scheme:
    """The permutation test of means."""
    for name in ("resamples", "prepivot"):
        if getattr(options, name) is not None:
            raise ValueError(
                "A permutation test of means flips signs, and has no use for "
                f"{name}. Leave it out."
            )
    return _multiplied(sample, summarise, options, flips=True)


def _multiplied(
    sample: Sample, summarise: Summariser, options: Options, flips: bool
) -> Scheme:
    units = units_of(sample, within_strata=False)
    owners = _small_strata(sample, units)
    n_weights = len(units) if owners is None else int(owners.max()) + 1
    webb = n_weights < _FEWEST_FOR_RADEMACHER and not flips
    engines = multiplied_engines(sample, units, signs_only=not webb)
    k, evaluate = sample.n_hypotheses, partial(_evaluate, engines, summarise, owners)
    observed = evaluate(np.ones((1, n_weights)))
    observed_batch = engines[0](
        np.ones((1, len(units))), False, summarise.skew_corrected
    )
    if options.invert:
        shifts = Shifts.of(
            sample,
            np.ones(k, dtype=bool),
            observed_batch,
            lambda s: multiplied_engines(s, units, True)[0],
        )
        evaluate = partial(evaluate, shifts=shifts)
    job = Job(
        ready(evaluate),
        k * k if summarise.needs_cov else k,
        len(units),
    )
    points = draws.WEBB if webb else draws.RADEMACHER
    enumerated = n_weights < 40 and len(points) ** n_weights <= options.n_resamples
    if enumerated:
        patterns = draws.all_wild_weights(points, n_weights)[1:]
        job = replace(job, given=patterns, n_draws=len(patterns))
    else:
        draw = partial(draws.wild_weights, points, n_weights)
        job = replace(job, draw=draw, n_draws=options.n_resamples)

    scored = len(sample.linear_blocks) < len(sample.blocks)
    name = "score bootstrap" if scored else "wild bootstrap"
    name += " (Webb)" if webb else " (Rademacher)"
    name += "" if owners is None else " by stratum"
    return Scheme(
        "sign flips" if flips else name,
        [job],
        observed,
        observed_batch,
        random=not enumerated,
        enumerated=enumerated,
        few_units=webb,
    )


def _small_strata(sample: Sample, units: Units) -> Ints | None:
    """Each unit's stratum, if strata are so small that each must have one weight.

    The two residuals of a matched pair mirror each other. Separate weights would
    cancel half of the pairs in each draw, and the test would reject too often.
    """
    by_unit = None if sample.strata is None else value_by_unit(sample, sample.strata)
    if by_unit is None:
        return None
    owners, present = pd.factorize(by_unit[units.first])
    return owners if len(present) >= max(len(units) / 4, 4) else None


def _evaluate(
    engines: Sequence[Engine],
    summarise: Summariser,
    owners: Ints | None,
    weights: Floats,
    shifts: Shifts | None = None,
) -> Arrays:
    if owners is not None:
        weights = weights.take(owners, axis=1)
    joint = engines[0](weights, summarise.needs_cov, summarise.skew_corrected)
    observed_batch = deepcopy(replace(joint, cov=None))
    for engine in engines[1:]:
        some = engine(weights, False, summarise.skew_corrected)
        for name, values in vars(some).items():
            if getattr(observed_batch, name) is not None:
                getattr(observed_batch, name)[:, np.sort(engine.positions)] = values
    return summarise(joint, observed_batch) | (
        {"terms": shifts(weights, observed_batch)} if shifts else {}
    )
