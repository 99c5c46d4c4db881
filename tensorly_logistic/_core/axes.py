"""A tensor's modes: their sizes and, where the data have them, names and labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .backend import to_host
from .checks import as_list, is_integer, optional_import


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"The tensor needs at least 2 modes, but has shape {shape}. Reshape it.")
    if 0 in shape:
        raise ValueError(f"The tensor is empty: it has shape {shape}.")
    if math.prod(shape) >= 2**63:
        raise ValueError(f"Shape {shape} has more than 2**63 cells. Drop or merge rare labels.")


def label_array(labels: Any) -> np.ndarray:
    """Labels as a flat array in which each keeps its type."""
    plain = isinstance(getattr(labels, "dtype", None), np.dtype) and labels.dtype.kind in "biufMm"
    if plain:
        return np.array(labels)
    return np.fromiter((str(x) if isinstance(x, str) else x for x in labels), object, len(labels))


def label_text(label: Any) -> str:
    """A label as users would write it: dates without a time of 00:00:00.000000."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(label)


def _plain(labels: Any) -> list[Any]:
    """Python values that hash alike when the labels are equal."""
    if getattr(labels, "dtype", np.dtype(object)).kind in "Mm":
        return list(optional_import("pandas", "labels").Index(labels))
    return labels.tolist() if isinstance(labels, np.ndarray) else list(labels)


