import numpy as np
import pytest
import tensorly as tl

import tensorly_logistic as tlog
from tensorly_logistic import metrics
from tensorly_logistic.datasets import baseline_weight, simulate
from tests.helpers import host


def test_draws_follow_the_stated_model(backend):
    data = simulate(
        (20, 20, 10, 10),
        2,
        snr=[5, 3],
        baseline=50,
        ratio=0.5,
        offset=-1,
        symmetric_modes=(0, 1),
        random_state=0,
    )
    assert tl.is_tensor(data.tensor)
    np.testing.assert_array_equal(host(data.truth.weights), [250, 150])
    np.testing.assert_array_equal(*map(host, data.truth.factors[:2]))
    assert np.count_nonzero(host(data.truth.factors[3]), axis=0).tolist() == [5, 5]
    chance, tensor = host(data.truth.probabilities()), host(data.tensor)
    for cells in (chance > 0.5, chance <= 0.5):
        standard_error = np.sqrt(np.sum((chance * (1 - chance))[cells]))
        assert abs(np.sum((tensor - chance)[cells])) < 4 * standard_error


def test_baseline_is_near_the_norm_of_noise():
    assert baseline_weight((60, 50, 40), n_draws=2) == pytest.approx(
        2 * np.sqrt([60, 50, 40]).sum(), rel=0.15
    )


def test_weights_and_snr_exclude_each_other():
    with pytest.raises(ValueError, match="not both"):
        simulate((5, 5), weights=3, snr=3)


@pytest.mark.parametrize("ratio", [0.2, None])
@pytest.mark.sampled(2)
def test_the_sparse_default_beats_the_papers_best_in_scenario_three(ratio):
    data = simulate((1000, 100, 10), snr=3, baseline=86, ratio=0.2, random_state=0)
    model = tlog.sparse_logistic_parafac(data.tensor, 1, ratio=ratio)
    assert metrics.logit_rmse(model, data.truth) < 0.1451
    assert metrics.mean_vector_error(model, data.truth) < 0.4197
    assert metrics.true_positive_rate(model, data.truth) >= 0.8
    assert metrics.false_positive_rate(model, data.truth) <= 0.03
