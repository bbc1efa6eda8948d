"""How a fit's regressors follow its treatment when that is permuted."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from mintest._core.algebra import not_estimable, orthonormalise
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.messages import Unsuited
from mintest._core.tolerances import RECOMPUTED
from mintest._inputs.fits.interface import Observations, Variable

# Up to this many arms, the regressors under each are worth tabulating.
_MOST_TABULATED = 32


@dataclass(frozen=True)
class Regressors:
    """A fit's regressors as a function of the arms of its rows."""

    observed: Floats  # (p, n)
    moving: Bools  # (p,): the d of them that depend on the treatment
    regressor_of: Ints  # as in `Variable`
    tables: Floats | None = None  # (arms, d, n), if a row depends on its arm alone
    line: tuple[Floats, Floats, Floats] | None = None  # or: intercepts, slopes, doses
    rebuild: Callable[[Ints], Floats] | None = None  # or: the formula, which is slow

    @property
    def onto_moving(self) -> Bools:
        """(parameters, d); in a multinomial model a regressor has several."""
        return np.equal.outer(self.regressor_of, np.flatnonzero(self.moving))

    def moved(self, arms: Ints) -> Floats:
        """(..., d, n), from one assignment (n,) or from a stack of them."""
        if self.tables is not None:
            _, d, n = self.tables.shape
            places = np.multiply(arms[..., None, :], d * n, dtype=np.intp)
            return self.tables.take(places + np.arange(d * n).reshape(d, n))
        if self.line is not None:
            return self.line[0] + self.line[1] * self.line[2][arms[..., None, :]]
        if arms.ndim > 1:
            return np.array([*map(self.moved, arms)])
        assert self.rebuild is not None
        return self.rebuild(arms)[self.moving]

    def whole(self, arms: Ints) -> Floats:
        regressors = self.observed.copy()
        regressors[self.moving] = self.moved(arms)
        return regressors

    def compared(self, matrix: Floats) -> tuple[tuple[int, int] | None, ...]:
        """For each restriction, the one pair of arms that it compares, if any."""
        if self.tables is None or len(self.tables) < 3:
            return ()
        restrictions = matrix @ self.onto_moving
        pairs = list(combinations(range(len(self.tables)), 2))
        spanned = np.ones((len(restrictions), len(pairs)), dtype=bool)
        for column, (first, second) in enumerate(pairs):
            change = self.tables[first] - self.tables[second]
            lengths = np.linalg.norm(change, axis=1)
            mixing = orthonormalise(change, lengths)[1]
            spanned[not_estimable(restrictions, mixing, lengths), column] = False
        return tuple(pairs[row.argmax()] if row.sum() == 1 else None for row in spanned)


def read_treatment(
    fits: Mapping[str, Observations], places: list[Ints], size: int, name: str
) -> tuple[Ints, dict[str, Regressors], tuple[str, ...], pd.Index | None]:
    """The arm of each row of the sample, and each fit's regressors. Then the arms'
    names, if the sample's rows are the data's in order, and that data's index."""
    variables = {}
    for outcome, fit in fits.items():
        if fit.variable is None:
            raise Unsuited(
                f"The fit of {outcome!r} cannot be rebuilt for another assignment of "
                f"{name!r}. Use method='wild', without permute."
            )
        variables[outcome] = fit.variable(name)
    values, rows = [variable.used for variable in variables.values()], list(places)
    first = next(iter(fits))
    given, positions = variables[first].given, fits[first].rows.positions
    if (
        given is not None
        and len(given) == size
        and np.array_equal(places[0], positions)
    ):
        # Rows that no fit uses can still lend their arm in the user's own draws.
        values, rows = [given, *values], [np.arange(size), *rows]
    arms, levels = _arms(
        values, np.concatenate(rows), np.concatenate(places), size, name
    )
    follows = {
        outcome: _regressors(variable, levels, arms[place], outcome)
        for (outcome, variable), place in zip(variables.items(), places, strict=True)
    }
    in_order = all(
        fit.rows.n_given == size and np.array_equal(place, fit.rows.positions)
        for fit, place in zip(fits.values(), places, strict=True)
    )
    names = tuple(map(str, levels)) if in_order else ()
    return arms, follows, names, _index(fits, places, size)


