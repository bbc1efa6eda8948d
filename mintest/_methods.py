"""The one table of methods: what each needs, uses and builds."""

from functools import partial

from mintest._core.options import Method
from mintest._null.asymptotic.integrated import asymptotic_law
from mintest._resampling.resample import cannot_resample, resample
from mintest._resampling.schemes import bootstrap, permutation, wild

_DRAWS = ("n_resamples", "rng", "add_one", "n_jobs", "progress", "strata")

_TABLE = (
    # Its law is that of a sample with no sign of trouble; `_automatic` has the rest.
    Method(
        name="auto",
        title="asymptotic",
        law=asymptotic_law,
        uses=("n_resamples", "rng", "n_jobs", "progress", "strata"),
        automatic=True,
    ),
    Method(
        name="asymptotic",
        title="asymptotic",
        law=asymptotic_law,
    ),
    Method(
        name="bonferroni",
        title="Bonferroni-Holm",
        law=asymptotic_law,
        bound="bonferroni",
    ),
    Method(
        name="sidak",
        title="Holm-Šidák",
        law=asymptotic_law,
        bound="sidak",
    ),
    Method(
        name="simes",
        title="Simes-Hommel",
        law=asymptotic_law,
        bound="simes",
    ),
    Method(
        name="bootstrap",
        title="pairs bootstrap",
        law=partial(resample, bootstrap.bootstrap),
        obstacle=partial(cannot_resample, of_scheme=bootstrap.cannot_bootstrap),
        uses=(*_DRAWS, "resamples"),
        resamples=True,
        refits=True,
        distinct_units=bootstrap.distinct_units,
    ),
    Method(
        name="wild",
        title="wild bootstrap",
        law=partial(resample, wild.wild),
        obstacle=cannot_resample,
        uses=_DRAWS,
        resamples=True,
        leverages=True,
    ),
    Method(
        name="permutation",
        title="permutation test",
        law=partial(resample, permutation.permutation),
        obstacle=partial(cannot_resample, of_scheme=permutation.cannot_permute),
        uses=(*_DRAWS, "resamples", "permute", "prepivot", "invert"),
        resamples=True,
        refits=True,
        permutes=True,
    ),
    Method(
        name="subsample",
        title="subsampling",
        law=partial(resample, bootstrap.subsample),
        obstacle=partial(cannot_resample, of_scheme=bootstrap.cannot_subsample),
        uses=(*_DRAWS, "subsample_size"),
        resamples=True,
        refits=True,
        distinct_units=bootstrap.subsample_size,
    ),
)
METHODS: dict[str, Method] = {method.name: method for method in _TABLE}
