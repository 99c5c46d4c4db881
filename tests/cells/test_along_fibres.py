import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse

import tensorly_logistic as tlog
from tests.helpers import cell_losses, planted, random_mask


def spelled_out(tensor, modes):
    """The dense tensor that zeros_along stands for."""
    is_open = sum(np.any(tensor == 1, axis=mode, keepdims=True) for mode in modes) > 0
    return np.where(is_open, tensor, np.nan)


def listed(tensor, modes, **options):
    return tlog.from_sparse(sparse.COO.from_numpy(tensor), zeros_along=modes, **options)


TENSOR = planted((20, 8, 18), 2, offset=-4.5, spread=2)[0]
CASES = [
    (shape, modes)
    for shape in [(30, 9), (9, 7, 8), (5, 4, 6, 5), (4, 3, 4, 3, 4)]
    for count in (1, 2, 3)
    for modes in list(combinations(range(len(shape)), count))[-2:]
]


@pytest.mark.parametrize(("shape", "modes"), CASES)
def test_every_sum_is_that_of_the_dense_tensor(shape, modes):
    tensor, factors = planted(shape, 2, offset=-3.5, spread=1)
    tensor[~random_mask(shape, 0.95)] = np.nan
    expected, model = spelled_out(tensor, modes), tlog.LogisticCPTensor(([9, 5], factors), -2)
    facts = listed(tensor, modes)
    assert f"{np.sum(expected == 0):,} zeros along" in repr(facts)
    assert f"{np.isnan(expected).sum():,} missing" in repr(facts)
    losses = cell_losses(expected, model.logits())
    assert tlog.deviance(facts, model) == pytest.approx(2 * np.nansum(losses))
    assert tlog.metrics.log_loss(facts, model) == pytest.approx(np.nanmean(losses))
    ours, theirs = (
        tlog.logistic_parafac(t, 2, 5, model, l2_reg=0.1, tol=None, main_effects=True)
        for t in (facts, expected)
    )
    np.testing.assert_allclose(ours.logits(), theirs.logits(), atol=1e-6)


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_a_hidden_one_opens_no_fibre(share):
    mask, model = (
        random_mask(TENSOR.shape, share),
        (np.zeros(1), [np.ones((n, 1)) for n in TENSOR.shape]),
    )
    expected = spelled_out(np.where(mask, TENSOR, np.nan), (0, 2))
    assert tlog.deviance(listed(TENSOR, (0, 2)), model, mask) == pytest.approx(
        tlog.deviance(expected, model)
    )


@pytest.mark.parametrize("zero_samples", ["auto", 5000])
def test_a_listed_zero_counts_wherever_it_is(zero_samples):
    table = pd.DataFrame({"a": [0, 1, 2, 2], "b": [0, 1, 2, 0], "seen": [1, 0, 1, np.nan]})
    facts = tlog.from_table(table, ["a", "b"], "seen", zeros_along="b", zero_samples=zero_samples)
    expected = [[1, 0, 0], [np.nan, 0, np.nan], [np.nan, 0, 1]]
    model = (None, [np.array([[1.0], [2], [3]]), np.array([[0.5], [-1], [1]])])
    assert repr(pickle.loads(pickle.dumps(facts))).endswith("2 ones, 4 zeros along b, 3 missing")
    assert tlog.deviance(facts, model) == pytest.approx(tlog.deviance(expected, model), rel=0.03)
    filled = tlog.complete(facts, model, indices=np.indices((3, 3)).tolist())
    np.testing.assert_array_equal(filled, tlog.complete(expected, model))
    assert len(tlog.complete(facts, model)) == filled.sum()


@pytest.mark.filterwarnings("ignore::tensorly_logistic.RankLimitWarning")
def test_the_other_functions_take_it():
    facts, dense = listed(TENSOR, (0, 2)), spelled_out(TENSOR, (0, 2))
    model = tlog.logistic_parafac(facts, 2)
    assert tlog.deviance(dense, model) == pytest.approx(
        tlog.deviance(dense, tlog.logistic_parafac(dense, 2)), rel=0.1
    )
    scores = [
        tlog.cross_validate(t, tlog.LogisticCP(1, l2_reg=1), n_folds=2) for t in (facts, dense)
    ]
    np.testing.assert_allclose(scores[0].test_log_loss, scores[1].test_log_loss, rtol=0.05)
    np.testing.assert_allclose(
        *(tlog.fold_in(t, model, 1).factors[1] for t in (facts, dense)), atol=1e-4
    )
    assert all("zeros along" in repr(part) for part in tlog.train_test_split(facts))
    assert tlog.sparse_logistic_parafac(facts, 1, bound=5).info.solver == "joint"
    assert tlog.bayesian_logistic_parafac(facts, 2).shape == TENSOR.shape
    np.testing.assert_array_equal(
        *(tlog.most_probable(t, model, among="zeros").probability for t in (facts, TENSOR))
    )


def test_sampled_zeros_stay_within_the_fibres():
    tensor, factors = planted((150, 20, 140), 2, offset=-8, spread=1.5)
    model = tlog.LogisticCPTensor(([500, 500], factors), -5)
    estimate = tlog.deviance(listed(tensor, (0, 2), zero_samples=30000), model)
    assert estimate.is_estimate
    assert estimate == pytest.approx(tlog.deviance(spelled_out(tensor, (0, 2)), model), rel=0.03)


def test_a_listed_tensor_is_read_again():
    plain = listed(TENSOR, None)
    assert repr(tlog.from_sparse(plain, zeros_along=-1)) == repr(listed(TENSOR, [2]))
    assert repr(tlog.from_sparse(listed(TENSOR, 1), absent="zero")) == repr(plain)
    assert repr(tlog.from_sparse(listed(TENSOR, 1))) == repr(listed(TENSOR, 1))


def test_contradictions_are_refused():
    matrix = scipy.sparse.eye(3)
    with pytest.raises(ValueError, match=r"zeros_along.*absent="):
        tlog.from_sparse(matrix, zeros_along=0, absent="missing")
    with pytest.raises(ValueError, match="zeros_along: 2 is not a mode"):
        tlog.from_sparse(matrix, zeros_along=2)
    with pytest.raises(ValueError, match="mask has missing cells"):
        tlog.logistic_parafac(TENSOR, 1, mask=listed(TENSOR, 0))
