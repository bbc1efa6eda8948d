"""The regressions of an experiment: one block for outcomes that share their rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.arrays import Floats, Ints
from mintest._core.experiment import PLAIN_STRATA, Experiment
from mintest._core.family import Family
from mintest._core.first_stages import FirstStages
from mintest._core.sample import Interacted, LinearBlock, Sample
from mintest._covariance.references import check_size, settle, with_pooled_hotelling
from mintest._inputs.experiment import interaction, takeup
from mintest._inputs.experiment.arms import describe_arms, is_binary
from mintest._inputs.experiment.hypotheses import labels_of, null_values_of
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.experiment.partialling import (
    Fitted,
    Partialled,
    check_variation,
    regress,
)
from mintest._inputs.experiment.rows import Regression, regressions_of
from mintest._inputs.experiment.shares import unequal_shares
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.linear import linear_family

_UNCLUSTERED = {f"hc{i}": f"HC{i}" for i in range(4)} | {"nonrobust": "classical"}
_CLUSTERED = {"cr2": "CR2", "cluster": "CR1", "cr1": "CR1"}


class Study:
    """An experiment's family, and the sample that each method draws from."""

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        layout: Layout,
        value: Any,
        cov_type: Any,
        small_sample: bool,
    ) -> None:
        self._outcomes, self._layout, self._small = outcomes, layout, small_sample
        self._kind = _covariance_kind(cov_type, layout.clusters is not None)
        k = len(outcomes) * len(layout.subgroup_contrasts) * len(layout.comparisons)
        check_size(k)
        _check_interact(outcomes, layout)
        blocks = _Blocks(outcomes, layout, self._kind, value)
        family, self._sample = blocks.family(small_sample)
        shares = unequal_shares(family, layout, blocks.with_fixed_effects)
        weak = takeup.weak_first_stage(family)
        warnings = (*layout.warnings, *shares, *weak, *family.warnings)
        self._family = replace(family, warnings=warnings)

    def read(self, permutes: bool) -> tuple[Family, Sample]:
        family, layout = self._family, self._layout
        if layout.takeup is None or not permutes:
            return family, self._sample
        assert family.experiment and family.experiment.first_stage is not None
        outcomes = takeup.without_hypothesised(
            self._outcomes, layout, family.null_values
        )
        # Over the first stage, the effects of assignment have the estimates' signs.
        scales = 1 / family.experiment.first_stage
        blocks = _Blocks(outcomes, replace(layout, takeup=None), self._kind, 0, scales)
        stand_in, sample = blocks.family(self._small)
        stages = self._sample.first_stages
        return family, replace(sample, stand_in=stand_in, first_stages=stages)


