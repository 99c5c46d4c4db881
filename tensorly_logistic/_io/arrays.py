"""Read dense arrays and wide tables: a backend's, NumPy's, Dask's, xarray's and data frames."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from .._cells.dense import dense_observations
from .._cells.distributed import Distributed
from .._cells.listing import CellFilter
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
from .._util.checks import package_of, warn
from .._util.frames import Frame, advice_on, as_categories, numbers_from, table_from
from .._util.labels import Axes, label_array
from ..exceptions import LabelWarning
from .columns import ColumnType, column_numbers, column_type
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

# What pandas, polars, Arrow and R call a saved index when they read it back.
_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1|_duplicated_\d+")
_LIKELY_INDEX = re.compile(r"index|level_\d+|row_?(nr|names?|id)?|id|x", re.IGNORECASE)
_FEWEST_ROWS = 3  # fewer values are all different by chance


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


def _from_words(values: np.ndarray, name: str) -> np.ndarray:
    items = values.ravel().tolist()  # a masked cell becomes None
    numbers = numbers_from(items)
    if None in numbers:
        first = numbers.index(None)
        index = tuple(map(int, np.unravel_index(first, values.shape)))
        raise ValueError(f"{name} has {items[first]!r} at index {index}. {advice_on(items[first])}")
    return np.reshape(np.array(numbers, float), values.shape)


def _numeric(value: Any, name: str) -> np.ndarray:
    try:
        values = _stacked(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of 0 and 1. {error}") from None
    if values.ndim == 0 and values.dtype == object:
        raise TypeError(
            f"{name} must be an array, a table or a sparse array, not "
            f"{type(value).__module__}.{type(value).__name__}. Convert it to a NumPy array."
        )
    if values.dtype.name == "bfloat16":
        return values.astype(np.float32)
    if values.dtype.kind in "OUST":
        numbers = _from_words(values, name)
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


class _Labelled(Container):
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


class DataArray(_Labelled):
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


class WideTable(_Labelled):
    """This reads a matrix whose columns have names. Only pandas also labels the rows."""

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        self._frame = frame = Frame(original)
        shape = frame.n_rows, len(frame.names)
        if frame.index is None:
            self.axes = Axes(shape, None, (None, label_array(frame.names)))
        else:
            indexes = (frame.index, original.columns)
            names = tuple(index.name for index in indexes)
            named = None not in names and names[0] != names[1]
            self.axes = Axes(shape, names if named else None, tuple(map(label_array, indexes)))

    @staticmethod
    def recognises(value: Any) -> bool:
        return Frame.recognises(value)

    @cached_property
    def _inner(self) -> Container:  # type: ignore[override]
        """The values are read on demand, since a family may ask for them column by column."""
        inner = HostArray(self._matrix[0], self.name)
        check_no_index_column(self._frame.names, inner.original)
        return inner

    @property
    def levels(self) -> tuple[Any, ...]:  # type: ignore[override]
        return self._matrix[1]

    @property
    def scale(self) -> tuple[float, ...]:  # type: ignore[override]
        return self._matrix[2]

    @cached_property
    def _matrix(self) -> tuple[np.ndarray, tuple[Any, ...], tuple[float, ...]]:
        """Return the values, their levels and their scale."""
        frame = self._frame
        if (plain := frame.plain_matrix()) is not None:
            return plain, (), ()
        columns = [frame.numbers(position, self._refuse) for position in range(len(frame.names))]
        levels = {frame.levels(position) for position in range(len(frame.names))}
        if len(levels) > 1:
            raise ValueError(
                "Columns of ordered categories must all have the same categories, unless each "
                "column has its own family. For that, use generalized_parafac with family='auto'."
            )
        scales = [frame.scale(position) for position in range(len(frame.names))]
        scale = tuple(sorted(set().union(*scales))) if all(scales) else ()
        values = np.transpose(columns) if columns else np.empty((frame.n_rows, 0))
        return values, min(levels, default=()), scale

    def by_column(self, types: Sequence[ColumnType | str]) -> Container:
        return TypedTable(self, types)

    @staticmethod
    def _refuse(place: str) -> ValueError:
        return ValueError(
            f"{place} A table is read as a matrix of numbers. Move a column of labels "
            "to the index, or drop it. If each row is one cell, use from_table. For columns of "
            "several kinds, use generalized_parafac with family='auto'."
        )

    def _with_labels(self, values: Any) -> Any:
        frame = self._frame
        if frame.index is None:
            return table_from(dict(zip(frame.names, values.T, strict=True)), frame.library)
        return type(self.original)(values, index=frame.index, columns=self.original.columns)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        numbers = super().part(data, keep)
        return as_categories(numbers, self.levels) if self.levels else numbers


class TypedTable(WideTable):
    """This reads each column of a table by a type of its own, and gives it back in that."""

    def __init__(self, table: WideTable, types: Sequence[ColumnType | str]) -> None:
        vars(self).update({k: vars(table)[k] for k in ("original", "name", "axes", "_frame")})
        self.columns = tuple(
            column_type(self._frame, k, each) if isinstance(each, str) else each
            for k, each in enumerate(types)
        )

    @cached_property
    def _matrix(self) -> tuple[np.ndarray, tuple[Any, ...], tuple[float, ...]]:
        columns = (column_numbers(self._frame, k, t.categories) for k, t in enumerate(self.columns))
        return np.column_stack(list(columns)), (), ()

    def _items(self, position: int, numbers: np.ndarray) -> list[Any]:
        """Return the column's own items for these numbers, unless some lie between those."""
        categories = self.columns[position].categories
        items = self._frame.column(position).items.tolist()
        known: dict[Any, Any] = dict(enumerate(categories))
        known = known or dict(zip(numbers_from(items), items, strict=True))
        is_known = known.keys() >= set(numbers[~np.isnan(numbers)].tolist())
        return [None if x != x else known[x] if is_known else x for x in numbers.tolist()]

    def _with_labels(self, values: Any) -> Any:
        return self._frame.with_columns([self._items(*pair) for pair in enumerate(values.T)])

    def completed(self, data: Data, filler: Filler) -> Any:
        values = self._inner.completed(data, filler.on_host())
        are_whole = [not self._frame.holds_fractions(k) for k in range(values.shape[1])]
        if filler.threshold is not None:
            values[:, are_whole] = np.rint(values[:, are_whole])
        return self._with_labels(values)


def check_no_index_column(names: Sequence[Any], values: np.ndarray) -> None:
    """Refuse a saved index, and warn of a column that has an id's name and values."""
    for position, name in enumerate(names):
        if not isinstance(name, str) or len(values) < _FEWEST_ROWS:
            continue
        if not ((is_saved := _SAVED_INDEX.fullmatch(name)) or _LIKELY_INDEX.fullmatch(name)):
            continue
        column = np.asarray(values[:, position], float)
        if np.any(np.round(column) != column) or len(np.unique(column)) < len(column):
            continue
        message = (
            f"The column {name!r} seems to number the rows, but a table is read as a matrix of "
            "values. Drop it or make it the index, as with read_csv's index_col=0. If it holds "
            "data, rename it."
        )
        if is_saved:
            raise ValueError(message)
        warn(message, LabelWarning)
