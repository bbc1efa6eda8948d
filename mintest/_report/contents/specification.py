"""The controls, strata, clusters and weights of an experiment, in words."""

from collections.abc import Collection, Sequence
from string import Formatter

from mintest._core.experiment import Place
from mintest._core.labels import factors_in
from mintest._report import rounding
from mintest._report.contents.names import Namer, Outline
from mintest._report.contents.wording import listed, name_rows
from mintest._report.phrases import Phrase, join, phrase, plain
from mintest._report.view import ResultView

_MOST_NAMED, _MOST_ROWS, _MOST_IN_BRIEF = 20, 3, 4
_MEANS = ("control_mean", "treated_mean", "control_sd", "treated_sd")
_COUNTS = ("nobs", "n_treated", "n_control")


def sentences(result: ResultView, namer: Namer, shown: Collection[str]) -> list[Phrase]:
    """For the note of a table with these columns, as a paper would put it."""

    def sentence(start: str, columns: Sequence[str] | None, end: str = ".") -> Phrase:
        return phrase(start, variables(columns, namer), end) if columns else ()

    crossed = "each combination of " if len(result.strata or ()) > 1 else ""
    strata = sentence(f"Fixed effects are included for {crossed}", result.strata)
    if otherwise := stated(result, "strata", namer):
        partly = all(statement.rows for statement in result.stated("strata"))
        strata = join(" ", [strata if partly else (), *otherwise])
    weighted = "."
    if means := set(_MEANS) & set(shown):
        what = "control means" if means == {"control_mean"} else "means and SDs"
        counts = ", but not in the counts" if set(_COUNTS) & set(shown) else ""
        weighted = f", in the {what} too{counts}."
    return [
        _controls(result, namer),
        strata,
        sentence("Observations are weighted by ", result.weights, weighted),
        join(" ", stated(result, "design", namer)),
    ]


def briefly(result: ResultView, namer: Namer, shown: Collection[str]) -> list[Phrase]:
    """The same, with the controls and fixed effects in one sentence."""
    _, strata, weights, design = sentences(result, namer, shown)
    clauses, groups = [], set(named_controls(result, namer))
    if len(groups) > 1:
        clauses.append(phrase("have controls that differ by outcome"))
    elif groups and (names := groups.pop()):
        few = len(names) <= _MOST_IN_BRIEF
        listing = listed(names) if few else f"{len(names):,} covariates"
        clauses.append(phrase("control for ", listing))
    if result.strata and not result.stated("strata"):
        crossed = join(" by ", map(namer.variable, result.strata))
        clauses.append(phrase("include fixed effects for ", crossed))
        strata = ()
    regressions = (
        phrase("Regressions ", join(", and ", clauses), ".") if clauses else ()
    )
    return [regressions, strata, weights, design]


def beyond_the_foot(
    result: ResultView, namer: Namer, shown: Collection[str], full: bool
) -> list[Phrase]:
    """Those of the sentences that say more than a row of Yes and No."""
    controls, _, weights, _ = sentences(result, namer, shown)
    return [controls if full else (), weights if set(_MEANS) & set(shown) else ()]


def variables(columns: Sequence[str], namer: Namer) -> Phrase:
    return _and([namer.variable(name) for name in columns])


def facts(result: ResultView, namer: Namer) -> dict[str, str]:
    """For the head of a summary, with the terms as the formula has them."""
    groups = _outcomes_by_controls(result)
    controls = [
        plain(join(", ", first_few([phrase(term) for term in terms]))) or "none"
        for terms in groups
    ]
    if len(groups) > 1:
        controls = [
            f"{text} (for {plain(join(', ', first_few([*map(phrase, outcomes)])))})"
            for text, outcomes in zip(controls, groups.values(), strict=True)
        ]
    return {
        "Controls": "; ".join(controls),
        "Strata": ", ".join(result.strata or ()),
        "Clusters": ", ".join(result.cluster or ()),
        "Weights": ", ".join(result.weights or ()),
        **dict(plain(line).split(": ", 1) for line in stated(result, "head", namer)),
    }


