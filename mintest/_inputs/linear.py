"""The family of any sample of least-squares regressions."""

import numpy as np

from mintest._core.facts import CovType
from mintest._core.family import Family, WaldReference
from mintest._core.labels import Label
from mintest._core.sample import Sample
from mintest._covariance.sandwich import joint_covariance


def linear_family(
    sample: Sample, labels: tuple[Label, ...], index_names: tuple[str, ...]
) -> Family:
    """The family of a sample's regressions, with t on n - p, or G - 1 with clusters."""
    estimates, null_values, nobs, df = np.empty((4, len(labels)))
    for block in sample.linear_blocks:
        estimates[block.positions] = block.estimates
        null_values[block.positions] = block.null_values
        nobs[block.positions] = len(block.rows)
        df[block.positions] = len(block.rows) - block.design.rank
        if block.clusters is not None:
            df[block.positions] = np.count_nonzero(np.bincount(block.clusters)) - 1
    cov = joint_covariance(sample)
    alone = sum(len(block.positions) for block in sample.blocks) == 1
    return Family(
        labels=labels,
        index_names=index_names,
        estimates=estimates,
        null_values=null_values,
        cov=cov,
        wald_variances=np.diag(cov).copy(),
        nobs=nobs,
        df=df,
        joint_df=df[0] if alone else np.inf,
        wald=WaldReference(df.min()),
        cov_types=(cov_type_of(sample),),
    )


def cov_type_of(sample: Sample) -> CovType:
    n_clusters = None if sample.clusters is None else len(sample.used_units)
    return named_cov_type(sample.blocks[0].cov_type, n_clusters)


def named_cov_type(kind: str, n_clusters: int | None) -> CovType:
    names = {"classical": "nonrobust", "CR0": "cluster", "CR1": "cluster"}
    return CovType(names.get(kind, kind), n_clusters)
