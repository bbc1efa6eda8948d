"""The data behind a family, reduced to what covariances and resampling need."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TypeVar

import numpy as np
import pandas as pd

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.design import Design, Strata

_B = TypeVar("_B", bound="Block")


@dataclass(frozen=True)
class PermutableDesign:
    """A least-squares design, split into what a permutation moves and what stays."""

    columns: Callable[[Ints], Floats]  # the rows' arms -> d by n whitened regressors
    rowwise: bool  # each row's regressors depend on its own arm alone
    controls: Floats  # an orthonormal basis of the rest, orthogonal to the strata
    restrictions: Floats  # m by d
    coefficients: Floats  # outcomes by d
    root_weights: Floats | None = None
    weights_follow_arms: bool = False  # known to; otherwise the weights must show it

    @property
    def by_arm(self) -> ByArmDesign | None:
        """Each arm's own slopes and fixed effects, if those move with the arms too."""
        return None

    def beyond(self, null_values: Floats) -> Floats:
        """The coefficients, less those that the null values imply."""
        return self.coefficients - null_values @ np.linalg.pinv(self.restrictions).T

    def mixed(self, mix: Callable[[Floats], Floats]) -> PermutableDesign:
        """With a linear map applied across the outcomes, in what it holds by row."""
        return self

    def only(self, outcomes: Bools, contrasts: Bools) -> PermutableDesign:
        return replace(
            self.mixed(lambda series: series[outcomes]),
            restrictions=self.restrictions[contrasts],
            coefficients=self.coefficients[outcomes],
        )


@dataclass(frozen=True, kw_only=True)
class ByArmDesign(PermutableDesign):
    """Lin's design: a regression for each arm, averaged over the rows of all the arms.

    The columns are each arm's controls, and then the d indicators of a subgroup and
    arm, which are absorbed within each stratum. Their averages are the coefficients.
    """

    n_arms: int
    arms: Ints  # of the rows, in the sample
    basis: Floats  # of the controls, which each arm's columns take on its own rows
    strata: Strata | None  # before they are crossed with the arms
    variation: Floats  # outcomes by n: the fitted values less those averages

    @property
    def by_arm(self) -> ByArmDesign:
        return self

    def mixed(self, mix: Callable[[Floats], Floats]) -> ByArmDesign:
        return replace(self, variation=mix(self.variation))


@dataclass(frozen=True)
class Refit:
    """A model fitted again, on the rows of one draw."""

    estimates: Floats
    influence: Floats
    own_cov: Floats | None  # where the model's covariance is not a sandwich


@dataclass(frozen=True, kw_only=True)
class Block:
    """Regressions on the same rows, each with the same m hypotheses."""

    rows: Ints  # positions in the sample
    clusters: Ints | None  # those rows' clusters
    positions: Ints  # regressions by m: where each hypothesis stands in the family
    estimates: Floats  # regressions by m
    null_values: Floats  # regressions by m
    cov_type: str  # "classical", "HC0" to "HC3" or "CR0" to "CR2"
    why_not_refit: str | None = None  # rules out all schemes but the wild bootstrap
    # For permutations of three or more arms: the two arms that each of the m
    # hypotheses compares, or None if it involves more.
    compared: tuple[tuple[int, int] | None, ...] = ()

    @property
    def units(self) -> Ints:
        """The independent unit that each row belongs to."""
        return self.rows if self.clusters is None else self.clusters

    def only(self: _B, regressions: Bools, contrasts: Bools) -> _B:
        both = np.ix_(regressions, contrasts)
        return replace(
            self,
            positions=self.positions[both],
            estimates=self.estimates[both],
            null_values=self.null_values[both],
            compared=tuple(compress(self.compared, contrasts)),
        )


@dataclass(frozen=True, kw_only=True)
class LinearBlock(Block):
    """Least-squares regressions that share a design."""

    design: Design
    residuals: Floats  # regressions by n, whitened
    treated: PermutableDesign | None = None
    # The design's weights, under each correction for leverage worked out so far.
    corrected: dict[str, Floats] = field(default_factory=dict, init=False)

    def only(self, regressions: Bools, contrasts: Bools) -> LinearBlock:
        return replace(
            super().only(regressions, contrasts),
            design=replace(self.design, contrasts=self.design.contrasts[contrasts]),
            residuals=self.residuals[regressions],
            treated=self.treated and self.treated.only(regressions, contrasts),
        )

    @property
    def by_arm(self) -> ByArmDesign | None:
        return None if self.treated is None else self.treated.by_arm


