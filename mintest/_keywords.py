"""From an entry point's keyword arguments to checked `Options`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

import numpy as np

from mintest._core.messages import (
    check_alpha,
    check_choice,
    check_count,
    is_whole,
    listing,
    suggest,
)
from mintest._core.options import Correction, GlobalTest, Options, Split
from mintest._methods import METHODS

_P = ParamSpec("_P")
_R = TypeVar("_R")


def suggesting(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer a misspelt keyword with the nearest true one, which Python does not."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _R:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{function.__name__} has no option {name!r}. "
                    f"{suggest(name, (n for n in known if n != 'self'))}"
                )
        return function(*args, **keywords)

    return checked


def read_options(
    arguments: Mapping[str, Any], *, small_sample: bool, method: str = "asymptotic"
) -> Options:
    """Pick out and check the options; the keywords are the entry point's defaults."""
    names = {field.name for field in fields(Options)} - {"given"}
    # None asks for the default, except that it turns the global test off.
    given = {
        name: value
        for name, value in arguments.items()
        if name in names and (value is not None or name == "global_test")
    }
    declared = callable(given.get("resamples"))
    check_choice(
        "method", method := given.pop("method", "auto" if declared else method), METHODS
    )
    if given.get("invert") is False:
        del given["invert"]
    if (declared or "invert" in given) and METHODS[method].automatic:
        method = "permutation"
        given = {"rng": 0} | given if declared or "resamples" not in given else given
    if "graph" in given and given.get("global_test", "auto") == "auto":
        given["global_test"] = None
    if "corrections" in given:
        given["corrections"] = _read_corrections(given["corrections"])
    filled = {"small_sample": small_sample, **given, "given": frozenset(given)}
    options = Options(METHODS[method], **filled)
    _check_values(options)
    _check_graph_stands_alone(options)
    _check_all_are_used(options)
    return options


def _read_corrections(given: Any) -> tuple[Correction, ...]:
    if not isinstance(given, str | list | tuple | set | frozenset):
        raise TypeError(f"corrections must be a list, such as ['skew']; got {given!r}.")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        check_choice("corrections", name, get_args(Correction))
    return tuple(name for name in get_args(Correction) if name in names)


def _check_values(options: Options) -> None:
    check_choice("split", options.split, get_args(Split))
    if not callable(options.global_test):
        check_choice("global_test", options.global_test, (*get_args(GlobalTest), None))
    check_alpha(options.alpha)
    check_count("n_resamples", options.n_resamples)
    if options.prepivot is not None:
        check_count("prepivot", options.prepivot, least=19)
    if not (options.subsample_size is None or callable(options.subsample_size)):
        check_count("subsample_size", options.subsample_size, least=2)
    if not isinstance(options.rng, np.random.Generator | None):
        check_count("rng, unless it is a numpy Generator,", options.rng, least=0)
    if options.n_jobs is not None and not (is_whole(options.n_jobs) and options.n_jobs):
        raise ValueError(
            f"n_jobs must count workers, or be -1 for all; got {options.n_jobs!r}."
        )
    if not isinstance(options.permute, str | None):
        raise TypeError(
            "permute must be the name of the treatment column; "
            f"got a {type(options.permute).__name__}."
        )
    for name in ("small_sample", "add_one", "progress", "logical", "invert"):
        value = getattr(options, name)
        if not isinstance(value, bool | np.bool_ | None):
            raise TypeError(f"{name} must be True or False; got {value!r}.")


def _check_graph_stands_alone(options: Options) -> None:
    conflicts = {
        "importance": options.importance is not None,
        "tiers": options.tiers is not None,
        "global_test": options.global_test is not None,
        "split": options.split != "hypotheses",
        "logical": options.logical,
    }
    for name, conflict in conflicts.items():
        if conflict and options.graph is not None:
            raise ValueError(
                "graph alone says how alpha is shared, and gives none to a global "
                f"test, so it cannot be used with {name}. Leave one of them out."
            )


def _check_all_are_used(options: Options) -> None:
    given = options.given
    if callable(options.resamples) and not options.method.permutes:
        raise ValueError(
            "A function in resamples assigns the treatment afresh, which "
            f"method={options.method.name!r} never does. Use method='permutation'."
        )
    if callable(options.resamples) and options.prepivot:
        raise ValueError(
            "prepivot needs the arms to keep their sizes, which a function in "
            "resamples need not do. Leave prepivot out."
        )
    for name in sorted(given):
        methods = [method.name for method in METHODS.values() if name in method.uses]
        if methods and name not in options.method.uses:
            raise ValueError(
                f"method={options.method.name!r} does not use {name}. Leave {name} "
                f"out, or choose a method that does: {listing(methods)}."
            )
    if options.corrections and options.method.automatic:
        raise ValueError(
            "method='auto' picks its own corrections. Leave corrections out, or name a "
            "method, such as 'asymptotic' or 'permutation'."
        )
    if "spread" in options.corrections and options.method.resamples:
        raise ValueError(
            "corrections=['spread'] changes degrees of freedom, which "
            f"method={options.method.name!r} does not use. Use method='asymptotic'."
        )
    if "skew" in options.corrections and options.prepivot:
        raise ValueError(
            "prepivot already allows for skewness. Leave out either it or 'skew'."
        )
    if options.invert and (options.corrections or options.prepivot):
        other = "corrections" if options.corrections else "prepivot"
        raise ValueError(
            f"invert=True inverts the test of the plain t, which {other} would change. "
            "Leave one of them out."
        )
    structure = "logical" if options.logical else "importance" * ("importance" in given)
    if options.method.bound == "simes" and structure:
        raise ValueError(
            f"method='simes' has no form with {structure}. Use method='asymptotic', "
            "'sidak' or 'bonferroni'."
        )
    if options.fixed_draws:
        unused = given & (
            {"n_resamples"} if options.prepivot else {"n_resamples", "rng"}
        )
        if unused:
            raise ValueError(
                f"resamples already fixes the draws, so {min(unused)} would be "
                "ignored. Leave one of them out."
            )
