"""What a permutation moves in a least-squares block, and what it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mintest._core.algebra import crossed
from mintest._core.arrays import Floats, Ints
from mintest._core.sample import Block, LinearBlock, PermutableDesign
from mintest._core.tolerances import FEW_DIGITS_LOST, ITERATED, REDUNDANT
from mintest._resampling.engines.packing import for_slots
from mintest._resampling.units import Units

# A few assignments show every direction that a cluster's columns can take.
_PROBES = 24


@dataclass(frozen=True)
class UnitArms:
    """The arms that the G units have in the sample."""

    arms: Ints  # (G,)
    n_arms: int
    ratios: Floats | None  # (n_arms, G): a block's `weight_ratios`

    def only(self, units: Ints) -> UnitArms:
        if len(units) == len(self.arms):
            return self
        ratios = None if self.ratios is None else self.ratios[:, units]
        return UnitArms(self.arms[units], self.n_arms, ratios)


def partialled(block: LinearBlock, arms_by_row: Ints) -> tuple[Floats, Floats]:
    """The treatment's columns, and what the controls and strata leave of them."""
    assert block.treated is not None
    columns, controls = block.treated.columns(arms_by_row), block.treated.controls
    free = block.design.strata.absorb(columns) if block.design.strata else columns
    return columns, free - free @ controls.T @ controls


def sharp_null(block: LinearBlock, arms_by_row: Ints) -> tuple[Floats, Floats]:
    """The outcomes less their hypothesised effects and the controls' part.

    Also a mixing that gives the treatment's columns about unit length, and makes them
    orthogonal unless they nearly are.
    """
    assert block.treated is not None
    treated = block.treated
    excess = treated.beyond(block.null_values)
    if by_arm := treated.by_arm:
        columns = treated.columns(arms_by_row)
        effects = excess @ columns[-excess.shape[1] :]
        return block.residuals + by_arm.variation + effects, np.eye(len(columns))
    columns, free = partialled(block, arms_by_row)
    lengths = np.linalg.norm(columns, axis=1)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    mixing = np.diag(scale)
    if np.linalg.eigvalsh(mixing @ (free @ free.T) @ mixing)[0] < 100 * FEW_DIGITS_LOST:
        left, singular, _ = np.linalg.svd(mixing @ free, full_matrices=False)
        # A direction that is collinear in the sample need not be in a permutation.
        mixing = left.T / np.where(singular > REDUNDANT, singular, 1)[:, None] * scale
    outcomes = excess @ free
    outcomes += block.residuals
    return outcomes, mixing


def contrasts_of(treated: PermutableDesign, mixing: Floats) -> Floats:
    """The restrictions on the mixed columns, or on the unmixed fixed effects."""
    return treated.restrictions if treated.by_arm else treated.restrictions @ mixing.T


def weight_ratios(
    block: Block, units: Units, arms: Ints, groups: Ints
) -> Floats | None:
    """Arms by units: the weight under each arm over the unit's own, if the weights are
    a function of the arm and the group within which it is permuted."""
    treated = block.treated if isinstance(block, LinearBlock) else None
    if treated is None or treated.root_weights is None:
        return None
    root, entries = treated.root_weights, units.of_sample_unit[block.units]
    cells = arms[entries], groups[entries]
    # Where each cell has one unit, as with pairs or a dose, any weights would pass.
    lone = 2 * np.count_nonzero(np.bincount(entries)) < 3 * (crossed(*cells).max() + 1)
    if lone and not treated.weights_follow_arms:
        return None
    table = np.full((arms.max() + 1, groups.max() + 1), np.nan)
    table[cells] = root
    if not np.allclose(table[cells], root, ITERATED, 0):
        return None
    with np.errstate(all="ignore"):
        ratios = (table[:, groups] / table[arms, groups]) ** 2
    ratios[~np.isfinite(ratios)] = 1
    return None if np.allclose(ratios, 1, ITERATED, 0) else ratios


class TreatmentColumns:
    """The treatment's columns, mixed and packed, under any assignment of the units.

    Where a row's columns depend on its own arm alone, each column is a sum of terms:
    an arm's indicator times a series prepared beforehand.
    """

    def __init__(
        self, block: LinearBlock, mixing: Floats, entries: Ints, assignment: UnitArms
    ) -> None:
        treated, arms = block.treated, assignment.arms
        assert treated is not None
        self._columns, self._mixing, self._entries = treated.columns, mixing, entries
        self._terms: list[tuple[int, int]] = []  # (column, arm)
        series, self.by_terms = [], treated.rowwise
        for arm in range(assignment.n_arms if self.by_terms else 0):
            table = self._mixed(np.full(len(entries), arm))
            used = np.flatnonzero(table.any(axis=1))
            self._terms += [(column, arm) for column in used.tolist()]
            series.append(table[used])
        if not self.by_terms:
            shifts = range(_PROBES + 1 if block.clusters is not None else 0)
            series = [self._mixed(np.roll(arms, shift)[entries]) for shift in shifts]
        self.directions = series

    def as_indicators(self) -> tuple[Ints, Floats] | None:
        """Each column's arm and height, if each is just an arm's indicator."""
        if [column for column, _ in self._terms] != list(range(len(self._mixing))):
            return None
        series, arms = (
            np.vstack(self.directions),
            np.array([arm for _, arm in self._terms]),
        )
        plain = not np.ptp(series, axis=1).any() and len(set(arms)) == len(arms)
        return (arms, series[:, 0]) if plain else None

    def pack_with(self, pack: Callable[[Floats], Floats]) -> None:
        self._pack = pack
        self._series = (
            pack(np.vstack(self.directions)) if self.by_terms else np.empty(0)
        )
        self.directions = []

    def __call__(self, arms: Ints, chunk: slice) -> Floats:
        """(W, B, d, n), for d columns, in the layout of `Regression.regressors`."""
        if not self.by_terms:
            draws = [self._pack(self._mixed(draw[self._entries])) for draw in arms]
            return np.concatenate(draws, axis=1)
        series = self._series[..., chunk]
        arms = for_slots(arms[:, chunk], self._series.shape[-1] // arms.shape[1])
        moving = np.empty((len(series), len(arms), len(self._mixing), arms.shape[1]))
        empty = set(range(len(self._mixing)))
        for number, (column, arm) in enumerate(self._terms):
            if column in empty:
                np.multiply(arms == arm, series[:, :, number], out=moving[:, :, column])
                empty.remove(column)
            else:
                moving[:, :, column] += (arms == arm) * series[:, :, number]
        moving[:, :, list(empty)] = 0
        return moving

    def _mixed(self, arms_by_row: Ints) -> Floats:
        return self._mixing @ self._columns(arms_by_row)
