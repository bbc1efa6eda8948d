"""Resampling as a user meets it: known answers, the draws, seeds and bad input."""

import itertools
import signal
import subprocess
import sys
import threading
import time
from collections import Counter

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import mintest
from mintest import MintestWarning, treatment_effects
from mintest._resampling import runner
from mintest._resampling.engines import engine
from mintest._resampling.schemes import draws

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
METHODS = ["bootstrap", "wild", "permutation", "subsample"]


def trial(n=120, arms=2, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y1", "y2", "y3", "x"])
    data["g"] = np.arange(n) // 3
    data["arm"] = data.g % arms
    data["y1"] += 0.5 * data.arm
    return data


def words(result):
    return " ".join(result.summary().as_text().split())


def matching_donations(data, formula, treatment):
    state, n = np.random.RandomState(5489), len(data)
    samples = (np.floor(state.random_sample(n) * n) for _ in range(3000))
    return treatment_effects(
        formula, data, treatment, method="bootstrap", resamples=samples, add_one=False
    )


def test_the_papers_table_of_matching_ratios(reference_data):
    result = matching_donations(reference_data("karlan_list"), "amount ~ 1", "ratio")
    table = result.summary_frame(monotone=False).assign(closed=result.closed())
    columns = ["estimate", "pvalue", "minp", "closed", "first_step", "step_down"]
    expected = [
        [0.1234, 0.2627, 0.2627, 0.3530, 0.5590, 0.2627],
        [0.2129, 0.0477, 0.1300, 0.2260, 0.1367, 0.1367],
        [0.1245, 0.2060, 0.3540, 0.3530, 0.4713, 0.3540],
    ]
    assert_array_equal(table[columns].round(4), expected)
    overall = [result.global_statistic, result.global_pvalue, result.global_first_step]
    assert_array_equal(np.round(overall, 4), [4.2667, 0.2260, 0.5053])


def test_the_papers_table_of_four_outcomes(reference_data):
    data = reference_data("karlan_list").eval("amountmat = amount * (1 + ratio)")
    formula = "gave + amount + amountmat + amountchange ~ 1"
    result = matching_donations(data, formula, "treatment")
    table = result.summary_frame(monotone=False).assign(closed=result.closed())
    expected = [
        [0.0042, 0, 0, 0.1497, 0],
        [0.1536, 0.0500, 0.0970, 0.3903, 0.1527],
        [2.0876, 0, 0, 0.0510, 0],
        [6.3306, 0.7200, 0.7200, 0.7200, 0.9840],
    ]
    columns = ["estimate", "pvalue", "minp", "closed", "first_step"]
    assert_array_equal(table[columns].round(4), expected)
    assert (round(result.global_statistic, 1), result.global_pvalue) == (481.6, 0)


def test_mtept_agrees_with_multtest(reference_data):
    result = treatment_effects(
        "E1 + E2 + E3 + E4 ~ 1",
        reference_data("multcomp_mtept"),
        "treatment",
        method="permutation",
        rng=0,
    )
    # Three standard errors of two runs of 10,000 draws, and the rounding of theirs.
    expected = np.array([0.035, 0.035, 0.21, 0.035])
    tolerance = 3 * np.sqrt(2 * expected * (1 - expected) / 1e4) + [
        5e-4,
        5e-4,
        5e-3,
        5e-4,
    ]
    assert (np.abs(result.summary_frame().minp - expected) <= tolerance).all()


ILLINOIS = [
    {"druguse": 0.846, "physician": 0.851, "hospital": 0.846},
    {
        "sickdays": 0.997,
        "hrsworked50": 0.997,
        "jobsatisf1": 0.744,
        "jobsatisf2": 0.997,
        "mgmtsafety": 0.001,
        "happywork": 0.996,
        "presenteeism": 0.997,
        "productive": 0.929,
        "promotion": 0.996,
        "jobsearch1": 0.096,
        "jobsearch2": 0.906,
    },
]


@pytest.mark.parametrize("published", ILLINOIS)
def test_illinois_agrees_with_wyoung(reference_data, published):
    result = treatment_effects(
        " + ".join(f"{name}_0717" for name in published) + " ~ 1",
        reference_data("illinois_surveys"),
        "treat",
        cov_type="HC1",
        method="bootstrap",
        rng=0,
    )
    assert_allclose(result.summary_frame().minp, list(published.values()), atol=0.02)


@pytest.mark.parametrize("add_one", [True, False])
@pytest.mark.parametrize(("alternative", "count"), [("two-sided", 2), ("greater", 1)])
def test_a_small_sample_is_enumerated_and_ties_survive_rounding(
    add_one, alternative, count
):
    data = {"y": np.array([1, 2, 3, 4, 11, 12, 13, 14]) / 7, "arm": [0] * 4 + [1] * 4}
    result = treatment_effects(
        "y ~ 1",
        data,
        "arm",
        method="permutation",
        add_one=add_one,
        alternative=alternative,
    )
    frame = result.summary_frame()[["pvalue", "minp", "first_step", "step_down"]]
    assert (frame == count / 70).all(axis=None)
    assert result.pvalue == count / 70
    assert result.seed is None


def test_enumeration_of_three_arms_tests_each_pair_among_its_own_units():
    data = pd.DataFrame(
        {"y": [1, 2.5, 4, 3, 7, 9, 50, 61, 80], "arm": np.repeat([0, 1, 2], 3)}
    )
    result = treatment_effects("y ~ 1", data, "arm", method="permutation")
    for arm, found in zip((1, 2), result.summary_frame().pvalue, strict=True):
        expected = stats.permutation_test(
            (data.y[data.arm == arm], data.y[data.arm == 0]),
            lambda a, b: abs(stats.ttest_ind(a, b, equal_var=False).statistic),
            alternative="greater",
        )
        assert found == pytest.approx(expected.pvalue)


def test_three_arms_from_fits_are_permuted_as_in_treatment_effects():
    data = trial(arms=3)
    options = {"method": "permutation", "n_resamples": 199, "rng": 0, "add_one": False}
    fits = [
        smf.ols(f"{y} ~ C(arm) + x", data).fit(cov_type="HC2") for y in ("y1", "y2")
    ]
    from_fits = mintest.combined_test(fits, "arm", permute="arm", **options)
    direct = treatment_effects("y1 + y2 ~ x", data, "arm", **options)
    assert_allclose(
        from_fits.summary_frame().astype(float), direct.summary_frame().astype(float)
    )


def test_means_are_permuted_by_flipping_signs():
    y = np.random.default_rng(0).normal(0.9, 1, size=9)
    signs = np.array(list(itertools.product([1, -1], repeat=9)))
    flipped = np.abs(stats.ttest_1samp(signs * (y - 0.2), 0, axis=1).statistic)
    result = mintest.mean_test(y, 0.2, method="permutation")
    assert result.pvalue == np.mean(flipped >= flipped[0] - 1e-9)


@pytest.mark.parametrize("size", [10, 400])
def test_permutations_keep_each_stratums_count(monkeypatch, size):
    stratum = np.repeat([1, 0], size)
    arm = np.concatenate([np.arange(size) < share * size for share in (0.2, 0.8)]) * 1
    data = {
        "y": np.random.default_rng(0).normal(size=2 * size),
        "arm": arm,
        "s": stratum,
    }
    seen, original = [], engine.Engine.__call__
    monkeypatch.setattr(
        engine.Engine, "__call__", lambda m, d, *c: seen.append(d) or original(m, d, *c)
    )
    treatment_effects(
        "y ~ 1", data, "arm", strata="s", method="permutation", n_resamples=200
    )
    assigned = np.vstack(seen).reshape(-1, 2, size)  # units are sorted by stratum
    assert len(np.unique(assigned, axis=0)) > 150
    assert (assigned.sum(axis=2) == [0.2 * size, 0.8 * size]).all()


def test_whole_clusters_move():
    data = trial(n=24)  # eight clusters of three
    result = treatment_effects("y1 ~ 1", data, "arm", cluster="g", method="permutation")
    means = data.groupby("g").mean()
    by_means = treatment_effects("y1 ~ 1", means, "arm", method="permutation")
    assert result.pvalue == by_means.pvalue
    assert (result.pvalue * 70) % 1 == pytest.approx(0)


@pytest.mark.parametrize("large", [0, 256], ids=["by thresholds", "by sorting"])
def test_every_arrangement_is_equally_likely(large, monkeypatch):
    monkeypatch.setattr(draws, "_LARGE_GROUP", large)
    labels, groups = np.array([0, 0, 1, 2, 0, 1, 1]), np.array([0, 0, 0, 0, 1, 1, 1])
    drawn = draws.shuffler(labels, groups)(np.random.default_rng(0), 36_000)
    counts = Counter(map(tuple, drawn))
    assert set(counts) == set(map(tuple, draws.all_assignments(labels, groups)))
    assert len(counts) == 12 * 3 == draws.count_assignments(labels, groups)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_equal_keys_do_not_change_the_counts(monkeypatch):
    class Coarse(np.random.SFC64):
        def random_raw(self, size):
            return super().random_raw(size) & np.uint64(0x0000_01FF_0000_01FF)

    monkeypatch.setattr(np.random, "SFC64", Coarse)
    labels = np.arange(600) % 3
    drawn = draws.shuffler(labels, 0 * labels)(np.random.default_rng(0), 50)
    assert (np.sort(drawn, axis=1) == np.sort(labels)).all()


@pytest.mark.parametrize("method", ["bootstrap", "subsample"])
def test_collapsed_rows_are_drawn_as_often_as_the_rows_would_be(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(3, size=(900, 3)), columns=["y", "s", "arm"])
    jittered = data.assign(y=data.y + rng.normal(size=900) * 1e-6)
    found, expected = (
        treatment_effects(
            "y ~ 1", d, "arm", strata="s", method=method, rng=0, n_resamples=3999
        )
        for d in (data, jittered)
    )
    tolerance = 3 * np.sqrt(2 * 0.25 / 4000)
    assert_allclose(
        found.summary_frame().pvalue, expected.summary_frame().pvalue, atol=tolerance
    )


def test_four_clusters_under_the_wild_bootstrap():
    data = trial().assign(g=np.arange(120) // 30, arm=np.arange(120) // 30 % 2)
    with pytest.warns(MintestWarning, match="4 clusters"):
        result = treatment_effects("y1 ~ x", data, "arm", cluster="g", method="wild")
    assert "Webb" in words(result) and "1,296" in words(result)
    assert (
        6 / 1296 <= result.pvalue < 1
    )  # the six constant patterns tie with the sample


def test_one_large_effect_among_a_hundred_is_found_with_999_draws():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 100))).add_prefix("y")
    formula = " + ".join(data) + " ~ 1"
    data["arm"] = np.arange(200) % 2
    data["y0"] += data.arm
    result = treatment_effects(
        formula, data, "arm", method="permutation", n_resamples=999, rng=0
    )
    assert result.summary_frame().reject.iloc[0]
    assert result.conf_int().lower.iloc[0] > 0


