"""Permutations by the user's own function, against plain refits of its draws."""

import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mintest
from tests.resampling.routes import by_each_route

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
N, DRAWS, ARMS = 180, 19, np.array(["a", "b", "c"])


def coins(n_arms=2, size=1):
    """For clusters of this many rows."""
    return lambda rng: np.repeat(ARMS[rng.integers(n_arms, size=N // size)], size)


def trial(assign):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["y", "z", "x"])
    data = data.assign(arm=assign(rng), site=np.arange(N) % 2, group=np.arange(N) // 3)
    return data.assign(y=data.y + data.x + 0.3 * (data.arm == "b"))


def run(data, assign, formula="y + z ~ 1", **options):
    options = {"n_resamples": DRAWS} | options
    return mintest.treatment_effects(formula, data, "arm", resamples=assign, **options)


def assignments(data, assign, seed=0):
    """The real one, and then the draws."""
    rng = np.random.default_rng(seed)
    return [data.arm.to_numpy(), *(assign(rng) for _ in range(DRAWS))]


def design(data, arms, controls, interact, levels):
    """The arms' dummies come first."""
    x = data[controls].to_numpy(float)
    x = x - x.mean(axis=0)
    dummies = [1.0 * (arms == level) for level in levels]
    crossed = [x * dummy[:, None] for dummy in dummies] * interact
    return np.column_stack([*dummies, np.ones(len(x)), x, *crossed])


def t_of(y, x, data, clustered=False):
    keywords = {"groups": data.group} if clustered else None
    fit = sm.OLS(np.asarray(y), x).fit(
        "pinv", "cluster" if clustered else "HC2", keywords
    )
    return abs(fit.tvalues[0])


def pvalues(statistics):
    return (statistics >= statistics[0] - 1e-9).mean(axis=0)


@pytest.mark.parametrize(
    ("controls", "options", "routes"),
    [
        ([], {}, ["PermutedCells", "PermutedFWL", "PermutedOLS"]),
        (["site"], {"strata": "site"}, ["PermutedCells", "PermutedFWL", "PermutedOLS"]),
        (["x", "site"], {"strata": "site"}, ["PermutedFWL", "PermutedOLS"]),
        (["x"], {"interact": True}, ["PermutedLin", "PermutedOLS"]),
        (
            ["x", "site"],
            {"interact": True, "strata": "site"},
            ["PermutedLin", "PermutedOLS"],
        ),
        (["x"], {"cluster": "group"}, ["PermutedOLS"]),
        (
            ["x"],
            {"cluster": "group", "interact": True},
            ["PermutedLinClustered", "PermutedOLS"],
        ),
    ],
)
def test_every_route_takes_arms_of_any_size(controls, options, routes):
    clustered, interact = "cluster" in options, "interact" in options
    assign = coins(size=3 if clustered else 1)
    data = trial(assign)
    designs = [
        design(data, arms, controls, interact, ["b"])
        for arms in assignments(data, assign)
    ]
    expected = np.array(
        [[t_of(data[y], x, data, clustered) for y in "yz"] for x in designs]
    )
    formula = "y + z ~ " + ("x" if "x" in controls else "1")
    options = options | {"cov_type": "cluster" if clustered else "HC2"}
    for result in by_each_route(routes, lambda: run(data, assign, formula, **options)):
        assert_allclose(result._record.law.statistics, expected, 1e-8)
        assert_allclose(result.summary_frame().pvalue, pvalues(expected))


@pytest.mark.parametrize(
    ("controls", "routes"),
    [
        ([], ["PermutedCells", "PermutedFWL"]),
        (["x"], ["PermutedFWL", "PermutedOLS"]),
    ],
)
def test_three_arms_against_a_plain_loop(controls, routes):
    data, expected = trial(coins(3)), []
    data["y"] += 4 * (data.arm == "c")
    signs = np.random.default_rng([0, 1]).choice([-1, 1], N)  # for the third arm
    for levels in (["b", "c"], ["c", "b"]):
        designs = [
            design(data, arms, controls, False, levels)
            for arms in assignments(data, coins(3))
        ]
        null, full = (sm.OLS(data.y, designs[0][:, i:]).fit().resid for i in (1, 0))
        left = null + np.where(data.arm == levels[1], (signs - 1) * full, 0)
        outcomes = [data.y, *[left] * DRAWS]
        expected.append(
            [t_of(*pair, data) for pair in zip(outcomes, designs, strict=True)]
        )
    formula = "y ~ " + "".join(controls or ["1"])
    for result in by_each_route(routes, lambda: run(data, coins(3), formula)):
        found = result._record.law.statistics
        assert_allclose(np.sort(found.T), np.sort(expected), 1e-8)
        assert_allclose(result.summary_frame().pvalue, pvalues(np.transpose(expected)))


@settings(max_examples=8)
@given(st.floats(-50, 50), st.booleans())
def test_a_third_arms_effect_changes_nothing_for_the_others(effect, interact):
    data = trial(coins(3))
    moved = data.assign(y=data.y + effect * (data.arm == "c"))
    first, second = (
        np.sort(
            run(d, coins(3), "y ~ x", interact=interact)._record.law.statistics[:, 0]
        )
        for d in (data, moved)
    )
    assert_allclose(first, second, 1e-6, 1e-8)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_inverted_intervals_end_where_the_test_turns(n_arms):
    data, options = trial(coins(n_arms)), {"n_resamples": 99, "formula": "y ~ x"}
    result = run(data, coins(n_arms), invert=True, **options)
    for step, rejected in [(-1e-6, False), (1e-6, True)]:
        value = result.conf_int(adjust=None).upper.to_numpy() + step
        frame = run(data, coins(n_arms), value=value, **options).summary_frame()
        assert ((frame.pvalue <= 0.05) == rejected).all()


def test_fits_with_missing_rows_and_a_logit():
    data = trial(coins()).set_axis(np.arange(N)[::-1])
    data = data.assign(cured=1 * (data.z > 0), y=data.y.mask(data.x > 1))

    def fits(rows):
        return [
            smf.ols("y ~ arm + x", rows).fit(cov_type="HC1"),
            smf.logit("cured ~ arm", rows).fit(disp=False),
        ]

    options = {"permute": "arm", "n_resamples": DRAWS, "method": "permutation"}
    options |= {"resamples": lambda rng: pd.Series(coins()(rng), data.index), "rng": 5}
    expected = [
        [abs(fit.tvalues.iloc[1]) for fit in fits(data.assign(arm=arms))]
        for arms in assignments(data, coins(), seed=5)
    ]
    result = mintest.combined_test(fits(data), "arm", **options)
    assert_allclose(result._record.law.statistics, expected, 1e-5)
    apart = [fits(data.iloc[5:])[0], fits(data)[1]]
    with pytest.raises(ValueError, match="Fit every model on one data frame"):
        mintest.combined_test(apart, "arm", **options)


def test_the_default_permutes_and_a_seed_repeats_it():
    data = trial(coins(3))
    result = run(data, coins(3), n_resamples=1100, rng=np.random.default_rng(3))
    assert result.method == "permutation"
    assert "declared assignment" in str(result)
    with joblib.parallel_backend("threading"):
        again = run(data, coins(3), n_jobs=2, **result.method_options)
    for twin in (again, pickle.loads(pickle.dumps(result))):
        assert twin.summary_frame().equals(result.summary_frame())
    other = run(data, coins(3), n_resamples=1100)
    assert other.seed == 0
    assert not other.summary_frame().equals(result.summary_frame())


@pytest.mark.parametrize(
    "form", [list, pd.Categorical, pd.Series, np.float64, np.bool_]
)
def test_any_form_of_the_same_labels(form):
    data = trial(coins())
    expected = run(data, coins())._record.law.statistics
    data = data.assign(arm=1 * (data.arm == "b"))
    result = run(data, lambda rng: form(rng.integers(2, size=N)))
    assert_array_equal(result._record.law.statistics, expected)


def test_shares_that_are_weights_must_stay():
    # Strata of four, of which one or two are treated.
    site = np.arange(N) // 4
    arms = ARMS[1 * (np.arange(N) % 4 <= site % 2)]
    data = trial(coins()).assign(arm=arms, site=site)
    options = {"strata": "site", "interact": True}
    run(data, lambda rng: rng.permuted(arms.reshape(-1, 4), axis=1).ravel(), **options)
    with pytest.raises(ValueError, match="changes those shares"):
        run(data, coins(), **options)


OWN_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("assign", "options", "message"),
    [
        (lambda rng: coins()(rng)[1:], {}, "each of the 180 rows"),
        (lambda rng: None, {}, "returned a NoneType"),
        (coins(3), {}, "returned 'c', which is not an arm"),
        (lambda rng: rng.permutation(N), {}, "which is not an arm"),
        (lambda rng: [np.nan, *coins()(rng)[1:]], {}, "without an arm"),
        (lambda rng: pd.Series(coins()(rng)).sort_values(), {}, "index is not"),
        (lambda rng: coins()(np.random.default_rng(0)), {}, "never vary"),
        (lambda rng: coins()(OWN_GENERATOR), {}, "does not draw from the generator"),
        (coins(), {"cluster": "group"}, "splits a cluster"),
        (coins(), {"method": "bootstrap"}, "Use method='permutation'"),
        (coins(), {"prepivot": 19}, "Leave prepivot out"),
    ],
)
def test_bad_functions(assign, options, message):
    with pytest.raises(ValueError, match=message):
        run(trial(coins(size=3)), assign, n_resamples=99, **options)


def test_a_factorial_is_declared_by_its_columns():
    rng = np.random.default_rng(0)

    def flip(rng):
        return pd.DataFrame(rng.integers(2, size=(80, 2)), columns=["a", "b"])

    def cells(rng):
        return flip(rng) @ [1, 2]

    data = flip(rng).assign(y=rng.normal(size=80), cell=lambda d: d.a + 2 * d.b)
    call = partial(mintest.treatment_effects, "y ~ 1", data, n_resamples=99, rng=0)
    weights = {"a": [-1, 1, -1, 1], "b": [-1, -1, 1, 1], "both": [1, -1, -1, 1]}
    by_hand = {name: dict(enumerate(row)) for name, row in weights.items()}
    factorial = partial(call, ["a", "b"], comparisons="factorial")
    assert_allclose(
        factorial(resamples=flip).summary_frame().step_down,
        call("cell", comparisons=by_hand, resamples=cells).summary_frame().step_down,
    )
    with pytest.raises(ValueError, match="a dict with the columns 'a'"):
        factorial(resamples=cells)
