"""The paper's examples with a known covariance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

import mintest
from replication.designs import Array


def equicorrelation(k: int, rho: float) -> Array:
    return rho + (1 - rho) * np.eye(k)


def rates(means: tuple[float, ...], rho: float) -> pd.DataFrame:
    return mintest.power(means, equicorrelation(len(means), rho))


def cut_off(adjust: str) -> float:
    """The first step's critical value for two independent statistics."""
    result = mintest.from_estimates([0, 0], np.eye(2))
    return float(result.conf_int(adjust=adjust)["upper"].iloc[0])


def size_of_the_better(global_test: str, rho: float) -> float | None:
    """The size of reporting the smaller of a global p-value and the MinP test's.

    With split="tests", that is the first step of a global p-value of 0.05.
    """
    cut = stats.chi2.isf(0.05, 2 if global_test == "wald" else 1)
    estimates = [np.sqrt(cut * (1 + rho) / 2)] * 2
    return mintest.from_estimates(
        estimates, equicorrelation(2, rho), global_test=global_test, split="tests"
    ).global_first_step


def quoted_numbers() -> pd.DataFrame:
    better = "Size of the better of MinP and the {} test, correlation {}"
    wald = mintest.from_estimates([1.8, 1.8], np.eye(2)).global_pvalue
    rows = [
        ("MinP cut-off, independent", 2 * stats.norm.sf(cut_off("minp")), "0.0253"),
        (better.format("Wald", 0.9), size_of_the_better("wald", 0.9), "0.07"),
        (better.format("Wald", -0.9), size_of_the_better("wald", -0.9), "0.07"),
        (better.format("sum", -0.9), size_of_the_better("sum", -0.9), "0.095"),
        ("Wald p-value at (1.8, 1.8), independent", wald, "0.02"),
    ]
    return pd.DataFrame(
        [(name, f"{ours:.4f}", printed) for name, ours, printed in rows],
        columns=["Two hypotheses, alpha 0.05", "mintest", "Paper"],
    )
