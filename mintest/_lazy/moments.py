"""The second pass: each cell's weight, means and centred products.

A column of the rows, such as a residual, is a *form*: in each cell, an affine function
of the variables. As an array, its last two axes are the cells, and then its value at
the cell's means followed by its slope on each variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product
from operator import add, and_
from typing import Any

import narwhals as nw
import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats, Ints
from mintest._lazy.census import Census
from mintest._lazy.query import Query, Source, indicator
from mintest._lazy.request import Needs, Term

# If centring leaves less than this share of a sum of squares, too few digits are left.
_LEAST_LEFT = 1e-7


@dataclass(frozen=True, eq=False)
class Variables:
    """Of outcomes that share their controls and their rows. The controls come first."""

    outcomes: dict[int, list[int]]  # by place in the formula: its one or two variables
    n_controls: int
    terms: list[Term]
    expressions: list[Any]
    origins: Floats  # (cells, variables): near their means
    gaps: list[str]  # the columns that some rows lack
    weights: Any  # None without
    zero_weights: bool

    def present(self) -> Any:
        """Whether a row is used; None if all are."""
        known = [~nw.col(code).is_null() for code in self.gaps]
        return reduce(and_, known) if known else None

    def held(self) -> Any:
        """The same, for rows that have some weight too."""
        present = self.present()
        if not self.zero_weights:
            return present
        positive = self.weights.fill_null(0.0) > 0
        return positive if present is None else present & positive

    def filled(self, expression: Any) -> Any:
        """Zero in the other rows."""
        held = self.held()
        return (
            expression
            if held is None
            else nw.when(held).then(expression).otherwise(0.0)
        )


@dataclass(frozen=True, eq=False)
class Moments:
    """Each array has the cells on its first axis, and any variables after."""

    variables: Variables
    sizes: Floats
    held: Floats  # the rows with some weight
    units: Floats  # those, or their clusters
    weights: Floats
    squared_weights: Floats
    base: Floats  # (variables,): one of its origins, which spares the digits of 1e9 + e
    means: Floats  # less the base
    products: Floats  # those that are needed
    low: Floats
    high: Floats
    absolute: Floats  # weighted sums of the outcomes' sizes
    events: Floats  # plain sums of the outcomes, if they lie between 0 and 1

    @cached_property
    def forms(self) -> Floats:
        """Of each variable, less its base."""
        n_cells, n_variables = self.means.shape
        slopes = np.repeat(np.eye(n_variables)[:, None], n_cells, axis=1)
        return np.concatenate([self.means.T[..., None], slopes], axis=-1)

    def weighted(self, forms: Floats, cells: Ints) -> Floats:
        """For forms on these cells: what gives sum(w f g), when multiplied by g."""
        slopes = np.einsum("...cv,cvu->...cu", forms[..., 1:], self.products[cells])
        return np.concatenate([forms[..., :1] * self.weights[cells, None], slopes], -1)


def share_variables(needs: Needs, census: Census) -> list[Variables]:
    groups: dict[tuple[frozenset[Term], frozenset[str]], list[int]] = {}
    for number, (outcome, controls) in enumerate(needs.outcomes):
        codes = [code for term in (outcome, *controls) for code in term.columns]
        gaps = filter(census.has_gaps, filter(None, [*codes, needs.weights]))
        groups.setdefault((frozenset(controls), frozenset(gaps)), []).append(number)
    weights, zero_weights = None, False
    if needs.weights:
        low, high = census.range_of(needs.weights)
        weights, zero_weights = nw.col(needs.weights) * float(1 / high), not low
    shared = []
    for (_, lacking), places in groups.items():
        terms = list(needs.outcomes[places[0]][1])
        n_controls, outcomes = len(terms), {}
        for number in places:
            outcome = needs.outcomes[number][0]
            outcomes[number] = [len(terms) + n for n in range(len(outcome.columns))]
            terms += [Term(outcome.name, (code,)) for code in outcome.columns]
        expressions, origins = zip(*(_variable(t, census) for t in terms), strict=True)
        shared.append(
            Variables(
                outcomes,
                n_controls,
                terms,
                list(expressions),
                np.transpose(origins),
                sorted(lacking),
                weights,
                zero_weights,
            )
        )
    return shared


def _variable(term: Term, census: Census) -> tuple[Any, Floats]:
    if len(term.columns) == 1:
        return nw.col(term.columns[0]), census.means(term.columns[0])
    parts = list(zip(term.columns, census.linearised(term), strict=True))
    return (
        reduce(add, (nw.col(code) * times for code, times in parts)),
        reduce(add, (census.means(code) * times for code, times in parts)),
    )


def sum_moments(
    source: Source, census: Census, shared: Sequence[Variables], cluster: str | None
) -> tuple[list[Moments], Floats]:
    """Also each cell's rows that all the outcomes use, that any does, and that are used
    although they have no cluster."""
    query, n_cells = Query(source), len(source.sizes)
    cell = query.key(np.arange(n_cells))
    counted = query.aggregate(nw.col(cell), "count")
    tickets = [_ask(query, census, variables, cluster) for variables in shared]
    masks = [variables.present() for variables in shared]
    usage, some = [counted] * 3, nw.col(cell) >= 0
    if partial := [mask for mask in masks if mask is not None]:
        usage[0] = query.aggregate(indicator(reduce(and_, partial)))
    if len(partial) == len(masks):
        some = ~reduce(and_, (~mask for mask in partial))
        usage[1] = query.aggregate(indicator(some))
    unknown = cluster is not None and census.has_gaps(cluster)
    if cluster and unknown:
        usage[2] = query.aggregate(indicator(some & nw.col(cluster).is_null()))
    answers = query.answers(query.layered(query.rows(), range(2)), cell, n_cells)
    source.check_unchanged(answers[counted].sum())
    moments = [
        _read({name: answers[n] for name, n in asked.items()}, variables, census)
        for asked, variables in zip(tickets, shared, strict=True)
    ]
    return moments, answers[usage] * [[1], [1], [unknown]]


def _ask(
    query: Query, census: Census, variables: Variables, cluster: str | None
) -> dict[Any, int]:
    present, held, weights = variables.present(), variables.held(), variables.weights
    asked: dict[Any, int] = {}

    def only_held(expression: Any) -> Any:
        return expression if held is None else nw.when(held).then(expression)

    for name, mask in (("sizes", present), ("held", held)):
        if mask is not None:
            asked[name] = query.aggregate(indicator(mask))
    if cluster:
        asked["units"] = query.aggregate(only_held(nw.col(cluster)), "n_unique")
    if weights is not None:
        weights = query.let(0, variables.filled(weights))
        asked["weights"] = query.aggregate(weights)
        asked["squared_weights"] = query.aggregate(weights * weights)
    centred, weighted = [], []
    for n, (term, value) in enumerate(
        zip(variables.terms, variables.expressions, strict=True)
    ):
        origin = query.by_cell(variables.origins[:, n])
        centred.append(query.let(0, variables.filled(value - origin)))
        weighted.append(
            centred[n] if weights is None else query.let(1, centred[n] * weights)
        )
        asked["sum", n] = query.aggregate(weighted[n])
        same_rows = {*variables.gaps} <= {*term.columns} and not variables.zero_weights
        if len(term.columns) > 1 or not same_rows:
            asked |= {
                (f, n): query.aggregate(only_held(value), f) for f in ("min", "max")
            }
        if n < variables.n_controls:
            continue
        low, high = census.range_of(term.columns[0])
        if low < 0:
            size = variables.filled(value.abs())
            asked["absolute", n] = query.aggregate(
                size if weights is None else size * weights
            )
        elif high <= 1:
            asked["events", n] = query.aggregate(variables.filled(value))
    pairs = list(product(range(variables.n_controls), range(len(centred))))
    for places in variables.outcomes.values():
        pairs += combinations_with_replacement(places, 2)
    return asked | {
        ("product", a, b): query.aggregate(weighted[a] * centred[b])
        for a, b in pairs
        if a <= b
    }


def _read(found: dict[Any, Floats], variables: Variables, census: Census) -> Moments:
    origins, all_rows = variables.origins, census.sizes[census.placed]
    sizes = found.get("sizes", all_rows)
    held = found.get("held", all_rows)
    weights = found.get("weights", held)

    def each(name: str, otherwise: Any) -> Floats:
        columns = range(len(variables.terms))
        return np.transpose(
            [found[name, n] if (name, n) in found else otherwise(n) for n in columns]
        )

    low, high = (
        each(
            f,
            lambda n, f=f: census.found[f, variables.terms[n].columns[0]][
                census.placed
            ],
        )
        for f in ("min", "max")
    )
    varies, offsets = low < high, divide(each("sum", None), weights[:, None])
    products = np.zeros((*origins.shape, origins.shape[1]))
    for _, a, b in (key for key in found if key[0] == "product"):
        raw = found["product", a, b] * varies[:, a] * varies[:, b]
        about_means = raw - weights * offsets[:, a] * offsets[:, b] * (raw != 0)
        products[:, a, b] = products[:, b, a] = about_means
        if a == b and about_means.sum() < _LEAST_LEFT * raw.sum():
            raise ValueError(
                "In rows that are dropped or have no weight, "
                f"{variables.terms[a].name!r} lies so far from its other values that "
                "their sums lose their digits. Filter those rows out."
            )
    base = origins[weights.argmax()]
    means = np.where(varies, origins - base + offsets, np.nan_to_num(low - base))
    return Moments(
        variables=variables,
        sizes=sizes,
        held=held,
        # The rows that are not held make one more label, which is null.
        units=found["units"] - (held < all_rows) if "units" in found else held,
        weights=weights,
        squared_weights=found.get("squared_weights", held),
        base=base,
        means=means,
        products=products,
        low=low,
        high=high,
        absolute=each("absolute", lambda n: weights * (means + base)[:, n]),
        events=each("events", lambda n: 0 * held),
    )
