"""The draws of Lin's estimator, take-up and differences, against plain refits."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mintest
from mintest._resampling.schemes import draws
from tests.resampling.plain_loops import Regression, statistics
from tests.resampling.routes import AS_IF_LARGE, by_each_route, expecting, taking

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
N_DRAWS, N_ROWS = 3, 360


class Case:
    """A family, by mintest and by dense regressions."""

    def __init__(self, kind="HC2", controls=("x",), n_arms=2, gaps=False, **options):
        rng, self.kind, self.controls = np.random.default_rng(5), kind, list(controls)
        self.options, self.n_arms = {"interact": True} | options, n_arms
        self.clustered = kind in ("cluster", "CR2")
        unit = np.arange(N_ROWS)
        if self.clustered:
            unit = np.sort(np.append(np.arange(120), rng.integers(120, size=240)))
        data = pd.DataFrame(rng.normal(size=(N_ROWS, 2)), columns=["x", "v"])
        data["unit"], data["arm"] = unit, unit % n_arms
        data["s"], data["sex"] = (
            unit * 3 // (unit.max() + 1),
            rng.integers(2, size=N_ROWS),
        )
        data["many"], data["post"] = unit // 24, rng.integers(2, size=N_ROWS)
        data["w"] = rng.uniform(0.5, 2, N_ROWS) if "weights" in options else 1.0
        data["d"] = 1.0 * (rng.random(N_ROWS) < 0.2 + 0.6 * (data.arm > 0))
        for name in ("y1", "y2"):
            data[name] = rng.exponential(size=N_ROWS) + data.arm * (data.x + data.s / 3)
            data.loc[rng.choice(N_ROWS, 15 * gaps), name] = np.nan
        self.data = data

    def run(self, **options):
        return mintest.treatment_effects(
            f"y1 + y2 ~ {' + '.join(self.controls) or 1}",
            self.data,
            "arm",
            cluster="unit" if self.clustered else None,
            cov_type=self.kind,
            global_test="wald",
            add_one=False,
            **self.options | options,
        )

    def regression(self, data, y):
        rows = data.dropna(subset=[y]).copy()
        known = rows[self.controls]
        if strata := self.options.get("strata"):
            known = known.join(pd.get_dummies(rows[strata], drop_first=True) * 1.0)
        columns, tested = {}, []
        for sex in (0, 1) if "by" in self.options else (None,):
            inside = 1.0 * ((rows.sex == sex) | (sex is None))
            centred = known - np.average(known, axis=0, weights=rows.w * inside)
            for arm in range(self.n_arms):
                own = inside * (rows.arm == arm if arm else 1)
                columns[f"a{arm}_{sex}"] = own
                for name in known if self.options["interact"] or not arm else ():
                    columns[f"a{arm}_{sex}_{name}"] = own * centred[name]
            tested.append([f"a{arm}_{sex}" for arm in range(1, self.n_arms)])
        rows = rows.join(pd.DataFrame(columns))
        formula = f"{y} ~ 0 + {' + '.join(columns)}"
        fits = [Regression(formula, rows, t, self.kind, "unit", True) for t in tested]
        if len(fits) > 1:
            fits[0].matrix = fits[1].matrix - fits[0].matrix
        return fits[0]

    def solve(self, data):
        return [self.regression(data, y).solve() for y in ("y1", "y2")]

    def check(self, result, expected):
        law = result._record.law
        found = np.column_stack([law.statistics, law.global_statistics])[1:]
        columns = slice(-1) if self.kind == "nonrobust" else slice(None)
        assert_allclose(found[:, columns], np.array(expected)[:, columns], 1e-7, 1e-7)

    def __repr__(self):
        return f"{self.kind} {self.controls} {self.n_arms} {self.options}"


STRATA, WEIGHTS = {"strata": "s"}, {"weights": "w"}
DIFFERENCES = {"by": "sex", "subgroups": "differences"}
LIN = [
    Case(),
    Case(controls=(), **STRATA),
    Case(controls=("post",), n_arms=3, **STRATA),
    Case("HC1", ("x", "v"), n_arms=3, **STRATA),
    Case("HC3", ("x", "v"), gaps=True, **STRATA, **WEIGHTS),
    Case("HC0", gaps=True, n_arms=3),
    Case(strata="many"),
    Case("nonrobust", **STRATA),
    Case("cluster", gaps=True, **STRATA),
    Case("CR2", n_arms=3, **STRATA),
    Case("CR2", controls=(), gaps=True, **STRATA, **WEIGHTS),
    Case("CR2", **WEIGHTS),
]
ACROSS_SUBGROUPS = [
    Case(**DIFFERENCES, **STRATA),
    Case(controls=(), interact=False, **DIFFERENCES, **STRATA),
    Case("HC1", interact=False, gaps=True, n_arms=3, **DIFFERENCES),
    Case("CR2", interact=False, **DIFFERENCES, **STRATA, **WEIGHTS),
    Case("CR2", **DIFFERENCES, **WEIGHTS),
]


def within_strata(case, rng, replace):
    strata = case.data.groupby("unit")[case.options.get("strata", "unit")].first()
    strata = strata if "strata" in case.options else 0 * strata
    units = np.arange(len(strata))
    for members in strata.groupby(strata).indices.values():
        units[members] = rng.choice(members, len(members), replace)
    return units


@pytest.mark.parametrize("case", LIN + ACROSS_SUBGROUPS, ids=repr)
def test_permutations(case):
    rng, data = np.random.default_rng(0), case.data.copy()
    orders = [within_strata(case, rng, False) for _ in range(N_DRAWS)]
    value = 0 if "by" in case.options else 0.3
    for y in ("y1", "y2"):
        data[y] -= value * (data.arm > 0) + common_effect(case, y)[data.arm]
    arms = data.groupby("unit").arm.first().to_numpy()
    expected = [
        statistics(case.solve(data.assign(arm=arms[order][data.unit])), 0)
        for order in orders
    ]
    run = partial(case.run, method="permutation", resamples=orders, value=value)
    for result in by_each_route(permutation_routes(case), run):
        case.check(result, expected)


def permutation_routes(case):
    """Those that can take it, the quickest first."""
    routes = ["PermutedCells"] * ("x" not in case.controls and not case.clustered)
    sampled = case.kind == "CR2" and "weights" in case.options
    if case in LIN and case.kind != "nonrobust" and not sampled:
        routes += ["PermutedLinClustered" if case.clustered else "PermutedLin"]
    return [*routes, "PermutedOLS"]


def common_effect(case, y):
    """Of each arm: the subgroups' effects, weighted by their precision."""
    if "by" not in case.options:
        return np.zeros(case.n_arms)
    plain = Case(case.kind, case.controls, case.n_arms, **case.options)
    del plain.options["by"]
    fits = [plain.regression(rows, y) for _, rows in case.data.groupby("sex")]
    precision = [1 / ((fit.matrix @ np.linalg.pinv(fit.x)) ** 2).sum() for fit in fits]
    return np.append(0, np.average([fit.solve()[0] for fit in fits], 0, precision))


