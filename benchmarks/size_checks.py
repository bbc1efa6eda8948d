"""Error rates behind the method's special rules and the manual's cautions.

python benchmarks/size_checks.py
"""

import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import assign, normal
from error_rates import ALPHA
from harness import print_header, print_row
from scipy import stats

import mintest

PERMUTED = {"method": "permutation", "n_resamples": 999}


def permuted(y, arm, seed):
    data = pd.DataFrame(y).add_prefix("y")
    formula = " + ".join(data) + " ~ 1"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mintest.MintestWarning)
        return mintest.treatment_effects(
            formula, data.assign(arm=arm), "arm", rng=seed, **PERMUTED
        )


def one_arm_works():
    """Another arm's real effect must not spoil the small arm's tests."""
    rng, arm = np.random.default_rng(0), np.repeat([0, 1, 2], [200, 50, 200])
    chance = np.where(arm == 2, 0.3, 0.05)[:, None]
    results = (
        permuted((rng.random((450, 5)) < chance) * 1.0, arm, s) for s in range(2000)
    )
    errors = [r.summary_frame().reject.xs("1 vs 0", level=1).any() for r in results]
    return (
        "permutation: arms of 200, 50 and 200, binary, the last raised to 30%",
        errors,
    )


def many_outcomes():
    """With few draws for each hypothesis, ties in rank must be broken fairly."""
    rng, arm = np.random.default_rng(0), np.arange(80) % 2
    results = (permuted(normal(rng, 80, 100, rho=0), arm, s) for s in range(2000))
    return "permutation: 40 of 80, k=100, 999 draws", [
        r.pvalue <= ALPHA for r in results
    ]


def one_large_effect():
    rng, arm = np.random.default_rng(1), np.arange(80) % 2
    effect = np.outer(arm, 1.3 * (np.arange(100) == 0))
    results = (
        permuted(normal(rng, 80, 100, rho=0) + effect, arm, s) for s in range(200)
    )
    found = [result.summary_frame().reject.iloc[0] for result in results]
    return "the same, with one effect of 1.3: how often it is named", found


def normal_scores_under_t():
    """The sum and the squares of normal scores, when the statistics share a scale."""
    rng, rows = np.random.default_rng(0), []
    for test, k, rho, df in (
        ("sum", 4, -0.3, 4),
        ("sum", 4, -0.3, 30),
        ("squares", 12, 0, 7),
    ):
        corr = np.full((k, k), rho) + (1 - rho) * np.eye(k)
        t = stats.multivariate_t(shape=corr, df=df).rvs(100_000, random_state=rng)
        scores = stats.norm.isf(stats.t.sf(t, df))
        if test == "squares":
            case = f"squares alone, were it referred to chi-square: k={k}, {df} df"
            rows.append((case, stats.chi2.sf((scores**2).sum(axis=1), k) <= ALPHA))
            continue
        result = mintest.from_estimates(np.zeros(k), corr, df, alternative="greater")
        level = stats.t.sf(-result.conf_int(ALPHA).lower.iloc[0], df)
        overall = stats.norm.sf(scores.sum(axis=1) / np.sqrt(corr.sum()))
        smallest = np.minimum(stats.t.sf(t.max(axis=1), df), overall)
        case = f"combined with the sum: k={k}, correlation {rho}, t on {df} df"
        rows.append((case, smallest <= level))
    return rows


def weak_denominator(t, ratio):
    """The delta method on three arms of 100; t is the denominator's expected one."""
    rng, arm, rows = np.random.default_rng([t, ratio]), np.arange(300) % 3, []
    means = t * np.sqrt(2 / 100) * np.array([0, 1, ratio])
    for _ in range(2000):
        data = pd.DataFrame({"arm": arm, "y": means[arm] + rng.normal(size=300)})
        fit = smf.ols("y ~ C(arm)", data).fit(cov_type="HC2")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit.combined_test(lambda b: b.iloc[2] / b.iloc[1] - ratio)
        warned = any(w.category is mintest.MintestWarning for w in caught)
        rows.append([result.pvalue <= ALPHA, warned])
    rejected, warned = np.transpose(rows)
    case = f"a ratio of {ratio}, with a t of {t} for its denominator"
    return f"{case} ({warned.mean():.0%} warned)", rejected


