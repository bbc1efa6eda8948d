"""method="auto": what it chooses, what it says, and that nothing is lost by it."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import mintest
from mintest import MintestWarning, treatment_effects
from mintest._pivots import hall
from mintest._resampling import budget
from tests.report.helpers import words

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
FORMULA = "y0 + y1 + y2 ~ 1"


def trial(n=200, treated=40, shape=np.positive, spread=1.0, k=3, size=1):
    """Each arm's outcomes are exact quantiles, so chance decides no finding."""
    rng = np.random.default_rng(0)

    def column():
        parts = [
            shape(special.ndtri((rng.permutation(m) + 0.5) / m))
            for m in (treated, n - treated)
        ]
        return np.append(parts[0] * spread, parts[1])

    data = pd.DataFrame({f"y{i}": column() for i in range(k)})
    return data.assign(
        arm=(np.arange(n) < treated) * 1,
        g=np.arange(n) // size,
        x=rng.normal(size=n),
        s=np.arange(n) % 4,
    )


def lognormal(z):
    return np.exp(z) - np.exp(0.5)


SKEWED, UNEQUAL = trial(shape=lognormal), trial(shape=lognormal, spread=3)


def test_a_small_arm_that_may_have_missed_its_tail_is_corrected_without_a_warning():
    data = trial(100, 20, lognormal, spread=1.35)
    lowered, raised = (
        treatment_effects(
            FORMULA, data.assign(y0=data.y0 + shift * data.arm), "arm", n_resamples=99
        )
        for shift in (-2, 2)
    )
    assert "skew-corrected" in lowered.reason
    assert "skew-corrected" not in raised.reason
    assert not lowered._record.warnings


def test_a_permutation_keeps_the_wald_test_that_a_small_arm_would_cost():
    data = trial(300, 30, size=10)
    result = treatment_effects(FORMULA, data, "arm", cluster="g")
    assert result.global_test == "wald"
    same(
        result,
        treatment_effects(
            FORMULA, data, "arm", cluster="g", method="permutation", rng=0
        ),
    )


def same(first, second):
    assert_frame_equal(first.summary_frame(), second.summary_frame())
    assert first.pvalue == second.pvalue


@pytest.mark.parametrize(
    ("data", "options", "method", "because"),
    [
        (trial(), {}, "asymptotic", "shows no skewness"),
        (trial(treated=100, shape=lognormal), {}, "asymptotic", "shows no skewness"),
        (SKEWED, {}, "permutation", "skewed or rare"),
        (trial(shape=lambda z: z > 1.5), {}, "permutation", "skewed or rare"),
        (trial(100, 16, spread=4), {}, "wild", "varies much more"),
        (
            trial(size=10, treated=30),
            {"cluster": "g"},
            "permutation",
            "clusters are few",
        ),
        (trial(50, 20, size=10), {"cluster": "g"}, "wild", "too few assignments"),
        (
            trial(treated=100).assign(w=lambda d: np.exp(1.5 * d.x)),
            {"weights": "w"},
            "permutation",
            "weights",
        ),
        (SKEWED, {"cluster": "s"}, "wild", "cannot be permuted"),
    ],
)
def test_the_choice(data, options, method, because):
    result = treatment_effects(FORMULA, data * 1.0, "arm", **options)
    assert result.method == method
    assert because in result.reason
    table = mintest.summary_table({"a": result}, default_note="full")
    for text in (result.summary().as_text(), table):
        assert result.reason in words(text)
    if "corrected" not in result.reason:
        seed = {} if method == "asymptotic" else {"rng": 0}
        asked = treatment_effects(
            FORMULA, data * 1.0, "arm", method=method, **options, **seed
        )
        same(result, asked)
        assert asked.reason is None


@pytest.mark.filterwarnings("error::mintest.MintestWarning")
def test_a_remedy_that_holds_leaves_no_warning():
    result = treatment_effects(FORMULA, SKEWED, "arm")
    note = words(result.to_latex(default_note="full"))
    assert "null hypothesis of no effect on anyone" in note
    with pytest.warns(MintestWarning, match="method='auto'"):
        treatment_effects(FORMULA, SKEWED, "arm", method="asymptotic")


