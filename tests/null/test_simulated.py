"""The shortcuts in counting draws, against ranking and weighing every value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mintest


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("add_one", [True, False])
@pytest.mark.parametrize("importance", [None, {"y0": 3, "y1": 0.5, "y2": 1.0001}])
def test_ranks_and_least_pvalues_among_many_ties(importance, add_one):
    events = np.random.default_rng(0).random((40, 90)) < 0.3
    data = pd.DataFrame(events * 1.0).add_prefix("y").assign(arm=np.arange(40) % 2)
    law = mintest.treatment_effects(
        " + ".join(data.columns[:-1]) + " ~ 1",
        data,
        "arm",
        method="permutation",
        n_resamples=499,
        rng=0,
        add_one=add_one,
        **({"importance": importance} if importance else {}),
    )._record.law
    first = 0 if add_one else 1
    values = law.statistics.T
    at_least = values[:, None, first:] >= values[:, :, None] - 1e-7
    assert_array_equal(law._ranks, at_least.sum(axis=-1))
    backwards = law._every_weighted_p[law.order[::-1], first:]
    assert_array_equal(law._smallest, np.minimum.accumulate(backwards)[::-1])
