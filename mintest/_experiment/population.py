"""The variance that comes from having sampled the controls and strata."""

from collections.abc import Iterator, Sequence

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.experiment import Statement
from mintest._core.sample import LinearBlock, Sample, ScoreBlock
from mintest._covariance.sandwich import joint_covariance
from mintest._estimands.least_squares import Fitted

_WORTH_A_REMARK = 1.1  # times the error for the sample


def added_covariance(
    sample: Sample, fits: Sequence[tuple[Fitted, LinearBlock]]
) -> tuple[Floats, Floats]:
    """Also the share of each sample's variance that noise alone would add to it."""
    k = sample.n_hypotheses
    cov, by_noise = np.zeros((k, k)), np.zeros(k)
    blocks = tuple(own for both in fits for own in _influences(*both))
    if blocks:
        others = Sample(blocks, sample.n_rows, sample.clusters)
        others, positions = others.renumbered()
        cov[np.ix_(positions, positions)] = joint_covariance(others)
    for fitted, block in fits:
        n_arms = len(np.unique(fitted.regression.pairs))
        n_units = np.count_nonzero(np.bincount(block.units))
        by_noise[block.positions] = block.design.rank / n_arms / n_units
    return cov, by_noise


def remark(
    variances: Floats, added: Floats, by_noise: Floats, rows: Bools
) -> list[Statement]:
    """If some of these rows' errors would be clearly larger for the population."""
    with np.errstate(all="ignore"):
        ratios = np.where(rows, 1 + added / variances, 1)
    if not (ratios - 2 * by_noise >= _WORTH_A_REMARK**2).any():
        return []
    text = (
        "The effects vary with the controls or strata, so errors for the population "
        f"that was sampled would be up to {np.nanmax(ratios) ** 0.5 - 1:.0%} larger."
    )
    return [
        Statement("remark", text),
        Statement("advice", "population=True gives those."),
    ]


def _influences(fitted: Fitted, block: LinearBlock) -> Iterator[ScoreBlock]:
    if fitted.heterogeneity is None:
        return
    for positions, influence in zip(
        block.positions.T, fitted.heterogeneity(), strict=True
    ):
        yield ScoreBlock(
            rows=block.rows,
            clusters=block.clusters,
            positions=positions[None],
            estimates=np.zeros((1, len(positions))),
            null_values=np.zeros((1, len(positions))),
            kind="HC0" if block.clusters is None else "CR0",
            influence=influence,
            n_columns=0,
        )