def test_a_warning_that_remains_is_printed_in_the_note():
    with pytest.warns(MintestWarning, match="spread differs") as caught:
        result = treatment_effects(FORMULA, UNEQUAL, "arm")
    assert "skew-corrected permutation" in result.reason
    assert "auto" not in str(caught[0].message)
    printed = [line for line in result.to_latex().splitlines() if line[0] != "%"]
    assert "may be too small" in " ".join(printed)


def test_the_default_gives_way_to_another_tools_numbers():
    assert treatment_effects(FORMULA, SKEWED, "arm", small_sample=False).reason is None
    both = treatment_effects(FORMULA, SKEWED, "arm", small_sample=False, method="auto")
    assert both.method == "permutation"


def test_one_call_gives_one_table():
    first, second = (treatment_effects(FORMULA, SKEWED, "arm") for _ in range(2))
    assert first.to_latex() == second.to_latex()
    assert "9,999 draws" in first.to_latex()
    other = treatment_effects(
        FORMULA, SKEWED, "arm", rng=5, n_resamples=199, n_jobs=1, progress=False
    )
    assert other.seed == 5 and "199 draws" in other.to_latex()
    with pytest.raises(ValueError, match="method='auto' does not use prepivot"):
        treatment_effects(FORMULA, SKEWED, "arm", prepivot=99)


def test_large_problems_get_fewer_draws_then_a_cheaper_global_test_then_none(
    monkeypatch,
):
    work = 200 * 3 * 999
    monkeypatch.setattr(budget, "_USUAL_WORK", work)
    assert "999 draws" in treatment_effects(FORMULA, SKEWED, "arm").to_latex().replace(
        "9,999", ""
    )
    monkeypatch.setattr(budget, "_MOST_WORK", work)
    with pytest.warns(MintestWarning, match="would take too long"):
        assert treatment_effects(FORMULA, SKEWED, "arm").global_test == "squares"
    monkeypatch.setattr(budget, "_MOST_WORK", work / 2)
    with pytest.warns(MintestWarning, match="may be too small"):
        result = treatment_effects(FORMULA, SKEWED, "arm")
    same(result, treatment_effects(FORMULA, SKEWED, "arm", method="asymptotic"))
    assert "would take too long" in result.reason


def hall_statistics(y, arm, x):
    """Of plain HC2 regressions: the corrected |t|, and their Wald statistic."""
    design = np.column_stack([arm, np.ones(len(arm)), *x])
    inverse = np.linalg.pinv(design)
    weights = inverse[0] / np.sqrt(1 - np.diag(design @ inverse))
    scores = weights[:, None] * (y - design @ inverse @ y)
    errors = np.linalg.norm(scores, axis=0)
    t, g = inverse[0] @ y / errors, 1.5 * (scores**3).sum(axis=0) / errors**3
    z = t + g * t**2 / 3 + g**2 * t**3 / 27 + g / 6
    return np.append(
        abs(z), z @ np.linalg.solve(scores.T @ scores / np.outer(errors, errors), z)
    )


@pytest.mark.parametrize("controls", [[], ["x"]])
def test_the_corrected_statistic_is_computed_again_in_every_draw(controls, monkeypatch):
    from mintest._resampling.schemes import draws

    drawn, shuffler = [], draws.shuffler

    def watched(*design):
        return lambda *a: drawn.append(shuffler(*design)(*a)) or drawn[-1]

    monkeypatch.setattr(draws, "shuffler", watched)
    formula = FORMULA + "".join(f" + {name}" for name in controls)
    law = treatment_effects(formula, UNEQUAL, "arm", n_resamples=30)._record.law
    y, x = UNEQUAL.filter(like="y").to_numpy(), UNEQUAL[controls].to_numpy().T
    expected = [hall_statistics(y, arm, x) for arm in [UNEQUAL.arm, *drawn[0]]]
    assert_allclose(np.column_stack([law.statistics, law.global_statistics]), expected)


