"""Find which clusters of several fits are the same."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mintest._core.arrays import Ints
from mintest._inputs.fits.interface import CannotJoin, Observations


def align_clusters(
    fits: Mapping[str, Observations], places: list[Ints], size: int
) -> list[Ints]:
    """Each row's cluster in each dimension, numbered by first appearance."""
    dimensions = {name: len(fit.clusters) for name, fit in fits.items()}
    if len(set(dimensions.values())) > 1:
        raise _clustered_differently(
            max(fits, key=dimensions.__getitem__), min(fits, key=dimensions.__getitem__)
        )
    return [
        _align_labels(
            {name: fit.clusters[d] for name, fit in fits.items()},
            places,
            size,
            all(fit.clusters_named for fit in fits.values()),
        )
        for d in range(max(dimensions.values()))
    ]


def perhaps_shared(
    fits: Mapping[str, Observations], places: list[Ints], clusters: list[Ints]
) -> Iterator[str]:
    """A warning if only guessed names keep two fits' clusters apart.

    In a subgroup of men each state can be one entity, and in a subgroup of women
    another. A fit that has clusters of both would show that.
    """
    guessed = [fit.clusters_guessed for fit in fits.values()]
    if not any(guessed):
        return
    names = list(fits)
    for codes in clusters:
        holds = np.zeros((len(fits), codes.max() + 1))
        for held, place in zip(holds, places, strict=True):
            held[codes[place]] = 1
        overlap = holds @ holds.T
        for first, second in np.argwhere(overlap @ overlap == 0):
            if guessed[first]:
                yield (
                    f"The panel fit of {names[first]!r} has forgotten the labels of "
                    "clusters=. They match its entities or periods, so it was taken to "
                    f"share no cluster with {names[second]!r}. If it does, as the men "
                    "and women of one state would, the joint p-values may be wrong: "
                    "fit with statsmodels. If not, say so with cluster_entity=True or "
                    "cluster_time=True."
                )
                return


def _clustered_differently(first: str, second: str) -> CannotJoin:
    return CannotJoin(
        f"The fits of {first!r} and {second!r} are clustered differently. Cluster "
        "every fit on the same column, with its labels in the order of the fit's rows."
    )


def _align_labels(
    labels: Mapping[str, Any], places: list[Ints], size: int, named: bool
) -> Ints:
    coded = [pd.factorize(values) for values in labels.values()]
    names = np.concatenate([np.asarray(levels, dtype=object) for _, levels in coded])
    starts = np.cumsum([0, *(len(levels) for _, levels in coded)])
    nodes = [codes + start for (codes, _), start in zip(coded, starts, strict=False)]
    holder = np.full(size, -1)
    for node, place in zip(nodes, places, strict=True):
        holder[place] = np.where(holder[place] < 0, node, holder[place])
    node_of_row, first_node = np.concatenate(nodes), holder[np.concatenate(places)]

    cluster = pd.factorize(names)[0]
    if not named or (cluster[node_of_row] != cluster[first_node]).any():
        # The fits name their clusters differently; shared rows show which are the same.
        links = sparse.coo_matrix(
            (np.ones(len(node_of_row)), (node_of_row, first_node)), (len(names),) * 2
        )
        cluster = connected_components(links, directed=False)[1]
        _check_links(list(labels), np.split(cluster, starts[1:-1]))
    clusters = np.full(size, -1)
    clusters[holder >= 0] = pd.factorize(cluster[holder[holder >= 0]])[0]
    return clusters


def _check_links(names: list[str], clusters: list[Ints]) -> None:
    for name, codes in zip(names, clusters, strict=True):
        if len(np.unique(codes)) < len(codes):
            raise _clustered_differently(name, next(n for n in names if n != name))
    for (name, codes), (rival, rival_codes) in combinations(
        zip(names, clusters, strict=True), 2
    ):
        if len(np.setdiff1d(codes, rival_codes)) and len(
            np.setdiff1d(rival_codes, codes)
        ):
            raise CannotJoin(
                f"The fits of {name!r} and {rival!r} number clusters differently, "
                "and each has one that the other lacks, which could be the same. Pass "
                "the column's own labels as groups, or fit both on the same clusters. "
                "A linearmodels panel forgets those labels: use cluster_entity=True if "
                "the entities are the clusters, or else fit with statsmodels."
            )
