"""A result as a maketables column."""

import numpy as np
import pytest

from mintest._core.labels import Label
from mintest._report.maketables import (
    coefficient_table,
    dependent_variable,
    table_statistic,
)
from tests.report.helpers import experiment, view


@pytest.mark.parametrize(
    ("family", "heading", "first_row"),
    [
        (view([Label("C(a)[T.1]", "y", None, "a", ("1", "0"))]), "y", "C(a)[T.1]"),
        (view([Label("treat", "y1"), Label("treat", "y2")]), "treat", "y1"),
        (
            view([Label("C(a)[T.1]", "y", None, "a", ("1", "0")), Label("x", "z")]),
            "Estimate",
            "y, a, 1 vs 0",
        ),
        (experiment(subgroups=(0, 1)), "coins", "spending, female = 0, 25 vs 0"),
        (view(["a", "b"]), "Estimate", "a"),
    ],
)
def test_rows_are_distinct_strings(family, heading, first_row):
    table = coefficient_table(family)
    assert table.index.is_unique
    assert table.index[0] == first_row
    assert dependent_variable(family) == heading


def test_p_is_the_step_down_and_intervals_are_simultaneous():
    row = coefficient_table(view(["a"])).loc["a"]
    assert row[:4].to_dict() == {"b": 1.5, "se": 0.5, "t": 3.0, "p": 0.009}
    assert row[["ci95l", "ci95u"]].tolist() == [0, 3]


@pytest.mark.parametrize(
    ("nobs", "shown"), [(1200, 1200), ([900, 1200], "900 to 1,200"), (np.nan, None)]
)
def test_the_number_of_observations(nobs, shown):
    assert table_statistic(view(["a", "b"], {"nobs": nobs}), "N") == shown