def same_labels(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or _plain(first) == _plain(second)


@dataclass(frozen=True)
class Axes:
    shape: tuple[int, ...]
    dims: tuple[Any, ...] | None = None
    labels: tuple[np.ndarray | None, ...] | None = None

    def name(self, mode: int) -> str:
        return f"mode {mode}" if self.dims is None else str(self.dims[mode])

    def labels_of(self, mode: int) -> np.ndarray | None:
        return None if self.labels is None else self.labels[mode]

    def ticks(self, mode: int) -> np.ndarray:
        """A mode's labels, or else its positions."""
        labels = self.labels_of(mode)
        return np.arange(self.shape[mode]) if labels is None else labels

    def index(self, mode: int) -> Any:
        """A mode's ticks as a pandas Index."""
        name = None if self.dims is None else self.dims[mode]
        return optional_import("pandas", "labels").Index(
            self.ticks(mode), name=name, tupleize_cols=False
        )

    def relabelled(self, labels: Any) -> Axes:
        """With the given labels by mode, where there are any."""
        if labels is None:
            return self
        if len(labels) != len(self.shape) or any(isinstance(item, str) for item in labels):
            raise ValueError(
                f"labels needs a sequence, or None, for each of the {len(self.shape)} modes."
            )
        arrays = [
            self.labels_of(m) if item is None else label_array(item)
            for m, item in enumerate(labels)
        ]
        for mode, (array, size) in enumerate(zip(arrays, self.shape, strict=True)):
            if array is not None and len(array) != size:
                raise ValueError(f"Mode {mode} has {size} slices, but {len(array)} labels.")
        return replace(self, labels=tuple(arrays))

    def mode(self, key: Any, option: str = "mode") -> int:
        """The position of a mode given by position or by name."""
        order = len(self.shape)
        if is_integer(key) and -order <= key < order:
            return int(key) % order
        if self.dims is not None and not is_integer(key) and key in self.dims:
            return self.dims.index(key)
        names = f" or the names {list(self.dims)}" if self.dims else ""
        raise ValueError(f"{option}: {key!r} is not a mode. Use 0 to {order - 1}{names}.")

    def modes(self, keys: Any, option: str) -> tuple[int, ...]:
        found = [self.mode(key, option) for key in as_list(keys)]
        if len(set(found)) < len(found):
            raise ValueError(f"{option} names a mode twice: {keys!r}. List each once.")
        return tuple(sorted(found))

    def rows_of(self, mode: int, labels: Any, what: str, owner: str) -> np.ndarray:
        """The positions of labels in a mode. ``what`` and ``owner`` name both sides in errors."""
        known = {label: row for row, label in enumerate(_plain(self.ticks(mode)))}
        if len(known) < self.shape[mode]:
            raise ValueError(
                f"Labels of {self.name(mode)} repeat in {owner}, so they cannot be aligned. "
                f"Make them unique."
            )
        wanted = _plain(labels)
        if unknown := [label for label in wanted if label not in known]:
            more = f" and {len(unknown) - 5} more" * (len(unknown) > 5)
            raise ValueError(
                f"{what} has labels in {self.name(mode)} that {owner} does not know: "
                f"{', '.join(map(repr, unknown[:5]))}{more}. "
                f"Drop or correct them; to add slices to a model, use fold_in."
            )
        return np.array([known[label] for label in wanted], np.int64)

    def order_of(self, other: Axes, what: str, owner: str) -> list[int]:
        """For each of the other's modes, the one here of the same name, or else position."""
        if len(other.shape) != len(self.shape):
            raise ValueError(
                f"{what} has shape {other.shape}, but {owner} has shape {self.shape}. "
                f"They need the same modes."
            )
        if self.dims is None or other.dims is None:
            return list(range(len(self.shape)))
        if set(self.dims) != set(other.dims):
            raise ValueError(
                f"{what} has the modes {list(other.dims)}, but {owner} has {list(self.dims)}. "
                f"Rename them to match."
            )
        return [self.dims.index(dim) for dim in other.dims]

    def locate(
        self, other: Axes, what: str, owner: str
    ) -> tuple[list[int], list[np.ndarray | None]]:
        """`order_of`, and where each of the other's slices is here; None if in the same place."""
        order = self.order_of(other, what, owner)
        rows: list[np.ndarray | None] = []
        for theirs, mode in enumerate(order):
            labels, own = other.labels_of(theirs), self.labels_of(mode)
            if labels is not None and own is not None and not same_labels(labels, own):
                rows.append(self.rows_of(mode, labels, what, owner))
            elif other.shape[theirs] == self.shape[mode]:
                rows.append(None)
            else:
                raise ValueError(
                    f"{what} has shape {other.shape}, but {owner} has shape {self.shape}. "
                    f"Without labels they must match."
                )
        return order, rows

    def taken(self, order: Sequence[int], rows: Sequence[Any]) -> Axes:
        """With the modes in this order, and only these rows of each."""
        ticks = [self.ticks(mode)[chosen] for mode, chosen in zip(order, rows, strict=True)]
        labels = [
            None if self.labels_of(m) is None else t for m, t in zip(order, ticks, strict=True)
        ]
        dims = None if self.dims is None else tuple(self.dims[mode] for mode in order)
        return Axes(tuple(map(len, ticks)), dims, None if self.labels is None else tuple(labels))

    def positions(self, indices: Sequence[Any]) -> list[np.ndarray]:
        """Check index arrays, and broadcast them together."""
        if not isinstance(indices, (tuple, list)) or len(indices) != len(self.shape):
            raise ValueError(
                f"indices must be a tuple of {len(self.shape)} index arrays, one for each mode, "
                "as np.nonzero returns."
            )
        arrays = [self._checked(mode, index) for mode, index in enumerate(indices)]
        try:
            return list(np.broadcast_arrays(*arrays))
        except ValueError:
            shapes = [array.shape for array in arrays]
            raise ValueError(
                f"indices must broadcast together, but have shapes {shapes}."
            ) from None

    def _checked(self, mode: int, index: Any) -> np.ndarray:
        array, size = to_host(index, None), self.shape[mode]
        if array.size and array.dtype.kind not in "iu":
            if self.labels_of(mode) is None or array.dtype == bool:
                raise ValueError(
                    f"indices must be integer positions, but mode {mode} has {array.dtype}."
                )
            return self.rows_of(mode, array.ravel(), "indices", "the model").reshape(array.shape)
        array = array.astype(np.int64)
        if (outside := array[(array < -size) | (array >= size)]).size:
            raise IndexError(f"Index {outside[0]} is out of range for mode {mode} of size {size}.")
        return array % size
