"""The Monte Carlo study: `mean_test` on simulated samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mintest
from replication.designs import Array, Design, designs_of

ALPHA = 0.05
_BOOTSTRAP = {"method": "bootstrap", "n_resamples": 2000, "add_one": False}
_OPTIONS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(["1", "S1", "S4", "S5"], _BOOTSTRAP),
    **{table: {"small_sample": False} for table in ["S2", "S3"]},
    # Their captions say normal, but their cells agree with t and F references.
    **{table: {"small_sample": True} for table in ["S6", "S7"]},
}


def default_subset(paper: pd.DataFrame) -> pd.DataFrame:
    """Rows t, t + 11 and t + 22 of the t-th table, to vary correlations and means."""
    tables = paper.groupby("table", sort=False)
    return paper[(tables.cumcount() - tables.ngroup()).isin([0, 11, 22])]


def tasks(rows: pd.DataFrame, replications: int) -> list[tuple[Any, ...]]:
    """A row's number is its seed, so that it gets the same samples in any subset."""
    return [
        (design, table, replications, int(seed))
        for design, table, seed in zip(
            designs_of(rows), rows["table"], rows.index, strict=True
        )
    ]


def simulate(design: Design, table: str, replications: int, seed: int) -> pd.DataFrame:
    """One row a replication. The columns' means are the cells of the paper's tables."""
    rng, options = np.random.default_rng(seed), dict(_OPTIONS[table])
    root = np.linalg.cholesky(design.corr)
    outcomes = []
    for _ in range(replications):
        sample = design.means + rng.standard_normal((design.n, design.k)) @ root.T
        if "method" in options:
            options["rng"] = int(rng.integers(2**63))
        result = mintest.mean_test(sample, **options)
        outcomes.append(_outcome(result, design, table))
    return pd.DataFrame(outcomes, dtype=float)


def _outcome(
    result: mintest.CombinedMinPTest, design: Design, table: str
) -> dict[str, float]:
    n, k, frame = design.n, design.k, result.summary_frame()
    wald, statistic = result.global_pvalue, result.global_statistic
    assert wald is not None and statistic is not None
    hotelling = wald
    if table in ("S2", "S3"):  # their T² column alone uses F
        hotelling = stats.f.sf(statistic * (n - k) / (k * (n - 1)), k, n - k)

    rejected: dict[str, Array] = {
        "combined": frame["reject"].to_numpy(),
        "minp": frame["minp"].to_numpy() <= ALPHA,
    }
    top = np.arange(k) == frame["pvalue"].argmin()
    rejected["first"] = rejected["combined"] & top
    if table not in ("S6", "S7"):  # which print no closed test
        # The closure is slow, and rejects nothing unless the Wald test does.
        closed = result.closed().to_numpy() if wald <= ALPHA else np.ones(k)
        rejected["closed"] = closed <= ALPHA

    outcome = {
        "combined_power": result.pvalue <= ALPHA,
        "minp_power": result.minp_pvalue <= ALPHA,
        "t2_power": hotelling <= ALPHA,
    }
    cells = {name: 100.0 * value for name, value in outcome.items()}
    for name, flags in rejected.items():
        cells[f"{name}_fwer"] = 100.0 * flags[design.nonzero :].any()
        cells[f"{name}_ancr"] = flags[: design.nonzero].sum()
    return cells
