"""How a fit's regressors follow its treatment when that is permuted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from mintest._common import Bools, Floats, Ints
from mintest._family.algebra import not_estimable, orthonormalise
from mintest._family.fits.fit import Observations, Variable

# Up to this many arms, the regressors under each are worth tabulating.
_MOST_TABULATED = 32


@dataclass(frozen=True)
class Regressors:
    """A fit's regressors as a function of the arms of its rows."""

    observed: Floats  # p by n
    moving: Bools  # which of them depend on the treatment
    tables: Floats | None  # arms by d by n, if each row depends on its own arm alone
    line: tuple[Floats, Floats, Floats] | None  # or: intercepts, slopes and doses
    rebuild: Callable[[Ints], Floats] | None  # or: the formula, which is slow

    def moved(self, arms: Ints) -> Floats:
        if self.tables is not None:
            return self.tables[arms, :, np.arange(len(arms))].T
        if self.line is not None:
            return self.line[0] + self.line[1] * self.line[2][arms]
        assert self.rebuild is not None
        return self.rebuild(arms)[self.moving]

    def whole(self, arms: Ints) -> Floats:
        regressors = self.observed.copy()
        regressors[self.moving] = self.moved(arms)
        return regressors

    def compared(self, restrictions: Floats) -> tuple[tuple[int, int] | None, ...]:
        """The one pair of arms, if any, between which rows change by each restriction."""
        if self.tables is None or len(self.tables) < 3:
            return ()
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
) -> tuple[Ints, list[Regressors]]:
    """The arm of each row of the sample, and each fit's regressors."""
    variables = []
    for outcome, fit in fits.items():
        if fit.variable is None:
            raise ValueError(
                f"The fit of {outcome!r} cannot be rebuilt for another assignment of "
                f"{name!r}. Use method='wild'."
            )
        variables.append(fit.variable(name))
    values = [variable.used for variable in variables]
    rows = list(places)
    given = variables[0].given
    if given is not None and len(given) == size == fits[next(iter(fits))].rows.n_given:
        if np.array_equal(places[0], fits[next(iter(fits))].rows.positions):
            # Rows that no fit uses can still lend their arm in the user's own draws.
            values, rows = [given, *values], [np.arange(size), *rows]
    codes = pd.factorize(pd.concat(values, ignore_index=True))[0]
    arms = np.full(size, -1)
    arms[np.concatenate(rows)] = codes
    if (arms[np.concatenate(rows)] != codes).any():
        raise ValueError(
            f"The fits disagree about {name!r} in rows with the same label. Fit every "
            "model on one data frame."
        )
    first = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
    levels = pd.concat(values, ignore_index=True).iloc[first].reset_index(drop=True)
    used = np.unique(arms[np.concatenate(places)])
    if used[0] < 0:
        raise ValueError(f"permute={name!r} has missing values. Drop those rows.")
    renumbered = np.full(len(levels) + 1, -1)
    renumbered[used] = np.arange(len(used))
    arms, levels = renumbered[arms], levels.iloc[used]
    return arms, [
        _regressors(variable, levels, arms[place], outcome)
        for variable, place, outcome in zip(variables, places, fits, strict=True)
    ]


def _regressors(
    variable: Variable, levels: pd.Series, arms: Ints, outcome: str
) -> Regressors:
    def rebuild(new_arms: Ints) -> Floats:
        return variable.regressors(levels.iloc[new_arms])

    def everyone_in(arm: int) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return rebuild(np.full(len(arms), arm))
        except Exception:  # as when a formula divides by the treatment's spread
            return np.full(observed.shape, np.nan)

    observed = rebuild(arms)
    shuffled = np.random.default_rng(0).permutation(
        np.resize(np.arange(len(levels)), len(arms))
    )
    try:
        probe = rebuild(shuffled)
    except Exception:
        raise ValueError(
            f"The fit of {outcome!r} lacks an arm that other fits have, so they cannot "
            "be permuted together. Use method='wild', or fit all arms."
        ) from None
    moving = (probe != observed).any(axis=1)

    candidate = None
    if len(levels) <= _MOST_TABULATED:
        tables = np.array([everyone_in(arm) for arm in range(len(levels))])
        varies = (tables != tables[0]).any(axis=(0, 2))
        candidate = Regressors(observed, varies, tables[:, varies], None, None)
    elif pd.api.types.is_numeric_dtype(levels):
        doses = levels.to_numpy(float)
        low, high = (
            everyone_in(int(i))[moving] for i in (doses.argmin(), doses.argmax())
        )
        line = (low, high - low, (doses - doses.min()) / np.ptp(doses))
        candidate = Regressors(observed, moving, None, line, None)
    tolerance = 1e-12 * np.abs(observed).max(axis=1, keepdims=True)
    if candidate and all(
        (np.abs(candidate.whole(trial) - wanted) <= tolerance).all()
        for trial, wanted in ((arms, observed), (shuffled, probe))
    ):
        return candidate
    return Regressors(observed, moving, None, None, rebuild)
