"""Match the rows of a user's table or array to the entities of a mode."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._labels.keys import label_array, label_keys, label_text
from ..._util.checks import is_integer, package_of
from ..._util.notices import warn
from ...exceptions import LabelWarning
from ..tables.columns import Frame


def as_frame(value: Any) -> Frame | None:
    """Return a table, a Series or a DataArray as a frame, and None for anything else."""
    if package_of(value) == "xarray":
        value = value.to_dataframe() if hasattr(value, "data_vars") else value.to_pandas()
    if package_of(value) == "pandas" and hasattr(value, "to_frame") and hasattr(value, "index"):
        value = value.to_frame()
    return Frame(value) if Frame.recognises(value) else None


def column_items(frame: Frame, position: int) -> np.ndarray:
    """Return a column's labels, with None where it is empty."""
    column = frame.column(position)
    return (column.with_empty_as_item() if np.any(column.codes < 0) else column).items[column.codes]


@dataclass(frozen=True)
class Entities:
    """These are the slices of a mode that an option describes."""

    size: int
    labels: np.ndarray | None
    dims: tuple[Any, ...]  # the names of the mode, and of those tied to it
    what: str  # the option, for errors
    n_before: int = 0  # entities that a model has already, whose rows an array may include

    def by_position(self, length: int) -> np.ndarray:
        if length not in (self.size, self.n_before + self.size):
            raise ValueError(
                f"{self.what} has {length} rows, but there are {self.size} entities. Give a row "
                "for each in their order, or a table whose index holds their labels."
            )
        return np.arange(length - self.size, length)

    def by_label(self, labels: np.ndarray) -> np.ndarray:
        """Return each entity's position among the labels, or -1 if it has none."""
        keys = label_keys(labels)
        if len(places := {key: row for row, key in enumerate(keys)}) < len(keys):
            twice = next(key for row, key in enumerate(keys) if places[key] != row)
            raise ValueError(f"{self.what} has the label {twice!r} twice. Drop the duplicates.")
        rows = np.array([places.get(key, -1) for key in self._keys])
        if rows.max() < 0:
            raise ValueError(
                f"{self.what} has no label in common with the tensor: it has {keys[:3]}, and the "
                f"tensor {self._keys[:3]}. Put the labels in its index or in a column named "
                "after the mode, in the same type. To match by position, pass an array."
            )
        return rows

    @property
    def _keys(self) -> list[Any]:
        return list(range(self.size)) if self.labels is None else label_keys(self.labels)

    def _key_column(self, frame: Frame) -> int | None:
        """Return the column of labels: one named after the mode, or the best match of its texts."""
        if named := [k for k, name in enumerate(frame.names) if name in self.dims]:
            return named[0]
        own, best = set(self._keys), (0, None)
        for position in range(len(frame.names)):
            found = label_keys(frame.column(position).items)
            is_id = len(found) == frame.n_rows and all(map(is_integer, found)) and own <= set(found)
            if is_id or isinstance(next(iter(found), None), str):
                best = max(best, (len(own & set(found)), position), key=lambda pair: pair[0])  # type: ignore[assignment]
        return best[1]

    def in_frame(self, frame: Frame) -> tuple[np.ndarray, list[int]]:
        """Return each entity's row or -1, and the columns that do not hold the labels."""
        columns = list(range(len(frame.names)))
        index = np.arange(frame.n_rows) if frame.index is None else label_array(frame.index)
        is_numbered = label_keys(index) == list(range(frame.n_rows))
        if self.labels is None:
            is_shuffled = set(label_keys(index)) == set(range(self.size)) and not is_numbered
            return self.by_label(index) if is_shuffled else self.by_position(len(index)), columns
        has_index = not is_numbered and bool(set(label_keys(index)) & set(self._keys))
        if not has_index and (key := self._key_column(frame)) is not None:
            return self.by_label(column_items(frame, key)), [k for k in columns if k != key]
        if is_numbered and not set(self._keys) <= set(range(frame.n_rows)):
            index = np.array([f"row {k}" for k in index])  # row numbers are no labels
        return self.by_label(index), [k for k in columns if frame.names[k] not in self.dims]

    def warn_of_lacking(self, rows: np.ndarray) -> None:
        if len(lacking := np.flatnonzero(rows < 0)):
            names = ", ".join(label_text(self._keys[k]) for k in lacking[:5])
            more = f" and {len(lacking) - 5} more" * (len(lacking) > 5)
            warn(f"{self.what} has no row for {names}{more}, which count as missing.", LabelWarning)
