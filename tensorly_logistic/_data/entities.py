"""One rule finds a mode's entities in what users give for them, whichever the option.

1. A column or an index that is named after the mode holds the labels.
2. Otherwise they are in the index or the column of ids that has the most of them.
3. Row numbers serve only where nothing else does.

Readings of equal standing must agree. Beside a tensor without labels, rows go by position.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._labels.axes import Axes
from .._labels.keys import label_array, label_key, label_keys, label_text
from .._util.checks import is_integer, package_of
from .._util.notices import warn
from ..exceptions import LabelWarning
from .tables.columns import Frame

_NAME_OF_IDS = re.compile(r"(.*[_ .])?id", re.IGNORECASE)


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


def key_text(key: Any) -> str:
    """Return a label as a file would spell it, whichever type a reader has since given it."""
    text = label_text(int(key) if isinstance(key, float) and key.is_integer() else key)
    return text.strip().removesuffix(" 00:00:00")


class _Reading(NamedTuple):
    """This is one place in which the labels might be."""

    source: str
    keys: list[Any]
    is_named: bool  # after the mode
    column: int | None = None

    @property
    def has_integers(self) -> bool:
        known = (key for key in self.keys if key is not None)
        return all(is_integer(k) or (isinstance(k, float) and k.is_integer()) for k in known)

    @property
    def is_numbering(self) -> bool:
        return self.column is None and self.keys == list(range(len(self.keys)))


@dataclass(frozen=True)
class Entities:
    """These are the slices of a mode that an option describes."""

    size: int
    labels: np.ndarray | None
    dims: tuple[Any, ...]  # the names of the mode, and of those tied to it
    what: str  # the option, for errors
    n_before: int = 0  # entities that a model has already, whose rows an array may include
    needed: tuple[str, ...] = ()  # columns that a model uses, even if they repeat the labels

    @classmethod
    def of(cls, axes: Axes, group: Sequence[int], what: str, n_before: int = 0) -> Entities:
        labels, size = axes.labels_of(group[0]), axes.shape[group[0]] - n_before
        dims = tuple(axes.dims[mode] for mode in group) if axes.dims else ()
        return cls(size, None if labels is None else labels[n_before:], dims, what, n_before)

    @property
    def _keys(self) -> list[Any]:
        return list(range(self.size)) if self.labels is None else label_keys(self.labels)

    def by_position(self, length: int) -> np.ndarray:
        if length not in (self.size, self.n_before + self.size):
            raise ValueError(
                f"{self.what} has {length} rows, but there are {self.size} entities. Give a row "
                "for each in their order, or a table whose index holds their labels."
            )
        return np.arange(length - self.size, length)

    def _rows(self, keys: list[Any]) -> np.ndarray:
        """Return each entity's position among the keys, or -1. Their spelling is the fallback."""
        places = {key: row for row, key in enumerate(keys)}
        rows = np.array([places.get(key, -1) for key in self._keys])
        if rows.min() < 0:
            texts = {key_text(key): row for key, row in places.items() if key is not None}
            rows[rows < 0] = [texts.get(key_text(k), -1) for k in self._lacking(rows)]
        return rows

    def _lacking(self, rows: np.ndarray) -> list[Any]:
        return [key for key, row in zip(self._keys, rows, strict=True) if row < 0]

    def by_label(self, keys: list[Any]) -> np.ndarray:
        """Return each entity's position among some labels, or -1 if it has none."""
        rows, first = self._rows(keys), self._rows(keys[::-1])
        if rows.max() < 0:
            raise ValueError(
                f"{self.what} has no label in common with the tensor: it has {keys[:3]}, and the "
                f"tensor {self._keys[:3]}. Put the labels in its index or in a column named "
                "after the mode. To match by position, pass an array."
            )
        if (twice := rows[(rows >= 0) & (rows + first != len(keys) - 1)]).size:
            label = keys[twice[0]]
            raise ValueError(f"{self.what} has the label {label!r} twice. Drop the duplicates.")
        return rows

    def _refuse(self, first: str, second: str) -> ValueError:
        return ValueError(
            f"{self.what} can be matched to the tensor by {first} or by {second}, and the two "
            "disagree. Keep only the one that is meant: give the labels the mode's name, drop a "
            "leftover index with reset_index(drop=True), or pass an array to go by position."
        )

    def _by_order(self, index: _Reading, is_blank: np.ndarray) -> np.ndarray:
        """Match rows to a tensor without labels."""
        if len(index.keys) == self.size and set(index.keys) == set(self._keys):
            if not index.is_numbering:
                raise self._refuse("position", "its index")
        elif is_blank.any() and len(index.keys) not in (self.size, self.n_before + self.size):
            return (filled := np.flatnonzero(~is_blank))[self.by_position(len(filled))]
        return self.by_position(len(index.keys))

    def _chosen(self, readings: list[_Reading]) -> _Reading:
        """Return the best reading, of which the first is the index."""
        rows = [self._rows(each.keys) for each in readings]
        counts = [
            int(np.sum(each >= 0)) * (not r.is_numbering)
            for each, r in zip(rows, readings, strict=True)
        ]
        rivals = [k for k, each in enumerate(readings) if each.is_named and not each.is_numbering]
        if not rivals:
            rivals = [k for k, count in enumerate(counts) if count == max(counts) > 0] or [0]
        elif 0 not in rivals and counts[0] and not readings[0].has_integers:  # so it is no leftover
            rivals.append(0)
        for k in rivals[1:]:
            if not np.array_equal(rows[k], rows[rivals[0]]):
                raise self._refuse(readings[rivals[0]].source, readings[k].source)
        return max((readings[k] for k in rivals), key=lambda each: each.column is not None)

    def _matched(self, reading: _Reading, may_count: bool) -> np.ndarray:
        if not reading.is_numbering or set(self._keys) <= set(reading.keys):
            return self.by_label(reading.keys)
        if may_count and len(reading.keys) == self.size:
            return np.arange(self.size)
        return self.by_label(
            reading.keys if reading.is_named else [f"row {k}" for k in reading.keys]
        )

    def in_index(self, labels: np.ndarray, name: Any) -> np.ndarray:
        """Return each entity's position along an axis with these labels, or -1."""
        index = _Reading("its index", label_keys(labels), name in self.dims)
        if self.labels is None:
            return self._by_order(index, np.zeros(len(labels), bool))
        return self._matched(index, may_count=not any(map(is_integer, self._keys)))

    def _holds_ids(self, name: Any, reading: _Reading) -> bool:
        known = [key for key in reading.keys if key is not None]
        if not known or len(set(known)) < len(known) - (len(known) // 2) * (
            not reading.has_integers
        ):
            return False
        if not reading.has_integers:
            return not isinstance(known[0], float)
        return bool(_NAME_OF_IDS.fullmatch(str(name))) or self._rows(reading.keys).min() >= 0

    def in_frame(self, frame: Frame) -> tuple[np.ndarray, list[int]]:
        """Return each entity's row or -1, and the columns that do not hold the labels."""
        labels = np.arange(frame.n_rows) if frame.index is None else label_array(frame.index)
        is_named = frame.index is not None and frame.index.name in self.dims
        readings = [_Reading("its index", label_keys(labels), is_named)]
        others = [k for k, name in enumerate(frame.names) if name not in self.dims]
        if self.labels is None and len(others) == len(frame.names):
            is_blank = np.all([frame.column(k).codes < 0 for k in others], axis=0)
            return self._by_order(readings[0], is_blank), others
        for k, name in enumerate(frame.names):
            if k in others and len(others) < len(frame.names):
                continue
            keys = list(map(label_key, column_items(frame, k)))
            reading = _Reading(f"its column {name!r}", keys, k not in others, k)
            readings += [reading] * (reading.is_named or self._holds_ids(name, reading))
        chosen = self._chosen(readings)
        if self.labels is None and self._rows(chosen.keys).min() < 0:  # they are no positions
            return self.by_position(frame.n_rows), others
        others = [k for k in others if k != chosen.column or str(frame.names[k]) in self.needed]
        return self._matched(chosen, may_count=False), others

    def _named(self, rows: np.ndarray) -> str:
        lacking = self._lacking(rows)
        more = f" and {len(lacking) - 5} more" * (len(lacking) > 5)
        return ", ".join(map(label_text, lacking[:5])) + more

    def complete(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows, if every entity has one."""
        if rows.min() < 0:
            raise ValueError(
                f"The tensor has labels that {self.what} does not know: {self._named(rows)}. "
                "Add them there, or drop those slices."
            )
        return rows

    def warn_of_lacking(self, rows: np.ndarray) -> None:
        if rows.min() < 0:
            message = f"{self.what} has no row for {self._named(rows)}, which count as missing."
            warn(message, LabelWarning)
