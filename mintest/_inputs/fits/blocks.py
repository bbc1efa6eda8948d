"""From fits and their restrictions to one sample."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mintest._core.algebra import orthonormalise
from mintest._core.arrays import Floats, Ints
from mintest._core.facts import NoWald
from mintest._core.labels import describe
from mintest._core.messages import Unsuited
from mintest._core.options import Options
from mintest._core.sample import (
    LinearBlock,
    PermutableDesign,
    Refit,
    Sample,
    ScoreBlock,
)
from mintest._inputs.fits import alignment
from mintest._inputs.fits.absorption import affordable_design, full_design
from mintest._inputs.fits.adapters.statsmodels_newton import Newton
from mintest._inputs.fits.clusters import align_clusters, perhaps_shared
from mintest._inputs.fits.coefficients import words_in
from mintest._inputs.fits.hypotheses import Restrictions
from mintest._inputs.fits.interface import (
    Fit,
    LeastSquares,
    Observations,
    RefitFunction,
    Scores,
)
from mintest._inputs.fits.reassignment import Regressors, read_treatment
from mintest._inputs.fits.strata import read_strata


@dataclass(frozen=True)
class Tested:
    """A fit and what is asked of it."""

    fit: Fit
    restrictions: Restrictions
    positions: Ints  # in the family

    @property
    def estimates(self) -> Floats:
        return self.restrictions.matrix @ self.fit.params

    @property
    def contrasts(self) -> Floats:
        """The restrictions, on the parameters that the model itself estimates."""
        matrix, gradient = self.restrictions.matrix, self.fit.gradient
        return matrix if gradient is None else matrix @ gradient

    @property
    def warnings(self) -> tuple[str, ...]:
        """The fit's, and its first caveat about a parameter that is tested."""
        involved = np.count_nonzero(self.restrictions.matrix, axis=0)
        caveats = [text for i, text in sorted(self.fit.caveats.items()) if involved[i]]
        return (*self.fit.warnings, *caveats[:1], *self._about_functions())

    def _about_functions(self) -> Iterator[str]:
        curvature, labels = self.restrictions.curvature, self.restrictions.labels
        if curvature.curved:
            n_others = len(curvature.curved) - 1
            yield (
                f"{describe(labels[curvature.curved[0]])} is far from linear within "
                "two standard errors of the estimates, as a ratio with a weak "
                "denominator is, so the delta method's p-value and interval may be "
                f"wrong.{f' The same holds for {n_others} more.' * (n_others > 0)} "
                "Test a linear form instead: 'x1 = 2 * x2' for a ratio of 2."
            )
        if curvature.coincide:
            yield (
                f"Some hypotheses about {self.fit.outcome!r} say the same in different "
                "forms, as a ratio and a difference do, so the Wald test may be wrong. "
                "Keep one form of each, or use global_test='squares'."
            )


@dataclass(frozen=True)
class _Placed:
    """A tested fit, in the common sample."""

    name: str
    item: Tested
    data: Observations
    rows: Ints
    follow: Regressors | None  # under a permutation