@dataclass(frozen=True, kw_only=True)
class ScoreBlock(Block):
    """One model of any other sort, known by its influence function."""

    influence: Floats  # m by n
    n_columns: int
    # (rows of the block, their arms or None) -> the refit, or None if it failed
    refit: Callable[[Ints, Ints | None], Refit | None] | None = None
    # (the rows' units, draws of their counts or None, of their arms or None) -> stacks
    # of refits, with one copy's influence in every row. NaN estimates ask for `refit`.
    refit_many: Callable[..., Iterator[Refit]] | None = None

    def only(self, regressions: Bools, contrasts: Bools) -> ScoreBlock:
        part = super().only(regressions, contrasts)
        return replace(
            part, influence=self.influence[contrasts], refit=None, refit_many=None
        )


@dataclass(frozen=True)
class Sample:
    """Blocks on a common set of rows, and how those rows were sampled."""

    blocks: tuple[LinearBlock | ScoreBlock, ...]
    n_rows: int  # rows of the user's data, used or not
    clusters: Ints | None = None  # numbered by first appearance; -1 where unknown
    second_clusters: Ints | None = None
    lag_weights: Floats | None = None  # a HAC kernel at lags 1, 2, ...
    strata: Ints | None = None
    subgroups: Ints | None = None
    arms: Ints | None = None  # what a permutation reassigns; -1 where missing
    treatment: str | None = None
    # For reading a fresh treatment column; no names if the rows' order is not known.
    arm_names: tuple[str, ...] = ()
    factors: pd.DataFrame | None = None  # if several columns: each arm's levels
    index: pd.Index | None = None  # the data's, at least in the rows that are used
    portable: bool = True  # it can be pickled and sent to other processes
    one_sample: bool = False  # means, whose permutations are sign flips
    any_spreads: bool = False  # the degrees of freedom hold whichever arm varies more
    # For a permutation, the regressions on which some hypotheses are tested singly.
    # For those, the blocks give only the global test and the draws' order.
    single_blocks: tuple[LinearBlock, ...] = ()

    @property
    def n_hypotheses(self) -> int:
        return sum(block.positions.size for block in self.blocks)

    @property
    def family_order(self) -> Ints:
        """The order that takes hypotheses from block after block to the family's."""
        return np.argsort(np.concatenate([b.positions.ravel() for b in self.blocks]))

    @property
    def n_units(self) -> int:
        """How many unit numbers there are, used or not."""
        return self.n_rows if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def used_rows(self) -> Ints:
        used = np.zeros(self.n_rows, dtype=bool)
        for block in self.blocks:
            used[block.rows] = True
        return np.flatnonzero(used)

    @cached_property
    def used_units(self) -> Ints:
        if self.clusters is None:
            return self.used_rows
        return np.unique(self.clusters[self.used_rows])

    @property
    def unit(self) -> str:
        return "row" if self.clusters is None else "cluster"

    @property
    def is_one_way(self) -> bool:
        """Whether its units are independent: no HAC, and no second clustering."""
        return self.second_clusters is None and self.lag_weights is None

    @property
    def linear_blocks(self) -> list[LinearBlock]:
        return [block for block in self.blocks if isinstance(block, LinearBlock)]

    def renumbered(self) -> tuple[Sample, Ints]:
        """Its hypotheses as a family of their own, and where each stood before."""
        positions = np.sort(np.concatenate([b.positions.ravel() for b in self.blocks]))
        blocks = tuple(
            replace(block, positions=positions.searchsorted(block.positions))
            for block in self.blocks
        )
        return replace(self, blocks=blocks), positions

    def only(self, members: Bools) -> Sample:
        """Of some hypotheses. Only least squares can then be fitted again."""
        if members.all():
            return self
        return replace(
            self,
            blocks=_only(self.blocks, members),
            single_blocks=_only(self.single_blocks, members),
        )


def _only(blocks: tuple[_B, ...], members: Bools) -> tuple[_B, ...]:
    places, parts = np.cumsum(members) - 1, []
    for block in blocks:
        chosen = members[block.positions]
        for contrasts in np.unique(chosen[chosen.any(axis=1)], axis=0):
            part = block.only((chosen == contrasts).all(axis=1), contrasts)
            parts.append(replace(part, positions=places[part.positions]))
    return tuple(parts)