@pytest.mark.parametrize("case", LIN + ACROSS_SUBGROUPS, ids=repr)
def test_bootstraps_centre_the_controls_again(case):
    rng, members = np.random.default_rng(0), case.data.groupby("unit").indices
    picks = [within_strata(case, rng, True) for _ in range(N_DRAWS)]
    centre = np.concatenate([solution[0] for solution in case.solve(case.data)])
    expected = []
    for units in picks:
        rows = [members[unit] for unit in units]
        drawn = case.data.iloc[np.concatenate(rows)].reset_index(drop=True)
        drawn["unit"] = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        expected.append(statistics(case.solve(drawn), centre))
    case.check(case.run(method="bootstrap", resamples=picks), expected)


def fixed_signs(monkeypatch, n_units):
    signs = np.random.default_rng(0).choice(draws.RADEMACHER, (N_DRAWS, n_units))
    monkeypatch.setattr(draws, "wild_weights", lambda *_: signs)
    return signs


def wild_statistics(fits, signs):
    solutions = []
    for fit in fits:
        weights = fit.matrix @ np.linalg.pinv(fit.x)
        residuals = fit.y - fit.x @ np.linalg.pinv(fit.x) @ fit.y
        residuals += np.linalg.pinv(weights) @ weights @ fit.y
        solutions.append(fit.solve(signs[fit.units] * residuals))
    return statistics(solutions, 0)


@pytest.mark.parametrize(
    "case", [c for c in LIN + ACROSS_SUBGROUPS if c.n_arms == 2], ids=repr
)
def test_wild_bootstraps(case, monkeypatch):
    signs = fixed_signs(monkeypatch, case.data.unit.max() + 1)
    fits = [case.regression(case.data, y) for y in ("y1", "y2")]
    expected = [wild_statistics(fits, draw) for draw in signs]
    run = partial(case.run, method="wild", n_resamples=N_DRAWS)
    case.check(run(), expected)
    if case.clustered and case.controls:
        with taking("WildClusters", {"multipliers._MOST_TOTALS": 0}):
            case.check(run(), expected)


