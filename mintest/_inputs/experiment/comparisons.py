"""Which arms are compared: pairs, weighted contrasts, or the effects of factors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from mintest._core.messages import check_choice, listing
from mintest._core.tolerances import AS_PRINTED
from mintest._inputs.experiment.arms import Treatment


@dataclass(frozen=True)
class Comparison:
    name: str
    weights: tuple[float, ...]  # of the arms; they sum to zero
    arms: tuple[str, str] | None = None  # if its name is that of two arms or levels
    alternative: str | None = None  # if the estimand fixes it

    @property
    def is_pair(self) -> bool:
        return sorted(filter(None, self.weights)) == [-1, 1]


def read_comparisons(given: Any, treatment: Treatment) -> list[Comparison]:
    n_arms = len(treatment.names)
    if isinstance(given, Mapping):
        found = [_contrast(*item, treatment) for item in given.items()]
    elif isinstance(given, list | tuple):
        found = [_listed_pair(pair, treatment) for pair in given]
    else:
        check_choice("comparisons", given, ("control", "pairs", "factorial"))
        if given == "factorial":
            return list(_factorial(treatment))
        pairs = [(arm, 0) for arm in range(1, n_arms)]
        if given == "pairs":
            pairs += [(b, a) for a, b in combinations(range(1, n_arms), 2)]
        return [_pair(*pair, treatment) for pair in pairs]
    if not found:
        raise ValueError("comparisons is empty: there is nothing to test.")
    for first, second in combinations(found, 2):
        if first.name == second.name:
            raise ValueError(f"comparisons holds {first.name!r} twice. Leave one out.")
    return found


def as_bounds(comparisons: Sequence[Comparison], alternative: Any) -> list[Comparison]:
    """A lower and an upper bound for each, or the one that a one-sided test needs."""
    kept = {
        "greater": "greater",
        "larger": "greater",
        "less": "less",
        "smaller": "less",
    }
    if not isinstance(alternative, str):
        raise ValueError(
            "attrition='bounds' takes one alternative for all the outcomes. Negate "
            "those on which less is better, as in I(-y), or leave alternative out."
        )
    check_choice("alternative", alternative, ["two-sided", *kept])
    for comparison in comparisons:
        if not comparison.is_pair:
            raise ValueError(
                f"attrition='bounds' compares two arms, and {comparison.name!r} is no "
                "such pair. Merge the arms in the data, or list pairs in comparisons."
            )
    return [
        replace(comparison, name=f"{comparison.name}, {end} bound", alternative=side)
        for comparison in comparisons
        for end, side in (("lower", "greater"), ("upper", "less"))
        if kept.get(alternative, side) == side
    ]


def _pair(arm: int, base: int, treatment: Treatment) -> Comparison:
    weights = np.zeros(len(treatment.names))
    weights[[arm, base]] = 1, -1
    arms = treatment.names[arm], treatment.names[base]
    return Comparison(" vs ".join(arms), tuple(weights), arms)


def _listed_pair(pair: Any, treatment: Treatment) -> Comparison:
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        raise TypeError(
            "comparisons must list pairs of arms, as in [('b', 'a')] for b less a; "
            f"got {pair!r:.60} in it."
        )
    arm, base = (treatment.number_of(name, "comparisons") for name in pair)
    if arm == base:
        raise ValueError(f"comparisons sets {pair[0]!r} against itself. Name two arms.")
    return _pair(arm, base, treatment)


def _contrast(name: Any, given: Any, treatment: Treatment) -> Comparison:
    option = f"comparisons[{name!r}]"
    if not hasattr(given, "items"):
        raise TypeError(
            f"{option} must give arms their weights, as in {{'a': 0.5, 'b': 0.5, "
            f"'control': -1}}; got {given!r:.60}."
        )
    weights = np.zeros(len(treatment.names))
    for arm, weight in given.items():
        if not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise ValueError(
                f"{option} gives {arm!r} the weight {weight!r}, no number."
            )
        weights[treatment.number_of(arm, option)] += float(weight)
    total, size = weights.sum(), np.abs(weights).sum()
    if not size or abs(total) > AS_PRINTED * size:
        fault = f"sum to {total:.4g}" if size else "are all zero"
        raise ValueError(
            f"The weights of {option} {fault}. They must sum to zero, as in "
            "{'a': 0.5, 'b': 0.5, 'control': -1}."
        )
    return Comparison(str(name), tuple(weights - total * np.abs(weights) / size))


def _factorial(treatment: Treatment) -> Iterator[Comparison]:
    """Main effects, averaged equally over the other factors; then interactions."""
    if len(treatment.columns) < 2:
        raise ValueError(
            "comparisons='factorial' needs a list of two or more columns as the "
            f"treatment; got {listing(treatment.columns)}."
        )
    treatment.check_every_cell()
    effects = [
        (factor, (str(level), str(levels[0])), 1.0 * (codes == number) - (codes == 0))
        for factor, levels, codes in zip(
            treatment.columns, treatment.levels, treatment.cells.T, strict=True
        )
        for number, level in enumerate(levels)
        if number
    ]
    for factor, arms, signs in effects:
        weights = signs / np.count_nonzero(signs > 0)
        yield Comparison(f"{factor}: {' vs '.join(arms)}", tuple(weights))
    for (one, first, signs), (other, second, others) in combinations(effects, 2):
        if one != other:
            weights = 2 * signs * others / np.count_nonzero(signs * others > 0)
            name = f"({one}: {' vs '.join(first)}) x ({other}: {' vs '.join(second)})"
            yield Comparison(name, tuple(weights))
