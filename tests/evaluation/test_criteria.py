import numpy as np
import pytest
import tensorly as tl
from scipy.special import expit
from sklearn.metrics import log_loss

import tensorly_logistic as tlog
from tests.helpers import dense, host, planted, random_mask

SHAPE = (12, 12, 8)
TENSOR, TRUTH = planted(SHAPE, 2, tied=True)
MASK = random_mask(SHAPE)


def sklearn_deviance(logits):
    return 2 * log_loss(TENSOR[MASK], expit(logits)[MASK], normalize=False)


def test_criteria_match_scikit_learn(backend):
    tensor, mask = tl.tensor(TENSOR), tl.tensor(MASK)
    model = tlog.logistic_parafac(tensor, 2, mask=mask)
    expected, freedom = sklearn_deviance(host(model.logits())), 1 + 2 * 32 - 2 * 2
    assert tlog.log_likelihood(tensor, model, mask) == pytest.approx(-expected / 2)
    assert tlog.deviance(tensor, model, mask) == pytest.approx(expected)
    assert tlog.aic(tensor, model, mask) == pytest.approx(expected + 2 * freedom)
    assert tlog.bic(tensor, model, mask) == pytest.approx(expected + np.log(MASK.sum()) * freedom)


def test_plain_cp_tensors_have_no_offset():
    for model in ((None, TRUTH), tl.cp_tensor.CPTensor((None, TRUTH))):
        assert tlog.deviance(TENSOR, model, MASK) == pytest.approx(sklearn_deviance(dense(TRUTH)))
    with pytest.raises(ValueError, match="the model has shape"):
        tlog.deviance(TENSOR[1:], (None, TRUTH))
    with pytest.raises(TypeError, match="decomposition_"):
        tlog.deviance(TENSOR, tlog.LogisticCP(2))


def test_degrees_of_freedom():
    def freedom(**options):
        return tlog.degrees_of_freedom(
            tlog.sparse_logistic_parafac(TENSOR, 2, l2_reg=0.5, **options)
        )

    assert freedom(bound=[6, 5, 4]) == 1 + 30 - 4
    assert freedom(bound=[6, 5, 4], fit_offset=False) == 30 - 4
    assert freedom(bound=[6, 6, 4], symmetric_modes=(0, 1)) == 1 + 20 - 2
    assert tlog.degrees_of_freedom((np.array([1.0, 0.0]), TRUTH)) == 1 + 32 - 2


def test_explained_deviance():
    model = tlog.logistic_parafac(TENSOR, 2, mask=MASK)
    null = 2 * log_loss(TENSOR[MASK], np.full(MASK.sum(), TENSOR[MASK].mean()), normalize=False)
    first, second, both = (
        sklearn_deviance(model.offset + dense(model.factors, model.weights * kept))
        for kept in ([1, 0], [0, 1], [1, 1])
    )
    found = tlog.explained_deviance(TENSOR, model, MASK)
    np.testing.assert_allclose(found.cumulative, [1 - first / null, 1 - both / null])
    np.testing.assert_allclose(found.marginal, [(null - first) / null, (first - both) / null])
    np.testing.assert_allclose(found.component_deviance, [first, second])


def test_complete_fills_only_missing_cells(backend):
    tensor = tl.tensor(np.where(MASK, TENSOR, np.nan))
    model = tlog.logistic_parafac(tensor, 2)
    chance = host(model.probabilities())
    for threshold, filling in [(None, chance), (0.5, chance >= 0.5), (0.9, chance >= 0.9)]:
        found = tlog.complete(tensor, model, threshold=threshold)
        np.testing.assert_array_equal(host(found), np.where(MASK, TENSOR, filling))
    with pytest.raises(ValueError, match="threshold"):
        tlog.complete(tensor, model, threshold=2)
