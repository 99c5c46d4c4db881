"""Take the stored cells from each library's sparse arrays, and make such arrays from cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.boxes import Indices
from ..._util.backend import backend_of, ops_of, to_host
from ..._util.checks import package_of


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
