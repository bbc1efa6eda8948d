"""A generalised linear model in many draws at once, by Newton's method.

It answers only where the maximum is plain, and leaves every other draw to statsmodels.
Shapes count B draws (or 1), n rows, p coefficients and m hypotheses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import Refit
from mintest._core.tolerances import AS_PRINTED, CANCELLED, VANISHED
from mintest._inputs.fits.adapters.stacked_designs import StackedDesigns
from mintest._inputs.fits.adapters.statsmodels_draws import Refitter, attempt
from mintest._inputs.fits.reassignment import Regressors

_links = families.links
_FAMILIES: dict[type, Callable[[], Any]] = {
    Logit: families.Binomial,
    Probit: lambda: families.Binomial(_links.Probit()),
    Poisson: families.Poisson,
}
_CANONICAL = {(families.Binomial, _links.Logit), (families.Poisson, _links.Log)}
# A plain maximum takes five or six steps; under separation they never end.
_MOST_STEPS = 15
_AT_ONCE = 2**16  # rows, over all the draws, so that a step's series fit the cache


class _Terms(NamedTuple):
    """Of each row's log-likelihood, in its linear predictor: all (B, n)."""

    means: Floats
    scores: Floats
    expected: Floats  # information
    observed: Floats


class Newton:
    """As `ScoreBlock.refit_many`."""

    def __init__(
        self, refitter: Refitter, matrix: Floats, regressors: Regressors | None
    ) -> None:
        self._refitter, self._matrix, self._regressors = refitter, matrix, regressors

    @classmethod
    def of(cls, refit: Any, *arguments: Any) -> Newton | None:
        """Not for a subclass, which may have a penalty or another likelihood."""
        known = isinstance(refit, Refitter) and refit.model_class in (GLM, *_FAMILIES)
        return cls(refit, *arguments) if known else None

    def __call__(
        self, entries: Ints, counts: Floats | None, arms: Ints | None
    ) -> Iterator[Refit]:
        drawn = arms if counts is None else counts
        assert drawn is not None
        step = max(_AT_ONCE // len(entries), 1)
        for start in range(0, len(drawn), step):
            some = slice(start, start + step)
            held = None if counts is None else counts[some].take(entries, axis=1)
            if self._solver is None:
                yield _unsolved(len(drawn[some]), len(self._matrix), len(entries))
            elif arms is None or self._regressors is None:
                yield self._solver(held, None)
            else:
                moved = self._regressors.moved(arms[some].take(entries, axis=1))
                yield self._solver(held, moved)

    @cached_property
    def _solver(self) -> _Solver | None:
        """None unless it gives what statsmodels gives on the sample itself, as it
        might not with a link or a variance function of the user's own."""
        refitter, found = self._refitter, []

        def ours() -> Refit | None:
            moves = np.zeros(refitter.exog.shape[1], dtype=bool)
            moves = self._regressors.moving if self._regressors else moves
            found.append(_Solver(refitter, self._matrix, moves))
            one = found[0](None, None)
            own_cov = None if one.own_cov is None else one.own_cov[0]
            return Refit(one.estimates[0], one.influence[0], own_cov)

        batched = attempt(ours)
        theirs = batched and refitter(np.arange(len(refitter.exog)), None, self._matrix)
        return found[0] if batched and theirs and _agree(batched, theirs) else None


def _unsolved(n_draws: int, m: int, n_rows: int) -> Refit:
    estimates, own_cov = np.full((n_draws, m), np.nan), np.zeros((n_draws, m, m))
    return Refit(estimates, np.zeros((n_draws, m, n_rows)), own_cov)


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
    def __init__(self, refitter: Refitter, matrix: Floats, moves: Bools) -> None:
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
        self._designs = StackedDesigns.of(exog, moves)
        self._contrasts = matrix @ self._designs.mixing.T
        linear = options["start_params"] @ exog
        start = self._terms(linear[None] + self._offset, self._weights)
        self._start = start.expected, start.expected * linear + start.scores

    def __call__(self, counts: Floats | None, moved: Floats | None) -> Refit:
        """With `counts` (B, n) of the rows, `moved` regressors (B, d, n), or both."""
        x = self._designs if moved is None else self._designs.moved(moved)
        held = np.ones((1, 1)) if counts is None else counts
        active = np.arange(max(len(held), len(x.moving)))
        refits = _unsolved(len(active), len(self._contrasts), len(self._outcome))
        # The first is a scoring step from the sample's own predictions.
        information, working = (held * series for series in self._start)
        params = _solved(x.gram(information), x.sums(working))
        weights = self._weights * held
        for _ in range(_MOST_STEPS):
            linear = x.combined(params[:, None])[:, 0]
            linear += self._offset
            terms = self._terms(linear, weights)
            hessian, gradient = x.gram(terms.observed), x.sums(terms.scores)
            steps = _solved(hessian, gradient)
            params = params + steps
            # The step's squared length in standard errors, whatever the dispersion.
            noise = (terms.scores[:, None] @ terms.scores[..., None])[:, 0, 0]
            lengths = (
                (steps * gradient).sum(axis=1) * terms.expected.sum(axis=1) / noise
            )
            if (done := np.abs(lengths) < VANISHED).any():
                # Finishing them all costs less than picking out those that are done.
                self._finish(refits, active, done, x, held, params, hessian, terms)
            going = ~done & np.isfinite(lengths)
            if not going.any():
                break
            if not going.all():
                x, active, params = x.only(going), active[going], params[going]
                if len(held) > 1:
                    held, weights = held[going], weights[going]
        return refits

    def _terms(self, linear: Floats, weights: Floats) -> _Terms:
        family, link = self._family, self._family.link
        canonical = (type(family), type(link)) in _CANONICAL
        means = _means(link, linear)
        binomial = type(family) is families.Binomial
        if binomial:  # without the clipping and powers of statsmodels' own
            variances = np.subtract(1, means)
            variances *= means
        else:
            variances = means if canonical else family.variance(means)
        residuals = self._outcome - means
        residuals *= weights
        if canonical:
            information = weights * variances
            return _Terms(means, residuals, information, information)
        slopes, bends = _derivatives(link, linear, means)
        ratios = slopes / variances
        scores, expected = residuals * ratios, weights * ratios
        expected *= slopes
        ratios *= 1 - 2 * means if binomial else family.variance.deriv(means)
        ratios -= bends
        ratios *= scores
        return _Terms(means, scores, expected, np.add(ratios, expected, out=ratios))

    def _finish(
        self,
        refits: Refit,
        active: Ints,
        done: Bools,
        x: StackedDesigns,
        counts: Floats,
        params: Floats,
        hessian: Floats,
        terms: _Terms,
    ) -> None:
        """Put in `refits` those of the `active` draws that are `done`, and plain."""
        # An empty category, or one that separates, leaves a direction all but flat.
        plain, values = done.copy(), np.linalg.eigvalsh(hessian[done])
        plain[done] = values[:, 0] > CANCELLED * values[:, -1]
        plain &= self._in_range(terms.means)
        by_scoring = self._with_own_cov and self._by_scoring
        expected = x.gram(terms.expected) if self._expected or by_scoring else hessian
        loadings = self._loadings(expected if self._expected else hessian, plain)
        influence = x.combined(loadings)
        influence *= (terms.scores / np.maximum(counts, 1))[:, None]
        refits.estimates[active[plain]] = params[plain] @ self._contrasts.T
        refits.influence[active[plain]] = influence[plain]
        if self._with_own_cov:
            assert refits.own_cov is not None
            loadings = self._loadings(expected if by_scoring else hessian, plain)
            dispersions = self._dispersions(terms.means, counts, params.shape[1])
            own_cov = loadings @ self._contrasts.T * dispersions[:, None, None]
            refits.own_cov[active[plain]] = own_cov[plain]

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


def _means(link: Any, linear: Floats) -> Floats:
    if type(link) is _links.Probit:  # SciPy's distributions take several times as long
        return special.ndtr(linear)
    return np.reshape(link.inverse(linear.ravel()), linear.shape)


def _derivatives(link: Any, linear: Floats, means: Floats) -> tuple[Floats, Any]:
    """The means' derivatives, and the slopes of their logs."""
    if type(link) is _links.Probit:
        exponent = np.square(linear)
        exponent += np.log(2 * np.pi)
        exponent *= -0.5
        return np.exp(exponent, out=exponent), -linear
    if type(link) is _links.Log:
        return means, 1.0
    slopes, bends = (
        np.reshape(function(linear.ravel()), linear.shape)
        for function in (link.inverse_deriv, link.inverse_deriv2)
    )
    return slopes, bends / slopes


def _solved(matrices: Floats, vectors: Floats) -> Floats:
    """NaN where a matrix is singular, which would stop NumPy for all of them."""
    singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
    safe = np.where(singular[:, None, None], np.eye(vectors.shape[1]), matrices)
    steps = np.linalg.solve(safe, vectors[..., None])[..., 0]
    return np.where(singular[:, None], np.nan, steps)
