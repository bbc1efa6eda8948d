"""The variance that comes from having sampled the controls and strata."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mintest._core.algebra import divide, sum_by
from mintest._core.arrays import Bools, Floats
from mintest._core.experiment import Statement
from mintest._core.family import Family
from mintest._core.sample import LinearBlock, Sample, ScoreBlock
from mintest._covariance.leverage import score_weights
from mintest._covariance.sandwich import block_factor, joint_covariance
from mintest._estimands.least_squares import Fitted

_Fits = Sequence[tuple[Fitted, LinearBlock]]
_WORTH_A_REMARK = 1.1  # times the error for the sample


def with_term(
    table: Family, sample: Sample, fits: _Fits, wanted: Bools
) -> tuple[Family, Floats]:
    """The table with it in these rows' influence, and each variance's growth."""
    blocks: list[LinearBlock | ScoreBlock] = []
    for fitted, block in fits:
        counted = fitted.heterogeneity and wanted[block.positions].all()
        blocks += _with_heterogeneity(fitted, block) if counted else [block]
    if all(isinstance(block, LinearBlock) for block in blocks):
        return table, np.ones(len(table))
    if sample.blocks[0].cov_type == "classical":
        raise ValueError("population=True needs robust errors. Leave cov_type out.")
    cov = joint_covariance(replace(sample, blocks=tuple(blocks)))
    inflation = np.maximum(divide(np.diag(cov), np.diag(table.cov)), 1)
    return replace(table, cov=cov, wald_variances=np.diag(cov).copy()), inflation


def remark(table: Family, fits: _Fits, rows: Bools) -> list[Statement]:
    """If some of these rows' errors would be clearly larger for the population."""
    added, by_noise = np.zeros((2, len(table)))
    for fitted, block in fits:
        if fitted.heterogeneity is None or not rows[block.positions].any():
            continue
        units = np.unique(block.units, return_inverse=True)[1]
        n_arms, n_units = len(np.unique(fitted.regression.pairs)), units.max() + 1
        by_noise[block.positions] = block.design.rank / n_arms / n_units
        for positions, term in zip(
            block.positions.T, fitted.heterogeneity(), strict=True
        ):
            added[positions] = (sum_by(term, units, n_units) ** 2).sum(axis=1)
    ratios = 1 + divide(added, np.diag(table.cov)) * rows
    if not (ratios - 2 * by_noise >= _WORTH_A_REMARK**2).any():
        return []
    text = (
        "The effects vary with the controls or strata, so errors for the population "
        f"that was sampled would be up to {ratios.max() ** 0.5 - 1:.0%} larger."
    )
    return [
        Statement("remark", text),
        Statement("advice", "population=True gives those."),
    ]


def _with_heterogeneity(fitted: Fitted, block: LinearBlock) -> Iterator[ScoreBlock]:
    assert fitted.heterogeneity is not None
    weights = score_weights(block) * np.sqrt(block_factor(block, block.units))
    for positions, own, term in zip(
        block.positions.T, weights, fitted.heterogeneity(), strict=True
    ):
        yield ScoreBlock(
            rows=block.rows,
            clusters=block.clusters,
            positions=positions[None],
            estimates=np.zeros((1, len(positions))),
            null_values=np.zeros((1, len(positions))),
            cov_type="HC0" if block.clusters is None else "CR0",
            influence=own * block.residuals + term,
            n_columns=0,
        )
