"""Read xarray's DataArrays, and tables with a column for each slice."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ..._families.codings import Coding
from ..._labels.axes import Axes
from ..._labels.keys import label_array
from ..._util.backend import NUMPY, Placement, backend_of, to_host
from ..._util.checks import package_of
from ..cells.listed import CellFilter
from ..tables.columns import Frame, as_categories, table_from
from ..tables.index_columns import check_no_index_column
from .arrays import HostArray
from .container import Container, Data, Filler, open_with
from .dask_arrays import DaskArray
from .masks import aligned_mask
from .sparse_arrays import SparseArray


class _Labelled(Container):
    """This puts labels around an array, which another container reads."""

    _inner: Container

    def read(self, mask: Any, coding: Coding) -> Data:
        return replace(
            self._inner.read(mask, coding), axes=self.axes, levels=self.levels, scale=self.scale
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
        self._inner = HostArray(self._values(), name)
        shape = self._inner.axes.shape
        check_no_index_column(frame.names, self._inner.original)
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

    def _values(self) -> np.ndarray:
        frame = self._frame
        if (plain := frame.plain_matrix()) is not None:
            return plain
        columns = [frame.numbers(position, self._refuse) for position in range(len(frame.names))]
        levels = {frame.levels(position) for position in range(len(frame.names))}
        if len(levels) > 1:
            raise ValueError("Columns of ordered categories must all have the same categories.")
        self.levels = min(levels, default=())
        scales = [frame.scale(position) for position in range(len(frame.names))]
        self.scale = tuple(sorted(set().union(*scales))) if all(scales) else ()
        return np.transpose(columns) if columns else np.empty((frame.n_rows, 0))

    @staticmethod
    def _refuse(place: str) -> ValueError:
        return ValueError(
            f"{place} A table is read as a matrix of numbers. Move a column of labels "
            "to the index, or drop it. If each row is one cell, use from_table."
        )

    def _with_labels(self, values: Any) -> Any:
        frame = self._frame
        if frame.index is None:
            return table_from(dict(zip(frame.names, values.T, strict=True)), frame.library)
        return type(self.original)(values, index=frame.index, columns=self.original.columns)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        numbers = super().part(data, keep)
        return as_categories(numbers, self.levels) if self.levels else numbers
