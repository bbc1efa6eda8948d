"""The names of a model's coefficients, and how a user's words are matched to them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mintest._core.labels import Label
from mintest._core.messages import listing, suggest


@dataclass(frozen=True)
class Coefficients:
    """The names by which a model's parameters can be asked for."""

    names: Sequence[str]
    default: Sequence[int]  # what `hypotheses=None` tests
    terms: Mapping[str, Sequence[int]] = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)  # where arms are known
    n_leading: int | None = None  # a matrix may also cover just this many


def _squeeze(text: str) -> str:
    return "".join(text.split())


def look_up(text: str, coefficients: Coefficients) -> Sequence[int] | None:
    """The columns of a coefficient, a term, or the one term that holds a variable."""
    names, terms = coefficients.names, coefficients.terms
    exact = [i for i, name in enumerate(names) if name == text.strip() or name == text]
    if len(exact) > 1:
        raise ValueError(
            f"{len(exact)} coefficients are called {text!r}. Rename the columns, or "
            "pass a matrix R."
        )
    if exact:
        return exact
    wanted = _squeeze(text)
    for term, columns in terms.items():
        if sorted(_squeeze(term).split(":")) == sorted(wanted.split(":")):
            return columns
    parts = text.split(":")
    holders = _holders(parts, terms)
    if len(holders) > 1:
        raise ValueError(
            f"{text!r} appears in the terms {listing(holders)}. Name the ones to test."
        )
    return terms[holders[0]] if holders else None


def _holders(variables: Sequence[str], terms: Mapping[str, Sequence[int]]) -> list[str]:
    """Where regressors recur, as for each choice, a term's columns are terms too."""
    found = [term for term in terms if _holds(term, variables)]
    return [t for t in found if not any(t.startswith(f"{whole}[") for whole in found)]


def _holds(term: str, variables: Sequence[str]) -> bool:
    """Whether each factor of a term is a variable or a function of it, as C(arm) is."""
    factors = factors_of(term)
    patterns = [
        rf"([\w.]+\(\s*)*['\"`]?{re.escape(name.strip())}['\"`]?\s*([,)].*)?"
        for name in variables
    ]
    return len(factors) == len(patterns) and all(
        any(re.fullmatch(pattern, factor) for factor in factors) for pattern in patterns
    )


def factors_of(term: str) -> list[str]:
    """pyfixest writes the interaction of a and b as i(a, b), or i(a, var2=b)."""
    factors = []
    for factor in re.split(r":(?![^(]*\))", term):
        pair = re.fullmatch(
            r"i\((?:\w+=)?([^,]+),(?:.*\bvar2=([^,]+)|([^,=]+))(,.*)?\)", factor
        )
        factors += [pair[1], (pair[2] or pair[3]).strip()] if pair else [factor]
    return factors


def mask_names(text: str, names: Sequence[str]) -> str:
    for name in sorted(filter(None, names), key=len, reverse=True):
        text = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.])", " " * len(name), text)
    return text


def respell(text: str, names: list[str]) -> str:
    """patsy prints I(x**2) as I(x ** 2), and matches only its own spelling."""
    counts = Counter(map(_squeeze, names))
    for name in names:
        if "(" in name and counts[_squeeze(name)] == 1:
            loose = r"\s*".join(map(re.escape, _squeeze(name)))
            text = name.join(re.split(loose, text))
    return text


def unknown(name: object, coefficients: Coefficients) -> ValueError:
    if name in coefficients.terms or look_up(str(name), coefficients) is not None:
        return ValueError(
            f"{name!r} is a term, not a coefficient: give it alone to test all its "
            f"columns, or write the constraint in {listing(coefficients.names)}."
        )
    terms = [term for term, columns in coefficients.terms.items() if len(columns)]
    holders = [t for t in terms if any(_holds(f, [str(name)]) for f in factors_of(t))]
    if holders:
        return ValueError(
            f"{name!r} is in the model only through interactions. Name the ones to "
            f"test: {listing(holders)}."
        )
    known = dict.fromkeys([*coefficients.names, *terms])
    factors = [m[1] for term in terms if (m := re.match(r"C\((\w+)", term))]
    variables = [v for v in factors if len(_holders([v], coefficients.terms)) == 1]
    return ValueError(
        f"The model has no coefficient or term {name!r}. "
        f"{suggest(name, [*known, *variables])}"
    )


def words_in(name: str) -> set[str]:
    """What could be a column in a coefficient's name: "C(arm)[T.b]" has "arm"."""
    bare = re.sub(r"\[T?\.?[^\]]*\]", "", name)
    quoted = re.findall(r"""['"`]([^'"`]+)['"`]""", bare)
    return {name, *quoted, *bare.split(":"), *re.findall(r"[^\W\d]\w*", bare)}
