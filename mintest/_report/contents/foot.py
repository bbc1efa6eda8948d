"""The rows under results that stand side by side: their tests, and how they differ."""

from collections import defaultdict
from collections.abc import Sequence

from mintest._report.contents import global_tests, specification
from mintest._report.contents.columns import COLUMNS
from mintest._report.contents.layouts import as_range
from mintest._report.contents.names import Namer
from mintest._report.contents.panel import Panel
from mintest._report.model import Cell
from mintest._report.phrases import Phrase, join, phrase, prose
from mintest._report.view import ResultView


def foot_rows(
    panels: Sequence[Panel], namer: Namer, counted: bool
) -> dict[Phrase, list[Cell]]:
    """Each stub, with a cell for each panel. `counted` if the body has the sizes."""
    results = [panel.result for panel in panels]
    rows = _controls(results, namer)
    features = [_features(result, namer) for result in results]
    for kind in range(len(features[0])):
        for stub in dict.fromkeys(stub for own in features for stub in own[kind]):
            rows[stub] = [
                _answer(result, [stub in own[kind]]) if result.treatment else ()
                for result, own in zip(results, features, strict=True)
            ]
    if not counted:
        sizes = (panel.cells("nobs", COLUMNS["nobs"]) for panel in panels)
        rows[prose("N")] = [as_range(row[0] for row in cells) for cells in sizes]
    tests = [global_tests.by_name(panel) for panel in panels]
    for stub in dict.fromkeys(stub for own in tests for stub in own):
        rows[stub] = [own.get(stub, ()) for own in tests]
    return {stub: cells for stub, cells in rows.items() if any(cells)}


def _controls(results: Sequence[ResultView], namer: Namer) -> dict[Phrase, list[Cell]]:
    """Controls that come and go together share a row."""
    terms = (term for r in results for terms in r.controls or () for term in terms)
    together: dict[tuple[Cell, ...], list[Phrase]] = defaultdict(list)
    for term in dict.fromkeys(terms):
        answers = (
            _answer(r, [term in own for own in r.controls or ()]) for r in results
        )
        together[tuple(answers)].append(specification.control(term, namer))
    return {
        phrase("Controls: ", join(", ", specification.first_few(names))): list(answers)
        for answers, names in together.items()
    }


def _features(result: ResultView, namer: Namer) -> list[list[Phrase]]:
    """For each part of the design, the stubs that it has."""
    named = {
        "Strata: ": result.strata,
        "Clusters: ": result.cluster,
        "Weights: ": result.weights,
    }
    stubs = [
        [phrase(start, join(", ", map(namer.variable, names)))] if names else []
        for start, names in named.items()
    ]
    return [*stubs, specification.stated(result, "foot", namer)]


def _answer(result: ResultView, has: Sequence[bool]) -> Cell:
    if result.controls is None:  # a fit, or a result stored without its design
        return ()
    return phrase("Yes" if all(has) else "Some" if any(has) else "No")
