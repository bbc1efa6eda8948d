"""The sandwich from weighted sums of the outcomes' products, without any residual.

Those sums are one matrix product for a whole batch, however many the outcomes. Shapes
count B draws, n rows, k outcomes, m contrasts, C groups of rows and K products.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, cached_property, reduce
from operator import iadd

import numpy as np

from mintest._core.algebra import transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.tolerances import FEW_DIGITS_LOST

_PIECE_NUMBERS = 2**21


@cache
def pair_numbers(size: int) -> Ints:
    """Where each entry of a symmetric matrix stands in its upper triangle."""
    first, second = np.triu_indices(size)
    numbers = np.empty((size, size), dtype=np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def pair_products(series: Floats, crossed: bool = True, count: int = -1) -> Floats:
    """That triangle's products of series (..., k, n), or else only their squares.

    With `count`, the triangle's first rows alone.
    """
    if not crossed:
        return series**2
    size = series.shape[-2]
    ends = np.cumsum([0, *range(size, 0 if count < 0 else max(size - count, 0), -1)])
    products = np.empty((*series.shape[:-2], ends[-1], series.shape[-1]))
    for row in range(len(ends) - 1):
        place = products[..., ends[row] : ends[row + 1], :]
        np.multiply(series[..., row:, :], series[..., row, None, :], out=place)
    return products


def folded(matrices: Floats) -> Floats:
    """The coefficients of x' A x on the `pair_products` of x, for symmetric A."""
    first, second = np.triu_indices(matrices.shape[-1])
    return matrices[..., first, second] * (1 + (first < second))


class Products:
    """Each unit's products (K, n) of some series, summed over its r slots.

    Unless they are few enough to keep, they are formed in pieces each time.
    """

    def __init__(self, left: Floats, right: Floats | bool, keep: bool) -> None:
        """`left` (r, k, n) times all of `right`; or its `pair_products`, if a bool."""
        self._left, self._right, self._keep = left, right, keep

    def sums(self, weights: Floats) -> Floats:
        """(K, B), from weights (B, n)."""
        sums = [weights @ piece.T for piece in self._pieces()]
        return (sums[0] if len(sums) == 1 else np.hstack(sums)).T

    def combined(self, coefficients: Floats) -> Floats:
        """(B, n), from coefficients (B, K)."""
        total, end = None, 0
        for piece in self._pieces():
            start, end = end, end + len(piece)
            term = coefficients[:, start:end] @ piece
            total = term if total is None else iadd(total, term)
        assert total is not None
        return total

    @cached_property
    def _whole(self) -> Floats:
        return self._piece(0, self._left.shape[1])

    def _pieces(self) -> Iterator[Floats]:
        if self._keep:
            return iter([self._whole])
        partners = self._left if isinstance(self._right, bool) else self._right
        size = self._left.shape[1]
        step = max(_PIECE_NUMBERS // max(partners[0].size, 1), 1)
        step = size if self._right is False else step
        return (self._piece(start, step) for start in range(0, size or 1, step))

    def _piece(self, start: int, count: int) -> Floats:
        left, right = self._left[:, start:], self._right
        if isinstance(right, bool):
            return reduce(iadd, (pair_products(x, right, count) for x in left))
        by_slot = (x[:count, None] * y for x, y in zip(left, right, strict=True))
        return reduce(iadd, by_slot).reshape(-1, left.shape[-1])


class Moments:
    """Each group's weighted sums of y y', and after `subtract_fit` those of e e'."""

    def __init__(self, products: Floats, k: int, crossed: bool) -> None:
        """`products` (C, K, B) are sums of `pair_products`, and are overwritten."""
        self._products, self._crossed = products, crossed
        self._squares = pair_numbers(k).diagonal() if crossed else np.arange(k)
        self.raw_squares = products[:, self._squares]

    def subtract_fit(
        self,
        coefficients: Floats,
        totals: Floats,
        excess: Floats | None,
        groups: int | slice = slice(None),
    ) -> None:
        """With e = y - F'x, the sum falls by F'T + E'F.

        The `totals` T are the sums of x y', and the `excess` E those of x e', or None
        for zero. Each has shape (C, p, k, B) for p regressors; no C for one group.
        """
        products = self._products[groups]
        if self._crossed and coefficients.shape[-3] == 1:
            fit = coefficients[..., 0, :, :]
            for o, start in enumerate(self._squares):
                row = products[..., start : start + len(self._squares) - o, :]
                row -= fit[..., o, None, :] * totals[..., 0, o:, :]
                if excess is not None:
                    row -= excess[..., 0, o, None, :] * fit[..., o:, :]
            return
        both = totals if excess is None else totals + excess
        if self._crossed:
            shift = coefficients.swapaxes(-1, -3) @ np.moveaxis(both, -1, -3)
            first, second = np.triu_indices(len(self._squares))
            shift = shift[..., first, second] + shift[..., second, first]
            products -= transposed(shift) / 2
        else:
            products -= np.einsum("...pkb,...pkb->...kb", coefficients, both)

    def sandwich(self, pairs: Floats, m: int) -> tuple[Floats, Floats | None] | None:
        """The variances (B, k m) and any covariance; None if digits were lost.

        `pairs` (B or 1, pairs, C) are the `pair_products` of each group's m weights.
        """
        squares = pair_numbers(m).diagonal() if self._crossed else np.arange(m)
        meat = over_groups(pairs, self._products)
        variances = meat[squares[:, None], self._squares] if self._crossed else meat
        raw = over_groups(pairs[:, squares], self.raw_squares)
        if (variances < FEW_DIGITS_LOST * raw).any():
            return None
        k, cov = len(self._squares), None
        if self._crossed:
            entries = pair_numbers(m)[None, :, None], pair_numbers(k)[:, None, :, None]
            cov = np.moveaxis(meat[entries].reshape(k * m, k * m, -1), -1, 0)
        return variances.T.reshape(-1, k * m), cov


def over_groups(weights: Floats, values: Floats) -> Floats:
    """(B or 1, m, C) times (C, K, B), as (m, K, B)."""
    if len(weights) > 1:
        return np.einsum("bmc,ckb->mkb", weights, values)
    summed = weights[0] @ values.reshape(len(values), -1)
    return summed.reshape(len(summed), *values.shape[1:])