def _index(
    fits: Mapping[str, Observations], places: list[Ints], size: int
) -> pd.Index | None:
    """Rows that no fit uses get another's label."""
    labels = [fit.rows.labels for fit in fits.values() if fit.rows.labels is not None]
    if len(labels) < len(fits):
        return None
    rows, sources = np.concatenate(places), np.zeros(size, dtype=np.intp)
    sources[rows] = np.arange(len(rows))
    return labels[0].append(labels[1:]).take(sources)


def _arms(
    values: list[pd.Series], rows: Ints, used_rows: Ints, size: int, name: str
) -> tuple[Ints, pd.Series]:
    """Codes for the arms in use, and the value of each."""
    stacked = pd.concat(values, ignore_index=True)
    codes = pd.factorize(stacked)[0]
    arms = np.full(size, -1)
    arms[rows] = codes
    if (arms[rows] != codes).any():
        raise Unsuited(
            f"The fits disagree about {name!r} in rows with the same label. Fit every "
            "model on one data frame."
        )
    used = np.unique(arms[used_rows])
    if used[0] < 0:
        raise Unsuited(f"permute={name!r} has missing values. Drop those rows.")
    renumbered = np.full(codes.max() + 2, -1)
    renumbered[used] = np.arange(len(used))
    return renumbered[arms], stacked.dropna().drop_duplicates().iloc[used]


def _regressors(
    variable: Variable, levels: pd.Series, arms: Ints, outcome: str
) -> Regressors:
    def rebuild(new_arms: Ints) -> Floats:
        return variable.regressors(levels.iloc[new_arms])

    every_arm = np.resize(np.arange(len(levels)), len(arms))
    shuffled = np.random.default_rng(0).permutation(every_arm)
    try:
        with warnings.catch_warnings():
            # patsy refuses a new level; formulaic warns, and codes it as the first.
            warnings.filterwarnings("error", ".*categories outside of the nominated")
            probe = rebuild(shuffled)
    except Exception:
        raise Unsuited(
            f"The fit of {outcome!r} lacks an arm that other fits have, so they cannot "
            "be permuted together. Fit all arms, or use method='wild' without permute."
        ) from None
    observed = rebuild(arms)
    moving = (probe != observed).any(axis=1)
    slow = Regressors(observed, moving, variable.regressor_of, rebuild=rebuild)
    quick = _shortcut(slow, rebuild, levels)
    tolerance = RECOMPUTED * np.abs(observed).max(axis=1, keepdims=True)
    if quick and all(
        (np.abs(quick.whole(trial) - wanted) <= tolerance).all()
        for trial, wanted in ((arms, observed), (shuffled, probe))
    ):
        return quick
    return slow


def _shortcut(
    slow: Regressors, rebuild: Callable[[Ints], Floats], levels: pd.Series
) -> Regressors | None:
    """A table by arm, or a line in the dose. It is a guess, for the caller to check."""

    def everyone_in(arm: int) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return rebuild(np.full(slow.observed.shape[1], arm))
        except Exception:  # as when a formula divides by the treatment's spread
            return np.full(slow.observed.shape, np.nan)

    if len(levels) <= _MOST_TABULATED:
        tables = np.array([everyone_in(arm) for arm in range(len(levels))])
        moving = (tables != tables[0]).any(axis=(0, 2))
        return replace(
            slow, moving=moving, tables=tables[:, moving].copy(), rebuild=None
        )
    if not pd.api.types.is_numeric_dtype(levels):
        return None
    doses = levels.to_numpy(float)
    low = everyone_in(int(doses.argmin()))[slow.moving]
    high = everyone_in(int(doses.argmax()))[slow.moving]
    line = (low, high - low, (doses - doses.min()) / np.ptp(doses))
    return replace(slow, line=line, rebuild=None)