@given(st.floats(-8, 8), st.floats(-1.25, 1.25))
def test_the_correction_can_be_undone(t, g):
    value = hall.corrected(np.array(t), np.array(g))
    assert hall.corrected(
        hall.uncorrected(value, np.array(g)), np.array(g)
    ) == pytest.approx(value, abs=1e-9)
    assert hall.corrected(np.array(t + 0.1), np.array(g)) > value


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("shift", [-2.5, 0, 2])
def test_corrected_intervals_agree_with_the_test_and_lean_toward_the_tail(
    alternative, shift
):
    data = UNEQUAL.assign(y0=UNEQUAL.y0 + shift * UNEQUAL.arm)
    result = treatment_effects(
        FORMULA, data, "arm", alternative=alternative, n_resamples=999
    )
    frame = result.summary_frame().join(result.conf_int())
    assert ((frame.lower > 0) | (frame.upper < 0)).equals(frame.first_step <= 0.05)
    if alternative == "two-sided":
        assert (frame.upper - frame.estimate > frame.estimate - frame.lower).all()


def test_everything_still_works_on_fifteen_outcomes():
    data = trial(shape=lognormal, k=15)
    formula = " + ".join(data.filter(like="y")) + " ~ 1"
    result = treatment_effects(formula, data, "arm", n_resamples=99)
    assert result.method == "permutation"
    assert (result.closed() >= result.summary_frame().pvalue).all()
    assert result.qvalues().notna().all() and result.conf_int().notna().all(axis=None)
    twin = pickle.loads(pickle.dumps(result))
    assert (twin.reason, twin.to_latex()) == (result.reason, result.to_latex())


def test_closed_wald_is_the_largest_over_the_subsets_own_tests():
    data = SKEWED.assign(y0=SKEWED.y0 + SKEWED.arm, y1=SKEWED.y1 + 0.7 * SKEWED.arm)
    options = {"method": "permutation", "rng": 0, "n_resamples": 299}
    pvalues = {
        subset: treatment_effects(
            "+".join(subset) + "~1", data, "arm", **options
        ).global_pvalue
        for size in (1, 2, 3)
        for subset in combinations(["y0", "y1", "y2"], size)
    }
    expected = [
        max(p for s, p in pvalues.items() if y in s) for y in ("y0", "y1", "y2")
    ]
    assert_allclose(
        treatment_effects(FORMULA, data, "arm", n_resamples=299).closed(), expected
    )


