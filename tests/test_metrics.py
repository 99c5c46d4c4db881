import numpy as np
import pytest
import sklearn.metrics

import tensorly_logistic as tlog
from tensorly_logistic import metrics
from tests.helpers import planted, random_mask


def test_scores_match_scikit_learn():
    tensor, mask = planted((15, 12, 10), 2)[0], random_mask((15, 12, 10))
    model = tlog.sparse_logistic_parafac(tensor, 2, ratio=0.5, l2_reg=1)  # has many tied scores
    pair = tensor[mask], model.probabilities()[mask]
    assert metrics.log_loss(tensor, model, mask) == pytest.approx(sklearn.metrics.log_loss(*pair))
    assert metrics.roc_auc(tensor, model, mask) == pytest.approx(
        sklearn.metrics.roc_auc_score(*pair)
    )
    expected = sklearn.metrics.average_precision_score(*pair)
    assert metrics.average_precision(tensor, model, mask) == pytest.approx(expected)


def test_recovery_measures_match_components_first():
    truth = tlog.datasets.simulate((10, 10, 10), 2, weights=[4, 3], ratio=0.5, random_state=0).truth
    factors = [
        factor[:, ::-1] * sign for factor, sign in zip(truth.factors, (-1, -1, 1), strict=True)
    ]
    factors[2][np.flatnonzero(factors[2][:, 0] == 0)[0], 0] = 1e-9
    model = tlog.LogisticCPTensor(([3.0, 5.0], factors), offset=0.2)
    assert metrics.mean_vector_error(model, truth) == pytest.approx(0, abs=1e-8)
    assert metrics.weight_error(model, truth) == pytest.approx(1 / 5)
    assert metrics.true_positive_rate(model, truth) == 1
    assert metrics.false_positive_rate(model, truth) == pytest.approx(1 / 5 / 6)
    expected = np.sqrt(np.mean((model.logits() - truth.logits()) ** 2))
    assert metrics.logit_rmse(model, truth) == pytest.approx(expected)
    first_only = (truth.weights[:1], [factor[:, :1] for factor in truth.factors])
    assert metrics.mean_vector_error(first_only, truth) == pytest.approx(0.5)
