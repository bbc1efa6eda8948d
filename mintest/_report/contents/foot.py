"""The rows under results that stand side by side: their tests, and how they differ."""

from collections import defaultdict
from collections.abc import Sequence

from mintest._report.contents import global_tests, specification
from mintest._report.contents.columns import COLUMNS
from mintest._report.contents.layouts import as_range
from mintest._report.contents.names import Namer
from mintest._report.contents.panel import Panel
from mintest._report.model import Cell
from mintest._report.phrases import Phrase, capitalised, join, phrase, plain, prose
from mintest._report.view import ResultView

_LONGEST_LIST = 32  # characters; more controls than that go unnamed


def foot_rows(
    panels: Sequence[Panel],
    namer: Namer,
    users: dict[Phrase, list[Cell]],
    counted: bool,
) -> dict[Phrase, list[Cell]]:
    """Each stub, with a cell for each panel. `own` are the user's rows.

    `counted` if the body has the sizes.
    """
    results = [panel.result for panel in panels]
    rows = _controls(results, namer)
    features = [_features(result, namer) for result in results]
    for kind in range(len(features[0])):
        for stub in dict.fromkeys(stub for has in features for stub in has[kind] or ()):
            rows[stub] = [
                _answer(has[kind], [stub in (has[kind] or ())]) for has in features
            ]
    rows |= users
    if not counted:
        sizes = (panel.cells("nobs", COLUMNS["nobs"]) for panel in panels)
        rows.setdefault(prose("N"), [as_range(r[0] for r in cells) for cells in sizes])
    tests = [global_tests.by_name(panel) for panel in panels]
    for stub in dict.fromkeys(stub for found in tests for stub in found):
        rows[stub] = [found.get(stub, ()) for found in tests]
    return {stub: cells for stub, cells in rows.items() if any(cells)}


def _controls(results: Sequence[ResultView], namer: Namer) -> dict[Phrase, list[Cell]]:
    """Controls that come and go together share a row."""
    named = [specification.named_controls(result, namer) for result in results]
    together: dict[tuple[Cell, ...], list[Phrase]] = defaultdict(list)
    for name in dict.fromkeys(n for own in named for names in own for n in names):
        answers = (
            _answer(result.controls, [name in names for names in own])
            for result, own in zip(results, named, strict=True)
        )
        together[tuple(answers)].append(name)
    rows: dict[Phrase, list[Cell]] = {}
    for cells, names in together.items():
        stub = phrase("Controls: ", listed := join(", ", names))
        if len(names) > 1 and len(plain(listed)) > _LONGEST_LIST:
            stub = phrase("Further controls" if rows else "Controls")
            stub = phrase(stub, f" (set {len(rows) + 1})" * (stub in rows))
        rows[stub] = list(cells)
    return rows


def _features(result: ResultView, namer: Namer) -> list[list[Phrase] | None]:
    """For each part of the design, the stubs that it has; None where it is unknown."""

    def stubs(start: str, names: Sequence[str] | None) -> list[Phrase] | None:
        if names is None:
            return None
        return [phrase(start, join(", ", map(namer.variable, names)))] * bool(names)

    strata, clusters = (
        stubs("Strata: ", result.strata),
        stubs("Clusters: ", result.cluster),
    )
    if result.strata and not result.stated("strata"):
        crossed = join(" by ", map(namer.variable, result.strata))
        strata = [phrase(capitalised(crossed), " fixed effects")]
    if clusters == [] and any(kind.n_clusters for kind in result.cov_types):
        clusters = [phrase("Clustered errors")]
    others = (
        None if result.strata is None else specification.stated(result, "foot", namer)
    )
    return [strata, clusters, stubs("Weights: ", result.weights), others]


def _answer(recorded: object, has: Sequence[bool]) -> Cell:
    if recorded is None:
        return ()
    return phrase("Yes" if all(has) else "Some" if any(has) else "No")
