"""The matching-donations table, from the paper's own bootstrap samples."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import mintest
from replication.designs import Array
from replication.tables import write_table

_COLUMNS = {
    "estimate": "Difference",
    "pvalue": "p",
    "minp": "MinP",
    "closed": "Closed",
    "first_step": "First step",
    "step_down": "Step-down",
}
# As printed in Lu's table 2, in the order of the columns above.
_PRINTED = {
    "T², four outcomes": (np.nan, 0, np.nan, np.nan, 0, np.nan),
    "Response rate": (0.0042, 0, 0, 0.1457, 0, 0),
    "Dollars without match": (0.1536, 0.05, 0.0963, 0.2663, 0.1547, 0.0963),
    "Dollars with match": (2.0876, 0, 0, 0.1223, 0, 0),
    "Amount change": (6.3306, 0.72, 0.72, 0.752, 0.984, 0.72),
    "T², three arms": (np.nan, 0.226, np.nan, np.nan, 0.5053, np.nan),
    "1:1 match": (0.1234, 0.2627, 0.2627, 0.353, 0.559, 0.2627),
    "2:1 match": (0.2129, 0.0477, 0.13, 0.226, 0.1367, 0.1367),
    "3:1 match": (0.1245, 0.206, 0.3533, 0.353, 0.4713, 0.3533),
}


def tasks(donors: pd.DataFrame) -> list[tuple[str, pd.DataFrame, str]]:
    donors = donors.assign(amountmat=donors["amount"] * (1 + donors["ratio"]))
    return [
        ("gave + amount + amountmat + amountchange ~ 1", donors, "treatment"),
        ("amount ~ 1", donors, "ratio"),
    ]


def panel(formula: str, donors: pd.DataFrame, treatment: str) -> pd.DataFrame:
    """One panel of the table: the global test, then the hypotheses."""
    result = mintest.treatment_effects(
        formula,
        donors,
        treatment,
        method="bootstrap",
        resamples=_matlab_samples(len(donors)),
        add_one=False,
    )
    overall = {"pvalue": result.global_pvalue, "first_step": result.global_first_step}
    frame = result.summary_frame(monotone=False).assign(closed=result.closed())
    return pd.DataFrame([overall, *frame.to_dict("records")], columns=list(_COLUMNS))


def report(panels: list[pd.DataFrame], output: Path) -> None:
    rows = [
        [name, *map(_cell, ours, printed)]
        for (name, printed), ours in zip(
            _PRINTED.items(), pd.concat(panels).to_numpy(), strict=True
        )
    ]
    table = pd.DataFrame(rows, columns=["Hypothesis", *_COLUMNS.values()])
    write_table(table, output / "donations.txt")


def _matlab_samples(n: int) -> Iterator[Array]:
    """The samples of List, Shaikh and Xu's program: Matlab's default random stream."""
    state = np.random.RandomState(5489)
    for _ in range(3000):
        yield np.floor(state.random_sample(n) * n).astype(np.intp)


def _cell(ours: float, printed: float) -> str:
    if np.isnan(printed):
        return ""
    own, theirs = f"{ours:.4f}", f"{printed:.4f}"
    return own if own == theirs else f"{own} ({theirs})"
