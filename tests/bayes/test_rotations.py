"""Any mixture of sparse columns is turned back into them."""

import numpy as np
import pytest
from scipy.stats import ortho_group

from tensorly_logistic._bayes.codings import sparse_mixture, sparse_rotation


def least_cosine(found, truth):
    found, truth = (each / np.linalg.norm(each, axis=0) for each in (found, truth))
    return np.abs(found.T @ truth).max(axis=0).min()


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_sets_of_either_sign_are_taken_apart(seed):
    rng = np.random.default_rng(seed)
    truth = rng.choice([-1, 0, 1], (200, 6), p=[0.125, 0.75, 0.125])
    basis = np.linalg.qr(truth @ rng.normal(size=(6, 6)))[0]
    assert least_cosine(basis @ sparse_mixture(basis), truth) > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_a_rotation_at_right_angles_is_undone(seed):
    truth = 1.0 * (np.random.default_rng(seed).random((200, 4)) < 0.2)
    turned = truth @ ortho_group.rvs(4, random_state=seed)
    rotation = sparse_rotation(turned)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(4), atol=1e-12)
    assert least_cosine(turned @ rotation, truth) > 0.99