def run(method, **options):
    options = {"n_resamples": 2500, "rng": 7} | options
    result = treatment_effects(
        "y1 + y2 ~ x", trial(arms=3), "arm", method=method, **options
    )
    return result.summary_frame().assign(
        overall=result.global_pvalue, closed=result.closed()
    )


@pytest.mark.parametrize("method", METHODS)
def test_one_seed_gives_one_answer(method, monkeypatch):
    np.random.seed(0)  # noqa: NPY002
    expected = run(method)
    assert np.random.random() == np.random.RandomState(0).random()  # noqa: NPY002
    assert not run(method, rng=8).equals(expected)
    assert_frame_equal(run(method, n_jobs=2), expected, check_exact=True)
    monkeypatch.setattr(engine, "BATCH_NUMBERS", 9000)
    assert_frame_equal(run(method), expected, check_exact=True)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_other_backends_give_the_same_numbers(backend):
    for method in METHODS:
        expected = run(method)
        with joblib.parallel_config(backend=backend):
            assert_frame_equal(run(method, n_jobs=2), expected, check_exact=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [3, 30])
def test_a_seed_gives_one_result_however_strata_are_spelled(method, size):
    data = trial().assign(s=np.arange(120) // size, arm=np.arange(120) % 2)
    spelled = data.assign(s=(data.s * 7 % 41).map("site {}".format))
    method = "wild" if size == 3 and method != "permutation" else method
    options = {"strata": "s", "method": method, "rng": 1, "n_resamples": 299}
    frames = [
        treatment_effects("y2 ~ 1", d, "arm", **options).summary_frame()
        for d in (data, spelled)
    ]
    assert_frame_equal(*frames)


@pytest.mark.parametrize("method", METHODS)
def test_threads_give_the_same_numbers_and_hand_blas_back(method, monkeypatch):
    expected, threads, task = run(method, n_jobs=1), set(), runner._task
    monkeypatch.setattr(runner, "_FEWEST_TO_SHARE", 0)
    monkeypatch.setattr(
        runner, "_task", lambda *a: threads.add(threading.get_ident()) or task(*a)
    )
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        assert_frame_equal(run(method), expected, check_exact=True)
        assert threadpool_info() == before
    assert threads and threading.get_ident() not in threads


def test_a_dask_cluster_gives_the_same_numbers():
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        for method in METHODS:
            expected = run(method)
            with joblib.parallel_config(backend="dask"):
                assert_frame_equal(run(method), expected, check_exact=True)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 0


@pytest.mark.parametrize("rng", [None, np.random.default_rng(0)])
def test_the_kept_seed_gives_the_result_again(rng):
    options = {"method": "wild", "n_resamples": 199}
    result = treatment_effects("y1 + y2 ~ x", trial(), "arm", rng=rng, **options)
    again = treatment_effects("y1 + y2 ~ x", trial(), "arm", rng=result.seed, **options)
    assert_frame_equal(result.summary_frame(), again.summary_frame())
    assert str(result.seed) in words(result)


ENDLESS = """
import itertools, numpy as np, mintest
rng = np.random.default_rng(0)
def resamples():
    for number in itertools.count():
        if number == 2000:
            print("running", flush=True)
        yield rng.integers(300, size=300)
try:
    data = rng.normal(size=(300, 2))
    mintest.mean_test(data, method="bootstrap", resamples=resamples(), n_jobs={})
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_run(n_jobs):
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", start + ENDLESS.format(n_jobs)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120)[0] == "stopped\n"
        finally:
            process.kill()


def test_the_progress_bar_shows_only_when_wanted(capsys):
    run("wild")
    assert capsys.readouterr().err == ""
    run("wild", progress=True)
    assert "2500/2500" in capsys.readouterr().err


def test_degenerate_draws_count_as_extreme_and_are_reported():
    data = trial(n=40).assign(arm=[1] * 3 + [0] * 37)
    resamples = np.random.default_rng(0).integers(40, size=(400, 40))
    thin = ((resamples < 3).sum(axis=1) < 2).sum()
    data["y1"] += 1000 * data.arm
    with pytest.warns(MintestWarning, match=f"In {thin} of 400 draws"):
        result = treatment_effects(
            "y1 ~ 1", data, "arm", method="bootstrap", resamples=resamples
        )
    assert result.pvalue == (thin + 1) / 401


def test_too_few_distinct_units_change_the_global_test():
    data = np.random.default_rng(0).normal(size=(30, 12))
    with pytest.warns(MintestWarning, match="19 distinct rows.*'squares'"):
        result = mintest.mean_test(data, method="bootstrap", n_resamples=99)
    assert result.global_test == "squares"


def test_too_few_draws_to_reach_alpha():
    with pytest.warns(MintestWarning, match="Raise n_resamples"):
        treatment_effects("y1 ~ 1", trial(), "arm", method="wild", n_resamples=9)
    with pytest.warns(MintestWarning, match="none can reach alpha"):
        treatment_effects("y1 ~ 1", trial(n=6), "arm", method="permutation")


DATA = trial().assign(pair=np.arange(120) // 6, mixed=np.arange(120) % 2)
FIT = smf.ols("y1 ~ arm + x", DATA)


def effects(treatment="arm", **options):
    return lambda: treatment_effects("y1 ~ x", DATA, treatment, **options)


def fit(hypotheses="arm", covariance=(), **options):
    return lambda: FIT.fit(*covariance).combined_test(hypotheses, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mintest.from_estimates([1], [[1]], method="wild"), "asymptotic"),
        (fit(method="permutation"), "permute="),
        (fit(method="permutation", permute="amr"), "Did you mean 'arm'"),
        (fit(None, method="permutation", permute="arm"), "'x'.*does not depend"),
        (fit(covariance=("pinv", "HAC", {"maxlags": 2}), method="bootstrap"), "HAC"),
        (effects("mixed", cluster="g", method="permutation"), "'mixed' varies inside"),
        (
            effects(cluster="g", strata="pair", method="bootstrap"),
            "'wild' or.*'permutation'",
        ),
        (
            effects(cluster="g", strata="pair", method="subsample"),
            "'wild' or.*'permutation'",
        ),
        (
            effects(cluster="g", strata="mixed", method="bootstrap"),
            "span several strata",
        ),
        (
            effects(method="bootstrap", resamples=np.zeros((5, 119), int)),
            "120 positions",
        ),
        (effects(method="bootstrap", resamples=[np.arange(1, 121)]), "from 0 to 119"),
        (effects(method="bootstrap", resamples=[np.arange(120) / 2]), "whole numbers"),
        (effects(method="bootstrap", resamples=[]), "empty"),
        (
            effects(method="bootstrap", cluster="g", resamples=[np.arange(120)]),
            "40 positions",
        ),
        (
            effects(method="permutation", resamples=[np.zeros(120, int)]),
            "not a permutation",
        ),
        (
            effects(method="bootstrap", resamples=[np.arange(120)], rng=1),
            "rng would be",
        ),
        (effects(method="subsample", subsample_size=120), "less than the 120 rows"),
        (effects(method="wild", prepivot=99), "does not use prepivot"),
        (effects(method="permutation", permute="arm"), "permute is for fits"),
        (effects(method="asymptotic", n_resamples=99), "does not use n_resamples"),
        (effects(method="wild", n_resamples=10**9), "the limit is"),
        (effects(method="wild", rng=-1), "rng"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
