"""The two sets of regressors that the label of a marginal effect compares.

statsmodels moves one column at a time. That is a variable's effect only if no other
column depends on the variable, as a square, an interaction or a second dummy does.
"""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats
from mintest._core.messages import listing
from mintest._core.tolerances import AS_PRINTED, EXACT, ITERATED
from mintest._inputs.fits.adapters.formula_data import Formula, given_frame
from mintest._inputs.fits.adapters.statsmodels_rows import rows_of
from mintest._inputs.fits.adapters.terms import specification, terms_of
from mintest._inputs.fits.coefficients import factors_of

Pair = tuple[Floats, Floats]  # each (n, p), or (1, p) at a single point

_STEP = 1e-5  # of a derivative, beside the variable's spread and its distance from zero
_FEWEST_ROWS = 5  # that show a relation between columns to be no accident
_WORD = re.compile(
    r"""(?:\bQ\(|\w\[)['"](.*?)['"] | `(.*?)`  # a quoted name
    | '.*?' | ".*?"  # any other string, such as a level
    | \b([^\W\d]\w*)\b(?![(]|=[^=])  # neither a function nor a keyword
    """,
    re.VERBOSE,
)
BY_HAND = "Write the effect as a function of the coefficients, and test that on the fit"


class NoEffect(Exception):
    """Why a column's effect is not, and cannot be made, that of a variable."""


