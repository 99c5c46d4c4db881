"""Slices with few cells get the posterior of their exact likelihood."""

import numpy as np
import pytest
from scipy.special import expit

import tensorly_logistic as tlog


def two_sided_block(n_rows, n_cells, size, rng):
    """A quarter of the rows load plus or minus ``size`` on the first of 20 columns."""
    loadings = size * rng.choice([-1, 0, 1], n_rows, p=[0.125, 0.75, 0.125])
    logits = np.outer(loadings, np.arange(20) < n_cells)
    return rng.logistic(size=logits.shape) < logits


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled(2)
def test_a_few_strong_members_are_not_taken_for_many_weak_ones(seed):
    table = two_sided_block(1500, 5, 3.0, np.random.default_rng(seed))
    model = tlog.sparse_logistic_parafac(table, 1)
    ones = table[:, :5].sum(axis=1)
    inside = sum(expit(x) ** ones * expit(-x) ** (5 - ones) for x in (-3, 3)) / 8
    by_bayes_rule = inside / (inside + 0.75 / 32)
    assert np.abs(model.inclusion_probabilities[0][:, 0] - by_bayes_rule).mean() < 0.12


def test_a_column_without_zeros_keeps_all_its_members():
    rng = np.random.default_rng(0)
    table = rng.logistic(size=(1500, 8)) < 1.5 * rng.normal(size=(1500, 1))
    table[:, ::2] ^= True
    assert tlog.sparse_logistic_parafac(table, 1).factors[0].all()


def test_three_cells_make_nobody_a_certain_member():
    """They cannot tell a few strong members from many weak ones."""
    model = tlog.sparse_logistic_parafac(two_sided_block(1500, 3, 4.0, np.random.default_rng(0)), 1)
    assert model.roles == ["pattern"]
    assert model.inclusion_probabilities[0].max() < 0.9
