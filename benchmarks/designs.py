"""Experiments that strain a test. Each makes one sample, with no effect or some."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from harness import reference_data

import mintest


@dataclass(frozen=True)
class Design:
    name: str
    # rng -> outcomes (rows by k) with equal means in both arms, and the other columns
    sample: Callable
    effect: float  # on the first half of the outcomes, in standard deviations
    options: dict = field(default_factory=dict)

    def make(self, rng, with_effects):
        """The data, the outcomes' names, and which of them have an effect."""
        y, columns = self.sample(rng)
        k = y.shape[1]
        affected = (np.arange(k) < k // 2) & with_effects
        y = y + np.outer(columns["arm"], self.effect * np.nanstd(y, axis=0) * affected)
        names = [f"y{i}" for i in range(k)]
        return (
            pd.DataFrame(dict(zip(names, y.T, strict=True)) | columns),
            names,
            affected,
        )


def normal(rng, n, k, rho=0.3):
    return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(
        size=(n, k)
    )


def lognormal(rng, n, k):
    return np.exp(normal(rng, n, k)) - np.exp(0.5)


def zero_inflated(rng, n, k):
    return (rng.random((n, k)) < 0.3) * np.exp(0.7 * normal(rng, n, k))


def rare_binary(rng, n, k):
    return (normal(rng, n, k) > 1.6449) * 1.0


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


def pairs(count, k):
    def sample(rng):
        pair, first = np.arange(2 * count) // 2, rng.integers(2, size=count)
        y = (normal(rng, count, k)[pair] + normal(rng, 2 * count, k)) / np.sqrt(2)
        return y, {"arm": (first[pair] + np.arange(2 * count)) % 2, "pair": pair}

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
DESIGNS = [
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
]
