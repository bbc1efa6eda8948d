"""The data behind a family, reduced to what covariances and resampling need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.design import Design, Strata
from mintest._core.family import Family
from mintest._core.first_stages import FirstStages


@dataclass(frozen=True)
class Treated:
    """A least-squares design, split into what a permutation moves and what stays."""

    columns: Callable[[Ints], Floats]  # the rows' arms -> d by n whitened regressors
    rowwise: bool  # each row's regressors depend on its own arm alone
    controls: Floats  # an orthonormal basis of the rest, orthogonal to the strata
    restrictions: Floats  # m by d
    coefficients: Floats  # outcomes by d
    root_weights: Floats | None = None
    # The effect common to subgroups, which a permutation that tests their differences
    # takes off the outcomes.
    common: Floats | None = None
    differences: Bools | None = None  # which of the m hypotheses need that

    def beyond(self, null_values: Floats) -> Floats:
        """The coefficients, less those that the null values imply."""
        return self.coefficients - null_values @ np.linalg.pinv(self.restrictions).T


@dataclass(frozen=True, kw_only=True)
class Interacted(Treated):
    """Lin's design: a regression for each arm, averaged over the rows of all the arms.

    The columns are each arm's controls, and then the d indicators of a subgroup and
    arm, which are absorbed within each stratum. Their averages are the coefficients.
    """

    n_arms: int
    arms: Ints  # of the rows, in the sample
    basis: Floats  # of the controls, which each arm's columns take on its own rows
    strata: Strata | None  # before they are crossed with the arms
    variation: Floats  # outcomes by n: the fitted values less those averages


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
    kind: str  # "classical", "HC0" to "HC3" or "CR0" to "CR2"
    why_not_refit: str | None = None  # rules out all schemes but the wild bootstrap
    # For permutations of three or more arms: the two arms that each of the m
    # hypotheses compares, or None if it involves more.
    compared: tuple[tuple[int, int] | None, ...] = ()

    @property
    def units(self) -> Ints:
        """The independent unit that each row belongs to."""
        return self.rows if self.clusters is None else self.clusters


@dataclass(frozen=True, kw_only=True)
class LinearBlock(Block):
    """Least-squares regressions that share a design."""

    design: Design
    residuals: Floats  # regressions by n, whitened
    treated: Treated | None = None
    # The design's weights, under each correction for leverage worked out so far.
    corrected: dict[str, Floats] = field(default_factory=dict, init=False)


@dataclass(frozen=True, kw_only=True)
class ScoreBlock(Block):
    """One model of any other sort, known by its influence function."""

    influence: Floats  # m by n
    n_columns: int
    # (rows of the block, their arms or None) -> the refit, or None if it failed
    refit: Callable[[Ints, Ints | None], Refit | None] | None = None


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
    portable: bool = True  # it can be pickled and sent to other processes
    symmetric: bool = False  # one-sample means, whose permutations are sign flips
    stand_in: Family | None = None  # what its blocks test in place of the table's rows
    first_stages: FirstStages | None = None  # if those rows are effects of take-up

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

    def only(self, members: Bools) -> Sample:
        """What the covariance of some hypotheses rests on. It cannot be resampled."""
        places, blocks = np.cumsum(members) - 1, []
        for block in self.blocks:
            chosen = members[block.positions]
            for own in np.unique(chosen[chosen.any(axis=1)], axis=0):
                rows = (chosen == own).all(axis=1)
                part = replace(block, positions=places[block.positions[rows][:, own]])
                if isinstance(part, LinearBlock):
                    design = replace(part.design, contrasts=part.design.contrasts[own])
                    part = replace(part, design=design, residuals=part.residuals[rows])
                else:
                    part = replace(part, influence=part.influence[own])
                blocks.append(part)
        return replace(self, blocks=tuple(blocks))
