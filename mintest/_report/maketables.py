"""A result as one column of a maketables table."""

import pandas as pd

from mintest._report.contents import inference, specification
from mintest._report.contents.names import Namer
from mintest._report.phrases import plain
from mintest._report.view import ResultView


def coefficient_table(result: ResultView) -> pd.DataFrame:
    """Estimates under maketables' names, with adjusted p-values and intervals."""
    names = {"estimate": "b", "std_err": "se", "statistic": "t", "step_down": "p"}
    table = result.frame[list(names)].rename(columns=names)
    for percent in (95, 90):
        interval = result.conf_int(alpha=(100 - percent) / 100)
        table[[f"ci{percent}l", f"ci{percent}u"]] = interval.to_numpy()
    # maketables aligns columns on one level of strings. A single fit keeps its
    # coefficient names, so that it lines up beside the fit itself.
    several = len({label.outcome for label in result.labels}) > 1
    outline = Namer([result]).outline(result, by_arms=several)
    # maketables would print the colon of "Difference: ..." as a product.
    rows = [plain(outline.full(i)).replace(": ", ", ") for i in range(len(table))]
    return table.set_axis(pd.Index(rows, name="Coefficient"))


def table_statistic(result: ResultView, key: str) -> float | str | None:
    """A number for the foot of the column, or None for a key that we lack."""
    sizes = result.frame["nobs"].dropna()
    nobs: int | str | None = None
    if len(sizes):
        least, most = int(sizes.min()), int(sizes.max())
        nobs = least if least == most else f"{least:,} to {most:,}"
    statistics: dict[str, float | str | None] = {
        "N": nobs,
        "se_type": inference.cov_types(result.cov_types),
        "combined_pvalue": result.pvalue,
        "global_pvalue": result.global_pvalue,
        "minp_pvalue": result.minp_pvalue,
    }
    return statistics.get(key)


def dependent_variable(result: ResultView) -> str:
    """The column's heading: what its rows have in common."""
    outline = Namer([result]).outline(result, by_arms=False)
    shared = [plain(part) for part in (outline.outcome, outline.effect) if part]
    shared += map(plain, specification.stated(result, "measure", Namer([result])))
    if scale := Namer([result]).headed_scale(result):
        shared.append(scale.name)
    return ", ".join(shared) or result.treatment or "Estimate"
