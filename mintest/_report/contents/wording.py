"""Sentences that the summary and the journal tables share."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from mintest._report import rounding
from mintest._report.contents.names import Outline, parts
from mintest._report.phrases import Phrase, join, phrase, prose
from mintest._report.view import ResultView

GLOBAL_TESTS = {
    "wald": "Wald",
    "sum": "sum",
    "squares": "sum-of-squares",
    "custom": "custom",
}


def tiers(result: ResultView) -> list[int]:
    """Each row's tier, counted from 1; all 0 without tiers."""
    return [int(tier) for tier in result.frame.get("tier", [0] * len(result.labels))]


def listed(names: Sequence[Phrase]) -> Phrase:
    """As in "a, b and c"."""
    return join(" and ", [join(", ", names[:-1]), *names[-1:]])


def p_equals(p: float, digits: int, result: ResultView) -> Phrase:
    """Either "p = 0.012" or "p < 0.001"."""
    text = rounding.pvalue(p, digits, result.resampling)
    relation = "<" if text.startswith("<") else "="
    return prose(f"p {relation} {text.lstrip('<')}")


def moderator_tests(result: ResultView, digits: int) -> dict[int, Phrase]:
    """As in "p = 0.31", for the first row of each moderator's subgroups."""
    tests = result.frame.reset_index().get("moderator_pvalue")
    exact = replace(result, resampling=None)  # no draws limit their digits
    first = () if tests is None else tests.dropna().drop_duplicates().items()
    return {row: p_equals(p, digits, exact) for row, p in first}


def name_rows(outline: Outline, rows: Sequence[int], most: int) -> Phrase:
    """The names of some hypotheses, or of the first few."""
    rest = f"and {len(rows) - most:,} more" if len(rows) > most else ""
    return join("; ", [*(outline.full(i) for i in rows[:most]), rest])


def alternatives(result: ResultView, outline: Outline) -> Phrase:
    """What is tested, unless it is the usual two-sided test of no effect."""
    kinds, usual = defaultdict(list), []
    tested = zip(
        result.alternatives, result.null_values, result.row_scales, strict=True
    )
    for i, (side, null, scale) in enumerate(tested):
        if side == "two-sided" and null == scale.no_effect:
            usual.append(i)
        else:
            kinds[
                side, phrase(rounding.signed(null), "%" * (scale.unit == "percent"))
            ].append(i)
    sentences = []
    for (side, value), rows in kinds.items():
        tests_of = "tests" if len(rows) > 1 else "test"
        if side == "two-sided":
            test = phrase(f"Two-sided {tests_of} of the value ", value)
        else:
            test = phrase(
                f"One-sided {tests_of} against values {side} than ",
                value,
            )
        if len(rows) < len(result.labels):
            test = phrase(test, " (", _name_kind(result, outline, rows), ")")
        sentences.append(phrase(test, "."))
    if sentences and usual:
        null = "no effect" if result.no_effect[usual].any() else "the value 0"
        sentences.append(phrase(f"Every other test is two-sided, of {null}."))
    return join(" ", sentences)


def _name_kind(result: ResultView, outline: Outline, rows: list[int]) -> Phrase:
    """As "lower bounds", say, if they are just the rows that are such."""
    endings = parts(result)
    ending = endings[rows[0]]
    if ending and rows == [i for i, of_row in enumerate(endings) if of_row == ending]:
        return phrase(plural(ending) if rows[1:] else ending)
    return name_rows(outline, rows, len(rows))


def plural(name: str) -> str:
    """As in "risk ratios" and "ratios of means"."""
    return re.sub(r"(?= of | in |$)", "s", name, count=1)


def about_method(result: ResultView) -> Phrase:
    """Why the method was chosen, and what a permutation test is exact for."""
    null = ""
    if result.permuted and result.resampling is not None:
        if result.resampling.scheme == "sign flips":
            null = "data that are symmetric about their null values; for their means"
        elif (result.null_values != result.no_effect).any():
            null = "the hypothesised effect on everyone; for average effects"
        else:
            null = "no effect on anyone; for average effects"
        null = f"Permutation tests the null hypothesis of {null} it is approximate."
    inverted = "Intervals hold the constant effects that it does not reject."
    score = "Intervals and margins rest on score statistics where they exist."
    named = "score" in result.corrections and not result.reason
    return join(
        " ", [result.reason or "", null, inverted * result.inverted, score * named]
    )
