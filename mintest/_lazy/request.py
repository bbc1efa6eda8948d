"""The columns that a call needs, and whatever in it would need the rows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals as nw

from mintest._core.options import Options
from mintest._estimands.catalogue import Request
from mintest._inputs.formula.expressions import Variables
from mintest._inputs.formula.functions import parse_call
from mintest._inputs.formula.outcomes import check_not_treatment, parse_formulas
from mintest._lazy.table import Table

_ADD_A_COLUMN = "Add it to the table as a column of numbers"


@dataclass(frozen=True)
class Term:
    """A column, or the ratio of two."""

    name: str
    columns: tuple[str, ...]  # their codes


@dataclass(frozen=True)
class Needs:
    outcomes: list[tuple[Term, tuple[Term, ...]]]  # each with its controls
    keys: list[str]  # the columns whose combinations are the cells
    cluster: str | None
    weights: str | None
    numbers: dict[str, str]  # each with its role, for an error message
    columns: list[str]  # all that the call may use, also in memory
    # What needs the rows, and what to do about it other than collecting them.
    obstacles: list[tuple[str, str]]


def read_needs(
    table: Table,
    formula: Any,
    scope: Mapping[str, Any],
    named: Mapping[str, Any],
    request: Request,
    options: Options,
) -> Needs:
    """`named` holds the options that name columns, and `cov_type`."""

    def codes(*names: str) -> list[str]:
        found = []
        for option in names:
            given = named[option]
            several = isinstance(given, list | tuple) and given
            if given is not None or option == "treatment":
                found += [table.code(n, option) for n in several or [given]]
        return list(dict.fromkeys(found))

    keys, variables = codes("treatment", "strata", "by"), Variables(table.header, scope)
    cluster, weights = (
        None if named[option] is None else table.code(named[option], option)
        for option in ("cluster", "weights")
    )
    treatment = [table.name(code) for code in codes("treatment")]
    columns = [*keys, *codes("cluster", "weights", "takeup", "moderators")]
    numbers = {} if weights is None else {weights: "weights column"}
    obstacles = list(_options_for_rows(named, request, options))

    def term(code: str, role: str) -> Term:
        call, written = parse_call(code, variables), variables.spell(code)
        parts = call[1:] if call and call[0] == "ratio" else [code]
        for word in re.findall(r"\w+", code):
            if name := variables.column_name(word):
                columns.append(table.code(name, "formula"))
        names = [variables.column_name(part) for part in parts]
        for part, name in zip(parts, names, strict=True):
            if name is None and part.isidentifier() and not variables.look_up([part]):
                raise variables.unknown(part)
        if None in names:
            remedy = "Leave it out" if call and call[0] != "ratio" else _ADD_A_COLUMN
            obstacles.append((f"{written!r} in the formula", remedy))
            return Term(written, ())
        if role == "outcome":
            check_not_treatment(str(names[0]), treatment)
        found = tuple(table.code(name, "formula") for name in names)
        numbers.update({code: role for code in found if code not in numbers})
        return Term(written, found)

    outcomes = []
    for left, right in parse_formulas(formula, variables, treatment):
        controls = tuple(term(":".join(sorted(each)), "control") for each in right)
        outcomes += [(term(code, "outcome"), controls) for code in left]
    columns = list(dict.fromkeys(columns))
    schema = table.select(columns).collect_schema()
    for code, role in numbers.items():
        if not (schema[code].is_numeric() or schema[code] == nw.Boolean):
            what = (
                f"The {role} {table.name(code)!r} holds values that are not numbers "
                f"({schema[code].base_type()}), and reading those"
            )
            remedy = ", or pass it as strata=" * (role == "control")
            obstacles.append((what, f"Recode it as numbers{remedy}"))
    return Needs(outcomes, keys, cluster, weights, numbers, columns, obstacles)


def _options_for_rows(
    named: Mapping[str, Any], request: Request, options: Options
) -> Iterator[tuple[str, str]]:
    if options.method.resamples:
        yield f"method={options.method.name!r}", "Use method='asymptotic'"
    models = (
        request.model.values() if hasattr(request.model, "items") else [request.model]
    )
    asked = {
        "interact=True": request.interact,
        "population=True": request.population,
        "takeup": request.takeup is not None,
        "attrition='bounds'": request.attrition,
        "model": any(model not in ("linear", None) for model in models),
        "cov_type='nonrobust'": str(named["cov_type"]).lower() == "nonrobust",
        **{f"corrections=[{name!r}]": name != "score" for name in options.corrections},
    }
    yield from ((option, "Leave it out") for option, given in asked.items() if given)
    if named["moderators"] is not None:
        yield "moderators", "Pass one of them at a time as by="
