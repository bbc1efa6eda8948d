"""CR2 and its degrees of freedom, exactly, from the sums of each cluster in each cell.

Both see a cluster's rows only through products of the regressors and residuals, under
powers of the weights. So a few stand-in rows with the same products will do, and the
code for rows runs on those. Let f be the regressors and, under weights, their multiples
by the weights too. The stand-ins are the orthonormal combinations of f that the weights
leave uncorrelated, as in Gaussian quadrature, and each has a weight of its own.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mintest._core.algebra import diagonal, divide, sum_by, transposed
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.sample import LinearBlock
from mintest._core.tolerances import EXACT
from mintest._covariance.leverage import unbiased_weights
from mintest._estimands.adjustment import MOST_EXCESS
from mintest._lazy.fits import Series
from mintest._lazy.forms import Subgroup
from mintest._lazy.scores import Rows, Scores

# Combinations of a cluster and a cell, times the stand-ins of each.
MOST_STAND_INS = 200_000


class FewClusters:
    """It asks for its sums when it is made, and `read` then takes the answers."""

    def __init__(self, rows: Rows) -> None:
        self._rows, fit, total = rows, rows.fit, rows.units.total
        self._weighted = fit.moments.variables.weights is not None
        n_controls, size = fit.moments.variables.n_controls, fit.weights.shape[-1]
        unit_forms = np.eye(size)[: 1 + n_controls, None] * fit.active[:, None]
        plain = [
            rows.units.let(1, rows.times(rows.held, rows.form(f))) for f in unit_forms
        ]

        def by_power(expression: Any, count: int) -> list[str]:
            names = [total(expression)]
            for _ in range(count - 1 if self._weighted else 0):
                names.append(total(expression := rows.weighted(expression)))
            return names

        self._products = {
            (a, b): by_power(plain[a] * plain[b], 4)
            for a, b in combinations_with_replacement(range(len(plain)), 2)
        }
        self._residuals = {
            number: [by_power(u * residual, 2) for u in plain]
            for number, residual in rows.residuals.items()
        }
        self._excesses = {n: rows.excesses(series) for n, series in fit.series.items()}
        self._terms = {n: rows.terms(series) for n, series in fit.series.items()}
        self.leverage, self._grown = None, {}
        if (growth := rows.growth()) is not None:
            self._growths = total(growth), total(growth * growth)
            for number, residual in rows.residuals.items():
                errors = residual + rows.units.by_cell(self._apart(fit.series[number]))
                grown = rows.units.let(4, growth * errors)
                self._grown[number] = [by_power(u * grown, 2) for u in plain]

    def read(self, clusters: Ints, cells: Ints, totals: dict[str, Floats]) -> None:
        """Each has an entry for each group: a cluster's rows in one cell."""
        self._clusters, self._cells, self._totals = clusters, cells, totals
        fit, size = self._rows.fit, max(self._products)[0] + 1
        powers = np.empty((4 if self._weighted else 1, len(cells), size, size))
        for (a, b), names in self._products.items():
            powers[:, :, a, b] = powers[:, :, b, a] = [totals[name] for name in names]
        self._sizes, self._mass = (
            powers[0, :, 0, 0],
            powers[int(self._weighted), :, 0, 0],
        )
        gram = weighted = powers[0]
        if self._weighted:
            gram, weighted = (
                np.block([[powers[k], powers[k + 1]], [powers[k + 1], powers[k + 2]]])
                for k in (0, 1)
            )
        scale = divide(1.0, np.sqrt(diagonal(gram)))[..., None]
        values, vectors = np.linalg.eigh(gram * scale * transposed(scale))
        whitening = (
            vectors * scale * divide(1.0, np.sqrt(values * (values > EXACT)))[:, None]
        )
        weights = 1.0 * (values > EXACT)
        if self._weighted:
            # The directions that were dropped get a weight of -1, and so stay apart.
            dropped = np.eye(2 * size) * (1 - weights)[:, None]
            weights, turn = np.linalg.eigh(
                transposed(whitening) @ weighted @ whitening - dropped
            )
            whitening = whitening @ turn
        self._groups, places = np.nonzero(weights > 0)
        self._root = np.sqrt(weights[self._groups, places])
        # What takes a column's products with f to its whitened values in the stand-ins.
        self._loadings = whitening[self._groups, :, places] * self._root[:, None]
        self._regressors = np.einsum(
            "nf,nfu->nu", self._loadings, gram[self._groups, :, :size]
        )
        self._members = [
            np.flatnonzero(np.isin(cells[self._groups], subgroup.cells))
            for subgroup in fit.subgroups
        ]
        self.blocks = [self._block(members) for members in self._members]

    def scores(self, number: int, binary: bool) -> Scores:
        fit, given = self._rows.fit, self._rows.units.given
        series, n_groups = fit.series[number], len(self._cells)
        own, unbiased, terms, doubts = np.zeros((4, len(fit.weights), n_groups))
        in_mean = np.zeros(n_groups)
        for subgroup, members, block in zip(
            fit.subgroups, self._members, self.blocks, strict=True
        ):
            groups, values = (
                self._groups[members],
                self._column(self._residuals[number], members),
            )
            if fit.standardised:
                values, doubt = self._linearised(number, subgroup, members, values)
                doubts += sum_by(block.design.weights * doubt, groups, n_groups)
                cells, ones = self._cells[groups], self._regressors[members, 0]
                in_mean += sum_by(values * ones * fit.within[cells], groups, n_groups)
                terms += self._moved_terms(series, subgroup, cells, values * ones)
                values = block.design.residualise(values)
            corrected = sum_by(unbiased_weights(block) * values, groups, n_groups)
            plain = sum_by(block.design.weights * values, groups, n_groups)
            own += corrected if fit.cells.layout.cov_type == "CR2" else plain
            unbiased += corrected
        return Scores(
            list(map(given, own)),
            [term + given(terms[j]) for j, term in enumerate(self._terms[number])],
            list(map(given, [in_mean] if fit.standardised else unbiased)),
            list(map(given, doubts)) if self._grown else [],
            [],
        )

    def _column(self, names: list[list[str]], members: Ints) -> Floats:
        """Whitened, from the totals of its products with f."""
        products = [self._totals[u[k]] for k in range(len(names[0])) for u in names]
        return (
            self._loadings[members].T * np.array(products)[:, self._groups[members]]
        ).sum(0)

    def _apart(self, series: Series) -> Floats:
        """Each cell's mean residual, less its stratum's."""
        fit, strata = self._rows.fit, self._rows.fit.cells.strata
        totals = np.bincount(strata, series.offsets * fit.moments.weights)[strata]
        return series.offsets - totals * fit.inverse_totals(strata)

    def _whitened(self, forms: Floats, members: Ints) -> Floats:
        regressors = self._regressors[members]
        used = forms[:, self._cells[self._groups[members]], : regressors.shape[1]]
        return np.einsum("fnu,nu->fn", used, regressors)

    def _block(self, members: Ints) -> LinearBlock:
        """It has a design, and no outcome."""
        fit, groups, root = self._rows.fit, self._groups[members], self._root[members]
        strata = Strata.of(
            fit.effects[self._cells[groups]], self._regressors[members, 0]
        )
        basis = self._whitened(fit.basis[: 0 if fit.standardised else None], members)
        basis, weights = basis[basis.any(axis=1)], self._whitened(fit.weights, members)
        contrasts: Floats = weights @ basis.T
        if fit.standardised:
            contrasts = sum_by(
                weights * strata.dummy_values, strata.codes, strata.count
            )
        nothing = np.zeros((0, len(weights)))
        return LinearBlock(
            rows=members,
            clusters=self._clusters[groups],
            positions=nothing.astype(np.intp),
            estimates=nothing,
            null_values=nothing,
            cov_type="CR2",
            design=Design(
                basis, contrasts, strata, 0, root if self._weighted else None
            ),
            residuals=np.zeros((0, len(members))),
        )

    def _linearised(
        self, number: int, subgroup: Subgroup, members: Ints, within_cells: Floats
    ) -> tuple[Floats, Floats]:
        """The residuals of `Adjustment.given` and `as_divisor`, and a part in doubt.

        A residual grows by the larger of its row's leverage and its cluster's, which
        the pass could not know. So a group's rows all get the larger of their mean and
        the cluster's, and then their own departures from that mean. Those are in doubt
        as far as the cluster's leverage reaches that of its outlying rows.
        """
        fit, groups = self._rows.fit, self._groups[members]
        series, cells, clusters = (
            fit.series[number],
            self._cells[groups],
            self._clusters[groups],
        )
        ones, size = self._regressors[members, 0], clusters.max() + 1
        residuals: Floats = within_cells + series.offsets[cells] * ones
        doubt = 0 * residuals
        if self._grown:
            totals = sum_by(self._whitened(fit.basis, members) * ones, clusters, size)
            whole = divide((totals**2).sum(axis=0), np.bincount(clusters, ones**2))
            free = 1 - whole[clusters]
            of_cluster = divide(1.0, free * (free > EXACT)) - 1
            total, squares = (self._totals[name][groups] for name in self._growths)
            mean = divide(total, self._sizes[groups])
            errors = within_cells + self._apart(series)[cells] * ones
            own = self._column(self._grown[number], members) - mean * errors
            growth = np.where(free > EXACT, np.maximum(of_cluster, mean), -1) * errors
            residuals = residuals + (growth + own) * series.inflated[cells]
            doubt = own * np.minimum(divide(np.abs(of_cluster) * total, squares), 1)
        inside = np.isin(self._cells, subgroup.cells)
        units = self._clusters * fit.cells.shape[1] + fit.cells.arms[self._cells]
        for name in self._excesses[number]:
            excess = np.bincount(units, self._totals[name] * inside)[units[groups]]
            residuals = residuals / (1 - np.clip(excess, 0, MOST_EXCESS))
        return residuals, doubt

    def _moved_terms(
        self, series: Series, subgroup: Subgroup, cells: Ints, weighted: Floats
    ) -> Floats:
        """What those corrections add to the terms, by moving the cells' means."""
        fit = self._rows.fit
        sums = np.bincount(cells, weighted, fit.cells.count)
        moved = (divide(sums, fit.moments.weights) - series.offsets)[subgroup.cells]
        effects = np.zeros((len(fit.weights), fit.cells.count))
        effects[:, subgroup.cells] = fit.stratum_effects(subgroup, moved)
        return effects[:, self._cells] * self._mass / subgroup.weights.sum()
