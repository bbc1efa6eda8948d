"""Designs that people really resample. As a script, it times one under a release:

PYTHONPATH=FOLDER python benchmarks/workloads.py FOLDER method name
"""

import sys
import warnings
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
        options = self.options | ({} if method == "default" else draws)
        return mintest.treatment_effects(
            self.formula, self.data, self.treatment, **options
        )

    def seconds(self, method="permutation", repeats=5):
        """The default takes milliseconds, so it is always timed many times."""
        return seconds(lambda: self.run(method), 25 if method == "default" else repeats)

    def limit(self):
        """What no permutation test can do without, with one set of draws."""
        from mintest._resampling.schemes.draws import shuffler

        arms = pd.factorize(self.data[self.treatment], sort=True)[0]
        strata = self.data.get(self.options.get("strata"), 0 * arms)
        order = np.argsort(strata, kind="stable")
        arms, strata = arms[order], np.asarray(strata)[order]
        rng, step = np.random.default_rng(1), max(2**21 // len(arms), 16)
        outcomes = rng.normal(size=(len(arms), self.n_outcomes))
        draw = shuffler(arms, strata)
        for start in range(0, self.n_draws, step):
            drawn = draw(rng, min(step, self.n_draws - start))
            for batch in np.array_split(drawn, 16):
                for arm in range(1, arms.max() + 1):
                    (batch == arm).astype(float) @ outcomes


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


def small():
    data, formula, *_ = experiment(200, 5)
    return Workload("200 rows, 5 outcomes", data, formula, 5)


def clustered():
    data, formula, *_ = experiment(5000, 10, 3, n_clusters=100)
    name = "5,000 rows, 100 clusters, 10 outcomes, 3 controls"
    return Workload(name, data, formula, 10, options={"cluster": "cluster"})


RESAMPLED = [readme, controlled, wide, rand, baselines, tall]

if __name__ == "__main__":
    folder, method, name = sys.argv[1:]
    assert mintest.__file__.startswith(folder), "another mintest was imported"
    warnings.simplefilter("ignore")
    print(globals()[name]().seconds(method, 1))