def sample_of_fits(
    tested: Mapping[str, Tested], observed: Mapping[str, Observations], options: Options
) -> tuple[Sample, Sample, list[str]]:
    """The sample behind the covariance, the one to draw from, and any warnings.

    They differ where a working regression gives the errors of a model that each draw
    fits again.
    """
    corrected = observed
    if options.small_sample:
        corrected = {n: _corrected(n, tested[n], data) for n, data in observed.items()}
        observed = {
            n: data
            if options.method.refits and isinstance(data.model, Scores)
            else corrected[n]
            for n, data in observed.items()
        }
    lag_weights = alignment.common_lag_weights(observed)
    places, size, warnings = alignment.align_rows(
        {name: data.rows for name, data in observed.items()},
        ordered=lag_weights is not None,
        clustered=any(data.clusters for data in observed.values()),
    )
    alignment.check_repeats_agree(observed, places, size)
    dimensions = align_clusters(observed, places, size)
    warnings += perhaps_shared(observed, places, dimensions)
    clusters = [*dimensions, None, None]
    arms: Ints | None = None
    follows: dict[str, Regressors] = {}
    names: tuple[str, ...] = ()
    treatment, index = options.permute, None
    if options.method.permutes and options.method.automatic:
        treatment = _only_column(tested, observed)
    if treatment is not None:
        arms, follows, names, index = read_treatment(observed, places, size, treatment)
    strata = None
    if options.strata is not None:
        strata = read_strata(observed, places, size, options.strata)
    placed = [
        _Placed(name, tested[name], data, rows, follows.get(name))
        for (name, data), rows in zip(observed.items(), places, strict=True)
    ]
    for fit in placed:
        _check_permutation_moves(fit, in_whole=options.method.automatic)
        _check_null_can_be_imposed(fit, options)
    in_full = options.small_sample or options.method.leverages
    sample = Sample(
        tuple(_block(group, clusters[0], in_full) for group in _by_design(placed)),
        n_rows=size,
        clusters=clusters[0],
        second_clusters=clusters[1],
        lag_weights=lag_weights,
        arms=arms,
        arm_names=names,
        index=index,
        strata=strata,
        treatment=treatment,
        portable=not any(follow.rebuild for follow in follows.values()),
    )
    if all(data is corrected[name] for name, data in observed.items()):
        return sample, sample, warnings
    working = [replace(fit, data=corrected[fit.name], follow=None) for fit in placed]
    blocks = tuple(_block(group, clusters[0], in_full) for group in _by_design(working))
    return replace(sample, blocks=blocks), sample, warnings


def _corrected(name: str, item: Tested, data: Observations) -> Observations:
    """As least squares, under HC2 or CR2."""
    working = data.model.working if isinstance(data.model, Scores) else None
    data = replace(data, model=working or data.model)
    if not isinstance(data.model, LeastSquares):
        fault = (
            "is not a plain least-squares fit, nor a clustered GLM, logit, probit, "
            "Poisson or NB2 model"
        )
    elif working and item.contrasts[:, ~working.regressors.any(axis=1)].any():
        fault = "is asked about its dispersion, which has no such correction"
    elif len(data.clusters) > 1 or data.lag_weights is not None:
        fault = "has a HAC or two-way covariance"
    else:
        return replace(data, cov_type="CR2" if data.clusters else "HC2")
    raise Unsuited(
        f"small_sample=True means HC2 or CR2, but the fit of {name!r} {fault}. Leave "
        "small_sample out; with rows or one-way clusters, method='wild' also helps."
    )


def _only_column(
    tested: Mapping[str, Tested], observed: Mapping[str, Observations]
) -> str:
    """The one column of the data that every tested coefficient concerns."""
    names = [
        item.fit.coefficients.names[i]
        for item in tested.values()
        for i in np.flatnonzero(item.restrictions.matrix.any(axis=0)).tolist()
    ]
    columns, readers = [], [data.variable for data in observed.values()]
    for word in set.intersection(*map(words_in, names)):
        with suppress(ValueError):  # the word is no column of some fit's data
            if all(read is not None and read(word) for read in readers):
                columns.append(word)
    if len(columns) != 1:
        raise Unsuited("The hypotheses do not concern one column of the data.")
    return columns[0]


def _check_permutation_moves(fit: _Placed, in_whole: bool) -> None:
    """`in_whole` asks that no effect of the treatment be left free under the null."""
    if fit.follow is None:
        return
    restrictions = fit.item.restrictions
    if isinstance(fit.data.model, Scores) and restrictions.values.any():
        raise Unsuited(
            f"A permutation can test only zero effects in the fit of {fit.name!r}, "
            "which is not least squares. Use method='wild', without permute."
        )
    fixed = restrictions.matrix[:, ~fit.follow.onto_moving.any(axis=1)].any(axis=1)
    if fixed.any():
        raise Unsuited(
            f"{restrictions.labels[fixed.argmax()].name!r} in the fit of {fit.name!r} "
            "does not depend on the permuted column, so a permutation cannot test it. "
            "Name only the treatment's terms in hypotheses, or use method='wild' "
            "without permute."
        )
    moved = restrictions.matrix[:, fit.follow.onto_moving.any(axis=1)]
    if in_whole and np.linalg.matrix_rank(moved) < moved.shape[1]:
        pairs, tables = fit.follow.compared(restrictions.matrix), fit.follow.tables
        if (
            tables is None
            or len(tables) <= moved.shape[1]
            or not (pairs and all(pairs))
        ):
            raise Unsuited("The hypotheses leave some of the treatment's terms free.")


