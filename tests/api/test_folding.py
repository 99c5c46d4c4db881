import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from sklearn.linear_model import LogisticRegression

import tensorly_logistic as tlog
from tests.helpers import host, planted, random_mask

TENSOR, _ = planted((20, 14, 12), 2)


def test_a_new_slice_is_a_ridge_regression():
    model = tlog.logistic_parafac(
        TENSOR[:-1], 2, l2_reg=3, fit_offset=False, normalize_factors=False
    )
    mask = random_mask((1, 14, 12))
    design = tl.tenalg.khatri_rao(model.factors[1:])[mask.ravel()]
    expected = LogisticRegression(C=1 / 3, fit_intercept=False, tol=1e-10).fit(
        design, TENSOR[-1:][mask]
    )
    np.testing.assert_allclose(
        tlog.fold_in(TENSOR[-1:], model, mask=mask).factors[0], expected.coef_, atol=1e-4
    )


@pytest.mark.parametrize("mode", [0, 2])
def test_old_slices_get_their_own_loadings_back(backend, mode):
    estimator = tlog.LogisticCP(2, l2_reg=2, tol=1e-12).fit(tl.tensor(TENSOR))
    folded = estimator.transform(tl.tensor(TENSOR.take([1, 4], mode)), mode)
    np.testing.assert_allclose(
        host(folded.logits()), host(estimator.decomposition_.logits()).take([1, 4], mode), atol=2e-3
    )


def test_labelled_slices_may_be_partial_and_transposed():
    array = xr.DataArray(TENSOR, {"a": range(20), "b": list("abcdefghijklmn"), "c": range(12)})
    model = tlog.bayesian_logistic_parafac(array[:17], 4)
    folded = tlog.fold_in(array[17:, 10:2:-1].transpose("c", "a", "b"), model, "a")
    seen = np.zeros((3, 14, 12))
    seen[:, 3:11] = 1
    assert folded.labels[0].tolist() == [17, 18, 19]
    np.testing.assert_allclose(
        folded.logits(), tlog.fold_in(TENSOR[17:], model, mask=seen).logits(), atol=1e-4
    )
    assert tlog.metrics.roc_auc(TENSOR[17:], folded, 1 - seen) > 0.7


def test_mistakes_are_explained():
    with pytest.raises(AttributeError, match="not fitted"):
        tlog.LogisticCP(2).transform(TENSOR)
    with pytest.raises(ValueError, match="need the same modes"):
        tlog.fold_in(TENSOR[0], tlog.logistic_parafac(TENSOR, 1))