class _Blocks:
    """Runs the regressions, and gathers what the tables say of each hypothesis."""

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        layout: Layout,
        kind: str,
        value: Any,
        scales: Floats | None = None,
    ) -> None:
        self._outcomes, self._layout, self._kind = outcomes, layout, kind
        self._labels, self._scales = labels_of(outcomes, layout), scales
        self._null_values = null_values_of(value, self._labels, outcomes, layout)
        k = len(self._labels)
        self._positions = np.arange(k).reshape(
            len(outcomes), -1, len(layout.comparisons)
        )
        self._means, self._sds, self._sizes = np.empty((3, k, 2))
        self._nobs, self._stages, self._f_statistics, self._leans = np.empty((4, k))
        self._left_out, self._plain_strata = 0, False
        self.with_fixed_effects: list[tuple[LinearBlock, dict[str, Ints]]] = []
        groups = regressions_of(outcomes, layout)
        self._blocks = tuple(map(self._block, groups))
        self._n_dropped = _count_dropped(groups, len(outcomes), len(layout.arms))

    def family(self, small_sample: bool) -> tuple[Family, Sample]:
        layout, classical = self._layout, self._kind == "classical"
        sample = Sample(
            self._blocks,
            n_rows=len(layout.arms),
            clusters=layout.clusters,
            strata=layout.strata,
            subgroups=None if layout.by is None else layout.subgroups,
            arms=layout.arms,
            treatment=layout.treatment,
        )
        levels = ("outcome", *(["subgroup"] if layout.by else []), "comparison")
        family = linear_family(sample, self._labels, levels, self._experiment())
        family = replace(family, nobs=self._nobs, n_dropped=self._n_dropped)
        family = settle(family, sample, small_sample and not classical)
        if small_sample and classical and len(self._outcomes) > 1:
            family = with_pooled_hotelling(family)
        if layout.takeup is not None:
            noise = self._f_statistics**-0.5
            stages = FirstStages(noise, self._leans, family.statistics)
            sample = replace(sample, first_stages=stages)
        return family, sample

    def _block(self, group: Regression) -> LinearBlock:
        layout, rows = self._layout, group.rows
        outcomes = [self._outcomes[number] for number in group.outcomes]
        series = [outcome.values for outcome in outcomes]
        series += [] if layout.takeup is None else [layout.takeup]
        values = np.empty((len(series), len(rows)))
        for row, whole in zip(values, series, strict=True):
            whole.take(rows, out=row, mode="clip")

        stacked = len(group.subgroups) > 1
        tests = layout.subgroup_contrasts if stacked else np.eye(1)
        place = self._positions[group.outcomes][..., group.comparisons]
        place = place if stacked else place[:, group.subgroups]
        self._describe(values[: len(outcomes)], group, tests, place)
        controls = outcomes[0].controls
        fitted = self._regress(values, controls.columns.take(rows, axis=1), group)
        if layout.takeup is not None:
            fitted, stage = takeup.instrumented(fitted, layout, group, self._kind)
            self._stages[place] = _unless_difference(tests, stage.estimates[:, None])
            weakest = np.where(tests, stage.f_statistics, np.inf).min(axis=1)
            self._f_statistics[place] = weakest[:, None]
            leans = stage.correlations @ tests.T / np.abs(tests).sum(axis=1)
            self._leans[place] = leans[..., None]
        check_variation(fitted, [outcome.name for outcome in outcomes], layout, group)

        place = place.reshape(len(place), -1)
        pairs = [layout.comparisons[number][::-1] for number in group.comparisons]
        if stacked:
            fitted = _across_subgroups(fitted, tests, self._null_values[place])
        if self._scales is not None:
            fitted = fitted.combined(np.diag(self._scales[place[0]]))
        block = LinearBlock(
            rows=rows,
            clusters=None if layout.clusters is None else layout.clusters[rows],
            positions=place,
            estimates=fitted.estimates,
            null_values=self._null_values[place],
            kind=self._kind,
            compared=tuple(pairs * len(tests)) if len(layout.comparisons) > 1 else (),
            design=fitted.design,
            residuals=fitted.residuals,
            treated=fitted.treated,
        )
        if not isinstance(fitted.treated, Interacted):
            groupings = {} if layout.interact else dict(controls.groupings)
            if layout.strata is not None:
                groupings[", ".join(layout.strata_columns)] = layout.strata
            self.with_fixed_effects.append((block, groupings))
        return block

    def _regress(self, values: Floats, controls: Floats, group: Regression) -> Fitted:
        layout = self._layout
        self._left_out = max(self._left_out, group.left_out)
        if layout.interact and interaction.keeps_plain_strata(layout, group):
            self._plain_strata = True
            return interaction.regress_with_slopes(values, controls, layout, group)
        fit = interaction.regress_by_arm if layout.interact else regress
        return fit(values, Partialled(controls, layout, group))

    def _describe(
        self, values: Floats, group: Regression, tests: Floats, place: Ints
    ) -> None:
        means, sds, sizes = describe_arms(values, self._layout, group)
        pairs = np.array(self._layout.comparisons)[group.comparisons]
        self._means[place] = _unless_difference(tests, means)[..., pairs]
        self._sds[place] = _unless_difference(tests, sds)[..., pairs]
        self._sizes[place] = (np.abs(tests) @ sizes)[:, pairs]
        self._nobs[place] = (np.abs(tests) @ sizes).sum(axis=1, keepdims=True)

    def _experiment(self) -> Experiment:
        layout, taken = self._layout, self._layout.takeup is not None
        binary = [is_binary(outcome.values) for outcome in self._outcomes]
        remarks = []
        if self._left_out:
            count = "one" if self._left_out == 1 else f"up to {self._left_out:,}"
            remarks.append(
                "A comparison uses only the strata that hold both its arms, which "
                f"leaves out {count}."
            )
        if self._plain_strata:
            remarks.append(PLAIN_STRATA)
        return Experiment(
            treatment=layout.treatment,
            control=layout.arm_names[0],
            by=layout.by,
            control_mean=self._means[:, 1],
            arm_sizes=self._sizes,
            controls=tuple(outcome.controls.names for outcome in self._outcomes),
            strata=layout.strata_columns,
            cluster=() if layout.cluster is None else (layout.cluster,),
            weights=() if layout.weights_column is None else (layout.weights_column,),
            arm_means=self._means,
            arm_sds=self._sds,
            binary=np.repeat(binary, self._positions[0].size),
            interact=layout.interact,
            takeup=layout.takeup_column if taken else None,
            first_stage=self._stages if taken else None,
            first_stage_f=self._f_statistics if taken else None,
            remarks=tuple(remarks),
        )


