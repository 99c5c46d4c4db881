import numpy as np
import pytest
import tensorly as tl
from threadpoolctl import threadpool_limits

import tensorly_logistic as tlog
from tests.helpers import dense, host, planted

TENSOR, TRUTH = planted((24, 20, 18), 2)


def test_planted_components_come_back_and_spare_ones_do_not():
    estimator = tlog.LogisticCP(4, l2_reg=1)
    found = tlog.stability(TENSOR, estimator, n_splits=2)
    assert found.reproducibility[:2].min() > 0.8 > 0.5 > found.reproducibility[2:].max()
    assert found.selection_frequency is None
    assert not hasattr(estimator, "decomposition_")
    np.testing.assert_allclose(
        found.probabilities(), np.mean([m.probabilities() for m in found.models], axis=0)
    )
    np.testing.assert_array_equal(found.model.logits(), estimator.fit_transform(TENSOR).logits())
    assert [bar.get_height() for bar in tlog.plotting.plot_stability(found).patches] == list(
        found.reproducibility
    )
    with threadpool_limits(1):
        np.testing.assert_array_equal(
            tlog.stability(TENSOR, estimator, n_splits=2).congruences, found.congruences
        )


@pytest.mark.parametrize(
    "estimator",
    [
        tlog.SparseLogisticCP(1, bound={0: 14}),
        pytest.param(tlog.BayesianLogisticCP(2, prior="spike_slab"), marks=pytest.mark.exhaustive),
    ],
)
def test_clear_loadings_are_always_selected(estimator):
    tensor, truth = planted((24, 20, 18), 1, density=0.5)
    frequency = tlog.stability(tensor, estimator, n_splits=2).selection_frequency[0][:, 0]
    assert frequency[np.abs(truth[0][:, 0]) > 0.2].min() == 1
    assert frequency[truth[0][:, 0] == 0].mean() < 0.4


def test_counts_on_another_backend():
    counts = np.random.default_rng(0).poisson(np.exp(dense([f[:, :1] for f in TRUTH], 50)))
    with tl.backend_context("pytorch"):
        found = tlog.stability(
            tl.tensor(counts), tlog.GeneralizedCP(1, "poisson", l2_reg=1), n_splits=1
        )
        assert host(found.mean()).mean() == pytest.approx(counts.mean(), rel=0.01)
    assert found.reproducibility[0] > 0.8


def test_a_tucker_estimator_is_refused():
    with pytest.raises(TypeError, match="CP estimator"):
        tlog.stability(TENSOR, tlog.LogisticTucker(2))
