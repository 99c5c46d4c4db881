"""Whole slices and fibres are held out."""

import numpy as np
import pytest
import sparse
import xarray as xr

import tensorly_logistic as tlog
from tensorly_logistic._cells.splits import Holes
from tensorly_logistic._evaluation.validation import splits
from tensorly_logistic._io.read import read_data

TENSOR = tlog.datasets.simulate((20, 20, 10), 1, weights=150, random_state=0).tensor
SYMMETRIC = np.maximum(TENSOR, TENSOR.swapaxes(0, 1))


@pytest.mark.parametrize("keep", [0, 3])
@pytest.mark.parametrize("modes", [(0,), (2,), (0, 2)])
@pytest.mark.parametrize("convert", [np.array, sparse.COO.from_numpy])
def test_a_share_of_the_units_keeps_so_many_cells(modes, keep, convert):
    tensor = np.where(np.random.default_rng(0).random(TENSOR.shape) < 0.1, np.nan, TENSOR)
    parts = tlog.train_test_split(convert(tensor), 0.3, hold_out=modes, keep=keep)
    train, test = (getattr(part, "todense", part.copy)() for part in parts)
    np.testing.assert_array_equal(np.where(np.isnan(train), test, train), tensor)
    assert not (np.isfinite(train) & np.isfinite(test)).any()
    others = tuple({0, 1, 2} - set(modes))
    held = np.isfinite(test).any(axis=others)
    assert held.mean() == pytest.approx(0.3)
    assert set(np.isfinite(train).sum(axis=others)[held]) == {keep}


def test_modes_go_by_name_and_a_symmetric_tensor_hides_both_roles():
    train, _ = tlog.train_test_split(xr.DataArray(SYMMETRIC, dims=list("ijk")), hold_out="i")
    np.testing.assert_array_equal(train.data, train.data.swapaxes(0, 1))
    assert train.isnull().all(["j", "k"]).sum() == 4


@pytest.mark.parametrize(("modes", "tie"), [((2,), None), ((0, 2), None), ((0, 1), (0, 1))])
def test_each_cell_is_tested_in_one_fold(modes, tie):
    folds = splits(read_data(SYMMETRIC, None), 5, {"symmetric_modes": tie}, 0, Holes(modes, 0))
    tested = np.array([fold.test.cells.whole() != 0 for fold in folds])
    assert (tested.sum(axis=0) == 1).all()
    others = tuple({1, 2, 3} - {m + 1 for m in modes})
    np.testing.assert_array_equal(tested.all(axis=others), tested.any(axis=others))
    assert tie is None or np.array_equal(tested, tested.swapaxes(1, 2))


@pytest.mark.filterwarnings("error")
def test_whole_slices_are_harder_than_thin_ones_and_those_than_cells():
    ways = [{"hold_out": (0,)}, {"hold_out": (0,), "keep": 20}, {}]
    losses = [
        tlog.cross_validate(TENSOR, tlog.LogisticCP(1), **w).test_log_loss.mean() for w in ways
    ]
    assert losses == sorted(losses, reverse=True)
    selected = tlog.select_model(TENSOR, [1], criterion="cv", **ways[0]).table.cv[0]
    assert selected == pytest.approx(losses[0], rel=0.02)


def test_sampled_zeros_leave_a_held_out_slice_empty():
    listed = tlog.from_sparse(sparse.COO.from_numpy(TENSOR), zero_samples=1000)
    fold = next(splits(read_data(listed, None), 5, {}, 0, Holes((0,), 0)))
    assert sorted(fold.train.cells.slice_counts(None)[0]) == [0] * 4 + [200] * 16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tlog.train_test_split(TENSOR, keep=2), "keep needs hold_out"),
        (lambda: tlog.train_test_split(TENSOR, hold_out=(0, 1, 2)), "but not all"),
        (lambda: tlog.train_test_split(TENSOR, hold_out=(0,), keep=-1), "keep"),
        (lambda: tlog.train_test_split(TENSOR, hold_out=(0,), keep=200), "smaller keep"),
        (lambda: tlog.select_model(TENSOR, [1], hold_out=(0,)), "criterion='cv'"),
        (lambda: tlog.cross_validate(TENSOR, tlog.LogisticCP(1), n_folds=11, hold_out=2), "fewer"),
    ],
)
def test_bad_arguments_name_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call()
