"""From findings to text, HTML, LaTeX and plots."""

from mintest._report.documents import Summary, Table
from mintest._report.findings import Findings, Resampling
from mintest._report.journal import journal_table
from mintest._report.options import TableOptions
from mintest._report.phrases import Latex
from mintest._report.plot import forest_plot
from mintest._report.plugin import (
    coefficient_table,
    dependent_variable,
    table_statistic,
)
from mintest._report.summary import summarise

__all__ = [
    "Findings",
    "Latex",
    "Resampling",
    "Summary",
    "Table",
    "TableOptions",
    "coefficient_table",
    "dependent_variable",
    "forest_plot",
    "journal_table",
    "summarise",
    "table_statistic",
]
