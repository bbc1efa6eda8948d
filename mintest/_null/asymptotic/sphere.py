"""Fixed, evenly spread draws of a correlated normal vector, in replicates."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from mintest._core.arrays import Floats
from mintest._core.tolerances import SAME_INPUT

REPLICATE_SIZE = 4096
# In more dimensions Sobol points are no better than random ones, and cost more.
_MOST_SOBOL = 64


@dataclass(frozen=True)
class Extras:
    """One replicate's other random numbers, each stratified over the draws."""

    squared_radius: Floats
    pick: Floats  # uniform
    log_depth: Floats  # the log of a uniform
    sign: Floats


def loadings_of(values: Floats, vectors: Floats) -> Floats:
    """L with L L' the given correlations, the same whichever vectors LAPACK chose.

    Eigenvectors are arbitrary in sign, and within a repeated eigenvalue; turning them
    toward a fixed random matrix makes L a continuous function of the correlations.
    """
    vectors, roots = vectors[:, values > 0], np.sqrt(values[values > 0])
    anchor = np.random.default_rng(0).standard_normal(vectors.shape)
    left, _, right = np.linalg.svd(vectors.T @ anchor)
    loadings = vectors * roots @ left @ right
    # Small eigenvalues that were dropped leave each statistic its variance of 1.
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)


def directions(loadings: Floats, replicate: int) -> Floats:
    """L times points on the unit sphere, (k, REPLICATE_SIZE)."""
    rank = loadings.shape[1]
    if rank <= _MOST_SOBOL:
        return (loadings @ _rotation(rank, replicate)).astype(np.float32) @ _sobol(rank)
    # `loadings_of` has turned L at random, so new signs are as good as a new rotation.
    signs = np.random.default_rng([1, replicate]).choice([-1, 1], rank)
    return np.multiply(loadings, signs, dtype=np.float32) @ _scattered(rank)


def extras(rank: int, replicate: int) -> Extras:
    uniforms = _uniforms(replicate)
    return Extras(
        chi_square(rank, replicate, stream=0),
        uniforms[0],
        np.log(uniforms[1]),
        np.where(uniforms[2] < 0.5, np.float32(-1), np.float32(1)),
    )


@lru_cache(maxsize=256)
def chi_square(df: float, replicate: int, stream: int) -> Floats:
    draws = np.random.default_rng([2, replicate, stream]).chisquare(df, REPLICATE_SIZE)
    return draws.astype(np.float32)


@lru_cache(maxsize=64)
def _uniforms(replicate: int) -> Floats:
    rng = np.random.default_rng([3, replicate])
    cells = rng.permuted(np.tile(np.arange(REPLICATE_SIZE), (3, 1)), axis=1)
    uniforms = (cells + 1 - rng.random(cells.shape)) / REPLICATE_SIZE
    return np.minimum(uniforms, 1 - SAME_INPUT * 10).astype(np.float32)


@lru_cache(maxsize=1024)
def _rotation(rank: int, replicate: int) -> Floats:
    """A uniformly random rotation, which makes any set of points an unbiased rule."""
    gaussian = np.random.default_rng([4, replicate]).standard_normal((rank, rank))
    q, r = np.linalg.qr(gaussian)
    return q * np.sign(np.diag(r))


@lru_cache(maxsize=1)
def _scattered(rank: int) -> Floats:
    shape = (rank, REPLICATE_SIZE)
    points = np.random.default_rng(6).standard_normal(shape, np.float32)
    return points / np.linalg.norm(points, axis=0)


@lru_cache(maxsize=32)
def _sobol(rank: int) -> Floats:
    cube = qmc.Sobol(rank, scramble=False).random(REPLICATE_SIZE)
    # Shifting each coordinate's binary digits keeps the points even and off the edges.
    shift = np.random.default_rng(5).integers(2**30, size=rank)
    points = special.ndtri((((cube * 2**30).astype(np.int64) ^ shift) + 0.5) / 2**30).T
    points /= np.linalg.norm(points, axis=0)
    return np.ascontiguousarray(points, dtype=np.float32)
