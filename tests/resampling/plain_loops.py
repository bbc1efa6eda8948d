"""Slow, obvious versions of the resampling tests, built on statsmodels refits."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg, stats


class Regression:
    """One outcome's weighted regression, with its scores summed by unit."""

    def __init__(self, formula, data, names, kind, unit, sampling=False):
        fit = smf.wls(formula, data, weights=data["w"]).fit()
        self.rows = data.loc[fit.model.data.row_labels]
        self.x, self.y = fit.model.wexog, fit.model.wendog
        self.matrix = np.array([fit.params.index == name for name in names]) * 1.0
        self.kind, self.units = kind, self.rows[unit].to_numpy()
        self.root = np.sqrt(self.rows["w"].to_numpy()) if sampling else None

    def solve(self, y=None):
        """Estimates, statsmodels' own errors where it has them, and scores by unit."""
        model = sm.OLS(self.y if y is None else y, self.x)
        if self.kind == "cluster":
            fit = model.fit(cov_type="cluster", cov_kwds={"groups": self.units})
        else:
            fit = model.fit(cov_type="HC0" if self.kind == "CR2" else self.kind)
        weights = self.matrix @ np.linalg.pinv(self.x)
        scores = {}
        for unit in np.unique(self.units):
            rows = self.units == unit
            residuals = fit.resid[rows]
            if self.kind in ("HC2", "HC3", "CR2"):
                left = np.eye(rows.sum()) - self.x[rows] @ model.pinv_wexog[:, rows]
                scale = 1.0
                if self.kind == "CR2" and self.root is not None:
                    scale = self.root[rows]
                    maker = np.eye(len(rows))[rows] - self.x[rows] @ model.pinv_wexog
                    maker = maker * self.root / scale[:, None]
                    left = maker @ maker.T
                values, vectors = linalg.eigh(left)
                power = 1 if self.kind == "HC3" else 0.5
                root = np.where(values > 1e-9, values, np.inf) ** -power
                residuals = scale * (vectors * root @ vectors.T @ (residuals / scale))
            scores[unit] = weights[:, rows] @ residuals
        errors = np.sqrt(sum(score**2 for score in scores.values()))
        if self.kind != "CR2":
            own = np.sqrt(np.diag(self.matrix @ fit.cov_params() @ self.matrix.T))
            scores = {unit: score * own / errors for unit, score in scores.items()}
            errors = own
        return self.matrix @ fit.params, errors, scores

    def restricted(self, rows_of_matrix, value):
        """Fitted values and residuals with these coefficients fixed at `value`."""
        fixed = self.matrix[rows_of_matrix].any(axis=0)
        offset = self.x[:, fixed].sum(axis=1) * value
        fit = sm.OLS(self.y - offset, self.x[:, ~fixed]).fit()
        return self.y - fit.resid, fit.resid


def statistics(solutions, centre):
    """|t| for each hypothesis, and then the Wald statistic."""
    effects = np.concatenate([s[0] for s in solutions]) - centre
    errors = np.concatenate([s[1] for s in solutions])
    cov = 0
    for unit in set().union(*(s[2] for s in solutions)):
        score = np.concatenate([s[2].get(unit, 0 * s[0]) for s in solutions])
        cov = cov + np.outer(score, score)
    return np.append(np.abs(effects / errors), effects @ np.linalg.solve(cov, effects))


def algorithm_one(observed, draws, add_one=False, df=np.inf):
    """The paper's Algorithm 1; the last column is the Wald statistic."""
    k = len(observed) - 1
    pool = np.vstack([observed, draws]) if add_one else draws

    def level(values):
        ranks = (pool >= values - 1e-9).sum(axis=0)
        tails = [*(2 * stats.t.sf(values[:k], df)), stats.chi2.sf(values[k], k)]
        return [(rank, tail * add_one) for rank, tail in zip(ranks, tails, strict=True)]

    own, others = level(observed), [level(draw) for draw in pool]

    def share(members, i):
        return np.mean([min(draw[j] for j in members) <= own[i] for draw in others])

    later = [[j for j in range(k) if own[j] >= own[i]] for i in range(k)]
    return {
        "pvalue": np.array([rank for rank, _ in own]) / len(pool),
        "first_step": np.array([share(range(k + 1), i) for i in range(k + 1)]),
        "minp": np.array([share(later[i], i) for i in range(k)]),
    }
