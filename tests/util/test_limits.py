import numpy as np
import pytest
import scipy.sparse

import tensorly_logistic as tlog
from tests.helpers import planted

TENSOR = planted((30, 20, 10), 1)[0]


def vast(n_rows):
    return scipy.sparse.coo_array(([1], ([0], [0])), shape=(n_rows, 1000))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tlog.logistic_parafac(TENSOR, 5000), ValueError, "limit of 1000"),
        (lambda: tlog.sparse_logistic_parafac(TENSOR, 10**7), ValueError, "limit of 128"),
        (lambda: tlog.select_model(TENSOR, [1, 5000]), ValueError, "limit of 1000"),
        (lambda: tlog.bayesian_logistic_parafac(TENSOR, 200), ValueError, "limit of 128"),
        (
            lambda: tlog.logistic_parafac(np.eye(2).reshape(2, 2, *[1] * 23), 1),
            ValueError,
            "order is 24",
        ),
        (lambda: tlog.logistic_parafac(vast(10**12), 5), MemoryError, "the factors of shape"),
        (lambda: tlog.cross_validate(vast(10**12), tlog.LogisticCP(5)), MemoryError, "the factors"),
        (lambda: tlog.bayesian_logistic_parafac(vast(10**8), 100), MemoryError, "the posterior"),
    ],
)
def test_oversized_fits_are_refused_at_once(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_many_tied_modes_fit():
    vector = np.array([1.2, 1.0, -0.6])
    logits = np.prod(vector[np.indices((3,) * 11)], axis=0)
    tensor = np.random.default_rng(0).logistic(size=logits.shape) < logits
    model = tlog.logistic_parafac(tensor, 1, symmetric_modes=range(11), l2_reg=1)
    assert abs(model.factors[0][:, 0] @ vector) > 0.99 * np.linalg.norm(vector)
