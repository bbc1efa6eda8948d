"""The fast paths against plain loops of statsmodels refits on the same draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mintest
from mintest._resampling.schemes import draws
from tests.resampling.plain_loops import Regression, algorithm_one, statistics

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
N_DRAWS = 5


def make_data(clustered, arms=2, missing=True, weighted=True):
    rng = np.random.default_rng(3)
    g = np.sort(np.append(np.arange(36), rng.integers(36, size=84)))
    data = pd.DataFrame({"g": g, "s": g // 12, "x": rng.normal(size=120)})
    data["arm"] = g % arms if clustered else rng.permutation(np.arange(120) % arms)
    data["post"] = rng.integers(2, size=120)
    data["year"] = rng.integers(1990, 2021, size=120)
    data["w"] = rng.uniform(0.5, 2, 120) if weighted else 1.0
    for name in ("y1", "y2"):
        data[name] = rng.exponential(size=120) + 0.3 * data.x + 0.4 * data.arm
    if missing:
        data.loc[rng.choice(120, 15), "y1"] = np.nan
        data.loc[rng.choice(120, 9), "y2"] = np.nan
    data["unit"] = g if clustered else np.arange(120)
    return data


class Case:
    """A family, by mintest and by hand."""

    def __init__(self, kind, controls="x", strata=False, fits=False, value=0, **data):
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
            Regression(f"{y} ~ {self.right}", data, self.names, self.kind, "unit")
            for y in ("y1", "y2")
        ]

    def run(self, **options):
        data = self.data.assign(y1=self.data.y1 + self.shift)
        options |= {"global_test": "wald", "add_one": False}
        if not self.fits:
            return mintest.treatment_effects(
                f"y1 + y2 ~ {self.controls}",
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
    case.check(case.run(method="bootstrap", resamples=resamples), expected)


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
    data[["y1", "y2"]] = data[["y1", "y2"]].sub(effect, axis=0)
    expected = [
        statistics(case.solve(data.assign(arm=arms[draw][data.unit])), 0)
        for draw in resamples
    ]
    case.check(case.run(method="permutation", resamples=resamples), expected)


@every_case
def test_wild(case, monkeypatch):
    calls = recorded(monkeypatch, "wild_weights")
    result = case.run(method="wild", n_resamples=N_DRAWS, rng=0)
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
    case.check(result, expected)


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
