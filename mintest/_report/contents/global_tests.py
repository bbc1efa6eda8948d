"""The tests of the global null, at the foot of a family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mintest._report.contents import wording
from mintest._report.contents.panel import Panel
from mintest._report.model import Number, Row
from mintest._report.phrases import Phrase, join, phrase, prose
from mintest._report.view import ResultView


def in_columns(panel: Panel, keys: Sequence[str]) -> list[Row]:
    """In the columns of their kind, where the table has those."""
    result = panel.result
    if not (_shown(panel) and {"pvalue", "first_step"} <= set(keys)):
        return on_a_line(panel)
    tests: dict[str, Mapping[str, float | None]]
    if result.global_test is None:
        tests = {"MinP test": {"first_step": result.pvalue}}
    else:
        tests = {
            _joint(result): {
                "pvalue": result.global_pvalue,
                "first_step": result.global_first_step,
            },
            "MinP test": {"minp": result.minp_pvalue},
            "Combined test": {"first_step": result.pvalue},
        }
    rows = []
    for name, pvalues in tests.items():
        found = (pvalues.get(key) for key in keys)
        cells = tuple(() if p is None else panel.number(p, "p") for p in found)
        if any(cells):
            rows.append(Row(phrase(name, _scope(result)), cells, continues=True))
    return [replace(rows[0], above="space"), *rows[1:]]


def on_a_line(panel: Panel) -> list[Row]:
    result = panel.result
    if not _shown(panel):
        return []
    parts = (
        phrase(
            name.lower() if i else name,
            _scope(result),
            ": ",
            wording.p_equals(p, panel.p_digits, result),
        )
        for i, (name, p) in enumerate(_pvalues(result).items())
    )
    quoted = tuple(by_name(panel).items())
    return [Row(join("; ", parts), above="space", continues=True, quoted=quoted)]


def by_name(panel: Panel) -> dict[Phrase, Number]:
    """Each p-value, under the stub that it takes in a row of its own."""
    cells = {
        phrase(name, _scope(panel.result), prose(", p-value")): panel.number(p, "p")
        for name, p in _pvalues(panel.result).items()
        if _shown(panel)
    }
    return {name: cell for name, cell in cells.items() if isinstance(cell, Number)}


def _shown(panel: Panel) -> bool:
    """A lone hypothesis is its own global null, and graphs and bounds test none."""
    result, parted = panel.result, any(name.part for name in panel.names)
    return panel.tested and not (result.single or result.graph or parted)


def _pvalues(result: ResultView) -> dict[str, float]:
    if result.global_pvalue is None or result.global_test is None:
        return {"MinP test": result.pvalue}
    return {_joint(result): result.global_pvalue, "Combined test": result.pvalue}


def _joint(result: ResultView) -> str:
    return f"Joint {wording.GLOBAL_TESTS[str(result.global_test)]} test"


def _scope(result: ResultView) -> str:
    return " (tier 1)" * any(wording.tiers(result))
