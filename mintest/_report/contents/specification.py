"""The controls, strata, clusters and weights of an experiment, in words."""

from collections.abc import Collection, Sequence

from mintest._core.labels import factors_in
from mintest._report.contents.names import Namer
from mintest._report.phrases import Phrase, join, phrase, plain
from mintest._report.view import ResultView

_MOST_NAMED = 20
_COUNTS = ("nobs", "n_treated", "n_control")


def sentences(result: ResultView, namer: Namer, shown: Collection[str]) -> list[Phrase]:
    """For the note of a table with these columns, as a paper would put it."""

    def sentence(start: str, columns: Sequence[str] | None, end: str = ".") -> Phrase:
        if not columns:
            return ()
        return phrase(start, _and([namer.variable(name) for name in columns]), end)

    crossed = "each combination of " if len(result.strata or ()) > 1 else ""
    clustered = "Standard errors are" if "std_err" in shown else "Inference is"
    weighted = "."
    if "control_mean" in shown:
        counts = ", but not in the counts" if set(_COUNTS) & set(shown) else ""
        weighted = f", in the control means too{counts}."
    return [
        _controls(result, namer),
        sentence(f"Fixed effects are included for {crossed}", result.strata),
        sentence("Observations are weighted by ", result.weights, weighted),
        sentence(f"{clustered} clustered by ", result.cluster),
    ]


def facts(result: ResultView) -> dict[str, str]:
    """For the head of a summary, with the terms as the formula has them."""
    groups = _outcomes_by_controls(result)
    controls = [
        plain(join(", ", _first([phrase(term) for term in terms]))) or "none"
        for terms in groups
    ]
    if len(groups) > 1:
        controls = [
            f"{text} (for {plain(join(', ', _first([phrase(o) for o in outcomes])))})"
            for text, outcomes in zip(controls, groups.values(), strict=True)
        ]
    return {
        "Controls": "; ".join(controls),
        "Strata": ", ".join(result.strata or ()),
        "Clusters": ", ".join(result.cluster or ()),
        "Weights": ", ".join(result.weights or ()),
    }


def _outcomes_by_controls(result: ResultView) -> dict[tuple[str, ...], list[str]]:
    """Empty if no outcome is known to have any."""
    groups: dict[tuple[str, ...], list[str]] = {}
    if result.controls and any(result.controls):
        outcomes = dict.fromkeys(str(label.outcome) for label in result.labels)
        for outcome, terms in zip(outcomes, result.controls, strict=True):
            groups.setdefault(terms, []).append(outcome)
    return groups


def _controls(result: ResultView, namer: Namer) -> Phrase:
    groups, parts = _outcomes_by_controls(result), []
    for terms, outcomes in groups.items():
        subject = phrase("Estimates")
        if len(groups) > 1:
            subject = phrase("Estimates for ", _and([*map(namer.outcome, outcomes)]))
        named = _and([_control(term, namer) for term in terms])
        verb = phrase(" control for ", named) if terms else phrase(" use no controls")
        parts.append(phrase(subject, verb, "."))
    return join(" ", parts)


def _control(term: str, namer: Namer) -> Phrase:
    dummies = term.startswith("C(") and len(factors_in(term)) == 1
    return phrase(namer.term(term), " indicators" * dummies)


def _first(names: list[Phrase]) -> list[Phrase]:
    if len(names) <= _MOST_NAMED + 1:
        return names
    return [*names[:_MOST_NAMED], phrase(f"{len(names) - _MOST_NAMED:,} others")]


def _and(names: list[Phrase]) -> Phrase:
    names = _first(names)
    return join(" and ", [join(", ", names[:-1]), *names[-1:]])
