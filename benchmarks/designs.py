"""Experiments that strain a test. Each makes one sample, with no effect or some."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from harness import reference_data
from scipy import special

import mintest


@dataclass(frozen=True)
class Design:
    name: str
    # rng -> outcomes (rows by k) with equal means in all arms, and the other columns
    sample: Callable
    effect: float  # on half the outcomes of the last arm, in standard deviations
    options: dict = field(default_factory=dict)
    # For statsmodels fits: "ols", "ratio", "logit" or "poisson"; or "means".
    model: str | None = None
    no_effect: float = 0  # on the scale of the estimates

    def make(self, rng, with_effects):
        """The data, the outcomes' and controls' names, and each outcome's shift."""
        y, columns = self.sample(rng)
        k, last = y.shape[1], columns["arm"] == columns["arm"].max()
        last = columns.get("exposed", last)
        affected = (np.arange(k) < max(k // 2, 1)) & with_effects
        shifts = self.effect * np.nanstd(y, axis=0) * affected
        shift = np.outer(last, shifts)
        if self.model == "logit":  # the effect turns some zeros into ones
            y = np.maximum(y, rng.random(y.shape) < shift)
        else:
            y = y + (rng.poisson(shift) if self.model == "poisson" else shift)
        names = [f"y{i}" for i in range(k)]
        data = pd.DataFrame(dict(zip(names, y.T, strict=True)) | columns)
        return data, names, [name for name in columns if name[0] == "x"], shifts

    def formula(self, names, controls):
        return f"{' + '.join(names)} ~ {' + '.join(controls) or 1}"

    def truth(self, keys, shifts, data):
        """For each row of the result; NaN for an effect whose size is not known."""
        last = (str(data.arm.max()), "arm")
        own = np.array([shifts[int(k[0][1:])] * k[-1].startswith(last) for k in keys])
        return own if self.model in (None, "ols") else np.where(own, np.nan, 0)


class Means(Design):
    """One sample, for `mean_test`."""

    def truth(self, keys, shifts, data):
        return shifts


class Margin(Design):
    """Cure rates: the treated arm's is on the margin, or with "effects" no lower."""

    def make(self, rng, with_effects):
        rate, columns = self.sample(rng)
        gap = self.no_effect * (not with_effects)
        cured = rng.random(len(columns["arm"])) < rate + gap * columns["arm"]
        return pd.DataFrame({"y0": 1 * cured} | columns), ["y0"], [], np.array([gap])

    def truth(self, keys, shifts, data):
        return shifts


def non_inferiority(rate, n, treated, margin):
    return Margin(
        f"non-inferiority, {rate:.0%} cured, margin {margin:.0%}, {treated} of {n}",
        lambda rng: (rate, {"arm": assign(rng, n, treated)}),
        margin,
        {"value": -margin, "alternative": "greater"},
        no_effect=-margin,
    )


def normal(rng, n, k, rho=0.3):
    return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(
        size=(n, k)
    )


def lognormal(rng, n, k):
    return np.exp(normal(rng, n, k)) - np.exp(0.5)


def zero_inflated(rng, n, k):
    return (rng.random((n, k)) < 0.3) * np.exp(0.7 * normal(rng, n, k))


def half_zeros(rng, n, k):
    return (rng.random((n, k)) < 0.5) * np.exp(0.7 * normal(rng, n, k))


def rare_binary(rng, n, k):
    return (normal(rng, n, k) > 1.6449) * 1.0


def binary(rng, n, k):
    return (normal(rng, n, k) > 0.5244) * 1.0  # 30%


def exponential(rng, n, k):
    return -special.log_ndtr(normal(rng, n, k)) - 1


def counts(rng, n, k):
    return rng.poisson(np.exp(0.8 * normal(rng, n, k))) * 1.0


def heavy_tailed(rng, n, k):
    return normal(rng, n, k) / np.sqrt(rng.chisquare(3, size=(n, k)))


def collinear(rng, n, k):
    return normal(rng, n, k, rho=0.99)


def with_attrition(rng, n, k):
    return np.where(
        rng.random((n, k)) < np.linspace(0, 0.5, k), np.nan, normal(rng, n, k)
    )


def assign(rng, n, treated):
    return (rng.permutation(n) < treated) * 1


def rows(outcomes, n, treated, k, spread=1.0):
    """Rows randomised one by one; `spread` scales the treated rows' outcomes."""

    def sample(rng):
        arm = assign(rng, n, treated)
        return outcomes(rng, n, k) * np.where(arm, spread, 1)[:, None], {"arm": arm}

    return sample


def clusters(outcomes, count, treated, k):
    """Clusters of 3 to 30 rows, randomised whole, that hold 30% of the variance."""
    labels = np.repeat(np.arange(count), np.geomspace(3, 30, count).round().astype(int))

    def sample(rng):
        y = 0.3**0.5 * outcomes(rng, count, k)[labels] + 0.7**0.5 * outcomes(
            rng, len(labels), k
        )
        return y, {"arm": assign(rng, count, treated)[labels], "cluster": labels}

    return sample


def arms(outcomes, sizes, k):
    def sample(rng):
        arm = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
        return outcomes(rng, len(arm), k), {"arm": arm}

    return sample


def blocks(outcomes, count, n, treated, k, n_controls=0, shift=0.0):
    """`count` blocks of n rows, each randomised apart, with controls that matter."""

    def sample(rng):
        block, x = np.arange(count * n) // n, rng.normal(size=(n_controls, count * n))
        arm = np.concatenate([assign(rng, n, treated) for _ in range(count)])
        known = shift * block + x.sum(axis=0) / np.sqrt(4 * max(n_controls, 1))
        controls = {f"x{i}": column for i, column in enumerate(x)}
        y = outcomes(rng, count * n, k) + known[:, None]
        return y, {"arm": arm, "block": block, **controls}

    return sample


def controlled(plain, n_controls):
    """With controls that explain a little of each outcome."""

    def sample(rng):
        y, columns = plain(rng)
        x = rng.normal(size=(n_controls, len(y)))
        known = 0.3 * x.sum(axis=0)[:, None] / np.sqrt(n_controls)
        return y + known, columns | {f"x{i}": column for i, column in enumerate(x)}

    return sample


def wider(plain, spread):
    def sample(rng):
        y, columns = plain(rng)
        return y * np.where(columns["arm"], spread, 1)[:, None], columns

    return sample


def weighted(plain, spread):
    """With lognormal sampling weights, one for each cluster if there are any."""

    def sample(rng):
        y, columns = plain(rng)
        units = columns.get("cluster", np.arange(len(y)))
        return y, columns | {"w": rng.lognormal(0, spread, units.max() + 1)[units]}

    return sample


def selected(outcomes, n, share, k, strength=1.5):
    """The chance of treatment, the outcomes and their spread rise with a control."""

    def sample(rng):
        x = rng.normal(size=n)
        arm = (
            np.argsort(np.argsort(-strength * x - rng.logistic(size=n))) < share * n
        ) * 1
        y = outcomes(rng, n, k) * np.exp(0.2 * x)[:, None] + 0.5 * x[:, None]
        return y, {"arm": arm, "x0": x}

    return sample


def payments(n, treated, k, shares):
    """Equal means from fewer but larger payments among the treated."""

    def sample(rng):
        arm = assign(rng, n, treated)
        share = np.where(arm, *shares)[:, None]
        paid = (rng.random((n, k)) < share) * np.exp(0.7 * normal(rng, n, k))
        return paid / share, {"arm": arm}

    return sample


def pairs(count, k):
    def sample(rng):
        pair, first = np.arange(2 * count) // 2, rng.integers(2, size=count)
        y = (normal(rng, count, k)[pair] + normal(rng, 2 * count, k)) / np.sqrt(2)
        return y, {"arm": (first[pair] + np.arange(2 * count)) % 2, "pair": pair}

    return sample


def own_slopes(n, treated, k, n_controls):
    """The controls matter in opposite ways in the arms, and the average effect is 0."""

    def sample(rng):
        x, arm = rng.normal(size=(n_controls, n)), assign(rng, n, treated)
        known = (x.sum(axis=0) - x.sum() / n) / np.sqrt(n_controls) * (1 - 1.5 * arm)
        controls = {f"x{i}": column for i, column in enumerate(x)}
        return normal(rng, n, k) + known[:, None], {"arm": arm, **controls}

    return sample


def growing_errors(n, treated, k, n_controls, sigma=1.0):
    """Lognormal controls, and errors in proportion to the first."""

    def sample(rng):
        x = rng.lognormal(0, sigma, (n_controls, n))
        y = normal(rng, n, k) * x[0][:, None] + x.sum(axis=0)[:, None]
        controls = {f"x{i}": column for i, column in enumerate(x)}
        return y, {"arm": assign(rng, n, treated), **controls}

    return sample


def varying_effects(n, treated, k):
    """The effect rises with a control, and averages zero only in the population."""

    def sample(rng):
        x, arm = rng.normal(size=n), assign(rng, n, treated)
        return normal(rng, n, k) + 1.5 * (x * arm)[:, None], {"arm": arm, "x0": x}

    return sample


def schools(count, k):
    """Yes or no in clusters of unequal size and risk, half of them treated."""
    sizes = np.random.default_rng(0).lognormal(2.5, 0.6, count).astype(int) + 1
    labels = np.repeat(np.arange(count), sizes)

    def sample(rng):
        y = rng.logistic(size=(len(labels), k)) < normal(rng, count, k)[labels] - 1
        arm = assign(rng, count, count // 2)[labels]
        return 1.0 * y, {"arm": arm, "cluster": labels}

    return sample


def takers(n, treated, k, shares):
    """Those who take the treatment up, in these shares by arm, have higher outcomes."""

    def sample(rng):
        arm, keen = assign(rng, n, treated), rng.normal(size=n)
        took = 1.0 * (special.ndtr(-keen) < np.take(shares, arm))
        y = 0.8 * keen[:, None] + 0.6 * normal(rng, n, k)
        return y, {"arm": arm, "exposed": took}

    return sample


def same_effect(outcomes, sizes, share, k, effect=2):
    """Two subgroups with one real effect. Any further one is the second's alone."""

    def sample(rng):
        block = np.repeat([0, 1], sizes)
        arm = np.concatenate([assign(rng, n, share * n) for n in sizes])
        y = outcomes(rng, len(arm), k) + effect * arm[:, None]
        return y, {"arm": arm, "block": block, "exposed": arm * block}

    return sample


def indices(weights):
    """Each outcome is an index of ten items that 8% answer with yes."""

    def outcomes(rng, n, k):
        items = (normal(rng, n, 10 * k) > 1.4051).reshape(k * n, 10) * 1.0
        parts = (pd.DataFrame(items[j::k]) for j in range(k))
        return np.column_stack([mintest.summary_index(p, weights) for p in parts])

    return outcomes


def equal_effects(n, k, effect):
    def sample(rng):
        arm = rng.permutation(n) % 3
        return normal(rng, n, k) + effect * (arm > 0)[:, None], {"arm": arm}

    return sample


@cache
def real_outcomes(study):
    if study == "RAND":
        names = ["doctor_visits", "any_spending", "spending", "admissions"]
        return mintest.datasets.load_rand_hie()[names].to_numpy(float)
    if study == "Karlan-List":
        return reference_data("karlan_list")[
            ["gave", "amount", "amountchange"]
        ].to_numpy(float)
    names = ["druguse", "physician", "hospital", "sickdays"]
    return reference_data("illinois_surveys")[[f"{n}_0717" for n in names]].to_numpy(
        float
    )


def placebo(study, n, treated):
    def sample(rng):
        y = real_outcomes(study)
        return y[rng.choice(len(y), n, replace=False)], {"arm": assign(rng, n, treated)}

    return sample


CLUSTERED = {"cluster": "cluster"}
WEIGHTED, BLOCKED, BY_BLOCK = {"weights": "w"}, {"strata": "block"}, {"by": "block"}
LESS, GREATER = {"alternative": "less"}, {"alternative": "greater"}
LIN, TAKEUP = {"interact": True}, {"takeup": "exposed"}
DIFFERENCES = BY_BLOCK | {"subgroups": "differences"}
# The manual reports on these. The automatic method's thresholds come from TUNING.
REPORTED = [
    Design("normal, 100 of 200, k=5", rows(normal, 200, 100, 5), 0.35),
    Design("normal, 100 of 1,000, k=2", rows(normal, 1000, 100, 2), 0.28),
    Design("normal, 10 of 20, k=5", rows(normal, 20, 10, 5), 1.3),
    Design("normal, 8 of 30, k=5", rows(normal, 30, 8, 5), 1.2),
    Design("normal, 50 of 100, k=20", rows(normal, 100, 50, 20), 0.45),
    Design("normal, 20 of 40, k=50", rows(normal, 40, 20, 50), 0.7),
    Design("nearly collinear, 50 of 100, k=6", rows(collinear, 100, 50, 6), 0.06),
    Design("attrition to 50%, 60 of 120, k=4", rows(with_attrition, 120, 60, 4), 0.45),
    Design("treated spread x3, 20 of 100, k=5", rows(normal, 100, 20, 5, 3), 1.1),
    Design("treated spread /3, 20 of 100, k=5", rows(normal, 100, 20, 5, 1 / 3), 0.4),
    Design("lognormal, 50 of 100, k=5", rows(lognormal, 100, 50, 5), 0.45),
    Design("lognormal, 20 of 100, k=5", rows(lognormal, 100, 20, 5), 0.65),
    Design(
        "lognormal, treated spread x2, 50 of 100, k=5",
        rows(lognormal, 100, 50, 5, 2),
        0.5,
    ),
    Design("zero-inflated, 60 of 300, k=4", rows(zero_inflated, 300, 60, 4), 0.38),
    Design("binary at 5%, 50 of 250, k=5", rows(rare_binary, 250, 50, 5), 0.45),
    Design("25 matched pairs, k=4", pairs(25, 4), 0.5, {"strata": "pair"}),
    Design("3 of 6 clusters, k=2", clusters(normal, 6, 3, 2), 1.6, CLUSTERED),
    Design("10 of 20 clusters, k=4", clusters(normal, 20, 10, 4), 0.75, CLUSTERED),
    Design("25 of 50 clusters, k=4", clusters(normal, 50, 25, 4), 0.45, CLUSTERED),
    Design("4 of 30 clusters, k=3", clusters(normal, 30, 4, 3), 1.2, CLUSTERED),
    Design(
        "lognormal, 10 of 40 clusters, k=4",
        clusters(lognormal, 40, 10, 4),
        0.6,
        CLUSTERED,
    ),
    Design("RAND placebo, 100 of 500, k=4", placebo("RAND", 500, 100), 0.28),
    Design(
        "Karlan-List placebo, 330 of 1,000, k=3",
        placebo("Karlan-List", 1000, 330),
        0.17,
    ),
    Design("Illinois placebo, 150 of 300, k=4", placebo("Illinois", 300, 150), 0.35),
    Design("counts, arms of 120, 40 and 20, k=3", arms(counts, [120, 40, 20], 3), 0.8),
    Design(
        "binary at 30%, 3 subgroups, each 12 of 36, k=2",
        blocks(binary, 3, 36, 12, 2),
        0.75,
        BY_BLOCK,
    ),
    Design(
        "lognormal, 6 strata, 2 controls, 48 of 180, k=4",
        blocks(lognormal, 6, 30, 8, 4, 2, 0.3),
        0.45,
        BLOCKED,
    ),
    Design(
        "unequal weights, 60 of 120, k=4",
        weighted(rows(normal, 120, 60, 4), 1.2),
        0.8,
        WEIGHTED,
    ),
    Design(
        "unequal weights, 20 of 40 clusters, k=3",
        weighted(clusters(normal, 40, 20, 3), 1),
        0.8,
        CLUSTERED | WEIGHTED,
    ),
    Design(
        "normal, treated by a control, 30 of 120, k=4",
        selected(normal, 120, 0.25, 4),
        0.6,
    ),
    Design(
        "exponential, treated by a control, 50 of 200, k=4",
        selected(exponential, 200, 0.25, 4),
        0.45,
    ),
    Design("20 controls, 30 of 60, k=4", blocks(normal, 1, 60, 30, 4, 20), 0.7),
    Design("t on 3 df, 30 of 120, k=4", rows(heavy_tailed, 120, 30, 4), 0.5),
    Design(
        "exponential, one-sided, 60 of 240, k=2",
        rows(exponential, 240, 60, 2),
        -0.36,
        LESS,
    ),
    Design(
        "fewer, larger payments, 150 of 300, k=4",
        payments(300, 150, 4, (0.15, 0.45)),
        0.3,
    ),
    Design(
        "lognormal, treated spread x2, 20 of 100, k=5",
        rows(lognormal, 100, 20, 5, 2),
        1.0,
    ),
    Design(
        "lognormal, treated spread x2, 4 controls, 60 of 200, k=4",
        controlled(rows(lognormal, 200, 60, 4, 2), 4),
        0.55,
    ),
    Design("OLS fits: normal, 8 of 30, k=5", rows(normal, 30, 8, 5), 1.2, model="ols"),
    Design(
        "OLS fits: binary at 5%, 50 of 250, k=5",
        rows(rare_binary, 250, 50, 5),
        0.45,
        model="ols",
    ),
    Design(
        "OLS fits: 3 of 6 clusters, k=2",
        clusters(normal, 6, 3, 2),
        1.6,
        CLUSTERED,
        "ols",
    ),
    Design(
        "OLS fits: 4 of 30 clusters, k=3",
        clusters(normal, 30, 4, 3),
        1.2,
        CLUSTERED,
        "ols",
    ),
    Design(
        "logit fits: 30%, 40 of 120, k=2", rows(binary, 120, 40, 2), 0.9, model="logit"
    ),
    Design(
        "Poisson fits: counts, 30 of 120, k=2",
        rows(counts, 120, 30, 2),
        0.65,
        model="poisson",
    ),
    Design("interact, 5 controls, 20 of 50, k=3", own_slopes(50, 20, 3, 5), 0.8, LIN),
    Design(
        "interact, lognormal, 4 strata, 3 controls, 40 of 120, k=3",
        blocks(lognormal, 4, 30, 10, 3, 3, 0.3),
        0.6,
        LIN | BLOCKED,
    ),
    Design(
        "take-up 0% and 70%, 150 of 300, k=3",
        takers(300, 150, 3, (0, 0.7)),
        0.5,
        TAKEUP,
    ),
    Design(
        "take-up 20% and 70%, one-sided, 150 of 300, k=3",
        takers(300, 150, 3, (0.2, 0.7)),
        0.7,
        TAKEUP | GREATER,
    ),
    Design(
        "take-up 0% and 6%, one-sided, 100 of 200, k=3",
        takers(200, 100, 3, (0, 0.06)),
        6,
        TAKEUP | GREATER,
    ),
    Design(
        "take-up 35% and 50%, 150 of 300, k=3",
        takers(300, 150, 3, (0.35, 0.5)),
        3,
        TAKEUP,
    ),
    Design(
        "take-up 35% and 40%, one-sided, 150 of 300, k=2",
        takers(300, 150, 2, (0.35, 0.4)),
        6,
        TAKEUP | GREATER,
    ),
    Design(
        "difference, one real effect, halves of 100 and 40, k=3",
        same_effect(normal, [100, 40], 0.5, 3),
        0.8,
        DIFFERENCES,
    ),
    Design(
        "difference, one real effect, lognormal, quarters of 160 and 60, k=3",
        same_effect(lognormal, [160, 60], 0.25, 3),
        0.8,
        DIFFERENCES,
    ),
    Design(
        "indices of rare items, 60 of 200, k=2", rows(indices("gls"), 200, 60, 2), 0.45
    ),
    Design(
        "ratio of two effects, 3 arms of 100, k=2",
        equal_effects(300, 2, 1),
        0.45,
        model="ratio",
    ),
    Design(
        "interact, errors grow with a lognormal control, 30 of 100, k=2",
        growing_errors(100, 30, 2, 2),
        0.3,
        LIN,
    ),
    Design(
        "interact, population, effects vary, 100 of 200, k=2",
        varying_effects(200, 100, 2),
        0.3,
        LIN | {"population": True},
    ),
    Design(
        "logit fits: 17 of 34 schools, k=2", schools(34, 2), 0.6, CLUSTERED, "logit"
    ),
    Design(
        "lognormal, ten effects of three, 30 of 100, k=20",
        rows(lognormal, 100, 30, 20),
        3,
    ),
    non_inferiority(0.99, 200, 100, 0.05),
    Design(
        "treated spread x3, 5 of 30 clusters, k=3",
        wider(clusters(normal, 30, 5, 3), 3),
        1.5,
        CLUSTERED,
    ),
]
# The thresholds of the automatic method were set on these.
TUNING = [
    Design("normal, 15 of 60, k=3", rows(normal, 60, 15, 3), 0.85),
    Design("normal, 6 of 16, k=3", rows(normal, 16, 6, 3), 1.6),
    Design("treated spread x2, 10 of 50, k=4", rows(normal, 50, 10, 4, 2), 1.4),
    Design("treated spread x4, 25 of 150, k=3", rows(normal, 150, 25, 3, 4), 1.2),
    Design("exponential, 10 of 40, k=4", rows(exponential, 40, 10, 4), 0.95),
    Design("exponential, 60 of 200, k=6", rows(exponential, 200, 60, 6), 0.35),
    Design("exponential, 100 of 500, k=4", rows(exponential, 500, 100, 4), 0.28),
    Design(
        "exponential, one-sided, 40 of 120, k=3",
        rows(exponential, 120, 40, 3),
        -0.5,
        LESS,
    ),
    Design("lognormal, 40 of 80, k=3", rows(lognormal, 80, 40, 3), 0.55),
    Design("lognormal, 35 of 140, k=3", rows(lognormal, 140, 35, 3), 0.55),
    Design(
        "lognormal, treated spread x2, 30 of 120, k=3",
        rows(lognormal, 120, 30, 3, 2),
        0.9,
    ),
    Design(
        "exponential, treated spread x1.6, 70 of 140, k=4",
        rows(exponential, 140, 70, 4, 1.6),
        0.4,
    ),
    Design(
        "fewer, larger payments, 80 of 240, k=3", payments(240, 80, 3, (0.2, 0.5)), 0.5
    ),
    Design("zero-inflated, 50 of 150, k=3", rows(zero_inflated, 150, 50, 3), 0.5),
    Design("binary at 5%, 130 of 400, k=3", rows(rare_binary, 400, 130, 3), 0.3),
    Design(
        "binary at 30%, 2 subgroups, each 10 of 40, k=3",
        blocks(binary, 2, 40, 10, 3),
        0.85,
        BY_BLOCK,
    ),
    Design(
        "binary at 30%, 4 subgroups, each 12 of 24, k=2",
        blocks(binary, 4, 24, 12, 2),
        0.8,
        BY_BLOCK,
    ),
    Design(
        "counts, arms of 90, 30, 30 and 15, k=2", arms(counts, [90, 30, 30, 15], 2), 0.9
    ),
    Design(
        "exponential, 4 strata, 3 controls, 32 of 160, k=3",
        blocks(exponential, 4, 40, 8, 3, 3, 0.5),
        0.45,
        BLOCKED,
    ),
    Design(
        "unequal weights, 40 of 100, k=3",
        weighted(rows(normal, 100, 40, 3), 1.5),
        1.2,
        WEIGHTED,
    ),
    Design(
        "unequal weights, 15 of 30 clusters, k=4",
        weighted(clusters(normal, 30, 15, 4), 1.2),
        1,
        CLUSTERED | WEIGHTED,
    ),
    Design(
        "unequal weights, 40 of 80 clusters, k=3",
        weighted(clusters(normal, 80, 40, 3), 1),
        0.6,
        CLUSTERED | WEIGHTED,
    ),
    Design("4 of 8 clusters, k=3", clusters(normal, 8, 4, 3), 1.6, CLUSTERED),
    Design("7 of 14 clusters, k=3", clusters(normal, 14, 7, 3), 1.1, CLUSTERED),
    Design("16 of 32 clusters, k=4", clusters(normal, 32, 16, 4), 0.6, CLUSTERED),
    Design(
        "lognormal, 9 of 30 clusters, k=3",
        clusters(lognormal, 30, 9, 3),
        0.7,
        CLUSTERED,
    ),
    Design(
        "normal, treated by a control, 15 of 60, k=3",
        selected(normal, 60, 0.25, 3, 2),
        1,
    ),
    Design(
        "lognormal, treated by a control, 40 of 160, k=3",
        selected(lognormal, 160, 0.25, 3, 2),
        0.6,
    ),
    Design("15 controls, 14 of 40, k=3", blocks(normal, 1, 40, 14, 3, 15), 1.1),
    Design("t on 3 df, 20 of 80, k=3", rows(heavy_tailed, 80, 20, 3), 0.7),
    Design("logit fits: 30%, 20 of 80, k=2", rows(binary, 80, 20, 2), 1, model="logit"),
    Design(
        "Poisson fits: counts, 20 of 80, k=2",
        rows(counts, 80, 20, 2),
        0.8,
        model="poisson",
    ),
    Design(
        "Poisson fits: 10 of 20 clusters, k=2",
        clusters(counts, 20, 10, 2),
        0.9,
        CLUSTERED,
        "poisson",
    ),
    Design(
        "lognormal, treated spread x2, 18 of 90, k=4", rows(lognormal, 90, 18, 4, 2), 1
    ),
    Design(
        "lognormal, treated spread x2, 3 controls, 40 of 120, k=3",
        controlled(rows(lognormal, 120, 40, 3, 2), 3),
        0.7,
    ),
    Design(
        "fewer, larger payments, 3 controls, 80 of 240, k=3",
        controlled(payments(240, 80, 3, (0.2, 0.5)), 3),
        0.5,
    ),
    Design("lognormal, lowered, 25 of 120, k=4", rows(lognormal, 120, 25, 4), -0.5),
    Design("5 of 36 clusters, k=4", clusters(normal, 36, 5, 4), 1.1, CLUSTERED),
    Design("interact, 4 controls, 12 of 36, k=2", own_slopes(36, 12, 2, 4), 1.1, LIN),
    Design(
        "interact, lognormal, 3 strata, 4 controls, 36 of 150, k=4",
        blocks(lognormal, 3, 50, 12, 4, 4, 0.3),
        0.6,
        LIN | BLOCKED,
    ),
    Design("interact, 6 controls, 30 of 60, k=4", own_slopes(60, 30, 4, 6), 0.6, LIN),
    Design(
        "take-up 30% and 65%, 160 of 320, k=4",
        takers(320, 160, 4, (0.3, 0.65)),
        0.9,
        TAKEUP,
    ),
    Design(
        "take-up 30% and 65%, one-sided, 160 of 320, k=2",
        takers(320, 160, 2, (0.3, 0.65)),
        0.9,
        TAKEUP | GREATER,
    ),
    Design(
        "take-up 25% and 75%, one-sided, 120 of 240, k=4",
        takers(240, 120, 4, (0.25, 0.75)),
        0.7,
        TAKEUP | GREATER,
    ),
    Design(
        "difference, one real effect, exponential, quarters of 120 and 40, k=2",
        same_effect(exponential, [120, 40], 0.25, 2),
        0.9,
        DIFFERENCES,
    ),
    Design(
        "interact, errors grow with a lognormal control, 40 of 150, k=2",
        growing_errors(150, 40, 2, 3),
        0.25,
        LIN,
    ),
    non_inferiority(0.98, 200, 50, 0.06),
    Means(
        "means: exponential, 40 rows, k=3",
        rows(exponential, 40, 40, 3),
        0.4,
        model="means",
    ),
    Design(
        "lognormal, one-sided, raised, 25 of 120, k=2",
        rows(lognormal, 120, 25, 2),
        0.5,
        GREATER,
    ),
    Design(
        "lognormal, treated spread x1.5, 25 of 120, k=3",
        rows(lognormal, 120, 25, 3, 1.5),
        0.7,
    ),
    Design("half zeros, 50 of 200, k=3", rows(half_zeros, 200, 50, 3), 0.45),
    Design(
        "treated spread x3, 8 of 32 clusters, k=3",
        wider(clusters(normal, 32, 8, 3), 3),
        1.2,
        CLUSTERED,
    ),
    Design(
        "treated spread x3, 12 of 48 clusters, k=3",
        wider(clusters(normal, 48, 12, 3), 3),
        1,
        CLUSTERED,
    ),
    Design("9 controls, 3 of 20, k=2", blocks(normal, 1, 20, 3, 2, 9), 2.5),
    Design(
        "HC1 errors, normal, 8 of 32, k=3",
        rows(normal, 32, 8, 3),
        1.2,
        {"cov_type": "HC1", "small_sample": False},
    ),
    Design(
        "take-up 30% and 50%, 150 of 300, k=2",
        takers(300, 150, 2, (0.3, 0.5)),
        1.5,
        TAKEUP,
    ),
    Design("4 of 36 clusters, k=3", clusters(normal, 36, 4, 3), 1.2, CLUSTERED),
    Means("means: normal, 20 rows, k=3", rows(normal, 20, 20, 3), 0.7, model="means"),
    Design(
        "lognormal, 2 controls, arms of 90, 30 and 30, k=2",
        controlled(arms(lognormal, [90, 30, 30], 2), 2),
        0.6,
    ),
]
