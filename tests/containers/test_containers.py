"""Tables and tensors of other libraries, and what they say of missing cells."""

import io
import re

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pyttb
import scipy.sparse as sp
import sparse
import tensorly as tl
import torch
import xarray as xr
from jax.experimental.sparse import BCOO

import tensorly_logistic as tlog
from tensorly_logistic._io.read import read_data
from tests.helpers import planted

NAN = np.nan
GAPPY = np.array([[1, NAN, 0], [0, 1, NAN]])
MODEL = tlog.LogisticCPTensor((None, [np.ones((2, 1)), np.array([[1.0], [2], [-3]])]))
FILLED = [[1, 1, 0], [0, 1, 0]]
LIBRARIES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow types": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "pyarrow": pa.table,
    "record batch": pa.record_batch,
}


def cells(tensor, mask=None):
    return np.array([NAN, 0, 1])[np.asarray(read_data(tensor, mask).cells.whole())]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("one", "zero", "gap"),
    [
        (1, 0, None),
        (True, False, None),
        (1.0, 0.0, NAN),
        ("Y", "n", "NA"),
        ("T", "F", ""),
        ("Present", "absent", None),
    ],
)
def test_long_and_wide_tables_of_every_library(library, one, zero, gap):
    make = LIBRARIES[library]
    wide = make({"a": [one, zero], "b": [gap, one], "c": [zero, gap]})
    long = make(
        {
            "row": [5, 5, 5, 7, 7, None],
            "column": [*"abcab", None],
            "x": [one, gap, zero, zero, one, None],
        }
    )
    listed = tlog.from_table(long, ["row", "column"], "x")
    np.testing.assert_array_equal(cells(wide), GAPPY)
    np.testing.assert_array_equal(cells(listed), GAPPY)
    assert [labels.tolist() for labels in listed.labels] == [[5, 7], ["a", "b", "c"]]
    filled = tlog.complete(wide, MODEL)
    np.testing.assert_array_equal(cells(filled), FILLED)
    for result in (filled, tlog.complete(listed, MODEL)):
        assert type(result).__module__.split(".")[0] == type(wide).__module__.split(".")[0]


@pytest.mark.parametrize("library", LIBRARIES)
def test_columns_align_by_name_and_errors_name_the_row(library):
    make, model = LIBRARIES[library], tlog.LogisticCPTensor(MODEL, labels=[None, list("abc")])
    turned = make({"c": [0, 0], "a": [1, 0], "b": [1, 1]})
    assert tlog.deviance(turned, model) == pytest.approx(tlog.deviance(FILLED, MODEL))
    with pytest.raises(ValueError, match="In row 1, 'a' is 'maybe'"):
        cells(make({"a": ["yes", "maybe"], "b": [1, 0]}))


def test_ordered_categories_of_every_library_keep_their_order():
    order = ["low", "mid", "high"]
    frame = pd.DataFrame({"a": pd.Categorical(["high", "low"], order, ordered=True), "b": [1, 2]})
    enum = pl.DataFrame({"a": pl.Series(["high", "low"], dtype=pl.Enum(order)), "b": [1, 2]})
    for table in (frame, pa.table(frame), enum):
        assert tlog.from_table(table, ["a", "b"]).labels[0].tolist() == order


def test_dates_match_between_libraries():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=2), "who": ["a", "b"]})
    own = tlog.from_table(days, ["day", "who"])
    model = tlog.LogisticCPTensor((None, [np.eye(2, 1)] * 2), dims=own.dims, labels=own.labels)
    for table in (pl.DataFrame(days).cast({"day": pl.Date}), days.assign(day=days.day.dt.date)):
        assert tlog.deviance(tlog.from_table(table, ["day", "who"]), model) == tlog.deviance(
            own, model
        )


def test_shared_columns_of_different_types():
    def shared(text, **options):
        return tlog.from_table(
            pd.read_csv(io.StringIO(text), **options), ["a", "b"], shared=["a", "b"]
        )

    graph = shared("a,b\n007,x\n12,007\n")
    assert graph.labels[0].tolist() == ["007", "12", "x"]
    np.testing.assert_array_equal(cells(graph), [[np.nan, 0, 1], [1, np.nan, 0], [0, 0, np.nan]])
    with pytest.warns(tlog.LabelWarning, match="'a' holds numbers; 'b' holds text"):
        shared("a,b\n7,x\n7,07\n7,7\n")
    with pytest.warns(tlog.LabelWarning, match="'a' holds dates; 'b' holds text"):
        shared("a,b\n2024-01-01,2024-01-01\n", parse_dates=["a"])


TENSOR = planted((6, 5, 4), 1)[0]


