"""Choose the route that the engines take, and fail if another one ran."""

from contextlib import contextmanager
from itertools import chain

import pytest

from mintest._resampling.engines import engine, moments

ROUTES = {
    route.__name__: route
    for route in chain(engine.CELLS.values(), *engine.KERNELS.values())
}


@contextmanager
def expecting(*names):
    """Exactly these routes must give results. It yields a list that says, for each
    sandwich tried from moments, whether it kept its digits."""
    ran, sandwiches = set(), []

    def watched(call):
        def watch(self, *arguments):
            if (result := call(self, *arguments)) is not None:
                ran.add(type(self).__name__)
            return result

        return watch

    def sandwich(*arguments, call=moments.Moments.sandwich):
        result = call(*arguments)
        sandwiches.append(result is not None)
        return result

    with pytest.MonkeyPatch.context() as patch:
        for route in ROUTES.values():
            if "__call__" in vars(route):
                patch.setattr(route, "__call__", watched(route.__call__))
        patch.setattr(moments.Moments, "sandwich", sandwich)
        yield sandwiches
    assert ran == set(names), f"{ran} ran in place of {names}"


@contextmanager
def taking(name, settings=()):
    """Skip the routes that come before this one, and expect it alone to run.

    `settings` are constants of the engines' modules, by their dotted names.
    """
    route = ROUTES[name]
    with pytest.MonkeyPatch.context() as patch:
        for setting, value in dict(settings).items():
            patch.setattr(f"mintest._resampling.engines.{setting}", value)
        if route not in engine.CELLS.values():
            patch.setattr(engine, "CELLS", {})
        for draws, kernels in engine.KERNELS.items():
            if route in kernels:
                patch.setitem(engine.KERNELS, draws, kernels[kernels.index(route) :])
        with expecting(name) as sandwiches:
            yield sandwiches


# What large samples meet, brought down to the size of a test.
AS_IF_LARGE = [
    {
        "engine.LONGEST_CHUNK": 17,
        "engine.BATCH_NUMBERS": 1,
        "cells._LONGEST_RUN": 7,
        "by_arm._MOST_KEPT_PRODUCTS": 0,
        "indicators._MOST_KEPT_PRODUCTS": 0,
        "moments._PIECE_NUMBERS": 40,
    },
    {"engine.LARGE_STRATA": 0, "multipliers.FEW_STRATA": 0},
]


def by_each_route(names, run):
    """The results of the usual route, which must be the first named, and of each."""
    with expecting(names[0]):
        results = [run()]
    for name in names:
        for settings in [{}] * (name != names[0]) + AS_IF_LARGE:
            with taking(name, settings):
                results.append(run())
    return results
