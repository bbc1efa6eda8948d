"""Every rule fires, can be asked for by name, and stands in the manual."""

import importlib
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import mintest
from mintest._diagnostics.rules import RULES
from tests.test_automatic import FORMULA, SKEWED, UNEQUAL, fits, lognormal, same, trial
from tests.test_intervals import two_by_two

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
ROOT = Path(__file__).resolve().parents[2]


def experiment(data, formula=FORMULA, **options):
    return partial(mintest.treatment_effects, formula, data, "arm", **options)


def missed_tail():
    data = trial(100, 20, lognormal, spread=1.35)
    return experiment(data.assign(y0=data.y0 - 2 * data.arm))


def weak_first_stage():
    data = trial(treated=100)
    return experiment(data.assign(d=data.x + 0.1 * data.arm), takeup="d")


def outlying_controls():
    data = trial(treated=100).assign(x=lambda d: np.exp(d.x))
    return experiment(data.assign(y0=data.y0 * data.x), "y0 ~ x", interact=True)


def poisson():
    data = trial(80, 16, shape=lambda z: np.floor(np.exp(z)))
    return smf.poisson("y0 ~ arm + s", data).fit(disp=0, cov_type="HC0")


def crowded(n, treated):
    data = trial(n, treated).assign(g=np.arange(n) % (n // 2))
    return experiment(data, "y0 + y1 + y2 ~ C(g)")


def cure_rates(**options):
    return experiment(two_by_two(97, 100, 99, 100), "y ~ 1", **options)


# By `Rule.when`: a call on a sample that shows it.
CASES = {
    "few events, and only margins or a margin with no events": lambda: cure_rates(
        value=-0.05
    ),
    "few events": cure_rates,
    "few events, and a margin": lambda: cure_rates(value=-0.05),
    "skewed, one sample": lambda: partial(mintest.mean_test, SKEWED.filter(like="y")),
    "skewed, spreads differ": lambda: experiment(UNEQUAL),
    "a missed tail": missed_tail,
    "skewed": lambda: experiment(SKEWED),
    "weak first stage": weak_first_stage,
    "an arm of a few units varies more": lambda: experiment(trial(40, 4, spread=8)),
    "noisy, one arm varies more": lambda: experiment(trial(60, 12, spread=5)),
    "unequal weights": lambda: experiment(
        trial(treated=100).assign(w=lambda d: np.exp(1.5 * d.x)), weights="w"
    ),
    "noisy, clustered": lambda: experiment(trial(size=10, treated=30), cluster="g"),
    "noisy scores": lambda: partial(poisson().combined_test, "arm"),
    "outlying controls": outlying_controls,
    "small, crowded, no strata": lambda: crowded(20, 3),
    "small": lambda: experiment(trial(24, 3)),
    "the smaller arm varies more": lambda: experiment(trial(100, 16, spread=4)),
    "crowded, no strata": lambda: crowded(24, 12),
    "tiny": lambda: experiment(trial(24, 3)),
}
WARNINGS = {
    "few events, and a margin": "against a margin",
    "skewed, one sample": "skewed for a sample of this size",
    "skewed, spreads differ": "its spread differs",
    "skewed": "the arms are unequal",
    "weak first stage": "too imprecise",
    "an arm of a few units varies more": "varies far more.*has few rows.*spread",
    "outlying controls": "outlying controls and larger errors",
    "small": "small for this covariance.*too small",
    "the smaller arm varies more": "smaller arm varies far more",
    "crowded, no strata": "for every three rows",
    "tiny": "is unreliable",
}


def rules(chosen):
    own = [rule for rule in RULES if chosen(rule)]
    return pytest.mark.parametrize("rule", own, ids=lambda rule: rule.when)


@rules(lambda rule: rule.attempts or rule.adds)
def test_each_rule_chooses_and_its_choice_can_be_named(rule):
    call = CASES[rule.when]()
    result = call(method="auto", n_resamples=39)
    options = result.method_options
    assert rule.because in result.reason
    assert set(rule.adds) <= set(options.get("corrections", ()))
    for attempt in rule.attempts[:1]:
        assert options["method"] == attempt.method
        assert set(attempt.corrections) <= set(options.get("corrections", ()))
    named = call(**options)
    assert named.reason is None
    same(result, named)
    assert result.conf_int().equals(named.conf_int())


@pytest.mark.parametrize(
    ("data", "hypotheses", "method"),
    [
        (trial(), "arm", "asymptotic"),
        (UNEQUAL, "arm", "permutation"),
        (SKEWED, ["arm", "Intercept"], "wild"),
    ],
)
def test_the_choice_for_fits_can_be_named(data, hypotheses, method):
    call = partial(mintest.combined_test, fits(data), hypotheses)
    result = call(method="auto", n_resamples=39)
    assert result.method == method
    same(result, call(**result.method_options))


@rules(lambda rule: rule.misleads and rule.when != "noisy scores")
def test_each_rule_warns_a_method_that_it_misleads(rule):
    method = rule.misleads[0]
    draws = {} if method == "asymptotic" else {"n_resamples": 39, "rng": 0}
    with pytest.warns(mintest.MintestWarning, match=WARNINGS[rule.when]):
        CASES[rule.when]()(method=method, **draws)


def test_noisy_scores_that_cannot_be_permuted_keep_a_warning():
    with pytest.warns(mintest.MintestWarning, match="only partly allows"):
        poisson().combined_test(["arm", "s"], method="auto", n_resamples=39)


def test_the_spread_correction_takes_the_smaller_arms_degrees_of_freedom():
    data = trial(40, 5, spread=8)
    call = partial(experiment(data), method="asymptotic", corrections=["spread"])
    welch = stats.ttest_ind(*(data.y0[data.arm == a] for a in (1, 0)), equal_var=False)
    hsu = 2 * stats.t.sf(abs(welch.statistic), 4)
    assert call().summary_frame().pvalue.iloc[0] == pytest.approx(hsu)
    assert experiment(data)().reason.startswith("The asymptotic test was used because")
    # A first tier of one hypothesis has a Wald test of its own, on the same law.
    tiers = [["y0"], ["y1", "y2"]]
    assert call(tiers=tiers).pvalue == pytest.approx(hsu, rel=1e-3)
    for refused in ({"method": "wild"}, {"small_sample": False}):
        with pytest.raises(ValueError, match=r"corrections=\['spread'\]"):
            call(**refused)


def test_normal_controls_are_not_outlying():
    assert experiment(trial(), "y0 ~ x", interact=True)().method == "asymptotic"


def test_a_clustered_glm_is_sent_to_the_correction_that_it_can_take():
    data = trial(size=10, treated=60, shape=lambda z: 1 * (z > 0))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.g}}
    fits = [smf.logit(f"y{i} ~ arm", data).fit(disp=0, **clustered) for i in range(3)]
    with pytest.warns(mintest.MintestWarning, match="Use small_sample=True"):
        mintest.combined_test(fits, "arm")
    assert mintest.combined_test(fits, "arm", small_sample=True).pvalue > 0.05


def test_too_many_draws_are_refused_by_name():
    with pytest.raises(ValueError, match=r"n_resamples=30,000,000 would take too much"):
        experiment(SKEWED)(n_resamples=30_000_000)


def test_each_rule_names_a_design_of_the_benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    names = {design.name for design in importlib.import_module("designs").TUNING}
    assert {rule.needed_by for rule in RULES if rule.attempts or rule.adds} <= names


def manuals_row(rule):
    tried = [
        "".join(f"{name}-corrected " for name in attempt.corrections) + attempt.method
        for attempt in rule.attempts
    ]
    run = ", else ".join(tried) or f"adds the {rule.adds[0]} correction"
    return f"| {rule.when.capitalize()} | {run} |"


def test_the_manuals_table_is_the_table_of_rules():
    page = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    table = re.search(r"\| The sample shows .*\n.*\n((\|.*\n)+)", page)[1].splitlines()
    expected = [manuals_row(rule) for rule in RULES if rule.attempts or rule.adds]
    assert table == [*expected, "| None of these | asymptotic |"]