def three_models(method):
    warnings.simplefilter("ignore")
    rng, group, rejected = np.random.default_rng(0), np.arange(300) // 5, []
    drawn = {} if method == "asymptotic" else {"n_resamples": 499, "rng": rng}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": group}}
    for _ in range(1000):
        y = 0.3**0.5 * normal(rng, 60, 3)[group] + 0.7**0.5 * normal(rng, 300, 3)
        data = pd.DataFrame({"y": y[:, 0], "yes": 1 * (y[:, 1] > 0), "group": group})
        data["time"], data["arm"] = (
            np.exp(y[:, 2]).clip(max=2),
            assign(rng, 60, 30)[group],
        )
        fits = [
            smf.gee("y ~ arm", "group", data).fit(),
            smf.phreg("time ~ arm", data, status=data.time < 2).fit(groups=group),
            smf.logit("yes ~ arm", data).fit(disp=0, **clustered).get_margeff(),
        ]
        result = mintest.combined_test(fits, "arm", method=method, **drawn)
        rejected.append(result.pvalue <= ALPHA)
    return f"{method}: GEE, Cox and a marginal effect, 30 of 60 groups of 5", rejected


def clustered_logit(n_clusters, n_treated, small_sample):
    warnings.simplefilter("ignore")
    rng, rejected = np.random.default_rng(0), []
    sizes = rng.lognormal(2.5, 0.6, n_clusters).astype(int) + 1
    group = np.repeat(np.arange(n_clusters), sizes)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": group}}
    for _ in range(2000):
        shock, *controls = rng.normal(size=(4, n_clusters))
        data = pd.DataFrame(dict(zip("abc", controls, strict=True)))
        data = data.assign(arm=assign(rng, n_clusters, n_treated)).iloc[group]
        data["yes"] = 1 * (rng.logistic(size=len(group)) < shock[group] - 1)
        fit = smf.logit("yes ~ arm + a + b + c", data).fit(disp=0, **clustered)
        result = mintest.combined_test(
            fit.get_margeff(), "arm", small_sample=small_sample
        )
        rejected.append(result.pvalue <= ALPHA)
    case = f"a logit's marginal effect, {n_treated} of {n_clusters} clusters"
    return f"{case}, small_sample={small_sample}", rejected


def index_scaled_on(rows):
    warnings.simplefilter("ignore")
    rng, arm, rejected = np.random.default_rng(0), np.arange(200) % 2, []
    for _ in range(4000):
        items = pd.DataFrame(1.0 * (rng.random((200, 10)) < 0.08))
        if not items[arm == 0].any().all():
            continue  # an item without a spread is refused
        reference = None if rows == "all rows" else arm == 0
        data = {"y": mintest.summary_index(items, reference=reference), "arm": arm}
        rejected.append(mintest.treatment_effects("y ~ 1", data, "arm").pvalue <= ALPHA)
    return f"an index of ten items at 8%, 100 of 200, scaled on {rows}", rejected


CHECKS = [
    many_outcomes,
    one_large_effect,
    one_arm_works,
    *(partial(weak_denominator, *case) for case in [(10, 1), (5, 1), (2, 3), (1, 3)]),
    *(partial(three_models, method) for method in ("asymptotic", "wild")),
    *(partial(clustered_logit, 34, 17, small) for small in (False, True)),
    *(partial(clustered_logit, 20, 6, small) for small in (False, True)),
    *(partial(index_scaled_on, rows) for rows in ("all rows", "the control arm")),
]

if __name__ == "__main__":
    tasks = [joblib.delayed(check)() for check in CHECKS]
    print_header("Case", "Replications", "Rejected")
    for case, rejected in joblib.Parallel(2)(tasks) + normal_scores_under_t():
        print_row(case, f"{len(rejected):,}", f"{np.mean(rejected):.1%}")
