"""HC2 and CR2 with their degrees of freedom, against R and against n by n matrices."""

import json
import tracemalloc
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mintest
from mintest._covariance import hotelling, leverage, projections

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "clubsandwich.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_agrees_with_clubsandwich(case):
    result = mintest.treatment_effects(
        f"{case['outcome']} ~ {' + '.join(case['controls'])}",
        pd.read_csv(REFERENCE / case["csv"]),
        case["treatment"],
        method="asymptotic",
        global_test="wald",
        **{option: case[option] for option in ("cluster", "strata", "weights", "by")},
    )
    frame = result.summary_frame()
    for column in ("estimate", "std_err", "pvalue"):
        assert_allclose(frame[column], case[column], rtol=1e-8)
    assert_allclose(result.cov_params(), case["cov"], rtol=1e-8, atol=1e-12)
    assert result.global_df == case["htz"]["df_num"]
    assert result.global_pvalue == pytest.approx(case["htz"]["pvalue"], rel=1e-8)


def test_litter_agrees_with_clubsandwich(reference_data):
    result = mintest.treatment_effects(
        "weight ~ gesttime + number", reference_data("multcomp_litter"), "dose"
    )
    frame = result.summary_frame()
    assert_allclose(frame["std_err"], [1.246, 1.129, 1.325], atol=5e-4)
    assert_allclose(frame["pvalue"], [0.010831, 0.050350, 0.051943], atol=5e-7)
    assert result.global_pvalue == pytest.approx(0.037618, abs=5e-7)


def divide(top, bottom):
    return top / np.where(bottom > 0, bottom, np.inf)


class Plain:
    """Pustejovsky and Tipton (2018), with every matrix written out.

    Under the working model, different outcomes have independent errors, and the
    weights say nothing of their variances.
    """

    def __init__(self, data, models, cluster=None, strata=None, by=None, weights=None):
        n = len(data)
        units = pd.factorize(data[cluster])[0] if cluster else np.arange(n)
        member = units == np.unique(units)[:, None]
        groups = data[by] if by else pd.Series(0, data.index)
        root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(n)
        dummies = pd.get_dummies(data["arm"]).to_numpy(float)
        fixed = pd.get_dummies(data[strata] if strata else 0 * groups).to_numpy(float)
        self.outcomes, self.estimates, self.maps, scores = [], [], [], []
        for outcome, controls in models.items():
            for group in np.unique(groups):
                used = data[[outcome, *controls]].notna().all(axis=1) & (
                    groups == group
                )
                used = used.to_numpy()
                X = np.column_stack([dummies[:, 1:], fixed, data[controls]])
                X, y = np.where(used[:, None], X, 0), np.where(used, data[outcome], 0)
                inverse = np.linalg.pinv(X * root[:, None], 1e-10) * root
                residualiser = np.diag(1.0 * used) - X @ inverse
                spread = residualiser @ residualiser.T * (units == units[:, None])
                values, vectors = linalg.eigh(spread)
                kept = values > 1e-9
                adjust = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
                for row in inverse[: dummies.shape[1] - 1]:
                    # From the errors to each unit's score.
                    self.maps.append((member * (adjust @ row)) @ residualiser)
                    self.outcomes.append(outcome)
                    self.estimates.append(row @ y)
                    hc2 = divide(
                        row * (residualiser @ y), abs(np.diag(residualiser)) ** 0.5
                    )
                    scores.append(self.maps[-1] @ y if cluster else hc2)
        self.cov = np.array(scores) @ np.array(scores).T

    def eta(self, subset):
        maps = np.array([self.maps[i] for i in subset])
        names = np.array(self.outcomes)[list(subset)]
        same = names == names[:, None]
        # The covariance of unit g's score for s with unit h's score for t.
        p = (
            np.einsum("sgn,thn->stgh", maps, maps, optimize=True)
            * same[..., None, None]
        )
        root = np.linalg.inv(np.linalg.cholesky(np.einsum("stgg->st", p)))
        p = np.einsum("as,bt,stgh->abgh", root, root, p, optimize=True)
        variance = np.einsum("ssgh,ttgh", p, p) + np.einsum("stgh,tsgh", p, p)
        return len(subset) * (len(subset) + 1) / variance

    def pvalue(self, subset):
        q, eta = len(subset), self.eta(subset)
        effects = np.take(self.estimates, subset)
        wald = effects @ np.linalg.solve(self.cov[np.ix_(subset, subset)], effects)
        return stats.f.sf(wald * (eta - q + 1) / (eta * q), q, eta - q + 1)

    def check(self, result):
        everything = range(len(self.estimates))
        frame = result.summary_frame()
        assert_allclose(frame["estimate"], self.estimates, rtol=1e-8)
        assert_allclose(result.cov_params(), self.cov, rtol=1e-7, atol=1e-12)
        assert_allclose(frame["pvalue"], [self.pvalue([i]) for i in everything], 1e-7)
        assert result.global_pvalue == pytest.approx(self.pvalue(everything), rel=1e-7)


