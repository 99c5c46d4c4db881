import numpy as np
import pytest
import scipy.sparse

import tensorly_logistic as tlog
from tests.helpers import planted


def test_sampled_sums_are_close_and_marked():
    tensor, _ = planted((80, 70, 60), 2, offset=-7, spread=1.5)
    exact, sampled = (
        tlog.from_sparse(scipy.sparse.coo_array(tensor), zero_samples=n) for n in ("all", 40000)
    )
    model, rough = (tlog.logistic_parafac(t, 2, l2_reg=1) for t in (exact, sampled))
    estimate = tlog.deviance(sampled, model)
    assert estimate == pytest.approx(tlog.deviance(tensor, model), rel=0.02)
    assert "estimate" in repr(estimate)
    assert not hasattr(tlog.deviance(exact, model), "is_estimate")
    assert (rough.info.is_estimate, model.info.is_estimate) == (True, False)
    assert tlog.deviance(tensor, rough) == pytest.approx(tlog.deviance(tensor, model), rel=0.05)
    scores = [
        tlog.cross_validate(t, tlog.LogisticCP(2, l2_reg=1), n_folds=2) for t in (exact, sampled)
    ]
    assert scores[1].test_log_loss.mean() == pytest.approx(scores[0].test_log_loss.mean(), rel=0.1)


def test_a_vast_tensor_is_fitted_and_queried_without_being_formed():
    rng, shape = np.random.default_rng(0), (5000, 5000, 2000)
    block = np.array(np.nonzero(rng.random((30, 30, 20)) < 0.6))
    cells = np.hstack([block + 100, rng.integers(shape, size=(500, 3)).T])
    array = scipy.sparse.coo_array((np.ones(cells.shape[1], bool), tuple(cells)), shape=shape)
    tensor = tlog.from_sparse(array, zero_samples=40000)
    model = tlog.logistic_parafac(tensor, 1)
    top = tlog.most_probable(tensor, model, 50)
    found = np.array([top[f"mode {mode}"] for mode in range(3)]) - 100
    assert ((found >= 0) & (found < np.array([[30], [30], [20]]))).all()
    assert not set(map(tuple, found.T)) & set(map(tuple, block.T))
    assert model.probabilities(tuple(block + 100)).mean() == pytest.approx(0.6, abs=0.1)
    for dense_result in (model.logits, model.probabilities, model.to_tensor):
        with pytest.raises(MemoryError, match=r"indices=.*most_probable"):
            dense_result()


def test_the_deviance_of_the_fitted_tensor_is_not_flattered_by_the_fits_own_sample():
    data = tlog.datasets.simulate((60, 50, 20), 2, weights=200, offset=-4.5, random_state=1)
    facts = tlog.from_sparse(scipy.sparse.coo_array(data.tensor), zero_samples=3000)
    model = tlog.logistic_parafac(facts, 6, l2_reg=0.5, tol=1e-3)
    exact = tlog.deviance(data.tensor, model)
    assert tlog.deviance(facts, model) == pytest.approx(exact, rel=0.1)
    assert 2 * 60000 * tlog.metrics.log_loss(facts, model) == pytest.approx(exact, rel=0.1)
