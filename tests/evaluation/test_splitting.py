import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import tensorly as tl

import tensorly_logistic as tlog
from tests.helpers import host, planted

MATRIX = planted((20, 20), 1)[0]


def test_mirrored_cells_stay_together_on_every_backend(backend):
    train, test = tlog.train_test_split(tl.tensor(MATRIX), random_state=3)
    held = np.isfinite(host(test))
    assert tl.is_tensor(train)
    np.testing.assert_array_equal(held, held.T)
    assert held.sum() in (80, 81)
    assert (held != np.isfinite(host(tlog.train_test_split(tl.tensor(MATRIX))[1]))).any()


def test_mirrors_are_found_by_label():
    names = [f"n{k}" for k in range(20)]
    test = tlog.train_test_split(pd.DataFrame(MATRIX, names, names[::-1]))[1].loc[names, names]
    np.testing.assert_array_equal(test.isna(), test.isna().T)


def test_every_entity_keeps_a_training_fact():
    rng = np.random.default_rng(0)
    facts = sp.csr_array(rng.random((300, 40)) < 0.05)
    train, test = tlog.train_test_split(facts, 0.4)
    np.testing.assert_array_equal(train.sum(axis=1) > 0, facts.sum(axis=1) > 0)
    assert (train.dtype, test.nnz) == (bool, round(0.4 * facts.nnz))


def test_masked_arrays_and_wide_tables_stay_what_they_are():
    train, test = tlog.train_test_split(np.ma.masked_equal(MATRIX, 0))
    assert train.count() + test.count() == MATRIX.sum()
    parts = tlog.train_test_split(pl.DataFrame(MATRIX))
    np.testing.assert_array_equal(np.fmax(*(part.to_numpy() for part in parts)), MATRIX)


@pytest.mark.parametrize(
    ("tensor", "size", "message"),
    [(MATRIX, 1, "strictly between"), (sp.eye_array(5), 0.2, "can be held out")],
)
def test_impossible_splits_are_refused(tensor, size, message):
    with pytest.raises(ValueError, match=message):
        tlog.train_test_split(tensor, size)


def test_ids_that_count_alike_are_still_different_entities():
    ratings = np.where(np.eye(40) + np.eye(40, k=7) + np.eye(40, k=-33), 1 + np.eye(40), np.nan)
    known = np.isfinite(tlog.train_test_split(ratings, 0.4)[0])
    assert known.any(axis=0).all()
    assert known.any(axis=1).all()


def test_held_out_counts_of_a_sparse_tensor_are_missing_and_not_zero():
    counts = np.random.default_rng(0).poisson(1, (20, 15))
    expected = tlog.train_test_split(counts)
    model = tlog.GeneralizedCPTensor(
        (None, [np.zeros((n, 1)) for n in counts.shape]), family="poisson"
    )
    for part, dense in zip(
        tlog.train_test_split(tlog.from_sparse(sp.coo_array(counts))), expected, strict=True
    ):
        assert tlog.deviance(part, model) == pytest.approx(tlog.deviance(dense, model))
    (vast := sp.coo_array(counts)).resize((5000, 5000))
    with pytest.warns(UserWarning, match="biases a fit to counts"):
        assert sum(tlog.train_test_split(vast)).sum() == counts.sum()
