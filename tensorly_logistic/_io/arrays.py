"""Read arrays: a backend's, NumPy's and Dask's, and the labelled ones of xarray and AnnData."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from .._cells.dense import dense_observations
from .._cells.distributed import Distributed
from .._cells.listing import CellFilter, Listing
from .._families.base import Coding
from .._util.backend import (
    NUMPY,
    Ops,
    Placement,
    active_ops,
    backend_of,
    check_backend,
    result_dtype,
    to_host,
)
from .._util.checks import package_of
from .._util.frames import labelled_axes
from .._util.labels import Axes, label_array
from .._util.words import parsed
from .container import (
    Container,
    Data,
    Filler,
    Values,
    aligned_mask,
    checked_shape,
    dense_mask,
    open_with,
)
from .sparse import SparseArray, format_of


def _holds_masked(value: Any) -> bool:
    if not isinstance(value, (list, tuple)):
        return isinstance(value, np.ma.MaskedArray)
    kinds = set(map(type, value))
    nested = any(issubclass(kind, (list, tuple, np.ma.MaskedArray)) for kind in kinds)
    return nested and any(map(_holds_masked, value))


def _stacked(value: Any) -> np.ndarray:
    """Return an array which, unlike np.asarray's, keeps the masks of the arrays in a list."""
    if isinstance(value, (list, tuple)):
        return (
            np.ma.stack(list(map(_stacked, value))) if _holds_masked(value) else np.asarray(value)
        )
    return value if isinstance(value, (np.ma.MaskedArray, np.memmap)) else np.asarray(value)


