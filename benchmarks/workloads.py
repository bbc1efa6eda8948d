"""Designs that people really resample."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from harness import experiment, seconds

import mintest


@dataclass(frozen=True)
class Workload:
    name: str
    data: pd.DataFrame
    formula: str | list[str]
    n_outcomes: int
    n_draws: int = 9999
    treatment: str = "arm"
    options: dict = field(default_factory=dict)

    def run(self, method):
        draws = {"method": method, "n_resamples": self.n_draws, "rng": 1}
        return mintest.treatment_effects(
            self.formula, self.data, self.treatment, **self.options, **draws
        )

    def seconds(self, method="permutation", repeats=5):
        return seconds(lambda: self.run(method), repeats)


def _rand(name, controls):
    formula = f"spending + doctor_visits + admissions ~ {controls}"
    data = mintest.datasets.load_rand_hie()
    return Workload(
        name, data, formula, 3, treatment="coinsurance", options={"strata": "site"}
    )


def readme():
    return _rand("RAND: 4 arms, strata, 3 outcomes", "1")


def rand():
    return _rand("RAND with 3 controls", "age + female + income")


def controlled():
    data, formula, *_ = experiment(2000, 20, 3)
    return Workload("2,000 rows, 20 outcomes, 3 controls", data, formula, 20)


def wide():
    data, formula, *_ = experiment(2000, 500)
    name = "2,000 rows, 500 outcomes, no global test, 999 draws"
    return Workload(name, data, formula, 500, 999, options={"global_test": None})


def baselines():
    data, _, outcomes, controls = experiment(5000, 12, 12, n_strata=10)
    gaps = np.random.default_rng(1).random((5000, 12)) < 0.05
    data[outcomes] = data[outcomes].mask(gaps)
    formulas = [f"{y} ~ {x}" for y, x in zip(outcomes, controls, strict=True)]
    name = "5,000 rows, 10 strata, 12 outcomes with own controls and gaps"
    return Workload(name, data, formulas, 12, options={"strata": "stratum"})


def tall():
    data, formula, *_ = experiment(200_000, 10, 1)
    data["arm"] = (np.random.default_rng(1).permutation(200_000) < 20_000) * 1
    name = "200,000 rows, 10 outcomes, 1 control, 10% treated, 499 draws"
    return Workload(name, data, formula, 10, 499)


def clustered():
    data, formula, *_ = experiment(5000, 10, 3, n_clusters=100)
    name = "5,000 rows, 100 clusters, 10 outcomes, 3 controls"
    return Workload(name, data, formula, 10, options={"cluster": "cluster"})
