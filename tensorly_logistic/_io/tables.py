"""Read wide tables, which have a row for each entity: as one matrix, or column by column."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._cells.listing import CellFilter, Listing
from .._families.base import Coding
from .._families.mixed import unit_of
from .._util.backend import (
    NUMPY,
)
from .._util.frames import Frame, as_categories, table_axes, table_from
from .._util.labels import Axes, label_array
from .._util.words import numbers_from
from .arrays import HostArray, Labelled
from .columns import ColumnType, column_numbers, column_type, refuse_ids, refuse_totals
from .container import (
    Container,
    Data,
    Filler,
    dense_mask,
)
from .sparse import SPARSE_TABLE, SparseArray


class WideTable(Labelled):
    """This reads a matrix whose columns have names. Only pandas also labels the rows."""

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        self._frame = frame = Frame(original)
        shape = frame.n_rows, len(frame.names)
        if frame.index is None:
            self.axes = Axes(shape, None, (None, label_array(frame.names)))
        else:
            self.axes = table_axes(original)

    @staticmethod
    def recognises(value: Any) -> bool:
        return Frame.recognises(value)

    @cached_property
    def _inner(self) -> Container:  # type: ignore[override]
        """The values are read on demand, since a family may ask for them column by column."""
        inner = HostArray(self._matrix[0], self.name)
        if self.name == "tensor":
            self._refuse_non_data(inner.original)
        else:
            refuse_ids(self._frame.names, inner.original, are_declared=True)
        return inner

    def _refuse_non_data(self, values: np.ndarray) -> None:
        refuse_ids(self._frame.names, values, are_declared=False)
        refuse_totals(self._frame, values)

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

    def relisted(self, data: Data, listing: Listing) -> Any:
        numbers = super().relisted(data, listing)
        return as_categories(numbers, self.levels) if self.levels else numbers


class SparseTable(WideTable):
    """This reads a pandas table of sparse columns by the cells that they list."""

    levels, scale = (), ()

    @staticmethod
    def recognises(value: Any) -> bool:
        return SPARSE_TABLE.recognises(value)

    @cached_property
    def _inner(self) -> Container:  # type: ignore[override]
        return SparseArray(self.original, self.name)

    def _with_labels(self, values: Any) -> Any:
        return values


class TypedTable(WideTable):
    """This reads each column of a table by a type of its own, and gives it back in that.

    A categorical column becomes a slice of 0s and 1s for each of its values.
    """

    def __init__(self, table: WideTable, types: Sequence[ColumnType | str]) -> None:
        vars(self).update({k: vars(table)[k] for k in ("original", "name", "_frame")})
        frame, self._table_axes = self._frame, table.mask_axes
        self._types = [
            column_type(frame, k, each) if isinstance(each, str) else each
            for k, each in enumerate(types)
        ]
        slices = list(map(ColumnType.slices, self._types, frame.names))
        self.columns = tuple(each for own in slices for each in own)
        self._sources = np.repeat(np.arange(len(slices)), list(map(len, slices)))
        self.axes = self._table_axes
        if len(self.columns) > len(slices):
            labels = map(ColumnType.label, self.columns, label_array(frame.names)[self._sources])
            self.axes = Axes(
                (frame.n_rows, len(self.columns)),
                self.axes.dims,
                (self.axes.labels_of(0), label_array(list(labels))),
            )

    @property
    def mask_axes(self) -> Axes:
        return self._table_axes

    def read(self, mask: Any, coding: Coding) -> Data:
        by_slice = None if mask is None else dense_mask(mask, NUMPY, None)[:, self._sources]
        return super().read(by_slice, coding)

    @cached_property
    def _by_column(self) -> np.ndarray:
        """This has each column's numbers, or its positions among its categories."""
        columns = (column_numbers(self._frame, k, t.categories) for k, t in enumerate(self._types))
        return np.column_stack(list(columns))

    @cached_property
    def _matrix(self) -> tuple[np.ndarray, tuple[Any, ...], tuple[float, ...]]:
        values = self._by_column[:, self._sources]
        places = np.arange(len(self._sources)) - np.searchsorted(self._sources, self._sources)
        is_choice = np.array([bool(each.choice) for each in self.columns])
        return np.where(is_choice & ~np.isnan(values), values == places, values), (), ()

    def _refuse_non_data(self, values: np.ndarray) -> None:
        refuse_ids(self._frame.names, self._by_column, are_declared=True)
        low, span = np.transpose([unit_of(each.categories) for each in self._types])
        are_numbers = [None not in numbers_from(each.categories) for each in self._types]
        refuse_totals(self._frame, np.where(are_numbers, low + span * self._by_column, np.nan))

    def _likeliest(self, values: np.ndarray) -> np.ndarray:
        """Return values by slice as values by column, with the likeliest of each's categories."""
        blocks = np.split(values, 1 + np.flatnonzero(np.diff(self._sources)), axis=1)
        columns = [
            block[:, 0] if block.shape[1] == 1 else block.argmax(axis=1) + 0 * block[:, 0]
            for block in blocks
        ]
        return np.column_stack(columns)

    def _items(self, position: int, numbers: np.ndarray) -> list[Any]:
        """Return the column's own items for these numbers, unless some lie between those."""
        categories, (items, codes, _) = (
            self._types[position].categories,
            self._frame.column(position),
        )
        own = items.tolist()
        known: dict[Any, Any] = dict(enumerate(categories))
        known = known or dict(zip(numbers_from(own), own, strict=True))
        if not known.keys() >= set(numbers[~np.isnan(numbers)].tolist()):
            low, span = unit_of(categories)
            return [None if x != x else low + span * x for x in numbers.tolist()]
        rows = zip(numbers.tolist(), self._by_column[:, position], codes, strict=True)
        return [None if x != x else own[code] if x == old else known[x] for x, old, code in rows]

    def _from_columns(self, values: np.ndarray) -> Any:
        return self._frame.with_columns([self._items(*pair) for pair in enumerate(values.T)])

    def _with_labels(self, values: Any) -> Any:
        return self._from_columns(self._likeliest(values))

    def completed(self, data: Data, filler: Filler) -> Any:
        values = self._likeliest(self._inner.completed(data, filler.on_host()))
        are_whole = [not self._frame.holds_fractions(k) for k in range(values.shape[1])]
        if filler.threshold is not None:
            values[:, are_whole] = np.rint(values[:, are_whole])
        return self._from_columns(values)
