"""Read sparse arrays and listed tensors, whose cells are listed and never made dense."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._cells.listed import listed_observations
from .._cells.listing import CellFilter, ListedTensor, Listing, listing_of, read_absent
from .._cells.rules import Indices
from .._families.base import MISSING, REALS, SIGNS, Coding
from .._util.backend import (
    NUMPY,
    Placement,
    active_ops,
    backend_of,
    check_backend,
    ops_of,
    result_dtype,
    to_host,
)
from .._util.checks import check_dense_result, check_shape, package_of
from .._util.frames import table_axes, table_from
from .._util.labels import Axes
from .._util.types import HasShape, Modes
from .container import Container, Data, Filler, aligned_mask, listed_mask
from .graphs import is_graph, listing_of_graph

_BATCH = 1 << 20


class Entries(NamedTuple):
    """These are an array's stored cells, with any zeros and repeats."""

    shape: tuple[int, ...]
    indices: Indices
    values: np.ndarray
    fill: Any = 0
    home: tuple[str, Any] | None = None  # the backend and the device


class SparseFormat(NamedTuple):
    recognises: Callable[[Any], bool]
    stored: Callable[[Any], Entries]
    like: Callable[[Any, Indices, np.ndarray, Any], Any]  # only pydata's fill can be other than 0


def _is_scipy(array: Any) -> bool:
    return package_of(array) == "scipy" and hasattr(array, "nnz")


def _from_scipy(array: Any) -> Entries:
    if array.format == "dia":  # its tocoo() drops stored zeros
        places = type(array)(
            (1 + np.arange(array.data.size).reshape(array.data.shape), array.offsets), array.shape
        ).tocoo()
        return Entries(array.shape, (places.row, places.col), array.data.ravel()[places.data - 1])
    listed = array.tocoo()
    return Entries(
        array.shape, getattr(listed, "coords", None) or (listed.row, listed.col), listed.data
    )


