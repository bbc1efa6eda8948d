"""A result as one column of a maketables table."""

from __future__ import annotations

import pandas as pd

from mintest._report.findings import Findings
from mintest._report.names import Namer
from mintest._report.phrases import plain


def coefficient_table(findings: Findings) -> pd.DataFrame:
    """Estimates under maketables' names; `p`, and so its stars, is the step-down's."""
    names = {"estimate": "b", "std_err": "se", "statistic": "t", "step_down": "p"}
    table = findings.frame[list(names)].rename(columns=names)
    # maketables aligns columns on one level of strings. A single fit keeps its
    # coefficient names, so that it lines up beside the fit itself.
    several = len({label.outcome for label in findings.labels}) > 1
    outline = Namer([findings]).outline(findings, by_arms=several)
    rows = [plain(outline.full(i)) for i in range(len(table))]
    return table.set_axis(pd.Index(rows, name="Coefficient"))


def table_statistic(findings: Findings, key: str) -> float | str | None:
    """A number for the foot of the column, or None for a key that we lack."""
    sizes = findings.frame["nobs"].dropna()
    nobs: int | str | None = None
    if len(sizes):
        least, most = int(sizes.min()), int(sizes.max())
        nobs = least if least == most else f"{least:,} to {most:,}"
    statistics: dict[str, float | str | None] = {
        "N": nobs,
        "se_type": findings.covariance,
        "combined_pvalue": findings.pvalue,
        "global_pvalue": findings.global_pvalue,
        "minp_pvalue": findings.minp_pvalue,
    }
    return statistics.get(key)


def dependent_variable(findings: Findings) -> str:
    """The column's heading: what its rows have in common."""
    outline = Namer([findings]).outline(findings, by_arms=False)
    shared = [plain(part) for part in (outline.outcome, outline.effect) if part]
    return ", ".join(shared) or findings.treatment or "Estimate"
