"""Global statistics, for a batch of estimates with their covariances."""

from collections.abc import Iterator

import numpy as np

from mintest._core.algebra import diagonal
from mintest._core.arrays import Floats, Ints
from mintest._core.options import GlobalFunction
from mintest._core.tolerances import REDUNDANT
from mintest._null.plan import Plan


def quadratic_forms(effects: Floats, cov: Floats) -> tuple[Floats, Ints]:
    """x' V^- x and the rank of V in each draw, by a Cholesky sweep across the batch."""
    n_draws, k = effects.shape
    if k > 96:  # LAPACK overtakes the sweep, but cannot cope with a singular matrix
        try:
            lower = np.linalg.cholesky(cov)
            if (diagonal(lower) ** 2 > REDUNDANT * diagonal(cov)).all():
                solved = np.linalg.solve(lower, effects[..., None])[..., 0]
                return (solved**2).sum(axis=1), np.full(n_draws, k)
        except np.linalg.LinAlgError:
            pass
    # The effects ride along as an extra row, which comes out whitened.
    factor = np.empty((k, k + 1, n_draws))
    factor[:, :k], factor[:, k] = np.moveaxis(cov, 0, -1), effects.T
    rank = np.zeros(n_draws, dtype=np.intp)
    for j in range(k):
        column, floor = factor[j, j:], REDUNDANT * factor[j, j]
        if j:
            column -= np.einsum("pib,pb->ib", factor[:j, j:], factor[:j, j])
        new = column[0] > floor
        rank += new
        column /= np.sqrt(np.where(new, column[0], np.inf))
    return np.einsum("kb,kb->b", factor[:, k], factor[:, k]), rank


def subset_forms(effects: Floats, cov: Floats) -> Iterator[tuple[int, Floats, Ints]]:
    """`quadratic_forms` of every subset, named by its bits. Draws are the last axis.

    The subsets form a tree, each adding a later hypothesis to its parent. Sweeping that
    hypothesis out of the rest gives each statistic from its parent's in one step.
    """
    k, floors = len(effects), REDUNDANT * np.einsum("iib->ib", cov)
    stack = [
        (
            0,
            effects,
            cov,
            np.zeros(effects.shape[1]),
            np.zeros(effects.shape[1], np.int8),
        )
    ]
    while stack:
        parent, left, spread, forms, ranks = stack.pop()
        for i, row in enumerate(left):
            member = k - len(left) + i
            new = spread[i, i] > floors[member]
            precision = 1 / np.where(new, spread[i, i], np.inf)
            child = parent | 1 << member, forms + precision * row * row, ranks + new
            yield child
            if member + 1 < k:
                slopes = precision * spread[i + 1 :, i]
                rest = spread[i + 1 :, i + 1 :] - slopes[:, None] * spread[i, i + 1 :]
                stack.append((child[0], left[i + 1 :] - slopes * row, rest, *child[1:]))


def sum_statistic(statistics: Floats, variance: Floats | float, plan: Plan) -> Floats:
    total = statistics @ plan.signs / np.sqrt(variance)
    return np.abs(total) if plan.two_sided.all() else total


def global_statistics(
    plan: Plan,
    effects: Floats,
    variances: Floats,
    cov: Floats | None,
    rank: int,
    function: GlobalFunction | None = None,
) -> Floats:
    """The plan's statistic in each draw; NaN where it does not exist."""
    statistics = effects / np.sqrt(variances)
    if plan.global_test == "squares":
        return (statistics**2).sum(axis=1)
    assert cov is not None
    if plan.global_test == "wald":
        forms, ranks = quadratic_forms(effects, cov)
        return np.where(ranks < rank, np.nan, forms)
    if plan.global_test == "sum":
        loadings = plan.signs / np.sqrt(diagonal(cov))
        variance = np.einsum("bi,bij,bj->b", loadings, cov, loadings)
        return sum_statistic(statistics, variance, plan)
    assert function is not None
    scale = np.sqrt(variances / diagonal(cov))
    values = np.full(len(effects), np.nan)
    for draw in np.flatnonzero(np.isfinite(statistics).all(axis=1)):
        own_cov = cov[draw] * np.outer(scale[draw], scale[draw])
        values[draw] = call_safely(function, effects[draw], own_cov)
    return values


def call_safely(function: GlobalFunction, effects: Floats, cov: Floats) -> float:
    """The user's global statistic, which gets copies and must return a number."""
    name = getattr(function, "__name__", repr(function))
    try:
        value = float(np.asarray(function(effects.copy(), cov.copy()), float).item())
    except Exception as error:
        raise ValueError(
            f"The global_test function {name} failed with {type(error).__name__}: "
            f"{error}. It must take (estimates, cov) and return one number."
        ) from error
    if np.isnan(value):
        raise ValueError(
            f"The global_test function {name} returned NaN or None. It must return a "
            "number for any estimates and covariance."
        )
    return value