@pytest.mark.parametrize(
    ("convert", "back"),
    [
        (pyttb.tensor, lambda t: t.data),
        (lambda x: pyttb.tensor(x).to_sptensor(), lambda t: t.to_tensor().data),
        (lambda x: [sp.csr_array(s) for s in x], lambda t: [s.toarray() for s in t]),
        (lambda x: tuple(sparse.COO(s) for s in x), lambda t: [s.todense() for s in t]),
    ],
)
def test_tensors_of_peers(convert, back):
    tensor, mask = convert(TENSOR), np.arange(120).reshape(TENSOR.shape) % 7 > 0
    model = tlog.logistic_parafac(tensor, 1, l2_reg=1)
    np.testing.assert_array_equal(cells(tensor, convert(mask * 1.0)), np.where(mask, TENSOR, NAN))
    filled = tlog.complete(tensor, model, mask, None)
    assert type(filled) is type(tensor)
    np.testing.assert_allclose(back(filled), np.where(mask, TENSOR, model.probabilities()))


def test_sparse_jax_arrays():
    with tl.backend_context("jax"):
        tensor = BCOO.fromdense(tl.tensor(GAPPY), nse=6)
        np.testing.assert_array_equal(cells(tensor), GAPPY)
        np.testing.assert_array_equal(tlog.complete(tensor, MODEL).todense(), FILLED)


def test_unreadable_containers_are_named():
    with pytest.raises(TypeError, match="pyttb ktensor"):
        cells(pyttb.ktensor([np.ones((2, 1))] * 2))
    with pytest.raises(TypeError, match=r"not builtins\.dict"):
        cells({"a": [1, 0]})
    with pytest.raises(ValueError, match="one shape"):
        cells([sp.eye_array(2), sp.eye_array(3)])


STORED = sp.coo_array(([1.0, 0, 0], ([0, 1, 0], [0, 1, 1])), shape=(2, 3))


@pytest.mark.parametrize(
    "array",
    [
        *(STORED.asformat(name) for name in ("coo", "csr", "csc", "lil", "dok")),
        sp.dia_array(([[1.0, 0], [9, 0]], [0, 1]), shape=(2, 3)),
        sparse.COO(np.array(STORED.coords), STORED.data, (2, 3)).asformat("gcxs"),
        pyttb.sptensor(np.transpose(STORED.coords), STORED.data[:, None], (2, 3)),
    ],
    ids=lambda array: type(array).__name__,
)
def test_stored_zeros_are_observed(array):
    expected = [[1, 0, NAN], [NAN, 0, NAN]]
    np.testing.assert_array_equal(cells(tlog.from_sparse(array, absent="missing")), expected)


MASKED = np.ma.array(np.nan_to_num(GAPPY, nan=1), mask=np.isnan(GAPPY))


@pytest.mark.parametrize(
    "tensor",
    [list(MASKED), MASKED.astype(object), da.from_array(MASKED), MASKED.astype(int).astype(str)],
    ids=type,
)
def test_a_containers_own_mask_counts(tensor):
    np.testing.assert_array_equal(cells(tensor), GAPPY)
    for values in (np.ones((2, 3)), sp.csr_array(np.ones((2, 3)))):
        np.testing.assert_array_equal(cells(values, tensor), np.where(GAPPY == 1, 1, NAN))


@pytest.mark.filterwarnings("ignore:.*prototype")
def test_masks_count_on_pytorch():
    with tl.backend_context("pytorch"):
        own = torch.masked.masked_tensor(torch.tensor(MASKED.data), torch.tensor(~MASKED.mask))
        np.testing.assert_array_equal(cells(own), GAPPY)
        np.testing.assert_array_equal(cells(torch.ones(2, 3), MASKED), np.where(GAPPY == 1, 1, NAN))


@pytest.mark.parametrize(
    "convert", [sp.csr_array, sparse.COO, lambda x: xr.DataArray(sparse.COO(x))]
)
def test_sparse_values_under_a_mask_are_ignored(convert):
    mask = ~np.isnan(GAPPY)
    for given in (mask, sp.csr_array(mask)):
        np.testing.assert_array_equal(cells(convert(np.nan_to_num(GAPPY, nan=-9)), given), GAPPY)


def advice_for(tensor):
    with pytest.raises(ValueError, match="must hold") as caught:
        cells(tensor)
    return re.search("`(.+?)`", str(caught.value))[1]


@pytest.mark.parametrize(
    ("one", "zero"), [(1, -1), (4, 0), (0.9, 0.2), (2, 1), (0.4, 0.1), (5, -3)]
)
def test_following_the_advice_loses_no_cell(one, zero):
    values = zero + (one - zero) * GAPPY
    for tensor in (
        values,
        np.ma.masked_invalid(values),
        pd.DataFrame(values),
        xr.DataArray(values),
    ):
        recoded = eval(advice_for(tensor))
        assert type(recoded) is type(tensor)
        np.testing.assert_array_equal(cells(recoded), GAPPY)
    seen = np.nonzero(~np.isnan(GAPPY))
    tensor = sp.csr_array((values[seen], seen))
    tensor.data = eval(advice_for(tensor))
    np.testing.assert_array_equal(cells(tlog.from_sparse(tensor, absent="missing")), GAPPY)
