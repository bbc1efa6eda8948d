"""Least squares for the outcomes of an experiment that share a design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat

import numpy as np

from mintest._core.algebra import not_estimable, orthonormalise, sum_by
from mintest._core.arrays import Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.sample import LinearBlock, PermutableDesign
from mintest._core.tolerances import ROUNDING
from mintest._estimands.regression import Regression


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """The regression of linearised outcomes, with a contrast for each hypothesis."""

    regression: Regression  # on the rows that the residuals belong to
    design: Design
    treated: PermutableDesign
    residuals: Floats
    lengths: Floats  # of the outcomes, beside which a residual is large or nothing
    # For the estimand's own use and for its columns: each (outcomes, contrasts).
    measures: Mapping[str, Floats] = field(default_factory=dict)
    # What takes the estimates of `Estimand.fit_null` to these units, by contrast.
    null_scales: Floats | None = None
    # Its fixed effects by name: those that the arms share, and those that they do not.
    pooled: Mapping[str, Ints] = field(default_factory=dict)
    crossed: Mapping[str, Ints] = field(default_factory=dict)
    why_not_refit: str | None = None
    # If its rows are whole units: the regression of the rows, and each row's unit.
    by_row: Fitted | None = None
    units: Ints | None = None
    # For each contrast, (outcomes, rows): the influence of the effects that the fit
    # predicts for the rows, were those sampled from a population.
    heterogeneity: Callable[[], Iterable[Floats]] | None = None

    @property
    def estimates(self) -> Floats:
        return self.treated.coefficients @ self.treated.restrictions.T

    def estimating(self, estimates: Floats) -> Fitted:
        """With these estimates, whose errors its residuals describe."""
        coefficients = estimates @ np.linalg.pinv(self.treated.restrictions).T
        return replace(self, treated=replace(self.treated, coefficients=coefficients))

    def mixed(self, mix: Callable[[Floats], Floats]) -> Fitted:
        """With a linear map applied across its outcomes, row by row."""
        before = self.heterogeneity
        return replace(
            self,
            treated=self.treated.mixed(mix),
            residuals=mix(self.residuals),
            heterogeneity=before and (lambda: map(mix, before())),
        )

    def with_heterogeneity(self, by_row: Callable[[], Iterable[Floats]]) -> Fitted:
        """With this added to any that it has."""

        def total() -> Iterator[Floats]:
            so_far: Iterable[Floats | float] = (
                self.heterogeneity() if self.heterogeneity else repeat(0.0)
            )
            for before, added in zip(so_far, by_row(), strict=False):
                if self.units is not None:
                    added = sum_by(added, self.units, len(self.regression.rows))
                yield before + added

        return replace(self, heterogeneity=total)

    def combined(self, matrix: Floats) -> Fitted:
        """With these combinations of its contrasts in their place."""
        restrictions, before = matrix @ self.treated.restrictions, self.heterogeneity
        return replace(
            self,
            design=replace(self.design, contrasts=matrix @ self.design.contrasts),
            treated=replace(self.treated, restrictions=restrictions),
            heterogeneity=before and (lambda: np.tensordot(matrix, list(before()), 1)),
        )

    def block(self) -> LinearBlock:
        """As a family of its own, whose null values are zero."""
        layout, rows = self.regression.layout, self.regression.rows
        estimates = self.estimates
        return LinearBlock(
            rows=rows,
            clusters=None if layout.clusters is None else layout.clusters[rows],
            positions=np.arange(estimates.size).reshape(estimates.shape),
            estimates=estimates,
            null_values=np.zeros_like(estimates),
            cov_type=layout.cov_type,
            why_not_refit=self.why_not_refit,
            design=self.design,
            residuals=self.residuals,
            treated=self.treated,
        )


class Partialled:
    """A regression's controls and strata, each with a coefficient in each subgroup."""

    def __init__(self, regression: Regression, controls: Floats | None = None) -> None:
        """`controls` replace the regression's own, and are overwritten."""
        self.regression, layout, rows = regression, regression.layout, regression.rows
        self.root: Floats = np.ones(len(rows))
        if layout.weights is not None:
            self.root = np.sqrt(layout.weights[rows])
        self.n_subgroups, self.strata = len(regression.subgroups), None
        if self.n_subgroups > 1:
            self.strata = self.absorbing(regression.strata, regression.subgroup_codes)
        elif layout.strata is not None:
            self.strata = self.absorbing(layout.strata[rows])
        controls = regression.control_columns() if controls is None else controls
        self.basis = self.span(*self.centred(controls))

    def absorbing(self, labels: Ints, subgroup_codes: Ints | None = None) -> Strata:
        # A stratum without weight adds nothing to the rank, so it joins another.
        weighted = np.bincount(labels, self.root)[labels] > 0
        labels = np.where(weighted, labels, labels[self.root.argmax()])
        return Strata.of(labels, self.root, subgroup_codes)

    def by_subgroup(self, columns: Floats) -> Floats:
        if self.n_subgroups == 1:
            return columns
        codes = self.regression.subgroup_codes
        return in_groups(columns, codes, range(self.n_subgroups))

    def span(self, columns: Floats, lengths: Floats) -> Floats:
        """An orthonormal basis of these columns within each subgroup."""
        lengths = np.tile(lengths, self.n_subgroups)
        return orthonormalise(self.by_subgroup(columns), lengths)[0]

    def centred(self, columns: Floats) -> tuple[Floats, Floats]:
        return centred(columns, self.root, self.strata)

    def residualised(self, values: Floats) -> tuple[Floats, Floats]:
        """Whitened values less their fit, and their lengths before that."""
        values, lengths = self.centred(values)
        values -= values @ self.basis.T @ self.basis
        return values, lengths

    @property
    def sampling(self) -> Floats | None:
        return self.root if np.ptp(self.root) else None

    @property
    def root_weights(self) -> Floats | None:
        return None if self.regression.layout.weights is None else self.root

    def restrictions(self, of_arms: Floats) -> Floats:
        return np.kron(np.eye(self.n_subgroups), of_arms[self.regression.comparisons])


