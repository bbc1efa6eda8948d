"""The draws hold no array of rows by hypotheses squared."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import mintest
from tests.resampling.routes import expecting

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")


def peak_mb(formula, data, **options):
    tracemalloc.start()
    try:
        mintest.treatment_effects(formula, data, "arm", n_resamples=3, **options)
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("route", ["PermutedFWL", "PermutedLin"])
def test_a_wald_test_of_many_outcomes(route):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 151)))
    data = data.add_prefix("y").assign(arm=np.arange(3000) % 2)
    formula = " + ".join(data.columns[1:-1]) + " ~ y0"
    options = {"global_test": "wald", "interact": route == "PermutedLin"}
    with expecting(route):
        peak = peak_mb(formula, data, method="permutation", **options)
    assert peak < 130  # every row's products of two outcomes would take 260


def test_a_wild_bootstrap_of_small_clusters_across_subgroups():
    rows = np.arange(6000)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 2)))
    data = data.add_prefix("y").assign(arm=rows // 2 % 2, pair=rows // 2, g=rows // 100)
    options = {"cluster": "pair", "by": "g", "subgroups": "differences"}
    with expecting("WildClusters"):
        peak = peak_mb("y0 ~ y1", data, method="wild", global_test=None, **options)
    assert peak < 100  # clusters by contrasts by regressors would take 160
