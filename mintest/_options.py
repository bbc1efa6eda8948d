"""The options that every entry point takes, checked once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from mintest._common import Floats, check_choice, listing, suggest

RESAMPLING = ("bootstrap", "wild", "permutation", "subsample")
GlobalFunction = Callable[[Floats, Floats], float]

# The methods that use each option; any other method would ignore it.
_USED_BY = {
    "n_resamples": RESAMPLING,
    "rng": RESAMPLING,
    "add_one": RESAMPLING,
    "n_jobs": RESAMPLING,
    "progress": RESAMPLING,
    "resamples": ("bootstrap", "permutation"),
    "permute": ("permutation",),
    "prepivot": ("permutation",),
    "subsample_size": ("subsample",),
}


@dataclass(frozen=True)
class Options:
    """The user's options, with the defaults filled in."""

    small_sample: bool
    method: str = "asymptotic"
    alternative: Any = "two-sided"
    alpha: float = 0.05
    global_test: str | GlobalFunction | None = "auto"
    split: str = "hypotheses"
    n_resamples: int = 9999
    rng: int | np.random.Generator | None = None
    resamples: Iterable[Any] | None = None
    add_one: bool = True
    permute: str | None = None
    prepivot: int | None = None
    subsample_size: int | Callable[[int], float] | None = None
    n_jobs: int | None = None
    progress: bool | None = None

    @property
    def global_function(self) -> GlobalFunction | None:
        """The user's own global statistic, if `global_test` is one."""
        return self.global_test if callable(self.global_test) else None


def read_options(given: Mapping[str, Any], *, small_sample: bool) -> Options:
    """Check the keyword arguments; `small_sample` is the entry point's default."""
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            raise TypeError(f"There is no option {name!r}. {suggest(name, known)}")
    # None asks for the default, except that it turns the global test off.
    chosen = {
        name: value
        for name, value in given.items()
        if value is not None or name == "global_test"
    }
    options = Options(**{"small_sample": small_sample, **chosen})
    _check_values(options)
    _check_all_are_used(options, set(chosen))
    return options


def check_alpha(alpha: object) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1, such as 0.05; got {alpha!r}."
        )


def check_count(option: str, value: object, least: int = 1) -> None:
    if not _is_whole(value) or int(value) < least:  # type: ignore[call-overload]
        raise ValueError(
            f"{option} must be a whole number, at least {least}; got {value!r}."
        )


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check_values(options: Options) -> None:
    check_choice("method", options.method, ("asymptotic", "bonferroni", *RESAMPLING))
    check_choice("split", options.split, ("hypotheses", "tests"))
    if not callable(options.global_test):
        check_choice(
            "global_test", options.global_test, ("auto", "wald", "sum", "squares", None)
        )
    check_alpha(options.alpha)
    check_count("n_resamples", options.n_resamples)
    if options.prepivot is not None:
        check_count("prepivot", options.prepivot, least=19)
    if not (options.subsample_size is None or callable(options.subsample_size)):
        check_count("subsample_size", options.subsample_size, least=2)
    if not isinstance(options.rng, np.random.Generator | None):
        check_count("rng, unless it is a numpy Generator,", options.rng, least=0)
    if options.n_jobs is not None and not (
        _is_whole(options.n_jobs) and options.n_jobs
    ):
        raise ValueError(
            f"n_jobs must count workers, or be -1 for all; got {options.n_jobs!r}."
        )
    if not isinstance(options.permute, str | None):
        raise TypeError(
            "permute must be the name of the treatment column; "
            f"got a {type(options.permute).__name__}."
        )
    for name in ("small_sample", "add_one", "progress"):
        value = getattr(options, name)
        if not isinstance(value, bool | np.bool_ | None):
            raise TypeError(f"{name} must be True or False; got {value!r}.")


def _check_all_are_used(options: Options, given: set[str]) -> None:
    for name, methods in _USED_BY.items():
        if name in given and options.method not in methods:
            raise ValueError(
                f"method={options.method!r} does not use {name}. Leave {name} out, "
                f"or choose a method that does: {listing(methods)}."
            )
    if "resamples" in given:
        unused = given & (
            {"n_resamples"} if options.prepivot else {"n_resamples", "rng"}
        )
        if unused:
            raise ValueError(
                f"resamples already fixes the draws, so {min(unused)} would be "
                "ignored. Leave one of them out."
            )
