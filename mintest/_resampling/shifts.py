"""How each draw's statistic changes with the hypothesised effect.

Two further outcomes show it: the sample's with one standard error added to its effect,
and one that is nothing but an effect of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mintest._core.arrays import Bools, Floats, Ints
from mintest._core.sample import LinearBlock, Sample
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.engines.engine import Engine


@dataclass(frozen=True)
class Shifts:
    """From draws and their estimates to the `terms` of an `Inversion`, (B, k, 4)."""

    engine: Engine
    units: Ints  # for each hypothesis, the engine's column with its effect of 1
    own: DrawBatch  # the sample's

    @classmethod
    def of(
        cls,
        sample: Sample,
        members: Bools,
        own: DrawBatch,
        build: Callable[[Sample], Engine],
    ) -> "Shifts":
        """For some hypotheses. `build` makes the engine of any such sample."""
        errors, places = np.sqrt(own.variances[0]), np.cumsum(members) - 1
        k = int(members.sum())
        blocks: list[LinearBlock] = []
        units = np.empty(k, dtype=np.intp)
        for block in sample.linear_blocks:
            for contrast in np.flatnonzero(members[block.positions].any(0)).tolist():
                positions = block.positions[:, contrast]
                units[places[positions]] = unit = k + len(blocks)
                probe = _probe(block, contrast, np.append(errors[positions], 1))
                numbers = np.append(places[positions], unit)
                blocks.append(replace(probe, positions=numbers[:, None]))
        engine = build(replace(sample, blocks=tuple(blocks)))
        return cls(engine, units, own.reordered(np.flatnonzero(members)))

    def __call__(self, draws: Any, batch: DrawBatch) -> Floats:
        probed, errors = self.engine(draws, False), np.sqrt(self.own.variances)
        slopes = probed.effects[:, self.units] * errors
        squares = probed.variances[:, self.units] * errors**2
        crosses = probed.variances[:, : len(self.units)] - batch.variances - squares
        # That is in standard errors from the null value; move to the estimate.
        shift = -self.own.effects / errors
        variances = batch.variances + shift * (crosses + shift * squares)
        roots = np.sqrt(variances)
        terms = [
            (batch.effects + shift * slopes) / roots,
            slopes / roots,
            (crosses + 2 * shift * squares) / variances,
            squares / variances,
        ]
        return np.stack(terms, axis=-1)


def _probe(block: LinearBlock, contrast: int, added: Floats) -> LinearBlock:
    def with_blank(series: Floats) -> Floats:
        return np.vstack([series, 0 * series[:1]])

    treated = block.treated
    if treated is not None:
        row = treated.restrictions[contrast]
        excess = with_blank(treated.beyond(block.null_values))
        treated = replace(
            treated.mixed(with_blank),
            restrictions=row[None],
            coefficients=excess + np.outer(added, row / (row @ row)),
        )
    effects = with_blank(block.estimates - block.null_values)[:, [contrast]]
    return replace(
        block,
        estimates=effects + added[:, None],
        null_values=0 * effects,
        residuals=with_blank(block.residuals),
        design=replace(block.design, contrasts=block.design.contrasts[[contrast]]),
        treated=treated,
        compared=block.compared[contrast : contrast + 1],
    )
