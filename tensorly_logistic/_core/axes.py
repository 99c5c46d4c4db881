"""A tensor's modes: their sizes and, where the data have them, names and labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .backend import to_host
from .checks import as_list, is_integer, optional_import


def label_array(labels: Any) -> np.ndarray:
    """Labels as a flat array in which each keeps its type."""
    plain = isinstance(getattr(labels, "dtype", None), np.dtype) and labels.dtype.kind in "biufMm"
    if plain:
        return np.array(labels)
    return np.fromiter((str(x) if isinstance(x, str) else x for x in labels), object, len(labels))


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
            raise ValueError(
                f"indices must be integer positions, but mode {mode} has {array.dtype}."
            )
        array = array.astype(np.int64)
        if (outside := array[(array < -size) | (array >= size)]).size:
            raise IndexError(f"Index {outside[0]} is out of range for mode {mode} of size {size}.")
        return array % size
