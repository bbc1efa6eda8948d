"""The rank of a large family from Cholesky's factors, against its eigenvalues."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mintest
from mintest._core.algebra import correlation, factored_rank_shares, rank, spectrum
from mintest._core.family import rank_shares
from mintest._core.tolerances import RANK
from mintest._covariance.references import attach_references

K = 160


def with_eigenvalues(values):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(K, len(values))))[0]
    return correlation(axes * values @ axes.T)


@pytest.mark.parametrize("width", [1, 40, 110, K])
def test_the_shares_are_those_of_the_eigenvectors(width):
    corr = with_eigenvalues(np.geomspace(1, 1e-5, width))
    assert_allclose(factored_rank_shares(corr), rank_shares(*spectrum(corr)), 1e-7)
    assert rank(corr) == width


@pytest.mark.parametrize("n_large", [40, K - 1])
@pytest.mark.parametrize("least", RANK * np.array([1e-3, 0.1, 0.9, 1.1, 10, 1e3]))
def test_an_eigenvalue_near_zero_is_judged_alike(n_large, least):
    corr = with_eigenvalues([*np.ones(n_large), least])
    assert rank(corr) == np.count_nonzero(spectrum(corr)[0])


def test_a_large_indefinite_covariance_is_still_repaired():
    corr = with_eigenvalues([*np.ones(40), -1e-4])
    assert factored_rank_shares(corr) is None
    sound = mintest.from_estimates(np.ones(K), np.eye(K), method="bonferroni")
    family = attach_references(replace(sound._record.family, cov=corr), None, False)
    assert "not positive semi-definite" in family.warnings[-1]