def experiment(n, n_outcomes=2, n_arms=3):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(
        {
            "arm": rng.permutation(n) % n_arms,
            "x": rng.normal(size=n),
            "z": rng.exponential(size=n),
            "w": rng.uniform(0.3, 3, n),
            "group": rng.permutation(n) % 2,
            "village": rng.integers(40, size=n),
            "few": rng.integers(4, size=n),
            "many": rng.integers(25, size=n),
        }
    )
    for j in range(n_outcomes):
        y = 0.3 * data["arm"] + data["x"] + rng.normal(size=n)
        data[f"y{j}"] = y.mask(rng.random(n) < 0.1)
    return data


def run(data, models, **options):
    formulas = [f"{y} ~ {' + '.join(x) or 1}" for y, x in models.items()]
    return mintest.treatment_effects(
        formulas, data, "arm", global_test="wald", method="bonferroni", **options
    )


MODELS = {"y0": ["x"], "y1": ["x", "z"]}
DESIGNS = [
    {},
    {"by": "group", "weights": "w"},
    {"cluster": "village", "by": "group"},
    {"strata": "many"},
    {"cluster": "village", "strata": "few", "weights": "w"},
    {"cluster": "village", "strata": "many", "weights": "w"},
    {"cluster": "village", "strata": "village"},
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_outcomes_with_their_own_rows_and_controls(design):
    data = experiment(160)
    Plain(data, MODELS, **design).check(run(data, MODELS, **design))


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "village", "strata": "many"}], ids=str
)
def test_closed_wald_gives_each_subset_its_own_degrees_of_freedom(design):
    data = experiment(120)
    plain = Plain(data, MODELS, **design)
    subsets = [s for size in range(1, 5) for s in combinations(range(4), size)]
    pvalues = {subset: plain.pvalue(subset) for subset in subsets}
    expected = [max(p for s, p in pvalues.items() if i in s) for i in range(4)]
    assert_allclose(run(data, MODELS, **design).closed("wald"), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("n_outcomes", "n_arms", "strata"),
    [(10, 3, None), (10, 3, "many"), (24, 2, "many")],
)
def test_families_too_large_to_close(n_outcomes, n_arms, strata):
    data = experiment(140, n_outcomes, n_arms)
    models = {f"y{j}": ["x"] for j in range(n_outcomes)}
    plain = Plain(data, models, strata=strata)
    plain_pvalue = plain.pvalue(range(len(plain.estimates)))
    result = run(data, models, strata=strata)
    assert result.global_pvalue == pytest.approx(plain_pvalue, rel=1e-7)


@pytest.mark.parametrize("most_to_close", [0, 18])
@pytest.mark.parametrize("design", DESIGNS, ids=str)
@pytest.mark.parametrize("n_controls", [2, 12])  # fewer columns than villages, or more
def test_moments_formed_in_pieces(design, most_to_close, n_controls, monkeypatch):
    data = experiment(200)
    extra = np.random.default_rng(0).normal(size=(200, n_controls))
    extra = pd.DataFrame(extra).add_prefix("c")
    data, models = data.join(extra), {"y0": ["x"], "y1": list(extra)}
    monkeypatch.setattr(projections, "_PIECE_NUMBERS", 200)
    monkeypatch.setattr(projections, "_HELD_COPIES", 0)
    monkeypatch.setattr(projections, "_widest", lambda *_: 0)
    monkeypatch.setattr("mintest._covariance.references.MOST_TO_CLOSE", most_to_close)
    Plain(data, models, **design).check(run(data, models, **design))