def _numeric(value: Any, name: str) -> np.ndarray:
    # NumPy would walk through any other object that has a length, which can take minutes.
    if not isinstance(value, (list, tuple, range, int, float)) and not hasattr(value, "__array__"):
        raise TypeError(
            f"{name} must be an array, a table, a graph or a sparse array, not "
            f"{type(value).__module__}.{type(value).__name__}. Convert it to a NumPy array."
        )
    try:
        values = _stacked(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of 0 and 1. {error}") from None
    if values.dtype.name == "bfloat16":
        return values.astype(np.float32)
    if values.dtype.kind in "OUST":
        numbers = parsed(values, name)
        return np.ma.array(numbers, mask=np.ma.getmask(values)) if np.ma.isMA(values) else numbers
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold 0 and 1 as numbers or booleans, not {values.dtype}.")
    return values


class HostArray(Container):
    """This reads what no backend owns. NumPy sweeps it, whichever backend is active."""

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        self._ops, self._values = self._open()
        if "complex" in self._ops.dtype(self._values):
            raise ValueError(f"{name} must hold 0 and 1 as real numbers, but is complex.")
        self.axes = Axes(tuple(self._values.shape))

    def _open(self) -> tuple[Ops, Any]:
        return NUMPY, _numeric(self.original, self.name)

    @staticmethod
    def recognises(value: Any) -> bool:
        return True

    def read(self, mask: Any, coding: Coding) -> Data:
        ops, values = self._ops, self._values
        placement = Placement(active_ops(), result_dtype(ops.dtype(values)), ops.device(values))
        observed = None if mask is None else dense_mask(mask, ops, values)
        return Data(
            dense_observations(coding, ops, values, observed, placement.dtype), self.axes, placement
        )

    def as_mask(self, axes: Axes) -> Any:
        return checked_shape(self._values, axes)

    def holding(self, data: Data, values: Values) -> Any:
        if isinstance(self.original, np.ma.MaskedArray):
            return np.ma.masked_invalid(values.on_host().whole(data.cells))
        return super().holding(data, values)


class BackendArray(HostArray):
    """This reads an array of the active backend, which sweeps it on its own device."""

    @staticmethod
    def recognises(value: Any) -> bool:
        return backend_of(value) is not None and not isinstance(
            value, (np.ma.MaskedArray, np.memmap)
        )

    def _open(self) -> tuple[Ops, Any]:
        # A NumPy mask serves every backend.
        ops = (
            NUMPY if self.name == "mask" and backend_of(self.original) == "numpy" else active_ops()
        )
        check_backend(self.original, self.name, ops)
        if ops is NUMPY:
            return super()._open()
        values = self.original
        if type(values).__name__ == "MaskedTensor":  # torch.masked
            data = values.get_data()
            values = data if data.is_floating_point() else data.float()
            values = values.masked_fill(
                ~self.original.get_mask(), np.nan if self.name == "tensor" else 0
            )
        return ops, ops.detach(values)


class PyttbTensor(HostArray):
    @staticmethod
    def recognises(value: Any) -> bool:
        return package_of(value) == "pyttb"

    def _open(self) -> tuple[Ops, Any]:
        if (kind := type(self.original).__name__) != "tensor":
            raise TypeError(
                f"{self.name} is a pyttb {kind}. Pass a pyttb tensor or sptensor, such as the "
                "result of its to_tensor()."
            )
        return NUMPY, _numeric(self.original.data, self.name)

    def holding(self, data: Data, values: Values) -> Any:
        return type(self.original)(values.on_host().whole(data.cells))


class DaskArray(Container):
    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        if (
            not hasattr(original, "chunks")
            or np.isnan(original.size)
            or original.dtype.kind not in "biuf"
        ):
            raise ValueError(
                "Dask input must be a numeric array with known chunk sizes. See its astype and "
                "compute_chunk_sizes."
            )
        if format_of(import_module("dask.array.utils").meta_from_array(original)):
            raise ValueError(
                "Dask arrays of sparse chunks are not supported. Pass array.compute()."
            )
        self.axes = Axes(tuple(original.shape))

    @staticmethod
    def recognises(value: Any) -> bool:
        return package_of(value) == "dask"

    def read(self, mask: Any, coding: Coding) -> Data:
        if mask is not None and not self.recognises(mask):
            mask = dense_mask(mask, NUMPY, None)
        self._cells = Distributed.from_array(self.original, mask, coding)
        return Data(
            self._cells, self.axes, Placement(active_ops(), result_dtype(self.original.dtype))
        )

    def as_mask(self, axes: Axes) -> Any:
        return checked_shape(self.original, axes)

    def holding(self, data: Data, values: Values) -> Any:
        return self._cells.map_chunks(values.on_host().in_box, values.placement.dtype)


class Labelled(Container):
    """This puts labels around an array, which another container reads."""

    _inner: Container

    def read(self, mask: Any, coding: Coding) -> Data:
        return replace(
            self._inner.read(mask, coding),
            axes=self.axes,
            levels=self.levels,
            scale=self.scale,
            columns=self.columns,
        )

    def as_mask(self, axes: Axes) -> Any:
        return aligned_mask(self._inner.as_mask(self._inner.axes), self.axes, axes)

    @abstractmethod
    def _with_labels(self, values: Any) -> Any: ...

    def completed(self, data: Data, filler: Filler) -> Any:
        return self._with_labels(self._inner.completed(data, filler.on_host()))

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        on_host = replace(data, placement=Placement(NUMPY, data.placement.dtype))
        return self._with_labels(self._inner.part(on_host, keep, only_listed))

    def relisted(self, data: Data, listing: Listing) -> Any:
        on_host = replace(data, placement=Placement(NUMPY, data.placement.dtype))
        return self._with_labels(self._inner.relisted(on_host, listing))


class DataArray(Labelled):
    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        if not hasattr(original, "variable"):
            raise TypeError(
                "Pass one DataArray, such as dataset['name'] or dataset.to_dataarray()."
            )
        indexes, dims, values = original.indexes, tuple(original.dims), original.data
        labels = tuple(label_array(indexes[d]) if d in indexes else None for d in dims)
        self.axes = Axes(original.shape, dims, labels)
        values = values if backend_of(values) in (None, "numpy") else to_host(values, None)
        self._inner = open_with((DaskArray, SparseArray, HostArray), values, name)

    @staticmethod
    def recognises(value: Any) -> bool:
        return package_of(value) == "xarray"

    def _with_labels(self, values: Any) -> Any:
        return self.original.copy(data=values)


class AnnData(Labelled):
    """This reads the matrix ``X``, with the names of its observations and variables."""

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        if getattr(original, "X", None) is None:
            raise TypeError(f"{name} must be an AnnData whose X holds the values. Put them there.")
        values = original.X
        values = values.to_memory() if hasattr(values, "to_memory") else values  # from a file
        self.axes = labelled_axes((original.obs_names, original.var_names))
        self._inner = open_with((DaskArray, SparseArray, HostArray), values, name)

    @staticmethod
    def recognises(value: Any) -> bool:
        return package_of(value) == "anndata"

    def _with_labels(self, values: Any) -> Any:
        twin = self.original.to_memory(copy=True)
        twin.X = None  # or the new values would be written into the old array's type
        twin.X = values
        return twin
