"""The table of several results."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, Literal

from mintest._docstrings import documented
from mintest._keywords import suggesting
from mintest._report.contents.journal import journal_table
from mintest._report.contents.table_options import TableOptions
from mintest._report.documents import Table
from mintest.results import CombinedMinPTest


@suggesting
@documented
def summary_table(
    results: Mapping[Any, CombinedMinPTest],
    *,
    caption: str | None = None,
    label: str | None = None,
    labels: Mapping[Any, str] | None = None,
    columns: Sequence[str] | Mapping[str, str | None] | None = None,
    digits: int | Mapping[Any, int] | None = None,
    p_digits: int | None = 3,
    stars: bool | Sequence[float] | None = False,
    notes: str | Sequence[str] | None = None,
    default_note: bool | Literal["full"] | None = True,
    foot: Mapping[str, Sequence[Any]] | None = None,
    numbered: bool | None = False,
    layout: Literal["list", "wide", "balance"] | None = "list",
    total: bool | None = False,
    median: Sequence[str] | None = None,
    arrange: Literal["down", "across"] | None = "down",
    environment: Literal["table", "longtable", "tabular"] | None = "table",
) -> Table:
    """Several families as the panels of one table.

    Each family keeps its own adjustment: nothing is adjusted across panels.

    Parameters
    ----------
    results : dict
        Panel headings, and the result to show under each.
    arrange : {"down", "across"}, default "down"
        One under another, or side by side with their rows matched by name.
    {table}

    Returns
    -------
    Table
        It has `as_text()`, `as_html()`, `as_latex()`, `to_latex(buf)`,
        `to_markdown(buf)`, `to_docx(path)` and `to_excel(path)`, and shows in a
        notebook.

    Examples
    --------
    >>> import mintest
    >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
    >>> table = mintest.summary_table({"Panel A": result, "Panel B": result})
    >>> "Panel B" in table.as_text()
    True
    """
    if not isinstance(results, Mapping):
        raise TypeError(
            "summary_table takes a dict of headings and results, such as "
            f"{{'Panel A': result}}; got a {type(results).__name__}."
        )
    if not results:
        raise ValueError("summary_table got an empty dict: give it at least one panel.")
    for heading, result in results.items():
        if not isinstance(result, CombinedMinPTest):
            empty = result is None or (isinstance(result, Sized) and not len(result))
            fault = "is empty" if empty else "holds no test"
            raise (ValueError if empty else TypeError)(
                f"The panel {heading!r} {fault}. Give it the result of combined_test, "
                "treatment_effects or their like."
            )
    panels = {heading: result._view() for heading, result in results.items()}
    return journal_table(panels, TableOptions.of(locals()))
