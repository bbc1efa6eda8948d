"""Past a limit, a call is refused before it allocates; below one, memory is bounded."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import mintest

CAPPED = """
import resource, numpy as np, pandas as pd, mintest
n = 200_000
rng = np.random.default_rng(0)
data = pd.DataFrame({"y": rng.normal(size=n), "arm": np.arange(n) % 2})
data = data.assign(group=np.arange(n) // 2 % 6000, block=np.arange(n) // 2 % 500)
data["row"] = np.arange(n)
with open("/proc/self/statm") as status:
    in_use = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30, in_use + 2**30))

def effects(formula="y ~ 1", **options):
    return lambda: mintest.treatment_effects(formula, data, "arm", **options)

for call in (
    lambda: mintest.from_estimates(np.ones(50_000), np.broadcast_to(1, (50_000,) * 2)),
    effects(by="group"),
    effects("y ~ C(group)"),
    effects(by="block", cluster="row", method="bootstrap"),
    effects(method="wild", n_resamples=10**10),
    effects(method="permutation", prepivot=3000),
):
    try:
        call()
    except ValueError as error:
        print("refused" if "limit" in str(error) or "too many" in str(error) else error)
"""


def test_calls_past_the_limits_are_refused_within_a_gigabyte():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["refused"] * 6, done.stderr


def subgroups(n_rows, n_groups):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["a", "b", "c"])
    data = data.assign(
        arm=np.arange(n_rows) % 2, group=rng.integers(n_groups, size=n_rows)
    )
    return data.assign(cluster=np.arange(n_rows) // 3)


def test_many_subgroups_need_no_array_of_hypotheses_by_rows():
    data = subgroups(150_000, 100)
    tracemalloc.start()
    mintest.treatment_effects(
        "a + b + c ~ 1", data, "arm", by="group", method="bonferroni"
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 150_000 * 8 / 2


def test_slices_of_the_units_add_up_to_the_whole_sandwich(monkeypatch):
    def covariances():
        data = subgroups(400, 3)
        return [
            mintest.treatment_effects(
                "a + b ~ c", data, "arm", by="group", cluster=c
            ).cov_params()
            for c in (None, "cluster")
        ]

    whole = covariances()
    monkeypatch.setattr("mintest._covariance.sandwich._SLICE_NUMBERS", 100)
    assert_allclose(covariances(), whole, atol=1e-15)
