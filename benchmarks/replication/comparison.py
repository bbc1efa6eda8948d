"""Our Monte Carlo cells beside the paper's, and whether they agree."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from replication.designs import designs_of
from replication.tables import write_table

_TABLES = {
    "power": {"combined_power": "Combined", "minp_power": "MinP", "t2_power": "T²"},
    "fwer": {"combined_fwer": "Combined", "minp_fwer": "MinP", "closed_fwer": "Closed"},
    "ancr": {"combined_ancr": "Combined", "minp_ancr": "MinP", "closed_ancr": "Closed"},
}


def distance(table: str, column: str) -> float:
    """How far a cell may lie from the printed one, before our own error is added.

    NaN where the printed cell measures something else, as docs/replication.md explains.
    """
    if column.endswith("power"):
        return 7.0 if table == "S6" else 3.5
    if table in ("S2", "S3") and not column.startswith("closed"):
        return 3.5 if column.endswith("fwer") else 0.035
    return np.nan


def report(rows: pd.DataFrame, outcomes: list[pd.DataFrame], output: Path) -> int:
    """Write the tables, print every checked cell, and count those that miss."""
    means = pd.DataFrame([outcome.mean() for outcome in outcomes], rows.index)
    errors = pd.DataFrame([outcome.sem() for outcome in outcomes], rows.index)
    labels = pd.DataFrame(
        {"Table": rows["table"], "Design": list(map(str, designs_of(rows)))}
    )
    checked = []
    for kind, columns in _TABLES.items():
        table, digits = labels.copy(), 2 if kind == "ancr" else 1
        for column, heading in columns.items():
            stated = [distance(name, column) for name in rows["table"]]
            cells = labels.assign(
                column=column,
                ours=means[column],
                paper=rows[column],
                gap=(means[column] - rows[column]).abs(),
                allowed=stated + 3 * errors[column],
            )
            table[heading] = [_cell(cell, digits) for _, cell in cells.iterrows()]
            checked.append(cells.dropna().assign(kind=kind))
        if kind != "power":
            table["First only"] = means[f"first_{kind}"].map(f"{{:.{digits}f}}".format)
        write_table(table, output / f"{kind}.txt")

    cells = pd.concat(checked).sort_index(kind="stable")
    cells["agrees"] = cells["gap"] <= cells["allowed"]
    write_table(_summary(cells, len(outcomes[0])), output / "agreement.txt")
    print(cells.drop(columns="kind").round(3).to_string(index=False))
    print(f"{cells['agrees'].sum()} of {len(cells)} checked cells agree.")
    return int((~cells["agrees"]).sum())


def _cell(cell: pd.Series, digits: int) -> str:
    if np.isnan(cell["paper"]):
        return ""
    text = f"{cell['ours']:.{digits}f} ({cell['paper']:g}"
    if np.isnan(cell["allowed"]):
        return f"{text})"
    text += f" ± {cell['allowed']:.{digits}f})"
    return text if cell["gap"] <= cell["allowed"] else f"**{text} miss**"


def _summary(cells: pd.DataFrame, replications: int) -> pd.DataFrame:
    rows = []
    for table, own in cells.groupby("Table", sort=False):
        gaps = own.loc[own["kind"] == "power", "gap"]
        rows.append(
            {
                "Table": table,
                "Designs": own.index.nunique(),
                "Replications": f"{replications:,}",
                "Cells that agree": f"{own['agrees'].sum()} of {len(own)}",
                "Mean gap in power": f"{gaps.mean():.1f}",
                "Largest": f"{gaps.max():.1f}",
            }
        )
    return pd.DataFrame(rows)