def _check_null_can_be_imposed(fit: _Placed, options: Options) -> None:
    """A wild draw needs all of a regression's nulls at once only for a global test."""
    jointly = options.method.permutes or (
        options.method.leverages
        and options.global_test is not None
        and isinstance(fit.data.model, LeastSquares)
    )
    if jointly and not fit.item.restrictions.curvature.can_all_hold:
        raise Unsuited(
            f"In the fit of {fit.name!r}, {NoWald('incompatible')}, so no draw can "
            "impose them. Leave out the function or a hypothesis that it depends on, "
            "or use method='wild' with global_test=None and without permute."
        )


def _by_design(placed: list[_Placed]) -> list[list[_Placed]]:
    """Group the least-squares fits that differ only in their outcomes."""
    groups: list[list[_Placed]] = []
    for fit in placed:
        group = next((group for group in groups if _are_twins(group[0], fit)), None)
        if group is None:
            groups.append([fit])
        else:
            group.append(fit)
    return groups


def _are_twins(first: _Placed, second: _Placed) -> bool:
    one, other = first.data, second.data
    return (
        isinstance(one.model, LeastSquares)
        and isinstance(other.model, LeastSquares)
        and (one.cov_type, one.why_not_refit) == (other.cov_type, other.why_not_refit)
        and np.array_equal(first.item.contrasts, second.item.contrasts)
        and np.array_equal(first.rows, second.rows)
        and np.array_equal(one.model.regressors, other.model.regressors)
        and np.array_equal(one.model.fixed_effects, other.model.fixed_effects)
    )


def _block(
    group: list[_Placed], clusters: Ints | None, in_full: bool
) -> LinearBlock | ScoreBlock:
    first, model = group[0], group[0].data.model
    matrix, follow = first.item.restrictions.matrix, first.follow
    reason = first.data.why_not_refit
    common: dict[str, Any] = {
        "rows": first.rows,
        "clusters": None if clusters is None else clusters[first.rows],
        "positions": np.array([fit.item.positions for fit in group]),
        "estimates": np.array([fit.item.estimates for fit in group]),
        "null_values": np.array([fit.item.restrictions.values for fit in group]),
        "cov_type": first.data.cov_type,
        "why_not_refit": reason and f"the fit of {first.name!r}: {reason}",
        "compared": follow.compared(matrix) if follow else (),
    }
    if isinstance(model, Scores):
        influence = matrix @ model.influence
        if model.repeats is not None:  # w independent copies, not one w times as large
            influence /= np.sqrt(np.where(model.repeats > 0, model.repeats, 1))
        return ScoreBlock(
            **common,
            influence=influence,
            n_columns=matrix.shape[1],
            refit=model.refit and partial(_refit, model.refit, matrix, follow),
            refit_many=Newton.of(model.refit, matrix, follow),
        )
    twins = [fit.data.model for fit in group]
    return LinearBlock(
        **common,
        design=full_design(first.name, model, first.item.contrasts)
        if in_full
        else affordable_design(model, first.item.contrasts, common["clusters"]),
        residuals=np.array([m.residuals for m in twins if isinstance(m, LeastSquares)]),
        treated=_treated(group, model, follow) if follow else None,
    )


def _treated(
    group: list[_Placed], model: LeastSquares, follow: Regressors
) -> PermutableDesign:
    return PermutableDesign(
        columns=partial(_whitened, follow, model.root_weights),
        rowwise=follow.tables is not None,
        controls=orthonormalise(model.regressors[~follow.moving])[0],
        restrictions=group[0].item.restrictions.matrix[:, follow.moving],
        coefficients=np.array([fit.item.fit.params[follow.moving] for fit in group]),
        root_weights=model.root_weights if np.ptp(model.root_weights) else None,
    )


def _whitened(follow: Regressors, root_weights: Floats, arms: Ints) -> Floats:
    return follow.moved(arms) * root_weights


def _refit(
    refit: RefitFunction,
    matrix: Floats,
    follow: Regressors | None,
    rows: Ints,
    arms: Ints | None,
) -> Refit | None:
    regressors = None if arms is None or follow is None else follow.whole(arms)
    return refit(rows, regressors, matrix)
