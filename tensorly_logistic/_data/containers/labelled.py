"""Read xarray's DataArrays, and tables with a column for each slice."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._families.codings import Coding
from ..._labels.axes import Axes
from ..._labels.keys import label_array
from ..._util.backend import NUMPY, Placement, backend_of, to_host
from ..._util.checks import package_of
from ..._util.notices import warn
from ...exceptions import LabelWarning
from ..cells.listed import CellFilter
from ..tables.column_types import ColumnType, column_numbers, column_type
from ..tables.columns import Frame, as_categories, table_from
from ..tables.words import numbers_from
from .arrays import HostArray
from .container import Container, Data, Filler, open_with
from .dask_arrays import DaskArray
from .masks import aligned_mask
from .sparse_arrays import SparseArray

# What pandas, polars, Arrow and R call a saved index when they read it back.
_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1|_duplicated_\d+")
_LIKELY_INDEX = re.compile(r"index|level_\d+|row_?(nr|names?|id)?|id|x", re.IGNORECASE)
_FEWEST_ROWS = 3  # fewer values are all different by chance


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