def offered(control, n=200):
    """Six of the treated take it up, and so many controls. They have high outcomes."""
    data = trial(n, n // 2)
    data["d"] = 1.0 * data.index.isin([*range(6), *range(n - control, n)])
    return data.assign(y0=data.y0 + 6 * data.d)


@pytest.mark.parametrize("coding", [1, -1])
@pytest.mark.parametrize("control", [0, 1])
def test_an_arm_without_takeup_settles_the_first_stages_sign(control, coding):
    """A one-sided test of take-up is then that of assignment, with no caution,
    unless the offer seems to lower take-up."""
    data = offered(control).assign(d=lambda d: (coding < 0) + coding * d.d)
    options = {"method": "permutation", "n_resamples": 999, "rng": 0}
    side = "greater" if coding > 0 else "less"
    takeup, assignment = (
        treatment_effects("y0 ~ 1", data, "arm", **options, **own).pvalue
        for own in ({"takeup": "d", "alternative": side}, {"alternative": "greater"})
    )
    assert takeup > assignment if control or coding < 0 else takeup == assignment


def test_a_function_as_the_global_test():
    result = treatment_effects(
        FORMULA, UNEQUAL, "arm", n_resamples=99, global_test=lambda b, v: b @ b
    )
    assert (result.method, result.global_test) == ("permutation", "custom")


def fits(data, right="arm + x", **covariance):
    return [
        smf.ols(f"y{i} ~ {right}", data).fit(**covariance or {"cov_type": "HC1"})
        for i in range(3)
    ]


def test_fits_get_the_corrections_and_permute_the_column_concerned():
    plain = mintest.combined_test(fits(trial()), "arm", method="auto")
    same(plain, mintest.combined_test(fits(trial()), "arm", small_sample=True))
    models, options = fits(SKEWED, "C(arm) + C(s)"), {"strata": "s", "n_resamples": 299}
    result = mintest.combined_test(models, "arm", method="auto", **options)
    asked = {"method": "permutation", "permute": "arm", "small_sample": True, "rng": 0}
    same(result, mintest.combined_test(models, "arm", **asked, **options))
    assert "within strata" in result.to_latex()


@pytest.mark.parametrize(
    ("right", "hypotheses"),
    [("arm + x", None), ("arm * x", "arm:x"), ("arm * x", "arm")],
)
def test_hypotheses_that_cannot_be_permuted_get_the_wild_bootstrap(right, hypotheses):
    data = SKEWED.assign(x=np.exp(SKEWED.x))
    result = mintest.combined_test(
        fits(data, right), hypotheses, method="auto", n_resamples=99
    )
    assert result.method == "wild" and "cannot be permuted" in result.reason


def test_it_never_refuses_what_the_asymptotic_method_accepts():
    serial = fits(SKEWED, cov_type="HAC", cov_kwds={"maxlags": 2})
    robust = smf.rlm("y0 ~ arm", SKEWED).fit()
    for model in (serial, robust):
        result = mintest.combined_test(model, "arm", method="auto")
        same(result, mintest.combined_test(model, "arm"))
        assert result.method == "asymptotic" and result.reason
    estimates = [2.0, 0.5], np.eye(2)
    same(
        mintest.from_estimates(*estimates, method="auto", rng=1),
        mintest.from_estimates(*estimates),
    )
    assert mintest.sample_size([0.5], [[4]], method="auto") == 126
    assert treatment_effects(FORMULA, SKEWED, "arm", alpha=1e-6).method == "asymptotic"


def test_skewed_means_are_bootstrapped_and_keep_their_warning():
    with pytest.warns(MintestWarning, match="under every method"):
        result = mintest.mean_test(
            SKEWED.filter(like="y"), method="auto", n_resamples=99
        )
    assert result.method == "bootstrap"


def test_a_small_poisson_fit_is_permuted():
    data = trial(80, 16, shape=lambda z: np.floor(np.exp(z)))
    fit = smf.poisson("y0 ~ arm", data).fit(disp=0, cov_type="HC0")
    assert fit.combined_test(method="auto", n_resamples=19).method == "permutation"


@pytest.mark.parametrize("method", ["permutation", "bootstrap", "subsample", "wild"])
def test_a_fits_strata_draw_as_an_experiments_do(method):
    data = trial(treated=100).sample(frac=1, random_state=0)
    data = data.sort_values(
        "arm", key=lambda arm: np.arange(len(arm)) != arm.argmin(), kind="stable"
    )
    options = {"method": method, "rng": 0, "n_resamples": 99, "small_sample": True}
    expected = treatment_effects("y0 + y1 + y2 ~ x", data, "arm", strata="s", **options)
    options["permute"] = "arm" if method == "permutation" else None
    data["odd"], data["late"] = data.s % 2, data.s // 2
    for strata in (
        "s",
        ["odd", "late"],
        data.s.sort_index(),
        data.s.map("s{}".format).tolist(),
    ):
        result = mintest.combined_test(
            fits(data, "arm + x + C(s)"), "arm", strata=strata, **options
        )
        assert_allclose(
            result.summary_frame().astype(float), expected.summary_frame().astype(float)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "ss", "method": "auto"}, "strata='ss'.*Did you mean 's'"),
        ({"strata": [1, 2], "method": "bootstrap"}, "each of the 200 rows"),
        (
            {"strata": SKEWED.s.mask(SKEWED.x > 1), "method": "bootstrap"},
            "strata is missing",
        ),
        ({"strata": "s"}, "does not use strata"),
    ],
)
def test_bad_strata(options, message):
    with pytest.raises(ValueError, match=message):
        mintest.combined_test(fits(SKEWED), "arm", **options)