@pytest.mark.parametrize(
    ("n_rows", "n_groups", "strata"),
    [(800, 40, None), (12_000, 18, None), (12_000, 21, None), (1600, 25, "block")],
)
def test_subgroup_differences_take_little_memory(n_rows, n_groups, strata):
    data = experiment(n_rows, 1).fillna(0).assign(arm=np.arange(n_rows) % 2)
    data["group"], data["block"] = data.index * n_groups // n_rows, data.index // 8
    tracemalloc.start()
    run(data, {"y0": ["x"]}, by="group", subgroups="differences", strata=strata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 2**20


@pytest.mark.parametrize(
    "design",
    [{}, {"strata": "few", "weights": "w"}, {"cluster": "village", "weights": "w"}],
    ids=str,
)
def test_a_difference_among_many_subgroups_rests_on_its_own_rows(design):
    data = experiment(420, 3, 2).fillna(0).assign(group=np.arange(420) % 8)
    models = {f"y{j}": ["x"] for j in range(3)}
    plain = Plain(data, {"y0": ["x"]}, by="group", **design)
    plain.maps = [own - plain.maps[0] for own in plain.maps[1:]]
    result = run(data, models, by="group", subgroups="differences", **design)
    assert_allclose(result._record.family.df[:7], [plain.eta([i]) for i in range(7)])


@pytest.mark.parametrize("n_clusters", [4, 6])
def test_clusters_that_cross_hundreds_of_strata(n_clusters, monkeypatch):
    data = experiment(260 * n_clusters, n_arms=2 if n_clusters == 4 else 3)
    data["village"], data["many"] = np.divmod(np.arange(len(data)), 260)
    design = {"cluster": "village", "strata": "many", "weights": "w"}
    calls, series = [], leverage.binomial_series
    monkeypatch.setattr(
        leverage, "binomial_series", lambda *args: calls.append(1) or series(*args)
    )
    models = {"y0": ["x"]}
    Plain(data, models, **design).check(run(data, models, **design))
    assert len(calls) == n_clusters


def test_pairs_and_totals_leave_the_wald_test_unchanged():
    data = experiment(90, n_arms=4).dropna()
    expected = Plain(data, {"y0": ["x"], "y1": ["x"]}).pvalue(range(6))
    models = {"y0": ["x"], "y1": ["x"], "I(y0 + y1)": ["x"]}
    for comparisons in ("control", "pairs"):
        result = run(data, models, comparisons=comparisons)
        assert result.global_df == 6
        assert result.global_pvalue == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_the_bound_for_large_samples_is_a_lower_bound(design, monkeypatch):
    data = experiment(160)
    plain = Plain(data, MODELS, **design)
    exact = plain.eta(range(len(plain.estimates)))
    closed = run(data, MODELS, **design).closed("wald")
    monkeypatch.setattr(hotelling, "_affordable", lambda *_: False)
    assert (run(data, MODELS, **design).closed("wald") >= closed * (1 - 1e-9)).all()
    monkeypatch.setattr("mintest._covariance.references._AMPLE_DF", 0)
    assert exact / 4 < run(data, MODELS, **design)._record.family.wald.df < exact


def test_the_bound_is_close_in_a_large_sample(monkeypatch):
    data = experiment(20_000)
    exact = run(data, MODELS, strata="few")._record.family.wald.df
    monkeypatch.setattr(hotelling, "_affordable", lambda *_: False)
    bound = run(data, MODELS, strata="few")._record.family.wald.df
    assert 0.995 * exact < bound < exact


def test_a_tiny_arm_in_a_large_sample_keeps_its_degrees_of_freedom(monkeypatch):
    data = experiment(5000).fillna(0)
    data.loc[:7, "arm"] = 3
    models = {"y0": [], "y1": []}
    subset = np.array([[False, False, True, False, False, True]])
    exact = run(data, models)._record.family.local_wald_pvalues(subset)
    monkeypatch.setattr(hotelling, "_affordable", lambda *_: False)
    assert run(data, models)._record.family.local_wald_pvalues(subset) >= exact


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_an_effect_that_rests_on_one_row_is_refused(noise):
    data = experiment(40, n_arms=2).fillna(0)
    data["x"] = data["arm"] + noise * data["x"] + (data.index == 0)
    with pytest.raises(ValueError, match="rests on a single row"):
        run(data, {"y0": ["x"]})


def test_classical_errors_give_the_two_sample_hotelling_test():
    data = experiment(24, n_outcomes=3, n_arms=2).fillna(0)
    a, b = (part[["y0", "y1", "y2"]] for _, part in data.groupby("arm"))
    difference = b.mean() - a.mean()
    t2 = 6 * difference @ np.linalg.solve((a.cov() + b.cov()) / 2, difference)
    result = mintest.treatment_effects(
        "y0+y1+y2 ~ 1", data, "arm", cov_type="nonrobust"
    )
    assert result.global_pvalue == pytest.approx(stats.f.sf(t2 * 20 / 66, 3, 20))


@pytest.mark.parametrize(
    "design",
    [
        {"cluster": "town"},
        {"strata": "block"},
        {"cluster": "town", "strata": "block"},
        {"cluster": "village", "strata": "block"},
    ],
    ids=str,
)
def test_memory_is_linear_in_rows(design):
    data = experiment(100_000, n_outcomes=1).fillna(0)
    data["town"] = np.where(data.index < 50_000, 0, 1 + data["village"] % 10)
    data["block"] = data.index % 5000
    tracemalloc.start()
    try:
        run(data, {"y0": ["x"]}, **design)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # 100 numbers a row. A matrix of the strata by themselves would take 200 MB.
    assert peak < 80e6


@pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
def test_a_row_with_nearly_all_the_weight_leaves_one_degree_of_freedom():
    rng, rows = np.random.default_rng(4), np.arange(24)
    data = {"y": rng.normal(size=24), "z": rng.normal(size=24), "arm": rows % 3}
    data |= {"s": rows // 8, "w": rng.lognormal(0, 8, 24)}
    options = {"strata": "s", "weights": "w", "cov_type": "HC3", "method": "asymptotic"}
    frame = mintest.treatment_effects("y + z ~ 1", data, "arm", **options)
    frame = frame.summary_frame()
    cauchy = 1 - 2 / np.pi * np.arctan(frame.statistic.abs())
    assert (frame.pvalue <= cauchy + 1e-12).all()
    assert np.isclose(frame.pvalue, cauchy).any()