def _like_scipy(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    listed = type(original.tocoo())((values, tuple(indices)), shape=original.shape)
    return listed.asformat(original.format)


def _from_pydata(array: Any) -> Entries:
    listed = array.asformat("coo")
    return Entries(array.shape, list(listed.coords), listed.data, listed.fill_value)


def _like_pydata(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    import sparse

    return sparse.COO(np.array(indices), values, original.shape, fill_value=fill).asformat(
        original.format
    )


def _from_torch(array: Any) -> Entries:
    merged = array.detach().to_sparse_coo().coalesce()
    if merged.dense_dim():
        raise ValueError("Hybrid sparse tensors are not supported. Make every mode sparse.")
    return Entries(
        tuple(array.shape),
        list(to_host(merged.indices(), np.int64)),
        to_host(merged.values(), None),
        home=("pytorch", array.device),
    )


def _like_torch(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    import torch

    tensor = torch.sparse_coo_tensor(
        np.array(indices), values, original.shape, check_invariants=False
    )
    return tensor.to(original.device).coalesce()


def _from_jax(array: Any) -> Entries:
    if type(array).__name__ != "BCOO" or array.n_batch or array.n_dense:
        raise ValueError("A sparse JAX array must be a BCOO in which every mode is sparse.")
    indices = to_host(array.indices, np.int64)
    real = (indices < array.shape).all(axis=1)  # padding lies out of bounds
    home = ("jax", ops_of(array.data).device(array.data))
    return Entries(array.shape, list(indices[real].T), to_host(array.data, None)[real], home=home)


def _like_jax(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    return type(original)((values, np.transpose(indices)), shape=original.shape)


def _from_pyttb(array: Any) -> Entries:
    indices = np.reshape(array.subs, (-1, len(array.shape))).astype(np.int64)
    return Entries(array.shape, list(indices.T), np.ravel(array.vals))


def _like_pyttb(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    return type(original)(np.transpose(indices), values[:, None], original.shape)


def _is_sparse_table(value: Any) -> bool:
    """Tell whether all columns of a pandas table are sparse, and agree in what they leave out."""
    if package_of(value) != "pandas" or not hasattr(value, "columns"):
        return False
    fills = {str(getattr(dtype, "fill_value", None)) for dtype in set(value.dtypes)}
    return bool(fills) and (fills <= {"0", "0.0", "False"} or fills == {"nan"})


def _from_table(table: Any) -> Entries:
    arrays = [column.array for _, column in table.items()]
    rows = [array.sp_index.to_int_index().indices for array in arrays]
    columns = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    values = np.concatenate([array.sp_values for array in arrays])
    return Entries(table.shape, [np.concatenate(rows), columns], values, arrays[0].fill_value)


def _like_table(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    import pandas
    from scipy.sparse import csc_matrix

    matrix, columns = csc_matrix((values, tuple(indices)), original.shape), {}
    for k in range(matrix.shape[1]):
        column = np.full(len(original), fill, values.dtype)
        own = slice(*matrix.indptr[k : k + 2])
        column[matrix.indices[own]] = matrix.data[own]
        columns[k] = pandas.arrays.SparseArray(column, fill_value=values.dtype.type(fill).item())
    return pandas.DataFrame(columns).set_axis(original.index).set_axis(original.columns, axis=1)


SPARSE_TABLE = SparseFormat(_is_sparse_table, _from_table, _like_table)


def _is_list_of_slices(value: Any) -> bool:
    return isinstance(value, (list, tuple)) and any(map(format_of, value[:1]))


def _from_slices(slices: Any) -> Entries:
    """Return the cells of a list that runs along the first mode, as in np.stack."""
    formats = list(map(format_of, slices))
    parts = [form.stored(item) for form, item in zip(formats, slices, strict=True) if form]
    if len(parts) < len(slices) or len({(tuple(p.shape), str(float(p.fill))) for p in parts}) > 1:
        raise ValueError(
            "In a list of sparse slices, all must be sparse, with one shape and one fill value."
        )
    first = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    rest = [np.concatenate(index) for index in zip(*(p.indices for p in parts), strict=True)]
    values = np.concatenate([part.values for part in parts])
    return Entries(
        (len(parts), *parts[0].shape), [first, *rest], values, parts[0].fill, parts[0].home
    )


def _like_slices(original: Any, indices: Indices, values: np.ndarray, fill: Any) -> Any:
    ends = np.searchsorted(indices[0], np.arange(1, len(original)))
    pieces = zip(
        original, *(np.split(array, ends) for array in (values, *indices[1:])), strict=True
    )
    return type(original)(
        form.like(item, rest, part, fill)
        for item, part, *rest in pieces
        if (form := format_of(item))
    )


_FORMATS = (
    SparseFormat(_is_scipy, _from_scipy, _like_scipy),
    SparseFormat(
        lambda a: package_of(a) == "sparse" and hasattr(a, "nnz"), _from_pydata, _like_pydata
    ),
    SparseFormat(
        lambda a: backend_of(a) == "pytorch" and "sparse" in str(a.layout), _from_torch, _like_torch
    ),
    SparseFormat(lambda a: backend_of(a) == "jax" and hasattr(a, "nse"), _from_jax, _like_jax),
    SparseFormat(
        lambda a: package_of(a) == "pyttb" and type(a).__name__ == "sptensor",
        _from_pyttb,
        _like_pyttb,
    ),
    SparseFormat(_is_list_of_slices, _from_slices, _like_slices),
)


def format_of(value: Any) -> SparseFormat | None:
    return next((form for form in _FORMATS if form.recognises(value)), None)


def read_listing(listing: Listing, mask: Listing | None, placement: Placement) -> Data:
    listing = listing if mask is None else listing.masked(mask)
    return Data(
        listed_observations(listing),
        listing.axes,
        placement,
        listing,
        listing.levels,
        listing.scale,
        listing.covariates,
    )


def completed_cells(
    data: Data, filler: Filler, with_zeros: bool = False
) -> tuple[Indices, np.ndarray]:
    """Return the completed tensor's cells in row-major order, and their values."""
    listing, shape, size = data.listing, data.shape, data.cells.size
    if listing is not None and listing.has_absent_zeros and not listing.zeros_along:
        batches: Any = [listing.keys]
    else:
        check_dense_result(shape)
        batches = (np.arange(start, min(start + _BATCH, size)) for start in range(0, size, _BATCH))
    keys, found = [], []
    for batch in batches:
        values = filler.on_host().at(data.cells, np.unravel_index(batch, shape))
        kept = (values != 0) | with_zeros
        keys.append(batch[kept])
        found.append(values[kept])
    return np.unravel_index(np.concatenate(keys), shape), np.concatenate(found)


def _listing_in(value: Any) -> Listing:
    return listing_of(value) if isinstance(value, ListedTensor) else listing_of_graph(value)


class ListedInput(Container):
    original: Listing

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(_listing_in(original), name)
        self.axes, self.levels = self.original.axes, self.original.levels
        self.scale, self.covariates = self.original.scale, self.original.covariates

    @staticmethod
    def recognises(value: Any) -> bool:
        return isinstance(value, ListedTensor) or is_graph(value)

    def read(self, mask: Any, coding: Coding) -> Data:
        observed = None if mask is None else listed_mask(mask, self.axes)
        listing = self.original.without_loops() if self.name == "tensor" else self.original
        listing = listing if observed is None else listing.masked(observed)
        return read_listing(listing.recoded(coding), None, Placement.at_home(self.original.home))

    def as_mask(self, axes: Axes) -> Any:
        return aligned_mask(self.original.recoded(SIGNS), self.axes, axes)

    def completed(self, data: Data, filler: Filler) -> Any:
        is_zero_a_value = filler.coding != SIGNS and not self.original.has_absent_zeros
        indices, values = completed_cells(data, filler, is_zero_a_value)
        kept = ~np.isin(np.ravel_multi_index(tuple(indices), data.shape), self.original.loops())
        columns = {self.axes.name(m): self.axes.ticks(m)[i[kept]] for m, i in enumerate(indices)}
        columns["value_" if "value" in columns else "value"] = values[kept]
        return table_from(columns, self.original.library)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        return ListedTensor((self.original.selected if only_listed else self.original.hiding)(keep))

    def relisted(self, data: Data, listing: Listing) -> Any:
        is_loop = np.isin(listing.keys, self.original.loops())  # every reading adds those again
        kept = replace(listing, keys=listing.keys[~is_loop], codes=listing.codes[~is_loop])
        return ListedTensor(kept.recoded(self.original.coding))

    def spanning(self, model_axes: Axes) -> Container:
        """Add the model's other slices as absent cells, since a table names only some."""
        own = self.axes
        order = model_axes.order_of(own, "The tensor", "the model")
        wider = [
            None
            if k in self.original.closed or own.labels_of(k) is None
            else model_axes.labels_of(m)
            for k, m in enumerate(order)
        ]
        shape = tuple(
            n if new is None else len(new) for n, new in zip(own.shape, wider, strict=True)
        )
        if shape == own.shape:
            return self
        axes = replace(own, shape=shape).relabelled(wider)
        rows = axes.locate(own, "The tensor", "the model")[1]
        return ListedInput(
            ListedTensor(self.original.moved(axes, list(range(len(shape))), rows)), self.name
        )


class SparseArray(Container):
    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        if (form := SPARSE_TABLE if _is_sparse_table(original) else format_of(original)) is None:
            raise TypeError(
                f"from_sparse needs a sparse array, not {type(original).__name__}. "
                f"Pass dense arrays to the fit as they are."
            )
        self._format, self._stored = form, form.stored(original)
        self.axes = Axes(tuple(map(int, self._stored.shape)))
        check_shape(self.axes.shape)

    @staticmethod
    def recognises(value: Any) -> bool:
        return format_of(value) is not None

    def listing(
        self,
        coding: Coding = SIGNS,
        mask: Listing | None = None,
        absent: Any = None,
        zero_samples: Any = "auto",
        zeros_along: Modes = None,
    ) -> Listing:
        """Return the checked cells. Values where ``mask`` is 0 need not be valid."""
        shape, (_, indices, values, fill, home) = self.axes.shape, self._stored
        if values.dtype.kind not in "biuf" or not (fill in (0, 1) or np.isnan(fill)):
            raise ValueError(
                f"A sparse array must hold 0, 1 or NaN, "
                f"but has {values.dtype} values and the fill value {fill}."
            )
        keys, cell = np.unique(np.ravel_multi_index(tuple(indices), shape), return_inverse=True)
        totals: np.ndarray = np.bincount(cell, values, len(keys))
        codes = coding.encode(
            NUMPY,
            totals > 0 if values.dtype == bool else totals,
            None
            if mask is None
            else mask.coding.decode(mask.codes_at(np.unravel_index(keys, shape))),
            lambda at: tuple(map(int, np.unravel_index(keys[at], shape))),
            are_stored=True,
        )
        along = self.axes.modes(zeros_along, "zeros_along")
        absent = coding.code_of(read_absent(absent, float(fill), along))
        return Listing.of(
            self.axes,
            keys,
            codes,
            absent,
            zero_samples=zero_samples,
            coding=coding,
            zeros_along=along,
            home=home,
        )

    def read(self, mask: Any, coding: Coding) -> Data:
        check_backend(self.original, self.name, active_ops())
        placement = Placement.at_home(self._stored.home, result_dtype(self._stored.values.dtype))
        observed = None if mask is None else listed_mask(mask, self.axes)
        return read_listing(self.listing(coding, observed), observed, placement)

    def as_mask(self, axes: Axes) -> Any:
        return aligned_mask(self.listing(), self.axes, axes)

    def completed(self, data: Data, filler: Filler) -> Any:
        return self._format.like(self.original, *completed_cells(data, filler), 0)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        listing = self.listing(data.cells.coding)
        return self.relisted(data, listing.selected(keep) if only_listed else listing.hiding(keep))

    def relisted(self, data: Data, listing: Listing) -> Any:
        values, dtype = listing.values_at(listing.indices()), self._stored.values.dtype
        values = values.astype(result_dtype(dtype) if np.isnan(values).any() else dtype)
        return self._format.like(self.original, listing.indices(), values, self._stored.fill)


def _read_again(old: Listing, absent: Any, zero_samples: Any, zeros_along: Modes) -> Listing:
    along = old.axes.modes(zeros_along, "zeros_along")
    along = old.zeros_along if absent is None and zeros_along is None else along
    fill = np.nan if old.absent == MISSING else float(old.coding.decode(old.absent))
    code = old.coding.code_of(read_absent(absent, fill, along))
    new = replace(old, absent=code, may_omit_zeros=old.may_omit_zeros and absent is None)
    return replace(new, zero_samples=zero_samples, zeros_along=along).checked()


def from_sparse(
    array: HasShape | Sequence[HasShape],
    *,
    absent: str | float | None = None,
    zero_samples: int | str = "auto",
    zeros_along: Modes = None,
) -> ListedTensor:
    """Say how to read a sparse array. Without these options it can be passed as it is.

    Parameters
    ----------
    array : sparse array
        Of SciPy, pydata sparse, PyTorch, JAX or pyttb, or a list of sparse slices along the
        first mode. Stored values are numbers or NaN. Repeated cells add up. A
        :class:`ListedTensor`, such as a fetched graph, or a graph of NetworkX or igraph is read
        again with the new options.
    absent : {"zero", "missing"}, optional
        What cells that are not stored are. By default they have the array's fill value,
        usually zero. With "missing", stored zeros are the observed zeros.
    zero_samples : "auto", "all" or int
        Where absent cells are zeros: "all" makes every sum exact, at a cost in proportion
        to all cells. A number uses the ones and a weighted sample of that many zeros.
        "auto" is "all" up to 100 million cells, and beyond that twice the number of
        ones, or a million if that is more.
    zeros_along : mode or list of modes, optional
        An absent cell is a zero only if a fibre through it, along one of these modes, holds a
        one. Other absent cells are missing. For a knowledge graph, name the head and the tail.
        The fitted probabilities then hold given that the fibre has a one.

    Returns
    -------
    ListedTensor

    Examples
    --------
    >>> from scipy.sparse import coo_matrix
    >>> tlog.from_sparse(coo_matrix(([1, 0], ([0, 1], [0, 2]))), absent="missing")
    ListedTensor of 2 (mode 0) x 3 (mode 1): 1 ones, 1 zeros, 4 missing
    """
    if ListedInput.recognises(array):
        return ListedTensor(_read_again(_listing_in(array), absent, zero_samples, zeros_along))
    source = SparseArray(array, "array")
    source.axes = table_axes(array) if _is_sparse_table(array) else source.axes
    return ListedTensor(source.listing(REALS, None, absent, zero_samples, zeros_along).compacted())
