"""The fast paths against plain loops of statsmodels refits on the same draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mintest
from mintest._resampling.schemes import draws
from tests.resampling.plain_loops import Regression, algorithm_one, statistics
from tests.resampling.routes import by_each_route, expecting, taking

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
N_DRAWS = 5


def by_arm(data):
    """Weights that are a function of arm and stratum."""
    return 1 + (data.arm + 1) * (data.s + 1) % 4 * 1.5


def make_data(clustered, arms=2, missing=True, weighted=True, stratum=12):
    rng = np.random.default_rng(3)
    g = np.sort(np.append(np.arange(36), rng.integers(36, size=84)))
    data = pd.DataFrame({"g": g, "s": g // stratum, "x": rng.normal(size=120)})
    data["arm"] = g % arms if clustered else rng.permutation(np.arange(120) % arms)
    data["post"] = rng.integers(2, size=120)
    data["year"] = rng.integers(1990, 2021, size=120)
    data["w"] = rng.uniform(0.5, 2, 120) if weighted else 1.0
    for name in ("y1", "y2"):
        data[name] = rng.exponential(size=120) + 0.3 * data.x + 0.4 * data.arm
    if missing:
        data.loc[rng.choice(120, 15), "y1"] = np.nan
        data.loc[rng.choice(120, 9), "y2"] = np.nan
    for name in "y3", "y4", "y5":
        data[name] = rng.normal(size=120) + data.x
    if weighted == "by arm":
        data["w"] = by_arm(data)
    data["unit"] = g if clustered else np.arange(120)
    return data


class Case:
    """A family, by mintest and by hand."""

    def __init__(
        self, kind, controls="x", strata=False, fits=False, value=0, k=2, **data
    ):
        self.outcomes = [f"y{i + 1}" for i in range(k)]
        self.follows = data.get("weighted") == "by arm"
        self.kind, self.strata, self.fits, self.value = kind, strata, fits, value
        self.clustered = kind in ("cluster", "CR2")
        self.data = make_data(self.clustered, **data)
        self.controls = controls
        self.names = [f"C(arm)[T.{arm}]" for arm in range(1, self.data.arm.max() + 1)]
        self.right = f"C(arm) + {controls}" + " + C(s)" * strata
        if "arm" in controls:
            self.names += [f"{name}:post" for name in self.names]
        self.shift = 0

    def regressions(self, data):
        return [
            Regression(
                f"{y} ~ {self.right}",
                data,
                self.names,
                self.kind,
                "unit",
                not self.fits,
            )
            for y in self.outcomes
        ]

    def run(self, **options):
        data = self.data.assign(y1=self.data.y1 + self.shift)
        options |= {"global_test": "wald", "add_one": False}
        if not self.fits:
            return mintest.treatment_effects(
                f"{' + '.join(self.outcomes)} ~ {self.controls}",
                data,
                "arm",
                cluster="g" if self.clustered else None,
                strata="s" if self.strata else None,
                weights=None if (data.w == 1).all() else "w",
                cov_type=self.kind,
                value=self.value,
                **options,
            )
        fits = []
        for y in ("y1", "y2"):
            model = smf.wls(f"{y} ~ {self.right}", data, weights=data.w)
            groups = {"groups": data.g[data[y].notna()]}
            if self.clustered:
                fits.append(model.fit(cov_type="cluster", cov_kwds=groups))
            else:
                fits.append(model.fit(cov_type=self.kind))
        if options["method"] == "permutation":
            options["permute"] = "arm"
        hypotheses = [f"{name} = {self.value}" for name in self.names]
        small = self.kind == "CR2"
        return mintest.combined_test(fits, hypotheses, small_sample=small, **options)

    def solve(self, data):
        return [regression.solve() for regression in self.regressions(data)]

    def drawn(self, units):
        """The data of a draw, in which a unit drawn twice is two units."""
        parts = [
            self.data[self.data.unit == u].assign(unit=i) for i, u in enumerate(units)
        ]
        return pd.concat(parts, ignore_index=True)

    def routes(self, method):
        """Those that can take it, the quickest first."""
        cells = self.controls in ("1", "post") and not self.clustered
        if method == "bootstrap":
            return ["Cells"] * cells + ["BootstrapOLS"]
        if method == "wild":
            return ["WildCells"] * cells + [
                "WildScores" if self.clustered else "WildOLS"
            ]
        fwl = not (self.clustered or self.follows or self.kind == "nonrobust")
        return ["PermutedCells"] * cells + ["PermutedFWL"] * fwl + ["PermutedOLS"]

    def check_each_route(self, expected, **options):
        routes = self.routes(options["method"])
        for result in by_each_route(routes, lambda: self.run(**options)):
            self.check(result, expected)

    def check(self, result, expected):
        law = result._record.law
        found = np.column_stack([law.statistics, law.global_statistics])[1:]
        # The classical covariance across outcomes has its own test.
        columns = slice(-1) if self.kind == "nonrobust" else slice(None)
        tolerance = 2e-5 if self.shift or "year" in self.controls else 1e-7
        assert_allclose(
            found[:, columns], np.array(expected)[:, columns], tolerance, tolerance
        )


def shifted(case):
    case.shift = 1e9
    return case


PLAIN = {"controls": "1", "missing": False, "weighted": False}
YEARS = "year + I(year**2)"
CASES = {
    **{kind: Case(kind) for kind in ("HC0", "HC1", "HC2", "HC3", "nonrobust")},
    **{
        f"means {k}": Case(k, arms=3, **PLAIN)
        for k in ("HC0", "HC1", "HC2", "HC3", "nonrobust")
    },
    "means, fits": Case("HC2", fits=True, **PLAIN),
    "CR1": Case("cluster"),
    "CR2": Case("CR2", arms=3),
    "CR2 means": Case("CR2", **PLAIN),
    "strata": Case("HC2", strata=True, arms=3),
    "strata HC1": Case("HC1", strata=True),
    "strata CR2": Case("CR2", strata=True),
    "strata CR1": Case("cluster", strata=True),
    "value": Case("HC2", value=0.3, arms=3),
    "value, means": Case("HC2", value=0.3, **PLAIN),
    "interaction": Case("HC1", controls="C(arm) * post + x", fits=True),
    "interaction CR1": Case("cluster", controls="C(arm) * post + x", fits=True),
    "interaction CR2": Case("CR2", controls="C(arm) * post + x", fits=True, value=0.2),
    "years": Case("HC2", controls=YEARS),
    "years, fits": Case("cluster", controls=YEARS, fits=True),
    **{
        f"cells {kind}": Case(kind, strata=True, arms=3, **PLAIN)
        for kind in ("HC1", "HC2", "HC3", "nonrobust")
    },
    "cells, a binary control": Case("HC2", **PLAIN | {"controls": "post"}),
    "many outcomes": Case("HC2", k=5, missing=False),
    "many outcomes and arms": Case("HC3", k=5, arms=3, strata=True, missing=False),
    "many outcomes, gaps": Case("HC1", k=5),
    "weights by arm": Case("HC2", strata=True, weighted="by arm"),
    "weights by arm, nonrobust": Case("nonrobust", strata=True, weighted="by arm"),
    "weights by arm, CR1": Case("cluster", strata=True, weighted="by arm"),
    "weights by arm, CR2": Case("CR2", strata=True, weighted="by arm", arms=3),
    "weights by arm, fits": Case("HC1", fits=True, weighted="by arm", stratum=36),
    "1e9": shifted(Case("HC2")),
    "1e9, means": shifted(Case("HC2", **PLAIN)),
    "1e9, fits": shifted(Case("HC1", fits=True)),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def recorded(monkeypatch, name):
    """Keep the arguments and results of one of the functions that make draws."""
    calls, original = [], getattr(draws, name)

    def record(*arguments):
        calls.append((arguments, original(*arguments)))
        return calls[-1][1]

    monkeypatch.setattr(draws, name, record)
    return calls


@every_case
def test_bootstrap(case):
    n_units = case.data.unit.nunique()
    resamples = np.random.default_rng(0).integers(n_units, size=(N_DRAWS, n_units))
    centre = np.concatenate([solution[0] for solution in case.solve(case.data)])
    expected = [statistics(case.solve(case.drawn(draw)), centre) for draw in resamples]
    case.check_each_route(expected, method="bootstrap", resamples=resamples)


@every_case
def test_subsample(case, monkeypatch):
    calls = recorded(monkeypatch, "subsample_counts")
    size = 27 if case.clustered else 60
    result = case.run(
        method="subsample", subsample_size=size, n_resamples=N_DRAWS, rng=0
    )
    centre = np.concatenate([solution[0] for solution in case.solve(case.data)])
    (((units, *_), counts),) = calls
    assert (counts.sum(axis=1) == size).all()
    left = 1 - size / len(units)
    expected = [
        statistics(case.solve(case.drawn(units.first[c > 0])), centre) for c in counts
    ]
    scale = np.append(np.full(len(centre), left**0.5), left)
    case.check(result, expected / scale)


@every_case
def test_permutation(case):
    data = case.data.copy()
    rng = np.random.default_rng(0)
    arms = data.groupby("unit").arm.first().to_numpy()
    resamples = [rng.permutation(len(arms)) for _ in range(N_DRAWS)]
    effect = case.value * (data.arm > 0) * (1 + data.post * ("arm" in case.controls))
    data[case.outcomes] = data[case.outcomes].sub(effect, axis=0)
    drawn = [data.assign(arm=arms[draw][data.unit]) for draw in resamples]
    drawn = [d.assign(w=by_arm) if case.follows else d for d in drawn]
    expected = [statistics(case.solve(d), 0) for d in drawn]
    case.check_each_route(expected, method="permutation", resamples=resamples)


@every_case
def test_wild(case, monkeypatch):
    calls = recorded(monkeypatch, "wild_weights")
    case.run(method="wild", n_resamples=N_DRAWS, rng=0)
    regressions, m = case.regressions(case.data), len(case.names)
    in_use = np.unique(np.concatenate([r.units for r in regressions]))

    def under_null(imposed, weights):
        solutions = []
        for regression in regressions:
            fitted, residuals = regression.restricted(imposed, case.value)
            signs = weights[np.searchsorted(in_use, regression.units)]
            solutions.append(regression.solve(fitted + signs * residuals))
        return statistics(solutions, case.value)

    expected = []
    for weights in calls[0][1]:
        values = under_null(list(range(m)), weights)
        for contrast in range(m):
            values[contrast:-1:m] = under_null([contrast], weights)[contrast:-1:m]
        expected.append(values)
    options = {"method": "wild", "n_resamples": N_DRAWS, "rng": 0}
    case.check_each_route(expected, **options)
    if case.clustered:
        with taking("WildClusters", {"multipliers._MOST_TOTALS": 0}):
            case.check(case.run(**options), expected)


def permuted(case):
    """Some permutations of its rows, and their statistics."""
    rng, data = np.random.default_rng(0), case.data
    resamples = [rng.permutation(len(data)) for _ in range(N_DRAWS)]
    drawn = [data.assign(arm=data.arm.to_numpy()[draw]) for draw in resamples]
    return resamples, [statistics(case.solve(d), 0) for d in drawn]


@pytest.mark.parametrize("cancels", [False, True])
@pytest.mark.parametrize(
    ("name", "usual", "fallback"),
    [
        ("cells HC2", "PermutedCells", "PermutedFWL"),
        ("many outcomes", "PermutedFWL", "PermutedFWL"),
    ],
)
def test_moments_give_way_to_residuals_where_they_cancel(
    name, usual, fallback, cancels, monkeypatch
):
    resamples, expected = permuted(CASES[name])
    if cancels:
        monkeypatch.setattr("mintest._resampling.engines.moments.FEW_DIGITS_LOST", 1e9)
    with expecting(fallback if cancels else usual) as sandwiches:
        result = CASES[name].run(method="permutation", resamples=resamples)
    assert set(sandwiches) == {not cancels}
    CASES[name].check(result, expected)


def test_a_test_fails_if_its_route_did_not_run():
    with pytest.raises(AssertionError), taking("PermutedFWL"):
        CASES["CR2"].run(method="permutation", n_resamples=N_DRAWS)


@pytest.mark.parametrize("method", ["bootstrap", "wild", "permutation"])
@pytest.mark.parametrize("controls", ["1", "x"])
def test_variances_alone_are_the_diagonal(method, controls, monkeypatch):
    data = make_data(False, arms=3, missing=False, weighted=False)

    def found():
        return mintest.treatment_effects(
            f"y1 + y2 + y3 + y4 + y5 ~ {controls}",
            data,
            "arm",
            strata="s",
            method=method,
            n_resamples=20,
            rng=0,
            global_test=None,
        )._record.law

    whole = found()
    monkeypatch.setattr("mintest._resampling.summaries.MOST_TO_KEEP", 0)
    alone = found()
    assert whole.joint is not None and alone.joint is None
    assert_allclose(alone.statistics, whole.statistics, rtol=1e-9)


@pytest.mark.parametrize(
    "case",
    [
        *(
            CASES[name]
            for name in ("cells HC2", "strata", "value", "CR2", "weights by arm, CR2")
        ),
        Case("HC1", controls="C(arm) * post + x", fits=True, arms=3),
        Case("HC2", controls="x", k=5, arms=4, missing=False, weighted=False),
    ],
)
def test_each_pair_of_arms_is_a_refit_of_its_own_draws(case, monkeypatch):
    calls = recorded(monkeypatch, "_small_groups_shuffled")
    if case.fits:  # which number their arms as they appear
        case.data.loc[:2, "arm"] = [0, 1, 2]
    law = case.run(method="permutation", n_resamples=N_DRAWS, rng=0)._record.law
    data = case.data.copy()
    data[case.outcomes] = data[case.outcomes].sub(case.value * (data.arm > 0), axis=0)
    used = data.dropna(how="all", subset=case.outcomes).groupby("unit").first()
    assert len(calls) == data.arm.nunique()
    for arm, (_, drawn) in enumerate(calls[1:], start=1):
        trades = used.arm.isin([0, arm])
        order = np.lexsort((used.arm.mask(trades, -1), used.s * case.strata))
        expected = []
        for draw in drawn:
            arms = used.arm.mask(trades, pd.Series(draw * arm, used.index[order]))
            moved = data.assign(arm=data.unit.map(arms).fillna(data.arm).astype(int))
            moved = moved.assign(w=by_arm) if case.follows else moved
            expected.append(statistics(case.solve(moved), 0)[:-1])
        own = np.tile([f"[T.{arm}]" in name for name in case.names], len(case.outcomes))
        found = np.sort(law.statistics[1:, own], axis=0)
        assert_allclose(found, np.sort(np.array(expected)[:, own], axis=0), 1e-7)


@pytest.mark.parametrize("method", ["bootstrap", "permutation"])
@pytest.mark.parametrize("controls", ["1", "x"])
def test_subgroups_are_separate_regressions(method, controls):
    case = Case("HC2", controls=controls, missing=controls == "x", weighted=False)
    rng, data = np.random.default_rng(0), case.data
    replace = method == "bootstrap"
    resamples = [rng.choice(120, 120, replace) for _ in range(N_DRAWS)]

    def solve(data):
        return [
            s
            for y in range(2)
            for _, d in data.groupby("post")
            for s in [case.solve(d)[y]]
        ]

    centre = np.concatenate([solution[0] for solution in solve(data)]) * replace
    expected = [
        statistics(
            solve(
                case.drawn(d) if replace else data.assign(arm=data.arm.to_numpy()[d])
            ),
            centre,
        )
        for d in resamples
    ]
    case.check(case.run(method=method, resamples=resamples, by="post"), expected)


@pytest.mark.parametrize("formula", ["y1 ~ 1", "y1 + y2 + y3 ~ x", "y1 ~ x"])
@pytest.mark.parametrize("effect", [1e3, 1e6])
def test_a_huge_effect_still_ties_with_its_mirror_image(formula, effect):
    data = make_data(False, missing=False).iloc[:8].assign(arm=[0, 1] * 4)
    data["y1"] += effect * data.arm
    result = mintest.treatment_effects(formula, data, "arm", method="permutation")
    assert result.summary_frame().pvalue.iloc[0] == 2 / 70


def test_weights_that_merely_differ_stay_with_their_rows():
    """In a pair, any weights are a function of arm and stratum."""
    case = Case("HC1", strata=True, missing=False)
    case.data = case.data.assign(s=np.arange(120) // 2, arm=np.arange(120) % 2)
    swaps = np.random.default_rng(0).integers(2, size=(N_DRAWS, 60)).repeat(2, axis=1)
    drawn = [case.data.assign(arm=case.data.arm ^ swap) for swap in swaps]
    expected = [statistics(case.solve(data), 0) for data in drawn]
    result = case.run(method="permutation", resamples=np.arange(120) ^ swaps)
    case.check(result, expected)


def test_a_weighted_cluster_alone_in_its_stratum_can_be_permuted():
    case = Case("CR2", strata=True, missing=False)
    largest = case.data.g.mode()[0]
    case.data["s"] = case.data.s.mask(case.data.g == largest, 9)
    arms = case.data.groupby("unit").arm.first().to_numpy()
    draw = np.random.default_rng(0).permutation(36)
    drawn = case.data.assign(arm=arms[draw][case.data.unit])
    result = case.run(method="permutation", resamples=[draw])
    case.check(result, [statistics(case.solve(drawn), 0)])


@pytest.mark.parametrize("add_one", [False, True])
def test_counting_is_algorithm_one(add_one):
    case = Case("HC2", arms=3)
    resamples = np.random.default_rng(1).integers(120, size=(150, 120))
    result = mintest.treatment_effects(
        "y1 + y2 ~ x",
        case.data,
        "arm",
        method="bootstrap",
        resamples=resamples,
        add_one=add_one,
    )
    law = result._record.law
    values = np.column_stack([law.statistics, law.global_statistics])
    expected = algorithm_one(values[0], values[1:], add_one, law.df)
    frame = result.summary_frame(monotone=False)
    assert_allclose([*frame.pvalue, result.global_pvalue], expected["pvalue"])
    assert_allclose(
        [*frame.first_step, result.global_first_step], expected["first_step"]
    )
    assert_allclose(frame.minp, expected["minp"])


def test_collapsed_rows_give_what_the_rows_would():
    rng = np.random.default_rng(2)
    columns = {name: rng.integers(2, size=400) for name in ("arm", "x", "y1", "y2")}
    case = Case("HC2", weighted=False)
    case.data = pd.DataFrame(columns).assign(w=1.0, unit=np.arange(400))
    case.data["y2"] = case.data.y2.where(rng.random(400) < 0.8)
    resamples = rng.integers(400, size=(N_DRAWS, 400))
    centre = np.concatenate([solution[0] for solution in case.solve(case.data)])
    expected = [
        statistics(
            case.solve(case.data.iloc[d].reset_index().assign(unit=np.arange(400))),
            centre,
        )
        for d in resamples
    ]
    case.check(case.run(method="bootstrap", resamples=resamples), expected)


@pytest.mark.filterwarnings("ignore:.*rank")
def test_a_control_absent_from_a_draw_does_not_spoil_it():
    case = Case("HC1", controls="x + rare", missing=False)
    case.data["rare"] = (np.arange(120) < 2) * 1.0
    resamples = np.random.default_rng(0).integers(2, 120, size=(N_DRAWS, 120))
    centre = np.concatenate([solution[0] for solution in case.solve(case.data)])
    expected = [statistics(case.solve(case.drawn(draw)), centre) for draw in resamples]
    case.check(case.run(method="bootstrap", resamples=resamples), expected)


def test_prepivoting_is_a_double_loop(monkeypatch):
    """At the size of the paper's exercise data: groups of 39 and 56, 7 outcomes."""
    rng = np.random.default_rng(4)
    arm = np.repeat([0, 1], [39, 56])
    y = rng.normal(size=(95, 7)) * (1 + arm[:, None]) + 0.25 * arm[:, None]
    data = pd.DataFrame(y, columns=list("abcdefg")).assign(arm=arm)
    resamples = [rng.permutation(95) for _ in range(40)]
    calls = recorded(monkeypatch, "bootstrap_counts")
    result = mintest.treatment_effects(
        " + ".join("abcdefg") + " ~ 1",
        data,
        "arm",
        method="permutation",
        prepivot=60,
        resamples=resamples,
        add_one=False,
        rng=1,
    )
    counts = calls[0][1].astype(int)

    def welch(first, second, centre):
        difference = second.mean(axis=0) - first.mean(axis=0) - centre
        cov = np.cov(first.T) / len(first) + np.cov(second.T) / len(second)
        wald = difference @ np.linalg.solve(cov, difference)
        return np.append(np.abs(difference) / np.sqrt(np.diag(cov)), wald)

    def prepivoted(assigned):
        first, second = y[assigned == 0], y[assigned == 1]
        centre = second.mean(axis=0) - first.mean(axis=0)
        inner = [
            welch(
                np.repeat(first, c[:39], axis=0),
                np.repeat(second, c[39:], axis=0),
                centre,
            )
            for c in counts
        ]
        return np.mean(np.array(inner) < welch(first, second, 0), axis=0)

    expected = algorithm_one(
        prepivoted(arm), np.array([prepivoted(arm[d]) for d in resamples])
    )
    frame = result.summary_frame(monotone=False)
    assert_allclose([*frame.pvalue, result.global_pvalue], expected["pvalue"])
    assert_allclose(
        [*frame.first_step, result.global_first_step], expected["first_step"]
    )


@pytest.mark.parametrize("controls", ["1", "x"])
def test_prepivoting_gives_one_answer_by_either_route(controls):
    """A control of zeros changes nothing but to split the family into two blocks."""
    data = make_data(False, missing=False, weighted=False).assign(zero=0.0)
    options = {"method": "permutation", "prepivot": 49, "n_resamples": 59, "rng": 0}
    whole = mintest.treatment_effects(f"y1 + y2 ~ {controls}", data, "arm", **options)
    split = mintest.treatment_effects(
        [f"y1 ~ {controls}", f"y2 ~ {controls} + zero"], data, "arm", **options
    )
    pd.testing.assert_frame_equal(whole.summary_frame(), split.summary_frame())
