"""The family of one fit, or of several."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mintest._core.algebra import orthonormalise
from mintest._core.arrays import Floats
from mintest._core.facts import NoWald
from mintest._core.family import Family, WaldReference
from mintest._core.labels import describe
from mintest._core.messages import Unsuited, listing
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Sample
from mintest._covariance.references import (
    attach_references,
    check_size,
    with_common_cov,
    without_wald,
)
from mintest._covariance.sandwich import joint_covariance
from mintest._evidence import Evidence, Inputs
from mintest._inputs.fits.adapters.dispatch import read_fits
from mintest._inputs.fits.blocks import Tested, sample_of_fits
from mintest._inputs.fits.description import design_of, scales_of
from mintest._inputs.fits.estimability import outside_span, unsettled
from mintest._inputs.fits.hypotheses import read_hypotheses
from mintest._inputs.fits.instruments import weak_instruments
from mintest._inputs.fits.interface import (
    CannotJoin,
    Fit,
    Observations,
    Scores,
    not_converged,
)
from mintest._inputs.fits.own_covariance import own_covariance
from mintest._inputs.fits.ratios import exponentiated, read_scales
from mintest._inputs.fits.visibility import missed_variance
from mintest._inputs.linear import cov_type_of
from mintest._inputs.null_values import check_consistent
from mintest._null.plan import Plan, read_plan, why_no_wald
from mintest._null.problem import pose

_HOLM = (
    "Holm's test needs no joint covariance: use method='bonferroni' with "
    "global_test=None."
)


class Fits(Inputs):
    """Each method gets a sample that holds only what it needs."""

    def __init__(
        self, given: Any, hypotheses: Any, scale: Any, options: Options
    ) -> None:
        fits, self._several = read_fits(given)
        self._tested = _restrict(fits, hypotheses, self._several)
        self._scales, corrected = read_scales(scale, self._tested), None
        if options.method.automatic and "small_sample" not in options.given:
            corrected = self._corrected(replace(options, small_sample=True))
        self._small_sample = options.small_sample or corrected is not None
        super().__init__(
            exponentiated(corrected or self._evidence(options), self._scales)
        )
        self._method = options.method
        _check_can_all_hold(self._tested, read_plan(self.evidence.table, options))

    def complete(self, options: Options) -> Options:
        return replace(options, small_sample=self._small_sample)

    def prepare(self, options: Options) -> tuple[Evidence, Options] | Obstacle:
        self.check(options)
        if options.method is self._method or not options.method.resamples:
            return self.evidence, options
        try:
            evidence = exponentiated(self._evidence(options), self._scales)
        except Unsuited:
            verb = "permuted" if options.method.permutes else "resampled"
            return Obstacle(f"these hypotheses cannot be {verb}")
        if options.method.permutes and evidence.sample is not None:
            given = options.given | {"permute"}
            options = replace(options, permute=evidence.sample.treatment, given=given)
        return evidence, options

    def _corrected(self, options: Options) -> Evidence | None:
        """Fits take the corrections where they apply, unless that costs the test."""
        try:
            evidence = Evidence.of(*_family(self._tested, self._several, options))
        except (Unsuited, CannotJoin):
            return None
        wald = options.global_test == "wald"
        lost = wald and why_no_wald(pose(evidence, options).leading, resampled=False)
        return None if lost else evidence

    def _evidence(self, options: Options) -> Evidence:
        try:
            return Evidence.of(*_family(self._tested, self._several, options))
        except CannotJoin as error:
            if options.method.joint or options.global_test is not None:
                sound = all(item.fit.sound for item in self._tested.values())
                raise ValueError(f"{error} {_HOLM}" if sound else str(error)) from None
        return Evidence.of(_side_by_side(self._tested, options))


def _family(
    tested: dict[Any, Tested], several: bool, options: Options
) -> tuple[Family, Sample | None]:
    observed = _observed(tested, options)
    sample, to_draw, joining = (
        sample_of_fits(tested, observed, options) if observed else (None, None, [])
    )
    items = list(tested.values())
    if sample is not None and options.small_sample:
        cov = common = joint_covariance(sample)
        wald_variances = np.diag(cov).copy()
        cov_types = [cov_type_of(sample)]
    else:
        cov, wald_variances, common = own_covariance(
            items, list(observed.values()), sample
        )
        cov_types = [item.fit.covariance for item in items]
    sizes = [len(item.positions) for item in items]
    df = np.repeat([item.fit.df for item in items], sizes)
    origins = np.concatenate([item.restrictions.origins for item in items])
    family = Family(
        labels=tuple(label for item in items for label in item.restrictions.labels),
        index_names=("outcome", "hypothesis") if several else ("hypothesis",),
        estimates=np.concatenate([item.estimates for item in items]) - origins,
        null_values=np.concatenate([item.restrictions.values for item in items])
        - origins,
        cov=cov,
        wald_variances=wald_variances,
        nobs=np.repeat([item.fit.nobs for item in items], sizes),
        df=df,
        joint_df=df[0] if len(items) == 1 else np.inf,
        wald=WaldReference(df.min()),
        cov_types=tuple(dict.fromkeys(cov_types)),
        n_dropped=_count_dropped(items, sample),
        warnings=(*(note for item in items for note in item.warnings), *joining),
        scales=scales_of(items),
        fit_design=design_of(items),
    )
    family = attach_references(
        with_common_cov(family, common), sample, options.small_sample
    )
    if not all(item.restrictions.curvature.can_all_hold for item in items):
        family = without_wald(family, NoWald("incompatible"))
    if len(items) == 1 and not options.small_sample:
        family = _judged_by_restrictions(family, items[0], sample)
    weak = [warning for item in items for warning in weak_instruments(item)]
    family = replace(family, warnings=(*family.warnings, *weak))
    if not options.small_sample:  # which refuses a variance that it cannot see
        missed = _missed_variances(items, sample, options)
        family = replace(family, warnings=(*family.warnings, *missed))
    return family, to_draw


def _side_by_side(tested: dict[Any, Tested], options: Options) -> Family:
    """Holm's test needs only each fit's own p-values. Their covariance is unknown."""
    parts = [
        _family(
            {name: replace(item, positions=np.arange(len(item.positions)))},
            several=True,
            options=options,
        )[0]
        for name, item in tested.items()
    ]
    size = sum(map(len, parts))
    cov = np.full((size, size), np.nan)
    for item, part in zip(tested.values(), parts, strict=True):
        cov[np.ix_(item.positions, item.positions)] = part.cov
    return Family(
        labels=tuple(label for part in parts for label in part.labels),
        index_names=parts[0].index_names,
        estimates=np.concatenate([part.estimates for part in parts]),
        null_values=np.concatenate([part.null_values for part in parts]),
        cov=cov,
        wald_variances=np.diag(cov).copy(),
        nobs=np.concatenate([part.nobs for part in parts]),
        df=np.concatenate([part.df for part in parts]),
        joint_df=np.inf,
        wald=WaldReference(np.inf, missing=NoWald("not_joined")),
        cov_types=tuple(dict.fromkeys(part.cov_types[0] for part in parts)),
        n_dropped=max(part.n_dropped for part in parts),
        warnings=tuple(note for part in parts for note in part.warnings),
        scales=scales_of([*tested.values()]),
        fit_design=design_of([*tested.values()]),
    )


def _missed_variances(
    items: list[Tested], sample: Sample | None, options: Options
) -> Iterator[str]:
    blocks = sample.linear_blocks if sample else []
    # A model-based covariance needs no sandwich, but most draws and joins do.
    all_classical = sum(b.cov_type == "classical" for b in blocks) == len(
        sample.blocks if sample else ()
    )
    borrowed = (options.method.resamples and not options.method.permutes) or (
        len(items) > 1 and not all_classical
    )
    for item in items:
        if item.fit.sandwich is None or item.fit.sandwich.in_use or borrowed:
            holders = (
                block for block in blocks if item.positions[0] in block.positions
            )
            yield from missed_variance(item, next(holders, None))


def _restrict(
    fits: dict[Any, Fit], hypotheses: Any, several: bool
) -> dict[Any, Tested]:
    tested, start = {}, 0
    for name, asked in _for_each_fit(hypotheses, fits, several).items():
        fit = fits[name]
        try:
            restrictions = read_hypotheses(asked, fit.coefficients, fit.params, fit.cov)
        except ValueError as error:
            if several:
                raise ValueError(f"In the fit of {name!r}: {error}") from None
            raise
        labels = tuple(replace(label, outcome=name) for label in restrictions.labels)
        restrictions = replace(restrictions, labels=labels)
        end = start + len(restrictions.labels)
        check_size(end)
        fit = _only_tested(fit, restrictions.matrix)
        item = Tested(fit, restrictions, np.arange(start, end))
        _check_estimable(item)
        tested[name], start = _unless_unsettled(item), end
    return tested


def _check_can_all_hold(tested: dict[Any, Tested], plan: Plan) -> None:
    sides = plan.signs * ~plan.two_sided
    for item in tested.values():
        of_fit = item.restrictions
        rows = [row for row in range(len(of_fit.labels)) if row not in of_fit.functions]
        labels = [of_fit.labels[row] for row in rows]
        names = [f"{x.outcome}: " * (len(tested) > 1) + x.name for x in labels]
        check_consistent(
            of_fit.matrix[rows], of_fit.values[rows], names, sides[item.positions[rows]]
        )


def _for_each_fit(
    hypotheses: Any, fits: dict[Any, Fit], several: bool
) -> dict[Any, Any]:
    # A dict of null values, or of functions under labels, applies to every fit.
    if not (several and isinstance(hypotheses, Mapping)) or all(
        isinstance(value, Real) or (callable(value) and key not in fits)
        for key, value in hypotheses.items()
    ):
        return dict.fromkeys(fits, hypotheses)
    if strays := [k for k in (*hypotheses, *fits) if (k in hypotheses) != (k in fits)]:
        raise ValueError(
            f"The hypotheses and the fits differ in the keys {listing(strays)}. "
            f"Give hypotheses for each of {listing(fits)}."
        )
    return {name: hypotheses[name] for name in fits}


def _only_tested(fit: Fit, matrix: Floats) -> Fit:
    """A NaN in a parameter that no hypothesis involves must not spread."""
    involved = matrix.any(axis=0)
    if np.isfinite(fit.cov).all() and np.isfinite(fit.params).all():
        return fit
    broken = involved & ~(np.isfinite(fit.params) & np.isfinite(np.diag(fit.cov)))
    if broken.any():
        raise ValueError(
            f"In the fit of {fit.outcome!r}, the estimate or variance of "
            f"{fit.coefficients.names[int(broken.argmax())]!r} is NaN or infinite. "
            "Check for missing values, collinear regressors and rows with leverage 1."
        )
    cov = np.where(np.outer(involved, involved), fit.cov, 0)
    return replace(fit, params=np.where(involved, fit.params, 0), cov=cov)


def _check_estimable(item: Tested) -> None:
    """statsmodels prints ordinary-looking numbers for collinear regressors."""
    if item.fit.span is None or not np.isfinite(item.fit.span).all():
        return
    inestimable = outside_span(item.contrasts, item.fit.span)
    if len(inestimable):
        raise ValueError(
            f"{describe(item.restrictions.labels[inestimable[0]])} is not estimable: "
            "its regressor is collinear with others, or is all zero. Drop the "
            "redundant regressor or unused category, or leave this hypothesis out."
        )


def _unless_unsettled(item: Tested) -> Tested:
    """Where the scores do not sum to zero, they describe some other estimate."""
    data = item.fit.observations
    if isinstance(data, str) or not isinstance(data.model, Scores):
        return item
    moving = unsettled(item.restrictions.matrix @ data.model.influence)
    if not moving.any():
        return item
    name = item.restrictions.labels[moving.argmax()].name
    reason = (
        f"the estimate of {name!r} has not converged. Check for an arm in which the "
        "outcome never varies (separation, which least squares does not suffer from), "
        "for regressors in very large units, for propensity scores near 0 or 1, and "
        "for data that changed after the fit"
    )
    warning = f"The p-values for {item.fit.outcome!r} may be wrong: {reason}."
    others = [w for w in item.fit.warnings if w != not_converged(item.fit.outcome)]
    fit = replace(
        item.fit, observations=reason, sound=False, warnings=(warning, *others)
    )
    return replace(item, fit=fit)


def _observed(tested: dict[Any, Tested], options: Options) -> dict[Any, Observations]:
    """The rows behind every fit; one fit's asymptotic test can do without them."""
    observed = {}
    for name, item in tested.items():
        data = item.fit.observations
        if isinstance(data, Observations):
            observed[name] = data
            continue
        if len(tested) > 1:
            raise CannotJoin(
                f"The fit of {name!r} cannot be joined with other fits: {data}."
            )
        if options.method.resamples:
            purpose = (
                "be resampled" + " (method='asymptotic' still works)" * item.fit.sound
            )
        elif options.small_sample:
            purpose = "take small_sample=True"
        else:
            return {}
        raise Unsuited(f"The fit of {name!r} cannot {purpose}: {data}.")
    if options.method.permutes and not (options.permute or options.method.automatic):
        raise ValueError(
            "method='permutation' needs permute=, the name of the treatment column, "
            "as in permute='treat'."
        )
    return observed


def _count_dropped(items: list[Tested], sample: Sample | None) -> int:
    """The rows that some fit dropped; not those of another fit's subgroup."""
    dropped = sum(item.fit.n_dropped for item in items)
    if len(items) == 1 or sample is None:
        return dropped
    uses = np.bincount(np.concatenate([block.rows for block in sample.blocks]))
    complete = int(np.count_nonzero(uses == len(sample.blocks)))
    most = max(item.fit.n_dropped for item in items)
    return max(most, min(dropped, sample.n_rows - complete))


def _judged_by_restrictions(
    family: Family, item: Tested, sample: Sample | None
) -> Family:
    """One fit's Wald test must have the rank of R, whatever rounding suggests."""
    if family.wald.missing:
        return family
    needed = len(orthonormalise(item.contrasts)[0])
    n_clusters, short = item.fit.n_clusters, family.rank < needed
    if n_clusters is not None and (short or needed >= n_clusters):
        return without_wald(family, NoWald("few_clusters", (n_clusters, needed)))
    if short and sample is not None and sample.linear_blocks:
        return without_wald(family, NoWald("collinear", (needed, family.rank)))
    return family
