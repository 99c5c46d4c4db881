import pickle

import numpy as np
import pytest
import tensorly as tl
from scipy.special import expit
from tensorly.metrics import congruence_coefficient

import tensorly_logistic as tlog
from tests.helpers import dense, host, planted

FACTORS = [2 * factor for factor in planted((5, 4, 3), 2)[1]]
WEIGHTS = np.array([3.0, 1.0])
LOGITS = dense(FACTORS, WEIGHTS) - 1.5


@pytest.fixture
def model(backend):
    cp = (tl.tensor(WEIGHTS), [tl.tensor(factor) for factor in FACTORS])
    return tlog.LogisticCPTensor(cp, -1.5, info={"n_iter": 4})


def test_only_to_tensor_leaves_out_the_offset(model):
    np.testing.assert_allclose(host(model.logits()), LOGITS)
    np.testing.assert_allclose(host(model.probabilities()), expit(LOGITS))
    np.testing.assert_allclose(host(tl.cp_to_tensor(model.to_cp())), LOGITS)
    np.testing.assert_allclose(host(model.to_tensor()), LOGITS + 1.5)
    np.testing.assert_allclose(host(tl.cp_to_tensor(model)), LOGITS + 1.5)
    assert congruence_coefficient(model.factors, tl.cp_normalize(model).factors)[
        0
    ] == pytest.approx(1)


def test_indices_pick_cells(model):
    indices = (np.array([[0], [-1]]), tl.tensor(np.array([1, 2, 3])), 2)
    np.testing.assert_allclose(host(model.logits(indices)), LOGITS[[[0], [-1]], [1, 2, 3], 2])
    with pytest.raises(IndexError, match="5 is out of range for mode 0"):
        model.logits(([5], [0], [0]))
    with pytest.raises(ValueError, match="3 index arrays"):
        model.logits(([0], [0]))


def test_copies_keep_the_offset(model):
    for other in (
        model.cp_copy(),
        model.normalize(inplace=False),
        pickle.loads(pickle.dumps(model)),
    ):
        np.testing.assert_allclose(host(other.logits()), LOGITS)
        assert other.info.n_iter == 4
        assert other.factors[0] is not model.factors[0]


def test_mode_dot_acts_on_the_whole_predictor(model):
    matrix = np.arange(8.0).reshape(2, 4)
    product = model.mode_dot(tl.tensor(matrix), 1)
    np.testing.assert_allclose(host(product.logits()), np.einsum("ijk,lj->ilk", LOGITS, matrix))
    summed = model.mode_dot(tl.tensor(np.ones(4)), 1)
    np.testing.assert_allclose(host(summed.logits()), LOGITS.sum(axis=1))