def _concerned(outline: Outline, rows: Sequence[int]) -> Phrase:
    """Whole groups go by their headings."""
    groups = dict.fromkeys(outline.groups[i] for i in rows)
    whole = sum(group in groups for group in outline.groups) == len(rows)
    if whole and all(groups) and len(groups) <= _MOST_ROWS:
        return join("; ", groups)
    return name_rows(outline, rows, _MOST_ROWS)


def stated(
    result: ResultView, place: Place, namer: Namer, assignment: Phrase = ()
) -> list[Phrase]:
    """What the estimands say of themselves there, with the blanks filled in."""
    sentences = []
    for statement in result.stated(place):
        parts: list[str | Phrase] = []
        for text, blank, decimals, _ in Formatter().parse(statement.text):
            parts.append(text)
            if blank == "assignment":
                parts.append(assignment)
            elif blank and blank.isdigit():
                parts.append(namer.variable(statement.variables[int(blank)]))
            elif blank:
                parts.append(_range(result, blank, int(decimals or 0)))
        if statement.rows and place in ("remark", "strata", "design"):
            rows = _concerned(namer.outline(result), statement.rows)
            parts += [" That concerns ", rows, "."]
        sentences.append(phrase(*parts))
    return sentences


def estimand(result: ResultView, namer: Namer, assignment: Phrase) -> Phrase:
    """What the estimates are, where they are not plain effects of assignment."""
    subject = stated(result, "subject", namer, assignment)
    return join(" ", [*subject, *stated(result, "estimates", namer)])


def _range(result: ResultView, column: str, decimals: int) -> str:
    values = sorted(result.frame[column].dropna()) if column in result.frame else []
    ends = (rounding.number(value, decimals) for value in values[:1] + values[-1:])
    return " to ".join(dict.fromkeys(ends))


def _outcomes_by_controls(result: ResultView) -> dict[tuple[str, ...], list[str]]:
    """Empty if no outcome is known to have any."""
    groups: dict[tuple[str, ...], list[str]] = {}
    if result.controls and any(result.controls):
        outcomes = dict.fromkeys(label.outcome for label in result.labels)
        for outcome, terms in zip(outcomes, result.controls, strict=True):
            groups.setdefault(terms, []).append(str(outcome))
    return groups


def named_controls(result: ResultView, namer: Namer) -> list[tuple[Phrase, ...]]:
    """For each outcome. Controls that share a label count as one."""
    return [
        tuple(dict.fromkeys(_control(term, namer) for term in terms))
        for terms in result.controls or ()
    ]


def _controls(result: ResultView, namer: Namer) -> Phrase:
    if not any(named := named_controls(result, namer)):
        return ()
    groups: dict[tuple[Phrase, ...], list[Phrase]] = {}
    outcomes = dict.fromkeys(label.outcome for label in result.labels)
    for outcome, names in zip(outcomes, named, strict=True):
        groups.setdefault(names, []).append(namer.outcome(outcome))
    parts = []
    for names, own in groups.items():
        subject = phrase(
            "Estimates", phrase(" for ", _and(own)) if len(groups) > 1 else ()
        )
        verb = phrase(" control for ", _and([*names])) if names else " use no controls"
        parts.append(phrase(subject, verb, "."))
    return join(" ", parts)


def _control(term: str, namer: Namer) -> Phrase:
    dummies = term.startswith("C(") and len(factors_in(term)) == 1
    return phrase(namer.term(term), " indicators" * dummies)


def first_few(names: list[Phrase]) -> list[Phrase]:
    if len(names) <= _MOST_NAMED + 1:
        return names
    return [*names[:_MOST_NAMED], phrase(f"{len(names) - _MOST_NAMED:,} others")]


def _and(names: list[Phrase]) -> Phrase:
    return listed(first_few(names))
