"""What help(), an editor and inspect can see of the public interface."""

import doctest
import inspect
import re
from dataclasses import fields
from typing import get_args

import numpy as np
import pytest

import mintest
from mintest import results
from mintest._core.options import MethodName, Options
from mintest._methods import METHODS
from mintest._report.contents.table_options import TableOptions
from mintest._report.documents import Summary, Table

ENTRY_POINTS = [
    mintest.combined_test,
    mintest.treatment_effects,
    mintest.mean_test,
    mintest.from_estimates,
]
# Which options were set; one that only fits take; one that needs several results.
NOT_FOR_ALL = ("given", "strata", "arrange")
TABLES = [mintest.CombinedMinPTest.to_latex, mintest.summary_table]
PLANS = [mintest.power, mintest.sample_size]


@pytest.mark.parametrize(
    ("function", "options"),
    [*((f, Options) for f in ENTRY_POINTS), *((f, TableOptions) for f in TABLES)],
)
def test_every_option_is_in_the_signature(function, options):
    parameters = inspect.signature(function).parameters
    for field in fields(options):
        if field.name in NOT_FOR_ALL:
            continue
        assert parameters[field.name].kind is inspect.Parameter.KEYWORD_ONLY
        if field.name not in ("method", "small_sample"):
            assert parameters[field.name].default in (None, field.default)


@pytest.mark.parametrize("function", ENTRY_POINTS + TABLES + PLANS)
def test_a_misspelt_option_gets_its_suggestion(function):
    right = "caption" if function in TABLES else "alternative"
    with pytest.raises(TypeError, match=f"Did you mean '{right}'"):
        function(**{right[:-1]: None})


def test_none_asks_for_the_default():
    arguments = [2.0, 0.5], np.eye(2)
    nones = {
        f.name: None
        for f in fields(Options)
        if f.name not in ("global_test", *NOT_FOR_ALL)
    }
    result = mintest.from_estimates(*arguments, **nones)
    names = (f.name for f in fields(TableOptions) if f.name not in NOT_FOR_ALL)
    table = result.to_latex(**dict.fromkeys(names))
    assert table == mintest.from_estimates(*arguments).to_latex()


def test_the_choices_of_method_are_the_table():
    assert set(get_args(MethodName)) == set(METHODS)


@pytest.mark.parametrize("name", mintest.__all__)
def test_source_can_be_found(name):
    assert name in inspect.getsource(getattr(mintest, name))


def test_the_examples_of_methods_are_collected():
    found = {
        test.name for test in doctest.DocTestFinder().find(results) if test.examples
    }
    assert "mintest.results.CombinedMinPTest.conf_int" in found


def public_callables():
    found = [getattr(mintest, name) for name in mintest.__all__]
    yield from (mintest.Latex, mintest.datasets.load_rand_hie)
    yield from filter(inspect.isfunction, found)
    for owner in (mintest.CombinedMinPTest, Summary, Table):
        methods = inspect.getmembers(owner, inspect.isfunction)
        yield from (method for name, method in methods if not name.startswith("_"))


@pytest.mark.parametrize(
    "function", list(public_callables()), ids=lambda f: f.__qualname__
)
def test_each_argument_has_one_entry_and_none_is_stale(function):
    text = inspect.getdoc(function)
    sections = re.split(r"^(.+)\n-{3,}\n", text, flags=re.MULTILINE)
    described = [
        name
        for title, body in zip(sections[1::2], sections[2::2], strict=True)
        if title.endswith("Parameters")
        for names in re.findall(r"^(\S.*?) : .+\n    \S", body, flags=re.MULTILINE)
        for name in names.split(", ")
    ]
    taken = inspect.signature(function).parameters.keys() - {"self"}
    assert sorted(described) == sorted(taken)
    assert not re.search(r"^\{\w+\}$", text, flags=re.MULTILINE)
