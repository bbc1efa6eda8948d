"""A generalised linear model in many draws at once, by Newton's method.

It answers only where the maximum is plain, and leaves every other draw to statsmodels.
Shapes count B draws (or 1), n rows, p coefficients and m hypotheses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from mintest._core.algebra import orthonormalise, transposed
from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import Refit
from mintest._core.tolerances import AS_PRINTED, CANCELLED, VANISHED
from mintest._inputs.fits.adapters.statsmodels_draws import Refitter, attempt

_links = families.links
_FAMILIES: dict[type, Callable[[], Any]] = {
    Logit: families.Binomial,
    Probit: lambda: families.Binomial(_links.Probit()),
    Poisson: families.Poisson,
}
_CANONICAL = {(families.Binomial, _links.Logit), (families.Poisson, _links.Log)}
# A plain maximum takes five or six steps; under separation they never end.
_MOST_STEPS = 15
_AT_ONCE = 2**15  # rows, over all the draws, so that a step's series fit the cache


@dataclass(frozen=True)
class _Terms:
    """Of each row's log-likelihood, in its linear predictor: all (B, n)."""

    means: Floats
    scores: Floats
    expected: Floats  # information
    observed: Floats


class Newton:
    """As `ScoreBlock.refit_many`. `regressors` gives (p, n) from the rows' arms."""

    def __init__(
        self,
        refitter: Refitter,
        matrix: Floats,
        regressors: Callable[[Ints], Floats] | None,
    ) -> None:
        self._refitter, self._matrix, self._regressors = refitter, matrix, regressors

    @classmethod
    def of(cls, refit: Any, *arguments: Any) -> Newton | None:
        """Not for a subclass, which may have a penalty or another likelihood."""
        known = isinstance(refit, Refitter) and refit.model_class in (GLM, *_FAMILIES)
        return cls(refit, *arguments) if known else None

    def __call__(
        self, entries: Ints, counts: Floats | None, arms: Ints | None
    ) -> Iterator[Refit | None]:
        drawn = arms if counts is None else counts
        assert drawn is not None
        step = max(_AT_ONCE // len(entries), 1)
        for start in range(0, len(drawn), step):
            some = slice(start, start + step)
            held = None if counts is None else counts[some].take(entries, axis=1)
            moved = None if arms is None else arms[some].take(entries, axis=1)
            if self._solver is None:
                yield from [None] * len(drawn[some])
            elif moved is None or self._regressors is None:
                yield from self._solver(held, None)
            else:
                yield from self._solver(held, np.array([*map(self._regressors, moved)]))

    @cached_property
    def _solver(self) -> _Solver | None:
        """None unless it gives what statsmodels gives on the sample itself, as it
        might not with a link or a variance function of the user's own."""
        refitter, found = self._refitter, []

        def ours() -> Refit | None:
            found.append(_Solver(refitter, self._matrix))
            return found[0](None, None)[0]

        batched = attempt(ours)
        theirs = batched and refitter(np.arange(len(refitter.exog)), None, self._matrix)
        return found[0] if batched and theirs and _agree(batched, theirs) else None


def _agree(batched: Refit, theirs: Refit) -> bool:
    errors = np.linalg.norm(theirs.influence, axis=1)
    gaps = [
        np.abs(batched.estimates - theirs.estimates) / errors,
        np.linalg.norm(batched.influence - theirs.influence, axis=1) / errors,
    ]
    if batched.own_cov is not None and theirs.own_cov is not None:
        gaps.append(np.abs(np.diag(batched.own_cov) / np.diag(theirs.own_cov) - 1))
    return bool(np.max(gaps) < AS_PRINTED)


class _Solver:
    def __init__(self, refitter: Refitter, matrix: Floats) -> None:
        settings, options = deepcopy(refitter.settings), refitter.attempts[0]
        model = refitter.model_class(
            refitter.endog, refitter.exog, **refitter.by_row, **settings
        )
        exog, glm = np.asarray(model.exog, dtype=float).T, isinstance(model, GLM)
        self._family = model.family if glm else _FAMILIES[type(model)]()
        self._outcome = np.asarray(model.endog, dtype=float)
        self._row_weights = model.iweights if glm else np.ones(exog.shape[1])
        self._weights = self._row_weights * getattr(model, "n_trials", 1)
        parts = [getattr(model, name, None) for name in ("offset", "exposure")]
        self._offset = sum(np.asarray(part) for part in parts if part is not None)
        self._dispersion = options.get("scale", 1.0)
        self._expected, self._with_own_cov = refitter.expected, refitter.with_own_cov
        self._by_scoring = glm and options.get("method") != "newton"
        # On an orthonormal basis, a year and its square cost no digits.
        self._basis, self._mixing = orthonormalise(exog, np.linalg.norm(exog, axis=1))
        if len(self._basis) < len(exog):
            raise np.linalg.LinAlgError
        self._contrasts = matrix @ self._mixing.T
        linear = options["start_params"] @ exog
        start = self._terms(linear[None] + self._offset, self._weights)
        self._start = start.expected, start.expected * linear + start.scores

    def __call__(
        self, counts: Floats | None, regressors: Floats | None
    ) -> list[Refit | None]:
        """With `counts` (B, n) of the rows, other `regressors` (B, p, n), or both."""
        x = self._basis[None] if regressors is None else self._mixing @ regressors
        held = np.ones((len(x), 1)) if counts is None else counts
        refits: list[Refit | None] = [None] * len(held)
        active, weights = np.arange(len(held)), self._weights * held
        # The first is a scoring step from the sample's own predictions.
        information, working = (held * series for series in self._start)
        params = _solved(_gram(x, information), _sums(x, working))
        for _ in range(_MOST_STEPS):
            linear = (params[:, None] @ x)[:, 0] + self._offset
            terms = self._terms(linear, weights)
            hessian, gradient = _gram(x, terms.observed), _sums(x, terms.scores)
            steps = _solved(hessian, gradient)
            params = params + steps
            # The step's squared length in standard errors, whatever the dispersion.
            noise = np.einsum("bn,bn->b", terms.scores, terms.scores)
            lengths = (
                (steps * gradient).sum(axis=1) * terms.expected.sum(axis=1) / noise
            )
            if (done := np.abs(lengths) < VANISHED).any():
                converged = _Terms(*(series[done] for series in vars(terms).values()))
                found = self._finish(
                    _some(x, done), held[done], params[done], hessian[done], converged
                )
                for number, refit in zip(active[done], found, strict=True):
                    refits[number] = refit
            going = ~done & np.isfinite(lengths)
            if not going.any():
                break
            if not going.all():
                x, held, weights = _some(x, going), held[going], weights[going]
                active, params = active[going], params[going]
        return refits

    def _terms(self, linear: Floats, weights: Floats) -> _Terms:
        family, link = self._family, self._family.link
        if (type(family), type(link)) in _CANONICAL:
            means = link.inverse(linear)
            binomial = type(family) is families.Binomial
            information = weights * (means * (1 - means) if binomial else means)
            scores = weights * (self._outcome - means)
            return _Terms(means, scores, information, information)
        means, slopes, bends = _inverse_link(link, linear)
        variances, residuals = family.variance(means), self._outcome - means
        ratios = slopes / variances
        expected = weights * ratios * slopes
        residuals *= weights
        bends = bends / variances - ratios**2 * family.variance.deriv(means)
        return _Terms(means, residuals * ratios, expected, expected - residuals * bends)

    def _finish(
        self, x: Floats, counts: Floats, params: Floats, hessian: Floats, terms: _Terms
    ) -> Iterator[Refit | None]:
        # An empty category, or one that separates, leaves a direction all but flat.
        values = np.linalg.eigvalsh(hessian)
        plain = (values[:, 0] > CANCELLED * values[:, -1]) & self._in_range(terms.means)
        by_scoring = self._with_own_cov and self._by_scoring
        expected = _gram(x, terms.expected) if self._expected or by_scoring else hessian
        loadings = self._loadings(expected if self._expected else hessian, plain)
        influence = loadings @ x * (terms.scores / np.maximum(counts, 1))[:, None]
        own_cov: Any = [None] * len(params)
        if self._with_own_cov:
            loadings = self._loadings(expected if by_scoring else hessian, plain)
            dispersions = self._dispersions(terms.means, counts, params.shape[1])
            own_cov = loadings @ self._contrasts.T * dispersions[:, None, None]
        parts = zip(plain, params @ self._contrasts.T, influence, own_cov, strict=True)
        return (Refit(*own) if usable else None for usable, *own in parts)

    def _loadings(self, information: Floats, plain: Bools) -> Floats:
        identity = np.eye(information.shape[-1])
        safe = np.where(plain[:, None, None], information, identity)
        return self._contrasts @ np.linalg.inv(safe)

    def _in_range(self, means: Floats) -> Bools:
        """Where a link leaves the family's range, statsmodels clips."""
        low = -np.inf if isinstance(self._family, families.Gaussian) else 0
        high = 1 if isinstance(self._family, families.Binomial) else np.inf
        return (means.min(axis=1) > low) & (means.max(axis=1) < high)

    def _dispersions(self, means: Floats, counts: Floats, rank: int) -> Floats:
        if not isinstance(self._dispersion, str):
            return np.full(len(means), self._dispersion)
        if self._dispersion == "dev":
            squares = self._family.resid_dev(self._outcome, means) ** 2
        else:
            squares = (self._outcome - means) ** 2 / self._family.variance(means)
        counts = np.broadcast_to(counts, means.shape)
        return (squares * counts) @ self._row_weights / (counts.sum(axis=1) - rank)


def _inverse_link(link: Any, linear: Floats) -> tuple[Floats, Floats, Floats]:
    """The means, and their first two derivatives."""
    if type(link) is _links.Probit:  # SciPy's distributions take several times as long
        slopes = np.exp(-(linear**2) / 2) / np.sqrt(2 * np.pi)
        return special.ndtr(linear), slopes, -linear * slopes
    if type(link) is _links.Log:
        means = link.inverse(linear)
        return means, means, means
    means, slopes, bends = (
        np.reshape(function(linear.ravel()), linear.shape)
        for function in (link.inverse, link.inverse_deriv, link.inverse_deriv2)
    )
    return means, slopes, bends


def _some(x: Floats, draws: Bools) -> Floats:
    return x if len(x) == 1 else x[draws]


def _gram(x: Floats, weights: Floats) -> Floats:
    return (x * weights[:, None]) @ transposed(x)


def _sums(x: Floats, values: Floats) -> Floats:
    return (x @ values[..., None])[..., 0]


def _solved(matrices: Floats, vectors: Floats) -> Floats:
    """NaN where a matrix is singular, which would stop NumPy for all of them."""
    singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
    safe = np.where(singular[:, None, None], np.eye(vectors.shape[1]), matrices)
    steps = np.linalg.solve(safe, vectors[..., None])[..., 0]
    return np.where(singular[:, None], np.nan, steps)
