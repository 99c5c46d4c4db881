"""The same cells, held in every way that users hold them."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import torch
import xarray as xr

import tensorly_logistic as tlog
from tensorly_logistic._cells import dense, distributed
from tensorly_logistic._cells.sweep import SWITCH
from tensorly_logistic._io.read import read_data
from tests.helpers import host, match, planted, random_mask

SHAPE = (14, 12, 9)
TENSOR, TRUTH = planted(SHAPE, 2, offset=-1.5)
MASK = random_mask(SHAPE)
GAPPY = np.where(MASK, TENSOR, np.nan)
DIMS = ["a", "b", "c"]


def table(values):
    return pd.DataFrame(
        dict(zip(DIMS, np.indices(SHAPE).reshape(3, -1), strict=True)) | {"x": values.ravel()}
    )


KINDS = {
    "xarray": lambda: (xr.DataArray(GAPPY, dims=DIMS), None),
    "table of values": lambda: (tlog.from_table(table(GAPPY).dropna(), DIMS, "x"), None),
    "table of ones": lambda: (tlog.from_table(table(TENSOR).query("x == 1"), DIMS), MASK),
    "scipy": lambda: (scipy.sparse.coo_array(GAPPY), None),
    "scipy, sparse mask": lambda: (scipy.sparse.coo_array(TENSOR), scipy.sparse.coo_array(MASK)),
    "pydata, filled with nan": lambda: (sparse.COO.from_numpy(GAPPY, fill_value=np.nan), None),
    "pydata, mask filled with 1": lambda: (
        sparse.COO(TENSOR),
        sparse.COO.from_numpy(MASK, fill_value=True),
    ),
    "dense, sparse mask": lambda: (TENSOR, sparse.COO(MASK)),
    "dask": lambda: (da.from_array(TENSOR, (8, 12, 5)), MASK),
    "xarray of dask": lambda: (xr.DataArray(da.from_array(GAPPY, 9), dims=DIMS), None),
}


def results(tensor, mask):
    model = tlog.logistic_parafac(tensor, 2, mask=mask, l2_reg=1)
    thin = tlog.sparse_logistic_parafac(tensor, 1, 5, mask=mask, l2_reg=1, ratio=0.6, tol=None)
    top = tlog.most_probable(tensor, model, 5, mask=mask, among="missing")
    return [
        model.logits(),
        thin.logits(),
        tlog.bic(tensor, model, mask),
        tlog.explained_deviance(tensor, model, mask).cumulative,
        tlog.metrics.roc_auc(tensor, model, mask),
        tlog.complete(tensor, model, mask, None, indices=np.nonzero(np.ones(SHAPE))),
        tlog.fold_in(tensor, model, 1, mask).factors[1],
        np.array(list(top.values()), float),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_same_results(kind):
    for found, expected in zip(results(*KINDS[kind]()), results(TENSOR, MASK), strict=True):
        np.testing.assert_allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize("kind", ["table of values", "scipy", "dask"])
def test_searches_and_the_bayesian_fit_work_on_every_kind(kind):
    def summary(tensor, mask):
        scores = tlog.cross_validate(tensor, tlog.LogisticCP(2, l2_reg=1), n_folds=2, mask=mask)
        bound = tlog.bayesian_logistic_parafac(tensor, 3, mask=mask).info.evidence_bound
        return [*scores.test_log_loss, bound]

    np.testing.assert_allclose(summary(*KINDS[kind]()), summary(TENSOR, MASK), rtol=2e-3)


def test_the_penalty_search_works_on_listed_cells():
    found = tlog.select_model(KINDS["table of values"]()[0], [1, 2, 3])
    np.testing.assert_allclose(
        found.table.bic[:2], tlog.select_model(GAPPY, [1, 2, 3]).table.bic[:2], rtol=1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_complete_returns_the_kind_it_was_given(kind):
    (tensor, mask), model = KINDS[kind](), tlog.logistic_parafac(GAPPY, 2, l2_reg=1)
    result = tlog.complete(tensor, model, mask, None)
    if isinstance(tensor, tlog.ListedTensor):
        result = scipy.sparse.coo_array((result.value, [result[d] for d in DIMS]), shape=SHAPE)
    else:
        assert type(result) is type(tensor)
    values = result.todense() if hasattr(result, "todense") else np.asarray(result)
    np.testing.assert_allclose(values, np.where(MASK, TENSOR, model.probabilities()))


@pytest.mark.parametrize("kind", KINDS)
def test_a_split_returns_the_kind_it_was_given(kind):
    tensor = KINDS[kind]()[0]
    parts = tlog.train_test_split(tensor, 0.3)
    whole, train, test = (
        np.array([np.nan, 0, 1])[read_data(t).cells.whole()] for t in (tensor, *parts)
    )
    assert [type(part) for part in parts] == [type(tensor)] * 2
    if (listing := read_data(tensor).listing) is not None and listing.has_absent_zeros:
        np.testing.assert_array_equal(train + test, whole)
        assert np.nansum(test) == round(0.3 * np.nansum(whole))
    else:
        np.testing.assert_array_equal(np.where(np.isnan(train), test, train), whole)
        assert np.isnan(train + test).all()
        assert np.isfinite(test).sum() == round(0.3 * np.isfinite(whole).sum())


def test_host_containers_give_models_on_the_active_backend(backend):
    for kind in ("xarray", "scipy"):
        tensor, _ = KINDS[kind]()
        model = tlog.logistic_parafac(tensor, 2, l2_reg=1)
        assert tl.is_tensor(model.weights)
        assert type(tlog.complete(tensor, model)) is type(tensor)


def test_torch_sparse_tensors():
    expected = tlog.logistic_parafac(GAPPY, 2, l2_reg=1).logits()
    with tl.backend_context("pytorch"):
        tensor = torch.tensor(GAPPY, dtype=torch.float32).to_sparse()
        model = tlog.logistic_parafac(tensor, 2, l2_reg=1)
        assert model.weights.dtype == torch.float32
        assert tlog.complete(tensor, model).is_sparse
        np.testing.assert_allclose(host(model.logits()), expected, atol=5e-3)


MATRIX = GAPPY[:, :, 0]
NAMED = pd.DataFrame(MATRIX).add_prefix("gene", axis=1).add_prefix("cell", axis=0)
MATRICES = {
    "AnnData": lambda: anndata.AnnData(NAMED),
    "sparse AnnData": lambda: anndata.AnnData(
        scipy.sparse.csr_matrix(MATRIX), NAMED[[]], NAMED.T[[]]
    ),
    "sparse table": lambda: NAMED.astype(pd.SparseDtype(float, 0)),
    "sparse table of gaps": lambda: NAMED.astype(pd.SparseDtype(float)),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_named_matrices_keep_their_names_and_their_kind(kind):
    given, expected = MATRICES[kind](), tlog.logistic_parafac(NAMED, 1, l2_reg=1)
    model = tlog.logistic_parafac(given, 1, l2_reg=1)
    assert (read_data(given).listing is not None) == ("sparse" in kind)
    assert list(map(list, model.labels)) == list(map(list, NAMED.axes))
    np.testing.assert_allclose(model.logits(), expected.logits(), atol=5e-3)
    filled, (train, test) = tlog.complete(given, model), tlog.train_test_split(given)
    assert type(filled) is type(train) is type(given)
    assert tlog.deviance(filled, model) == pytest.approx(
        tlog.deviance(tlog.complete(NAMED, model), model)
    )
    assert read_data(train).cells.mean * read_data(train).cells.n_observed + np.sum(
        read_data(test).cells.whole() < 0
    ) == pytest.approx(np.nansum(MATRIX))


def test_an_object_that_is_no_array_is_refused_by_its_type():
    class Endless:
        def __len__(self):
            return 10**9

        def __getitem__(self, key):
            return self

    for value in (Endless(), "cells.csv", {"a": [0, 1]}):
        with pytest.raises(TypeError, match=type(value).__name__):
            tlog.logistic_parafac(value, 1)


def test_compiled_entry_kernels_match(monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    found = tlog.logistic_parafac(KINDS["table of values"]()[0], 2, l2_reg=1).logits()
    np.testing.assert_allclose(found, tlog.logistic_parafac(GAPPY, 2, l2_reg=1).logits(), atol=5e-3)


def test_a_large_memory_map_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(dense, "_LARGEST_LOADED_MAP", 0)
    np.save(tmp_path / "x.npy", GAPPY)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    np.testing.assert_allclose(
        *(tlog.logistic_parafac(t, 2).logits() for t in (mapped, GAPPY)), atol=5e-3
    )


def test_a_large_dask_array_starts_from_a_thinned_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(distributed, "_MOST_FOR_START", 600)
    da.from_array(TENSOR.astype("uint8"), 7).to_zarr(tmp_path / "x.zarr")
    assert (
        match(tlog.logistic_parafac(da.from_zarr(tmp_path / "x.zarr"), 2, l2_reg=1).factors, TRUTH)
        > 0.8
    )


@pytest.mark.parametrize(
    "convert", [scipy.sparse.coo_array, sparse.COO, lambda x: da.from_array(x, 5)]
)
def test_bad_values_are_located_in_every_kind(convert):
    tensor = TENSOR.copy()
    tensor[11, 7, 6] = 2
    with pytest.raises(ValueError, match=r"has 2 at index \(11, 7, 6\)"):
        tlog.logistic_parafac(convert(tensor), 1)
