"""Where each hypothesis of an experiment stands, and which estimand it belongs to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.facts import DIFFERENCE
from mintest._core.family import Family
from mintest._core.sample import LinearBlock, Sample
from mintest._core.scales import to_working
from mintest._covariance.references import (
    attach_references,
    check_size,
    with_common_cov,
    with_pooled_hotelling,
    without_corrections,
)
from mintest._estimands.estimand import Estimand
from mintest._estimands.least_squares import Fitted
from mintest._estimands.regression import Regression
from mintest._inputs.experiment.hypotheses import (
    check_null_values,
    labels_of,
    null_values_of,
)
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.experiment.moderators import design_of
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.linear import linear_family


class Hypotheses:
    """They go by outcome, then by test, then by comparison."""

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        layouts: Sequence[Layout],
        estimands: Sequence[Sequence[Estimand]],
        value: Any,
        small_sample: bool,
    ) -> None:
        """There is a layout for each moderator, and in each an estimand an outcome."""
        self.outcomes, self.layout, self._small_sample = (
            outcomes,
            layouts[0],
            small_sample,
        )
        n_tests = sum(len(layout.subgroup_contrasts) for layout in layouts)
        shape = len(outcomes), n_tests, len(self.layout.comparisons)
        check_size(k := int(np.prod(shape)))
        self.positions = np.arange(k).reshape(shape)
        self.labels = labels_of(outcomes, layouts)
        self.index_names = (
            "outcome",
            *["subgroup"] * bool(self.layout.by),
            "comparison",
        )

        self.estimands: dict[Estimand, Bools] = {}  # each with its rows
        scales = np.empty(k, dtype=object)
        for layout, of_outcomes in zip(layouts, estimands, strict=True):
            for estimand, positions in zip(of_outcomes, self.of(layout), strict=True):
                self.estimands.setdefault(estimand, np.zeros(k, dtype=bool))[
                    positions
                ] = True
                scales[positions] = estimand.scale
        self.scales = None if set(scales) == {DIFFERENCE} else tuple(scales)
        self.shown_null_values = null_values_of(
            value, self.labels, outcomes, tuple(scales)
        )
        self.null_values = to_working(self.shown_null_values, tuple(scales))
        additive = not any(estimand.pairwise for estimand in self.estimands)
        for layout in layouts:
            check_null_values(
                self.null_values, self.labels, self.of(layout), layout, additive
            )
        self._overlap = None
        if len(layouts) > 1:
            arms = np.array(
                [comparison.weights for comparison in self.layout.comparisons]
            )
            arms = arms @ arms.T if additive else np.eye(len(arms))
            self._overlap = np.kron(
                np.eye(len(outcomes)), np.kron(design_of(layouts), arms)
            )

    def __len__(self) -> int:
        return len(self.labels)

    def of(self, layout: Layout) -> Ints:
        """(outcomes, tests, comparisons): the positions of a layout's hypotheses."""
        return self.positions[:, layout.first_test :][
            :, : len(layout.subgroup_contrasts)
        ]

    def place(self, regression: Regression) -> Ints:
        """The same for a regression's."""
        axes = list(regression.outcomes), regression.tests, regression.comparisons
        return self.of(regression.layout)[np.ix_(*axes)]

    def block(
        self, fitted: Fitted, null_values: Floats, apart: bool = False
    ) -> LinearBlock:
        """`apart` if it is permuted apart from the rest even among only two arms."""
        regression = fitted.regression
        place = self.place(regression).reshape(len(regression.outcomes), -1)
        pairs = [
            (int(row.argmin()), int(row.argmax())) if pair else None
            for row, pair in zip(
                regression.contrasts, regression.are_pairs, strict=True
            )
        ]
        apart |= len(regression.layout.arm_names) > 2
        return replace(
            fitted.block(),
            positions=place,
            null_values=null_values[place],
            compared=tuple(pairs * len(regression.tests)) if apart else (),
        )

    def sample(self, layout: Layout, blocks: Sequence[LinearBlock]) -> Sample:
        return Sample(
            tuple(blocks),
            n_rows=len(layout.arms),
            clusters=layout.clusters,
            strata=layout.strata,
            subgroups=None
            if layout.by is None or layout.moderated
            else layout.subgroups,
            arms=layout.arms,
            treatment=layout.treatment,
            arm_names=tuple(layout.arm_names),
            factors=layout.factors.crossed,
            index=layout.index,
        )

    def family(self, sample: Sample) -> Family:
        """Of every row, on the working scale, and as yet without its references."""
        return replace(
            linear_family(sample, self.labels, self.index_names), overlap=self._overlap
        )

    def tested(self, table: Family, sample: Sample, testable: Bools) -> Family:
        family, sample = table.only(testable), sample.only(testable)
        classical = sample.blocks[0].cov_type == "classical"
        family = replace(family, wald=replace(family.wald, df=float(family.df.min())))
        if not self._small_sample or classical:
            family = with_common_cov(family, without_corrections(family.cov, sample))
        family = attach_references(family, sample, self._small_sample and not classical)
        if self._small_sample and classical and len(self.outcomes) > 1:
            return with_pooled_hotelling(family)
        return family