class Counterfactuals:
    """`point` holds the regressors `at` which effects are taken, and `counts` the
    columns that move by whole units."""

    def __init__(self, model: Any, point: Floats, at: str, counts: list[int]) -> None:
        self._model, self._point, self._at, self._counts = model, point, at, counts
        self._exog = np.asarray(model.exog, dtype=float)
        self._names = [str(name) for name in model.exog_names[: self._exog.shape[1]]]
        self._terms = terms_of(specification(model), self._names)
        self._term_of = {c: term for term, cs in self._terms.items() for c in cs}
        self._varying = np.flatnonzero(self._exog.var(axis=0)).tolist()
        known = {factor for term in self._terms for factor in factors_of(term)}
        known |= set(self._frame.columns) if self._terms else set()
        self._variables = {
            term: known & {word for f in factors_of(term) for word in self._words_in(f)}
            for term in self._terms
        }

    def has_company(self, column: int) -> bool:
        """Whether moving the column alone differs from moving its variable."""
        return len(self._relatives(column)) > 1 or (
            column in self._term_of
            and (self._is_level(column) or len(factors_of(self._term_of[column])) > 1)
        )

    def pair(self, column: int, elasticity: bool) -> Pair:
        term = self._term_of[column]
        if len(factors_of(term)) > 1:
            raise NoEffect(
                "it is an interaction. Test the effects of its variables, which take "
                "it into account, or its coefficient in the fit"
            )
        if not self._is_level(column):
            return self._of_number(column, elasticity)
        if elasticity:
            raise NoEffect("a level of a factor has no elasticity. Use method='dydx'")
        return self._of_level(column)

    def check_not_hand_made(self, column: int, dummies: list[int]) -> None:
        """Columns that were computed outside a formula show only in their values."""
        relatives = self._relatives(column)
        tied = {c for trio in self._products if column in trio for c in trio}
        # A formula's factor is whole, even if a level never meets some other dummy.
        dummies = [c for c in dummies if not self._is_one_of_several_levels(c)]
        if column in dummies:
            shares = self._exog[:, dummies].mean(axis=0)
            apart = self._exog[:, column] @ self._exog[:, dummies] == 0
            apart &= self._exog[:, column].sum() * shares >= _FEWEST_ROWS
            tied |= set(np.array(dummies)[apart].tolist())
        names = {self._term_of.get(c, self._names[c]) for c in tied - set(relatives)}
        if names:
            raise NoEffect(
                f"it seems tied to {listing(sorted(names))}, as a product or as a "
                "dummy of the same factor. Let a formula make those columns, as in "
                "'C(arm) * x + I(x**2)'"
            )

    def _words_in(self, factor: str) -> set[str]:
        """The factor itself, and what could be a variable in its code."""
        found = () if factor in self._frame else _WORD.findall(factor)
        return {factor, *map("".join, found)}

    def _relatives(self, column: int) -> list[int]:
        """The columns that share a variable with this one, which is among them."""
        if column not in self._term_of:
            return [column]
        variables = self._variables[self._term_of[column]]
        terms = {t for t, others in self._variables.items() if variables & others}
        return [c for c in self._varying if self._term_of.get(c) in terms]

    def _is_level(self, column: int) -> bool:
        """Rather than a number, or a column of a spline or a matrix."""
        term = self._term_of[column]
        return self._names[column] != term and (
            self._names[column].startswith((f"{term}[T.", "C("))
            or bool(np.isin(self._exog[:, self._terms[term]], (0, 1)).all())
        )

    def _is_one_of_several_levels(self, column: int) -> bool:
        return (
            column in self._term_of
            and len(self._terms[self._term_of[column]]) > 1
            and self._names[column].startswith(f"{self._term_of[column]}[T.")
        )

    def _of_level(self, column: int) -> Pair:
        """Everybody at the reference level, and everybody at this one."""
        columns = self._terms[self._term_of[column]]
        dummies = self._exog[:, columns]
        count = dummies.sum(axis=1)
        if not (np.isin(dummies, (0, 1)).all() and set(count) == {0, 1}):
            raise NoEffect(
                "its factor has no reference level. Fit the model with an intercept "
                "and the default coding"
            )
        if set(self._relatives(column)) <= set(columns):
            low = self._point.copy()
            low[:, columns] = 0
            return low, low + np.eye(1, low.shape[1], column)
        names, pair = self._in_frame(column), []
        for members in (count == 0, self._exog[:, column] == 1):
            # If the level is a range, as under I(x > 0), both its ends must agree.
            donors = self._formula.rows.loc[members, names].drop_duplicates()
            donors = donors.sort_values(names)
            first, last = (
                self._under({n: donors[n].iloc[[end] * len(count)] for n in names})
                for end in (0, -1)
            )
            if not np.allclose(first, last, EXACT, 0):
                raise NoEffect(f"{listing(names)} also enters other terms. {BY_HAND}")
            pair.append(first)
        return self._at_point(pair[0]), self._at_point(pair[1])

    def _of_number(self, column: int, elasticity: bool) -> Pair:
        """The variable a little lower and a little higher; or at 0 and at 1."""
        name, *others = self._in_frame(column)
        given = self._formula.rows[name]
        if others or column != self._leading_column(column, given):
            raise NoEffect(
                f"it is one of several columns made from {name!r}. Test the variable's "
                "own effect if it has a row, or the coefficients in the fit"
            )
        values = given.to_numpy(float)
        if set(values) == {0, 1} and not elasticity:
            rows = (
                np.full(len(values), row) for row in (values.argmin(), values.argmax())
            )
            low, high = (self._under({name: given.iloc[row]}) for row in rows)
            return self._at_point(low), self._at_point(high)
        spread = values.std()
        if self._at == "mean":
            values = np.full(len(values), values.mean())
        step = _STEP * np.where(values != 0, np.abs(values), spread).clip(
            AS_PRINTED * spread, spread
        )
        step = np.ones(1) if column in self._counts else step
        low, high = (self._under({name: pd.Series(values + s)}) for s in (-step, step))
        change, smooth = high - low, True
        if column not in self._counts:
            half = self._under({name: pd.Series(values + step / 2)})
            half -= self._under({name: pd.Series(values - step / 2)})
            gaps = np.abs(change - 2 * half).sum(axis=0)
            smooth = (gaps <= AS_PRINTED * np.abs(change).sum(axis=0)).all()
            # A step, as in I(x > 0), has no slope in any row.
            smooth &= (
                self._at == "mean" or change[:, self._relatives(column)].any(0).all()
            )
        if not smooth or abs(np.sign(change[:, column]).mean()) < 1:
            raise NoEffect(f"the formula is not smooth in {name!r}. {BY_HAND}")
        return self._at_point(low), self._at_point(high)

    def _leading_column(self, column: int, given: pd.Series) -> int | None:
        """The variable itself or, failing that, its first transformation."""
        if not pd.api.types.is_numeric_dtype(given):
            return None
        alone = [
            c
            for c in self._relatives(column)
            if self._names[c] == self._term_of[c]
            and len(factors_of(self._names[c])) < 2
        ]
        same = [c for c in alone if np.array_equal(self._exog[:, c], given)]
        return next(iter(same + alone), None)

    def _in_frame(self, column: int) -> list[str]:
        names = sorted(self._variables[self._term_of[column]] & set(self._frame))
        if not names:
            raise NoEffect("its variable is not in the fit's data frame. Put it there")
        return names

    def _under(self, changed: dict[str, pd.Series]) -> Floats:
        """The regressors (n, p), with new values for some variables."""
        formula, odd = self._formula, np.arange(len(self._exog)) % 2 == 1
        partly = {
            name: formula.rows[name].astype(values.dtype).mask(odd, values.array)
            for name, values in changed.items()
        }
        try:
            with np.errstate(all="ignore"):
                whole, part = formula.regressors(changed), formula.regressors(partly)
        except Exception as error:  # a formula can run any code
            raise NoEffect(
                f"the formula fails for other values of {listing(changed)} "
                f"({str(error).splitlines()[0]}). {BY_HAND}"
            ) from None
        if not np.allclose(whole[:, odd], part[:, odd], EXACT, 0):
            raise NoEffect(
                f"the formula uses the whole column {listing(changed)} in each row, as "
                "in its mean. Use center() or standardize(), which remember it"
            )
        return whole.T

    def _at_point(self, exog: Floats) -> Floats:
        if self._at not in ("overall", "mean"):
            raise NoEffect("other columns depend on it. Use at='overall' or 'mean'")
        return exog.mean(axis=0, keepdims=True) if self._at == "mean" else exog

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return given_frame(self._model, rows_of(self._model).n_given)

    @cached_property
    def _formula(self) -> Formula:
        try:
            return Formula.of(self._model, self._frame, rows_of(self._model).positions)
        except ValueError as error:
            raise NoEffect(f"t{str(error)[1:-1]}") from None

    @cached_property
    def _products(self) -> list[tuple[int, ...]]:
        """Columns i, j and k, where k is a multiple of i times j, but no formula made
        it so. Two weighted sums of each product single out the candidates."""
        exog, found = self._exog[:, self._varying], []
        probes = np.random.default_rng(0).uniform(size=(2, len(exog)))
        with np.errstate(all="ignore"):
            ratios = np.divide(*(exog.T * probe @ exog for probe in probes))
        for k, ratio in enumerate(np.divide(*(probes @ exog))):
            made = exog[:, k]
            if np.count_nonzero(made) < _FEWEST_ROWS:
                continue
            near = np.triu(np.abs(ratios - ratio) <= ITERATED * abs(ratio))
            for i, j in np.argwhere(near):
                trio, both = (
                    [self._varying[c] for c in (i, j, k)],
                    exog[:, i] * exog[:, j],
                )
                if k in (i, j) or set(trio) <= set(self._relatives(trio[2])):
                    continue
                if np.allclose(both * (made @ made), made * (made @ both), ITERATED, 0):
                    found.append(tuple(trio))
        return found