@pytest.mark.parametrize("method", ["wild", "bootstrap"])
@pytest.mark.parametrize("case", [LIN[0], LIN[-1], Case(interact=False)], ids=repr)
def test_takeup_draws_the_linearised_outcome(case, method):
    options = {"method": method, "n_resamples": N_DRAWS, "rng": 0}
    result = case.run(takeup="d", **options)
    stage = case.regression(case.data, "d").solve()[0][0]
    linearised = Case(case.kind, case.controls, **case.options)
    for y, solution in zip(("y1", "y2"), case.solve(case.data), strict=True):
        effect, data = solution[0][0] / stage, linearised.data
        data[y] = (data[y] - effect * data.d) / stage + effect * data.arm
    law = linearised.run(**options)._record.law
    case.check(result, np.column_stack([law.statistics, law.global_statistics])[1:])


@pytest.mark.parametrize("case", [LIN[2], LIN[3], LIN[9]], ids=repr)
def test_each_pair_of_arms_is_permuted_alone(case):
    """Lin's regressions are apart, so a third arm reaches no other pair's p-value."""
    options = {"method": "permutation", "n_resamples": 99, "rng": 0}
    changed = Case(case.kind, case.controls, case.n_arms, **case.options)
    changed.data["y1"] += 30 * (changed.data.arm == 2) * changed.data.v
    first, second = (c.run(**options)._record.law.statistics for c in (case, changed))
    assert_allclose(np.sort(first[:, 0]), np.sort(second[:, 0]), 1e-7)


@pytest.mark.parametrize("cancels", [False, True])
def test_each_arms_moments_give_way_to_residuals(cancels, monkeypatch):
    case, order = LIN[3], within_strata(LIN[3], np.random.default_rng(0), False)
    drawn = case.data.assign(arm=case.data.arm.to_numpy()[order])
    if cancels:
        monkeypatch.setattr("mintest._resampling.engines.moments.FEW_DIGITS_LOST", 1e9)
    with expecting("PermutedLin") as sandwiches:
        result = case.run(method="permutation", resamples=[order])
    assert set(sandwiches) == {not cancels}
    case.check(result, [statistics(case.solve(drawn), 0)])


def test_weights_that_follow_the_arm_move_the_centre_too():
    case, rng = Case(**STRATA, **WEIGHTS), np.random.default_rng(0)

    def assigned(arms):
        return case.data.assign(arm=arms, w=1.0 + arms * (1 + case.data.s))

    case.data = assigned(case.data.arm)
    orders = [within_strata(case, rng, False) for _ in range(N_DRAWS)]
    arms = case.data.arm.to_numpy()
    expected = [statistics(case.solve(assigned(arms[order])), 0) for order in orders]
    case.check(case.run(method="permutation", resamples=orders), expected)


@pytest.mark.parametrize(
    "case", [LIN[0], LIN[3], LIN[4], LIN[6], LIN[8], LIN[9]], ids=repr
)
@pytest.mark.parametrize("kind", ["skew-corrected", "wald", "none"])
def test_the_quick_route_in_chunks_is_the_general_one(case, kind, monkeypatch):
    data = case.data.assign(y1=case.data.y1**3 * (1 + 9 * case.data.arm))
    options = case.options | {"n_resamples": 19, "rng": 0}
    options |= {"cluster": "unit", "cov_type": case.kind} if case.clustered else {}
    options["method"] = "permutation"
    options["corrections"] = ["skew"] * (kind == "skew-corrected")
    if kind == "none":
        monkeypatch.setattr("mintest._resampling.summaries.MOST_TO_KEEP", 0)
        options["global_test"] = None
    options["alpha"] = 0.1
    run = partial(mintest.treatment_effects, "y1 + y2 ~ x + v", data, "arm", **options)
    route = "PermutedLinClustered" if case.clustered else "PermutedLin"
    with taking(
        route,
        AS_IF_LARGE[0] | {"engine.LONGEST_CHUNK": 100, "engine.BATCH_NUMBERS": 2**21},
    ):
        quick = run()
    with taking("PermutedOLS"):
        general = run()
    assert_allclose(quick._record.law.statistics, general._record.law.statistics, 1e-7)
    assert quick.global_pvalue == general.global_pvalue


def test_the_default_takes_the_wild_bootstrap_where_draws_would_empty_an_arm():
    data = Case().data.assign(y1=lambda d: d.y1**4, rare=np.arange(N_ROWS) < 8)
    data["arm"] = 1 * (data.index % 4 == 0)
    result = mintest.treatment_effects(
        "y1 ~ rare", data, "arm", interact=True, n_resamples=99
    )
    assert result.method == "wild"
    assert "without enough rows" in result.reason
