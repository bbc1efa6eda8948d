"""Markdown tables, for the manual to include."""

from __future__ import annotations

from pathlib import Path

import pandas as pd


def write_table(table: pd.DataFrame, path: Path) -> None:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    lines = [f"| {' | '.join(map(str, row))} |\n" for row in rows]
    path.write_text("".join(lines), encoding="utf-8")