def refuse_collinear(
    regression: Regression,
    contrast: int,
    remedy: str = "Drop the control or the strata that determine it.",
) -> ValueError:
    subgroup, number = divmod(contrast, len(regression.comparisons))
    name = regression.compared[number].name
    return ValueError(
        f"The treatment {regression.layout.treatment!r} ({name}) is collinear with "
        f"the controls or strata for {regression.where(subgroup)}. {remedy}"
    )


def regress(
    values: Floats,
    rest: Partialled,
    varying: Floats | None = None,
    refusal: Callable[[int], ValueError] | None = None,
    tested: int = 0,
) -> Fitted:
    """By Frisch and Waugh: controls first, then the arms. It overwrites the values.

    The arms also get a slope on each column of `varying`, which must be whitened.
    `refusal` explains a contrast that cannot be estimated. `tested` is 1 to compare
    the arms' slopes on the first such column, and not their intercepts.
    """
    regression, root, strata, fixed = (
        rest.regression,
        rest.root,
        rest.strata,
        rest.basis,
    )
    series = rest.by_subgroup(root[None])
    if varying is not None:
        series = np.vstack([series, varying])
    columns: Callable[[Ints], Floats] = partial(
        _by_arm, series, len(regression.layout.arm_names)
    )
    arms = columns(regression.arms)
    arms, lengths = rest.centred(np.divide(arms, root, out=arms, where=root > 0))
    moving, mixing = orthonormalise(arms - arms @ fixed.T @ fixed, lengths)
    restrictions = rest.restrictions(regression.layout.restrictions)
    width = restrictions.shape[1]
    restrictions = np.pad(
        restrictions, [(0, 0), (tested * width, len(arms) - (tested + 1) * width)]
    )
    if len(mixing) < len(arms):
        for lost in not_estimable(restrictions, mixing, lengths):
            raise (refusal or partial(refuse_collinear, regression))(int(lost))

    constant = [] if strata else [root / np.linalg.norm(root)]
    basis = np.vstack([moving, fixed, *constant])
    # The arms' coefficients are mixing.T times those of their orthonormal columns.
    contrasts = np.zeros((len(restrictions), len(basis)))
    contrasts[:, : len(moving)] = restrictions @ mixing.T
    rank = len(basis) + (strata.count if strata else 0)

    residuals, lengths = rest.centred(values)
    coordinates = residuals @ basis.T
    for row, fitted in zip(residuals, coordinates, strict=True):
        row -= fitted @ basis
    treated = PermutableDesign(
        columns=columns,
        rowwise=True,
        controls=basis[len(moving) :],
        restrictions=restrictions,
        coefficients=coordinates[:, : len(moving)] @ mixing,
        root_weights=rest.root_weights,
    )
    return Fitted(
        regression=regression,
        design=Design(basis, contrasts, strata, rank, rest.sampling),
        treated=treated,
        residuals=residuals,
        lengths=lengths,
    )


def in_groups(columns: Floats, codes: Ints, groups: Sequence[int]) -> Floats:
    """The columns for one group after another, with zeros in the others' rows."""
    members = codes == np.array(groups)[:, None]
    return (members[:, None] * columns).reshape(-1, len(codes))


def _by_arm(series: Floats, n_arms: int, arms: Ints) -> Floats:
    """Each series for every arm but the control."""
    members = arms == np.arange(1, n_arms)[:, None]
    return (series[:, None] * members).reshape(-1, len(arms))


def lengths_of(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("pn,pn->p", columns, columns))


def centred(
    columns: Floats, root: Floats, strata: Strata | None
) -> tuple[Floats, Floats]:
    """Whitened columns less their (strata's) means, and their lengths before that."""
    # Subtracting a value of the data is exact, and spares the digits of 1e9 + noise.
    origin = columns[:, root.argmax()].copy()
    columns -= origin[:, None]
    columns *= root
    lengths, total = lengths_of(columns), root @ root
    constant = lengths <= ROUNDING * np.abs(origin) * np.sqrt(total)
    columns[constant], lengths[constant] = 0, 0
    if strata:
        return strata.absorb(columns), lengths
    for column, mean in zip(columns, columns @ root / total, strict=True):
        column -= mean * root
    return columns, lengths