def _unless_difference(tests: Floats, by_subgroup: Floats) -> Floats:
    """Each test's own subgroup's row (the last axis but one), or NaN if it has two."""
    own = by_subgroup[..., tests.argmax(axis=1), :]
    return np.where(tests.sum(axis=1, keepdims=True) != 0, own, np.nan)


def _across_subgroups(fitted: Fitted, tests: Floats, null_values: Floats) -> Fitted:
    """With these contrasts of the subgroups, and the effect that they share.

    The null of a difference leaves that effect open, so a permutation takes it off.
    """
    each, shape = fitted.treated.restrictions, (len(null_values), tests.shape[1], -1)
    n_pairs = len(each) // tests.shape[1]
    precision = 1 / (fitted.design.contrasts**2).reshape(shape[1:]).sum(axis=1)
    fitted = fitted.combined(np.kron(tests, np.eye(n_pairs)))
    treated, differences = fitted.treated, np.repeat(tests.sum(axis=1) == 0, n_pairs)
    excess = (treated.beyond(null_values) @ each.T).reshape(shape)
    shared = np.average(excess, axis=1, weights=precision)
    common = np.tile(shared, tests.shape[1]) @ np.linalg.pinv(each).T
    if differences.all():
        treated = replace(treated, coefficients=treated.coefficients - common)
    else:
        treated = replace(treated, common=common, differences=differences)
    return replace(fitted, treated=treated)


def _count_dropped(groups: Sequence[Regression], n_outcomes: int, n_rows: int) -> int:
    """The rows that no regression of some outcome uses."""
    by_outcome: dict[int, list[int]] = {number: [] for number in range(n_outcomes)}
    for number, group in enumerate(groups):
        for outcome in group.outcomes:
            by_outcome[outcome].append(number)
    dropped = np.zeros(n_rows, dtype=bool)
    for numbers in set(map(tuple, by_outcome.values())):
        unused = np.ones(n_rows, dtype=bool)
        for number in numbers:
            unused[groups[number].rows] = False
        dropped |= unused
    return int(dropped.sum())


def _check_interact(outcomes: Sequence[Outcome], layout: Layout) -> None:
    controlled = any(outcome.controls.names for outcome in outcomes)
    if layout.interact and layout.strata is None and not controlled:
        raise ValueError(
            "interact=True crosses the arms with the controls and strata, and there "
            "are none. Add controls to the formula or strata=, or leave interact out."
        )


def _covariance_kind(cov_type: Any, clustered: bool) -> str:
    if cov_type is None:
        return "CR2" if clustered else "HC2"
    kinds = _CLUSTERED if clustered else _UNCLUSTERED
    if str(cov_type).lower() in kinds:
        return kinds[str(cov_type).lower()]
    raise ValueError(
        f"cov_type={cov_type!r} cannot be used {'with' if clustered else 'without'} "
        "cluster=. Choose 'CR2' or 'cluster' with clusters, and 'HC0' to 'HC3' or "
        "'nonrobust' without."
    )
